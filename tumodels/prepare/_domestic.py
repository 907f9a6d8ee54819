"""Counting domestic work as work, at the wage that the market would pay for it."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._input.arguments import as_dict, python_arguments
from tumodels._input.frames import PER_HOUR, as_frame, as_names
from tumodels._messages import Message, listed, require_option, warn
from tumodels._time_use.sample import Constraints
from tumodels.exceptions import DataWarning, SpecificationError
from tumodels.prepare._inputs import assigned, require_one_role
from tumodels.prepare._screening import (
    HOURS_PER_MONTH,
    PERIODS,
    StepScreening,
    model_options,
)

Wage = float | str

_FEWEST_HOURS = 4
_DEAREST = 5  # times the median wage


def _domestic_wages(
    screening: StepScreening,
    given: Wage | Sequence[Wage] | Mapping[str, Wage] | pd.Series,
    domestic: list[str],
) -> Floats:
    """The wage of each kind of domestic work, by kind and person."""
    if isinstance(given, pd.Series) and not given.index.isin(domestic).any():
        raise SpecificationError(
            f"A Series for domestic_wage must have the labels {listed(domestic, 20)}. "
            "If it has a wage for each person, make it a column, and give its name."
        )
    given = as_dict(given, "domestic_wage")
    if isinstance(given, Mapping):
        if set(given) != set(domestic):
            raise SpecificationError(
                f"domestic_wage must have the keys {listed(domestic, 20)}."
            )
        given = [given[name] for name in domestic]
    wages = as_names(given)
    if len(wages) not in (1, len(domestic)):
        raise SpecificationError(
            f"domestic_wage has {len(wages)} entries, and domestic has "
            f"{len(domestic)}. Give one wage for all, or one for each."
        )

    def by_person(wage: Wage) -> Floats:
        if not isinstance(wage, Real):
            return screening.amounts(wage, "wage")
        if not 0 <= float(wage) < np.inf:
            raise SpecificationError(
                f"domestic_wage must be finite and not negative; got {wage}."
            )
        return np.full(len(screening.frame), float(wage))

    return np.array([by_person(wage) for wage in wages])


def _warn_of_unit(hours: Floats, time_unit: str) -> None:
    """Warn unless work and commitments take between a few hours and a month."""
    usual = float(np.median(hours)) if len(hours) else _FEWEST_HOURS
    if not _FEWEST_HOURS <= usual <= HOURS_PER_MONTH:
        warn(
            Message(
                "odd_time_unit",
                f"With time_unit={time_unit!r}, work and committed time come to "
                f"{usual:,.1f} hours for the median person.",
                advice="Check that unit, since it sets what domestic work is worth.",
            ),
            DataWarning,
        )


def _warn_of_price(prices: Floats, pay: Floats, wage: str) -> None:
    """Warn if domestic work is typically priced at several times the wage."""
    if not (pay > 0).any():
        return
    price = np.median(prices, axis=1).max()
    usual = np.median(pay[pay > 0])
    if price > _DEAREST * usual:
        warn(
            Message(
                "dear_domestic_work",
                f"domestic_wage is typically {price:,.4g}, and the wage {wage!r} is "
                f"{usual:,.4g}.",
                advice="Check that both are per hour, and in one currency unit.",
            ),
            DataWarning,
        )


@python_arguments
def include_domestic_work(
    persons: pd.DataFrame,
    *,
    domestic: str | Sequence[str],
    domestic_wage: Wage | Sequence[Wage] | Mapping[str, Wage] | pd.Series,
    work: str,
    wage: str,
    committed_time: str,
    committed_expenses: str,
    time_unit: str = "hours",
) -> pd.DataFrame:
    r"""Count domestic work as work, and its market value as a committed expense.

    A person is treated as if they hired themselves for their domestic work. Their free
    time and their free money stay as they were.

    Parameters
    ----------
    persons : DataFrame
        A row per person.
    domestic : str or list of str
        Columns of unpaid work, such as housework and care. They must be part of
        `committed_time`.
    domestic_wage : float, str, or a list, dict or Series of them
        What an hour of that work would cost on the market: a number or a column. Give
        one for all of `domestic`, or one for each.
    work, wage, committed_time, committed_expenses : str
        Columns, as in `TimeAssignmentModel.from_formula`.
    time_unit : {"hours", "minutes"}
        Unit of the durations. Wages are per hour in either case.

    Returns
    -------
    DataFrame
        `persons` with new values in the last four columns. Those of `domestic` stay
        as they are, so a second call would count them twice.

    Raises
    ------
    DataError
        For a missing value, a negative duration or wage, paid work at a wage of 0, or
        a code for no answer that the model would refuse.

    Warns
    -----
    DataWarning
        For other likely codes, wrong units, and rows that the model would find
        infeasible before this step. :doc:`/reference/input` gives the rules.

    Notes
    -----
    With domestic work :math:`T_d` at the wage :math:`w_d`, summed over its kinds,

    .. math::

        T_w' = T_w + T_d, \quad T_c' = T_c - T_d, \quad E_c' = E_c + w_d T_d, \quad
        w' = \frac{w T_w + w_d T_d}{T_w + T_d}.

    This is our reading of the abstract of Jokubauskaite et al. (2022), *Transportation*
    49, 1599-1625. We have not compared it with the paper's own equations.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> persons = pd.DataFrame({"Tw": [30], "w": 13, "Tc": 90, "Ec": 300, "Td": 10})
    >>> tum.prepare.include_domestic_work(
    ...     persons, domestic="Td", domestic_wage=9, work="Tw", wage="w",
    ...     committed_time="Tc", committed_expenses="Ec")
         Tw     w    Tc     Ec  Td
    0  40.0  12.0  80.0  390.0  10
    """
    require_option("time_unit", time_unit, PER_HOUR)
    per_hour = PER_HOUR[time_unit]
    frame, names = as_frame(persons), as_names(domestic)
    if not names:
        raise SpecificationError("Name at least one column in domestic=.")
    require_one_role([*names, work, wage, committed_time, committed_expenses])
    screening = StepScreening.of(frame)
    by_kind = np.array([screening.amounts(name, per_hour=per_hour) for name in names])
    prices = _domestic_wages(screening, domestic_wage, names)
    paid = screening.amounts(work, per_hour=per_hour)
    pay = screening.amounts(wage, "wage")
    committed = screening.amounts(committed_time, per_hour=per_hour)
    bills = screening.committed_expenses(committed_expenses)
    # Someone who has no paid work needs no wage, and gets that of their domestic work.
    screening.add_unpaid((pay == 0) & (paid > 0), wage)
    budget = {work: paid, committed_time: committed}
    period = screening.find_period(budget, PERIODS * per_hour)
    screening.refuse_long_codes([work, committed_time, *names], period)
    unpaid = by_kind.sum(axis=0)
    screening.add(
        # Float32 columns add up no closer.
        (unpaid > committed * (1 + 1e-6)) & ~screening.flagged("error"),
        committed_time,
        f"less committed time than domestic work ({listed(names)})",
        "Domestic work must be part of committed time, in the same unit, and no code "
        "for no answer.",
    )
    spec = model_options(
        work=work,
        wage=wage,
        committed_time=committed_time,
        committed_expenses=committed_expenses,
        time_unit=time_unit,
    )
    zeros = np.zeros(len(frame))
    constraints = Constraints(pay, zeros + period, committed, bills, zeros, zeros)
    screening.check_feasible(spec, constraints, among=paid > 0)
    screening.check_time([work, committed_time], period)
    screening.check_spending([committed_expenses], pay * paid / per_hour, wage, "wage")
    screening.check_hours_of_work(work)
    screening.finish()
    _warn_of_price(prices, pay, wage)
    _warn_of_unit((paid + committed) / per_hour, time_unit)
    worth = (prices * by_kind).sum(axis=0)
    total = paid + unpaid
    mean_wage = np.divide(pay * paid + worth, total, out=pay.copy(), where=unpaid > 0)
    durations = np.column_stack([total, np.maximum(committed - unpaid, 0)])
    assigned(frame, [work, committed_time], durations, per_hour=per_hour)
    money = np.column_stack([mean_wage, bills + worth / per_hour])
    return assigned(frame, [wage, committed_expenses], money)
