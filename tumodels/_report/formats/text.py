"""Plain text, Markdown and CSV."""

import csv
import io
import math
import re
import textwrap
from dataclasses import replace
from numbers import Integral

from tumodels._report.table import GREEK, Cell, Document, Row, Symbol, Table

_GAP = "  "
_LONGEST_LABEL = 44
_NOTE_WIDTH = 88
_TEXT_WIDTH = 72  # of the text beside a label
_OPENING = r"^\s*(\d+(?=[.)](?: |$))|(?=[-+]))([-+.)])"
_NEGATIVE = re.compile(r"-\d+(\.\d+)?(e[-+]\d+)?")


def _one_line(text: str) -> str:
    return re.sub(r"[\r\n\t]+", " ", text)


def _widths(table: Table) -> list[int]:
    body = [row.cells for row in table.rows if not row.heading]
    widths = [
        max((len(_one_line(cells[i].text)) for cells in body), default=0)
        for i in range(len(table.align))
    ]
    first = 0
    for title, span in table.spanned:
        room = sum(widths[first : first + span]) + span - 1
        widths[first] += max(0, len(title) - room)
        first += span
    return widths


def _line(table: Table, widths: list[int], texts: list[str]) -> str:
    padded = iter(
        text.ljust(width) if side == "l" else text.rjust(width)
        for text, width, side in zip(texts, widths, table.align, strict=True)
    )
    groups = (" ".join(next(padded) for _ in range(n)) for _, n in table.spanned)
    return _GAP.join(groups)


def _header(table: Table, widths: list[int]) -> str:
    titles = []
    first = 0
    for title, span in table.spanned:
        room = sum(widths[first : first + span]) + span - 1
        side = "^" if span > 1 else "<" if table.align[first] == "l" else ">"
        titles.append(f"{_one_line(title):{side}{room}}")
        first += span
    return _GAP.join(titles)


def _table_lines(table: Table, width: int | None) -> tuple[list[str], int]:
    widths = _widths(table)
    blanks = [""] * len(widths)
    others = len(_line(table, widths, blanks)) - widths[0]
    room = min(widths[0], _LONGEST_LABEL) if width is None else width - others
    if table.align.endswith("ll"):  # labelled text needs no stretching
        room = min(room, widths[0])
    widths[0] = max(room, min(widths[0], 12), 1)
    total = others + widths[0]
    lines = [_header(table, widths), "-" * total] if any(table.header) else []
    for position, row in enumerate(table.rows):
        texts = [_one_line(cell.text) for cell in row.cells]
        if row.heading:
            if position > 0:
                lines.append("")
            lines += textwrap.wrap(texts[0], max(total, 40))
            continue
        # A long label stands above its numbers, whole if the page allows.
        if len(texts[0]) > widths[0]:
            lines += textwrap.wrap(texts[0], total, subsequent_indent="  ")
            texts[0] = ""
        lines.append(_line(table, widths, texts))
    return lines, total


def wrapped_notes(notes: list[str], width: int = _NOTE_WIDTH) -> list[str]:
    """Notes as lines with a hanging indent."""
    wrapper = textwrap.TextWrapper(
        width, subsequent_indent="  ", break_on_hyphens=False
    )
    return [line for note in notes for line in wrapper.wrap(note)]


def _wrapped(table: Table) -> Table:
    """A table of labelled text, with a row for each line of that text."""
    rows = []
    for row in table.rows:
        if row.heading or len(row.cells[1].text) <= _TEXT_WIDTH:
            rows.append(row)
            continue
        for i, line in enumerate(textwrap.wrap(row.cells[1].text, _TEXT_WIDTH)):
            rows.append(Row([Cell() if i else row.cells[0], Cell(line)]))
    return replace(table, rows=rows)


def _within(table: Table, width: int, turns: bool) -> list[Table]:
    """A table as it is if it fits, or else turned, or else in parts."""
    if turns and table.width > width >= (turned := table.turned()).width:
        return [turned]
    return table.folded(width)


def as_text(document: Document) -> str:
    """Aligned columns between rules."""
    tables = [_wrapped(t) if t.align == "ll" else t for t in document.tables]
    if fold := document.fold:
        tables = [part for t in tables for part in _within(t, fold, document.turns)]
    parts = [_table_lines(table, document.width) for table in tables]
    width = max(total for _, total in parts)
    lines = [_one_line(document.title).center(width)] if document.title else []
    for part, _ in parts:
        lines += ["=" * width, *part]
    lines.append("=" * width)
    lines += wrapped_notes(document.notes, min(max(width, 60), _NOTE_WIDTH))
    return "\n".join(line.rstrip() for line in lines)


def _markdown(text: str) -> str:
    text = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", _one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _markdown_symbol(symbol: Symbol) -> str:
    subscript, rest = map(_markdown, symbol.after_letter)
    return GREEK[symbol.greek] + (f"<sub>{subscript}</sub>" if subscript else "") + rest


def as_markdown(document: Document) -> str:
    """Pipe tables, as GitHub and Jupyter read them."""
    blocks = [f"**{_markdown(document.title)}**"] if document.title else []
    for table in document.tables:
        sides = []
        first = 0
        for _, span in table.spanned:
            sides.append(":--" if table.align[first] == "l" else "--:")
            first += span
        lines = [[_markdown(title) for title in table.header], sides]
        for row in table.rows:
            texts = [_markdown(text) for text in table.merged(row)]
            if symbol := row.cells[0].symbol:
                texts[0] = _markdown_symbol(symbol)
            if row.heading and texts[0]:
                texts[0] = f"**{texts[0]}**"
            lines.append(texts)
        blocks.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    # A note must not begin a list or a rule.
    notes = (re.sub(_OPENING, r"\1\\\2", _markdown(note)) for note in document.notes)
    return "\n\n".join([*blocks, *notes]) + "\n"


def _field(cell: Cell) -> str:
    if isinstance(cell.value, Integral):
        return str(int(cell.value))
    if cell.value is not None:
        return "" if math.isnan(cell.value) else repr(float(cell.value))
    if _NEGATIVE.fullmatch(cell.text):  # a label that is a number
        return cell.text
    # A spreadsheet would run these as formulas; the apostrophe keeps them text.
    risky = cell.text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell.text}" if risky or cell.text.startswith(("\t", "\r")) else cell.text


def as_csv(document: Document) -> str:
    """Numbers at full precision, with each bracket in a column of its own."""
    rows: list[list[Cell]] = []
    for table in document.tables:
        columns, body = table.unpacked(document.bracket)
        header = [
            Cell(title if part == "estimate" else f"{title} ({part})")
            for title, part in columns
        ]
        if any(table.header):
            rows.append(header)
        rows += [row.cells for row in body]
    rows += [[Cell(note)] for note in document.notes]
    width = max(map(len, rows), default=0)
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(
        [_field(cell) for cell in row] + [""] * (width - len(row)) for row in rows
    )
    return stream.getvalue()
