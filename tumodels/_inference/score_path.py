"""The robust score statistic whose p-value agrees with the score interval.

The interval ends where the test first rejects, on the way out from the estimate. So a
null value lies outside it if the largest statistic on the way to that value exceeds the
critical value. That is nearly always the statistic at the null value itself.

If errors of variance `extra` widen each side of the interval from ``h`` to
``sqrt(h**2 + z**2 * extra)``, the way ends at the ``h`` that solves::

    h**2 + statistic(h)**2 * extra = (null - estimate)**2
"""

import numpy as np
from scipy.optimize import brentq

from tumodels._inference.score_interval import Profile

# Distances, in standard errors.
_FIRST_STEP, _SHORTEST_STEP, _FARTHEST = 2, 1e-2, 200


class ScorePath(Profile):
    """A `Profile` that also tests a given value."""

    @np.errstate(all="ignore")
    def null_statistic(self, null: float, error: float, extra: float = 0.0) -> float:
        """The critical value at which the interval just reaches `null`.

        `error` is a robust standard error, which sets the steps. They double, and are
        halved where the likelihood has no constrained maximum. If it has none beyond
        some value, the way ends there.
        """
        estimate = self.maximum.value
        sign, distance = np.sign(null - estimate), abs(null - estimate)
        point, reached, largest = self.maximum, 0.0, 0.0

        def statistic_at(half_width: float) -> float:
            nonlocal point
            trial = self._constrained_maximum(estimate + sign * half_width, point)
            statistic = np.nan if trial is None else self._statistic(trial)
            if trial is None or np.isnan(statistic):
                return np.nan
            point = trial
            return max(largest, statistic)

        def excess(half_width: float, statistic: float) -> float:
            return np.sqrt(max(half_width**2 + statistic**2 * extra, 0)) - distance

        def excess_within_step(half_width: float) -> float:
            statistic = largest if half_width == reached else statistic_at(half_width)
            return excess(half_width, np.fmax(statistic, largest))

        last = min(_FARTHEST * error, distance if extra >= 0 else np.inf)
        step, growth = _FIRST_STEP * error, 2
        while reached < last and step > _SHORTEST_STEP * error:
            half_width = min(reached + step, last)
            statistic = statistic_at(half_width)
            if np.isnan(statistic):
                step, growth = (half_width - reached) / 2, 1
            elif excess(half_width, statistic) > 0 and extra:
                if excess_within_step(half_width) <= 0:  # by rounding
                    return statistic
                root = brentq(
                    excess_within_step, reached, half_width, xtol=1e-5 * error
                )
                return float(np.fmax(statistic_at(root), largest))
            else:
                reached, largest, step = half_width, statistic, growth * step
        return largest
