"""The VoL under other equations and assumptions: a generalised Hausman test.

If the model is right, every variant estimates the same VoL. The fits share their data,
so the variance of a difference comes from each unit's influence on both::

    difference_error**2 = sum((variant_influence - influence)**2)

The sum follows the survey design. Neither fit needs to be efficient.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.estimation import estimate
from tumodels._fit.family import Family, Fit
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._messages import headline, listed, warn
from tumodels._optimisation.progress import tracked
from tumodels._postestimation.mean_values import value_table
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import ResultFrame, result_frame
from tumodels.exceptions import DataError, EstimateWarning, SpecificationError


def _vol(fit: Fit) -> tuple[float, float, Floats]:
    """The mean VoL, its standard error, and each unit's influence on it."""
    table, index = value_table(fit, None)
    row = index.get_loc("VoL")
    value = partial(table.estimate, row)
    gradient = fit.gradient(lambda params: np.array(value(params)))
    influence = gradient @ fit.influence()
    return value(fit.params), float(delta_errors(gradient, fit.covariance)), influence


def compare_variants(
    fit: Fit, variants: Mapping[str, Callable[[], Family]]
) -> ResultFrame:
    """Fit each variant to the same units, and test its difference from the fit."""
    if not fit.converged:
        raise SpecificationError(
            "Robustness is measured from a maximum, and these results are at none."
        )
    fitted, error, influence = _vol(fit)
    lines: dict[str, tuple[float, float, float, float, bool]] = {
        "as fitted": (fitted, error, 0.0, 0.0, True)
    }
    notes = []
    for name, build in tracked(variants.items(), "Variants"):
        lines[name] = (np.nan, np.nan, np.nan, np.nan, False)
        try:
            variant = estimate(build(), fit.survey_design, fit.estimates.integration)
        except (DataError, SpecificationError) as problem:
            notes.append(f"Warning: {name} cannot be fitted: {headline(str(problem))}")
            continue
        known = [
            headline(text) for text in fit.warnings + variant.observations.warnings
        ]
        new_warnings = [
            text for text in map(headline, variant.warnings) if text not in known
        ]
        if not variant.converged:
            new_warnings = new_warnings[
                :1
            ]  # the first says why, and the rest follow from that
        notes += [f"Warning: {name}: {text}" for text in new_warnings]
        if variant.converged:
            value, variant_error, variant_influence = _vol(variant)
            difference = value - fitted
            variance = fit.survey_design.outer((variant_influence - influence)[None])
            difference_error = np.sqrt(variance.item())
            if difference_error < 1e-6 * error or abs(difference) < 1e-12 * abs(value):
                difference = difference_error = 0.0  # the same model in another form
            lines[name] = (value, variant_error, difference, difference_error, True)
    columns = ["estimate", "std_err", "difference", "difference_std_err", "converged"]
    frame = pd.DataFrame.from_dict(lines, orient="index", columns=columns)
    z = frame["difference"] / frame["difference_std_err"]
    df = min(fit.survey_design.test_df(), fit.wald_df)
    frame.insert(4, "pvalue", two_sided_pvalue(z.to_numpy(), df))
    if not frame["converged"].all():
        failed = listed(frame.index[~frame["converged"]], 20)
        warn(f"No maximum was found for the variants {failed}.", EstimateWarning)
    note = (
        f"The VoL in money per hour; covariance: {fit.covariance_label}. If the model "
        "is right, every variant estimates the same VoL. The errors of the differences "
        "are robust, and allow for the fits sharing their data."
    )
    return result_frame(frame, [note, *notes, *caveats(fit, wald=False)])
