"""The VoL under other equations, assumptions and data.

If the model is right, every estimator gives the same VoL, which a generalised Hausman
test checks. The fits share their data, so the variance of a difference comes from each
unit's influence on both::

    difference_error**2 = sum((variant_influence - influence)**2)

The sum follows the survey design. Neither fit needs to be efficient.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats
from tumodels._fit.estimation import estimate
from tumodels._fit.family import Fit
from tumodels._fit.fit_warnings import cannot_be_fitted
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._input.arguments import as_dict
from tumodels._input.frames import as_frame, as_names
from tumodels._input.rows import Source
from tumodels._input.screening import Screening
from tumodels._messages import Message, counted, listed, suggestion, warn
from tumodels._optimisation.progress import tracked
from tumodels._postestimation.mean_values import value_table
from tumodels._postestimation.summary import caveats
from tumodels._report import plots
from tumodels._report.frame import (
    ResultFrame,
    interval_frame,
    result_frame,
    with_options,
    within_range,
)
from tumodels._report.labels import Labels
from tumodels._report.notes import flagged
from tumodels._report.options import Notes
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels._time_use.sample import build_sample
from tumodels._time_use.specification import TimeOptions
from tumodels.exceptions import DataError, EstimateWarning, SpecificationError

#: The user's own variants: arguments of ``from_formula``, by the name of their row.
OwnVariants = Mapping[str, Mapping[str, Any]]
AS_FITTED, WITH_ERROR = "as fitted", "error in expenses"
LEVELS = {"expenses 20% lower": 0.8, "expenses 20% higher": 1.2}
# A variant that names other columns for these is of other data.
_DATA = (
    "work",
    "wage",
    "committed_time",
    "committed_expenses",
    "nonlabor_income",
    "total_time",
)
_LOOSE = 0.25  # a standard error or a difference that is large, as a share of the VoL
# The codes of the warnings that leave a VoL in doubt, however little it moves.
_SPOILING = {
    *("no_work", "work_from_diary", "heaped_hours", "shared_by_earnings"),
    *("bills_above_pay", "unused_time_error", "imputed_expenses", "collapsed_vol"),
    *("high_value", "worse_than_mean", "deciding_people", "influential_units"),
    *("several_maxima", "expenses_nearly_all_error", "time_nearly_all_error"),
}
_CLEAR = 0.01  # the p-value of a difference that is no chance


@dataclass(frozen=True)
class _Variant:
    """How to build a variant's options and rows, and whether those are other data."""

    build: Callable[[], tuple[TimeOptions, Source]]
    is_other_data: bool = False
    is_from_user: bool = False


def _other_equations(time: TimeSubmodel) -> dict[str, TimeOptions]:
    """The options of the variants with other equations, by their names."""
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
    # `with_equations` writes the formula anew, so the fit's own goes through it too.
    as_fitted = spec, spec.with_equations(spec.outcomes)
    distinct: dict[str, TimeOptions] = {}
    for name, variant in variants.items():
        if variant not in as_fitted and variant not in distinct.values():
            distinct[name] = variant
    return distinct


def _as_given(spec: TimeOptions, source: Source) -> tuple[TimeOptions, Source]:
    return spec, source


def _with_error(spec: TimeOptions, source: Source) -> tuple[TimeOptions, Source]:
    errors = spec.measurement_error | {spec.committed_expenses: "estimate"}
    return replace(spec, measurement_error=errors), source


def _at_level(
    spec: TimeOptions, source: Source, factor: float
) -> tuple[TimeOptions, Source]:
    """The model with all committed expenses multiplied, less who cannot then pay."""
    frame, name = as_frame(source.frame), spec.committed_expenses
    frame[name] = factor * Screening.of(frame).numbers(name)
    return replace(spec, infeasible="drop"), replace(source, frame=frame)


def _own_variant(name: str, given: Any, spec: TimeOptions, source: Source) -> _Variant:
    """A variant from the user's arguments of ``from_formula``."""
    given = as_dict(given, f"variants[{name!r}]")
    if name == AS_FITTED or not isinstance(given, Mapping):
        raise SpecificationError(
            'Write each variant as {"name": {"argument": value}}, with arguments of '
            f"from_formula, and another name than {AS_FITTED!r}. {name!r} is not."
        )
    known = [*(item.name for item in fields(spec)), "data", "subset"]
    for key in given.keys() - set(known):
        raise SpecificationError(
            f"The variant {name!r} has {key!r}, which is no argument of from_formula. "
            f"{suggestion(key, known)}"
        )
    options = {key: given[key] for key in given if key not in ("data", "subset")}
    other = Source.of(given.get("data", source.frame), given.get("subset"), False)
    if not other.frame.index.equals(source.frame.index):
        raise SpecificationError(
            f"The data of the variant {name!r} must be a changed copy of the model's, "
            "with the same index. To choose rows, use subset."
        )
    scope = {**other.scope, **source.scope}
    source = Source(other.frame, other.subset & source.subset, scope)
    # What the formula or an error says of a column goes with that column.
    kept = [options.get("work", spec.work)]
    for role in ("activities", "expenses"):
        kept += as_names(options.get(role, getattr(spec, role)))
    base = spec if set(spec.outcomes[1:]) <= set(kept) else spec.with_equations(kept)
    renamed = {getattr(spec, role): options[role] for role in _DATA if role in options}
    errors = {renamed.get(k, k): v for k, v in spec.measurement_error.items()}
    arguments = vars(base) | {"measurement_error": errors} | options
    is_renamed = any(old != new for old, new in renamed.items())
    is_other_data = is_renamed or bool(given.keys() & {"data", "subset"})
    return _Variant(lambda: (TimeOptions.of(**arguments), source), is_other_data, True)


def _variants(time: TimeSubmodel, own: OwnVariants | None) -> dict[str, _Variant]:
    """Every variant that `robustness` fits, by its name."""
    spec = time.spec
    source = replace(time.sample.source, subset=time.sample.rows.mask)
    variants = {
        name: _Variant(partial(_as_given, options, source))
        for name, options in _other_equations(time).items()
    }
    if spec.expense_error != "estimate":
        variants[WITH_ERROR] = _Variant(partial(_with_error, spec, source))
    for name, factor in LEVELS.items():
        variants[name] = _Variant(partial(_at_level, spec, source, factor), True)
    own = {} if own is None else as_dict(own, "variants")
    if not isinstance(own, Mapping):
        raise SpecificationError(
            'variants must be a dict such as {"log link": {"link": "log"}}.'
        )
    if taken := [name for name in own if name in variants]:
        raise SpecificationError(
            f"The table has a row {listed(taken)} already. Name your variant otherwise."
        )
    return variants | {str(k): _own_variant(k, v, spec, source) for k, v in own.items()}


def _vol(fit: Fit) -> tuple[float, float, Floats]:
    """The mean VoL, its standard error, and each unit's influence on it."""
    table, index = value_table(fit, None)
    value = partial(table.estimate, index.get_loc("VoL"))
    gradient = fit.gradient(lambda params: np.array(value(params)))
    influence = gradient @ fit.influence()
    return value(fit.params), float(delta_errors(gradient, fit.covariance)), influence


def _fitted(time: TimeSubmodel, variant: _Variant) -> tuple[Fit, Bools]:
    """A variant's fit under the model's survey design, and which people it keeps."""
    equations = TimeFamily(*build_sample(*variant.build()))
    family, design = time.fit.family.with_time(equations), time.fit.survey_design
    kept = np.isin(time.sample.rows.used, equations.sample.rows.used)
    if not kept.all():
        design = design.take(kept)
    is_pseudo = equations.observations and equations.observations.pseudo
    if design.cov_type == "nonrobust" and is_pseudo:
        design = replace(design, cov_type="HC0")
    # Other data leave the model as it is, so the fit's own maximum is followed.
    is_alike = (
        variant.is_other_data and family.identity.layout.names == time.fit.layout.names
    )
    near = time.fit.params if is_alike and not variant.is_from_user else None
    return estimate(family, design, time.fit.estimates.integration, near), kept


@dataclass(frozen=True)
class VariantFits:
    """The VoL of each variant, with its difference from the fit's.

    `other_data` names the rows that estimate something else, and `failed` those that
    should have had a maximum. `warnings` are the variants' own. The rows may name
    the `outcomes`.
    """

    frame: pd.DataFrame
    other_data: list[str]
    failed: list[str]
    notes: list[Message]
    warnings: list[Message]
    outcomes: Sequence[Hashable] = ()


def fit_variants(time: TimeSubmodel, own: OwnVariants | None) -> VariantFits:
    """Fit each variant, and find the error of its difference from the fit."""
    time.fit.require_refittable("robustness()")
    fit, variants = time.fit, _variants(time, own)
    if not fit.converged:
        raise SpecificationError(
            "Robustness is measured from a maximum, and these results are at none."
        )
    fitted, error, influence = _vol(fit)
    lines = {AS_FITTED: (fitted, error, 0.0, 0.0, True)}
    other_data, failed, notes, warnings = [], [], [], []
    for name, variant in tracked(variants.items(), "Variants"):
        lines[name] = (np.nan, np.nan, np.nan, np.nan, False)
        try:
            other, kept = _fitted(time, variant)
        except (DataError, SpecificationError) as problem:
            if variant.is_from_user:  # a slip says nothing about the data
                raise type(problem)(f"The variant {name!r}: {problem}") from None
            if name == WITH_ERROR:  # which many models rule out
                notes.append(cannot_be_fitted(name, problem))
            else:
                warnings.append(cannot_be_fitted(name, problem))
                failed.append(name)
            continue
        if lacking := int((~kept).sum()):
            why = "whom the change makes infeasible" if name in LEVELS else "of the fit"
            finding = f"{name} leaves out {counted(lacking, 'person', 'people')} {why}."
            notes.append(Message("variant_lacks_people", finding, subject=name))
        known = {text.code for text in fit.warnings + other.observations.warnings}
        new = [
            text.brief().about(name)
            for text in other.warnings
            if text.code not in known
        ]
        # Without a maximum, the first warning says why, and the rest follow from that.
        warnings += new if other.converged else new[:1]
        if not other.converged:
            failed.append(name)
            continue
        value, own_error, own_influence = _vol(other)
        difference, difference_error = value - fitted, np.nan
        if variant.is_other_data:
            other_data.append(name)
        else:
            gaps = -influence
            gaps[kept] += own_influence
            variance = fit.survey_design.outer(gaps[None])
            difference_error = np.sqrt(variance.item())
            if difference_error < 1e-6 * error or abs(difference) < 1e-9 * abs(value):
                difference = difference_error = 0.0  # the same model in another form
        lines[name] = (value, own_error, difference, difference_error, True)
    columns = ["estimate", "std_err", "difference", "difference_std_err", "converged"]
    frame = pd.DataFrame.from_dict(lines, orient="index", columns=columns)
    z = frame["difference"] / frame["difference_std_err"]
    df = min(fit.survey_design.test_df(), fit.wald_df)
    frame.insert(4, "pvalue", two_sided_pvalue(z.to_numpy(), df))
    return VariantFits(frame, other_data, failed, notes, warnings, time.spec.outcomes)


def _verdict(fits: VariantFits, warnings: Sequence[Message]) -> Message:
    """Over what range the VoL moves, and whether the data pin it down.

    They do not if it is imprecise, if an estimator gives quite another value or none,
    or if the fit has `warnings` on its VoL.
    """
    frame = fits.frame
    value, error = frame.loc[AS_FITTED, ["estimate", "std_err"]]
    is_apart = (frame["difference"].abs() > _LOOSE * value) & (frame["pvalue"] < _CLEAR)
    same = frame["estimate"].drop(fits.other_data)
    is_far = ((same - value).abs() > _LOOSE * value) & ~is_apart[same.index]
    without = [name for name in fits.failed if name not in LEVELS]
    reasons = {
        "its standard error is over a quarter of it": not error < _LOOSE * value,
        f"it clearly differs under {listed(frame.index[is_apart])}": is_apart.any(),
        f"it moves by over a quarter under {listed(same.index[is_far])}, if perhaps by "
        "chance": is_far.any(),
        f"there is no estimate under {listed(without)}": bool(without),
        "the warnings below put it in doubt": any(
            text.code in _SPOILING for text in warnings
        ),
    }
    causes = [text for text, holds in reasons.items() if holds]
    low, high = frame["estimate"].min(), frame["estimate"].max()
    span = f"Over these rows the VoL moves from {low:.3g} to {high:.3g}"
    if causes:
        finding = f"{span}, and the data do not pin it down: {'; '.join(causes)}."
        return Message("not_pinned_down", finding)
    return Message(
        "pinned_down",
        f"{span}, but only from {same.min():.3g} to {same.max():.3g} with the data as "
        "they are, which pin it down.",
    )


def _without_repeat(fits: VariantFits) -> VariantFits:
    """The fits, with no numbers for an error of 0, under which the model is the fit."""
    frame = fits.frame.copy()
    rounding = 1e-5 * abs(frame.loc[AS_FITTED, "std_err"])
    if not abs(frame["difference"].get(WITH_ERROR, np.nan)) < rounding:
        return fits
    frame.loc[WITH_ERROR, frame.columns.drop("converged")] = np.nan
    text = "The error in expenses is estimated at 0, so its VoL is the one as fitted."
    return replace(
        fits, frame=frame, notes=[*fits.notes, Message("no_error_found", text)]
    )


def robustness_table(
    fits: VariantFits,
    covariance: str,
    currency: str,
    warnings: Sequence[Message],
    more_notes: Sequence[Message],
) -> ResultFrame:
    """The table with its verdict and notes; `warnings` are those of the fit itself."""
    if fits.failed:
        finding = f"No maximum was found for the variants {listed(fits.failed, 20)}."
        warn(Message("failed_variants", finding), EstimateWarning)
    fits = _without_repeat(fits)
    method = Message(
        "robustness",
        f"The VoL in {currency or 'money'} per hour; covariance: {covariance}.",
        "If the model is right, every estimator gives the same VoL. The errors of the "
        "differences are robust, and allow for the fits sharing their data. Rows of "
        "other data have no test.",
    )
    notes = [_verdict(fits, warnings), method, *fits.notes, *flagged(fits.warnings)]
    headers = {"estimate": "VoL", "pvalue": "Hausman p-value", "converged": "Estimated"}
    names = list(map(str, fits.outcomes))
    return result_frame(fits.frame, [*notes, *more_notes], headers=headers, names=names)


def robustness(
    time: TimeSubmodel,
    variants: OwnVariants | None = None,
    *,
    currency: str = "money",
    labels: Labels = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    r"""Estimate the VoL under other equations, assumptions and levels of expenses.

    The variants are work alone, no expenses, each equation left out, intercepts in
    all equations, errors that grow as a power of the wage, and an estimated error in
    expenses. A variant that is this model, or an earlier variant, is left out. Two more
    rows have all committed expenses 20% lower and higher.

    Parameters
    ----------
    variants : dict, optional
        Further rows. Each name maps to the arguments of ``from_formula`` that differ,
        as in ``{"narrow": {"committed_expenses": "Ec_narrow"}}``. Their ``data`` must
        be a changed copy of the model's, and ``subset`` chooses among the fit's rows.
    currency : str
        The unit of money, for the notes.
    labels, digits, notes
        How the table prints and exports, as in `tumodels.summary_table`.

    Returns
    -------
    ResultFrame
        By variant: the VoL's ``estimate`` and ``std_err``, its ``difference`` from
        this fit with a robust ``difference_std_err`` and ``pvalue``, and whether it
        ``converged``. A variant that did not, or cannot be fitted, has no numbers. One
        on other data or on a subset has no test. An error in expenses that comes out as
        0 repeats the fit, and has a note for its numbers. The first note is the
        verdict.

    Notes
    -----
    If the model is right, every estimator gives the same VoL, so a clear difference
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
    fit, fits = time.fit, fit_variants(time, variants)
    lines = caveats(fit, wald=False)
    table = robustness_table(fits, fit.covariance_label, currency, fit.warnings, lines)
    return with_options(table, labels, digits, notes)


def plot_robustness(
    time: TimeSubmodel,
    variants: OwnVariants | None = None,
    *,
    alpha: float = 0.05,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot the VoL of each variant in `robustness`, with its interval.

    Parameters
    ----------
    variants : dict, optional
        As in `robustness`.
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
    table = robustness(time, variants)
    names = [
        name if converged else f"{name} (no estimate)"
        for name, converged in table["converged"].items()
    ]
    if any(note.code == "no_error_found" for note in table.attrs["notes"]):
        names[names.index(WITH_ERROR)] += " (none found)"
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
