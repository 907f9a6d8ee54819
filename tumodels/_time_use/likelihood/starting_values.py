"""Starting values of the time equations, by the method of moments.

1. theta_w and Phi are the best of a few guesses, by the squared error of work.
2. Each other exponent equates the mean prediction with the mean outcome.
3. The sigmas and the correlations are those of the residuals about zero.

One guess is least squares on the first-order condition at observed work, which is
linear in both parameters::

    theta_w * surplus * free_time + Phi * work * free_time = work * surplus
"""

from collections.abc import Mapping

import numpy as np

from tumodels._arrays import Floats
from tumodels._optimisation.likelihood import OutsideDomain
from tumodels._optimisation.linalg import cholesky, correlation_matrix
from tumodels._time_use.likelihood.equations import Equations, Persons


def _candidates(persons: Persons) -> list[tuple[float, float]]:
    """Guesses of theta_w and Phi."""
    work = persons.outcomes[0]
    surplus, free_time = work - persons.required, persons.available - work
    # With theta_w = 0, Phi is the ratio of these two for everyone.
    Phi = float(np.clip(surplus.sum() / free_time.sum(), 0.02, 50))
    # Least squares on the first-order condition, by Cramer's rule.
    design = np.array([surplus, work]) * free_time
    (a, b), (_, d) = design @ design.T
    first, second = design @ (work * surplus)
    linear = np.array([d * first - b * second, a * second - b * first]) / (
        a * d - b * b
    )
    # A positive theta_w gives everyone an optimum, even with no committed expenses.
    return [(0.0, Phi), (linear[0], linear[1]), (Phi / 4, Phi)]


def _for_work(
    equations: Equations,
    persons: Persons,
    weights: Floats,
    params: Floats,
    known: Mapping[int, float],
) -> Floats:
    """The parameters, with the guess of theta_w and Phi that predicts work best."""
    positions = [coefficient.start for coefficient in equations.coefficients[:2]]
    theta_w, Phi = (known.get(position) for position in positions)
    guesses = _candidates(persons)
    if theta_w is not None:
        guesses += [(theta_w, 2**k * abs(theta_w) + 0.1) for k in range(-2, 3)]
    if Phi is not None:
        guesses += [(-(2**k) * Phi, Phi) for k in range(-1, 5)]
    best = None
    least_loss = np.inf
    for guess in guesses:
        trial = params.copy()
        trial[positions] = [
            known.get(p, v) for p, v in zip(positions, guess, strict=True)
        ]
        errors = persons.outcomes[0] - equations.allocate(trial, persons).means()[0]
        loss = (errors * errors) @ weights
        if loss < least_loss:
            best, least_loss = trial, loss
    if best is None:
        raise OutsideDomain(
            "Phi must be positive, and everyone must have an optimal working time"
        )
    return best


def from_moments(
    equations: Equations, persons: Persons, weights: Floats, known: Mapping[int, float]
) -> Floats:
    """The known values, and for the others the best fit to the residuals."""
    weights = weights / weights.sum()
    params = np.zeros(equations.size)
    factors = equations.coefficients[: equations.sigmas.stop]  # all but intercepts
    params[[coefficient.start for coefficient in factors]] = 1.0
    params[list(known)] = list(known.values())
    params = _for_work(equations, persons, weights, params, known)

    # Exponents and sigmas still stand at 1, so each is a factor to be found.
    optimum = equations.allocate(params, persons)
    means, sigmas, intercepts = optimum.means(), optimum.sigmas(), optimum.intercepts()
    for e in range(1, equations.count):
        position = equations.coefficients[e + 1].start
        if position not in known:
            observed, unit = (
                side - intercepts.get(e, 0.0)
                for side in (persons.outcomes[e], means[e])
            )
            params[position] = (observed @ weights) / (unit @ weights)
    errors = (persons.outcomes - equations.allocate(params, persons).means()) / sigmas
    moments = (errors * weights) @ errors.T
    std = np.sqrt(moments.diagonal())
    for coefficient, value in zip(
        equations.coefficients[equations.sigmas], std, strict=True
    ):
        params[coefficient.start] = known.get(coefficient.start, value)

    positions = np.arange(equations.n_mean, equations.size)
    observed = (moments / std / std[:, None])[np.triu_indices(equations.count, 1)]
    for shrink in (1.0, 0.9, 0.5, 0.0):  # stated correlations may clash with the rest
        pairs = zip(positions.tolist(), observed, strict=False)
        params[positions] = [known.get(p, shrink * rho) for p, rho in pairs]
        if cholesky(correlation_matrix(params[positions], equations.count)) is not None:
            break
    return params
