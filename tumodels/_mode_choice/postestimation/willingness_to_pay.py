"""A willingness to pay, such as the VTTS, as a ratio of two marginal utilities.

Let ``x`` be a column of the design, and ``exp(g @ z)`` its multiplier. By the product
rule, its coefficient enters the marginal utility of an attribute times ::

    (dx + g @ (x * dz)) * exp(g @ z)

where ``dx`` and ``dz`` are the derivatives in that attribute. The scale formula
multiplies both marginal utilities alike, and is left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from tumodels._arrays import Bools, Floats, Ints
from tumodels._mode_choice.postestimation.random_ratio import RandomRatio, quotient
from tumodels._mode_choice.specification.utility import Utility


def _multiplied(layers: Floats, scaling: Floats) -> Floats:
    """The module's formula, from `layers` and from parameters that begin with ``g``."""
    if len(layers) == 1:
        return layers[0]
    logs, rates = np.split(layers[1:], 2)
    g = scaling[: len(logs)]
    return (layers[0] + np.tensordot(g, rates, 1)) * np.exp(np.tensordot(g, logs, 1))


@dataclass(frozen=True)
class DesignDerivative:
    """The derivative of the design in an attribute, on some `rows`.

    `layers` is by layer, design column and row. It covers the design columns at
    `positions`, of `n_columns` in all. The first layer is ``dx``. If multipliers
    matter, the layers ``z`` and then ``x * dz`` follow. There is a single row when the
    derivative is the same on every row, as in a linear utility.
    """

    positions: list[int]
    layers: Floats
    rows: Ints
    n_columns: int

    def only(self, rows: Ints) -> "DesignDerivative":
        """The derivative on a subset of its rows, in their order."""
        if self.layers.shape[2] == 1:
            return replace(self, rows=rows)
        layers = self.layers.take(np.searchsorted(self.rows, rows), axis=2)
        same = len(rows) and (layers == layers[..., :1]).all()
        return replace(self, layers=layers[..., :1] if same else layers, rows=rows)

    @property
    def has_rates(self) -> bool:
        """Whether the attribute is in a multiplier."""
        return bool(self.layers[1 + len(self.layers) // 2 :].any())

    @property
    def is_active(self) -> Bools:
        """By design column and row, whether the derivative can be other than 0."""
        rates = self.layers[1 + len(self.layers) // 2 :]
        return (self.layers[0] != 0) | rates.any(axis=0)

    def design(self, coefficients: Floats) -> Floats:
        """What multiplies each design coefficient at `positions`, by row."""
        return _multiplied(self.layers, coefficients[self.n_columns :])

    def at(self, coefficients: Floats) -> Floats:
        """The marginal utility."""
        return coefficients[self.positions] @ self.design(coefficients)


@dataclass(frozen=True)
class WillingnessToPay:
    """The ratio of two marginal utilities on some rows, given a model's parameters.

    On each row it is ``factor * top.at(coefficients) / bottom.at(coefficients)``. Rows
    with the same derivatives of the design are of one *kind*, and are computed once: a
    linear utility has one kind. Kinds that involve the same random coefficients form a
    `RandomRatio`, which integrates over just those. A result by row has length 1 if it
    holds for all rows.
    """

    utility: Utility
    top: DesignDerivative
    bottom: DesignDerivative
    factor: float

    @cached_property
    def _kinds(self) -> tuple[Floats, Ints]:
        """The distinct derivatives of the design, and the kind of each row.

        The derivatives are by layer, design column, side (top, bottom) and kind.
        """
        sides = self.top, self.bottom
        count, _, width = np.max([side.layers.shape for side in sides], axis=0)
        table = np.zeros((count, self.utility.n_columns, 2, width))
        for number, side in enumerate(sides):
            table[:, :, number][: len(side.layers), side.positions] = side.layers
        varying = table[np.ptp(table, axis=3) > 0]
        if not len(varying):
            return table[..., :1], np.zeros(width, np.intp)
        _, first, kind = np.unique(varying, True, True, axis=1)
        return table[..., first], kind.ravel()

    def _derivatives(self, params: Floats, kinds: Ints | slice = slice(None)) -> Floats:
        """What multiplies the coefficients, by side, coefficient and kind.

        Those of the top include `factor`.
        """
        layers = self._kinds[0][..., kinds]
        table = _multiplied(layers, params[self.utility.n_columns :])
        table = self.utility.in_parameter_order(table).swapaxes(0, 1)
        table[0] *= self.factor
        return table

    @cached_property
    def _effects(self) -> Ints:
        """The positions, among the random coefficients, of those in the ratio.

        The scale of WTP space multiplies both sides, so it cancels.
        """
        utility = self.utility
        columns = utility.columns[utility.random]
        sides = self.top, self.bottom
        used = [np.array(s.positions)[s.is_active.any(axis=1)] for s in sides]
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
        if self.top.has_rates or self.bottom.has_rates:
            return -np.inf, np.inf
        known_signs = np.full(utility.n_columns, np.nan)
        known_signs[utility.random] = [d.sign or np.nan for d in utility.distributions]
        if utility.cost is not None:
            known_signs[-1] = 1  # the scale cancels
        sign = 1.0
        for derivatives in self._derivatives(np.zeros(utility.size)):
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

    def _groups(self, params: Floats) -> list[RandomRatio]:
        """The kinds of row, grouped by which random coefficients their ratio has.

        A coefficient that is not random, or has a standard deviation of 0, goes into
        the groups' ``constants``. A ``pattern`` has a bit for each of the others that a
        kind uses.
        """
        utility = self.utility
        kinds = self._derivatives(params)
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
                RandomRatio(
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

    def _by_row(self, groups: list[RandomRatio], values: list[Floats]) -> Floats:
        """Values by row, from each group's values by kind."""
        order = np.argsort(np.concatenate([group.kinds for group in groups]))
        return np.concatenate(values)[order][self._kinds[1]]

    def central(self, params: Floats) -> Floats:
        """The ratio by row, with every random coefficient at its median."""
        coefficients = self.utility.design_coefficients(params)
        return quotient(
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

    def by_person(self, params: Floats, owners: Ints) -> tuple[Ints, Floats]:
        """Ratios that add up to each person's mean over their rows, and their owners.

        `owners` has the person of each row. A person's rows that have the same bottom
        are merged. The result is by side, coefficient and ratio, as `at_underlying`
        takes it.
        """
        kind = np.broadcast_to(self._kinds[1], len(owners))
        top, bottom = self._derivatives(params, kind)
        keys, first, ratio = np.unique([owners, *bottom], True, True, axis=1)
        shares = 1 / np.bincount(owners)[owners]
        sums = [np.bincount(ratio.ravel(), row * shares) for row in top]
        return keys[0].astype(np.intp), np.array([sums, bottom[:, first]])

    def at_underlying(self, derivatives: Floats, underlying: Floats) -> Floats:
        """Some ratios by draw, from `underlying` by ratio, parameter and draw."""
        coefficients = self._unscaled(underlying)
        return quotient(*np.einsum("scn,ncp->snp", derivatives, coefficients))

    def draw(self, params: Floats, rng: np.random.Generator) -> Floats:
        """A simulated ratio for each row, from its own draw of the coefficients."""
        count = len(self.top.rows)
        normals = rng.standard_normal((len(self.utility.random), count))
        underlying = self.utility.at_draws(params, normals).T[..., None]
        derivatives = self._derivatives(params, np.broadcast_to(self._kinds[1], count))
        return self.at_underlying(derivatives, underlying)[:, 0]
