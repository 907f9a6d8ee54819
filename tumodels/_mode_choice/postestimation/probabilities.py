"""Probabilities and logsums of trips, as means over people's coefficients.

With the coefficients ``b_r`` and the weights ``w_r`` of a fixed rule for the
population, a trip's unconditional probability and its expected maximum utility are::

    probability[mode] = sum_r w_r * logit_probability(mode | b_r)
    logsum = sum_r w_r * log(sum_modes exp(design[mode] @ b_r))

The logsum in money divides each draw's by that draw's marginal utility of money.

If only the modes' constants are random, the exponential factors into a part by trip and
a part by draw, and the sums over modes and over draws are matrix products.
"""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from tumodels._arrays import Floats
from tumodels._integration.quadrature import current_variant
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


def _chunks(n_trips: int, cells_per_trip: int) -> list[slice]:
    step = max(_CELLS // cells_per_trip, 1)
    return [slice(first, first + step) for first in range(0, n_trips, step)]


@dataclass
class MeanProbabilities:
    """The means for some trips, as a function of the parameters.

    `money_design`, by column and trip, gives the marginal utility of money from the
    coefficients, before any multiplier. Without it, the logsums in money are the plain
    ones.
    """

    trips: DesignMatrix
    kernel: Logit
    utility: Utility
    money_design: Floats | None = None

    def __post_init__(self) -> None:
        # A joint model asks again whenever only its other parameters have moved.
        self._recent = lru_cache(4)(self._over_draws)
        self._recent_factored = lru_cache(4)(self._factored)

    def __call__(self, params: Floats) -> Means:
        """The means at some parameters."""
        if len(self.utility.random):
            return self._recent(params.tobytes(), current_variant())
        log_p, logsums = self.kernel.of_trips(
            self.trips, self.utility.design_coefficients(params)
        )
        return Means(np.exp(log_p), logsums, logsums)

    def probabilities(self, params: Floats) -> Floats:
        """The probabilities alone, by mode and trip."""
        if len(self.utility.random) and not self.kernel.n_nests:
            quick = self._recent_factored(params.tobytes(), current_variant())
            if quick is not None:
                return quick
        return self(params).probabilities

    @np.errstate(all="ignore")
    def _factored(self, params: bytes, _variant: int) -> Floats | None:
        """The probabilities if only constants are random, and otherwise None."""
        trips = self.trips
        draws, weights = self.utility.population_draws(np.frombuffer(params))
        design, first = trips.multiplied(draws[:, 0]), draws[: len(trips.design), 0]
        changes = draws[: len(design)] - first[:, None]
        varying = changes.any(axis=1)
        constants = np.zeros((trips.n_modes, varying.sum()))
        constants[trips.mode] = design[varying].T
        shifts = constants @ changes[varying]  # by mode and draw
        shifts -= shifts.max(axis=0)
        if (
            not shifts.min() > -_SAFE
            or (constants[trips.mode] != design[varying].T).any()
        ):
            return None
        utilities = trips.by_mode(first @ design, -np.inf)
        by_trip, by_draw = np.exp(utilities - utilities.max(axis=0)), np.exp(shifts)
        weighted = by_draw * weights

        def of_chunk(chunk: slice) -> Floats:
            totals = by_trip[:, chunk].T @ by_draw
            return weighted @ np.reciprocal(totals, out=totals).T

        chunks = _chunks(trips.n_trips, len(weights))
        return by_trip * np.hstack(threaded(of_chunk, chunks))

    def _over_draws(self, params: bytes, _variant: int) -> Means:
        trips = self.trips
        draws, weights = self.utility.population_draws(np.frombuffer(params))
        money_design = self.money_design
        if money_design is not None:
            multipliers = trips.multipliers(draws[:, 0], trips.row_of.max(axis=0))
            money_design = money_design * multipliers
        design = trips.multiplied(draws[:, 0])
        parts = threaded(
            partial(self._of_chunk, draws, weights, design, money_design),
            _chunks(trips.n_trips, trips.n_modes * len(weights)),
        )
        return Means(*map(np.hstack, zip(*parts, strict=True)))

    def _of_chunk(
        self,
        draws: Floats,
        weights: Floats,
        design: Floats,
        money_design: Floats | None,
        chunk: slice,
    ) -> Means:
        """The means for a chunk of trips, given the designs times their multipliers."""
        rows = self.trips.row_of[:, chunk]  # by mode and trip; -1 if unavailable
        is_available, coefficients = rows >= 0, draws[: len(design)]
        # Only differences count, so utilities are measured from one mode of each trip.
        base = design[:, rows.max(axis=0)]
        design = design[:, rows] - base[:, None]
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
        if money_design is not None:
            in_money = logsums / (money_design[:, chunk].T @ coefficients)
        return Means(probabilities, logsums @ weights, in_money @ weights)
