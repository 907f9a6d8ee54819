"""Scenarios of the joint model, in which trips move people's commitments.

New attributes change the choice probabilities, and so the expected time and cost of
each trip. For each person, with ``frequency`` their trips per period::

    more_time = frequency * mean over trips of the change in expected time
    more_cost = frequency * mean over trips of the change in expected cost

These are added to committed time and expenses, which moves work, leisure and spending.
Welfare is the compensating variation of the change in the person, plus the change in
the consumer surplus of their trips.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from tumodels._arrays import Floats
from tumodels._fit.family import Scenarios
from tumodels._fit.scenario_outcomes import (
    UNSTATED,
    ClassShare,
    Comparison,
    Driver,
    Outcomes,
    unused_columns,
)
from tumodels._fit.segments import Segment
from tumodels._formulas.columns import Perturbation
from tumodels._input.frames import PER_HOUR
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._joint.linkage import Linkage
from tumodels._joint.postestimation.marginal import Marginal
from tumodels._joint.postestimation.person_columns import PersonColumns
from tumodels._messages import Message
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
from tumodels._value_keys import ValueKey
from tumodels.exceptions import SpecificationError

_MANY_TRIPS = 1.5


def _frequency(link: Linkage, per_period: object) -> Floats | float:
    """The trips per period: one number, or each person's from a column."""
    if isinstance(per_period, Real):
        if not 0 <= float(per_period) < np.inf:
            raise SpecificationError(f"trips_per_period cannot be {per_period}.")
        return float(per_period)
    rows = link.time.sample.rows
    screening = Screening(rows.frame, rows.mask)
    n_trips = screening.amounts(per_period, "number of trips")
    screening.settle()
    return n_trips[rows.used]


def _compare(
    link: Linkage,
    marginal: Marginal,
    estimates: Floats,
    persons: Any,
    trips: Any,
    per_period: Any,
    max_work: Any,
) -> Comparison:
    """Compare the base of a joint model with a scenario.

    `persons` and `trips` are each a table, a mapping of changes by column, a
    `Perturbation` or None. There are three demands: ``before`` has the old people on
    the old trips, ``between`` the new people on the old trips, and ``after`` has both
    new.
    """
    choice, time = link.choice, link.time
    n_persons = link.time.identity.nobs
    frequency = _frequency(link, per_period)
    rows = time.sample.rows
    base = choice.demand
    person = link.person
    copies = PersonColumns(rows, base, person)
    warnings = []
    perturbed = isinstance(persons, Perturbation) or isinstance(trips, Perturbation)
    # `between` has new people on the old trips, so that travel's welfare is its own.
    if isinstance(persons, Perturbation):
        change = PersonChange.perturbed(time.structure, time.sample, persons)
        between = after = base.changed(
            persons if copies.is_copy(persons.name, persons.name) else None
        )
        remedy = "add the elasticities that attributes= gives for it"
        warnings += copies.warnings([persons.name], None, remedy)
    else:
        frame = rows.changed(persons)
        people = Rows(
            frame, rows.locate_by(link.on, frame, "The scenario's table of persons")
        )
        change = PersonChange.read(time.structure, time.sample, people, max_work)
        changed = copies.changed(people)
        between = after = base.changed(
            copies.carried(base.sample.rows.frame, people, changed)
        )
        table = None if perturbed or trips is None else base.sample.rows.changed(trips)
        if trips is not None:
            after = base.changed(
                trips if table is None else copies.carried(table, people, changed)
            )
        warnings += copies.warnings(changed, table, "change it in trips= too")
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
    n_trips = np.bincount(person, after.possible, n_persons)
    share = after.possible / np.maximum(n_trips, 1)[person]
    to_period = time.spec.per_hour / PER_HOUR[choice.spec.time_unit or "hours"]

    def per_period_of(by_trip: Floats | float) -> Floats:
        """Each person's mean over their trips, times their trips per period."""
        return np.asarray(frequency * np.bincount(person, by_trip * share, n_persons))

    def travel(
        params: Floats,
    ) -> tuple[dict[str, Floats], dict[str, Floats], Floats, Floats]:
        """Expectations by trip, before and after; then more_time and more_cost."""
        old, new = (
            before.expectations(marginal(params)),
            after.expectations(marginal(params)),
        )
        time, cost = (
            new.get(k, 0.0) - old.get(k, 0.0) for k in ("travel_time", "travel_cost")
        )
        return old, new, per_period_of(time) * to_period, per_period_of(cost)

    stranded = (n_trips == 0) & (np.bincount(person, minlength=n_persons) > 0)
    further = travel(estimates)[2:]
    change = change.where_possible(estimates, *further)
    kept = change.feasible(estimates, *further) & ~stranded
    require_someone(kept & (n_trips > 0))
    with np.errstate(all="ignore"):
        valued = kept & np.isfinite(change.welfare(estimates))
    weights = [
        (side * kept)[person] * after.possible
        for side in (change.sample.weights, change.weights)
    ]
    surplus = None
    if "travel_cost" in before.attributes and not perturbed:
        surplus = Welfare(between, after, weights[1] * share, marginal(estimates))

    def outcomes(params: Floats, segments: Sequence[Segment]) -> list[Outcomes]:
        old, new, more_time, more_cost = travel(params)
        one_class = ClassShare(marginal(params))
        budgets = change.budgets(params, more_time, more_cost)
        gains = {"welfare[time use]": change.welfare(params)}
        if surplus is not None:
            gains["welfare[travel]"] = per_period_of(surplus(marginal(params)))

        def of_segment(segment: Segment) -> Outcomes:
            people = change.among(1.0 if segment.persons is None else segment.persons)
            inside = 1.0 if segment.trips is None else segment.trips
            first, second = (side * inside for side in weights)
            pairs = mean_changes(old, new, (first * share, second * share), one_class)
            pairs |= people.outcomes(budgets, ClassShare(params), kept)
            savings = vtts_changes(
                before, after, one_class, (first, second), marginal(estimates)
            )
            pairs |= {ValueKey("VTTS", *key): pair for key, pair in savings.items()}
            vol = pairs["VoL"]
            for key, vtts in savings.items():
                pairs[ValueKey("VTAT", *key)] = vol[0] - vtts[0], vol[1] - vtts[1]
            means = {name: people.mean(gain, valued) for name, gain in gains.items()}
            means["welfare"] = sum(means.values())
            income = pairs["labor_income"][0]
            return pairs | {name: (income, gain) for name, gain in means.items()}

        return list(map(of_segment, segments))

    trips_a_period = "each person's own number of trips"
    if isinstance(per_period, Real):
        trips_a_period = f"{float(per_period):g} trip{'s' * (per_period != 1)} a person"
    notes = [
        Message(
            "scenario_units",
            "Each person counts once, but in the VTTS each trip does.",
            f"Travel is per trip, in {choice.spec.time_unit}; the rest is per period, "
            f"in {time.spec.time_unit}. A period has {trips_a_period}.",
        ),
        WELFARE_NOTE.changed(
            details="For travel it is the consumer surplus, which already values the "
            "time and money saved."
        ),
    ]
    trips_per_person = len(person) / len(np.unique(person))
    if per_period is UNSTATED and trips_per_person >= _MANY_TRIPS and travel_changes:
        old, new = (
            demand.trips.utilities(
                choice.structure.utility.design_coefficients(marginal(estimates))
            )
            for demand in (between, after)
        )
        if not np.allclose(old, new, rtol=1e-14, atol=1e-14):
            warnings.append(
                Message(
                    "one_trip_per_period",
                    "The number of trips in a period is left at 1, but people make "
                    f"{trips_per_person:.3g} trips each in the data, so what travel "
                    "does to time use and welfare is too small.",
                    advice="Give trips_per_period their number in the period, or a "
                    "column with it.",
                )
            )
    if not np.allclose(after.weights[after.possible], before.weights[after.possible]):
        warnings.append(
            Message(
                "weights_of_trips",
                "The joint model weights people, not trips.",
                advice="So new weights belong in persons=.",
            )
        )
    used = time.scenarios.columns() + base.structure.variables.columns
    comparison = Comparison(outcomes, notes, warnings + unused_columns(persons, used))
    report_trips(comparison, after, trips, surplus)
    change.report(comparison, kept, valued)
    return comparison


@dataclass(frozen=True)
class JointScenarios(Scenarios):
    """How people and their trips respond to changes."""

    link: Linkage
    marginal: Marginal

    def drivers(self, attributes: list[Hashable] | None = None) -> dict[str, Driver]:
        """The drivers of elasticities: those of both parts, or these attributes."""
        if attributes is not None:
            return self.link.choice.scenarios.drivers(attributes)
        return self.link.time.scenarios.drivers() | self.link.choice.scenarios.drivers()

    def compare(
        self,
        estimates: Floats,
        persons: Any,
        trips: Any,
        per_period: Any,
        max_work: Any = None,
    ) -> Comparison:
        """Compare the base with a scenario for the people, the trips or both."""
        return _compare(
            self.link, self.marginal, estimates, persons, trips, per_period, max_work
        )
