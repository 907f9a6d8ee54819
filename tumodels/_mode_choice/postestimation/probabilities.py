"""Probabilities and logsums of trips, as means over people's coefficients.

With the coefficients ``b_r`` and the weights ``w_r`` of a fixed rule for the
population, a trip's unconditional probability and its expected maximum utility are::

    probability[mode] = sum_r w_r * logit_probability(mode | b_r)
    logsum = sum_r w_r * log(sum_modes exp(design[mode] @ b_r))

The logsum in money divides each draw's by that draw's marginal utility of money.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from tumodels._arrays import Floats
from tumodels._mode_choice.data.design_matrix import DesignMatrix
from tumodels._mode_choice.likelihood.logit import Logit
from tumodels._mode_choice.specification.utility import Utility
from tumodels._optimisation.parallel import threaded

_CELLS = 2**17  # utilities in one chunk of trips
_UNAVAILABLE = -600.0  # the utility of such a mode; exp(-inf) is slow
_SAFE = 300.0  # the largest utility that is exponentiated as it stands


class Means(NamedTuple):
    """Probabilities by mode and trip, and two logsums by trip."""

    probabilities: Floats
    logsums: Floats
    logsums_in_money: Floats


@dataclass
class MeanProbabilities:
    """The means for some trips, as a function of the parameters.

    `money_design`, by column and trip, gives the marginal utility of money from the
    coefficients. Without it, the logsums in money are the plain ones.
    """

    trips: DesignMatrix
    kernel: Logit
    utility: Utility
    money_design: Floats | None = None

    def __post_init__(self) -> None:
        # A joint model asks again whenever only its other parameters have moved.
        self._recent = lru_cache(4)(self._over_draws)

    def __call__(self, params: Floats) -> Means:
        """The means at some parameters."""
        if len(self.utility.random):
            return self._recent(params.tobytes())
        log_p, logsums = self.kernel.of_trips(
            self.trips, self.utility.design_coefficients(params)
        )
        return Means(np.exp(log_p), logsums, logsums)

    def _over_draws(self, params: bytes) -> Means:
        trips = self.trips
        draws, weights = self.utility.population_draws(np.frombuffer(params))
        scales = np.broadcast_to(trips.scales(draws[:, 0]), len(trips.trip))
        step = max(_CELLS // trips.n_modes // len(weights), 1)
        chunks = [slice(first, first + step) for first in range(0, trips.n_trips, step)]
        parts = threaded(partial(self._of_chunk, draws, weights, scales), chunks)
        return Means(*map(np.hstack, zip(*parts, strict=True)))

    def _of_chunk(
        self, draws: Floats, weights: Floats, scales: Floats, chunk: slice
    ) -> Means:
        """The means for a chunk of trips. `scales` has each row's scale of utility."""
        rows = self.trips.row_of[
            :, chunk
        ]  # by mode and trip; -1 if it is not available
        is_available, coefficients = rows >= 0, draws[: len(self.trips.design)]
        # Only differences count, so utilities are measured from one mode of each trip.
        base_rows = rows.max(axis=0)
        base = self.trips.design[:, base_rows] * scales[base_rows]
        design = self.trips.design[:, rows] * scales[rows] - base[:, None]
        # A last column, whose coefficient is 1, shuts out the modes that a trip lacks.
        design = np.vstack([design * is_available, [_UNAVAILABLE * ~is_available]])
        with_one = np.vstack([coefficients, np.ones(len(weights))])
        utilities = design.reshape(len(design), -1).T @ with_one
        utilities = utilities.reshape(*rows.shape, -1)  # by mode, trip and draw
        if self.kernel.n_nests or not utilities.max() < _SAFE:
            utilities[~is_available] = -np.inf
            flat = utilities.reshape(len(rows), -1)
            log_p, logsums = self.kernel.log_probabilities(draws[:, 0], flat)
            probabilities = np.exp(log_p).reshape(utilities.shape) @ weights
            logsums = logsums.reshape(utilities.shape[1:])
        else:
            exponentials = np.exp(utilities, out=utilities)
            totals = exponentials.sum(axis=0)
            shares = exponentials.swapaxes(0, 1) @ (weights / totals)[..., None]
            probabilities, logsums = shares[..., 0].T * is_available, np.log(totals)
        logsums += base.T @ coefficients
        in_money = logsums
        if self.money_design is not None:
            money_design = self.money_design[:, chunk] * scales[base_rows]
            in_money = logsums / (money_design.T @ coefficients)
        return Means(probabilities, logsums @ weights, in_money @ weights)
