"""The likelihood of the panel mixed logit, and its starting values.

A person's term is the log of the mean, over their random coefficients, of the product
of the probabilities of their choices::

    log integral( prod_trips P(chosen | coefficients(e)) * normal_density(e) de )

`tumodels._integration` simulates that integral, and `integrand` has its integrand.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import Integral
from tumodels._integration.likelihood import IntegratedLikelihood
from tumodels._integration.search import search
from tumodels._messages import Message
from tumodels._mode_choice.likelihood.fixed_coefficients import ChoiceLikelihood
from tumodels._mode_choice.likelihood.integrand import ChoiceIntegrand
from tumodels._mode_choice.specification.distributions import MixingDistribution
from tumodels._mode_choice.specification.utility import Utility
from tumodels._optimisation.likelihood import (
    Boundary,
    OutsideDomain,
    Searcher,
    SignProblem,
)
from tumodels._optimisation.newton import concave_root, improved, maximise
from tumodels._optimisation.reparameterisation import Reparameterisation

# Logs of a lognormal's median over a typical size: it hardly counts, and it is gone.
_SMALL, _GONE = np.log(1e-2), np.log(1e-4)
_SIGNIFICANT = 1.96
_ROUGH_DRAWS, _ROUGH_STEPS = 32, 30


def _sign_message(
    distribution: MixingDistribution, estimate: float, z: float
) -> Message:
    """What to tell of a lognormal, given its estimate as a coefficient that is not."""
    name, unsigned = distribution.name, distribution.without_sign.name
    evidence = f"Without its distribution it is about {estimate:.2g} (z = {z:.1f})."
    ending = "Until then the estimates mean nothing, and are not checked further."
    if distribution.sign * estimate > 0:
        return Message(
            "vanished_coefficient",
            f"has run to 0, where a {name} leaves the search no way back.",
            evidence,
            f'Try other start_params, or "{unsigned}". {ending}',
        )
    side, other = ("above", f"-{name}") if distribution.sign > 0 else ("below", name)
    remedy = f'"{other}"'
    if abs(z) < _SIGNIFICANT:
        remedy += f', or "{unsigned}" since the sign is not clear'
    return Message(
        "wrong_sign",
        f"is held {side} 0 by its distribution, and the data want the other sign.",
        evidence,
        f'"{name}" is positive and "-{name}" negative, so give it {remedy}. {ending}',
    )


class MixedLikelihood(IntegratedLikelihood):
    """The log probability of all of each person's choices.

    `trips` is the model with no random coefficient, and `person` each trip's unit.
    """

    def __init__(
        self,
        integral: Integral,
        utility: Utility,
        trips: ChoiceLikelihood,
        person: Ints,
        weights: Floats,
    ) -> None:
        super().__init__(integral, utility.cholesky, 0, weights)
        self.utility, self.trips, self.person = utility, trips, person

    def searcher(self) -> Searcher:
        """The search that refits the proposal as it goes."""
        return search

    def _medians(self, params: Floats) -> Floats:
        return self.utility.coefficients(params[: self.utility.size, None])[:, 0]

    def _plain(self) -> ChoiceLikelihood:
        return self.trips.reweighted(self.weights[self.person])

    def reparameterise_means(self, params: Floats) -> Reparameterisation:
        """The plain model's coordinates; a mean of a log needs no other."""
        coordinates, logs = (
            self.trips.reparameterise(self._medians(params)),
            self.utility.logarithmic,
        )
        coordinates.growth[logs], coordinates.scale[logs] = 0, 1
        return Reparameterisation(
            params[: self.utility.size],
            coordinates.growth,
            coordinates.bounded,
            coordinates.scale,
        )

    def canonical_jacobian(self, params: Floats) -> Floats:
        """The Jacobian of the mean trip's distributions in preference space.

        A factor on a lognormal coefficient adds its log to the mean. A factor on any
        other multiplies the mean and the standard deviation.
        """
        utility, medians = self.utility, self._medians(params)
        logs = utility.logarithmic
        factors, rates = self.trips.canonical_factors(medians)
        rates[:, logs] *= medians[logs]
        is_plain = ~np.isin(utility.random, logs)
        means = np.setdiff1d(np.arange(utility.size), logs)
        rows = np.r_[means, self.cholesky.deviations[is_plain]]
        owners = np.r_[means, utility.random[is_plain]]
        jacobian = np.eye(len(params))
        jacobian[logs, : utility.size] += rates[logs]
        jacobian[rows, : utility.size] += params[rows, None] * rates[owners]
        jacobian[rows] *= factors[owners, None]
        return jacobian

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The nests whose lambda has fallen to 0."""
        return self.trips.boundaries(params[: self.utility.size])

    def start_scatter(self, params: Floats) -> Floats:
        """Random starts stray by about half of each coefficient."""
        scatter, last = super().start_scatter(params), self.cholesky.deviations[-1] + 1
        scatter[:last] = np.maximum(scatter[:last], np.abs(params[:last]) / 2)
        return scatter

    def _plain_estimates(self, known: Mapping[int, float]) -> Floats:
        """Rough estimates of the model with no random coefficients."""
        plain, params = self._plain(), np.zeros(self.size)
        params[list(known)] = list(known.values())
        given = {i: t for i, t in enumerate(self._medians(params)) if i in known}
        start = plain.starting_values(given)
        return improved(plain, start, np.setdiff1d(np.arange(len(start)), list(given)))

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """The plain model's estimates, with moderate standard deviations."""
        utility, params = self.utility, np.zeros(self.size)
        coefficients = self._plain_estimates(known)
        sizes = self._plain().typical_sizes(coefficients)[utility.random]
        magnitudes = np.abs(coefficients[utility.random])
        params[: utility.size] = coefficients
        in_logs = np.isin(utility.random, utility.logarithmic)
        params[utility.logarithmic] = np.log(np.maximum(magnitudes, sizes / 10))[
            in_logs
        ]
        deviations = np.where(in_logs, 0.5, np.maximum(magnitudes, sizes) / 2)
        params[self.cholesky.deviations] = deviations
        params[list(known)] = list(known.values())
        return params

    def _without_lognormals(self, fixed: Mapping[int, float]) -> tuple[Floats, Floats]:
        """Rough estimates of the lognormal coefficients, each the same for everyone.

        They come with their z values, from the sandwich. The normal coefficients stay
        random, as leaving out differences between people can itself turn a sign.
        """
        lognormal = self.utility.logarithmic
        unsigned = tuple(d.without_sign for d in self.utility.distributions)
        utility = replace(self.utility, distributions=unsigned)
        integrands = cast(list[ChoiceIntegrand], self.integral.integrands)
        unsigned_integrands = [replace(item, utility=utility) for item in integrands]
        integral = replace(
            self.integral, integrands=unsigned_integrands, nonlinear=lognormal[:0]
        )
        model = MixedLikelihood(
            integral, utility, self.trips, self.person, self.weights
        )
        zeros = [
            *self.cholesky.deviations[np.isin(utility.random, lognormal)],
            *self.cholesky.pairs.values(),
        ]
        fixed = dict(fixed) | dict.fromkeys(zeros, 0.0)
        free = np.setdiff1d(np.arange(self.size), list(fixed))
        model, start = model.with_draws(_ROUGH_DRAWS, 0), model.starting_values(fixed)
        optimum = maximise(model, start, free, _ROUGH_STEPS, 1e-2)
        root = concave_root(optimum.evaluation.hessian[np.ix_(free, free)])
        scores = model.with_rule(optimum.integration).scores(optimum.params)[free]
        influence = root[np.searchsorted(free, lognormal)] @ root.T @ scores
        estimates = optimum.params[lognormal]
        return estimates, estimates / np.linalg.norm(influence * self.weights, axis=1)

    @np.errstate(all="ignore")
    def sign_problems(
        self, fixed: Mapping[int, float], params: Floats | None, at_maximum: bool
    ) -> list[SignProblem]:
        """Lognormal coefficients of the wrong sign, and those that have run to 0.

        A wrong sign shrinks a coefficient toward 0, where the likelihood is flat and a
        search may end in any way. So the judge is a fit that imposes no sign.
        """
        lognormal = self.utility.logarithmic
        if not len(lognormal):
            return []
        signed = [d for d in self.utility.distributions if d.is_logarithmic]
        signs = np.array([d.sign for d in signed])
        is_free = ~np.isin(lognormal, list(fixed))
        others = {i: value for i, value in fixed.items() if i not in lognormal}
        log_medians = (
            np.full(len(signs), np.nan) if params is None else params[lognormal]
        )
        try:
            plain = self._plain_estimates(others)
            sizes = self._plain().typical_sizes(plain)[lognormal]
            relative = np.where(is_free, log_medians - np.log(sizes), np.nan)
            suspect = (signs * plain[lognormal] < 0) | (relative < _SMALL)
            if at_maximum and not suspect.any():
                return []
            estimates, z = self._without_lognormals(others)
        except (OutsideDomain, np.linalg.LinAlgError):
            return []
        wrong = signs * estimates < 0
        if at_maximum:  # the data bear out the sign of a coefficient of some size
            shrunk = ~is_free | (log_medians < np.log(np.abs(estimates) / 3))
            wrong &= (relative < _SMALL) | (shrunk & (np.abs(z) > _SIGNIFICANT))
        gone = relative < _GONE
        return [
            SignProblem(
                int(lognormal[i]),
                _sign_message(signed[i], estimates[i], z[i]),
                gone.any(),
            )
            # One wrong sign can drive other coefficients to 0.
            for i in np.flatnonzero(wrong if wrong.any() else gone)
        ]

    def null_value(self) -> float:
        """The log-likelihood of a logit with constants alone."""
        return self._plain().null_value()
