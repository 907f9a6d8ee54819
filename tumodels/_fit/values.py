"""The values of time of any fit, for the sample and by segment."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from tumodels._arrays import Seed
from tumodels._fit.family import Fit
from tumodels._fit.intervals import intervals
from tumodels._fit.means import mean_values, ordered_index, value_table, widen
from tumodels._fit.review import caveats
from tumodels._inference.covariance import delta_errors
from tumodels._report.frame import ResultFrame, interval_frame, result_frame
from tumodels.exceptions import SpecificationError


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
    currency: str | None = None,
) -> ResultFrame:
    """Mean values of time, in money per hour, with standard errors.

    The errors are those of the estimates, for the people and trips at hand.
    The wage involves no estimate, and has the error of a sample mean.

    Parameters
    ----------
    by : column name, Series, or a list of them, optional
        Segments, to average within.
    method : {"delta", "krinsky-robb", "bootstrap"}
        How the errors and intervals are found.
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
    currency : str, optional
        The unit of money, for the note under the table.

    Returns
    -------
    ResultFrame
        ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper`` for ``VoL``,
        ``VTAW``, ``wage``, ``VTTS[mode]`` and ``VTAT[mode]``, as far as the model
        has them. ``attrs["n_failed"]`` counts the draws that failed.
    """
    unit = f"In {currency or 'money'} per hour."
    plain = (method, at) == ("delta", "predicted") and by is None and vtts is None
    if plain and fit.family.observations is None and len(mean_values(fit)):
        kept = mean_values(fit)
        frame = interval_frame(kept["estimate"], kept["std_err"], kept.index, alpha)
        return result_frame(frame, [unit, *caveats(fit)])
    table, index = value_table(fit, by, at, vtts)
    frame, notes, counts = intervals(
        fit, table.estimates, index, method, alpha, nrep, seed, n_jobs
    )
    widen(fit, table, frame, alpha)
    notes = [" ".join([unit, *notes])]
    outside = zip(table.terms, table.outside_errors, strict=True)
    if any(not terms and not error for terms, error in outside):
        notes.append("A VTTS given with no standard error is taken as exact.")
    return result_frame(frame, notes + caveats(fit), **counts)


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
    params, sampling = fit.params, fit.sampling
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
    pulls = np.array([table.pull(i, params, fit.n_units) for i in range(len(values))])
    robust = fit.sampling.cov_type != "nonrobust"
    joint = sampling.outer(np.vstack([pulls, fit.influence()]) if robust else pulls)
    covariance, shared = np.split(joint[: len(pulls)], [len(pulls)], axis=1)
    variance = delta_errors(slopes, fit.covariance) ** 2
    variance += covariance[later, later] + covariance[earlier, earlier]
    variance -= 2 * covariance[later, earlier]
    if robust:
        variance += 2 * (slopes * (shared[later] - shared[earlier])).sum(axis=1)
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
