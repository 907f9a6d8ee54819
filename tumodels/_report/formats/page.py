"""How to set a table so that it fits a page of LaTeX's standard article.

Sizes are estimated from the widths of Computer Modern's characters. The first layout
that fits is taken: smaller type, then brackets under their estimates, then the columns
in several parts.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from tumodels._report.table import Cell, Row, Table

#: A column with a longer text becomes a paragraph, of this share of the line.
LONG_TEXT, PARAGRAPH = 48, 0.4
#: The points of space on each side of a column: LaTeX's own, and in a tight table.
USUAL_GAP, TIGHT_GAP = 6, 3

_WIDTH, _HEIGHT = 345, 480  # points; the height leaves room for a caption and notes
_RULES = 30  # points that a table's header and rules take
# The points of an em, and between two lines.
_FONTS = {"small": (9.25, 11), "footnotesize": (8.5, 9.5), "scriptsize": (8.0, 8)}
_EMS = {
    **dict.fromkeys(".,:;[]il'", 0.28),
    **dict.fromkeys(" fj", 0.33),
    **dict.fromkeys("()rstI", 0.39),
    **dict.fromkeys("0123456789*acegoz/", 0.5),
    **dict.fromkeys("-+=<>×~_mw%&", 0.8),
    **dict.fromkeys("MW", 1.0),
}


@dataclass(frozen=True)
class Layout:
    """The parts of a table, with their size of type and the gap beside a column."""

    tables: list[Table]
    font: str
    gap: int

    @property
    def height(self) -> float:
        """About how many points the parts take, one below the other."""
        line = _FONTS[self.font][1]
        return sum(_RULES + line * len(table.rows) for table in self.tables)


def _ems(text: str) -> float:
    return sum(_EMS.get(char, 0.75 if char.isupper() else 0.56) for char in text)


def _width(table: Table, font: str, gap: int) -> float:
    """About how many points a line of the table takes."""
    em = _FONTS[font][0]
    body = [row.cells for row in table.rows if not row.heading]
    columns = (
        PARAGRAPH * _WIDTH
        if any(len(cells[i].text) > LONG_TEXT for cells in body)
        else em * max((_ems(cells[i].text) for cells in body), default=0)
        for i in range(len(table.align))
    )
    widths = [
        max(
            em * _ems(title), sum(itertools.islice(columns, span)) + em / 3 * (span - 1)
        )
        for title, span in table.spanned
    ]
    return sum(widths) + 2 * gap * len(widths)


def _stacked(table: Table) -> Table:
    """The table with each bracket on a line of its own, under its estimate."""
    starts = [0, *itertools.accumulate(span for _, span in table.spanned)]
    places = list(itertools.pairwise(starts))
    rows = []
    for row in table.rows:
        if row.heading:
            rows.append(row)
            continue
        rows.append(Row([row.cells[start] for start, _ in places]))
        below = [row.cells[a + 1] if b > a + 1 else Cell() for a, b in places]
        if any(cell.text for cell in below):
            rows.append(Row(below))
    align = "".join("c" if b > a + 1 else table.align[a] for a, b in places)
    return Table(table.header, align, rows)


def _layouts(table: Table, fonts: list[str]) -> Iterator[Layout]:
    """The ways to set a table, from the plainest on."""
    forms = [table, _stacked(table)] if any(n > 1 for n in table.spans) else [table]
    for form, font in itertools.product(forms, fonts):
        yield from (Layout([form], font, gap) for gap in (USUAL_GAP, TIGHT_GAP))
    for form, font in itertools.product(forms, fonts[1:] or fonts):
        measure = partial(_width, font=font, gap=TIGHT_GAP)
        yield Layout(form.folded(_WIDTH, measure), font, TIGHT_GAP)


def fitted(table: Table, font: str = "small", one_page: bool = True) -> Layout:
    """The plainest layout that fits, in type no larger than `font`.

    If none is low enough for `one_page`, it is the lowest of those that fit the width.
    """
    layouts = []
    for layout in _layouts(table, list(_FONTS)[list(_FONTS).index(font) :]):
        widest = max(_width(part, layout.font, layout.gap) for part in layout.tables)
        if widest <= _WIDTH and (layout.height <= _HEIGHT or not one_page):
            return layout
        layouts.append((max(widest, _WIDTH), layout.height, layout))
    return min(layouts, key=lambda item: item[:2])[2]
