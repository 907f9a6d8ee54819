"""Access to users' tables, whatever their dtypes and index."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from tumodels._arrays import Floats, Ints
from tumodels._input.arguments import as_python
from tumodels._messages import suggestion
from tumodels.exceptions import DataError, SpecificationError

PER_HOUR = {"hours": 1.0, "minutes": 60.0}
HOURS_PER_DAY = 24.0
HOURS_PER_WEEK = 168.0
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_LARGE = 30_000_000  # cells


def _is_dictionary(dtype: object) -> bool:
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")


def _decoded(values: pd.Series) -> pd.api.extensions.ExtensionArray:
    """An Arrow dictionary, on which most of pandas fails: categories, if of text."""
    decoded = values.array.__arrow_array__().to_pandas()
    text = pd.api.types.infer_dtype(decoded.cat.categories) == "string"
    return (decoded if text else uncategorised(decoded)).array


def _has_stata_codes(values: pd.Series) -> bool:
    """Whether ``read_stata(convert_missing=True)`` left objects such as ``.a``."""
    return (
        values.dtype == object
        and pd.api.types.infer_dtype(values) in ("mixed", "mixed-integer")
        and StataMissingValue in set(map(type, values))
    )


def _without_stata_codes(values: pd.Series) -> pd.Series:
    """A column with NaN for Stata's missing values."""
    coded = np.array([isinstance(x, StataMissingValue) for x in values])
    numbers = values.mask(coded).infer_objects()
    # Each of Stata's types has its own codes; those of float32 start at 2**127.
    if 2.0**127 <= float(values[coded].iloc[0].value) < 2.0**128:
        return narrowed(numbers, "float32")
    return numbers


def as_series(values: Any) -> pd.Series:
    """A Series as it is, or one made from an array, a list or a polars column."""
    if not isinstance(values, pd.Series):
        if hasattr(values, "to_list") and hasattr(values, "null_count"):
            return pd.Series(values.to_list(), name=values.name or None)
        values = pd.Series(values)
    if _is_dictionary(values.dtype):
        return pd.Series(_decoded(values), values.index, name=values.name)
    return _without_stata_codes(values) if _has_stata_codes(values) else values


def as_frame(
    data: Any, in_use: Callable[[Hashable], bool] | None = None
) -> pd.DataFrame:
    """A pandas frame of our own: edits on either side do not reach the other.

    Where that takes a copy, a large table gets one of the columns `in_use` alone.
    """
    if isinstance(data, pd.DataFrame):
        in_part = in_use is not None and data.size > _LARGE and not _COPY_ON_WRITE
        frame = data.copy(deep=not (_COPY_ON_WRITE or in_part))
        for position, name in enumerate(frame.columns):
            if in_part and in_use and in_use(name):
                frame.isetitem(position, frame.iloc[:, position].array.copy())
        for position, dtype in enumerate(frame.dtypes):
            if _is_dictionary(dtype):
                frame.isetitem(position, _decoded(frame.iloc[:, position]))
            elif dtype == np.dtype(object) and _has_stata_codes(
                frame.iloc[:, position]
            ):
                cleaned = _without_stata_codes(frame.iloc[:, position])
                frame.isetitem(position, cleaned.array)
        return frame
    if isinstance(data, Mapping):
        return as_frame(pd.DataFrame(dict(data)))
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        try:
            return data.to_pandas()
        except ImportError:  # polars without pyarrow
            return pd.DataFrame(data.to_dict(as_series=False))
    raise DataError(
        f"The data must be a pandas or polars DataFrame, not {type(data).__name__}."
    )


def as_names(names: Any) -> list[Any]:
    """A list from None, one name or several."""
    names = as_python(names)
    if names is None:
        return []
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return as_python(list(names)) if several else [names]


def column(frame: pd.DataFrame, name: object) -> pd.Series:
    """One column, or an error that suggests the nearest name."""
    if not pd.api.types.is_hashable(name):
        raise SpecificationError(
            f"Expected the name of a column, not a {type(name).__name__}."
        )
    if name not in frame.columns:
        hint = suggestion(name, frame.columns)
        if name is not None and name in frame.index.names:
            hint = "It is in the index: call reset_index() on the data."
        raise SpecificationError(f"The data has no column {name!r}. {hint}")
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise DataError(f"Several columns are named {name!r}. Rename or drop one.")
    return values


def uncategorised(values: pd.Series) -> pd.Series:
    """Categories as the values that they stand for."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    return values.astype(object).infer_objects()


def stored_type(values: pd.Series) -> np.dtype | None:
    """The numpy type in which pandas compares a column's numbers, if it has one."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if not isinstance(dtype, pd.ArrowDtype):  # Arrow compares in float64
        dtype = getattr(dtype, "numpy_dtype", dtype)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "iuf" else None


def is_narrow(dtype: np.dtype | None) -> TypeGuard[np.dtype]:
    """Whether a type is float32 or float16."""
    return dtype is not None and dtype.kind == "f" and dtype.itemsize < 8


def narrowed(values: pd.Series, dtype: np.dtype | str) -> pd.Series:
    """Numbers in a type of float; anything else as it is."""
    if values.dtype.kind not in "iuf":
        return values
    if not isinstance(values.dtype, np.dtype) and np.dtype(dtype) == np.float32:
        return values.astype("Float32")
    numbers = values.to_numpy(dtype, na_value=np.nan)
    return pd.Series(numbers, values.index, name=values.name)


def plain(values: pd.Series) -> pd.Series:
    """Values in a few well-behaved dtypes, on a fresh index.

    Nullable columns stay nullable only where a value is missing.
    """
    dtype = values.dtype
    kinds = pd.api.types
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(values.array)
    if dtype.kind in "mM":
        if isinstance(dtype, pd.ArrowDtype):
            values = values.array.__arrow_array__().to_pandas()
        return values.reset_index(drop=True)
    for test, complete, nullable in (
        (kinds.is_bool_dtype, bool, "boolean"),
        (kinds.is_integer_dtype, np.int64, "Int64"),
        (kinds.is_numeric_dtype, float, "Float64"),
    ):
        if test(dtype):
            if isinstance(dtype, np.dtype) or not values.hasnans:
                return pd.Series(values.to_numpy(dtype=complete), copy=False)
            return pd.Series(values.to_numpy(object, na_value=None), dtype=nullable)
    objects = pd.Series(values.to_numpy(object, na_value=np.nan), dtype=object)
    content = kinds.infer_dtype(objects)
    if content in ("floating", "decimal", "mixed-integer-float", "integer-na"):
        return objects.astype(float)
    if content == "boolean":
        return plain(objects.astype("boolean"))
    return objects.infer_objects() if content in ("integer", "timedelta") else objects


def in_unit(durations: pd.Series, per_hour: float) -> Floats:
    """Timedeltas as numbers, of which `per_hour` make an hour."""
    return (plain(durations) / pd.Timedelta(hours=1 / per_hour)).to_numpy(float)


def categories(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes (-1 where missing) and the levels in use: declared order, else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.array.codes.astype(np.intp)
        declared = values.cat.categories
        seen = np.zeros(len(declared) + 1, dtype=bool)
        seen[codes] = True  # a missing value marks the last place
        return np.append(np.cumsum(seen[:-1]) - 1, -1)[codes], declared[seen[:-1]]
    if values.dtype == np.int64 and len(values):
        numbers = values.to_numpy()  # ids come in runs, and each run counts once
        new = np.append(True, numbers[1:] != numbers[:-1])
        distinct, places = np.unique(numbers[new], return_inverse=True)
        return places.take(np.cumsum(new) - 1), pd.Index(distinct)
    codes, levels = pd.factorize(values)
    try:
        order = levels.argsort()
    except TypeError:  # numbers mixed with text
        order = levels.astype(str).argsort()
    return np.append(np.argsort(order), -1)[codes], levels[order]


def as_typed(value: Any) -> Any:
    """The decimal that a widened float32 stands for; any other value as it is."""
    if isinstance(value, float | np.floating) and not float(value).is_integer():
        narrow = np.float32(value)
        if float(narrow) == float(value):
            return float(str(narrow))
    return value


def positions_in(levels: Iterable[Hashable], values: pd.Series) -> Ints:
    """Where each value stands among unique levels, or -1.

    7.0 matches 7, and the float32 0.6 matches 0.6.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, distinct = values.array.codes, values.cat.categories
    else:
        codes, distinct = pd.factorize(values)
    place = {level: i for i, level in enumerate(levels)}
    positions = [place.get(value, -1) for value in distinct.tolist()]
    if -1 in positions and distinct.dtype.kind == "f":
        typed = {as_typed(level): i for level, i in place.items()}
        positions = [
            typed.get(as_typed(value), -1) if position < 0 else position
            for position, value in zip(positions, distinct.tolist(), strict=True)
        ]
    return np.array([*positions, -1], dtype=np.intp).take(codes)


def named_columns(values: Any, stem: str) -> pd.DataFrame:
    """An array, a Series or a table as a frame; unnamed columns are numbered from 1."""
    if hasattr(values, "columns"):
        frame = as_frame(values)
    elif np.ndim(values) in (1, 2):
        frame = (
            as_series(values).to_frame()
            if np.ndim(values) == 1
            else pd.DataFrame(np.asarray(values))
        )
    else:
        raise SpecificationError(f"{stem} must have one or two dimensions.")
    names = [
        name if isinstance(name, str) and name else f"{stem}{number}"
        for number, name in enumerate(frame.columns, 1)
    ]
    return frame.set_axis(names, axis=1)
