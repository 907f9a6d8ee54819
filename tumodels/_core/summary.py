"""Laying out the summary of one fitted model."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from tumodels._core.parameters import BLOCKS, Parameter
from tumodels._tables.table import (
    Cell,
    Document,
    Row,
    Symbol,
    Table,
    cell_of,
    decimals_for,
    number,
    p_value,
)

if TYPE_CHECKING:
    from tumodels._core.results import Results

WIDTH = 88
_FACT_WIDTH = 72


def parameter_label(parameter: Parameter) -> Cell:
    """A parameter's name, with its Greek form for the formats that have one."""
    symbol = Symbol(parameter.greek, parameter.subscript, parameter.interaction)
    return Cell(parameter.name, symbol=symbol if parameter.greek else None)


def status_text(results: "Results") -> str:
    """How the search ended, in a few words."""
    estimates = results._estimates
    if estimates.status == "evaluated":
        return "none: evaluated at stated values"
    verdict = (
        "converged" if results.converged else f"NOT CONVERGED ({estimates.status})"
    )
    return f"{verdict}; {estimates.method}, {estimates.iterations} iterations"


def _facts(results: "Results", yname: str | None, currency: str) -> Table:
    facts = dict(results._facts)
    if yname:
        facts["Outcomes"] = yname
    facts["Units"] = facts["Units"].replace("money", currency)
    facts["Covariance"] = results._covariance_label()
    facts["Search"] = status_text(results)
    if results.warnings:
        facts["Warnings"] = f"{len(results.warnings)}; read them below the tables"
    rows = [
        Row([Cell("" if i else name), Cell(line)])
        for name, text in facts.items()
        for i, line in enumerate(textwrap.wrap(text, _FACT_WIDTH))
    ]
    return Table(["", ""], "ll", rows)


def _limits(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _parameters(results: "Results", xname: list[str] | None, alpha: float) -> Table:
    layout = results.model._layout
    renamed = dict(zip(layout.free_names, xname, strict=True)) if xname else {}
    errors, limits = results.bse, results.conf_int(alpha)
    tvalues, pvalues = results.tvalues, results.pvalues
    rows = []
    for block in BLOCKS:
        members = [item for item in layout.parameters if item.block == block]
        rows += [Row.titled(block)] * bool(members)
        for parameter in members:
            name = parameter.name
            label = (
                Cell(renamed[name]) if name in renamed else parameter_label(parameter)
            )
            if name in layout.fixed:
                value = layout.fixed[name]
                cells = [number(value, decimals_for(4, value)), Cell("(fixed)")]
                rows.append(Row([label, *cells, *[Cell()] * 4]))
                continue
            estimate, error = results.params[name], errors[name]
            digits = decimals_for(4, max(abs(estimate), np.nan_to_num(error)), error)
            cells = [number(estimate, digits), number(error, digits)]
            cells += [number(tvalues[name], 2), p_value(pvalues[name])]
            cells += [number(limit, digits) for limit in limits.loc[name]]
            rows.append(Row([label, *cells]))
    z = "t" if results.use_t else "z"
    header = ["", "Estimate", "Std. err.", z, f"P>|{z}|", *_limits(alpha)]
    return Table(header, "lrrrrrr", rows)


def _statistics(results: "Results") -> Table:
    rows = [Row([Cell(name), cell_of(value)]) for name, value in results._statistics]
    return Table(["Fit", ""], "lr", rows)


def _values(results: "Results", alpha: float, currency: str) -> Table:
    values = results.values_of_time(alpha=alpha)
    wage = values["estimate"].get("wage")
    digits = decimals_for(2, values["estimate"].abs().max() / 10)
    rows = []
    for label, line in zip(values.index, values.to_numpy(), strict=True):
        share = [] if wage is None else [number(100 * line[0] / wage, 1)]
        rows.append(Row([Cell(label), *(number(v, digits) for v in line), *share]))
    header = [f"Values of time ({currency}/hour)", "Estimate", "Std. err."]
    header += _limits(alpha) + ["% of wage"] * (wage is not None)
    return Table(header, "l" + "r" * (len(header) - 1), rows)


def summary_document(
    results: "Results",
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    currency: str,
) -> Document:
    """Facts, parameters, fit statistics and values of time; then warnings and notes."""
    tables = [
        _facts(results, yname, currency),
        _parameters(results, xname, alpha),
        _statistics(results),
    ]
    if len(results._values):
        tables.append(_values(results, alpha, currency))
    notes = [f"Warning: {text}" for text in results.warnings]
    notes += [f"Note: {text}" for text in results._notes]
    return Document(tables, title or results.model._title, notes, WIDTH)
