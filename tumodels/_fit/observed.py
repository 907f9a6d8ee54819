"""A model's variables as they were observed, on the rows in use."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._formulas.parsing import mentions
from tumodels._formulas.variables import Variables
from tumodels._input.frames import categories
from tumodels._input.rows import Rows

PEOPLE, TRIPS = "People", "Trips"


@dataclass(frozen=True)
class Observed:
    """A variable's value and weight for each of the `PEOPLE` or of the `TRIPS`.

    A value is NaN where the variable does not apply, as for an unavailable mode. `of`
    says whether it belongs to the people or to the trips. The `name` of a variable by
    mode is a `ValueKey`.
    """

    name: str
    values: Floats
    weights: Floats
    of: str = PEOPLE


def numeric_columns(
    variables: Variables, rows: Rows, names: Iterable[Hashable]
) -> dict[str, Floats]:
    """Some columns as numbers, at the rows in use.

    A column of categories gives one of 0 and 1 for each level, named as ``sex: women``.
    So does a number that a formula wraps in ``C()``. Dates are left out.
    """
    columns = variables.read(rows, rows)
    wrapped = {
        name for code in variables.factors for name in mentions(code).categorical
    }
    numbers = {}
    for name in dict.fromkeys(names):
        values = columns[name]
        is_category = name in wrapped and name not in variables.reading.numeric
        if pd.api.types.is_bool_dtype(values.dtype) or (
            pd.api.types.is_numeric_dtype(values.dtype) and not is_category
        ):
            numbers[str(name)] = columns.numbers(name)
        elif values.dtype.kind != "M" or is_category:
            codes, levels = categories(values)
            for code, level in enumerate(levels):
                label = f"{name}: {str(level).strip()}"
                numbers[label] = np.where(codes < 0, np.nan, codes == code)
    return numbers
