"""A ratio of two marginal utilities, such as the VTTS, over people's coefficients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tumodels._arrays import Floats, Ints
from tumodels._formulas.slopes import VERTICAL
from tumodels._integration.loadings import lower_root
from tumodels._integration.points import normal_rule
from tumodels._mode_choice.utility import Utility


@dataclass(frozen=True)
class Slope:
    """The derivative of one mode's design in an attribute, on some of its rows.

    `values` covers the design columns at `positions`. It has a single column when
    the derivative is the same on every row, as in a linear utility.
    """

    positions: list[int]
    values: Floats
    rows: Ints

    @classmethod
    def of(cls, positions: list[int], values: Floats, rows: Ints) -> "Slope":
        """From the derivative on all rows of the table."""
        same = all((line.take(rows) == line[rows[0]]).all() for line in values)
        return cls(positions, values.take(rows[:1] if same else rows, axis=1), rows)

    def only(self, rows: Ints) -> "Slope":
        """On some of its rows, in their order."""
        if self.values.shape[1] == 1:
            return replace(self, rows=rows)
        places = np.searchsorted(self.rows, rows)
        return replace(Slope.of(self.positions, self.values, places), rows=rows)

    def at(self, coefficients: Floats) -> Floats:
        """The marginal utility."""
        return coefficients[self.positions] @ self.values


def _quotient(top: Floats, bottom: Floats) -> Floats:
    return np.where(np.abs(bottom) > VERTICAL**0.5, 0.0, top / bottom)


@dataclass(frozen=True)
class _Group:
    """Kinds of row that have the same random tastes in their ratio.

    The top is ``constants[0] + factors[0].T @ tastes``, and the bottom likewise.
    """

    kinds: Ints
    constants: Floats
    factors: Floats
    means: Floats
    covariance: Floats
    signs: Floats

    def _given(self, order: Ints, count: int) -> tuple[Floats, Floats, Floats]:
        """On points for the first `count` in an order: means, covariance, weights."""
        root = lower_root(self.covariance[np.ix_(order, order)])[np.argsort(order)]
        points, weights = normal_rule(count)
        rest = root[:, count:]
        return self.means[:, None] + root[:, :count] @ points, rest @ rest.T, weights

    def _tastes(self, inputs: Floats) -> Floats:
        signs = self.signs[:, None]
        return np.where(signs, signs * np.exp(inputs * signs**2), inputs)

    def _sides(self, tastes: Floats) -> Floats:
        return self.constants[..., None] + self.factors.swapaxes(1, 2) @ tastes

    def has_mean(self) -> bool:
        """Whether the bottom keeps away from 0."""
        if not self.factors[1].any():
            return True
        signs = np.vstack([self.factors[1] * self.signs[:, None], self.constants[1]])
        crossing = (signs.min(axis=0) < 0) & (signs.max(axis=0) > 0)
        return not (crossing.any() or self.factors[1][self.signs == 0].any())

    def moment(self, power: int) -> Floats:
        """The first or the second. Given the bottom, the top's are closed forms."""
        below = self.factors[1].any(axis=1)
        inputs, rest, weights = self._given(np.argsort(~below), int(below.sum()))
        logs = self.signs != 0
        tastes = self._tastes(inputs + (logs * rest.diagonal() / 2)[:, None])
        top, bottom = self._sides(tastes)
        values = _quotient(top, bottom) ** power
        if power == 2:
            rest = np.where(np.outer(logs, logs), np.expm1(rest), rest)
            parts = (
                self.factors[0][..., None] * np.where(logs[:, None], tastes, 1)[:, None]
            )
            values += np.einsum("aup,ab,bup->up", parts, rest, parts) / bottom**2
        return values @ weights

    def distribution(self) -> Callable[[float], Any]:
        """The share below a value. Given the other tastes, the widest is exact."""
        if not len(self.means):
            return lambda value: 1.0 * (_quotient(*self.constants) <= value)
        widths = self.covariance.diagonal() / np.where(self.signs, 1, self.means**2)
        order = np.argsort(widths)
        inputs, rest, weights = self._given(order, len(order) - 1)
        last, tastes = order[-1], self._tastes(inputs)
        tastes[last], sign = 0, self.signs[last]
        (top, bottom), slopes = self._sides(tastes), self.factors[:, last, :, None]
        deviation = max(np.sqrt(rest[last, last]), 1e-150)

        def negative(constant: Floats, slope: Floats) -> Floats:
            """The chance that ``constant + slope * taste`` is below 0."""
            root = -constant / slope
            cut = np.log(np.maximum(sign * root, 0)) if sign else root
            score = (cut - inputs[last]) / deviation * (sign or 1) * np.sign(slope)
            return np.where(slope == 0, constant < 0, ndtr(score))

        second = negative(bottom, slopes[1])

        def below(value: float) -> Floats:
            # Just one of two lines is below 0, and each is so on a half-line.
            slope = slopes[0] - value * slopes[1]
            first = negative(top - value * bottom, slope)
            alike, opposed = np.abs(first - second), 1 - np.abs(first + second - 1)
            return np.where(slope * slopes[1] > 0, alike, opposed) @ weights

        return below


@dataclass(frozen=True)
class Ratio:
    """``factor * top / bottom`` on some rows, as a function of a model's parameters.

    Results by row have a single value where that holds for all.
    """

    utility: Utility
    top: Slope
    bottom: Slope
    factor: float

    @cached_property
    def _kinds(self) -> tuple[Floats, Ints]:
        """The distinct slopes, by side, taste and kind, and each row's kind."""
        width = max(self.top.values.shape[1], self.bottom.values.shape[1])
        table = np.zeros((self.utility.n_columns, 2, width))
        table[self.top.positions, 0] = self.factor * self.top.values
        table[self.bottom.positions, 1] = self.bottom.values
        table = self.utility.arranged(table).swapaxes(0, 1)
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
        known[utility.skewed] = utility.signs[utility.signs != 0]
        if utility.cost is not None:
            known[-1] = 1  # the scale cancels
        sign = 1.0
        for slopes in self._kinds[0]:
            signs = (np.sign(slopes) * known[:, None])[slopes != 0]
            sign *= signs[0] if len(signs) and (signs == signs[0]).all() else np.nan
        return 0.0 if sign > 0 else -np.inf, 0.0 if sign < 0 else np.inf

    def _unscaled(self, inputs: Floats) -> Floats:
        """The tastes that the slopes multiply, by taste and point or by person too."""
        tastes = self.utility.tastes(inputs)[..., : self.utility.n_columns, :].copy()
        if self.utility.cost is not None:
            tastes[..., -1, :] = 1
        return tastes

    def _groups(self, params: Floats) -> list[_Group]:
        utility, kinds, root = self.utility, self._kinds[0], self.utility.root(params)
        effects = self._effects[params[utility.loadings.deviations[self._effects]] != 0]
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
                    root[some] @ root[some].T,
                    utility.signs[some],
                )
            )
        return groups

    def _by_row(self, groups: list[_Group], values: list[Floats]) -> Floats:
        order = np.argsort(np.concatenate([group.kinds for group in groups]))
        return np.concatenate(values)[order][self._kinds[1]]

    def central(self, params: Floats) -> Floats:
        """The ratio with every random taste at its median."""
        coefficients = self.utility.coefficients(params)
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
        return self._by_row(groups, [group.distribution()(value) for group in groups])

    @np.errstate(all="ignore")
    def quantile(self, params: Floats, shares: Floats, level: float) -> float:
        """That of all rows together, which have these shares."""
        kind = np.broadcast_to(self._kinds[1], len(shares))
        by_kind, groups = np.bincount(kind, shares), self._groups(params)
        parts = [(group.distribution(), by_kind[group.kinds]) for group in groups]

        def excess(value: float) -> float:
            return sum(float(below(value) @ own) for below, own in parts) - level

        middle = float(np.median(self.central(params)))
        reach = size = abs(middle) or 1.0
        for _ in range(40):
            if excess(middle - reach) < 0 < excess(middle + reach):
                return brentq(excess, middle - reach, middle + reach, xtol=1e-14 * size)
            reach *= 3
        return np.nan

    def at_inputs(self, rows: Ints, inputs: Floats) -> Floats:
        """On some rows, each with its own inputs by input and point."""
        kinds, kind = self._kinds
        slopes = kinds[..., np.broadcast_to(kind, len(self.top.rows))[rows]]
        return _quotient(*np.einsum("scn,ncp->snp", slopes, self._unscaled(inputs)))

    def draw(self, params: Floats, rng: np.random.Generator) -> Floats:
        """A value for each row, at tastes that are drawn for it."""
        count = len(self.top.rows)
        normals = rng.standard_normal((len(self.utility.random), count))
        inputs = self.utility.drawn(params, normals).T[..., None]
        return self.at_inputs(np.arange(count), inputs)[:, 0]
