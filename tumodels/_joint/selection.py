"""Munizaga's search for the correlations that matter."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from tumodels._core.covariance import critical_value
from tumodels._core.messages import listed
from tumodels._tables.frame import ResultFrame, result_frame

if TYPE_CHECKING:
    from tumodels._joint.results import JointTimeModeResults


@dataclass(frozen=True, repr=False)
class CorrelationSelection:
    """What ``select_correlations`` returns.

    Attributes
    ----------
    results : JointTimeModeResults
        The model with the correlations that were kept.
    correlations : list of pairs
        Those correlations, as ``JointTimeModeModel`` takes them.
    steps : ResultFrame
        The correlations that were removed, in order, with their p-values then.
    tests : ResultFrame
        LR tests of the selection against no correlations and against all.
    """

    results: "JointTimeModeResults"
    correlations: list[tuple[Any, Any]]
    steps: ResultFrame
    tests: ResultFrame

    def __repr__(self) -> str:
        kept = listed([f"{name} with {mode}" for name, mode in self.correlations], 99)
        return f"Correlations kept: {kept or 'none'}\n{self.tests!r}"


def _weakest(results: "JointTimeModeResults", alpha: float) -> tuple[int, float] | None:
    """The position and p-value of the next correlation to go, if one should."""
    count = len(results.model.correlations)
    if not count:
        return None
    if not results.converged:  # errors mean nothing here; the largest is the culprit
        return int(results.params.iloc[-count:].abs().to_numpy().argmax()), float("nan")
    pvalues = results.pvalues.iloc[-count:].to_numpy()
    return (int(pvalues.argmax()), pvalues.max()) if pvalues.max() > alpha else None


def select(full: "JointTimeModeResults", alpha: float) -> CorrelationSelection:
    """Remove the least significant correlation, refit, and repeat."""
    critical_value(alpha)
    current, removed = full, {}
    while (weakest := _weakest(current, alpha)) is not None:
        position, pvalue = weakest
        pairs = list(current.model.correlations)
        removed[current.params.index[position - len(pairs)]] = pvalue
        del pairs[position]
        current = full._refitted(pairs)
    kept = current.model.correlations
    none = full._refitted([]) if kept else current
    lines, notes = {}, []
    for label, larger, smaller in (
        ("against none", current, none),
        ("against all", full, current),
    ):
        if larger is smaller:
            lines[label] = (0.0, 0, 1.0)
            continue
        test = larger.compare_lr_test(smaller)
        lines[label] = (test.statistic, test.df, test.pvalue)
        notes += test.notes
    notes.append(
        "The same data chose the correlations, so the test against none and the "
        "standard errors overstate the evidence."
    )
    notes += current._caveats()
    tests = pd.DataFrame.from_dict(
        lines, orient="index", columns=["statistic", "df", "pvalue"]
    )
    steps = pd.DataFrame({"pvalue": pd.Series(removed, dtype=float)})
    why = ["No p-value: the fit was degenerate, and its largest correlation went."]
    return CorrelationSelection(
        current if current is full else current._announced(),
        list(kept),
        result_frame(steps, why * bool(steps["pvalue"].isna().any()) + full._caveats()),
        result_frame(tests, list(dict.fromkeys(notes))),
    )
