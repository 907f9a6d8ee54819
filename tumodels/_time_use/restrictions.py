"""How one time assignment model relates to another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._messages import listed
from tumodels._optimisation.linalg import least_squares
from tumodels._time_use.sample import TimeSample
from tumodels._time_use.specification import TimeStructure
from tumodels.exceptions import DataError


@dataclass(frozen=True)
class TimeRestrictions:
    """A model's side of a test between two."""

    structure: TimeStructure
    sample: TimeSample

    def difference(self, other: Any) -> str:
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
        ours, theirs = self.sample, other.sample
        try:
            order = self.places_in(other)
        except DataError:
            order = np.arange(len(self.sample.weights))
        if not np.array_equal(ours.persons.outcomes, theirs.persons.outcomes[:, order]):
            return (
                "the models use different rows, or the same in another unit. Fit both "
                "on one table."
            )
        if not np.allclose(ours.weights, theirs.weights[order]):
            return "the models weight the rows differently."
        return ""

    def places_in(self, other: Any) -> Ints:
        """Where each unit stands among the other's."""
        ours, theirs = self.sample, other.sample
        outcomes = ours.persons.outcomes
        if np.array_equal(outcomes, theirs.persons.outcomes):
            return np.arange(len(self.sample.weights))
        return ours.rows.locate(theirs.rows.table(), "The other model's table")

    def embed(self, other: Any, params: Floats) -> Floats:
        """The parameters at which this model comes closest to the other."""
        equations, persons = self.structure.equations, self.sample.persons
        targets = other.structure.equations.allocate(
            params, other.sample.persons.take(self.places_in(other))
        ).values
        named = dict(zip(other.structure.coefficient_names, targets, strict=True))
        targets = [named.get(name, 0.0) for name in self.structure.coefficient_names]
        embedded = np.zeros(equations.size)
        for item, z, target in zip(
            equations.coefficients, persons.covariates, targets, strict=True
        ):
            target = np.broadcast_to(target, len(persons))
            sign = np.sign(target[0])
            if z is None or (item.log and (sign * target <= 0).any()):
                embedded[item.start] = target[0]
                continue
            columns = np.vstack([np.ones(len(persons)), z])
            found = least_squares(
                columns, np.log(sign * target) if item.log else target
            )
            found[0] = sign * np.exp(found[0]) if item.log else found[0]
            embedded[item.start : item.stop] = found
        if self.structure.spec.correlated and other.structure.spec.correlated:
            embedded[equations.n_mean :] = other.structure.equations.rho(params)
        return embedded
