"""A mixture over any likelihood by person."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from tumodels._arrays import Floats, Ints
from tumodels._latent.starting_values import Splitter
from tumodels._optimisation.likelihood import Boundary, Evaluation, Likelihood
from tumodels._optimisation.memo import Memo
from tumodels._optimisation.newton import Optimum, newton_search, restated
from tumodels._optimisation.reparameterisation import Reparameterisation

_STARTS_PER_CLASS = 6
# The kinds of random start, in turn. Those that stray farthest come twice as often.
_KINDS = (
    *("few", "redrawn", "one parameter", "split and merged"),
    *("few", "redrawn", "random", "direction"),
)
_STEPS, _LONG_STEPS = 2, 5  # toward a group's fit, for a start
_FEW = 10
_ALIKE = 0.05  # a gap in a usual person's log-likelihood that tells nothing


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """Shares along the first axis, and the log of their total."""
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    return shares / total, top + np.log(total)


@dataclass(frozen=True)
class ClassPositions:
    """Where each class has the model's parameters, and those of its membership.

    The first class has no row in `membership`.
    """

    classes: Ints
    membership: Ints

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.classes.max()) + 1 + self.membership.size

    @cached_property
    def specific(self) -> Ints:
        """Those of the model's parameters that differ between classes."""
        return np.flatnonzero(self.classes[0] != self.classes[-1])

    def logits(self, params: Floats) -> Floats:
        """Each class's coefficients of membership."""
        return np.vstack([np.zeros(self.membership.shape[1]), params[self.membership]])

    def priors(self, params: Floats, design: Floats) -> Floats:
        """By class and row of the design."""
        return _normalised(self.logits(params) @ design)[0]

    def reordered(self, params: Floats, order: Ints) -> Floats:
        """The same mixture, with class ``order[k]`` in place k."""
        if (np.diff(order) > 0).all():
            return params
        moved, logits = params.copy(), self.logits(params)[order]
        moved[self.classes] = params[self.classes[order]]
        moved[self.membership] = logits[1:] - logits[0]
        return moved


class _Collapsed(Exception):
    """A class has all but vanished, so that a search need not go on."""


class LatentLikelihood(Likelihood):
    """The log of each person's mean likelihood over the classes.

    `person` has the owner of each unit of the `inner` likelihood, and `design` the
    columns of the membership by person, a constant first.
    """

    def __init__(
        self, inner: Likelihood, person: Ints, places: ClassPositions, design: Floats
    ) -> None:
        self.inner, self.person, self.places = inner, person, places
        self.design, self.count = design, len(places.classes)
        self.weights = np.empty(design.shape[1])
        self.weights[person] = inner.weights
        self.n_starts = _STARTS_PER_CLASS * self.count if self.count > 1 else 1
        each = np.arange(len(person))
        self._owns = sparse.csr_matrix((np.ones(len(each)), (person, each)))
        self._memo = Memo()

    def by_person(self, values: Floats) -> Floats:
        """Sum the last axis over each person's units."""
        return (self._owns @ values.T).T

    def inner_under(self, weights: Floats) -> Likelihood:
        """The inner likelihood, with a weight for each person."""
        return self.inner.reweighted(weights[self.person])

    def _own(self, params: Floats) -> Floats:
        """Each person's log-likelihood in each class."""
        own = [self.inner.contributions(params[at]) for at in self.places.classes]
        return self.by_person(np.array(own))

    def _mixed(self, params: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
        """The prior, the posterior and each person's log-likelihood."""
        logits = self.places.logits(params) @ self.design
        prior, total = _normalised(logits)
        return prior, *_normalised(own + logits - total)

    def posterior(self, params: Floats) -> Floats:
        """By class and person."""
        return self._mixed(params, self._own(params))[1]

    def shares(self, params: Floats) -> Floats:
        """The mean prior of each class."""
        return np.average(self.places.priors(params, self.design), 1, self.weights)

    def contributions(self, params: Floats) -> Floats:
        """Each person's log-likelihood."""
        return self._mixed(params, self._own(params))[2]

    def _pass(
        self, params: Floats
    ) -> tuple[Floats, Floats, Callable[[], Floats], Floats]:
        """People's log-likelihoods and scores, the Hessian, and the posterior."""
        places, weights, design = self.places, self.weights, self.design
        details = [self.inner.detailed(params[at]) for at in places.classes]
        own = self.by_person(np.array([detail[0] for detail in details]))
        prior, posterior, values = self._mixed(params, own)
        # Each class's scores, and those of its prior alone.
        slopes = np.zeros((self.count, places.size, len(weights)))
        for k, at in enumerate(places.classes):
            slopes[k, at] = self.by_person(details[k][1])
            gaps = (np.arange(self.count) == k)[1:, None] - prior[1:]
            slopes[k, places.membership] = gaps[:, None] * design
        scores = np.einsum("kn,kpn->pn", posterior, slopes)

        def hessian() -> Floats:
            total, logit = np.zeros((places.size,) * 2), places.membership.ravel()
            for k, at in enumerate(places.classes):
                share, gaps = posterior[k] * weights, slopes[k] - scores
                total += (gaps * share) @ gaps.T
                total[np.ix_(at, at)] += details[k][2](share[self.person])
                of_prior = slopes[k, logit]
                total[np.ix_(logit, logit)] -= (
                    of_prior * prior[k] * weights
                ) @ of_prior.T
            return total

        return values, scores, hessian, posterior

    def scores(self, params: Floats) -> Floats:
        """Each person's gradient."""
        return self._pass(params)[1]

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its derivatives."""
        return self.evaluate_with_collapse(params)[0]

    def evaluate_with_collapse(self, params: Floats) -> tuple[Evaluation, bool]:
        """The evaluation, and whether a class is left with hardly anyone."""
        values, scores, hessian, posterior = self._pass(params)
        weights = self.weights
        sizes = posterior @ weights / weights.mean()
        evaluation = Evaluation(float(values @ weights), scores @ weights, hessian())
        return evaluation, bool(sizes.min() < self._fewest / 5)

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """Each class's own; a common parameter is tied to no class's."""
        places, size = self.places, self.places.size
        growth, bounded = np.zeros((size, size)), np.zeros(size, bool)
        scale, own = (
            np.ones(size),
            np.isin(places.classes[0], places.classes[0, places.specific]),
        )
        for at in places.classes[::-1]:
            coordinates = self.inner.reparameterise(params[at])
            growth[np.ix_(at, at)] = coordinates.growth * (own[:, None] | ~own)
            bounded[at], scale[at] = coordinates.bounded, coordinates.scale
        scale[places.membership] = 1 / np.abs(self.design).max(axis=1)
        return Reparameterisation(params, growth, bounded, scale)

    @property
    def _fewest(self) -> float:
        """The people that a class needs: more with more parameters of its own."""
        wanted = max(_FEW, 2 * len(self.places.specific))
        return max(min(wanted, len(self.weights) / self.count / 4), 3)

    def boundaries(self, params: Floats) -> list[Boundary]:
        """Classes that are empty, tiny or copies; and the edges of each."""
        places, own, boundaries = self.places, self._own(params), []
        posterior = self._mixed(params, own)[1]
        sizes = np.minimum(
            posterior.sum(axis=1), posterior @ self.weights / self.weights.mean()
        )
        specific = places.classes[:, places.specific].tolist()
        for k, size in enumerate(sizes if self.count > 1 else []):
            state = "is empty" if size < 1 else f"has shrunk onto {size:.0f} people"
            text = (
                f"class {k + 1} {state}, where {self._fewest:.0f} people are the least "
                "that make a class. Fit fewer classes, or fewer specific parameters."
            )
            boundaries += [Boundary(specific[k], text)] * bool(size < self._fewest)
        for j, k in itertools.combinations(range(self.count), 2):
            gap = np.sqrt(np.average((own[j] - own[k]) ** 2, weights=self.weights))
            text = f"class {k + 1} is a copy of class {j + 1}. Fit fewer classes."
            boundaries += [Boundary(specific[k], text)] * bool(gap < _ALIKE)
        return boundaries or [
            Boundary(at[boundary.parameters].tolist(), boundary.text)
            for at in places.classes
            for boundary in self.inner.boundaries(params[at])
        ]

    def searcher(self) -> Any:
        """The search that keeps the labels of its start."""
        return _search

    def relabelled(self, params: Floats) -> Floats:
        """With the largest class first."""
        order = np.argsort(-self.shares(params), kind="stable")
        return self.places.reordered(params, order)

    def labelled_as(self, params: Floats, other: Floats) -> Floats:
        """With each class in the place of the one that has most of its people."""
        overlap = (self.posterior(other) * self.weights) @ self.posterior(params).T
        return self.places.reordered(params, linear_sum_assignment(-overlap)[1])

    def _splitter(self, held: Mapping[int, float]) -> Splitter:
        first = self.places.classes[0].tolist()
        inner = {first.index(i): value for i, value in held.items() if i in first}
        return self._memo.get(
            "splitter",
            (self.weights.tobytes(), tuple(inner.items())),
            lambda: Splitter(
                self.inner_under(self.weights),
                self.by_person,
                self.weights,
                inner,
                self.places.specific,
                self.count,
            ),
        )

    def _start(self, splitter: Splitter, groups: Floats, steps: int = _STEPS) -> Floats:
        """Each class near the fit of one group of a split."""
        places = self.places
        params = np.zeros(places.size)
        for at, group in zip(places.classes, groups, strict=True):
            params[at] = splitter.fitted(self.inner_under(group), steps)
        sizes = np.log(groups.sum(axis=1))
        params[places.membership[:, 0]] = sizes[1:] - sizes[0]
        return params

    def _redrawn(self, centre: Floats, rng: np.random.Generator) -> Floats:
        """A fit with one class thrown far from where it was, and with even shares."""
        specific, at = self.places.specific, rng.choice(self.places.classes)
        coordinates = self.inner.reparameterise(centre[at]).only(specific)
        step = 2 * self.inner.start_scatter(centre[at])[specific]
        step *= rng.standard_normal(len(specific))
        params = centre.copy()
        params[self.places.membership] = 0
        while True:  # ends, since the centre lies inside the domain
            params[at[specific]] = coordinates.point(step)
            if np.isfinite(self.inner.value(params[at])):
                return params
            step *= 0.7

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """The people, split along the direction in which they differ most."""
        own = self.places.classes[:, self.places.specific]
        splitter = self._splitter({i: v for i, v in known.items() if i not in own})
        if self.count == 1:
            params = np.empty(self.places.size)
            params[self.places.classes[0]] = splitter.params
        else:
            params = self._start(splitter, splitter.along_widest())
        params[list(known)] = list(known.values())
        return params

    def random_start(
        self, centre: Floats, free: Ints, number: int, rng: np.random.Generator
    ) -> Floats | None:
        """A start of the kind whose turn it is."""
        if self.count == 1:
            return None
        kind = _KINDS[number % len(_KINDS)]
        if kind == "redrawn":
            return self._redrawn(centre, rng)
        held = np.setdiff1d(np.arange(len(centre)), free).tolist()
        splitter = self._splitter({i: float(centre[i]) for i in held})
        match kind:
            case "few":
                return self._start(splitter, splitter.around_a_few(rng), _LONG_STEPS)
            case "random":
                groups = splitter.at_random(rng)
            case "split and merged":
                groups = splitter.split_and_merged(self.posterior(centre), rng)
            case "one parameter":
                groups = splitter.by_one_parameter(rng)
            case _:
                groups = splitter.along_any(rng)
        return self._start(splitter, groups)

    def null_value(self) -> float:
        """That of the model with no classes."""
        return self.inner_under(self.weights).null_value()


class _Watched:
    """The likelihood as one search sees it, with what its last evaluation showed."""

    def __init__(self, likelihood: LatentLikelihood) -> None:
        self.likelihood = likelihood
        self.collapsed = False

    def evaluate(self, params: Floats) -> Evaluation:
        evaluation, self.collapsed = self.likelihood.evaluate_with_collapse(params)
        return evaluation

    def reparameterise(self, params: Floats) -> Reparameterisation:
        return self.likelihood.reparameterise(params)

    def boundaries(self, params: Floats) -> list[Boundary]:
        return self.likelihood.boundaries(params)


def _search(
    likelihood: LatentLikelihood,
    start: Floats,
    free: Ints,
    maxiter: int,
    tolerance: float,
    callback: Callable[[Floats], object] | None,
) -> Optimum:
    """As `maximise`."""
    path: list[Floats] = []
    surface = _Watched(likelihood)

    def watch(params: Floats) -> None:
        path.append(params.copy())
        if callback is not None:
            callback(params)
        if surface.collapsed:
            raise _Collapsed

    try:
        found = newton_search(surface, start, free, maxiter, tolerance, watch)
    except _Collapsed:
        params = start.copy()
        params[free] = path[-1]
        return replace(newton_search(likelihood, params, free, 0), iterations=len(path))
    params = likelihood.labelled_as(found.params, start) if path else found.params
    return restated(likelihood, found, params, free)
