"""How to set a table so that it fits a portrait page, in LaTeX or in Word.

Sizes are estimated from the widths of Computer Modern's characters, which Times does
not exceed. Every departure from the plainest layout has a cost: smaller type, brackets
under their estimates, labels on several lines, turning, further pages. The cheapest
layout that fits the width is taken. Only if none does are the columns set in parts.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from tumodels._report.table import Cell, Document, Row, Table

#: The points of a line in LaTeX's standard article, and those that we fill in Word.
ARTICLE, WORD = 345, 425
#: The points of space on each side of a column in LaTeX.
USUAL_GAP = 6
#: The share of the line that a heading may take, and that the notes take at least.
HEADING_WIDTH, NOTES_WIDTH = 0.9, 0.7

#: The ems by which the later lines of a label are indented.
INDENT = 0.8

_HEIGHT = 520  # points, which leave room for a caption
# The points that a table's rules take, and the space above a heading.
_RULES, _HEADING = 30, 5
# The points of an em and between two lines, and the cost.
_FONTS = {
    "small": (9.25, 11, 0.0),
    "footnotesize": (8.5, 9.5, 1.0),
    "scriptsize": (8.0, 8, 2.5),
    "tiny": (6.8, 6, 9.0),
}
_GAP_COSTS = {USUAL_GAP: 0.0, 3: 0.3, 2: 1.5}
_STACKED, _TURNED, _SPLIT_INTERVALS, _FURTHER_PAGE = 1.2, 1.5, 4.0, 2.6
_TITLE_LINE, _LABEL_LINE = 0.4, 1.4  # the cost of each line after the first
_MOST_LINES = 6
_STAR = 0.45  # ems
_EMS = {
    **dict.fromkeys(".,:;[]il'", 0.28),
    **dict.fromkeys(" fj", 0.33),
    **dict.fromkeys("()rstI", 0.39),
    **dict.fromkeys("0123456789*acegoz/", 0.5),
    **dict.fromkeys("-+=<>×~_mw%&", 0.8),
    **dict.fromkeys("MW", 1.0),
}


@lru_cache(4096)
def _ems(text: str) -> float:
    return sum(_EMS.get(char, 0.75 if char.isupper() else 0.56) for char in text)


def _text(cell: Cell) -> str:
    """Text that is as wide as a cell, and can be broken where the cell can."""
    if cell.symbol is None:
        return cell.text
    subscript, rest = cell.symbol.after_letter
    return "O" + subscript.replace(" ", ".") + rest


def _count_lines(text: str, ems: float, indent: float = 0) -> int:
    """The lines that a text takes in a paragraph of some width."""
    lines, used = 0, math.inf
    for word in text.split():
        used += _ems(" ") + _ems(word)
        if used > ems + 1e-9:
            lines, used = lines + 1, _ems(word) + indent * (lines > 0)
    return max(lines, 1)


@lru_cache(4096)
def _narrowest(text: str, lines: int, indent: float = 0) -> float:
    """The least width in ems at which a text takes no more than some lines."""
    if lines == 1:
        return _ems(text)
    words = (_ems(word) + indent * (k > 0) for k, word in enumerate(text.split()))
    ems = max([0.9 * _ems(text) / lines, *words])
    while _count_lines(text, ems, indent) > lines:
        ems += 0.25
    return min(ems + 0.2, _ems(text))


@dataclass(frozen=True)
class PageFit:
    """A table with its size of type, the gap beside a column, and the line's points.

    A title may take `title_lines` lines.
    """

    table: Table
    font: str
    gap: int
    title_lines: int
    room: float

    @property
    def em(self) -> float:
        """The points of an em."""
        return _FONTS[self.font][0]

    def points(self, cell: Cell) -> float:
        """About how wide a cell is on one line."""
        return self.em * _ems(_text(cell))

    @cached_property
    def starred(self) -> list[bool]:
        """Which columns have stars that hang out of them, which only LaTeX can do."""
        if self.room == WORD:
            return [False] * len(self.table.align)
        return [
            side == "c" and any(c.value is not None and "*" in c.text for c in cells)
            for side, cells in zip(self.table.align, self.table.columns, strict=True)
        ]

    def space_after(self, column: int, rows: list[Row]) -> float:
        """The points after a centred column, into which the stars of some rows hang."""
        cells = [row.cells[column] for row in rows if not row.heading]
        bare = [(cell.text.rstrip("*"), cell.text) for cell in cells]
        halves = [(_ems(text) / 2, len(whole) - len(text)) for text, whole in bare]
        ends = [(half, half + _STAR * stars) for half, stars in halves] or [(0, 0)]
        edge, end = map(max, zip(*ends, strict=True))
        return max(2 * self.gap, self.em * (end - edge) + 2)

    def _widths(self, label_lines: int) -> list[float]:
        """The points of each column, if text may take some lines."""
        widths = [
            self.em
            * max(
                (
                    _narrowest(_text(cell), label_lines, INDENT)
                    if cell.value is None
                    else _ems(cell.text.rstrip("*") if hangs else cell.text)
                    for cell in cells
                ),
                default=0,
            )
            for cells, hangs in zip(self.table.columns, self.starred, strict=True)
        ]
        for line in reversed(self.table.header_lines):
            first = 0
            for title, span in line:
                needed = self.em * _narrowest(_text(title), self.title_lines)
                lacking = max(needed - sum(widths[first : first + span]), 0)
                for k in range(first, first + span):
                    widths[k] += lacking / span
                first += span
        return widths

    @cached_property
    def _between(self) -> float:
        """The points between and beside the columns."""
        count, groups = len(self.table.align), len(self.table.header)
        inside = 2 * self.gap if self.room == WORD else self.em / 3
        hanging = [k for k, hangs in enumerate(self.starred) if hangs]
        stars = sum(
            self.space_after(k, self.table.rows) - 2 * self.gap for k in hanging
        )
        stars += self.gap * self.starred[-1] + 4  # and a margin for our estimates
        return 2 * self.gap * groups + inside * (count - groups) + stars

    @cached_property
    def label_lines(self) -> int | None:
        """The fewest lines for a label with which the table fits; None if it cannot."""
        free = self.room - self._between
        if sum(self._widths(_MOST_LINES)) > free:
            return None
        return next(n for n in itertools.count(1) if sum(self._widths(n)) <= free)

    @cached_property
    def widths(self) -> list[float]:
        """The points of each column. Text that is wrapped gets what room is left."""
        widths = self._widths(self.label_lines or _MOST_LINES)
        spare = max(self.room - self._between - sum(widths), 0)
        for k, whole in enumerate(self._widths(1)):
            added = min(max(whole - widths[k], 0), spare)
            widths[k] += added
            spare -= added
        return widths

    @property
    def width(self) -> float:
        """About how many points a line of the table takes."""
        return sum(self.widths) + self._between

    def lines(self, row: Row) -> int:
        """About how many lines the longest text of a row takes."""
        if row.heading:
            return _count_lines(row.cells[0].text, HEADING_WIDTH * self.room / self.em)
        if self.label_lines == 1:
            return 1
        pairs = zip(row.cells, self.widths, strict=True)
        return max(
            _count_lines(_text(cell), width / self.em, INDENT) for cell, width in pairs
        )

    def height(self, rows: list[Row]) -> float:
        """About how many points some rows take. A label runs on beside a bracket."""
        lines = sum(
            max(self.lines(row) - bool(below and below.continues), 1)
            for row, below in itertools.zip_longest(rows, rows[1:])
        )
        return _FONTS[self.font][1] * lines + _HEADING * sum(r.heading for r in rows)

    @property
    def frame_height(self) -> float:
        """About how many points the header and the rules take."""
        lines = len(self.table.header_lines) + self.title_lines - 1
        return _RULES + (_FONTS[self.font][1] + 2) * lines


def _notes_height(notes: list[str], width: float) -> float:
    em, line, _ = _FONTS["scriptsize"]
    ems = max(width, NOTES_WIDTH * ARTICLE) / em
    return line * sum(_count_lines(note, ems) for note in notes)


def _unbroken(rows: list[Row]) -> Iterator[list[Row]]:
    """The runs of rows that no page may part: a heading, an estimate, its bracket."""
    run: list[Row] = []
    for row in rows:
        if run and not (row.continues or run[-1].heading):
            yield run
            run = []
        run.append(row)
    yield run


def pages(
    layouts: list[PageFit], notes: list[str]
) -> list[list[tuple[PageFit, list[Row]]]]:
    """The rows of some tables by page, with room for the notes on the last.

    A block that fits half a page stays whole. Where another is cut, its heading is
    repeated.
    """
    below = min(_notes_height(notes, max(item.width for item in layouts)), _HEIGHT / 2)
    filled: list[list[tuple[PageFit, list[Row]]]] = [[]]
    free = float(_HEIGHT)
    for layout in layouts:
        blocks: list[list[Row]] = []
        for row in layout.table.rows:
            if row.heading or not blocks:
                blocks.append([])
            blocks[-1].append(row)
        rows: list[Row] | None = None  # those of this table on this page
        for block in blocks or [[]]:
            is_short = layout.height(block) < _HEIGHT / 2
            runs = [block] if is_short else list(_unbroken(block))
            for run in runs:
                is_end = layout is layouts[-1] and run is runs[-1]
                is_end &= not blocks or block is blocks[-1]
                needed = layout.height(run) + layout.frame_height * (rows is None)
                if needed + below * is_end > free and filled[-1]:
                    filled.append([])
                    free, rows = _HEIGHT, None
                    if block and block[0].heading and run is not runs[0]:
                        run = [
                            Row.titled(f"{block[0].cells[0].text} (continued)"),
                            *run,
                        ]
                if rows is None:
                    rows = []
                    filled[-1].append((layout, rows))
                    free -= layout.frame_height
                rows += run
                free -= layout.height(run)
    return filled


def _stacked(table: Table, split_intervals: bool = False) -> Table:
    """The table with each bracket under its estimate, to which the stars move."""
    starts = [0, *itertools.accumulate(span for _, span in table.spanned)]
    places = list(itertools.pairwise(starts))

    def column(estimate: Cell, bracket: Cell | None = None) -> list[Cell]:
        if bracket is None or bracket.value is None:
            return [estimate, bracket or Cell()]
        text = bracket.text.rstrip("*")
        estimate = replace(estimate, text=estimate.text + bracket.text[len(text) :])
        texts = text.split(" ") if split_intervals else [text]
        return [estimate, *(replace(bracket, text=part) for part in texts)]

    rows = []
    for row in table.rows:
        if row.heading:
            rows.append(row)
            continue
        columns = [column(*row.cells[a:b]) for a, b in places]
        first, *rest = itertools.zip_longest(*columns, fillvalue=Cell())
        rows.append(Row(list(first)))
        rows += [Row(list(r), continues=True) for r in rest if any(c.text for c in r)]
    align = "".join("c" if b > a + 1 else table.align[a] for a, b in places)
    return replace(table, align=align, rows=rows, spans=[])


def _forms(table: Table, turns: bool) -> Iterator[tuple[float, Table]]:
    """The ways to arrange a table's cells, each with its cost."""
    for cost, form in [(0.0, table), *([(_TURNED, table.turned())] if turns else [])]:
        yield cost, form
        if any(span > 1 for span in form.spans):
            yield cost + _STACKED, _stacked(form)
            if any(cell.upper is not None for r in form.rows for cell in r.cells):
                yield cost + _SPLIT_INTERVALS, _stacked(form, True)


def fitted(
    table: Table, document: Document, room: float, share_page: bool
) -> list[PageFit]:
    """The cheapest layout of one of a document's tables, or of each of its parts.

    If it is to `share_page` with the notes, further pages add to the cost.
    """
    options = itertools.product(
        _forms(table, document.turns), _FONTS, _GAP_COSTS, (1, 2, 4)
    )
    candidates = [
        (
            cost + _FONTS[font][2] + _GAP_COSTS[gap] + _TITLE_LINE * (lines - 1),
            PageFit(form, font, gap, lines, room),
        )
        for (cost, form), font, gap, lines in options
    ]
    best, least = None, math.inf
    for cost, layout in sorted(candidates, key=lambda pair: pair[0]):
        if cost >= least:
            break
        if layout.label_lines is None:
            continue
        cost += _LABEL_LINE * (layout.label_lines - 1)
        if share_page and cost < least:
            cost += _FURTHER_PAGE * min(len(pages([layout], document.notes)) - 1, 3)
        if cost < least:
            best, least = layout, cost
    if best is not None:
        return [best]

    def part(columns: Table) -> PageFit:
        return PageFit(columns, "scriptsize", 3, 4, room)

    whole = _stacked(table)
    parts = whole.folded(0, lambda columns: (part(columns).label_lines or 3) > 2)
    return list(map(part, parts))
