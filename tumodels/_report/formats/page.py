"""How to set a table so that it fits a page of LaTeX's standard article.

Sizes are estimated from the widths of Computer Modern's characters. The first layout
that fits is taken: smaller type, then brackets under their estimates, then the columns
in several parts. What is still too tall goes on further pages.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

from tumodels._report.table import Cell, Row, Table

#: A column with a longer text becomes a paragraph, of this share of the line.
LONG_TEXT, PARAGRAPH = 48, 0.4
#: A heading that is wider than this share of the line becomes such a paragraph.
HEADING_WIDTH = 0.9
#: The points of space on each side of a column: LaTeX's own, and in a tight table.
USUAL_GAP, TIGHT_GAP = 6, 3

_WIDTH, _HEIGHT = 345, 520  # points; the height leaves room for a caption
# The points that a table's header and rules take, and the space above a heading.
_RULES, _HEADING = 42, 5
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
class PageFit:
    """The parts of a table, with their size of type and the gap beside a column."""

    tables: list[Table]
    font: str
    gap: int

    @property
    def height(self) -> float:
        """About how many points the parts take, one below the other."""
        return sum(_RULES + self._rows_height(table.rows) for table in self.tables)

    def _rows_height(self, rows: list[Row]) -> float:
        line = _FONTS[self.font][1]
        return sum(line * self._lines(row) + _HEADING * row.heading for row in rows)

    def _lines(self, row: Row) -> int:
        """The lines that a row takes, where a paragraph is about nine tenths full."""
        text = max((cell.text for cell in row.cells), key=len)
        if not (is_wide_heading(text) if row.heading else self._has_paragraphs):
            return 1
        width = 0.9 * _WIDTH * (HEADING_WIDTH if row.heading else PARAGRAPH)
        return max(math.ceil(_FONTS[self.font][0] * _ems(text) / width), 1)

    @cached_property
    def _has_paragraphs(self) -> bool:
        rows = (row for table in self.tables for row in table.rows if not row.heading)
        return any(len(cell.text) > LONG_TEXT for row in rows for cell in row.cells)

    def pages(self, notes: list[str]) -> list[list[Table]]:
        """The parts by page, with room for the notes on each.

        A part that is taller than a page is cut, at a heading where that is possible.
        """
        room = _room(notes)
        pages: list[list[Table]] = []
        free = 0.0
        for table in self.tables:
            pieces: list[list[Row]] = [[]]
            tallest = _FONTS[self.font][1] * max(
                map(self._lines, table.rows), default=1
            )
            for block in _blocks(table.rows, int((room - _RULES) / tallest) - 2):
                if pieces[-1] and _RULES + self._rows_height(pieces[-1] + block) > room:
                    pieces.append([])
                pieces[-1] += block
            for rows in pieces:
                height = _RULES + self._rows_height(rows)
                if height > free:
                    pages.append([])
                    free = room
                pages[-1].append(replace(table, rows=rows))
                free -= height
        return pages


def _blocks(rows: list[Row], most: int) -> Iterator[list[Row]]:
    """The rows from each heading to the next, cut at a label after `most` rows."""
    block: list[Row] = []
    for row in rows:
        if block and (row.heading or (len(block) >= most and row.cells[0].text)):
            yield block
            block = []
        block.append(row)
    yield block


def _room(notes: list[str]) -> float:
    """The points of a page that the notes leave, and at least half of it."""
    em, line = _FONTS["scriptsize"]
    lines = sum(math.ceil(em * _ems(note) / (0.8 * _WIDTH)) for note in notes)
    return max(_HEIGHT - line * lines, _HEIGHT / 2)


def _ems(text: str) -> float:
    return sum(_EMS.get(char, 0.75 if char.isupper() else 0.56) for char in text)


def is_wide_heading(text: str) -> bool:
    """Whether a heading must be wrapped, in the largest type."""
    return _FONTS["small"][0] * _ems(text) > HEADING_WIDTH * _WIDTH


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
    return Table(table.header, align, rows, groups=table.groups)


def _layouts(table: Table, fonts: list[str]) -> Iterator[PageFit]:
    """The ways to set a table, from the plainest on."""
    forms = [table, _stacked(table)] if any(n > 1 for n in table.spans) else [table]
    for form, font in itertools.product(forms, fonts):
        yield from (PageFit([form], font, gap) for gap in (USUAL_GAP, TIGHT_GAP))
    for form, font in itertools.product(forms, fonts[1:] or fonts):
        measure = partial(_width, font=font, gap=TIGHT_GAP)
        yield PageFit(form.folded(_WIDTH, measure), font, TIGHT_GAP)


def fitted(table: Table, font: str, notes: list[str] | None) -> PageFit:
    """The plainest layout that fits, in type no larger than `font`.

    It is to share one page with its `notes`, unless they are None. If no layout is low
    enough for that, it is the lowest of those that fit the width.
    """
    layouts = []
    for layout in _layouts(table, list(_FONTS)[list(_FONTS).index(font) :]):
        widest = max(_width(part, layout.font, layout.gap) for part in layout.tables)
        if widest <= _WIDTH and (notes is None or layout.height <= _room(notes)):
            return layout
        layouts.append((max(widest, _WIDTH), layout.height, layout))
    return min(layouts, key=lambda item: item[:2])[2]
