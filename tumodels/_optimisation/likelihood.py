"""What the search and the inference need from a likelihood.

Every model's log-likelihood is a weighted sum over independent units,

    l(theta) = sum_i w_i l_i(theta),

with scores g_i = d l_i / d theta and Hessian H = sum_i w_i d2 l_i / d theta2. Newton's
method needs l, sum_i w_i g_i and H. The sandwich and the score test need the g_i, and
resampling needs the same data under other w_i. `Likelihood` asks for no more than that.
Its other methods have defaults, which a family replaces where it knows better.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import null_space

from tumodels._arrays import Floats, Ints, Seed
from tumodels._messages import Message, warn
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels.exceptions import DataWarning, SpecificationError

# A search that takes the arguments of `newton.maximise` and returns an `Optimum`.
Searcher = Callable[..., Any]
# Each unit's contribution and scores, and the Hessian under any weights.
UnitDerivatives = tuple[Floats, Floats, Callable[[Floats], Floats]]


class OutsideDomain(Exception):
    """The likelihood is not defined at these parameters; the text says why."""


@dataclass
class Evaluation:
    """A log-likelihood with its gradient and Hessian."""

    value: float
    gradient: Floats
    hessian: Floats

    @classmethod
    def zero(cls, size: int) -> "Evaluation":
        """An evaluation of all zeros for `size` parameters, to add terms to."""
        return cls(0.0, np.zeros(size), np.zeros((size, size)))


@dataclass(frozen=True)
class Boundary:
    """A boundary of the parameter space that some parameters have reached.

    `text` says what is so there, as the end of a sentence, and `advice` what to do.
    """

    parameters: list[int]
    text: str
    advice: str = ""


@dataclass(frozen=True)
class SignProblem:
    """A parameter whose distribution keeps it from what the data want.

    The finding of `message` follows its name. `runs_away` says that the search found no
    maximum, as the log of a coefficient left for minus infinity.
    """

    position: int
    message: Message
    runs_away: bool


@dataclass(frozen=True)
class IntegrationRule:
    """How a fit integrates, and the error that this leaves in its log-likelihood.

    Attributes
    ----------
    centre, draws, seed
        Where the proposal was fitted, the draws of each unit, and their seed.
    capped
        Whether the limit on the draws kept the error above its target.
    final_draws, final_at, final_values
        If those draws left too large an error: the mean draws of a final pass, where it
        was made, and each unit's log integral from it.
    outdated
        Whether it comes from a file of format 1 to 3, whose `error` can be too small.
    """

    centre: Floats
    draws: int
    seed: int
    error: float
    capped: bool = False
    final_draws: int | None = None
    final_at: Floats | None = None
    final_values: Floats | None = None
    outdated: bool = False

    @property
    def draws_to_repeat(self) -> int | None:
        """The ``draws=`` that makes another fit as exact; None after a final pass."""
        return None if self.final_draws else self.draws


@dataclass(frozen=True)
class LinearConstraints:
    """Linear restrictions on the free parameters: ``matrix @ free_params = values``."""

    matrix: Floats
    values: Floats

    def directions(self, scale: Floats) -> Floats:
        """Columns that span the steps which keep to them, in units of `scale`."""
        rows = self.matrix * scale
        basis = null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True))
        return scale[:, None] * np.where(np.abs(basis) < 1e-13, 0, basis)


class Likelihood(ABC):
    """A weighted sum over independent units, in numpy alone so that it can travel.

    A unit is a person or a trip. Its term may be an integral or a mixture of other
    likelihoods' terms, since nothing here looks inside it.

    Methods take the full parameter vector, and may raise `OutsideDomain`.
    """

    weights: Floats
    n_starts = 1  # the searches of a default fit
    has_terms = True  # False if only the sum over the units is known
    constraints: "LinearConstraints | None" = None  # which every search then keeps to
    keeps_lower_maxima = False  # whether a fit reports those of its `further_starts`

    @abstractmethod
    def contributions(self, params: Floats) -> Floats:
        """Each unit's log-likelihood, before weighting."""

    @abstractmethod
    def scores(self, params: Floats) -> Floats:
        """Each unit's gradient, before weighting: parameters by units."""

    @abstractmethod
    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its two derivatives."""

    @abstractmethod
    def reparameterise(self, params: Floats) -> Reparameterisation:
        """Search coordinates around a point."""

    @abstractmethod
    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """A full vector with the known values, and the rest from the data."""

    @property
    def built_in(self) -> "Likelihood":
        """The package's own likelihood, of which a subclass's may take the place."""
        return self

    @abstractmethod
    def null_value(self) -> float:
        """The maximum of the model that has constants alone."""

    def gradient(self, params: Floats) -> Floats:
        """The gradient of the weighted sum."""
        return self.evaluate(params).gradient

    def under(self, constraints: "LinearConstraints | None") -> Self:
        """A copy whose searches keep to some constraints."""
        if constraints is None:
            return self
        other = copy.copy(self)
        other.constraints = constraints
        return other

    def detailed(self, params: Floats) -> UnitDerivatives:
        """Each unit's log-likelihood and score, and the Hessian under any weights.

        Latent classes need it in this form, as their posterior weights follow from the
        units' log-likelihoods.
        """
        return (
            self.contributions(params),
            self.scores(params),
            lambda weights: self.reweighted(weights).evaluate(params).hessian,
        )

    def canonical_jacobian(self, params: Floats) -> Floats:
        """The derivative of the canonical parameters in the model's own, at `params`.

        Robust tests depend on the parameterisation, so they are made in the canonical
        one. It is the same, up to a linear map, however the model was written: in
        either space, under either link and with any reference level.
        """
        return np.eye(len(params))

    def derivable(self) -> list[int]:
        """The parameters that `completed` can take from the residuals."""
        return []

    def completed(self, known: Mapping[int, float]) -> Floats:
        """The full vector, from values for all that are not `derivable`."""
        return np.array([known[i] for i in range(len(known))])

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The boundaries that the point lies on."""
        return []

    def sign_problems(
        self, fixed: Mapping[int, float], params: Floats | None, at_maximum: bool
    ) -> list[SignProblem]:
        """The coefficients whose distribution imposes a sign that the data reject.

        `fixed` has the fixed parameters' values. `params` is None if the search failed.
        """
        return []

    def further_starts(
        self, params: Floats, covariance: Floats, fixed: Mapping[int, float]
    ) -> list[Floats]:
        """Starts from which a search may well end higher than it did here."""
        return []

    def start_scatter(self, params: Floats) -> Floats:
        """How far random starting values stray from a point."""
        return 0.4 * self.reparameterise(params).scale

    def random_start(
        self, centre: Floats, free: Ints, number: int, rng: np.random.Generator
    ) -> Floats | None:
        """Random starting values; None if random steps away from `centre` will do.

        `number` counts the random starts of a fit, from 0.
        """
        return None

    def relabelled(self, params: Floats) -> Floats:
        """`params` with interchangeable parts, such as classes, in a fixed order."""
        return params

    def searcher(self) -> Searcher | None:
        """A function to use in place of `maximise`, if it needs one of its own."""
        return None

    def with_draws(self, draws: int | None, seed: Seed) -> Self:
        """A copy that simulates each unit's integral on `draws` draws, from `seed`.

        With `draws` of None a fit chooses their number. A likelihood that has no
        integral returns itself, and warns if `draws` is given.
        """
        if draws is not None:
            text = "draws does nothing in a model with no random=."
            warn(Message("idle_argument", text, subject="draws"), DataWarning)
        return self

    def rule_at(self, params: Floats) -> IntegrationRule | None:
        """An integration rule for a search near `params`; None with no integral."""
        return None

    def default_rule(self, params: Floats) -> IntegrationRule | None:
        """The integration rule at `params` of a model that has not been fitted."""
        return None

    def suits(self, params: Floats) -> bool:
        """Whether its importance sampling proposal, if any, is accurate at `params`."""
        return True

    def with_rule(self, rule: IntegrationRule | None) -> Self:
        """A copy that simulates its integrals on the draws that a fit's `rule` records.

        It gives that fit's log-likelihood at the estimates. A likelihood that has no
        integral returns itself.
        """
        return self

    def count_zero_deviations(self, params: Floats, free: Ints) -> int:
        """How many free standard deviations are zero, which is their lower limit."""
        return 0

    def require_defined(self, params: Floats) -> None:
        """Raise `OutsideDomain` if the likelihood is not defined at `params`."""
        self.contributions(params)

    def value(self, params: Floats) -> float:
        """The weighted sum; minus infinity where it is not defined."""
        try:
            with np.errstate(all="ignore"):
                value = float(self.contributions(params) @ self.weights)
        except OutsideDomain:
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    def terms(self, params: Floats) -> Floats:
        """Each unit's share of `value`."""
        try:
            with np.errstate(all="ignore"):
                return self.contributions(params) * self.weights
        except OutsideDomain:
            return np.full(len(self.weights), -np.inf)

    def weighted_scores(self, params: Floats, free: Ints) -> Floats:
        """Each unit's share of the gradient in some parameters."""
        with within_domain("these parameters"):
            scores = self.scores(params)
        scores *= self.weights
        return scores if len(free) == len(scores) else scores[free]

    def reweighted(self, weights: Floats) -> Self:
        """A copy of this likelihood with other unit weights, as resampling needs."""
        other = copy.copy(self)
        other.weights = weights
        return other


@contextmanager
def within_domain(what: str) -> Iterator[None]:
    """Turn impossible parameter values into an error for the user."""
    try:
        with np.errstate(all="ignore"):
            yield
    except OutsideDomain as reason:
        raise SpecificationError(
            f"The model is not defined at {what}: {reason}."
        ) from None
