"""Closed forms of the time assignment model, as plain numpy functions.

A worker maximises ``theta_w log(Tw) + log(free time) + Phi log(free money)``.
Arguments broadcast against each other. Durations share one unit, any unit, and
here ``wage`` and the values of time are money per that unit. Where a worker has
no interior optimum the result is NaN.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "activity_time",
    "alpha_beta",
    "compensating_variation",
    "conditional_indirect_utility",
    "expense",
    "from_alpha_beta",
    "indirect_utility",
    "multipliers",
    "value_of_leisure",
    "value_of_work",
    "work_time",
]

_Floats = NDArray[np.float64]


def _floats(*values: ArrayLike) -> list[Any]:
    return [np.asarray(value, dtype=float) for value in values]


def _solve_work(
    theta_w: Any, Phi: Any, available: Any, required: Any
) -> tuple[_Floats, _Floats]:
    """Optimal work and the root of the discriminant, given A and m."""
    by_time, by_money = (Phi + theta_w) * available, (1 + theta_w) * required
    product = required * available
    b = by_time + by_money
    # This is b^2 - 4 S theta_w m A, written as a sum so that nothing cancels.
    root = np.sqrt((by_time - by_money) ** 2 + 4 * Phi * product)
    # The second form is the same root, and stays finite through S = 0.
    work = np.where(
        b > 0,
        (b + root) / (2 * (1 + Phi + theta_w)),
        2 * theta_w * product / (b - root),
    )
    interior = (work > np.maximum(required, 0)) & (work < available) & (Phi > 0)
    return np.where(interior, work, np.nan), root


def _optimum(*worker: ArrayLike) -> tuple[_Floats, _Floats, _Floats]:
    """Work, free time and free money, from the arguments of `work_time`."""
    theta_w, Phi, wage, time, expenses, total = _floats(*worker)
    with np.errstate(all="ignore"):
        required = np.where(wage > 0, expenses / wage, np.nan)
        work, _ = _solve_work(theta_w, Phi, total - time, required)
    return work[()], total - time - work, wage * work - expenses


def work_time(
    theta_w: ArrayLike,
    Phi: ArrayLike,
    wage: ArrayLike,
    committed_time: ArrayLike,
    committed_expenses: ArrayLike,
    total_time: ArrayLike = 168.0,
) -> _Floats:
    """Optimal time assigned to work, for either sign of ``1 + Phi + theta_w``.

    Parameters
    ----------
    theta_w : array_like
        Exponent of work.
    Phi : array_like
        Sum of the exponents of the free expenses; positive.
    wage : array_like
        Money per unit of time.
    committed_time : array_like
        Time that the worker cannot reassign.
    committed_expenses : array_like
        Money that the worker cannot reassign, net of non-labour income.
    total_time : array_like
        Length of the period.

    Returns
    -------
    ndarray
        ``Tw*``.
    """
    worker = theta_w, Phi, wage, committed_time, committed_expenses, total_time
    return _optimum(*worker)[0]


def activity_time(
    theta_i: ArrayLike,
    work: ArrayLike,
    committed_time: ArrayLike,
    total_time: ArrayLike = 168.0,
) -> _Floats:
    """Time assigned to a free activity.

    Parameters
    ----------
    theta_i : array_like
        Exponent of the activity, which is its share of free time.
    work : array_like
        Time assigned to work.
    committed_time, total_time : array_like
        As in `work_time`.

    Returns
    -------
    ndarray
        ``Ti*``.
    """
    share, work, time, total = _floats(theta_i, work, committed_time, total_time)
    return share * (total - time - work)


def expense(
    phi_j: ArrayLike,
    Phi: ArrayLike,
    work: ArrayLike,
    wage: ArrayLike,
    committed_expenses: ArrayLike,
) -> _Floats:
    """Money spent on a free expense.

    Parameters
    ----------
    phi_j : array_like
        Exponent of the expense; ``phi_j / Phi`` is its share of free money.
    Phi, wage, committed_expenses : array_like
        As in `work_time`.
    work : array_like
        Time assigned to work.

    Returns
    -------
    ndarray
        ``Ej*``.
    """
    part, whole, hours, rate, bills = _floats(
        phi_j, Phi, work, wage, committed_expenses
    )
    return part / whole * (rate * hours - bills)


def multipliers(
    theta_w: ArrayLike,
    Phi: ArrayLike,
    wage: ArrayLike,
    committed_time: ArrayLike,
    committed_expenses: ArrayLike,
    total_time: ArrayLike = 168.0,
) -> tuple[_Floats, _Floats]:
    """Marginal utilities of time and of money at the optimum.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`.

    Returns
    -------
    tuple of ndarray
        ``mu`` and ``lambda``.
    """
    worker = theta_w, Phi, wage, committed_time, committed_expenses, total_time
    _, free_time, free_money = _optimum(*worker)
    return 1 / free_time, np.divide(Phi, free_money)


def value_of_leisure(
    theta_w: ArrayLike,
    Phi: ArrayLike,
    wage: ArrayLike,
    committed_time: ArrayLike,
    committed_expenses: ArrayLike,
    total_time: ArrayLike = 168.0,
) -> _Floats:
    """Value of leisure (VoL), ``mu / lambda``.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`.

    Returns
    -------
    ndarray
        The wage plus `value_of_work`.
    """
    worker = theta_w, Phi, wage, committed_time, committed_expenses, total_time
    mu, lambda_ = multipliers(*worker)
    return mu / lambda_


def value_of_work(
    theta_w: ArrayLike,
    Phi: ArrayLike,
    wage: ArrayLike,
    committed_time: ArrayLike,
    committed_expenses: ArrayLike,
    total_time: ArrayLike = 168.0,
) -> _Floats:
    """Value of time assigned to work (VTAW): its marginal utility, in money.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`.

    Returns
    -------
    ndarray
        Of the sign of ``theta_w``.
    """
    worker = theta_w, Phi, wage, committed_time, committed_expenses, total_time
    work, _, free_money = _optimum(*worker)
    return np.divide(*_floats(theta_w, Phi)) * free_money / work


def indirect_utility(
    theta_w: ArrayLike,
    Phi: ArrayLike,
    wage: ArrayLike,
    committed_time: ArrayLike,
    committed_expenses: ArrayLike,
    total_time: ArrayLike = 168.0,
) -> _Floats:
    """Log utility at the optimum.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`.

    Returns
    -------
    ndarray
        Utility, without the constant that depends on the exponents alone.
    """
    worker = theta_w, Phi, wage, committed_time, committed_expenses, total_time
    work, free_time, free_money = np.log(np.broadcast_arrays(*_optimum(*worker)))
    of_work, of_money = _floats(theta_w, Phi)
    return of_work * work + free_time + of_money * free_money


def conditional_indirect_utility(
    theta_w: ArrayLike,
    Phi: ArrayLike,
    wage: ArrayLike,
    committed_time: ArrayLike,
    committed_expenses: ArrayLike,
    total_time: ArrayLike = 168.0,
    *,
    travel_time: ArrayLike,
    travel_cost: ArrayLike,
) -> _Floats:
    """Log utility at the optimum, given the mode of travel.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`; the commitments exclude this travel.
    travel_time, travel_cost : array_like
        What the mode takes over the whole period.

    Returns
    -------
    ndarray
        `indirect_utility` with the travel added to the commitments.
    """
    time = np.add(committed_time, travel_time)
    expenses = np.add(committed_expenses, travel_cost)
    return indirect_utility(theta_w, Phi, wage, time, expenses, total_time)


def compensating_variation(
    theta_w: ArrayLike,
    Phi: ArrayLike,
    wage: ArrayLike,
    committed_time: ArrayLike,
    committed_expenses: ArrayLike,
    total_time: ArrayLike = 168.0,
    *,
    utility: ArrayLike,
) -> _Floats:
    """Money that a worker could give up per period and keep a given utility.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`, after the change to be valued.
    utility : array_like
        `indirect_utility` before the change.

    Returns
    -------
    ndarray
        Positive for a gain. NaN where no payment leads to an interior optimum
        with that utility.
    """
    rate, time, expenses, total, target = _floats(
        wage, committed_time, committed_expenses, total_time, utility
    )

    def surplus(bills: _Floats) -> _Floats:
        return indirect_utility(theta_w, Phi, rate, time, bills, total) - target

    high = rate * (total - time)
    low = -1e3 * high
    for _ in range(72):  # bisection, down to the last bit
        middle = (low + high) / 2
        # No optimum (NaN) means a worker so rich that work would end.
        too_poor = surplus(middle) < 0
        low, high = np.where(too_poor, low, middle), np.where(too_poor, middle, high)
    reached = np.abs(surplus(high)) < 1e-7 * (1 + np.abs(target))
    payment = np.where(reached, high - expenses, np.nan)
    return np.where(surplus(expenses) == 0, 0.0, payment)[()]


def alpha_beta(theta_w: ArrayLike, Phi: ArrayLike) -> tuple[_Floats, _Floats]:
    """Convert to the normalisation of Jara-Díaz and Guevara (2003).

    Parameters
    ----------
    theta_w, Phi : array_like
        As in `work_time`.

    Returns
    -------
    tuple of ndarray
        ``alpha`` and ``beta``.
    """
    of_work, of_money = _floats(theta_w, Phi)
    twice_total = 2 * (1 + of_money + of_work)
    return (1 + of_work) / twice_total, (of_money + of_work) / twice_total


def from_alpha_beta(alpha: ArrayLike, beta: ArrayLike) -> tuple[_Floats, _Floats]:
    """Convert from the normalisation of Jara-Díaz and Guevara (2003).

    Divide that normalisation's activity exponents by ``1 - 2 * beta`` to get ours.

    Parameters
    ----------
    alpha, beta : array_like
        The published parameters.

    Returns
    -------
    tuple of ndarray
        ``theta_w`` and ``Phi``.
    """
    a, b = _floats(alpha, beta)
    return (2 * a + 2 * b - 1) / (1 - 2 * b), (1 - 2 * a) / (1 - 2 * b)
