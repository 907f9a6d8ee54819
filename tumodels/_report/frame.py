"""A DataFrame of results, with notes."""

import shutil
import sys
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from tumodels._arrays import Floats
from tumodels._messages import Message
from tumodels._pickling import PickledByPublicName
from tumodels._report.export import Exportable
from tumodels._report.formats import html, text
from tumodels._report.notes import without_advice
from tumodels._report.table import (
    Cell,
    Document,
    Row,
    Table,
    cell_of,
    decimals_for,
    p_value,
)
from tumodels._value_keys import keyed
from tumodels.exceptions import SpecificationError

_HEADERS: dict[Hashable, str] = {
    "estimate": "Estimate",
    "std_err": "Std. err.",
    "ci_lower": "Lower",
    "ci_upper": "Upper",
    "base": "Base",
    "scenario": "Scenario",
    "change": "Change",
    "change_pct": "Change (%)",
    "difference": "Difference",
    "difference_std_err": "Its std. err.",
    "llf": "Log-lik.",
    "n_params": "Parameters",
    "aic": "AIC",
    "bic": "BIC",
    "statistic": "Statistic",
    "pvalue": "p-value",
    "adjusted": "Adjusted",
    "fmi": "FMI",
}


class ResultFrame(Exportable, pd.DataFrame, metaclass=PickledByPublicName):
    """A DataFrame that prints its notes and exports as the other tables do.

    The notes are in ``attrs["notes"]``. The exports leave out their advice to the
    analyst. Strings of your own may be added to them.
    """

    @property
    def _constructor(self) -> type["ResultFrame"]:
        return ResultFrame

    def to_frame(self) -> pd.DataFrame:
        """A plain DataFrame."""
        return pd.DataFrame(self, copy=True)

    def __repr__(self) -> str:
        notes = text.wrapped_notes(self.attrs.get("notes", []))
        width = _page_width()
        with _uncut(sys.maxsize):
            table = super().__repr__()
        if max(map(len, table.splitlines())) > width:  # pandas would wrap a bit sooner
            with _uncut(width):
                table = super().__repr__()
        return "\n".join([table, *notes])

    def _repr_html_(self) -> str | None:
        with _uncut(None):
            table = super()._repr_html_()
        return table and table + html.notes(self.attrs.get("notes", []))

    def _document(self) -> Document:
        nested = self.index.nlevels > 1
        columns = [_cells(name, values) for name, values in self.items()]
        rows: list[Row] = []
        group = None
        for position, label in enumerate(self.index):
            if nested and label[:-1] != group:
                group = label[:-1]
                rows.append(Row.titled(_group_title(self.index.names, group)))
            name = Cell(_label(label[-1] if nested else label))
            rows.append(Row([name, *(cells[position] for cells in columns)]))
        header = [self.index.names[-1] or "", *map(_header, self.columns)]
        sides = ("r" if pd.api.types.is_numeric_dtype(t) else "l" for t in self.dtypes)
        kinds = [key.kind for key in keyed(self.columns, self.attrs.get("keys", ()))]
        table = Table(
            [str(name) for name in header], "l" + "".join(sides), rows, groups=kinds
        )
        return Document([table], notes=without_advice(self.attrs.get("notes", [])))


def _page_width() -> int:
    width = pd.get_option("display.width")
    if not width or pd.get_option("display.max_columns") == 0:  # "fit the terminal"
        return shutil.get_terminal_size().columns
    return width


def _uncut(width: int | None) -> pd.option_context:
    """Display options under which pandas wraps a wide table, and cuts no label."""
    options = {
        "display.width": width,
        "display.max_columns": None,
        "display.max_colwidth": None,
        "display.max_seq_items": None,
        "display.large_repr": "truncate",
    }
    return pd.option_context(*(item for pair in options.items() for item in pair))


def _levels(label: Hashable) -> tuple[Hashable, ...]:
    return label if isinstance(label, tuple) else (label,)


def _label(label: Hashable) -> str:
    # str() of a tuple would spell out numpy's types.
    return ", ".join(map(str, _levels(label)))


def _header(name: Hashable) -> str:
    parts = (_label(_HEADERS.get(level, level)) for level in _levels(name))
    return " / ".join(filter(None, parts))


def _group_title(names: Iterable[Hashable], group: tuple[Hashable, ...]) -> str:
    pairs = zip(names, group, strict=False)
    return ", ".join(_label(k) if n is None else f"{n}: {_label(k)}" for n, k in pairs)


def _cells(name: Hashable, values: pd.Series) -> list[Cell]:
    items = values.astype(object).tolist()
    if not pd.api.types.is_float_dtype(values.dtype):
        return [cell_of(item) for item in items]
    if any(str(level).endswith("pvalue") for level in _levels(name)):
        return [Cell() if pd.isna(item) else p_value(item) for item in items]
    sizes = values.abs().astype(float)
    decimals = decimals_for(3 + int(sizes.between(1e-9, 1e-3).any()), sizes.max())
    return [cell_of(item, decimals) for item in items]


def result_frame(
    frame: pd.DataFrame, notes: list[Message], **attrs: object
) -> ResultFrame:
    """Attach notes, and other facts, to a table."""
    result = ResultFrame(frame)
    result.attrs.update(notes=notes, **attrs)
    return result


def critical_value(alpha: float, df: Floats | float = np.inf) -> Any:
    """The quantile of t behind a two-sided interval; the normal's if `df` is infinite.

    `df` is a number, or an array with one for each interval.
    """
    if not 0 < alpha < 1:
        raise SpecificationError(
            f"alpha must lie between 0 and 1, not {alpha!r}; 0.05 gives 95% intervals."
        )
    level = 1 - float(alpha) / 2
    return np.where(np.isinf(df), ndtri(level), stdtrit(df, level))[()]


def interval_frame(
    estimate: Floats,
    std_err: Floats,
    index: pd.Index | list[str],
    alpha: float = 0.05,
    df: Floats | float = np.inf,
) -> pd.DataFrame:
    """Estimates with their Wald intervals, on `df` degrees of freedom."""
    margin = critical_value(alpha, df) * std_err
    columns = {
        "estimate": estimate,
        "std_err": std_err,
        "ci_lower": estimate - margin,
        "ci_upper": estimate + margin,
    }
    return pd.DataFrame(columns, index=index)


def within_range(
    frame: pd.DataFrame, lowest: ArrayLike, highest: ArrayLike
) -> pd.DataFrame:
    """Intervals cut back to the range that their values can take.

    An estimate outside its range, of which its fit warns, keeps that end as it is.
    """
    estimate = frame["estimate"].to_numpy()
    lowest = np.where(np.isclose(estimate, lowest, 1e-12, 0), estimate, lowest)
    highest = np.where(np.isclose(estimate, highest, 1e-12, 0), estimate, highest)
    return frame.assign(
        ci_lower=np.maximum(
            frame["ci_lower"], np.where(estimate >= lowest, lowest, -np.inf)
        ),
        ci_upper=np.minimum(
            frame["ci_upper"], np.where(estimate <= highest, highest, np.inf)
        ),
    )
