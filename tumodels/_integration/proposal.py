"""Adaptive importance sampling: fitting each unit's proposal to its posterior.

The posterior of ``e`` is its normal density times the unit's integrand. The proposal
starts from Laplace's approximation to it, and pilot draws then improve that.

If the log integrand is concave, as with normal coefficients in a logit, the posterior
has one mode and tails that are at most exponential. One logistic component with its
mean and covariance then covers it.

Otherwise the posterior can be a funnel: wide where the scale of utility is small, and
narrow where it is large. The proposal then has a component for each third of the
posterior along that scale, and a fourth that is the population distribution.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri, softmax

from tumodels._arrays import Floats, Ints
from tumodels._integration.derivatives import LocalDerivatives
from tumodels._integration.draws import Draws, Proposal
from tumodels._integration.integral import (
    Batch,
    Integral,
    Position,
    WeightedDraws,
    in_unit_order,
)
from tumodels._optimisation.likelihood import OutsideDomain

# From the pilot's proposal, some units, their draws and weights: new means and roots.
Update = Callable[[Proposal, Ints, WeightedDraws, Floats], tuple[Floats, Floats]]

_NEAR = 0.02  # squared distance to the mode, in the posterior's standard deviations
_MOST_STEPS = 40
_LONGEST_STEP = 2.0
_LEAST_CURVATURE = 0.5  # the prior alone has 1; a lognormal can take some away
_THIRDS = 3
_PILOTS, _ROUGH_PILOTS = (128, 256, 256), (64, 64)  # the draws of a mixture's rounds
_EFFECTIVE_DRAWS = 16  # to which a pilot's weights are tempered
_PRIOR_DRAWS = 4  # the draws that a component's earlier covariance counts as
_PILOT_STREAM = 1000
_RIDGE = 1e-6
_FUNNEL_BOOST = 100


def _clipped_power(matrices: Floats, low: float, high: float, power: float) -> Floats:
    """A power of symmetric matrices, with their eigenvalues kept within limits."""
    if not np.isfinite(matrices).all():
        raise OutsideDomain("the likelihood overflows")
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values.clip(low, high)[:, None] ** power) @ vectors.swapaxes(1, 2)


def _laplace(
    integral: Integral, position: Position, start: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each posterior's mode and inverse curvature, and the log integrand's Hessian.

    The modes come from Newton steps for all units at once. A unit whose step does not
    raise its posterior tries a third of that step next.
    """
    factor = position.factor

    def log_posterior(e: Floats) -> list[Floats]:
        arguments = (position.base + e @ factor.T)[..., None]

        def task(batch: Batch) -> list[Floats]:
            terms = batch.integrand.terms(batch.some, arguments[batch.units], 2)
            hessian = terms.second()[:, terms.rows, 0]
            return [terms.value[:, 0], terms.gradient[..., 0], hessian]

        value, gradient, hessian = integral.by_unit(task, 1)
        return [value - (e**2).sum(axis=1) / 2, gradient @ factor - e, hessian]

    mode, length = start, np.ones(integral.n_units)
    value, gradient, hessian = log_posterior(mode)
    for _ in range(_MOST_STEPS):
        precision = np.eye(mode.shape[1]) - factor.T @ hessian @ factor
        covariance = _clipped_power(precision, _LEAST_CURVATURE, 1e10, -1)
        step = (covariance @ gradient[..., None])[..., 0]
        if (step * gradient).sum(axis=1).max() < _NEAR:
            return mode + step, covariance, hessian
        size = np.linalg.norm(step, axis=1) / _LONGEST_STEP
        trial = mode + step * (length / np.maximum(size, 1))[:, None]
        at_trial = log_posterior(trial)
        better = at_trial[0] >= value - 1e-9
        mode = np.where(better[:, None], trial, mode)
        length = np.where(better, 1, length / 3)
        for old, new in zip((value, gradient, hessian), at_trial, strict=True):
            old[better] = new[better]
    return mode, covariance, hessian


def _covariance(mean: Floats, second: Floats) -> Floats:
    """From first and second moments, by unit."""
    return second - mean[:, :, None] * mean[:, None]


def _matched_moments(
    factor: Floats, pilot: Proposal, units: Ints, sample: WeightedDraws, weights: Floats
) -> tuple[Floats, Floats]:
    """One component with the posterior's mean and covariance.

    By Stein's identity, the gradient of a log posterior has the mean 0, and a
    covariance of minus the identity with its variable. What the draws show of those
    corrects their own moments. For a normal posterior the result is exact, on however
    few draws.
    """
    mean, root = pilot.means[units, 0], pilot.roots[units, 0]
    size, ridge = mean.shape[1], _RIDGE * np.eye(mean.shape[1])
    whitened = np.linalg.inv(root) @ (sample.e - mean[..., None])
    gradient = root.swapaxes(1, 2) @ (factor.T @ sample.terms.gradient - sample.e)
    both = np.concatenate([whitened, gradient], axis=1)
    weighted = both * weights[:, None]
    first = weighted.sum(axis=2)
    moments = _covariance(first, weighted @ both.swapaxes(1, 2))
    of_draws, with_gradient = np.split(moments[..., :size], 2, axis=1)
    covariance = np.linalg.solve(ridge - with_gradient.swapaxes(1, 2), of_draws + ridge)
    covariance = _clipped_power(
        (covariance + covariance.swapaxes(1, 2)) / 2, 0.3, 20, 1
    )
    correction = covariance @ first[:, size:, None]
    # Where a choice is all but certain, one draw's gradient can be of any size.
    correction /= np.linalg.norm(correction, axis=1, keepdims=True).clip(1)
    mean = mean + (root @ (first[:, :size, None] + correction))[..., 0]
    root = np.linalg.cholesky(root @ covariance @ root.swapaxes(1, 2))
    return mean[:, None], root[:, None]


def _scale_axes(integral: Integral, position: Position) -> Floats:
    """Orthogonal axes for ``e``, of which the first moves the nonlinear arguments.

    They are the Householder reflection that takes the first coordinate there.
    """
    direction = position.factor[integral.nonlinear].sum(axis=0)
    identity = np.eye(len(direction))
    if not direction.any():
        return identity
    mirror = direction / np.linalg.norm(direction)
    mirror[0] += 1 if mirror[0] > -0.5 else -1
    return identity - 2 * np.outer(mirror, mirror) / (mirror @ mirror)


def _with_population(
    axes: Floats, means: Floats, covariances: Floats
) -> tuple[Floats, Floats]:
    """Means and roots of some components, and of the population after them.

    The first column of a root alone moves the scale, where Sobol points are most even.
    """
    roots = axes @ np.linalg.cholesky(axes.T @ covariances @ axes)
    population = np.broadcast_to(axes, (len(means), 1, *axes.shape))
    means = np.concatenate([means, np.zeros_like(means[:, :1])], axis=1)
    return means, np.concatenate([roots, population], axis=1)


def _tempered(log_weights: Floats) -> Floats:
    """Normalised weights, raised to a power below 1 where few draws hold most of them.

    A component fitted to those few alone would shrink to a point.
    """
    power = np.ones((len(log_weights), 1))
    for _ in range(12):
        weights = softmax(power * log_weights.clip(-1e200), axis=1)
        effective = 1 / (weights**2).sum(axis=1, keepdims=True)
        if effective.min() > 0.9 * _EFFECTIVE_DRAWS:
            break
        power *= np.clip(effective / _EFFECTIVE_DRAWS, 0.4, 1)
    return weights


def _matched_thirds(
    axes: Floats,
    pilot: Proposal,
    units: Ints,
    sample: WeightedDraws,
    _untempered: Floats,
) -> tuple[Floats, Floats]:
    """Means and roots for each third of the posterior, and then for the population.

    This is moment matching under tempered importance weights. The draws are ranked
    along the scale, which is the first of the `axes`. A draw between the middles of two
    thirds is shared between them, by its rank. Each covariance is shrunk toward the
    pilot's, by ``_PRIOR_DRAWS / (_PRIOR_DRAWS + effective draws)``.
    """
    e = sample.e  # by unit, normal and draw
    weights = _tempered(sample.log_weights)
    order = np.argsort(axes[:, 0] @ e, axis=1)
    cumulative = np.empty_like(weights)
    in_order = np.take_along_axis(weights, order, 1)
    np.put_along_axis(cumulative, order, in_order.cumsum(axis=1), 1)
    # 0, 1 and 2 at the middles of the thirds.
    position = (_THIRDS * (cumulative - weights / 2) - 0.5).clip(0, _THIRDS - 1)
    shares = (1 - np.abs(position[:, None] - np.arange(_THIRDS)[:, None])).clip(1e-9)
    shares *= weights[:, None]  # by unit, third and draw
    shares /= shares.sum(axis=2, keepdims=True)
    means = shares @ e.swapaxes(1, 2)
    gaps = e[:, None] - means[..., None]
    covariances = (gaps * shares[:, :, None]) @ gaps.swapaxes(2, 3)
    earlier = pilot.roots[units, :_THIRDS]
    effective_draws = 1 / (shares**2).sum(axis=2)[..., None, None]
    shrinkage = _PRIOR_DRAWS / (_PRIOR_DRAWS + effective_draws)
    covariances += shrinkage * (earlier @ earlier.swapaxes(2, 3) - covariances)
    if not np.isfinite(covariances).all():
        raise OutsideDomain("the likelihood overflows")
    return _with_population(axes, means, covariances)


def _best_movement(
    integral: Integral,
    position: Position,
    units: Ints,
    sample: WeightedDraws,
    weights: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The gain and the mean shift under which the log weights change least.

    Let ``A`` be the factor, and ``H`` the posterior mean of the outer product of the
    log integrand's gradient. A normal posterior has the precision ``I + A' H A``, and
    its draws keep their weights under the gain ``inv(I + A' H A) A' H``. The mean shift
    is a regression of the scores that remain on those of a shift, which have a mean of
    0.

    In a funnel, a few narrow draws that a pilot may miss make most of the noise. So
    there any information counts for more, and the regression, which they would upset,
    is left out. The last result is the covariance of the scores, summed over the units.
    """
    factor, gradient = position.factor, sample.terms.gradient
    size, is_funnel = factor.shape[1], bool(len(integral.nonlinear))
    information = factor.T @ (gradient * weights[:, None]) @ gradient.swapaxes(1, 2)
    if is_funnel:
        information += _FUNNEL_BOOST * (information @ factor) @ information
    precision = np.eye(size) + information @ factor
    gain = np.asarray(np.linalg.solve(precision, information), float)
    local = LocalDerivatives(integral, position, units, gain, position.linear[units])
    covariance = local.moments(local.sums(weights, sample))[1]
    jacobian = local.jacobian(np.zeros((len(units), size, integral.size)))
    shifts = slice(integral.n_arguments, local.n_moves)
    if not is_funnel:
        of_shifts = covariance[:, shifts, shifts] + _RIDGE * np.eye(size)
        jacobian[:, shifts] = -np.linalg.solve(
            of_shifts, covariance[:, shifts] @ jacobian
        )
    right = (covariance @ jacobian).reshape(-1, integral.size)
    return gain, jacobian[:, shifts], jacobian.reshape(-1, integral.size).T @ right


def _pilot_round(
    integral: Integral, position: Position, draws: Draws, update: Update, last: bool
) -> Proposal:
    """A better proposal from some draws. The `last` round adds how it moves."""
    pilot = draws.proposal

    def task(batch: Batch) -> tuple[list[Floats], Floats]:
        units = batch.units
        order = int(last or pilot.n_components == 1)
        sample = integral.sample(position, draws, batch, order)
        weights = softmax(sample.log_weights, axis=1)
        means, roots = update(pilot, units, sample, weights)
        movement = pilot.gain[units], pilot.mean_shift[units], pilot.sensitivity
        if last:
            movement = _best_movement(integral, position, units, sample, weights)
        variance = weights.shape[1] * (weights**2).sum(axis=1) - 1
        return [means, roots, *movement[:2], variance], movement[2]

    results = integral.by_batch(task, draws.count)
    means, roots, gain, shift, variance = in_unit_order([(u, r[0]) for u, r in results])
    return replace(
        pilot,
        means=means,
        roots=roots,
        gain=gain,
        mean_shift=shift,
        sensitivity=np.sum([r[1] for _, r in results], axis=0) / integral.n_units,
        weight_variance=variance,
    )


def _narrowing(integral: Integral, hessian: Floats, covariance: Floats) -> Floats:
    """The mean relative gain in precision, as a form in the factor's cells."""
    of_e = np.flatnonzero(integral.cells[1] >= integral.n_known)
    rows = integral.random[integral.cells[0, of_e]]
    columns = integral.cells[1, of_e] - integral.n_known
    products = (
        hessian[:, rows[:, None], rows] * covariance[:, columns[:, None], columns]
    )
    form = np.zeros((integral.size,) * 2)
    places = integral.n_first + integral.n_arguments + of_e
    form[np.ix_(places, places)] = -products.mean(axis=0)
    return form


def fit_proposal(
    integral: Integral,
    params: Floats,
    seed: int,
    rough: bool = False,
    earlier: Proposal | None = None,
) -> Proposal:
    """Each unit's proposal at some parameters.

    It depends on those and on the seed alone, unless the search for the modes starts
    from an `earlier` proposal. A `rough` one takes fewer pilot draws.
    """
    position, size = integral.position(params), len(integral.random)
    if position.residuals is not None:
        _ = position.residuals.jacobian  # once, before the threads ask for it
    start = np.zeros((integral.n_units, size))
    if earlier is not None:
        linear, shift = earlier.movement(params, position.base, position.factor)
        middle = earlier.means[:, earlier.n_components // _THIRDS, :, None]
        start = (linear @ middle)[..., 0] + shift
    mode, covariance, hessian = _laplace(integral, position, start)
    update: Update
    if len(integral.nonlinear):
        axes = _scale_axes(integral, position)
        along = covariance @ axes[:, 0]
        along /= np.sqrt(along @ axes[:, 0])[:, None]
        middles = ndtri((np.arange(_THIRDS) + 0.5) / _THIRDS)[:, None]
        means = mode[:, None] + middles * along[:, None]
        means, roots = _with_population(
            axes, means, covariance[:, None].repeat(_THIRDS, 1)
        )
        update = partial(_matched_thirds, axes)
        rounds: tuple[int, ...] = _ROUGH_PILOTS if rough else _PILOTS
    else:
        means = mode[:, None]
        roots = np.asarray(np.linalg.cholesky(covariance)[:, None], float)
        update = partial(_matched_moments, position.factor)
        # A posterior that a cliff cuts in half is far wider than its mode suggests. The
        # first round cannot see all of that, and the second does.
        count = 16 << ((size > 4) + (size > 7))
        rounds = (count,) if rough else (count, 4 * count)
    narrowing = _narrowing(integral, hessian, covariance)
    proposal = Proposal(
        centre=params,
        means=means,
        roots=roots,
        base=position.base,
        factor=position.factor,
        gain=np.zeros((integral.n_units, size, integral.n_arguments)),
        mean_shift=np.zeros((integral.n_units, size, integral.size)),
        sensitivity=np.zeros_like(narrowing),
        narrowing=narrowing,
        weight_variance=np.zeros(integral.n_units),
        is_rough=rough,
    )
    for number, count in enumerate(rounds, 1):
        draws = Draws(proposal, count, seed, (_PILOT_STREAM + number,))
        proposal = _pilot_round(
            integral, position, draws, update, number == len(rounds)
        )
    return proposal
