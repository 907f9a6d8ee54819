"""Backward elimination of the correlations, as in Munizaga et al. (2008)."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import cast

import pandas as pd

from tumodels._base.bridge import fit_of, results_of
from tumodels._base.results import Results
from tumodels._fit.estimation import announce, estimate
from tumodels._fit.family import Fit
from tumodels._joint.family import JointFamily, Pairs
from tumodels._messages import Message, listed
from tumodels._optimisation.progress import progress
from tumodels._pickling import PickledByPublicName
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import ResultFrame, critical_value, result_frame


@dataclass(frozen=True, repr=False)
class CorrelationSelection(metaclass=PickledByPublicName):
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

    results: Results
    correlations: list[tuple[Hashable, Hashable]]
    steps: ResultFrame
    tests: ResultFrame

    def __repr__(self) -> str:
        kept = listed([f"{name} with {mode}" for name, mode in self.correlations], 99)
        return f"Correlations kept: {kept or 'none'}\n{self.tests!r}"


def refitted(fit: Fit, correlations: Pairs) -> Fit:
    """A joint fit with other correlations."""
    family = cast(JointFamily, fit.family)
    return estimate(
        family.with_correlations(correlations),
        fit.survey_design,
        fit.estimates.integration,
    )


def _weakest(results: Results, alpha: float) -> tuple[int, float] | None:
    """The position and p-value of the next correlation to go, if one should."""
    count = len(results.model.correlations)
    if not count:
        return None
    if results.pvalues.isna().any() or results.mle_retvals["status"] not in (
        "converged",
        "boundary",
    ):  # errors mean nothing here; the largest is the culprit
        return int(results.params.iloc[-count:].abs().to_numpy().argmax()), float("nan")
    pvalues = results.pvalues.iloc[-count:].to_numpy()
    return (int(pvalues.argmax()), pvalues.max()) if pvalues.max() > alpha else None


def select(full: Results, alpha: float) -> CorrelationSelection:
    """Remove the least significant correlation, refit, and repeat."""
    critical_value(alpha)
    current = full
    removed = {}
    with progress("Selecting correlations") as bar:
        while (weakest := _weakest(current, alpha)) is not None:
            position, pvalue = weakest
            pairs = list(current.model.correlations)
            removed[current.params.index[position - len(pairs)]] = pvalue
            del pairs[position]
            current = results_of(refitted(fit_of(full), pairs), full.model)
            bar.update()
        kept = current.model.correlations
        independent = results_of(refitted(fit_of(full), [])) if kept else current
    lines, notes = {}, []
    for label, larger, smaller in (
        ("against none", current, independent),
        ("against all", full, current),
    ):
        if larger is smaller:
            lines[label] = (0.0, 0, 1.0)
            continue
        test = larger.compare_lr_test(smaller)
        lines[label] = (test.statistic, test.df, test.pvalue)
        notes += test.notes
    notes.append(
        Message(
            "selected_correlations",
            "The same data chose the correlations, so the test against none and the "
            "standard errors overstate the evidence.",
        )
    )
    notes += caveats(fit_of(current))
    tests = pd.DataFrame.from_dict(
        lines, orient="index", columns=["statistic", "df", "pvalue"]
    )
    steps = pd.DataFrame({"pvalue": pd.Series(removed, dtype=float)})
    step_notes = []
    if steps["pvalue"].isna().any():
        step_notes.append(
            Message(
                "degenerate_step",
                "No p-value: the fit was degenerate, and its largest correlation went.",
            )
        )
    if current is not full:
        announce(fit_of(current))
    return CorrelationSelection(
        current,
        list(kept),
        result_frame(steps, step_notes + caveats(fit_of(full))),
        result_frame(
            tests, list(dict.fromkeys(notes)), headers={"statistic": "LR statistic"}
        ),
    )
