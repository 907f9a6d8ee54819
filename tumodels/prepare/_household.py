"""From what households report to what each earner has."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import as_frame, as_names
from tumodels._input.screening import Screening
from tumodels._messages import require_option
from tumodels._optimisation.linalg import least_squares
from tumodels.exceptions import SpecificationError
from tumodels.prepare._inputs import Predictors, amounts, assigned, errors_about, groups
from tumodels.prepare._screening import PERIODS_IN_ANY_UNIT, StepScreening

_FEW = 30
_RATES = 2  # expenses of over this many times the claims show that those are wage rates


def _household_totals(
    screening: Screening, household: str | Sequence[str], names: list[Hashable]
) -> tuple[Ints, Floats]:
    """Each row's household, and amounts that all its rows must agree on."""
    totals = amounts(screening, names, "amount")
    codes, _ = groups(screening, as_names(household))
    first = np.unique(codes, return_index=True)[1]
    for name, differs in zip(names, (totals != totals[first[codes]]).T, strict=True):
        remedy = (
            "Each member's row must have the household's total. Look for a member's "
            "own amount, a code for no answer, or an id that two households share."
        )
        screening.add(differs, name, "amount that differs within a household", remedy)
    return codes, totals


@python_arguments
def impute_wages(
    workers: pd.DataFrame,
    reference: pd.DataFrame,
    *,
    formula: str,
    household: str | Sequence[str],
    income: str,
    hours: str,
    wage: str = "wage",
) -> pd.DataFrame:
    r"""Derive each worker's wage from the household's income (Karlsruhe paper, 4.1).

    A regression of the log wage, on people whose wages are known, gives the ratios
    between members. The wages are then scaled to earn the household's income.

    Parameters
    ----------
    workers : DataFrame
        A row per worker, with every worker of each household.
    reference : DataFrame
        People with a known wage, such as those who live alone.
    formula : str
        The right side of the regression, as in ``"C(gender) + age"``; both tables
        need its columns.
    household : str or list of str
        Columns of `workers` that identify the household.
    income : str
        Column with the household's labour income, repeated for each member.
    hours : str
        Column with the member's hours of work, over the period of that income.
    wage : str
        The column of `reference` with the wage, and the name of the new column.

    Returns
    -------
    DataFrame
        `workers` with a wage; wages times hours add up to each household's income.

    Notes
    -----
    With the regression's prediction :math:`x_i'b` of the log wage, the hours
    :math:`H_j` of each member and the household's income :math:`Y`,

    .. math:: w_i = Y \exp(x_i'b) / \sum_j H_j \exp(x_j'b).

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> singles = pd.DataFrame({"degree": [0, 1], "wage": [10, 20]})
    >>> couple = pd.DataFrame({"home": 1, "degree": [0, 1], "Y": 1200, "H": [20, 40]})
    >>> tum.prepare.impute_wages(couple, singles, formula="degree", household="home",
    ...                          income="Y", hours="H")["wage"].round(1).tolist()
    [12.0, 24.0]
    """
    frame = as_frame(workers)
    with errors_about("people of reference"):
        known = StepScreening.of(as_frame(reference))
        observed = known.wages(wage)
        known.settle()
        predictors = Predictors.learn(formula, known)
        known.finish("the people of reference")
    coefficients = least_squares(predictors.design, np.log(observed))
    screening = StepScreening.of(frame)
    log_wage = coefficients @ predictors.design_of(screening)
    worked = screening.amounts(hours, per_hour=1.0)
    # Work alone does not show that the period is as short as a day.
    period = screening.find_period({hours: worked}, PERIODS_IN_ANY_UNIT[1:])
    screening.refuse_long_codes([hours], period)
    screening.check_hours_of_work(hours)
    codes, earned = _household_totals(screening, household, [income])
    relative = np.exp(
        log_wage - pd.Series(log_wage).groupby(codes).transform("max").to_numpy()
    )
    pay = np.bincount(codes, relative * worked)[codes]
    remedy = "No wage follows from no hours: correct them, or remove the household."
    screening.add(pay == 0, hours, "household with no hours of work", remedy)
    screening.settle()
    wages = earned[:, 0] * relative / pay
    screening.check_ratio(
        income,
        wages,
        np.exp(log_wage),
        "the wages that follow are typically {} times those of the reference",
        f"Check that it covers the period of {hours!r}, that those are hours, and that "
        f"the reference's {wage!r} is per hour and in the same currency unit.",
    )
    screening.finish()
    return assigned(frame, [wage], wages[:, None])


def _warn_of_earnings(
    screening: StepScreening,
    names: list[Hashable],
    income: Hashable,
    totals: Floats,
    claims: Floats,
    pooled: Floats,
) -> None:
    """Warn if the claims are earnings, which are of the order of the expenses."""
    if (
        not len(totals)
        or np.median(totals.max(axis=1) / np.maximum(pooled, 1e-300)) > _RATES
    ):
        return
    screening.check_against_income(names, pooled)
    is_shared = (claims > 0) & (claims < pooled)
    if is_shared.sum() >= _FEW:
        screening.add(
            is_shared,
            income,
            "expenses shared in proportion to earnings, which puts hours of work on "
            "both sides and can halve the VoL",
            "Share by wage rates, by giving the wage per hour as income=. If you did, "
            "these expenses are only small, and all is well.",
            "warn",
            code="shared_by_earnings",
        )


@python_arguments
def share_expenses(
    earners: pd.DataFrame,
    *,
    household: str | Sequence[str],
    expenses: str | Sequence[str],
    rule: str = "proportional",
    income: str | None = None,
) -> pd.DataFrame:
    r"""Divide each household's expenses among its earners.

    Parameters
    ----------
    earners : DataFrame
        A row per earner, with every earner of each household.
    household : str or list of str
        Columns that identify the household.
    expenses : str or list of str
        Columns with the household's totals, repeated for each earner.
    rule : {"proportional", "equal"}
        In proportion to `income`, or in equal parts.
    income : str, optional
        Column with the earner's claim; needed for ``"proportional"``. Give the wage
        per hour. Earnings contain the hours of work that the model is to explain, and
        sharing by them can halve the VoL.

    Returns
    -------
    DataFrame
        `earners` with each one's own part in those columns.

    Notes
    -----
    Of a household's expense :math:`E`, the earner with the claim :math:`Y_i` gets

    .. math:: E_i = E \, Y_i / \sum_j Y_j.

    The rule ``"equal"`` has :math:`Y_i = 1` for everyone.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> couple = pd.DataFrame({"home": 1, "w": [10, 30], "rent": 400})
    >>> tum.prepare.share_expenses(
    ...     couple, household="home", expenses="rent", income="w")
       home   w   rent
    0     1  10  100.0
    1     1  30  300.0
    """
    require_option("rule", rule, ("proportional", "equal"))
    if rule == "proportional" and income is None:
        raise SpecificationError('Name the column of income=, or use rule="equal".')
    frame, names = as_frame(earners), as_names(expenses)
    screening = StepScreening.of(frame)
    claims = (
        np.ones(len(frame)) if rule == "equal" else screening.amounts(income, "income")
    )
    codes, totals = _household_totals(screening, household, names)
    pooled = np.bincount(codes, claims).astype(float)[codes]
    screening.add(pooled == 0, income, "household with no income", 'Use rule="equal".')
    if rule == "proportional":
        _warn_of_earnings(screening, names, income, totals, claims, pooled)
    screening.finish()
    return assigned(frame, names, totals * (claims / pooled)[:, None])
