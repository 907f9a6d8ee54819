"""The options that every table takes: ``labels``, ``digits`` and ``notes``.

The fourth, ``currency``, goes into the text that states a table's unit.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from tumodels._messages import require_count
from tumodels._report.labels import Wording
from tumodels._report.table import Cell, Document, Table, number
from tumodels.exceptions import SpecificationError

#: True for a table's own notes, False for none, or the notes to print instead.
Notes: TypeAlias = bool | str | Sequence[str]

_DECIMAL = re.compile(r"-?\d+(?:\.(\d+))?(e[-+]\d+)?|-?inf|n/a")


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


def _rounded_cell(cell: Cell, digits: int) -> Cell:
    if cell.value is None or cell.keeps_decimals:
        return cell
    values = iter([cell.value, cell.upper])

    def rounded(match: re.Match[str]) -> str:
        value = next(values)
        if value is None or not math.isfinite(value):
            return match[0]
        decimals = digits
        # An error of 0.004 must not read as 0.00, unless it is 0 but for rounding.
        if float(match[0]) and not round(value, digits):
            if match[2]:
                return match[0]
            decimals = -math.floor(math.log10(abs(float(match[0]))))
        return number(value, max(decimals, digits)).text

    return replace(cell, text=_DECIMAL.sub(rounded, cell.text))


def _rounded(table: Table, digits: int) -> Table:
    rows = [
        replace(row, cells=[_rounded_cell(cell, digits) for cell in row.cells])
        for row in table.rows
    ]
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
