"""How one time assignment model relates to another."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Restrictions
from tumodels._messages import listed
from tumodels._optimisation.linalg import least_squares
from tumodels._time_use.sample import TimeSample
from tumodels._time_use.specification import TimeStructure
from tumodels.exceptions import DataError


@dataclass(frozen=True)
class TimeRestrictions(Restrictions):
    """What a test needs to tell whether one time model is a restriction of another."""

    structure: TimeStructure
    sample: TimeSample

    def difference(self, other: Self) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""
        if self.structure.spec.outcomes != other.structure.spec.outcomes:
            return (
                "the models explain different outcomes "
                f"({listed(self.structure.spec.outcomes)} "
                f"against {listed(other.structure.spec.outcomes)})."
            )
        if len(self.sample.weights) != len(other.sample.weights):
            return (
                f"the models use different rows ({len(self.sample.weights):,} and "
                f"{len(other.sample.weights):,}). "
                "Look at model.dropped, and fit both on the same subset."
            )
        sample, other_sample = self.sample, other.sample
        try:
            order = self.positions_in(other)
        except DataError:
            order = np.arange(len(self.sample.weights))
        if not np.array_equal(
            sample.persons.outcomes, other_sample.persons.outcomes[:, order]
        ):
            return (
                "the models use different rows, or the same in another unit. Fit both "
                "on one table."
            )
        if not np.allclose(sample.weights, other_sample.weights[order]):
            return "the models weight the rows differently."
        return self._measurement_difference(other, order)

    def _measurement_difference(self, other: Self, order: Ints) -> str:
        """Why the two accounts of measurement error do not compare, if they do not."""
        spec, other_spec = self.structure.spec, other.structure.spec
        if (spec.expense_error is None) != (other_spec.expense_error is None):
            return (
                "only the likelihood with an error in expenses includes the density of "
                "the reported expenses. To test for an error, fit the restricted model "
                f"with measurement_error={{{spec.committed_expenses!r}: 0}}."
            )
        ours, theirs = self.sample.persons.reports, other.sample.persons.reports
        if ours is None and theirs is None:
            return ""
        variances = [
            0.0 if reports is None else reports.time_variance[rows]
            for reports, rows in ((ours, slice(None)), (theirs, order))
        ]
        if (
            ours is None
            or theirs is None
            or not np.allclose(variances[0], variances[1])
        ):
            return (
                "the models calibrate the committed time with different errors, so "
                "their likelihoods are of different data."
            )
        theirs = theirs.take(order)
        if not (
            np.allclose(ours.log_required, theirs.log_required)
            and np.allclose(ours.columns[:2], theirs.columns[:2])
        ):
            return "the models have different wages or commitments."
        return ""

    def positions_in(self, other: Self) -> Ints:
        """The position of each of this model's people among the other model's."""
        sample, other_sample = self.sample, other.sample
        outcomes = sample.persons.outcomes
        if np.array_equal(outcomes, other_sample.persons.outcomes):
            return np.arange(len(self.sample.weights))
        return sample.rows.locate(other_sample.rows.table(), "The other model's table")

    def embed(self, other: Self, params: Floats) -> Floats:
        """The parameters at which this model comes closest to the other.

        Each coefficient is regressed on this model's covariates, in logs under the log
        link, with the other model's value for each person as the target. The fit is
        exact if the other model is a restriction of this one.
        """
        equations, persons = self.structure.equations, self.sample.persons
        targets = other.structure.equations.allocate(
            params, other.sample.persons.take(self.positions_in(other))
        ).values
        named = dict(zip(other.structure.coefficient_names, targets, strict=True))
        targets = [named.get(name, 0.0) for name in self.structure.coefficient_names]
        embedded = np.zeros(equations.size)
        for coefficient, z, target in zip(
            equations.coefficients, persons.covariates, targets, strict=True
        ):
            target = np.broadcast_to(target, len(persons))
            sign = np.sign(target[0])
            if z is None or (coefficient.log and (sign * target <= 0).any()):
                embedded[coefficient.start] = target[0]
                continue
            columns = np.vstack([np.ones(len(persons)), z])
            solution = least_squares(
                columns, np.log(sign * target) if coefficient.log else target
            )
            if coefficient.log:
                solution[0] = sign * np.exp(solution[0])
            embedded[coefficient.start : coefficient.stop] = solution
        if self.structure.spec.correlated and other.structure.spec.correlated:
            embedded[equations.n_mean :] = other.structure.equations.rho(params)
        # The parameters of the measurement error keep their values, by name.
        values = dict(zip(other.structure.layout.names, params, strict=True))
        names = self.structure.layout.names[equations.size :]
        return np.append(embedded, [values.get(name, 0.0) for name in names])
