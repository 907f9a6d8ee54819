"""Intervals and p-values that agree, for functions of the estimates, by every method.

Each method gives an interval for any critical value ``z``. Errors that do not come from
the estimates, of variance `extra`, then widen each side of it from ``h`` to
``sqrt(h**2 + z**2 * extra)``. A test's statistic is the ``z`` at which that interval
just reaches the null value. So the p-value is below alpha exactly if the interval at
that level leaves the null value out.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from tumodels._arrays import Floats, Seed
from tumodels._fit.family import Fit
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._messages import Message, require_option
from tumodels._optimisation.progress import tracked
from tumodels._postestimation.intervals import (
    METHODS,
    delta_note,
    drawn_values,
    warn_of_idle_nrep,
)
from tumodels._postestimation.score_intervals import ScoreTest
from tumodels._report.frame import critical_value, within_range

#: The name of each method's test, for a table's header.
TEST_NAMES = {
    "delta": "Wald",
    "score": "Score",
    "krinsky-robb": "Krinsky-Robb",
    "bootstrap": "Bootstrap",
}
_NOISE = 1e-7  # a smaller relative error comes from numerical derivatives
_LARGEST_Z = 8.0  # beyond it, a percentile is the most extreme draw


@dataclass(frozen=True)
class Contrasts:
    """Functions of a fit's parameters, each with a null value.

    `compute` gives them all, and `compute_one` one of them by position. `gradient` has
    their derivatives in the free parameters. `sizes` are those of the values that they
    are made of, against which rounding is judged. `limits` has two rows, with the
    lowest and the highest value that each can take.
    """

    index: pd.Index
    compute: Callable[[Floats], Floats]
    compute_one: Callable[[int, Floats], float]
    gradient: Floats
    nulls: Floats
    sizes: Floats
    limits: Floats

    @property
    def names(self) -> list[str]:
        """A name for each, for messages."""
        return [row_name(key, self.index.names) for key in self.index]


def row_name(key: Hashable, names: Sequence[Hashable]) -> str:
    """A row in a message, such as ``VoL - wage (class 2)``."""
    if not isinstance(key, tuple):
        return str(key)
    pairs = zip(names, key[:-1], strict=False)
    parts = [str(level) if name is None else f"{name} {level}" for name, level in pairs]
    return f"{key[-1]} ({', '.join(parts)})"


def _widened(half_width: Floats | float, z: Floats | float, extra: float) -> Floats:
    """One side of an interval, after errors of variance `extra` are added."""
    if extra == 0:
        return np.asarray(half_width)
    return np.sqrt(np.maximum(np.maximum(half_width, 0) ** 2 + z**2 * extra, 0))


def _percentile_test(
    deviations: Floats, gap: float, critical: float, extra: float
) -> tuple[Floats, float]:
    """The half-widths of a percentile interval, and the statistic of its test.

    `deviations` are the draws less the estimate, and `gap` the null value less it. The
    statistic is found on a grid, which is then refined around it.
    """

    def half_widths(z: Floats | float) -> Floats:
        lower, upper = (np.quantile(deviations, ndtr(sign * z)) for sign in (-1, 1))
        return np.array([_widened(-lower, z, extra), _widened(upper, z, extra)])

    low, high = 0.0, _LARGEST_Z
    for _ in range(5):
        grid = np.linspace(low, high, 101)
        below, above = half_widths(grid)
        covering = np.flatnonzero((-below <= gap) & (gap <= above))
        if not len(covering):
            break
        low, high = grid[max(covering[0] - 1, 0)], grid[covering[0]]
    return half_widths(critical), high


def _score_test(
    test: ScoreTest,
    function: Callable[[Floats], float],
    null: float,
    error: float,
    critical: float,
    extra: float,
) -> tuple[Floats, float]:
    """The half-widths of a score interval, and the statistic of its test."""
    profile = test.profile(function)
    estimate = profile.maximum.value
    ends = np.array(profile.interval(critical, error))
    below, above = _widened(np.abs(ends - estimate), critical, extra)
    statistic = profile.null_statistic(null, error, extra)
    # The search for an end has seen other points of the way than that for the null.
    if -below <= null - estimate <= above:
        statistic = min(statistic, critical * (1 - 1e-9))
    else:
        statistic = max(statistic, critical * (1 + 1e-9))
    return np.array([below, above]), statistic


def contrast_tests(
    fit: Fit,
    contrasts: Contrasts,
    extra: Floats,
    *,
    method: str,
    alpha: float,
    nrep: int | None,
    seed: Seed,
    n_jobs: int,
    df: Callable[[Floats], Floats] | None = None,
) -> tuple[pd.DataFrame, list[Message], dict[str, int]]:
    """Estimates, intervals and tests, with notes and counts of the draws.

    For the score test, `extra` must be that of the `robust_fit`. `df` gives each
    contrast's degrees of freedom from its whole variance, if they are fewer than the
    method's. The table has them in a last column.
    """
    require_option("method", method, METHODS)
    critical_value(alpha)
    warn_of_idle_nrep(method, nrep)
    score = ScoreTest(fit) if method == "score" else None
    fit = score.fit if score else fit
    estimates = contrasts.compute(fit.params)
    errors = delta_errors(contrasts.gradient, (score or fit).covariance)
    errors[errors < _NOISE * contrasts.sizes] = 0.0
    extra = np.where(np.abs(extra) < (_NOISE * contrasts.sizes) ** 2, 0.0, extra)
    estimated = np.flatnonzero((errors != 0) & np.isfinite(estimates + extra)).tolist()
    notes = [delta_note(fit, alpha)]
    counts: dict[str, int] = {}
    draws: dict[int, Floats] = {}
    if method in ("krinsky-robb", "bootstrap"):
        values, notes, counts = drawn_values(
            fit, contrasts.compute, method, alpha, nrep, seed, n_jobs
        )
        for row in estimated:
            defined = values[np.isfinite(values[:, row]), row] - estimates[row]
            errors[row] = defined.std(ddof=1) if len(defined) > 1 else np.nan
            if len(defined) > 1:
                draws[row] = defined

    variance = errors**2 + extra
    total_errors = np.sqrt(np.where(variance < 0, np.nan, variance))
    degrees = np.full(len(estimates), score.df if score else fit.wald_df)
    if df is not None:
        degrees = np.minimum(df(variance), degrees)
    critical = critical_value(alpha, degrees)
    gaps = contrasts.nulls - estimates
    half_widths = np.tile(critical * total_errors, (2, 1))
    statistics = np.abs(gaps) / np.where(total_errors > 0, total_errors, np.nan)
    for row, deviations in draws.items():
        if np.isfinite(critical[row]):
            half_widths[:, row], statistics[row] = _percentile_test(
                deviations, gaps[row], critical[row], extra[row]
            )
    if score:
        rows = [row for row in estimated if np.isfinite(errors[row] + critical[row])]
        # Rows can be the same, as a VTTS is in all segments without interactions.
        facts = np.column_stack([estimates, gaps, extra, critical, contrasts.gradient])
        for row in tracked(rows, "Score intervals"):
            same = [
                i
                for i in rows
                if i < row and np.allclose(facts[i], facts[row], 1e-8, 0)
            ]
            if same:
                half_widths[:, row] = half_widths[:, same[0]]
                statistics[row] = statistics[same[0]]
                continue
            half_widths[:, row], statistics[row] = _score_test(
                score,
                partial(contrasts.compute_one, row),
                contrasts.nulls[row],
                errors[row],
                critical[row],
                extra[row],
            )
        notes = score.notes(alpha, np.isinf(half_widths.T), contrasts.names)

    columns = {
        "estimate": estimates,
        "std_err": total_errors,
        "ci_lower": estimates - half_widths[0],
        "ci_upper": estimates + half_widths[1],
        "statistic": -np.sign(gaps) * statistics,
        "pvalue": two_sided_pvalue(statistics, degrees),
        "df": degrees,
    }
    if draws:
        notes += _resolution(columns["pvalue"], list(draws), counts, alpha)
    frame = within_range(pd.DataFrame(columns, contrasts.index), *contrasts.limits)
    # A null value that the model rules out is in no interval, at any level.
    lowest, highest = contrasts.limits
    nulls = contrasts.nulls
    ruled_out = ((nulls < lowest) & (lowest <= estimates)) | (
        (nulls > highest) & (highest >= estimates)
    )
    frame.loc[ruled_out & (total_errors > 0), "pvalue"] = 0.0
    return frame, notes, counts


def _resolution(
    pvalues: Floats, rows: list[int], counts: dict[str, int], alpha: float
) -> list[Message]:
    """Raise the `pvalues` of `rows`, in place, to the least that the draws can show."""
    count = counts["nrep"] - counts["n_failed"]
    least = 2 / (count + 1)
    is_raised = (pvalues[rows] < least).any()
    pvalues[rows] = np.maximum(pvalues[rows], least)
    if least >= alpha:
        text = f"{count:,} draws are too few for intervals and tests at this level."
        return [Message("too_few_draws", text)]
    text = f"With {count:,} draws, no p-value is given as less than {least:.2g}."
    return [Message("least_pvalue", text)] if is_raised else []
