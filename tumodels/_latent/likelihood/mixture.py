"""The likelihood of a finite mixture, with a multinomial logit for class membership.

For one person, let ``by_class[k]`` be their log-likelihood in class ``k``, summed over
their units (a week, or trips), and ``x`` their column of the membership `design`::

    prior        = softmax(logits @ x)
    l            = log(sum(prior * exp(by_class)))
    posterior[k] = prior[k] * exp(by_class[k] - l)

Let ``class_scores[k]`` be the gradient of ``log(prior[k]) + by_class[k]``. In the
class's parameters it is the base model's score, and in the membership coefficients of
class ``j`` it is ``((j == k) - prior[j]) * x``. With ``gaps[k] = class_scores[k] -
scores``, Fisher's and Louis's identities give ::

    scores  = sum(posterior[k] * class_scores[k])
    Hessian = sum(posterior[k] * (H[k] + outer(gaps[k], gaps[k])))
              - sum(prior[k] * outer(of_prior[k], of_prior[k]))

``H[k]`` is the base model's Hessian in class ``k``, and ``of_prior[k]`` is the
membership part of ``class_scores[k]``. The last sum is the Hessian of the log prior,
which is the same for every class.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import Boundary, Evaluation, Likelihood
from tumodels._optimisation.reparameterisation import Reparameterisation

_FEW = 10  # people; a smaller class is taken as degenerate
_ALIKE = 0.05  # a gap in a usual person's log-likelihood that tells nothing


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """The softmax and the log-sum-exp of `logs`, along the first axis."""
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    return shares / total, top + np.log(total)


@dataclass(frozen=True)
class ClassPositions:
    """The positions of each class's parameters in the vector of all parameters.

    `classes` has a row per class and a column per parameter of the base model; a common
    parameter has one position in all rows. `membership` has a column per column of the
    design, and a row for each class but the first, which is the reference. Only the
    `exchangeable` classes may swap their numbers: they have no fixed value of their
    own.
    """

    classes: Ints
    membership: Ints
    exchangeable: Ints

    @property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.classes.max()) + 1 + self.membership.size

    @cached_property
    def specific(self) -> Ints:
        """The positions, in the base model, of the parameters that differ by class."""
        return np.flatnonzero(self.classes[0] != self.classes[-1])

    def logits(self, params: Floats) -> Floats:
        """Each class's coefficients of membership."""
        return np.vstack([np.zeros(self.membership.shape[1]), params[self.membership]])

    def priors(self, params: Floats, design: Floats) -> Floats:
        """The probabilities of the membership logit, by class and person."""
        return _normalised(self.logits(params) @ design)[0]

    def reordered(self, params: Floats, among_exchangeable: Ints) -> Floats:
        """An equal mixture, with the exchangeable classes in another order."""
        if (np.diff(among_exchangeable) > 0).all():
            return params
        order = np.arange(len(self.classes))
        order[self.exchangeable] = self.exchangeable[among_exchangeable]
        moved = params.copy()
        logits = self.logits(params)[order]
        moved[self.classes] = params[self.classes[order]]
        moved[self.membership] = logits[1:] - logits[0]
        return moved


class MixtureLikelihood(Likelihood):
    """The log of each person's mean likelihood over the classes.

    `person` has the owner of each unit of the `inner` likelihood, and `design` the
    columns of the membership by person, a constant first.
    """

    def __init__(
        self, inner: Likelihood, person: Ints, places: ClassPositions, design: Floats
    ) -> None:
        self.inner, self.person, self.places = inner, person, places
        self.design = design
        self.count = len(places.classes)
        self.weights = np.empty(design.shape[1])
        self.weights[person] = inner.weights
        each = np.arange(len(person))
        self._ownership = sparse.csr_matrix((np.ones(len(each)), (person, each)))

    def by_person(self, values: Floats) -> Floats:
        """Sum the last axis over each person's units."""
        return (self._ownership @ values.T).T

    def inner_under(self, weights: Floats) -> Likelihood:
        """The inner likelihood, with a weight for each person."""
        return self.inner.reweighted(weights[self.person])

    def _by_class(self, params: Floats) -> Floats:
        """Each person's log-likelihood in each class."""
        by_unit = [self.inner.contributions(params[at]) for at in self.places.classes]
        return self.by_person(np.array(by_unit))

    def _bayes(self, params: Floats, by_class: Floats) -> tuple[Floats, Floats, Floats]:
        """The prior, the posterior and each person's log-likelihood."""
        logits = self.places.logits(params) @ self.design
        prior, total = _normalised(logits)
        return prior, *_normalised(by_class + logits - total)

    def posterior(self, params: Floats) -> Floats:
        """The probability of each class given a person's data, by class and person."""
        return self._bayes(params, self._by_class(params))[1]

    def shares(self, params: Floats) -> Floats:
        """The mean prior of each class."""
        return np.average(self.places.priors(params, self.design), 1, self.weights)

    def contributions(self, params: Floats) -> Floats:
        """Each person's log-likelihood."""
        return self._bayes(params, self._by_class(params))[2]

    def _derivatives(
        self, params: Floats
    ) -> tuple[Floats, Floats, Callable[[], Floats], Floats]:
        """People's log-likelihoods and scores, the Hessian, and the posterior.

        The formulas are in the module's docstring. The weighted Hessian comes as a
        function, so that callers who need only the scores do not pay for it.
        """
        places, weights, design = self.places, self.weights, self.design
        unit_values, unit_scores, class_hessians = zip(
            *(self.inner.detailed(params[at]) for at in places.classes), strict=True
        )
        by_class = self.by_person(np.array(unit_values))
        prior, posterior, values = self._bayes(params, by_class)
        class_scores = np.zeros((self.count, places.size, len(weights)))
        for k, at in enumerate(places.classes):
            class_scores[k, at] = self.by_person(unit_scores[k])
            gaps = (np.arange(self.count) == k)[1:, None] - prior[1:]
            class_scores[k, places.membership] = gaps[:, None] * design
        scores = np.einsum("kn,kpn->pn", posterior, class_scores)

        def hessian() -> Floats:
            total = np.zeros((places.size,) * 2)
            logit = places.membership.ravel()
            for k, at in enumerate(places.classes):
                share = posterior[k] * weights
                gaps = class_scores[k] - scores
                total += (gaps * share) @ gaps.T
                total[np.ix_(at, at)] += class_hessians[k](share[self.person])
                of_prior = class_scores[k, logit]
                total[np.ix_(logit, logit)] -= (
                    of_prior * prior[k] * weights
                ) @ of_prior.T
            return total

        return values, scores, hessian, posterior

    def scores(self, params: Floats) -> Floats:
        """The gradient of each person's log-likelihood, by parameter and person."""
        return self._derivatives(params)[1]

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted log-likelihood, with its gradient and Hessian."""
        return self.evaluate_with_collapse(params)[0]

    def evaluate_with_collapse(self, params: Floats) -> tuple[Evaluation, bool]:
        """The evaluation, and whether a class is left with hardly anyone."""
        values, scores, hessian, posterior = self._derivatives(params)
        weights = self.weights
        sizes = posterior @ weights / weights.mean()
        evaluation = Evaluation(float(values @ weights), scores @ weights, hessian())
        return evaluation, bool(sizes.min() < self._fewest / 5)

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """The base model's reparameterisation, in each class.

        A common parameter does not grow with any class-specific one.
        """
        places = self.places
        size = places.size
        growth = np.zeros((size, size))
        bounded = np.zeros(size, bool)
        scale = np.ones(size)
        is_specific = np.isin(places.classes[0], places.classes[0, places.specific])
        for at in places.classes[::-1]:
            in_class = self.inner.reparameterise(params[at])
            growth[np.ix_(at, at)] = in_class.growth * (
                is_specific[:, None] | ~is_specific
            )
            bounded[at], scale[at] = in_class.bounded, in_class.scale
        scale[places.membership] = 1 / np.abs(self.design).max(axis=1)
        return Reparameterisation(params, growth, bounded, scale)

    def canonical_jacobian(self, params: Floats) -> Floats:
        """The base model's canonical Jacobian in each class, summed where common."""
        jacobian = np.zeros((self.places.size,) * 2)
        for at in self.places.classes:
            jacobian[np.ix_(at, at)] += self.inner.canonical_jacobian(params[at])
        jacobian[self.places.membership, self.places.membership] = 1
        return jacobian

    @property
    def _fewest(self) -> float:
        """The people that a class needs: more with more parameters of its own."""
        wanted = max(_FEW, 2 * len(self.places.specific))
        return max(min(wanted, len(self.weights) / self.count / 4), 3)

    def boundaries(self, params: Floats) -> list[Boundary]:
        """Classes that are empty, tiny or copies; or else each class's boundaries."""
        places = self.places
        by_class = self._by_class(params)
        boundaries = []
        posterior = self._bayes(params, by_class)[1]
        sizes = np.minimum(
            posterior.sum(axis=1), posterior @ self.weights / self.weights.mean()
        )
        specific = places.classes[:, places.specific].tolist()
        for k, size in enumerate(sizes if self.count > 1 else []):
            state = "is empty" if size < 1 else f"has shrunk onto {size:.0f} people"
            text = (
                f"class {k + 1} {state}, where {self._fewest:.0f} people are the least "
                "that make a class."
            )
            advice = "Fit fewer classes, or fewer specific parameters."
            if size < self._fewest:
                boundaries.append(Boundary(specific[k], text, advice))
        for j, k in itertools.combinations(range(self.count), 2):
            gap = np.sqrt(
                np.average((by_class[j] - by_class[k]) ** 2, weights=self.weights)
            )
            text = f"class {k + 1} is a copy of class {j + 1}."
            if gap < _ALIKE:
                boundaries.append(Boundary(specific[k], text, "Fit fewer classes."))
        return boundaries or [
            replace(boundary, parameters=at[boundary.parameters].tolist())
            for at in places.classes
            for boundary in self.inner.boundaries(params[at])
        ]

    def relabelled(self, params: Floats) -> Floats:
        """The parameters with the exchangeable classes by size, the largest first."""
        sizes = self.shares(params)[self.places.exchangeable]
        order = np.argsort(-sizes, kind="stable")
        return self.places.reordered(params, order)

    def labelled_as(self, params: Floats, other: Floats) -> Floats:
        """The parameters with their classes numbered to match those of `other`.

        The matching is the assignment with the greatest overlap of the posteriors.
        """
        overlap = (self.posterior(other) * self.weights) @ self.posterior(params).T
        overlap = overlap[np.ix_(self.places.exchangeable, self.places.exchangeable)]
        return self.places.reordered(params, linear_sum_assignment(-overlap)[1])

    def null_value(self) -> float:
        """The null log-likelihood of the base model."""
        return self.inner_under(self.weights).null_value()
