"""Mode choices before and after a change."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._fit.quantities import label_of
from tumodels._fit.scenario_outcomes import (
    ONE_CLASS,
    ClassShare,
    Comparison,
    Driver,
    Mixture,
    Outcomes,
    summed,
    unused_columns,
)
from tumodels._formulas.columns import Perturbation
from tumodels._formulas.expression import NoDerivative
from tumodels._messages import counted, listed
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels._mode_choice.postestimation.welfare import Welfare
from tumodels.exceptions import DataError, SpecificationError

_EXTRAPOLATED = 0.25
Pair = tuple[Floats, Floats]


def mean_changes(
    before: dict[str, Floats], after: dict[str, Floats], weights: Pair, own: ClassShare
) -> Outcomes:
    """A class's share of the weighted means of the expectations on both sides."""
    old, new = (side / side.sum() for side in weights)
    old, new = old * own.before, new * own.after
    return {name: (before[name] @ old, after[name] @ new) for name in before}


def vtts_changes(
    before: Demand,
    after: Demand,
    own: ClassShare,
    weights: Pair,
    estimates: Floats,
) -> dict[tuple[Any, Any], tuple[float, float]]:
    """The VTTS on both sides, for the modes that both have."""
    old, new = (
        before.vtts(own.params, weights[0], estimates, own.before),
        after.vtts(own.params, weights[1], estimates, own.after),
    )
    return {key: (old[key], new[key]) for key in old if key in new}


def report_trips(
    comparison: Comparison,
    after: Demand,
    changes: Any,
    surplus: Welfare | None,
    further: Sequence[Any] = (),
) -> None:
    """Tell which trips have no mode left, and what else deserves a look."""
    structure, spec = after.structure, after.structure.spec
    stranded = after.sample.trip_labels[~after.possible]
    comparison.left_out["infeasible_trips"] = stranded.tolist()
    if len(stranded):
        comparison.warnings.append(
            f"The scenario makes {counted(len(stranded), 'trip')} ({listed(stranded)}) "
            "infeasible, with no mode left; they are left out of base and scenario, "
            "and so is their loss of welfare."
        )
    comparison.warnings += after.table.screening.news(after.sample.screening)
    roles = [spec.trip, spec.mode, spec.available, spec.weights, *further]
    comparison.warnings += unused_columns(changes, structure.variables.columns + roles)
    if surplus is not None and not surplus.refusal and surplus.beyond > _EXTRAPOLATED:
        comparison.warnings.append(
            f"{surplus.beyond:.0%} of the welfare of travel lies at costs above all "
            "those in the data, where demand is only extrapolated. Compare a linear "
            "cost."
        )
    if surplus is not None and surplus.refusal:
        comparison.warnings.append(
            f"The welfare of travel cannot be had. {surplus.refusal}"
        )


def require_some_trip(after: Demand) -> None:
    """Raise if a scenario leaves no trip to compare."""
    if not after.possible.any():
        raise DataError("The scenario leaves no trip with an available mode.")


def _within_trips(demand: Demand, name: Any) -> bool:
    """Whether a column has no slope by row, but one for all rows of a mode at once."""
    parts = (f.expression.entangled for f in demand.structure.encoder.factors.values())
    return any(name in part.sources for own in parts for part in own)


@dataclass(frozen=True)
class ChoiceScenarios:
    """How the trips of a fit answer to changes."""

    base: Demand
    mixture: Mixture = ONE_CLASS

    def compare(
        self, estimates: Floats, persons: Any, trips: Any, per_period: Any
    ) -> Comparison:
        """Base and scenario."""
        if persons is not None or per_period != 1:
            raise SpecificationError(
                "A mode choice model knows only trips: call scenario(trips=...), and "
                "read the changes per trip."
            )
        base, perturbed = self.base, isinstance(trips, Perturbation)
        after = base.changed(trips if perturbed else base.sample.rows.changed(trips))
        require_some_trip(after)
        before = base.with_modes(after.table.modes)
        weights = before.weights * after.possible, after.weights * after.possible
        first = after.trips.row_of.max(axis=0)
        perturbation = (
            Perturbation(trips.name, trips.factors[first]) if perturbed else None
        )
        classes = self.mixture.classes(after.table.rows.take(first), perturbation)
        fitted = [own.params for own in classes(estimates)]
        valued = "travel_cost" in before.attributes and not perturbed
        surpluses = [Welfare(before, after, weights[1], p) for p in fitted * valued]

        def share(number: int, own: ClassShare) -> Outcomes:
            sides = before.expectations(own.params), after.expectations(own.params)
            found = mean_changes(*sides, weights, own)
            marginal_utilities = vtts_changes(
                before, after, own, weights, fitted[number]
            )
            found |= {
                label_of("VTTS", *key): pair for key, pair in marginal_utilities.items()
            }
            if valued:
                gains = surpluses[number](own.params) * own.before
                gain = gains @ weights[1] / weights[1].sum()
                found["welfare"] = found["travel_cost"][0], gain
            return found

        def outcomes(params: Floats) -> Outcomes:
            return summed(share(*pair) for pair in enumerate(classes(params)))

        note = (
            "Means per trip. Welfare is the change in consumer surplus, in money; its "
            "percentage is of the expected cost."
        )
        comparison = Comparison(outcomes, [note])
        worst = max(surpluses, key=lambda s: (bool(s.refusal), s.beyond), default=None)
        report_trips(comparison, after, trips, worst, self.mixture.columns)
        return comparison

    def drivers(self, attributes: list[Any] | None = None) -> dict[str, Driver]:
        """The changes that scale an attribute of one mode; by default time and cost."""
        base, trips = self.base, self.base.trips
        spec, data = base.structure.spec, base.marginal_utilities.columns

        def scaled(name: Any, rows: Bools, factor: float) -> dict[str, Perturbation]:
            if name in base.marginal_utilities.refusals and not _within_trips(
                base, name
            ):
                raise NoDerivative(base.marginal_utilities.refusals[name])
            if base.structure.scaling.using(name):
                raise NoDerivative(f"{name!r} is in the scale formula. Use scenario().")
            return {"trips": Perturbation(name, np.where(rows, factor, 1.0))}

        drivers: dict[str, Driver] = {}
        roles = [*spec.time, *[spec.cost] * (spec.cost is not None)]
        for name in roles if attributes is None else attributes:
            if name not in roles:
                base.marginal_utilities.attribute(name)
            values = data.numbers(name)
            first = values[trips.row_of.max(axis=0)][trips.trip]
            if name not in roles and (values == first).all():  # a trait of the trip
                drivers[str(name)] = partial(scaled, name, trips.mode >= 0)
                continue
            for mode, label in enumerate(base.table.modes):
                if values[base.marginal_utilities.rows[mode]].any():
                    own = partial(scaled, name, trips.mode == mode)
                    drivers[label_of(str(name), label)] = own
        return drivers
