"""Trips as arrays, and what a kernel predicts for them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._mode_choice.kernels import Logit, TripBlock
from tumodels._search.parallel import threaded

# Trips per block: the work arrays then stay in the cache, whatever the sample size.
_BLOCK = 4096
_CELLS = 2**16


@dataclass(frozen=True)
class Trips:
    """The available rows of a long table: their design, trip and mode.

    `scaling` has the columns of the scale formula, by row.
    """

    design: Floats
    trip: Ints
    mode: Ints
    n_trips: int
    n_modes: int
    scaling: Floats

    def by_mode(self, values: Floats | Ints | float, absent: float = 0.0) -> Floats:
        """Values of the rows as a table of modes by trips."""
        table = np.full((self.n_modes, self.n_trips), absent)
        table[self.mode, self.trip] = values
        return table

    @cached_property
    def sizes(self) -> Ints:
        """The number of modes available on each trip."""
        return np.bincount(self.trip, minlength=self.n_trips)

    def utilities(self, params: Floats) -> Floats:
        """Utilities by mode and trip; minus infinity where unavailable."""
        utilities = params[: len(self.design)] @ self.design * self.scales(params)
        return self.by_mode(utilities, -np.inf)

    def scales(self, params: Floats) -> Floats | float:
        """What the scale formula multiplies each row's utility by."""
        first, count = len(self.design), len(self.scaling)
        return np.exp(params[first : first + count] @ self.scaling) if count else 1.0

    @np.errstate(all="ignore")
    def choice(self, kernel: Logit, params: Floats) -> tuple[Floats, Floats]:
        """Log P by mode and trip, and each trip's logsum."""
        return kernel.log_probabilities(params, self.utilities(params))

    @cached_property
    def row_of(self) -> Ints:
        """The row of each mode and trip; -1 where there is none."""
        rows = np.full((self.n_modes, self.n_trips), -1)
        rows[self.mode, self.trip] = np.arange(len(self.trip))
        return rows

    @np.errstate(all="ignore")
    def averaged(
        self, kernel: Logit, points: Floats, weights: Floats, per: Any = None
    ) -> tuple[Floats, Floats]:
        """Mean probabilities and logsums over coefficients, a column per point.

        With `per`, by column and trip, each logsum is divided by that combination.
        """
        if len(weights) == 1 and per is None:
            log_p, log_sum = self.choice(kernel, points[:, 0])
            return np.exp(log_p), log_sum
        size, row_of = len(self.design), self.row_of
        scales = np.broadcast_to(self.scales(points[:, 0]), len(self.trip))
        step = max(_CELLS // (self.n_modes * len(weights)), 1)

        def means(first: int) -> tuple[Floats, Floats]:
            rows = row_of[:, first : first + step]
            utilities = (
                self.design[:, rows.ravel()] * scales[rows.ravel()]
            ).T @ points[:size]
            utilities[rows.ravel() < 0] = -np.inf
            log_p, log_sum = kernel.log_probabilities(
                points[:, 0], utilities.reshape(len(rows), -1)
            )
            log_sum = log_sum.reshape(-1, len(weights))
            if per is not None:
                log_sum /= per[:, first : first + step].T @ points[:size]
            return np.exp(log_p).reshape(*rows.shape, -1) @ weights, log_sum @ weights

        parts = threaded(means, range(0, self.n_trips, step))
        return np.hstack([p for p, _ in parts]), np.hstack([s for _, s in parts])

    def blocks(self, chosen: Ints, size: int = _BLOCK) -> list[TripBlock]:
        """The design relative to each trip's chosen mode."""
        row_of, blocks = self.row_of, []
        for first in range(0, self.n_trips, size):
            span = slice(first, min(first + size, self.n_trips))
            own, rows = chosen[span], row_of[:, span]
            each = np.arange(len(own))
            rivals = (own + np.arange(1, self.n_modes)[:, None]) % self.n_modes
            slots = self.sizes[span].max() - 1
            if slots < len(rivals):  # many modes, but small choice sets
                order = np.argsort(rows[rivals, each] < 0, axis=0, kind="stable")
                rivals = np.take_along_axis(rivals, order[:slots], axis=0)
            own_rows, rival_rows = rows[own, each], rows[rivals, each]
            empty = rival_rows < 0
            differences = self.design.take(
                np.where(empty, own_rows, rival_rows), axis=1
            )
            differences -= self.design.take(own_rows, axis=1)[:, None]
            closed = np.where(empty, -np.inf, 0.0)
            blocks.append(
                TripBlock(
                    span, differences, closed, rivals, own, self.scaling[:, own_rows]
                )
            )
        return blocks


def draw_modes(weights: Floats, rng: np.random.Generator) -> Ints:
    """A mode per trip, in proportion to weights by mode and trip."""
    cumulative = weights.cumsum(axis=0)
    return (cumulative <= rng.random(weights.shape[1]) * cumulative[-1]).sum(axis=0)
