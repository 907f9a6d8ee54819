"""From the arrays of statsmodels' constructors to a table and a formula."""

import keyword
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tumodels._input.frames import as_frame, as_series, named_columns
from tumodels._input.rows import Rows
from tumodels.exceptions import DataError, SpecificationError


def terms_of(names: Iterable[Hashable]) -> str:
    """The right side of a formula with these columns, or "1" if there are none."""
    terms = (
        name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
        for name in map(str, names)
    )
    return " + ".join(terms) or "1"


def is_column(value: Any) -> bool:
    """Whether an argument holds a column's values, and not its name."""
    return np.ndim(value) == 1 and not isinstance(value, tuple)


class Gathered:
    """Columns that are gathered side by side; pandas objects must share their index."""

    def __init__(self) -> None:
        self.columns: dict[str, pd.Series] = {}
        self.index: pd.Index | None = None

    def add(self, values: Any, argument: str, stem: str) -> list[str]:
        """Add one column or several, and give their names."""
        frame = named_columns(values, stem)
        if frame.shape[1] == 1 and frame.columns[0] == f"{stem}1" and stem != "x":
            frame.columns = [stem]
        if self.columns and len(frame) != (
            count := len(next(iter(self.columns.values())))
        ):
            raise DataError(f"{argument} has {len(frame):,} rows, and endog {count:,}.")
        if isinstance(values, pd.Series | pd.DataFrame):
            if self.index is not None and not frame.index.equals(self.index):
                raise DataError(
                    f"The index of {argument} is not that of the other arguments. Take "
                    "them all from one table."
                )
            self.index = frame.index
        for name, column in frame.reset_index(drop=True).items():
            if not self.columns.setdefault(name, column).equals(column):
                raise SpecificationError(
                    f"{argument} has a column {name!r}, and so has another argument, "
                    "with other values. Rename one."
                )
        return list(frame.columns)

    def roles(self, options: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
        """The options, with the name of a new column in place of each one's values."""
        given = [name for name in names if is_column(options.get(name))]
        return {**options, **{n: self.add(options[n], n, n)[0] for n in given}}

    @property
    def frame(self) -> pd.DataFrame:
        """All columns."""
        frame = pd.DataFrame(self.columns)
        return frame if self.index is None else frame.set_axis(self.index)


def with_weights(data: Any, weights: Any) -> tuple[Any, Any]:
    """The table and the name of its weights, which are added to a copy if need be."""
    if not is_column(weights):
        return data, weights
    frame, name = as_frame(data), as_series(weights).name
    name = name if isinstance(name, str) and name else "weights"
    values = Rows.all_of(frame).lookup(weights)
    while name in frame.columns and not values.equals(frame[name]):
        name += "_"
    frame[name] = values.array
    return frame, name
