"""The tables and plots of segments: of their values, their data and their models."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tumodels._messages import Message, require_option, suggestion
from tumodels._parameters import Parameter
from tumodels._report import plots
from tumodels._report.export import ComparisonTable
from tumodels._report.frame import ResultFrame, phrases, result_frame
from tumodels._report.labels import Labels, Phrase, Wording, parameter_label
from tumodels._report.notes import flagged, with_letters
from tumodels._report.options import Notes, styled
from tumodels._report.summary import WIDTH
from tumodels._report.table import (
    INTERVAL,
    Cell,
    Document,
    Row,
    Table,
    cell_of,
    decimals_for,
    number,
    p_value,
    with_bracket,
    with_interval,
    with_t_value,
)
from tumodels._value_keys import ValueKey, keyed
from tumodels.exceptions import SpecificationError

WHOLE_SAMPLE = "Whole sample"
BRACKETS = {"se": "std. err.", "t": "t", "ci": INTERVAL, "none": ""}
_MOST_ACROSS = 4
_PAGE_WIDTH = 80


def segment_label(variable: Hashable, level: Hashable, taken: Collection[str]) -> str:
    """A row's label, such as ``sex: women``, which must not be `taken` already."""
    label = ": ".join(
        str(part).strip() for part in (variable, level)[variable is None :]
    )
    if label in taken:
        raise SpecificationError(
            f"Two segments would be called {label!r}. Give each variable of by= once, "
            "and each Series a name of its own."
        )
    return label


def chosen_values(
    wanted: str | Sequence[str] | None, known: list[ValueKey]
) -> list[ValueKey]:
    """The values that ``values=`` asks for; ``"VTTS"`` stands for every mode's."""
    if wanted is None:
        return known
    chosen = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        matches = [key for key in known if name in (key.label, key.kind)]
        if not matches:
            raise SpecificationError(
                f"There is no value {name!r}. {suggestion(name, known)}"
            )
        chosen += matches
    return list(dict.fromkeys(chosen)) or known


def plot_panels(
    values: pd.DataFrame, keys: list[ValueKey], xlabel: str, ax: plots.Axes
) -> plots.Figure:
    """Plot the `keys` of a frame by segment and value, with a panel for each kind."""
    groups: dict[str, dict[str, pd.DataFrame]] = {}
    for key in keys:
        groups.setdefault(key.kind, {})[key.detail] = values.xs(key.label, level=-1)
    segments: list[Hashable] = list(values.index.droplevel(-1).unique())
    return plots.panels(groups, segments, xlabel, ax)


def _cells(line: pd.Series, brackets: str, decimals: int) -> list[Cell]:
    estimate, error, lower, upper = line.iloc[:4]
    if brackets == "none":
        return [number(estimate, decimals)]
    if error == 0:  # another study's value, which is taken as exact
        return with_bracket(estimate, None, (decimals, decimals))
    if brackets == "ci":
        return with_interval(estimate, (lower, upper), decimals)
    if brackets == "t":
        return with_t_value(estimate, error, decimals)
    return with_bracket(estimate, error, (decimals, decimals))


def _key_of_old_label(label: str) -> ValueKey:
    """The key of a value in a table that was pickled before values had keys."""
    kind, _, detail = label.partition("[")
    return ValueKey(kind, detail.removesuffix("]") or None)


class SegmentTable(ComparisonTable):
    """What ``segment_table`` returns: a row per segment, a column per value of time.

    Where the columns do not fit a page, text, LaTeX and Word turn the table, so that
    the values are rows.

    Attributes
    ----------
    values : ResultFrame
        ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``, by segment and value.
    """

    def __init__(
        self,
        values: ResultFrame,
        keys: list[ValueKey],
        brackets: str,
        axis_label: str,
        own_notes: list[Message],
        labels: Labels,
        digits: int | None,
        notes: Notes,
    ) -> None:
        columns = [key.label for key in keys]
        self._columns, self._axis_label = columns, axis_label
        frame = values.to_frame()
        decimals = decimals_for(2, np.abs(frame["estimate"]).max() / 10)
        span = 1 if brackets == "none" else 2
        lines = dict(frame.iterrows())
        rows = []
        segments = frame.index.unique(0)
        for segment, phrase in zip(segments, phrases(values, segments), strict=True):
            cells = [Cell(phrase)]
            for name in columns:
                if (segment, name) in lines:
                    cells += _cells(lines[segment, name], brackets, decimals)
                else:
                    cells += [Cell()] * span
            rows.append(Row(cells))
        table = Table(
            ["", *keys],
            "l" + "rl"[:span] * len(columns),
            rows,
            [1] + [span] * len(columns),
            [key.kind for key in keys],
        )
        document = Document(
            [table],
            "",
            list(own_notes),
            bracket=BRACKETS[brackets],
            turns=True,
            fold=WIDTH,
        )
        wording = Wording(labels)
        super().__init__(styled(document, wording, digits, notes))
        for key in values.attrs["keys"]:  # a label may be for a value that is left out
            wording.text(key)
        wording.require_used()
        names: dict[str, str] = {}
        for segment, row in zip(segments, self._content.tables[0].rows, strict=True):
            names[segment] = segment_label(None, row.cells[0].text, names.values())
        self.values = values.rename(names, level=0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "keys" not in self.values.attrs:
            labels = self.values.index.unique(-1)
            self.values.attrs["keys"] = list(map(_key_of_old_label, labels))

    def plot(
        self, values: str | Sequence[str] | None = None, *, ax: plots.Axes = None
    ) -> plots.Figure:
        """Plot the values by segment, with intervals (Hössinger et al., Figure 9).

        Parameters
        ----------
        values : str or list of str, optional
            The columns to show; ``"VTTS"`` stands for every mode's. By default these
            are the VoL, the VTTS and the VTAT, as far as the table has them.
        ax : Axes, optional
            Where to draw. The panels, one for each kind of value, share its place.

        Returns
        -------
        Figure
        """
        known = keyed(self._columns, self.values.attrs.get("keys", ()))
        keys = chosen_values(values, known)
        if values is None:
            keys = [key for key in keys if key.kind not in ("VTAW", "wage")] or keys
        return plot_panels(self.values.to_frame(), keys, self._axis_label, ax)


def _test_notes(notes: Mapping[str, list[Message]]) -> list[Message]:
    """Each note once, after the names of its rows unless all of them have it."""
    rows: dict[Message, list[str]] = {}
    for name, of_row in notes.items():
        for note in of_row:
            rows.setdefault(note, []).append(name)
    return [
        note if len(names) == len(notes) else note.about(", ".join(names))
        for note, names in rows.items()
    ]


class SegmentComparison(ComparisonTable):
    """What `compare_segmentations` returns: a row per approach, a column per segment.

    With more than four segments, text, LaTeX and Word turn the table to fit a page.

    Attributes
    ----------
    values : ResultFrame
        The VoL by approach and segment, with errors and 95% intervals; NaN where
        the fit failed.
    tests : ResultFrame
        By approach: ``llf``, and the test of the ex-post model against it.
    segments : DataFrame
        By segment: ``nobs`` and ``sd_work``.
    results : dict
        The fits by approach; under ``"a-priori"``, a dict of them by segment.
    warnings : list of str
        Failed fits, and standard deviations of work that differ much.
    """

    _turned_legend = ""  # pickles of earlier releases lack it

    def __init__(
        self,
        approaches: list[str],
        segments: pd.DataFrame,
        values: Mapping[tuple[str, str], Sequence[float]],
        tests: Mapping[str, tuple[float, Any]],
        results: dict[str, Any],
        warnings: list[Message],
        currency: str,
        time_unit: str,
        test_name: str,
        statistic_name: str,
        parameters: Sequence[Parameter],
        diagnostic_notes: list[Message],
        covariance: str,
        names: Sequence[Hashable],
        labels: Labels,
        digits: int | None,
        notes: Notes,
    ) -> None:
        self.segments, self.results, self.warnings = segments, results, warnings
        self._currency = currency
        title = test_name[0].upper() + test_name[1:]
        symbols = {item.name: parameter_label(item) for item in parameters}
        index = pd.MultiIndex(
            [approaches, segments.index],
            np.indices((len(approaches), len(segments))).reshape(2, -1),
            names=["approach", "segment"],
        )
        intervals = pd.DataFrame(
            [values.get(key, [np.nan] * 4) for key in index],
            index,
            ["estimate", "std_err", "ci_lower", "ci_upper"],
        )
        caveats = flagged([warning.brief() for warning in warnings], diagnostic_notes)
        self.values = result_frame(intervals, caveats)
        lines = {
            name: (
                llf,
                *((test.statistic, test.df, test.pvalue) if test else [None] * 3),
            )
            for name, (llf, test) in tests.items()
        }
        frame = pd.DataFrame(
            lines.values(),
            list(lines),
            ["llf", "statistic", "df", "pvalue"],
            dtype=float,
        )
        how = _test_notes(
            {name: test.notes for name, (_, test) in tests.items() if test}
        )
        self.tests = result_frame(
            frame.reindex(approaches).astype({"df": "Int64"}),
            how + caveats,
            headers={"statistic": f"{statistic_name} statistic"},
        )

        decimals = (decimals_for(2, intervals["estimate"].abs().max() / 10),) * 2
        rows = [Row.titled(f"VoL ({self._currency} per hour)")]
        for name in approaches:
            cells = [
                symbols.get(name, Cell(name, paper=with_letters(name), is_code=True))
            ]
            for segment in segments.index:
                interval = values.get((name, segment))
                cells += (
                    with_bracket(interval[0], interval[1], decimals)
                    if interval
                    else [Cell("failed"), Cell()]
                )
            llf, test = tests.get(name, (np.nan, None))
            outcome = (
                [number(test[0], 2), cell_of(test[2]), p_value(test[1])]
                if test
                else [Cell()] * 3
            )
            rows.append(Row([*cells, cell_of(llf, 2), *outcome]))
        rows.append(Row.titled("Sample"))
        for label, name in (
            ("People", "nobs"),
            (f"SD of work ({time_unit})", "sd_work"),
        ):
            cells = [c for value in segments[name] for c in (cell_of(value, 2), Cell())]
            rows.append(Row([Cell(label), *cells, *[Cell()] * 4]))
        table = Table(
            [
                "",
                *(Phrase(segment, names) for segment in segments.index),
                "Log-lik.",
                statistic_name,
                "df",
                "p",
            ],
            "l" + "rl" * len(segments) + "rrrr",
            rows,
            [1, *[2] * len(segments), 1, 1, 1, 1],
        )
        legend, self._turned_legend = (
            f"Standard errors in brackets. A {line} named after parameters has an "
            f"interaction on those. {title} tests are against the ex-post model."
            for line in ("row", "column")
        )
        errors = Message("covariance", f"Standard errors are {covariance}.")
        document = Document([table], notes=[legend, errors, *how, *caveats])
        wording = Wording(labels)
        super().__init__(styled(document, wording, digits, notes))
        wording.require_used()
        if legend not in self._content.notes:
            self._turned_legend = ""

    def _page(self) -> Document:
        """With many segments, a row for each of them and a column per approach."""
        whole = self._document()
        (table,) = whole.tables
        count = len(self.segments)
        if count <= _MOST_ACROSS:
            return whole
        lines = [row for row in table.rows if not row.heading]
        lines = lines[-2:] + lines[:-2]  # the sample's two come first
        rows = [table.rows[0]]
        for k, name in enumerate(table.title_cells[1:]):
            first = 1 + k + min(k, count)
            inside = k < count
            if k == count:
                rows.append(Row.titled("Fit"))
            pairs = [
                (r.cells[first], r.cells[first + 1] if inside else Cell())
                for r in lines
            ]
            rows.append(Row([name, *(cell for pair in pairs for cell in pair)]))
        titles = [Cell(), *(row.cells[0] for row in lines)]
        turned = Table(
            [title.text for title in titles],
            "l" + "rl" * len(lines),
            rows,
            [1] + [2] * len(lines),
            titles=titles,
        )
        notes = whole.notes
        if self._turned_legend:
            notes = [self._turned_legend, *notes[1:]]
        return replace(whole, tables=[turned], notes=notes, fold=_PAGE_WIDTH)

    def plot(
        self,
        approaches: Sequence[str] = ("ex-post", "a-priori"),
        *,
        sd_work: bool = False,
        ax: plots.Axes = None,
    ) -> plots.Figure:
        """Plot the VoL by segment and approach (Hössinger et al., Figures 5, 7, 8).

        Parameters
        ----------
        approaches : list of str
            The rows of the table to show.
        sd_work : bool
            Add a panel with each segment's standard deviation of work, for their Figure
            7. The smaller that is, the higher an a-priori VoL tends to be.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        for name in approaches:
            require_option("approaches", name, self.tests.index)
        series = {name: self.values.to_frame().loc[name] for name in approaches}
        label = f"VoL ({self._currency} per hour), with 95% interval"
        overall = self.results["ex-post"].vol
        if not sd_work:
            return plots.intervals(series, label, overall, ax)
        # The table's last row is that of work, and has its unit in its label.
        name = self._content.tables[0].rows[-1].cells[0].text
        bars = self.segments["sd_work"].rename(name)
        return plots.intervals_and_bars(series, label, overall, bars, ax)


class Description(ResultFrame):
    """Statistics by segment and variable, which a page has as a paper does.

    That is with a row for each segment, and a mean and its standard deviation for each
    variable. Whatever is derived from this frame is a plain `ResultFrame`.
    """

    def _page(self) -> Document:
        is_intact = self.index.nlevels == 2 and {"mean", "std"} <= set(self.columns)
        if not is_intact:  # the user has changed it in place
            return self._document()
        frame = self.to_frame()
        names = list(frame.index.unique(1))
        lines = dict(frame.iterrows())
        sizes = frame["mean"].abs().groupby(level=1, observed=True).max()
        decimals = {
            name: decimals_for(1 + (sizes[name] < 20), sizes[name]) for name in names
        }
        counts: dict[str, dict[Hashable, int]] = self.attrs.get("counts", {})
        rows = []
        segments = frame.index.unique(0)
        for segment, phrase in zip(segments, phrases(self, segments), strict=True):
            cells = [Cell(phrase), *(cell_of(n.get(segment)) for n in counts.values())]
            for name in names:
                line = lines.get((segment, name))
                if line is None or pd.isna(line["mean"]):
                    cells += [Cell(), Cell()]
                else:
                    digits = (decimals[name],) * 2
                    cells += with_bracket(line["mean"], line["std"], digits)
            rows.append(Row(cells))
        whole = frame.index[0][0]
        for column, title in (("min", "Minimum"), ("max", "Maximum")):
            if column in frame:
                ends = (cell_of(lines[whole, n][column], decimals[n]) for n in names)
                pairs = [cell for end in ends for cell in (end, Cell())]
                rows.append(Row([Cell(title), *[Cell()] * len(counts), *pairs]))
        table = Table(
            ["", *counts, *phrases(self, names)],
            "l" + "r" * len(counts) + "rl" * len(names),
            rows,
            [1] * (1 + len(counts)) + [2] * len(names),
            [*counts, *(key.kind for key in keyed(names, self.attrs.get("keys", ())))],
        )
        notes = ["Means, with standard deviations in brackets."]
        if self.attrs.get("has_own_notes"):
            notes = []
        notes += self.attrs.get("notes", [])
        return self._styled(Document([table], notes=notes, turns=True, fold=WIDTH))
