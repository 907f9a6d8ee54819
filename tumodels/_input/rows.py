"""Which row of the user's table is which observation. Every feature asks here."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints
from tumodels._input.frames import (
    as_frame,
    as_series,
    column,
    is_narrow,
    narrowed,
    plain,
    positions_in,
    stored_type,
)
from tumodels._input.matching import by_label, match, shared_codes
from tumodels._messages import Message, listed, user_frame, warn
from tumodels.exceptions import DataError, DataWarning, SpecificationError

# In `attrs` of a simulated table: the lowest value drawn for each outcome. Normal
# errors can fall below zero, and those draws are not a survey's codes.
SIMULATED_MINIMA = "tumodels_simulated_minima"


@dataclass(frozen=True)
class Rows:
    """A table as it was given, and the positions of the rows that a model uses."""

    frame: pd.DataFrame
    used: Ints
    shuffled: bool = False  # whether subset= listed them in another order

    @classmethod
    def all_of(cls, frame: pd.DataFrame) -> Self:
        """Every row of a table."""
        return cls(frame, np.arange(len(frame)))

    @cached_property
    def whole(self) -> bool:
        """Whether these are all rows, in their order."""
        return len(self.used) == len(self.frame) and bool(
            (np.diff(self.used) > 0).all()
        )

    @cached_property
    def labels(self) -> pd.Index:
        """Index labels of the rows in use."""
        return self.frame.index if self.whole else self.frame.index[self.used]

    @property
    def mask(self) -> Bools:
        """For each row of the table, whether it is in use."""
        mask = np.zeros(len(self.frame), dtype=bool)
        mask[self.used] = True
        return mask

    def take(self, some: Ints | Bools | list[int]) -> Self:
        """Some of the rows in use, by mask or position."""
        return replace(self, used=self.used[some])

    def table(self) -> pd.DataFrame:
        """A copy of the rows in use."""
        return self.frame.take(self.used)

    def column(self, name: Hashable) -> pd.Series:
        """A column, at the rows in use."""
        values = column(self.frame, name)
        return values if self.whole else values.iloc[self.used]

    def key_of(self, index: pd.Index) -> Hashable:
        """The column whose values an index holds, as after ``set_index``."""
        named = index.name is not None and index.name not in self.frame.index.names
        return index.name if named and index.name in self.frame.columns else None

    def find(self, index: pd.Index, what: str = "The Series") -> Ints:
        """Where the rows in use stand in another object's index, or -1."""
        if (key := self.key_of(index)) is not None and index.is_unique:
            return positions_in(index, self.column(key))
        if index.equals(self.frame.index):
            return self.used
        positions = by_label(self.labels, index)
        if positions is None:
            raise DataError(
                f"{what} cannot be aligned with the model's data, since its index "
                "labels repeat. Keep the rows in the order of the data."
            )
        return positions

    def positions_of(self, index: pd.Index, what: str = "The Series") -> Ints:
        """Where the rows in use stand in another index; an error if any is absent."""
        positions = self.find(index, what)
        if (positions < 0).any():
            raise DataError(
                f"{what} lacks the rows {listed(self.labels[positions < 0])} of the "
                "model's data. Give it the index of the data."
            )
        return positions

    def lookup(self, source: Any) -> pd.Series:
        """Values for the rows in use, from a column name, a Series or an array."""
        if pd.api.types.is_scalar(source):
            return self.column(source)
        if np.ndim(source) != 1:
            raise SpecificationError("Give a column name or one value per row.")
        values = as_series(source)
        if isinstance(source, pd.Series):
            values = values.iloc[self.positions_of(values.index)]
            if len(source) > len(self.frame):
                self._warn_of_another_table(values)
        elif len(values) == len(self.frame):
            values = values.iloc[self.used]
        elif len(values) != len(self.used) or self.shuffled:
            raise DataError(
                f"Got {len(values):,} values for {len(self.frame):,} rows. Give one "
                "per row of the data, or a column name."
            )
        return values.set_axis(self.labels)

    def _warn_of_another_table(self, values: pd.Series) -> None:
        """Warn if a longer Series has a column's name and values, but on other rows."""
        if not isinstance(self.frame.get(values.name), pd.Series):
            return
        own = self.column(values.name)
        if values.dtype.kind != own.dtype.kind:
            return
        ours, theirs = shared_codes(own, values)
        if np.isin(theirs, ours).all() and (ours != theirs).any():
            warn(
                Message(
                    "series_from_another_table",
                    f"The Series {values.name!r} is longer than the model's data, and "
                    "disagrees with its column of that name.",
                    "It seems to come from another table, whose index means other "
                    "rows.",
                    "Give the column's name.",
                    rows=f"(index {listed(self.labels[ours != theirs])})",
                    subject=str(values.name),
                ),
                DataWarning,
            )

    def claim(self, source: Any) -> float:
        """How strongly a column name, a Series or an array points to this table."""
        if pd.api.types.is_scalar(source):
            return float(source in self.frame.columns)
        if not isinstance(source, pd.Series):
            return float(len(source) in (len(self.frame), len(self.used)))
        index = source.index
        everyone = Rows.all_of(self.frame)
        if self.key_of(index) is not None:
            return 2 + len(index) / len(self.frame)
        if index.nlevels != self.labels.nlevels:
            return 0.0
        shared = index.isin(self.frame.index).sum()
        overlap = shared / (len(index) + max(len(self.used) - shared, 0))
        if isinstance(self.frame.get(source.name), pd.Series) and index.is_unique:
            positions = everyone.find(index)
            in_table = self.frame[source.name][positions >= 0]
            in_source = as_series(source).iloc[positions[positions >= 0]]
            overlap += bool(shared) and np.array_equal(
                *shared_codes(in_table, in_source)
            )
        return float(overlap)

    def locate(self, table: pd.DataFrame, what: str, share: float = 0.0) -> Ints:
        """Where the rows in use stand in a changed copy of their table."""
        if table is self.frame:
            return self.used
        same = table.index.equals(self.frame.index)
        labelled = self.used if same else by_label(self.labels, table.index)
        return match(self.table(), table, labelled, what, share)

    def locate_by(self, key: Hashable, table: pd.DataFrame, what: str) -> Ints:
        """Where the rows in use stand in another table, by a column of their ids."""
        table_keys = column(table, key)
        keys = self.column(key)
        if table_keys.equals(self.frame[key]):
            return self.used
        place = positions_in(keys.tolist(), table_keys)
        counts = np.bincount(place[place >= 0], minlength=len(keys))
        for problem, rows in (("lacks", counts == 0), ("repeats", counts > 1)):
            if rows.any():
                raise DataError(
                    f"{what} {problem} {listed(keys[rows])} in column {key!r}. Change "
                    "a copy of the model's data, and keep each of its rows once."
                )
        return np.argsort(place)[-len(keys) :]

    def changed(self, changes: Any) -> pd.DataFrame:
        """A scenario's table: this one, another, or this one with new columns."""
        if changes is None:
            return self.frame
        if not isinstance(changes, Mapping):
            return as_frame(changes)
        frame = as_frame(self.frame)
        for name, value in changes.items():
            column(frame, name)
            value = value(as_frame(self.frame)) if callable(value) else value
            if isinstance(value, np.ndarray):
                value = value[()]  # the number in a 0-d array
            if not pd.api.types.is_scalar(value):
                dtype = stored_type(as_series(value))
                by_row = self.on_all_rows(value)
                value = (narrowed(by_row, dtype) if is_narrow(dtype) else by_row).array
            frame[name] = value
        return frame

    def on_all_rows(self, source: Any) -> pd.Series:
        """A Series or an array on all rows of the table; missing where it has none."""
        everyone = Rows.all_of(self.frame)
        values = as_series(source)
        if isinstance(source, pd.Series) and not source.index.equals(self.labels):
            positions = everyone.find(values.index)
        elif len(values) == len(self.frame):
            positions = everyone.used
        else:
            values = self.lookup(source)
            positions = np.full(len(self.frame), -1)
            positions[self.used] = np.arange(len(self.used))
        return plain(values).reindex(positions).reset_index(drop=True)


def selected(frame: pd.DataFrame, subset: Any) -> Ints:
    """Positions of the rows that ``subset`` selects, as ``frame.loc`` would."""
    everyone = Rows.all_of(frame)
    subset = subset(as_frame(frame)) if callable(subset) else subset
    if subset is None:
        return everyone.used
    if not isinstance(subset, slice | tuple | set) and np.ndim(subset) == 1:
        values = plain(as_series(subset))
        flags = pd.api.types.is_bool_dtype(values.dtype) or (
            len(values) == len(frame) > 2 and values.dropna().isin([0, 1]).all()
        )
        if flags:
            return np.flatnonzero(everyone.lookup(subset).astype(float).to_numpy() == 1)
        subset = subset if isinstance(subset, list | pd.Index) else values.to_numpy()
    try:
        return np.atleast_1d(pd.Series(everyone.used, frame.index).loc[subset])
    except (KeyError, IndexError, ValueError, TypeError, pd.errors.IndexingError) as e:
        raise SpecificationError(
            f"subset must be a boolean per row, or labels of the index: {e}"
        ) from None


def user_scope() -> dict[str, Any]:
    """The variables that the caller of this package can see."""
    frame, _ = user_frame()
    return {**frame.f_globals, **frame.f_locals}


@dataclass(frozen=True)
class Source:
    """The user's table, the rows that ``subset`` chose, and the names in scope."""

    frame: pd.DataFrame
    subset: Bools
    scope: Mapping[str, Any]
    shuffled: bool = False

    @classmethod
    def of(
        cls, data: object, subset: object, repeatable: bool = True, spec: object = None
    ) -> "Source":
        """From the arguments of ``from_formula``, in the scope of its caller.

        A column is in use if the `spec` has its name anywhere, as a whole word.
        """

        def in_use(name: Hashable) -> bool:
            whole = rf"(?<!\w){re.escape(repr(str(name))[1:-1])}(?!\w)"
            return spec is None or bool(re.search(whole, repr(spec)))

        frame = as_frame(data, in_use)
        chosen = Rows(frame, selected(frame, subset))
        mask = chosen.mask
        if mask.sum() < len(chosen.used):
            if repeatable:
                return cls(
                    chosen.table(), np.ones(len(chosen.used), bool), user_scope()
                )
            twice = frame.index[np.bincount(chosen.used, minlength=len(frame)) > 1]
            warn(
                Message(
                    "repeated_in_subset",
                    f"subset names the rows {listed(twice)} more than once, and they "
                    "count once.",
                    advice="To repeat trips, give them weights or ids of their own.",
                ),
                DataWarning,
            )
        return cls(frame, mask, user_scope(), bool((np.diff(chosen.used) < 0).any()))

    def rows(self, used: Ints) -> Rows:
        """Some rows of the table."""
        return Rows(self.frame, used, self.shuffled)
