"""The latent class likelihood as a fit uses it: with its own starts and search.

Newton's method for a mixture: it stops when a class collapses, and keeps labels.

With error parameters by class, the likelihood grows without bound as a class shrinks
onto a few people, so such a search is cut short. Renumbering the classes changes no
likelihood, so the classes at the end are matched to those at the start.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._latent.likelihood.mixture import ClassPositions, MixtureLikelihood
from tumodels._latent.likelihood.starting_values import ClassStarts
from tumodels._optimisation.likelihood import Boundary, Evaluation, Likelihood
from tumodels._optimisation.memo import Memo
from tumodels._optimisation.newton import Optimum, newton_search, restated
from tumodels._optimisation.reparameterisation import Reparameterisation

_STARTS_PER_CLASS = 6


class _Collapsed(Exception):
    """A class has all but vanished, so that a search need not go on."""


class _Watched:
    """The likelihood as one search sees it, with what its last evaluation showed."""

    def __init__(self, likelihood: MixtureLikelihood) -> None:
        self.likelihood = likelihood
        self.collapsed = False

    def evaluate(self, params: Floats) -> Evaluation:
        evaluation, self.collapsed = self.likelihood.evaluate_with_collapse(params)
        return evaluation

    def reparameterise(self, params: Floats) -> Reparameterisation:
        return self.likelihood.reparameterise(params)

    def boundaries(self, params: Floats) -> list[Boundary]:
        return self.likelihood.boundaries(params)


def search(
    likelihood: MixtureLikelihood,
    start: Floats,
    free: Ints,
    maxiter: int,
    tolerance: float,
    callback: Callable[[Floats], object] | None,
) -> Optimum:
    """Maximise a mixture over the `free` parameters; the arguments are `maximise`'s."""
    path: list[Floats] = []
    watched = _Watched(likelihood)

    def watch(params: Floats) -> None:
        path.append(params.copy())
        if callback is not None:
            callback(params)
        if watched.collapsed:
            raise _Collapsed

    try:
        optimum = newton_search(watched, start, free, maxiter, tolerance, watch)
    except _Collapsed:
        params = start.copy()
        params[free] = path[-1]
        return replace(newton_search(likelihood, params, free, 0), iterations=len(path))
    params = likelihood.labelled_as(optimum.params, start) if path else optimum.params
    return restated(likelihood, optimum, params, free)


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
