"""From a table of people to checked arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._formulas.columns import Columns
from tumodels._formulas.encoder import Encoder
from tumodels._formulas.parsing import refuse_bars
from tumodels._formulas.variables import Variables
from tumodels._input.codes import screen_codes
from tumodels._input.frames import HOURS_PER_DAY
from tumodels._input.rows import SIMULATED_MINIMA, Rows, Source
from tumodels._input.screening import Action, Screening
from tumodels._messages import listed
from tumodels._optimisation.linalg import require_full_rank
from tumodels._parameters import require_enough
from tumodels._time_use.budget_checks import screen_money, screen_time
from tumodels._time_use.likelihood.equations import Persons
from tumodels._time_use.likelihood.true_values import (
    Calibration,
    Reports,
    TrueExpenses,
    independent_rows,
)
from tumodels._time_use.specification import Measurement, TimeOptions, TimeStructure
from tumodels._time_use.survey_checks import screen_bills, screen_hours
from tumodels.exceptions import DataError, SpecificationError

_NO_REMAINDER = 0.01
_MOST_ERRORS = 6  # the standard deviations by which a noisy report may be impossible


@dataclass(frozen=True)
class Constraints:
    """Each row's wage, period and commitments, in the user's units."""

    wage: Floats
    total_time: Floats
    committed_time: Floats
    committed_expenses: Floats
    income: Floats
    time_error: Floats  # the standard deviation of the error in committed time

    @classmethod
    def read(cls, spec: TimeOptions, screening: Screening) -> "Constraints":
        """Read the columns, and record their problems."""
        count = len(screening.frame)
        total = spec.period
        if isinstance(total, Real) and not 0 < float(total) < np.inf:
            raise SpecificationError(f"total_time must be positive, not {total}.")
        income, error = spec.nonlabor_income, spec.time_error
        # A week that was estimated from a few days can be negative.
        read_time = screening.numbers if error else screening.amounts
        return cls(
            screening.numbers(spec.wage),
            np.full(count, float(total))
            if isinstance(total, Real)
            else screening.amounts(total, per_hour=spec.per_hour),
            read_time(spec.committed_time, per_hour=spec.per_hour),
            screening.numbers(spec.committed_expenses),
            np.zeros(count) if income is None else screening.money(income),
            screening.amounts(error, "standard deviation", spec.per_hour)
            if isinstance(error, str)
            else np.full(count, error),
        )

    def screen(self, spec: TimeOptions, screening: Screening, action: Action) -> None:
        """Record the rows where no allocation of the period is possible.

        A report with error is not judged, unless it is beyond what that can explain.
        """
        available = self.total_time - self.committed_time
        if spec.time_error:
            screen_noisy_time(
                spec, screening, self.committed_time, self.time_error, self.total_time
            )
            available = np.where(self.time_error > 0, np.nan, available)
        bills = self.committed_expenses - self.income
        paid = self.wage > 0
        busy = available <= 0
        unaffordable = paid & ~busy & (bills * spec.per_hour >= self.wage * available)
        advice = "Correct these rows"
        if action == "error":
            advice += ', or pass infeasible="drop"'

        def add(rows: Bools, name: Hashable, reason: str, more: str = "") -> None:
            remedy = f"{advice}{more}."
            screening.add(
                rows,
                name,
                f"infeasible, as {reason}",
                remedy,
                action,
                moot=True,
                code="infeasible",
            )

        add(self.wage <= 0, spec.wage, "the wage is not positive")
        add(busy, spec.committed_time, "committed time fills the period")
        add(
            unaffordable & (not spec.expense_error),
            spec.committed_expenses,
            "committed expenses exceed all that could be earned",
            f". They are set against the wage {spec.wage!r}, which must be per hour",
        )
        if not spec.allow_nonpositive_expenses:
            keep = ". To keep them, pass allow_nonpositive_expenses=True"
            keep = "" if spec.has_error else keep
            none = self.committed_expenses <= 0
            add(
                none & (bills <= 0),
                spec.committed_expenses,
                "committed expenses less other income are not positive",
                keep,
            )
            add(
                ~none & (bills <= 0),
                spec.nonlabor_income,
                (
                    "other income covers the committed expenses "
                    f"{spec.committed_expenses!r}"
                ),
                keep,
            )

    def money(self, spec: TimeOptions) -> dict[Hashable, Floats]:
        """The amounts of money, by their column."""
        names = spec.wage, spec.committed_expenses, spec.nonlabor_income
        return dict(
            zip(names, (self.wage, self.committed_expenses, self.income), strict=True)
        )

    def persons(
        self, structure: TimeStructure, data: Columns, outcomes: Floats
    ) -> Persons:
        """The arrays that the equations need, for the rows of `data`."""
        rows = data.rows.used
        # Coefficients with the same terms share an encoder, which then runs once.
        unique = {id(encoder): encoder for encoder in structure.encoders.values()}
        covariates = {key: item.encode(data) for key, item in unique.items()}
        wage = self.wage[rows] / structure.spec.per_hour
        with np.errstate(all="ignore"):
            required = (self.committed_expenses - self.income)[rows] / wage
        persons = Persons(
            outcomes,
            wage,
            (self.total_time - self.committed_time)[rows],
            required,
            self.committed_time[rows],
            self.income[rows],
            tuple(
                covariates.get(id(structure.encoders.get(name)))
                for name in structure.coefficient_names
            ),
        )
        if (measurement := structure.measurement) is None:
            return persons
        reports = self.reports(structure.spec, measurement.encoder, data)
        if measurement.calibration is not None:
            calibrated = measurement.calibration.committed_time(reports)
            persons = persons.committed_to(calibrated - persons.committed_time, 0.0)
        return replace(persons, reports=replace(reports, available=persons.available))

    @np.errstate(all="ignore")
    def reports(self, spec: TimeOptions, encoder: Encoder, data: Columns) -> Reports:
        """What the rows of `data` reported, with the covariates of an `encoder`."""
        rows = data.rows.used
        wage, time = self.wage[rows], self.committed_time[rows]
        available = self.total_time[rows] - time
        bills = (self.committed_expenses - self.income)[rows]
        return Reports(
            np.log(bills / wage * spec.per_hour),
            time,
            self.time_error[rows] ** 2,
            np.vstack([np.log(wage), available, encoder.encode(data)]),
            available,
            np.ones(len(rows)),
            np.ones((1, len(rows)), bool),
        )


def add_too_long(
    spec: TimeOptions, screening: Screening, rows: Bools, name: Hashable
) -> None:
    """Record durations that are longer than the period."""
    remedy = "Correct them, or set total_time to the length of the period."
    if spec.total_time is not None:
        remedy = f"Correct them, or check that total_time is in {spec.time_unit}."
    if spec.time_unit == "hours":
        remedy += ' If these are minutes given as hours, pass time_unit="minutes".'
    screening.add(rows, name, "duration longer than the period", remedy)


def screen_noisy_time(
    spec: TimeOptions, screening: Screening, time: Floats, error: Floats, period: Floats
) -> None:
    """Record committed time that lies too far outside the period for its error."""
    margin, name = _MOST_ERRORS * error, spec.committed_time
    screening.add_negative(time < -margin, name, "duration")
    # An estimate from a few days is no whole number, and is not repeated.
    is_whole = (-margin <= time) & (time < 0) & (time == np.round(time))
    values, counts = np.unique(time[is_whole], return_counts=True)
    screening.add(
        np.isin(time, values[counts > 2]),
        name,
        "negative whole number, which looks like a code and not like error",
        "If it is a code for no answer, replace it with NaN.",
        "warn",
        moot=True,
        code="negative_whole_amount",
    )
    add_too_long(spec, screening, (margin > 0) & (time > period + margin), name)


def _screen_outcomes(
    spec: TimeOptions, screening: Screening, constraints: Constraints
) -> Floats:
    """Read the outcomes, a row per equation, and record impossible durations."""
    minima = screening.frame.attrs.get(SIMULATED_MINIMA, {})
    columns = []
    for name in [spec.work, *spec.activities]:
        values = screening.numbers(name, spec.per_hour)
        is_negative = values < min(minima.get(name, 0), 0)
        if f"{name}_error" in screening.frame.columns:  # as estimate_week makes it
            remedy = "Give the usual hours as work=, and leave activities= out."
            reason = "negative duration, as a short diary can give"
            screening.add(is_negative, name, reason, remedy)
        else:
            screening.add_negative(is_negative, name, "duration")
        columns.append(values)
    names = [spec.work, *spec.activities, spec.committed_time]
    for name, values in zip(names, [*columns, constraints.committed_time], strict=True):
        too_long = values > constraints.total_time
        # A few such commitments are infeasible rows; most of them are a wrong unit.
        if name != spec.committed_time or too_long[screening.active].mean() > 0.5:
            add_too_long(spec, screening, too_long, name)
    return np.array(columns + [screening.money(name) for name in spec.expenses])


def _screen_implausible(
    spec: TimeOptions,
    screening: Screening,
    variables: Variables,
    constraints: Constraints,
    outcomes: Floats,
    weights: Floats,
) -> None:
    """Record the rows that can be fitted, but suggest a wrong unit or a code."""
    durations, spent = np.split(outcomes, [1 + len(spec.activities)])
    everyone = screening.active
    screening.active = everyone & ~screening.flagged("error")
    exact_time = np.where(
        constraints.time_error > 0, np.nan, constraints.committed_time
    )
    screen_time(
        spec,
        screening,
        exact_time + durations.sum(axis=0),
        constraints.total_time,
    )
    screening.active = everyone  # a wrong unit may be why rows are infeasible
    income = constraints.wage * durations[0] / spec.per_hour + constraints.income
    screen_money(
        spec,
        screening,
        constraints.wage,
        np.vstack([constraints.committed_expenses, spent]),
        income,
    )
    screening.active = everyone & ~screening.flagged("error")
    work, bills = durations[0], constraints.committed_expenses
    screen_hours(spec, screening, work, constraints.total_time)
    earnings = constraints.wage * work / spec.per_hour
    screen_bills(spec, screening, bills, constraints.income, work, earnings)
    screening.active = everyone
    more = dict(zip(spec.expenses, spent, strict=True)) | {spec.weights: weights}
    screen_codes(
        screening, variables.numeric(screening) | constraints.money(spec) | more
    )


Screened = tuple[Screening, Variables, Constraints, Floats, Floats]


def screen_people(spec: TimeOptions, source: Source) -> Screened:
    """Find every row with a problem. The last two items are outcomes and weights."""
    if spec.work is None:
        raise SpecificationError(
            'Name the column of work, with work= or on the left of a formula: "Tw ~ 1".'
        )
    if not source.subset.any():
        raise DataError("There are no rows to fit. Check the data, and subset.")
    missing: Action = "drop" if spec.missing == "drop" else "error"
    screening = Screening(source.frame, source.subset, missing)
    for formula in spec.formula:
        refuse_bars(formula, source.frame)
    terms = [term for terms in spec.terms().values() for term in terms]
    variables = Variables.of(terms, source.frame, source.scope, spec.reading)
    constraints = Constraints.read(spec, screening)
    outcomes = _screen_outcomes(spec, screening, constraints)
    variables.screen_columns(screening)
    weights = screening.weights(spec.weights)
    constraints.screen(
        spec, screening, "drop" if spec.infeasible == "drop" else "error"
    )
    variables.screen_computed(screening)
    _screen_implausible(spec, screening, variables, constraints, outcomes, weights)
    return screening, variables, constraints, outcomes, weights


@dataclass(frozen=True)
class TimeSample:
    """The people of a fit, and what became of the other rows."""

    source: Source
    screening: Screening
    rows: Rows
    persons: Persons
    weights: Floats


def build_sample(spec: TimeOptions, source: Source) -> tuple[TimeStructure, TimeSample]:
    """Check the data, learn the formulas and make the arrays."""
    screened = screen_people(spec, source)
    structure, sample = feasible_sample(spec, source, screened)
    screening = sample.screening
    require_enough(
        structure.layout,
        len(sample.weights),
        ("person", "people"),
        screening.warnings("people"),
    )
    _require_estimable(structure, sample)
    return structure, sample


def feasible_sample(
    spec: TimeOptions, source: Source, screened: Screened
) -> tuple[TimeStructure, TimeSample]:
    """Assemble the sample, and again without those whom calibration rules out."""
    while True:
        structure, sample = _assemble(spec, source, *screened)
        if not _screen_calibrated(spec, screened[2], sample):
            return structure, sample


def _screen_calibrated(
    spec: TimeOptions, constraints: Constraints, sample: TimeSample
) -> bool:
    """Record who is infeasible at their calibrated time; True if anyone is."""
    if not spec.time_error:
        return False
    screening, time = sample.screening, np.full(len(constraints.wage), np.nan)
    time[sample.rows.used] = sample.persons.committed_time
    exact = replace(constraints, committed_time=time, time_error=np.zeros(len(time)))
    exact.screen(spec, screening, "drop" if spec.infeasible == "drop" else "error")
    return bool(screening.settle().sum() < len(sample.weights))


def _learn_measurement(
    spec: TimeOptions,
    variables: Variables,
    encoder: Encoder,
    reports: Reports,
    weights: Floats,
) -> Measurement:
    """Choose the columns of the true expenses, and calibrate the committed time."""
    noisy = [name for name, error in spec.measurement_error.items() if error]
    if used := [name for name in noisy if name in variables.columns]:
        raise SpecificationError(
            f"The formula uses {listed(used)}, which has measurement error. Only the "
            "budgets allow for that error, so take it out of the formula."
        )
    calibration = Calibration.of(reports, weights) if spec.time_error else None
    if calibration is not None and not calibration.true_variance > 0:
        error = np.average(reports.time_variance, weights=weights)
        total = np.sqrt(error + calibration.true_variance)
        raise DataError(
            f"Column {spec.committed_time!r}: an error of {np.sqrt(error):.3g} "
            f"{spec.time_unit} leaves no true variance, since the reports have a "
            f"standard deviation of only {total:.3g} given the wage and the expenses. "
            "Check that measurement_error is a standard deviation for the whole "
            "period, in the model's unit. If it is, the diaries are too short to tell "
            "people apart."
        )
    measurement = Measurement(encoder, independent_rows(reports.columns), calibration)
    given = spec.expense_error
    if given is not None:
        std = TrueExpenses(0, measurement.kept).regression(reports, weights)[2]
        if std <= (given if isinstance(given, float) else 0) + 1e-9:
            raise DataError(
                f"Column {spec.committed_expenses!r}: the error leaves no true "
                f"variance, since log({spec.committed_expenses} / {spec.wage}) has a "
                f"standard deviation of only {std:.3g} given the wage and the time. "
                "measurement_error takes the standard deviation of the error's log, "
                "such as 0.25 for an error of about 25%."
            )
    return measurement


def _assemble(
    spec: TimeOptions,
    source: Source,
    screening: Screening,
    variables: Variables,
    constraints: Constraints,
    outcomes: Floats,
    weights: Floats,
) -> tuple[TimeStructure, TimeSample]:
    """Learn the formulas and make the arrays, on the rows that the checks have left."""
    used = np.flatnonzero(screening.settle())
    if not len(used):
        raise DataError(
            " ".join(
                ["No row is left.", *screening.texts("drop"), *screening.texts("warn")]
            )
        )
    rows = source.rows(used)
    terms = spec.terms()
    data = variables.read(rows, rows)
    factors = variables.learn(data)
    learnt = {
        key: Encoder.learn(key, factors, data)
        for key in dict.fromkeys(map(tuple, terms.values()))
    }
    encoders = {name: learnt[tuple(key)] for name, key in terms.items()}
    weights = weights[used] / weights[used].mean()
    measurement = None
    if spec.has_error:
        every_term = dict.fromkeys(term for key in learnt for term in key)
        encoder = Encoder.learn(list(every_term), factors, data)
        reports = constraints.reports(spec, encoder, data)
        measurement = _learn_measurement(spec, variables, encoder, reports, weights)
    structure = TimeStructure(spec, variables, factors, encoders, measurement)
    persons = constraints.persons(
        structure, data, np.ascontiguousarray(outcomes[:, used])
    )
    # The rest of the user's scope must not be kept alive by the model.
    source = replace(source, scope=variables.namespace)
    return structure, TimeSample(source, screening, rows, persons, weights)


def reassemble(
    structure: TimeStructure, source: Source, rows: Rows, screening: Screening
) -> TimeSample:
    """The arrays of rows that were checked when the model was first built."""
    spec = structure.spec
    data = structure.variables.read(rows, rows)
    constraints = Constraints.read(spec, Screening.of(rows.frame))
    outcomes = np.array([data.numbers(name) for name in spec.outcomes])
    weights = Screening.of(rows.frame).weights(spec.weights)[rows.used]
    persons = constraints.persons(structure, data, outcomes)
    return TimeSample(source, screening, rows, persons, weights / weights.mean())


def _require_estimable(structure: TimeStructure, sample: TimeSample) -> None:
    """Raise for what is wrong with the sample as a whole."""
    spec, persons, layout = structure.spec, sample.persons, structure.layout
    rows = f"(index {listed(sample.rows.labels[:3])} and the rest)"
    activities = persons.outcomes[1 : 1 + len(spec.activities)]
    expenses = persons.outcomes[1 + len(spec.activities) :]
    work = persons.outcomes[0]
    busiest = (work + persons.committed_time + activities.sum(axis=0)).max()
    if spec.total_time is None and busiest <= 1.01 * HOURS_PER_DAY * spec.per_hour:
        raise DataError(
            f"The columns {spec.work!r} and {spec.committed_time!r} add up to less "
            f"than a day in every row {rows}, but the period is a week in "
            f"{spec.time_unit}. Correct time_unit, or give the period as total_time."
        )
    for kind, names, parts, budget in (
        ("activities", spec.activities, activities, persons.available - work),
        ("expenses", spec.expenses, expenses, persons.wage * (work - persons.required)),
    ):
        if names and _norm(budget - parts.sum(axis=0)) < _NO_REMAINDER * _norm(budget):
            raise SpecificationError(
                f"The free {kind} {listed(names, 20)} use up the whole budget in every "
                f"row {rows}, apart from rounding, so their errors are singular. Leave "
                f"one out of {kind}=; it is then estimated as the remainder."
            )
    for name, values in zip(spec.outcomes, persons.outcomes, strict=True):
        if values.min() == values.max():
            raise DataError(
                f"Column {name!r} is {values[0]:g} in every row {rows}, so there is "
                "nothing to explain. Leave it out, or merge it with another category."
            )
    for item, z in zip(
        structure.equations.coefficients, persons.covariates, strict=True
    ):
        if z is not None:
            free = [i for i in range(item.start, item.stop) if i not in layout.fixed_at]
            design = np.vstack([np.ones(len(persons)), z])[
                np.array(free, int) - item.start
            ]
            remedy = "Remove one of these terms from the formula."
            require_full_rank(
                design @ design.T, [layout.names[i] for i in free], remedy
            )


def _norm(values: Floats) -> float:
    return float(np.sqrt(values @ values))


def read_new(
    structure: TimeStructure, rows: Rows, fitted: Rows | None, missing: Action
) -> tuple[Screening, Constraints]:
    """Screen the explanatory columns of new rows; infeasible ones are to be dropped."""
    screening = Screening(rows.frame, rows.mask, missing)
    constraints = Constraints.read(structure.spec, screening)
    structure.variables.screen_columns(screening)
    constraints.screen(structure.spec, screening, "drop")
    structure.variables.screen_computed(screening, structure.factors, fitted)
    screen_codes(
        screening,
        structure.variables.numeric(screening) | constraints.money(structure.spec),
    )
    return screening, constraints
