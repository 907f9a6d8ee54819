"""How one latent class model relates to another with as many classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._fit.protocols import Restrictions
from tumodels._latent.likelihood import LatentLikelihood
from tumodels._optimisation.linalg import least_squares


@dataclass(frozen=True)
class LatentRestrictions:
    """A model's side of a test between two."""

    inner: Restrictions
    likelihood: LatentLikelihood

    def difference(self, other: Any) -> str:
        """How the other's rows or outcomes differ; empty if they do not."""
        if type(self.inner) is not type(other.inner):
            return "one model explains time use, and the other mode choices."
        if found := self.inner.difference(other.inner):
            return found
        theirs = other.likelihood.person[self.inner.places_in(other.inner)]
        same = len(self.likelihood.weights) == len(other.likelihood.weights)
        if same and np.array_equal(
            self.places_in(other)[self.likelihood.person], theirs
        ):
            return ""
        return "the models give the trips to different people."

    def places_in(self, other: Any) -> Ints:
        """Where each person stands among the other's."""
        places = np.empty(len(self.likelihood.weights), np.intp)
        units = self.inner.places_in(other.inner)
        places[self.likelihood.person] = other.likelihood.person[units]
        return places

    def embed(self, other: Any, params: Floats) -> Floats:
        """The parameters at which this model comes closest to the other."""
        ours, theirs = self.likelihood, other.likelihood
        embedded = np.empty(ours.places.size)
        for at, own in zip(ours.places.classes, theirs.places.classes, strict=True):
            embedded[at] = self.inner.embed(other.inner, params[own])
        logits = params[theirs.places.membership] @ theirs.design
        for at, target in zip(ours.places.membership, logits, strict=True):
            embedded[at] = least_squares(ours.design, target[self.places_in(other)])
        return embedded
