"""Results of the mode choice model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from tumodels._core.arrays import Floats
from tumodels._core.scenario import Comparison, Outcomes, changed_frame
from tumodels._core.values import Segment, label_of, split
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

    def _drivers(self) -> dict[str, Callable[[float], dict[str, pd.DataFrame]]]:
        return scenario.trip_drivers(self.model)

    def _comparison(self, persons: Any, trips: Any, per_period: Any) -> Comparison:
        if persons is not None or per_period != 1:
            raise SpecificationError(
                "A mode choice model knows only trips: call scenario(trips=...), and "
                "read the changes per trip."
            )
        model, base = self.model, self.model._sample.rows.frame
        before = scenario.TripState(model, base)
        after = scenario.TripState(model, changed_frame(base, trips))
        weights = model._sample.weights * after.possible

        def outcomes(params: Floats) -> Outcomes:
            sides = before.expectations(params), after.expectations(params)
            found = scenario.mean_changes(*sides, weights)
            for key, pair in scenario.vtts_changes(
                before, after, params, weights
            ).items():
                found[label_of("VTTS", *key)] = pair
            if "travel_cost" in found:
                gain = scenario.surplus_change(before, after, params) @ weights
                found["welfare"] = found["travel_cost"][0], gain / weights.sum()
            return found

        note = (
            "Means per trip. Welfare is the change in the logsum, in money; its "
            "percentage is of the expected cost."
        )
        comparison = Comparison(outcomes, [note])
        scenario.report_stranded(comparison, after)
        return comparison
