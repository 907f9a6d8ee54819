"""Values of time as weighted statistics over people or trips, with their influence.

A `Quantity` gives one value for each member: a person, or a trip. A `Mean` sums them up
over a segment. With `shares` the members' weights, scaled to add up to 1::

    mean   = values @ shares
    median = the value at which the cumulative shares, in order of value, reach 0.5
    sd     = sqrt(((values - mean)**2 + variance within the member) @ shares)

A member's value varies within it only under random coefficients.

A `ValueTable` combines those statistics into the rows of ``values_of_time``::

    row = (sum(sign * means[i] for i, sign in terms.items()) + constant) / unit

So the VTAT has the terms +VoL and -VTTS, and a VTTS from another study is a `constant`.
The `unit` is 1, or the mean wage in a relative table.

Each is a function of the parameters, for the delta method. Each also has an influence
function, for the variance that comes from which people were sampled.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Quantity
from tumodels._fit.segments import Segment
from tumodels._messages import suggestion
from tumodels._value_keys import ValueKey
from tumodels.exceptions import SpecificationError

#: A row's label: the levels of its segment, then a name such as "VTTS[car]".
RowKey = tuple[Hashable, ...]
#: Another study's VTTS by mode: a number, (value, std_err), or those by segment.
OutsideValues = Mapping[Any, object]

# Each statistic, with the words that begin the note on its unit.
STATISTICS = {"mean": "In", "median": "Medians, in", "sd": "Standard deviations, in"}
_WINDOW = 0.2  # the central share of the values that a smoothed median averages
_TIED = 0.05  # the share from which a median is a group's common value


def quantile(values: Floats, shares: Floats, level: float) -> float:
    """The weighted quantile of `values` at `level`, for `shares` that add up to 1.

    It is the first sorted value whose cumulative share reaches `level`. If the share is
    exactly `level` there, it is halfway to the next value, like the usual median of an
    even number of values. It is NaN if a value with a positive share is not finite.
    """
    order = np.argsort(values[shares > 0])
    ranked = values[shares > 0][order]
    cumulative = np.cumsum(shares[shares > 0][order])
    neighbours = np.searchsorted(cumulative, [level - 1e-10, level + 1e-10]).clip(
        0, len(cumulative) - 1
    )
    return float(ranked[neighbours].mean()) if np.isfinite(ranked).all() else np.nan


def _smoothed_median(values: Floats, shares: Floats) -> float:
    """A kernel-weighted mean of the values around the median (an L-estimator).

    The cumulative shares from 0.4 to 0.6 are mapped to a `position` from 0 to 1. Each
    sorted value is weighted by how much ``3 * position**2 - 2 * position**3`` rises
    across it. That is an Epanechnikov kernel in the ranks, so the weights add up to 1
    and fall to 0 at both ends of the window.
    """
    order = np.argsort(values[shares > 0])
    cumulative = np.append(0, np.cumsum(shares[shares > 0][order]))
    position = np.clip(0.5 + (cumulative - 0.5) / _WINDOW, 0, 1)
    return float(values[shares > 0][order] @ np.diff(position**2 * (3 - 2 * position)))


@dataclass(frozen=True)
class Mean:
    """The weighted mean, median or standard deviation of a quantity over a segment.

    `shares` has each member's weight in the segment: 0 outside it, and 1 in total.

    The derivative of a sample median in the parameters is that of the one person in the
    middle, which is erratic. So `anchor` may hold the median and the
    `_smoothed_median`, both at the estimates. The statistic is then exact at the
    estimates, and smooth::

        at(params) = anchor[0] + (smoothed median at params - anchor[1])
    """

    quantity: Quantity
    shares: Floats
    statistic: str = "mean"
    anchor: tuple[float, float] | None = None

    @property
    def median(self) -> bool:
        """Whether the statistic is a median, by choice or because no mean exists."""
        return self.statistic == "median" or (
            self.statistic == "mean" and not self.quantity.has_mean
        )

    def _shares(self, params: Floats) -> Floats:
        """The members' weights, times any probabilities of their latent classes."""
        if self.quantity.class_shares is None:
            return self.shares
        shares = self.shares * self.quantity.class_shares(params)
        return shares / shares.sum()

    @np.errstate(all="ignore")
    def anchored(self, params: Floats) -> "Mean":
        """A copy with an `anchor` at the estimates `params`, if the median needs one.

        It needs none if it comes from a mixing distribution, which is smooth already,
        or if it is a value that many members have in common, since they then move
        together.
        """
        if not self.median or self.quantity.distribution is not None:
            return self
        if len(values := self.quantity.compute(params)) == 1:
            return self
        median = self.at(params)
        shares = self._shares(params)
        if np.isclose(values, median, rtol=1e-9, atol=0) @ shares > _TIED:
            return self
        return replace(self, anchor=(median, _smoothed_median(values, shares)))

    def _variances(self, params: Floats, values: Floats, shares: Floats) -> Floats:
        """Each member's expected squared distance from the overall mean.

        By the law of total variance, that is its own mean's squared deviation, plus its
        variance ``E[value**2] - E[value]**2`` over the random coefficients.
        """
        deviations = values - (values[0] if len(values) == 1 else values @ shares)
        if (distribution := self.quantity.distribution) is None:
            return deviations**2
        within = (
            distribution.squares(params) - values**2
            if distribution.has_mean
            else np.nan
        )
        return deviations**2 + np.maximum(within, 0)

    def at(
        self,
        params: Floats,
        values: Floats | None = None,
        factors: Floats | None = None,
    ) -> float:
        """The statistic at `params`.

        `values` are the members' values there, if they have been computed already.
        `factors` multiply each sampled unit's weight, as a set of replicate weights
        does.
        """
        values = self.quantity.compute(params) if values is None else values
        shares = self._shares(params)
        if factors is not None:
            shares = shares * factors[self.quantity.units]
            shares = shares / shares.sum()
        if len(values) > 1:  # a value outside the segment may be undefined
            values = np.where(self.shares > 0, values, 0.0)
        if self.statistic == "sd":
            return float(
                np.sqrt(np.sum(self._variances(params, values, shares) * shares))
            )
        if self.median and self.quantity.distribution is not None:
            return self.quantity.distribution.quantile(params, shares, 0.5)
        if len(values) == 1:
            return float(values[0])
        if self.anchor is not None:
            return self.anchor[0] + (_smoothed_median(values, shares) - self.anchor[1])
        return quantile(values, shares, 0.5) if self.median else float(values @ shares)

    def limits(self, sampled: bool) -> tuple[float, float]:
        """The lowest and the highest value of the statistic, over all parameters.

        For the people at hand, that is the statistic of the members' own limits. If
        `sampled`, or under latent classes, the weights can vary too, so the most
        extreme member sets it.
        """
        if self.statistic == "sd":
            return 0.0, np.inf

        def limit(
            ends: Floats | float, extreme: Callable[[Floats | float], float]
        ) -> float:
            if sampled or self.quantity.class_shares is not None or not np.ndim(ends):
                return float(extreme(ends))
            ends = np.resize(ends, len(self.shares))
            if self.median:
                return quantile(ends, self.shares, 0.5)
            return float(ends @ self.shares)

        return limit(self.quantity.lowest, np.min), limit(self.quantity.highest, np.max)

    def influence(self, params: Floats, n_units: int) -> Floats:
        """Each sampled unit's influence on the statistic, with the parameters fixed.

        To first order, the sampling error of the statistic is the sum of these. A
        member adds its share times the influence function::

            mean      value - mean
            sd        (expected squared deviation - sd**2) / (2 * sd)
            median    (0.5 - P(value < median)) / density at the median

        One over that density is a difference quotient of the quantile function. A
        unit's influence is the sum over its members, such as a person's trips.
        """
        values = self.quantity.compute(params)
        distribution = self.quantity.distribution
        estimate = self.at(params, values)
        shares = self._shares(params)
        by_member = values - estimate
        if self.statistic == "sd":
            variances = self._variances(params, values, shares)
            by_member = (variances - estimate**2) / (2 * estimate or 1)
        elif self.median and distribution is not None:
            low, high = (distribution.quantile(params, shares, q) for q in (0.49, 0.51))
            by_member = (
                (0.5 - distribution.below(params, estimate)) * (high - low) / 0.02
            )
        elif self.median and len(values) > 1:
            # Woodruff's method. `width` is two standard errors of the share below the
            # median, so 1 / density = (high - low) / (2 * width). Half of the centred
            # sign of a deviation is 0.5 - P(value < median).
            signs = np.sign(by_member) - np.sign(by_member) @ shares
            unit_shares = np.bincount(self.quantity.units, shares)
            width = min(np.sqrt(unit_shares @ unit_shares), 0.49)
            low, high = (
                quantile(values, shares, 0.5 + side) for side in (-width, width)
            )
            by_member = signs * (high - low) / (4 * width)
        return np.bincount(self.quantity.units, shares * by_member, n_units).astype(
            float
        )


@dataclass
class ValueTable:
    """The rows of ``values_of_time``, each a signed sum of `means` plus a constant.

    These lists have one entry for each row:

    - `keys`: its label in the index.
    - `value_keys`: which value it is.
    - `terms`: the sign of each of its statistics, by position in `means`.
    - `constants`, `outside_errors`: another study's value and its standard error, or 0.
    - `wages`: the position in `means` of the wage that divides it, if `relative`.
    """

    quantities: list[Quantity]
    statistic: str = "mean"
    relative: bool = False
    wages: list[int] = field(default_factory=list)
    means: list[Mean] = field(default_factory=list)
    keys: list[RowKey] = field(default_factory=list)
    value_keys: list[ValueKey] = field(default_factory=list)
    terms: list[dict[int, float]] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    outside_errors: list[float] = field(default_factory=list)

    @classmethod
    def build(
        cls,
        quantities: list[Quantity],
        segments: Sequence[Segment] = (Segment(),),
        outside: OutsideValues | None = None,
        statistic: str = "mean",
        relative: bool = False,
    ) -> "ValueTable":
        """Lay out the rows, segment by segment. `outside` is the user's ``vtts=``."""
        table = cls(quantities, statistic, relative)
        if relative and not any(quantity.kind == "wage" for quantity in quantities):
            raise SpecificationError(
                "relative=True needs a wage, which only a time or a joint model has."
            )
        outside = {} if outside is None else dict(outside.items())
        if outside and not any(quantity.kind == "VoL" for quantity in quantities):
            raise SpecificationError(
                "vtts= gives VTAT = VoL - VTTS, and a mode choice model has no VoL. "
                "Pass it to the results of a time assignment model."
            )
        if outside and statistic == "sd":
            raise SpecificationError('vtts= gives means, so it has no statistic="sd".')
        for segment in segments:
            table.add_segment(segment, outside)
        return table

    @property
    def median(self) -> bool:
        """Whether the rows are medians."""
        return self.statistic == "median"

    def is_wage(self, row: int) -> bool:
        """Whether a row is the wage, which is data and depends on no parameter."""
        return self.value_keys[row].kind == "wage"

    def add_segment(self, segment: Segment, outside: OutsideValues) -> None:
        """Append a segment's rows: VoL, VTAW and wage, each VTTS, then each VTAT.

        A mode in `outside` takes its VTTS from there, in place of the model's.
        """
        wage_position = 0
        vtts_rows: dict[
            tuple[Hashable, Hashable], tuple[dict[int, float], float, float]
        ] = {}
        vol_terms = None
        for quantity in self.quantities:
            mask = segment.trips if quantity.mode is not None else segment.persons
            weights = quantity.weights * (1 if mask is None else mask[quantity.members])
            if segment.latent is not None:
                weights = weights * (quantity.classes == segment.latent)
            if not weights.any():
                continue
            terms = {len(self.means): 1.0}
            self.means.append(Mean(quantity, weights / weights.sum(), self.statistic))
            if quantity.kind == "wage" and self.relative:
                wage_position = len(self.means)
                self.means.append(replace(self.means[-1], statistic="mean"))
            if quantity.kind != "VTTS":
                vol_terms = terms if quantity.kind == "VoL" else vol_terms
                self._add_row(segment, quantity.key, terms)
            elif quantity.mode not in outside:
                vtts_rows[quantity.mode, quantity.component] = terms, 0.0, 0.0
        for mode, given in outside.items():
            vtts_rows[mode, None] = {}, *_outside_value(mode, given, segment.key)
        for key, row in vtts_rows.items():
            self._add_row(segment, ValueKey("VTTS", *key), *row)
        for key, (terms, constant, error) in vtts_rows.items():
            if vol_terms is not None and self.statistic != "sd":
                terms = {**vol_terms, **dict.fromkeys(terms, -1.0)}
                self._add_row(segment, ValueKey("VTAT", *key), terms, -constant, error)
        self.wages += [wage_position] * (len(self.keys) - len(self.wages))

    def _add_row(
        self,
        segment: Segment,
        key: ValueKey,
        terms: dict[int, float],
        constant: float = 0.0,
        error: float = 0.0,
    ) -> None:
        self.keys.append((*segment.key, key.label))
        self.value_keys.append(key)
        self.terms.append(terms)
        self.constants.append(constant)
        self.outside_errors.append(error)

    def _row(self, row: int, mean: Callable[[int], float]) -> float:
        """One row's value, given a function that evaluates ``means[i]``."""
        total = sum(sign * mean(i) for i, sign in self.terms[row].items())
        return (total + self.constants[row]) / (
            mean(self.wages[row]) if self.relative else 1
        )

    @np.errstate(all="ignore")
    def estimate(self, row: int, params: Floats) -> float:
        """The value of one row at `params`."""
        return self._row(row, lambda i: self.means[i].at(params))

    @np.errstate(all="ignore")
    def estimates(self, params: Floats, factors: Floats | None = None) -> Floats:
        """Every row, NaN where it is not defined; `factors` multiply the weights."""
        values = {id(item): item.compute(params) for item in self.quantities}
        means = [
            mean.at(params, values[id(mean.quantity)], factors) for mean in self.means
        ]
        return np.array(
            [self._row(row, means.__getitem__) for row in range(len(self.keys))], float
        )

    def unit(self, row: int, params: Floats) -> float:
        """The divisor of a row: its segment's mean wage if `relative`, or else 1."""
        wage = self.means[self.wages[row]] if self.relative else None
        return 1.0 if wage is None else wage.at(params)

    def units(self, row: int) -> Ints:
        """The sampled units that a row rests on; of two means, those of the smaller."""
        means = (self.means[i] for i in self.terms[row])
        return min((np.unique(m.quantity.units[m.shares > 0]) for m in means), key=len)

    def limits(self, params: Floats, population: bool = False) -> Floats:
        """The lowest and the highest value that each row can take, as two rows.

        The wage's interval is always one for the population.
        """
        ends = np.tile([[-np.inf], [np.inf]], len(self.keys))
        for row, terms in enumerate(self.terms):
            if self.outside_errors[row]:
                continue
            sampled = population or self.is_wage(row)
            ends[:, row] = self.constants[row]
            for i, sign in terms.items():
                ends[:, row] += np.sort(sign * np.array(self.means[i].limits(sampled)))
            ends[:, row] /= self.unit(row, params)
        return ends

    def influence(self, row: int, params: Floats, n_units: int) -> Floats:
        """The influence of each unit on a row: the signed sum of `Mean.influence`.

        A relative row is a ratio ``value / wage``. By the quotient rule its influence
        is ``(influence on value - ratio * influence on wage) / wage``.
        """
        terms = list(self.terms[row].items())
        if self.relative:
            terms.append((self.wages[row], -self.estimate(row, params)))
        influences = (
            sign * self.means[i].influence(params, n_units) for i, sign in terms
        )
        return sum(influences, np.zeros(n_units)) / self.unit(row, params)


def _outside_value(mode: Hashable, given: Any, key: RowKey) -> tuple[float, float]:
    """Read one entry of ``vtts=`` for the segment `key`: (value, standard error)."""
    if isinstance(given, Mapping | pd.Series) and key:
        label = key[0] if len(key) == 1 else key
        if label not in given:
            raise SpecificationError(
                f"vtts[{mode!r}] has no value for the segment {label!r}. "
                f"{suggestion(label, given.keys())}"
            )
        given = given[label]
    several = isinstance(given, tuple | list | np.ndarray | pd.Index)
    pair = tuple(given) if several else (given, 0.0)
    numeric = all(isinstance(x, Real) and np.isfinite(float(x)) for x in pair)
    if len(pair) != 2 or not numeric or pair[1] < 0:
        raise SpecificationError(
            f"vtts[{mode!r}] must be a number or a pair (value, standard error), or "
            f"with by= a dict of those by segment; got {given!r}."
        )
    return float(pair[0]), float(pair[1])
