"""How one mode choice model relates to another."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._input.frames import positions_in
from tumodels._mode_choice.design import Sample
from tumodels._mode_choice.specification import Structure
from tumodels._search.linalg import least_squares


@dataclass(frozen=True)
class ChoiceNesting:
    """A model's side of a test between two."""

    structure: Structure
    sample: Sample

    def difference(self, other: Any) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""
        found = self.choices_difference(other)
        if not found and not np.allclose(
            self.sample.weights, other.sample.weights[self.places_in(other)]
        ):
            return "the models weight the rows differently."
        return found

    def choices_difference(self, other: Any) -> str:
        """The same, whatever the weights."""
        ours, theirs = self.sample, other.sample
        if (
            len(self.sample.weights) != len(other.sample.weights)
            or (self.places_in(other) < 0).any()
        ):
            return (
                f"the models use different rows ({len(self.sample.weights):,} and "
                f"{len(other.sample.weights):,} "
                "trips, not all the same). Look at model.dropped, and fit both on one "
                "subset."
            )
        if set(self.structure.modes) != set(other.structure.modes):
            return "the models explain different outcomes: their modes differ."
        order = [other.structure.modes.index(mode) for mode in self.structure.modes]
        table = theirs.trips.by_mode(other.sample.endog, -1)[order][
            :, self.places_in(other)
        ]
        if not np.array_equal(ours.trips.by_mode(self.sample.endog, -1), table):
            return "the models explain different outcomes: choices or choice sets."
        return ""

    def places_in(self, other: Any) -> Ints:
        """Where each unit stands among the other's."""
        return positions_in(
            other.sample.trip_labels, pd.Series(self.sample.trip_labels)
        )

    def embed(self, other: Any, params: Floats) -> Floats:
        """The parameters at which this model comes closest to the other."""
        order = [other.structure.modes.index(mode) for mode in self.structure.modes]
        sample, trips = self.sample, self.sample.trips
        target = other.sample.trips.utilities(params)[order][
            trips.mode, self.places_in(other)[trips.trip]
        ]
        own = sample.chosen_row[trips.trip]
        embedded = np.zeros(len(self.structure.layout.names))
        embedded[list(self.structure.layout.held)] = list(
            self.structure.layout.held.values()
        )
        size = len(trips.design)
        target = target - embedded[:size] @ trips.design
        free = self.structure.layout.free[self.structure.layout.free < size]
        columns = trips.design[free]
        embedded[free] = least_squares(columns - columns[:, own], target - target[own])
        first = len(other.sample.trips.design)
        lambdas = dict(
            zip(
                map(frozenset, other.structure.spec.nests.values()),
                params[first:],
                strict=True,
            )
        )
        embedded[size:] = [
            lambdas.get(frozenset(m), 1.0) for m in self.structure.spec.nests.values()
        ]
        return embedded
