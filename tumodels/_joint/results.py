"""Results of the joint model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tumodels._core.arrays import Floats, Ints, Seed
from tumodels._core.messages import listed, require_count, warn
from tumodels._core.results import Results
from tumodels._core.scenario import Comparison, Driver
from tumodels._core.values import Segment, split
from tumodels._joint import lee, scenario
from tumodels._joint.selection import CorrelationSelection, select
from tumodels._joint.shuffle import CorrelationTest, shuffle_test
from tumodels._mode_choice.outputs import ChoiceOutputs
from tumodels._mode_choice.results import ModeChoiceResults
from tumodels._mode_choice.scenario import trip_drivers
from tumodels._tables.frame import ResultFrame, result_frame
from tumodels._time_use.diagnostics import TimeDiagnostics
from tumodels._time_use.results import TimeAssignmentResults
from tumodels._time_use.scenario import person_drivers
from tumodels.exceptions import EstimateWarning, SpecificationError

if TYPE_CHECKING:
    from tumodels._joint.model import JointTimeModeModel
    from tumodels._mode_choice.model import ModeChoiceModel
    from tumodels._time_use.model import TimeAssignmentModel

_SKEWED = 0.3
_CLEAR = 2.58  # standard errors; 1% by chance
_SIGN_NOTE = (
    "A positive correlation with a mode means that what raises the outcome makes the "
    "mode less likely."
)


class JointTimeModeResults(TimeDiagnostics, ChoiceOutputs):
    """A fitted `JointTimeModeModel`.

    Attributes
    ----------
    params : Series
        The free parameters of both parts, then the correlations between them.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.
    """

    model: "JointTimeModeModel"

    @property
    def _time(self) -> "TimeAssignmentModel":
        return self.model.time_model

    @property
    def _choice(self) -> "ModeChoiceModel":
        return self.model._choice

    @property
    def _choice_span(self) -> slice:
        return self.model._choice_span

    @property
    def _trip_units(self) -> Ints:
        return self.model._link.person

    @property
    def _trip_weights(self) -> Floats:
        person = self._trip_units
        return self.model._likelihood.weights[person] / np.bincount(person)[person]

    @property
    def vtat(self) -> pd.Series:
        """The value of time assigned to travel by mode, ``vol - vtts``."""
        return (self.vol - self.vtts).rename("VTAT")

    def _segments(self, sources: list[Any]) -> tuple[list[Any], list[Segment]]:
        person = self._trip_units
        if not any(map(self.model._of_trips, sources)):
            columns = [self._time._per_unit(source) for source in sources]
            segments = [
                Segment(key, mask, mask[person]) for key, mask in split(columns)
            ]
            return [values.name for values in columns], segments
        columns = [
            self._choice._per_unit(source)
            if self.model._of_trips(source)
            else self._time._per_unit(source).iloc[person]
            for source in sources
        ]
        # The VoL of a kind of trip is that of the people who make such trips.
        segments = [
            Segment(key, np.bincount(person[mask], minlength=self.nobs) > 0, mask)
            for key, mask in split(columns)
        ]
        return [values.name for values in columns], segments

    def _drivers(self) -> dict[str, Driver]:
        return {**person_drivers(self._time), **trip_drivers(self._choice._state)}

    def _comparison(self, persons: Any, trips: Any, per_period: Any) -> Comparison:
        return scenario.compare(
            self.model, self._estimates.params, persons, trips, per_period
        )

    def _refitted(self, correlations: list[tuple[Any, Any]]) -> "JointTimeModeResults":
        return self.model._with(correlations)._fit_quietly(self._estimates.sampling)

    def _restricted_side(self, restricted: Any) -> tuple[Results, list[str]]:
        if not isinstance(restricted, tuple | list):
            return super()._restricted_side(restricted)
        times = [item for item in restricted if isinstance(item, TimeAssignmentResults)]
        modes = [item for item in restricted if isinstance(item, ModeChoiceResults)]
        if (len(times), len(modes), len(restricted)) != (1, 1, 2):
            raise SpecificationError("The pair must be (time_results, mode_results).")
        (time,), (mode,) = times, modes
        if "evaluated" in (time._estimates.status, mode._estimates.status):
            raise SpecificationError("The parts must come from fit(), not evaluate().")
        parts = type(self.model)(
            time.model, mode.model, on=self.model.on, correlations=None
        )
        difference = self.model._difference(parts)
        if difference:
            raise SpecificationError(f"No LR test is possible: {difference}")
        joined = parts._fit_quietly(
            self._estimates.sampling.reordered(parts._places_in(self.model))
        )
        note = (
            "The parts were refitted as a joint model with no correlations, which "
            "weights the trips as the full model does; so its log-likelihood is not "
            "the sum of theirs."
        )
        return joined, [note] * (abs(joined.llf - time.llf - mode.llf) > 1e-6)

    def _misfit_note(self) -> list[str]:
        """A pointer to the shuffle test, if the residuals would fool the others."""
        table = self.diagnostics()
        table = table[table.index.isin([name for name, _ in self.model.correlations])]
        limit = max(
            _SKEWED,
            _CLEAR * np.sqrt(6 / self._effective_size(self._standardised() ** 3).min()),
        )
        skewed = table.index[table["skewness"].abs() > limit]
        shifted = table.index[table["mean_z"].abs() > _CLEAR]
        findings = [
            f"{what} ({listed(names)})"
            for what, names in (("skewed", skewed), ("not centred on 0", shifted))
            if len(names)
        ]
        note = (
            f"The residuals are {' and '.join(findings)}. Lee's correlations can fit "
            "that too, so their z and LR tests may find dependence where there is "
            "none. Use correlation_test()."
        )
        return [note] * bool(findings)

    def _lr_notes(self, restricted: Results) -> list[str]:
        fewer = restricted.model.correlations != self.model.correlations
        return self._misfit_note() if fewer else []

    def _own_notes(self) -> list[str]:
        notes = [_SIGN_NOTE] * bool(self.model.correlations) + self._misfit_note()
        return notes + super()._own_notes()

    def _table_notes(self) -> list[str]:
        misfit = any("correlation_test" in note for note in self._notes)
        pointer = (
            "Note: The residuals can mislead z tests of rho; use correlation_test()."
        )
        return (
            [_SIGN_NOTE] * bool(self.model.correlations)
            + [pointer] * misfit
            + super()._table_notes()
        )

    def correlation_test(
        self, nrep: int = 199, seed: Seed = None, n_jobs: int = 1
    ) -> CorrelationTest:
        """Test the correlations by shuffling trips between people.

        Unlike the LR test, this holds its size when the residuals are skewed or
        off-centre. A person's trips move together, and clusters trade with clusters
        of their size.

        Parameters
        ----------
        nrep : int
            Shuffles; the model is fitted again on each.
        seed : int or Generator, optional
            Gives the same shuffles for any `n_jobs`.
        n_jobs : int
            Shuffles to run at once, through joblib.

        Returns
        -------
        CorrelationTest
            With ``statistic`` and ``pvalue``.
        """
        require_count("nrep", nrep, 1)
        self._require_correlations()
        none = self._refitted([])
        if not (self.converged and none.converged):
            warn("The test is doubtful: a fit reached no maximum.", EstimateWarning)
        return shuffle_test(
            self.model._likelihood,
            2 * (self.llf - none.llf),
            none._estimates.params,
            self.model._layout.free,
            self._estimates.sampling.resampled("The shuffle test"),
            nrep,
            seed,
            n_jobs,
        )

    def _require_correlations(self) -> None:
        if not self.model.correlations or self._estimates.status == "evaluated":
            raise SpecificationError(
                'These results estimate no correlations. Fit with correlations="all".'
            )

    def select_correlations(self, alpha: float = 0.05) -> CorrelationSelection:
        """Keep the correlations that matter, as Munizaga et al. do.

        The least significant goes and the model is fitted again, until all that
        remain are significant.

        Parameters
        ----------
        alpha : float
            The p-value above which a correlation goes.

        Returns
        -------
        CorrelationSelection
            The ``results`` of the selected model, and LR ``tests`` against no
            correlations and against all of this model's.
        """
        self._require_correlations()
        return select(self, alpha)

    def residual_correlations(self) -> ResultFrame:
        """Correlate residuals with Lee-transformed choice probabilities.

        This is Table 6 of Hössinger et al.

        Returns
        -------
        ResultFrame
            Equations by modes, over the trips on which the mode and another are
            available. Trips count as they do in the likelihood.
        """
        trips, z = self._choice._sample.trips, self._standardised()
        log_p, _ = trips.choice(self._choice._structure.kernel, self._choice_params)
        columns = {}
        for mode, row in zip(self._choice.modes, log_p, strict=True):
            open_ = np.isfinite(row) & (trips.sizes > 1)
            values = np.vstack(
                [lee.quantile(row[open_]), z[:, self._trip_units[open_]]]
            )
            columns[mode] = np.full(len(z), np.nan)
            if open_.sum() > 1 and np.ptp(values, axis=1).all():
                moments = np.cov(values, aweights=self._trip_weights[open_])
                columns[mode] = moments[0, 1:] / np.sqrt(
                    moments[0, 0] * moments.diagonal()[1:]
                )
        frame = pd.DataFrame(columns, self._time._spec.outcomes)
        notes = ["NaN: the mode's probability does not vary."] * bool(
            frame.isna().any(axis=None)
        )
        return result_frame(frame, notes + self._caveats(errors=False))
