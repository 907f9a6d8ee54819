"""The variants of the equations that a referee asks for.

The VoL under other equations and assumptions: a generalised Hausman test.

If the model is right, every variant estimates the same VoL. The fits share their data,
so the variance of a difference comes from each unit's influence on both::

    difference_error**2 = sum((variant_influence - influence)**2)

The sum follows the survey design. Neither fit needs to be efficient.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from tumodels._arrays import Floats
from tumodels._fit.estimation import estimate
from tumodels._fit.family import Family, Fit
from tumodels._fit.fit_warnings import cannot_be_fitted
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._messages import Message, listed, warn
from tumodels._optimisation.progress import tracked
from tumodels._postestimation.mean_values import value_table
from tumodels._postestimation.summary import caveats
from tumodels._report import plots
from tumodels._report.frame import (
    ResultFrame,
    interval_frame,
    result_frame,
    within_range,
)
from tumodels._report.notes import flagged
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels._time_use.sample import build_sample
from tumodels._time_use.specification import TimeOptions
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
    warnings = []
    for name, build in tracked(variants.items(), "Variants"):
        lines[name] = (np.nan, np.nan, np.nan, np.nan, False)
        try:
            variant = estimate(build(), fit.survey_design, fit.estimates.integration)
        except (DataError, SpecificationError) as problem:
            warnings.append(cannot_be_fitted(name, problem))
            continue
        known = [item.finding for item in fit.warnings + variant.observations.warnings]
        new_warnings = [item for item in variant.warnings if item.finding not in known]
        if not variant.converged:  # the first says why, and the rest follow from that
            new_warnings = new_warnings[:1]
        warnings += [item.brief().about(name) for item in new_warnings]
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
        text = f"No maximum was found for the variants {failed}."
        warn(Message("failed_variants", text), EstimateWarning)
    note = Message(
        "robustness",
        f"The VoL in money per hour; covariance: {fit.covariance_label}.",
        "If the model is right, every variant estimates the same VoL. The errors of "
        "the differences are robust, and allow for the fits sharing their data.",
    )
    return result_frame(frame, [note, *flagged(warnings), *caveats(fit, wald=False)])


def _variants(time: TimeSubmodel) -> dict[str, TimeOptions]:
    """The options of each variant that `robustness` fits, by its name."""
    spec, encoders = time.spec, time.structure.encoders
    constant_sigmas = [
        f'Q("sigma_{name}")'
        for name in spec.outcomes
        if not (
            f"sigma_{name}" in encoders and encoders[f"sigma_{name}"].using(spec.wage)
        )
    ]
    by_wage = []
    if constant_sigmas:
        by_wage.append(f"{' + '.join(constant_sigmas)} ~ np.log(Q({spec.wage!r}))")
    variants = {
        "work alone": spec.with_equations(spec.outcomes[:1]),
        "no expenses": spec.with_equations([spec.work, *spec.activities]),
        **{
            f"without {name}": spec.with_equations(
                [y for y in spec.outcomes if y != name]
            )
            for name in spec.outcomes[1:]
        },
        "intercepts": replace(spec, intercepts=spec.outcomes),
        **(
            {"no intercepts": spec.with_equations(spec.outcomes, [])}
            if spec.intercepts
            else {}
        ),
        "errors by wage": replace(spec, formula=spec.formula + by_wage),
    }
    distinct: dict[str, TimeOptions] = {}
    for name, variant in variants.items():
        if variant != spec and variant not in distinct.values():
            distinct[name] = variant
    return distinct


def robustness(time: TimeSubmodel) -> ResultFrame:
    r"""Estimate the VoL under other equations and assumptions, on the same rows.

    The variants are work alone, no expenses, each equation left out, intercepts in
    all equations, and errors that grow as a power of the wage. A variant that is this
    model, or an earlier variant, is left out.

    Returns
    -------
    ResultFrame
        By variant: the VoL's ``estimate`` and ``std_err``, its ``difference`` from
        this fit with a robust ``difference_std_err`` and ``pvalue``, and whether it
        ``converged``. A variant that did not has no numbers.

    Notes
    -----
    If the model is right, every variant estimates the same VoL, so a clear difference
    is evidence against it. Both fits use the same people. With :math:`\psi_n` the
    influence of person :math:`n` on a fit's VoL, and independent people,

    .. math::

        \operatorname{Var}(\mathrm{VoL}_1 - \mathrm{VoL}_0)
        \approx \sum_n (\psi_{1n} - \psi_{0n})^2.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, trips = tum.datasets.load_example(300)
    >>> model = tum.TimeAssignmentModel.from_formula(
    ...     "~ 1", persons, work="Tw", activities=["Tf1"], wage="w",
    ...     committed_time="Tc", committed_expenses="Ec",
    ... )
    >>> table = model.fit().robustness()
    >>> print(round(table.loc["work alone", "difference"], 1))
    0.1
    """
    source = replace(time.sample.source, subset=time.sample.rows.mask)

    def build(spec: TimeOptions) -> Family:
        return time.fit.family.with_time(TimeFamily(*build_sample(spec, source)))

    variants = {name: partial(build, spec) for name, spec in _variants(time).items()}
    return compare_variants(time.fit, variants)


def plot_robustness(
    time: TimeSubmodel,
    *,
    alpha: float = 0.05,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot the VoL of each variant in `robustness`, with its interval.

    Parameters
    ----------
    alpha : float
        One minus the confidence level.
    currency : str
        The unit of money, for the axis.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    table = robustness(time)
    names = [
        name if converged else f"{name} (no maximum)"
        for name, converged in table["converged"].items()
    ]
    shown = interval_frame(
        table["estimate"].to_numpy(),
        table["std_err"].to_numpy(),
        names,
        alpha,
        time.fit.wald_df,
    )
    shown = within_range(shown, 0.0, np.inf)
    label = f"VoL ({currency} per hour), with {100 * (1 - alpha):g}% interval"
    return plots.intervals(
        {"": shown}, label, table["estimate"].iloc[0], ax, "As fitted"
    )
