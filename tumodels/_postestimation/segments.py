"""Values of time by segment: their table, and the test of their differences."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Seed
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Fit
from tumodels._fit.segments import segment_sources
from tumodels._inference.p_values import MANY_DF
from tumodels._messages import Message, require_option, suggestion
from tumodels._postestimation.contrasts.inversion import (
    TEST_NAMES,
    Contrasts,
    contrast_tests,
)
from tumodels._postestimation.mean_values import (
    lone_rows,
    ordered_index,
    sampling_variance,
    value_table,
)
from tumodels._postestimation.score_intervals import fit_for, robust_fit
from tumodels._postestimation.summary import caveats, segment_caveats
from tumodels._postestimation.value_table import OutsideValues, RowKey, ValueTable
from tumodels._postestimation.values_of_time import values_of_time
from tumodels._report.frame import ResultFrame, result_frame, with_options
from tumodels._report.labels import Labels
from tumodels._report.notes import without_intervals
from tumodels._report.options import Notes
from tumodels._report.segments import (
    BRACKETS,
    WHOLE_SAMPLE,
    SegmentTable,
    chosen_values,
    segment_label,
)
from tumodels._value_keys import ValueKey, keyed, keys_among
from tumodels.exceptions import SpecificationError

_ALL = "all"  # the whole sample's key in ``vtts=``
_IN_BRACKETS = {"se": "Standard errors", "t": "t-values", "ci": "Confidence intervals"}
_CONTRAST = "contrast"  # the label of the user's own contrast

#: A weighted sum of the rows of a `ValueTable`: the weight of each, by its position.
Weights = dict[int, float]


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
    **options: Any,
) -> ResultFrame:
    """Stack the values of the whole sample and of each variable's segments.

    `values_by` is called as ``values_of_time(by, **options)`` is. The index has a
    segment's label, such as ``sex: women``, and the name of a value.
    """
    vtts = options.pop("vtts", None)
    frames, notes, method_notes, value_keys = [], [], [], []
    keys: list[tuple[str, str]] = []
    words: list[str] = []
    taken = [WHOLE_SAMPLE]
    for source in [None, *segment_sources(by)]:
        outside = {} if vtts is None else {"vtts": _outside_for(vtts, source)}
        table = values_by(None if source is None else [source], **options, **outside)
        if source is None:
            keys += [(taken[0], name) for name in table.index]
        else:
            variable = table.index.names[0]
            for level, rows in itertools.groupby(table.index, lambda key: key[0]):
                taken.append(segment_label(variable, level, taken))
                keys += [(taken[-1], name) for _, name in rows]
                words += [str(variable).strip(), str(level).strip()]
        frames.append(table.to_frame())
        notes += table.attrs["notes"]
        value_keys += table.attrs["keys"]
        method_notes += table.attrs["method_notes"]
    frame = pd.concat(frames, ignore_index=True)
    frame.index = ordered_index(keys, [None, None])
    return result_frame(
        frame,
        list(dict.fromkeys(notes)),
        keys=keys_among(value_keys),
        names=list(dict.fromkeys(words)),
        method_notes=list(dict.fromkeys(method_notes)),
    )


def _segment_notes(values: ResultFrame, brackets: str) -> list[Message]:
    """The notes of a table of segments, with only the method of what it shows."""
    how = values.attrs["method_notes"]
    if brackets != "ci":
        how = without_intervals(how)
    if brackets == "none":
        how = [note for note in how if note.code in ("pooled", "unbounded_interval")]
    notes = [
        note.brief().followed_by(*how) if note.code == "unit" else note
        for note in values.attrs["notes"]
    ]
    if brackets != "none":
        notes.insert(0, Message("brackets", f"{_IN_BRACKETS[brackets]} in brackets."))
    return list(dict.fromkeys(notes))


def build_segment_table(
    values_by: Callable[..., ResultFrame],
    by: ColumnsLike,
    *,
    values: str | Sequence[str] | None = None,
    brackets: str | None = None,
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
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
    table = values_in_turn(values_by, by, currency=currency, **options)
    columns = chosen_values(values, keyed(table.index.unique(1), table.attrs["keys"]))
    label = axis_label("Value of time", currency, options)
    lines = _segment_notes(table, brackets)
    return SegmentTable(table, columns, brackets, label, lines, labels, digits, notes)


def segment_table(
    fit: Fit,
    by: ColumnsLike,
    *,
    values: str | Sequence[str] | None = None,
    brackets: str | None = None,
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
    **options: Any,
) -> SegmentTable:
    """Tabulate the values of time by segment (Hössinger et al., Tables 11 and 12).

    The table has a row for the whole sample, and then the segments of each variable in
    turn. Its ``plot()`` is their Figure 9.

    Parameters
    ----------
    by : column name, Series, or a list of them
        The variables whose segments to show. A list is taken in turn, and not crossed
        as it is in `segment_test` and `tumodels.compare_segmentations`.
    values : str or list of str, optional
        The columns, by default all. ``"VTTS"`` and ``"VTAT"`` stand for every mode's.
    brackets : {"se", "t", "ci", "none"}, optional
        What stands beside an estimate. By default it is the standard error under the
        delta method, and the confidence interval under the other methods.
    labels, currency, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.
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
        currency=currency,
        digits=digits,
        notes=notes,
        **options,
    )


def _segment_df(
    fit: Fit, table: ValueTable, sums: list[Weights], sampling: Floats, variance: Floats
) -> Floats:
    """The degrees of freedom of each weighted sum of rows.

    A segment has those of the people or clusters in it. A sandwich rests on them too,
    so the smallest segment decides. Under the inverse Hessian only each row's
    `sampling` variance is estimated from them, which gives Welch and Satterthwaite's::

        df = variance**2 / sum((weight[i]**2 * sampling[i])**2 / df[i])
    """
    within = np.array(
        [fit.survey_design.df_within(table.units(i)) for i in range(len(sampling))]
    )
    df = np.array([within[list(weights)].min() for weights in sums], float)
    if fit.survey_design.cov_type == "nonrobust":
        with np.errstate(all="ignore"):
            spread = sampling**2 / within
            total = [sum(w**4 * spread[i] for i, w in item.items()) for item in sums]
            df = np.maximum(variance**2 / total, df)
    df[df == 0] = np.nan
    if fit.survey_design.use_t:
        return np.minimum(df, fit.wald_df)
    return np.where(df >= MANY_DF, np.inf, df)


def differences_note(
    relative: bool, currency: str | None, df: float = np.inf
) -> Message:
    """The note under a test of segments, whose fewest degrees of freedom are `df`."""
    details = (
        "The errors cover the estimates and the sampling of each segment. p-values "
        "are not corrected for multiple tests."
    )
    if np.isfinite(df):
        details += f" They are from t, on as few as {df:.0f} degrees of freedom."
    unit = f"{currency or 'money'} per hour"
    if relative:
        unit = "shares of each segment's mean wage"
    return Message("segment_differences", f"Differences in {unit}.", details)


def _segment_name(segment: RowKey) -> str:
    return ", ".join(map(str, segment))


def _pairwise(table: ValueTable) -> list[tuple[str, Weights]]:
    """The difference in each value between each pair of segments, with its name."""
    segments = [key[:-1] for key in table.keys]
    order = {segment: i for i, segment in enumerate(dict.fromkeys(segments))}
    pairs = [
        (i, j)
        for i, j in itertools.combinations(range(len(segments)), 2)
        if table.value_keys[i] == table.value_keys[j]
    ]
    pairs.sort(key=lambda pair: [order[segments[i]] for i in pair])
    names = list(map(_segment_name, segments))
    return [(f"{names[j]} minus {names[i]}", {j: 1.0, i: -1.0}) for i, j in pairs]


def _segment_weights(table: ValueTable, contrast: Any) -> dict[RowKey, float]:
    """The user's ``contrast`` by the table's segments, less those of weight 0."""
    if not isinstance(contrast, Mapping):
        raise SpecificationError(
            'contrast must map segments to weights, as in {"male": 1, "female": -1}.'
        )
    segments = list(dict.fromkeys(key[:-1] for key in table.keys))
    weights: dict[RowKey, float] = {}
    for given, weight in contrast.items():
        key = given if isinstance(given, tuple) else (given,)
        # A level also answers to its text, as the table prints it.
        texts = [str(level).strip() for level in key]
        matches = [s for s in segments if s == key] or [
            s for s in segments if [str(level).strip() for level in s] == texts
        ]
        if len(matches) != 1:
            known = [
                segment if len(segment) > 1 else segment[0] for segment in segments
            ]
            raise SpecificationError(
                f"contrast names {given!r}, which is no segment. A segment has a level "
                f"for each variable of by=, in that order. {suggestion(given, known)}"
            )
        if matches[0] in weights:
            raise SpecificationError(f"contrast names the segment {given!r} twice.")
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise SpecificationError(
                f"contrast gives {weight!r} for {given!r}. Give a finite number."
            )
        weights[matches[0]] = float(weight)
    total, size = sum(weights.values()), sum(map(abs, weights.values()))
    if not size or abs(total) > 1e-9 * size:
        raise SpecificationError(
            "The weights of a contrast must add up to 0, and not all be 0. These add "
            f"up to {total:g}. To test the level of a value, use value_test."
        )
    return {segment: weight for segment, weight in weights.items() if weight}


def _weighted(
    table: ValueTable, weights: dict[RowKey, float]
) -> list[tuple[str, Weights]]:
    """The contrast in each value that all of its segments have, with its name."""
    by_value: dict[ValueKey, Weights] = {}
    for row, (key, value) in enumerate(zip(table.keys, table.value_keys, strict=True)):
        if key[:-1] in weights:
            by_value.setdefault(value, {})[row] = weights[key[:-1]]
    return [
        (_CONTRAST, rows) for rows in by_value.values() if len(rows) == len(weights)
    ]


def _contrast_note(weights: dict[RowKey, float], names: Sequence[Hashable]) -> Message:
    terms = [
        f"{weight:+g} for {_segment_name(s).strip()}" for s, weight in weights.items()
    ]
    levels = ", ".join(map(_segment_name, weights))
    by = " and ".join(map(str, names))
    text = f"By {by}, the contrast's weights are {'; '.join(terms)}."
    return Message("contrast", text, subject=levels)


def _summed(weights: Weights, by_row: Callable[[int], Any]) -> Any:
    """A weighted sum, in which a row that is not used may be undefined."""
    return sum(weight * by_row(row) for row, weight in weights.items())


def segment_test(
    fit: Fit,
    by: ColumnsLike,
    *,
    contrast: Mapping[Any, float] | None = None,
    relative: bool = False,
    alpha: float = 0.05,
    method: str = "delta",
    nrep: int | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    r"""Test whether the values of time differ between segments.

    The errors cover both the estimates and the chance of who was sampled into
    each segment. Without the second, any two groups would differ, since an
    error in the estimates moves both means together. The test uses Student's t
    where a segment has fewer than about 100 people or clusters.

    Parameters
    ----------
    by : column name, Series, or a list of them
        The segments. The variables of a list are crossed.
    contrast : dict, optional
        Weights by segment that add up to 0, whose sum to test in the place of all
        pairs. Under several variables a segment is a tuple of their levels, so
        ``{("f", 1): 1, ("m", 1): -1, ("f", 0): -1, ("m", 0): 1}`` is a difference in
        differences.
    relative : bool
        Compare the values as shares of each segment's mean wage.
    alpha : float
        One minus the confidence level.
    method : {"delta", "score", "krinsky-robb", "bootstrap"}
        How the error of the estimates enters the intervals and the tests, as in
        `value_test`. That of the sampling is added to it under every method.
    nrep, seed, n_jobs
        The draws, as in `values_of_time`.
    labels, currency, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        For each pair of segments, or the contrast, and each value: the ``estimate``,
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
    the means. A contrast with weights :math:`c` has the statistic
    :math:`c'v / \sqrt{G' \Sigma G + c' S c}`. Under a sandwich, both variances
    also have the covariance between the estimates and those means.

    Segments differ in their preferences only as far as the model lets them. To ask
    whether children widen a gap in preferences, fit ``"~ C(sex) * C(children)"``.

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
    relative = bool(relative)
    table, index = value_table(fit, by, relative=relative)
    weights = None if contrast is None else _segment_weights(table, contrast)
    rows = list(range(len(table.keys)))
    used = [i for i in rows if weights is None or table.keys[i][:-1] in weights]
    lone = lone_rows(fit, table, used)
    values = table.estimates(fit.params)
    gradient = fit.gradient(table.estimates)
    rounding = 1e-12 * np.nanmax(np.abs(values))
    keys, sums = [], []
    for name, item in (
        _pairwise(table) if weights is None else _weighted(table, weights)
    ):
        if abs(_summed(item, values.__getitem__)) > rounding * max(item.values()):
            keys.append((name, table.keys[min(item)][-1]))
            sums.append(item)
    if not sums:
        raise SpecificationError(
            "There is no difference to test: by= makes one segment, or the model "
            "gives all the same values. Interact time or cost with the variable."
        )

    def all_sums(by_row: Floats) -> Floats:
        return np.array([_summed(item, by_row.__getitem__) for item in sums])

    contrasts = Contrasts(
        ordered_index(keys, [None, None]),
        lambda params: all_sums(table.estimates(params)),
        lambda k, params: _summed(sums[k], partial(table.estimate, params=params)),
        all_sums(gradient),
        np.zeros(len(sums)),
        np.abs(all_sums(values)),
        np.tile([[-np.inf], [np.inf]], len(sums)),
    )
    tested = robust_fit(fit) if method == "score" else fit
    sampling = sampling_variance(tested, table, rows, gradient=gradient)
    pairs = zip(sums, all_sums(sampling), strict=True)
    extra = np.array([_summed(item, row.__getitem__) for item, row in pairs])
    extra[[not item.keys().isdisjoint(lone) for item in sums]] = np.nan
    frame, how, counts = contrast_tests(
        fit,
        contrasts,
        extra,
        method=method,
        alpha=alpha,
        nrep=nrep,
        seed=seed,
        n_jobs=n_jobs,
        df=partial(_segment_df, tested, table, sums, sampling.diagonal()),
    )
    df = frame.pop("df").min()
    frame.loc[frame["std_err"] == 0, ["std_err", "ci_lower", "ci_upper"]] = np.nan
    lines = [differences_note(relative, currency, df), how[0].followed_by(*how[1:])]
    if weights is not None:
        lines.insert(1, _contrast_note(weights, index.names[:-1]))
    if method != "delta":
        source = (
            "robust score test" if method == "score" else "percentiles of the draws"
        )
        text = (
            f"The statistic and the p-value are from the {source}, so the statistic is "
            "not the ratio of the estimate to its standard error."
        )
        lines.append(Message("test_statistic", text))
    lines += segment_caveats(given, by)
    lines += caveats(given, errors=method != "score", wald=False)
    result = result_frame(
        frame,
        lines,
        keys=keys_among(table.value_keys),
        names=list(dict.fromkeys(str(x) for key in table.keys for x in key[:-1])),
        headers={
            "statistic": f"{TEST_NAMES[method]} {'t' if np.isfinite(df) else 'z'}"
        },
        **counts,
    )
    return with_options(result, labels, digits, notes)
