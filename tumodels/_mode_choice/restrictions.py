"""How one mode choice model relates to another."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._input.frames import positions_in
from tumodels._mode_choice.data.sample import ChoiceSample
from tumodels._mode_choice.likelihood.nested_logit import kernel_for
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._optimisation.linalg import least_squares


@dataclass(frozen=True)
class ChoiceRestrictions:
    """A model's side of a test between two."""

    structure: ChoiceStructure
    sample: ChoiceSample
    unit: Ints

    def difference(self, other: Any) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""
        found = self.choices_difference(other)
        if not found and not np.allclose(
            self.sample.weights, other.sample.weights[self.trips_in(other)]
        ):
            return "the models weight the rows differently."
        if not found and self.structure.spec.random and other.structure.spec.random:
            pairs = np.unique([self.unit, other.unit[self.trips_in(other)]], axis=1)
            if not pairs.shape[1] == self.unit.max() + 1 == other.unit.max() + 1:
                return "the models give the trips to different people."
        return found

    def choices_difference(self, other: Any) -> str:
        """The same, whatever the weights."""
        ours, theirs = self.sample, other.sample
        if (
            len(self.sample.weights) != len(other.sample.weights)
            or (self.trips_in(other) < 0).any()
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
            :, self.trips_in(other)
        ]
        if not np.array_equal(ours.trips.by_mode(self.sample.endog, -1), table):
            return "the models explain different outcomes: choices or choice sets."
        return ""

    def places_in(self, other: Any) -> Ints:
        """Where each unit stands among the other's; a person, by one of their trips."""
        places = np.empty(self.unit.max() + 1, np.intp)
        places[self.unit] = other.unit[self.trips_in(other)]
        return places

    def trips_in(self, other: Any) -> Ints:
        """Where each trip stands among the other's."""
        return positions_in(
            other.sample.trip_labels, pd.Series(self.sample.trip_labels)
        )

    def _coefficients(self, other: Any, theirs: Floats) -> Floats:
        """Those that come closest to the other's; NaN if they give other utilities."""
        structure, trips, utility = (
            self.structure,
            self.sample.trips,
            self.structure.utility,
        )
        order = [other.structure.modes.index(mode) for mode in structure.modes]
        place, size = self.trips_in(other), len(other.sample.trips.design)
        scales = other.sample.trips.scales(theirs) * np.ones(len(trips.trip))
        logs = np.log(scales)[other.sample.chosen_row[place]][trips.trip]
        scaling = least_squares(np.vstack([trips.scaling, np.ones(len(logs))]), logs)[
            :-1
        ]
        target = other.sample.trips.utilities(theirs)[order][
            trips.mode, place[trips.trip]
        ]
        target /= np.exp(scaling @ trips.scaling)
        beta, free = np.zeros(utility.n_columns), utility.columns
        if utility.cost is None:
            held = {
                i: v
                for i, v in structure.layout.fixed_at.items()
                if i < len(beta) and i not in utility.logarithmic
            }
            beta[list(held)], free = list(held.values()), np.setdiff1d(free, list(held))
        own = self.sample.chosen_row[trips.trip]
        target, columns = target - target[own], trips.design - trips.design[:, own]
        beta[free] = least_squares(columns[free], target - beta @ columns)
        if not np.allclose(
            beta @ columns, target, rtol=0, atol=1e-7 * np.abs(target).max()
        ):
            beta[:] = np.nan
        nests = map(frozenset, other.structure.spec.nests.values())
        first = size + other.structure.utility.n_scaling
        lambdas = dict(zip(nests, theirs[first:], strict=True))
        ours = [frozenset(modes) for modes in structure.spec.nests.values()]
        found = [lambdas.get(modes, 1.0) for modes in ours]
        if structure.spec.common_lambda:  # a nest of one mode has any lambda
            found = [v for v, m in zip(found, ours, strict=True) if len(m) > 1][
                :1
            ] * len(ours)
        return np.concatenate([beta, scaling, found or np.ones(len(ours))])

    def effects_in(self, other: Any) -> list[int | None]:
        """For each random coefficient, the other's of the same column, if any."""

        def keys(structure: ChoiceStructure) -> list[Any]:
            utility, names = structure.utility, structure.encoder.names
            columns = utility.columns[utility.random]
            return [
                (names[c], d.is_logarithmic)
                for c, d in zip(columns, utility.distributions, strict=True)
            ]

        theirs = keys(other.structure)
        return [theirs.index(k) if k in theirs else None for k in keys(self.structure)]

    def embed(self, other: Any, params: Floats) -> Floats:
        """The parameters at which this model is the other; NaN if there are none."""
        ours, theirs = self.structure.utility, other.structure.utility
        embedded = np.zeros(len(self.structure.layout.names))
        coefficients = self._coefficients(other, theirs.design_coefficients(params))
        embedded[: ours.size] = ours.underlying_for(coefficients)
        places, correlations = (
            self.effects_in(other),
            theirs.cholesky.correlations(params),
        )
        spreads = params[theirs.cholesky.deviations]
        units = [
            1.0
            if side.cost is None
            else side.coefficients(p[: side.size, None])[side.n_columns - 1, 0]
            for side, p in ((theirs, params), (ours, embedded))
        ]
        for i, j in enumerate(places):
            unit = 1 if ours.distributions[i].is_logarithmic else units[0] / units[1]
            embedded[ours.cholesky.deviations[i]] = (
                0 if j is None else spreads[j] * unit
            )
        for (i, j), position in ours.cholesky.pairs.items():
            if None not in (places[i], places[j]):
                embedded[position] = correlations[places[i], places[j]]
        lost = np.delete(spreads, [j for j in places if j is not None])
        held = self.structure.layout.fixed_at
        embedded[list(held)] = list(held.values())
        same = not lost.any() and self._reproduces(other, embedded, params)
        return embedded if same else embedded + np.nan

    def log_probabilities(self, params: Floats, normals: Floats) -> Floats:
        """Of each trip's choice, for a person whose underlying normals are given."""
        utility, sample = self.structure.utility, self.sample
        underlying = utility.at_normals(params, normals[:, None])[:, 0]
        coefficients = utility.design_coefficients(underlying)
        log_p, _ = kernel_for(utility).of_trips(sample.trips, coefficients)
        return log_p[sample.chosen, np.arange(sample.trips.n_trips)]

    def _reproduces(self, other: Any, ours: Floats, theirs: Floats) -> bool:
        """Whether two mixed logits are the same model at these parameters.

        They are if their underlying normals have the same correlations, and give the
        same choice probabilities. That needs no integral.
        """
        places = self.effects_in(other)
        own = [i for i, j in enumerate(places) if j is not None]
        matched = [j for j in places if j is not None]
        first, second = (side.structure.utility for side in (self, other))
        if not np.allclose(
            first.cholesky.correlations(ours)[np.ix_(own, own)],
            second.cholesky.correlations(theirs)[np.ix_(matched, matched)],
            rtol=0,
            atol=1e-9,
        ):
            return False
        rng = np.random.default_rng(0)
        for _ in range(2 if places else 1):
            normals, their_normals = (
                rng.normal(size=len(u.random)) for u in (first, second)
            )
            normals[own] = their_normals[matched]
            found = self.log_probabilities(ours, normals)
            expected = other.log_probabilities(theirs, their_normals)
            if not np.allclose(found, expected[self.trips_in(other)], 1e-6, 1e-7):
                return False
        return True
