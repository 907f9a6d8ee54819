"""The values of time of any fit, for the sample and by segment."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tumodels._arrays import Floats, Seed
from tumodels._fit.family import Fit
from tumodels._fit.intervals import intervals
from tumodels._fit.means import (
    lone_rows,
    mean_values,
    ordered_index,
    sampling_variance,
    value_table,
    widen,
)
from tumodels._fit.review import caveats
from tumodels._inference.covariance import delta_errors
from tumodels._inference.score_interval import Profile
from tumodels._messages import listed, require_option, warn
from tumodels._report.frame import (
    ResultFrame,
    critical_value,
    interval_frame,
    result_frame,
)
from tumodels._search.linalg import inverse
from tumodels._values.means import STATISTICS, ValueTable
from tumodels.exceptions import DataWarning, EstimateWarning, SpecificationError


def _score_intervals(
    fit: Fit, table: ValueTable, index: pd.Index, alpha: float, nrep: int | None
) -> tuple[pd.DataFrame, list[str]]:
    if not fit.converged:
        raise SpecificationError(
            'method="score" starts from a maximum, and these results are at none.'
        )
    if nrep is not None:
        warn(
            'nrep does nothing under method="score", which draws nothing.', DataWarning
        )
    sampling, bread = fit.sampling, inverse(-fit.estimates.hessian)
    robust = (
        sampling.sandwich(fit.influence())
        if sampling.cov_type == "nonrobust"
        else fit.covariance
    )
    values, gradient = table.estimates(fit.params), fit.gradient(table.estimates)
    frame = interval_frame(values, delta_errors(gradient, robust), index, alpha)
    reaches: dict[bytes, Floats] = {}
    for row, error in enumerate(frame["std_err"]):
        if not error > 1e-7 * abs(values[row]):
            continue
        # Rows that differ by a constant, as the VoL and the VTAW do, move together.
        key = np.round(
            gradient[row] * fit.steps[fit.free] / np.abs(values).max(), 8
        ).tobytes()
        if key not in reaches or table.median:
            profile = Profile(
                fit.observations.likelihood,
                fit.params,
                fit.free,
                bread,
                partial(table.estimate, row),
                lambda terms: sampling.outer(
                    terms[None], centred=True, corrected=True
                ).item(),
            )
            ends = [profile.end(sign, critical_value(alpha), error) for sign in (-1, 1)]
            reaches[key] = np.subtract(ends, values[row])
        frame.iloc[row, 2:] = values[row] + reaches[key]
    notes = [
        f"{100 * (1 - alpha):g}% intervals by the robust score test; sandwich errors."
    ]
    unbounded = np.isinf(frame.iloc[:, 2:]).any(axis=1)
    if unbounded.any():
        notes.append(
            f"The data set no limit on one side of {listed(index[unbounded])}."
        )
        warn(notes[-1], EstimateWarning)
    return frame, notes


def values_of_time(
    fit: Fit,
    by: Any = None,
    *,
    method: str = "delta",
    alpha: float = 0.05,
    at: str = "predicted",
    vtts: Mapping[Any, Any] | None = None,
    nrep: int | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
    statistic: str = "mean",
    population: bool = False,
    relative: bool = False,
    currency: str | None = None,
) -> ResultFrame:
    """Mean values of time, in money per hour, with standard errors.

    The errors are those of the estimates, for the people and trips at hand.
    The wage involves no estimate, and has the error of a sample mean.

    Parameters
    ----------
    by : column name, Series, or a list of them, optional
        Segments, to average within.
    method : {"delta", "score", "krinsky-robb", "bootstrap"}
        How the intervals are found. ``"score"`` inverts the robust score test, and
        holds best when the model is not quite right; an end that does not exist is
        infinite, and ``std_err`` is the sandwich's.
    alpha : float
        One minus the confidence level.
    at : {"predicted", "observed"}
        The hours of work at which the VoL and the VTAW are taken.
    vtts : dict, optional
        Another study's VTTS by mode, from which to get the VTAT: a number, a
        pair ``(value, std_err)``, or with `by` a dict of those by segment.
    nrep : int, optional
        Draws; by default 2,000 for Krinsky-Robb and 999 for the bootstrap.
    seed : int or Generator, optional
        Seed of the draws.
    n_jobs : int
        Bootstrap replicates to run at once.
    statistic : {"mean", "median", "sd"}
        Over the people or the trips, and over their random coefficients. The VTAT is
        the difference of two medians, and has no ``"sd"``.
    population : bool
        Add the sampling variance of the people themselves, for the value in the
        population that they were drawn from.
    relative : bool
        Divide each value by the mean wage, of its segment if there is one.
    currency : str, optional
        The unit of money, for the note under the table.

    Returns
    -------
    ResultFrame
        ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper`` for ``VoL``,
        ``VTAW``, ``wage``, ``VTTS[mode]`` and ``VTAT[mode]``, as far as the model
        has them. ``attrs["n_failed"]`` counts the draws that failed.
    """
    require_option("method", method, ("delta", "score", "krinsky-robb", "bootstrap"))
    unit = "shares of the mean wage" if relative else f"{currency or 'money'} per hour"
    require_option("statistic", statistic, STATISTICS)
    unit = f"{STATISTICS[statistic]} {unit}{', for the population' * population}."
    plain = (
        (method, at, statistic, population, relative)
        == ("delta", "predicted", "mean", False, False)
        and by is None
        and vtts is None
    )
    if plain and fit.family.observations is None and len(mean_values(fit)):
        kept = mean_values(fit)
        frame = interval_frame(kept["estimate"], kept["std_err"], kept.index, alpha)
        return result_frame(frame, [unit, *caveats(fit)])
    table, index = value_table(fit, by, at, vtts, statistic, relative)
    counts: dict[str, int] = {}
    if method == "score":
        frame, notes = _score_intervals(fit, table, index, alpha, nrep)
        if fit.sampling.cov_type == "nonrobust":
            fit = replace(
                fit,
                estimates=replace(
                    fit.estimates, sampling=replace(fit.sampling, cov_type="HC0")
                ),
            )
    else:
        frame, notes, counts = intervals(
            fit, table.estimates, index, method, alpha, nrep, seed, n_jobs
        )
    widen(fit, table, frame, alpha, population)
    notes = [" ".join([unit, *notes])]
    outside = zip(table.terms, table.outside_errors, strict=True)
    if any(not terms and not error for terms, error in outside):
        notes.append("A VTTS given with no standard error is taken as exact.")
    return result_frame(frame, notes + caveats(fit, errors=method != "score"), **counts)


def segment_test(fit: Fit, by: Any, *, alpha: float = 0.05) -> ResultFrame:
    """Test whether the values of time differ between segments.

    The errors cover both the estimates and the chance of who was sampled into
    each segment. Without the second, any two groups would differ, since an
    error in the estimates moves both means together.

    Parameters
    ----------
    by : column name, Series, or a list of them
        The segments.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    ResultFrame
        For each pair of segments and each value: the difference as ``estimate``,
        its error and interval, a z ``statistic`` and its ``pvalue``. Values that
        the model makes equal in both segments are left out.
    """
    table, _ = value_table(fit, by)
    lone_rows(fit, table, list(range(len(table.keys))))
    params = fit.params
    values, gradient = table.estimates(params), fit.gradient(table.estimates)
    pairs = [
        (i, j)
        for i, j in itertools.combinations(range(len(values)), 2)
        if table.keys[i][-1] == table.keys[j][-1]
        and abs(values[i] - values[j]) > 1e-12 * np.abs(values).max()
    ]
    if not pairs:
        raise SpecificationError(
            "There is no difference to test: by= makes one segment, or the model "
            "gives all the same values. Interact time or cost with the variable."
        )
    order = {key: i for i, key in enumerate(dict.fromkeys(k[:-1] for k in table.keys))}
    pairs.sort(key=lambda pair: [order[table.keys[i][:-1]] for i in pair])
    earlier, later = np.transpose(pairs)
    slopes = gradient[later] - gradient[earlier]
    extra = sampling_variance(fit, table, list(range(len(values))))
    variance = delta_errors(slopes, fit.covariance) ** 2
    variance += (
        extra[later, later] + extra[earlier, earlier] - 2 * extra[later, earlier]
    )
    names = [", ".join(map(str, key[:-1])) for key in table.keys]
    keys = [(f"{names[j]} minus {names[i]}", table.keys[i][-1]) for i, j in pairs]
    frame = interval_frame(
        values[later] - values[earlier],
        np.sqrt(np.where(variance > 0, variance, np.nan)),
        ordered_index(keys, [None, None]),
        alpha,
    )
    frame["statistic"] = frame["estimate"] / frame["std_err"]
    frame["pvalue"] = 2 * stats.norm.sf(frame["statistic"].abs())
    note = (
        "Differences in money per hour. The errors cover the estimates and the "
        "sampling of each segment. p-values are not corrected for multiple tests."
    )
    return result_frame(frame, [note, *caveats(fit)])
