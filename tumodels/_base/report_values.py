"""A report's values of time, by another method or statistic than the default."""

from dataclasses import replace
from typing import Any

import pandas as pd

from tumodels._arrays import Seed
from tumodels._messages import require_option
from tumodels._postestimation.intervals import METHODS, warn_of_idle_nrep
from tumodels._report.summary import Report


def method_options(method: str, nrep: int | None, seed: Seed) -> dict[str, Any]:
    """The options that ask ``values_of_time`` for a method; none for the default."""
    require_option("method", method, METHODS)
    if method == "delta":
        warn_of_idle_nrep(method, nrep)
        return {}
    return {"method": method, "nrep": nrep, "seed": seed}


def with_values(results: Any, report: Report, tested: bool, **options: Any) -> Report:
    """The report with its values of time as ``values_of_time(**options)`` gives them.

    If they are to be `tested` against 0, they also get the ``pvalue`` of `value_test`.
    The notes on the method go to `value_notes`.
    """
    notes: list[str] = []

    def values(names: list[str], by: str | None = None) -> pd.DataFrame:
        if tested:
            table = results.value_test(names, by, **options)
        else:
            table = results.values_of_time(by, **options)
        notes.extend(table.attrs.get("method_notes", []))
        return table.to_frame()

    is_spread = report.values.index.str.startswith(("median ", "sd "))
    means = list(report.values.index[~is_spread])
    tables = [values(means)]
    # Rows such as "sd VTTS[car]" stay, since their score intervals are very slow.
    if is_spread.any() and not options.keys() & {"statistic", "relative"}:
        tables.append(report.values[is_spread])
        notes.append("Medians and standard deviations are by the delta method.")
    classes = report.classes
    if classes:  # each has its share in the first row
        table = values(means, "class")
        classes = [
            pd.concat([rows[:1], table.loc[number]])
            for number, rows in enumerate(classes, 1)
        ]
    return replace(
        report,
        values=pd.concat(tables),
        classes=classes,
        value_notes=list(dict.fromkeys(notes)) if "method" in options else [],
    )
