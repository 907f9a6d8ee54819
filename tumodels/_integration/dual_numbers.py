"""Numbers that carry their first and second derivatives."""

import math
from dataclasses import dataclass
from typing import Any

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

    def through(self, value: float, slope: float, bend: float) -> "Dual":
        """A function of this, from the function's value and two derivatives."""
        outer = self.gradient[:, None] * (bend * self.gradient)
        return Dual(value, slope * self.gradient, slope * self.hessian + outer)

    def __add__(self, other: Any) -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value + other, self.gradient, self.hessian)
        return Dual(
            self.value + other.value,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
        )

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Dual):
            parts = self.value, self.gradient, self.hessian
            return Dual(*(other * part for part in parts)) if other else 0.0
        outer = self.gradient[:, None] * other.gradient
        return Dual(
            self.value * other.value,
            self.value * other.gradient + other.value * self.gradient,
            self.value * other.hessian + other.value * self.hessian + outer + outer.T,
        )

    def __pow__(self, power: float) -> "Dual":
        result = self.value**power
        slope = power * result / self.value
        return self.through(result, slope, (power - 1) * slope / self.value)

    __radd__, __rmul__ = __add__, __mul__

    def __float__(self) -> float:
        return self.value

    def sine_and_cosine(self) -> tuple["Dual", "Dual"]:
        """Those of an angle."""
        sine, cosine = math.sin(self.value), math.cos(self.value)
        return self.through(sine, cosine, -sine), self.through(cosine, -sine, -cosine)
