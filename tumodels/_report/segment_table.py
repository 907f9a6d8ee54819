"""Values of time for the whole sample and by segment, as a table and as a figure."""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from tumodels._messages import suggestion
from tumodels._report import plots
from tumodels._report.export import ComparisonTable
from tumodels._report.frame import ResultFrame
from tumodels._report.notes import without_advice
from tumodels._report.summary import WIDTH
from tumodels._report.table import (
    INTERVAL,
    Cell,
    Document,
    Row,
    Table,
    decimals_for,
    number,
    with_bracket,
    with_interval,
)
from tumodels.exceptions import SpecificationError

WHOLE_SAMPLE = "Whole sample"
BRACKETS = {"se": "std. err.", "t": "t", "ci": INTERVAL, "none": ""}


def segment_label(
    variable: Hashable,
    level: Hashable,
    taken: Collection[str],
    labels: Mapping[str, str] | None = None,
) -> str:
    """A row's label, such as ``sex: women``, which must not be `taken` already.

    `labels` may have other text for the variable, for the level or for the whole.
    """
    labels = labels or {}
    parts = [str(part).strip() for part in (variable, level)[variable is None :]]
    label = labels.get(": ".join(parts)) or ": ".join(labels.get(p, p) for p in parts)
    if label in taken:
        raise SpecificationError(
            f"Two segments would be called {label!r}. Give each variable of by= once, "
            "and each Series a name of its own."
        )
    return label


def chosen_values(wanted: str | Sequence[str] | None, known: list[str]) -> list[str]:
    """The values that ``values=`` asks for; ``"VTTS"`` stands for every mode's."""
    if wanted is None:
        return known
    chosen = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        matches = [value for value in known if name in (value, value.split("[")[0])]
        if not matches:
            raise SpecificationError(
                f"There is no value {name!r}. {suggestion(name, known)}"
            )
        chosen += matches
    return list(dict.fromkeys(chosen)) or known


def plot_panels(
    values: pd.DataFrame, names: list[str], xlabel: str, ax: plots.Axes
) -> plots.Figure:
    """Plot `names` of a frame by segment and value, with a panel for each kind."""
    groups: dict[str, dict[str, pd.DataFrame]] = {}
    for name in names:
        kind, _, mode = name.partition("[")
        groups.setdefault(kind, {})[mode[:-1]] = values.xs(name, level=-1)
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
        return with_bracket(estimate, estimate / error, (decimals, 1))
    return with_bracket(estimate, error, (decimals, decimals))


class SegmentTable(ComparisonTable):
    """What ``segment_table`` returns: a row per segment, a column per value of time.

    Where the columns do not fit a page, text and LaTeX set them in several parts.

    Attributes
    ----------
    values : ResultFrame
        ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``, by segment and value.
    """

    def __init__(
        self,
        values: ResultFrame,
        columns: list[str],
        brackets: str,
        labels: Mapping[str, str],
        axis_label: str,
    ) -> None:
        self.values = values
        self._columns, self._axis_label = columns, axis_label
        frame = values.to_frame()
        decimals = decimals_for(2, np.abs(frame["estimate"]).max() / 10)
        span = 1 if brackets == "none" else 2
        lines = dict(frame.iterrows())
        rows = []
        for segment in frame.index.unique(0):
            cells = [Cell(segment)]
            for name in columns:
                if (segment, name) in lines:
                    cells += _cells(lines[segment, name], brackets, decimals)
                else:
                    cells += [Cell()] * span
            rows.append(Row(cells))
        table = Table(
            ["", *(labels.get(name, name) for name in columns)],
            "l" + "rl"[:span] * len(columns),
            rows,
            [1] + [span] * len(columns),
        )
        notes = without_advice(values.attrs["notes"])
        super().__init__(
            Document([table], notes=notes, bracket=BRACKETS[brackets], fold=WIDTH)
        )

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
        names = chosen_values(values, self._columns)
        if values is None:
            names = [name for name in names if name not in ("VTAW", "wage")] or names
        return plot_panels(self.values.to_frame(), names, self._axis_label, ax)
