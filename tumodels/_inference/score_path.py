"""The robust score statistic whose p-value agrees with the score interval.

The interval ends where the test first rejects, on the way out from the estimate. So a
null value lies outside it if the largest statistic on the way to that value exceeds the
critical value. That is the statistic at the null value itself, unless it has peaked
before: far from the estimate, a robust score statistic can fall again.

If errors of variance `extra` widen each side of the interval from ``h`` to
``sqrt(h**2 + z**2 * extra)``, the way ends at the ``h`` that solves::

    h**2 + statistic(h)**2 * extra = (null - estimate)**2
"""

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from tumodels._inference.score_interval import Profile

# Distances, in standard errors. Steps are of 1 up to `_NEAR`, and then double.
_SHORTEST, _NEAR, _FARTHEST = 2e-2, 6, 200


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
                point = self._constrained_maximum(estimate + sign * half_width, start)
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
