"""Values of time as means over people and trips, for the sample or by segment."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.quantities import Quantity, label_of
from tumodels._fit.segments import Segment
from tumodels._messages import suggestion
from tumodels.exceptions import SpecificationError

STATISTICS = {"mean": "In", "median": "Medians, in", "sd": "Standard deviations, in"}
_MIDDLE = 0.2  # the share of the values that a median moves with
_TIED = 0.05  # the share from which a median is a group's common value


def quantile(values: Floats, shares: Floats, level: float) -> float:
    """As of values that are repeated by their weights: halfway across a gap."""
    order = np.argsort(values[shares > 0])
    ranked, below = values[shares > 0][order], np.cumsum(shares[shares > 0][order])
    places = np.searchsorted(below, [level - 1e-10, level + 1e-10]).clip(
        0, len(below) - 1
    )
    return float(ranked[places].mean()) if np.isfinite(ranked).all() else np.nan


def _middle(values: Floats, shares: Floats) -> float:
    """A mean of the values around the median, with weights that taper by rank."""
    order = np.argsort(values[shares > 0])
    below = np.append(0, np.cumsum(shares[shares > 0][order]))
    place = np.clip(0.5 + (below - 0.5) / _MIDDLE, 0, 1)
    return float(values[shares > 0][order] @ np.diff(place**2 * (3 - 2 * place)))


@dataclass(frozen=True)
class Mean:
    """The weighted mean, median or standard deviation of a quantity over a segment.

    A median with an `anchor`, its own value and `_middle` at the estimates, moves as
    `_middle` does. The slope of the one person at the median would be erratic.
    """

    quantity: Quantity
    shares: Floats
    statistic: str = "mean"
    anchor: tuple[float, float] | None = None

    @property
    def median(self) -> bool:
        """Whether it is a median, by choice or for want of a mean."""
        return self.statistic == "median" or (
            self.statistic == "mean" and not self.quantity.has_mean
        )

    def _shares(self, params: Floats) -> Floats:
        if self.quantity.class_shares is None:
            return self.shares
        shares = self.shares * self.quantity.class_shares(params)
        return shares / shares.sum()

    @np.errstate(all="ignore")
    def anchored(self, params: Floats) -> "Mean":
        """The same, made smooth around the estimates if it is a median."""
        if not self.median or self.quantity.distribution is not None:
            return self
        if len(values := self.quantity.compute(params)) == 1:
            return self
        median, shares = self.at(params), self._shares(params)
        if np.isclose(values, median, rtol=1e-9, atol=0) @ shares > _TIED:
            return self
        return replace(self, anchor=(median, _middle(values, shares)))

    def _variances(self, params: Floats, values: Floats, shares: Floats) -> Floats:
        """Each member's mean squared distance from the mean of all."""
        gaps = values - (values[0] if len(values) == 1 else values @ shares)
        if (spread := self.quantity.distribution) is None:
            return gaps**2
        own = spread.squares(params) - values**2 if spread.has_mean else np.nan
        return gaps**2 + np.maximum(own, 0)

    def at(
        self,
        params: Floats,
        values: Floats | None = None,
        factors: Floats | None = None,
    ) -> float:
        """Its value, from the quantity's if known; `factors` multiply the weights."""
        values = self.quantity.compute(params) if values is None else values
        shares = self._shares(params)
        if factors is not None:
            shares = shares * factors[self.quantity.units]
            shares = shares / shares.sum()
        if self.statistic == "sd":
            return float(
                np.sqrt(np.sum(self._variances(params, values, shares) * shares))
            )
        if self.median and self.quantity.distribution is not None:
            return self.quantity.distribution.quantile(params, shares, 0.5)
        if len(values) == 1:
            return float(values[0])
        if self.anchor is not None:
            return self.anchor[0] + (_middle(values, shares) - self.anchor[1])
        return quantile(values, shares, 0.5) if self.median else float(values @ shares)

    def limits(self, sampled: bool) -> tuple[float, float]:
        """The range that it can take; if `sampled`, also over other people."""
        if self.statistic == "sd":
            return 0.0, np.inf

        def limit(ends: Floats | float, extreme: Callable[[Any], Any]) -> float:
            if sampled or self.quantity.class_shares is not None or not np.ndim(ends):
                return float(extreme(ends))
            ends = np.resize(ends, len(self.shares))
            if self.median:
                return quantile(ends, self.shares, 0.5)
            return float(ends @ self.shares)

        return limit(self.quantity.lowest, np.min), limit(self.quantity.highest, np.max)

    def influence(self, params: Floats, n_units: int) -> Floats:
        """How far each sampled unit pulls it by being in the segment."""
        values, spread = self.quantity.compute(params), self.quantity.distribution
        own, shares = self.at(params, values), self._shares(params)
        gaps = values - own
        if self.statistic == "sd":
            gaps = (self._variances(params, values, shares) - own**2) / (2 * own or 1)
        elif self.median and spread is not None:
            low, high = (spread.quantile(params, shares, q) for q in (0.49, 0.51))
            gaps = (0.5 - spread.below(params, own)) * (high - low) / 0.02
        elif self.median and len(values) > 1:
            # Woodruff: the error of the share below it, over the density there.
            signs = np.sign(gaps) - np.sign(gaps) @ shares
            by_unit = np.bincount(self.quantity.units, shares)
            width = min(np.sqrt(by_unit @ by_unit), 0.49)
            low, high = (
                quantile(values, shares, 0.5 + side) for side in (-width, width)
            )
            gaps = signs * (high - low) / (4 * width)
        return np.bincount(self.quantity.units, shares * gaps, n_units).astype(float)


@dataclass
class ValueTable:
    """The rows of ``values_of_time``: sums of means and of outside values.

    If they are `relative`, `wages` has the position of each row's mean wage.
    """

    quantities: list[Quantity]
    statistic: str = "mean"
    relative: bool = False
    wages: list[int] = field(default_factory=list)
    means: list[Mean] = field(default_factory=list)
    keys: list[tuple[Any, ...]] = field(default_factory=list)
    terms: list[dict[int, float]] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    outside_errors: list[float] = field(default_factory=list)

    @classmethod
    def build(
        cls,
        quantities: list[Quantity],
        segments: Sequence[Segment] = (Segment(),),
        outside: Mapping[Any, Any] | None = None,
        statistic: str = "mean",
        relative: bool = False,
    ) -> "ValueTable":
        """Lay out the rows, segment by segment."""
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
        """Whether its rows are medians."""
        return self.statistic == "median"

    def add_segment(self, segment: Segment, outside: dict[Any, Any]) -> None:
        """Append the rows of one segment."""
        wage = 0
        savings: dict[tuple[Any, Any], tuple[dict[int, float], float, float]] = {}
        leisure = None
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
                wage = len(self.means)
                self.means.append(replace(self.means[-1], statistic="mean"))
            if quantity.kind != "VTTS":
                leisure = terms if quantity.kind == "VoL" else leisure
                self._add_row(segment, quantity.label, terms)
            elif quantity.mode not in outside:
                savings[quantity.mode, quantity.component] = terms, 0.0, 0.0
        for mode, given in outside.items():
            savings[mode, None] = {}, *_outside_value(mode, given, segment.key)
        for key, row in savings.items():
            self._add_row(segment, label_of("VTTS", *key), *row)
        for key, (terms, constant, error) in savings.items():
            if leisure is not None and self.statistic != "sd":
                terms = {**leisure, **dict.fromkeys(terms, -1.0)}
                self._add_row(segment, label_of("VTAT", *key), terms, -constant, error)
        self.wages += [wage] * (len(self.keys) - len(self.wages))

    def _add_row(
        self,
        segment: Segment,
        label: str,
        terms: dict[int, float],
        constant: float = 0.0,
        error: float = 0.0,
    ) -> None:
        self.keys.append((*segment.key, label))
        self.terms.append(terms)
        self.constants.append(constant)
        self.outside_errors.append(error)

    def _row(self, row: int, mean: Callable[[int], float]) -> float:
        total = sum(sign * mean(i) for i, sign in self.terms[row].items())
        return (total + self.constants[row]) / (
            mean(self.wages[row]) if self.relative else 1
        )

    @np.errstate(all="ignore")
    def estimate(self, row: int, params: Floats) -> float:
        """One row at some parameters."""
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
        """What a row is divided by."""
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
            sampled = population or self.keys[row][-1] == "wage"
            ends[:, row] = self.constants[row]
            for i, sign in terms.items():
                ends[:, row] += np.sort(sign * np.array(self.means[i].limits(sampled)))
            ends[:, row] /= self.unit(row, params)
        return ends

    def influence(self, row: int, params: Floats, n_units: int) -> Floats:
        """`Mean.influence` for a row."""
        terms = list(self.terms[row].items())
        if self.relative:
            terms.append((self.wages[row], -self.estimate(row, params)))
        pulls = (sign * self.means[i].influence(params, n_units) for i, sign in terms)
        return sum(pulls, np.zeros(n_units)) / self.unit(row, params)


def _outside_value(mode: Any, given: Any, key: tuple[Any, ...]) -> tuple[float, float]:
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
