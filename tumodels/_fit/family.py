"""What a kind of model supplies, and the fit that everything else is derived from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats, Ints
from tumodels._fit.argument_types import Predicted, Simulated
from tumodels._fit.observed import Observed
from tumodels._fit.scenario_outcomes import Comparison, Driver
from tumodels._fit.segments import Segment, split
from tumodels._inference.delta_method import delta_errors, jacobian
from tumodels._inference.estimates import Estimates
from tumodels._messages import Message
from tumodels._optimisation.likelihood import (
    IntegrationRule,
    Likelihood,
    LinearConstraints,
)
from tumodels._parameters import Layout
from tumodels._storage.schema import Record
from tumodels._value_keys import ValueKey
from tumodels.exceptions import DataError, SpecificationError

T = TypeVar("T")
FitWarning = tuple[type[Warning], Message]
NOTHING_TO_LEARN = (
    "conditional=True needs random coefficients or latent classes. In this model, a "
    "person's own choices say nothing more about them."
)


class Distribution(ABC):
    """The distribution of a value over the random coefficients, for each member.

    A member is a person or a trip, as in `Quantity`.
    """

    #: Whether the value has a mean at the estimates.
    has_mean: bool

    @abstractmethod
    def squares(self, params: Floats) -> Floats:
        """Each member's second moment, ``E[value**2]``."""

    @abstractmethod
    def below(self, params: Floats, value: float) -> Floats:
        """Each member's distribution function at `value`."""

    @abstractmethod
    def quantile(self, params: Floats, shares: Floats, level: float) -> float:
        """The quantile at `level` of all members, mixed in these `shares`."""

    @abstractmethod
    def draw(self, params: Floats, rng: np.random.Generator) -> Floats:
        """A random value for each member."""


@dataclass(frozen=True)
class Quantity:
    """A value per person, or per trip on which a mode is available.

    `compute` may return a single value that holds for all. `members` are positions
    among the people or the trips, and `units` the sampled units behind them.
    With latent classes, each is listed once for each of its `classes`, and
    `class_shares` gives its chance of being in that one. Whatever the parameters, a
    member's value lies between `lowest` and `highest`, which may have a number for each
    member. `over` says in words which trips the members are. `is_sampled` is false
    if they are reference trips.
    """

    kind: str
    compute: Callable[[Floats], Floats]
    weights: Floats
    members: Ints
    units: Ints
    mode: Hashable = None
    component: Hashable = None
    distribution: Distribution | None = None
    classes: Ints | None = None
    class_shares: Callable[[Floats], Floats] | None = None
    lowest: Floats | float = -np.inf
    highest: Floats | float = np.inf
    over: str = ""
    is_sampled: bool = True

    @property
    def has_mean(self) -> bool:
        """Whether `compute` gives means; if not, the median must stand in."""
        return self.distribution is None or self.distribution.has_mean

    @property
    def key(self) -> ValueKey:
        """Which value this is. It gives the label of its row, such as ``VTTS[car]``."""
        return ValueKey(self.kind, self.mode, self.component)


def require_data(data: T | None) -> T:
    """The data, or an error that says where it went."""
    if data is None:
        raise DataError(
            "This needs the data, which remove_data() has taken from these results. "
            "Fit again, or load results that were saved with their data."
        )
    return data


@dataclass(frozen=True)
class Identity:
    """What a model is, with or without its data. `counts` has its people and trips."""

    kind: str
    title: str
    outcomes: Any
    layout: Layout
    nobs: int
    counts: dict[str, int]
    classes: int = 1
    has_local_maxima: bool = False  # so that the summary tells how many starts agree


@dataclass(frozen=True)
class Units:
    """The terms of the likelihood, which need not be what ``nobs`` counts.

    `lookup` gives a value per unit, from a column name or a value per row, and `name`
    names some units in a message. A fit's `SurveyDesign` says what is resampled.

    `whole_table` gives some columns on all rows of the user's table, in use or not, or
    None if it cannot. A column of None stands for the id of each person or trip.
    """

    noun: tuple[str, str]
    lookup: Callable[[Any], pd.Series]
    name: Callable[[Ints], str]
    whole_table: Callable[[list[Any]], list[pd.Series] | None] = lambda sources: None
    labels: Callable[[], pd.Index | None] = lambda: None
    #: The advice for errors that the sandwich shows to be too small.
    robust_remedy: str = (
        'Prefer values_of_time(method="score"), and fit(cov_type="HC0").'
    )


@dataclass(frozen=True)
class Observations:
    """All of a family that goes with its data.

    `pseudo` says why the objective is not a true likelihood, if it is none.
    `warnings` are what every fit must tell about the rows. `people` has the person
    behind each unit, where one has several: they are what is resampled by default.
    """

    likelihood: Likelihood
    endog: Floats
    exog: Floats
    pseudo: str
    warnings: list[Message]
    people: Ints | None = None

    def with_rule(
        self, rule: IntegrationRule | None, constraints: LinearConstraints | None = None
    ) -> "Observations":
        """A copy whose likelihood has the draws of `rule`, and any `constraints`."""
        likelihood = self.likelihood.with_rule(rule).under(constraints)
        return replace(self, likelihood=likelihood)


@dataclass(frozen=True)
class Predictor:
    """Predictions as a function of the parameters, their labels and their weights.

    `limits` are the lowest and the highest value that a prediction can take. It
    `is_location` if it holds whatever the distribution of the errors.
    """

    compute: Callable[[Floats], Floats]
    label: Callable[[Floats], Predicted]
    weights: Callable[[], pd.Series]
    limits: tuple[float, float] = (-np.inf, np.inf)
    is_location: bool = False


@dataclass(frozen=True)
class Margins:
    """The rows of a fit, and how its predictions for a changed copy are laid out.

    `variables` has each one's column, and the rows in which it changes. `arranged`
    turns the predictions of `which` into a row for each of the weighted units, and a
    column for each of the `outcomes`. `unit` has each row's unit.
    """

    table: pd.DataFrame
    variables: dict[str, tuple[Hashable, Bools]]
    which: str
    outcomes: list[Any]
    arranged: Callable[[Floats], Floats]
    weights: Floats
    unit: Ints


class Restrictions(ABC):
    """How a model relates to another of its kind, for tests between them."""

    @abstractmethod
    def difference(self, other: Any) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""

    @abstractmethod
    def positions_in(self, other: Any) -> Ints:
        """The position of each of this model's units among the other model's."""

    @abstractmethod
    def embed(self, other: Any, params: Floats) -> Floats:
        """The parameters at which this model comes closest to the other.

        A family with an integral must give NaN unless it is then the very same model.
        """


class Scenarios(ABC):
    """How a model's predictions respond to changes in its data."""

    @abstractmethod
    def drivers(self, attributes: list[Any] | None = None) -> dict[str, Driver]:
        """For each driver of an elasticity, the changes that scale it by a factor."""

    @abstractmethod
    def compare(
        self,
        estimates: Floats,
        persons: Any,
        trips: Any,
        per_period: Any,
        max_work: Any = None,
    ) -> Comparison:
        """The mean outcomes before and after the changes, and any cap on work."""


class Submodel:
    """A submodel at a fit, such as the time equations or the mode choice.

    A family subclasses it to supply values of time, statistics and messages. By default
    a submodel has none.
    """

    def quantities(self, at: str) -> list[Quantity]:
        """The submodel's values of time, at "predicted" or "observed" hours of work."""
        return []

    def statistics(self) -> dict[str, Callable[[], Any]]:
        """Functions for the statistics that are saved without data, by saved name."""
        return {}

    def fit_measures(self) -> list[tuple[str, float]]:
        """The submodel's measures of fit, as (label, value), for the summary."""
        return []

    def warnings(self) -> list[Message]:
        """Reasons to distrust the estimates; each is a warning."""
        return []

    def diagnostic_notes(self) -> list[Message]:
        """Signs of misfit that real data nearly always show: notes, not warnings."""
        return []

    def notes(self) -> list[Message]:
        """Further notes for the summary."""
        return []

    def segment_notes(self, sources: list[Any]) -> list[Message]:
        """The notes under a table by these segmenting columns."""
        return []

    def table_notes(self) -> list[Message]:
        """The notes that must accompany any table of the parameters."""
        return []

    def prediction_notes(self) -> list[Message]:
        """The notes for a table that rests on mean predictions."""
        return []

    def test_notes(self, restricted: "Fit") -> list[Message]:
        """The notes on a test of this fit against a restricted one."""
        return []


@dataclass(frozen=True)
class Subclass:
    """What a user's subclass changes.

    `likelihood` names the method that gives its likelihood, if any, and `hooks` those
    for its equations. `plain` is the family without those changes.
    """

    name: str
    model: Any
    plain: "Family"
    extra: Mapping[str, float]
    likelihood: str
    hooks: tuple[str, ...]
    derivatives: tuple[str, ...]

    @property
    def changes_numbers(self) -> bool:
        """Whether any result differs from the built-in model's."""
        return bool(self.extra or self.likelihood or self.hooks or self.derivatives)

    @property
    def note(self) -> Message:
        """The summary's note on it."""
        details = ""
        if self.likelihood and not self.hooks:
            details = "The values of time are the built-in model's, at these estimates."
        methods = filter(None, [self.likelihood, *self.hooks, *self.derivatives])
        return Message(
            "subclass",
            f"The model is {self.name}, a variant of the built-in one.",
            details,
            f"It overrides {', '.join(methods) or 'nothing'}.",
        )


class Family(ABC):
    """A kind of model on some data. Only `predictor` and `record` need no data.

    A subclass sets `identity` and `observations`, and supplies the abstract methods.
    The others refuse with a reason, or do what suits most families.
    """

    identity: Identity
    observations: Observations | None
    subclass: Subclass | None = None  # if the model is of a class of the user's

    @property
    def has_own_likelihood(self) -> bool:
        """Whether a user's subclass overrides the likelihood."""
        return self.subclass is not None and bool(self.subclass.likelihood)

    def require_parent_likelihood(self, what: str) -> None:
        """Raise if a subclass has another likelihood than the one that `what` needs."""
        if self.subclass is not None and self.subclass.likelihood:
            raise SpecificationError(
                f"{what} is not available, since it follows from the built-in "
                f"likelihood, and {self.subclass.name} overrides "
                f"{self.subclass.likelihood}."
            )

    def require_built_in(self, what: str) -> None:
        """Raise if `what` would rebuild the model without its subclass's changes."""
        if self.subclass is not None and self.subclass.changes_numbers:
            raise SpecificationError(
                f"{what} is not available for the subclass {self.subclass.name}, since "
                "it builds another model, for which your methods were not written."
            )

    def on_new_rows(self, data: Any) -> "tuple[Family, pd.Index]":
        """The model, with all that it learnt, on other data; and its units' labels."""
        raise SpecificationError(f"A {self.identity.title} takes no new data.")

    def margins(self, which: str | None) -> "Margins":
        """What marginal effects need of the model."""
        raise SpecificationError(f"A {self.identity.title} has no marginal effects.")

    def with_columns(self, columns: pd.DataFrame) -> "Family":
        """The model with further explanatory columns, which are on its rows in use."""
        raise SpecificationError(
            f"A {self.identity.title.lower()} has several formulas that columns could "
            "enter. Fit the larger model, and use its compare_score_test()."
        )

    @property
    @abstractmethod
    def units(self) -> Units:
        """The independent terms of the likelihood: people or trips."""

    @property
    @abstractmethod
    def restrictions(self) -> Restrictions:
        """How the model relates to others of its kind, for tests between them."""

    @property
    def scenarios(self) -> Scenarios:
        """How the model's predictions respond to changes in its data."""
        raise SpecificationError(f"A {self.identity.title} has no scenarios.")

    def at(self, params: Floats) -> "Family":
        """The family with all that its outputs need from the data at `params`."""
        return self

    def over(self, trips: str | pd.DataFrame) -> "Family":
        """The family whose values of travel time are averaged over these `trips`."""
        raise SpecificationError(
            "trips= says which trips a VTTS describes, and this model has no trips."
        )

    def with_time(self, time: Any) -> "Family":
        """The model rebuilt around the family `time`, of other time equations."""
        raise SpecificationError(f"A {self.identity.title} has no time equations.")

    def under_identity_link(self, params: Floats) -> tuple["Family", Floats]:
        """The family and `params` with the identity link wherever it fits the same.

        That is for a preference with a parameter for each cell of its covariates.
        Without one, the family is this one.
        """
        return self, params

    def conditioned_like(self, full: Any) -> "Family":
        """The family that a test must compare with a `full` one of the same kind.

        It is this one, unless its likelihood conditions on fewer covariates.
        """
        return self

    @abstractmethod
    def submodels(self, fit: "Fit") -> Sequence[Submodel]:
        """The submodels that supply the outputs of a fit."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""

    def units_in(self, currency: str) -> str:
        """The units of time and money in words; empty if the family states none."""
        return ""

    @abstractmethod
    def dropped(self) -> pd.DataFrame:
        """The rows that were left out."""

    def observed(self) -> list[Observed]:
        """The model's variables on the rows in use, for their statistics."""
        raise SpecificationError(
            f"A {self.identity.title} has no variables to describe."
        )

    def segments(self, sources: list[Any]) -> tuple[Sequence[Hashable], list[Segment]]:
        """The names of some segmenting variables, and their segments of the units."""
        columns = [self.units.lookup(source) for source in sources]
        segments = [Segment(key, persons=mask) for key, mask in split(columns)]
        return [values.name for values in columns], segments

    @abstractmethod
    def predictor(self, data: pd.DataFrame | None, which: str | None) -> Predictor:
        """Predictions for new rows, or for its own if `data` is None."""

    def conditional_predictor(self, fit: "Fit", data: pd.DataFrame | None) -> Predictor:
        """Predictions for people of the sample, given their own data."""
        raise SpecificationError(NOTHING_TO_LEARN)

    def simulate(self, params: Floats, rng: np.random.Generator) -> Simulated:
        """The rows in use, with new outcomes."""
        raise SpecificationError(f"A {self.identity.title} cannot be simulated.")

    @abstractmethod
    def record(self, with_data: bool, outside: Record) -> Record:
        """The model in the saved format. What cannot be stored goes into `outside`."""

    @classmethod
    @abstractmethod
    def restore(cls, record: Record, outside: Mapping[str, Any]) -> Self:
        """Rebuild the family from what `record` wrote."""


@dataclass
class Fit:
    """A family at its estimates, from which all postestimation starts.

    `covariance` covers the free parameters. `kept` caches the statistics that are saved
    without the data. `raised` has each of the `warnings` with its category.
    """

    family: Family
    estimates: Estimates
    covariance: Floats
    warnings: list[Message] = field(default_factory=list)
    kept: dict[str, Any] = field(default_factory=dict)
    raised: list[FitWarning] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.params = self.estimates.params
        self.survey_design = self.estimates.survey_design
        self.family = self.family.at(self.params)
        self.layout = self.family.identity.layout
        self.free = self.layout.free
        self.converged = self.estimates.status == "converged"

    @cached_property
    def observations(self) -> Observations:
        """The family's data, or an error that says where it went."""
        data = require_data(self.family.observations)
        return data.with_rule(self.estimates.integration, self.estimates.constraints)

    @property
    def n_params(self) -> int:
        """The number of free parameters, less any constraints."""
        constraints = self.estimates.constraints
        return len(self.free) - (0 if constraints is None else len(constraints.values))

    @property
    def maximises_built_in(self) -> bool:
        """Whether the fit is of the package's own likelihood, with no constraints."""
        return not (self.family.has_own_likelihood or self.estimates.constraints)

    def require_refittable(self, what: str) -> None:
        """Raise unless `what` can fit variants of this model."""
        self.family.require_built_in(what)
        if self.estimates.constraints is not None:
            raise SpecificationError(
                f"{what} is not available for a fit with constraints. Fix parameters "
                "with fixed= instead, or write the constraints into the formula."
            )

    @property
    def n_units(self) -> int:
        """The number of terms in the likelihood."""
        return len(self.observations.likelihood.weights)

    @property  # not cached: a reference cycle would keep the data in memory
    def submodels(self) -> Sequence[Submodel]:
        """The submodels, which supply the values of time, statistics and messages."""
        return self.family.submodels(self)

    def keep(self, name: str, compute: Callable[[], T]) -> T:
        """Compute a statistic once, and cache it under its `name` in saved files."""
        if name not in self.kept:
            self.kept[name] = compute()
        return self.kept[name]

    def statistic(self, name: str) -> Any:
        """One of the submodels' `statistics`; None if none has it."""
        for submodel in self.submodels:
            if compute := submodel.statistics().get(name):
                return self.keep(name, compute)
        return self.keep(name, lambda: None)

    @property
    def scales(self) -> Floats:
        """Each parameter's typical scale, which sets numerical derivatives' steps."""
        return self.keep(
            "steps",
            lambda: self.observations.likelihood.reparameterise(self.params).scale,
        )

    def gradient(self, function: Callable[[Floats], Floats]) -> Floats:
        """A function's derivative in the free parameters, by central differences."""
        with np.errstate(all="ignore"):
            return jacobian(function, self.params, self.free, self.scales)

    def error(self, gradient: Floats) -> float:
        """A statistic's delta-method error, from its gradient in all parameters."""
        return float(delta_errors(gradient[self.free], self.covariance))

    def scores(self) -> Floats:
        """Each unit's weighted score: free parameters by units."""
        return self.observations.likelihood.weighted_scores(self.params, self.free)

    def influence(self) -> Floats:
        """The influence function of the estimates: free parameters by units.

        It is ``inverse(-hessian) @ scores``. To first order, leaving a unit out lowers
        the estimates by its column, and the sandwich is the sum of the columns' outer
        products.
        """
        return self.estimates.inverse_information @ self.scores()

    @property
    def wald_df(self) -> float:
        """The degrees of freedom of Wald tests and intervals; infinite without t."""
        if not self.survey_design.use_t:
            return np.inf
        if self.survey_design.df and self.survey_design.cov_type != "nonrobust":
            return self.survey_design.df
        return self.family.identity.nobs - self.n_params

    def with_survey_design(self, **changes: Any) -> "Fit":
        """A copy with other settings of the design. Its covariance is unchanged."""
        survey_design = replace(self.survey_design, **changes)
        return replace(
            self, estimates=replace(self.estimates, survey_design=survey_design)
        )

    @property
    def covariance_label(self) -> str:
        """How the covariance was found, in a few words."""
        return self.survey_design.label(self.family.units.noun[1])
