"""The distribution of a willingness to pay, such as the VTTS, over people.

On each row of the trips it is a ratio of two marginal utilities, each of them linear in
the random coefficients::

    top    = constants[0] + factors[0] @ coefficients
    bottom = constants[1] + factors[1] @ coefficients

Its moments and its distribution function are integrals over the normals behind the
random coefficients. As many of those as possible are integrated in closed form, and the
rest by `normal_rule`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tumodels._arrays import Floats, Ints
from tumodels._formulas.derivatives import VERTICAL
from tumodels._integration.cholesky import lower_root
from tumodels._integration.quadrature import normal_rule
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
        """The derivative on some `rows`, from `values` on all rows of the table."""
        same = all((line.take(rows) == line[rows[0]]).all() for line in values)
        return cls(positions, values.take(rows[:1] if same else rows, axis=1), rows)

    def only(self, rows: Ints) -> "DesignDerivative":
        """The derivative on a subset of its rows, in their order."""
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
        """Whether the ratio has a mean: not if the bottom changes sign over people."""
        lowest, highest = self.constants[1].copy(), self.constants[1].copy()
        for k, distribution in enumerate(self.distributions):
            used = self.factors[1, k] != 0
            support = distribution.support(self.means[k], self.deviations[k])
            ends = np.outer(support, self.factors[1, k, used])
            lowest[used] += ends.min(axis=0)
            highest[used] += ends.max(axis=0)
        return not ((lowest < 0) & (highest > 0)).any()

    def moment(self, power: int) -> Floats:
        """The mean over people of ``ratio ** power``, by row, for a power of 1 or 2."""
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

    def distribution_function(self) -> Callable[[float], np.ndarray]:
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
        last = order[-1]
        coefficients = self._mean_coefficients(normals, 0 * self.means)
        coefficients[last] = 0
        top, bottom = self._sides(coefficients)
        top_factor, bottom_factor = self.factors[:, last, :, None]
        distribution, sd = self.distributions[last], self.deviations[last]
        rising = (distribution.sign or 1) * np.sign(sd)
        conditional_sd = max(np.sqrt(rest[last, last]), 1e-150)

        def chance_negative(constant: Floats, factor: Floats) -> Floats:
            """The chance that ``constant + factor * coefficient`` is below 0."""
            underlying = distribution.underlying_for(-constant / factor)
            cut = distribution.normal_for((underlying - self.means[last]) / sd)
            score = (cut - normals[last]) / conditional_sd * rising * np.sign(factor)
            return np.where(factor == 0, constant < 0, ndtr(score))

        second = chance_negative(bottom, bottom_factor)

        def below(value: float) -> Floats:
            factor = top_factor - value * bottom_factor
            first = chance_negative(top - value * bottom, factor)
            # Each line is negative on a half-line, which point alike or are opposed.
            alike = np.abs(first - second)
            opposed = 1 - np.abs(first + second - 1)
            shares: Floats = np.where(factor * bottom_factor > 0, alike, opposed)
            return shares @ weights

        return below


@dataclass(frozen=True)
class WillingnessToPay:
    """The ratio of two marginal utilities on some rows, given a model's parameters.

    On each row it is ``factor * top.at(coefficients) / bottom.at(coefficients)``. Rows
    with the same derivatives of the design are of one *kind*, and are computed once: a
    linear utility has one kind. Kinds that involve the same random coefficients form a
    `_Group`, which integrates over just those. A result by row has length 1 if it holds
    for all rows.
    """

    utility: Utility
    top: DesignDerivative
    bottom: DesignDerivative
    factor: float

    @cached_property
    def _kinds(self) -> tuple[Floats, Ints]:
        """The distinct derivatives of the design, and the kind of each row.

        The derivatives are by side (top, bottom), coefficient and kind, and those of
        the top include `factor`.
        """
        width = max(self.top.values.shape[1], self.bottom.values.shape[1])
        table = np.zeros((self.utility.n_columns, 2, width))
        table[self.top.positions, 0] = self.factor * self.top.values
        table[self.bottom.positions, 1] = self.bottom.values
        table = self.utility.in_parameter_order(table).swapaxes(0, 1)
        kinds, kind = np.unique(table, axis=2, return_inverse=True)
        return kinds, kind.ravel()

    @cached_property
    def _effects(self) -> Ints:
        """The positions, among the random coefficients, of those in the ratio.

        The scale of WTP space multiplies both sides, so it cancels.
        """
        utility = self.utility
        columns = utility.columns[utility.random]
        sides = self.top, self.bottom
        used = [np.array(s.positions)[s.values.any(axis=1)] for s in sides]
        inside = np.isin(columns, np.concatenate(used)) & (columns != utility.cost)
        return np.flatnonzero(inside)

    @property
    def is_random(self) -> bool:
        """Whether the ratio differs between people who make the same trip."""
        return bool(len(self.utility.random) and len(self._effects))

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range of the ratio: a half-line, if lognormals decide its sign.

        A side has a known sign if all its terms ``derivative * coefficient`` have the
        same known sign. NaN stands for an unknown sign.
        """
        utility = self.utility
        known_signs = np.full(utility.n_columns, np.nan)
        known_signs[utility.random] = [d.sign or np.nan for d in utility.distributions]
        if utility.cost is not None:
            known_signs[-1] = 1  # the scale cancels
        sign = 1.0
        for derivatives in self._kinds[0]:
            signs = (np.sign(derivatives) * known_signs[:, None])[derivatives != 0]
            sign *= signs[0] if len(signs) and (signs == signs[0]).all() else np.nan
        return 0.0 if sign > 0 else -np.inf, 0.0 if sign < 0 else np.inf

    def _unscaled(self, underlying: Floats) -> Floats:
        """The coefficients by draw, with 1 for the scale of WTP space."""
        coefficients = self.utility.coefficients(underlying)[
            ..., : self.utility.n_columns, :
        ].copy()
        if self.utility.cost is not None:
            coefficients[..., -1, :] = 1
        return coefficients

    def _groups(self, params: Floats) -> list[_Group]:
        """The kinds of row, grouped by which random coefficients their ratio has.

        A coefficient that is not random, or has a standard deviation of 0, goes into
        the groups' ``constants``. A ``pattern`` has a bit for each of the others that a
        kind uses.
        """
        utility = self.utility
        kinds = self._kinds[0]
        deviations = params[utility.cholesky.deviations]
        root = utility.cholesky.root(params)
        effects = self._effects[deviations[self._effects] != 0]
        rows = utility.random[effects]
        fixed = self._unscaled(params[: utility.size, None])[:, 0]
        fixed[rows] = 0
        uses = np.asarray(kinds[:, rows].any(axis=0))
        patterns = 2 ** np.arange(len(rows)) @ uses
        groups = []
        for pattern in np.unique(patterns):
            members = np.flatnonzero(patterns == pattern)
            group_effects = effects[uses[:, members[0]]]
            derivatives = kinds[..., members]
            groups.append(
                _Group(
                    members,
                    fixed @ derivatives,
                    derivatives[:, utility.random[group_effects]],
                    params[utility.random[group_effects]],
                    deviations[group_effects],
                    root[group_effects] @ root[group_effects].T,
                    [utility.distributions[k] for k in group_effects],
                )
            )
        return groups

    def _by_row(self, groups: list[_Group], values: list[Floats]) -> Floats:
        """Values by row, from each group's values by kind."""
        order = np.argsort(np.concatenate([group.kinds for group in groups]))
        return np.concatenate(values)[order][self._kinds[1]]

    def central(self, params: Floats) -> Floats:
        """The ratio by row, with every random coefficient at its median."""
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
        """The distribution function ``P(ratio <= value)`` over people, by row."""
        groups = self._groups(params)
        return self._by_row(
            groups, [group.distribution_function()(value) for group in groups]
        )

    @np.errstate(all="ignore")
    def quantile(self, params: Floats, shares: Floats, level: float) -> float:
        """A quantile of the ratio over people and rows, where rows have the `shares`.

        Brent's method solves ``shares @ below(value) = level``. The bracket is centred
        on the median of `central`, and is tripled until it holds the root; NaN if it
        never does.
        """
        kind = np.broadcast_to(self._kinds[1], len(shares))
        by_kind = np.bincount(kind, shares)
        groups = self._groups(params)
        parts = [
            (group.distribution_function(), by_kind[group.kinds]) for group in groups
        ]

        def excess(value: float) -> float:
            return (
                sum(float(below(value) @ kind_shares) for below, kind_shares in parts)
                - level
            )

        middle = float(np.median(self.central(params)))
        half_width = size = abs(middle) or 1.0
        for _ in range(40):
            if excess(middle - half_width) < 0 < excess(middle + half_width):
                return brentq(
                    excess, middle - half_width, middle + half_width, xtol=1e-14 * size
                )
            half_width *= 3
        return np.nan

    def at_underlying(self, rows: Ints, underlying: Floats) -> Floats:
        """The ratio by row and draw, from `underlying` by row, parameter and draw."""
        kinds, kind = self._kinds
        derivatives = kinds[..., np.broadcast_to(kind, len(self.top.rows))[rows]]
        return _quotient(
            *np.einsum("scn,ncp->snp", derivatives, self._unscaled(underlying))
        )

    def draw(self, params: Floats, rng: np.random.Generator) -> Floats:
        """A simulated ratio for each row, from its own draw of the coefficients."""
        count = len(self.top.rows)
        normals = rng.standard_normal((len(self.utility.random), count))
        underlying = self.utility.at_draws(params, normals).T[..., None]
        return self.at_underlying(np.arange(count), underlying)[:, 0]
