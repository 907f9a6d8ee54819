"""Testing whether a term's value on one row depends on other rows."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tumodels._arrays import Ints
from tumodels._formulas.columns import Columns
from tumodels._input.frames import categories

_SINGLES = 3


def is_boxed(value: object) -> bool:
    """Whether this is what ``C(...)`` returns."""
    return hasattr(value, "contrast") and hasattr(value, "levels")


def same_values(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether two arrays of any kind agree, apart from rounding."""
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "biuf" and second.dtype.kind in "biuf":
        first, second = first.astype(float), second.astype(float)
        size = np.abs(first[np.isfinite(first)]).max(initial=0)
        return np.allclose(first, second, 1e-10, 1e-13 * size, equal_nan=True)
    absent = pd.isna(first)
    return np.array_equal(absent, pd.isna(second)) and bool(
        np.all(first[~absent] == second[~absent])
    )


def _samples(columns: Columns, names: list[Hashable], group: Hashable) -> list[Ints]:
    """Subsets of the rows: two shuffled halves, then single rows or groups.

    The single ones include those with the extreme values of each numeric column.
    """
    rng = np.random.default_rng(0)
    order = rng.permutation(len(columns))
    units = np.arange(len(order)) if group is None else categories(columns[group])[0]
    first = (rng.random(units.max() + 1) < 0.5)[units[order]]
    picks = list(order[:_SINGLES])
    for name in names:
        if pd.api.types.is_numeric_dtype(columns[name].dtype):
            values = columns[name].to_numpy(dtype=float, na_value=np.nan)
            picks += [values.argmin(), np.nan_to_num(values, nan=-np.inf).argmax()]
    singles = [np.flatnonzero(units == units[pick]) for pick in set(picks)]
    return [order[first], order[~first], *singles]


def depends_on_others(
    function: Callable[[Columns], Any],
    columns: Columns,
    names: list[Hashable],
    group: Hashable = None,
) -> bool:
    """Whether parts of the rows, taken alone, give other values than all together.

    With `group`, the rows that share a value of that column stay together.
    """

    def values(rows: Columns) -> np.ndarray:
        result = function(rows)
        return np.asarray(result.data if is_boxed(result) else result)

    whole = values(columns)
    for number, rows in enumerate(_samples(columns, names, group)):
        try:
            if len(rows) and not same_values(whole[rows], values(columns.take(rows))):
                return True
        except Exception:  # a user's function may raise anything
            if number < 2:  # some sound ones cannot take a single row
                return True
    return False
