"""The joint likelihood: the density of the residuals, plus Lee's term."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import log_ndtr

from tumodels._arrays import Floats, Ints
from tumodels._joint.likelihood.base import JointLikelihood
from tumodels._joint.likelihood.lee_transformation import (
    LOG_ROOT_2PI,
    Correlations,
    normal_quantile,
)
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock
from tumodels._mode_choice.likelihood.fixed_coefficients import ChoiceLikelihood
from tumodels._mode_choice.likelihood.logit import ChoiceTerms
from tumodels._optimisation.correlation import NEARLY_SINGULAR
from tumodels._optimisation.likelihood import Boundary, Evaluation
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels._time_use.likelihood.normal import TimeLikelihood
from tumodels._time_use.likelihood.residuals import Residuals


@dataclass(frozen=True)
class _Terms:
    """Lee's term for a block of trips. `inputs` holds J, then the residuals."""

    block: DifferencedBlock
    choice: ChoiceTerms
    person: Ints
    inputs: Floats
    t: Floats
    log_cdf: Floats


@dataclass(frozen=True)
class _Slopes:
    """First derivatives for a block: of the term in t, and of J and t."""

    mills: Floats
    J_by_log_p: Floats
    J: Floats
    t: Floats
    inputs_by_mode: Floats


class LeeLikelihood(JointLikelihood):
    """Each person's log density, plus the mean of Lee's term over their trips."""

    def __init__(
        self,
        time: TimeLikelihood,
        choice: ChoiceLikelihood,
        correlations: Correlations,
        person: Ints,
        forced: Ints,
    ) -> None:
        self.time, self.choice, self.correlations = time, choice, correlations
        self.person, self.weights = person, time.weights
        self.n_persons = len(time.weights)
        self.share = 1 / np.bincount(person)[person]
        self.share[forced] = 0
        self.n_mean, n_time = time.equations.n_mean, time.equations.size
        self.n_modes, n_rho = correlations.basis.shape[:2]
        self.in_time, self.in_choice = (
            slice(0, n_time),
            slice(n_time, n_time + choice.size),
        )
        self.size = self.n_mean + choice.size + n_rho
        self.in_rho = np.r_[self.n_mean : n_time, self.in_choice.stop : self.size]

    def reassigned(self, heirs: Ints) -> Self:
        """The same data, with all trips of person ``i`` given to ``heirs[i]``."""
        other = copy.copy(self)
        other.person = heirs[self.person]
        return other

    def _residuals(self, params: Floats) -> Residuals:
        return Residuals(self.time.equations, self.time.persons, params)

    def _terms(self, params: Floats, z: Floats, kappa: Floats) -> Iterator[_Terms]:
        for block in self.choice.blocks:
            choice = self.choice.kernel.terms(params[self.in_choice], block)
            person = self.person[block.trips]
            inputs = np.vstack([normal_quantile(choice.log_p), z.take(person, axis=1)])
            t = np.einsum("at,at->t", kappa.T.take(block.chosen, axis=1), inputs)
            yield _Terms(block, choice, person, inputs, t, log_ndtr(t))

    def _slopes(
        self, terms: _Terms, kappa: Floats, d_kappa: Floats, through_z: Floats
    ) -> _Slopes:
        """`through_z` is the derivative of t through z, by mode and person."""
        chosen, J = terms.block.chosen, terms.inputs[0]
        J_by_log_p = np.exp(terms.choice.log_p + J * J / 2 + LOG_ROOT_2PI)
        d_J = terms.choice.gradient * J_by_log_p
        by_mode = (chosen == np.arange(self.n_modes)[:, None])[:, None] * terms.inputs
        flat = by_mode.reshape(-1, len(chosen))
        d_t = np.empty((self.size, len(chosen)))
        d_t[: self.n_mean] = through_z.take(
            chosen * self.n_persons + terms.person, axis=1
        )
        d_t[self.in_choice] = d_J * kappa[chosen, 0]
        d_t[self.in_rho] = d_kappa.swapaxes(0, 1).reshape(-1, len(flat)) @ flat
        mills = np.exp(-(terms.t**2) / 2 - LOG_ROOT_2PI - terms.log_cdf)
        return _Slopes(mills, J_by_log_p, d_J, d_t, by_mode)

    def _differentiated(
        self, params: Floats, residuals: Residuals, kappa: Floats, d_kappa: Floats
    ) -> Iterator[tuple[_Terms, _Slopes]]:
        through_z = (kappa[:, 1:] @ residuals.jacobian).reshape(self.n_mean, -1)
        for terms in self._terms(params, residuals.z, kappa):
            yield terms, self._slopes(terms, kappa, d_kappa, through_z)

    def contributions(self, params: Floats) -> Floats:
        """Each person's log-likelihood."""
        kappa = self.correlations.kappa(params[self.in_rho])
        terms = self._terms(params, self._residuals(params).z, kappa)
        lee = np.concatenate([item.log_cdf for item in terms]) * self.share
        density = self.time.contributions(params[self.in_time])
        return density + np.bincount(self.person, lee, self.n_persons)

    def scores(self, params: Floats) -> Floats:
        """Each person's gradient."""
        rho = params[self.in_rho]
        kappa, (d_kappa, _) = (
            self.correlations.kappa(rho),
            self.correlations.kappa_derivatives(rho),
        )
        scores = np.zeros((self.size, self.n_persons))
        scores[self.in_time] = self.time.scores(params[self.in_time])
        for terms, slopes in self._differentiated(
            params, self._residuals(params), kappa, d_kappa
        ):
            people, place = np.unique(terms.person, return_inverse=True)
            weights = slopes.mills * self.share[terms.block.trips]
            scores[:, people] += [np.bincount(place, row * weights) for row in slopes.t]
        return scores

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its derivatives."""
        rho, residuals = params[self.in_rho], self._residuals(params)
        kappa = self.correlations.kappa(rho)
        d_kappa, dd_kappa = self.correlations.kappa_derivatives(rho)
        total = Evaluation.zero(self.size)
        weights = self.weights[self.person] * self.share
        pulls, cells = [], []
        on_kappa = np.zeros(kappa.shape)
        on_alpha = np.zeros((self.choice.size, self.n_modes))
        for terms, slopes in self._differentiated(params, residuals, kappa, d_kappa):
            chosen, own = terms.block.chosen, weights[terms.block.trips]
            pull = own * slopes.mills
            total.value += float(terms.log_cdf @ own)
            total.gradient += slopes.t @ pull
            total.hessian -= (slopes.t * (pull * (terms.t + slopes.mills))) @ slopes.t.T
            on_J = pull * kappa[chosen, 0]
            bent = slopes.J * (on_J * (terms.inputs[0] + 1 / slopes.J_by_log_p))
            curvature = terms.choice.curvature(on_J * slopes.J_by_log_p)
            total.hessian[self.in_choice, self.in_choice] += (
                curvature + bent @ slopes.J.T
            )
            on_kappa += slopes.inputs_by_mode @ pull
            on_alpha += (
                slopes.J @ ((chosen == np.arange(self.n_modes)[:, None]) * pull).T
            )
            pulls.append(pull)
            cells.append(chosen * self.n_persons + terms.person)

        # What is left is the second derivative of t = kappa @ (J, z), term by term.
        by_person = np.bincount(
            np.concatenate(cells), np.concatenate(pulls), self.n_modes * self.n_persons
        ).reshape(self.n_modes, -1)
        means = slice(0, self.n_mean)
        total.hessian[means, means] += residuals.curvature(kappa[:, 1:].T @ by_person)
        cross = np.zeros((self.size, len(rho)))
        cross[means] = np.einsum(
            "pem,mqe->pq", residuals.jacobian @ by_person.T, d_kappa[..., 1:]
        )
        cross[self.in_choice] = on_alpha @ d_kappa[..., 0]
        cross[self.in_rho] = np.einsum("ma,mpqa->pq", on_kappa, dd_kappa) / 2
        total.hessian[:, self.in_rho] += cross
        total.hessian[self.in_rho] += cross.T

        density = self.time.reweighted(self.weights).evaluate(params[self.in_time])
        total.value += density.value
        total.gradient[self.in_time] += density.gradient
        total.hessian[self.in_time, self.in_time] += density.hessian
        return total

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """The charts of both parts, and the new correlations along tanh."""
        return Reparameterisation.joined(
            self.time.reparameterise(params[self.in_time]),
            self.choice.reparameterise(params[self.in_choice]),
            Reparameterisation.of_correlations(params[self.in_choice.stop :]),
        )

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The edges of both parts, and modes that the residuals would determine."""
        boundaries = super().boundaries(params)
        text = (
            "these correlations are at their limit, where the residuals would decide "
            "the mode. Free fewer of them with correlations=, or try n_starts."
        )
        inverses = self.correlations.inverses(params[self.in_rho])
        for inverse, basis in zip(inverses, self.correlations.basis, strict=True):
            if inverse[0, 0] > 1 / NEARLY_SINGULAR:
                boundaries.append(
                    Boundary(self.in_rho[basis[:, 0].any(axis=1)].tolist(), text)
                )
        return boundaries

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """Each part near its own maximum, and no correlation between them."""
        return self._starts(known, improve_choice=True)

    def _trips(self) -> ChoiceLikelihood:
        return self.choice.reweighted(self.weights[self.person] * self.share)
