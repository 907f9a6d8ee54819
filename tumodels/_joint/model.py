"""The joint model of time assignment and mode choice, and its results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from tumodels._arrays import Seed
from tumodels._base.bridge import family_of, fit_of, model_of
from tumodels._base.model import Model
from tumodels._base.results import Results
from tumodels._fit.estimation import estimate
from tumodels._fit.family import Fit
from tumodels._input.arguments import python_arguments
from tumodels._joint.correlation_selection import CorrelationSelection, refitted, select
from tumodels._joint.family import JointFamily, Pairs
from tumodels._joint.likelihood.base import JointLikelihood
from tumodels._joint.likelihood.lee_transformation import normal_quantile
from tumodels._joint.shuffle_test import CorrelationTest, shuffle_test
from tumodels._messages import Message, require_count, warn
from tumodels._mode_choice.model import ModeChoiceModel, ModeChoiceResults
from tumodels._mode_choice.outputs import (
    ChoiceOutputs,
    choice_submodel,
)
from tumodels._mode_choice.postestimation.conditional_means import individual_vtts
from tumodels._parameters import require_enough
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._report.notes import flagged
from tumodels._time_use.model import TimeAssignmentModel, TimeAssignmentResults
from tumodels._time_use.outputs import TimeOutputs, time_submodel
from tumodels._time_use.postestimation.tables import individual_values
from tumodels._value_keys import label_of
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

    model: "JointTimeModeModel"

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
        frame = individual_values(time_submodel(self))
        choice = choice_submodel(self)
        savings = individual_vtts(choice) if choice.structure.spec.random else {}
        vol = frame["VoL"].to_numpy()
        return frame.assign(
            **{label_of("VTTS", *key): vtts for key, vtts in savings.items()},
            **{label_of("VTAT", *key): vol - vtts for key, vtts in savings.items()},
        )

    def _restricted_side(self, restricted: object) -> tuple[Fit, list[Message]]:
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
        for fit in (time, mode):
            fit.require_refittable("A test against this pair")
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
        note = Message(
            "refitted_parts",
            "The parts were refitted as a joint model with no correlations, which "
            "weights the trips as the full model does; so its log-likelihood is not "
            "the sum of theirs.",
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
            text = "The test is doubtful: a fit reached no maximum."
            warn(Message("test_without_maximum", text), EstimateWarning)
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
        fit_warnings = flagged(warning.brief() for warning in self._fit.warnings)
        return replace(test, notes=tuple(fit_warnings))

    def _require_correlations(self) -> None:
        self._fit.require_refittable("A test or a selection of the correlations")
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
        time, choice = time_submodel(self), choice_submodel(self)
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
            text = "NaN: the mode's probability does not vary."
            notes.append(Message("constant_probability", text))
        return result_frame(frame, notes + caveats(self._fit, errors=False))


class JointTimeModeModel(Model[JointTimeModeResults]):
    r"""Time assignment and mode choice with correlated errors.

    Estimating both for the same people splits the value of travel time savings (VTTS)
    into the value of leisure (VoL) and the value of time assigned to travel (VTAT),
    with standard errors that allow for the dependence between the two.

    If the mode model has random coefficients, these are jointly normal with the
    errors of the equations, which is a true likelihood for any number of trips.
    Otherwise the link is that of Lee (1983). Each person then counts once, with the
    mean over their trips: a composite likelihood, whose errors are the sandwich.

    Parameters
    ----------
    time_model : TimeAssignmentModel
        Its survey weights, if any, are the joint model's.
    mode_model : ModeChoiceModel
        With ``random``, its ``person`` must be the people of `on`.
    on : str
        The column of both tables that gives each trip its row of the time model.
    correlations : "all", None or list of pairs
        Which correlations to estimate, as in ``[("Tw", "car")]``. The rest are 0.
        With random coefficients, name those in place of modes.

    Attributes
    ----------
    correlations : list of pairs
        The pairs that are estimated.
    nobs : int
        The number of people in use.

    Notes
    -----
    Let :math:`z` be a person's standardised residuals in the `TimeAssignmentModel`,
    :math:`R` their correlation matrix, and :math:`f` the normal density of the
    outcomes. Let :math:`P_t` be the probability of the mode chosen on trip :math:`t` in
    the `ModeChoiceModel`.

    **Lee's term.** With :math:`F` the standard normal distribution function and
    :math:`r_t` the correlations of the chosen mode with the equations, a person with
    :math:`T` trips contributes

    .. math::

        \log f + \frac{1}{T} \sum_t \log F\left(
        \frac{F^{-1}(P_t) - r_t' R^{-1} z}{\sqrt{1 - r_t' R^{-1} r_t}} \right).

    A positive correlation means that what raises the outcome makes the mode *less*
    likely.

    **Person effects.** The standard normals :math:`e` behind the random coefficients
    have the correlations :math:`Q` among themselves and :math:`K` with :math:`z`. A
    person contributes

    .. math::

        \log f + \log \operatorname{E}\left[ \prod_t P_t(e) \mid z \right],
        \qquad e \mid z \sim N(K' R^{-1} z,\; Q - K' R^{-1} K).

    A positive correlation with a mode's constant makes the mode *more* likely.

    ``params`` has the time model's parameters and then the mode model's, under their
    own names. The correlations follow, as ``rho_<outcome>_<mode>`` or
    ``rho_<outcome>_<random coefficient>``.

    References
    ----------
    Munizaga, M., Jara-Díaz, S., Greeven, P. and Bhat, C. (2008). Econometric
    calibration of the joint time assignment-mode choice model. *Transportation Science*
    42(2), 208-219.

    Hössinger, R., Aschauer, F., Jara-Díaz, S., Jokubauskaite, S., Schmid, B., Peer, S.,
    Axhausen, K. W. and Gerike, R. (2019). A joint time-assignment and
    expenditure-allocation model: value of leisure and value of time assigned to travel
    for specific population segments. *Transportation*. doi:10.1007/s11116-019-10022-w.

    Examples
    --------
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
    >>> joint = tum.JointTimeModeModel(
    ...     model, mode, on="PeID", correlations=[("Tw", "car")]
    ... )
    >>> results = joint.fit()
    >>> print(round(results.params["rho_Tw_car"], 2))
    -0.28
    >>> print(f"VoL {results.vol:.1f}, VTAT by car {results.vtat['car']:.1f}")
    VoL 7.3, VTAT by car 1.3
    """

    _kind = "joint"
    _restore = JointFamily.restore
    results_class = JointTimeModeResults

    @python_arguments
    def __init__(
        self,
        time_model: TimeAssignmentModel,
        mode_model: ModeChoiceModel,
        *,
        on: str,
        correlations: Pairs = "all",
    ) -> None:
        if not (
            isinstance(time_model, TimeAssignmentModel)
            and isinstance(mode_model, ModeChoiceModel)
        ):
            raise SpecificationError(
                "Give a TimeAssignmentModel and then a ModeChoiceModel; for fitted "
                "results, pass results.model."
            )
        if isinstance(correlations, np.ndarray | pd.Index):
            correlations = correlations.tolist()
        family = JointFamily(
            family_of(time_model), family_of(mode_model), on, correlations
        )
        if family.choice is not family.mode:
            family.choice.checked()
        require_enough(family.identity.layout, family.identity.nobs, family.units.noun)
        super().__init__(family)
        self.time_model, self.mode_model = time_model, mode_model

    def _adopt(self, family: JointFamily) -> None:
        super()._adopt(family)
        self.time_model, self.mode_model = model_of(family.time), model_of(family.mode)
        self.on, self.correlations = family.on, list(family.correlations)

    @classmethod
    def from_formula(
        cls,
        time_formula: str | Sequence[str],
        persons: pd.DataFrame,
        mode_formula: str,
        trips: pd.DataFrame,
        *,
        on: str,
        time_kwds: Mapping[str, Any],
        mode_kwds: Mapping[str, Any],
        correlations: Pairs = "all",
    ) -> Self:
        """Build both parts and join them.

        Parameters
        ----------
        time_formula, persons
            The formula and the data of `TimeAssignmentModel.from_formula`.
        mode_formula, trips
            The formula and the data of `ModeChoiceModel.from_formula`.
        on, correlations
            As in `JointTimeModeModel`.
        time_kwds, mode_kwds : dict
            The other arguments of each part.

        Returns
        -------
        JointTimeModeModel

        Notes
        -----
        `JointTimeModeModel` gives the likelihood.

        Examples
        --------
        >>> import tumodels as tum
        >>> persons, trips = tum.datasets.load_example(300)
        >>> joint = tum.JointTimeModeModel.from_formula(
        ...     "~ 1", persons, "chosen ~ C(mode) + time + cost", trips, on="PeID",
        ...     time_kwds=dict(
        ...         work="Tw", wage="w", committed_time="Tc", committed_expenses="Ec"
        ...     ),
        ...     mode_kwds=dict(trip="trip", mode="mode"),
        ... )
        >>> joint.correlations
        [('Tw', 'walk'), ('Tw', 'bike'), ('Tw', 'car'), ('Tw', 'pt')]
        """
        return cls(
            TimeAssignmentModel.from_formula(time_formula, persons, **time_kwds),
            ModeChoiceModel.from_formula(mode_formula, trips, **mode_kwds),
            on=on,
            correlations=correlations,
        )
