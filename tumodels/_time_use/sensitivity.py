"""Refitting the model with the standard deviation of working time rescaled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tumodels._fit.estimation import estimate
from tumodels._messages import Message, listed, warn
from tumodels._postestimation.summary import caveats
from tumodels._postestimation.values_of_time import values_of_time
from tumodels._report import plots
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.postestimation.plots import equation_unit
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels.exceptions import EstimateWarning, SpecificationError

_FACTORS = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3)


def sensitivity(
    time: TimeSubmodel, factors: Sequence[float] = _FACTORS, *, alpha: float = 0.05
) -> ResultFrame:
    r"""Show how the VoL depends on the standard deviation of working time.

    As in Hössinger et al., Figure 6: work is stretched about its mean, committed
    time takes up the difference, and the model is fitted again.

    Parameters
    ----------
    factors : sequence of float
        Multiples of the observed standard deviation of work.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    ResultFrame
        By factor: ``sd_work``, the mean ``Phi``, the ``VoL`` with its error and
        interval, ``nobs`` (people whom the stretch makes infeasible drop out),
        and whether the fit ``converged``.

    Notes
    -----
    For a factor :math:`f`, each person's data become

    .. math::

        T_w' = \bar T_w + f (T_w - \bar T_w), \qquad T_c' = T_c - (T_w' - T_w),

    so that their free time stays as it was.

    References
    ----------
    Hössinger, R., Aschauer, F., Jara-Díaz, S., Jokubauskaite, S., Schmid, B., Peer, S.,
    Axhausen, K. W. and Gerike, R. (2019). A joint time-assignment and
    expenditure-allocation model: value of leisure and value of time assigned to travel
    for specific population segments. *Transportation*. doi:10.1007/s11116-019-10022-w.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, trips = tum.datasets.load_example(300)
    >>> model = tum.TimeAssignmentModel.from_formula(
    ...     "~ 1", persons, work="Tw", activities=["Tf1"], wage="w",
    ...     committed_time="Tc", committed_expenses="Ec",
    ... )
    >>> print(model.fit().sensitivity([0.8, 1.0, 1.2])["VoL"].round(1).tolist())
    [11.0, 7.2, 4.4]
    """
    time.fit.require_refittable("sensitivity()")
    if time.spec.has_error:
        raise SpecificationError(
            "sensitivity() moves committed time against work, which a model with "
            "measurement_error= would take for a change in that error. Use it on the "
            "fit without measurement_error=, or use robustness()."
        )
    if not all(0 < factor < np.inf for factor in factors):
        raise SpecificationError("factors must be positive; 1 is the data as it is.")
    lines = [_stretched(time, float(factor), alpha) for factor in factors]
    frame = pd.DataFrame(lines, pd.Index(factors, dtype=float, name="factor"))
    notes = [
        Message(
            "stretched_work",
            "Simulated data: work is stretched about its mean, and committed time "
            "takes up the difference.",
        )
    ]
    if not frame["converged"].all():
        failed = listed(frame.index[~frame["converged"]])
        text = f"No maximum was found at the factors {failed}."
        notes.append(Message("failed_factors", text))
        warn(notes[-1], EstimateWarning)
    return result_frame(frame, notes + caveats(time.fit))


def _stretched(time: TimeSubmodel, factor: float, alpha: float) -> dict[str, float]:
    """One row of `sensitivity`: the fit with work stretched by a factor."""
    sample = time.sample
    outcomes = sample.persons.outcomes.copy()
    added = (factor - 1) * (
        outcomes[0] - np.average(outcomes[0], weights=sample.weights)
    )
    outcomes[0] += added
    persons = replace(sample.persons.committed_to(-added, 0.0), outcomes=outcomes)
    kept = persons.available > np.maximum(persons.required, 0)
    stretched = replace(
        sample,
        rows=sample.rows.take(kept),
        persons=persons.take(kept),
        weights=sample.weights[kept] / sample.weights[kept].mean(),
    )
    survey_design = time.fit.survey_design.take(kept)
    fit = estimate(TimeFamily(time.structure, stretched), survey_design)
    vol = values_of_time(fit, alpha=alpha).loc["VoL"]
    return {
        "sd_work": np.sqrt(
            np.cov(outcomes[0, kept], aweights=stretched.weights)
        ).item(),
        "Phi": TimeSubmodel(fit, time.structure, stretched).mean_exponents(fit.params)[
            1
        ],
        **vol.rename({"estimate": "VoL"}),
        "nobs": fit.n_units,
        "converged": fit.converged,
    }


def plot_sensitivity(
    time: TimeSubmodel,
    factors: Sequence[float] = _FACTORS,
    *,
    alpha: float = 0.05,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot the VoL against the standard deviation of working time.

    Parameters
    ----------
    factors, alpha
        As in `sensitivity`. Fits that reach no maximum are not drawn.
    currency : str
        The unit of money, for the axis.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    table = sensitivity(time, sorted(factors), alpha=alpha)
    table = table[table["converged"]].set_index("sd_work")
    sample = time.sample
    observed = np.sqrt(np.cov(sample.persons.outcomes[0], aweights=sample.weights))
    _, unit = equation_unit(time, None, currency)
    return plots.curve(
        table.rename(columns={"VoL": "estimate"}),
        (f"Standard deviation of work ({unit})", f"VoL ({currency} per hour)"),
        ("Fit to rescaled work", f"{100 * (1 - alpha):g}% interval"),
        (float(observed), "Observed standard deviation"),
        ax,
    )
