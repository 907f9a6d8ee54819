"""Probabilities and logsums of trips, as means over people's coefficients."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from tumodels._arrays import Floats
from tumodels._mode_choice.data.design_matrix import DesignMatrix
from tumodels._mode_choice.likelihood.logit import Logit
from tumodels._mode_choice.specification.utility import Utility
from tumodels._optimisation.parallel import threaded

_CELLS = 2**17
_CLOSED = -600.0  # exp(-inf) is slow
_SAFE = 300.0


@dataclass
class MeanProbabilities:
    """Means for some trips. `per`, by column and trip, turns logsums into money."""

    trips: DesignMatrix
    kernel: Logit
    utility: Utility
    per: Any = None

    def __post_init__(self) -> None:
        # A joint model asks again whenever only its other parameters have moved.
        self._recent = lru_cache(4)(self._at)

    def __call__(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """Probabilities by mode and trip, logsums, and logsums in money."""
        if len(self.utility.random):
            return self._recent(params.tobytes())
        log_p, log_sum = self.kernel.of_trips(
            self.trips, self.utility.design_coefficients(params)
        )
        return np.exp(log_p), log_sum, log_sum

    def _at(self, key: bytes) -> tuple[Floats, Floats, Floats]:
        trips, (points, weights) = (
            self.trips,
            self.utility.population_draws(np.frombuffer(key)),
        )
        scales = np.broadcast_to(trips.scales(points[:, 0]), len(trips.trip))
        size, step = len(trips.design), max(_CELLS // trips.n_modes // len(weights), 1)
        # A last column for the modes that a trip lacks.
        tastes = np.vstack([points[:size], np.ones(len(weights))])

        def means(first: int) -> tuple[Floats, Floats, Floats]:
            rows = trips.row_of[:, first : first + step]
            # From one mode of each trip, as only differences count.
            design = trips.design[:, rows] * scales[rows]
            own = trips.design[:, rows.max(axis=0)] * scales[rows.max(axis=0)]
            design = np.vstack(
                [(design - own[:, None]) * (rows >= 0), [_CLOSED * (rows < 0)]]
            )
            utilities = design.reshape(size + 1, -1).T @ tastes
            utilities = utilities.reshape(*rows.shape, -1)
            if self.kernel.n_nests or not utilities.max() < _SAFE:
                utilities[rows < 0] = -np.inf
                flat = utilities.reshape(len(rows), -1)
                log_p, log_sum = self.kernel.log_probabilities(points[:, 0], flat)
                probabilities = np.exp(log_p).reshape(utilities.shape) @ weights
                log_sum = log_sum.reshape(utilities.shape[1:])
            else:
                total = np.exp(utilities, out=utilities).sum(axis=0)
                shares = utilities.swapaxes(0, 1) @ (weights / total)[..., None]
                probabilities, log_sum = shares[..., 0].T * (rows >= 0), np.log(total)
            log_sum += own.T @ points[:size]
            money = log_sum
            if self.per is not None:
                per = self.per[:, first : first + step] * scales[rows.max(axis=0)]
                money = log_sum / (per.T @ points[:size])
            return probabilities, log_sum @ weights, money @ weights

        parts = zip(*threaded(means, range(0, trips.n_trips, step)), strict=True)
        probabilities, log_sums, money = map(np.hstack, parts)
        return probabilities, log_sums, money
