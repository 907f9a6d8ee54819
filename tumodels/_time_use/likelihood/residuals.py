"""Standardised residuals and their two derivatives in the parameters."""

from functools import cached_property
from typing import Any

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
    def _work_slopes(self) -> Floats:
        """Derivatives of Tw* in theta_w and Phi, by implicit differentiation."""
        optimum = self.optimum
        return np.array([optimum.surplus, optimum.work]) * (
            optimum.free_time / optimum.root
        )

    @cached_property
    def _slopes(self) -> list[Floats | None]:
        pairs = zip(self.equations.coefficients, self.persons.covariates, strict=True)
        return [None if z is None else item.slopes(self.params, z) for item, z in pairs]

    @cached_property
    def _local(self) -> Floats:
        """The derivative of z in the coefficients: coefficient, equation, person."""
        equations, optimum = self.equations, self.optimum
        count, work_slopes = equations.count, self._work_slopes
        local = np.zeros((len(equations.coefficients), *self.z.shape))
        per_sigma = -1 / self.sigmas
        local[:2, 0] = work_slopes * per_sigma[0]
        for e in equations.activities:
            local[:2, e] = work_slopes * (-optimum.share(e) * per_sigma[e])
            local[e + 1, e] = optimum.free_time * per_sigma[e]
        for e in equations.expenses:
            share = optimum.share(e)
            local[e + 1, e] = optimum.free_money * (per_sigma[e] / optimum.Phi)
            local[:2, e] = work_slopes * (self.persons.wage * (share * per_sigma[e]))
            local[1, e] -= share * local[e + 1, e]
        each = np.arange(count)
        local[count + 1 + each, each] = self.z * per_sigma
        for k, e in enumerate(equations.shifted, equations.sigmas.stop):
            local[k, e] = per_sigma[e]
        return local

    def _spread(self, local: Floats) -> Floats:
        """Carry a first axis of coefficients to the parameters."""
        if self.equations.n_mean == len(local):
            return local
        inner = (slice(None), *[None] * (local.ndim - 2))
        return np.concatenate(
            [
                row[None] if slopes is None else slopes[inner] * row
                for row, slopes in zip(local, self._slopes, strict=True)
            ]
        )

    @cached_property
    def jacobian(self) -> Floats:
        """The derivative of z: parameter, equation, person."""
        return self._spread(self._local)

    def _local_scores(self, pull: Floats, log_sigma: Any) -> Floats:
        scores = np.einsum("pen,en->pn", self._local, pull)
        scores[self.equations.sigmas] += log_sigma / self.sigmas
        return scores

    def scores(self, pull: Floats, log_sigma: Any = 0.0) -> Floats:
        """Each person's gradient of ``sum(pull * z + log_sigma * log(sigma))``."""
        return self._spread(self._local_scores(pull, log_sigma))

    def curvature(self, pull: Floats, log_sigma: Any = 0.0) -> Floats:
        """The Hessian of that sum, over all people."""
        entries = self._local_curvature(pull, log_sigma)
        coefficients = self.equations.coefficients
        hessian = np.zeros((self.equations.n_mean,) * 2)
        if self.equations.n_mean == len(coefficients):
            rows, columns = zip(*entries, strict=True)
            sums = np.array(list(entries.values())).sum(axis=1)
            hessian[rows, columns] = hessian[columns, rows] = sums
            return hessian
        ones = np.ones((1, len(self.persons)))
        slopes = [ones if item is None else item for item in self._slopes]
        spans = [slice(item.start, item.stop) for item in coefficients]
        for (a, b), entry in entries.items():
            block = (slopes[a] * entry) @ slopes[b].T
            hessian[spans[a], spans[b]], hessian[spans[b], spans[a]] = block, block.T
        scores = self._local_scores(pull, log_sigma)
        for a, (item, z) in enumerate(
            zip(coefficients, self.persons.covariates, strict=True)
        ):
            if item.log and z is not None:
                hessian[spans[a], spans[a]] += item.bend(self.params, z, scores[a])
        return hessian

    def _local_curvature(
        self, pull: Floats, log_sigma: Any
    ) -> dict[tuple[int, int], Floats]:
        """The nonzero second derivatives in pairs of coefficients, by person."""
        equations, optimum, persons = self.equations, self.optimum, self.persons
        by_theta, by_Phi = self._work_slopes
        on_means = -pull / self.sigmas
        entries = {}

        # First the means. `on_work` is the pull that reaches Tw* through all of them.
        on_work, on_money = on_means[0], 0.0
        money_by_theta = persons.wage * by_theta / optimum.Phi
        money_by_Phi = (
            persons.wage * by_Phi - optimum.free_money / optimum.Phi
        ) / optimum.Phi
        for e in equations.activities:
            on_work = on_work - on_means[e] * optimum.share(e)
            entries[0, e + 1], entries[1, e + 1] = self._work_slopes * -on_means[e]
        for e in equations.expenses:
            on_money = on_money + on_means[e] * optimum.share(e)
            entries[0, e + 1] = on_means[e] * money_by_theta
            entries[1, e + 1] = on_means[e] * money_by_Phi
        factor = -(on_work + on_money * persons.wage) / optimum.root
        total = 1 + optimum.Phi + optimum.theta_w
        for_theta = factor * (optimum.surplus - optimum.free_time + total * by_theta)
        for_Phi = factor * (optimum.work - optimum.free_time + total * by_Phi)
        entries[0, 0] = 2 * for_theta * by_theta
        entries[0, 1] = (
            for_theta * by_Phi + for_Phi * by_theta - on_money * money_by_theta
        )
        entries[1, 1] = 2 * (for_Phi * by_Phi - on_money * money_by_Phi)

        # Then each sigma, with itself and with what its equation depends on.
        for e in range(equations.count):
            sigma = equations.count + 1 + e
            crossed = self._local[:, e] * on_means[e]
            for other in (0, 1, e + 1) if e else (0, 1):
                entries[other, sigma] = crossed[other]
            if e in equations.shifted:
                own = equations.sigmas.stop + equations.shifted.index(e)
                entries[sigma, own] = crossed[own]
            entries[sigma, sigma] = 2 * crossed[sigma] - log_sigma / self.sigmas[e] ** 2
        return entries
