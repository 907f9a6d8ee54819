"""The change in Marshallian consumer surplus: the area under the demand curves.

With the probability ``P[j]``, the utility ``V[j]`` and the marginal utility of money
``money[j]`` of each mode, the gain of a trip is the line integral ::

    gain = integral of sum(P[j] * dV[j] / money[j])

from the old utilities to the new. If `money` is one constant, that is the usual
``(new logsum - old logsum) / money``. Otherwise the integral depends on the path, which
is taken in two legs, each by Gauss-Legendre quadrature:

1. `_along_utility`: utilities move in a straight line, with `money` constant by mode.
   This is the whole path if utility is linear in the cost.
2. `_along_prices`: if it is not, the first leg keeps the old costs. Costs then move in
   a straight line, and the gain is ``-integral of sum(P[j] * dcost[j])``.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from tumodels._arrays import Bools, Floats
from tumodels._formulas.derivatives import VERTICAL
from tumodels._messages import Message
from tumodels._mode_choice.data.sample import with_design
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels.exceptions import DataError, SpecificationError

# Gauss-Legendre on each half of (0, 1), since demand may drop sharply in the middle.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_NODES = np.append(_NODES + 1, _NODES + 3) / 4
_WEIGHTS = np.tile(_WEIGHTS, 2) / 4
_NO_PRICE = Message(
    "no_welfare", "The cost has no effect on utility, so nothing has a value in money."
)
UNBOUNDED = Message(
    "no_welfare",
    "Demand for a mode that is added or withdrawn falls too slowly as its cost rises, "
    "so the area under it has no end within reach.",
    "For everyone, it must fall faster than 1 / cost.",
    "It does so with a negative coefficient of cost or of np.sqrt(cost) alone, or with "
    "one below -1 of np.log(cost).",
)


def _repriced(demand: Demand, rows: Bools, costs: Floats) -> Callable[[Floats], Floats]:
    """A function of the coefficients: the change in utility if `rows` had `costs`.

    `rows`, `costs` and the change are all by mode and trip.
    """
    structure, trips = demand.structure, demand.trips
    name, selected = structure.spec.cost, rows[trips.mode, trips.trip]
    data = demand.marginal_utilities.columns
    data = data.with_values(
        name, np.where(selected, costs[trips.mode, trips.trip], data.numbers(name))
    )
    moved, design = structure.encoder.using(name), trips.design.copy()
    design[moved] = structure.encoder.only(moved).encode(data)
    changed = (
        trips if not len(trips.scaling) else with_design(structure, trips, data, design)
    )
    # Only the rows and the columns that change are kept, as there are many such steps.
    moved = sorted({*moved, *structure.multipliers.columns_moved_by(name)})
    cells = np.ix_(np.array(moved, np.intp), np.flatnonzero(selected))
    old, new = trips.design[cells], design[cells]
    old_scaling, new_scaling = (t.scaling[:, selected] for t in (trips, changed))

    def added(params: Floats) -> Floats:
        exponents = trips.applies[:, moved].T * params[structure.utility.scaling]
        change = new - old
        if len(trips.scaling):
            change = new * np.exp(exponents @ new_scaling)
            change -= old * np.exp(exponents @ old_scaling)
        table = np.zeros(rows.shape)
        table[trips.mode[selected], trips.trip[selected]] = params[moved] @ change
        return table

    return added


def _halving(demand: Demand, rows: Bools, params: Floats) -> Floats:
    """The rise in cost that halves the probability of each of `rows`.

    It scales the path of a mode that enters or leaves, so that the quadrature's nodes
    lie where its demand falls.
    """
    if not rows.any():
        return np.zeros(rows.shape)
    costs = demand.attributes["travel_cost"]
    utilities = demand.trips.utilities(params)
    first = demand.kernel.log_probabilities(params, utilities)[0]
    rise = np.full(rows.shape, np.abs(costs).max() or 1.0)
    for power in 8 * 0.5 ** np.arange(12):  # a bisection of its logarithm
        moved = utilities + _repriced(demand, rows, costs + rise)(params)
        fall = first - demand.kernel.log_probabilities(params, moved)[0]
        rise *= np.exp(np.where(fall > np.log(2), -power, power))
    return rise * rows


def _missed_tail(areas: Floats) -> tuple[Floats, Bools]:
    """What the quadrature misses where demand falls as a power of an unending cost.

    `areas` is by node and row, for the rise in cost ``x = (s / (1 - s))**2``. Under a
    log cost, demand ends as ``x**-power``, so the integrand ends as a multiple of
    ``(1 - s)**(2 * power - 3)``, whose integral is known. The mask has the rows whose
    last three nodes agree on a power between 1 and 3. Below that there is no integral,
    and above it the quadrature misses nothing.
    """
    s = _NODES[-3:, None]
    x = (s / (1 - s)) ** 2
    demand = areas[-3:] / (_WEIGHTS[-3:, None] * s / (1 - s) ** 3)
    earlier, power = np.log(demand[:-1] / demand[1:]) / np.log(x[1:] / x[:-1])
    is_power = (np.abs(earlier - power) < 0.05 * (power - 1)) & (power < 3)
    exponent = 2 * power - 3
    error = 1 / (exponent + 1) - _WEIGHTS @ (1 - _NODES[:, None]) ** exponent
    return np.where(is_power, demand[-1] * x[-1] ** power * error, 0.0), is_power


class ConsumerSurplus:
    """The gain in money by trip, as a function of the design coefficients.

    Attributes
    ----------
    idle
        Whether the change leaves every utility as it was, so that the gain is 0.
    refusal
        Why the gain cannot be computed and is NaN; empty if it can.
    repriced, leaving, entering
        By mode and trip, the modes on the path of costs: those whose cost changes, and
        those that are withdrawn or added. There are none if utility is linear in cost.
        A mode whose utility ignores its cost is never among them.
    beyond
        The share of the area that lies at costs above all those in the data.
    """

    def __init__(
        self, before: Demand, after: Demand, weights: Floats, estimates: Floats
    ) -> None:
        self.before, self.after, self.weights = before, after, weights
        self.estimates = estimates
        self.beyond = 0.0
        self.old_cost, self.new_cost = (
            s.attributes["travel_cost"] for s in (before, after)
        )
        had, has = (
            s.trips.by_mode(np.ones(len(s.trips.trip))) > 0 for s in (before, after)
        )
        had &= after.possible
        self.repriced = self.leaving = self.entering = np.zeros_like(had)
        # What a formula makes of an opt-out's cost is arbitrary while that stays 0.
        opt_outs = before.marginal_utilities.kinds.opt_outs
        is_opt_out = np.array([mode in opt_outs for mode in after.table.modes])
        self._free = is_opt_out[:, None] & (self.old_cost == 0) & (self.new_cost == 0)
        old, new = (
            s.trips.utilities(estimates)[:, after.possible] for s in (before, after)
        )
        # Rows in another order are summed in another order, to the last bit.
        self.idle = np.allclose(old, new, rtol=1e-14, atol=1e-14)
        refusals = {} if self.idle else before.marginal_utilities.refusals
        self.refusal = refusals.get(before.structure.spec.cost)
        is_repriced = (had & has & (self.old_cost != self.new_cost)).any()
        needs_price = not self.refusal and (is_repriced or not self.idle)
        if needs_price and not self._has_price(before, estimates).any():
            self.idle, self.refusal = False, _NO_PRICE
        if self.idle or self.refusal:
            return
        if not (before.is_linear and after.is_linear):
            was_priced, is_priced = (
                self._has_price(s, estimates) & ~self._free for s in (before, after)
            )
            self.repriced = had & has & (self.old_cost != self.new_cost)
            self.repriced &= was_priced | is_priced
            self.leaving = had & ~has & was_priced
            self.entering = has & ~had & is_priced
        try:
            if not np.isfinite(self(estimates)).all():
                self.refusal = UNBOUNDED
        except (DataError, SpecificationError) as error:
            self.refusal = Message(
                "no_welfare",
                "The utility is needed at costs where it is not defined.",
                advice=str(error),
            )

    @staticmethod
    def _utility_of_money(demand: Demand, params: Floats) -> Floats:
        """Minus the derivative of utility in the cost, by mode and trip."""
        return demand.trips.by_mode(demand.marginal_utilities.utility_of_money(params))

    @classmethod
    def _has_price(cls, demand: Demand, params: Floats) -> Bools:
        """By mode and trip, whether a higher cost would change the utility.

        That includes a cost of 0 under a multiplier with the log of the cost.
        """
        name, trips = demand.structure.spec.cost, demand.trips
        priced = cls._utility_of_money(demand, params) != 0
        if demand.structure.multipliers.columns_moved_by(name):
            undefined = ~demand.marginal_utilities.unidentified(name)
            undefined[demand.marginal_utilities.derivative(name).rows] = False
            priced[trips.mode[undefined], trips.trip[undefined]] = True
        return priced

    def _choice(self, params: Floats, utilities: Floats) -> tuple[Floats, Floats]:
        """The probabilities by mode and trip, and each trip's logsum."""
        log_p, log_sum = self.after.kernel.log_probabilities(params, utilities)
        return np.exp(log_p), log_sum

    def _money(self, params: Floats, old: Floats) -> Floats:
        """The marginal utility of money by mode and trip, to use on the first leg.

        It is the mean of the values before and after, or the old value for a repriced
        mode. A mode that has none, such as walking or an opt-out, takes the
        probability-weighted mean of its trip, or else that of all trips.
        """
        first, second = (
            self._utility_of_money(s, params) for s in (self.before, self.after)
        )
        both = (first != 0) & (second != 0) & ~self.repriced
        money = np.where(
            both, (first + second) / 2, np.where(first != 0, first, second)
        )
        known = (money != 0) & (np.abs(money) < VERTICAL**0.5) & ~self._free
        shares = (np.nan_to_num(self._choice(params, old)[0]) + 1e-300) * known
        mass = shares.sum(axis=0)
        total = (shares * money).sum(axis=0)
        mean = np.where(
            mass > 0, total / mass, total @ self.weights / (mass @ self.weights)
        )
        return np.where(known, money, mean)

    def _along_utility(self, params: Floats, old: Floats, new: Floats) -> Floats:
        """The gain by trip as the utilities move from `old` to `new`.

        On the path ``V(s) = old + s * (new - old)``, with ``rate = dV / ds`` ::

            parts[j] = integral of P[j](s) * rate[j] over 0 < s < 1
            gain     = sum(parts / money)

        A mode that leaves has ``V(s) = old + log(1 - s)``, and one that enters has
        ``new + log(s)``. The parts must add up to the `change` in the logsum, which
        corrects the error of the quadrature.
        """
        gain = np.zeros(old.shape[1])
        moved = (old != new).any(axis=0) & self.after.possible
        if not moved.any():
            return gain
        money = self._money(params, old)[:, moved]
        old = old[:, moved]
        new = new[:, moved]
        change = self._choice(params, new)[1] - self._choice(params, old)[1]
        if np.allclose(money, money[0], rtol=1e-12, atol=0):
            gain[moved] = change / money[0]
            return gain
        had = np.isfinite(old)
        has = np.isfinite(new)
        parts = np.zeros(old.shape)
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
        """The change in the scenario's utilities if repriced modes kept their cost."""
        return _repriced(self.after, self.repriced, self.old_cost)

    @cached_property
    def _price_path(
        self,
    ) -> list[tuple[Floats, Bools, list[Callable[[Floats], Floats]]]]:
        """The path of the costs, at each node ``s`` of the quadrature.

        A repriced mode costs ``old_cost + shift * s**2 * (3 - 2 * s)``. One that leaves
        costs ``old_cost + scale * (s / (1 - s))**2``, which rises without end, and one
        that enters comes down the same curve to its new cost. Each node has ``dcost /
        ds``, whether the cost is above all in the data, and the `_repriced` functions.
        """
        scale = _halving(self.before, self.leaving, self.estimates)
        scale += _halving(self.after, self.entering, self.estimates)
        shift = (self.new_cost - self.old_cost) * self.repriced
        path = []
        for s in _NODES:
            # The nodes crowd toward both ends, where a root or a log is steepest.
            costs = self.old_cost + shift * s * s * (3 - 2 * s)
            rates = shift * 6 * s * (1 - s)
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
        """By mode and trip, whether the cost moves on the second leg."""
        return self.repriced | self.leaving | self.entering

    def _along_prices(self, params: Floats, utilities: Floats) -> Floats:
        """The gain ``-integral of sum(P * dcost / ds)`` by trip, on the `_price_path`.

        It is NaN if the node at the highest cost still holds over 0.1% of the area of
        the modes that enter or leave, since the integral then seems to diverge. Rows
        whose `_missed_tail` is known do not count toward that.
        """
        areas = np.empty((len(_NODES), self._moving.sum()))
        for node, (rates, _, moves) in enumerate(self._price_path):
            moved = utilities + sum(move(params) for move in moves)
            demand = self._choice(params, moved)[0][self._moving]
            areas[node] = -_WEIGHTS[node] * rates * demand
        unending = (self.leaving | self.entering)[self._moving]
        tails = 0.0
        for modes, outward in ((self.leaving, areas), (self.entering, areas[::-1])):
            rows = modes[self._moving]
            missed, is_known = _missed_tail(outward[:, rows])
            outward[-1, rows] += missed
            tails += np.abs(outward[-1, rows][~is_known]).sum()
        area = np.sum(areas, axis=0)
        if params is self.estimates and unending.any():
            far = [part[1] for part in self._price_path]
            self.beyond = float(
                np.abs(np.multiply(areas, far)).sum() / np.abs(areas).sum()
            )
        if tails > 1e-3 * np.abs(area[unending]).sum():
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
