"""Newton's method for a mixture: it stops when a class collapses, and keeps labels.

With error parameters by class, the likelihood grows without bound as a class shrinks
onto a few people, so such a search is cut short. Renumbering the classes changes no
likelihood, so the classes at the end are matched to those at the start.
"""

from collections.abc import Callable
from dataclasses import replace

from tumodels._arrays import Floats, Ints
from tumodels._latent.likelihood.mixture import MixtureLikelihood
from tumodels._optimisation.likelihood import Boundary, Evaluation
from tumodels._optimisation.newton import Optimum, newton_search, restated
from tumodels._optimisation.reparameterisation import Reparameterisation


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
