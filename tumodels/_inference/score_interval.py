"""Confidence intervals by inverting the robust score test.

To test that a function ``v`` of the parameters equals a target, the likelihood is
maximised subject to that. With ``a`` the gradient of ``v`` there, ``s_i`` the units'
scores there, and ``B`` the inverse information of the free fit, the statistic is::

    terms_i = a' B s_i
    statistic = abs(sum(terms)) / sqrt(variance(terms))

``B`` belongs to other parameter values than ``a`` and ``s_i``, so the statistic depends
on the parameterisation. All three are taken in the likelihood's canonical one.

The interval holds the targets whose statistic is below the critical value. Its ends are
found by the secant method, with bisection where that leaves the bracket.

The robust score statistic whose p-value agrees with the score interval.

The interval ends where the test first rejects, on the way out from the estimate. So a
null value lies outside it if the largest statistic on the way to that value exceeds the
critical value. That is the statistic at the null value itself, unless it has peaked
before: far from the estimate, a robust score statistic can fall again.

If errors of variance `extra` widen each side of the interval from ``h`` to
``sqrt(h**2 + z**2 * extra)``, the way ends at the ``h`` that solves::

    h**2 + statistic(h)**2 * extra = (null - estimate)**2
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from tumodels._arrays import Floats, Ints
from tumodels._inference.delta_method import jacobian
from tumodels._optimisation.likelihood import Evaluation
from tumodels._optimisation.newton import Objective, concave_root, try_evaluate

# Distances, in standard errors.
_EXACT, _LOOSEST, _NEAR, _FARTHEST = 1e-6, 2e-3, 1e-2, 200
# Distances, in standard errors. Steps are of 1 up to `_NEAR`, and then double.
_SHORTEST, _NEAR, _FARTHEST = 2e-2, 6, 200
_LESSER = 2  # a drop in log-likelihood that no short step along one profile makes


class Profiled(Objective, Protocol):
    """What a profile needs of a `Likelihood`."""

    def weighted_scores(self, params: Floats, free: Ints, /) -> Floats:
        """Each unit's share of the gradient in the free parameters."""


@dataclass(frozen=True)
class _Point:
    """Parameters, with the likelihood there, and the function's value and slope.

    `curvature` is what the way there has shown of the function's Hessian.
    """

    params: Floats
    evaluation: Evaluation
    value: float
    slope: Floats
    curvature: Floats | None = None


class Profile:
    """The maximum of a likelihood, with a function of its parameters fixed at a value.

    `params` is the free maximum. `variance` gives that of a sum from its terms, one per
    unit. A likelihood with an `llf_error` is profiled less exactly, but still far below
    what other draws would change. `transport` carries a change in the free parameters
    from the maximum to another point, if they are not canonical already.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        likelihood: Profiled,
        params: Floats,
        free: Ints,
        inverse_information: Floats,
        function: Callable[[Floats], float],
        variance: Callable[[Floats], float],
        llf_error: float = 0.0,
        transport: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.likelihood, self.free = likelihood, free
        self.covariance = inverse_information
        self.tolerance = float(np.clip(llf_error / 20, _EXACT, _LOOSEST))
        self.function, self.variance = function, variance
        self.transport = transport or (lambda _: np.eye(len(free)))
        self.used = np.arange(len(free))
        self.maximum = self._point(params, likelihood.evaluate(params))
        slope = self.maximum.slope
        self.used = np.flatnonzero(slope)  # the parameters that the function depends on
        self.error = float(np.sqrt(slope @ inverse_information @ slope))

    def _point(self, params: Floats, evaluation: Evaluation) -> _Point:
        slope = np.zeros(len(self.free))
        scale = self.likelihood.reparameterise(params).scale
        slope[self.used] = jacobian(
            lambda p: np.array(self.function(p)), params, self.free[self.used], scale
        )
        return _Point(params, evaluation, self.function(params), slope)

    def _constrained_maximum(
        self, target: float, point: _Point, tolerance: float
    ) -> _Point | None:
        """The maximum where the function is `target`; None if none is reached.

        This is sequential quadratic programming from `point`. Each step is Newton's on
        the Lagrangian ``llf - multiplier * function``. It has a part along the
        constraint, and one across it that closes the gap to `target`. A step is halved
        until it raises the merit function ``llf - penalty * abs(gap)``. The function's
        Hessian, `curvature`, is learnt by symmetric rank-one (SR1) updates.
        """
        free, covariance = self.free, self.covariance
        curvature = np.zeros_like(covariance)
        if point.curvature is not None:
            curvature += point.curvature
        for _ in range(40):
            gradient, slope = point.evaluation.gradient[free], point.slope
            slope_variance = float(slope @ covariance @ slope)
            if not slope_variance > 0:  # the function has levelled off
                return None
            multiplier = float(slope @ covariance @ gradient) / slope_variance
            # Only the curvature along the constraint counts, so the rest is made
            # concave, as in an augmented Lagrangian: across, ten times the
            # likelihood's.
            added = (
                multiplier * curvature + 10 * np.outer(slope, slope) / slope_variance
            )
            if not np.isfinite(added).all():
                return None
            root = concave_root(point.evaluation.hessian[free][:, free] - added)
            ascent, across = root @ (root.T @ gradient), root @ (root.T @ slope)
            across /= slope @ across
            along = ascent - across * (slope @ ascent)
            gap = target - point.value
            distance = float(np.hypot(gap / self.error, np.sqrt(abs(gradient @ along))))
            if distance < tolerance:
                return replace(point, curvature=curvature)
            # It must exceed the multiplier, also after the step has closed the gap.
            penalty = 2 * abs(multiplier) + (2 + 2 * abs(gap) / self.error) / self.error
            reached = self._line_search(point, along + across * gap, target, penalty)
            if reached is None:
                return None
            point, moved = reached, (reached.params - point.params)[free]
            secant_residual = point.slope - slope - curvature @ moved
            size = secant_residual @ covariance @ secant_residual
            size *= moved @ np.linalg.solve(covariance, moved)
            # SR1 is skipped where its denominator is nearly 0.
            if distance > _NEAR and (secant_residual @ moved) ** 2 > 1e-6 * size > 0:
                curvature += np.outer(secant_residual, secant_residual) / (
                    secant_residual @ moved
                )
        # A median bends sharply, and the steps can circle close to the solution.
        return point if distance < _NEAR else None

    def _line_search(
        self, point: _Point, step: Floats, target: float, penalty: float
    ) -> _Point | None:
        """The longest of a step's halves that does not lower the merit function."""
        merit = point.evaluation.value - penalty * abs(target - point.value)
        for length in 0.5 ** np.arange(12):
            params = point.params.copy()
            params[self.free] += length * step
            if trial := try_evaluate(self.likelihood, params):
                gap = abs(target - self.function(params))
                if trial.value - penalty * gap > merit - 1e-2:
                    return self._point(params, trial)
        return None

    def _statistic(self, point: _Point) -> float:
        scores = self.likelihood.weighted_scores(point.params, self.free)
        try:
            change = self.transport(point.params)
        except np.linalg.LinAlgError:  # a factor has underflowed to 0
            return np.nan
        terms = point.slope @ change @ self.covariance @ change.T @ scores
        return abs(terms.sum()) / np.sqrt(self.variance(terms))

    def _trial(
        self, target: float, point: _Point | None, critical: float, tolerance: float
    ) -> tuple[_Point | None, float]:
        """The constrained maximum from `point`, and its statistic less `critical`.

        Far from the end of the interval a rough maximum will do. So the `tolerance` is
        only tightened until it is below the size of that excess.
        """
        while point is not None:
            tolerance = max(tolerance, self.tolerance)
            point = self._constrained_maximum(target, point, tolerance)
            excess = np.nan if point is None else self._statistic(point) - critical
            if tolerance == self.tolerance or not abs(excess) < tolerance:
                break
            tolerance = abs(excess) / 2
        return point, excess

    def interval(self, critical: float, error: float) -> tuple[float, float]:
        """The two ends, given a robust standard error.

        The search for the lower end starts at the Wald interval's. An interval that is
        short on one side is usually long on the other, so the second search starts
        where the two sides have the Wald half-width as their geometric mean.
        """
        half_width = critical * error
        lower = self._end(-1, critical, error, half_width)
        skew = np.clip(half_width / (self.maximum.value - lower), 0.7, 1.4)
        return lower, self._end(1, critical, error, skew * half_width)

    @np.errstate(all="ignore")
    def _end(self, sign: int, critical: float, error: float, reach: float) -> float:
        """Where the test first rejects, on one side; infinite if it never does.

        `reach` is a trial's distance from the estimate, and `excess` its statistic less
        `critical`.
        `inside` and `outside` are the nearest reaches that were accepted and rejected.
        """
        estimate, tolerance = self.maximum.value, self.tolerance
        inside, outside = 0.0, np.inf
        rejected_llf = np.inf
        point = self.maximum
        last_reach, last_excess = 0.0, -critical
        for _ in range(60):
            target = estimate + sign * reach
            # A trial may be rough, but must cover most of the way to its target.
            rough = min(abs(last_excess), abs(target - point.value) / self.error) / 5
            trial, excess = self._trial(target, point, critical, rough)
            if trial is None or np.isnan(excess):  # beyond what the model can give
                if reach - inside < 1e-3 * error:
                    break
                reach = (reach + inside) / 2
                continue
            if outside - inside < tolerance * error:
                return estimate + sign * reach
            reach = sign * (trial.value - estimate)  # the target is met only nearly
            if excess < 0:
                inside, point = reach, trial
            else:
                outside, point = reach, trial if excess < 1 else point
                rejected_llf = trial.evaluation.value
            is_higher = excess < 0 and trial.evaluation.value > rejected_llf + _LESSER
            if is_higher and outside - inside < 1e-2 * error:
                outside = np.inf  # that test was made at a lesser maximum
            secant = reach - excess * (reach - last_reach) / (excess - last_excess)
            is_within = inside < secant < min(outside, 2 * reach)
            if abs(excess) < 5 * tolerance:
                return estimate + sign * (secant if is_within else reach)
            last_reach, last_excess = reach, excess
            if is_within:
                reach = secant
            else:
                reach = 2 * reach if np.isinf(outside) else (inside + outside) / 2
            if reach > _FARTHEST * error:
                break
        return estimate + sign * outside


class ScorePath(Profile):
    """A `Profile` that also tests a given value."""

    @np.errstate(all="ignore")
    def null_statistic(self, null: float, error: float, extra: float = 0.0) -> float:
        """The critical value at which the interval just reaches `null`.

        `error` is a robust standard error, which sets the steps. A step is halved where
        the likelihood has no constrained maximum, and if it has none beyond some value,
        the way ends there. Where the statistic turns down, its peak is searched for.
        """
        estimate = self.maximum.value
        sign, distance = np.sign(null - estimate), abs(null - estimate)
        points, statistics = {0.0: self.maximum}, {0.0: 0.0}  # by half-width

        def visit(half_width: float) -> float:
            """The statistic at a half-width, or NaN."""
            if half_width not in statistics:
                start = points[max(h for h in points if h < half_width)]
                target = estimate + sign * half_width
                point = self._constrained_maximum(target, start, self.tolerance)
                if point is None or np.isnan(statistic := self._statistic(point)):
                    return np.nan
                points[half_width], statistics[half_width] = point, statistic
            return statistics[half_width]

        def largest(half_width: float) -> float:
            visit(half_width)
            return max(z for h, z in statistics.items() if h <= half_width)

        def excess(half_width: float) -> float:
            squared = half_width**2 + largest(half_width) ** 2 * extra
            return np.sqrt(max(squared, 0)) - distance

        last = min(_FARTHEST * error, distance if extra >= 0 else np.inf)
        shortest = _SHORTEST * error
        before = reached = 0.0
        longest = np.inf
        while reached < last and excess(reached) < 0 and longest > shortest:
            step = min(longest, error if reached < _NEAR * error else reached)
            # A stop just short of the last shows whether the statistic falls there.
            stop = last - shortest if reached < last - 2 * shortest else last
            half_width = min(reached + step, stop)
            if np.isnan(visit(half_width)):
                longest = (half_width - reached) / 2
                continue
            if statistics[half_width] < statistics[reached] == largest(half_width):
                minimize_scalar(  # for the visits that it makes
                    lambda h: -np.nan_to_num(visit(h)),
                    bounds=(before, half_width),
                    options={"xatol": shortest},
                )
            before, reached = reached, half_width
        if extra and excess(reached) > 0:
            above = min(h for h in list(statistics) if excess(h) > 0)
            below = max(h for h in statistics if h < above)
            reached = brentq(excess, below, above, xtol=1e-4 * error)
        return largest(reached)
