"""How one latent class model relates to another with as many classes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Restrictions
from tumodels._latent.likelihood.latent import LatentLikelihood
from tumodels._optimisation.linalg import least_squares


@dataclass(frozen=True)
class LatentRestrictions(Restrictions):
    """What a test needs to tell whether one mixture is a restriction of another."""

    inner: Restrictions
    likelihood: LatentLikelihood
    fixed: Mapping[int, float]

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
        """The parameters at which this model comes closest to the other.

        A class with fixed values takes the other's class that is nearest to those.
        """
        mixture, other_mixture = self.likelihood, other.likelihood
        embedded = np.empty(mixture.places.size)
        by_class = np.array(
            [
                self.inner.embed(other.inner, params[at])
                for at in other_mixture.places.classes
            ]
        )
        fixed = np.full(len(embedded), np.nan)
        fixed[list(self.fixed)] = list(self.fixed.values())
        order = np.arange(len(by_class))
        if len(mixture.places.exchangeable) < len(order):
            gaps = np.abs(fixed[mixture.places.classes][:, None] - by_class)
            order = linear_sum_assignment((gaps > 1e-9).sum(axis=2))[1]
        for at, values in zip(mixture.places.classes, by_class[order], strict=True):
            embedded[at] = values
        logits = other_mixture.places.logits(params)[order] @ other_mixture.design
        logits = logits[1:] - logits[0]
        for at, target in zip(mixture.places.membership, logits, strict=True):
            embedded[at] = least_squares(
                mixture.design, target[self.positions_in(other)]
            )
        return embedded
