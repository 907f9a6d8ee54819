"""Standardised residuals of the time equations, with their analytic derivatives.

The residual of equation ``e`` is ``z[e] = (outcome[e] - mean[e]) / sigma[e]``, so ::

    dz/dc = -(d mean/dc) / sigma    for a coefficient c of the mean
    dz/d sigma = -z / sigma

Every mean depends on theta_w and Phi through the optimal ``work``, which solves ::

    theta_w * free_time * surplus + Phi * free_time * work - work * surplus = 0

where ``free_time = A - work`` and ``surplus = work - m``. The derivative of the left
side in ``work`` is ``-root``, so the implicit function theorem gives ::

    work_by_theta = surplus * free_time / root
    work_by_Phi   = work * free_time / root

Differentiating once more, with ``a`` and ``b`` each one of theta and Phi::

    d2 work / da db = -(h_a * work_by_b + h_b * work_by_a) / root
    h_theta = surplus - free_time + S * work_by_theta
    h_Phi   = work - free_time + S * work_by_Phi,     S = 1 + Phi + theta_w

A likelihood ``l(z, log sigma)`` needs second derivatives only in a weighted sum. It
passes its own derivatives ``dl_dz`` and ``dl_dlog_sigma`` to `Residuals.scores` and
`Residuals.curvature`, which apply the chain rule.
"""

from functools import cached_property

import numpy as np

from tumodels._arrays import Floats
from tumodels._optimisation.likelihood import OutsideDomain
from tumodels._time_use.likelihood.equations import Equations, Persons


class Residuals:
    """``z = (y - mean) / sigma``, a row per equation, at some parameters.

    Derivatives are first taken in each person's coefficients, then carried to the
    parameters through the interactions. Equation ``e > 0`` has its exponent at
    coefficient ``e + 1``, and every equation its sigma at ``count + 1 + e``.
    """

    def __init__(self, equations: Equations, persons: Persons, params: Floats) -> None:
        self.equations, self.persons, self.params = equations, persons, params
        self.optimum = optimum = equations.allocate(params, persons)
        if np.isnan(optimum.work.sum()):
            raise OutsideDomain(
                "Phi must be positive, and everyone must have an optimal working time"
            )
        self.sigmas = optimum.sigmas()
        if not self.sigmas.min() > 0:
            raise OutsideDomain("a standard deviation is not positive")
        self.z = (persons.outcomes - optimum.means()) / self.sigmas

    @cached_property
    def _work_gradient(self) -> Floats:
        """The derivatives of the optimal work in theta_w and in Phi, by person."""
        optimum = self.optimum
        return np.array([optimum.surplus, optimum.work]) * (
            optimum.free_time / optimum.root
        )

    @cached_property
    def _coefficient_gradients(self) -> list[Floats | None]:
        """Each coefficient's derivative in its parameters; None if it has only one."""
        pairs = zip(self.equations.coefficients, self.persons.covariates, strict=True)
        return [
            None if z is None else item.gradient(self.params, z) for item, z in pairs
        ]

    @cached_property
    def _dz_dcoefficients(self) -> Floats:
        """The derivative of z in the coefficients: coefficient, equation, person."""
        equations, optimum = self.equations, self.optimum
        count, work_gradient = equations.count, self._work_gradient
        derivative = np.zeros((len(equations.coefficients), *self.z.shape))
        per_sigma = -1 / self.sigmas
        derivative[:2, 0] = work_gradient * per_sigma[0]
        for e in equations.activities:
            derivative[:2, e] = work_gradient * (-optimum.share(e) * per_sigma[e])
            derivative[e + 1, e] = optimum.free_time * per_sigma[e]
        for e in equations.expenses:
            share = optimum.share(e)
            derivative[e + 1, e] = optimum.free_money * (per_sigma[e] / optimum.Phi)
            derivative[:2, e] = work_gradient * (
                self.persons.wage * (share * per_sigma[e])
            )
            derivative[1, e] -= share * derivative[e + 1, e]
        each = np.arange(count)
        derivative[count + 1 + each, each] = self.z * per_sigma
        for k, e in enumerate(equations.shifted, equations.sigmas.stop):
            derivative[k, e] = per_sigma[e]
        return derivative

    def _to_parameters(self, derivative: Floats) -> Floats:
        """Apply the chain rule, from a first axis of coefficients to parameters."""
        if self.equations.n_mean == len(derivative):
            return derivative
        broadcast = (slice(None), *[None] * (derivative.ndim - 2))
        return np.concatenate(
            [
                row[None] if gradient is None else gradient[broadcast] * row
                for row, gradient in zip(
                    derivative, self._coefficient_gradients, strict=True
                )
            ]
        )

    @cached_property
    def jacobian(self) -> Floats:
        """The derivative of z: parameter, equation, person."""
        return self._to_parameters(self._dz_dcoefficients)

    def _coefficient_scores(
        self, dl_dz: Floats, dl_dlog_sigma: Floats | float
    ) -> Floats:
        """The gradient that `scores` describes, by coefficient and person."""
        scores = np.einsum("pen,en->pn", self._dz_dcoefficients, dl_dz)
        scores[self.equations.sigmas] += dl_dlog_sigma / self.sigmas
        return scores

    def scores(self, dl_dz: Floats, dl_dlog_sigma: Floats | float = 0.0) -> Floats:
        """Each person's gradient of ``sum(dl_dz * z + dl_dlog_sigma * log(sigma))``.

        The sum is over equations, and the two multipliers count as constants. The
        result is by parameter and person.
        """
        return self._to_parameters(self._coefficient_scores(dl_dz, dl_dlog_sigma))

    def curvature(self, dl_dz: Floats, dl_dlog_sigma: Floats | float = 0.0) -> Floats:
        """The Hessian of ``sum(dl_dz * z + dl_dlog_sigma * log(sigma))``.

        The sum is over equations and people, and the two multipliers count as
        constants. For coefficients ``a`` and ``b``, the block of their parameters is
        ``gradients[a] * entry @ gradients[b].T``, where ``entry`` is the second
        derivative in the coefficients. Under the log link a coefficient is not linear
        in its parameters, which adds its score times its own Hessian.
        """
        entries = self._coefficient_curvature(dl_dz, dl_dlog_sigma)
        coefficients = self.equations.coefficients
        hessian = np.zeros((self.equations.n_mean,) * 2)
        if self.equations.n_mean == len(coefficients):
            rows, columns = zip(*entries, strict=True)
            sums = np.array(list(entries.values())).sum(axis=1)
            hessian[rows, columns] = hessian[columns, rows] = sums
            return hessian
        ones = np.ones((1, len(self.persons)))
        gradients = [
            ones if item is None else item for item in self._coefficient_gradients
        ]
        spans = [slice(item.start, item.stop) for item in coefficients]
        for (a, b), entry in entries.items():
            block = (gradients[a] * entry) @ gradients[b].T
            hessian[spans[a], spans[b]], hessian[spans[b], spans[a]] = block, block.T
        scores = self._coefficient_scores(dl_dz, dl_dlog_sigma)
        for a, (item, z) in enumerate(
            zip(coefficients, self.persons.covariates, strict=True)
        ):
            if item.log and z is not None:
                hessian[spans[a], spans[a]] += item.weighted_hessian(
                    self.params, z, scores[a]
                )
        return hessian

    def by_required(self, dl_dz: Floats) -> tuple[Floats, Floats, Floats]:
        """The derivative of z in ``m``, and second derivatives of ``sum(dl_dz * z)``.

        Those are in ``m`` twice, and in each parameter and ``m``. The implicit function
        theorem gives, with ``slack = 1 + theta_w - 2 * S * work_by_m``::

            work_by_m = (work - theta_w * free_time) / root
            d2 work / dm2        = work_by_m * (slack + 1 + theta_w) / root
            d2 work / dm dtheta  = ((free_time - surplus) * work_by_m
                                    + slack * work_by_theta - free_time) / root
            d2 work / dm dPhi    = ((free_time - work) * work_by_m
                                    + slack * work_by_Phi) / root
        """
        equations, optimum, wage = self.equations, self.optimum, self.persons.wage
        theta_w, free_time = optimum.theta_w, optimum.free_time
        work_by_m = (optimum.work - theta_w * free_time) / optimum.root
        dl_dmeans = -dl_dz / self.sigmas
        means_by_m = np.empty(self.z.shape)
        mixed = np.zeros((len(equations.coefficients), len(work_by_m)))
        means_by_m[0], dl_dwork = work_by_m, dl_dmeans[0]
        for e in equations.activities:
            means_by_m[e] = -optimum.share(e) * work_by_m
            dl_dwork = dl_dwork - dl_dmeans[e] * optimum.share(e)
            mixed[e + 1] = -dl_dmeans[e] * work_by_m
        for e in equations.expenses:
            means_by_m[e] = optimum.share(e) * wage * (work_by_m - 1)
            dl_dwork = dl_dwork + dl_dmeans[e] * optimum.share(e) * wage
            mixed[e + 1] = dl_dmeans[e] * wage * (work_by_m - 1) / optimum.Phi
            mixed[1] -= optimum.share(e) * mixed[e + 1]
        factor = dl_dwork / optimum.root
        slack = 1 + theta_w - 2 * (1 + optimum.Phi + theta_w) * work_by_m
        gaps = free_time - np.array([optimum.surplus, optimum.work])
        mixed[:2] += factor * (gaps * work_by_m + slack * self._work_gradient)
        mixed[0] -= factor * free_time
        z_by_m = -means_by_m / self.sigmas
        mixed[equations.sigmas] = dl_dmeans * z_by_m
        curvature = factor * work_by_m * (slack + 1 + theta_w)
        return z_by_m, curvature, self._to_parameters(mixed)

    def _coefficient_curvature(
        self, dl_dz: Floats, dl_dlog_sigma: Floats | float
    ) -> dict[tuple[int, int], Floats]:
        """The second derivatives behind `curvature`, by two coefficients and person.

        Pairs that are always zero are left out. Coefficient 0 is theta_w and 1 is Phi.
        An expense is ``phi_j * money``, with ``money = free_money / Phi``, whose
        derivatives are ``money_by_theta`` and ``money_by_Phi``. ``for_theta`` and
        ``for_Phi`` are the module's ``h``, times ``-dl_dwork / root`` with the
        expenses' part included.
        """
        equations, optimum, persons = self.equations, self.optimum, self.persons
        work_by_theta, work_by_Phi = self._work_gradient
        dl_dmeans = -dl_dz / self.sigmas
        entries = {}

        # First the means. Work acts on its own equation, on free time and on money.
        dl_dwork = dl_dmeans[0]
        dl_dmoney = 0.0
        money_by_theta = persons.wage * work_by_theta / optimum.Phi
        money_by_Phi = (
            persons.wage * work_by_Phi - optimum.free_money / optimum.Phi
        ) / optimum.Phi
        for e in equations.activities:
            dl_dwork = dl_dwork - dl_dmeans[e] * optimum.share(e)
            entries[0, e + 1], entries[1, e + 1] = self._work_gradient * -dl_dmeans[e]
        for e in equations.expenses:
            dl_dmoney = dl_dmoney + dl_dmeans[e] * optimum.share(e)
            entries[0, e + 1] = dl_dmeans[e] * money_by_theta
            entries[1, e + 1] = dl_dmeans[e] * money_by_Phi
        factor = -(dl_dwork + dl_dmoney * persons.wage) / optimum.root
        S = 1 + optimum.Phi + optimum.theta_w
        for_theta = factor * (optimum.surplus - optimum.free_time + S * work_by_theta)
        for_Phi = factor * (optimum.work - optimum.free_time + S * work_by_Phi)
        entries[0, 0] = 2 * for_theta * work_by_theta
        entries[0, 1] = (
            for_theta * work_by_Phi
            + for_Phi * work_by_theta
            - dl_dmoney * money_by_theta
        )
        entries[1, 1] = 2 * (for_Phi * work_by_Phi - dl_dmoney * money_by_Phi)

        # Then each sigma, with itself and with what its equation depends on.
        for e in range(equations.count):
            sigma = equations.count + 1 + e
            crossed = self._dz_dcoefficients[:, e] * dl_dmeans[e]
            for other in (0, 1, e + 1) if e else (0, 1):
                entries[other, sigma] = crossed[other]
            if e in equations.shifted:
                intercept = equations.sigmas.stop + equations.shifted.index(e)
                entries[sigma, intercept] = crossed[intercept]
            entries[sigma, sigma] = (
                2 * crossed[sigma] - dl_dlog_sigma / self.sigmas[e] ** 2
            )
        return entries
