"""The options that every table takes: ``labels``, ``digits`` and ``notes``.

The fourth, ``currency``, goes into the text that states a table's unit.
"""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from tumodels._messages import require_count
from tumodels._report.labels import Wording
from tumodels._report.table import Cell, Document, Table
from tumodels.exceptions import SpecificationError

#: True for a table's own notes, False for none, or the notes to print instead.
Notes: TypeAlias = bool | str | Sequence[str]

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?|-?inf|n/a")
_FIXED_POINT = re.compile(r"(?<![\d.e+-])-?\d+(?:\.\d+)?(?![\d.e])")


class _Unstated(int):
    """The default of ``summary_table``'s digits, as opposed to a 3 from the user."""


OWN_DIGITS = _Unstated(3)


def chosen_notes(own: Iterable[str], notes: Notes) -> list[str]:
    """The notes that ``notes=`` asks for, of a table that has its `own`."""
    if isinstance(notes, bool | np.bool_):
        return list(own) if notes else []
    texts = [notes] if isinstance(notes, str) else notes
    if isinstance(texts, Iterable):
        texts = list(texts)
        if all(isinstance(item, str) for item in texts):
            return texts
    raise SpecificationError(
        f"notes must be True, False or a list of strings, not {notes!r}."
    )


def _decimals(cell: Cell, digits: int) -> int:
    """The decimals at which no number of a cell reads as 0, unless it did before.

    That is, an error of 0.004 gets three, and one of 1e-17 from rounding gets no more.
    """
    if cell.value is None or cell.keeps_decimals:
        return digits
    sizes = [abs(float(text)) for text in _FIXED_POINT.findall(cell.text)]
    lost = [size for size in sizes if 0 < size < 0.55 * 10.0**-digits]
    return -math.floor(math.log10(min(lost))) if lost else digits


def _rounded_cell(cell: Cell, decimals: int) -> Cell:
    if cell.value is None or cell.keeps_decimals:
        return cell
    values = iter([cell.value, cell.upper])

    def rounded(match: re.Match[str]) -> str:
        value = next(values)
        is_fixed_point = _FIXED_POINT.fullmatch(match[0])
        if value is None or not is_fixed_point:
            return match[0]
        return f"{value:z.{decimals}f}"

    return replace(cell, text=_NUMBER.sub(rounded, cell.text))


def _rounded(table: Table, digits: int) -> Table:
    """A table under ``digits=``. An estimate has the decimals of its bracket."""
    rows = []
    for row in table.rows:
        cells, remaining = [], iter(row.cells)
        for _, span in table.spanned:
            group = list(itertools.islice(remaining, span))
            decimals = max((_decimals(cell, digits) for cell in group), default=digits)
            cells += [_rounded_cell(cell, decimals) for cell in group]
        rows.append(replace(row, cells=cells))
    return replace(table, rows=rows)


def styled(
    document: Document, wording: Wording, digits: int | None = None, notes: Notes = True
) -> Document:
    """A newly built document under the user's options."""
    tables = [wording.table(table) for table in document.tables]
    if digits is not None and digits is not OWN_DIGITS:
        require_count("digits", digits, 0)
        tables = [_rounded(table, int(digits)) for table in tables]
    lines = chosen_notes(map(wording.note, document.notes), notes)
    return replace(document, tables=tables, notes=lines)
