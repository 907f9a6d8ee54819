"""Scenarios of the time model: people's allocations before and after a change.

Base and scenario are both predictions, so that no change gives exactly 0. Welfare is
the compensating variation: the rise in committed expenses that would bring a person
back to their utility before the change.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tumodels import theory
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
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._messages import Message, counted, listed
from tumodels._time_use.likelihood.equations import PerPerson, Persons
from tumodels._time_use.sample import Constraints, TimeSample, read_new
from tumodels._time_use.specification import TimeStructure
from tumodels._value_keys import ValueKey
from tumodels.exceptions import DataError, SpecificationError

_DRIVERS = ("wage", "committed_time", "committed_expenses")
WELFARE_NOTE = Message(
    "welfare",
    "Welfare is the compensating variation, in money per person and period; its "
    "percentage is of labour income.",
)


@dataclass(frozen=True)
class PersonChange:
    """The model's people before and after, in the same order; `weights` are after."""

    structure: TimeStructure
    sample: TimeSample
    before: Persons
    after: Persons
    weights: Floats
    warnings: Sequence[Message] = ()

    @classmethod
    def read(
        cls, structure: TimeStructure, sample: TimeSample, rows: Rows
    ) -> "PersonChange":
        """The change to the people that these `rows` of a scenario's table describe."""
        name = structure.spec.weights
        screening, constraints = read_new(structure, rows, sample.rows, "error")
        weights = sample.weights
        if name is not None and name in rows.frame.columns:
            old = Screening.of(sample.rows.frame).numbers(name)[sample.rows.used]
            weights = weights * (screening.amounts(name, "weight")[rows.used] / old)
        screening.settle()
        data = structure.variables.read(rows, sample.rows)
        before = sample.persons
        return cls(
            structure,
            sample,
            before,
            constraints.persons(structure, data, before.outcomes),
            weights,
            screening.news(sample.screening),
        )

    @classmethod
    def perturbed(
        cls, structure: TimeStructure, sample: TimeSample, perturbation: Perturbation
    ) -> "PersonChange":
        """A very small change in the wage or a commitment, for an elasticity."""
        spec = structure.spec
        constraints = Constraints.read(spec, Screening.of(sample.rows.frame))
        (role,) = (
            role for role in _DRIVERS if getattr(spec, role) == perturbation.name
        )
        constraints = replace(
            constraints, **{role: getattr(constraints, role) * perturbation.factors}
        )
        data = structure.variables.read(sample.rows, sample.rows, perturbation)
        before = sample.persons
        return cls(
            structure,
            sample,
            before,
            constraints.persons(structure, data, before.outcomes),
            sample.weights,
        )

    def among(self, factors: Floats | Bools | float) -> "PersonChange":
        """The change with everyone's weight multiplied, as by a segment's mask."""
        sample = replace(self.sample, weights=self.sample.weights * factors)
        return replace(self, sample=sample, weights=self.weights * factors)

    def feasible(
        self, params: Floats, time: PerPerson = 0.0, money: PerPerson = 0.0
    ) -> Bools:
        """Who has an optimum afterwards, with or without these further commitments."""
        feasible = np.ones(len(self.before), dtype=bool)
        with np.errstate(all="ignore"):
            for after in (self.after, self.after.committed_to(time, money)):
                work = self.structure.equations.allocate(params, after).work
                feasible &= (
                    np.isfinite(work) & (after.wage > 0) & (after.committed_time >= 0)
                )
        return feasible

    def _columns(self, params: Floats, persons: Persons) -> dict[Any, Floats]:
        """Each person's predicted budgets and values of time, by name."""
        spec, equations = self.structure.spec, self.structure.equations
        optimum = equations.allocate(params, persons)
        means = optimum.means()
        split = 1 + equations.n_activities
        income = (
            {} if spec.nonlabor_income is None else {"nonlabor_income": persons.income}
        )
        return {
            **dict(zip(spec.outcomes[:split], means[:split], strict=True)),
            "remainder_time": persons.available - means[:split].sum(axis=0),
            "committed_time": persons.committed_time,
            **dict(zip(spec.expenses, means[split:], strict=True)),
            "remainder_expenses": persons.wage * (means[0] - persons.required)
            - means[split:].sum(axis=0),
            "committed_expenses": persons.wage * persons.required + persons.income,
            "labor_income": persons.wage * means[0],
            **income,
            ValueKey("wage"): spec.per_hour * persons.wage,
            ValueKey("VoL"): spec.per_hour * optimum.value_of_leisure(),
            ValueKey("VTAW"): spec.per_hour * optimum.value_of_work(),
        }

    def outcomes(
        self,
        latent_class: ClassShare,
        kept: Bools,
        time: PerPerson = 0.0,
        money: PerPerson = 0.0,
    ) -> Outcomes:
        """Mean allocations and values, over the people who are kept."""
        before = self._columns(latent_class.params, self.before)
        after = self._columns(latent_class.params, self.after.committed_to(time, money))
        return {
            name: (
                self.mean(
                    before[name] * latent_class.before, kept, self.sample.weights
                ),
                self.mean(after[name] * latent_class.after, kept),
            )
            for name in before
        }

    def mean(self, values: Floats, kept: Bools, weights: Floats | None = None) -> float:
        """The mean over the people who are kept, by default as weighted afterwards."""
        weights = (self.weights if weights is None else weights)[kept]
        return float(values[kept] @ weights / weights.sum()) if kept.any() else np.nan

    def welfare(self, params: Floats) -> Floats:
        """Each person's compensating variation, at their preferences before."""
        exponents = self.structure.equations.allocate(params, self.before).values[:2]
        before, after = (
            (*exponents, side.wage, 0.0, side.wage * side.required, side.available)
            for side in (self.before, self.after)
        )
        if all(map(np.array_equal, before, after)):
            return np.zeros(len(self.before))
        return theory.compensating_variation(
            *after, utility=theory.indirect_utility(*before)
        )

    def report(self, comparison: Comparison, kept: Bools, valued: Bools) -> None:
        """Tell who was left out of the comparison, and who of its welfare."""
        labels = self.sample.rows.labels
        comparison.warnings += self.warnings
        comparison.left_out["infeasible_persons"] = labels[~kept].tolist()

        def makes(rows: Bools) -> str:
            who = counted(int(rows.sum()), "person", "people")
            return f"The scenario makes {who} (index {listed(labels[rows])})"

        if not kept.all():
            text = f"{makes(~kept)} infeasible; they are left out of base and scenario."
            comparison.warnings.append(Message("infeasible_persons", text))
        if (unvalued := kept & ~valued).any():
            text = (
                f"{makes(unvalued)} impossible to compensate within the model; welfare "
                "leaves them out."
            )
            comparison.warnings.append(Message("uncompensated_persons", text))


def require_someone(kept: Bools) -> None:
    """Raise if a scenario leaves nobody to compare."""
    if not kept.any():
        raise DataError(
            "The scenario makes everyone infeasible. Check its units, or make the "
            "change smaller."
        )


@dataclass(frozen=True)
class TimeScenarios(Scenarios):
    """How the people of a fit respond to changes."""

    structure: TimeStructure
    sample: TimeSample
    mixture: Mixture = ONE_CLASS

    def drivers(self, attributes: list[Hashable] | None = None) -> dict[str, Driver]:
        """The changes that scale the wage or a commitment."""
        if attributes is not None:
            raise SpecificationError(
                "attributes= names columns of the trips, and a time assignment model "
                "has none. Leave it out, or use scenario()."
            )

        def scaled(name: Hashable, factor: float) -> dict[str, Perturbation]:
            return {"persons": Perturbation(name, factor)}

        return {
            role: partial(scaled, getattr(self.structure.spec, role))
            for role in _DRIVERS
        }

    def columns(self) -> list[Hashable]:
        """The columns through which a scenario can act."""
        spec = self.structure.spec
        formula_columns = self.structure.variables.columns
        return [*spec.drivers, spec.weights, *formula_columns, *self.mixture.columns]

    def compare(
        self, estimates: Floats, persons: Any, trips: object, per_period: object
    ) -> Comparison:
        """Compare the base with a scenario.

        `persons` is a table, a mapping of changes by column, or a `Perturbation`.
        `trips` and `per_period` belong to other models, and are refused.
        """
        if trips is not None or per_period != 1:
            raise SpecificationError(
                "A time assignment model has no trips. Change the committed time and "
                "expenses in persons=, or use the joint model."
            )
        rows = self.sample.rows
        perturbation = persons if isinstance(persons, Perturbation) else None
        if perturbation is not None:
            change = PersonChange.perturbed(self.structure, self.sample, perturbation)
        else:
            frame, used = rows.changed(persons), rows.used
            if not isinstance(persons, Mapping):
                used = rows.locate(frame, "The scenario's table of persons")
            rows = Rows(frame, used)
            change = PersonChange.read(self.structure, self.sample, rows)
        classes = self.mixture.classes(rows, perturbation)
        fitted = [latent_class.params for latent_class in classes(estimates)]
        kept = np.all([change.feasible(params) for params in fitted], axis=0)
        require_someone(kept)
        with np.errstate(all="ignore"):
            valued = kept & np.isfinite(sum(map(change.welfare, fitted)))

        def of_class(people: PersonChange, latent_class: ClassShare) -> Outcomes:
            means = people.outcomes(latent_class, kept)
            gains = people.welfare(latent_class.params) * latent_class.before
            welfare = means["labor_income"][0], people.mean(gains, valued)
            return {**means, "welfare": welfare}

        def of_segment(params: Floats, segment: Segment) -> Outcomes:
            factors, own = within(segment.persons, segment.latent, classes(params))
            return summed(of_class(change.among(factors), c) for c in own.values())

        def outcomes(params: Floats, segments: Sequence[Segment]) -> list[Outcomes]:
            return [of_segment(params, segment) for segment in segments]

        text = f"Means per person and period; time in {self.structure.spec.time_unit}."
        comparison = Comparison(
            outcomes, [Message("scenario_units", text), WELFARE_NOTE]
        )
        change.report(comparison, kept, valued)
        comparison.warnings += unused_columns(persons, self.columns())
        return comparison
