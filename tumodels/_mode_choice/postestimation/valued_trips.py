"""Which trips a value of time is averaged over: reading ``trips=``."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.argument_types import ColumnLike
from tumodels._fit.segments import Segment, split
from tumodels._input.frames import as_frame
from tumodels._input.rows import Rows
from tumodels._messages import withheld
from tumodels._mode_choice.data.sample import EncodedTable, read_new
from tumodels._mode_choice.postestimation.marginal_utilities import MarginalUtilities
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels.exceptions import DataError, DataWarning, SpecificationError

_OF_THE_SAMPLE = {
    "available": "the trips on which the mode is available",
    "chosen": "the trips on which the mode was chosen",
}


@dataclass(frozen=True)
class ReferenceTrips:
    """A user's table of trips, with a weight for each of its rows in use."""

    structure: ChoiceStructure
    table: EncodedTable
    weights: Floats

    @cached_property
    def marginal_utilities(self) -> MarginalUtilities:
        """The derivatives of utility in time and cost."""
        return MarginalUtilities(self.structure, self.table)

    def segments(
        self, sources: list[ColumnLike]
    ) -> tuple[list[Hashable], list[Segment]]:
        """Segments of the rows, by the table's own columns."""
        columns = [self.table.rows.lookup(source) for source in sources]
        segments = [Segment(key, trips=mask) for key, mask in split(columns)]
        return [values.name for values in columns], segments


#: A name for some trips of the sample, or other trips.
ValuedTrips = str | ReferenceTrips


def description(valued: ValuedTrips) -> str:
    """The trips in words, for the note under a table."""
    return _OF_THE_SAMPLE[valued] if isinstance(valued, str) else "the reference trips"


def read_valued(
    trips: str | pd.DataFrame,
    structure: ChoiceStructure,
    fitted: Rows,
    weights_of: Callable[[pd.DataFrame], pd.Series],
) -> ValuedTrips:
    """Check ``trips=``. A table needs no trip ids, availability or weights."""
    if isinstance(trips, str):
        if trips not in _OF_THE_SAMPLE:
            raise SpecificationError(
                f'trips={trips!r} is unknown. Use "available", "chosen" or a table.'
            )
        return trips
    frame, spec = as_frame(trips).copy(deep=False), structure.spec
    for name, default in {spec.trip: np.arange(len(frame)), spec.available: 1}.items():
        if name is not None and name not in frame.columns:
            frame[name] = default
    if not len(frame):
        raise DataError("The table of reference trips is empty.")
    table = read_new(structure, Rows.all_of(frame), fitted, "error")
    table.screening.announce("new_mode")
    with withheld(DataWarning):
        weights = weights_of(frame).to_numpy(float)
    return ReferenceTrips(structure, table, weights[table.rows.used])
