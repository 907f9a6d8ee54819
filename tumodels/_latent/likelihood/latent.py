"""The latent class likelihood as a fit uses it: with its own starts and search."""

from collections.abc import Callable, Mapping

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._latent.likelihood.mixture import ClassPositions, MixtureLikelihood
from tumodels._latent.likelihood.search import search
from tumodels._latent.likelihood.starting_values import ClassStarts
from tumodels._optimisation.likelihood import Likelihood
from tumodels._optimisation.memo import Memo
from tumodels._optimisation.newton import Optimum

_STARTS_PER_CLASS = 6


class LatentLikelihood(MixtureLikelihood):
    """A mixture that is searched from many starts, since it has many maxima."""

    def __init__(
        self, inner: Likelihood, person: Ints, places: ClassPositions, design: Floats
    ) -> None:
        super().__init__(inner, person, places, design)
        self.n_starts = _STARTS_PER_CLASS * self.count if self.count > 1 else 1
        self._memo = Memo()

    def searcher(self) -> Callable[..., Optimum]:
        """The search that keeps the class labels of its start."""
        return search

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """The first start, which involves no chance."""
        return ClassStarts(self, self._memo).starting_values(known)

    def random_start(
        self, centre: Floats, free: Ints, number: int, rng: np.random.Generator
    ) -> Floats | None:
        """A further start, of the kind whose turn it is; None with one class."""
        start = ClassStarts(self, self._memo).random_start(centre, free, number, rng)
        if start is None:
            return None
        return np.where(np.isin(np.arange(len(centre)), free), start, centre)
