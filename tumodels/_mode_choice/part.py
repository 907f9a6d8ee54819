"""The mode choices at a fit, in any model that has them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Fit, Part, still_there
from tumodels._messages import counted, listed
from tumodels._mode_choice import doubts
from tumodels._mode_choice.likelihood import ChoiceLikelihood
from tumodels._mode_choice.specification import Structure
from tumodels._mode_choice.state import TripState
from tumodels._values.means import Quantity, ValueTable


@dataclass(frozen=True)
class Counted:
    """Trips as a model counts them: each one's unit, and its weight."""

    state: TripState
    likelihood: ChoiceLikelihood
    units: Ints


@dataclass(frozen=True)
class ChoicePart(Part):
    """Values of travel time savings and measures of fit. `span` has its parameters."""

    fit: Fit
    structure: Structure
    span: slice
    data: Counted | None

    @property
    def counted(self) -> Counted:
        """The trips, or an error that says where they went."""
        return still_there(self.data)

    @property
    def state(self) -> TripState:
        """The trips as they are."""
        return self.counted.state

    @property
    def weights(self) -> Floats:
        """Each trip's weight in the likelihood."""
        return self.counted.likelihood.weights

    @property
    def params(self) -> Floats:
        """The estimates of the utility."""
        return self.fit.params[self.span]

    def quantities(self, at: str) -> list[Quantity]:
        """Each mode's VTTS."""
        savings, units = self.state.savings, self.counted.units
        survey_weights = self.fit.observations.likelihood.weights[units]

        def vtts(mode: int, name: Any, params: Floats) -> Floats:
            return savings.vtts(mode, name, params[self.span])

        quantities = []
        for (mode, name), slope in savings.time.items():
            trips = self.state.sample.trips.trip[slope.rows]
            quantities.append(
                Quantity(
                    "VTTS",
                    partial(vtts, mode, name),
                    survey_weights[trips],
                    trips,
                    units[trips],
                    self.structure.modes[mode],
                    savings.component(name),
                )
            )
        return quantities

    def _vtts(self) -> dict[tuple[Any, Any], float]:
        quantities = self.quantities("predicted")
        means = ValueTable.build(quantities).estimates(self.fit.params).tolist()
        return {
            (q.mode, q.component): v for q, v in zip(quantities, means, strict=True)
        }

    def hits(self) -> Floats:
        """1 where the chosen mode is the most probable; a tie shares the hit."""
        probabilities = self.state.probabilities(self.params)
        best = probabilities == probabilities.max(axis=0)
        return best[self.state.sample.chosen, np.arange(best.shape[1])] / best.sum(
            axis=0
        )

    def _rho_squared(self) -> float:
        equal = np.log(self.state.trips.sizes) @ self.weights
        return float(1 + self.counted.likelihood.value(self.params) / equal)

    def _no_value(self) -> str:
        refusals = {} if self.data is None else self.state.savings.refusals
        return " ".join(refusals.values()) or (
            "A value of time needs a time and a cost in the formula. Name their "
            "columns with time= and cost= when you build the model."
        )

    def figures(self) -> dict[str, Callable[[], Any]]:
        """The mean VTTS, or why there is none, and the measures of fit."""
        return {
            "vtts": self._vtts,
            "no_value": self._no_value,
            "hit_rate": lambda: float(np.average(self.hits(), weights=self.weights)),
            "rho_squared": self._rho_squared,
        }

    def statistics(self) -> list[tuple[str, float]]:
        """Rho-squared and the hit rate."""
        return [
            ("Rho-squared, choices", self.fit.figure("rho_squared")),
            ("Hit rate", self.fit.figure("hit_rate")),
        ]

    def asides(self) -> list[str]:
        """Nests that are odd."""
        structure, notes = self.structure, []
        first = len(structure.encoder.columns)
        for name, value in zip(
            structure.layout.names[first:], self.params[first:], strict=True
        ):
            if not 0 < value <= 1:
                notes.append(
                    f"{name} = {value:.3f} lies outside (0, 1]. So the nest does not "
                    "agree with utility maximisation for all attribute values."
                )
        return notes

    def notes(self) -> list[str]:
        """Columns and trips that were left out."""
        structure = self.structure
        notes = structure.omitted.notes(structure.encoder, structure.spec.mode)
        savings = self.state.savings
        for mode in dict.fromkeys(mode for mode, _ in savings.time):
            count = len(savings.rows[mode]) - len(savings.cost[mode].rows)
            if count:
                notes.append(
                    f"The VTTS of {structure.modes[mode]} leaves out "
                    f"{counted(count, 'trip')} on which utility does not depend on "
                    "the cost."
                )
        valued = {mode for mode, _ in self.fit.figure("vtts")}
        unvalued = [mode for mode in structure.modes if mode not in valued]
        if valued and unvalued and not savings.refusals:
            notes.append(
                f"No VTTS for {listed(unvalued, 20)}: the utility does not depend on "
                "both time and cost there."
            )
        notes += [
            f"No VTTS from {name!r}: {why}" for name, why in savings.refusals.items()
        ]
        return notes

    def _error_of(self, gradient: Floats) -> float:
        full = np.zeros(len(self.fit.params))
        full[self.span] = gradient
        return self.fit.error(full)

    def doubts(self) -> list[str]:
        """Separation, and times or costs with the wrong effect."""
        state, params, weights = (
            self.state,
            self.params,
            self.weights,
        )
        first = self.span.start
        running = any(
            first <= i < first + len(state.trips.design)
            for i in self.fit.estimates.moving
        )
        texts = (
            doubts.runaway_causes(state)
            if running and self.fit.estimates.status == "runaway"
            else []
        )
        texts += doubts.wrong_times(state, params, weights)
        texts += doubts.wrong_costs(state, params, weights, self._error_of)
        return texts
