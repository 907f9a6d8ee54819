"""The data behind the plots of the time assignment equations."""

from collections.abc import Hashable

import numpy as np

from tumodels import theory
from tumodels._arrays import Floats
from tumodels._messages import suggestion
from tumodels._postestimation.intervals import delta_intervals
from tumodels._report import plots
from tumodels._time_use.postestimation.part import TimePart
from tumodels._time_use.postestimation.tables import (
    fittedvalues,
    individual_values,
    resid,
)
from tumodels.exceptions import SpecificationError


def equation_unit(
    time: TimePart, equation: Hashable | None, currency: str
) -> tuple[Hashable, str]:
    """An equation's name and its unit."""
    spec = time.spec
    name = spec.work if equation is None else equation
    if name not in spec.outcomes:
        raise SpecificationError(
            f"There is no equation {name!r}. {suggestion(name, spec.outcomes)}"
        )
    unit = currency if name in spec.expenses else spec.time_unit
    return name, f"{unit} per {'week' if spec.total_time is None else 'period'}"


def plot_fit(
    time: TimePart,
    equation: str | None = None,
    *,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot observed against predicted amounts.

    Parameters
    ----------
    equation : str, optional
        The outcome; work by default.
    currency : str
        The unit of money, for the axes.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
    """
    name, unit = equation_unit(time, equation, currency)
    fitted = fittedvalues(time)[name]
    labels = f"Predicted {name} ({unit})", f"Observed {name} ({unit})"
    observed = fitted + resid(time)[name].to_numpy()
    return plots.scatter(fitted, observed, labels, 1, "Observed = predicted", ax)


def plot_residuals(
    time: TimePart,
    equation: str | None = None,
    *,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot residuals against predicted amounts.

    Parameters
    ----------
    equation, currency, ax
        As in `plot_fit`.

    Returns
    -------
    Figure
    """
    name, unit = equation_unit(time, equation, currency)
    labels = f"Predicted {name} ({unit})", f"Residual ({unit})"
    return plots.scatter(fittedvalues(time)[name], resid(time)[name], labels, 0, "", ax)


def plot_individual_values(
    time: TimePart,
    value: str = "VoL",
    *,
    log: bool | None = None,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot each person's value of time against their wage.

    Parameters
    ----------
    value : {"VoL", "VTAW"}
        Which value.
    log : bool, optional
        Use log scales; by default, if the values are positive and skewed.
    currency, ax
        As in `plot_fit`.

    Returns
    -------
    Figure
    """
    if value not in ("VoL", "VTAW"):
        raise SpecificationError(f'value must be "VoL" or "VTAW", not {value!r}.')
    wage = time.sample.persons.wage * time.spec.per_hour
    labels = f"Wage ({currency} per hour)", f"{value} ({currency} per hour)"
    line = (1, "VoL = wage") if value == "VoL" else (0, "")
    return plots.scatter(wage, individual_values(time)[value], labels, *line, ax, log)


def plot_labor_supply(
    time: TimePart,
    *,
    alpha: float = 0.05,
    currency: str = "money",
    ax: plots.Axes = None,
) -> plots.Figure:
    """Plot predicted work against the wage, for a person with mean commitments.

    Parameters
    ----------
    alpha : float
        One minus the level of the confidence band.
    currency, ax
        As in `plot_fit`.

    Returns
    -------
    Figure
    """
    sample, per_hour = time.sample, time.spec.per_hour
    persons, weights = sample.persons, sample.weights
    low, high = np.quantile(persons.wage, [0.025, 0.975])
    wages = np.linspace(low, high, 60)
    available, bills, wage = np.average(
        [persons.available, persons.required * persons.wage, persons.wage],
        1,
        weights,
    )

    def supply(params: Floats) -> Floats:
        theta_w, Phi = time.mean_exponents(params)[:2]
        shift = np.mean(time.allocate(params).intercepts().get(0, 0.0) * weights)
        return theory.work_time(theta_w, Phi, wages, 0.0, bills, available) + shift

    table = delta_intervals(time.fit, supply, wages * per_hour, alpha)
    _, unit = equation_unit(time, None, currency)
    return plots.curve(
        table,
        (f"Wage ({currency} per hour)", f"Work ({unit})"),
        ("At mean commitments", f"{100 * (1 - alpha):g}% interval"),
        (wage * per_hour, "Mean wage"),
        ax,
    )
