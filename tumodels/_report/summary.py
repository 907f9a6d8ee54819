"""Laying out the summary of one fitted model."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tumodels._messages import Message
from tumodels._parameters import BLOCKS, DEVIATIONS, Parameter
from tumodels._report.labels import Labels, Phrase, Wording, parameter_label
from tumodels._report.notes import flagged
from tumodels._report.options import Notes, styled
from tumodels._report.table import (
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
from tumodels._value_keys import ValueKey, keyed

WIDTH = 88
SHARE = "Share"
_FORMULAS = ("Interactions", "Utility", "Multipliers", "Scale", "Random", "Classes")


@dataclass(frozen=True)
class Report:
    """A fit as plain data.

    `coefficients` has a row per free parameter: estimate, standard error, statistic,
    p-value and two limits. `values` has an estimate, its error and two limits by value
    of time. `df` are the degrees of freedom of both, infinite for the normal. Those
    of pooled fits also have the columns ``fmi`` and ``df``, which then holds instead.
    `keys` are those of the values of time. `table_notes` and `caveats` stand under a
    table of several fits, and `warnings` and `notes` under the summary. `units` gives
    the fact on the units, for a currency.
    """

    title: str
    facts: dict[str, str]
    counts: dict[str, int]
    covariance: str
    covariance_in_words: str
    search: str
    parameters: Sequence[Parameter]
    fixed: dict[str, float]
    coefficients: pd.DataFrame
    df: float
    statistics: dict[str, float]
    values: pd.DataFrame
    keys: Sequence[ValueKey]
    warnings: list[Message]
    notes: list[Message]
    table_notes: list[Message]
    caveats: list[Message]
    normalised: pd.DataFrame | None = None  # alpha and beta, in the form of `values`
    classes: Sequence[pd.DataFrame] = ()  # each latent class's share and `values`
    value_notes: Sequence[Message] = ()  # on a method other than the delta method
    units: Callable[[str], str] | None = None
    modes: tuple[Hashable, Sequence[Hashable]] | None = None  # the column, its levels

    @property
    def names(self) -> list[str]:
        """The outcomes and the modes, which facts and statistics may name."""
        inner = (p.of_class[1] if p.of_class else p for p in self.parameters)
        outcomes = [p.subscript for p in inner if p.block == DEVIATIONS]
        modes = [str(key.mode) for key in self.keys if key.mode is not None]
        return list(dict.fromkeys(outcomes + modes))


def values_note(notes: Sequence[Message]) -> list[Message]:
    """The note on values of time that are not by the delta method, if they are not."""
    if not notes:
        return []
    first, *rest = notes
    return [first.followed_by(*rest).about("Values of time")]


def _facts(report: Report, yname: str | None, currency: str) -> Table:
    facts = dict(report.facts)
    if yname:
        facts["Outcomes"] = yname
    if report.units and (units := report.units(currency)):
        facts["Units"] = units
    facts["Covariance"] = report.covariance
    if np.isfinite(report.df) and "df" not in report.coefficients:
        facts["Covariance"] += f"; t with {report.df:,.0f} degrees of freedom"
    facts["Search"] = report.search
    if report.warnings:
        facts["Warnings"] = f"{len(report.warnings)}; read them below the tables"
    rows = []
    for name, text in facts.items():
        names = report.names if name in ("Outcomes", "Modes", "Nests") else []
        cells = [Cell(name), Cell(Phrase(text, names, is_formula=name in _FORMULAS))]
        rows.append(Row(cells, is_for_analyst=name == "Warnings"))
    return Table(["", ""], "ll", rows)


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _with_fmi(table: Table, frame: pd.DataFrame, names: list[str]) -> Table:
    """A table with a column of the `frame`'s ``fmi``, if it has one; by row `names`."""
    if "fmi" not in frame:
        return table
    cells = (
        number(frame.at[n, "fmi"], 2) if n in frame.index else Cell() for n in names
    )
    rows = [
        row if row.heading else Row([*row.cells, next(cells)]) for row in table.rows
    ]
    return Table([*table.header, "FMI"], table.align + "r", rows)


def _parameters(report: Report, xname: list[str] | None, alpha: float) -> Table:
    renamed = dict(zip(report.coefficients.index, xname, strict=True)) if xname else {}
    rows, names = [], []
    for block in BLOCKS:
        members = [item for item in report.parameters if item.block == block]
        if members:
            rows.append(Row.titled(block))
        for parameter in members:
            name = parameter.name
            names.append(name)
            label = (
                Cell(renamed[name]) if name in renamed else parameter_label(parameter)
            )
            if name in report.fixed:
                value = report.fixed[name]
                cells = [number(value, decimals_for(4, value)), Cell("(fixed)")]
                rows.append(Row([label, *cells, *[Cell()] * 4]))
                continue
            estimate, error, statistic, pvalue, *rest = report.coefficients.loc[name]
            digits = decimals_for(4, max(abs(estimate), np.nan_to_num(error)), error)
            cells = [number(estimate, digits), number(error, digits)]
            cells += [number(statistic, 2), p_value(pvalue)]
            cells += [number(limit, digits) for limit in rest[:2]]
            rows.append(Row([label, *cells]))
    z = "z" if np.isinf(report.df) else "t"
    header = ["", "Estimate", "Std. err.", z, f"P>|{z}|", *_limits(alpha)]
    return _with_fmi(Table(header, "lrrrrrr", rows), report.coefficients, names)


def _statistics(report: Report) -> Table:
    rows = [
        Row([Cell(Phrase(name, report.names)), cell_of(value)])
        for name, value in report.statistics.items()
    ]
    return Table(["Fit", ""], "lr", rows)


def _values(report: Report, alpha: float, currency: str) -> Table:
    values = report.values
    wage = values["estimate"].get("wage")
    digits = decimals_for(2, values["estimate"].abs().max() / 10)
    rows = []
    keys = keyed(values.index, report.keys)
    for label, line in zip(keys, values.to_numpy()[:, :4], strict=True):
        share = [] if wage is None else [number(100 * line[0] / wage, 1)]
        rows.append(Row([Cell(label), *(number(v, digits) for v in line), *share]))
    header = [f"Values of time ({currency}/hour)", "Estimate", "Std. err."]
    header += _limits(alpha)
    if wage is not None:
        header.append("% of wage")
    table = Table(header, "l" + "r" * (len(header) - 1), rows)
    return _with_fmi(table, values, list(values.index))


def _classes(report: Report, currency: str) -> Table:
    rows = []
    for key in keyed(report.classes[0].index, report.keys):
        label = key.label
        pairs = [
            class_values.loc[label].iloc[:2].tolist() for class_values in report.classes
        ]
        digits = decimals_for(2 + (label == SHARE), np.abs(pairs).max() / 10)
        cells = [c for a, b in pairs for c in with_bracket(a, b, (digits, digits))]
        rows.append(Row([Cell(key), *cells]))
    count = len(report.classes)
    header = [f"By class ({currency}/hour; std. err.)"]
    header += [f"Class {number + 1}" for number in range(count)]
    return Table(header, "l" + "rl" * count, rows, [1] + [2] * count)


def summary_document(
    report: Report,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    currency: str | None,
    labels: Labels,
    digits: int | None,
    notes: Notes,
) -> Document:
    """Facts, parameters, fit statistics and values of time; then warnings and notes."""
    currency = currency or "money"
    tables = [
        _facts(report, yname, currency),
        _parameters(report, xname, alpha),
        _statistics(report),
    ]
    if len(report.values):
        tables.append(_values(report, alpha, currency))
    if len(report.classes) > 1:
        tables.append(_classes(report, currency))
    lines = flagged(report.warnings, values_note(report.value_notes) + report.notes)
    document = Document(tables, title or report.title, list(lines), WIDTH)
    wording = Wording(labels)
    document = styled(document, wording, digits, notes)
    wording.require_used()
    return document
