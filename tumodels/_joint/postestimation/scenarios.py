"""Scenarios in which trips move people's commitments."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from tumodels._arrays import Floats
from tumodels._fit.quantities import label_of
from tumodels._fit.scenario_outcomes import (
    UNSTATED,
    ClassShare,
    Comparison,
    Driver,
    Outcomes,
    unused_columns,
)
from tumodels._formulas.columns import Perturbation
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._input.units import PER_HOUR
from tumodels._joint.linkage import Linkage
from tumodels._joint.postestimation.marginal import Marginal
from tumodels._joint.postestimation.person_columns import PersonColumns
from tumodels._mode_choice.postestimation.scenarios import (
    mean_changes,
    report_trips,
    require_some_trip,
    vtts_changes,
)
from tumodels._mode_choice.postestimation.welfare import Welfare
from tumodels._time_use.postestimation.scenarios import (
    WELFARE_NOTE,
    PersonChange,
    require_someone,
)
from tumodels.exceptions import SpecificationError

_MANY_TRIPS = 1.5


def _frequency(link: Linkage, per_period: Any) -> Any:
    if isinstance(per_period, Real):
        if not 0 <= float(per_period) < np.inf:
            raise SpecificationError(f"trips_per_period cannot be {per_period}.")
        return float(per_period)
    rows = link.time.sample.rows
    screening = Screening(rows.frame, rows.mask)
    counts = screening.amounts(per_period, "number of trips")
    screening.settle()
    return counts[rows.used]


def _compare(
    link: Linkage,
    marginal: Marginal,
    estimates: Floats,
    persons: Any,
    trips: Any,
    per_period: Any,
) -> Comparison:
    """Base and scenario of a joint model."""
    choice, time, count = link.choice, link.time, link.time.identity.nobs
    frequency = _frequency(link, per_period)
    rows, base, person = time.sample.rows, choice.demand, link.person
    copies, warnings = PersonColumns(rows, base, person), []
    perturbed = isinstance(persons, Perturbation) or isinstance(trips, Perturbation)
    # `between` has new people on the old trips, so that travel's welfare is its own.
    if isinstance(persons, Perturbation):
        change = PersonChange.perturbed(time.structure, time.sample, persons)
        between = after = base.changed(
            persons if copies.is_copy(persons.name, persons.name) else None
        )
        warnings += copies.warnings([persons.name], None)
    else:
        frame = rows.changed(persons)
        people = Rows(
            frame, rows.locate_by(link.on, frame, "The scenario's table of persons")
        )
        change, changed = (
            PersonChange.read(time.structure, time.sample, people),
            copies.changed(people),
        )
        between = after = base.changed(
            copies.carried(base.sample.rows.frame, people, changed)
        )
        table = None if perturbed or trips is None else base.sample.rows.changed(trips)
        if trips is not None:
            after = base.changed(
                trips if table is None else copies.carried(table, people, changed)
            )
        warnings += copies.warnings(changed, table)
    require_some_trip(after)
    travel_changes = after is not between
    before, between = (
        demand.with_modes(after.table.modes) for demand in (base, between)
    )
    if trips is not None and len(before.attributes) < 2:
        raise SpecificationError(
            "Trips reach time use through their time and cost. Name those columns with "
            "time= and cost= in the mode choice model."
        )
    counts = np.bincount(person, after.possible, count)
    share = after.possible / np.maximum(counts, 1)[person]
    to_period = time.spec.per_hour / PER_HOUR[choice.spec.time_unit or "hours"]

    def per_period_of(by_trip: Any) -> Floats:
        return frequency * np.bincount(person, by_trip * share, count)

    def travel(
        params: Floats,
    ) -> tuple[dict[str, Floats], dict[str, Floats], Floats, Floats]:
        old, new = (
            before.expectations(marginal(params)),
            after.expectations(marginal(params)),
        )
        time, cost = (
            new.get(k, 0.0) - old.get(k, 0.0) for k in ("travel_time", "travel_cost")
        )
        return old, new, per_period_of(time) * to_period, per_period_of(cost)

    stranded = (counts == 0) & (np.bincount(person, minlength=count) > 0)
    kept = change.feasible(estimates, *travel(estimates)[2:]) & ~stranded
    require_someone(kept & (counts > 0))
    with np.errstate(all="ignore"):
        valued = kept & np.isfinite(change.welfare(estimates))
    weights = [
        (side * kept)[person] * after.possible
        for side in (time.sample.weights, change.weights)
    ]
    surplus = None
    if "travel_cost" in before.attributes and not perturbed:
        surplus = Welfare(between, after, weights[1] * share, marginal(estimates))

    def outcomes(params: Floats) -> Outcomes:
        old, new, more_time, more_cost = travel(params)
        own = ClassShare(marginal(params))
        found = mean_changes(old, new, (weights[0] * share, weights[1] * share), own)
        found |= change.outcomes(ClassShare(params), kept, more_time, more_cost)
        savings = vtts_changes(
            before, after, own, (weights[0], weights[1]), marginal(estimates)
        )
        found |= {label_of("VTTS", *key): pair for key, pair in savings.items()}
        for key, (first, second) in savings.items():
            found[label_of("VTAT", *key)] = (
                found["VoL"][0] - first,
                found["VoL"][1] - second,
            )
        gains = {"welfare[time use]": change.mean(change.welfare(params), valued)}
        if surplus is not None:
            gains["welfare[travel]"] = change.mean(
                per_period_of(surplus(marginal(params))), valued
            )
        gains["welfare"] = sum(gains.values())
        return found | {
            name: (found["labor_income"][0], gain) for name, gain in gains.items()
        }

    notes = [
        "Each person counts once, but in the VTTS each trip does. Travel is per trip, "
        f"in {choice.spec.time_unit}; the rest is per period, in "
        f"{time.spec.time_unit}, with trips_per_period = {per_period}.",
        f"{WELFARE_NOTE} For travel it is the consumer surplus, which "
        "already values the time and money saved.",
    ]
    usual = len(person) / len(np.unique(person))
    if per_period is UNSTATED and usual >= _MANY_TRIPS and travel_changes:
        old, new = (
            demand.trips.utilities(
                choice.structure.utility.design_coefficients(marginal(estimates))
            )
            for demand in (between, after)
        )
        if not np.allclose(old, new, rtol=1e-14, atol=1e-14):
            warnings.append(
                f"trips_per_period is left at 1, but people make {usual:.3g} trips "
                "each in the data, so what travel does to time use and welfare is too "
                "small. Give their number in the period, or a column with it."
            )
    if not np.allclose(after.weights[after.possible], before.weights[after.possible]):
        warnings.append(
            "The joint model weights people, so new weights belong in persons=."
        )
    used = time.scenarios.columns() + base.structure.variables.columns
    comparison = Comparison(outcomes, notes, warnings + unused_columns(persons, used))
    report_trips(comparison, after, trips, surplus)
    change.report(comparison, kept, valued)
    return comparison


@dataclass(frozen=True)
class JointScenarios:
    """How people and their trips answer to changes."""

    link: Linkage
    marginal: Marginal

    def drivers(self, attributes: list[Any] | None = None) -> dict[str, Driver]:
        """Those of both parts, or some attributes of the trips."""
        if attributes is not None:
            return self.link.choice.scenarios.drivers(attributes)
        return self.link.time.scenarios.drivers() | self.link.choice.scenarios.drivers()

    def compare(
        self, estimates: Floats, persons: Any, trips: Any, per_period: Any
    ) -> Comparison:
        """Base and scenario."""
        return _compare(self.link, self.marginal, estimates, persons, trips, per_period)
