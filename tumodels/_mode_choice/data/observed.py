"""The variables of a mode choice model, for its descriptive statistics."""

import numpy as np

from tumodels._arrays import Floats
from tumodels._fit.observed import TRIPS, Observed, numeric_columns
from tumodels._mode_choice.data.sample import ChoiceSample
from tumodels._mode_choice.specification.structure import ChoiceStructure


def trip_variables(
    structure: ChoiceStructure, sample: ChoiceSample, weights: Floats
) -> list[Observed]:
    """Each mode's share and availability, and the columns that the formulas use.

    A column that differs within trips gives a variable for each mode, as ``time[car]``.
    `weights` are by trip.
    """
    trip, mode = sample.trips.trip, sample.trips.mode
    modes = list(enumerate(structure.modes))

    def by_mode(name: str, by_row: Floats, absent: float) -> dict[str, Floats]:
        table = np.full((len(modes), len(weights)), absent)
        table[mode, trip] = by_row
        return {f"{name}[{label}]": table[code] for code, label in modes}

    columns = by_mode("share", sample.endog, 0.0)
    columns |= by_mode("available", np.ones(len(trip)), 0.0)
    names = [n for n in structure.variables.columns if n != structure.spec.mode]
    for name, by_row in numeric_columns(
        structure.variables, sample.rows, names
    ).items():
        by_trip = by_row[sample.chosen_row]
        if np.array_equal(by_row, by_trip[trip], equal_nan=True):
            columns[name] = by_trip
        else:
            columns |= by_mode(name, by_row, np.nan)
    return [Observed(name, values, weights, TRIPS) for name, values in columns.items()]
