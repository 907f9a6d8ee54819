"""What a joint likelihood takes from its two parts, however they are linked."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from tumodels._arrays import Floats, Ints
from tumodels._optimisation.likelihood import Boundary, Evaluation, Likelihood
from tumodels._optimisation.newton import improved
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels._time_use.likelihood.normal import TimeLikelihood


class JointLikelihood(Likelihood):
    """What Lee's term and person effects have in common.

    The parameters are the time model's (`in_time`), the mode model's (`in_choice`), and
    then the correlations between the two. `person` has the person of each trip.
    """

    time: TimeLikelihood
    choice: Any
    in_time: slice
    in_choice: slice
    size: int
    n_persons: int
    person: Ints

    @abstractmethod
    def reassigned(self, new_owners: Ints) -> Self:
        """A copy in which all trips of person ``i`` are given to ``new_owners[i]``."""

    @abstractmethod
    def _trips(self) -> Likelihood:
        """The likelihood of the mode choices alone, with the joint model's weights."""

    def canonical_jacobian(self, params: Floats) -> Floats:
        """The canonical Jacobians of the two parts, with the links as they are."""
        jacobian = np.eye(self.size)
        for part, span in ((self.time, self.in_time), (self.choice, self.in_choice)):
            jacobian[span, span] = part.canonical_jacobian(params[span])
        return jacobian

    def further_starts(
        self, params: Floats, covariance: Floats, fixed: Mapping[int, float]
    ) -> list[Floats]:
        """The further starts of the time equations, with the other parameters kept."""
        in_time = self.in_time
        known = {i: value for i, value in fixed.items() if i < in_time.stop}
        starts = self.time.further_starts(
            params[in_time], covariance[in_time, in_time], known
        )
        return [np.append(start, params[in_time.stop :]) for start in starts]

    @property
    def keeps_lower_maxima(self) -> bool:  # type: ignore[override]
        """Whether the time equations ask for them."""
        return self.time.keeps_lower_maxima

    def relabelled(self, params: Floats) -> Floats:
        """`params` with those of the time equations as their likelihood gives them."""
        own = params[self.in_time]
        tidy = self.time.relabelled(own)
        return params if tidy is own else np.append(tidy, params[self.in_time.stop :])

    def count_zero_deviations(self, params: Floats, free: Ints) -> int:
        """How many free standard deviations of either submodel are zero."""
        in_time = self.time.count_zero_deviations(params[self.in_time], free)
        return in_time + super().count_zero_deviations(params, free)

    def reweighted(self, weights: Floats) -> Self:
        """A copy with other weights for the people, also in their time equations."""
        other = super().reweighted(weights)
        other.time = self.time.reweighted(weights)
        return other

    def start_scatter(self, params: Floats) -> Floats:
        """The standard deviations of random starts, as each part has them alone."""
        scatter = super().start_scatter(params)
        scatter[self.in_choice] = self.choice.start_scatter(params[self.in_choice])
        return scatter

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The boundaries that either part has reached."""
        first = self.in_choice.start
        return self.time.boundaries(params[self.in_time]) + [
            replace(boundary, parameters=[first + i for i in boundary.parameters])
            for boundary in self.choice.boundaries(params[self.in_choice])
        ]

    def _starts(self, known: Mapping[int, float], improve_choice: bool) -> Floats:
        """Starting values from each part alone, with no correlation between them.

        The time equations are brought near their maximum, and so is the mode model if
        `improve_choice` is set.
        """
        params = np.zeros(self.size)
        params[list(known)] = list(known.values())
        for span, part in ((self.in_time, self.time), (self.in_choice, self._trips())):
            known_in_part = {
                i - span.start: v
                for i, v in known.items()
                if span.start <= i < span.stop
            }
            params[span] = start = part.starting_values(known_in_part)
            if part is self.time or improve_choice:
                free = np.setdiff1d(np.arange(len(start)), list(known_in_part))
                params[span] = improved(part, start, free)
        return params

    def derivable(self) -> list[int]:
        """The parameters that `completed` can fill in: sigmas and correlations."""
        return self.time.derivable()

    def completed(self, known: Mapping[int, float]) -> Floats:
        """The known values, with the errors as the time model would fill them in."""
        first = self.in_choice.start
        time_params = self.time.completed({i: v for i, v in known.items() if i < first})
        return np.append(time_params, [known[i] for i in range(first, self.size)])

    def null_value(self) -> float:
        """The sum of the two parts' null log-likelihoods."""
        return self.time.null_value() + self._trips().null_value()


class UnlinkedLikelihood(JointLikelihood):
    """Any time likelihood, plus the mean log-probability of each person's choices.

    It is Lee's likelihood with no correlations, but needs no normal residuals.
    """

    def __init__(
        self, time: TimeLikelihood, choice: Any, person: Ints, span: slice
    ) -> None:
        self.time, self.choice, self.person = time, choice, person
        self.weights, self.n_persons = time.weights, len(time.weights)
        self.in_time, self.in_choice, self.size = slice(0, span.start), span, span.stop
        self.share = 1 / np.bincount(person)[person]

    def reassigned(self, new_owners: Ints) -> Self:
        """A copy in which all trips of person ``i`` are given to ``new_owners[i]``."""
        return type(self)(
            self.time, self.choice, new_owners[self.person], self.in_choice
        )

    def _trips(self) -> Likelihood:
        return self.choice.reweighted(self.weights[self.person] * self.share)

    def _by_person(self, by_trip: Floats) -> Floats:
        sums = np.bincount(self.person, by_trip * self.share, self.n_persons)
        return np.asarray(sums, float)

    def contributions(self, params: Floats) -> Floats:
        """Each person's log-likelihood."""
        trips = self.choice.contributions(params[self.in_choice])
        return self.time.contributions(params[self.in_time]) + self._by_person(trips)

    def scores(self, params: Floats) -> Floats:
        """Each person's gradient."""
        trips = map(self._by_person, self.choice.scores(params[self.in_choice]))
        return np.vstack([self.time.scores(params[self.in_time]), *trips])

    def evaluate(self, params: Floats) -> Evaluation:
        """The sum of both submodels, whose Hessian is block diagonal."""
        time = self.time.evaluate(params[self.in_time])
        trips = self._trips().evaluate(params[self.in_choice])
        return Evaluation(
            time.value + trips.value,
            np.append(time.gradient, trips.gradient),
            block_diag(time.hessian, trips.hessian),
        )

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """The search coordinates of both submodels."""
        return Reparameterisation.joined(
            self.time.reparameterise(params[self.in_time]),
            self.choice.reparameterise(params[self.in_choice]),
        )

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """Each submodel near its own maximum."""
        return self._starts(known, improve_choice=True)
