"""Advice for a mode that lacks an attribute on all its rows, as an opt-out does."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Ints
from tumodels._formulas.parsing import mentions
from tumodels._formulas.variables import Variables
from tumodels._input.frames import categories, plain, uncategorised
from tumodels._input.screening import Finding, Screening
from tumodels._mode_choice.specification.options import ChoiceOptions

_GAPS = ("missing_value", "hidden_missing_value", "undefined_term")  # findings' codes


def _filling(
    spec: ChoiceOptions, variables: Variables, others: pd.DataFrame, name: Hashable
) -> str:
    """Code for the value that a blank should get, given the rows of other modes."""
    values = plain(others[name])
    by_trip = values.groupby(categories(others[spec.trip])[0])
    if by_trip.count().max() > 1 and by_trip.nunique().max() == 1:
        # A trait of the trip, such as income, is the same whatever is chosen.
        return f"data.groupby({spec.trip!r})[{name!r}].transform('first')"
    if values.dtype.kind == "m":
        return "pd.Timedelta(0)"
    if name in spec.reading.numeric:
        values = uncategorised(values)
    coded = any(
        mentions(code).category == name and mentions(code).alone is None
        for code in variables.factors
    )
    if values.dtype.kind in "if" and not coded:
        return "0"
    # A level of its own would only repeat the mode's constant.
    return repr(categories(values)[1].tolist()[0])


def _remedy(
    spec: ChoiceOptions,
    variables: Variables,
    finding: Finding,
    frame: pd.DataFrame,
    labels: list[Hashable],
    others: Bools,
) -> str:
    name = finding.column
    opening = (
        f"That is so on every row of {', '.join(map(repr, labels))}. If this is an "
        "opt-out, which has no such attribute, keep its rows"
    )
    if spec.mode in variables.columns:
        opening += "."
    else:
        opening += f", and see that it has a constant, such as C({spec.mode}) gives."
    if name not in frame.columns:
        mode = spec.mode if str(spec.mode).isidentifier() else f"Q({spec.mode!r})"
        return (
            f"{opening} Then write the term as np.where({mode}.isin({labels!r}), 0, "
            f"{name}); if it makes categories, widen the first to hold these rows."
        )
    columns = list(dict.fromkeys([spec.trip, name]))
    value = _filling(spec, variables, frame.loc[others, columns], name)
    rows = f"data[{spec.mode!r}].isin({labels!r})"
    return (
        f"{opening} Then set data[{name!r}] = {_column(frame, name, value)}.mask("
        f"{rows}, {value}). For any other mode, fill in the true values."
    )


def _column(frame: pd.DataFrame, name: Hashable, value: str) -> str:
    """Code for a column that can take a value, which its categories may lack."""
    if value == "0" and isinstance(frame[name].dtype, pd.CategoricalDtype):
        return f"data[{name!r}].astype(float)"
    return f"data[{name!r}]"


def advise_on_blanks(
    spec: ChoiceOptions,
    variables: Variables,
    screening: Screening,
    modes: tuple[Ints, pd.Index],
    available: Bools,
) -> None:
    """Replace the remedy of each gap that covers some modes whole, and not all."""
    mode, labels = modes
    attributes = [*variables.columns, *variables.factors, spec.weights, spec.person]
    for place, finding in enumerate(list(screening.recorded)):
        if finding.code not in _GAPS or finding.column not in attributes:
            continue
        # Terms are not computed on the rows that go for another reason.
        rows = available & (mode >= 0)
        if finding.column not in screening.frame.columns:
            rows &= finding.rows | ~screening.flagged("drop")
        whole = pd.Series(finding.rows[rows]).groupby(mode[rows]).all()
        if not whole.any() or whole.all():
            continue
        blank = labels[whole.index[whole]].tolist()
        others = rows & ~finding.rows
        remedy = _remedy(spec, variables, finding, screening.frame, blank, others)
        screening.recorded[place] = replace(finding, remedy=remedy)
        if finding.action == "drop":
            offered = np.isin(mode, whole.index[whole]) & finding.rows
            reason = "no value for a mode, so every trip that offers it is dropped"
            screening.add(
                offered,
                finding.column,
                reason,
                remedy,
                "warn",
                code="mode_without_value",
            )
