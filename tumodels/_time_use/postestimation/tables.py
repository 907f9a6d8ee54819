"""Tables of the time assignment equations at a fit."""

import numpy as np
import pandas as pd

from tumodels import theory
from tumodels._arrays import Floats
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._messages import Message, listed, require_count
from tumodels._postestimation.intervals import delta_intervals
from tumodels._postestimation.mean_values import mean_values
from tumodels._postestimation.summary import caveats
from tumodels._postestimation.value_table import ValueTable
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._time_use.postestimation.submodel import TimeSubmodel


def individual_values(time: TimeSubmodel) -> pd.DataFrame:
    r"""Each person's ``VoL``, ``VTAW``, ``mu`` and ``lambda``; time is in hours.

    Notes
    -----
    At the person's predicted work :math:`T_w^*`, the marginal utilities of time and of
    money, and the values of time, are

    .. math::

        \mu = \frac{1}{\tau - T_c - T_w^*}, \quad
        \lambda = \frac{\Phi}{w T_w^* - E_c}, \quad
        \mathrm{VoL} = \frac{\mu}{\lambda}, \quad \mathrm{VTAW} = \mathrm{VoL} - w.
    """
    return pd.DataFrame(time.individual(), index=time.sample.rows.labels)


def _exponent_table(time: TimeSubmodel, frame: pd.DataFrame) -> ResultFrame:
    notes = []
    if time.structure.encoders:
        notes.append(Message("mean_exponents", "At the sample means of the exponents."))
    return result_frame(frame, notes + caveats(time.fit))


def alpha_beta(time: TimeSubmodel) -> ResultFrame:
    r"""The estimates in the normalisation of Jara-Díaz and Guevara (2003).

    The rows are ``alpha``, ``beta``, and each other exponent divided by
    ``S = 1 + Phi + theta_w``, with standard errors and 95% intervals.

    Notes
    -----
    At the sample means of the exponents,

    .. math::

        \alpha = \frac{1 + \theta_w}{2 S}, \qquad \beta = \frac{\Phi + \theta_w}{2 S}.

    References
    ----------
    Jara-Díaz, S. and Guevara, C. (2003). Behind the subjective value of travel time
    savings. *Journal of Transport Economics and Policy* 37(1), 29-46.
    """

    def convert(params: Floats) -> Floats:
        mean = time.mean_exponents(params)
        return np.array(
            [*theory.alpha_beta(*mean[:2]), *mean[2:] / (1 + mean[0] + mean[1])]
        )

    structure = time.structure
    others = structure.coefficient_names[2 : structure.equations.count + 1]
    table = _exponent_table(
        time, delta_intervals(time.fit, convert, ["alpha", "beta", *others])
    )
    if others:
        text = (
            f"Here {listed(others, 20)} are divided by S = 1 + Phi + theta_w, unlike "
            "those in params."
        )
        table.attrs["notes"].insert(0, Message("normalised_exponents", text))
    if 1 + time.mean_exponents(time.fit.params)[:2].sum() <= 0:
        table.attrs["notes"].append(
            Message(
                "other_root",
                "S is negative: with these alpha and beta, the optimum is the other "
                "root than the one printed in the papers.",
            )
        )
    return table


def remainder_shares(time: TimeSubmodel) -> ResultFrame:
    r"""The exponents of the activity and the expense that were left out.

    ``theta_remainder`` is 1 less the activities' exponents, and ``phi_remainder``
    is ``Phi`` less the expenses'. Both have standard errors and 95% intervals.

    Notes
    -----
    .. math::

        \theta_\text{remainder} = 1 - \sum_i \theta_i, \qquad
        \phi_\text{remainder} = \Phi - \sum_j \phi_j.
    """
    return _exponent_table(time, time.remainders())


def fittedvalues(time: TimeSubmodel) -> pd.DataFrame:
    """The predicted allocations, a column per equation."""
    return pd.DataFrame(time.predicted().T, time.sample.rows.labels, time.spec.outcomes)


def resid(time: TimeSubmodel) -> pd.DataFrame:
    """Observed less predicted allocations, a column per equation."""
    return -(fittedvalues(time) - time.sample.persons.outcomes.T)


def resid_pearson(time: TimeSubmodel) -> pd.DataFrame:
    """The residuals over their standard deviations, a column per equation."""
    time.fit.family.require_parent_likelihood("A standardised residual")
    return pd.DataFrame(
        time.standardised().T, time.sample.rows.labels, time.spec.outcomes
    )


def diagnostics(time: TimeSubmodel) -> ResultFrame:
    r"""Describe the residuals of each equation.

    Returns
    -------
    ResultFrame
        By equation: ``rsquared`` and ``rmse``; the ``skewness`` and ``kurtosis``
        (3 for the normal) of the standardised residuals; and Koenker's test that
        their variance does not move with the prediction, as ``het_statistic``
        and ``het_pvalue``. ``mean_z`` is their mean over its standard error: the
        equations have no constant, so it need not be 0. Both tests allow for
        survey weights and clusters.

    Notes
    -----
    With :math:`z` the residuals over their standard deviations, :math:`m_k` the central
    moments of :math:`z`, and :math:`\hat y` the predictions,

    .. math::

        \text{skewness} = m_3 / m_2^{3/2}, \quad \text{kurtosis} = m_4 / m_2^2, \quad
        \text{het statistic} = n \operatorname{corr}(z^2, \hat y)^2.

    The last is chi-square with one degree of freedom if the variance is constant. Under
    weights or clusters, :math:`n` is the effective sample size.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, trips = tum.datasets.load_example(300)
    >>> model = tum.TimeAssignmentModel.from_formula(
    ...     "~ 1", persons, work="Tw", activities=["Tf1"], wage="w",
    ...     committed_time="Tc", committed_expenses="Ec",
    ... )
    >>> print(model.fit().diagnostics()["rsquared"].round(2).to_dict())
    {'Tw': 0.73, 'Tf1': 0.65}
    """
    weights = time.sample.weights / time.sample.weights.sum()
    means = time.predicted()
    z = time.standardised()

    def centred(values: Floats) -> Floats:
        return values - (values @ weights)[:, None]

    with np.errstate(all="ignore"):
        second, third, fourth = (centred(z) ** power @ weights for power in (2, 3, 4))
        squares, fitted = centred(z**2), centred(means)
        explained = (squares * fitted @ weights) ** 2 / (
            (squares**2 @ weights) * (fitted**2 @ weights)
        )
        statistic = explained * time.effective_size(squares * fitted)
    df = time.fit.survey_design.test_df()
    factor = 1.0 if np.isinf(df) else time.fit.survey_design.missing_factor
    columns = {
        "rsquared": time.fit.statistic("rsquared"),
        "rmse": np.sqrt((time.sample.persons.outcomes - means) ** 2 @ weights),
        "skewness": third / second**1.5,
        "kurtosis": fourth / second**2,
        "het_statistic": statistic,
        "het_pvalue": two_sided_pvalue(np.sqrt(statistic / factor), df),
        "mean_z": time.mean_z(),
    }
    meaning = "A small p-value means that the spread moves with the prediction"
    advice = 'Then use cov_type="HC0".'
    if time.fit.survey_design.cov_type != "nonrobust":
        meaning += f"; the covariance, {time.fit.covariance_label}, allows for that"
        advice = ""
    note = Message(
        "diagnostics",
        "Normal errors have skewness 0 and kurtosis 3.",
        f"{meaning}.",
        advice,
    )
    return result_frame(
        pd.DataFrame(columns, time.spec.outcomes),
        [note, *caveats(time.fit, errors=False)],
    )


def influence(time: TimeSubmodel, n: int | None = 10) -> ResultFrame:
    r"""Find the people with most influence on the mean VoL.

    Parameters
    ----------
    n : int or None
        How many to list; None lists all.

    Returns
    -------
    ResultFrame
        By index label, largest first: the person's own ``VoL``, the ``change``
        in the mean VoL if the model were fitted without them, to first order,
        and that change in standard errors, ``change_se``.

    Notes
    -----
    Leaving a person out moves both the estimates and the sample that is averaged. With
    :math:`s_n` their score, :math:`H` the Hessian, :math:`g` the gradient of the mean
    VoL and :math:`N` people of equal weight,

    .. math::

        \text{change}_n \approx g' H^{-1} s_n
        - (\mathrm{VoL}_n - \overline{\mathrm{VoL}}) / N.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, trips = tum.datasets.load_example(300)
    >>> model = tum.TimeAssignmentModel.from_formula(
    ...     "~ 1", persons, work="Tw", activities=["Tf1"], wage="w",
    ...     committed_time="Tc", committed_expenses="Ec",
    ... )
    >>> print(model.fit().influence(3)["change"].round(2).tolist())
    [-0.44, 0.27, 0.23]
    """
    time.individual()  # which refuses if there is no VoL
    require_count("n", 1 if n is None else n, 1)
    table = ValueTable.build(time.quantities("predicted")[:1])
    gradient = time.fit.gradient(table.estimates)[0]
    change = -gradient @ time.fit.influence()
    change -= table.influence(0, time.fit.params, len(time.sample.weights))
    frame = individual_values(time)[["VoL"]].assign(change=change)
    error = mean_values(time.fit).loc["VoL", "std_err"]
    frame["change_se"] = change / error if error > 0 else np.nan
    order = np.argsort(-np.abs(change), kind="stable")[:n]
    text = "The change is what leaving the person out does to the VoL, to first order."
    notes = [Message("influence", text)]
    if not error > 0:
        text = "The VoL has no standard error to scale by."
        notes.append(Message("unscaled_influence", text))
    return result_frame(frame.take(order), notes + caveats(time.fit))
