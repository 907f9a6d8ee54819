"""The exact gradient and Hessian of a simulated log integral, whose draws move.

With ``w`` the normalised importance weights and ``s`` the gradient of a draw's log
weight, they are ``sum(w s)`` and ``sum(w s') + cov_w(s)``, where ``s'`` is that log
weight's Hessian.

They are first taken in a unit's *local* variables, and then carried to the parameters.
A local variable moves one entry of ``(arguments, shift)`` in proportion to one entry of
``(1, e)``: the base and the shift of the draws do so with the 1, and a cell of the
factor with its normal. The draws answer to such a move ``v``, so that in all ``e``
changes by ``of_e @ v`` and the arguments by ``of_arguments @ v``. With ``g`` and ``H``
the derivatives of the log integrand, a draw's log weight then has these in ``v``::

    gradient = of_arguments' g - of_e' e
    hessian = of_arguments' H of_arguments - of_e' of_e

A cell also multiplies the change in ``e``, and it enters the Jacobian of the draws.
"""

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.draws import Draws
from tumodels._integration.integral import (
    Batch,
    Integral,
    Position,
    WeightedDraws,
    in_unit_order,
    triangle,
)
from tumodels._optimisation.likelihood import Evaluation


class LocalDerivatives:
    """Derivatives in the local variables of some units.

    `gain` and `linear` say how their draws move; see `Proposal` and `Position`.
    """

    def __init__(
        self,
        integral: Integral,
        position: Position,
        units: Ints,
        gain: Floats,
        linear: Floats,
    ) -> None:
        self.integral, self.position, self.units = integral, position, units
        self.of_e = np.concatenate([-linear @ gain, linear], axis=2)
        self.of_arguments = position.factor @ self.of_e
        count = integral.n_arguments
        self.of_arguments[:, :, :count] += np.eye(count)
        self.n_moves = self.of_e.shape[2]
        #: The argument and the normal of each cell that multiplies ``e``.
        self.rows, self.normals = integral.cells_of_e

    def sums(self, weights: Floats, sample: WeightedDraws) -> list[Floats]:
        """Weighted sums over some draws, from which `moments` follow."""
        e, terms = sample.e, sample.terms
        scores = np.empty((len(e), self.n_moves + len(self.rows), e.shape[2]))
        gradient = scores[:, : self.n_moves]
        np.matmul(self.of_arguments.swapaxes(1, 2), terms.gradient, out=gradient)
        gradient -= self.of_e.swapaxes(1, 2) @ e
        np.multiply(
            gradient[:, self.rows], e[:, self.normals], out=scores[:, self.n_moves :]
        )
        weighted = scores * weights[:, None]
        sums = [weighted.sum(axis=2), weighted @ scores.swapaxes(1, 2)]
        if terms.hessian is None:
            return sums
        left, right, _ = triangle(e.shape[1] + 1)
        one_and_e = np.concatenate([np.ones_like(e[:, :1]), e], axis=1)
        products = (one_and_e * weights[:, None])[:, left] * one_and_e[:, right]
        return [
            *sums,
            terms.second(products.swapaxes(1, 2))[:, terms.rows],
            products.sum(axis=2),
            weighted[:, self.rows] @ one_and_e.swapaxes(1, 2),
        ]

    def moments(self, means: list[Floats]) -> tuple[Floats, Floats]:
        """The gradient and the Hessian, from the posterior means of the `sums`.

        If those have no second derivatives, the Hessian is the scores' covariance
        alone.
        """
        gradient, second, *rest = means
        hessian = second - gradient[:, :, None] * gradient[:, None]
        cells = slice(self.n_moves, None)
        gradient[:, cells] += self.of_e[:, self.normals, self.rows]
        if not rest:
            return gradient, hessian
        of_integrand, products, with_gradient = rest
        moves = np.append(np.arange(self.n_moves), self.rows)
        entries = np.append(np.zeros(self.n_moves, np.intp), self.normals + 1)
        through = self.of_arguments[:, None]
        table = through.swapaxes(2, 3) @ of_integrand.transpose(0, 3, 1, 2) @ through
        table -= (
            products[..., None, None] * (self.of_e.swapaxes(1, 2) @ self.of_e)[:, None]
        )
        pairs = triangle(self.of_e.shape[1] + 1)[2][np.ix_(entries, entries)]
        hessian += table[:, pairs, moves[:, None], moves]
        cross = (
            with_gradient[:, :, entries] * self.of_e[:, self.normals[:, None], moves]
        )
        hessian[:, cells] += cross
        hessian[:, :, cells] += cross.swapaxes(1, 2)
        of_jacobian = self.of_e[:, self.normals[:, None], self.rows]
        hessian[:, cells, cells] += of_jacobian * of_jacobian.swapaxes(1, 2)
        return gradient, hessian

    def jacobian(self, mean_shift: Floats) -> Floats:
        """The derivative of the local variables in the parameters."""
        integral, position = self.integral, self.position
        count, first = integral.n_arguments, integral.n_first
        jacobian = np.zeros(
            (len(self.units), self.n_moves + len(self.rows), integral.size)
        )
        jacobian[:, :count, first : first + count] = np.eye(count)
        jacobian[:, count : self.n_moves] = mean_shift
        of_e = integral.cells[1] >= integral.n_known
        places = first + count + np.arange(len(of_e))
        jacobian[:, self.n_moves + np.arange(len(self.rows)), places[of_e]] = 1
        if position.residuals is not None and integral.owners is not None:
            owners, (effects, columns) = (
                integral.owners[self.units],
                integral.cells[:, ~of_e],
            )
            of_z = position.residuals.jacobian[..., owners].T
            jacobian[:, :count, :first] = position.z_factor @ of_z
            z = position.residuals.z[columns][:, owners].T
            jacobian[:, integral.random[effects], places[~of_e]] = z
        return jacobian


def _through_residuals(
    integral: Integral, position: Position, on_base: Floats
) -> Floats:
    """The Hessian's term from ``z_factor @ z`` in the base, where both factors move.

    `on_base` is the weighted gradient in the base, by unit.
    """
    hessian, first = np.zeros((integral.size,) * 2), integral.n_first
    if position.residuals is None or integral.owners is None:
        return hessian
    on_base = on_base[np.argsort(integral.owners)].T
    hessian[:first, :first] = position.residuals.curvature(
        position.z_factor.T @ on_base
    )
    of_z = np.flatnonzero(integral.cells[1] < integral.n_known)
    effects, columns = integral.cells[:, of_z]
    cross = np.einsum(
        "cn,pcn->cp",
        on_base[integral.random[effects]],
        position.residuals.jacobian[:, columns],
    )
    places = first + integral.n_arguments + of_z
    hessian[places, :first], hessian[:first, places] = cross, cross.T
    return hessian


def evaluate(
    integral: Integral, params: Floats, draws: Draws, weights: Floats
) -> tuple[Floats, Floats, Evaluation]:
    """Each unit's log integral and gradient, and their weighted sum's derivatives."""
    proposal = draws.proposal
    position = integral.position(params, proposal)
    if position.residuals is not None:
        _ = position.residuals.jacobian  # once, before the threads ask for it

    def task(batch: Batch) -> tuple[list[Floats], Floats]:
        units = batch.units
        local = LocalDerivatives(
            integral, position, units, proposal.gain[units], position.linear[units]
        )
        values, means = integral.sums(position, draws, batch, 2, local.sums)
        gradient, hessian = local.moments(means)
        jacobian = local.jacobian(proposal.mean_shift[units])
        right = ((hessian * weights[units, None, None]) @ jacobian).reshape(
            -1, integral.size
        )
        scores = (gradient[:, None] @ jacobian)[:, 0]
        by_unit = [values[:, 0], scores, gradient[:, : integral.n_arguments]]
        return by_unit, jacobian.reshape(-1, integral.size).T @ right

    results = integral.by_batch(task, draws.counts)
    values, scores, on_base = in_unit_order([(units, r[0]) for units, r in results])
    hessian = np.sum([r[1] for _, r in results], axis=0)
    hessian += _through_residuals(integral, position, on_base * weights[:, None])
    return (
        values,
        scores.T,
        Evaluation(float(values @ weights), weights @ scores, hessian),
    )
