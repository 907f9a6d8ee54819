"""The design of each non-chosen mode less that of the chosen one, by trip."""

from dataclasses import dataclass

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._mode_choice.data.design_matrix import DesignMatrix

# Trips per block: the work arrays then stay in the cache, whatever the sample size.
_BLOCK = 4096


@dataclass(frozen=True)
class DifferencedBlock:
    """Some trips as the likelihood reads them: relative to the chosen mode.

    `differenced` makes it from the `DesignMatrix` and the choices of a `ChoiceSample`.
    Each non-chosen mode of a trip has a slot. Working from the chosen mode keeps
    ``1 - P`` accurate as P nears 1.

    Attributes
    ----------
    trips
        The positions of these trips in the sample.
    differences
        The non-chosen mode's design less the chosen mode's, by column, slot and trip.
    unavailable
        By slot and trip, minus infinity for an empty slot and 0 otherwise.
    non_chosen, chosen
        The mode in each slot, and each trip's chosen mode.
    scaling
        The columns of the multipliers, by slot and trip; the chosen mode comes first.
    of_chosen
        The chosen mode's design, by column and trip. It is empty with no multipliers.
    """

    trips: slice
    differences: Floats
    unavailable: Floats
    non_chosen: Ints
    chosen: Ints
    scaling: Floats
    of_chosen: Floats

    def advantages(self, beta: Floats) -> Floats:
        """Each non-chosen mode's utility less the chosen one's; 0 in an empty slot."""
        flat = beta @ self.differences.reshape(len(beta), -1)
        return flat.reshape(self.unavailable.shape)


def differenced(
    trips: DesignMatrix, chosen: Ints, size: int = _BLOCK
) -> list[DifferencedBlock]:
    """The design relative to each trip's chosen mode."""
    row_of = trips.row_of
    blocks = []
    for first in range(0, trips.n_trips, size):
        span = slice(first, min(first + size, trips.n_trips))
        chosen_mode = chosen[span]
        rows = row_of[:, span]
        each = np.arange(len(chosen_mode))
        non_chosen = (
            chosen_mode + np.arange(1, trips.n_modes)[:, None]
        ) % trips.n_modes
        slots = trips.sizes[span].max() - 1
        if slots < len(non_chosen):  # many modes, but small choice sets
            order = np.argsort(rows[non_chosen, each] < 0, axis=0, kind="stable")
            non_chosen = np.take_along_axis(non_chosen, order[:slots], axis=0)
        chosen_rows, other_rows = rows[chosen_mode, each], rows[non_chosen, each]
        empty = other_rows < 0
        other_rows = np.where(empty, chosen_rows, other_rows)
        of_chosen = trips.design.take(chosen_rows, axis=1)
        differences = trips.design.take(other_rows, axis=1)
        differences -= of_chosen[:, None]
        unavailable = np.where(empty, -np.inf, 0.0)
        non_chosen = non_chosen.astype(np.int32)
        blocks.append(
            DifferencedBlock(
                span,
                differences,
                unavailable,
                non_chosen,
                chosen_mode,
                trips.scaling[:, np.vstack([chosen_rows, other_rows])],
                of_chosen if len(trips.scaling) else np.empty((0, len(each))),
            )
        )
    return blocks
