"""The small records and protocols from which a family of models is made."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.argument_types import Predicted
from tumodels._fit.scenario_outcomes import Comparison, Driver
from tumodels._optimisation.likelihood import IntegrationRule, Likelihood
from tumodels._parameters import Layout
from tumodels.exceptions import DataError

T = TypeVar("T")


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
    warnings: list[str]
    people: Ints | None = None

    def with_rule(self, rule: IntegrationRule | None) -> "Observations":
        """A copy whose likelihood is integrated on the draws of `rule`."""
        return replace(self, likelihood=self.likelihood.with_rule(rule))


@dataclass(frozen=True)
class Predictor:
    """Predictions as a function of the parameters, their labels and their weights.

    `limits` are the lowest and the highest value that a prediction can take.
    """

    compute: Callable[[Floats], Floats]
    label: Callable[[Floats], Predicted]
    weights: Callable[[], pd.Series]
    limits: tuple[float, float] = (-np.inf, np.inf)


class Restrictions(Protocol):
    """How a model relates to another of its kind, for tests between them."""

    def difference(self, other: Any) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""

    def positions_in(self, other: Any) -> Ints:
        """The position of each of this model's units among the other model's."""

    def embed(self, other: Any, params: Floats) -> Floats:
        """The parameters at which this model comes closest to the other.

        A family with an integral must give NaN unless it is then the very same model.
        """


class Scenarios(Protocol):
    """How a model's predictions respond to changes in its data."""

    def drivers(self, attributes: list[Any] | None = None) -> dict[str, Driver]:
        """For each driver of an elasticity, the changes that scale it by a factor."""

    def compare(
        self, estimates: Floats, persons: Any, trips: Any, per_period: Any
    ) -> Comparison:
        """The mean outcomes before and after the changes to `persons` and `trips`."""
