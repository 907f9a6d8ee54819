"""The unconstrained coordinates in which a search moves."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tumodels._arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Reparameterisation:
    """Coordinates centred on a point, which keep scales positive and rho in (-1, 1).

    To first order a step adds to the parameters. Beyond that, parameter ``k`` is
    multiplied by ``exp(growth[k] @ step)`` and a correlation moves along tanh.
    With ``growth[k, k] = 1 / origin[k]`` the step is taken in the logarithm;
    other entries tie a parameter to another's scale, which straightens ridges.

    `scale` is the change in each parameter that counts as large.
    """

    origin: Floats
    growth: Floats
    bounded: Bools
    scale: Floats

    @classmethod
    def of_correlations(cls, origin: Floats) -> "Reparameterisation":
        """A chart of correlations alone."""
        size = len(origin)
        return cls(origin, np.zeros((size, size)), np.ones(size, bool), 1 - origin**2)

    @classmethod
    def joined(cls, *charts: "Reparameterisation") -> "Reparameterisation":
        """The charts of consecutive groups of parameters, as one."""
        charts = tuple(coordinates for coordinates in charts if len(coordinates.origin))
        return cls(
            np.concatenate([coordinates.origin for coordinates in charts]),
            block_diag(*[coordinates.growth for coordinates in charts]),
            np.concatenate([coordinates.bounded for coordinates in charts]),
            np.concatenate([coordinates.scale for coordinates in charts]),
        )

    def only(self, free: Ints) -> "Reparameterisation":
        """The chart of some parameters, the others held still."""
        if len(free) == len(self.origin):
            return self
        growth = self.growth[free][:, free]
        return Reparameterisation(
            self.origin[free], growth, self.bounded[free], self.scale[free]
        )

    def point(self, step: Floats) -> Floats:
        """The parameters that a step leads to."""
        rate = self.growth @ step
        point = (self.origin * (1 - rate) + step) * np.exp(rate)
        rho = self.origin[self.bounded]
        point[self.bounded] = np.tanh(
            np.arctanh(rho) + step[self.bounded] / (1 - rho**2)
        )
        return point

    def jacobian(self, step: Floats) -> Floats:
        """The derivative of `point`."""
        point, factor = self.point(step), np.exp(self.growth @ step)
        diagonal = factor.copy()
        at = self.bounded
        diagonal[at] = (1 - point[at] ** 2) / (1 - self.origin[at] ** 2)
        return np.diag(diagonal) + (point - self.origin * factor)[:, None] * self.growth

    def hessian_correction(self, gradient: Floats) -> Floats:
        """What the curvature of the chart adds to a Hessian at the origin."""
        pull = gradient[:, None] * self.growth
        hessian_correction = (
            pull + pull.T - self.growth.T @ (self.origin[:, None] * pull)
        )
        at = np.flatnonzero(self.bounded)
        hessian_correction[at, at] -= (
            2 * gradient[at] * self.origin[at] / self.scale[at]
        )
        return hessian_correction

    def largest_move(self, step: Floats) -> float:
        """The largest move that a step makes in a logarithm or an arctanh."""
        moves = np.where(self.bounded, step / self.scale, self.growth @ step)
        return float(np.abs(moves).max())
