"""A table as cells, before any output format."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real

#: The `Document.bracket` of confidence intervals.
INTERVAL = "interval"
GREEK = {
    "alpha": "α",
    "beta": "β",
    "theta": "θ",
    "lambda": "λ",
    "rho": "ρ",
    "sigma": "σ",
    "phi": "φ",
    "Phi": "Φ",
}
_LONGEST_SUBSCRIPT = 16


@dataclass(frozen=True)
class Symbol:
    """How to typeset a parameter: a Greek letter, a subscript and an interaction."""

    greek: str
    subscript: str = ""
    interaction: str = ""
    remark: str = ""

    @property
    def after_letter(self) -> tuple[str, str]:
        """The subscript and the text after it. A pair or a long one is bracketed."""
        rest = (f" × {self.interaction}" if self.interaction else "") + self.remark
        if len(self.subscript) > _LONGEST_SUBSCRIPT or ", " in self.subscript:
            return "", f"({self.subscript}){rest}"
        return self.subscript, rest

    @property
    def plain(self) -> str:
        """The form for text that has no subscripts, such as ``θ(w)``."""
        subscript, rest = self.after_letter
        return GREEK[self.greek] + (f"({subscript})" if subscript else "") + rest


@dataclass(frozen=True)
class Cell:
    """What a cell shows. A cell with a `value` is a number; any other is text.

    An interval has its lower limit as `value`, and an `upper` one. `paper` is the text
    for a paper's reader, where `text` is a name that the user's code knows. Plain
    text prints that too, unless the cell `is_code`: a parameter's name, or a formula. A
    number `keeps_decimals` if ``digits=`` is not meant for it.
    """

    text: str = ""
    value: float | None = None
    symbol: Symbol | None = None
    upper: float | None = None
    paper: str = ""
    is_code: bool = False
    keeps_decimals: bool = False

    def for_paper(self, keep_code: bool = False) -> "Cell":
        """The cell as a paper prints it."""
        if not self.paper or (keep_code and self.is_code):
            return self
        return replace(self, text=self.paper)


@dataclass(frozen=True)
class Row:
    """A line of cells, or a heading that spans the table.

    Exports leave out a row that `is_for_analyst`. A row `continues` the one above if it
    has that row's brackets.
    """

    cells: list[Cell]
    heading: bool = False
    is_for_analyst: bool = False
    continues: bool = False

    @classmethod
    def titled(cls, title: str) -> "Row":
        """A heading. One with no title only sets the rows below it apart."""
        return cls([Cell(title)], heading=True)


@dataclass(frozen=True)
class Table:
    """Rows under a header.

    `align` has an ``l``, ``c`` or ``r`` per column. A header with a span of two stands
    over an estimate and its bracket. `groups` may have an entry for each header but the
    first; neighbours with the same entry belong together, as the modes' VTTS do.

    `titles` may have each header as a cell, for its symbol. `parts` may have it in two
    lines, such as "VTTS" above "car", or else two empty strings.
    """

    header: list[str]
    align: str
    rows: list[Row]
    spans: list[int] = field(default_factory=list)
    groups: Sequence[Hashable] = ()
    titles: Sequence[Cell] = ()
    parts: Sequence[tuple[str, str]] = ()

    @property
    def spanned(self) -> list[tuple[str, int]]:
        """Each header with the number of columns under it."""
        return list(zip(self.header, self.spans or [1] * len(self.header), strict=True))

    @property
    def title_cells(self) -> list[Cell]:
        """Each header as a cell."""
        return list(self.titles or map(Cell, self.header))

    @cached_property
    def columns(self) -> list[list[Cell]]:
        """The cells of each column, without the headings."""
        body = [row.cells for row in self.rows if not row.heading]
        return [[cells[k] for cells in body] for k in range(len(self.align))]

    @cached_property
    def header_lines(self) -> list[list[tuple[Cell, int]]]:
        """The lines of a typeset header: titles, each with the columns under it."""
        spans = [span for _, span in self.spanned]
        titles = list(zip(self.title_cells, spans, strict=True))
        tops = [above for above, _ in self.parts]
        if not any(a and a == b for a, b in itertools.pairwise(tops)):
            return [titles] if any(self.header) else []
        runs = itertools.groupby(zip(tops, spans, strict=True), lambda pair: pair[0])
        upper = [(Cell(top), sum(span for _, span in run)) for top, run in runs]
        lower = [
            (Cell(below) if above else title, span)
            for (title, span), (above, below) in zip(titles, self.parts, strict=True)
        ]
        return [upper, lower]

    def for_paper(self, keep_code: bool = False) -> "Table":
        """The table with a paper's words in the place of names from the code."""
        titles = [title.for_paper(keep_code) for title in self.title_cells]
        rows = [
            replace(r, cells=[c.for_paper(keep_code) for c in r.cells])
            for r in self.rows
        ]
        return replace(self, header=[t.text for t in titles], rows=rows, titles=titles)

    def turned(self) -> "Table":
        """A table without headings, with a row for each header and the reverse."""
        span = max(span for _, span in self.spanned)
        ends = list(itertools.accumulate(span for _, span in self.spanned))
        corner, *labels = self.title_cells
        rows = []
        for label, (a, b) in zip(labels, itertools.pairwise(ends), strict=True):
            entries = ([*row.cells[a:b], Cell()][:span] for row in self.rows)
            rows.append(Row([label, *itertools.chain(*entries)]))
        titles = [corner, *(row.cells[0] for row in self.rows)]
        count = len(self.rows)
        header = [title.text for title in titles]
        align = "l" + "rl"[:span] * count
        return Table(header, align, rows, [1] + [span] * count, titles=titles)

    @property
    def width(self) -> int:
        """About how many characters a line takes."""
        lines = [self.header, *(self.merged(r) for r in self.rows if not r.heading)]
        return sum(2 + max(map(len, texts)) for texts in zip(*lines, strict=True))

    def only(self, positions: list[int]) -> "Table":
        """Some of the columns, by their header, and the rows with anything in them."""
        ends = [0, *itertools.accumulate(span for _, span in self.spanned)]
        cells = [k for i in positions for k in range(ends[i], ends[i + 1])]
        rows = [
            row if row.heading else replace(row, cells=[row.cells[k] for k in cells])
            for row in self.rows
        ]
        rows = [r for r in rows if r.heading or any(c.text for c in r.cells[1:])]
        pairs = itertools.pairwise([*rows, Row.titled("")])
        return Table(
            [self.header[i] for i in positions],
            "".join(self.align[k] for k in cells),
            [row for row, below in pairs if not (row.heading and below.heading)],
            [self.spanned[i][1] for i in positions],
            titles=[self.title_cells[i] for i in positions],
            parts=[self.parts[i] for i in positions if self.parts],
        )

    def folded(
        self,
        width: float,
        measure: Callable[["Table"], float] = lambda table: table.width,
    ) -> list["Table"]:
        """Tables within a width, each with the labels and some of the columns.

        The columns of a group stay together if they fit on one table. `measure` gives a
        width, by default in characters.
        """
        panels = [[0]]
        columns = range(1, len(self.header))
        group_of = dict(zip(columns, self.groups or columns, strict=True))
        for _, alike in itertools.groupby(columns, group_of.get):
            group = list(alike)
            together = measure(self.only([0, *group])) <= width
            for added in [group] if together else [[i] for i in group]:
                if (
                    len(panels[-1]) > 1
                    and measure(self.only(panels[-1] + added)) > width
                ):
                    panels.append([0])
                panels[-1] += added
        return [self] if len(panels) == 1 else list(map(self.only, panels))

    def unpacked(self, bracket: str) -> tuple[list[tuple[str, str]], list[Row]]:
        """A column for every number: its header and part, and the rows.

        The part is "estimate", or else the `bracket`; an interval gives two columns.
        """
        is_interval = bracket == INTERVAL
        parts = ["estimate", *(["lower", "upper"] if is_interval else [bracket])]
        columns = [
            (title, part)
            for title, span in self.spanned
            for part in (parts if span > 1 else parts[:1])
        ]
        is_bracket = [k == 1 for _, span in self.spanned for k in range(span)]
        rows = []
        for row in self.rows:
            cells = []
            for cell, inside in zip(row.cells, is_bracket, strict=False):
                cells.append(cell)
                if inside and is_interval:
                    cells.append(Cell(value=cell.upper))
            rows.append(Row(cells, row.heading))
        return columns, rows

    def merged(self, row: Row) -> list[str]:
        """A row's texts, one per header."""
        texts = iter(cell.text for cell in row.cells)
        return [
            " ".join(next(texts, "") for _ in range(span)).strip()
            for _, span in self.spanned
        ]


@dataclass(frozen=True)
class Document:
    """Tables with a title and notes."""

    tables: list[Table]
    title: str = ""
    notes: list[str] = field(default_factory=list)
    width: int | None = None
    bracket: str = "std. err."
    turns: bool = False  # whether a wide table may swap its rows and columns
    fold: int | None = None  # in text, the width beyond which a table comes in parts


def decimals_for(digits: int, *values: float) -> int:
    """Decimals that show two digits of the smallest value, and seven in all."""
    sizes = [abs(v) for v in values if math.isfinite(v) and v != 0]
    if not sizes:
        return digits
    needed = 1 - math.floor(math.log10(min(sizes)))
    room = 6 - math.floor(math.log10(max(sizes)))
    return max(0, min(max(digits, min(needed, 6)), room))


def number(value: float, decimals: int) -> Cell:
    """A number, in scientific notation where fixed point would hide or sprawl."""
    if not math.isfinite(value):
        return Cell("n/a" if math.isnan(value) else str(value), value)
    if abs(value) >= 1e9 or (decimals >= 6 and 0 < abs(value) < 1e-5):
        return Cell(f"{value:.2e}", value)
    return Cell(f"{value:z.{decimals}f}", value)


def p_value(value: float) -> Cell:
    """A p-value, which is never printed as zero."""
    text = "<0.001" if value < 0.001 else number(value, 3).text
    return Cell(text, value, keeps_decimals=True)


def yes_or_no(flag: bool) -> Cell:
    """A flag in words, whose number is 1 or 0."""
    return Cell("yes" if flag else "no", int(flag), keeps_decimals=True)


def cell_of(value: object, decimals: int = 3) -> Cell:
    """A cell for any value; a missing one is blank."""
    if isinstance(value, bool) or not isinstance(value, Real):
        blank = value is None or str(value) in ("<NA>", "NaT")
        word = {"True": "yes", "False": "no"}.get(str(value), "")
        return Cell("" if blank else str(value), paper=word)
    if isinstance(value, Integral):
        return Cell(f"{int(value):,}", int(value), keeps_decimals=True)
    return Cell() if math.isnan(value) else number(float(value), decimals)


def with_bracket(
    estimate: float, inside: float | None, decimals: tuple[int, int], stars: str = ""
) -> list[Cell]:
    """The two cells of an estimate and its bracket."""
    first = number(estimate, decimals[0])
    if inside is None:
        return [first, Cell()]
    return [first, Cell(f"({number(inside, decimals[1]).text}){stars}", inside)]


def with_t_value(
    estimate: float, error: float, decimals: int, stars: str = ""
) -> list[Cell]:
    """The two cells of an estimate and its t-value, which has one decimal."""
    ratio = estimate / error if error else None
    first, bracket = with_bracket(estimate, ratio, (decimals, 1), stars)
    return [first, replace(bracket, keeps_decimals=True)]


def with_interval(
    estimate: float, limits: tuple[float, float], decimals: int, stars: str = ""
) -> list[Cell]:
    """The two cells of an estimate and its confidence interval."""
    lower, upper = (number(limit, decimals).text for limit in limits)
    interval = Cell(f"[{lower}, {upper}]{stars}", limits[0], upper=limits[1])
    return [number(estimate, decimals), interval]
