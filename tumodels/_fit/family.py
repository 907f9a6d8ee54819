"""What a kind of model supplies, and the fit that everything else is derived from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.protocols import (
    Identity,
    Observations,
    Predictor,
    Restrictions,
    Scenarios,
    T,
    Units,
    require_data,
)
from tumodels._fit.quantities import Quantity
from tumodels._fit.segments import Segment
from tumodels._inference.delta_method import delta_errors, jacobian
from tumodels._inference.estimates import Estimates
from tumodels._optimisation.linalg import inverse

FitWarning = tuple[type[Warning], str]


class Part:
    """What one part of a model has to say about a fit. By default, nothing."""

    def quantities(self, at: str) -> list[Quantity]:
        """The values of time that it gives."""
        return []

    def statistics(self) -> dict[str, Callable[[], Any]]:
        """Its numbers that outlive the data, by their name in a saved file."""
        return {}

    def fit_measures(self) -> list[tuple[str, float]]:
        """Its measures of fit, for the summary."""
        return []

    def warnings(self) -> list[str]:
        """Reasons to distrust the estimates; each is a warning."""
        return []

    def diagnostic_notes(self) -> list[str]:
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
    def restrictions(self) -> Restrictions:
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
    raised: list[FitWarning] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.params, self.survey_design = (
            self.estimates.params,
            self.estimates.survey_design,
        )
        self.family = self.family.at(self.params)
        self.layout = self.family.identity.layout
        self.free, self.converged = (
            self.layout.free,
            self.estimates.status == "converged",
        )

    @cached_property
    def observations(self) -> Observations:
        """The family's data, or an error that says where it went."""
        return require_data(self.family.observations).with_rule(
            self.estimates.integration
        )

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

    def statistic(self, name: str) -> Any:
        """One of the parts' `statistics`; None if no part has it."""
        found = (part.statistics().get(name) for part in self.parts)
        return self.keep(name, next(filter(None, found), lambda: None))

    @property
    def steps(self) -> Floats:
        """The change in each parameter that counts as large."""
        return self.keep(
            "steps",
            lambda: self.observations.likelihood.reparameterise(self.params).scale,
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
        if not self.survey_design.use_t:
            return np.inf
        if self.survey_design.df and self.survey_design.cov_type != "nonrobust":
            return self.survey_design.df
        return self.family.identity.nobs - len(self.free)

    def with_survey_design(self, **changes: Any) -> "Fit":
        """The same estimates and covariance, with other settings of the design."""
        survey_design = replace(self.survey_design, **changes)
        return replace(
            self, estimates=replace(self.estimates, survey_design=survey_design)
        )

    @property
    def covariance_label(self) -> str:
        """How the covariance was found, in a few words."""
        return self.survey_design.label(self.family.units.noun[1])
