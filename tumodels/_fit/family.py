"""What a kind of model supplies, and the fit that everything else is derived from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.argument_types import Simulated
from tumodels._fit.observed import Observed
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
from tumodels._storage.schema import Record
from tumodels.exceptions import SpecificationError

FitWarning = tuple[type[Warning], str]


class Part:
    """One part of a model at a fit, such as its time equations or its mode choice.

    A family subclasses it to supply values of time, statistics and messages. By default
    a part has none.
    """

    def quantities(self, at: str) -> list[Quantity]:
        """The part's values of time, at "predicted" or "observed" hours of work."""
        return []

    def statistics(self) -> dict[str, Callable[[], Any]]:
        """Functions for the statistics that are saved without data, by saved name."""
        return {}

    def fit_measures(self) -> list[tuple[str, float]]:
        """The part's measures of fit, as (label, value), for the summary."""
        return []

    def warnings(self) -> list[str]:
        """Reasons to distrust the estimates; each is a warning."""
        return []

    def diagnostic_notes(self) -> list[str]:
        """Signs of misfit that real data nearly always show: notes, not warnings."""
        return []

    def notes(self) -> list[str]:
        """Further notes for the summary."""
        return []

    def table_notes(self) -> list[str]:
        """The notes that must accompany any table of the parameters."""
        return []

    def test_notes(self, restricted: "Fit") -> list[str]:
        """The notes on a test of this fit against a restricted one."""
        return []


class Family(Protocol):
    """A kind of model on some data. Only `predictor` and `record` need no data."""

    identity: Identity
    observations: Observations | None

    @property
    def units(self) -> Units:
        """The independent terms of the likelihood: people or trips."""

    @property
    def restrictions(self) -> Restrictions:
        """How the model relates to others of its kind, for tests between them."""

    @property
    def scenarios(self) -> Scenarios:
        """How the model's predictions respond to changes in its data."""

    def at(self, params: Floats) -> "Family":
        """The family with all that its outputs need from the data at `params`."""
        return self

    def parts(self, fit: "Fit") -> Sequence[Part]:
        """The parts that supply the outputs of a fit."""

    def facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""

    def dropped(self) -> pd.DataFrame:
        """The rows that were left out."""

    def observed(self) -> list[Observed]:
        """The model's variables on the rows in use, for their statistics."""
        raise SpecificationError(
            f"A {self.identity.title} has no variables to describe."
        )

    def segments(self, sources: list[Any]) -> tuple[Sequence[Hashable], list[Segment]]:
        """The names of some segmenting variables, and their segments."""

    def predictor(self, data: pd.DataFrame | None, which: str | None) -> Predictor:
        """Predictions for new rows, or for its own if `data` is None."""

    def simulate(self, params: Floats, rng: np.random.Generator) -> Simulated:
        """The rows in use, with new outcomes."""

    def record(self, with_data: bool, outside: Record) -> Record:
        """The model in the saved format. What cannot be stored goes into `outside`."""


@dataclass
class Fit:
    """A family at its estimates, from which all postestimation starts.

    `covariance` covers the free parameters. `kept` caches the statistics that are saved
    without the data. `raised` has each of the `warnings` with its category.
    """

    family: Family
    estimates: Estimates
    covariance: Floats
    warnings: list[str] = field(default_factory=list)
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
        return require_data(self.family.observations).with_rule(
            self.estimates.integration
        )

    @property
    def n_units(self) -> int:
        """The number of terms in the likelihood."""
        return len(self.observations.likelihood.weights)

    @property  # not cached: a reference cycle would keep the data in memory
    def parts(self) -> Sequence[Part]:
        """The parts that supply this fit's values of time, statistics and messages."""
        return self.family.parts(self)

    def keep(self, name: str, compute: Callable[[], T]) -> T:
        """Compute a statistic once, and cache it under its `name` in saved files."""
        if name not in self.kept:
            self.kept[name] = compute()
        return self.kept[name]

    def statistic(self, name: str) -> Any:
        """One of the parts' `statistics`; None if no part has it."""
        for part in self.parts:
            if compute := part.statistics().get(name):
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
        """A copy with other settings of the design. Its covariance is unchanged."""
        survey_design = replace(self.survey_design, **changes)
        return replace(
            self, estimates=replace(self.estimates, survey_design=survey_design)
        )

    @property
    def covariance_label(self) -> str:
        """How the covariance was found, in a few words."""
        return self.survey_design.label(self.family.units.noun[1])
