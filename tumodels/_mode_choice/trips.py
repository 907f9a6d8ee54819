"""Trips as arrays, and what a kernel predicts for them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._mode_choice.kernels import Logit, TripBlock

# Trips per block: the work arrays then stay in the cache, whatever the sample size.
_BLOCK = 4096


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
            closed, rivals = np.where(empty, -np.inf, 0.0), rivals.astype(np.int32)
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
