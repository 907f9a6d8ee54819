"""How one joint model relates to another."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Restrictions
from tumodels._joint.linkage import Linkage


@dataclass(frozen=True)
class JointRestrictions(Restrictions):
    """What a test needs to tell whether one joint model is a restriction of another."""

    link: Linkage
    correlations: list[tuple[Hashable, Hashable]]

    def difference(self, other: Self) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""
        choices, other_choices = (
            self.link.choice.restrictions,
            other.link.choice.restrictions,
        )
        difference = self.link.time.restrictions.difference(
            other.link.time.restrictions
        )
        if difference := difference or choices.choices_difference(other_choices):
            return difference
        if bool(self.link.choice.spec.random) != bool(other.link.choice.spec.random):
            return (
                "with no random coefficients, a joint model counts a person's trips as "
                "one. Test the standard deviations between the two mode models, and "
                "the links against the time model and the mixed logit."
            )
        owners = other.link.person[choices.trips_in(other_choices)]
        same = np.array_equal(self.positions_in(other)[self.link.person], owners)
        return "" if same else "the models give the trips to different people."

    def positions_in(self, other: Self) -> Ints:
        """The position of each of this model's people among the other model's."""
        return self.link.time.restrictions.positions_in(other.link.time.restrictions)

    def embed(self, other: Self, params: Floats) -> Floats:
        """The parameters at which this model is the other; NaN if there are none."""
        link, other_link = self.link, other.link
        span = other.link.span
        rho = dict(zip(other.correlations, params[span.stop :], strict=True))
        time = link.time.restrictions.embed(
            other_link.time.restrictions, params[: span.start]
        )
        fixed = link.time.identity.layout.fixed_at
        time[list(fixed)] = list(fixed.values())
        embedded = np.concatenate(
            [
                time,
                link.choice.restrictions.embed(
                    other_link.choice.restrictions, params[span]
                ),
                [rho.get(pair, 0.0) for pair in self.correlations],
            ]
        )
        lost = any(
            value for pair, value in rho.items() if pair not in self.correlations
        )
        densities = other_link.time.likelihood.terms(params[: span.start])
        same = np.allclose(
            link.time.likelihood.terms(time),
            densities[self.positions_in(other)],
            0,
            1e-7,
        )
        return embedded if same and not lost else embedded + np.nan
