"""Scenarios in which trips move people's commitments."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tumodels._core.arrays import Floats, Ints
from tumodels._core.frames import as_frame, column, positions_in
from tumodels._core.messages import listed
from tumodels._core.scenario import Comparison, Outcomes, changed_frame
from tumodels._core.screening import Screening
from tumodels._core.units import PER_HOUR
from tumodels._core.values import label_of
from tumodels._joint.linkage import person_keys
from tumodels._mode_choice import scenario as on_trips
from tumodels._time_use import scenario as on_persons
from tumodels.exceptions import DataError, SpecificationError

if TYPE_CHECKING:
    from tumodels._joint.model import JointTimeModeModel


def _find_people(model: "JointTimeModeModel", frame: pd.DataFrame) -> Ints:
    """Where the model's people stand in the scenario's table."""
    rows = model.time_model._sample.rows
    if column(frame, model.on).equals(rows.frame[model.on]):
        return rows.used
    keys = rows.lookup(model.on)
    active = positions_in(keys, frame[model.on]) >= 0
    found = positions_in(person_keys(frame, model.on, active), keys)
    if (found < 0).any():
        raise DataError(
            f"Column {model.on!r} of the scenario lacks the people "
            f"{listed(keys[found < 0])}. Change a copy of the model's data."
        )
    return np.flatnonzero(active)[found]


def _with_new_persons(
    model: "JointTimeModeModel", trips: pd.DataFrame, persons: pd.DataFrame
) -> pd.DataFrame:
    """Carry changed person columns, such as the wage, to their copies in the trips."""
    rows = model.time_model._sample.rows
    shared = set(model._choice._structure.variables.columns) & set(rows.frame.columns)
    for name in sorted(shared & set(persons.columns) & set(trips.columns)):
        old, new = rows.lookup(name).to_numpy(object), persons[name].to_numpy(object)
        if not np.array_equal(old, new):
            person = positions_in(rows.lookup(model.on), column(trips, model.on))
            values = trips[name].to_numpy(object, na_value=np.nan)
            copied = (person >= 0) & (values == old[person])
            trips = as_frame(trips)
            values = np.where(copied, new[person], values)
            trips[name] = pd.Series(values).infer_objects().array
    return trips


def _frequency(model: "JointTimeModeModel", per_period: Any) -> Any:
    if isinstance(per_period, Real):
        if not 0 <= float(per_period) < np.inf:
            raise SpecificationError(f"trips_per_period cannot be {per_period}.")
        return float(per_period)
    rows = model.time_model._sample.rows
    screening = Screening(rows.frame, rows.mask)
    counts = screening.amounts(per_period, "number of trips")
    screening.settle()
    return counts[rows.used]


def compare(
    model: "JointTimeModeModel",
    estimates: Floats,
    persons: Any,
    trips: Any,
    per_period: Any,
) -> Comparison:
    """Base and scenario of a joint model."""
    choice, time, span = model._choice, model.time_model, model._choice_span
    frequency = _frequency(model, per_period)
    people = changed_frame(time._sample.rows.frame, persons)
    positions = _find_people(model, people)
    change = on_persons.PersonChange.read(time, people, positions)
    base, people = choice._sample.rows.frame, people.take(positions)
    before = on_trips.TripState(choice, base)
    # New people on the old trips, so that travel's welfare is that of the trips alone.
    between = on_trips.TripState(choice, _with_new_persons(model, base, people))
    after = on_trips.TripState(
        choice, _with_new_persons(model, changed_frame(base, trips), people)
    )
    if trips is not None and len(before.attributes) < 2:
        raise SpecificationError(
            "Trips reach time use through their time and cost. Name those columns with "
            "time= and cost= in the mode choice model."
        )
    person = model._link.person
    counts = np.bincount(person, after.possible, model.nobs)
    share = after.possible / np.maximum(counts, 1)[person]
    to_period = time._spec.per_hour / PER_HOUR[choice._spec.time_unit or "hours"]

    def per_period_of(by_trip: Any) -> Floats:
        return frequency * np.bincount(person, by_trip * share, model.nobs)

    def travel(
        params: Floats,
    ) -> tuple[dict[str, Floats], dict[str, Floats], Floats, Floats]:
        old, new = before.expectations(params[span]), after.expectations(params[span])
        time, cost = (
            new.get(k, 0.0) - old.get(k, 0.0) for k in ("travel_time", "travel_cost")
        )
        return old, new, per_period_of(time) * to_period, per_period_of(cost)

    stranded = (counts == 0) & (np.bincount(person, minlength=model.nobs) > 0)
    kept = change.feasible(estimates, *travel(estimates)[2:]) & ~stranded
    on_persons.require_someone(kept & (counts > 0))
    with np.errstate(all="ignore"):
        valued = kept & np.isfinite(change.welfare(estimates))
    weights = (time._sample.weights * kept)[person]

    def outcomes(params: Floats) -> Outcomes:
        old, new, more_time, more_cost = travel(params)
        found = on_trips.mean_changes(old, new, weights * share)
        found |= change.outcomes(params, kept, more_time, more_cost)
        savings = on_trips.vtts_changes(
            before, after, params[span], weights * after.possible
        )
        found |= {label_of("VTTS", *key): pair for key, pair in savings.items()}
        for key, (first, second) in savings.items():
            found[label_of("VTAT", *key)] = (
                found["VoL"][0] - first,
                found["VoL"][1] - second,
            )
        gains = {"welfare[time use]": change.mean(change.welfare(params), valued)}
        if "travel_cost" in found:
            surplus = per_period_of(
                on_trips.surplus_change(between, after, params[span])
            )
            gains["welfare[travel]"] = change.mean(surplus, valued)
        gains["welfare"] = sum(gains.values())
        return found | {
            name: (found["labor_income"][0], gain) for name, gain in gains.items()
        }

    notes = [
        f"Each person counts once. Travel is per trip, in {choice._spec.time_unit}; "
        f"the rest is per period, in {time._spec.time_unit}, with trips_per_period = "
        f"{per_period}.",
        f"{on_persons.WELFARE_NOTE} For travel it comes from the logsum, which already "
        "values the time and money saved.",
    ]
    comparison = Comparison(outcomes, notes)
    on_trips.report_stranded(comparison, after)
    change.report(comparison, kept, valued)
    return comparison
