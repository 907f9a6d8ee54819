"""Whether one mode choice model is a restriction of another.

A likelihood ratio test needs the same choices in both models (`difference`), and
parameters at which the full model equals the fitted restricted one (`embed`). Names
cannot show that, since two formulas may span the same columns. So the restricted
model's utility differences are regressed on the full model's design, and the fit must
be exact.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Restrictions
from tumodels._input.frames import positions_in
from tumodels._mode_choice.data.sample import ChoiceSample
from tumodels._mode_choice.likelihood.nested_logit import kernel_for
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._optimisation.linalg import least_squares

_MOST_STEPS = 30


@dataclass(frozen=True)
class ChoiceRestrictions(Restrictions):
    """One model, to compare with an `other`. `unit` has each trip's unit."""

    structure: ChoiceStructure
    sample: ChoiceSample
    unit: Ints

    def difference(self, other: "ChoiceRestrictions") -> str:
        """How the other's rows or outcomes differ; empty if they do not."""
        reason = self.choices_difference(other)
        if not reason and not np.allclose(
            self.sample.weights, other.sample.weights[self.trips_in(other)]
        ):
            return "the models weight the rows differently."
        if not reason and self.structure.spec.random and other.structure.spec.random:
            pairs = np.unique([self.unit, other.unit[self.trips_in(other)]], axis=1)
            if not pairs.shape[1] == self.unit.max() + 1 == other.unit.max() + 1:
                return "the models give the trips to different people."
        return reason

    def choices_difference(self, other: "ChoiceRestrictions") -> str:
        """How the other's trips, modes or choices differ; empty if they do not."""
        sample, other_sample = self.sample, other.sample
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
        table = other_sample.trips.by_mode(other.sample.endog, -1)[order][
            :, self.trips_in(other)
        ]
        if not np.array_equal(sample.trips.by_mode(self.sample.endog, -1), table):
            return "the models explain different outcomes: choices or choice sets."
        return ""

    def positions_in(self, other: "ChoiceRestrictions") -> Ints:
        """Where each unit stands among the other's; a person, by one of their trips."""
        places = np.empty(self.unit.max() + 1, np.intp)
        places[self.unit] = other.unit[self.trips_in(other)]
        return places

    def trips_in(self, other: "ChoiceRestrictions") -> Ints:
        """Where each trip stands among the other's."""
        return positions_in(
            other.sample.trip_labels, pd.Series(self.sample.trip_labels)
        )

    def _terms(self, target: Floats, scaling: Floats) -> Floats:
        """The coefficients and multipliers that give `target` utilities by row, or NaN.

        This is nonlinear least squares on the differences from the chosen mode. For
        given multipliers the coefficients `beta` are linear, and a Gauss-Newton step
        then moves the multipliers' parameters from their start in `scaling`. Fixed
        parameters keep their values.
        """
        trips, utility = self.sample.trips, self.structure.utility
        fixed = self.structure.layout.fixed_at
        chosen_row = self.sample.chosen_row[trips.trip]
        target = target - target[chosen_row]
        beta = np.zeros(utility.n_columns)
        free = np.arange(len(beta))
        if utility.cost is None:
            known = [i for i in fixed if i < len(beta) and i not in utility.logarithmic]
            beta[known] = [fixed[i] for i in known]
            free = np.setdiff1d(free, known)
        is_free = ~np.isin(utility.scaling, list(fixed))
        for _ in range(_MOST_STEPS):
            design = trips.multiplied(np.append(beta, scaling))
            columns = design - design[:, chosen_row]
            beta[free] += least_squares(columns[free], target - beta @ columns)
            gaps = target - beta @ columns
            if np.abs(gaps).max() <= 1e-11 * np.abs(target).max() or not is_free.any():
                break
            effects = ((utility.applies * beta) @ design * trips.scaling)[is_free]
            effects = np.vstack([columns[free], effects - effects[:, chosen_row]])
            # A multiplier of coefficients that are 0 has no effect, and stays.
            size = np.abs(trips.scaling[is_free]).max(axis=1) * np.abs(target).max()
            effects[len(free) :][np.abs(effects[len(free) :]).max(1) < 1e-9 * size] = 0
            step = least_squares(effects, gaps)[len(free) :]
            scaling[is_free] += step / max((step @ trips.scaling[is_free]).std(), 1)
        if not np.abs(gaps).max() <= 1e-7 * np.abs(target).max():
            beta[:] = np.nan
        return np.append(beta, scaling)

    def _coefficients(
        self, other: "ChoiceRestrictions", other_coefficients: Floats
    ) -> Floats:
        """The design coefficients that give the other model's utilities, or NaN.

        A multiplier starts from the other's of the same name. A nest takes the lambda
        of the other's nest with the same modes, or else 1.
        """
        structure, trips = self.structure, self.sample.trips
        order = [other.structure.modes.index(mode) for mode in structure.modes]
        target = other.sample.trips.utilities(other_coefficients)[order][
            trips.mode, self.trips_in(other)[trips.trip]
        ]
        starts = {
            other.structure.layout.names[i]: other_coefficients[i]
            for i in other.structure.utility.scaling
        } | structure.layout.fixed
        names = [structure.layout.names[i] for i in structure.utility.scaling]
        terms = self._terms(target, np.array([starts.get(n, 0.0) for n in names]))
        nests = map(frozenset, other.structure.spec.nests.values())
        first = other.structure.utility.n_columns + other.structure.utility.n_scaling
        lambdas = dict(zip(nests, other_coefficients[first:], strict=True))
        nest_modes = [frozenset(modes) for modes in structure.spec.nests.values()]
        matched = [lambdas.get(modes, 1.0) for modes in nest_modes]
        if structure.spec.common_lambda:  # a nest of one mode has any lambda
            known = [v for v, m in zip(matched, nest_modes, strict=True) if len(m) > 1]
            matched = known[:1] * len(nest_modes)
        return np.concatenate([terms, matched or np.ones(len(nest_modes))])

    def effects_in(self, other: "ChoiceRestrictions") -> list[int | None]:
        """Each random coefficient's position among the other's, or None.

        Two match if they multiply the same column, and both or neither are lognormal.
        """

        def keys(structure: ChoiceStructure) -> list[tuple[str, bool]]:
            utility = structure.utility
            names = structure.encoder.names
            columns = utility.columns[utility.random]
            return [
                (names[c], d.is_logarithmic)
                for c, d in zip(columns, utility.distributions, strict=True)
            ]

        other_keys = keys(other.structure)
        return [
            other_keys.index(k) if k in other_keys else None
            for k in keys(self.structure)
        ]

    def embed(self, other: "ChoiceRestrictions", params: Floats) -> Floats:
        """The parameters at which this model equals the other at `params`; else NaN.

        The means come from `_coefficients`. Standard deviations and correlations are
        copied where the other has the same random coefficient, and are 0 elsewhere.
        Between WTP space and preference space, a normal's standard deviation is
        converted with the scale. `_reproduces` then checks the result.
        """
        utility, other_utility = self.structure.utility, other.structure.utility
        embedded = np.zeros(len(self.structure.layout.names))
        coefficients = self._coefficients(
            other, other_utility.design_coefficients(params)
        )
        embedded[: utility.size] = utility.underlying_for(coefficients)
        places = self.effects_in(other)
        correlations = other_utility.cholesky.correlations(params)
        deviations = params[other_utility.cholesky.deviations]
        units = [
            1.0
            if side.cost is None
            else side.coefficients(p[: side.size, None])[side.n_columns - 1, 0]
            for side, p in ((other_utility, params), (utility, embedded))
        ]
        for i, j in enumerate(places):
            unit = 1 if utility.distributions[i].is_logarithmic else units[0] / units[1]
            embedded[utility.cholesky.deviations[i]] = (
                0 if j is None else deviations[j] * unit
            )
        for (i, j), position in utility.cholesky.pairs.items():
            if None not in (places[i], places[j]):
                embedded[position] = correlations[places[i], places[j]]
        unmatched = np.delete(deviations, [j for j in places if j is not None])
        fixed = self.structure.layout.fixed_at
        embedded[list(fixed)] = list(fixed.values())
        same = not unmatched.any() and self._reproduces(other, embedded, params)
        return embedded if same else embedded + np.nan

    def log_probabilities(self, params: Floats, normals: Floats) -> Floats:
        """The log probability of each trip's choice, at given underlying normals."""
        utility = self.structure.utility
        sample = self.sample
        underlying = utility.at_normals(params, normals[:, None])[:, 0]
        coefficients = utility.design_coefficients(underlying)
        log_p, _ = kernel_for(utility).of_trips(sample.trips, coefficients)
        return log_p[sample.chosen, np.arange(sample.trips.n_trips)]

    def _reproduces(
        self, other: "ChoiceRestrictions", params: Floats, other_params: Floats
    ) -> bool:
        """Whether two mixed logits are the same model at these parameters.

        They are if their underlying normals have the same correlations, and give the
        same choice probabilities at two random draws. That needs no integral.
        """
        places = self.effects_in(other)
        shared = [i for i, j in enumerate(places) if j is not None]
        matched = [j for j in places if j is not None]
        first, second = (side.structure.utility for side in (self, other))
        if not np.allclose(
            first.cholesky.correlations(params)[np.ix_(shared, shared)],
            second.cholesky.correlations(other_params)[np.ix_(matched, matched)],
            rtol=0,
            atol=1e-9,
        ):
            return False
        rng = np.random.default_rng(0)
        for _ in range(2 if places else 1):
            normals, other_normals = (
                rng.normal(size=len(u.random)) for u in (first, second)
            )
            normals[shared] = other_normals[matched]
            log_p = self.log_probabilities(params, normals)
            expected = other.log_probabilities(other_params, other_normals)
            if not np.allclose(log_p, expected[self.trips_in(other)], 1e-6, 1e-7):
                return False
        return True
