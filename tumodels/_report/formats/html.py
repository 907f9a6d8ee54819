"""HTML, styled inline so that it looks the same in a notebook and in a page."""

import html

from tumodels._report.table import Cell, Document, Table

_RULE = "solid currentColor"
_TABLE = (
    f"border-collapse:collapse;border-top:2px {_RULE};border-bottom:2px {_RULE};"
    "margin:0 0 .6em;width:100%;font-variant-numeric:tabular-nums"
)
# Without it, a notebook would typeset whatever stands between two dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def _escape(text: str) -> str:
    return html.escape(text).encode("ascii", "xmlcharrefreplace").decode()


def _content(cell: Cell) -> str:
    if cell.symbol is None:
        text = _escape(cell.text)
        return text if cell.value is None else text.replace("-", "&minus;")
    symbol = cell.symbol
    subscript, rest = symbol.after_letter
    subscript = f"<sub>{_escape(subscript)}</sub>" if subscript else ""
    return f"&{symbol.greek};{subscript}{_escape(rest)}"


def _with_name(cell: Cell, is_exported: bool) -> str:
    """A symbol's name, for the analyst who points at it."""
    if cell.symbol is None or is_exported:
        return _content(cell)
    return f'<span title="{_escape(cell.text)}">{_content(cell)}</span>'


def _tag(name: str, content: str, style: str, span: int = 1) -> str:
    columns = f' colspan="{span}"' if span > 1 else ""
    return f'<{name}{columns} style="{style}">{content}</{name}>'


def _table(table: Table, is_exported: bool) -> str:
    styles: list[str] = []
    header = []
    for title, span in table.spanned:
        side = "left" if table.align[len(styles)] == "l" else "right"
        if span == 1:
            styles.append(f"text-align:{side};padding:.1em .6em")
        else:
            side = "center"
            styles.append("text-align:right;padding:.1em .15em .1em .9em")
            styles.append("text-align:left;padding:.1em .6em .1em .15em")
        style = f"text-align:{side};padding:.2em .6em;border-bottom:1px {_RULE}"
        header.append(_tag("th", _escape(title), style, span))
    lines = [f"<thead><tr>{''.join(header)}</tr></thead>"] if any(table.header) else []
    lines.append("<tbody>")
    for row in table.rows:
        if row.heading:
            style = "text-align:left;font-style:italic;padding:.6em .6em .1em"
            cells = [_tag("td", _escape(row.cells[0].text), style, len(styles))]
        else:
            pairs = zip(row.cells, styles, strict=True)
            cells = [
                _tag("td", _with_name(cell, is_exported), style)
                for cell, style in pairs
            ]
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return _tag("table", "\n".join([*lines, "</tbody>"]), _TABLE)


def notes(texts: list[str]) -> str:
    """Small paragraphs that do not widen the table above them."""
    style = "font-size:85%;margin:.2em 0;width:0;min-width:100%"
    return "\n".join(_tag("p", _escape(text), style) for text in texts)


def as_html(document: Document, is_exported: bool = False) -> str:
    """One ``div`` with the title, the tables and the notes."""
    title = _tag("p", _escape(document.title), "font-weight:bold;margin:.4em .6em")
    parts = [title] if document.title else []
    parts += [
        *(_table(table, is_exported) for table in document.tables),
        notes(document.notes),
    ]
    opening = f'<div class="{_NO_MATH}" style="display:inline-block">'
    return "\n".join([opening, *parts, "</div>"]) + "\n"
