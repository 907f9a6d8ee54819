"""How one latent class model relates to another with as many classes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._fit.protocols import Restrictions
from tumodels._latent.likelihood.latent import LatentLikelihood
from tumodels._optimisation.linalg import least_squares


@dataclass(frozen=True)
class LatentRestrictions:
    """What a test needs to tell whether one mixture is a restriction of another."""

    inner: Restrictions
    likelihood: LatentLikelihood

    def difference(self, other: Self) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""
        if type(self.inner) is not type(other.inner):
            return "one model explains time use, and the other mode choices."
        if difference := self.inner.difference(other.inner):
            return difference
        other_person = other.likelihood.person[self.inner.positions_in(other.inner)]
        same = len(self.likelihood.weights) == len(other.likelihood.weights)
        if same and np.array_equal(
            self.positions_in(other)[self.likelihood.person], other_person
        ):
            return ""
        return "the models give the trips to different people."

    def positions_in(self, other: Self) -> Ints:
        """Where each person stands among the other's."""
        places = np.empty(len(self.likelihood.weights), np.intp)
        units = self.inner.positions_in(other.inner)
        places[self.likelihood.person] = other.likelihood.person[units]
        return places

    def embed(self, other: Self, params: Floats) -> Floats:
        """The parameters at which this model comes closest to the other."""
        mixture, other_mixture = self.likelihood, other.likelihood
        embedded = np.empty(mixture.places.size)
        for at, other_at in zip(
            mixture.places.classes, other_mixture.places.classes, strict=True
        ):
            embedded[at] = self.inner.embed(other.inner, params[other_at])
        logits = params[other_mixture.places.membership] @ other_mixture.design
        for at, target in zip(mixture.places.membership, logits, strict=True):
            embedded[at] = least_squares(
                mixture.design, target[self.positions_in(other)]
            )
        return embedded
