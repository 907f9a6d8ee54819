"""What a kind of model supplies, and the fit that everything else is derived from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._inference.covariance import delta_errors, jacobian
from tumodels._inference.estimates import Estimates
from tumodels._parameters import Layout
from tumodels._search.likelihood import Likelihood, Quadrature
from tumodels._search.linalg import inverse
from tumodels._values.comparison import Comparison, Driver
from tumodels._values.means import Quantity, Segment
from tumodels.exceptions import DataError

T = TypeVar("T")
Doubt = tuple[type[Warning], str]


def still_there(data: T | None) -> T:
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


@dataclass(frozen=True)
class Units:
    """The terms of the likelihood, which need not be what ``nobs`` counts.

    `lookup` gives a value per unit, from a column name or a value per row, and `name`
    says some units in a message. What is resampled is a fit's `Sampling`.

    `whole_table` gives some columns on all rows of the user's table, in use or not, or
    None if it cannot. A column of None stands for the id of each person or trip.
    """

    noun: tuple[str, str]
    lookup: Callable[[Any], pd.Series]
    name: Callable[[Ints], str]
    whole_table: Callable[[list[Any]], list[pd.Series] | None] = lambda sources: None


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
    warnings: list[str]
    people: Ints | None = None

    def settled(self, quadrature: Quadrature | None) -> "Observations":
        """The same, integrated on the points of a fit."""
        return replace(self, likelihood=self.likelihood.settled(quadrature))


@dataclass(frozen=True)
class Predictor:
    """Predictions as a function of the parameters, their labels and their weights.

    `limits` are the lowest and the highest value that a prediction can take.
    """

    compute: Callable[[Floats], Floats]
    label: Callable[[Floats], Any]
    weights: Callable[[], pd.Series]
    limits: tuple[float, float] = (-np.inf, np.inf)


class Nesting(Protocol):
    """How a model relates to another of its kind, for tests between them."""

    def difference(self, other: Any) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""

    def places_in(self, other: Any) -> Ints:
        """Where each unit stands among the other's."""

    def embed(self, other: Any, params: Floats) -> Floats:
        """The parameters at which this model comes closest to the other.

        A family with an integral must give NaN unless it is then the very same model.
        """


class Scenarios(Protocol):
    """How a model answers to changes in its data."""

    def drivers(self, attributes: list[Any] | None = None) -> dict[str, Driver]:
        """For each driver of an elasticity, the changes that scale it by a factor."""

    def compare(
        self, estimates: Floats, persons: Any, trips: Any, per_period: Any
    ) -> Comparison:
        """Base and scenario."""


class Part:
    """What one part of a model has to say about a fit. By default, nothing."""

    def quantities(self, at: str) -> list[Quantity]:
        """The values of time that it gives."""
        return []

    def figures(self) -> dict[str, Callable[[], Any]]:
        """Its numbers that outlive the data, by their name in a saved file."""
        return {}

    def statistics(self) -> list[tuple[str, float]]:
        """Its measures of fit, for the summary."""
        return []

    def doubts(self) -> list[str]:
        """Reasons to distrust the estimates; each is a warning."""
        return []

    def asides(self) -> list[str]:
        """Doubts that real data nearly always raise, so that they are no warnings."""
        return []

    def notes(self) -> list[str]:
        """What else the summary should tell."""
        return []

    def table_notes(self) -> list[str]:
        """What a table of the parameters must not be printed without."""
        return []

    def test_notes(self, restricted: "Fit") -> list[str]:
        """What to know about a test against a restricted fit."""
        return []


class Family(Protocol):
    """A kind of model on some data. Only `predictor` and `record` need no data."""

    identity: Identity
    observations: Observations | None

    @property
    def units(self) -> Units:
        """The terms of the likelihood."""

    @property
    def nesting(self) -> Nesting:
        """Its relation to other models."""

    @property
    def scenarios(self) -> Scenarios:
        """Its answer to changes."""

    def at(self, params: Floats) -> "Family":
        """The same, with whatever its outputs take from the data at these estimates."""
        return self

    def parts(self, fit: "Fit") -> Sequence[Part]:
        """Its outputs at a fit."""

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""

    def dropped(self) -> pd.DataFrame:
        """The rows that were left out."""

    def segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        """The names of some segmenting variables, and their segments."""

    def predictor(self, data: Any, which: str | None) -> Predictor:
        """Predictions for new rows, or for its own if `data` is None."""

    def simulate(self, params: Floats, rng: np.random.Generator) -> Any:
        """The rows in use, with new outcomes."""

    def record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
        """The model in the saved format. What cannot be stored goes into `outside`."""


@dataclass
class Fit:
    """A family at its estimates. `kept` holds the figures that outlive the data."""

    family: Family
    estimates: Estimates
    covariance: Floats
    warnings: list[str] = field(default_factory=list)
    kept: dict[str, Any] = field(default_factory=dict)
    raised: list[Doubt] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.params, self.sampling = self.estimates.params, self.estimates.sampling
        self.family = self.family.at(self.params)
        self.layout = self.family.identity.layout
        self.free, self.converged = (
            self.layout.free,
            self.estimates.status == "converged",
        )

    @cached_property
    def observations(self) -> Observations:
        """The family's data, or an error that says where it went."""
        return still_there(self.family.observations).settled(self.estimates.quadrature)

    @property
    def n_units(self) -> int:
        """The number of terms in the likelihood."""
        return len(self.observations.likelihood.weights)

    @property  # kept, they would form a cycle that holds on to the data
    def parts(self) -> Sequence[Part]:
        """The family's outputs."""
        return self.family.parts(self)

    def keep(self, name: str, compute: Callable[[], T]) -> T:
        """A figure that is computed once, and is saved when the data is not."""
        if name not in self.kept:
            self.kept[name] = compute()
        return self.kept[name]

    def figure(self, name: str) -> Any:
        """One of the parts' `figures`; None if no part has it."""
        found = (part.figures().get(name) for part in self.parts)
        return self.keep(name, next(filter(None, found), lambda: None))

    @property
    def steps(self) -> Floats:
        """The change in each parameter that counts as large."""
        return self.keep(
            "steps", lambda: self.observations.likelihood.chart(self.params).scale
        )

    def gradient(self, function: Callable[[Floats], Floats]) -> Floats:
        """The derivative of a function of the parameters, in the free ones."""
        with np.errstate(all="ignore"):
            return jacobian(function, self.params, self.free, self.steps)

    def error(self, gradient: Floats) -> float:
        """The standard error of something with this gradient in all parameters."""
        return float(delta_errors(gradient[self.free], self.covariance))

    def scores(self) -> Floats:
        """Each unit's weighted score: free parameters by units."""
        return self.observations.likelihood.weighted_scores(self.params, self.free)

    def influence(self) -> Floats:
        """How far each unit pulls each estimate, to first order."""
        return inverse(-self.estimates.hessian) @ self.scores()

    @property
    def wald_df(self) -> float:
        """The degrees of freedom of Wald tests and intervals; infinite without t."""
        if not self.sampling.use_t:
            return np.inf
        if self.sampling.df and self.sampling.cov_type != "nonrobust":
            return self.sampling.df
        return self.family.identity.nobs - len(self.free)

    def with_sampling(self, **changes: Any) -> "Fit":
        """The same estimates and covariance, with other settings of the design."""
        sampling = replace(self.sampling, **changes)
        return replace(self, estimates=replace(self.estimates, sampling=sampling))

    @property
    def covariance_label(self) -> str:
        """How the covariance was found, in a few words."""
        return self.sampling.label(self.family.units.noun[1])
