"""Several fitted models side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tumodels._messages import Message, listed
from tumodels._parameters import (
    BLOCKS,
    MEMBERSHIP,
    PREFERENCES,
    TRUE_EXPENSES,
    Parameter,
)
from tumodels._report.columns import CONSTANT, model_columns
from tumodels._report.export import ComparisonTable
from tumodels._report.labels import Labels, Phrase, Wording, parameter_label
from tumodels._report.notes import without_intervals
from tumodels._report.options import Notes, styled
from tumodels._report.rows import Line, Patterns, added_lines, chosen_lines, in_order
from tumodels._report.segments import BRACKETS
from tumodels._report.summary import SHARE, Report, values_note
from tumodels._report.table import (
    Cell,
    Document,
    Symbol,
    Table,
    cell_of,
    decimals_for,
    number,
    p_value,
    with_bracket,
    with_interval,
    with_t_value,
)
from tumodels._value_keys import ValueKey

_BLANK = [Cell(), Cell()]
_STAR_LEVELS = (0.1, 0.05, 0.01)
# The rows of values come in this order, and any other kind follows them.
_KINDS = ("VoL", "VTAW", "wage", "VTTS", "VTAT")
_NOISE = 1e-7
# The measures of fit in their order. The others follow, and only ``keep`` shows them.
_MEASURES = ("Imputations", "Parameters", "Log-likelihood", "AIC")

_BRACKETS = {"se": "Standard errors", "t": "t-values", "ci": "95% confidence intervals"}

# An estimate, its standard error (None if it is fixed), its p-value and its interval.
Entry = tuple[float, float | None, float, tuple[float, float]]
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
            cells += with_t_value(estimate, error, decimals, marks)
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
    measures = [{**fit.counts, **fit.statistics} for fit in fits]
    usual = ["People", "Trips", *_MEASURES]
    others = _merged([[n for n in fit.statistics if n not in usual] for fit in fits])
    names = [name for fit in fits for name in fit.names]
    lines = []
    for name in usual + sorted(others, key=lambda name: name != "BIC"):
        values = [of_fit.get(name) for of_fit in measures]
        is_large = any(abs(value or 0) >= 100 for value in values)
        cells = _single(
            [cell_of(v, 2 if is_large or name in usual else 3) for v in values]
        )
        if any(cell.text for cell in cells):
            lines.append(Line("Fit", Cell(Phrase(name, names)), cells, name in others))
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
    pairs = []
    for name, item in zip(names, by_model, strict=True):
        if item is None or isinstance(item[1], Message):
            notes.append([item[1]] if item else [])
        else:
            pairs.append(f"{name} against {' + '.join(names[i] for i in item[0])}")
            notes.append(item[1].notes)
    text = f"{title} test of {'; '.join(pairs)}."
    against = [Message("tested_against", text)] if pairs else []
    lines = [Line(f"{title} test", Cell(n), _single(c)) for n, c in columns.items()]
    return lines, against + grouped(names, notes)


def grouped(names: list[str], by_model: list[list[Message]]) -> list[Message]:
    """Each note once, after the names of the models that it is about, unless all."""
    owners: dict[Message, list[str]] = {}
    for name, notes in zip(names, by_model, strict=True):
        for note in notes:
            owners.setdefault(note, []).append(name)
    return [
        note if set(who) == set(names) else note.about(listed(dict.fromkeys(who), 99))
        for note, who in owners.items()
    ]


def _errors_note(fit: Report) -> Message:
    return Message("covariance", f"Standard errors are {fit.covariance_in_words}.")


def _method_notes(fit: Report, brackets: str, stars: bool) -> list[Message]:
    """The note on the method of the values of time, as far as the table shows it."""
    notes = list(fit.value_notes)
    if brackets != "ci":
        notes = without_intervals(notes)
    if stars and any(note.code == "score_intervals" for note in notes):
        text = "Their stars are those of the robust score test."
        notes.append(Message("test_statistic", text))
    elif stars and any(note.code == "percentile_intervals" for note in notes):
        text = "Their stars are from the percentiles of those draws."
        notes.append(Message("test_statistic", text))
    return values_note(notes)


def _estimate_lines(fits: list[Report], brackets: str, stars: bool) -> list[Line]:
    """The lines of the parameters, block by block."""
    lines = []

    def add(block: str, label: Cell, entries: list[Entry | None]) -> None:
        if any(entries):
            cells = _estimate_cells(entries, 3, brackets, stars)
            lines.append(Line(block, label, cells, block == TRUE_EXPENSES))

    shares = [_value_entry(fit.values, ValueKey(SHARE), fit.df) for fit in fits]
    add(MEMBERSHIP, Cell(SHARE), shares)
    for parameter in sorted(_parameters(fits), key=lambda p: p.name != CONSTANT):
        entries = [_parameter_entry(fit, parameter) for fit in fits]
        add(parameter.block, parameter_label(parameter), entries)
    for name in ("alpha", "beta"):
        entries = [_value_entry(fit.normalised, ValueKey(name), fit.df) for fit in fits]
        add(PREFERENCES, Cell(name, symbol=Symbol(name)), entries)
    return sorted(lines, key=lambda line: BLOCKS.index(line.heading))


def side_by_side(
    models: list[Report],
    headers: list[str],
    tests: list[Test | None],
    *,
    test_name: str,
    statistic_name: str,
    heading: str,
    brackets: str,
    stars: bool,
    keep: Patterns,
    drop: Patterns,
    order: Patterns,
    add_rows: Mapping[Any, Any] | None,
    readable: bool,
    labels: Labels,
    digits: int | None,
    notes: Notes,
) -> ComparisonTable:
    """The table that `tumodels.summary_table` returns."""
    columns = list(map(model_columns, models))
    fits = [fit for of_model in columns for _, fit in of_model]
    widths = list(map(len, columns))
    titles = [
        Phrase(f"{name} {part}".strip(), [name, part], parts=(name, part))
        if part
        else name
        for name, of_model in zip(headers, columns, strict=True)
        for part, _ in of_model
    ]
    title = test_name[0].upper() + test_name[1:]
    wording = Wording(labels, readable)
    names = list(map(wording.text, headers))
    test_lines, test_notes = _test_lines(tests, names, widths, title, statistic_name)
    value_lines = []
    for key in _value_keys(fits):
        entries = [_value_entry(fit.values, key, fit.df) for fit in fits]
        cells = _estimate_cells(entries, 2, brackets, stars)
        value_lines.append(Line(heading, Cell(key), cells))
    lines = _estimate_lines(fits, brackets, stars) + _fit_lines(fits)
    lines = chosen_lines(lines + test_lines + value_lines, wording, keep, drop)
    shown = {line.heading for line in lines}
    rows = in_order(lines + added_lines(add_rows, headers, widths), wording, order)

    legend = "* p < 0.1, ** p < 0.05, *** p < 0.01." if stars else ""
    texts = [Message("brackets", f"{_BRACKETS[brackets]} in brackets.", legend)]
    texts += grouped(names, [[_errors_note(fit)] for fit in models])
    if heading in shown:
        texts += grouped(names, [_method_notes(fit, brackets, stars) for fit in models])
    if any(line.heading in shown for line in test_lines):
        texts += test_notes
    texts += grouped(names, [fit.table_notes + fit.caveats for fit in models])
    owners = [model for model, width in enumerate(widths) for _ in range(width)]
    table = Table(
        ["", *titles], "l" + "rl" * len(fits), rows, [1] + [2] * len(fits), owners
    )
    document = Document([table], notes=list(texts), bracket=BRACKETS[brackets])
    document = styled(document, wording, digits, notes)
    wording.require_used()
    return ComparisonTable(document)
