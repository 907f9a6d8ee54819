"""The variants of the equations that a referee asks for."""

from dataclasses import replace
from functools import partial
from typing import Protocol, cast

import numpy as np

from tumodels._fit.family import Family
from tumodels._postestimation.comparisons.robustness import compare_variants
from tumodels._report import plots
from tumodels._report.frame import ResultFrame, interval_frame, within_range
from tumodels._time_use.family import TimeFamily
from tumodels._time_use.postestimation.part import TimePart
from tumodels._time_use.sample import build_sample
from tumodels._time_use.specification import TimeOptions


class _HasTimeEquations(Protocol):
    """A family that can be rebuilt around other time equations."""

    def with_time(self, time: TimeFamily, /) -> Family: ...


def _variants(time: TimePart) -> dict[str, TimeOptions]:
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


def robustness(time: TimePart) -> ResultFrame:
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
        return cast(_HasTimeEquations, time.fit.family).with_time(
            TimeFamily(*build_sample(spec, source))
        )

    variants = {name: partial(build, spec) for name, spec in _variants(time).items()}
    return compare_variants(time.fit, variants)


def plot_robustness(
    time: TimePart,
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
