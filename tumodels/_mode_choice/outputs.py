"""What any results with a mode choice can tell."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from tumodels._core.arrays import Floats, Ints
from tumodels._core.covariance import delta_errors
from tumodels._core.messages import counted, listed
from tumodels._core.results import Doubt, Results
from tumodels._core.values import Quantity, ValueTable
from tumodels._mode_choice import doubts
from tumodels._tables.frame import ResultFrame, result_frame
from tumodels.exceptions import EstimateWarning, SpecificationError

if TYPE_CHECKING:
    from tumodels._mode_choice.model import ModeChoiceModel


class ChoiceOutputs(Results):
    """Values of travel time savings, shares and measures of fit."""

    _KEPT: ClassVar[tuple[str, ...]] = ("_no_value", "_vtts", "hit_rate", "rho_squared")

    @property
    def _choice(self) -> "ModeChoiceModel":
        """The mode choice model."""
        raise NotImplementedError

    @property
    def _choice_span(self) -> slice:
        """Where its parameters stand."""
        return slice(0, len(self._choice._layout.names))

    @property
    def _trip_units(self) -> Ints:
        """The sampled unit behind each trip."""
        return np.arange(self._choice.nobs)

    @property
    def _trip_weights(self) -> Floats:
        """Each trip's weight in the likelihood."""
        return self.model._likelihood.weights

    @property
    def _choice_params(self) -> Floats:
        return self._estimates.params[self._choice_span]

    def _choice_quantities(self) -> list[Quantity]:
        savings, units = self._choice._savings, self._trip_units
        survey_weights = self.model._likelihood.weights[units]

        def vtts(mode: int, name: Any, params: Floats) -> Floats:
            return savings.vtts(mode, name, params[self._choice_span])

        quantities = []
        for (mode, name), slope in savings.time.items():
            trips = self._choice._sample.trips.trip[slope.rows]
            quantities.append(
                Quantity(
                    "VTTS",
                    partial(vtts, mode, name),
                    survey_weights[trips],
                    trips,
                    units[trips],
                    self._choice.modes[mode],
                    savings.component(name),
                )
            )
        return quantities

    def _quantities(self, at: str) -> list[Quantity]:
        return self._choice_quantities() + super()._quantities(at)

    @cached_property
    def _no_value(self) -> str:
        refusals = {} if self.model._built is None else self._choice._savings.refusals
        return " ".join(refusals.values()) or super()._no_value

    @cached_property
    def _vtts(self) -> dict[tuple[Any, Any], float]:
        quantities = self._choice_quantities()
        means = ValueTable.build(quantities).estimates(self._estimates.params).tolist()
        return {
            (q.mode, q.component): v for q, v in zip(quantities, means, strict=True)
        }

    @property
    def vtts(self) -> pd.Series:
        """The mean value of travel time savings by mode, in money per hour.

        With a list of times, the index has a second level that names the time.
        """
        if not self._vtts:
            raise SpecificationError(self._no_value)
        values = pd.Series(self._vtts, name="VTTS").rename_axis(["mode", "time"])
        return values if self._choice._spec.split_time else values.droplevel("time")

    def mode_shares(self) -> ResultFrame:
        """Compare observed and predicted choices.

        Trips count as they do in the likelihood, so in a joint model each person
        counts once.

        Returns
        -------
        ResultFrame
            By mode: the trips on which it was ``available`` and ``chosen``, the
            ``observed`` and ``predicted`` shares, and the ``hit_rate``, the share of
            its trips on which it is the most probable mode.
        """
        sample, count = self._choice._sample, len(self._choice.modes)
        weights = self._trip_weights / self._trip_weights.sum()
        observed = np.bincount(sample.chosen, weights, count)
        hits = np.bincount(sample.chosen, weights * self._hits(), count)
        columns = {
            "available": np.bincount(sample.trips.mode, minlength=count),
            "chosen": np.bincount(sample.chosen, minlength=count),
            "observed": observed,
            "predicted": self._choice._probabilities(self._choice_params) @ weights,
            "hit_rate": hits / np.where(observed > 0, observed, np.nan),
        }
        frame = pd.DataFrame(columns, pd.Index(self._choice.modes, name="mode"))
        note = (
            f"Hit rate {self.hit_rate:.3f}; rho-squared {self.rho_squared:.3f}, "
            "against equal shares of the available modes."
        )
        return result_frame(frame, [note, *self._caveats(errors=False)])

    def _hits(self) -> Floats:
        """1 where the chosen mode is the most probable; a tie shares the hit."""
        probabilities = self._choice._probabilities(self._choice_params)
        best = probabilities == probabilities.max(axis=0)
        return best[self._choice._sample.chosen, np.arange(best.shape[1])] / best.sum(
            axis=0
        )

    @cached_property
    def hit_rate(self) -> float:
        """The share of trips on which the chosen mode is the most probable one."""
        return float(np.average(self._hits(), weights=self._trip_weights))

    @cached_property
    def rho_squared(self) -> float:
        """McFadden's rho-squared of the choices, against equal shares."""
        weights, sizes = self._trip_weights, self._choice._sample.trips.sizes
        fitted = self._choice._likelihood.reweighted(weights).value(self._choice_params)
        return float(1 + fitted / (np.log(sizes) @ weights))

    def _own_statistics(self) -> list[tuple[str, float]]:
        own = [("Rho-squared, choices", self.rho_squared), ("Hit rate", self.hit_rate)]
        return own + super()._own_statistics()

    def _own_notes(self) -> list[str]:
        structure, notes = self._choice._structure, []
        first = len(structure.encoder.columns)
        for name, value in zip(
            structure.layout.names[first:], self._choice_params[first:], strict=True
        ):
            if not 0 < value <= 1:
                notes.append(
                    f"{name} = {value:.3f} lies outside (0, 1], so the nest does not "
                    "agree with utility maximisation for all attribute values."
                )
        notes += structure.omitted.notes(structure.encoder, structure.spec.mode)
        savings = self._choice._savings
        for mode in dict.fromkeys(mode for mode, _ in savings.time):
            count = len(savings.rows[mode]) - len(savings.cost[mode].rows)
            if count:
                notes.append(
                    f"The VTTS of {structure.modes[mode]} leaves out "
                    f"{counted(count, 'trip')} on which utility does not depend on "
                    "the cost."
                )
        valued = {mode for mode, _ in self._vtts}
        unvalued = [mode for mode in structure.modes if mode not in valued]
        if valued and unvalued and not savings.refusals:
            notes.append(
                f"No VTTS for {listed(unvalued, 20)}: the utility does not depend on "
                "both time and cost there."
            )
        notes += [
            f"No VTTS from {name!r}: {why}" for name, why in savings.refusals.items()
        ]
        return notes + super()._own_notes()

    def _error_of(self, gradient: Floats) -> float:
        full = np.zeros(len(self._estimates.params))
        full[self._choice_span] = gradient
        return float(delta_errors(full[self.model._layout.free], self._covariance))

    def _doubts(self) -> list[Doubt]:
        state, params, weights = (
            self._choice._state,
            self._choice_params,
            self._trip_weights,
        )
        first = self._choice_span.start
        running = any(
            first <= i < first + len(state.trips.design) for i in self._estimates.moving
        )
        texts = (
            doubts.runaway_causes(state)
            if running and self._estimates.status == "runaway"
            else []
        )
        texts += doubts.wrong_times(state, params, weights)
        texts += doubts.wrong_costs(state, params, weights, self._error_of)
        return super()._doubts() + [(EstimateWarning, text) for text in texts]
