"""Finding a few people who decide the VoL, by fitting the equations without them.

One Newton step misses someone who bends the likelihood so much that the maximum passes
close to their own data. So suspects are also found by their leverage, and by expenses
that are not positive, which limit where the likelihood is defined. Under an error in
expenses, a report far from the others is suspect too: it widens the distribution of the
true expenses for everyone. Only a fit without the suspects counts as evidence, and most
samples have none.
"""

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Fit
from tumodels._inference.delta_method import delta_errors, jacobian
from tumodels._messages import Message, counted, listed
from tumodels._optimisation.linalg import inverse
from tumodels._optimisation.newton import ROUGH, maximise
from tumodels._time_use.likelihood.normal import NormalDensity, TimeLikelihood
from tumodels._time_use.sample import TimeSample
from tumodels._time_use.specification import TimeStructure

_FEW, _AMONG = 5, 100
_SUSPECT = 0.2  # one person's share of the variance of the estimates, or their leverage
_CHANGE, _ERRORS = 0.15, 2.0  # the VoL must move by this share, and so many errors
# A lone report is so many robust standard deviations out, and so many times as far as
# the third furthest. A longer tail is the data's own, and the mixture describes it.
_FAR, _APART = 7, 1.6
_ERRORS_BY_REPORTS = 0.5  # a far report moves every estimate one way, and is no chance


def _far_reports(likelihood: TimeLikelihood) -> Ints:
    """The one or two people whose log expenses stand far apart from all others."""
    true, reports = likelihood.equations.true_expenses, likelihood.persons.reports
    if true is None or reports is None:
        return np.empty(0, np.intp)
    residuals = true.regression(reports, likelihood.weights)[1]
    gaps = np.abs(residuals - np.median(residuals))
    limit = max(_FAR * 1.4826 * np.median(gaps), _APART * np.partition(gaps, -3)[-3])
    return np.flatnonzero(gaps > limit)


def _suspects(
    likelihood: TimeLikelihood, params: Floats, free: Ints, covariance: Floats
) -> Ints:
    """The few people with most influence on theta_w and Phi, if any has much."""
    equations, persons, weights = (
        likelihood.equations,
        likelihood.persons,
        likelihood.weights,
    )
    watched = free < equations.coefficients[1].stop
    if equations.true_expenses is None:
        density = NormalDensity(equations, persons, params)
        scores, slopes = density.scores(), density.residuals.jacobian[free[watched], 0]
        leverage = (slopes * (covariance[watched][:, watched] @ slopes)).sum(axis=0)
    else:
        scores, leverage = likelihood.scores(params), np.zeros(len(persons))
    influence = covariance[watched] @ scores[free] * weights
    shares = (influence * (inverse(influence @ influence.T) @ influence)).sum(axis=0)
    # Each further parameter gives everyone more of both.
    sizes = np.maximum(shares, leverage * weights) * 2 / watched.sum()
    if np.count_nonzero(persons.required <= 0) <= _FEW:
        sizes[persons.required <= 0] = np.inf
    suspects = np.flatnonzero(sizes > _SUSPECT)
    return np.sort(suspects[np.argsort(-sizes[suspects])[:_FEW]])


def deciding_people(
    fit: Fit, structure: TimeStructure, sample: TimeSample, likelihood: TimeLikelihood
) -> list[Message]:
    """The warning on a few people without whom the VoL is clearly another."""
    equations, size = structure.equations, len(structure.layout.names)
    own = fit.free < size
    free, params = fit.free[own], fit.params[:size]
    is_free = len(free) and free[0] < equations.coefficients[1].stop
    if (
        not (fit.converged and is_free and fit.maximises_built_in)
        or len(sample.persons) < _AMONG
    ):
        return []
    covariance = inverse(-fit.estimates.hessian[own][:, own])
    far = _far_reports(likelihood)
    suspects = np.union1d(far, _suspects(likelihood, params, free, covariance))
    if not len(suspects):
        return []
    kept = np.delete(np.arange(len(sample.persons)), suspects)
    persons, weights = sample.persons.take(kept), sample.weights[kept]
    without = type(likelihood)(equations, persons, weights)
    # In a joint model, the time equations alone have a maximum of their own.
    before = maximise(likelihood, params, free, 60, ROUGH)
    start, errors = params, _ERRORS
    if len(far):  # a component of the mixture may have been theirs alone
        fixed = np.setdiff1d(np.arange(size), free)
        start = without.starting_values(dict(zip(fixed, params[fixed], strict=True)))
        errors = _ERRORS_BY_REPORTS
    after = maximise(without, start, free, 60, ROUGH)
    if not (before.converged and after.converged):
        return []

    def value(at: Floats) -> Floats:
        return np.array(structure.mean_value(at, persons, weights))

    old, new = value(before.params), value(after.params)
    gradient = jacobian(value, after.params, free, without.reparameterise(params).scale)
    error = delta_errors(gradient, inverse(-after.evaluation.hessian[free][:, free]))
    if not abs(old - new) > max(_CHANGE * new, errors * error):
        return []
    advice = "Check their rows for codes and slips."
    if (sample.persons.required[suspects] <= 0).any():
        advice = (
            "Some have other income that covers their committed expenses, which the "
            "model fits badly. Compare a fit without allow_nonpositive_expenses=True."
        )
    return [
        Message(
            "deciding_people",
            f"The VoL rests on {counted(len(suspects), 'person', 'people')}, and is "
            f"{'lower' if old > new else 'higher'} without them.",
            f"Without the index {listed(sample.rows.labels[suspects])}, the time "
            f"equations give {new:.3g} and not {old:.3g}.",
            advice,
        )
    ]
