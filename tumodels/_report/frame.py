"""A DataFrame of results, with notes."""

import shutil
import sys
from collections.abc import Hashable, Iterable, Sequence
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
from tumodels._report.labels import Labels, Phrase, Wording
from tumodels._report.options import Notes, chosen_notes, styled
from tumodels._report.table import (
    Cell,
    Document,
    Row,
    Table,
    cell_of,
    decimals_for,
    p_value,
    yes_or_no,
)
from tumodels._value_keys import keyed, keys_among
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
    "converged": "Converged",
    "nobs": "N",
    "mean": "Mean",
    "std": "SD",
    "min": "Minimum",
    "max": "Maximum",
    "available": "Available",
    "chosen": "Chosen",
    "observed": "Observed",
    "predicted": "Predicted",
    "hit_rate": "Hit rate",
    "rsquared": "R-squared",
    "rmse": "RMSE",
    "skewness": "Skewness",
    "kurtosis": "Kurtosis",
    "het_statistic": "Heteroskedasticity statistic",
    "het_pvalue": "Its p-value",
    "mean_z": "z of the mean",
    "change_se": "Change in std. errors",
    "sd_work": "SD of work",
    "entropy": "Entropy",
    "smallest_share": "Smallest share",
}
# A column of flags says nothing to a paper's reader while they all have this value.
_USUAL_FLAGS: dict[Hashable, bool] = {"converged": True, "adjusted": False}


class ResultFrame(Exportable, pd.DataFrame, metaclass=PickledByPublicName):
    """A DataFrame that prints its notes and exports as the other tables do.

    The notes are in ``attrs["notes"]``. The exports leave out their advice to the
    analyst. Strings of your own may be added to them.

    The ``labels`` and ``digits`` of the call that made it change how it prints and
    exports, and leave its index, columns and numbers as they are.
    """

    @property
    def _constructor(self) -> type["ResultFrame"]:
        return ResultFrame

    def to_frame(self) -> pd.DataFrame:
        """A plain DataFrame."""
        return pd.DataFrame(self, copy=True)

    def __repr__(self) -> str:
        if self._is_styled():
            return text.as_text(self._page())
        notes = text.wrapped_notes(self.attrs.get("notes", []))
        width = _page_width()
        with _uncut(sys.maxsize):
            table = super().__repr__()
        if max(map(len, table.splitlines())) > width:  # pandas would wrap a bit sooner
            with _uncut(width):
                table = super().__repr__()
        return "\n".join([table, *notes])

    def _repr_html_(self) -> str | None:
        if self._is_styled():
            return html.as_html(self._document())
        with _uncut(None):
            table = super()._repr_html_()
        return table and table + html.notes(self.attrs.get("notes", []))

    def _is_styled(self) -> bool:
        return bool(self.attrs.get("labels")) or self.attrs.get("digits") is not None

    def _styled(self, document: Document) -> Document:
        wording = Wording(self.attrs.get("labels"))
        return styled(document, wording, self.attrs.get("digits"))

    def _data(self) -> Document:
        return self._styled(_laid_out(self, range(self.shape[1])))

    def _document(self) -> Document:
        shown = [k for k, item in enumerate(self.items()) if not _is_usual(*item)]
        return self._styled(_laid_out(self, shown))


def _is_usual(name: Hashable, values: pd.Series) -> bool:
    is_flag = name in _USUAL_FLAGS and pd.api.types.is_bool_dtype(values.dtype)
    return is_flag and bool((values.dropna() == _USUAL_FLAGS[name]).all())


def phrases(frame: pd.DataFrame, labels: Iterable[Hashable]) -> list[str]:
    """Some of a frame's labels, each as its key or with the names that it may hold.

    The frame has those in ``attrs["keys"]`` and ``attrs["names"]``.
    """
    keys = {key.label: key for key in keys_among(frame.attrs.get("keys", ()))}
    names = [*keys.values(), *frame.attrs.get("names", ())]
    texts = map(_label, labels)
    return [keys[text] if text in keys else Phrase(text, names) for text in texts]


def _laid_out(frame: pd.DataFrame, positions: Sequence[int]) -> Document:
    """Some of a frame's columns as a document, before any options."""
    part = frame.iloc[:, list(positions)]
    index, attrs = frame.index, frame.attrs
    nested = index.nlevels > 1
    columns = [_cells(name, values) for name, values in part.items()]
    labels = phrases(frame, index.get_level_values(-1))
    rows: list[Row] = []
    group = None
    for position, label in enumerate(index):
        if nested and label[:-1] != group:
            group = label[:-1]
            rows.append(Row.titled(_group_title(frame, group)))
        rows.append(Row([Cell(labels[position]), *(c[position] for c in columns)]))
    header = [str(index.names[-1] or ""), *(_header(frame, n) for n in part.columns)]
    sides = ["r" if pd.api.types.is_numeric_dtype(t) else "l" for t in part.dtypes]
    keys = keyed(part.columns, attrs.get("keys", ()))
    table = Table(header, "l" + "".join(sides), rows, groups=[key.kind for key in keys])
    turns = not nested and any(key.detail for key in keys)
    return Document([table], notes=attrs.get("notes", []), turns=turns)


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


def _header(frame: pd.DataFrame, name: Hashable) -> str:
    """A column's header. ``attrs["headers"]`` has those that are the frame's own."""
    headers = _HEADERS | frame.attrs.get("headers", {})
    levels = [level for level in _levels(name) if level != ""]
    titles = phrases(frame, [headers.get(level, level) for level in levels])
    if len(titles) != 1:
        return Phrase(" / ".join(titles), titles)
    return Phrase(titles[0], alias=_label(name)) if name in headers else titles[0]


def _group_title(frame: pd.DataFrame, group: tuple[Hashable, ...]) -> str:
    titles = []
    for name, level in zip(frame.index.names, phrases(frame, group), strict=False):
        titles.append(
            level if name is None else Phrase(f"{name}: {level}", [name, level])
        )
    return titles[0] if len(titles) == 1 else Phrase(", ".join(titles), titles)


def _cells(name: Hashable, values: pd.Series) -> list[Cell]:
    items = values.astype(object).tolist()
    if pd.api.types.is_bool_dtype(values.dtype):
        return [Cell() if pd.isna(item) else yes_or_no(item) for item in items]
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


def with_options(
    table: ResultFrame, labels: Labels, digits: int | None, notes: Notes
) -> ResultFrame:
    """Check the options of a new table, and let it carry them to its exports."""
    wording = Wording(labels)
    if wording.labels or digits is not None:
        styled(_laid_out(table, range(table.shape[1])), wording, digits)
        wording.require_used()
        table.attrs.update(labels=wording.labels, digits=digits and int(digits))
    table.attrs["notes"] = chosen_notes(table.attrs["notes"], notes)
    return table


def units_note(units: str, currency: str | None) -> list[Message]:
    """The note on the units of a table's numbers, or on the currency alone."""
    if units:
        return [Message("unit", f"Units: {units}.")]
    return [Message("unit", f"Money is in {currency}.")] if currency else []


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
