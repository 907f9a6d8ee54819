"""What the user asked for, and the parameters that follow from it."""

import datetime
import itertools
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy

from tumodels._arrays import Floats
from tumodels._formulas.columns import Reading
from tumodels._formulas.encoder import Encoder
from tumodels._formulas.factors import Factor
from tumodels._formulas.parsing import parse
from tumodels._formulas.variables import Variables
from tumodels._input.frames import HOURS_PER_WEEK, PER_HOUR, as_names
from tumodels._messages import listed, require_option, suggestion
from tumodels._parameters import (
    CORRELATIONS,
    DEVIATIONS,
    INTERCEPTS,
    MEASUREMENT,
    PREFERENCES,
    TRUE_EXPENSES,
    Layout,
    Parameter,
)
from tumodels._time_use.likelihood.equations import Coefficient, Equations, Persons
from tumodels._time_use.likelihood.true_values import Calibration, TrueExpenses
from tumodels.exceptions import SpecificationError


def _split(text: str, sign: str, most: int | None = None) -> list[str]:
    """Split at a sign, except inside ``Q("...")``."""
    tokens = re.finditer(rf"""Q\((["']).*?\1\)|{re.escape(sign)}""", text)
    cuts = [token.start() for token in tokens if token[0] == sign][:most]
    return [text[a + 1 : b] for a, b in itertools.pairwise([-1, *cuts, len(text)])]


def _named_work(formulas: list[Any], work: Hashable) -> tuple[list[Any], Hashable]:
    """The formulas and the column of work, which may stand on the left of one."""
    cleaned = []
    for formula in formulas:
        sides = _split(formula, "~", 1) if isinstance(formula, str) else []
        left = _unquoted(sides[0]) if len(sides) == 2 else ""
        is_parameter = re.match(
            r"""(Q\(["'])?(Phi|theta|phi|sigma|intercept)(\b|_)""", left
        )
        if left and (left == work or (work is None and not is_parameter)):
            formula, work = f"~{sides[1]}", left
        cleaned.append(formula)
    if work is None:
        raise SpecificationError(
            'Name the column of work, with work= or on the left of a formula: "Tw ~ 1".'
        )
    return cleaned, work


def _unquoted(name: str) -> str:
    """A name without any ``Q("...")`` around it."""
    return re.sub(r"""^Q\((["'])(.*)\1\)$""", r"\2", name.strip())


@dataclass(frozen=True)
class TimeOptions:
    """The arguments of ``TimeAssignmentModel.from_formula``."""

    formula: list[str]
    work: Hashable
    activities: list[Hashable]
    expenses: list[Hashable]
    wage: str
    committed_time: Hashable
    committed_expenses: Hashable
    nonlabor_income: Hashable | None
    time_unit: str
    total_time: float | Hashable | None
    correlated: bool
    fixed: dict[str, float]
    link: str
    weights: Hashable | None
    missing: str
    infeasible: str
    allow_nonpositive_expenses: bool
    intercepts: list[Hashable] = field(default_factory=list)
    measurement_error: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, **given: Any) -> "TimeOptions":
        """Build the options from the arguments as users write them."""
        for name in ("formula", "activities", "expenses"):
            given[name] = as_names(given[name])
        given["formula"], given["work"] = _named_work(given["formula"], given["work"])
        given["correlated"] = bool(given["correlated"])
        given["fixed"] = {} if given["fixed"] is None else dict(given["fixed"])
        if isinstance(given["total_time"], datetime.timedelta | np.timedelta64):
            hours = pd.Timedelta(given["total_time"]) / pd.Timedelta(hours=1)
            given["total_time"] = hours * PER_HOUR.get(given["time_unit"], 1)
        outcomes = [given["work"], *given["activities"], *given["expenses"]]
        if isinstance(given["intercepts"], bool | np.bool_):
            wanted = outcomes if given["intercepts"] else []
        else:
            wanted = as_names(given["intercepts"])
        for name in wanted:
            if name not in outcomes:
                raise SpecificationError(
                    f"intercepts names {name!r}, which is no equation. "
                    f"{suggestion(name, outcomes)}"
                )
        given["intercepts"] = [name for name in outcomes if name in wanted]
        errors = given.get("measurement_error")
        if not isinstance(errors, Mapping | None):
            example = {given["committed_expenses"]: "estimate"}
            raise SpecificationError(
                f"measurement_error must be a dict such as {example}, not {errors!r}."
            )
        given["measurement_error"] = {
            name: float(value) if isinstance(value, Real) else value
            for name, value in (errors or {}).items()
        }
        return cls(**given)

    def __post_init__(self) -> None:
        require_option("time_unit", self.time_unit, PER_HOUR)
        require_option("link", self.link, ("identity", "log"))
        require_option("missing", self.missing, ("drop", "raise"))
        require_option("infeasible", self.infeasible, ("raise", "drop"))
        roles = [
            *self.outcomes,
            self.wage,
            self.committed_time,
            self.committed_expenses,
        ]
        names = [role for role in roles if isinstance(role, str)]
        for name in names:
            if names.count(name) > 1:
                raise SpecificationError(
                    f"The column {name!r} is given two roles. Name each column once."
                )
        self._check_measurement_error()

    def _check_measurement_error(self) -> None:
        """Raise unless the errors are of kinds that the model can allow for."""
        expenses, time = self.committed_expenses, self.committed_time
        for name, value in self.measurement_error.items():
            if name not in (expenses, time):
                advice = suggestion(name, [expenses, time])
                if name == self.wage:
                    advice = (
                        "The equation of work has the wage only in expenses over the "
                        f"wage, so {{{expenses!r}: 'estimate'}} takes up its error too."
                    )
                raise SpecificationError(
                    f"measurement_error names {name!r}, but only the committed "
                    f"expenses and the committed time can have one. {advice}"
                )
            is_number = isinstance(value, float) and 0 <= value < np.inf
            is_word = isinstance(value, str) and (value == "estimate") == (name != time)
            if not (is_number or is_word):
                wanted = '"estimate", or the standard deviation of the error in logs'
                if name == time:
                    wanted = (
                        f"the error's standard deviation in {self.time_unit}, as a "
                        "number or a column's name. It cannot be estimated here, but "
                        "prepare.estimate_week gives it"
                    )
                got = value if np.isscalar(value) else type(value).__name__
                raise SpecificationError(
                    f"measurement_error has {got!r} for {name!r}. Give {wanted}."
                )
        if self.has_error and self.allow_nonpositive_expenses:
            raise SpecificationError(
                "measurement_error= needs the log of the committed expenses, so it "
                "does not go with allow_nonpositive_expenses=True."
            )
        if self.time_error and self.activities:
            raise SpecificationError(
                f"The equations of {listed(self.activities)} cannot be fitted with an "
                f"error in {time!r}. They come from the same diary days, and an hour "
                "too many of one is an hour too few of another, which would bias the "
                "VoL. Leave activities= out."
            )

    @property
    def expense_error(self) -> float | str | None:
        """The error in committed expenses: None, "estimate" or its deviation."""
        return self.measurement_error.get(self.committed_expenses)

    @property
    def time_error(self) -> float | str:
        """The deviation of the error in committed time, or its column; else 0."""
        return self.measurement_error.get(self.committed_time, 0.0)

    @property
    def has_error(self) -> bool:
        """Whether the model allows for any measurement error."""
        return self.expense_error is not None or bool(self.time_error)

    @property
    def outcomes(self) -> list[Hashable]:
        """The equations, in order."""
        return [self.work, *self.activities, *self.expenses]

    @property
    def per_hour(self) -> float:
        """Units of time in an hour."""
        return PER_HOUR[self.time_unit]

    @property
    def period(self) -> float | Hashable:
        """The length of the period, or the name of its column."""
        week = round(HOURS_PER_WEEK * self.per_hour)
        return week if self.total_time is None else self.total_time

    @property
    def drivers(self) -> list[Hashable]:
        """The columns that enter the time budget and the money budget."""
        period = [] if isinstance(self.period, Real) else [self.period]
        income = [] if self.nonlabor_income is None else [self.nonlabor_income]
        return [
            self.wage,
            self.committed_time,
            self.committed_expenses,
            *period,
            *income,
        ]

    @property
    def reading(self) -> Reading:
        """How formulas read the columns."""
        return Reading(self.per_hour, (*self.outcomes, *self.drivers))

    def coefficients(self) -> list[Parameter]:
        """The parameters that may have interactions, in the order of `Equations`."""
        return [
            Parameter.symbol(PREFERENCES, "theta", "w"),
            Parameter.symbol(PREFERENCES, "Phi"),
            *(Parameter.symbol(PREFERENCES, "theta", a) for a in self.activities),
            *(Parameter.symbol(PREFERENCES, "phi", e) for e in self.expenses),
            *(Parameter.symbol(DEVIATIONS, "sigma", y) for y in self.outcomes),
            *(
                Parameter(f"intercept_{y}", INTERCEPTS, f"intercept_{y}")
                for y in self.intercepts
            ),
        ]

    def estimated_preferences(self) -> list[str]:
        """The free preferences, to which a formula with nothing on its left applies."""
        return [
            item.name
            for item in self.coefficients()
            if item.block == PREFERENCES and item.name not in self.fixed
        ]

    def with_equations(
        self, kept: list[Hashable], intercepts: list[Hashable] | None = None
    ) -> "TimeOptions":
        """The options of a model with the `kept` equations and these intercepts."""
        smaller = replace(
            self,
            activities=[y for y in self.activities if y in kept],
            expenses=[y for y in self.expenses if y in kept],
            intercepts=[
                y
                for y in (self.intercepts if intercepts is None else intercepts)
                if y in kept
            ],
        )
        names = [item.name for item in smaller.coefficients()]
        formula = [
            f'Q("{name}") ~ {" + ".join(term.name() for term in terms if term.factors)}'
            for name, terms in self.terms().items()
            if name in names
        ]
        pairs = [f"rho_{a}_{b}" for a, b in itertools.combinations(kept, 2)]
        fixed = {
            k: v
            for k, v in self.fixed.items()
            if k in [*pairs, f"error_{self.committed_expenses}"]
            or any(k == n or k.startswith(f"{n}:") for n in names)
        }
        return replace(smaller, formula=formula or ["~ 1"], fixed=fixed)

    def terms(self) -> dict[str, list[patsy.Term]]:
        """The patsy terms of each parameter that has interactions."""
        names = [item.name for item in self.coefficients()]
        terms: dict[str, list[patsy.Term]] = {}
        for formula in self.formula:
            if not isinstance(formula, str) or len(_split(formula, "~")) < 2:
                raise SpecificationError(
                    f'A formula must be text with a "~", such as "~ 1" or '
                    f'"Phi ~ C(gender)". Got {formula!r}.'
                )
            left, right = _split(formula, "~", 1)
            added = parse(right).rhs_termlist
            if patsy.INTERCEPT not in added:
                raise SpecificationError(
                    f"{formula!r} removes the intercept, which is the parameter "
                    "itself. Leave it in; to hold it at a value, use fixed=."
                )
            targets = [
                _unquoted(part)
                for part in ([left] if left.strip() in names else _split(left, "+"))
            ]
            for name in targets if left.strip() else self.estimated_preferences():
                if name not in names:
                    raise SpecificationError(
                        f"The left of {formula!r} names {name!r}, which is no "
                        f"parameter that can have interactions. "
                        f"{suggestion(name, names)}"
                    )
                terms[name] = list(dict.fromkeys(terms.get(name, []) + added))
        return {name: terms[name] for name in names if len(terms.get(name, [])) > 1}


@dataclass(frozen=True)
class Measurement:
    """What a model with measurement error learnt from its data.

    `encoder` has the covariates of all its formulas. `kept` are the columns of the
    `Reports` on which the true expenses depend.
    """

    encoder: Encoder
    kept: list[int]
    calibration: Calibration | None


def _error_parameters(spec: TimeOptions, measurement: Measurement) -> list[Parameter]:
    """The error in expenses and the mixture, in the order of `TrueExpenses`."""
    error = f"error_{spec.committed_expenses}"
    columns = ["log_wage", "available_time", *measurement.encoder.names]
    parts = ["mean_1", "mean_2", "sd_1", "sd_2", "log_odds_2"]
    parts += [columns[i] for i in measurement.kept]
    true = f"true_{spec.committed_expenses}"
    return [
        Parameter(error, MEASUREMENT, error, starred=False),
        *(Parameter(f"{true}:{name}", TRUE_EXPENSES, true) for name in parts),
    ]


class TimeStructure:
    """A specification with its learnt formulas: all of a model but its data."""

    def __init__(
        self,
        spec: TimeOptions,
        variables: Variables,
        factors: dict[str, Factor],
        encoders: Mapping[str, Encoder],
        measurement: Measurement | None = None,
    ) -> None:
        self.factors, self.measurement = factors, measurement
        self.spec, self.variables, self.encoders = spec, variables, dict(encoders)
        parameters: list[Parameter] = []
        coefficients = []
        self.coefficient_names = []
        for base in spec.coefficients():
            columns = encoders[base.name].columns if base.name in encoders else ()
            log = bool(columns) and (
                base.block == DEVIATIONS
                or (spec.link, base.block) == ("log", PREFERENCES)
            )
            first = len(parameters)
            parameters += [base, *(base.times(c.name, c.term) for c in columns)]
            coefficients.append(Coefficient(first, len(parameters), log))
            self.coefficient_names.append(base.name)
        self.pairs = []
        if spec.correlated:
            self.pairs = list(itertools.combinations(spec.outcomes, 2))
        parameters += [Parameter.symbol(CORRELATIONS, "rho", *p) for p in self.pairs]
        fixed, true_expenses = dict(spec.fixed), None
        if measurement is not None and spec.expense_error is not None:
            true_expenses = TrueExpenses(len(parameters), measurement.kept)
            parameters += _error_parameters(spec, measurement)
            error = parameters[true_expenses.start].name
            given = spec.expense_error
            if isinstance(given, float) and fixed.setdefault(error, given) != given:
                raise SpecificationError(
                    f"fixed= and measurement_error= give two values for {error!r}."
                )
        self.layout = Layout(parameters, fixed)
        self.equations = Equations(
            tuple(coefficients),
            len(spec.activities),
            len(spec.expenses),
            len(self.pairs),
            tuple(map(spec.outcomes.index, spec.intercepts)),
            true_expenses,
        )

    def mean_value(self, params: Floats, persons: Persons, weights: Floats) -> float:
        """The mean VoL of some people, in money per hour."""
        values = self.equations.allocate(params, persons).value_of_leisure()
        return float(self.spec.per_hour * np.average(values, weights=weights))
