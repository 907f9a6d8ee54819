"""Each unit's integral over its normal effects, with derivatives.

The integrand has inputs ``base + A @ (z, e)``, where A has `cholesky` on the inputs
that are random. Its parameters are those of z, the base and A's cells, in that order.

Points stand in the space of e, so a loading may be 0. They follow each posterior:
they are centred on it at some parameters, and move with its mean around those.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Protocol

import numpy as np

from tumodels._arrays import Floats, Ints
from tumodels._integration import points as qmc
from tumodels._optimisation.likelihood import Evaluation
from tumodels._optimisation.parallel import threaded

# Numbers in a batch's arrays. With fewer, the threads wait for the interpreter.
_BATCH = 2**21
_ENOUGH = 600  # degrees of freedom for the error of the integrals
_STRAIGHT = 2.0  # a bend goes straight on from this log factor above the mode


@dataclass(frozen=True)
class Terms:
    """A log integrand by unit and point, and derivatives in its inputs between them.

    `rows[i, j]` is where the second derivative in two inputs stands in `hessian`,
    or in ``factor @ hessian`` if there is a factor: that is cheaper after the sum.
    """

    value: Floats
    gradient: Any = None
    hessian: Any = None
    rows: Any = None
    factor: Any = None

    def second(self, weights: Floats | None = None) -> Floats:
        """The second derivatives by point, or their sums under some weights."""
        found = self.hessian if weights is None else self.hessian @ weights
        return found if self.factor is None else self.factor @ found


class Piece(Protocol):
    """The integrands of some units. `width` is the numbers that a point takes."""

    @property
    def units(self) -> Ints:
        """Their positions."""

    @property
    def width(self) -> int:
        """The numbers that one point of one unit takes."""

    def terms(self, some: slice, inputs: Floats, order: int) -> Terms:
        """For some of the units, at inputs by unit, input and point."""


class Known(Protocol):
    """Observed standard normals by unit, as functions of the first parameters."""

    z: Floats

    @property
    def jacobian(self) -> Floats:
        """By parameter, variable and unit."""

    def curvature(self, pull: Floats) -> Floats:
        """The Hessian of ``sum(pull * z)``."""


@dataclass(frozen=True)
class Bend:
    """A shear that bends the points along the ridge of a posterior.

    Other inputs trade off against a skewed one's exponential, not against the input
    itself. `lean` gives the skewed inputs from e, and `directions` leave them alone.
    """

    lean: Floats
    mode: Floats
    directions: Floats

    def at(self, units: Ints, e: Floats) -> tuple[Floats, Floats]:
        """What it adds to e, and how fast that grows in each skewed input."""
        gaps = self.lean @ (e - self.mode[units, :, None])
        below = np.minimum(gaps, _STRAIGHT)
        slopes = np.expm1(below)
        return self.directions[units] @ (
            slopes - below + slopes * (gaps - below)
        ), slopes


@dataclass(frozen=True)
class Points:
    """Where each unit's points stand: ``mean + root @ t``, for t of `qmc`.

    Away from the `centre` they move by `transport` times the change in parameters.
    `metric` gives the mean square of what such a change does to their log weights.
    That misses how a spread that grows from 0 narrows the posteriors: `narrowing`.
    """

    centre: Floats
    mean: Floats
    root: Floats
    transport: Floats
    metric: Floats
    draws: int
    seed: int
    stream: int = 0
    bend: Bend | None = None
    rough: bool = False
    narrowing: Floats | None = None

    def strain(self, params: Floats) -> float:
        """How much some parameters distort the weights; 1 is a great deal."""
        change = params - self.centre
        second = 0 if self.narrowing is None else change @ self.narrowing @ change
        return float(np.sqrt(abs(change @ self.metric @ change) + second**2 / 2))

    @cached_property
    def shifts(self) -> qmc.Bits:
        """Each unit's randomisation."""
        return qmc.shifts(self.seed, self.stream, *self.mean.shape)


@dataclass(frozen=True)
class Place:
    """The integral at some parameters: its loadings, and z with the points' moves."""

    points: Points
    cholesky: Floats
    shifts: Floats
    location: Floats
    known: Known | None


@dataclass(frozen=True)
class Integral:
    """The log of each unit's mean integrand. `random` has the inputs with effects.

    The `skewed` ones among them may have a long, low shelf in their posterior, as a
    lognormal has toward 0. `known` gives z, and `owners` each unit's place in it.
    """

    pieces: Sequence[Piece]
    n_inputs: int
    random: Ints
    cells: Ints
    skewed: Ints
    known: Callable[[Floats], Known] | None = None
    owners: Any = None
    n_known: int = 0
    n_first: int = 0

    @cached_property
    def n_units(self) -> int:
        """The number of integrals."""
        return sum(len(piece.units) for piece in self.pieces)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.n_first + self.n_inputs + self.cells.shape[1]

    @cached_property
    def _local(self) -> tuple[Ints, Ints]:
        """A unit's own parameters: of each, the input and the factor in (1, e)."""
        rows, columns = self.cells[:, self.cells[1] >= self.n_known]
        return (
            np.append(np.arange(self.n_inputs), self.random[rows]),
            np.append(np.zeros(self.n_inputs, np.intp), columns - self.n_known + 1),
        )

    def place(self, params: Floats, points: Points) -> Place:
        """What all sums at some parameters share."""
        first, count = self.n_first + self.n_inputs, len(self.random)
        cholesky = np.zeros((self.n_inputs, self.n_known + count))
        cholesky[self.random[self.cells[0]], self.cells[1]] = params[first:]
        shifts, known = points.transport @ (params - points.centre), None
        if self.known is not None:
            known = self.known(params)
            shifts = np.hstack([known.z.T[self.owners], shifts])
        location = params[self.n_first : first] + shifts @ cholesky.T
        return Place(points, cholesky, shifts, location, known)

    def batches(self, draws: int) -> Iterator[tuple[Piece, slice, int]]:
        """Pieces with some of their units, and how many points to take at a time."""
        for piece in self.pieces:
            width = piece.width + 3 * len(self._local[0])
            room = max(_BATCH // width, 16)
            chunk = min(draws, 1 << (room.bit_length() - 1))
            count = len(piece.units)
            step = -(-count // -(-count * chunk // room))
            for first in range(0, count, step):
                yield piece, slice(first, first + step), chunk

    def sums(
        self,
        place: Place,
        summand: Callable[[Floats, Terms, Floats, Floats], list[Floats]],
        order: int,
        batch: tuple[Piece, slice, int],
    ) -> tuple[Ints, Floats, list[Floats]]:
        """A batch's units, their log integrals, and posterior means.

        `summand` takes weights, terms, e and the inputs, and sums over the points.
        """
        (piece, some, chunk), points = batch, place.points
        units = piece.units[some]
        root, moved = points.root[units], place.shifts[units, self.n_known :, None]
        top, mass, flat = np.full(len(units), -1e300), 0.0, 0.0
        totals: list[Any] = []
        for first in range(0, points.draws, chunk):
            bits = qmc.sobol(len(self.random), first, chunk)[:, : points.draws - first]
            t, density = qmc.spread(bits ^ points.shifts[units], len(self.skewed))
            e = root @ t + points.mean[units, :, None]
            if points.bend is not None:
                e += points.bend.at(units, e)[0]
            inputs = place.cholesky[:, self.n_known :] @ e
            inputs += place.location[units, :, None]
            terms = piece.terms(some, inputs, order)
            logs = terms.value - density - _squares(e + moved) / 2
            # Over the same points' integral of a normal, which has most of the error.
            flat += np.exp(-density - _squares(t) / 2).sum(axis=1)
            higher = np.maximum(top, logs.max(axis=1))
            fade, top = np.exp(top - higher), higher
            weights = np.exp(logs - top[:, None])
            mass = mass * fade + weights.sum(axis=1)
            parts = summand(weights, terms, e, inputs)
            for part, total in zip(parts, totals, strict=False):
                part += (total.T * fade).T
            totals = parts
        volume = np.linalg.slogdet(root)[1]
        value = top + np.log(mass / flat) + volume
        return units, value, [(total.T / mass).T for total in totals]

    def gathered(self, task: Callable[[Any], Any], draws: int) -> list[Floats]:
        """Arrays by unit, from a task that gives a batch's units and its parts."""
        batches = list(self.batches(draws))
        work = draws * sum(len(piece.units) * piece.width for piece in self.pieces)
        run = threaded if work > len(batches) * _BATCH / 4 else _in_turn
        units, *parts = zip(*run(task, batches), strict=True)
        order = np.argsort(np.concatenate(units))
        return [np.concatenate(part)[order] for part in parts]

    def means(
        self, params: Floats, points: Points, function: Callable[[Ints, Floats], Floats]
    ) -> Floats:
        """Posterior means of a function of units and inputs, by unit and output."""
        place = self.place(params, points)

        def task(batch: Any) -> tuple[Ints, Floats]:
            units = batch[0].units[batch[1]]

            def summand(weights: Floats, _: Any, e: Floats, x: Floats) -> list[Floats]:
                return [(function(units, x) @ weights[..., None])[..., 0]]

            return units, self.sums(place, summand, 0, batch)[2][0]

        return self.gathered(task, points.draws)[0]

    def values(self, params: Floats, points: Points) -> Floats:
        """Each unit's log integral."""
        task = partial(self.sums, self.place(params, points), lambda *_: [], 0)
        return self.gathered(lambda batch: task(batch)[:2], points.draws)[0]

    def moments(self, weights: Floats, terms: Terms, e: Floats, _: Any) -> list[Floats]:
        """Sums of the scores in a unit's own parameters and of -e, and second ones."""
        inputs, factors = (part[self.n_inputs :] for part in self._local)
        own = terms.gradient[:, inputs] * e[:, factors - 1]
        scores = np.concatenate([terms.gradient, own, -e], axis=1)
        weighted = scores * weights[:, None]
        sums = [weighted.sum(axis=2), weighted @ scores.swapaxes(1, 2)]
        if terms.hessian is not None:
            first, second, rows = triangle(len(self.random) + 1)
            factor = np.concatenate([np.ones_like(e[:, :1]), e], axis=1)
            products = (factor * weights[:, None])[:, first] * factor[:, second]
            table, (inputs, factors) = (
                terms.second(products.swapaxes(1, 2)),
                self._local,
            )
            cells = terms.rows[np.ix_(inputs, inputs)], rows[np.ix_(factors, factors)]
            sums[1][:, : len(inputs), : len(inputs)] += table[:, cells[0], cells[1]]
        return sums

    def jacobians(self, place: Place, units: Ints) -> tuple[Floats, Floats]:
        """Of some units' `shifts`, and of their own parameters with their moves."""
        count, own = self.n_inputs, len(self._local[0])
        of_shifts = np.zeros((len(units), place.shifts.shape[1], self.size))
        of_shifts[:, self.n_known :] = place.points.transport[units]
        if place.known is not None:
            of_z = place.known.jacobian[..., self.owners[units]].T
            of_shifts[:, : self.n_known, : self.n_first] = of_z
        jacobian = np.zeros((len(units), own + len(self.random), self.size))
        jacobian[:, :count] = place.cholesky @ of_shifts
        jacobian[:, :count, self.n_first : self.n_first + count] += np.eye(count)
        cells = np.arange(self.n_first + count, self.size)
        moved = place.shifts[units][:, self.cells[1]]
        jacobian[:, self.random[self.cells[0]], cells] += moved
        jacobian[:, np.arange(count, own), cells[self.cells[1] >= self.n_known]] = 1
        jacobian[:, own:] = of_shifts[:, self.n_known :]
        return of_shifts, jacobian

    def evaluate(
        self, params: Floats, points: Points, weights: Floats
    ) -> tuple[Floats, Floats, Evaluation]:
        """Each unit's log integral and gradient, and their weighted sum."""
        place, count = self.place(params, points), len(self.random)
        if place.known is not None:
            _ = place.known.jacobian  # once, before the threads ask for it
        hessians = {}

        def task(batch: Any) -> tuple[Ints, Floats, Floats, Floats]:
            units, value, (mean, second) = self.sums(place, self.moments, 2, batch)
            second -= mean[:, :, None] * mean[:, None]
            second[:, -count:, -count:] -= np.eye(count)
            mean[:, -count:] -= place.shifts[units, self.n_known :]
            of_shifts, jacobian = self.jacobians(place, units)
            own = weights[units]
            right = ((second * own[:, None, None]) @ jacobian).reshape(-1, self.size)
            hessian = jacobian.reshape(-1, self.size).T @ right
            # An input is a loading times a shift, and both move.
            pull = mean[:, self.random[self.cells[0]]] * own[:, None]
            cross = np.einsum("nc,ncp->cp", pull, of_shifts[:, self.cells[1]])
            hessian[-len(cross) :] += cross
            hessian[:, -len(cross) :] += cross.T
            hessians[int(units[0])] = hessian
            on_z = mean[:, : self.n_inputs] @ place.cholesky[:, : self.n_known]
            return units, value, (mean[:, None] @ jacobian)[:, 0], on_z

        values, scores, on_z = self.gathered(task, points.draws)
        hessian = np.sum([hessians[key] for key in sorted(hessians)], axis=0)
        if place.known is not None:
            pull = np.zeros_like(place.known.z)
            pull[:, self.owners] = on_z.T * weights
            hessian[: self.n_first, : self.n_first] += place.known.curvature(pull)
        total = Evaluation(float(values @ weights), weights @ scores, hessian)
        return values, scores.T, total

    def error(
        self, params: Floats, points: Points, weights: Floats, own: Floats | None = None
    ) -> float:
        """The standard error of the weighted sum, from other shifts of the points.

        Their `own` values, if known, save a pass.
        """
        # Each unit gives an independent estimate, so many units need few passes.
        streams = range(2 + (own is not None), 3 + min(-(-_ENOUGH // self.n_units), 16))
        found = [self.values(params, replace(points, stream=s)) for s in streams]
        found += [] if own is None else [own]
        return float(np.sqrt(np.var(found, axis=0, ddof=1) @ weights**2))


@np.errstate(all="ignore")
def _in_turn(task: Callable[[Any], Any], batches: list[Any]) -> list[Any]:
    return list(map(task, batches))


def _squares(points: Floats) -> Floats:
    return np.einsum("ndr,ndr->nr", points, points)


@cache
def triangle(size: int) -> tuple[Ints, Ints, Ints]:
    """The rows and columns of an upper triangle, and each cell's place in it."""
    first, second = np.triu_indices(size)
    places = np.zeros((size, size), np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places
