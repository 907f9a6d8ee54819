"""Starting values for classes, from ways to split the people."""

from collections.abc import Callable, Mapping

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._search.likelihood import Likelihood
from tumodels._search.newton import concave_root, improved, maximise

_LEAK = 0.1  # of everyone into each group, so that no group's fit runs away
_STEPS = 2


class Splitter:
    """The fit with one class, and how each person pulls on it."""

    def __init__(
        self,
        pooled: Likelihood,
        by_person: Callable[[Floats], Floats],
        held: Mapping[int, float],
    ) -> None:
        start = pooled.starting_values(held)
        free = np.setdiff1d(np.arange(len(start)), list(held))
        self.params = improved(pooled, start, free)
        _, scores, hessian = pooled.detailed(self.params)
        self.scores, self.hessian = by_person(scores), hessian(pooled.weights)

    def groups(
        self, count: int, own: Ints, weights: Floats, rng: np.random.Generator | None
    ) -> Floats:
        """Each person's share in each group, from their scores in some parameters.

        Where people differ, their scores spread more widely than the Hessian says.
        With no `rng`, the groups are equal slices along the widest direction.
        """
        white = concave_root(self.hessian[np.ix_(own, own)]).T @ self.scores[own]
        spreads, axes = np.linalg.eigh((white * weights) @ white.T)
        pulls = axes.T @ white
        pulls *= np.copysign(1, pulls**3 @ weights)[:, None]  # whatever eigh's signs
        group, left = np.zeros(len(weights), np.intp), np.ones(len(weights), bool)
        for k in range(1, count):
            line, share = pulls[-1], 1 / (count - k + 1)
            if rng is not None:
                line = (rng.standard_normal(len(own)) * spreads) @ pulls
                share *= rng.uniform(0.3, 1)
            order = np.flatnonzero(left)[np.argsort(line[left])]
            below = np.cumsum(weights[order]) / weights[order].sum()
            # Equal people, as the copies of one, stay together.
            limit = line[order[np.searchsorted(below, 1 - share - 1e-9)]]
            group[left & (line > limit + 1e-9 * np.ptp(line))] = k
            left = group == 0
        return (group == np.arange(count)[:, None]) + _LEAK / count

    def fitted(self, group: Likelihood, own: Ints) -> Floats:
        """The parameters after a few steps of some of them toward a group's fit."""
        return maximise(group, self.params, own, _STEPS).params
