"""Each unit's integral over its random effects, by importance sampling.

A unit's integrand ``f`` takes the arguments ::

    base + factor @ (z, e)

Here ``e`` are independent standard normals, and ``z`` are observed standardised
residuals if the model has any. With draws ``e_r`` from a proposal of density ``q``, the
mean of ``f`` over ``e`` is estimated by ::

    sum(f(e_r) * normal_density(e_r) / q(e_r)) / sum(control(e_r) / q(e_r))

The divisor estimates the number of draws, with much the same error as the sum above it.

The parameters are those of ``z``, then ``base``, then the cells of ``factor`` that are
not always 0. The draws are of ``e`` and not of the arguments, so a cell may be 0.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration.draws import Draws, Proposal
from tumodels._optimisation.parallel import threaded

T = TypeVar("T")

# Numbers in a batch's arrays. With fewer, the threads wait for the interpreter.
_BATCH = 2**21
#: As an order of derivatives: the value alone, and single precision will do.
SINGLE_PRECISION = -1
_LOG_2PI = float(np.log(2 * np.pi))


def precision_of(order: int) -> type:
    """The float type for exponentials, which are several times faster in float32."""
    return np.float32 if order == SINGLE_PRECISION else np.float64


@dataclass(frozen=True)
class Terms:
    """A log integrand by unit and draw, with the derivatives that were asked for.

    The `gradient` is by unit, argument and draw. `rows[i, j]` is where the second
    derivative in two arguments stands in `second`. That is ``factor @ hessian`` if
    there is a factor, which is cheaper to apply after the sum over draws.
    """

    value: Floats
    gradient: Floats = field(default_factory=lambda: np.empty(0))
    hessian: Floats | None = None
    rows: Ints = field(default_factory=lambda: np.empty((0, 0), np.intp))
    factor: Floats | None = None

    def second(self, weights: Floats | None = None) -> Floats:
        """The second derivatives by draw, or their sums under columns of weights."""
        assert self.hessian is not None
        values = self.hessian if weights is None else self.hessian @ weights
        return values if self.factor is None else self.factor @ values


class Integrand(Protocol):
    """The integrands of some units, whose arrays have one shape."""

    @property
    def units(self) -> Ints:
        """The positions of its units among all."""

    @property
    def width(self) -> int:
        """The numbers that one draw of one unit takes."""

    def terms(self, some: slice | Ints, arguments: Floats, order: int) -> Terms:
        """The log integrand, at arguments by unit, argument and draw.

        It comes with its derivatives up to `order`, and has a Hessian only if that is
        2. The order may also be `SINGLE_PRECISION`.
        """


class ObservedNormals(Protocol):
    """Observed standard normals ``z`` by unit, as functions of the first parameters."""

    z: Floats

    @property
    def jacobian(self) -> Floats:
        """The derivative of ``z``, by parameter, variable and unit."""

    def curvature(self, weights: Floats, /) -> Floats:
        """The Hessian of ``sum(weights * z)``."""


class Batch(NamedTuple):
    """Some units of an integrand, with `n_draws` each, to be taken in chunks."""

    integrand: Integrand
    some: slice | Ints
    n_draws: int
    chunk: int

    @property
    def units(self) -> Ints:
        """The positions of its units among all."""
        return self.integrand.units[self.some]


class WeightedDraws(NamedTuple):
    """Draws for a batch, with the integrand and the importance weights there."""

    e: Floats
    arguments: Floats
    terms: Terms
    log_weights: Floats
    control: Floats


@dataclass(frozen=True)
class Position:
    """What all sums at some parameters share.

    The arguments are ``base + factor @ e``, where `base` is by unit and has ``z_factor
    @ z`` in it. A unit's draw ``e0`` from its proposal has moved to ``linear @ e0 +
    shift``.
    """

    base: Floats
    factor: Floats
    z_factor: Floats
    residuals: ObservedNormals | None
    linear: Floats
    shift: Floats


Summand = Callable[[Floats, WeightedDraws], list[Floats]]


@dataclass(frozen=True)
class Integral:
    """The log of each unit's mean integrand.

    Attributes
    ----------
    random
        The arguments that have a random effect.
    cells
        The effect and the column of each cell of the factor that is a parameter.
    nonlinear
        Random arguments in which the log integrand is not concave. The sum of these
        sets the width of a posterior in the others, as a random scale does.
    residuals, owners, n_known, n_first
        What gives ``z``, each unit's place in it, its size and its number of
        parameters.
    """

    integrands: Sequence[Integrand]
    n_arguments: int
    random: Ints
    cells: Ints
    nonlinear: Ints
    residuals: Callable[[Floats], ObservedNormals] | None = None
    owners: Ints | None = None
    n_known: int = 0
    n_first: int = 0

    @cached_property
    def n_units(self) -> int:
        """The number of integrals."""
        return sum(len(integrand.units) for integrand in self.integrands)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.n_first + self.n_arguments + self.cells.shape[1]

    @cached_property
    def costs(self) -> Floats:
        """The work that one draw of each unit takes."""
        costs = np.empty(self.n_units)
        for integrand in self.integrands:
            costs[integrand.units] = integrand.width + 3 * (
                self.n_arguments + len(self.cells_of_e[0])
            )
        return costs

    @cached_property
    def cells_of_e(self) -> tuple[Ints, Ints]:
        """The argument and the normal of each cell that multiplies ``e``."""
        effects, columns = self.cells[:, self.cells[1] >= self.n_known]
        return self.random[effects], columns - self.n_known

    def position(self, params: Floats, proposal: Proposal | None = None) -> Position:
        """The integral at some parameters, with the draws of a proposal moved there."""
        last, size = self.n_first + self.n_arguments, len(self.random)
        both = np.zeros((self.n_arguments, self.n_known + size))
        both[self.random[self.cells[0]], self.cells[1]] = params[last:]
        z_factor, factor = both[:, : self.n_known], both[:, self.n_known :]
        base, residuals = np.tile(params[self.n_first : last], (self.n_units, 1)), None
        if self.residuals is not None:
            residuals = self.residuals(params)
            base += residuals.z.T[self.owners] @ z_factor.T
        linear = np.broadcast_to(np.eye(size), (self.n_units, size, size))
        shift = np.zeros((self.n_units, size))
        if proposal is not None:
            linear, shift = proposal.movement(params, base, factor)
        return Position(base, factor, z_factor, residuals, linear, shift)

    def _batches(self, counts: int | Ints) -> Iterator[Batch]:
        for integrand in self.integrands:
            room = max(_BATCH // int(self.costs[integrand.units[0]]), 16)
            own = np.broadcast_to(counts, self.n_units)[integrand.units]
            for count in np.unique(own).tolist():
                members = np.flatnonzero(own == count)
                chunk = min(count, 1 << (room.bit_length() - 1))
                n_batches = min(-(-len(members) * chunk // room), len(members))
                for some in np.array_split(members, n_batches):
                    in_a_row = some[-1] - some[0] == len(some) - 1  # then no copy
                    view = slice(some[0], some[-1] + 1) if in_a_row else some
                    yield Batch(integrand, view, count, chunk)

    def by_batch(
        self, task: Callable[[Batch], T], counts: int | Ints
    ) -> list[tuple[Ints, T]]:
        """Run a task on each batch, in threads if that pays; with each one's units."""
        batches = list(self._batches(counts))
        is_large = (self.costs * counts).sum() > len(batches) * _BATCH / 4
        results = threaded(task, batches, most=None if is_large else 1)
        return [(batch.units, r) for batch, r in zip(batches, results, strict=True)]

    def by_unit(
        self, task: Callable[[Batch], Sequence[Floats]], counts: int | Ints
    ) -> list[Floats]:
        """Arrays for all units, from a task that gives them for a batch."""
        return in_unit_order(self.by_batch(task, counts))

    def sample(
        self,
        position: Position,
        draws: Draws,
        batch: Batch,
        order: int,
        stream: int = 0,
        first: int = 0,
        count: int | None = None,
    ) -> WeightedDraws:
        """Some draws of each component, by default all, and the integrand at them."""
        units, proposal = batch.units, draws.proposal
        count = count or -(-batch.n_draws // proposal.n_components)
        e, density, control = proposal.sample(
            units, draws.points(units, stream, first, count), precision_of(order)
        )
        linear = position.linear[units]
        e = linear @ e
        e += position.shift[units, :, None]
        arguments = position.factor @ e
        arguments += position.base[units, :, None]
        terms = batch.integrand.terms(batch.some, arguments, order)
        constant = np.linalg.slogdet(linear)[1] - e.shape[1] * _LOG_2PI / 2
        log_weights = terms.value - np.einsum("ndr,ndr->nr", e, e) / 2 - np.log(density)
        log_weights += constant[:, None]
        return WeightedDraws(e, arguments, terms, log_weights, control / density)

    def sums(
        self,
        position: Position,
        draws: Draws,
        batch: Batch,
        order: int,
        summand: Summand,
    ) -> tuple[Floats, list[Floats]]:
        """A batch's log integrals by stream, and posterior means over all streams.

        `summand` sums over the draws of a chunk, under the weights that it is given.
        Those are relative to the largest weight so far, so earlier sums are rescaled.
        """
        components, size = draws.proposal.n_components, len(batch.units)
        count, chunk = (-(-n // components) for n in (batch.n_draws, batch.chunk))
        top = np.full(size, -1e300)
        mass, control = np.zeros((2, len(draws.streams), size))
        totals: list[Floats] = []
        for stream in range(len(draws.streams)):
            for first in range(0, count, chunk):
                sample = self.sample(
                    position,
                    draws,
                    batch,
                    order,
                    stream,
                    first,
                    min(chunk, count - first),
                )
                higher = np.maximum(top, sample.log_weights.max(axis=1))
                fade, top = np.exp(top - higher), higher
                weights = np.exp(sample.log_weights - top[:, None])
                mass *= fade
                mass[stream] += weights.sum(axis=1)
                control[stream] += sample.control.sum(axis=1)
                parts = summand(weights, sample)
                for part, total in zip(parts, totals, strict=False):
                    part += (total.T * fade).T
                totals = parts
        pooled = mass.sum(axis=0)
        values = np.vstack([pooled / control.sum(axis=0), mass / control])
        return (top + np.log(values)).T, [(total.T / pooled).T for total in totals]

    def values(self, params: Floats, draws: Draws, order: int = 0) -> Floats:
        """Each unit's log integral: a row from all streams, then one from each."""
        position = self.position(params, draws.proposal)

        def task(batch: Batch) -> list[Floats]:
            return [self.sums(position, draws, batch, order, lambda *_: [])[0]]

        return self.by_unit(task, draws.counts)[0].T

    def means(
        self, params: Floats, draws: Draws, function: Callable[[Ints, Floats], Floats]
    ) -> Floats:
        """Posterior means of a function of units and arguments, by unit and output."""
        position = self.position(params, draws.proposal)

        def task(batch: Batch) -> list[Floats]:
            def summand(weights: Floats, sample: WeightedDraws) -> list[Floats]:
                values = function(batch.units, sample.arguments)
                return [(values @ weights[..., None])[..., 0]]

            return self.sums(position, draws, batch, 0, summand)[1]

        return self.by_unit(task, draws.counts)[0]


def in_unit_order(results: Sequence[tuple[Ints, Sequence[Floats]]]) -> list[Floats]:
    """Arrays for all units, from each batch's units and arrays."""
    units, arrays = zip(*results, strict=True)
    order = np.argsort(np.concatenate(units))
    return [np.concatenate(parts)[order] for parts in zip(*arrays, strict=True)]


@cache
def triangle(size: int) -> tuple[Ints, Ints, Ints]:
    """The rows and columns of an upper triangle, and each cell's place in it."""
    first, second = np.triu_indices(size)
    places = np.zeros((size, size), np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places
