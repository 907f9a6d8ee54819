"""The table of descriptive statistics by segment."""

from collections.abc import Hashable

import pandas as pd

from tumodels._report.frame import ResultFrame
from tumodels._report.notes import without_advice
from tumodels._report.summary import WIDTH
from tumodels._report.table import (
    Cell,
    Document,
    Row,
    Table,
    cell_of,
    decimals_for,
    with_bracket,
)


class Description(ResultFrame):
    """Statistics by segment and variable, which text and LaTeX set as a paper does.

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
        for segment in frame.index.unique(0):
            cells = [Cell(segment), *(cell_of(n.get(segment)) for n in counts.values())]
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
            ["", *counts, *names],
            "l" + "r" * len(counts) + "rl" * len(names),
            rows,
            [1] * (1 + len(counts)) + [2] * len(names),
        )
        notes = ["Means, with standard deviations in brackets."]
        notes += without_advice(self.attrs.get("notes", []))
        return Document([table], notes=notes, fold=WIDTH)
