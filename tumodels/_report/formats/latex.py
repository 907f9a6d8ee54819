"""LaTeX that needs booktabs and nothing else."""

import itertools
import re
import unicodedata

from tumodels._report.formats.page import (
    ARTICLE,
    HEADING_WIDTH,
    INDENT,
    NOTES_WIDTH,
    USUAL_GAP,
    PageFit,
    fitted,
    pages,
)
from tumodels._report.table import Cell, Document, Row, Symbol

_ESCAPES = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*`"},  # these can change a command
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "−": "$-$",
    "×": r"$\times$",
    "\n": " ",
    "\r": " ",
}
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def _character(char: str) -> str:
    if char in _ESCAPES:
        return _ESCAPES[char]
    letter = re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")
    )
    if letter:
        name = letter[2].lower().replace("lamda", "lambda")
        if letter[1] == "SMALL" and name != "omicron":
            return f"$\\{name}$"
        if name.title() in _GREEK_CAPITALS.split():
            return f"$\\{name.title()}$"
    return char


def escape(text: str) -> str:
    """Text that prints as it is written."""
    return re.sub("-(?=-)", "-{}", "".join(map(_character, str(text))))


def _symbol(symbol: Symbol) -> str:
    subscript, rest = symbol.after_letter
    if re.fullmatch("[A-Za-z0-9,]+", subscript):
        subscript = rf"_{{\mathrm{{{subscript}}}}}"
    elif subscript:
        subscript = rf"_{{\mbox{{\tiny {escape(subscript)}}}}}"
    return f"$\\{symbol.greek}{subscript}${escape(rest)}"


def _cell(cell: Cell, hang_stars: bool = False) -> str:
    if cell.symbol:
        return _symbol(cell.symbol)
    if cell.value is None:
        return escape(cell.text)
    text = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times10^{\1\2}$", cell.text)
    text = re.sub(r"(?<!\{)-", "$-$", text).replace("<", "$<$")
    text = text.replace("inf", r"$\infty$").replace("[", "{[}")
    stars = r"\\rlap{$^{\1}$}" if hang_stars else r"$^{\1}$"
    return re.sub(r"(\*+)", stars, text).replace("%", r"\%")


def _paragraph(text: str, width: float, place: str, setting: str) -> str:
    # A share of the line, so that a wider page gives the text more room.
    return rf"\parbox[{place}]{{{width / ARTICLE:.3f}\linewidth}}{{{setting} {text}}}"


def _columns(layout: PageFit, rows: list[Row]) -> str:
    table = layout.table
    groups, first = [], 0
    for _, span in table.spanned:
        groups.append(r"@{\ }".join(table.align[first : first + span]))
        if layout.starred[first]:
            room = layout.space_after(first, rows)
            groups.append(rf"@{{\hspace{{{room:.1f}pt}}}}")
        first += span
    return "{" + "".join(groups) + "}"


def _head(layout: PageFit) -> list[str]:
    lines, header = [r"\toprule"], layout.table.header_lines
    for line in header:
        titles, rules, first = [], [], 0
        for title, span in line:
            text, width = _cell(title), sum(layout.widths[first : first + span])
            if layout.points(title) > width + 0.01:
                side = r"\centering" if first else r"\raggedright"
                text = _paragraph(text, width, "b", side)
            titles.append(
                rf"\multicolumn{{{span}}}{{c}}{{{text}}}" if span > 1 else text
            )
            if title.text:
                rules.append(rf"\cmidrule(lr){{{first + 1}-{first + span}}}")
            first += span
        lines.append(" & ".join(titles) + r" \\")
        lines.append(r"\midrule" if line is header[-1] else "".join(rules))
    return lines


def _line(layout: PageFit, row: Row, overhang: int) -> str:
    """A row, whose label may run on for `overhang` lines beside the rows below."""
    texts = []
    columns = zip(row.cells, layout.widths, layout.starred, strict=True)
    for cell, width, hangs in columns:
        text = _cell(cell, hangs)
        if cell.value is None and layout.points(cell) > width + 0.01:
            text += r"\strut"
            if overhang:
                text += rf"\vspace{{-{overhang}\baselineskip}}"
            text = _paragraph(text, width, "t", rf"\raggedright\hangindent{INDENT}em")
        texts.append(text)
    return " & ".join(texts)


def _body(layout: PageFit, rows: list[Row]) -> list[str]:
    """The lines of some rows. After a starred line end, a longtable has no break."""
    lines: list[str] = []
    overhang = 0  # a long label must not push the brackets away from their estimates
    for row, below in itertools.zip_longest(rows, rows[1:]):
        if not row.heading:
            is_continued = bool(below and below.continues)
            if row.continues:
                overhang = max(overhang - 1, 0)
            else:
                overhang = (layout.lines(row) - 1) * is_continued
            end = rf"[{overhang}\normalbaselineskip]" if overhang else ""
            end = "*" if is_continued else end
            lines.append(_line(layout, row, overhang) + r" \\" + end)
            continue
        if lines:
            lines.append(r"\addlinespace")
        if title := row.cells[0].text:
            is_wide = layout.points(row.cells[0]) > HEADING_WIDTH * ARTICLE
            side = rf"p{{{HEADING_WIDTH}\linewidth}}" if is_wide else "l"
            count, text = len(layout.widths), rf"\textit{{{escape(title)}}}"
            lines.append(rf"\multicolumn{{{count}}}{{{side}}}{{{text}}} \\*")
    return lines


def _environment(name: str, lines: list[str], argument: str = "") -> list[str]:
    return [rf"\begin{{{name}}}{argument}", *lines, rf"\end{{{name}}}"]


def _tabular(layout: PageFit, rows: list[Row]) -> list[str]:
    lines = [*_head(layout), *_body(layout, rows), r"\bottomrule"]
    return _environment("tabular", lines, _columns(layout, rows))


def _setting(layout: PageFit) -> str:
    """The commands for a layout's size of type, and for its gaps if they are tight."""
    gap = rf"\setlength{{\tabcolsep}}{{{layout.gap}pt}}"
    return f"\\{layout.font}" + ("" if layout.gap == USUAL_GAP else gap)


def _longtables(
    layouts: list[PageFit], title: list[str], again: list[str]
) -> list[str]:
    lines = []
    for layout in layouts:
        head, first = _head(layout), []
        if title:
            first = [*title, r"\\", *head, r"\endfirsthead"]
            head = [*again, r"\\", *head] if again else head
        rows = _body(layout, layout.table.rows)
        body = [*first, *head, r"\endhead", r"\bottomrule", r"\endfoot", *rows]
        table = _environment("longtable", body, _columns(layout, layout.table.rows))
        if layout is not layouts[0]:  # every longtable counts as a table
            lines.append(r"\addtocounter{table}{-1}")
        lines += ["{" + _setting(layout), *table, "}"]
        title = []
    return lines


def _page(
    parts: list[tuple[PageFit, list[Row]]], notes: list[str], title: list[str]
) -> list[str]:
    """Tables with notes: a float if there is a title."""
    lines = []
    if len(parts) > 1:
        for layout, rows in parts:
            lines += _environment("center", [_setting(layout), *_tabular(layout, rows)])
        lines += notes
    else:
        # The box measures the table, so that the notes take the same width.
        ((layout, rows),) = parts
        boxed = ["{" + _setting(layout) + r"\sbox2{%", *_tabular(layout, rows)]
        boxed[-1] += "}%"
        least = rf"{NOTES_WIDTH}\linewidth"
        page = _environment(
            "minipage",
            [r"\centerline{\usebox2}\smallskip", *notes],
            rf"{{\ifdim\wd2<{least} {least}\else\wd2\fi}}",
        )
        lines = [*boxed, *page[:-1], page[-1] + "}"]
    if title:
        content = [r"\centering", *title, r"\smallskip", *lines]
        return _environment("table", content, "[htbp]")
    return lines if len(parts) > 1 else _environment("center", lines)


def as_latex(
    document: Document, caption: str | None, label: str | None, longtable: bool
) -> str:
    """Floats if there is a caption; else tables that stand where they are put."""
    notes = [rf"\noindent {escape(note)}\par" for note in document.notes]
    notes = [r"{\scriptsize\raggedright", *notes, "}"] if notes else []
    title, again = [], []
    if caption is not None:
        title = [rf"\caption{{{escape(caption)}}}"]
        again = [rf"\caption[]{{{escape(caption)} (continued)}}"]
    title += [rf"\label{{{label}}}"] if label else []
    share_page = len(document.tables) == 1 and not longtable
    layouts = [
        layout
        for table in document.tables
        for layout in fitted(table, document, ARTICLE, share_page)
    ]
    if longtable:
        return "\n".join(_longtables(layouts, title, again) + notes) + "\n"
    by_page = pages(layouts, document.notes)
    lines = []
    for parts in by_page:
        lines += _page(parts, notes if parts is by_page[-1] else [], title)
        # Later pages keep the table's number.
        title = [r"\addtocounter{table}{-1}", *again] if again else []
    return "\n".join(lines) + "\n"
