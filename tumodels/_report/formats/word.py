"""A Word document, with rules as booktabs draws them."""

import itertools
import re
from typing import Any

from tumodels._report.formats.office import FONT, File, imported, target, xml_safe
from tumodels._report.formats.page import WORD, PageFit, fitted
from tumodels._report.table import GREEK, Cell, Document

_NAMESPACE = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'
_POINTS = {"small": 9, "footnotesize": 8.5, "scriptsize": 8, "tiny": 6.5}
_LINE = 450  # points between margins of an inch, on A4
_TWIPS = 20  # in a point
_HEAVY, _LIGHT = 8, 4  # rules, in eighths of a point


class _Writer:
    """A document to which paragraphs and tables are added."""

    def __init__(self) -> None:
        self.document = imported("docx", "python-docx").Document()
        self.points = imported("docx.shared", "python-docx").Pt
        self._parse = imported("docx.oxml", "python-docx").parse_xml
        sides = imported("docx.enum.text", "python-docx").WD_ALIGN_PARAGRAPH
        self._sides = {"l": sides.LEFT, "c": sides.CENTER, "r": sides.RIGHT}
        section = self.document.sections[0]
        section.left_margin = section.right_margin = self.points(72)
        properties = self.document.core_properties
        properties.author = properties.comments = ""
        style = self.document.styles["Normal"]
        style.font.name, style.font.size = FONT, self.points(8)  # of empty cells
        style.paragraph_format.space_after = self.points(0)
        style.paragraph_format.line_spacing = 1

    def _xml(self, tag: str, inside: str = "") -> Any:
        return self._parse(f"<w:{tag} {_NAMESPACE}>{inside}</w:{tag}>")

    def write(self, paragraph: Any, cell: Cell, size: float, **font: bool) -> None:
        """Add a cell's text to a paragraph."""
        runs: list[tuple[str, dict[str, bool]]] = [(cell.text, {})]
        if cell.symbol:
            subscript, rest = cell.symbol.after_letter
            runs = [
                (GREEK[cell.symbol.greek], {"italic": True}),
                (subscript, {"subscript": True}),
                (rest, {}),
            ]
        elif cell.value is not None:
            text = re.sub("(?<!e)-", "−", cell.text)
            runs = [(text.replace("inf", "∞"), {})]
        for text, own in filter(lambda run: run[0], runs):
            run = paragraph.add_run(xml_safe(text))
            for name, value in {"size": self.points(size), **font, **own}.items():
                setattr(run.font, name, value)

    def add_paragraph(self, text: str, size: float, **font: bool) -> Any:
        """Add text between the tables."""
        paragraph = self.document.add_paragraph()
        paragraph.paragraph_format.space_before = self.points(3)
        self.write(paragraph, Cell(text), size, **font)
        return paragraph

    def _add_row(
        self,
        table: Any,
        layout: PageFit,
        entries: list[tuple[Cell, str, int, dict[str, int]]],
        *,
        is_header: bool = False,
        is_heading: bool = False,
        keep: bool = True,
    ) -> Any:
        """Add cells, each with its side, span and rules, and give the first's XML.

        `keep` holds the row on one page with the next.
        """
        row = table.add_row()
        properties = row._tr.get_or_add_trPr()  # noqa: SLF001
        properties.append(self._xml("cantSplit"))
        if is_header:
            properties.append(self._xml("tblHeader"))
        places = iter(row.cells)
        for cell, side, span, rules in entries:
            place, *others = itertools.islice(places, span)
            if others:
                place = place.merge(others[-1])
            edges = "".join(
                f'<w:{edge} w:val="single" w:sz="{rules[edge]}" w:color="000000"/>'
                for edge in ("top", "bottom")
                if rules.get(edge)
            )
            if edges:
                own = place._tc.get_or_add_tcPr()  # noqa: SLF001
                own.append(self._xml("tcBorders", edges))
            paragraph = place.paragraphs[0]
            paragraph.alignment = self._sides[side]
            paragraph.paragraph_format.keep_with_next = keep
            paragraph.paragraph_format.space_before = self.points(
                4 if is_heading else 1
            )
            self.write(paragraph, cell, _POINTS[layout.font], italic=is_heading)
        return row._tr.tc_lst[0]  # noqa: SLF001

    def add_table(self, layout: PageFit, is_last: bool) -> None:
        """Add a table whose header is repeated on each of its pages."""
        content = layout.table
        table = self.document.add_table(0, len(content.align))
        table.autofit = False
        # Word would break a number that is too wide, so the columns get room to spare.
        stretch = min(_LINE / layout.width, 1.4)
        for column, width in zip(table.columns, layout.widths, strict=True):
            column.width = self.points(stretch * (width + 2 * layout.gap))
        margin = f'w:w="{layout.gap * _TWIPS}" w:type="dxa"'
        margins = self._xml("tblCellMar", f"<w:left {margin}/><w:right {margin}/>")
        table._tbl.tblPr.insert_element_before(margins, "w:tblLook")  # noqa: SLF001
        lines = content.header_lines
        for number, line in enumerate(lines, 1):
            entries, first = [], 0
            for title, span in line:
                is_ruled = number == len(lines) or title.text
                rules = {
                    "top": _HEAVY * (number == 1),
                    "bottom": _LIGHT * bool(is_ruled),
                }
                side = "c" if span > 1 else content.align[first]
                entries.append((title, side, span, rules))
                first += span
            self._add_row(table, layout, entries, is_header=True)
        for row, below in itertools.zip_longest(content.rows, content.rows[1:]):
            is_top = not lines and row is content.rows[0]
            rules = {"top": _HEAVY * is_top, "bottom": _HEAVY * (below is None)}
            span = len(content.align) if row.heading else 1
            pairs = zip(row.cells, content.align, strict=False)
            entries = [(cell, side, span, rules) for cell, side in pairs]
            keep = is_last if below is None else row.heading or below.continues
            label = self._add_row(
                table, layout, entries, is_heading=row.heading, keep=keep
            )
            # A long label must not push the brackets away from their estimates.
            if row.continues:
                label.vMerge = "continue"
            elif below is not None and below.continues:
                label.vMerge = "restart"


def write(document: Document, path: File, caption: str | None) -> None:
    """Write the caption, the tables and the notes."""
    writer = _Writer()
    if title := caption or document.title:
        paragraph = writer.add_paragraph(title, 10, bold=True)
        paragraph.paragraph_format.keep_with_next = True
        paragraph.paragraph_format.space_after = writer.points(4)
    layouts = [
        layout
        for table in document.tables
        for layout in fitted(table, document, WORD, share_page=False)
    ]
    for layout in layouts:
        is_last = layout is layouts[-1]
        writer.add_table(layout, is_last)
        if not is_last or not document.notes:  # Word joins tables that touch
            writer.add_paragraph("", 8)
    for note in document.notes:
        writer.add_paragraph(note, 8)
    writer.document.save(target(path))
