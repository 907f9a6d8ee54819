"""Full-information maximum likelihood for equations with multivariate normal errors.

With ``z`` a person's standardised residuals, ``R`` their correlation matrix, ``Q`` its
`inverse` and ``Qz = Q @ z``, the log density of ``count`` equations is ::

    l = -z @ Qz / 2 - sum(log(sigma)) - (log det R + count * log(2 pi)) / 2

Let ``a`` and ``b`` be parameters of the means or of the sigmas, with ``jacobian[a] =
dz/da``. Let ``p`` and ``q`` be correlations, with ``D[p] = dR/dp`` from `_basis`, so
that ``dQ/dp = -Q D[p] Q``. Then ::

    dl/da     = -jacobian[a] @ Qz - sum(d log(sigma)/da)
    dl/dp     = (Qz @ D[p] @ Qz - trace(Q D[p])) / 2
    d2l/da db = -jacobian[a] @ Q @ jacobian[b] + curvature[a, b]
    d2l/da dp = jacobian[a] @ Q @ D[p] @ Qz
    d2l/dp dq = trace((Q / 2 - outer(Qz, Qz)) D[p] Q D[q])

`Residuals.curvature` supplies the part with the second derivatives of z and log(sigma).
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from tumodels._arrays import Floats
from tumodels._optimisation.likelihood import Boundary, Evaluation, Likelihood
from tumodels._optimisation.linalg import (
    NEARLY_SINGULAR,
    correlation_matrix,
    least_squares,
    pair_basis,
    precision,
)
from tumodels._optimisation.newton import improved
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels._time_use.likelihood.equations import Equations, Persons
from tumodels._time_use.likelihood.residuals import Residuals
from tumodels._time_use.likelihood.starting_values import from_moments

# People per block: the work arrays then stay in the cache, whatever the sample size.
_BLOCK = 4096
_SURE = 0.1  # a standard error of log(theta_w) too small for other maxima to matter
_MOST_TILTS = 8
_LOG_2PI = float(np.log(2 * np.pi))


class NormalDensity:
    """The log density of the residuals of a block of people, with its derivatives."""

    def __init__(self, equations: Equations, persons: Persons, params: Floats) -> None:
        self.equations = equations
        matrix = correlation_matrix(equations.rho(params), equations.count)
        self.inverse, self.log_det = precision(matrix)
        self.residuals = Residuals(equations, persons, params)
        self.Qz = self.inverse @ self.residuals.z
        # The derivative of R in each correlation: ones in its two cells.
        self.basis = pair_basis(equations.count)[: equations.n_correlations]

    def logs(self) -> Floats:
        """Each person's log density."""
        squares = np.einsum("en,en->n", self.residuals.z, self.Qz)
        constant = (self.equations.count * _LOG_2PI + self.log_det) / 2
        return -0.5 * squares - (np.log(self.residuals.sigmas).sum(axis=0) + constant)

    def scores(self) -> Floats:
        """The gradient of the log density, by parameter and person."""
        _, first, second = np.nonzero(np.triu(self.basis))
        products = self.Qz[first] * self.Qz[second]
        by_rho = products - self.inverse[first, second][:, None]
        return np.vstack([self.residuals.scores(-self.Qz, -1.0), by_rho])

    def add_to(self, total: Evaluation, weights: Floats) -> None:
        """Add the block's weighted log density, gradient and Hessian to a `total`.

        The formulas are in the module's docstring. The correlations need only two
        weighted sums over people: ``outer`` of ``outer(Qz, Qz)``, and ``crossed[a]`` of
        ``outer(jacobian[a], Qz)``.
        """
        residuals, inverse, n_mean = self.residuals, self.inverse, self.equations.n_mean
        means, rhos = slice(n_mean), slice(n_mean, self.equations.size)
        dl_dz, jacobian = self.Qz * -weights, residuals.jacobian
        total.value += float(self.logs() @ weights)
        total.gradient[means] += residuals.scores(dl_dz, -weights).sum(axis=1)
        weighted = (inverse @ jacobian) * weights
        squares = weighted.reshape(n_mean, -1) @ jacobian.reshape(n_mean, -1).T
        total.hessian[means, means] += residuals.curvature(dl_dz, -weights) - squares
        if not self.equations.n_correlations:
            return
        outer, crossed = -dl_dz @ self.Qz.T, -jacobian @ dl_dz.T
        total_weight = weights.sum()
        QD = inverse @ self.basis
        excess = outer - total_weight * inverse
        total.gradient[rhos] += np.einsum("pab,ab->p", self.basis, excess) / 2
        mixed = np.einsum("kab,pab->kp", crossed, QD)
        total.hessian[means, rhos] += mixed
        total.hessian[rhos, means] += mixed.T
        inner = (total_weight / 2 * inverse - outer) @ self.basis
        total.hessian[rhos, rhos] += np.einsum("pab,qba->pq", inner, QD)

    def by_required(self) -> tuple[Floats, Floats, Floats]:
        """The derivatives of the log density in the `required` hours, by person.

        They are the first, the second, and the mixed ones with each parameter. With
        ``u = dz/dm``, the second is ``-u @ Q @ u`` plus the curvature of z.
        """
        u, curvature, mixed = self.residuals.by_required(-self.Qz)
        Qu = self.inverse @ u
        mixed -= np.einsum("pen,en->pn", self.residuals.jacobian, Qu)
        _, first, second = np.nonzero(np.triu(self.basis))
        with_rho = Qu[first] * self.Qz[second] + Qu[second] * self.Qz[first]
        slope, squares = (np.einsum("en,en->n", u, v) for v in (self.Qz, Qu))
        return -slope, curvature - squares, np.vstack([mixed, with_rho])


class TimeLikelihood(Likelihood):
    """The log density of each person's residuals."""

    def __init__(self, equations: Equations, persons: Persons, weights: Floats) -> None:
        self.equations, self.persons, self.weights = equations, persons, weights
        self._centres = [
            np.empty(0) if z is None else z.mean(axis=1) for z in persons.covariates
        ]

    def _blocks(self, params: Floats) -> Iterator[tuple[slice, NormalDensity]]:
        """The rows and the density of each block of people."""
        for first in range(0, len(self.persons), _BLOCK):
            rows = slice(first, first + _BLOCK)
            whole = len(self.persons) <= _BLOCK
            persons = self.persons if whole else self.persons.take(rows)
            yield rows, NormalDensity(self.equations, persons, params)

    def correlations(self, params: Floats) -> Floats:
        """The correlation matrix of the errors."""
        return correlation_matrix(self.equations.rho(params), self.equations.count)

    def contributions(self, params: Floats) -> Floats:
        """Each person's log density."""
        return np.concatenate([block.logs() for _, block in self._blocks(params)])

    def scores(self, params: Floats) -> Floats:
        """The gradient of the log density, by parameter and person."""
        return np.hstack([block.scores() for _, block in self._blocks(params)])

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted log-likelihood, with its gradient and Hessian."""
        total = Evaluation.zero(len(params))
        for rows, block in self._blocks(params):
            block.add_to(total, self.weights[rows])
        return total

    @cached_property
    def _column_scale(self) -> Floats:
        """For each parameter, one over the largest value of its column."""
        scale = np.ones(self.equations.size)
        pairs = zip(self.equations.coefficients, self.persons.covariates, strict=True)
        for coefficient, z in pairs:
            if z is not None:
                largest = np.abs(z).max(axis=1)
                scale[coefficient.start + 1 : coefficient.stop] /= np.where(
                    largest > 0, largest, 1
                )
        return scale

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """Coordinates in log Phi, with theta_w and each phi as multiples of Phi.

        The likelihood is nearly flat along Phi with those ratios constant. That
        ridge is straight here, so the search crosses it, or runs away, in few steps.

        A step multiplies parameter ``k`` by ``exp(growth[k] @ step)``. So the rows of
        ``growth`` for theta_w, Phi and each phi hold ``d_log_Phi``, the gradient of
        log(Phi) at the mean covariates. A sigma moves in its logarithm, and a
        correlation along tanh.
        """
        equations, size = self.equations, self.equations.size
        growth = np.zeros((size, size))
        scale = self._column_scale.copy()
        Phi, centre = equations.coefficients[1], self._centres[1]
        typical = Phi.value(params, centre if len(centre) else None)
        d_log_Phi = np.zeros(size)
        d_log_Phi[Phi.start] = 1 / (params[Phi.start] if Phi.log else typical)
        d_log_Phi[Phi.start + 1 : Phi.stop] = centre if Phi.log else centre / typical
        for k, coefficient in enumerate(equations.coefficients):
            start, centre = coefficient.start, self._centres[k]
            if k >= equations.sigmas.stop:  # an intercept, on the scale of its errors
                sigma = (
                    equations.count + 1 + equations.shifted[k - equations.sigmas.stop]
                )
                std = equations.coefficients[sigma].value(
                    params, self._centres[sigma] if len(self._centres[sigma]) else None
                )
                scale[start : coefficient.stop] *= std
                continue
            if k > equations.count or (
                k == 1 and coefficient.log
            ):  # a sigma, or a log Phi
                growth[start, start], scale[start] = 1 / params[start], params[start]
                continue
            span = slice(start, start + 1 if coefficient.log else coefficient.stop)
            if k - 1 not in equations.activities:
                growth[span] = d_log_Phi
                scale[span] *= typical if k else max(typical, 1.0)
            if coefficient.log:
                growth[start, start + 1 : coefficient.stop] -= centre
                scale[start] *= np.exp(-params[start + 1 : coefficient.stop] @ centre)
        scale[equations.n_mean :] = 1 - equations.rho(params) ** 2
        return Reparameterisation(
            params, growth, np.arange(size) >= equations.n_mean, scale
        )

    @cached_property
    def _cells(self) -> list[Floats | None]:
        """The distinct covariates of each preference under the log link, as columns.

        They are None unless the cells are as many as the parameters. Each cell then has
        a value of its own, and the two links give the same model.
        """
        cells: list[Floats | None] = [None] * len(self.equations.coefficients)
        for k in range(self.equations.sigmas.start):
            z = self.persons.covariates[k]
            if z is not None and self.equations.coefficients[k].log:
                distinct = np.unique(z, axis=1)
                cells[k] = distinct if distinct.shape[1] == len(z) + 1 else None
        return cells

    def under_identity_link(self, params: Floats) -> tuple[Equations, Floats]:
        """The equations and `params` with the identity link for those with cells."""
        coefficients, params = list(self.equations.coefficients), params.copy()
        for k, cells in enumerate(self._cells):
            if cells is not None:
                item = coefficients[k]
                design = np.vstack([np.ones(cells.shape[1]), cells])
                values = np.asarray(item.value(params, cells))
                params[item.start : item.stop] = least_squares(design, values)
                coefficients[k] = replace(item, log=False)
        return replace(self.equations, coefficients=tuple(coefficients)), params

    def canonical_jacobian(self, params: Floats) -> Floats:
        """The Jacobian of the identity link's parameters, where that is the same model.

        Any other coefficient ``base * exp(g @ z)`` has ``log(base)`` and ``g``, in
        which a change of origin or of reference level is linear.
        """
        jacobian = np.eye(len(params))
        for item, cells in zip(self.equations.coefficients, self._cells, strict=True):
            if not (item.log and params[item.start]):
                continue
            if cells is None:
                jacobian[item.start, item.start] = 1 / params[item.start]
                continue
            design = np.vstack([np.ones(cells.shape[1]), cells])
            span = slice(item.start, item.stop)
            jacobian[span, span] = least_squares(design, item.gradient(params, cells)).T
        return jacobian

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """Moment estimates, improved by a rough fit without the interactions."""
        params = from_moments(self.equations, self.persons, self.weights, known)
        interactions = {
            i
            for coefficient in self.equations.coefficients
            for i in range(coefficient.start + 1, coefficient.stop)
        }
        if interactions <= set(known):
            return params
        main = sorted(set(range(self.equations.size)) - interactions - set(known))
        return improved(self, params, np.array(main, dtype=np.intp))

    def derivable(self) -> list[int]:
        """The parameters that `completed` can fill in: sigmas and correlations."""
        equations = self.equations
        sigmas = [
            coefficient.start
            for coefficient in equations.coefficients[equations.sigmas]
        ]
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

    def further_starts(
        self, params: Floats, covariance: Floats, fixed: Mapping[int, float]
    ) -> list[Floats]:
        """More starting values, where theta_w has the log link and is loosely known.

        Under that link theta_w cannot pass through 0, and near 0 each direction of its
        interactions has a maximum of its own. The starts take both signs of theta_w,
        with no interaction, or with one ``tilt`` of 1.5 per standard deviation of its
        covariate.
        """
        coefficient, z = self.equations.coefficients[0], self.persons.covariates[0]
        if z is None or not coefficient.log:
            return []
        span = slice(coefficient.start, coefficient.stop)
        centre = self._centres[0]
        std = z.std(axis=1)
        typical = coefficient.value(params, centre)
        in_logs = np.append(1 / params[coefficient.start], centre)
        variances = [
            in_logs @ covariance[span, span] @ in_logs,
            *covariance.diagonal()[span][1:] * std**2,
        ]
        if np.max(variances) < _SURE**2:
            return []
        size = max(
            float(np.abs(typical)),
            0.1 * np.mean(self.equations.allocate(params, self.persons).Phi),
        )
        tilts = np.diag(1.5 / np.where(std > 0, std, np.inf))[:_MOST_TILTS]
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
        equations = self.equations
        boundaries = []
        inverse, _ = precision(self.correlations(params))
        if inverse.diagonal().max() > 1 / NEARLY_SINGULAR:
            text = "the errors of the equations are almost perfectly correlated."
            advice = "Leave out an outcome that the others determine."
            boundaries.append(
                Boundary(list(range(equations.n_mean, equations.size)), text, advice)
            )
        Phi, z = equations.coefficients[1], self.persons.covariates[1]
        if z is not None and not Phi.log:
            values = Phi.value(params, z)
            if np.min(values) < 1e-6 * np.median(values):
                text = "Phi has reached 0 for some people."
                advice = 'Try link="log".'
                boundaries.append(
                    Boundary(list(range(Phi.start, Phi.stop)), text, advice)
                )
        if self._may_lose_root:
            optimum = equations.allocate(params, self.persons)
            margin = np.minimum(optimum.root, optimum.work) / self.persons.available
            if margin[self.persons.required <= 0].min() < 1e-4:
                text = (
                    "beyond it, some people whose committed expenses are not positive "
                    "would have no optimum."
                )
                advice = (
                    'Leave them out with infeasible="drop" and '
                    "allow_nonpositive_expenses=False."
                )
                boundaries.append(Boundary(list(range(Phi.stop)), text, advice))
        return boundaries
