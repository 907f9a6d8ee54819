"""Mode choices before and after a change."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._fit.family import Scenarios
from tumodels._fit.scenario_outcomes import (
    ONE_CLASS,
    ClassShare,
    Comparison,
    Driver,
    Mixture,
    Outcomes,
    summed,
    unused_columns,
    within,
)
from tumodels._fit.segments import Segment
from tumodels._formulas.columns import Perturbation
from tumodels._formulas.expression import NoDerivative
from tumodels._messages import Message, counted, listed
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels._mode_choice.postestimation.welfare import Welfare
from tumodels._value_keys import ValueKey
from tumodels.exceptions import DataError, SpecificationError

_EXTRAPOLATED = 0.25
Pair = tuple[Floats, Floats]


def mean_changes(
    before: dict[str, Floats],
    after: dict[str, Floats],
    weights: Pair,
    latent_class: ClassShare,
) -> Outcomes:
    """A class's part of each outcome's weighted mean, before and after a change."""
    old, new = (side / side.sum() for side in weights)
    old, new = old * latent_class.before, new * latent_class.after
    return {name: (before[name] @ old, after[name] @ new) for name in before}


def vtts_changes(
    before: Demand,
    after: Demand,
    latent_class: ClassShare,
    weights: Pair,
    estimates: Floats,
) -> dict[tuple[Hashable, Hashable], tuple[float, float]]:
    """The VTTS before and after a change, for the modes that have one in both."""
    old = before.vtts(latent_class.params, weights[0], estimates, latent_class.before)
    new = after.vtts(latent_class.params, weights[1], estimates, latent_class.after)
    return {key: (old[key], new[key]) for key in old if key in new}


def report_trips(
    comparison: Comparison,
    after: Demand,
    changes: object,
    surplus: Welfare | None,
    further: Sequence[Hashable] = (),
) -> None:
    """Tell which trips have no mode left, and what else deserves a look."""
    structure = after.structure
    spec = after.structure.spec
    stranded = after.sample.trip_labels[~after.possible]
    comparison.left_out["infeasible_trips"] = stranded.tolist()
    if len(stranded):
        comparison.warnings.append(
            Message(
                "infeasible_trips",
                f"The scenario makes {counted(len(stranded), 'trip')} "
                f"({listed(stranded)}) infeasible, with no mode left; they are left "
                "out of base and scenario, and so is their loss of welfare.",
            )
        )
    comparison.warnings += after.table.screening.news(after.sample.screening)
    roles = [spec.trip, spec.mode, spec.available, spec.weights, *further]
    comparison.warnings += unused_columns(changes, structure.variables.columns + roles)
    if surplus is not None and not surplus.refusal and surplus.beyond > _EXTRAPOLATED:
        comparison.warnings.append(
            Message(
                "extrapolated_welfare",
                f"{surplus.beyond:.0%} of the welfare of travel lies at costs above "
                "all those in the data, where demand is only extrapolated.",
                advice="Compare a linear cost.",
            )
        )
    if opt_outs := after.marginal_utilities.kinds.opt_outs:
        comparison.notes.append(
            Message(
                "means_with_opt_outs",
                "The means of travel time and cost include the trips on which people "
                f"opt out ({listed(opt_outs)}).",
            )
        )
        is_opt_out = [mode in opt_outs for mode in after.table.modes]
        given = [name for name, x in after.attributes.items() if x[is_opt_out].any()]
        if given:
            comparison.warnings.append(
                Message(
                    "charged_opt_out",
                    f"The scenario gives an opt-out ({listed(opt_outs)}) a time or a "
                    "cost, which is 0 throughout the fit.",
                    f"That counts in {listed(given)}, but in the shares and the "
                    "welfare only as far as the formula applies it to the opt-out.",
                    "To change only the other modes, keep it at 0.",
                )
            )
    if surplus is not None and not surplus.refusal and surplus.traits:
        comparison.notes.append(
            Message(
                "welfare_of_traits",
                f"The welfare of travel counts {listed(surplus.traits)} only through "
                "the terms of the utility.",
                "An effect on all modes alike is not identified.",
            )
        )
    if surplus is not None and surplus.refusal:
        warning = Message("no_welfare", "The welfare of travel cannot be had.")
        comparison.warnings.append(warning.followed_by(surplus.refusal))


def require_some_trip(after: Demand) -> None:
    """Raise if a scenario leaves no trip to compare."""
    if not after.possible.any():
        raise DataError("The scenario leaves no trip with an available mode.")


def _obstacle(demand: Demand, name: Hashable, rows: Bools) -> Message | None:
    """Why the shares have no derivative as a column grows on some rows, if not."""
    structure, marginal_utilities = demand.structure, demand.marginal_utilities
    data, multipliers = marginal_utilities.columns, structure.multipliers
    if _within_trips(demand, name):
        return None
    try:
        for encoder in (structure.encoder, multipliers.of_terms, multipliers.scale):
            with np.errstate(invalid="ignore"):
                encoder.only(encoder.varying_with(name)).derivatives(data, name)
        unknown = marginal_utilities.unidentified(name) & (data.numbers(name) != 0)
    except NoDerivative as error:
        return error.reason
    # What is unknown cancels if it moves all modes of a trip alike.
    if rows.all() or not unknown[rows].any():
        return None
    return marginal_utilities.why_unidentified(name)


def _within_trips(demand: Demand, name: Hashable) -> bool:
    """Whether a column enters a term that looks at the other rows of its trip.

    It then has no derivative row by row, but has one for all rows of a mode at once.
    """
    parts = (f.expression.entangled for f in demand.structure.encoder.factors.values())
    return any(name in part.sources for entangled in parts for part in entangled)


@dataclass(frozen=True)
class ChoiceScenarios(Scenarios):
    """How the choices of a fit respond to changes in the trips."""

    base: Demand
    mixture: Mixture = ONE_CLASS

    def compare(
        self,
        estimates: Floats,
        persons: object,
        trips: Any,
        per_period: object,
        max_work: object = None,
    ) -> Comparison:
        """The mean outcomes per trip, before and after the changes in `trips`."""
        if max_work is not None:
            raise SpecificationError(
                "A mode choice model has no hours of work for max_work to cap. Use a "
                "time assignment model, or a joint one."
            )
        if persons is not None:
            raise SpecificationError(
                "A mode choice model knows only trips, so it takes no changes to "
                "persons, which are the first argument. Give all changes as trips=."
            )
        if per_period != 1:
            raise SpecificationError(
                "A mode choice model knows only trips, so its results are per trip. "
                "Leave trips_per_period out."
            )
        base = self.base
        perturbed = isinstance(trips, Perturbation)
        after = base.changed(trips if perturbed else base.sample.rows.changed(trips))
        require_some_trip(after)
        before = base.with_modes(after.table.modes)
        weights = before.weights * after.possible, after.weights * after.possible
        first = after.trips.row_of.max(axis=0)
        perturbation = (
            Perturbation(trips.name, trips.factors[first]) if perturbed else None
        )
        classes = self.mixture.classes(after.table.rows.take(first), perturbation)
        fitted = [latent_class.params for latent_class in classes(estimates)]
        valued = "travel_cost" in before.attributes and not perturbed
        surpluses = []
        if valued:
            surpluses = [Welfare(before, after, weights[1], p) for p in fitted]

        def outcomes(params: Floats, segments: Sequence[Segment]) -> list[Outcomes]:
            shares = classes(params)
            old, new = (
                [side.expectations(share.params) for share in shares]
                for side in (before, after)
            )
            gains = [gain(s.params) for gain, s in zip(surpluses, shares, strict=False)]

            def of_class(k: int, share: ClassShare, weights: Pair) -> Outcomes:
                means = mean_changes(old[k], new[k], weights, share)
                vtts = vtts_changes(before, after, share, weights, fitted[k])
                means |= {ValueKey("VTTS", *key): pair for key, pair in vtts.items()}
                if valued:
                    gain = gains[k] * share.before @ weights[1] / weights[1].sum()
                    means["welfare"] = means["travel_cost"][0], gain
                return means

            def of_segment(segment: Segment) -> Outcomes:
                factors, own = within(segment.trips, segment.latent, shares)
                pair = weights[0] * factors, weights[1] * factors
                return summed(of_class(k, share, pair) for k, share in own.items())

            return list(map(of_segment, segments))

        note = Message(
            "scenario_units",
            "Means per trip.",
            "Welfare is the change in consumer surplus, in money; its percentage is of "
            "the expected cost.",
        )
        comparison = Comparison(outcomes, [note])
        worst = max(surpluses, key=lambda s: (bool(s.refusal), s.beyond), default=None)
        report_trips(comparison, after, trips, worst, self.mixture.columns)
        return comparison

    def drivers(self, attributes: list[Any] | None = None) -> dict[str, Driver]:
        """The changes that scale an attribute of one mode, or a trait of all.

        By default they are those of the time and the cost.
        """
        base, trips = self.base, self.base.trips
        marginal_utilities = base.marginal_utilities
        roles = marginal_utilities.kinds.roles

        def driver(name: Hashable, rows: Bools) -> Driver:
            obstacle = _obstacle(base, name, rows)

            def scaled(factor: float) -> dict[str, Perturbation]:
                if obstacle:
                    raise NoDerivative(obstacle)
                return {"trips": Perturbation(name, np.where(rows, factor, 1.0))}

            return scaled

        drivers: dict[str, Driver] = {}
        for name in roles if attributes is None else attributes:
            if not self.mixture.varies_with(name):
                marginal_utilities.require_numeric(name)
            # A time or a cost goes mode by mode, unless that is not identified.
            by_mode = name in roles and name not in marginal_utilities.refusals
            if not by_mode and marginal_utilities.kinds.is_trait(name):
                drivers[str(name)] = driver(name, trips.mode >= 0)
                continue
            values = marginal_utilities.columns.numbers(name)
            for mode, label in enumerate(base.table.modes):
                if values[marginal_utilities.rows[mode]].any():
                    rows = trips.mode == mode
                    drivers[ValueKey(str(name), label)] = driver(name, rows)
        return drivers
