"""Results of the time assignment model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tumodels import _plots
from tumodels._core.arrays import Floats
from tumodels._core.columns import Nudge
from tumodels._core.messages import listed, warn
from tumodels._core.rows import Rows
from tumodels._core.scenario import Comparison, Driver, Outcomes, unused_columns
from tumodels._core.values import Segment, split
from tumodels._tables.frame import ResultFrame, result_frame
from tumodels._time_use import scenario
from tumodels._time_use.diagnostics import TimeDiagnostics
from tumodels.exceptions import EstimateWarning, SpecificationError

if TYPE_CHECKING:
    from tumodels._time_use.model import TimeAssignmentModel

_FACTORS = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3)


class TimeAssignmentResults(TimeDiagnostics):
    """A fitted `TimeAssignmentModel`.

    Attributes
    ----------
    params : Series
        The free parameters.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.
    """

    model: "TimeAssignmentModel"

    @property
    def _time(self) -> "TimeAssignmentModel":
        return self.model

    def _segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        columns = [self.model._per_unit(source) for source in sources]
        segments = [Segment(key, persons=mask) for key, mask in split(columns)]
        return [values.name for values in columns], segments

    def _drivers(self) -> dict[str, Driver]:
        return scenario.person_drivers(self.model)

    def _comparison(self, persons: Any, trips: Any, per_period: Any) -> Comparison:
        if trips is not None or per_period != 1:
            raise SpecificationError(
                "A time assignment model has no trips. Change the committed time and "
                "expenses in persons=, or use the joint model."
            )
        rows = self.model._sample.rows
        if isinstance(persons, Nudge):
            change = scenario.PersonChange.nudged(self.model, persons)
        else:
            frame, used = rows.changed(persons), rows.used
            if not isinstance(persons, Mapping):
                used = rows.locate(frame, "The scenario's table of persons")
            change = scenario.PersonChange.read(self.model, Rows(frame, used))
        kept = change.feasible(self._estimates.params)
        scenario.require_someone(kept)
        with np.errstate(all="ignore"):
            valued = kept & np.isfinite(change.welfare(self._estimates.params))

        def outcomes(params: Floats) -> Outcomes:
            found = change.outcomes(params, kept)
            gain = change.mean(change.welfare(params), valued)
            return {**found, "welfare": (found["labor_income"][0], gain)}

        note = f"Means per person and period; time in {self.model._spec.time_unit}."
        comparison = Comparison(outcomes, [note, scenario.WELFARE_NOTE])
        change.report(comparison, kept, valued)
        comparison.warnings += unused_columns(
            persons, scenario.columns_in_use(self.model)
        )
        return comparison

    def sensitivity(
        self, factors: Sequence[float] = _FACTORS, *, alpha: float = 0.05
    ) -> ResultFrame:
        """Show how the VoL depends on the spread of working time.

        As in Hössinger et al., Figure 6: work is stretched about its mean, committed
        time takes up the difference, and the model is fitted again.

        Parameters
        ----------
        factors : sequence of float
            Multiples of the observed standard deviation of work.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ResultFrame
            By factor: ``sd_work``, the mean ``Phi``, the ``VoL`` with its error and
            interval, ``nobs`` (people whom the stretch makes infeasible drop out),
            and whether the fit ``converged``.
        """
        if not all(0 < factor < np.inf for factor in factors):
            raise SpecificationError(
                "factors must be positive; 1 is the data as it is."
            )
        lines = [self._stretched(float(factor), alpha) for factor in factors]
        frame = pd.DataFrame(lines, pd.Index(factors, dtype=float, name="factor"))
        notes = [
            "Simulated data: work is stretched about its mean, and committed time "
            "takes up the difference."
        ]
        if not frame["converged"].all():
            failed = listed(frame.index[~frame["converged"]])
            notes.append(f"No maximum was found at the factors {failed}.")
            warn(notes[-1], EstimateWarning)
        return result_frame(frame, notes + self._caveats())

    def _stretched(self, factor: float, alpha: float) -> dict[str, Any]:
        model, sample = self.model, self.model._sample
        outcomes = sample.persons.outcomes.copy()
        added = (factor - 1) * (
            outcomes[0] - np.average(outcomes[0], weights=sample.weights)
        )
        outcomes[0] += added
        persons = replace(sample.persons.committed_to(-added, 0.0), outcomes=outcomes)
        kept = persons.available > np.maximum(persons.required, 0)
        stretched = replace(
            sample,
            rows=sample.rows.take(kept),
            persons=persons.take(kept),
            weights=sample.weights[kept] / sample.weights[kept].mean(),
        )
        sampling = self._estimates.sampling.within(kept)
        results = type(model)(model._structure, stretched)._fit_quietly(sampling)
        vol = results.values_of_time(alpha=alpha).loc["VoL"]
        return {
            "sd_work": np.sqrt(
                np.cov(outcomes[0, kept], aweights=stretched.weights)
            ).item(),
            "Phi": results._mean_exponents(results._estimates.params)[1],
            **vol.rename({"estimate": "VoL"}),
            "nobs": results.nobs,
            "converged": results.converged,
        }

    def plot_sensitivity(
        self,
        factors: Sequence[float] = _FACTORS,
        *,
        alpha: float = 0.05,
        currency: str = "money",
        ax: _plots.Axes = None,
    ) -> _plots.Figure:
        """Plot the VoL against the spread of working time.

        Parameters
        ----------
        factors, alpha
            As in `sensitivity`. Fits that reach no maximum are not drawn.
        currency : str
            The unit of money, for the axis.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        table = self.sensitivity(sorted(factors), alpha=alpha)
        table = table[table["converged"]].set_index("sd_work")
        sample = self.model._sample
        observed = np.sqrt(np.cov(sample.persons.outcomes[0], aweights=sample.weights))
        _, unit = self._equation(None, currency)
        return _plots.curve(
            table.rename(columns={"VoL": "estimate"}),
            (f"Standard deviation of work ({unit})", f"VoL ({currency} per hour)"),
            ("Fit to simulated spread", f"{100 * (1 - alpha):g}% interval"),
            (float(observed), "Observed spread"),
            ax,
        )
