"""One attribute of the long table, from a wide column per mode."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tumodels._arrays import Bools
from tumodels._input.frames import column, is_narrow, plain, stored_type
from tumodels._input.screening import NUMERAL, Screening
from tumodels.exceptions import DataError

# By what pandas infers; anything else holds numbers, or is refused as text.
_KINDS = {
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
    numerals = [bool(NUMERAL.fullmatch(text)) for text in known.unique()]
    return "numbers" if 2 * sum(numerals) >= len(numerals) > 0 else kind


def _shared_categories(parts: list[pd.Series], values: pd.Series) -> pd.Categorical:
    """Declared levels come first, since the first is a formula's reference."""
    declared = [list(part.cat.categories) for part in parts]
    longest = max(declared, key=len)
    nested = all(
        [x for x in longest if x in part_levels] == part_levels
        for part_levels in declared
    )
    levels = longest if nested else [x for part_levels in declared for x in part_levels]
    complete = list(dict.fromkeys([*levels, *values.dropna().unique()]))
    ordered = nested and complete == levels and all(p.cat.ordered for p in parts)
    return pd.Categorical(values, complete, ordered)


def _float_type(sources: list[pd.Series]) -> np.dtype:
    """Float32 stays float32, so that a threshold selects the same rows as before."""
    dtypes = [stored_type(values) for values in sources]
    known = [dtype for dtype in dtypes if dtype is not None]
    if len(known) == len(dtypes) and any(map(is_narrow, known)):
        return np.result_type(*known)
    return np.dtype(float)


def attribute(
    screening: Screening,
    label: Hashable,
    sources: Mapping[int, Hashable],
    offered: Bools,
) -> np.ndarray | pd.api.extensions.ExtensionArray:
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
    parts, kinds = {}, {}
    for position, source in sources.items():
        given = column(screening.frame, source)
        part = plain(given)[offered[:, position]]
        if part.notna().any():  # an empty column has whatever type its reader chose
            parts[position] = part.set_axis(np.flatnonzero(mode == position))
            kinds[source] = _kind(part)
            declared = isinstance(given.dtype, pd.CategoricalDtype)
            if declared and pd.api.types.infer_dtype(_known(part)) == "string":
                kinds[source] = "text"  # even "1" and "2"
    distinct_kinds = set(kinds.values()) or {"numbers"}
    if len(distinct_kinds) > 1 and not distinct_kinds <= {"numbers", "text"}:
        contents = " and ".join(f"{kind} in {name!r}" for name, kind in kinds.items())
        raise DataError(
            f"Attribute {label!r} has {contents}. Convert them to one type."
        )
    if len(distinct_kinds) > 1 or distinct_kinds == {"numbers"}:
        table = np.zeros(offered.shape)
        for position, source in sources.items():
            # Missing values are for the model to report.
            used = replace(screening, active=offered[:, position], missing="note")
            table[:, position] = used.numbers(source)
        used_columns = [column(screening.frame, sources[i]) for i in parts]
        return table[row, mode].astype(_float_type(used_columns), copy=False)

    (kind,) = distinct_kinds
    known = [_known(part) for part in parts.values()]
    unlisted = np.flatnonzero(~np.isin(mode, list(sources)))
    if kind == "timedeltas" and len(unlisted):
        known.append(pd.Series(pd.Timedelta(0), unlisted))
    values = pd.concat(known).reindex(range(len(row)))
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts.values()):
        return _shared_categories(list(parts.values()), values)
    return values.array
