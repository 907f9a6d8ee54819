"""The user's choice of a table's rows: ``keep``, ``drop``, ``order``, ``add_rows``."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tumodels._messages import counted, suggestion
from tumodels._report.labels import Wording
from tumodels._report.table import Cell, Row, cell_of, yes_or_no
from tumodels.exceptions import SpecificationError

#: The names of rows or headings, in which ``*`` stands for any text.
Patterns: TypeAlias = str | Sequence[str] | None


@dataclass(frozen=True)
class Line:
    """A row under its heading. One that `is_extra` is shown only if it is asked for."""

    heading: str
    label: Cell
    cells: list[Cell]
    is_extra: bool = False


def _as_list(names: Patterns) -> list[str]:
    if names is None:
        return []
    return list(map(str, names if pd.api.types.is_list_like(names) else [names]))


def _matches(pattern: str, names: Iterable[str]) -> bool:
    expression = ".*".join(map(re.escape, pattern.split("*")))
    return any(re.fullmatch(expression, name, re.DOTALL) for name in names)


def chosen_lines(
    lines: list[Line], wording: Wording, keep: Patterns, drop: Patterns
) -> list[Line]:
    """The lines that `keep` names, or else all but the extra ones; less `drop`."""
    labels = [wording.aliases(line.label.text) for line in lines]
    headings = [wording.aliases(line.heading) for line in lines]
    known = list(dict.fromkeys(name for names in labels + headings for name in names))
    for argument, patterns in (("keep", keep), ("drop", drop)):
        for pattern in _as_list(patterns):
            if not _matches(pattern, known):
                raise SpecificationError(
                    f"{argument} names {pattern!r}, which is no row of the table. "
                    f"{suggestion(pattern, known)}"
                )
    usual = {line.heading for line in lines if not line.is_extra}
    chosen = []
    for line, label, heading in zip(lines, labels, headings, strict=True):
        wanted, names = ["*"] if keep is None else _as_list(keep), label + heading
        if line.is_extra:  # neither "*" nor a heading with other rows asks for it
            wanted = [pattern for pattern in wanted if pattern.strip("*")]
        asked_as = label if line.is_extra and line.heading in usual else names
        is_dropped = any(_matches(pattern, names) for pattern in _as_list(drop))
        if any(_matches(pattern, asked_as) for pattern in wanted) and not is_dropped:
            chosen.append(line)
    if not chosen:
        raise SpecificationError("keep and drop leave no row in the table.")
    return chosen


def added_lines(
    add_rows: Mapping[Any, Any] | None, names: Sequence[Hashable], widths: list[int]
) -> list[Line]:
    """The user's own rows. Each model has its value in the last of its columns."""
    if add_rows is None:
        return []
    if not hasattr(add_rows, "items"):
        raise SpecificationError(
            'add_rows must be a dict such as {"Controls": ["no", "yes"]}.'
        )
    lines = []
    for label, given in add_rows.items():
        is_by_name = isinstance(given, Mapping) or (
            isinstance(given, pd.Series) and given.index.dtype.kind != "i"
        )
        if is_by_name:
            by_name = {str(name): value for name, value in given.items()}
            for name in by_name.keys() - set(names):
                raise SpecificationError(
                    f"add_rows[{label!r}] names {name!r}, which is no model of the "
                    f"table. {suggestion(name, names)}"
                )
            given = [by_name.get(str(name)) for name in names]
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if len(values) != len(names) or isinstance(given, set | frozenset):
            raise SpecificationError(
                f"add_rows[{label!r}] must be a list of {counted(len(names), 'value')}"
                ", one for each model. None leaves a cell empty."
            )
        cells = []
        for value, width in zip(values, widths, strict=True):
            is_flag = isinstance(value, bool | np.bool_)
            cell = yes_or_no(bool(value)) if is_flag else cell_of(value)
            if type(cell.value) is int and not is_flag and abs(value) < 10_000:
                cell = replace(cell, text=str(value))  # it may well be a year
            elif isinstance(cell.value, float) and 0 < abs(cell.value) < 0.001:
                cell = cell_of(value, -math.floor(math.log10(abs(cell.value))))
            cells += [*[Cell()] * (2 * width - 2), cell, Cell()]
        lines.append(Line("", Cell(str(label)), cells))
    return lines


def in_order(lines: list[Line], wording: Wording, order: Patterns) -> list[Row]:
    """The lines as rows under their headings, with those that `order` names first."""
    keys = _as_list(order)
    texts = [text for line in lines for text in (line.heading, line.label.text)]
    known = list(dict.fromkeys(name for t in texts if t for name in wording.aliases(t)))
    for key in keys:
        if key not in known:
            raise SpecificationError(
                f"order names {key!r}, which is no row of the table. "
                f"{suggestion(key, known)}"
            )

    def rank(*texts: str) -> int:
        names = {name for text in texts for name in wording.aliases(text)}
        return next((k for k, key in enumerate(keys) if key in names), len(keys))

    blocks: dict[str, list[Line]] = {}
    for line in lines:
        blocks.setdefault(line.heading, []).append(line)
    rows = []
    for title in sorted(
        blocks, key=lambda t: rank(t, *(x.label.text for x in blocks[t]))
    ):
        rows.append(Row.titled(title))
        for line in sorted(blocks[title], key=lambda line: rank(line.label.text)):
            rows.append(Row([line.label, *line.cells]))
    return rows
