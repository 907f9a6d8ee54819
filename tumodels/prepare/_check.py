"""Listing every row that a model would refuse, drop or warn of."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from tumodels._input.arguments import python_arguments
from tumodels._input.arrays import with_weights
from tumodels._input.frames import as_frame
from tumodels._input.rows import Source
from tumodels._input.screening import Action, Screening, stacked_imputations
from tumodels._joint.linkage import screen_person_keys, screen_trip_keys
from tumodels._mode_choice.data.sample import screen_trips
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._mode_choice.specification.options import ChoiceOptions
from tumodels._time_use.budget_checks import MATCH_INSTEAD
from tumodels._time_use.model import TimeAssignmentModel
from tumodels._time_use.postestimation.fit_warnings import imputed_columns
from tumodels._time_use.sample import Screened, feasible_sample, screen_people
from tumodels._time_use.specification import TimeOptions
from tumodels.exceptions import DataError, SpecificationError

_FEW = 30


def _arguments(
    from_formula: Callable[..., object], *given: object, **named: object
) -> tuple[dict[str, Any], Source]:
    """What `from_formula` would be called with, its defaults included."""
    bound = inspect.signature(from_formula).bind(*given, **named)
    bound.apply_defaults()
    arguments = dict(bound.arguments)
    data, arguments["weights"] = with_weights(
        arguments.pop("data"), arguments["weights"]
    )
    return arguments, Source.of(data, arguments.pop("subset"))


def _screen_sample(spec: TimeOptions, source: Source, screened: Screened) -> None:
    """Record what shows only in the whole sample of the rows that can be used."""
    screening = screened[0]
    usable = Screening(
        screening.frame, screening.active & ~screening.flagged("error", "drop")
    )
    if usable.active.sum() < _FEW:
        return
    for message in stacked_imputations(screening.frame, usable.active):
        reason = "imputations that are stacked in one table"
        screening.add(
            usable.active,
            None,
            reason,
            message.advice,
            "warn",
            code="stacked_imputations",
        )
    try:
        _, sample = feasible_sample(
            replace(spec, infeasible="drop"), source, (usable, *screened[1:])
        )
    except DataError as error:
        screening.add(usable.active, None, "sample that cannot be fitted", str(error))
        return
    action: Action = "drop" if spec.infeasible == "drop" else "error"
    for finding in usable.findings:
        screening.add(
            finding.rows, finding.column, finding.reason, finding.remedy, action
        )
    for name in imputed_columns(spec, sample.persons, sample.weights):
        reason = "expenses that look imputed from income, which ruins the VoL"
        remedy = f"Use expenses that were reported. {MATCH_INSTEAD}"
        screening.add(
            sample.rows.mask, name, reason, remedy, "warn", code="imputed_expenses"
        )


@python_arguments
def check_persons(
    persons: pd.DataFrame,
    formula: str | Sequence[str] = "~ 1",
    *,
    on: str | None = None,
    **arguments: Any,
) -> pd.DataFrame:
    """List every row of a table of people that has a problem, before any fit.

    That includes what would spoil the VoL: weeks with no work, hours that are heaped or
    come from a short diary, and expenses that were made from earnings or exceed them.

    Parameters
    ----------
    persons : DataFrame
        The table.
    formula, **arguments
        As in `TimeAssignmentModel.from_formula`.
    on : str, optional
        The key of a joint model, to check that it is there and unique.

    Returns
    -------
    DataFrame
        A line per row and problem, under the row's index label: its ``position``,
        the ``reason``, the ``column``, the model's ``action`` (error, drop or warn)
        and the ``remedy``. It is empty if all rows are sound.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(100)
    >>> persons.loc[3, "w"] = float("nan")
    >>> problems = tum.prepare.check_persons(
    ...     persons, work="Tw", wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> problems[["reason", "column", "action"]]
              reason column action
    3  missing value      w   drop
    """
    named, source = _arguments(
        TimeAssignmentModel.from_formula, formula, persons, **arguments
    )
    spec = TimeOptions.of(**named)
    screened = screen_people(spec, source)
    screening = screened[0]
    _screen_sample(spec, source, screened)
    if on is not None:
        screen_person_keys(screening, on)
    return screening.report("error", "drop", "warn")


@python_arguments
def check_trips(
    trips: pd.DataFrame,
    formula: str,
    *,
    persons: pd.DataFrame | None = None,
    on: str | None = None,
    **arguments: Any,
) -> pd.DataFrame:
    """List every row of a long table of trips that has a problem, before any fit.

    Parameters
    ----------
    trips : DataFrame
        The table.
    formula, **arguments
        As in `ModeChoiceModel.from_formula`.
    persons : DataFrame, optional
        With `on`, also check that each trip's person is in this table.
    on : str, optional
        The key in both tables.

    Returns
    -------
    DataFrame
        As `check_persons` gives it.

    Examples
    --------
    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(20)
    >>> trips.loc[0, "time"] = -99
    >>> problems = tum.prepare.check_trips(
    ...     trips, "chosen ~ time + cost", trip="trip", mode="mode", time="time",
    ...     time_unit="minutes")
    >>> problems[["reason", "column", "action"]]
                  reason column action
    0  negative duration   time  error
    """
    if (persons is None) != (on is None):
        raise SpecificationError(
            "To check the trips' people, give both persons= and on=."
        )
    named, source = _arguments(
        ModeChoiceModel.from_formula, formula, trips, **arguments
    )
    sets, *_ = screen_trips(ChoiceOptions.of(**named), source)
    sets.drop_whole_trips()
    if on is not None:
        screen_trip_keys(sets.screening, on, as_frame(persons))
    return sets.screening.report("error", "drop", "warn")
