"""Forward-mode automatic differentiation to second order, by dual numbers.

A `Dual` carries a value with its gradient and Hessian, and arithmetic applies the chain
rule: ``f(x)`` has the gradient ``f' g`` and the Hessian ``f' H + f'' g g'``.
"""

import math
from dataclasses import dataclass

import numpy as np

from tumodels._arrays import Floats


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
