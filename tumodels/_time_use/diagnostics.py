"""Checks and figures of the time assignment equations."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from tumodels import _plots, theory
from tumodels._core.arrays import Floats
from tumodels._core.messages import listed, require_count, suggestion
from tumodels._core.values import ValueTable
from tumodels._tables.frame import ResultFrame, result_frame
from tumodels._time_use.outputs import TimeOutputs
from tumodels.exceptions import SpecificationError

_OFF_CENTRE = 3.29  # standard errors; 0.1% by chance


class TimeDiagnostics(TimeOutputs):
    """Residual statistics, influence and plots."""

    def _standardised(self) -> Floats:
        optimum = self._allocate()
        return (optimum.persons.outcomes - optimum.means()) / optimum.sigmas()

    def _effective_size(self, values: Floats) -> Floats:
        """For each row, the plain sample that would give its mean as exactly."""
        weights = self._time._sample.weights / self.nobs
        centred = values - (values @ weights)[:, None]
        return (
            centred**2
            @ weights
            / self._estimates.sampling.outer(centred * weights).diagonal()
        )

    def _mean_z(self) -> Floats:
        z, weights = self._standardised(), self._time._sample.weights / self.nobs
        mean = z @ weights
        variance = self._estimates.sampling.outer(
            (z - mean[:, None]) * weights
        ).diagonal()
        return mean / np.sqrt(variance)

    def _own_asides(self) -> list[str]:
        with np.errstate(all="ignore"):
            off = np.abs(self._mean_z()) > _OFF_CENTRE
        names = [
            name
            for name, found in zip(self._time._spec.outcomes, off, strict=True)
            if found
        ]
        note = (
            f"The residuals of {listed(names)} are off-centre, which can bias the VoL. "
            "The equations have no constant to take that up; see diagnostics()."
        )
        return [note] * bool(names and self.converged) + super()._own_asides()

    def diagnostics(self) -> ResultFrame:
        """Describe the residuals of each equation.

        Returns
        -------
        ResultFrame
            By equation: ``rsquared`` and ``rmse``; the ``skewness`` and ``kurtosis``
            (3 for the normal) of the standardised residuals; and Koenker's test that
            their variance does not move with the prediction, as ``het_statistic``
            and ``het_pvalue``. ``mean_z`` is their mean over its standard error: the
            equations have no constant, so it need not be 0. Both tests allow for
            survey weights and clusters.
        """
        optimum, weights = self._allocate(), self._time._sample.weights
        weights = weights / weights.sum()
        means, z = optimum.means(), self._standardised()

        def centred(values: Floats) -> Floats:
            return values - (values @ weights)[:, None]

        with np.errstate(all="ignore"):
            second, third, fourth = (
                centred(z) ** power @ weights for power in (2, 3, 4)
            )
            squares, fitted = centred(z**2), centred(means)
            explained = (squares * fitted @ weights) ** 2 / (
                (squares**2 @ weights) * (fitted**2 @ weights)
            )
            statistic = explained * self._effective_size(squares * fitted)
        columns = {
            "rsquared": self._rsquared,
            "rmse": np.sqrt((optimum.persons.outcomes - means) ** 2 @ weights),
            "skewness": third / second**1.5,
            "kurtosis": fourth / second**2,
            "het_statistic": statistic,
            "het_pvalue": stats.chi2.sf(statistic, 1),
            "mean_z": self._mean_z(),
        }
        note = (
            "Normal errors have skewness 0 and kurtosis 3. A small het_pvalue means "
            'that the spread moves with the prediction; then use cov_type="HC0".'
        )
        return result_frame(
            pd.DataFrame(columns, self._time._spec.outcomes),
            [note, *self._caveats(errors=False)],
        )

    def influence(self, n: int | None = 10) -> ResultFrame:
        """Find the people with most influence on the mean VoL.

        Parameters
        ----------
        n : int or None
            How many to list; None lists all.

        Returns
        -------
        ResultFrame
            By index label, largest first: the person's own ``VoL``, the ``change``
            in the mean VoL if the model were fitted without them, to first order,
            and that change in standard errors, ``change_se``.
        """
        require_count("n", 1 if n is None else n, 1)
        table = ValueTable.build(self._time_quantities("predicted")[:1])
        gradient = self._gradient(table.estimates)[0]
        change = -gradient @ self._influence()
        change -= table.pull(0, self._estimates.params, self.nobs)
        frame = self.individual_values[["VoL"]].assign(change=change)
        error = self._values.loc["VoL", "std_err"]
        frame["change_se"] = change / error if error > 0 else np.nan
        order = np.argsort(-np.abs(change), kind="stable")[:n]
        note = (
            "change: what leaving the person out does to the mean VoL, to first order."
        )
        notes = [note] + ["The VoL has no standard error to scale by."] * (
            not error > 0
        )
        return result_frame(frame.take(order), notes + self._caveats())

    def _equation(self, equation: Any, currency: str) -> tuple[Any, str]:
        spec = self._time._spec
        name = spec.work if equation is None else equation
        if name not in spec.outcomes:
            raise SpecificationError(
                f"There is no equation {name!r}. {suggestion(name, spec.outcomes)}"
            )
        unit = currency if name in spec.expenses else spec.time_unit
        return name, f"{unit} per {'week' if spec.total_time is None else 'period'}"

    def plot_fit(
        self,
        equation: str | None = None,
        *,
        currency: str = "money",
        ax: _plots.Axes = None,
    ) -> _plots.Figure:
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
        name, unit = self._equation(equation, currency)
        fitted = self.fittedvalues[name]
        labels = f"Predicted {name} ({unit})", f"Observed {name} ({unit})"
        observed = fitted + self.resid[name].to_numpy()
        return _plots.scatter(fitted, observed, labels, 1, "Observed = predicted", ax)

    def plot_residuals(
        self,
        equation: str | None = None,
        *,
        currency: str = "money",
        ax: _plots.Axes = None,
    ) -> _plots.Figure:
        """Plot residuals against predicted amounts.

        Parameters
        ----------
        equation, currency, ax
            As in `plot_fit`.

        Returns
        -------
        Figure
        """
        name, unit = self._equation(equation, currency)
        labels = f"Predicted {name} ({unit})", f"Residual ({unit})"
        return _plots.scatter(
            self.fittedvalues[name], self.resid[name], labels, 0, "", ax
        )

    def plot_individual_values(
        self, value: str = "VoL", *, currency: str = "money", ax: _plots.Axes = None
    ) -> _plots.Figure:
        """Plot each person's value of time against their wage.

        Parameters
        ----------
        value : {"VoL", "VTAW"}
            Which value.
        currency, ax
            As in `plot_fit`.

        Returns
        -------
        Figure
        """
        if value not in ("VoL", "VTAW"):
            raise SpecificationError(f'value must be "VoL" or "VTAW", not {value!r}.')
        wage = self._time._sample.persons.wage * self._time._spec.per_hour
        labels = f"Wage ({currency} per hour)", f"{value} ({currency} per hour)"
        line = (1, "VoL = wage") if value == "VoL" else (0, "")
        return _plots.scatter(wage, self.individual_values[value], labels, *line, ax)

    def plot_labor_supply(
        self, *, alpha: float = 0.05, currency: str = "money", ax: _plots.Axes = None
    ) -> _plots.Figure:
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
        sample, per_hour = self._time._sample, self._time._spec.per_hour
        persons, weights = sample.persons, sample.weights
        low, high = np.quantile(persons.wage, [0.025, 0.975])
        wages = np.linspace(low, high, 60)
        available, bills, wage = np.average(
            [persons.available, persons.required * persons.wage, persons.wage],
            1,
            weights,
        )

        def supply(params: Floats) -> Floats:
            theta_w, Phi = self._mean_exponents(params)[:2]
            return theory.work_time(theta_w, Phi, wages, 0.0, bills, available)

        table = self._delta(supply, wages * per_hour, alpha)
        _, unit = self._equation(None, currency)
        return _plots.curve(
            table,
            (f"Wage ({currency} per hour)", f"Work ({unit})"),
            ("At mean commitments", f"{100 * (1 - alpha):g}% interval"),
            (wage * per_hour, "Mean wage"),
            ax,
        )
