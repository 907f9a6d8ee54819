"""The joint model of time assignment and mode choice."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._base.bridge import family_of, model_of
from tumodels._base.model import Model
from tumodels._input.arguments import python_arguments
from tumodels._joint.family import JointFamily, Pairs
from tumodels._joint.results import JointTimeModeResults
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._parameters import require_enough
from tumodels._time_use.model import TimeAssignmentModel
from tumodels.exceptions import SpecificationError


class JointTimeModeModel(Model[JointTimeModeResults]):
    """Time assignment and mode choice with correlated errors.

    If the mode model has random coefficients, these are jointly normal with the
    errors of the equations, which is a true likelihood for any number of trips.
    Otherwise the link is that of Lee (1983). Each person then counts once, with the
    mean over their trips: a composite likelihood, whose errors are the sandwich.

    Parameters
    ----------
    time_model : TimeAssignmentModel
        Its survey weights, if any, are the joint model's.
    mode_model : ModeChoiceModel
        With ``random``, its ``person`` must be the people of `on`.
    on : str
        The column of both tables that gives each trip its row of the time model.
    correlations : "all", None or list of pairs
        Which correlations to estimate, as in ``[("Tw", "car")]``. The rest are 0.
        With random coefficients, name those in place of modes.

    Attributes
    ----------
    correlations : list of pairs
        The pairs that are estimated.
    nobs : int
        The number of people in use.
    """

    _kind, _restore = "joint", JointFamily.restore
    results_class = JointTimeModeResults

    @python_arguments
    def __init__(
        self,
        time_model: TimeAssignmentModel,
        mode_model: ModeChoiceModel,
        *,
        on: str,
        correlations: Pairs = "all",
    ) -> None:
        if not (
            isinstance(time_model, TimeAssignmentModel)
            and isinstance(mode_model, ModeChoiceModel)
        ):
            raise SpecificationError(
                "Give a TimeAssignmentModel and then a ModeChoiceModel; for fitted "
                "results, pass results.model."
            )
        if isinstance(correlations, np.ndarray | pd.Index):
            correlations = correlations.tolist()
        family = JointFamily(
            family_of(time_model), family_of(mode_model), on, correlations
        )
        if family.choice is not family.mode:
            family.choice.checked()
        require_enough(family.identity.layout, family.identity.nobs, family.units.noun)
        super().__init__(family)
        self.time_model, self.mode_model = time_model, mode_model

    def _adopt(self, family: JointFamily) -> None:
        super()._adopt(family)
        self.time_model, self.mode_model = model_of(family.time), model_of(family.mode)
        self.on, self.correlations = family.on, list(family.correlations)

    @classmethod
    def from_formula(
        cls,
        time_formula: str | Sequence[str],
        persons: Any,
        mode_formula: str,
        trips: Any,
        *,
        on: str,
        time_kwds: Mapping[str, Any],
        mode_kwds: Mapping[str, Any],
        correlations: Pairs = "all",
    ) -> Self:
        """Build both parts and join them.

        Parameters
        ----------
        time_formula, persons
            The formula and the data of `TimeAssignmentModel.from_formula`.
        mode_formula, trips
            The formula and the data of `ModeChoiceModel.from_formula`.
        on, correlations
            As in `JointTimeModeModel`.
        time_kwds, mode_kwds : dict
            The other arguments of each part.

        Returns
        -------
        JointTimeModeModel
        """
        return cls(
            TimeAssignmentModel.from_formula(time_formula, persons, **time_kwds),
            ModeChoiceModel.from_formula(mode_formula, trips, **mode_kwds),
            on=on,
            correlations=correlations,
        )
