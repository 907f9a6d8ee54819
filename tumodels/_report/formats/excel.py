"""An Excel sheet, in which a number's decimals, brackets and stars are its format."""

import math
import re
from typing import Any

from tumodels._report.formats.office import FONT, File, imported, target, xml_safe
from tumodels._report.table import INTERVAL, Cell, Document, Table

_NUMBER = re.compile(r"(\D*?)-?\d[\d,]*(?:\.(\d+))?(e[-+]\d+)?(\D*)")
_WIDEST = 60  # characters of a column


def _number_format(text: str) -> str | None:
    """The format that shows a number as `text` does; None if that has no number."""
    if (match := _NUMBER.fullmatch(text)) is None:
        return None
    before, decimals, exponent, after = match.groups("")
    digits = ("#,##0" if "," in text.rstrip(",") else "0") + "." * bool(decimals)
    digits += "0" * len(decimals) + ("E+00" if exponent else "")
    if before == "<":
        return f'[<0.001]"{text}";{digits}'
    before, after = (f'"{part}"' if part else "" for part in (before, after))
    return f"{before}{digits}{after};{before}-{digits}{after}"


def _with_both_limits(table: Table, bracket: str) -> tuple[list[int], list[list[Cell]]]:
    """The columns under each header, and the cells. An interval takes two columns."""
    is_interval = bracket == INTERVAL
    spans = [span + (is_interval and span > 1) for _, span in table.spanned]
    lines = []
    for row in table.unpacked(bracket)[1]:
        cells = list(row.cells)
        for k, cell in enumerate(row.cells):
            if cell.upper is not None:
                lower, upper = cell.text.split(" ")
                cells[k : k + 2] = Cell(lower, cell.value), Cell(upper, cell.upper)
        lines.append(cells)
    return spans, lines


class _Sheet:
    """A worksheet that is filled from the top. `line` is the last row in use."""

    def __init__(self, sheet: Any) -> None:
        self.sheet, self.line = sheet, 0
        self.styles = imported("openpyxl.styles", "openpyxl")
        self.widths: dict[int, int] = {}

    def put(
        self, column: int, cell: Cell, side: str, span: int = 1, **font: Any
    ) -> Any:
        """Write one cell of the current line."""
        place = self.sheet.cell(self.line, column)
        text = xml_safe(cell.symbol.plain if cell.symbol else cell.text)
        is_number = cell.value is not None and math.isfinite(cell.value)
        if is_number and (form := _number_format(text)):
            place.value, place.number_format = cell.value, form
        elif text:
            place.value = text
            place.data_type = "s"  # openpyxl takes "=..." for a formula
            place.quotePrefix = True  # and so would Excel, once the cell is edited
        place.font = self.styles.Font(name=FONT, **{"size": 11} | font)
        place.alignment = self.styles.Alignment(side, "top", wrap_text=not is_number)
        if span > 1:
            self.sheet.merge_cells(
                None, self.line, column, self.line, column + span - 1
            )
        return place

    def widen(self, column: int, text: str, span: int = 1) -> None:
        """Make room for a text."""
        for k in range(column, column + span):
            self.widths[k] = max(self.widths.get(k, 0), math.ceil(len(text) / span))

    def rule(self, line: int, count: int, edge: str, style: str) -> None:
        """Draw a line along the top or the bottom of a row."""
        for column in range(1, count + 1):
            place = self.sheet.cell(line, column)
            edges = {"top": place.border.top, "bottom": place.border.bottom}
            place.border = self.styles.Border(**edges | {edge: self.styles.Side(style)})

    def add_table(self, table: Table, bracket: str) -> None:
        """Write a table between rules."""
        spans, lines = _with_both_limits(table, bracket)
        count, first = sum(spans), self.line + 1
        aligns = iter(table.align)
        sides = []
        for (_, own), span in zip(table.spanned, spans, strict=True):
            letters = [next(aligns) for _ in range(own)]
            letters[1:1] = "r" * (span - own)
            sides += ["left" if letter == "l" else "right" for letter in letters]
        if any(table.header):
            self.line += 1
            column = 1
            for title, span in zip(table.title_cells, spans, strict=True):
                side = "center" if span > 1 else sides[column - 1]
                self.put(column, title, side, span, bold=True)
                self.widen(column, title.text, span)
                column += span
            self.rule(self.line, count, "bottom", "thin")
        for row, cells in zip(table.rows, lines, strict=True):
            self.line += 1
            if row.heading:
                self.put(1, cells[0], "left", count, italic=True)
                continue
            for column, (cell, side) in enumerate(zip(cells, sides, strict=True), 1):
                self.put(column, cell, side)
                self.widen(column, cell.text)
        self.line = max(self.line, first)
        self.rule(first, count, "top", "medium")
        self.rule(self.line, count, "bottom", "medium")

    def add_notes(self, notes: list[str]) -> None:
        """Set the columns' widths, and wrap the notes across them."""
        letter = imported("openpyxl.utils", "openpyxl").get_column_letter
        widths = {k: min(width, _WIDEST) + 3 for k, width in self.widths.items()}
        for column, width in widths.items():
            self.sheet.column_dimensions[letter(column)].width = width
        for note in notes:
            self.line += 1
            self.put(1, Cell(note), "left", len(widths), size=9)
            # Excel does not fit the height of merged cells to their text.
            lines = math.ceil(len(note) / max(sum(widths.values()), 1))
            self.sheet.row_dimensions[self.line].height = 13 * max(lines, 1)


def write(document: Document, path: File, caption: str | None) -> None:
    """Write the tables one below the other, on one sheet."""
    book = imported("openpyxl", "openpyxl").Workbook()
    sheet = _Sheet(book.active)
    sheet.sheet.title = "Table"
    sheet.sheet.sheet_view.showGridLines = False
    if title := caption or document.title:
        sheet.line += 1
        sheet.put(
            1, Cell(title), "left", bold=True
        ).alignment = sheet.styles.Alignment()
    for position, table in enumerate(document.tables):
        sheet.line += position > 0
        sheet.add_table(table, document.bracket)
    sheet.add_notes(document.notes)
    book.save(target(path))
