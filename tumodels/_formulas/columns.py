"""Some rows of a table, as a formula sees them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats, Ints
from tumodels._input.frames import (
    column,
    in_unit,
    is_narrow,
    plain,
    stored_type,
    uncategorised,
)
from tumodels._input.matching import shared_codes
from tumodels._input.rows import Rows
from tumodels.exceptions import DataError

TIMEDELTA = "timedelta"


@dataclass(frozen=True)
class Reading:
    """How a model reads columns.

    Timedeltas become numbers, `per_hour` to the hour. The columns in `numeric` have
    a role that makes them numbers. A formula may look across the rows of a `group`,
    and may compare the values of `mode` by their order. The model itself checks where
    the factors that `may_be_infinite` are so.
    """

    per_hour: float = 1.0
    numeric: tuple[Hashable, ...] = ()
    group: Hashable = None
    mode: Hashable = None
    may_be_infinite: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Perturbation:
    """A change to a column, so small that every factor moves along its tangent.

    The column `name` is multiplied by `factors`, for an elasticity. No row crosses a
    threshold of the formula or changes its category.
    """

    name: Hashable
    factors: Floats | float


@dataclass(frozen=True)
class Columns:
    """The columns of some rows. `fitted` holds the rows of the fit, if it has any.

    `values` caches the columns that have been read. `shifted` is true where one of them
    has been replaced, as it is for a finite difference.
    """

    rows: Rows
    reading: Reading
    fitted: Rows | None
    perturbation: Perturbation | None = None
    values: dict[Hashable, pd.Series] = field(default_factory=dict)
    shifted: bool = False

    def __len__(self) -> int:
        return len(self.rows.used)

    def __getitem__(self, name: Hashable) -> pd.Series:
        if name not in self.values:
            values = self.rows.column(name)
            values = plain(
                uncategorised(values) if name in self.reading.numeric else values
            )
            if values.dtype.kind == "m":
                values = pd.Series(in_unit(values, self.reading.per_hour))
            self.values[name] = values.set_axis(self.rows.labels)
        return self.values[name]

    def numbers(self, name: Hashable) -> Floats:
        """A column as floats, with any perturbation."""
        values = self[name].to_numpy(dtype=float, na_value=np.nan)
        moved = self.perturbation is not None and self.perturbation.name == name
        return (
            values * self.perturbation.factors
            if self.perturbation and moved
            else values
        )

    def stored_types(self, names: Iterable[Hashable]) -> dict[Hashable, np.dtype]:
        """The types that the numeric ones of some columns have in the table."""
        dtypes = {name: stored_type(column(self.rows.frame, name)) for name in names}
        return {name: dtype for name, dtype in dtypes.items() if dtype is not None}

    def newly_narrow(self, names: Iterable[Hashable]) -> dict[Hashable, np.dtype]:
        """The `stored_types`, less those that were float32 or float16 at the fit."""
        if self.fitted is None:
            return self.stored_types(names)
        before = self.fitted.frame
        if before is self.rows.frame:
            return {}
        return self.stored_types(
            name for name in names if not is_narrow(stored_type(before[name]))
        )

    def kind(self, name: Hashable) -> Any:
        """What `cast` needs to give later data this column's type."""
        given = self.rows.frame[name]
        if (
            given.dtype.kind in "mO"
            and not isinstance(given.dtype, pd.CategoricalDtype)
            and plain(given.iloc[self.rows.used[:1]]).dtype.kind == "m"
        ):
            return TIMEDELTA
        dtype = self[name].dtype
        categorical = isinstance(dtype, pd.CategoricalDtype)
        return [dtype.categories, bool(dtype.ordered)] if categorical else None

    def cast(self, name: Hashable, kind: Any) -> pd.Series:
        """A column in the type that it had at the fit."""
        values = self[name]
        if kind is None:
            return uncategorised(values)
        if isinstance(kind, str):
            seconds = values.astype(float) * (3600 / self.reading.per_hour)
            return pd.to_timedelta((seconds * 1e9).round(), unit="ns")
        known, ordered = kind
        if isinstance(dtype := values.dtype, pd.CategoricalDtype) and (
            dtype.categories.equals(known) and dtype.ordered == ordered
        ):
            return values
        values = values.astype("category")
        new = values.cat.remove_unused_categories().cat.categories
        new = new[~new.isin(known)]
        known = known.append(new) if len(new) else known
        return values.cat.set_categories(known, ordered=ordered)

    def take(self, some: Ints | Bools | list[int]) -> Self:
        """Some of these rows."""
        values = {name: values.iloc[some] for name, values in self.values.items()}
        return replace(self, rows=self.rows.take(some), values=values)

    def with_values(self, name: Hashable, values: Floats | pd.Index) -> Self:
        """These rows with other values in a column, and no perturbation."""
        series = pd.Series(values, self.rows.labels, copy=False)
        other = replace(
            self, perturbation=None, shifted=True, values={**self.values, name: series}
        )
        if "origin" in vars(self):
            vars(other)["origin"] = self.origin
        return other

    @cached_property
    def origin(self) -> Ints | None:
        """Where these rows stand in the table of the fit; None if they do not."""
        if self.fitted is None:
            return None
        try:
            return self.rows.locate(self.fitted.frame, "The table", share=0.5)
        except DataError:
            return None

    def differs(self, name: Hashable) -> bool:
        """Whether a column has changed since the fit, at rows with an `origin`."""
        if self.fitted is None or name not in self.rows.frame.columns:
            return False
        before = Columns(
            Rows(self.fitted.frame, np.asarray(self.origin)), self.reading, None
        )
        return not np.array_equal(*shared_codes(self[name], before[name]))
