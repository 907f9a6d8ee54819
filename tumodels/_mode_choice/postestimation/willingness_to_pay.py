"""The distribution of a willingness to pay, such as the VTTS, over people.

On each row of the trips it is a ratio of two marginal utilities, each of them linear in
the coefficients::

    (constants[0] + factors[0] @ coefficients) / (constants[1] + factors[1] @
    coefficients)

Its moments and its distribution function are integrals over the normals behind the
random coefficients. As many of those as possible are integrated in closed form, and the
rest by `normal_rule`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tumodels._arrays import Floats, Ints
from tumodels._formulas.derivatives import VERTICAL
from tumodels._integration.cholesky import lower_root
from tumodels._integration.points import normal_rule
from tumodels._mode_choice.specification.distributions import MixingDistribution
from tumodels._mode_choice.specification.utility import Utility


@dataclass(frozen=True)
class DesignDerivative:
    """The derivative of one mode's design in an attribute, on some of its rows.

    `values` covers the design columns at `positions`. It has a single column when
    the derivative is the same on every row, as in a linear utility.
    """

    positions: list[int]
    values: Floats
    rows: Ints

    @classmethod
    def of(cls, positions: list[int], values: Floats, rows: Ints) -> "DesignDerivative":
        """From the derivative on all rows of the table."""
        same = all((line.take(rows) == line[rows[0]]).all() for line in values)
        return cls(positions, values.take(rows[:1] if same else rows, axis=1), rows)

    def only(self, rows: Ints) -> "DesignDerivative":
        """On some of its rows, in their order."""
        if self.values.shape[1] == 1:
            return replace(self, rows=rows)
        places = np.searchsorted(self.rows, rows)
        return replace(
            DesignDerivative.of(self.positions, self.values, places), rows=rows
        )

    def at(self, coefficients: Floats) -> Floats:
        """The marginal utility."""
        return coefficients[self.positions] @ self.values


def _quotient(top: Floats, bottom: Floats) -> Floats:
    """The ratio; 0 where the bottom is as steep as a square root is at 0."""
    return np.where(np.abs(bottom) > VERTICAL**0.5, 0.0, top / bottom)


@dataclass(frozen=True)
class _Group:
    """The ratio on those kinds of row that have the same random coefficients in it.

    Attributes
    ----------
    kinds
        The numbers of those kinds.
    constants, factors
        By side and kind, and by side, coefficient and kind. Side 0 is the top.
    means, deviations, correlations, distributions
        The parameters and the distribution of each random coefficient.
    """

    kinds: Ints
    constants: Floats
    factors: Floats
    means: Floats
    deviations: Floats
    correlations: Floats
    distributions: list[MixingDistribution]

    def _given(self, order: Ints, count: int) -> tuple[Floats, Floats, Floats]:
        """The normals, given the first `count` of them in an order.

        Returns their conditional means at each node of the rule for those `count`,
        their conditional covariance, and the weights of the nodes.
        """
        root = lower_root(self.correlations[np.ix_(order, order)])[np.argsort(order)]
        nodes, weights = normal_rule(count)
        rest = root[:, count:]
        return root[:, :count] @ nodes, rest @ rest.T, weights

    def _mean_coefficients(self, normals: Floats, variances: Floats) -> Floats:
        """Each coefficient's mean by node, from the moments of its normal.

        Only a Gaussian distribution may have a variance left.
        """
        coefficients = np.empty(normals.shape)
        for k, distribution in enumerate(self.distributions):
            sd = self.deviations[k]
            underlying = self.means[k] + sd * distribution.variate(normals[k])
            coefficients[k] = distribution.gaussian_mean(
                underlying, sd**2 * variances[k]
            )
        return coefficients

    def _sides(self, coefficients: Floats) -> Floats:
        """The top and the bottom, by kind and node."""
        return self.constants[..., None] + self.factors.swapaxes(1, 2) @ coefficients

    def has_mean(self) -> bool:
        """Whether the bottom keeps to one side of 0, over the whole support."""
        lowest, highest = self.constants[1].copy(), self.constants[1].copy()
        for k, distribution in enumerate(self.distributions):
            used = self.factors[1, k] != 0
            support = distribution.support(self.means[k], self.deviations[k])
            ends = np.outer(support, self.factors[1, k, used])
            lowest[used] += ends.min(axis=0)
            highest[used] += ends.max(axis=0)
        return not ((lowest < 0) & (highest > 0)).any()

    def moment(self, power: int) -> Floats:
        """The mean of the ratio or of its square, by kind.

        Given the bottom, the top is a sum of normals and lognormals. Two of those whose
        underlying values have the covariance ``c`` have the covariance ``c`` times the
        mean of each lognormal, with ``expm1(c)`` in place of ``c`` if both are
        lognormal.
        """
        gaussian = np.array([d.is_gaussian for d in self.distributions], bool)
        by_rule = self.factors[1].any(axis=1) | ~gaussian
        normals, rest, weights = self._given(np.argsort(~by_rule), int(by_rule.sum()))
        coefficients = self._mean_coefficients(normals, rest.diagonal())
        top, bottom = self._sides(coefficients)
        values = _quotient(top, bottom) ** power
        if power == 2:
            logs = np.array([d.is_logarithmic for d in self.distributions], bool)
            covariance = rest * np.outer(self.deviations, self.deviations)
            covariance = np.where(
                np.outer(logs, logs), np.expm1(covariance), covariance
            )
            sizes = np.where(logs[:, None], coefficients, 1)
            parts = self.factors[0][..., None] * sizes[:, None]
            values += np.einsum("aup,ab,bup->up", parts, covariance, parts) / bottom**2
        return values @ weights

    def distribution_function(self) -> Callable[[float], Any]:
        """The share of people below a value, by kind.

        The ratio is below ``v`` where just one of ``top - v * bottom`` and ``bottom``
        is negative. Given the other coefficients, both are straight lines in the one
        that varies most, so that chance follows from the normal distribution function.
        """
        if not len(self.means):
            return lambda value: 1.0 * (_quotient(*self.constants) <= value)
        logs = [d.is_logarithmic for d in self.distributions]
        order = np.argsort(self.deviations**2 / np.where(logs, 1, self.means**2))
        normals, rest, weights = self._given(order, len(order) - 1)
        last, coefficients = order[-1], self._mean_coefficients(normals, 0 * self.means)
        coefficients[last] = 0
        top, bottom = self._sides(coefficients)
        top_slope, bottom_slope = self.factors[:, last, :, None]
        distribution, sd = self.distributions[last], self.deviations[last]
        rising = (distribution.sign or 1) * np.sign(sd)
        left = max(np.sqrt(rest[last, last]), 1e-150)

        def chance_negative(constant: Floats, slope: Floats) -> Floats:
            """The chance that ``constant + slope * coefficient`` is below 0."""
            underlying = distribution.underlying_for(-constant / slope)
            cut = distribution.normal_for((underlying - self.means[last]) / sd)
            score = (cut - normals[last]) / left * rising * np.sign(slope)
            return np.where(slope == 0, constant < 0, ndtr(score))

        second = chance_negative(bottom, bottom_slope)

        def below(value: float) -> Floats:
            slope = top_slope - value * bottom_slope
            first = chance_negative(top - value * bottom, slope)
            # Each line is negative on a half-line, which point alike or are opposed.
            alike, opposed = np.abs(first - second), 1 - np.abs(first + second - 1)
            shares: Floats = np.where(slope * bottom_slope > 0, alike, opposed)
            return shares @ weights

        return below


@dataclass(frozen=True)
class WillingnessToPay:
    """``factor * top / bottom`` on some rows, as a function of a model's parameters.

    Results by row have a single value where that holds for all.
    """

    utility: Utility
    top: DesignDerivative
    bottom: DesignDerivative
    factor: float

    @cached_property
    def _kinds(self) -> tuple[Floats, Ints]:
        """The distinct slopes, by side, taste and kind, and each row's kind."""
        width = max(self.top.values.shape[1], self.bottom.values.shape[1])
        table = np.zeros((self.utility.n_columns, 2, width))
        table[self.top.positions, 0] = self.factor * self.top.values
        table[self.bottom.positions, 1] = self.bottom.values
        table = self.utility.in_parameter_order(table).swapaxes(0, 1)
        kinds, kind = np.unique(table, axis=2, return_inverse=True)
        return kinds, kind.ravel()

    @cached_property
    def _effects(self) -> Ints:
        """Which of the random tastes it has. The scale of money space cancels."""
        utility = self.utility
        columns = utility.columns[utility.random]
        sides = self.top, self.bottom
        used = [np.array(s.positions)[s.values.any(axis=1)] for s in sides]
        inside = np.isin(columns, np.concatenate(used)) & (columns != utility.cost)
        return np.flatnonzero(inside)

    @property
    def is_random(self) -> bool:
        """Whether it differs between people with the same rows."""
        return bool(len(self.utility.random) and len(self._effects))

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range that it can take: a half-line, if lognormals decide its sign."""
        utility = self.utility
        known = np.full(utility.n_columns, np.nan)
        known[utility.random] = [d.sign or np.nan for d in utility.distributions]
        if utility.cost is not None:
            known[-1] = 1  # the scale cancels
        sign = 1.0
        for slopes in self._kinds[0]:
            signs = (np.sign(slopes) * known[:, None])[slopes != 0]
            sign *= signs[0] if len(signs) and (signs == signs[0]).all() else np.nan
        return 0.0 if sign > 0 else -np.inf, 0.0 if sign < 0 else np.inf

    def _unscaled(self, underlying: Floats) -> Floats:
        """The tastes that the slopes multiply, by taste and point or by person too."""
        coefficients = self.utility.coefficients(underlying)[
            ..., : self.utility.n_columns, :
        ].copy()
        if self.utility.cost is not None:
            coefficients[..., -1, :] = 1
        return coefficients

    def _groups(self, params: Floats) -> list[_Group]:
        """The kinds of row, grouped by which random coefficients their ratio has."""
        utility, kinds = self.utility, self._kinds[0]
        deviations = params[utility.cholesky.deviations]
        root = utility.cholesky.root(params)
        effects = self._effects[deviations[self._effects] != 0]
        rows = utility.random[effects]
        fixed = self._unscaled(params[: utility.size, None])[:, 0]
        fixed[rows] = 0
        uses: Any = kinds[:, rows].any(axis=0)
        patterns, groups = 2 ** np.arange(len(rows)) @ uses, []
        for pattern in np.unique(patterns):
            own = np.flatnonzero(patterns == pattern)
            some, slopes = effects[uses[:, own[0]]], kinds[..., own]
            groups.append(
                _Group(
                    own,
                    fixed @ slopes,
                    slopes[:, utility.random[some]],
                    params[utility.random[some]],
                    deviations[some],
                    root[some] @ root[some].T,
                    [utility.distributions[k] for k in some],
                )
            )
        return groups

    def _by_row(self, groups: list[_Group], values: list[Floats]) -> Floats:
        order = np.argsort(np.concatenate([group.kinds for group in groups]))
        return np.concatenate(values)[order][self._kinds[1]]

    def central(self, params: Floats) -> Floats:
        """The ratio with every random taste at its median."""
        coefficients = self.utility.design_coefficients(params)
        return _quotient(
            self.factor * self.top.at(coefficients), self.bottom.at(coefficients)
        )

    def has_mean(self, params: Floats) -> bool:
        """False if the bottom reaches 0 for some people."""
        return not self.is_random or all(g.has_mean() for g in self._groups(params))

    @np.errstate(all="ignore")
    def moment(self, params: Floats, power: int = 1) -> Floats:
        """Each row's mean, or mean square."""
        if not self.is_random:
            return self.central(params) ** power
        groups = self._groups(params)
        return self._by_row(groups, [group.moment(power) for group in groups])

    @np.errstate(all="ignore")
    def below(self, params: Floats, value: float) -> Floats:
        """Each row's chance of being below a value."""
        groups = self._groups(params)
        return self._by_row(
            groups, [group.distribution_function()(value) for group in groups]
        )

    @np.errstate(all="ignore")
    def quantile(self, params: Floats, shares: Floats, level: float) -> float:
        """That of all rows together, which have these shares."""
        kind = np.broadcast_to(self._kinds[1], len(shares))
        by_kind, groups = np.bincount(kind, shares), self._groups(params)
        parts = [
            (group.distribution_function(), by_kind[group.kinds]) for group in groups
        ]

        def excess(value: float) -> float:
            return sum(float(below(value) @ own) for below, own in parts) - level

        middle = float(np.median(self.central(params)))
        reach = size = abs(middle) or 1.0
        for _ in range(40):
            if excess(middle - reach) < 0 < excess(middle + reach):
                return brentq(excess, middle - reach, middle + reach, xtol=1e-14 * size)
            reach *= 3
        return np.nan

    def at_underlying(self, rows: Ints, underlying: Floats) -> Floats:
        """On some rows, each with its own inputs by input and point."""
        kinds, kind = self._kinds
        slopes = kinds[..., np.broadcast_to(kind, len(self.top.rows))[rows]]
        return _quotient(*np.einsum("scn,ncp->snp", slopes, self._unscaled(underlying)))

    def draw(self, params: Floats, rng: np.random.Generator) -> Floats:
        """A value for each row, at tastes that are drawn for it."""
        count = len(self.top.rows)
        normals = rng.standard_normal((len(self.utility.random), count))
        underlying = self.utility.at_draws(params, normals).T[..., None]
        return self.at_underlying(np.arange(count), underlying)[:, 0]
