"""Access to users' tables, whatever their dtypes and index."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tumodels._core.arrays import Bools, Ints
from tumodels._core.messages import listed, suggestion
from tumodels.exceptions import DataError, SpecificationError

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas frame of our own: edits on either side do not reach the other."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data))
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
    if names is None:
        return []
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return list(names) if several else [names]


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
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


def plain(values: pd.Series) -> pd.Series:
    """Complete values as float64, int64, bool or categories, on a fresh index."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(values.array)
    if pd.api.types.is_bool_dtype(dtype):
        return pd.Series(values.to_numpy(dtype=bool), copy=False)
    if pd.api.types.is_integer_dtype(dtype):
        return pd.Series(values.to_numpy(dtype=np.int64), copy=False)
    if pd.api.types.is_numeric_dtype(dtype):
        return pd.Series(values.to_numpy(dtype=float), copy=False)
    if dtype.kind in "mM":
        return values.reset_index(drop=True)
    objects = pd.Series(values.to_numpy(dtype=object), dtype=object)
    content = pd.api.types.infer_dtype(objects)
    if content in ("floating", "decimal", "mixed-integer-float"):
        return objects.astype(float)
    return objects.infer_objects() if content in ("integer", "boolean") else objects


def categories(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Codes (-1 where missing) and the levels in use: declared order, else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, declared = values.array.codes, values.cat.categories
        seen = np.zeros(len(declared) + 1, dtype=bool)
        seen[codes] = True  # a missing value marks the last place
        return np.append(np.cumsum(seen[:-1]) - 1, -1)[codes], declared[seen[:-1]]
    codes, levels = pd.factorize(values)
    try:
        order = levels.argsort()
    except TypeError:  # numbers mixed with text
        order = levels.astype(str).argsort()
    return np.append(np.argsort(order), -1)[codes], levels[order]


def positions_in(levels: Iterable[Any], values: pd.Series) -> Ints:
    """Where each value stands among unique levels, or -1. 7.0 matches 7."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, distinct = values.array.codes, values.cat.categories
    else:
        codes, distinct = pd.factorize(values)
    place = {level: i for i, level in enumerate(levels)}
    found = [place.get(value, -1) for value in distinct.tolist()]
    return np.array([*found, -1], dtype=np.intp)[codes]


def subset_mask(frame: pd.DataFrame, subset: Any) -> Bools:
    """The rows that statsmodels' ``subset`` argument selects."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    positions = pd.Series(np.arange(len(frame)), index=frame.index)
    mask = np.zeros(len(frame), dtype=bool)
    try:
        chosen = positions.loc[subset]
    except (KeyError, IndexError, ValueError, pd.errors.IndexingError) as error:
        raise SpecificationError(
            f"subset must be a boolean per row, or labels of the index: {error}"
        ) from None
    mask[np.asarray(chosen)] = True
    return mask


@dataclass(frozen=True)
class Rows:
    """A table as it was given, and the positions of the rows that a model uses."""

    frame: pd.DataFrame
    used: Ints

    @property
    def labels(self) -> pd.Index:
        """Index labels of the rows in use."""
        return self.frame.index[self.used]

    @property
    def mask(self) -> Bools:
        """For each row of the table, whether it is in use."""
        mask = np.zeros(len(self.frame), dtype=bool)
        mask[self.used] = True
        return mask

    def table(self) -> pd.DataFrame:
        """A copy of the rows in use."""
        return self.frame.take(self.used)

    def lookup(self, source: Any) -> pd.Series:
        """Values for the rows in use, from a column name, a Series or an array."""
        if pd.api.types.is_scalar(source):
            return column(self.frame, source).iloc[self.used]
        if not isinstance(source, pd.Series):
            if np.ndim(source) != 1:
                raise SpecificationError("Give a column name or one value per row.")
            source = pd.Series(source)
            if len(source) == len(self.frame):
                return source.iloc[self.used]
            if len(source) != len(self.used):
                raise DataError(
                    f"Got {len(source):,} values for {len(self.frame):,} rows. "
                    "Give one per row of the data, or a column name."
                )
            return source
        return source.iloc[self.positions_of(source.index, "The Series")]

    def positions_of(self, index: pd.Index, what: str) -> Ints:
        """Where the rows in use stand in another object's index."""
        if index.equals(self.frame.index):
            return self.used
        labels = self.labels
        if index.equals(labels):
            return np.arange(len(labels))
        if not (index.is_unique and labels.is_unique):
            raise DataError(
                f"{what} cannot be aligned with the model's data, since index labels "
                "repeat. Keep the rows in the order of the data."
            )
        found = index.get_indexer(labels)
        if (found < 0).any():
            raise DataError(
                f"{what} lacks the rows {listed(labels[found < 0])} of the model's "
                "data. Give it the index of the data."
            )
        return found
