"""Results of the joint model."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from tumodels._arrays import Seed
from tumodels._base.bridge import family_of, fit_of
from tumodels._base.results import Results
from tumodels._fit.estimation import estimate
from tumodels._fit.family import Fit
from tumodels._fit.quantities import label_of
from tumodels._input.arguments import python_arguments
from tumodels._joint.correlation_selection import CorrelationSelection, refitted, select
from tumodels._joint.family import JointFamily
from tumodels._joint.likelihood.base import JointLikelihood
from tumodels._joint.likelihood.lee_transformation import normal_quantile
from tumodels._joint.shuffle_test import CorrelationTest, shuffle_test
from tumodels._messages import require_count, warn
from tumodels._mode_choice.outputs import ChoiceOutputs, choice_part
from tumodels._mode_choice.postestimation.conditional_means import individual_vtts
from tumodels._mode_choice.results import ModeChoiceResults
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._time_use.outputs import TimeOutputs, time_part
from tumodels._time_use.postestimation.tables import individual_values
from tumodels._time_use.results import TimeAssignmentResults
from tumodels.exceptions import EstimateWarning, SpecificationError


class JointTimeModeResults(TimeOutputs, ChoiceOutputs, Results):
    r"""A fitted `JointTimeModeModel`.

    Attributes
    ----------
    params : Series
        The free parameters of both parts, then the correlations between them.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.

    Notes
    -----
    These results have the outputs of both `TimeAssignmentResults` and
    `ModeChoiceResults`. Together they split the value of travel time savings of a mode
    :math:`i` into the value of the time that is freed and the value of the time in
    travel:

    .. math:: \mathrm{VTTS}_i = \mathrm{VoL} - \mathrm{VTAT}_i.

    `JointTimeModeModel` has an example.
    """

    @property
    def vtat(self) -> pd.Series:
        r"""The value of time assigned to travel by mode, ``vol - vtts``.

        Notes
        -----
        This is what an hour in mode :math:`i` is worth in itself, in money. It is
        negative where travel is disliked:

        .. math:: \mathrm{VTAT}_i = \mathrm{VoL} - \mathrm{VTTS}_i.
        """
        return (self.vol - self.vtts).rename("VTAT")

    @property
    def individual_values(self) -> pd.DataFrame:
        """Each person's ``VoL``, ``VTAW``, ``mu`` and ``lambda``; time is in hours.

        With random coefficients it adds their ``VTTS[mode]`` and ``VTAT[mode]``,
        given both their week and their trips. These are NaN if they depend on the
        trip, and the person has none that offers the mode.
        """
        frame = individual_values(time_part(self))
        choice = choice_part(self)
        savings = individual_vtts(choice) if choice.structure.spec.random else {}
        vol = frame["VoL"].to_numpy()
        return frame.assign(
            **{label_of("VTTS", *key): vtts for key, vtts in savings.items()},
            **{label_of("VTAT", *key): vol - vtts for key, vtts in savings.items()},
        )

    def _restricted_side(self, restricted: object) -> tuple[Fit, list[str]]:
        """The fit to test against; a pair of separate fits is joined and refitted."""
        if not isinstance(restricted, tuple | list):
            return super()._restricted_side(restricted)
        times = [item for item in restricted if isinstance(item, TimeAssignmentResults)]
        modes = [item for item in restricted if isinstance(item, ModeChoiceResults)]
        if (len(times), len(modes), len(restricted)) != (1, 1, 2):
            raise SpecificationError("The pair must be (time_results, mode_results).")
        time, mode = fit_of(times[0]), fit_of(modes[0])
        if "evaluated" in (time.estimates.status, mode.estimates.status):
            raise SpecificationError("The parts must come from fit(), not evaluate().")
        family = family_of(self.model)
        parts = JointFamily(
            family_of(times[0].model), family_of(modes[0].model), family.on, None
        )
        difference = family.restrictions.difference(parts.restrictions)
        if difference:
            raise SpecificationError(f"No LR test is possible: {difference}")
        order = parts.restrictions.positions_in(family.restrictions)
        joined = estimate(
            parts, self._fit.survey_design.take(order), self._fit.estimates.integration
        )
        note = (
            "The parts were refitted as a joint model with no correlations, which "
            "weights the trips as the full model does; so its log-likelihood is not "
            "the sum of theirs."
        )
        gap = abs(joined.estimates.llf - time.estimates.llf - mode.estimates.llf)
        tolerance = 1e-6 + 6 * (self.llf_error + modes[0].llf_error)
        return joined, [note] if gap > tolerance else []

    @python_arguments
    def correlation_test(
        self, nrep: int = 199, seed: Seed = None, n_jobs: int = 1
    ) -> CorrelationTest:
        r"""Test the correlations by shuffling trips between people.

        Unlike the LR test of Lee's term, this holds its size when the residuals are
        skewed or off-centre. A person's trips move together, and clusters trade with
        clusters of their size.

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

        Notes
        -----
        This is a permutation test. The statistic :math:`LR` is twice the gain in
        log-likelihood from the correlations. With :math:`LR_b` its value on shuffle
        :math:`b` of :math:`B`,

        .. math:: p = \frac{1 + \#\{b : LR_b \ge LR\}}{1 + B}.

        Examples
        --------
        Three shuffles show the call; a real test needs many more.

        >>> import tumodels as tum
        >>> persons, trips = tum.datasets.load_example(300)
        >>> model = tum.TimeAssignmentModel.from_formula(
        ...     "~ 1", persons, work="Tw", activities=["Tf1"], wage="w",
        ...     committed_time="Tc", committed_expenses="Ec",
        ... )
        >>> mode = tum.ModeChoiceModel.from_formula(
        ...     "chosen ~ C(mode) + time + cost", trips, trip="trip", mode="mode",
        ...     time="time", cost="cost", time_unit="minutes",
        ... )
        >>> results = tum.JointTimeModeModel(model, mode, on="PeID").fit()
        >>> test = results.correlation_test(nrep=3, seed=0)
        >>> test.df, test.pvalue
        (8, 0.25)
        """
        require_count("nrep", nrep, 1)
        self._require_correlations()
        independent = refitted(self._fit, [])
        if not {self._fit.estimates.status, independent.estimates.status} <= {
            "converged",
            "boundary",
        }:
            warn("The test is doubtful: a fit reached no maximum.", EstimateWarning)
        test = shuffle_test(
            cast(JointLikelihood, self._fit.observations.likelihood),
            2 * (self.llf - independent.estimates.llf),
            independent.estimates.params,
            self._fit.free,
            self._fit.estimates.survey_design.resampled("The shuffle test"),
            nrep,
            seed,
            n_jobs,
        )
        fit_warnings = (t for t in caveats(self._fit) if t.startswith("Warning"))
        return replace(test, notes=tuple(fit_warnings))

    def _require_correlations(self) -> None:
        if not self.model.correlations or self._fit.estimates.status == "evaluated":
            raise SpecificationError(
                'These results estimate no correlations. Fit with correlations="all".'
            )

    @python_arguments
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

        References
        ----------
        Munizaga, M., Jara-Díaz, S., Greeven, P. and Bhat, C. (2008). Econometric
        calibration of the joint time assignment-mode choice model. *Transportation
        Science* 42(2), 208-219.
        """
        self._require_correlations()
        return select(self, alpha)

    def residual_correlations(self) -> ResultFrame:
        r"""Correlate residuals with Lee-transformed choice probabilities.

        This is Table 6 of Hössinger et al.

        Returns
        -------
        ResultFrame
            Equations by modes, over the trips on which the mode and another are
            available. Each person's trips count as one.

        Notes
        -----
        With :math:`z_e` the standardised residual of equation :math:`e`, :math:`P_i`
        the probability of mode :math:`i`, and :math:`F` the standard normal
        distribution function, each cell is

        .. math:: \operatorname{corr}(z_e, F^{-1}(P_i)).

        References
        ----------
        Hössinger, R., Aschauer, F., Jara-Díaz, S., Jokubauskaite, S., Schmid, B., Peer,
        S., Axhausen, K. W. and Gerike, R. (2019). A joint time-assignment and
        expenditure-allocation model: value of leisure and value of time assigned to
        travel for specific population segments. *Transportation*.
        doi:10.1007/s11116-019-10022-w.
        """
        time, choice = time_part(self), choice_part(self)
        trips = choice.demand.trips
        z = time.standardised()
        log_p, _ = choice.demand.kernel.of_trips(trips, choice.coefficients)
        if choice.structure.spec.random:
            with np.errstate(divide="ignore"):
                log_p = np.log(choice.demand.probabilities(choice.params).clip(0, 1))
        columns = {}
        for mode, row in zip(choice.structure.modes, log_p, strict=True):
            offered = np.isfinite(row) & (trips.sizes > 1)
            values = np.vstack(
                [
                    normal_quantile(row[offered]),
                    z[:, choice.weighted_trips.units[offered]],
                ]
            )
            columns[mode] = np.full(len(z), np.nan)
            if offered.sum() > 1 and np.ptp(values, axis=1).all():
                moments = np.cov(values, aweights=choice.share_weights[offered])
                columns[mode] = moments[0, 1:] / np.sqrt(
                    moments[0, 0] * moments.diagonal()[1:]
                )
        frame = pd.DataFrame(columns, time.spec.outcomes)
        notes = []
        if frame.isna().any(axis=None):
            notes.append("NaN: the mode's probability does not vary.")
        return result_frame(frame, notes + caveats(self._fit, errors=False))
