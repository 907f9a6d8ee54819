"""Robust tests in the canonical parameters, so that a model's spelling cannot matter.

A robust test joins derivatives from two points, or takes a Hessian away from the
maximum. Either depends on the parameterisation. With ``J`` the likelihood's
`canonical_jacobian`, the functions here give what the canonical parameters would.
"""

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._inference.delta_method import jacobian
from tumodels._optimisation.likelihood import Likelihood, within_domain


def _free_jacobian(likelihood: Likelihood, free: Ints, params: Floats) -> Floats:
    return likelihood.canonical_jacobian(params)[np.ix_(free, free)]


def transport(
    likelihood: Likelihood, free: Ints, origin: Floats, target: Floats
) -> Floats:
    """The matrix that carries a small change in the free parameters to another point.

    It is ``inverse(J(target)) @ J(origin)``, so that the change at `origin` and that at
    `target` move the canonical parameters alike.
    """
    at_target, at_origin = (
        _free_jacobian(likelihood, free, point) for point in (target, origin)
    )
    return np.asarray(np.linalg.solve(at_target, at_origin), float)


def canonical_hessian(likelihood: Likelihood, free: Ints, params: Floats) -> Floats:
    """``J' H J``, for the Hessian ``H`` in the canonical parameters.

    By the chain rule, the model's own Hessian has one more term: the canonical gradient
    times the derivative of ``J``. That term is 0 at a maximum.
    """
    with within_domain("the restricted fit"):
        evaluation = likelihood.evaluate(params)
    gradient = np.linalg.solve(
        _free_jacobian(likelihood, free, params).T, evaluation.gradient[free]
    )
    curvature = jacobian(
        lambda point: gradient @ _free_jacobian(likelihood, free, point),
        params,
        free,
        likelihood.reparameterise(params).scale,
    )
    return evaluation.hessian[np.ix_(free, free)] - curvature
