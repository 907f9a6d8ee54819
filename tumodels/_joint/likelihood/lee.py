"""The likelihood of a discrete-continuous model by Lee's (1983) transformation.

A person with the standardised residuals ``z`` contributes their normal log density,
plus the mean over their trips of Lee's term::

    log NormalCDF(t),    t = kappa[mode] @ (J, z),    J = NormalQuantile(P)

``P`` is the logit probability of the chosen mode, and ``kappa`` depends only on the
correlations ``rho`` (see `lee_transformation`). With several trips, the mean makes this
a composite likelihood. A trip with one available mode adds 0.

Write ``d`` for a gradient in the parameters and ``dd`` for a Hessian. With the inverse
Mills ratio ``mills = NormalPDF(t) / NormalCDF(t)``, the term has ::

    gradient = mills * d_t
    Hessian  = mills * dd_t - mills * (t + mills) * outer(d_t, d_t)

``t`` is linear in kappa and in the ``inputs = (J, z)``, so ::

    d_t  = d_kappa @ inputs + kappa @ d_inputs
    dd_t = dd_kappa @ inputs + kappa @ dd_inputs + cross + cross.T

where ``cross`` sums ``outer(d_inputs[a], d_kappa[a])`` over the inputs ``a``.
`Residuals` has the derivatives of z. With ``J_by_log_p = P / NormalPDF(J)``, those of J
are ::

    d_J  = J_by_log_p * d log P
    dd_J = J_by_log_p * dd log P + (J + 1 / J_by_log_p) * outer(d_J, d_J)
"""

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
from tumodels._optimisation.likelihood import Boundary, Evaluation
from tumodels._optimisation.linalg import NEARLY_SINGULAR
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
class _Derivatives:
    """First derivatives for a block of trips, with the trips on the last axis.

    `mills` is the derivative of Lee's term in t. `d_J` is by parameter of the utility,
    and `d_t` by parameter of the joint model. `inputs_by_mode` is the derivative of t
    in kappa: the inputs under the chosen mode, and 0 under the others.
    """

    mills: Floats
    J_by_log_p: Floats
    d_J: Floats
    d_t: Floats
    inputs_by_mode: Floats


class LeeLikelihood(JointLikelihood):
    """Each person's log density, plus the mean of Lee's term over their trips.

    `person` has the person of each trip, and `forced` lists the trips with a single
    available mode. `share` is a trip's weight in its person's mean. `in_rho` has the
    positions of all correlations: those between equations, then those with modes.
    """

    def __init__(
        self,
        time: TimeLikelihood,
        choice: ChoiceLikelihood,
        correlations: Correlations,
        person: Ints,
        forced: Ints,
    ) -> None:
        self.time, self.choice, self.correlations = time, choice, correlations
        self.person = person
        self.weights = time.weights
        self.n_persons = len(time.weights)
        self.share = 1 / np.bincount(person)[person]
        self.share[forced] = 0
        self.n_mean, n_time = time.equations.n_mean, time.equations.size
        self.n_modes, n_rho = correlations.basis.shape[:2]
        self.in_time = slice(0, n_time)
        self.in_choice = slice(n_time, n_time + choice.size)
        self.size = self.n_mean + choice.size + n_rho
        self.in_rho = np.r_[self.n_mean : n_time, self.in_choice.stop : self.size]

    def reassigned(self, new_owners: Ints) -> Self:
        """A copy in which all trips of person ``i`` are given to ``new_owners[i]``."""
        other = copy.copy(self)
        other.person = new_owners[self.person]
        return other

    def _residuals(self, params: Floats) -> Residuals:
        return Residuals(self.time.equations, self.time.persons, params)

    def _terms(self, params: Floats, z: Floats, kappa: Floats) -> Iterator[_Terms]:
        """Lee's term for each block of trips."""
        for block in self.choice.blocks:
            choice = self.choice.kernel.terms(params[self.in_choice], block)
            person = self.person[block.trips]
            inputs = np.vstack([normal_quantile(choice.log_p), z.take(person, axis=1)])
            t = np.einsum("at,at->t", kappa.T.take(block.chosen, axis=1), inputs)
            yield _Terms(block, choice, person, inputs, t, log_ndtr(t))

    def _derivatives(
        self, terms: _Terms, kappa: Floats, d_kappa: Floats, through_z: Floats
    ) -> _Derivatives:
        """The first derivatives of J and t for a block of trips.

        `through_z` is ``kappa @ dz``, by parameter of the time equations and by cell,
        where a cell is ``mode * n_persons + person``.
        """
        chosen = terms.block.chosen
        J = terms.inputs[0]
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
        return _Derivatives(mills, J_by_log_p, d_J, d_t, by_mode)

    def _differentiated(
        self, params: Floats, residuals: Residuals, kappa: Floats, d_kappa: Floats
    ) -> Iterator[tuple[_Terms, _Derivatives]]:
        """Lee's term and its first derivatives, for each block of trips."""
        through_z = (kappa[:, 1:] @ residuals.jacobian).reshape(self.n_mean, -1)
        for terms in self._terms(params, residuals.z, kappa):
            yield terms, self._derivatives(terms, kappa, d_kappa, through_z)

    def contributions(self, params: Floats) -> Floats:
        """Each person's log-likelihood."""
        kappa = self.correlations.kappa(params[self.in_rho])
        terms = self._terms(params, self._residuals(params).z, kappa)
        lee = np.concatenate([item.log_cdf for item in terms]) * self.share
        density = self.time.contributions(params[self.in_time])
        return density + np.bincount(self.person, lee, self.n_persons)

    def scores(self, params: Floats) -> Floats:
        """The gradient of each person's log-likelihood, by parameter and person."""
        rho = params[self.in_rho]
        kappa = self.correlations.kappa(rho)
        d_kappa, _ = self.correlations.kappa_derivatives(rho)
        scores = np.zeros((self.size, self.n_persons))
        scores[self.in_time] = self.time.scores(params[self.in_time])
        for terms, first in self._differentiated(
            params, self._residuals(params), kappa, d_kappa
        ):
            people, position = np.unique(terms.person, return_inverse=True)
            weights = first.mills * self.share[terms.block.trips]
            scores[:, people] += [
                np.bincount(position, row * weights) for row in first.d_t
            ]
        return scores

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted log-likelihood, with its gradient and Hessian.

        The formulas are in the module's docstring. ``dl_dt`` is a trip's weight times
        ``mills``. No ``dd_t`` is formed for a single trip: the loop sums its
        multipliers by mode (``dl_dkappa``, ``d_J_by_mode``) or by mode and person
        (``by_person``), and the second derivatives of z and of kappa are applied once,
        to those sums.
        """
        rho = params[self.in_rho]
        residuals = self._residuals(params)
        kappa = self.correlations.kappa(rho)
        d_kappa, dd_kappa = self.correlations.kappa_derivatives(rho)
        total = Evaluation.zero(self.size)
        weights = self.weights[self.person] * self.share
        dl_dt_by_block, cells = [], []
        dl_dkappa = np.zeros(kappa.shape)
        d_J_by_mode = np.zeros((self.choice.size, self.n_modes))
        for terms, slopes in self._differentiated(params, residuals, kappa, d_kappa):
            chosen = terms.block.chosen
            trip_weights = weights[terms.block.trips]
            dl_dt = trip_weights * slopes.mills
            total.value += float(terms.log_cdf @ trip_weights)
            total.gradient += slopes.d_t @ dl_dt
            total.hessian -= (
                slopes.d_t * (dl_dt * (terms.t + slopes.mills))
            ) @ slopes.d_t.T
            # The part of dd_t that comes from dd_J.
            dl_dJ = dl_dt * kappa[chosen, 0]
            scaled_d_J = slopes.d_J * (
                dl_dJ * (terms.inputs[0] + 1 / slopes.J_by_log_p)
            )
            curvature = terms.choice.curvature(dl_dJ * slopes.J_by_log_p)
            total.hessian[self.in_choice, self.in_choice] += (
                curvature + scaled_d_J @ slopes.d_J.T
            )
            dl_dkappa += slopes.inputs_by_mode @ dl_dt
            d_J_by_mode += (
                slopes.d_J @ ((chosen == np.arange(self.n_modes)[:, None]) * dl_dt).T
            )
            dl_dt_by_block.append(dl_dt)
            cells.append(chosen * self.n_persons + terms.person)

        # The rest of dd_t: through z twice, then rho with each group of parameters.
        # In the sums, p and q are parameters, m modes, e equations, a entries of kappa.
        dl_dt_sums = np.bincount(  # by mode and person
            np.concatenate(cells),
            np.concatenate(dl_dt_by_block),
            self.n_modes * self.n_persons,
        ).reshape(self.n_modes, -1)
        means = slice(0, self.n_mean)
        total.hessian[means, means] += residuals.curvature(kappa[:, 1:].T @ dl_dt_sums)
        cross = np.zeros((self.size, len(rho)))
        cross[means] = np.einsum(
            "pem,mqe->pq", residuals.jacobian @ dl_dt_sums.T, d_kappa[..., 1:]
        )
        cross[self.in_choice] = d_J_by_mode @ d_kappa[..., 0]
        # Halved, since both cross and its transpose are added.
        cross[self.in_rho] = np.einsum("ma,mpqa->pq", dl_dkappa, dd_kappa) / 2
        total.hessian[:, self.in_rho] += cross
        total.hessian[self.in_rho] += cross.T

        density = self.time.reweighted(self.weights).evaluate(params[self.in_time])
        total.value += density.value
        total.gradient[self.in_time] += density.gradient
        total.hessian[self.in_time, self.in_time] += density.hessian
        return total

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """The reparameterisations of both parts, and tanh for the new correlations."""
        return Reparameterisation.joined(
            self.time.reparameterise(params[self.in_time]),
            self.choice.reparameterise(params[self.in_choice]),
            Reparameterisation.of_correlations(params[self.in_choice.stop :]),
        )

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The boundaries of both parts, and of modes that the residuals decide."""
        boundaries = super().boundaries(params)
        text = (
            "these correlations are at their limit, where the residuals would decide "
            "the mode."
        )
        advice = "Free fewer of them with correlations=, or raise n_starts."
        inverses = self.correlations.inverses(params[self.in_rho])
        for inverse, basis in zip(inverses, self.correlations.basis, strict=True):
            if inverse[0, 0] > 1 / NEARLY_SINGULAR:
                boundaries.append(
                    Boundary(
                        self.in_rho[basis[:, 0].any(axis=1)].tolist(), text, advice
                    )
                )
        return boundaries

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """Each part near its own maximum, and no correlation between them."""
        return self._starts(known, improve_choice=True)

    def _trips(self) -> ChoiceLikelihood:
        return self.choice.reweighted(self.weights[self.person] * self.share)
