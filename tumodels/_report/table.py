"""A table as cells, before any output format."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any


@dataclass(frozen=True)
class Symbol:
    """How to typeset a parameter: a Greek letter, a subscript and an interaction."""

    greek: str
    subscript: str = ""
    interaction: str = ""


@dataclass(frozen=True)
class Cell:
    """What a cell shows. A cell with a `value` is a number; any other is text."""

    text: str = ""
    value: float | None = None
    symbol: Symbol | None = None


@dataclass(frozen=True)
class Row:
    """A line of cells, or a heading that spans the table."""

    cells: list[Cell]
    heading: bool = False

    @classmethod
    def titled(cls, title: str) -> "Row":
        """A heading."""
        return cls([Cell(title)], heading=True)


@dataclass(frozen=True)
class Table:
    """Rows under a header.

    `align` has an ``l`` or ``r`` per column. A header with a span of two stands
    over an estimate and its bracket.
    """

    header: list[str]
    align: str
    rows: list[Row]
    spans: list[int] = field(default_factory=list)

    @property
    def spanned(self) -> list[tuple[str, int]]:
        """Each header with the number of columns under it."""
        return list(zip(self.header, self.spans or [1] * len(self.header), strict=True))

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
    return Cell("<0.001", value) if value < 0.001 else number(value, 3)


def cell_of(value: Any, decimals: int = 3) -> Cell:
    """A cell for any value; a missing one is blank."""
    if isinstance(value, bool) or not isinstance(value, Real):
        blank = value is None or str(value) in ("<NA>", "NaT")
        return Cell("" if blank else str(value))
    if isinstance(value, Integral):
        return Cell(f"{int(value):,}", int(value))
    return Cell() if math.isnan(value) else number(float(value), decimals)


def with_bracket(
    estimate: float, inside: float | None, decimals: tuple[int, int], stars: str = ""
) -> list[Cell]:
    """The two cells of an estimate and its bracket."""
    first = number(estimate, decimals[0])
    if inside is None:
        return [first, Cell()]
    return [first, Cell(f"({number(inside, decimals[1]).text}){stars}", inside)]
