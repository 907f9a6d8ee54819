"""Results of the mode choice model."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from tumodels._core.scenario import Comparison, Driver
from tumodels._core.values import Segment, split
from tumodels._mode_choice import scenario
from tumodels._mode_choice.outputs import ChoiceOutputs
from tumodels.exceptions import SpecificationError

if TYPE_CHECKING:
    from tumodels._mode_choice.model import ModeChoiceModel


class ModeChoiceResults(ChoiceOutputs):
    """A fitted `ModeChoiceModel`.

    Attributes
    ----------
    params : Series
        The free parameters.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.
    """

    model: "ModeChoiceModel"

    @property
    def _choice(self) -> "ModeChoiceModel":
        return self.model

    @property
    def fittedvalues(self) -> pd.Series:
        """The probability of each available row."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The 0/1 choice less the probability, for each available row."""
        return (self.model.endog - self.fittedvalues).rename("resid")

    def _own_notes(self) -> list[str]:
        note = (
            "The errors treat trips as independent. If people make several, fit with "
            'cov_type="cluster" and cov_kwds={"groups": person column}.'
        )
        return super()._own_notes() + [note] * (self.cov_type != "cluster")

    def _segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        columns = [self.model._per_unit(source) for source in sources]
        segments = [Segment(key, trips=mask) for key, mask in split(columns)]
        return [values.name for values in columns], segments

    def _drivers(self) -> dict[str, Driver]:
        return scenario.trip_drivers(self.model._state)

    def _comparison(self, persons: Any, trips: Any, per_period: Any) -> Comparison:
        if persons is not None or per_period != 1:
            raise SpecificationError(
                "A mode choice model knows only trips: call scenario(trips=...), and "
                "read the changes per trip."
            )
        return scenario.compare(self.model._state, self._estimates.params, trips)
