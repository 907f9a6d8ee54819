"""What a fit has found, apart from the model and its data."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tumodels._arrays import Floats
from tumodels._inference.survey_design import SurveyDesign
from tumodels._optimisation.likelihood import IntegrationRule, LinearConstraints
from tumodels._optimisation.linalg import inverse, unit_diagonal


@dataclass(frozen=True)
class Estimates:
    """The result of estimation.

    `params` has the fixed values too, but the matrices cover only the free parameters.

    `status` is the search's, or "evaluated" at stated values. `optima` has the rows of
    ``results.optima``, and `moving` the positions of parameters that had not settled.
    `integration` is the rule of a simulated likelihood.
    """

    params: Floats
    llf: float
    hessian: Floats
    survey_design: SurveyDesign
    status: str
    method: str = "none"
    iterations: int = 0
    optima: list[list[Any]] = field(default_factory=list)
    moving: list[int] = field(default_factory=list)
    # Under replicate weights: how far each set moves the estimates.
    deviations: Floats | None = None
    integration: IntegrationRule | None = None
    constraints: LinearConstraints | None = None

    @property
    def directions(self) -> Floats:
        """Columns that span the ways in which the free parameters can move."""
        if self.constraints is None:
            return np.eye(len(self.hessian))
        return self.constraints.directions(unit_diagonal(self.hessian)[1])

    @property
    def inverse_information(self) -> Floats:
        """The inverse of the negative Hessian, within any constraints."""
        if self.constraints is None:
            return inverse(-self.hessian)
        D = self.directions
        return D @ inverse(-D.T @ self.hessian @ D) @ D.T

    @property
    def reached(self) -> int:
        """How many searches ended at these estimates."""
        return sum(starts for _, starts, _, chosen, *_ in self.optima if chosen)
