"""Confidence intervals by inverting the robust score test."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._inference.delta_method import jacobian
from tumodels._optimisation.likelihood import Evaluation, Likelihood
from tumodels._optimisation.newton import concave_root, try_evaluate

_FARTHEST = 200  # standard errors
_EXACT, _NEAR = 1e-6, 1e-2  # likewise


@dataclass(frozen=True)
class _Point:
    """Parameters, with the likelihood and the value there."""

    params: Floats
    found: Evaluation
    value: float
    slope: Floats


class Profile:
    """The maximum of a likelihood, with a function of its parameters held at a value.

    `bread` is the inverse of the free fit's negative Hessian. `variance` gives that
    of a sum from its terms, one per unit.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        likelihood: Likelihood,
        params: Floats,
        free: Ints,
        bread: Floats,
        function: Callable[[Floats], float],
        variance: Callable[[Floats], float],
    ) -> None:
        self.likelihood, self.free, self.bread = likelihood, free, bread
        self.function, self.variance = function, variance
        self.used = np.arange(len(free))
        self.top = self._point(params, likelihood.evaluate(params))
        self.used = np.flatnonzero(self.top.slope)
        self.error = float(np.sqrt(self.top.slope @ bread @ self.top.slope))

    def _point(self, params: Floats, found: Evaluation) -> _Point:
        slope, scale = (
            np.zeros(len(self.free)),
            self.likelihood.reparameterise(params).scale,
        )
        slope[self.used] = jacobian(
            lambda p: np.array(self.function(p)), params, self.free[self.used], scale
        )
        return _Point(params, found, self.function(params), slope)

    def _held_at(self, target: float, point: _Point) -> _Point | None:
        """Newton steps on the Lagrangian; None if they reach no maximum."""
        free, bend = self.free, np.zeros_like(self.bread)
        for _ in range(40):
            gradient, slope = point.found.gradient[free], point.slope
            pull = (slope @ self.bread @ gradient) / (slope @ self.bread @ slope)
            # Only the curvature along the constraint counts, so stiffen the rest.
            stiff = np.outer(slope, slope) / (slope @ self.bread @ slope)
            if not np.isfinite(stiff + pull * bend).all():
                return None
            root = concave_root(
                point.found.hessian[free][:, free] - pull * bend - 10 * stiff
            )
            ascent, normal = root @ (root.T @ gradient), root @ (root.T @ slope)
            gap = target - point.value
            tangent = ascent - normal * (slope @ ascent) / (slope @ normal)
            distance = float(
                np.hypot(gap / self.error, np.sqrt(abs(gradient @ tangent)))
            )
            if distance < _EXACT:
                return point
            step = tangent + normal * gap / (slope @ normal)
            penalty = 2 * abs(pull) + (2 + 2 * abs(gap) / self.error) / self.error
            merit = point.found.value - penalty * abs(gap)
            for length in 0.5 ** np.arange(12):
                params = point.params.copy()
                params[free] += length * step
                found = try_evaluate(self.likelihood, params)
                if (
                    found
                    and found.value - penalty * abs(target - self.function(params))
                    > merit - 1e-2
                ):
                    break
            else:
                return None
            point, moved = self._point(params, found), length * step
            # What the slope did along the step tells how the function bends (SR1).
            missed = point.slope - slope - bend @ moved
            size = (missed @ self.bread @ missed) * (
                moved @ np.linalg.solve(self.bread, moved)
            )
            if distance > _NEAR and (missed @ moved) ** 2 > 1e-6 * size > 0:
                bend += np.outer(missed, missed) / (missed @ moved)
        # A median bends sharply, and the steps can circle close to the solution.
        return point if distance < _NEAR else None

    def _statistic(self, point: _Point) -> float:
        scores = self.likelihood.weighted_scores(point.params, self.free)
        terms = point.slope @ self.bread @ scores
        return abs(terms.sum()) / np.sqrt(self.variance(terms))

    @np.errstate(all="ignore")
    def end(self, sign: int, critical: float, error: float) -> float:
        """Where the test first rejects, on one side; infinite if it never does.

        `error` is a robust standard error, from which the search starts.
        """
        inside, outside = (0.0, -critical), None
        point, reach, last = self.top, critical * error, (0.0, -critical)
        for _ in range(60):
            trial = self._held_at(self.top.value + sign * reach, point)
            excess = np.nan if trial is None else self._statistic(trial) - critical
            if trial is None or np.isnan(excess):  # beyond what the model can give
                if reach - inside[0] < 1e-3 * error:
                    break
                reach = (reach + inside[0]) / 2
                continue
            if abs(excess) < 10 * _EXACT or (
                outside and outside[0] - inside[0] < _EXACT * error
            ):
                return self.top.value + sign * reach
            if excess < 0:
                inside, point = (reach, excess), trial
            else:
                outside, point = (reach, excess), trial if excess < 1 else point
            secant = reach - excess * (reach - last[0]) / (excess - last[1])
            last = reach, excess
            if outside is None:
                reach = min(secant, 2 * reach) if secant > reach else 2 * reach
            else:
                within = inside[0] < secant < outside[0]
                reach = secant if within else (inside[0] + outside[0]) / 2
            if reach > _FARTHEST * error:
                break
        return sign * np.inf if outside is None else self.top.value + sign * outside[0]
