"""Values of time by segment: their table, and the test of their differences."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints, Seed
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Fit
from tumodels._fit.segments import segment_sources
from tumodels._inference.p_values import MANY_DF
from tumodels._messages import Message, require_option, suggestion
from tumodels._postestimation.contrasts.inversion import Contrasts, contrast_tests
from tumodels._postestimation.mean_values import (
    lone_rows,
    ordered_index,
    sampling_variance,
    value_table,
)
from tumodels._postestimation.score_intervals import fit_for, robust_fit
from tumodels._postestimation.summary import caveats
from tumodels._postestimation.value_table import OutsideValues, ValueTable
from tumodels._postestimation.values_of_time import values_of_time
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._report.segments import (
    BRACKETS,
    WHOLE_SAMPLE,
    SegmentTable,
    chosen_values,
    segment_label,
)
from tumodels._value_keys import keyed, keys_among
from tumodels.exceptions import SpecificationError

_ALL = "all"  # the whole sample's key in ``vtts=``
_IN_BRACKETS = {"se": "Standard errors", "t": "t-values", "ci": "Confidence intervals"}


def axis_label(name: str, currency: str | None, options: Mapping[str, Any]) -> str:
    """The label of an axis of values, given the `options` of ``values_of_time``."""
    unit = f"{currency or 'money'} per hour"
    if options.get("relative"):
        unit = "share of the mean wage"
    statistic = {"median": "median, ", "sd": "standard deviation, "}.get(
        options.get("statistic", "mean"), ""
    )
    level = 100 * (1 - options.get("alpha", 0.05))
    return f"{name} ({statistic}{unit}), with {level:g}% interval"


def _outside_for(vtts: OutsideValues | None, source: Any) -> OutsideValues | None:
    """``vtts=`` for one variable's segments, or with None for the whole sample."""
    if vtts is None:
        return None
    variable = source if isinstance(source, Hashable) else getattr(source, "name", None)
    chosen = {}
    for mode, given in vtts.items():
        if not isinstance(given, Mapping | pd.Series):
            chosen[mode] = given
            continue
        entries = dict(given.items())
        if source is not None:
            chosen[mode] = entries | {
                key[1]: value
                for key, value in entries.items()
                if isinstance(key, tuple) and len(key) == 2 and key[0] == variable
            }
        elif _ALL in entries:
            chosen[mode] = entries[_ALL]
        else:
            raise SpecificationError(
                f"vtts[{mode!r}] gives values by segment, but none for the whole "
                f"sample. Add that under the key {_ALL!r}."
            )
    return chosen


def values_in_turn(
    values_by: Callable[..., ResultFrame],
    by: ColumnsLike,
    labels: Mapping[Any, str] | None = None,
    **options: Any,
) -> ResultFrame:
    """Stack the values of the whole sample and of each variable's segments.

    `values_by` is called as ``values_of_time(by, **options)`` is. The index has a
    segment's label, such as ``sex: women``, and the name of a value.
    """
    labels = labels or {}
    vtts = options.pop("vtts", None)
    frames, notes, value_keys = [], [], []
    keys: list[tuple[str, str]] = []
    words: list[Hashable] = []
    taken = [labels.get(WHOLE_SAMPLE, WHOLE_SAMPLE)]
    for source in [None, *segment_sources(by)]:
        outside = {} if vtts is None else {"vtts": _outside_for(vtts, source)}
        table = values_by(None if source is None else [source], **options, **outside)
        if source is None:
            keys += [(taken[0], name) for name in table.index]
        else:
            variable = table.index.names[0]
            for level, rows in itertools.groupby(table.index, lambda key: key[0]):
                taken.append(segment_label(variable, level, taken, labels))
                keys += [(taken[-1], name) for _, name in rows]
                words += [str(variable).strip(), str(level).strip()]
                words.append(segment_label(variable, level, ()))
        frames.append(table.to_frame())
        notes += table.attrs["notes"]
        value_keys += table.attrs["keys"]
    words += [WHOLE_SAMPLE, *(name for _, name in keys)]
    for key in labels:
        if key not in words:
            raise SpecificationError(
                f"labels names {key!r}, which is no variable, segment or value of the "
                f"table. {suggestion(key, dict.fromkeys(words))}"
            )
    frame = pd.concat(frames, ignore_index=True)
    frame.index = ordered_index(keys, [None, None])
    return result_frame(frame, list(dict.fromkeys(notes)), keys=keys_among(value_keys))


def build_segment_table(
    values_by: Callable[..., ResultFrame],
    by: ColumnsLike,
    *,
    values: str | Sequence[str] | None = None,
    brackets: str | None = None,
    labels: Mapping[str, str] | None = None,
    **options: Any,
) -> SegmentTable:
    """The `segment_table` of any ``values_of_time``, which is given as `values_by`."""
    if by is None:
        raise SpecificationError(
            "segment_table needs by=: a column, or a list of them."
        )
    if brackets is None:
        brackets = "se" if options.get("method", "delta") == "delta" else "ci"
    require_option("brackets", brackets, BRACKETS)
    labels = {str(key): str(text) for key, text in (labels or {}).items()}
    table = values_in_turn(values_by, by, labels, **options)
    if brackets != "none":
        legend = Message("brackets", f"{_IN_BRACKETS[brackets]} in brackets.")
        table.attrs["notes"].insert(0, legend)
    columns = chosen_values(values, keyed(table.index.unique(1), table.attrs["keys"]))
    label = axis_label("Value of time", options.get("currency"), options)
    return SegmentTable(table, columns, brackets, labels, label)


def segment_table(
    fit: Fit,
    by: ColumnsLike,
    *,
    values: str | Sequence[str] | None = None,
    brackets: str | None = None,
    labels: Mapping[str, str] | None = None,
    **options: Any,
) -> SegmentTable:
    """Tabulate the values of time by segment (Hössinger et al., Tables 11 and 12).

    The table has a row for the whole sample, and then the segments of each variable in
    turn. Its ``plot()`` is their Figure 9.

    Parameters
    ----------
    by : column name, Series, or a list of them
        The variables whose segments to show. They are not crossed.
    values : str or list of str, optional
        The columns, by default all. ``"VTTS"`` and ``"VTAT"`` stand for every mode's.
    brackets : {"se", "t", "ci", "none"}, optional
        What stands beside an estimate. By default it is the standard error under the
        delta method, and the confidence interval under the other methods.
    labels : dict, optional
        New text for variables, levels, rows or columns, by their present text.
    **options
        Passed to `values_of_time`. Another study's `vtts` may differ by segment, as in
        ``{"car": {"all": 12.4, "male": 13.1, "female": 11.7}}``, where ``"all"`` is the
        whole sample. If variables share a level, write it as ``(variable, level)``.

    Returns
    -------
    SegmentTable
        It exports as the other tables do, and has the numbers in ``values``.

    See Also
    --------
    segment_test : Test whether the values differ between segments.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> table = model.fit().segment_table("PeGenF", values=["VoL", "wage"])
    >>> print(table.to_frame())
                            VoL          wage
    Whole sample    8.18 (0.66)  12.85 (0.40)
    PeGenF: female  7.81 (0.60)  12.02 (0.51)
    PeGenF: male    8.49 (0.70)  13.55 (0.59)
    """
    return build_segment_table(
        partial(values_of_time, fit),
        by,
        values=values,
        brackets=brackets,
        labels=labels,
        **options,
    )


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


def differences_note(df: float = np.inf) -> Message:
    """The note under a test of segments, whose fewest degrees of freedom are `df`."""
    details = (
        "The errors cover the estimates and the sampling of each segment. p-values "
        "are not corrected for multiple tests."
    )
    if np.isfinite(df):
        details += f" They are from t, on as few as {df:.0f} degrees of freedom."
    return Message("segment_differences", "Differences in money per hour.", details)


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
    given, fit = fit, fit_for(method, fit)
    table, _ = value_table(fit, by)
    lone = lone_rows(fit, table, list(range(len(table.keys))))
    params = fit.params
    values = table.estimates(params)
    gradient = fit.gradient(table.estimates)
    pairs = [
        (i, j)
        for i, j in itertools.combinations(range(len(values)), 2)
        if table.value_keys[i] == table.value_keys[j]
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
    lines = [differences_note(df.min())]
    if method != "delta":
        lines.append(notes[0].followed_by(*notes[1:]))
    lines += caveats(given, errors=method != "score", wald=False)
    return result_frame(frame, lines, **counts)
