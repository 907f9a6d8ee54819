"""A two-sample test that a value of time differs between segments.

For rows ``i`` and ``j``, with `contrasts` the gradient of their difference and
`sampling` the covariance that the sampling of people adds, the delta method has::

    variance = contrasts @ covariance @ contrasts
               + sampling[i, i] + sampling[j, j] - 2 * sampling[i, j]
    statistic = (values[j] - values[i]) / sqrt(variance)
"""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from tumodels._arrays import Floats, Ints, Seed
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Fit
from tumodels._inference.p_values import MANY_DF
from tumodels._postestimation.contrasts.inversion import Contrasts, contrast_tests
from tumodels._postestimation.mean_values import (
    lone_rows,
    ordered_index,
    sampling_variance,
    value_table,
)
from tumodels._postestimation.score_intervals import robust_fit
from tumodels._postestimation.summary import caveats
from tumodels._postestimation.value_table import ValueTable
from tumodels._report.frame import (
    ResultFrame,
    result_frame,
)
from tumodels.exceptions import SpecificationError


def _segment_df(
    fit: Fit, table: ValueTable, pairs: Ints, sampling: Floats, variance: Floats
) -> Floats:
    """The degrees of freedom of each difference between two rows.

    A segment has those of the people or clusters in it. A sandwich rests on them too,
    so the smaller segment decides. Under the inverse Hessian only each row's
    `sampling` variance is estimated from them, which gives Welch and Satterthwaite's::

        df = variance**2 / (sampling[i]**2 / df[i] + sampling[j]**2 / df[j])
    """
    within = np.array(
        [fit.survey_design.df_within(table.units(i)) for i in range(len(sampling))]
    )
    with np.errstate(all="ignore"):
        if fit.survey_design.cov_type == "nonrobust":
            df = variance**2 / (sampling**2 / within)[pairs].sum(axis=1)
            df = np.maximum(df, within[pairs].min(axis=1))
        else:
            df = within[pairs].min(axis=1).astype(float)
    df[df == 0] = np.nan
    if fit.survey_design.use_t:
        return np.minimum(df, fit.wald_df)
    return np.where(df >= MANY_DF, np.inf, df)


def segment_test(
    fit: Fit,
    by: ColumnsLike,
    *,
    alpha: float = 0.05,
    method: str = "delta",
    nrep: int | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
) -> ResultFrame:
    r"""Test whether the values of time differ between segments.

    The errors cover both the estimates and the chance of who was sampled into
    each segment. Without the second, any two groups would differ, since an
    error in the estimates moves both means together. The test uses Student's t
    where a segment has fewer than about 100 people or clusters.

    Parameters
    ----------
    by : column name, Series, or a list of them
        The segments.
    alpha : float
        One minus the confidence level.
    method : {"delta", "score", "krinsky-robb", "bootstrap"}
        How the error of the estimates enters the intervals and the tests, as in
        `value_test`. That of the sampling is added to it under every method.
    nrep, seed, n_jobs
        The draws, as in `values_of_time`.

    Returns
    -------
    ResultFrame
        For each pair of segments and each value: the difference as ``estimate``,
        its error and interval, the test's ``statistic`` on the scale of z, and its
        ``pvalue``. Values that the model makes equal in both segments are left out.

    Notes
    -----
    For segments with mean values :math:`v_a` and :math:`v_b`, the delta method's
    statistic is

    .. math::

        \frac{v_b - v_a}{\sqrt{G' \Sigma G + S_{aa} + S_{bb} - 2 S_{ab}}}

    where :math:`G` is the gradient of the difference in the parameters, :math:`\Sigma`
    their covariance, and :math:`S` the covariance that the sampling of people adds to
    the means.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> table = model.fit().segment_test("PeGenF").to_frame()
    >>> print(table[["estimate", "std_err"]].round(1))
                            estimate  std_err
    male minus female VoL        0.7      0.5
                      VTAW      -0.9      0.4
                      wage       1.5      0.8
    """
    table, _ = value_table(fit, by)
    lone = lone_rows(fit, table, list(range(len(table.keys))))
    params = fit.params
    values = table.estimates(params)
    gradient = fit.gradient(table.estimates)
    pairs = [
        (i, j)
        for i, j in itertools.combinations(range(len(values)), 2)
        if table.keys[i][-1] == table.keys[j][-1]
        and abs(values[i] - values[j]) > 1e-12 * np.nanmax(np.abs(values))
    ]
    if not pairs:
        raise SpecificationError(
            "There is no difference to test: by= makes one segment, or the model "
            "gives all the same values. Interact time or cost with the variable."
        )
    order = {key: i for i, key in enumerate(dict.fromkeys(k[:-1] for k in table.keys))}
    pairs.sort(key=lambda pair: [order[table.keys[i][:-1]] for i in pair])
    earlier, later = np.transpose(pairs)
    names = [", ".join(map(str, key[:-1])) for key in table.keys]
    keys = [(f"{names[j]} minus {names[i]}", table.keys[i][-1]) for i, j in pairs]

    def differences(params: Floats) -> Floats:
        estimates = table.estimates(params)
        return estimates[later] - estimates[earlier]

    def difference(pair: int, params: Floats) -> float:
        first, second = pairs[pair]
        return table.estimate(second, params) - table.estimate(first, params)

    contrasts = Contrasts(
        ordered_index(keys, [None, None]),
        differences,
        difference,
        gradient[later] - gradient[earlier],
        np.zeros(len(pairs)),
        np.abs(values[later] - values[earlier]),
        np.tile([[-np.inf], [np.inf]], len(pairs)),
    )
    tested = robust_fit(fit) if method == "score" else fit
    rows = list(range(len(values)))
    sampling = sampling_variance(tested, table, rows, gradient=gradient)
    extra = sampling[later, later] + sampling[earlier, earlier]
    extra -= 2 * sampling[later, earlier]
    extra[np.isin(pairs, lone).any(axis=1)] = np.nan
    frame, notes, counts = contrast_tests(
        fit,
        contrasts,
        extra,
        method=method,
        alpha=alpha,
        nrep=nrep,
        seed=seed,
        n_jobs=n_jobs,
        df=partial(_segment_df, tested, table, np.array(pairs), sampling.diagonal()),
    )
    df = frame.pop("df")
    frame.loc[frame["std_err"] == 0, ["std_err", "ci_lower", "ci_upper"]] = np.nan
    note = (
        "Differences in money per hour. The errors cover the estimates and the "
        "sampling of each segment. p-values are not corrected for multiple tests."
    )
    if np.isfinite(df).any():
        note += f" They are from t, on as few as {df.min():.0f} degrees of freedom."
    notes = [note] if method == "delta" else [note, " ".join(notes)]
    notes += caveats(fit, errors=method != "score", wald=False)
    return result_frame(frame, notes, **counts)
