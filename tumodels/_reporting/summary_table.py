"""Several fitted models side by side."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from tumodels._core.lr import LRTest
from tumodels._core.messages import require_count, require_option, suggestion
from tumodels._core.parameters import BLOCKS, Parameter
from tumodels._core.results import Results
from tumodels._core.summary import parameter_label
from tumodels._reporting.lr_table import grouped, model_names
from tumodels._tables.export import ComparisonTable
from tumodels._tables.table import (
    Cell,
    Document,
    Row,
    Table,
    cell_of,
    decimals_for,
    number,
    p_value,
    with_bracket,
)
from tumodels.exceptions import DataError, EstimateWarning, SpecificationError

_BLANK = [Cell(), Cell()]
_STAR_LEVELS = (0.1, 0.05, 0.01)
_VALUE_ORDER = ("VoL", "VTAW", "wage", "VTTS", "VTAT")
_NOISE = 1e-7

# An estimate, its standard error (None if it is fixed) and its p-value.
Entry = tuple[float, float | None, float]
Line = tuple[Cell, list[Cell]]


def _estimate_cells(
    entries: list[Entry | None], digits: int, brackets: str, stars: bool
) -> list[Cell]:
    sizes = [max(abs(e[0]), np.nan_to_num(e[1] or 0)) for e in entries if e]
    errors = [e[1] for e in entries if e and e[1] and brackets == "se"]
    decimals = decimals_for(digits, *sizes, *errors)
    cells = []
    for entry in entries:
        if entry is None:
            cells += _BLANK
            continue
        estimate, error, pvalue = entry
        marks = "*" * sum(pvalue < level for level in _STAR_LEVELS) * stars
        if error is None:
            cells += [number(estimate, decimals), Cell("(fixed)")]
        elif brackets == "se":
            cells += with_bracket(estimate, error, (decimals, decimals), marks)
        else:
            cells += with_bracket(
                estimate, estimate / error if error else None, (decimals, 1), marks
            )
    return cells


def _parameter_entry(fit: Results, name: str) -> Entry | None:
    if name in fit.params.index:
        return fit.params[name], fit.bse[name], fit.pvalues[name]
    return (fit.model.fixed[name], None, np.nan) if name in fit.model.fixed else None


def _value_entry(fit: Results, label: str) -> Entry | None:
    if label not in fit._values.index:
        return None
    estimate, error = fit._values.loc[label].iloc[:2]
    if error < _NOISE * abs(estimate) or error == 0:  # as the VoL when theta_w is 0
        return estimate, 0.0, np.nan
    return estimate, error, 2 * stats.norm.sf(abs(estimate / error))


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


def _parameters(fits: list[Results]) -> list[Parameter]:
    return _merged([list(fit.model._layout.parameters) for fit in fits])


def _value_labels(fits: list[Results]) -> list[str]:
    labels = _merged([list(fit._values.index) for fit in fits])
    return sorted(labels, key=lambda label: _VALUE_ORDER.index(label.split("[")[0]))


def _single(cells: Sequence[Any]) -> list[Cell]:
    return [part for cell in cells for part in (cell or Cell(), Cell())]


def _fit_lines(fits: list[Results]) -> list[Line]:
    statistics = [dict(fit._statistics) for fit in fits]
    counts: dict[str, list[int | None]] = {
        "People": [fit.nobs if hasattr(fit, "_time") else None for fit in fits],
        "Trips": [
            fit._choice.nobs if hasattr(fit, "_choice") else None for fit in fits
        ],
        "Parameters": [fit.df_model for fit in fits],
    }
    lines = [
        (Cell(name), _single([cell_of(count) for count in values]))
        for name, values in counts.items()
        if any(values)
    ]
    for name in ("Log-likelihood", "AIC"):
        lines.append((Cell(name), _single([number(s[name], 2) for s in statistics])))
    return lines


def _test_against_earlier(
    fits: list[Results], position: int
) -> tuple[list[int], LRTest] | None:
    """The test against the nearest earlier model that is nested, or else a pair."""
    earlier = range(position - 1, -1, -1)
    pairs = [[j, i] for i, j in itertools.combinations(earlier, 2)]
    pairs.sort(key=lambda pair: sum(fits[i].df_model for i in pair), reverse=True)
    for members in [*([i] for i in earlier), *pairs]:
        restricted = [fits[i] for i in members]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", EstimateWarning)  # the notes tell
                side = restricted if len(members) > 1 else restricted[0]
                return members, fits[position].compare_lr_test(side)
        except (SpecificationError, DataError):  # not nested, or no data to show it
            continue
    return None


def _lr_lines(fits: list[Results], names: list[str]) -> tuple[list[Line], list[str]]:
    found = [_test_against_earlier(fits, i) for i in range(len(fits))]
    if not any(found):
        return [], []
    tests = [item and item[1] for item in found]
    columns = {
        "LR statistic": [test and number(test.statistic, 2) for test in tests],
        "Degrees of freedom": [test and cell_of(test.df) for test in tests],
        "p-value": [test and p_value(test.pvalue) for test in tests],
    }
    notes = [
        [f"LR test against {' + '.join(names[i] for i in item[0])}.", *item[1].notes]
        if item
        else []
        for item in found
    ]
    lines = [(Cell(name), _single(cells)) for name, cells in columns.items()]
    return lines, grouped(names, notes)


def _arranged(
    blocks: dict[str, list[Line]], labels: Mapping[str, str], order: Sequence[str]
) -> list[Row]:
    known = [*blocks, *(label.text for lines in blocks.values() for label, _ in lines)]
    for argument, keys in (("labels", labels), ("order", order)):
        for key in keys:
            if key not in known:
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
        rows += [Row.titled(labels.get(title, title))] * bool(blocks[title])
        for label, cells in sorted(
            blocks[title], key=lambda line: rank_of(line[0].text)
        ):
            shown = Cell(str(labels[label.text])) if label.text in labels else label
            rows.append(Row([shown, *cells]))
    return rows


def summary_table(
    results: Any,
    names: Sequence[str] | None = None,
    *,
    brackets: str = "se",
    stars: bool = False,
    labels: Mapping[str, str] | None = None,
    order: Sequence[str] | None = None,
    digits: int = 3,
    lr_tests: bool = True,
    currency: str = "money",
) -> ComparisonTable:
    """Set fitted models side by side, as in Table 1 of Munizaga et al.

    Parameters
    ----------
    results : list of results
        Any mix of the three models.
    names : list of str, optional
        The column headers.
    brackets : {"se", "t"}
        Show standard errors or t-values.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01.
    labels : dict, optional
        New text for rows or headings, by their present text.
    order : list of str, optional
        Rows or headings to put first, in this order. A row stays under its heading.
    digits : int
        Decimals of the parameters; very small or large rows get more or fewer.
    lr_tests : bool
        Test each model against the nearest one on its left that is nested in it,
        or a joint model against its two parts.
    currency : str
        The unit of money.

    Returns
    -------
    ComparisonTable
        With ``as_text``, ``as_latex``, ``as_html``, ``as_markdown``, ``as_csv`` and
        ``to_frame``.
    """
    fits = list(results) if isinstance(results, list | tuple) else [results]
    if not fits or not all(isinstance(fit, Results) for fit in fits):
        raise SpecificationError("summary_table takes a list of results of fit().")
    require_option("brackets", brackets, ("se", "t"))
    require_count("digits", digits, 0)
    headers = model_names(names, len(fits))
    blocks: dict[str, list[Line]] = {block: [] for block in BLOCKS}
    for parameter in _parameters(fits):
        entries = [_parameter_entry(fit, parameter.name) for fit in fits]
        cells = _estimate_cells(entries, digits, brackets, stars)
        blocks[parameter.block].append((parameter_label(parameter), cells))
    blocks["Fit"] = _fit_lines(fits)
    blocks["LR test"], lr_notes = _lr_lines(fits, headers) if lr_tests else ([], [])
    blocks[f"Values of time ({currency} per hour)"] = [
        (
            Cell(label),
            _estimate_cells(
                [_value_entry(fit, label) for fit in fits], 2, brackets, stars
            ),
        )
        for label in _value_labels(fits)
    ]
    bracket = "std. err." if brackets == "se" else "t"
    first = "Standard errors" if brackets == "se" else "t-values"
    notes = [f"{first} in brackets." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars]
    notes += grouped(
        headers, [[f"Covariance {fit._covariance_label()}."] for fit in fits]
    )
    notes += lr_notes + grouped(headers, [fit._table_notes() for fit in fits])
    rows = _arranged(blocks, labels or {}, order or [])
    table = Table(["", *headers], "l" + "rl" * len(fits), rows, [1] + [2] * len(fits))
    return ComparisonTable(Document([table], notes=notes, bracket=bracket))
