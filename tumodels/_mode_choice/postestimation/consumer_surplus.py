"""What a change to their trips is worth to travellers, in money.

This is the area under the demand curves. With one marginal utility of money it is
the change in the logsum over that. Otherwise prices move along a straight line, and
any other gain in a mode's utility counts at that mode's own marginal utility.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._formulas.derivatives import VERTICAL
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels.exceptions import DataError, SpecificationError

# Gauss-Legendre on each half of (0, 1), since demand may drop sharply in the middle.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_NODES, _WEIGHTS = np.append(_NODES + 1, _NODES + 3) / 4, np.tile(_WEIGHTS, 2) / 4
_UNBOUNDED = (
    "Demand for a mode that is added or withdrawn does not vanish as its cost rises, "
    "so the area under it has no end. Use a cost term that keeps falling, such as "
    "cost or np.sqrt(cost)."
)


def _repriced(demand: Demand, rows: Bools, costs: Floats) -> Callable[[Floats], Floats]:
    """What other costs on some rows add to their utility, by mode and trip."""
    structure, trips = demand.structure, demand.trips
    positions, own = (
        structure.encoder.using(structure.spec.cost),
        rows[trips.mode, trips.trip],
    )
    data = demand.marginal_utilities.columns
    new = np.where(
        own, costs[trips.mode, trips.trip], data.numbers(structure.spec.cost)
    )
    design = structure.encoder.only(positions).encode(
        data.with_values(structure.spec.cost, new)
    )
    change, cells = (
        (design - trips.design[positions])[:, own],
        (trips.mode[own], trips.trip[own]),
    )

    def added(params: Floats) -> Floats:
        table = np.zeros(rows.shape)
        table[cells] = params[positions] @ change
        return (
            table * trips.by_mode(trips.scales(params)) if len(trips.scaling) else table
        )

    return added


def _halving(demand: Demand, rows: Bools, params: Floats) -> Floats:
    """The rise in cost that halves each row's demand, where nodes are then needed."""
    if not rows.any():
        return np.zeros(rows.shape)
    costs, utilities = demand.attributes["travel_cost"], demand.trips.utilities(params)
    first = demand.kernel.log_probabilities(params, utilities)[0]
    rise = np.full(rows.shape, np.abs(costs).max() or 1.0)
    for power in 8 * 0.5 ** np.arange(12):  # a bisection of its logarithm
        moved = utilities + _repriced(demand, rows, costs + rise)(params)
        fall = first - demand.kernel.log_probabilities(params, moved)[0]
        rise *= np.exp(np.where(fall > np.log(2), -power, power))
    return rise * rows


class ConsumerSurplus:
    """The gain by trip, as a function of the coefficients; NaN with a `refusal`.

    `beyond` is the share of the area that lies at costs above all those in the data.
    """

    def __init__(
        self, before: Demand, after: Demand, weights: Floats, estimates: Floats
    ) -> None:
        self.before, self.after, self.weights = before, after, weights
        self.estimates, self.beyond = estimates, 0.0
        self.old_cost, self.new_cost = (
            s.attributes["travel_cost"] for s in (before, after)
        )
        had, has = (
            s.trips.by_mode(np.ones(len(s.trips.trip))) > 0 for s in (before, after)
        )
        had &= after.possible
        self.repriced = self.leaving = self.entering = np.zeros_like(had)
        old, new = (
            s.trips.utilities(estimates)[:, after.possible] for s in (before, after)
        )
        # Rows in another order are summed in another order, to the last bit.
        self.idle = np.allclose(old, new, rtol=1e-14, atol=1e-14)
        refusals = {} if self.idle else before.marginal_utilities.refusals
        self.refusal = refusals.get(before.structure.spec.cost, "")
        if self.idle or self.refusal:
            return
        if not (before.is_linear and after.is_linear):
            self.repriced = had & has & (self.old_cost != self.new_cost)
            self.leaving = had & ~has & (self._slopes(before, estimates) != 0)
            self.entering = has & ~had & (self._slopes(after, estimates) != 0)
        try:
            if not np.isfinite(self(estimates)).all():
                self.refusal = _UNBOUNDED
        except (DataError, SpecificationError) as error:
            self.refusal = (
                f"The utility is needed at costs where it is not defined: {error}"
            )

    @staticmethod
    def _slopes(demand: Demand, params: Floats) -> Floats:
        return demand.trips.by_mode(demand.marginal_utilities.utility_of_money(params))

    def _choice(self, params: Floats, utilities: Floats) -> tuple[Floats, Floats]:
        log_p, log_sum = self.after.kernel.log_probabilities(params, utilities)
        return np.exp(log_p), log_sum

    def _money(self, params: Floats, old: Floats) -> Floats:
        """The marginal utility of money by mode and trip.

        A mode that has none takes its trip's mean, or else that of all trips.
        """
        first, second = (self._slopes(s, params) for s in (self.before, self.after))
        both = (first != 0) & (second != 0) & ~self.repriced
        money = np.where(
            both, (first + second) / 2, np.where(first != 0, first, second)
        )
        known = (money != 0) & (np.abs(money) < VERTICAL**0.5)
        shares = (np.nan_to_num(self._choice(params, old)[0]) + 1e-300) * known
        mass, total = shares.sum(axis=0), (shares * money).sum(axis=0)
        mean = np.where(
            mass > 0, total / mass, total @ self.weights / (mass @ self.weights)
        )
        return np.where(known, money, mean)

    def _along_utility(self, params: Floats, old: Floats, new: Floats) -> Floats:
        gain, moved = (
            np.zeros(old.shape[1]),
            (old != new).any(axis=0) & self.after.possible,
        )
        if not moved.any():
            return gain
        money, old, new = (
            self._money(params, old)[:, moved],
            old[:, moved],
            new[:, moved],
        )
        change = self._choice(params, new)[1] - self._choice(params, old)[1]
        if np.allclose(money, money[0], rtol=1e-12, atol=0):
            gain[moved] = change / money[0]
            return gain
        had, has, parts = np.isfinite(old), np.isfinite(new), np.zeros(old.shape)
        for s, weight in zip(_NODES, _WEIGHTS, strict=True):
            fading = np.where(had, old + np.log1p(-s), new + np.log(s))
            rate = np.where(had & has, new - old, np.where(had, 1 / (s - 1), 1 / s))
            utilities = np.where(had & has, old + s * (new - old), fading)
            parts += weight * rate * self._choice(params, utilities)[0]
        # The logsum is exact, so what the quadrature misses counts at the mean rate.
        sizes = np.abs(parts) + 1e-300
        mean = (sizes / money).sum(axis=0) / sizes.sum(axis=0)
        gain[moved] = (parts / money).sum(axis=0) + (change - parts.sum(axis=0)) * mean
        return gain

    @cached_property
    def _at_old_prices(self) -> Callable[[Floats], Floats]:
        return _repriced(self.after, self.repriced, self.old_cost)

    @cached_property
    def _price_path(
        self,
    ) -> list[tuple[Floats, Bools, list[Callable[[Floats], Floats]]]]:
        """At each node: how fast costs move, which are far out, and their utility.

        A mode leaves as its cost rises without end, and enters the other way.
        """
        scale = _halving(self.before, self.leaving, self.estimates)
        scale += _halving(self.after, self.entering, self.estimates)
        shift, path = (self.new_cost - self.old_cost) * self.repriced, []
        for s in _NODES:
            # The nodes crowd toward both ends, where a root or a log is steepest.
            costs, rates = (
                self.old_cost + shift * s * s * (3 - 2 * s),
                shift * 6 * s * (1 - s),
            )
            for rows, base, u, sign in (
                (self.leaving, self.old_cost, s, 1),
                (self.entering, self.new_cost, 1 - s, -1),
            ):
                costs = np.where(rows, base + scale * (u / (1 - u)) ** 2, costs)
                rates = np.where(rows, sign * 2 * scale * u / (1 - u) ** 3, rates)
            sides = (
                (self.before, self.leaving),
                (self.after, self.repriced | self.entering),
            )
            moves = [
                _repriced(demand, rows, costs) for demand, rows in sides if rows.any()
            ]
            far = costs[self._moving] > max(self.old_cost.max(), self.new_cost.max())
            path.append((rates[self._moving], far, moves))
        return path

    @cached_property
    def _moving(self) -> Bools:
        return self.repriced | self.leaving | self.entering

    def _along_prices(self, params: Floats, utilities: Floats) -> Floats:
        areas = []
        for weight, (rates, _, moves) in zip(_WEIGHTS, self._price_path, strict=True):
            moved = utilities + sum(move(params) for move in moves)
            areas.append(-weight * rates * self._choice(params, moved)[0][self._moving])
        unending = (self.leaving | self.entering)[self._moving]
        tails = np.abs(
            areas[0] * self.entering[self._moving]
            + areas[-1] * self.leaving[self._moving]
        )
        area = np.sum(areas, axis=0)
        if params is self.estimates and unending.any():
            far = [part[1] for part in self._price_path]
            self.beyond = float(
                np.abs(np.multiply(areas, far)).sum() / np.abs(areas).sum()
            )
        if tails.sum() > 1e-3 * np.abs(area[unending]).sum():
            area[:] = np.nan
        return np.bincount(
            np.nonzero(self._moving)[1], area, utilities.shape[1]
        ).astype(float)

    @np.errstate(all="ignore")
    def __call__(self, params: Floats) -> Floats:
        """The gain of each trip; 0 where no mode is left."""
        if self.idle or self.refusal:
            return np.full(len(self.weights), 0.0 if self.idle else np.nan)
        old, new = (
            demand.trips.utilities(params) for demand in (self.before, self.after)
        )
        if not self._moving.any():
            return self._along_utility(params, old, new)
        middle = np.where(self.leaving, old, new + self._at_old_prices(params))
        # What is left of a change of price alone is rounding.
        middle = np.where(np.isclose(middle, old, rtol=1e-13, atol=1e-13), old, middle)
        first = self._along_utility(
            params, old, np.where(self.entering, -np.inf, middle)
        )
        return first + self._along_prices(params, np.where(self.leaving, old, new))
