"""People's trips side by side, for the likelihood at many coefficients at once.

Arrays run by person, then by a trip's own variable, then by trip and by point. Those
variables are the rivals' utilities, the lambdas and the log of the trip's scale.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.integral import Terms, triangle
from tumodels._mode_choice.kernels import SAFE, ChoiceTerms, Logit, TripBlock
from tumodels._mode_choice.utility import Utility

_CLOSED = -200.0  # the utility of an empty slot; lower ones slow the arithmetic
_PADDING = 1.2
_KEPT_PRODUCTS = 2**26


def _outer(first: Floats, count: int) -> Floats:
    """The upper triangle of outer products, with room for `count` variables."""
    rows, size = triangle(count)[2], first.shape[1]
    products = np.empty((len(first), rows.max(initial=-1) + 1, *first.shape[2:]))
    for i in range(size):
        span = slice(rows[i, i], rows[i, i] + size - i)
        np.multiply(first[:, i, None], first[:, i:], out=products[:, span])
    return products


def _logit(utilities: Floats, order: int, count: int) -> tuple[Floats, Any, Any]:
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


def _nested(
    utilities: Floats, nests: Ints, lambdas: Floats, order: int, count: int
) -> tuple[Floats, Any, Any]:
    """The same with nests. `nests` has the chosen mode first, and -1 if closed."""
    closed, slots, size = nests[..., None] < 0, utilities.shape[1], len(lambdas) - 1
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
    log_q = np.where(closed, -1e3, log_q / lambdas[nests][..., None])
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
    rivals, first = q[:, 1:], gaps[:, :1] * own / scale
    shares = rivals * by_slot(upper)[:, 1:]
    means = np.concatenate([shares, (upper * entropy)[:, :size]], axis=1)
    inside = (nests[:, 1:] == nests[:, :1]) * (1 - 1 / lambdas[nests[:, :1]])
    slopes = [inside[..., None] * rivals, (first + own * entropy)[:, :size]]
    falls = means - np.concatenate(slopes, axis=1)
    if order == 1:
        return loss, falls, None
    hessian, rows = _outer(means, count), triangle(count)[2]
    bend = (own - upper) / scale - own / scale**2
    within = by_slot(bend)[:, 1:] * rivals
    across = (
        within * gaps[:, 1:] + rivals * by_slot(own / scale**2 - upper * entropy)[:, 1:]
    )
    for i in range(slots):
        same = (nests[:, i + 1 :] == nests[:, i + 1, None])[..., None]
        span = slice(rows[i, i], rows[i, i] + slots - i)
        hessian[:, span] -= (
            (within[:, i] + shares[:, i])[:, None] * same * rivals[:, i:]
        )
        hessian[:, span.start] += within[:, i]
        hessian[:, span.stop : span.stop + size] += (
            member[:, :size, i + 1] * across[:, i, None]
        )
    squares = bend * by_nest(q * gaps**2) - upper * entropy**2 - 2 * first / scale
    hessian[:, rows.diagonal()[slots : slots + size]] += squares[:, :size]
    return loss, falls, hessian


def _with_scale(utilities: Floats, falls: Floats, hessian: Any) -> Floats:
    """Add the log of the trip's scale as the last variable."""
    slots, rows = utilities.shape[1], triangle(falls.shape[1] + 1)[2]
    own = (utilities * falls[:, :slots]).sum(axis=1)
    if hessian is not None:
        for i in range(falls.shape[1]):
            cross = (hessian[:, rows[i, :slots]] * utilities).sum(axis=1)
            hessian[:, rows[i, -1]] = cross - falls[:, i] if i < slots else cross
        hessian[:, -1] = (hessian[:, rows[:slots, -1]] * utilities).sum(axis=1)
    return np.concatenate([falls, own[:, None]], axis=1)


def _products(design: Floats) -> Floats:
    """What carries a Hessian in the trips' variables to the coefficients."""
    first, second, _ = triangle(design.shape[2])
    rows, columns, _ = triangle(design.shape[1])
    left, right = design[:, :, first], design[:, :, second]
    right *= np.where(first == second, 0.5, 1)[:, None]
    products = left[:, rows] * right[:, columns]
    products += left[:, columns] * right[:, rows]
    return products.reshape(len(design), len(rows), -1)


@dataclass(frozen=True)
class Panel:
    """People with about as many trips each. `design` is by person and coefficient."""

    utility: Utility
    units: Ints
    trips: Ints
    design: Floats
    nests: Ints
    keeps_products: bool

    @classmethod
    def of(
        cls, utility: Utility, block: TripBlock, units: Ints, trips: Ints, keep: bool
    ) -> "Panel":
        """From each person's trips in a block, with -1 after their last."""
        slots, columns = len(block.closed), utility.n_columns
        design = np.zeros((utility.size, slots + utility.n_extra, *trips.shape))
        differences = block.differences[..., trips] * (trips >= 0)
        design[:columns, :slots] = utility.arranged(differences)
        design[utility.of_lambdas, slots + np.arange(len(utility.of_lambdas))] = 1
        design[utility.scaling, -1:] = block.scaling[:, None, trips]
        nests = utility.nest_of[np.vstack([block.chosen, block.rivals])[:, trips]]
        nests[1:][(block.closed[:, trips] < 0) | (trips < 0)] = -1
        design = np.ascontiguousarray(design.transpose(2, 0, 1, 3))
        return cls(utility, units, trips, design, nests.swapaxes(0, 1), keep)

    @property
    def width(self) -> int:
        """The numbers that one point of one person takes."""
        size, count, trips = self.design.shape[1:]
        return trips * count * (count + 5) // 2 + size * size

    @cached_property
    def _closed(self) -> Floats:
        return np.where(self.nests[:, 1:, :, None] < 0, _CLOSED, 0.0)

    @cached_property
    def _products(self) -> Floats:
        return _products(self.design)

    def terms(self, some: slice, inputs: Floats, order: int) -> Terms:
        """The log probability of each person's choices, at their inputs by point."""
        utility, design, nests = self.utility, self.design[some], self.nests[some]
        (people, size, count, trips), slots = design.shape, nests.shape[1] - 1
        columns, scaled = utility.n_columns, bool(len(utility.scaling))
        if scaled:
            logs = inputs[0, utility.scaling, 0] @ design[:, utility.scaling, -1]
            design = design.copy()
            design[:, :columns] *= np.exp(logs)[:, None, None]
        tastes = utility.tastes(inputs)
        rivals = design[:, :columns, :slots].reshape(people, columns, -1)
        utilities = rivals.swapaxes(1, 2) @ utility.weighed(tastes)[:, :columns]
        utilities = utilities.reshape(people, slots, trips, inputs.shape[2])
        if len(utility.of_lambdas):
            lambdas = utility.lambdas(inputs[0, :, 0])
            loss, falls, hessian = _nested(utilities, nests, lambdas, order, count)
        else:
            utilities += self._closed[some]
            loss, falls, hessian = _logit(utilities, order, count)
        if not order:
            return Terms(-loss.sum(axis=1))
        falls = _with_scale(utilities, falls, hessian) if scaled else falls
        shape = people, -1, inputs.shape[2]
        gradient = -(design.reshape(people, size, -1) @ falls.reshape(shape))
        products = None
        if hessian is not None:
            kept = self.keeps_products and not scaled
            products = self._products[some] if kept else _products(design)
            hessian = hessian.reshape(shape)
        terms = Terms(-loss.sum(axis=1), gradient, hessian, triangle(size)[2], products)
        return utility.chained(terms, tastes)


def panels(utility: Utility, block: TripBlock, person: Ints, size: int) -> list[Panel]:
    """A block's trips by `size` people, grouped so that few trips are padding."""
    counts, order = (
        np.bincount(person, minlength=size),
        np.argsort(person, kind="stable"),
    )
    starts, groups = (
        np.cumsum(counts) - counts,
        np.log(counts.clip(1)) // np.log(_PADDING),
    )
    count = len(block.closed) + utility.n_extra
    keep = len(person) * (count * utility.size) ** 2 / 4 < _KEPT_PRODUCTS
    found = []
    for group in np.unique(groups):
        units = np.flatnonzero(groups == group)
        each = np.arange(counts[units].max(initial=1))
        places = np.minimum(starts[units, None] + each, len(order) - 1)
        trips = np.where(each < counts[units, None], order[places], -1)
        found.append(Panel.of(utility, block, units, trips, keep))
    return found


class ScaledLogit(Logit):
    """The kernel of a utility that is not linear in its parameters, with no mixing."""

    def __init__(self, utility: Utility) -> None:
        self.utility = utility.unmixed()

    def terms(self, params: Floats, block: TripBlock) -> ChoiceTerms:
        """The terms of a block of trips."""
        each = np.arange(len(block.chosen))
        panel = Panel.of(self.utility, block, each, each[:, None], keep=False)
        found = panel.terms(slice(None), np.tile(params[:, None], (len(each), 1, 1)), 2)
        hessians = found.second()[..., 0]
        return ChoiceTerms(
            found.value[:, 0],
            found.gradient[..., 0].T,
            lambda weights: (weights @ hessians)[found.rows],
        )
