"""Several fitted models side by side."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tumodels._messages import Message, listed, suggestion
from tumodels._parameters import BLOCKS, MEMBERSHIP, PREFERENCES, Parameter
from tumodels._report.export import ComparisonTable, Notes, with_notes
from tumodels._report.labels import Wording
from tumodels._report.notes import without_advice
from tumodels._report.segments import BRACKETS
from tumodels._report.summary import SHARE, Report, parameter_label, values_note
from tumodels._report.table import (
    Cell,
    Document,
    Row,
    Symbol,
    Table,
    cell_of,
    decimals_for,
    number,
    p_value,
    with_bracket,
    with_interval,
)
from tumodels._value_keys import ValueKey
from tumodels.exceptions import SpecificationError

_BLANK = [Cell(), Cell()]
_STAR_LEVELS = (0.1, 0.05, 0.01)
# The rows of values come in this order, and any other kind follows them.
_KINDS = ("VoL", "VTAW", "wage", "VTTS", "VTAT")
_NOISE = 1e-7

_BRACKETS = {"se": "Standard errors", "t": "t-values", "ci": "95% confidence intervals"}

# An estimate, its standard error (None if it is fixed), its p-value and its interval.
Entry = tuple[float, float | None, float, tuple[float, float]]
Line = tuple[Cell, list[Cell]]
# The positions of the models that one was tested against, and the test or its refusal.
Test = tuple[list[int], Any]


def _estimate_cells(
    entries: list[Entry | None], digits: int, brackets: str, stars: bool
) -> list[Cell]:
    sizes = [max(abs(e[0]), np.nan_to_num(e[1] or 0)) for e in entries if e]
    errors = [e[1] for e in entries if e and e[1] and brackets != "t"]
    decimals = decimals_for(digits, *sizes, *errors)
    cells = []
    for entry in entries:
        if entry is None:
            cells += _BLANK
            continue
        estimate, error, pvalue, limits = entry
        marks = "*" * sum(pvalue < level for level in _STAR_LEVELS) if stars else ""
        if error is None:
            cells += [number(estimate, decimals), Cell("(fixed)")]
        elif brackets == "ci":
            cells += with_interval(estimate, limits, decimals, marks)
        elif brackets == "se":
            cells += with_bracket(estimate, error, (decimals, decimals), marks)
        else:
            cells += with_bracket(
                estimate, estimate / error if error else None, (decimals, 1), marks
            )
    return cells


def _parameter_entry(fit: Report, parameter: Parameter) -> Entry | None:
    name = parameter.name
    matches = (
        p for p in fit.parameters if (p.name, p.block) == (name, parameter.block)
    )
    if (match := next(matches, None)) is None:
        return None
    if name in fit.fixed:
        return fit.fixed[name], None, np.nan, (np.nan, np.nan)
    estimate, error, _, pvalue, lower, upper, *_ = fit.coefficients.loc[name]
    return estimate, error, pvalue if match.starred else np.nan, (lower, upper)


def _value_entry(values: pd.DataFrame | None, key: ValueKey, df: float) -> Entry | None:
    label = key.label
    if values is None or label not in values.index:
        return None
    estimate, error, lower, upper = values.loc[label].iloc[:4]
    if error < _NOISE * abs(estimate) or error == 0:  # as the VoL when theta_w is 0
        return estimate, 0.0, np.nan, (estimate, estimate)
    if key.kind in ("wage", SHARE) or key.statistic == "sd":  # these are never 0
        pvalue = np.nan
    elif "pvalue" in values and not np.isnan(values.loc[label, "pvalue"]):
        pvalue = values.loc[label, "pvalue"]
    else:
        pvalue = 2 * stats.t.sf(abs(estimate / error), df)
    return estimate, error, pvalue, (lower, upper)


def _merged(orders: list[list[Any]]) -> list[Any]:
    """One order that keeps each item right after its predecessor in its own list."""
    merged: list[Any] = []
    for order in orders:
        place = len(merged)
        for item in order:
            if item not in merged:
                merged.insert(place, item)
            place = merged.index(item) + 1
    return merged


def _by_class(fit: Report) -> list[Report]:
    """A latent class model as a column for each class, and then one for them all."""
    if len(fit.classes) < 2:
        return [fit]

    def column(number: int | None, **changes: Any) -> Report:
        members = {
            p.name: p.of_class[1] if p.of_class else p
            for p in fit.parameters
            if (p.of_class and p.of_class[0]) == number
        }
        table = fit.coefficients[fit.coefficients.index.isin(members)]
        names = {name: parameter.name for name, parameter in members.items()}
        return replace(
            fit,
            parameters=list(members.values()),
            coefficients=table.rename(names),
            fixed={names[n]: value for n, value in fit.fixed.items() if n in names},
            **changes,
        )

    blank: dict[str, Any] = {"counts": {}, "statistics": {}}
    by_class = [
        column(k, values=v, normalised=v, **blank) for k, v in enumerate(fit.classes, 1)
    ]
    return [*by_class, column(None)]


def _parameters(fits: list[Report]) -> list[Parameter]:
    rows = [{(p.name, p.block): p for p in fit.parameters} for fit in fits]
    every = {key: p for by_key in rows for key, p in by_key.items()}
    return [every[key] for key in _merged(list(map(list, rows)))]


def _value_keys(fits: list[Report]) -> list[ValueKey]:
    """The values of time of all fits, in the order of the table's rows."""
    keys = _merged(
        [[key for key in fit.keys if key.label in fit.values.index] for fit in fits]
    )
    kinds = list(dict.fromkeys([*_KINDS, *(key.kind for key in keys)]))
    return sorted(keys, key=lambda key: (kinds.index(key.kind), key.statistic))


def _single(cells: Sequence[Cell | None]) -> list[Cell]:
    return [part for cell in cells for part in (cell or Cell(), Cell())]


def _fit_lines(fits: list[Report]) -> list[Line]:
    statistics = [fit.statistics for fit in fits]
    counts: dict[str, list[float | None]] = {
        name: [fit.counts.get(name) for fit in fits] for name in ("People", "Trips")
    }
    for name in ("Imputations", "Parameters"):
        counts[name] = [s.get(name) for s in statistics]
    lines = [
        (Cell(name), _single([cell_of(count) for count in values]))
        for name, values in counts.items()
        if any(values)
    ]
    for name in ("Log-likelihood", "AIC"):
        cells = [number(s[name], 2) if name in s else None for s in statistics]
        if any(cells):
            lines.append((Cell(name), _single(cells)))
    return lines


def _test_lines(
    by_model: list[Test | None],
    names: list[str],
    widths: list[int],
    title: str,
    statistic_name: str,
) -> tuple[list[Line], list[Message]]:
    if not any(by_model):
        return [], []
    tests: list[Any] = []
    for item, width in zip(by_model, widths, strict=True):
        test = None if item is None or isinstance(item[1], Message) else item[1]
        tests += [None] * (width - 1) + [test]
    columns = {
        f"{statistic_name} statistic": [
            test and number(test.statistic, 2) for test in tests
        ],
        "Degrees of freedom": [test and cell_of(test.df) for test in tests],
        "p-value": [test and p_value(test.pvalue) for test in tests],
    }
    notes: list[list[Message]] = []
    for item in by_model:
        if item is None or isinstance(item[1], Message):
            notes.append([item[1]] if item else [])
        else:
            against = " + ".join(names[i] for i in item[0])
            pair = Message("tested_against", f"{title} test against {against}.")
            notes.append([pair, *item[1].notes])
    lines = [(Cell(name), _single(cells)) for name, cells in columns.items()]
    return lines, grouped(names, notes)


def grouped(names: list[str], by_model: list[list[Message]]) -> list[Message]:
    """Each note once, after the names of the models that it is about."""
    if len(names) == 1:
        return list(dict.fromkeys(by_model[0]))
    owners: dict[Message, list[str]] = {}
    for name, notes in zip(names, by_model, strict=True):
        for note in notes:
            owners.setdefault(note, []).append(name)
    return [note.about(listed(who, 99)) for note, who in owners.items()]


def _errors_note(fit: Report) -> Message:
    return Message("covariance", f"Standard errors are {fit.covariance_in_words}.")


def _arranged(
    blocks: dict[str, list[Line]],
    labels: Mapping[str, str],
    order: Sequence[str],
    worded: Mapping[tuple[str, str], Cell],
    words: Collection[str],
) -> list[Row]:
    """The rows of the blocks, in the user's `order` and under their `labels`."""
    known = [*blocks, *(label.text for lines in blocks.values() for label, _ in lines)]
    for argument, keys in (("labels", labels), ("order", order)):
        for key in keys:
            if key not in known and not (keys is labels and key in words):
                raise SpecificationError(
                    f"{argument} names {key!r}, which is no row of the table. "
                    f"{suggestion(key, known)}"
                )
    rank = {key: position for position, key in enumerate(order)}

    def rank_of(*keys: str) -> int:
        return min(rank.get(key, len(rank)) for key in keys)

    rows = []
    for title in sorted(
        blocks, key=lambda t: rank_of(t, *(c.text for c, _ in blocks[t]))
    ):
        if blocks[title]:
            rows.append(Row.titled(labels.get(title, title)))
        for label, cells in sorted(
            blocks[title], key=lambda line: rank_of(line[0].text)
        ):
            shown = worded.get((title, label.text), label)
            shown = Cell(str(labels[label.text])) if label.text in labels else shown
            rows.append(Row([shown, *cells]))
    return rows


def side_by_side(
    fits: list[Report],
    headers: list[str],
    tests: list[Test | None],
    *,
    test_name: str,
    statistic_name: str,
    notes: Notes = True,
    brackets: str,
    stars: bool,
    labels: Mapping[str, str] | None,
    order: Sequence[str] | None,
    digits: int,
    heading: str,
    readable: bool,
) -> ComparisonTable:
    """The table that `tumodels.summary_table` returns."""
    models = fits
    columns = [_by_class(fit) for fit in fits]
    fits = [fit for model_columns in columns for fit in model_columns]
    widths = list(map(len, columns))
    titles = [
        f"{name} {part}".strip()
        for name, width in zip(headers, widths, strict=True)
        for part in [
            *(f"class {k}" for k in range(1, width)),
            "all" if width > 1 else "",
        ]
    ]
    blocks: dict[str, list[Line]] = {block: [] for block in BLOCKS}
    shares = [_value_entry(fit.values, ValueKey(SHARE), fit.df) for fit in fits]
    if any(shares):
        cells = _estimate_cells(shares, 3, brackets, stars)
        blocks[MEMBERSHIP].append((Cell(SHARE), cells))
    for parameter in _parameters(fits):
        entries = [_parameter_entry(fit, parameter) for fit in fits]
        cells = _estimate_cells(entries, digits, brackets, stars)
        blocks[parameter.block].append((parameter_label(parameter), cells))
    for name in ("alpha", "beta"):
        entries = [_value_entry(fit.normalised, ValueKey(name), fit.df) for fit in fits]
        if any(entries):
            cells = _estimate_cells(entries, digits, brackets, stars)
            blocks[PREFERENCES].append((Cell(name, symbol=Symbol(name)), cells))
    blocks["Fit"] = _fit_lines(fits)
    title = test_name[0].upper() + test_name[1:]
    blocks[f"{title} test"], test_notes = _test_lines(
        tests, headers, widths, title, statistic_name
    )
    blocks[heading] = [
        (
            Cell(key.label),
            _estimate_cells(
                [_value_entry(fit.values, key, fit.df) for fit in fits],
                2,
                brackets,
                stars,
            ),
        )
        for key in _value_keys(fits)
    ]
    legend = "* p < 0.1, ** p < 0.05, *** p < 0.01." if stars else ""
    lines = [Message("brackets", f"{_BRACKETS[brackets]} in brackets.", legend)]
    lines += grouped(headers, [[_errors_note(fit)] for fit in models])
    lines += grouped(headers, list(map(values_note, models)))
    lines += test_notes
    lines += grouped(headers, [fit.table_notes + fit.caveats for fit in models])
    labels = {} if labels is None else dict(labels)
    wording = Wording(labels)
    to_word = _parameters(fits) if readable else []
    worded = wording.rows(to_word)
    # A row answers to its name, and to its readable text with or without the labels.
    texts = [*Wording({}).rows(to_word).items(), *worded.items()]
    names = {
        cell.text: name for (_, name), cell in texts if cell.text not in wording.used
    }
    labels = {names.get(key, key): text for key, text in labels.items()}
    order = [names.get(key, key) for key in ([] if order is None else order)]
    rows = _arranged(blocks, labels, order, worded, wording.used)
    owners = [model for model, width in enumerate(widths) for _ in range(width)]
    table = Table(
        ["", *titles], "l" + "rl" * len(fits), rows, [1] + [2] * len(fits), owners
    )
    document = Document(
        [table], notes=without_advice(lines), bracket=BRACKETS[brackets]
    )
    return ComparisonTable(with_notes(document, notes))
