"""The joint model of time assignment and mode choice."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from tumodels._base.bridge import family_of, model_of
from tumodels._base.model import Model
from tumodels._input.arguments import python_arguments
from tumodels._joint.family import JointFamily, Pairs
from tumodels._joint.results import JointTimeModeResults
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._parameters import require_enough
from tumodels._time_use.model import TimeAssignmentModel
from tumodels.exceptions import SpecificationError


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
