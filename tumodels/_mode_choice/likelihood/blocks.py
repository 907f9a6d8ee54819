"""The design of each non-chosen mode less that of the chosen one, by trip."""

from dataclasses import dataclass

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._mode_choice.data.design_matrix import DesignMatrix

# Trips per block: the work arrays then stay in the cache, whatever the sample size.
_BLOCK = 4096


@dataclass(frozen=True)
class DifferencedBlock:
    """Some trips, with each rival of the chosen mode in a slot.

    `differences` is the rival's design less the chosen mode's: column, slot, trip.
    Working from the chosen mode keeps ``1 - P`` accurate as P nears 1. `unavailable`
    is minus infinity for an empty slot and 0 otherwise. `scaling` has the columns of
    the scale formula, by trip.
    """

    trips: slice
    differences: Floats
    unavailable: Floats
    non_chosen: Ints
    chosen: Ints
    scaling: Floats

    def advantages(self, beta: Floats) -> Floats:
        """Each rival's utility less the chosen mode's; 0 in an empty slot."""
        flat = beta @ self.differences.reshape(len(beta), -1)
        return flat.reshape(self.unavailable.shape)


def differenced(
    trips: DesignMatrix, chosen: Ints, size: int = _BLOCK
) -> list[DifferencedBlock]:
    """The design relative to each trip's chosen mode."""
    row_of, blocks = trips.row_of, []
    for first in range(0, trips.n_trips, size):
        span = slice(first, min(first + size, trips.n_trips))
        own, rows = chosen[span], row_of[:, span]
        each = np.arange(len(own))
        non_chosen = (own + np.arange(1, trips.n_modes)[:, None]) % trips.n_modes
        slots = trips.sizes[span].max() - 1
        if slots < len(non_chosen):  # many modes, but small choice sets
            order = np.argsort(rows[non_chosen, each] < 0, axis=0, kind="stable")
            non_chosen = np.take_along_axis(non_chosen, order[:slots], axis=0)
        own_rows, rival_rows = rows[own, each], rows[non_chosen, each]
        empty = rival_rows < 0
        differences = trips.design.take(np.where(empty, own_rows, rival_rows), axis=1)
        differences -= trips.design.take(own_rows, axis=1)[:, None]
        unavailable, non_chosen = (
            np.where(empty, -np.inf, 0.0),
            non_chosen.astype(np.int32),
        )
        blocks.append(
            DifferencedBlock(
                span,
                differences,
                unavailable,
                non_chosen,
                own,
                trips.scaling[:, own_rows],
            )
        )
    return blocks
