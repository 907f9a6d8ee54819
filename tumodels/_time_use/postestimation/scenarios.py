"""Scenarios of the time model: people's allocations before and after a change.

Base and scenario are both predictions, so that no change gives exactly 0. Welfare is
the compensating variation: the rise in committed expenses that would bring a person
back to their utility before the change. Under a cap on hours, work is the smaller of
the optimum and the cap, and the rest follows from the time and money that are left.

Under measurement error, a change acts on the true commitments. If every report that
changes is multiplied by one factor, so is the truth; any other change is added to it.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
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
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._messages import Message, counted, listed
from tumodels._time_use.likelihood.equations import Allocation, PerPerson, Persons
from tumodels._time_use.sample import Constraints, TimeSample, read_new
from tumodels._time_use.specification import TimeOptions, TimeStructure
from tumodels._value_keys import ValueKey
from tumodels.exceptions import DataError, SpecificationError
from tumodels.theory import _payment

_DRIVERS = ("wage", "committed_time", "committed_expenses")
WELFARE_NOTE = Message(
    "welfare",
    "Welfare is the compensating variation per person and period, in money.",
    "Its percentage is of labour income.",
)
_TRUE_CHANGE_NOTE = Message(
    "change_in_true_values",
    "A change in reported commitments is applied to the true ones: as a factor if all "
    "share one, and else as an amount.",
    "So setting or capping a report does not set or cap the truth.",
)


#: Each outcome's name, and its values by outcome and person, before and after.
Budgets = tuple[list[Any], Floats, Floats]


def _factors(old: Floats, new: Floats) -> Floats:
    """The factor of each amount, if all that change share one; else 1."""
    changed = ~np.isclose(new, old, rtol=1e-12, atol=0)
    ratios = new[changed] / old[changed]
    is_common = np.allclose(ratios, ratios[:1], rtol=1e-6, atol=0)
    return np.where(changed & is_common & (len(ratios) > 1), new / old, 1.0)


@np.errstate(all="ignore")
def _with_old_reports(before: Persons, after: Persons) -> Persons:
    """The people after a change, of whose true commitments we know what we did."""
    old, new = before.reports, after.reports
    if old is None or new is None:
        return after
    factors = _factors(before.required * before.wage, after.required * after.wage)
    reports = replace(old, gain=factors * before.wage / after.wage)
    factors = _factors(old.committed_time, new.committed_time)
    error = factors * (old.committed_time - before.committed_time)
    added = new.committed_time - error - after.committed_time
    added = np.where(
        new.committed_time == old.committed_time,
        before.committed_time - after.committed_time,
        added,
    )
    return replace(after.committed_to(added, 0.0), reports=reports)


def _cap(spec: TimeOptions, rows: Rows, max_work: Any) -> Floats:
    """Each person's cap on work, from a number or a column of the scenario's table."""
    if spec.work in spec.intercepts:
        raise SpecificationError(
            f"max_work caps the optimum, but the intercept of {spec.work!r} sets the "
            "predicted hours apart from that. Fit without this intercept."
        )
    if isinstance(max_work, Real):
        if not float(max_work) > 0:
            raise SpecificationError(f"max_work must be positive, not {max_work}.")
        return np.full(len(rows.used), float(max_work))
    values = rows.lookup(max_work)
    name = "max_work" if values.name is None else values.name
    is_free = values.isin([np.inf]).to_numpy()
    screening = Screening(values.to_frame(name), ~is_free)
    cap = screening.amounts(name, per_hour=spec.per_hour)
    remedy = "For someone with no cap, give np.inf."
    screening.add(cap == 0, name, "cap of no hours at all", remedy)
    screening.settle()
    return np.where(is_free, np.inf, cap)


@dataclass(frozen=True)
class PersonChange:
    """The model's people before and after, in the same order; `weights` are after.

    Under an error in expenses, `chances` are those of having an optimum afterwards.
    """

    structure: TimeStructure
    sample: TimeSample
    before: Persons
    after: Persons
    weights: Floats
    warnings: Sequence[Message] = ()
    chances: Floats | float = 1.0

    @classmethod
    def read(
        cls,
        structure: TimeStructure,
        sample: TimeSample,
        rows: Rows,
        max_work: Any = None,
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
        after = constraints.persons(structure, data, before.outcomes)
        if max_work is not None:
            after = replace(after, cap=_cap(structure.spec, rows, max_work))
        after = _with_old_reports(before, after)
        news = screening.news(sample.screening)
        return cls(structure, sample, before, after, weights, news)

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
        after = constraints.persons(structure, data, before.outcomes)
        after = _with_old_reports(before, after)
        return cls(structure, sample, before, after, sample.weights)

    def where_possible(
        self, params: Floats, time: PerPerson = 0.0, money: PerPerson = 0.0
    ) -> "PersonChange":
        """The change at those true expenses that leave an optimum afterwards.

        Each person then counts by the chance of that, in the base as in the scenario.
        """
        true, reports = self.structure.equations.true_expenses, self.before.reports
        if true is None or reports is None:
            return self
        components = true.components(params, reports)
        nodes = components.nodes().reshape(-1, len(self.before))
        possible = np.ones(nodes.shape, bool)
        with np.errstate(all="ignore"):
            for after in (self.after, self.after.committed_to(time, money)):
                required = after.true_required(nodes)
                possible &= (required > 0) & (required < after.most_work)
        probabilities = components.probabilities().reshape(nodes.shape)
        chances = 1 - (probabilities * ~possible).sum(axis=0)
        chances[~possible.any(axis=0)] = 0
        before, after = (
            replace(
                side, reports=side.reports and replace(side.reports, possible=possible)
            )
            for side in (self.before, self.after)
        )
        return replace(self.among(chances), before=before, after=after, chances=chances)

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
        means, required = optimum.means(), optimum.work - optimum.surplus
        if equations.true_expenses is None:
            required = persons.required
        split = 1 + equations.n_activities
        income = (
            {} if spec.nonlabor_income is None else {"nonlabor_income": persons.income}
        )
        return {
            **dict(zip(spec.outcomes[:split], means[:split], strict=True)),
            "remainder_time": persons.available - means[:split].sum(axis=0),
            "committed_time": persons.committed_time,
            **dict(zip(spec.expenses, means[split:], strict=True)),
            "remainder_expenses": persons.wage * (means[0] - required)
            - means[split:].sum(axis=0),
            "committed_expenses": persons.wage * required + persons.income,
            "labor_income": persons.wage * means[0],
            **income,
            ValueKey("wage"): spec.per_hour * persons.wage,
            ValueKey("VoL"): spec.per_hour
            * optimum.expected(Allocation.value_of_leisure),
            ValueKey("VTAW"): spec.per_hour * optimum.value_of_work(),
        }

    def budgets(
        self, params: Floats, time: PerPerson = 0.0, money: PerPerson = 0.0
    ) -> Budgets:
        """Everyone's allocations and values, with these further commitments after."""
        before = self._columns(params, self.before)
        after = self._columns(params, self.after.committed_to(time, money))
        return list(before), np.array([*before.values()]), np.array([*after.values()])

    def outcomes(
        self, budgets: Budgets, latent_class: ClassShare, kept: Bools
    ) -> Outcomes:
        """The means of the `budgets`, over the people who are kept."""
        names, before, after = budgets

        def means(values: Floats, weights: Floats, shares: PerPerson) -> list[float]:
            inside = kept & (weights > 0)
            total = values[:, inside] @ (weights * shares)[inside]
            return (total / weights[inside].sum()).tolist()

        pairs = zip(
            means(before, self.sample.weights, latent_class.before),
            means(after, self.weights, latent_class.after),
            strict=True,
        )
        return dict(zip(names, pairs, strict=True))

    def mean(self, values: Floats, kept: Bools, weights: Floats | None = None) -> float:
        """The mean over the people who are kept, by default as weighted afterwards."""
        weights = (self.weights if weights is None else weights)[kept]
        return float(values[kept] @ weights / weights.sum()) if kept.any() else np.nan

    @np.errstate(all="ignore")
    def welfare(self, params: Floats) -> Floats:
        """Each person's compensating variation, at their preferences before."""
        equations = self.structure.equations
        preferences = equations.allocate(params, self.before).values

        def variation(before: Persons, after: Persons) -> Floats:
            """The variation where there is one and 0 elsewhere, and where that is."""
            target = Allocation(equations, before, preferences).log_utility()

            def utility_gap(required: Floats) -> Floats:
                paying = replace(after, required=required)
                return Allocation(equations, paying, preferences).log_utility() - target

            most = np.broadcast_to(after.most_work, target.shape)
            hours = _payment(utility_gap, after.required, most, target)
            is_known = np.isfinite(hours)
            return np.array([np.where(is_known, hours * after.wage, 0), is_known])

        budgets = ("wage", "required", "available", "most_work")
        if all(
            np.array_equal(getattr(self.before, name), getattr(self.after, name))
            for name in budgets
        ):
            return np.zeros(len(self.before))
        total, chance = equations.expected(variation, params, self.before, self.after)
        return np.where(chance > 0.5, total / chance, np.nan)

    def report(self, comparison: Comparison, kept: Bools, valued: Bools) -> None:
        """Tell who was left out of the comparison, and who of its welfare."""
        labels = self.sample.rows.labels
        comparison.warnings += self.warnings
        if self.structure.spec.has_error:
            comparison.notes.append(_TRUE_CHANGE_NOTE)
        if self.after.cap is not None:
            comparison.notes.append(_cap_note(not np.all(kept & (self.chances == 1))))
        if (expected := np.sum((1 - self.chances) * kept)) >= 0.5:
            comparison.warnings.append(
                Message(
                    "perhaps_infeasible",
                    f"At their true expenses, about {expected:,.0f} of the people who "
                    "remain would have no optimum.",
                    "Each counts by their chance of having one, in base and scenario.",
                )
            )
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


def _cap_note(leaves_out: bool) -> Message:
    """The note on a cap on hours, which may leave out those who cannot pay."""
    details = "Where it binds, the VoL is below the wage plus the VTAW."
    if leaves_out:
        details += (
            " Those who cannot pay their committed expenses within the cap are left "
            "out, so the welfare omits the people who are hurt most."
        )
    return Message(
        "cap_on_hours", "The cap applies to predicted hours of work.", details
    )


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

    @property
    def units_note(self) -> Message:
        """The note on the units of a scenario."""
        text = f"Means per person and period; time in {self.structure.spec.time_unit}."
        return Message("scenario_units", text)

    def columns(self) -> list[Hashable]:
        """The columns through which a scenario can act."""
        spec = self.structure.spec
        formula_columns = self.structure.variables.columns
        return [*spec.drivers, spec.weights, *formula_columns, *self.mixture.columns]

    def compare(
        self,
        estimates: Floats,
        persons: Any,
        trips: object,
        per_period: object,
        max_work: Any = None,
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
            change = PersonChange.read(self.structure, self.sample, rows, max_work)
        classes = self.mixture.classes(rows, perturbation)
        fitted = [latent_class.params for latent_class in classes(estimates)]
        change = change.where_possible(fitted[0])
        kept = np.all([change.feasible(params) for params in fitted], axis=0)
        require_someone(kept)
        with np.errstate(all="ignore"):
            valued = kept & np.isfinite(sum(map(change.welfare, fitted)))

        def outcomes(params: Floats, segments: Sequence[Segment]) -> list[Outcomes]:
            # Each person is computed once, however many segments there are.
            every_class = classes(params)
            budgets = [change.budgets(item.params) for item in every_class]
            gains = [change.welfare(item.params) for item in every_class]

            def of_class(people: PersonChange, k: int, share: ClassShare) -> Outcomes:
                means = people.outcomes(budgets[k], share, kept)
                gain = people.mean(gains[k] * share.before, valued)
                return {**means, "welfare": (means["labor_income"][0], gain)}

            def of_segment(segment: Segment) -> Outcomes:
                factors, own = within(segment.persons, segment.latent, every_class)
                people = change.among(factors)
                return summed(of_class(people, *item) for item in own.items())

            return list(map(of_segment, segments))

        comparison = Comparison(outcomes, [self.units_note, WELFARE_NOTE])
        change.report(comparison, kept, valued)
        comparison.warnings += unused_columns(persons, self.columns())
        return comparison
