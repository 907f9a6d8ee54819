"""The Cholesky factor of the random effects, from standard deviations and correlations.

The effects are ``factor @ (z, e)``. Here ``z`` are observed standardised residuals, if
a model has any, and ``e`` are independent standard normals. With ``L`` the Cholesky
factor of the correlation matrix of the residuals and the effects, split into those two
blocks::

    factor = diag(deviations) @ [L21 @ inv(L11), L22]

A search reads the free correlations as angles, in the spherical parameterisation: each
entry of a row of ``L`` is the sine of its angle times the length that the row has left.
If all correlations are free, any angles give a valid matrix, and a singular one is an
ordinary point. A correlation that is fixed, or left at 0, can rule some angles out.

Forward-mode automatic differentiation to second order, by dual numbers.

A `Dual` carries a value with its gradient and Hessian, and arithmetic applies the chain
rule: ``f(x)`` has the gradient ``f' g`` and the Hessian ``f' H + f'' g g'``.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import OutsideDomain

# The least share of its deviation that an effect keeps of its own: rho = 0.9999995.
LEAST = 1e-3


@dataclass(frozen=True, slots=True)
class Dual:
    """A value with its gradient and Hessian. A plain float is a constant."""

    value: float
    gradient: Floats
    hessian: Floats

    @classmethod
    def variables(cls, values: Floats) -> list["Dual"]:
        """The variables that derivatives are taken in."""
        flat = np.zeros((len(values),) * 2)
        rows = np.eye(len(values))
        return [cls(float(v), row, flat) for v, row in zip(values, rows, strict=True)]

    def through(self, value: float, first: float, second: float) -> "Dual":
        """A function of this number, from the function's value and two derivatives."""
        outer = self.gradient[:, None] * (second * self.gradient)
        return Dual(value, first * self.gradient, first * self.hessian + outer)

    def __add__(self, other: "Dual | float") -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value + other, self.gradient, self.hessian)
        return Dual(
            self.value + other.value,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
        )

    def __mul__(self, other: "Dual | float") -> "Dual | float":
        if not isinstance(other, Dual):
            if not other:
                return 0.0
            return Dual(other * self.value, other * self.gradient, other * self.hessian)
        outer = self.gradient[:, None] * other.gradient
        return Dual(
            self.value * other.value,
            self.value * other.gradient + other.value * self.gradient,
            self.value * other.hessian + other.value * self.hessian + outer + outer.T,
        )

    def __pow__(self, power: float) -> "Dual":
        result = self.value**power
        first = power * result / self.value
        return self.through(result, first, (power - 1) * first / self.value)

    __radd__, __rmul__ = __add__, __mul__

    def __float__(self) -> float:
        return self.value

    def sine_and_cosine(self) -> tuple["Dual", "Dual"]:
        """The sine and the cosine of an angle."""
        sine, cosine = math.sin(self.value), math.cos(self.value)
        return self.through(sine, cosine, -sine), self.through(cosine, -sine, -cosine)


@dataclass(frozen=True)
class CholeskyFactor:
    """Where the standard deviations and the correlations stand among the parameters.

    `pairs` has a correlation's position by (row, earlier row).

    The first `n_known` rows are the residuals. A pair that is absent is 0. The effects
    that are listed as `unscaled` stay standard normal: their integrand applies the
    standard deviation itself.
    """

    deviations: Ints
    pairs: Mapping[tuple[int, int], int]
    n_known: int = 0
    unscaled: tuple[int, ...] = ()

    @cached_property
    def positions(self) -> Ints:
        """The parameters that the factor depends on."""
        return np.array([*self.deviations, *self.pairs.values()], np.intp)

    @property
    def size(self) -> int:
        """The number of rows of the correlation matrix."""
        return self.n_known + len(self.deviations)

    def correlations(self, params: Floats) -> Floats:
        """The correlation matrix of the residuals and the effects."""
        matrix = np.eye(self.size)
        for (row, column), position in self.pairs.items():
            matrix[row, column] = matrix[column, row] = params[position]
        return matrix

    def root(self, params: Floats) -> Floats:
        """The lower Cholesky factor of `correlations`; NaN if they are impossible."""
        return lower_root(self.correlations(params))

    def _factor(self, given: Mapping[int, Any], angles: Collection[int]) -> list[Any]:
        """The rows of ``L``, from parameters that are correlations or `angles`.

        A correlation gives its entry by the Cholesky recursion. `left` is the length
        that a row has left, and ends as its diagonal entry.
        """
        rows: list[list[Any]] = []
        for i in range(self.size):
            row: list[Any] = []
            left: Any = 1.0
            for j, above in enumerate(rows):
                position = self.pairs.get((i, j), -1)
                if position in angles:
                    sine, cosine = given[position].sine_and_cosine()
                    row, left = [*row, left * sine], left * cosine
                    continue
                entry = given.get(position, 0.0) + _dot(row, above) * -1
                row.append(entry * above[j] ** -1 if float(above[j]) else np.inf)
                if isinstance(row[-1], Dual) or row[-1]:
                    square = left * left + row[-1] * row[-1] * -1
                    if not float(square) > -1e-12:
                        raise OutsideDomain(
                            "the correlations do not form a positive definite matrix"
                        )
                    square += max(1e-14 - float(square), 0)
                    left = square**0.5 * float(np.copysign(1, float(left)))
            rows.append([*row, left])
        return rows

    def _variables(self, params: Floats) -> dict[int, Dual]:
        variables = Dual.variables(params[self.positions])
        return dict(zip(self.positions.tolist(), variables, strict=True))

    def _matrix(self, params: Floats, angles: Collection[int]) -> list[list[Any]]:
        """The rows of the factor, with a plain 0 in each cell that is always 0."""
        given = self._variables(params)
        rows = self._factor(given, angles)
        for row in rows[self.n_known :]:  # from whitened residuals back to z
            for j in reversed(range(self.n_known)):
                later = [above[j] for above in rows[j + 1 : self.n_known]]
                row[j] = (row[j] + _dot(row[j + 1 :], later) * -1) * rows[j][j] ** -1
        size = len(self.positions)
        one = Dual(1.0, np.zeros(size), np.zeros((size, size)))
        return [
            [
                (one if k in self.unscaled else given[position]) * entry
                for entry in rows[self.n_known + k]
            ]
            for k, position in enumerate(self.deviations)
        ]

    @cached_property
    def cells(self) -> Ints:
        """The rows and the columns of the factor's cells that are not always 0."""
        matrix = self._matrix(np.zeros(self.positions.max() + 1), ())
        return np.transpose(
            [
                (i, j)
                for i, row in enumerate(matrix)
                for j, entry in enumerate(row)
                if isinstance(entry, Dual)
            ]
        )

    def at(
        self, params: Floats, angles: Collection[int] = ()
    ) -> tuple[Floats, Floats, Floats]:
        """The values of the `cells`, with two derivatives in the `positions`."""
        matrix = self._matrix(params, angles)
        duals = [matrix[i][j] for i, j in self.cells.T]
        return (
            np.array([dual.value for dual in duals]),
            np.array([dual.gradient for dual in duals]),
            np.array([dual.hessian for dual in duals]),
        )

    def log_determinant(self, params: Floats, angles: Collection[int]) -> Dual:
        """The log determinant of the effects' correlations given the residuals.

        Its derivatives are in the `positions`.
        """
        size = len(self.positions)
        total = Dual(0.0, np.zeros(size), np.zeros((size, size)))
        for row in self._factor(self._variables(params), angles)[self.n_known :]:
            if isinstance(last := row[-1], Dual):
                x = last.value
                total += last.through(np.log(x * x), 2 / x, -2 / x**2)
        return total

    def in_angles(self, params: Floats, angles: Collection[int]) -> Floats:
        """The parameters with some correlations as angles, just inside their limits."""
        root, params = self.root(params), params.copy()
        for (i, j), position in self.pairs.items():
            if position in angles:
                rest = max(float(np.linalg.norm(root[i, j + 1 :])), LEAST)
                params[position] = np.arctan2(root[i, j], rest)
        return params

    def from_angles(
        self, params: Floats, angles: Collection[int]
    ) -> tuple[Floats, Floats]:
        """The parameters with no deviation negative, and their Jacobian."""
        rows = self._factor(self._variables(params), angles)
        signs = np.append(
            np.ones(self.n_known), np.copysign(1, params[self.deviations])
        )
        natural, jacobian = params.copy(), np.eye(len(params))
        natural[self.deviations] = np.abs(params[self.deviations])
        jacobian[self.deviations, self.deviations] = signs[self.n_known :]
        for (i, j), position in self.pairs.items():
            if position in angles:
                rho = _dot(rows[i], rows[j]) * float(signs[i] * signs[j])
                natural[position] = rho.value
                jacobian[position, self.positions] = rho.gradient
        return natural, jacobian


def _dot(first: list[Any], second: list[Any]) -> Any:
    return sum((a * b for a, b in zip(first, second, strict=False)), 0.0)


def lower_root(matrix: Floats) -> Floats:
    """The Cholesky factor of a matrix that may be singular; NaN if it has none."""
    root = np.zeros(matrix.shape)
    for i, size in enumerate(matrix.diagonal()):
        rest = matrix[i:, i] - root[i:] @ root[i]
        if rest[0] < -1e-3 * size:  # numerical derivatives may cross a limit a little
            return root + np.nan
        root[i:, i] = rest / np.sqrt(rest[0]) if rest[0] > 1e-14 * size else 0
    return root
