"""Starting values for a mixture, which usually has many local maxima.

Most starts split the people into groups (see `splits`), and take a few Newton steps
from the fit with one class toward each group's fit. The membership constants start at
the log ratios of the groups' sizes. A "redrawn" start instead moves one class of an
earlier fit at random.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from tumodels._arrays import Floats, Ints
from tumodels._latent.likelihood.mixture import MixtureLikelihood
from tumodels._latent.likelihood.splits import Splitter
from tumodels._optimisation.memo import Memo

# The kinds of random start, in turn. Those that stray farthest come twice as often.
_KINDS = (
    *("few", "redrawn", "one parameter", "split and merged"),
    *("few", "redrawn", "random", "direction"),
)
_STEPS, _LONG_STEPS = 2, 5  # toward a group's fit, for a start


@dataclass(frozen=True)
class ClassStarts:
    """The starting values of a mixture. `memo` keeps its fit with one class."""

    mixture: MixtureLikelihood
    memo: Memo

    def _splitter(self, fixed: Mapping[int, float]) -> Splitter:
        """The fit with one class and its splits, under the common `fixed` values."""
        first, last = self.mixture.places.classes[[0, -1]].tolist()
        inner = {
            first.index(i): value
            for i, value in fixed.items()
            if i in first and i in last
        }
        return self.memo.get(
            "splitter",
            (self.mixture.weights.tobytes(), tuple(inner.items())),
            lambda: Splitter(
                self.mixture.inner_under(self.mixture.weights),
                self.mixture.by_person,
                self.mixture.weights,
                inner,
                self.mixture.places.specific,
                self.mixture.count,
            ),
        )

    def _start(
        self,
        splitter: Splitter,
        groups: Floats,
        fixed: Mapping[int, float],
        steps: int = _STEPS,
    ) -> Floats:
        """Each class near the fit of one group of a split.

        If classes have `fixed` values of their own, each gets the group that loses
        least by them, as an assignment problem.
        """
        places = self.mixture.places
        likelihoods = [self.mixture.inner_under(group) for group in groups]
        fits = np.array([splitter.fitted(inner, steps) for inner in likelihoods])
        order = np.arange(len(groups))
        if len(places.exchangeable) < len(groups):
            values = np.full(places.size, np.nan)
            values[list(fixed)] = list(fixed.values())
            llf = [
                [
                    inner.value(np.where(np.isnan(values[at]), fit, values[at]))
                    for inner, fit in zip(likelihoods, fits, strict=True)
                ]
                for at in places.classes
            ]
            llf_or_least = np.nan_to_num(llf, nan=-1e15, neginf=-1e15)
            order = linear_sum_assignment(llf_or_least, maximize=True)[1]
        params = np.zeros(places.size)
        for at, fit in zip(places.classes, fits[order], strict=True):
            params[at] = fit
        sizes = np.log(groups.sum(axis=1))[order]
        params[places.membership[:, 0]] = sizes[1:] - sizes[0]
        return params

    def _redrawn(self, centre: Floats, rng: np.random.Generator) -> Floats:
        """A fit with one class thrown far from where it was, and with even shares."""
        specific = self.mixture.places.specific
        at = rng.choice(self.mixture.places.classes)
        reparameterisation = self.mixture.inner.reparameterise(centre[at]).only(
            specific
        )
        step = 2 * self.mixture.inner.start_scatter(centre[at])[specific]
        step *= rng.standard_normal(len(specific))
        params = centre.copy()
        params[self.mixture.places.membership] = 0
        while True:  # ends, since the centre lies inside the domain
            params[at[specific]] = reparameterisation.point(step)
            if np.isfinite(self.mixture.inner.value(params[at])):
                return params
            step *= 0.7

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """A start from a split along the direction in which people differ most."""
        splitter = self._splitter(known)
        if self.mixture.count == 1:
            params = np.empty(self.mixture.places.size)
            params[self.mixture.places.classes[0]] = splitter.params
        else:
            params = self._start(splitter, splitter.along_widest(), known)
        params[list(known)] = list(known.values())
        return params

    def random_start(
        self, centre: Floats, free: Ints, number: int, rng: np.random.Generator
    ) -> Floats | None:
        """A start of the kind whose turn it is."""
        if self.mixture.count == 1:
            return None
        kind = _KINDS[number % len(_KINDS)]
        if kind == "redrawn":
            return self._redrawn(centre, rng)
        fixed = {i: value for i, value in enumerate(centre.tolist()) if i not in free}
        splitter = self._splitter(fixed)
        match kind:
            case "few":
                groups = splitter.around_a_few(rng)
                return self._start(splitter, groups, fixed, _LONG_STEPS)
            case "random":
                groups = splitter.at_random(rng)
            case "split and merged":
                groups = splitter.split_and_merged(self.mixture.posterior(centre), rng)
            case "one parameter":
                groups = splitter.by_one_parameter(rng)
            case _:
                groups = splitter.along_any(rng)
        return self._start(splitter, groups, fixed)
