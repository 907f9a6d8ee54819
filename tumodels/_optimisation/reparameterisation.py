"""A local reparameterisation, so that a search needs no constraints.

It maps any `step` to valid parameters near `origin`. With ``rate = growth @ step``::

    point = (origin * (1 - rate) + step) * exp(rate)         in general
    point = tanh(arctanh(origin) + step / (1 - origin**2))   for a correlation

Both are ``origin + step`` to first order. So the gradient in the step, at 0, is the
gradient in the parameters, and only the Hessian needs a correction. Row ``k`` of
`growth` chooses among three cases of the first formula:

- All zeros: ``point = origin + step``, for an unrestricted parameter.
- ``growth[k, k] = 1 / origin[k]``: ``point = origin * exp(step / origin)``. This is a
  step in the logarithm, and keeps the parameter positive.
- ``growth[k, j] = 1 / origin[j]``: parameter ``k`` is multiplied along with parameter
  ``j``. This is a step in their ratio, and straightens a ridge on which that is
  constant.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from tumodels._arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Reparameterisation:
    """Unconstrained coordinates that are centred on the parameters `origin`.

    A step multiplies parameter ``k`` by ``exp(growth[k] @ step)``, beyond its
    first-order effect. `bounded` marks the correlations, which move along tanh instead.
    `scale` is the change in each parameter that counts as large; ``1 - origin**2`` for
    a correlation.
    """

    origin: Floats
    growth: Floats
    bounded: Bools
    scale: Floats

    @classmethod
    def of_correlations(cls, origin: Floats) -> "Reparameterisation":
        """The reparameterisation of correlations alone: Fisher's z, scaled."""
        size = len(origin)
        return cls(origin, np.zeros((size, size)), np.ones(size, bool), 1 - origin**2)

    @classmethod
    def joined(cls, *groups: "Reparameterisation") -> "Reparameterisation":
        """Join the reparameterisations of consecutive groups of parameters."""
        groups = tuple(group for group in groups if len(group.origin))
        return cls(
            np.concatenate([group.origin for group in groups]),
            block_diag(*[group.growth for group in groups]),
            np.concatenate([group.bounded for group in groups]),
            np.concatenate([group.scale for group in groups]),
        )

    def only(self, free: Ints) -> "Reparameterisation":
        """The reparameterisation of the `free` parameters, with the others fixed."""
        if len(free) == len(self.origin):
            return self
        growth = self.growth[free][:, free]
        return Reparameterisation(
            self.origin[free], growth, self.bounded[free], self.scale[free]
        )

    def point(self, step: Floats) -> Floats:
        """The parameters that a step leads to; ``origin + step`` to first order.

        The factor ``1 - rate`` cancels the first-order effect of ``exp(rate)``.
        """
        rate = self.growth @ step
        point = (self.origin * (1 - rate) + step) * np.exp(rate)
        rho = self.origin[self.bounded]
        point[self.bounded] = np.tanh(
            np.arctanh(rho) + step[self.bounded] / (1 - rho**2)
        )
        return point

    def jacobian(self, step: Floats) -> Floats:
        """The derivative of `point`, with a row per parameter and a column per step.

        With ``factor = exp(growth @ step)``, the product rule gives::

            diag(factor) + (point - origin * factor)[:, None] * growth

        A correlation has only the diagonal entry ``(1 - point**2) / (1 - origin**2)``.
        """
        point = self.point(step)
        factor = np.exp(self.growth @ step)
        diagonal = factor.copy()
        correlations = self.bounded
        diagonal[correlations] = (1 - point[correlations] ** 2) / (
            1 - self.origin[correlations] ** 2
        )
        return np.diag(diagonal) + (point - self.origin * factor)[:, None] * self.growth

    def hessian_correction(self, gradient: Floats) -> Floats:
        """What to add to the Hessian in the parameters, to get that in the step at 0.

        By the chain rule it is the sum over ``k`` of ``gradient[k]`` times the second
        derivative of ``point[k]``. To second order::

            point[k] = origin[k] * (1 - rate[k]**2 / 2) + step[k] * (1 + rate[k])

        So with ``weighted = gradient[:, None] * growth``, the sum is::

            weighted + weighted.T - growth.T @ diag(origin) @ weighted

        A correlation's second derivative is ``-2 * origin / (1 - origin**2)``. The
        correction vanishes with the gradient, so it changes the path of a search but
        not the maximum.
        """
        weighted = gradient[:, None] * self.growth
        correction = (
            weighted + weighted.T - self.growth.T @ (self.origin[:, None] * weighted)
        )
        correlations = np.flatnonzero(self.bounded)
        correction[correlations, correlations] -= (
            2
            * gradient[correlations]
            * self.origin[correlations]
            / self.scale[correlations]
        )
        return correction

    def largest_move(self, step: Floats) -> float:
        """The largest move that a step makes in a logarithm or an arctanh."""
        moves = np.where(self.bounded, step / self.scale, self.growth @ step)
        return float(np.abs(moves).max())
