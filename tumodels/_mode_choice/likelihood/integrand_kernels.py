"""The logit and the nested logit on arrays of people, trips and draws.

Arrays run by person, then by a trip's variable, then by trip and by draw.
Those variables are the utilities of the non-chosen modes less that of the chosen one,
and then the nests' lambdas.

Each kernel returns the ``loss``, which is minus the log probability of the chosen mode;
its gradient in those variables; and the Hessian of the log probability, as the cells of
its upper triangle. It stops at the derivative of a given `order`.
"""

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import precision_of, triangle

Derivatives = tuple[Floats, Floats, Floats | None]

# Utilities within this of the chosen mode's give products that neither overflow nor
# become so small that the arithmetic slows down.
_WIDEST: dict[type, float] = {np.float64: 150.0, np.float32: 80.0}
_NEGLIGIBLE = 50.0  # in a draw's log probability, below that of the person's best draw
_NONE = np.empty(0)


def _outer(vectors: Floats, count: int) -> Floats:
    """The upper triangle of outer products, with room for `count` variables."""
    rows, size = triangle(count)[2], vectors.shape[1]
    products = np.empty((len(vectors), rows.max(initial=-1) + 1, *vectors.shape[2:]))
    for i in range(size):
        span = slice(rows[i, i], rows[i, i] + size - i)
        np.multiply(vectors[:, i, None], vectors[:, i:], out=products[:, span])
    return products


def _exponentials(utilities: Floats, precision: type) -> tuple[Floats, Floats, Floats]:
    """The terms ``exp(u)``, their sum with the chosen mode's, and the log of that sum.

    Clipping the utilities is much faster than shifting them. It is exact but for draws
    that make a choice all but impossible, so it is kept if those carry no weight.
    """
    widest = _WIDEST[precision]
    terms: Floats = np.clip(
        utilities, -widest, widest, out=np.empty(utilities.shape, precision)
    )
    excess = np.exp(terms, out=terms).sum(axis=1)
    loss = np.log1p(excess) if precision is np.float64 else np.log(1 + excess)
    if loss.max(initial=0) > widest - 1:
        totals, clipped = loss.sum(axis=1), loss.max(axis=1) > widest - 1
        if (clipped & (totals < totals.min(axis=1)[:, None] + _NEGLIGIBLE)).any():
            top = utilities.max(axis=1, initial=0)
            terms = np.exp(utilities - top[:, None])
            excess = terms.sum(axis=1) + np.expm1(-top)
            loss = np.log1p(excess) + top
    excess += 1
    return terms, excess, loss


def logit_kernel(utilities: Floats, order: int, count: int) -> Derivatives:
    """The multinomial logit, with room for `count` variables in its Hessian.

    The loss is ``log(1 + sum(exp(utilities)))``. Its gradient is the non-chosen modes'
    probabilities ``p``, and the Hessian of the log probability is ``p p' - diag(p)``.
    """
    shares, total, loss = _exponentials(utilities, precision_of(order))
    if order < 1:
        return loss, _NONE, None
    shares *= np.reciprocal(total, out=total)[:, None]
    if order == 1:
        return loss, shares, None
    hessian = _outer(shares, count)
    for slot in range(shares.shape[1]):
        hessian[:, triangle(count)[2][slot, slot]] -= shares[:, slot]
    return loss, shares, hessian


def nested_logit_kernel(
    utilities: Floats, nests: Ints, lambdas: Floats, order: int, count: int
) -> Derivatives:
    """The two-level nested logit, with room for `count` variables in its Hessian.

    `nests` has each mode's nest, the chosen one first, and -1 if it is unavailable.
    With ``q`` the probability of a mode within its nest and ``upper`` that of the
    nest::

        log_q = u / lambda - log(sum(exp(u / lambda)))
        upper = softmax(lambda * log(sum(exp(u / lambda))))
        loss = -log_q[chosen] - log(upper[its nest])

    The exponent of ``upper`` has the derivative ``q`` in a utility, and the ``entropy``
    ``-sum(q * log_q)`` in lambda. So ``means`` is the gradient of the log of its sum,
    and the Hessian is ``means means'`` less terms that stay within one nest. Those
    terms use ``gaps = -log_q - entropy``, which is lambda times the derivative of
    ``log_q`` in lambda.
    """
    unavailable, slots, size = (
        nests[..., None] < 0,
        utilities.shape[1],
        len(lambdas) - 1,
    )
    nests = np.where(nests < 0, nests[:, :1], nests)
    member = (nests[:, None] == np.arange(size + 1)[:, None, None])[..., None]
    is_chosen, scale = member[:, :, 0], lambdas[:, None, None]

    def by_slot(values: Floats) -> Floats:
        return values[
            np.arange(len(nests))[:, None, None], nests, range(nests.shape[2])
        ]

    def by_nest(values: Floats) -> Floats:
        return np.einsum("nmstr,nstr->nmtr", 1.0 * member, values)

    log_q = np.concatenate([np.zeros_like(utilities[:, :1]), utilities], axis=1)
    log_q = np.where(unavailable, -1e3, log_q / lambdas[nests][..., None])
    top = np.stack(
        [np.where(m, log_q, -1e100).max(1) for m in member.swapaxes(0, 1)], 1
    )
    log_q -= by_slot(top)
    q = np.exp(log_q)
    mass = np.maximum(by_nest(q), 1)
    log_mass = np.log(mass)
    log_q -= by_slot(log_mass)
    inclusive = scale * (top + log_mass)
    inclusive -= inclusive.max(axis=1, keepdims=True)
    upper = np.exp(inclusive)
    total = upper.sum(axis=1)
    loss = np.log(total) - (inclusive * is_chosen).sum(axis=1) - log_q[:, 0]
    if order < 1:
        return loss, _NONE, None
    q /= by_slot(mass)
    upper /= total[:, None]
    entropy = -by_nest(q * log_q)
    gaps = -log_q - by_slot(entropy)
    non_chosen, first = q[:, 1:], gaps[:, :1] * is_chosen / scale
    shares = non_chosen * by_slot(upper)[:, 1:]
    means = np.concatenate([shares, (upper * entropy)[:, :size]], axis=1)
    inside = (nests[:, 1:] == nests[:, :1]) * (1 - 1 / lambdas[nests[:, :1]])
    of_chosen = [
        inside[..., None] * non_chosen,
        (first + is_chosen * entropy)[:, :size],
    ]
    gradient = means - np.concatenate(of_chosen, axis=1)
    if order == 1:
        return loss, gradient, None
    hessian, rows = _outer(means, count), triangle(count)[2]
    curvature = (is_chosen - upper) / scale - is_chosen / scale**2
    within = by_slot(curvature)[:, 1:] * non_chosen
    across = (
        within * gaps[:, 1:]
        + non_chosen * by_slot(is_chosen / scale**2 - upper * entropy)[:, 1:]
    )
    for i in range(slots):
        same = (nests[:, i + 1 :] == nests[:, i + 1, None])[..., None]
        span = slice(rows[i, i], rows[i, i] + slots - i)
        hessian[:, span] -= (
            (within[:, i] + shares[:, i])[:, None] * same * non_chosen[:, i:]
        )
        hessian[:, span.start] += within[:, i]
        hessian[:, span.stop : span.stop + size] += (
            member[:, :size, i + 1] * across[:, i, None]
        )
    squares = curvature * by_nest(q * gaps**2) - upper * entropy**2 - 2 * first / scale
    hessian[:, rows.diagonal()[slots : slots + size]] += squares[:, :size]
    return loss, gradient, hessian
