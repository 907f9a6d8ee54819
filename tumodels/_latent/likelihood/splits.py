"""Ways to split people into groups, from which latent classes can start.

At the fit with one class, a person's score says in which direction they would move the
parameters. The scores are ``whitened`` by the Hessian, so that their covariance would
be the identity if everyone were alike. Principal components with a larger variance are
the directions in which people differ, and most splits cut along one.

Each way gives a weight by group and person. Starts of one kind tend to reach the same
maximum, whether or not it is the highest, so a fit takes the kinds in turn.
"""

from collections.abc import Callable, Mapping

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import Likelihood
from tumodels._optimisation.newton import concave_root, improved, maximise

_LEAK = 0.1  # of everyone into each group, so that no group's fit runs away
_SEEDS = 2  # people from whom a small class starts
_REST = 7  # the size of the large class, in small ones


class Splitter:
    """The fit with one class, and ways to split its people into `count` groups.

    `specific` has the parameters that differ between the classes.
    """

    def __init__(
        self,
        pooled: Likelihood,
        by_person: Callable[[Floats], Floats],
        weights: Floats,
        fixed: Mapping[int, float],
        specific: Ints,
        count: int,
    ) -> None:
        self.weights, self.specific, self.count = weights, specific, count
        start = pooled.starting_values(fixed)
        free = np.setdiff1d(np.arange(len(start)), list(fixed))
        self.params = improved(pooled, start, free)
        _, scores, hessian = pooled.detailed(self.params)
        self.scores = by_person(scores)[specific]
        root = concave_root(hessian(pooled.weights)[np.ix_(specific, specific)])
        self.whitened = root.T @ self.scores

    def _components(self, weights: Floats) -> tuple[Floats, Floats]:
        """The rising variances of the scores' principal components, and their values.

        Where people differ, their scores vary more than the Hessian says.
        """
        centred = self.whitened - np.average(self.whitened, 1, weights)[:, None]
        variances, axes = np.linalg.eigh((centred * weights) @ centred.T)
        components = axes.T @ centred
        components *= np.copysign(1, components**3 @ weights)[
            :, None
        ]  # a definite sign
        return variances, components

    def _with_leak(self, shares: Floats) -> Floats:
        """Weights by group and person, with a little of everyone in every group."""
        return (shares + _LEAK / self.count) * self.weights

    def _sliced(self, lines: Floats, sizes: Floats) -> Floats:
        """Groups that are cut off, one after another, by a score for each person.

        Group ``k`` takes the people still in group 0 who are highest on ``lines[k -
        1]``, until it has ``sizes[k - 1]`` times an even share of their weight.
        """
        group = np.zeros(len(self.weights), np.intp)
        for k, (line, size) in enumerate(zip(lines, sizes, strict=True), 1):
            left = group == 0
            share = size / (self.count - k + 1)
            order = np.flatnonzero(left)[np.argsort(line[left])]
            below = np.cumsum(self.weights[order]) / self.weights[order].sum()
            # Equal people, as the copies of one, stay together.
            limit = line[order[np.searchsorted(below, 1 - share - 1e-9)]]
            group[left & (line > limit + 1e-9 * np.ptp(line))] = k
        return self._with_leak(np.eye(self.count)[:, group])

    def along_widest(self) -> Floats:
        """Equal slices along the direction in which people's scores differ most."""
        widest = self._components(self.weights)[1][-1]
        later = self.count - 1
        return self._sliced(np.tile(widest, (later, 1)), np.ones(later))

    def along_any(self, rng: np.random.Generator) -> Floats:
        """Slices along random directions, most often near the widest."""
        variances, components = self._components(self.weights)
        directions = rng.standard_normal((self.count - 1, len(variances))) * variances
        return self._sliced(
            directions @ components, rng.uniform(0.3, 1, self.count - 1)
        )

    def by_one_parameter(self, rng: np.random.Generator) -> Floats:
        """Slices of the people who want a single parameter highest, or lowest."""
        later = self.count - 1
        lines = rng.choice(self.scores, later) * rng.choice([-1, 1], (later, 1))
        return self._sliced(lines, rng.uniform(0.5, 1, later))

    def at_random(self, rng: np.random.Generator) -> Floats:
        """Groups that hardly differ, so that the search finds its own way apart."""
        group = rng.integers(self.count, size=len(self.weights))
        return self._with_leak(np.eye(self.count)[:, group])

    def around_a_few(self, rng: np.random.Generator) -> Floats:
        """Everyone in the first group, and a few people alone in each of the others."""
        chances = self.weights / self.weights.sum()
        few = rng.multinomial(_SEEDS, chances, self.count - 1) + _LEAK * chances
        return np.vstack([_REST * _SEEDS * chances, few])

    def split_and_merged(self, posterior: Floats, rng: np.random.Generator) -> Floats:
        """The classes of a fit, with one split in two and one merged with another."""
        split, merged = rng.choice(self.count, 2, replace=False)
        variances, components = self._components(self._with_leak(posterior)[split])
        line = (rng.standard_normal(len(variances)) * variances) @ components
        shares = posterior.copy()
        shares[merged] = posterior[split] * (line > 0)
        shares[split] -= shares[merged]
        shares[rng.choice(np.delete(np.arange(self.count), merged))] += posterior[
            merged
        ]
        return self._with_leak(shares)

    def fitted(self, group: Likelihood, steps: int) -> Floats:
        """The parameters after some steps of the specific ones to a group's fit."""
        return maximise(group, self.params, self.specific, steps).params
