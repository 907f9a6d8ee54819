"""LaTeX that needs booktabs and nothing else."""

import re
import unicodedata

from tumodels._report.formats.page import (
    HEADING_WIDTH,
    LONG_TEXT,
    PARAGRAPH,
    USUAL_GAP,
    PageFit,
    fitted,
    is_wide_heading,
)
from tumodels._report.table import Cell, Document, Symbol, Table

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
    "\n": " ",
    "\r": " ",
}
Submodel = tuple[str, Table]  # the commands that set a table's size, and the table
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def _character(char: str) -> str:
    letter = re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")
    )
    if letter:
        name = letter[2].lower().replace("lamda", "lambda")
        if letter[1] == "SMALL" and name != "omicron":
            return f"$\\{name}$"
        if name.title() in _GREEK_CAPITALS.split():
            return f"$\\{name.title()}$"
    return _ESCAPES.get(char, char)


def escape(text: str) -> str:
    """Text that prints as it is written."""
    return re.sub("-(?=-)", "-{}", "".join(map(_character, str(text))))


def _symbol(symbol: Symbol) -> str:
    subscript = symbol.subscript
    if re.fullmatch("[A-Za-z0-9,]+", subscript):
        subscript = rf"_{{\mathrm{{{subscript}}}}}"
    elif subscript:
        subscript = rf"_{{\mbox{{\scriptsize {escape(subscript)}}}}}"
    times = rf" $\times$ {escape(symbol.interaction)}" if symbol.interaction else ""
    return f"$\\{symbol.greek}{subscript}${times}"


def _cell(cell: Cell) -> str:
    if cell.symbol:
        return _symbol(cell.symbol)
    if cell.value is None:
        return escape(cell.text)
    text = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times10^{\1\2}$", cell.text)
    text = re.sub(r"(?<!\{)-", "$-$", text).replace("<", "$<$")
    text = text.replace("inf", r"$\infty$").replace("[", "{[}")
    return re.sub(r"(\*+)", r"$^{\1}$", text).replace("%", r"\%")


def _columns(table: Table) -> str:
    sides = [
        rf"p{{{PARAGRAPH}\linewidth}}"
        if any(len(r.cells[i].text) > LONG_TEXT for r in table.rows if not r.heading)
        else side
        for i, side in enumerate(table.align)
    ]
    remaining = iter(sides)
    groups = (
        r"@{\ }".join(next(remaining) for _ in range(n)) for _, n in table.spanned
    )
    return "".join(groups)


def _head(table: Table) -> list[str]:
    if not any(table.header):
        return [r"\toprule"]
    titles = [
        escape(title)
        if span == 1
        else rf"\multicolumn{{{span}}}{{c}}{{{escape(title)}}}"
        for title, span in table.spanned
    ]
    return [r"\toprule", " & ".join(titles) + r" \\", r"\midrule"]


def _body(table: Table) -> list[str]:
    lines = []
    for position, row in enumerate(table.rows):
        if row.heading:
            title = rf"\textit{{{escape(row.cells[0].text)}}}"
            if position > 0:
                lines.append(r"\addlinespace")
            side = "l"
            if is_wide_heading(row.cells[0].text):
                side = rf"p{{{HEADING_WIDTH}\linewidth}}"
            count = len(table.align)
            lines.append(rf"\multicolumn{{{count}}}{{{side}}}{{{title}}} \\*")
        else:
            lines.append(" & ".join(map(_cell, row.cells)) + r" \\")
    return [*lines, r"\bottomrule"]


def _environment(name: str, lines: list[str], argument: str = "") -> list[str]:
    return [rf"\begin{{{name}}}{argument}", *lines, rf"\end{{{name}}}"]


def _tabular(table: Table) -> list[str]:
    return _environment(
        "tabular", _head(table) + _body(table), f"{{{_columns(table)}}}"
    )


def _setting(layout: PageFit) -> str:
    """The commands for a layout's size of type, and for its gaps if they are tight."""
    gap = rf"\setlength{{\tabcolsep}}{{{layout.gap}pt}}"
    return f"\\{layout.font}" + ("" if layout.gap == USUAL_GAP else gap)


def _longtables(parts: list[Submodel], title: list[str]) -> list[str]:
    lines = []
    for setting, table in parts:
        head = _head(table)
        first = [*title, r"\\", *head, r"\endfirsthead"] if title else []
        body = [*first, *head, r"\endhead", *_body(table)]
        columns = f"{{{_columns(table)}}}"
        lines += ["{" + setting, *_environment("longtable", body, columns), "}"]
        title = []
    return lines


def _page(parts: list[Submodel], notes: list[str], title: list[str]) -> list[str]:
    """Tables with notes: a float if there is a title."""
    lines = []
    if len(parts) > 1:
        for setting, table in parts:
            lines += _environment("center", [setting, *_tabular(table)])
        lines += notes
    else:
        # The box measures the table, so that the notes take the same width.
        ((setting, table),) = parts
        boxed = ["{" + setting + r"\sbox2{%", *_tabular(table)]
        boxed[-1] += "}%"
        page = _environment("minipage", [r"\usebox2\par\smallskip", *notes], r"{\wd2}")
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
    title = [] if caption is None else [rf"\caption{{{escape(caption)}}}"]
    title += [rf"\label{{{label}}}"] if label else []
    if longtable or len(document.tables) > 1:
        layouts = [fitted(table, document.font, None) for table in document.tables]
        parts = [(_setting(item), table) for item in layouts for table in item.tables]
        if longtable:
            return "\n".join(_longtables(parts, title) + notes) + "\n"
        return "\n".join(_page(parts, notes, title)) + "\n"
    layout = fitted(document.tables[0], document.font, document.notes)
    pages = layout.pages(document.notes)
    lines = []
    for number, tables in enumerate(pages, 1):
        parts = [(_setting(layout), table) for table in tables]
        lines += _page(parts, notes if number == len(pages) else [], title)
        if caption is not None:  # later pages keep the table's number
            again = rf"\caption[]{{{escape(caption)} (continued)}}"
            title = [r"\addtocounter{table}{-1}", again]
        else:
            title = []
    return "\n".join(lines) + "\n"
