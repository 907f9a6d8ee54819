"""One model in several columns of a table: a column for each class, or each mode."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from tumodels._parameters import MODE_CHOICE, MODE_CORRELATIONS, RANDOM, Parameter
from tumodels._report.labels import Spelling, code_and_level, factors_of
from tumodels._report.summary import Report
from tumodels._value_keys import ValueKey, keyed
from tumodels.exceptions import SpecificationError

CONSTANT, _SHARED = "Constant", "all"


def _with_parameters(
    fit: Report, members: dict[str, Parameter], is_shared: bool, **changes: Any
) -> Report:
    """A column with some of a fit's parameters, by their names in that fit."""
    table = fit.coefficients[fit.coefficients.index.isin(members)]
    names = {name: parameter.name for name, parameter in members.items()}
    blank: dict[str, Any] = {"counts": {}, "statistics": {}, "normalised": None}
    return replace(
        fit,
        parameters=list(members.values()),
        coefficients=table.rename(names),
        fixed={names[n]: value for n, value in fit.fixed.items() if n in names},
        **({} if is_shared else blank) | changes,
    )


def _by_class(fit: Report) -> list[tuple[str, Report]]:
    def column(number: int | None, **changes: Any) -> Report:
        members = {
            p.name: p.of_class[1] if p.of_class else p
            for p in fit.parameters
            if (p.of_class and p.of_class[0]) == number
        }
        return _with_parameters(fit, members, number is None, **changes)

    by_class = [
        (f"class {k}", column(k, values=values, normalised=values))
        for k, values in enumerate(fit.classes, 1)
    ]
    return [*by_class, (_SHARED, column(None))]


def _without_mode(
    name: str, column: Hashable, modes: list[str]
) -> tuple[str, str, str] | None:
    """The mode that a design column is for, the rest of its name, and a remark."""
    factors = factors_of(name)
    for factor in factors:
        code, level = code_and_level(factor)
        if level is None or Spelling().code(code) != str(column):
            continue
        rest = ":".join(other for other in factors if other != factor)
        if level in modes:
            return level, rest or CONSTANT, ""
        if level.removeprefix("T.") in modes:
            # In the row of the common coefficient, it would read as the mode's own.
            remark = "difference" if rest else ""
            return level.removeprefix("T."), rest or CONSTANT, remark
    return None


def _of_mode(
    parameter: Parameter, column: Hashable, modes: list[str]
) -> tuple[str, Parameter] | None:
    """The mode that a parameter belongs to, and what it is in that mode's column."""
    if parameter.block == MODE_CORRELATIONS:
        outcome, other = parameter.about
        if other in modes:
            return other, Parameter.symbol(parameter.block, "rho", outcome)
        own = _without_mode(other, column, modes)  # that of a random coefficient
        if own is None or own[2]:
            return None
        return own[0], Parameter.symbol(parameter.block, "rho", outcome, own[1])
    if parameter.greek or parameter.scaling:
        return None
    if parameter.block not in (MODE_CHOICE, RANDOM):
        return None
    own = _without_mode((*parameter.about, parameter.name)[0], column, modes)
    if own is None:
        return None
    mode, rest, remark = own
    name = f"sd_{rest}" if parameter.about else rest
    name += f" ({remark})" if remark else ""
    about = (rest,) if parameter.about else ()
    return mode, replace(parameter, name=name, about=about, remark=remark)


def _by_mode(
    fit: Report, column: Hashable, modes: list[str]
) -> list[tuple[str, Report]]:
    members: dict[str | None, dict[str, Parameter]] = {m: {} for m in [*modes, None]}
    for parameter in fit.parameters:
        mode, shown = _of_mode(parameter, column, modes) or (None, parameter)
        if shown.name in (other.name for other in members[mode].values()):
            mode, shown = None, parameter
        members[mode][parameter.name] = shown
    keys = keyed(fit.values.index, fit.keys)
    columns = []
    for mode, parameters in members.items():
        own = {
            key.label: ValueKey(key.kind, None, key.component, key.statistic)
            for key in keys
            if (None if key.mode is None else str(key.mode)) == mode
        }
        values = fit.values.loc[list(own)].rename({k: v.label for k, v in own.items()})
        report = _with_parameters(
            fit, parameters, mode is None, values=values, keys=list(own.values())
        )
        if mode is None or parameters or own:
            columns.append((_SHARED if mode is None else mode, report))
    return columns


def model_columns(fit: Report) -> list[tuple[str, Report]]:
    """A model's columns with their titles; the last has what they share.

    They are by mode if the report has its `modes`.
    """
    if len(fit.classes) > 1:
        if fit.modes:
            raise SpecificationError(
                "A latent class model has a column for each class, so it cannot have "
                "one for each mode too. Leave by_mode out."
            )
        return _by_class(fit)
    if fit.modes:
        column, modes = fit.modes
        return _by_mode(fit, column, list(map(str, modes)))
    return [("", fit)]
