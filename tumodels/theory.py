r"""Closed forms of the time assignment model, as plain numpy functions.

A worker with the wage :math:`w`, committed time :math:`T_c` and committed expenses
:math:`E_c`, in a period of length :math:`\tau`, chooses work :math:`T_w` to maximise

.. math::

    U = \theta_w \log T_w + \log(\tau - T_c - T_w) + \Phi \log(w T_w - E_c).

Arguments broadcast against each other. Durations share one unit, any unit, and
here ``wage`` and the values of time are money per that unit. Where a worker has
no interior optimum the result is NaN.

References
----------
Jara-Díaz, S. and Guevara, C. (2003). Behind the subjective value of travel time
savings. *Journal of Transport Economics and Policy* 37(1), 29-46.

Jara-Díaz, S. (2020). Transport and time use: the values of leisure, work and travel.
*Transport Policy*. doi:10.1016/j.tranpol.2019.12.001.
"""

from collections.abc import Callable as _Callable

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


def _floats(*values: ArrayLike) -> list[_Floats]:
    return [np.asarray(value, dtype=float) for value in values]


def _solve_work(
    theta_w: _Floats | float,
    Phi: _Floats | float,
    available: _Floats,
    required: _Floats,
) -> tuple[_Floats, _Floats]:
    """The optimal work, and the square root of the discriminant.

    With ``A = available``, ``m = required`` and ``S = 1 + Phi + theta_w``, the
    first-order condition is the quadratic ``S work**2 - b work + theta_w m A = 0``. The
    optimum is its root ``(b + root) / (2 S)``, if that lies between ``max(m, 0)`` and
    ``A``.
    """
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
    r"""Optimal time assigned to work, for either sign of ``1 + Phi + theta_w``.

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

    Notes
    -----
    With :math:`A = \tau - T_c`, :math:`m = E_c / w`, :math:`S = 1 + \Phi + \theta_w`
    and :math:`b = (\Phi + \theta_w) A + (1 + \theta_w) m`,

    .. math:: T_w^* = \frac{b + \sqrt{b^2 - 4 S \theta_w m A}}{2 S}.

    Examples
    --------
    A wage of 12 an hour, with 90 hours and 330 in money committed each week:

    >>> import tumodels as tum
    >>> print(tum.theory.work_time(-0.4, 0.35, 12, 90, 330).round(1))
    37.4
    """
    worker = theta_w, Phi, wage, committed_time, committed_expenses, total_time
    return _optimum(*worker)[0]


def activity_time(
    theta_i: ArrayLike,
    work: ArrayLike,
    committed_time: ArrayLike,
    total_time: ArrayLike = 168.0,
) -> _Floats:
    r"""Time assigned to a free activity.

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

    Notes
    -----
    .. math:: T_i^* = \theta_i (\tau - T_c - T_w).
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
    r"""Money spent on a free expense.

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

    Notes
    -----
    .. math:: E_j^* = \frac{\phi_j}{\Phi} (w T_w - E_c).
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
    r"""Marginal utilities of time and of money at the optimum.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`.

    Returns
    -------
    tuple of ndarray
        ``mu`` and ``lambda``.

    Notes
    -----
    These are the Lagrange multipliers of the time budget and of the money budget:

    .. math::

        \mu = \frac{1}{\tau - T_c - T_w^*}, \qquad \lambda = \frac{\Phi}{w T_w^* - E_c}.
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
    r"""Value of leisure (VoL), ``mu / lambda``.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`.

    Returns
    -------
    ndarray
        The wage plus `value_of_work`.

    Notes
    -----
    .. math:: \mathrm{VoL} = \frac{w T_w^* - E_c}{\Phi (\tau - T_c - T_w^*)}.

    Examples
    --------
    A worker who dislikes work values leisure at less than the wage of 12:

    >>> import tumodels as tum
    >>> print(tum.theory.value_of_leisure(-0.4, 0.35, 12, 90, 330).round(2))
    8.37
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
    r"""Value of time assigned to work (VTAW): its marginal utility, in money.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`.

    Returns
    -------
    ndarray
        Of the sign of ``theta_w``.

    Notes
    -----
    .. math::

        \mathrm{VTAW} = \frac{\theta_w / T_w^*}{\lambda}
        = \frac{\theta_w}{\Phi} \frac{w T_w^* - E_c}{T_w^*}.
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
    r"""Log utility at the optimum.

    Parameters
    ----------
    theta_w, Phi, wage, committed_time, committed_expenses, total_time : array_like
        As in `work_time`.

    Returns
    -------
    ndarray
        Utility, without the constant that depends on the exponents alone.

    Notes
    -----
    .. math::

        V(T_c, E_c) = \theta_w \log T_w^* + \log(\tau - T_c - T_w^*)
        + \Phi \log(w T_w^* - E_c).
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

    Notes
    -----
    With :math:`V` the `indirect_utility`, a mode that takes the time :math:`t` and
    costs :math:`c` gives

    .. math:: V(T_c + t, E_c + c).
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

    Notes
    -----
    With :math:`V` the `indirect_utility` after the change and :math:`V_0` the given
    `utility`, the result :math:`CV` is found by bisection from

    .. math:: V(T_c, E_c + CV) = V_0.

    Examples
    --------
    An hour less of committed time is worth about the value of leisure:

    >>> import tumodels as tum
    >>> worker = -0.4, 0.35, 12
    >>> before = tum.theory.indirect_utility(*worker, 90, 330)
    >>> gain = tum.theory.compensating_variation(*worker, 89, 330, utility=before)
    >>> print(gain.round(2))
    8.39
    """
    rate, time, expenses, total, target = _floats(
        wage, committed_time, committed_expenses, total_time, utility
    )

    def utility_gap(bills: _Floats) -> _Floats:
        return indirect_utility(theta_w, Phi, rate, time, bills, total) - target

    return _payment(utility_gap, expenses, rate * (total - time), target)[()]


def _payment(
    utility_gap: _Callable[[_Floats], _Floats],
    expenses: _Floats,
    high: _Floats,
    target: _Floats,
) -> _Floats:
    """The rise in `expenses`, to below `high`, at which `utility_gap` is 0; or NaN."""
    low = -1e3 * high
    for _ in range(72):  # bisection, down to the last bit
        middle = (low + high) / 2
        # No optimum (NaN) means a worker so rich that work would end.
        too_poor = utility_gap(middle) < 0
        low, high = np.where(too_poor, low, middle), np.where(too_poor, middle, high)
    reached = np.abs(utility_gap(high)) < 1e-7 * (1 + np.abs(target))
    payment = np.where(reached, high - expenses, np.nan)
    return np.where(utility_gap(expenses) == 0, 0.0, payment)


def alpha_beta(theta_w: ArrayLike, Phi: ArrayLike) -> tuple[_Floats, _Floats]:
    r"""Convert to the normalisation of Jara-Díaz and Guevara (2003).

    Parameters
    ----------
    theta_w, Phi : array_like
        As in `work_time`.

    Returns
    -------
    tuple of ndarray
        ``alpha`` and ``beta``.

    Notes
    -----
    With :math:`S = 1 + \Phi + \theta_w`,

    .. math::

        \alpha = \frac{1 + \theta_w}{2 S}, \qquad \beta = \frac{\Phi + \theta_w}{2 S}.
    """
    of_work, of_money = _floats(theta_w, Phi)
    twice_total = 2 * (1 + of_money + of_work)
    return (1 + of_work) / twice_total, (of_money + of_work) / twice_total


def from_alpha_beta(alpha: ArrayLike, beta: ArrayLike) -> tuple[_Floats, _Floats]:
    r"""Convert from the normalisation of Jara-Díaz and Guevara (2003).

    Divide that normalisation's activity exponents by ``1 - 2 * beta`` to get ours.

    Parameters
    ----------
    alpha, beta : array_like
        The published parameters.

    Returns
    -------
    tuple of ndarray
        ``theta_w`` and ``Phi``.

    Notes
    -----
    .. math::

        \theta_w = \frac{2 \alpha + 2 \beta - 1}{1 - 2 \beta}, \qquad
        \Phi = \frac{1 - 2 \alpha}{1 - 2 \beta}.
    """
    a, b = _floats(alpha, beta)
    return (2 * a + 2 * b - 1) / (1 - 2 * b), (1 - 2 * a) / (1 - 2 * b)
