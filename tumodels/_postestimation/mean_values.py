"""The mean values of time of a fit, and their variance by Taylor linearisation.

A mean value has two sources of error. To first order, sampled unit ``i`` adds::

    direct[i]    its influence on the mean by being in it, with the parameters fixed
    indirect[i]  gradient @ (its influence on the estimates)

So the variance of the mean, as an estimate for the population, is::

    var(indirect) + var(direct) + 2 * cov(direct, indirect)

The first term is the delta method's, and is all that is reported by default. The other
two are `sampling_variance`. They are added for ``population=True``, for tests between
segments, and always for the wage, which depends on no parameter.
"""

from collections.abc import Hashable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Fit, Quantity
from tumodels._fit.segments import segment_sources
from tumodels._messages import Message, listed, require_option, warn
from tumodels._postestimation.intervals import delta_intervals
from tumodels._postestimation.value_table import (
    STATISTICS,
    Mean,
    OutsideValues,
    RowKey,
    ValueTable,
)
from tumodels._report.frame import critical_value, interval_frame, within_range
from tumodels._value_keys import ValueKey
from tumodels.exceptions import DataWarning, EstimateWarning, SpecificationError


def _quantities(fit: Fit, at: str) -> list[Quantity]:
    """The values of time that the fit's parts give for each person or trip."""
    return [item for submodel in fit.submodels for item in submodel.quantities(at)]


def is_default_trips(trips: str | pd.DataFrame) -> bool:
    """Whether ``trips=`` has its default, which any model takes."""
    return isinstance(trips, str) and trips == "available"


def value_table(
    fit: Fit,
    by: ColumnsLike | None,
    at: str = "predicted",
    vtts: OutsideValues | None = None,
    statistic: str = "mean",
    relative: bool = False,
    trips: str | pd.DataFrame = "available",
) -> tuple[ValueTable, pd.Index]:
    """The rows of ``values_of_time``, and their labels."""
    require_option("at", at, ("predicted", "observed"))
    require_option("statistic", statistic, STATISTICS)
    family = fit.family if is_default_trips(trips) else fit.family.over(trips)
    quantities = [
        item for submodel in family.submodels(fit) for item in submodel.quantities(at)
    ]
    build = partial(
        ValueTable.build,
        quantities,
        outside=vtts,
        statistic=statistic,
        relative=relative,
    )
    if not any(item.weights.any() for item in quantities):
        raise SpecificationError(
            "No mode has a VTTS on these trips=."
            if _quantities(fit, at)
            else fit.statistic("no_value")
        )
    if at == "observed" and not any(item.kind == "VoL" for item in quantities):
        text = 'at="observed" concerns hours of work, so it does nothing here.'
        warn(Message("idle_argument", text, subject="at"), DataWarning)
    if by is None:
        table = build()
        index = pd.Index([key[0] for key in table.keys])
    else:
        names, segments = family.segments(segment_sources(by))
        table = build(segments)
        index = ordered_index(table.keys, [*names, None])
        shown = {key[: len(names)] for key in table.keys}
        if absent := [item.key for item in segments if item.key not in shown]:
            empty = listed([", ".join(map(str, key)) for key in absent])
            text = (
                f"{empty} has no row, since the model gives that segment no value of "
                "time."
            )
            warn(
                Message("segment_without_values", text, subject=empty), EstimateWarning
            )
    table.means = [mean.anchored(fit.params) for mean in table.means]
    return table, index


def lone_rows(fit: Fit, table: ValueTable, rows: list[int]) -> list[int]:
    """Find and warn of `rows` whose sampling error rests on one unit or cluster."""
    clusters = fit.survey_design.clusters

    def is_lone(mean: Mean) -> bool:
        units = mean.quantity.units[mean.shares > 0]
        drawn = units if clusters is None else clusters[units]
        return not np.ptp(drawn) and len(mean.quantity.compute(fit.params)) > 1

    lone = [i for i in rows if any(is_lone(table.means[j]) for j in table.terms[i])]
    if lone:
        names = [", ".join(map(str, table.keys[i])) for i in lone]
        warn(
            Message(
                "unknown_sampling_error",
                f"The sampling error of {listed(names)} is unknown, since it rests on "
                "one person, trip or cluster.",
                advice="Merge the segment with another.",
                subject=listed(names),
            ),
            EstimateWarning,
        )
    return lone


def sampling_variance(
    fit: Fit,
    table: ValueTable,
    rows: list[int],
    corrected: bool = False,
    gradient: Floats | None = None,
) -> Floats:
    """What the sampling of people adds to the delta method's covariance of `rows`.

    It is ``var(direct) + cov(direct, indirect) + cov(indirect, direct)``, under the
    fit's survey design. `direct` is a unit's influence on a row with the parameters
    fixed, and `indirect` its influence through the estimates. A nonrobust fit takes the
    model as right. Its scores are then uncorrelated with any function of the
    explanatory variables, so the cross terms are 0.

    With replicate weights, each replicate's deviation takes the place of a unit's
    influence. `corrected` is passed to `SurveyDesign.outer`. `gradient` is that of all
    the table's rows, if the caller has it already.
    """
    if not all(
        table.means[j].quantity.is_sampled for i in rows for j in table.terms[i]
    ):
        raise SpecificationError(
            "Reference trips are not sampled, so they have no sampling error. Leave "
            'population=True out, or use trips="available" or "chosen".'
        )
    design = fit.survey_design
    params = fit.params
    deviations = fit.estimates.deviations
    only_wages = all(map(table.is_wage, rows))
    if design.cov_type == "nonrobust" or only_wages:
        gradient = np.zeros((len(rows), len(fit.free)))
    elif gradient is None:
        gradient = fit.gradient(table.estimates)[rows]
    else:
        gradient = gradient[rows]
    # A jackknife of the median itself is not consistent.
    if design.replicates is not None and deviations is not None and not table.median:
        replicated = np.array(
            [table.estimates(params, factors)[rows] for factors in design.replicates]
        )
        direct = replicated - table.estimates(params)[rows]
        stacked = np.hstack([direct, deviations @ gradient.T])
        covariance = design.scale * stacked.T @ stacked
    else:
        direct = np.array([table.influence(row, params, fit.n_units) for row in rows])
        indirect = (
            gradient @ fit.influence() if gradient.any() else np.zeros_like(direct)
        )
        covariance = design.outer(np.vstack([direct, indirect]), corrected=corrected)
    direct_variance, cross = np.split(covariance[: len(rows)], 2, axis=1)
    return direct_variance + cross + cross.T


def add_sampling_error(
    fit: Fit,
    table: ValueTable,
    frame: pd.DataFrame,
    alpha: float,
    population: bool = False,
    df: float | None = None,
    gradient: Floats | None = None,
) -> None:
    """Widen `frame`, in place, by the errors of sampling and of outside values.

    With `extra` their variance, each side of an interval grows from `half_width` to
    ``sqrt(half_width**2 + critical**2 * extra)``, so an asymmetric interval stays so.
    It is then cut to the range that its value can take. Without `population`, only the
    wage gets a sampling variance. `df` replaces the degrees of freedom of Wald
    intervals, and `gradient` is that of the table's rows, if the caller has it already.
    """
    critical = critical_value(alpha, fit.wald_df if df is None else df)
    outside_errors = [
        error / table.unit(i, fit.params)
        for i, error in enumerate(table.outside_errors)
    ]
    extra = np.array(outside_errors) ** 2
    rows = [i for i in range(len(table.keys)) if population or table.is_wage(i)]
    if rows:
        extra[rows] += sampling_variance(
            fit, table, rows, population, gradient
        ).diagonal()
        extra[lone_rows(fit, table, rows)] = np.nan
    changed = extra != 0
    extra = extra[changed]
    before = frame[changed]
    frame.loc[changed, "std_err"] = np.sqrt(
        np.maximum(before["std_err"].to_numpy() ** 2 + extra, 0)
    )
    for limit, sign in (("ci_lower", -1), ("ci_upper", 1)):
        half_width = (before[limit] - before["estimate"]).to_numpy()
        half_width = np.sqrt(np.maximum(half_width**2 + critical**2 * extra, 0))
        frame.loc[changed, limit] = before["estimate"].to_numpy() + sign * half_width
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


def _distribution_tables(fit: Fit) -> list[ValueTable]:
    """The median and the standard deviation of each value that has a distribution."""
    if fit.estimates.integration is None:
        return []
    random = [q for q in _quantities(fit, "predicted") if q.distribution and q.has_mean]
    statistics = ("median", "sd") if random else ()
    return [ValueTable.build(random, statistic=name) for name in statistics]


def _summary_keys(table: ValueTable) -> list[ValueKey]:
    """The keys of a table's rows in the summary, which names all but the means."""
    statistic = "" if table.statistic == "mean" else table.statistic
    return [ValueKey(k.kind, k.mode, k.component, statistic) for k in table.value_keys]


def distribution_values(fit: Fit) -> pd.DataFrame:
    """Medians and standard deviations of random values, as in ``sd VTTS[car]``."""
    empty = interval_frame(np.empty(0), np.empty(0), [])

    def compute() -> pd.DataFrame:
        frames = [
            delta_intervals(
                fit, table.estimates, [key.label for key in _summary_keys(table)]
            )
            for table in _distribution_tables(fit)
        ]
        return pd.concat(frames) if frames else empty

    return empty if fit.estimates.integration is None else fit.keep("spreads", compute)


def value_keys(fit: Fit) -> list[ValueKey]:
    """The key of each row of `mean_values` and of `distribution_values`."""

    def compute() -> list[ValueKey]:
        means = ValueTable.build(_quantities(fit, "predicted"))
        tables = [means, *_distribution_tables(fit)]
        return [key for table in tables for key in _summary_keys(table)]

    return fit.keep("keys", compute)


def _value_limits(fit: Fit) -> dict[str, list[float]]:
    """The range of each row of `mean_values` and of `distribution_values`."""
    if fit.family.observations is None:  # a file of format 3 or earlier
        return {}
    tables = _distribution_tables(fit)
    if _quantities(fit, "predicted"):
        tables.append(value_table(fit, None)[0])
    return {
        key.label: ends.tolist()
        for table in tables
        for key, ends in zip(
            _summary_keys(table), table.limits(fit.params).T, strict=True
        )
    }


def at_level(fit: Fit, values: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Redo the intervals of `mean_values` or `distribution_values` at level `alpha`."""
    limits = fit.keep("limits", lambda: _value_limits(fit))
    ends = [limits.get(label, [-np.inf, np.inf]) for label in values.index]
    frame = interval_frame(
        values["estimate"], values["std_err"], values.index, alpha, fit.wald_df
    )
    return within_range(frame, *np.reshape(ends, (-1, 2)).T)


def ordered_index(keys: Sequence[RowKey], names: Sequence[Hashable]) -> pd.MultiIndex:
    """An index with its levels in order of appearance, so ``.loc`` needs no sort."""
    levels = [list(dict.fromkeys(level)) for level in zip(*keys, strict=True)]
    codes = [
        [level.index(key[depth]) for key in keys] for depth, level in enumerate(levels)
    ]
    return pd.MultiIndex(levels, codes, names=names)
