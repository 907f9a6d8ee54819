"""The mean values of time of a fit, as functions of its parameters."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.family import Fit
from tumodels._fit.quantities import Quantity
from tumodels._fit.segments import segment_sources
from tumodels._messages import listed, require_option, warn
from tumodels._postestimation.intervals import delta_intervals
from tumodels._postestimation.value_table import STATISTICS, Mean, ValueTable
from tumodels._report.frame import critical_value, interval_frame, within_range
from tumodels.exceptions import DataWarning, EstimateWarning, SpecificationError


def _quantities(fit: Fit, at: str) -> list[Quantity]:
    return [item for part in fit.parts for item in part.quantities(at)]


def value_table(
    fit: Fit,
    by: Any,
    at: str = "predicted",
    vtts: Mapping[Any, Any] | None = None,
    statistic: str = "mean",
    relative: bool = False,
) -> tuple[ValueTable, pd.Index]:
    """The rows of ``values_of_time``, and their labels."""
    require_option("at", at, ("predicted", "observed"))
    require_option("statistic", statistic, STATISTICS)
    quantities = _quantities(fit, at)
    build = partial(
        ValueTable.build,
        quantities,
        outside=vtts,
        statistic=statistic,
        relative=relative,
    )
    if not quantities:
        raise SpecificationError(fit.statistic("no_value"))
    if at == "observed" and not any(item.kind == "VoL" for item in quantities):
        warn(
            'at="observed" concerns hours of work, so it does nothing here.',
            DataWarning,
        )
    if by is None:
        table = build()
        index = pd.Index([key[0] for key in table.keys])
    else:
        names, segments = fit.family.segments(segment_sources(by))
        table = build(segments)
        index = ordered_index(table.keys, [*names, None])
    table.means = [mean.anchored(fit.params) for mean in table.means]
    return table, index


def lone_rows(fit: Fit, table: ValueTable, rows: list[int]) -> list[int]:
    """Warn of the rows whose sampling error would rest on one unit or cluster."""
    clusters = fit.survey_design.clusters

    def is_lone(mean: Mean) -> bool:
        units = mean.quantity.units[mean.shares > 0]
        drawn = units if clusters is None else clusters[units]
        return not np.ptp(drawn) and len(mean.quantity.compute(fit.params)) > 1

    lone = [i for i in rows if any(is_lone(table.means[j]) for j in table.terms[i])]
    if lone:
        names = [", ".join(map(str, table.keys[i])) for i in lone]
        warn(
            f"The sampling error of {listed(names)} is unknown, since it rests on one "
            "person, trip or cluster. Merge the segment with another.",
            EstimateWarning,
        )
    return lone


def sampling_variance(
    fit: Fit, table: ValueTable, rows: list[int], corrected: bool = False
) -> Floats:
    """What the chance of who was sampled adds to the covariance of some rows."""
    survey_design, params, moves = (
        fit.survey_design,
        fit.params,
        fit.estimates.deviations,
    )
    slopes = np.zeros((len(rows), len(fit.free)))
    if survey_design.cov_type != "nonrobust" and any(
        table.keys[i][-1] != "wage" for i in rows
    ):
        slopes = fit.gradient(table.estimates)[rows]
    # A jackknife of the median itself is not consistent.
    if survey_design.replicates is not None and moves is not None and not table.median:
        again = np.array(
            [table.estimates(params, f)[rows] for f in survey_design.replicates]
        )
        own = again - table.estimates(params)[rows]
        joint = np.hstack([own, moves @ slopes.T])
        joint = survey_design.scale * joint.T @ joint
    else:
        pulls = np.array([table.influence(row, params, fit.n_units) for row in rows])
        through = slopes @ fit.influence() if slopes.any() else np.zeros_like(pulls)
        joint = survey_design.outer(np.vstack([pulls, through]), corrected=corrected)
    own, shared = np.split(joint[: len(rows)], 2, axis=1)
    return own + shared + shared.T


def add_sampling_error(
    fit: Fit,
    table: ValueTable,
    frame: pd.DataFrame,
    alpha: float,
    population: bool = False,
    df: float | None = None,
) -> None:
    """Add, in place, the errors of sampling and of outside values.

    With ``v`` their variance and ``t`` the critical value, each side of an interval
    grows from ``h`` to ``sqrt(h**2 + t**2 * v)``. It then ends within the range that
    its value can take. `df` replaces the degrees of freedom of Wald intervals.
    """
    critical = critical_value(alpha, fit.wald_df if df is None else df)
    extra = (
        np.array(
            [
                error / table.unit(i, fit.params)
                for i, error in enumerate(table.outside_errors)
            ]
        )
        ** 2
    )
    if rows := [
        i for i, key in enumerate(table.keys) if population or key[-1] == "wage"
    ]:
        extra[rows] += sampling_variance(fit, table, rows, population).diagonal()
        extra[lone_rows(fit, table, rows)] = np.nan
    changed, extra = extra != 0, extra[extra != 0]
    part = frame[changed]
    frame.loc[changed, "std_err"] = np.sqrt(
        np.maximum(part["std_err"].to_numpy() ** 2 + extra, 0)
    )
    for limit, sign in (("ci_lower", -1), ("ci_upper", 1)):
        reach = (part[limit] - part["estimate"]).to_numpy()
        reach = np.sqrt(np.maximum(reach**2 + critical**2 * extra, 0))
        frame.loc[changed, limit] = part["estimate"].to_numpy() + sign * reach
    frame[:] = within_range(frame, *table.limits(fit.params, population))


def mean_values(fit: Fit) -> pd.DataFrame:
    """The default table of values; empty for a model with nothing to value."""

    def compute() -> pd.DataFrame:
        if not _quantities(fit, "predicted"):
            return interval_frame(np.empty(0), np.empty(0), [])
        table, index = value_table(fit, None)
        frame = delta_intervals(fit, table.estimates, index)
        add_sampling_error(fit, table, frame, 0.05)
        return frame

    return fit.keep("values", compute)


def _spread_tables(fit: Fit) -> dict[str, ValueTable]:
    """The median and the standard deviation of each value that has a distribution."""
    if fit.estimates.integration is None:
        return {}
    random = [q for q in _quantities(fit, "predicted") if q.distribution and q.has_mean]
    statistics = ("median", "sd") if random else ()
    return {name: ValueTable.build(random, statistic=name) for name in statistics}


def distribution_values(fit: Fit) -> pd.DataFrame:
    """Estimates of the `_spread_tables`, in rows such as ``sd VTTS[car]``."""
    empty = interval_frame(np.empty(0), np.empty(0), [])

    def compute() -> pd.DataFrame:
        frames = [
            delta_intervals(
                fit, table.estimates, [f"{name} {key[0]}" for key in table.keys]
            )
            for name, table in _spread_tables(fit).items()
        ]
        return pd.concat(frames) if frames else empty

    return empty if fit.estimates.integration is None else fit.keep("spreads", compute)


def _value_limits(fit: Fit) -> dict[str, list[float]]:
    """The range of each row of `mean_values` and of `distribution_values`."""
    if fit.family.observations is None:  # a file of format 3 or earlier
        return {}
    tables = {f"{name} ": table for name, table in _spread_tables(fit).items()}
    if _quantities(fit, "predicted"):
        tables[""] = value_table(fit, None)[0]
    return {
        prefix + key[0]: ends.tolist()
        for prefix, table in tables.items()
        for key, ends in zip(table.keys, table.limits(fit.params).T, strict=True)
    }


def at_level(fit: Fit, kept: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The intervals of `mean_values` or `distribution_values` at a level."""
    limits = fit.keep("limits", lambda: _value_limits(fit))
    ends = [limits.get(label, [-np.inf, np.inf]) for label in kept.index]
    frame = interval_frame(
        kept["estimate"], kept["std_err"], kept.index, alpha, fit.wald_df
    )
    return within_range(frame, *np.reshape(ends, (-1, 2)).T)


def ordered_index(keys: list[tuple[Any, ...]], names: list[Any]) -> pd.MultiIndex:
    """Levels in order of appearance, so that ``.loc`` works with no sorting."""
    levels = [list(dict.fromkeys(level)) for level in zip(*keys, strict=True)]
    codes = [
        [level.index(key[depth]) for key in keys] for depth, level in enumerate(levels)
    ]
    return pd.MultiIndex(levels, codes, names=names)
