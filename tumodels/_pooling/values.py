"""The values of time of pooled fits, and tests on them.

Each is computed in every fit, with its delta-method error, and then pooled. It is not
computed at the pooled parameters: a value also depends on the imputed data.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import stdtridf

from tumodels._arrays import Floats
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Fit
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._messages import Message, require_option, warn, withheld
from tumodels._pooling.compatibility import require_aligned
from tumodels._pooling.imputations import Imputations, attributed
from tumodels._postestimation import segments as segments_of_one_fit
from tumodels._postestimation import values_of_time as of_one_fit
from tumodels._postestimation.contrasts.inversion import contrast_tests
from tumodels._postestimation.contrasts.value_test import (
    ValueExpressions,
    warn_of_weak_ratios,
)
from tumodels._postestimation.intervals import METHODS
from tumodels._postestimation.mean_values import at_level, value_table
from tumodels._postestimation.segments import build_segment_table
from tumodels._postestimation.summary import segment_caveats
from tumodels._report.frame import ResultFrame, result_frame, with_options
from tumodels._report.labels import Labels
from tumodels._report.options import Notes
from tumodels._report.segments import SegmentTable
from tumodels._value_keys import keys_among
from tumodels.exceptions import DataWarning, EstimateWarning, SpecificationError

T = TypeVar("T")


def require_delta(method: str) -> None:
    """Raise for the methods of one fit that Rubin's rules cannot pool."""
    require_option("method", method, METHODS)
    if method != "delta":
        raise SpecificationError(
            f"Pooled results have no method={method!r}. Rubin's rules combine "
            "estimates and their variances, and not the ends of intervals. Use "
            '"delta", on fits with cov_type="HC0" or with clusters.'
        )


def _in_each(imputations: Imputations, compute: Callable[[Fit], T]) -> list[T]:
    """Compute something in every fit, and give each warning of that only once."""
    results, of_data, of_estimates = [], [], []
    for fit in imputations.fits:
        with withheld(DataWarning) as data, withheld(EstimateWarning) as estimates:
            results.append(compute(fit))
        of_data.append(data)
        of_estimates.append(estimates)
    for by_fit, category in ((of_data, DataWarning), (of_estimates, EstimateWarning)):
        for message in attributed(by_fit):
            warn(message, category)
    return results


def _method_notes(imputations: Imputations, alpha: float) -> list[Message]:
    label = imputations.fits[0].covariance_label
    text = f"{100 * (1 - alpha):g}% intervals by the delta method; covariance: {label}."
    return [Message("delta_method", text, subject=label), imputations.note]


def summary_limits(fit: Fit, values: pd.DataFrame) -> Floats:
    """The range of each of the summary's `values`, which is known without the data."""
    widest = at_level(fit, values.assign(std_err=np.inf), 0.05)
    return widest[["ci_lower", "ci_upper"]].to_numpy().T


def with_tests(frame: pd.DataFrame, nulls: Floats | float = 0.0) -> pd.DataFrame:
    """A pooled frame with its t statistics and p-values, before ``fmi`` and ``df``."""
    errors = frame["std_err"].to_numpy()
    gaps = frame["estimate"].to_numpy() - nulls
    statistic = gaps / np.where(errors > 0, errors, np.nan)
    frame.insert(4, "statistic", statistic)
    frame.insert(5, "pvalue", two_sided_pvalue(statistic, frame["df"].to_numpy()))
    return frame


def values_of_time(
    imputations: Imputations,
    by: ColumnsLike | None = None,
    *,
    method: str = "delta",
    alpha: float = 0.05,
    statistic: str = "mean",
    population: bool = False,
    relative: bool = False,
    currency: str | None = None,
    labels: Labels = None,
    digits: int | None = None,
    notes: Notes = True,
    **options: Any,
) -> ResultFrame:
    """Pool the values of time of the fits, by Rubin's rules.

    Each value is computed in every fit, with that fit's parameters and table. Those
    values are pooled, and not the parameters behind them.

    Parameters
    ----------
    by : column name, Series, or a list of them, optional
        Segments, to average within. Every table must have the same ones.
    method : {"delta"}
        The other methods of one fit give intervals, which cannot be pooled.
    alpha, statistic, population, relative, currency, labels, digits, notes
        As in the ``values_of_time`` of one fit.
    **options
        Its other options for what is averaged, such as ``at`` and ``vtts``.

    Returns
    -------
    ResultFrame
        ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``; then the fraction of
        missing information ``fmi``, and the degrees of freedom ``df``.
    """
    require_delta(method)
    require_aligned(imputations.fits, by)
    population, relative = bool(population), bool(relative)
    shared: dict[str, Any] = {"statistic": statistic, "relative": relative}

    def of_fit(fit: Fit) -> tuple[pd.DataFrame, Floats, list[Message]]:
        frame = of_one_fit.values_of_time(
            fit, by, population=population, **shared, **options
        )
        if fit.family.observations is None:
            return frame, summary_limits(fit, frame), []
        table, _ = value_table(fit, by, **shared, **_about_rows(options))
        lines = of_one_fit.row_notes(table, range(len(table.keys)))
        return frame, table.limits(fit.params, population), lines

    frames, limits, about_rows = zip(*_in_each(imputations, of_fit), strict=True)
    unit = of_one_fit.unit_note(statistic, population, relative, currency)
    how = _method_notes(imputations, alpha)
    warned = segment_caveats(imputations.fits[0], by) + imputations.caveats()
    result = result_frame(
        imputations.pooled(frames, alpha, limits),
        [unit.followed_by(*how), *about_rows[0], *warned],
        keys=frames[0].attrs["keys"],
        method_notes=how,
    )
    return with_options(result, labels, digits, notes)


def _about_rows(options: Mapping[str, Any]) -> dict[str, Any]:
    """Some options, without those for draws, of which the delta method makes none."""
    return {k: v for k, v in options.items() if k not in ("nrep", "seed", "n_jobs")}


def value_test(
    imputations: Imputations,
    expressions: str | Sequence[str],
    by: ColumnsLike | None = None,
    *,
    method: str = "delta",
    alpha: float = 0.05,
    statistic: str = "mean",
    population: bool = False,
    relative: bool = False,
    currency: str | None = None,
    labels: Labels = None,
    digits: int | None = None,
    notes: Notes = True,
    **options: Any,
) -> ResultFrame:
    """Estimate and test sums, differences and ratios of the values of time.

    Each expression is computed in every fit, and then pooled by Rubin's rules.

    Parameters
    ----------
    expressions : str or list of str
        As in the ``value_test`` of one fit: ``"VTAT[car] - VTAT[pt]"``, or
        ``"VoL / wage = 1"``.
    by, method, alpha, statistic, population, relative, currency, **options
        As in `values_of_time`.
    labels, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        ``estimate``, ``std_err``, ``ci_lower``, ``ci_upper`` and the two-sided
        ``pvalue`` of the t test; then ``fmi`` and ``df``.
    """
    require_delta(method)
    require_aligned(imputations.fits, by)
    population, relative = bool(population), bool(relative)
    options = _about_rows(options) | {"statistic": statistic, "relative": relative}

    def of_fit(fit: Fit) -> tuple[ValueExpressions, pd.DataFrame]:
        values = ValueExpressions(
            fit, expressions, by, population=population, **options
        )
        frame, *_ = contrast_tests(
            fit,
            values.contrasts,
            values.extra_variance(fit),
            method="delta",
            alpha=alpha,
            nrep=None,
            seed=None,
            n_jobs=1,
        )
        # An identity must not vary between the imputations by its rounding.
        rounding = 1e-13 * np.nanmax(np.abs(values.table.estimates(fit.params)))
        is_zero = (frame["estimate"].abs() < rounding) & (frame["std_err"] == 0)
        return values, frame.assign(estimate=frame["estimate"].mask(is_zero, 0.0))

    values, frames = zip(*_in_each(imputations, of_fit), strict=True)
    first = values[0]
    limits = np.array([item.contrasts.limits for item in values])
    frame = with_tests(imputations.pooled(frames, alpha, limits), first.nulls)
    # A null value that the model rules out is in no interval, at any level.
    lowest, highest = limits[:, 0].min(axis=0), limits[:, 1].max(axis=0)
    is_inside = frame["estimate"].between(lowest, highest) & (frame["std_err"] > 0)
    frame.loc[
        is_inside & ((first.nulls < lowest) | (first.nulls > highest)), "pvalue"
    ] = 0
    unit = of_one_fit.unit_note(statistic, population, relative, currency, in_test=True)
    lines = [unit.followed_by(*_method_notes(imputations, alpha)), *first.notes()]
    divisors = imputations.pooled([item.denominators() for item in values], alpha)
    may_be_zero = (divisors["ci_lower"] <= 0) & (divisors["ci_upper"] >= 0)
    lines += warn_of_weak_ratios(list(divisors.index[may_be_zero].unique()))
    result = result_frame(
        frame.drop(columns="statistic"),
        lines + segment_caveats(imputations.fits[0], by) + imputations.caveats(),
        keys=keys_among(first.table.value_keys),
        headers={"pvalue": "Wald p-value"},
    )
    return with_options(result, labels, digits, notes)


def segment_test(
    imputations: Imputations,
    by: ColumnsLike,
    *,
    contrast: Mapping[Any, float] | None = None,
    relative: bool = False,
    alpha: float = 0.05,
    method: str = "delta",
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    """Test whether the pooled values of time differ between segments.

    Each difference is computed in every fit, with the chance of who was sampled into
    the segments, and then pooled by Rubin's rules.

    Parameters
    ----------
    by : column name, Series, or a list of them
        The segments. The variables of a list are crossed.
    contrast, relative
        As in the ``segment_test`` of one fit.
    alpha, method
        As in `values_of_time`.
    labels, currency, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        That of one fit's ``segment_test``, and then ``fmi`` and ``df``.
    """
    require_delta(method)
    require_aligned(imputations.fits, by)
    test = partial(
        segments_of_one_fit.segment_test, contrast=contrast, relative=relative
    )
    frames = _in_each(imputations, lambda fit: test(fit, by))
    # A small segment has few degrees of freedom, which its 95% interval shows.
    critical = [(f["ci_upper"] - f["estimate"]) / f["std_err"] for f in frames]
    widest = pd.concat(critical, axis=1).max(axis=1).reindex(frames[0].index)
    complete_df = stdtridf(0.975, widest.to_numpy())
    frame = imputations.pooled(frames, alpha, complete_df=complete_df)
    first, how = frames[0].attrs, _method_notes(imputations, alpha)
    lines = [segments_of_one_fit.differences_note(bool(relative), currency)]
    lines += [note for note in first["notes"] if note.code == "contrast"]
    lines.append(how[0].followed_by(*how[1:]))
    lines += segment_caveats(imputations.fits[0], by) + imputations.caveats()
    result = result_frame(
        with_tests(frame),
        lines,
        keys=first["keys"],
        names=first["names"],
        headers={"statistic": "Wald t"},
    )
    return with_options(result, labels, digits, notes)


def segment_table(
    imputations: Imputations,
    by: ColumnsLike,
    *,
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
    **options: Any,
) -> SegmentTable:
    """Tabulate the pooled values of time, for the whole sample and by segment.

    Parameters
    ----------
    by : column name, Series, or a list of them
        The variables whose segments to show. A list is taken in turn, and not crossed.
    labels, currency, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.
    **options
        ``values`` and ``brackets``, as in the ``segment_table`` of one fit, and the
        options of `values_of_time`.

    Returns
    -------
    SegmentTable
        It exports and plots as that of one fit does.
    """
    return build_segment_table(
        partial(values_of_time, imputations),
        by,
        labels=labels,
        currency=currency,
        digits=digits,
        notes=notes,
        **options,
    )
