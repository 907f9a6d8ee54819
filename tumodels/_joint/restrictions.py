"""How one joint model relates to another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._joint.linkage import Linkage


@dataclass(frozen=True)
class JointRestrictions:
    """A model's side of a test between two."""

    link: Linkage
    correlations: list[tuple[Any, Any]]

    def difference(self, other: Any) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""
        ours, theirs = self.link.choice.restrictions, other.link.choice.restrictions
        found = self.link.time.restrictions.difference(other.link.time.restrictions)
        if found := found or ours.choices_difference(theirs):
            return found
        if bool(self.link.choice.spec.random) != bool(other.link.choice.spec.random):
            return (
                "with no random coefficients, a joint model counts a person's trips as "
                "one. Test the spreads between the two mode models, and the links "
                "against the time model and the mixed logit."
            )
        owners = other.link.person[ours.trips_in(theirs)]
        same = np.array_equal(self.places_in(other)[self.link.person], owners)
        return "" if same else "the models give the trips to different people."

    def places_in(self, other: Any) -> Ints:
        """Where each unit stands among the other's."""
        return self.link.time.restrictions.places_in(other.link.time.restrictions)

    def embed(self, other: Any, params: Floats) -> Floats:
        """The parameters at which this model is the other; NaN if there are none."""
        ours, theirs, span = self.link, other.link, other.link.span
        rho = dict(zip(other.correlations, params[span.stop :], strict=True))
        time = ours.time.restrictions.embed(
            theirs.time.restrictions, params[: span.start]
        )
        held = ours.time.identity.layout.fixed_at
        time[list(held)] = list(held.values())
        embedded = np.concatenate(
            [
                time,
                ours.choice.restrictions.embed(
                    theirs.choice.restrictions, params[span]
                ),
                [rho.get(pair, 0.0) for pair in self.correlations],
            ]
        )
        lost = any(
            value for pair, value in rho.items() if pair not in self.correlations
        )
        densities = theirs.time.likelihood.terms(params[: span.start])
        same = np.allclose(
            ours.time.likelihood.terms(time), densities[self.places_in(other)], 0, 1e-7
        )
        return embedded if same and not lost else embedded + np.nan
