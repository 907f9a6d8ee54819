"""The multivariate normal likelihood of the time assignment equations."""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats
from tumodels._optimisation.correlation import (
    NEARLY_SINGULAR,
    correlation_matrix,
    pair_basis,
    precision,
)
from tumodels._optimisation.likelihood import Boundary, Evaluation, Likelihood
from tumodels._optimisation.newton import improved
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels._time_use.likelihood.equations import Equations, Persons
from tumodels._time_use.likelihood.residuals import Residuals
from tumodels._time_use.likelihood.starting_values import from_moments

# People per block: the work arrays then stay in the cache, whatever the sample size.
_BLOCK = 4096
_SURE = 0.1  # a standard error of log(theta_w) that leaves no room for rivals
_MOST_TILTS = 8
_LOG_2PI = float(np.log(2 * np.pi))


class TimeLikelihood(Likelihood):
    """The log density of each person's residuals."""

    def __init__(self, equations: Equations, persons: Persons, weights: Floats) -> None:
        self.equations, self.persons, self.weights = equations, persons, weights
        self._centres = [
            np.empty(0) if z is None else z.mean(axis=1) for z in persons.covariates
        ]

    def _blocks(self, params: Floats) -> Iterator[tuple[slice, Residuals]]:
        for first in range(0, len(self.persons), _BLOCK):
            rows = slice(first, first + _BLOCK)
            whole = len(self.persons) <= _BLOCK
            persons = self.persons if whole else self.persons.take(rows)
            yield rows, Residuals(self.equations, persons, params)

    def correlations(self, params: Floats) -> Floats:
        """The correlation matrix of the errors."""
        return correlation_matrix(self.equations.rho(params), self.equations.count)

    @cached_property
    def _basis(self) -> Floats:
        return pair_basis(self.equations.count)[: self.equations.n_correlations]

    def _log_density(
        self, found: Residuals, whitened: Floats, log_det: float
    ) -> Floats:
        squares = np.einsum("en,en->n", found.z, whitened)
        constant = (self.equations.count * _LOG_2PI + log_det) / 2
        return -0.5 * squares - (np.log(found.sigmas).sum(axis=0) + constant)

    def contributions(self, params: Floats) -> Floats:
        """Each person's log density."""
        inverse, log_det = precision(self.correlations(params))
        return np.concatenate(
            [
                self._log_density(found, inverse @ found.z, log_det)
                for _, found in self._blocks(params)
            ]
        )

    def scores(self, params: Floats) -> Floats:
        """Each person's gradient."""
        inverse, _ = precision(self.correlations(params))
        n_mean = self.equations.n_mean
        _, first, second = np.nonzero(np.triu(self._basis))
        scores = np.empty((self.equations.size, len(self.persons)))
        for rows, found in self._blocks(params):
            whitened = inverse @ found.z
            scores[:n_mean, rows] = found.scores(-whitened, -1.0)
            products = whitened[first] * whitened[second]
            scores[n_mean:, rows] = products - inverse[first, second][:, None]
        return scores

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its derivatives."""
        inverse, log_det = precision(self.correlations(params))
        count, n_mean = self.equations.count, self.equations.n_mean
        total = Evaluation.zero(self.equations.size)
        outer, crossed = np.zeros((count, count)), np.zeros((n_mean, count, count))
        for rows, found in self._blocks(params):
            weights, whitened = self.weights[rows], inverse @ found.z
            pull, jacobian = whitened * -weights, found.jacobian
            total.value += float(self._log_density(found, whitened, log_det) @ weights)
            total.gradient[:n_mean] += found.scores(pull, -weights).sum(axis=1)
            weighted = (inverse @ jacobian) * weights
            squares = weighted.reshape(n_mean, -1) @ jacobian.reshape(n_mean, -1).T
            total.hessian[:n_mean, :n_mean] += found.curvature(pull, -weights) - squares
            outer -= pull @ whitened.T
            crossed -= jacobian @ pull.T
        if self.equations.n_correlations:
            # With Q the inverse and D a basis matrix, the derivative of Q is -Q D Q.
            mass, turned = self.weights.sum(), inverse @ self._basis
            slack = outer - mass * inverse
            total.gradient[n_mean:] = np.einsum("pab,ab->p", self._basis, slack) / 2
            mixed = np.einsum("kab,pab->kp", crossed, turned)
            total.hessian[:n_mean, n_mean:] = mixed
            total.hessian[n_mean:, :n_mean] = mixed.T
            inner = (mass / 2 * inverse - outer) @ self._basis
            total.hessian[n_mean:, n_mean:] = np.einsum("pab,qba->pq", inner, turned)
        return total

    @cached_property
    def _column_scale(self) -> Floats:
        """For each parameter, one over the largest value of its column."""
        scale = np.ones(self.equations.size)
        pairs = zip(self.equations.coefficients, self.persons.covariates, strict=True)
        for item, z in pairs:
            if z is not None:
                largest = np.abs(z).max(axis=1)
                scale[item.start + 1 : item.stop] /= np.where(largest > 0, largest, 1)
        return scale

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """Coordinates in log Phi, with theta_w and each phi as multiples of Phi.

        The likelihood is nearly flat along Phi with those ratios constant. That
        ridge is straight here, so the search crosses it, or runs away, in few steps.
        """
        equations, size = self.equations, self.equations.size
        growth, scale = np.zeros((size, size)), self._column_scale.copy()
        Phi, centre = equations.coefficients[1], self._centres[1]
        typical = Phi.value(params, centre if len(centre) else None)
        log_Phi = np.zeros(size)
        log_Phi[Phi.start] = 1 / (params[Phi.start] if Phi.log else typical)
        log_Phi[Phi.start + 1 : Phi.stop] = centre if Phi.log else centre / typical
        for k, item in enumerate(equations.coefficients):
            start, centre = item.start, self._centres[k]
            if k >= equations.sigmas.stop:  # an intercept, on the scale of its errors
                sigma = (
                    equations.count + 1 + equations.shifted[k - equations.sigmas.stop]
                )
                spread = equations.coefficients[sigma].value(
                    params, self._centres[sigma] if len(self._centres[sigma]) else None
                )
                scale[start : item.stop] *= spread
                continue
            if k > equations.count or (k == 1 and item.log):
                growth[start, start], scale[start] = 1 / params[start], params[start]
                continue
            span = slice(start, start + 1 if item.log else item.stop)
            if k - 1 not in equations.activities:
                growth[span] = log_Phi
                scale[span] *= typical if k else max(typical, 1.0)
            if item.log:
                growth[start, start + 1 : item.stop] -= centre
                scale[start] *= np.exp(-params[start + 1 : item.stop] @ centre)
        scale[equations.n_mean :] = 1 - equations.rho(params) ** 2
        return Reparameterisation(
            params, growth, np.arange(size) >= equations.n_mean, scale
        )

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """From the residuals, and from a rough fit without any interactions."""
        params = from_moments(self.equations, self.persons, self.weights, known)
        interactions = {
            i
            for item in self.equations.coefficients
            for i in range(item.start + 1, item.stop)
        }
        if interactions <= set(known):
            return params
        main = sorted(set(range(self.equations.size)) - interactions - set(known))
        return improved(self, params, np.array(main, dtype=np.intp))

    def derivable(self) -> list[int]:
        """The standard deviations and the correlations."""
        equations = self.equations
        sigmas = [item.start for item in equations.coefficients[equations.sigmas]]
        return [*sigmas, *range(equations.n_mean, equations.size)]

    def completed(self, known: Mapping[int, float]) -> Floats:
        """The known values, with the best fit of the errors to their residuals."""
        return from_moments(self.equations, self.persons, self.weights, known)

    def null_value(self) -> float:
        """With each outcome at its mean."""
        moments = np.atleast_2d(
            np.cov(self.persons.outcomes, aweights=self.weights, ddof=0)
        )
        if not self.equations.n_correlations:
            moments = np.diag(moments.diagonal())
        log_det = np.linalg.slogdet(2 * np.pi * moments)[1]
        return float(-self.weights.sum() / 2 * (log_det + len(moments)))

    def further_starts(self, params: Floats, covariance: Floats) -> list[Floats]:
        """Under the log link, a loosely known theta_w with either sign and any slope.

        It cannot pass through 0 there, and near 0 each direction has its own maximum.
        """
        item, z = self.equations.coefficients[0], self.persons.covariates[0]
        if z is None or not item.log:
            return []
        span, centre, spread = (
            slice(item.start, item.stop),
            self._centres[0],
            z.std(axis=1),
        )
        typical = item.value(params, centre)
        in_logs = np.append(1 / params[item.start], centre)
        variances = [
            in_logs @ covariance[span, span] @ in_logs,
            *covariance.diagonal()[span][1:] * spread**2,
        ]
        if np.max(variances) < _SURE**2:
            return []
        size = max(
            abs(typical),
            0.1 * np.mean(self.equations.allocate(params, self.persons).Phi),
        )
        tilts = np.diag(1.5 / np.where(spread > 0, spread, np.inf))[:_MOST_TILTS]
        starts = []
        for sign, tilt in itertools.product((-1, 1), [0 * centre, *tilts, *-tilts]):
            starts.append(params.copy())
            starts[-1][span] = sign * size / np.mean(np.exp(tilt @ z)), *tilt
        return starts

    @cached_property
    def _may_lose_root(self) -> bool:
        return bool(self.persons.required.min() <= 0)

    def boundaries(self, params: Floats) -> list[Boundary]:
        """Singular errors, a Phi of zero, or a person about to have no optimum."""
        equations, boundaries = self.equations, []
        inverse, _ = precision(self.correlations(params))
        if inverse.diagonal().max() > 1 / NEARLY_SINGULAR:
            text = (
                "the errors of the equations are almost perfectly correlated. Leave "
                "out an outcome that the others determine."
            )
            boundaries.append(
                Boundary(list(range(equations.n_mean, equations.size)), text)
            )
        Phi, z = equations.coefficients[1], self.persons.covariates[1]
        if z is not None and not Phi.log:
            values = Phi.value(params, z)
            if values.min() < 1e-6 * np.median(values):
                text = 'Phi has reached 0 for some people. Try link="log".'
                boundaries.append(Boundary(list(range(Phi.start, Phi.stop)), text))
        if self._may_lose_root:
            optimum = equations.allocate(params, self.persons)
            margin = np.minimum(optimum.root, optimum.work) / self.persons.available
            if margin[self.persons.required <= 0].min() < 1e-4:
                text = (
                    "beyond it, some people whose committed expenses are not positive "
                    'would have no optimum. Leave them out with infeasible="drop" and '
                    "allow_nonpositive_expenses=False."
                )
                boundaries.append(Boundary(list(range(Phi.stop)), text))
        return boundaries
