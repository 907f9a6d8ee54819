"""The logit and the nested logit on arrays of people, trips and draws."""

from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import triangle
from tumodels._mode_choice.likelihood.logit import SAFE


def _outer(first: Floats, count: int) -> Floats:
    """The upper triangle of outer products, with room for `count` variables."""
    rows, size = triangle(count)[2], first.shape[1]
    products = np.empty((len(first), rows.max(initial=-1) + 1, *first.shape[2:]))
    for i in range(size):
        span = slice(rows[i, i], rows[i, i] + size - i)
        np.multiply(first[:, i, None], first[:, i:], out=products[:, span])
    return products


def logit_kernel(utilities: Floats, order: int, count: int) -> tuple[Floats, Any, Any]:
    """Minus log P by trip, with its gradient, and the Hessian of log P."""
    top: Any = 0.0
    if utilities.max(initial=0) > SAFE:
        top = utilities.max(axis=1, initial=0)
        utilities = utilities - top[:, None]
    shares = np.exp(utilities)
    excess = shares.sum(axis=1) + np.expm1(-top)
    loss = np.log1p(excess) + top
    if not order:
        return loss, None, None
    shares *= (1 / (1 + excess))[:, None]
    if order == 1:
        return loss, shares, None
    hessian = _outer(shares, count)
    for slot in range(shares.shape[1]):
        hessian[:, triangle(count)[2][slot, slot]] -= shares[:, slot]
    return loss, shares, hessian


def nested_logit_kernel(
    utilities: Floats, nests: Ints, lambdas: Floats, order: int, count: int
) -> tuple[Floats, Any, Any]:
    """The same with nests. `nests` has the chosen mode first, and -1 if closed."""
    unavailable, slots, size = (
        nests[..., None] < 0,
        utilities.shape[1],
        len(lambdas) - 1,
    )
    nests = np.where(nests < 0, nests[:, :1], nests)
    member = (nests[:, None] == np.arange(size + 1)[:, None, None])[..., None]
    own, scale = member[:, :, 0], lambdas[:, None, None]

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
    worth = scale * (top + log_mass)
    worth -= worth.max(axis=1, keepdims=True)
    upper = np.exp(worth)
    total = upper.sum(axis=1)
    loss = np.log(total) - (worth * own).sum(axis=1) - log_q[:, 0]
    if not order:
        return loss, None, None
    q /= by_slot(mass)
    upper /= total[:, None]
    entropy = -by_nest(q * log_q)
    gaps = -log_q - by_slot(entropy)
    non_chosen, first = q[:, 1:], gaps[:, :1] * own / scale
    shares = non_chosen * by_slot(upper)[:, 1:]
    means = np.concatenate([shares, (upper * entropy)[:, :size]], axis=1)
    inside = (nests[:, 1:] == nests[:, :1]) * (1 - 1 / lambdas[nests[:, :1]])
    slopes = [inside[..., None] * non_chosen, (first + own * entropy)[:, :size]]
    falls = means - np.concatenate(slopes, axis=1)
    if order == 1:
        return loss, falls, None
    hessian, rows = _outer(means, count), triangle(count)[2]
    bend = (own - upper) / scale - own / scale**2
    within = by_slot(bend)[:, 1:] * non_chosen
    across = (
        within * gaps[:, 1:]
        + non_chosen * by_slot(own / scale**2 - upper * entropy)[:, 1:]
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
    squares = bend * by_nest(q * gaps**2) - upper * entropy**2 - 2 * first / scale
    hessian[:, rows.diagonal()[slots : slots + size]] += squares[:, :size]
    return loss, falls, hessian


def add_scale_variable(utilities: Floats, falls: Floats, hessian: Any) -> Floats:
    """Add the log of the trip's scale as the last variable."""
    slots, rows = utilities.shape[1], triangle(falls.shape[1] + 1)[2]
    own = (utilities * falls[:, :slots]).sum(axis=1)
    if hessian is not None:
        for i in range(falls.shape[1]):
            cross = (hessian[:, rows[i, :slots]] * utilities).sum(axis=1)
            hessian[:, rows[i, -1]] = cross - falls[:, i] if i < slots else cross
        hessian[:, -1] = (hessian[:, rows[:slots, -1]] * utilities).sum(axis=1)
    return np.concatenate([falls, own[:, None]], axis=1)
