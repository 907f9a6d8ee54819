"""One attribute of the long table, from a wide column per mode."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tumodels._core.arrays import Bools
from tumodels._core.frames import column
from tumodels._core.screening import Screening
from tumodels.exceptions import DataError

_NUMERAL = re.compile(r"\s*[-+]?[\d.,' ]*\d[\d.,]*([eE][-+]?\d+)?\s*")
# By what pandas infers; anything else holds numbers, or is refused as text.
_KINDS = {
    "boolean": "booleans",
    "string": "text",
    "date": "dates",
    "datetime": "datetimes",
    "datetime64": "datetimes",
    "time": "times of day",
    "timedelta": "timedeltas",
    "timedelta64": "timedeltas",
    "period": "periods",
    "interval": "intervals",
}
_NOTHING = {"numbers": 0, "booleans": False, "timedeltas": pd.Timedelta(0)}


def _decoded(values: pd.Series) -> pd.Series:
    """A column in pandas' own types, on a fresh index."""
    if isinstance(values.dtype, pd.ArrowDtype):
        values = values.array.__arrow_array__().to_pandas()
        # A dictionary is a way to store values, and says nothing of their meaning.
        if isinstance(values.dtype, pd.CategoricalDtype) and _kind(values) != "text":
            values = values.astype(object)
    return values.reset_index(drop=True)


def _known(values: pd.Series) -> pd.Series:
    """The values that are not missing, with categories spelt out."""
    values = values.dropna()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(values.cat.categories.dtype)
    return values.infer_objects()


def _kind(values: pd.Series) -> str:
    known = _known(values)
    kind = _KINDS.get(pd.api.types.infer_dtype(known), "numbers")
    if kind != "text":
        return kind
    numerals = [bool(_NUMERAL.fullmatch(text)) for text in known.unique()]
    return "numbers" if 2 * sum(numerals) >= len(numerals) > 0 else kind


def _shared_categories(parts: list[pd.Series], values: pd.Series) -> pd.Categorical:
    """Declared levels come first, since the first is a formula's reference."""
    declared = [list(part.cat.categories) for part in parts]
    longest = max(declared, key=len)
    nested = all([x for x in longest if x in own] == own for own in declared)
    levels = longest if nested else [x for own in declared for x in own]
    complete = list(dict.fromkeys([*levels, *values.dropna().unique()]))
    ordered = nested and complete == levels and all(p.cat.ordered for p in parts)
    return pd.Categorical(values, complete, ordered)


def attribute(
    screening: Screening, label: Any, sources: Mapping[int, Any], offered: Bools
) -> Any:
    """A value per trip and offered mode, of the kind that the sources hold.

    Parameters
    ----------
    screening : Screening
        Of the wide table. It gets the problems of the values that are used.
    label : str
        The attribute's name.
    sources : dict
        The source column, by position of the mode.
    offered : ndarray
        Whether each trip, in the rows, has each mode.

    Returns
    -------
    array
        In the order of ``np.nonzero(offered)``.
    """
    row, mode = np.nonzero(offered)
    parts, kinds, categorical = {}, {}, True
    for position, source in sources.items():
        given = column(screening.frame, source)
        part = _decoded(given)[offered[:, position]]
        if part.notna().any():  # an empty column has whatever type its reader chose
            parts[position] = part.set_axis(np.flatnonzero(mode == position))
            kinds[source] = _kind(part)
            declared = isinstance(given.dtype, pd.CategoricalDtype)
            categorical &= declared
            if declared and pd.api.types.infer_dtype(_known(part)) == "string":
                kinds[source] = "text"  # even "1" and "2"
    found = set(kinds.values()) or {"numbers"}
    if len(found) > 1 and not found <= {"numbers", "booleans", "text"}:
        held = " and ".join(f"{kind} in {name!r}" for name, kind in kinds.items())
        raise DataError(f"Attribute {label!r} has {held}. Convert them to one type.")
    if len(found) > 1 or (found == {"numbers"} and not (parts and categorical)):
        table = np.zeros(offered.shape)
        for position, source in sources.items():
            # Missing values are for the model to report.
            used = replace(screening, active=offered[:, position], missing="note")
            table[:, position] = used.numbers(source)
        return table[row, mode]

    (kind,), known = found, [_known(part) for part in parts.values()]
    unlisted = np.flatnonzero(~np.isin(mode, list(sources)))
    if kind in _NOTHING and len(unlisted):
        known.append(pd.Series(_NOTHING[kind], unlisted))
    values = pd.concat(known).reindex(range(len(row)))
    if kind == "booleans":
        return values.astype("boolean" if values.hasnans else bool).array
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts.values()):
        return _shared_categories(list(parts.values()), values)
    return values.array
