"""Balancing expenses against income (Hössinger et al., Tables 8 and 9, Figure 10)."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from tumodels._arrays import Floats
from tumodels._input.arguments import as_dict, python_arguments
from tumodels._input.frames import as_frame, as_names
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._messages import listed
from tumodels._optimisation.linalg import least_squares
from tumodels.exceptions import DataError, SpecificationError
from tumodels.prepare._inputs import Predictors, amounts, assigned, require_one_role
from tumodels.prepare._screening import StepScreening

_MANY_CUT = 0.25  # of the predicted savings


@python_arguments
def predict_savings(
    persons: pd.DataFrame, *, savings: str, income: str, formula: str = "1"
) -> pd.DataFrame:
    r"""Replace reported savings by their prediction from a linear regression.

    Parameters
    ----------
    persons : DataFrame
        A row per person.
    savings : str
        Column of reported savings, which may be negative.
    income : str
        Column of income. A prediction is cut off at 0 and at the income.
    formula : str
        The predictors, as in ``"income + age"``.

    Returns
    -------
    DataFrame
        `persons` with the prediction in the column `savings`.

    Notes
    -----
    With the predictors :math:`x_i`, the least-squares coefficients :math:`b` and the
    income :math:`Y_i`, the prediction is

    .. math:: \hat S_i = \min(\max(x_i'b, 0), Y_i).

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> persons = pd.DataFrame({"Y": [400, 500, 600], "S": [-20, 110, 60]})
    >>> tum.prepare.predict_savings(
    ...     persons, savings="S", income="Y", formula="Y").round()
         Y     S
    0  400  10.0
    1  500  50.0
    2  600  90.0
    """
    frame = as_frame(persons)
    screening = StepScreening.of(frame)
    saved = screening.savings(savings)
    earned = screening.amounts(income, "income")
    screening.check_against_income([savings], earned)
    screening.settle()
    design = Predictors.learn(formula, screening).design
    predicted = least_squares(design, saved) @ design
    cut = (predicted > earned) & (earned > 0)
    if cut.mean() > _MANY_CUT:
        reason = "prediction above the income, and cut off there"
        remedy = (
            f"Check that it has the period and the currency unit of {income!r}, and "
            "holds no code for no answer."
        )
        screening.add(cut, savings, reason, remedy, "warn", code="savings_cut_off")
    screening.finish()
    return assigned(frame, [savings], np.clip(predicted, 0, earned)[:, None])


@python_arguments
def predict_shares(
    persons: pd.DataFrame, *, expenses: Sequence[str], formula: str = "1"
) -> pd.DataFrame:
    r"""Predict each person's budget shares with a multinomial logit.

    Parameters
    ----------
    persons : DataFrame
        A row per person. Those who spent nothing get a prediction too.
    expenses : list of str
        Columns of spending by category.
    formula : str
        The predictors. With ``"1"``, everyone gets the mean shares.

    Returns
    -------
    DataFrame
        A share per category, summing to 1 in each row, on the index of `persons`.

    Notes
    -----
    This is a fractional logit. The share of category :math:`k` for person :math:`i` is

    .. math:: p_{ik} = \frac{\exp(x_i'b_k)}{\sum_l \exp(x_i'b_l)},

    where the :math:`b_k` maximise :math:`\sum_i \sum_k s_{ik} \log p_{ik}` for the
    observed shares :math:`s_{ik}`.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> persons = pd.DataFrame({"food": [20, 80], "rent": [80, 120]})
    >>> tum.prepare.predict_shares(persons, expenses=["food", "rent"]).round(2)
       food  rent
    0   0.3   0.7
    1   0.3   0.7
    """
    frame, names = as_frame(persons), as_names(expenses)
    screening = StepScreening.of(frame)
    spent = amounts(screening, names, "expense")
    screening.settle()
    design = Predictors.learn(formula, screening).design
    screening.finish()
    return pd.DataFrame(_shares(design, spent, names), frame.index, names)


def _shares(design: Floats, spent: Floats, names: list[Hashable]) -> Floats:
    """Predicted shares, which are 0 for a category that nobody buys."""
    bought = spent.any(axis=0)
    if not bought.any():
        raise DataError(
            f"The columns {names} are 0 in every row, so there are no shares."
        )
    shares = np.zeros(spent.shape)
    shares[:, bought] = (
        _fractional_logit(design, spent[:, bought]) if bought.sum() > 1 else 1
    )
    return shares


def _fractional_logit(design: Floats, spent: Floats) -> Floats:
    """Predicted shares from a fractional multinomial logit.

    It maximises ``sum(observed * log(predicted))`` over the people who spent something.
    """
    # Imported here to keep `import tumodels` quick.
    from statsmodels.discrete.discrete_model import MNLogit

    buyers = spent.any(axis=1)
    # An orthogonal design keeps the search independent of the predictors' units.
    basis = np.linalg.qr(design.T)[0] * np.sqrt(len(spent))
    observed = spent[buyers] / spent[buyers].sum(axis=1, keepdims=True)
    model = MNLogit(observed, basis[buyers], check_rank=False)

    def objective(params: Floats) -> tuple[float, Floats]:
        return -model.loglike(params) / len(basis), -model.score(params) / len(basis)

    # A group that never buys a category has no finite coefficient, but its share
    # tends to 0, and only the shares are wanted: so stop on the gradient alone.
    start = np.zeros(basis.shape[1] * (spent.shape[1] - 1))
    with np.errstate(all="ignore"):
        optimum = minimize(objective, start, jac=True, method="BFGS", tol=1e-9)
    if not np.abs(optimum.jac).max() < 1e-5:
        raise DataError(
            "The model of the shares did not converge. Simplify its formula."
        )
    return model.predict(optimum.x.reshape(basis.shape[1], -1, order="F"), basis)


def _benchmark(
    shares: pd.DataFrame | Mapping[str, float] | pd.Series,
    frame: pd.DataFrame,
    names: list[Hashable],
) -> Floats:
    """The given shares, a row per person."""
    shares = as_dict(shares, "shares")
    if isinstance(shares, Mapping):
        table = pd.DataFrame(dict(shares), index=frame.index)
    else:
        table = as_frame(shares)
        table = table.take(Rows.all_of(frame).positions_of(table.index, "shares"))
    if lacking := [name for name in names if name not in table.columns]:
        raise SpecificationError(
            f"shares lacks {listed(lacking)}. Give a share for each column of expenses."
        )
    screening = Screening.of(table)
    values = amounts(screening, names, "share")
    total = values.sum(axis=1)
    remedy = f"The shares of {listed(names, 20)} must be fractions of their own total."
    screening.add(
        np.abs(total - 1) > 0.02, names[0], "shares that do not sum to 1", remedy
    )
    screening.settle()
    return values / total[:, None]


@python_arguments
def balance_expenses(
    persons: pd.DataFrame,
    *,
    expenses: Sequence[str],
    income: str,
    savings: str | None = None,
    shares: pd.DataFrame | Mapping[str, float] | pd.Series | None = None,
) -> pd.DataFrame:
    r"""Adjust spending until it equals income less savings.

    Whoever reports too little gets more in the categories that lie below their
    benchmark, in proportion to the shortfall; the others stay as reported. Too
    much is taken off in the same way.

    Parameters
    ----------
    persons : DataFrame
        A row per person.
    expenses : list of str
        Columns of spending by category.
    income : str
        Column of all income over the same period.
    savings : str, optional
        Column of savings, reported or from `predict_savings`; none by default.
    shares : DataFrame, dict or Series, optional
        The benchmark: from `predict_shares`, or a share by category. The default
        is the sample's mean shares.

    Returns
    -------
    DataFrame
        `persons` with the adjusted expenses.

    Notes
    -----
    Let :math:`B` be income less savings, :math:`E_k` the reported expenses and
    :math:`p_k` the benchmark shares. The distance :math:`d_k = p_k B - E_k` is set to 0
    where its sign is not that of the gap :math:`G = B - \sum_k E_k`. Then

    .. math:: E_k^* = E_k + G \, d_k / \sum_l d_l.

    Examples
    --------
    >>> import pandas as pd
    >>> import tumodels as tum
    >>> persons = pd.DataFrame({"Y": [100], "food": [10], "rent": [70]})
    >>> tum.prepare.balance_expenses(persons, expenses=["food", "rent"], income="Y",
    ...                              shares={"food": 0.4, "rent": 0.6})
         Y  food  rent
    0  100  30.0  70.0
    """
    frame, names = as_frame(persons), as_names(expenses)
    require_one_role([*names, income])
    screening = StepScreening.of(frame)
    spent = amounts(screening, names, "expense")
    earned = screening.amounts(income, "income")
    budget = earned
    if savings is not None:
        budget = earned - screening.savings(savings)
        screening.add(
            (budget < 0) & (earned >= 0),
            savings,
            "savings above income",
            "Correct one of them.",
        )
    screening.check_against_income(names, earned)
    screening.check_spending(names, earned, income, "income")
    screening.finish()
    if shares is None:
        benchmark = _shares(np.ones((1, len(frame))), spent, names)
    else:
        benchmark = _benchmark(shares, frame, names)
    distance = benchmark * budget[:, None] - spent
    gap = (budget - spent.sum(axis=1))[:, None]
    room = np.where(np.sign(distance) == np.sign(gap), distance, 0)
    total = room.sum(axis=1, keepdims=True)
    fraction = np.minimum(gap / np.where(total == 0, np.inf, total), 1)
    return assigned(frame, names, spent + fraction * room)
