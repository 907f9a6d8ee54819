"""The mean values of time of a fit, as functions of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tumodels._fit.family import Fit
from tumodels._fit.intervals import delta
from tumodels._messages import require_option, warn
from tumodels._report.frame import interval_frame
from tumodels._values.means import Quantity, ValueTable, segment_sources
from tumodels.exceptions import DataWarning, SpecificationError


def _quantities(fit: Fit, at: str) -> list[Quantity]:
    return [item for part in fit.parts for item in part.quantities(at)]


def value_table(
    fit: Fit, by: Any, at: str = "predicted", vtts: Mapping[Any, Any] | None = None
) -> tuple[ValueTable, pd.Index]:
    """The rows of ``values_of_time``, and their labels."""
    require_option("at", at, ("predicted", "observed"))
    quantities = _quantities(fit, at)
    if not quantities:
        raise SpecificationError(fit.figure("no_value"))
    if at == "observed" and not any(item.kind == "VoL" for item in quantities):
        warn(
            'at="observed" concerns hours of work, so it does nothing here.',
            DataWarning,
        )
    if by is None:
        table = ValueTable.build(quantities, outside=vtts)
        return table, pd.Index([key[0] for key in table.keys])
    names, segments = fit.family.segments(segment_sources(by))
    table = ValueTable.build(quantities, segments, vtts)
    return table, ordered_index(table.keys, [*names, None])


def widen(fit: Fit, table: ValueTable, frame: pd.DataFrame, alpha: float) -> None:
    """Add, in place, the errors of wages and outside values, which no estimate has."""
    errors = np.array(table.outside_errors)
    for row, key in enumerate(table.keys):
        if key[-1] == "wage":
            pull = table.pull(row, fit.params, fit.n_units)[None]
            errors[row] = np.sqrt(fit.sampling.outer(pull).item())
    rows = errors > 0
    part = frame[rows]
    margin = stats.norm.ppf(1 - alpha / 2) * errors[rows]
    frame.loc[rows, "std_err"] = np.hypot(part["std_err"], errors[rows]).to_numpy()
    for limit, sign in (("ci_lower", -1), ("ci_upper", 1)):
        reach = part[limit] - part["estimate"]
        widened = part["estimate"] + sign * np.hypot(reach, margin)
        frame.loc[rows, limit] = widened.to_numpy()


def mean_values(fit: Fit) -> pd.DataFrame:
    """The default table of values; empty for a model with nothing to value."""

    def compute() -> pd.DataFrame:
        if not _quantities(fit, "predicted"):
            return interval_frame(np.empty(0), np.empty(0), [])
        table, index = value_table(fit, None)
        frame = delta(fit, table.estimates, index)
        widen(fit, table, frame, 0.05)
        return frame

    return fit.keep("values", compute)


def ordered_index(keys: list[tuple[Any, ...]], names: list[Any]) -> pd.MultiIndex:
    """Levels in order of appearance, so that ``.loc`` works with no sorting."""
    levels = [list(dict.fromkeys(level)) for level in zip(*keys, strict=True)]
    codes = [
        [level.index(key[depth]) for key in keys] for depth, level in enumerate(levels)
    ]
    return pd.MultiIndex(levels, codes, names=names)
