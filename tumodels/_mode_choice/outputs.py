"""The public outputs of any results that have a mode choice."""

import numpy as np
import pandas as pd

from tumodels._base.bridge import attribute, fit_of, method, submodel_of
from tumodels._messages import Message
from tumodels._mode_choice.postestimation.conditional_means import (
    individual_coefficients,
)
from tumodels._mode_choice.postestimation.submodel import ChoiceSubmodel
from tumodels._mode_choice.wtp import wtp
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import ResultFrame, result_frame
from tumodels.exceptions import SpecificationError


def choice_submodel(results: object) -> ChoiceSubmodel:
    """The mode choices of some results."""
    return submodel_of(results, ChoiceSubmodel, "mode choices")


def mode_shares(choice: ChoiceSubmodel) -> ResultFrame:
    r"""Compare observed and predicted choices.

    The shares are weighted as in ``scenario``: in a joint model each person counts
    once, and otherwise each trip does.

    Returns
    -------
    ResultFrame
        By mode: the trips on which it was ``available`` and ``chosen``, the
        ``observed`` and ``predicted`` shares, and the ``hit_rate``, the share of
        its trips on which it is the most probable mode.

    Notes
    -----
    With the weight :math:`w_t` of each trip, the predicted share of mode :math:`j` is

    .. math:: S_j = \sum_t w_t P_{tj} / \sum_t w_t.

    The observed share has the 0/1 choice in place of the probability :math:`P_{tj}`.

    Examples
    --------
    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(200)
    >>> results = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + C(mode):time + cost", trips,
    ...     trip="trip", mode="mode", time="time", cost="cost",
    ...     time_unit="minutes", person="PeID").fit()
    >>> results.mode_shares()["predicted"].round(2).to_dict()
    {'walk': 0.12, 'bike': 0.07, 'car': 0.72, 'pt': 0.09}
    """
    choice.fit.family.require_parent_likelihood("A prediction of choices")
    sample = choice.demand.sample
    count = len(choice.structure.modes)
    weights = choice.share_weights / choice.share_weights.sum()
    observed = np.bincount(sample.chosen, weights, count)
    hits = np.bincount(sample.chosen, weights * choice.hits(), count)
    columns = {
        "available": np.bincount(sample.trips.mode, minlength=count),
        "chosen": np.bincount(sample.chosen, minlength=count),
        "observed": observed,
        "predicted": choice.probabilities() @ weights,
        "hit_rate": hits / np.where(observed > 0, observed, np.nan),
    }
    frame = pd.DataFrame(columns, pd.Index(choice.structure.modes, name="mode"))
    unit = "trip" if choice.weighted_trips.by_person is None else "person"
    note = Message(
        "mode_shares",
        f"Each {unit} counts once.",
        f"Hit rate {choice.fit.statistic('hit_rate'):.3f}; rho-squared "
        f"{choice.fit.statistic('rho_squared'):.3f}, against equal shares of the "
        "available modes.",
    )
    return result_frame(
        frame, [note, *choice.prediction_notes(), *caveats(choice.fit, errors=False)]
    )


def _measure_of_fit(results: object, name: str) -> float:
    fit = choice_submodel(results).fit
    fit.family.require_parent_likelihood("A prediction of choices")
    return fit.statistic(name)


class ChoiceOutputs:
    """Values of travel time savings, shares and measures of fit."""

    mode_shares = method(mode_shares, choice_submodel)
    wtp = method(wtp, choice_submodel)
    individual_coefficients = attribute(individual_coefficients, choice_submodel)

    @property
    def vtts(self) -> pd.Series:
        r"""The mean value of travel time savings by mode, in money per hour.

        With a list of times, the index has a second level that names the time.

        Notes
        -----
        The VTTS is the marginal rate of substitution between the travel time
        :math:`\tau` and the cost :math:`c`,

        .. math::

            \mathrm{VTTS}_{tj} = \frac{\partial V_{tj} / \partial \tau_{tj}}
                                      {\partial V_{tj} / \partial c_{tj}},

        averaged over the trips :math:`t` that offer mode :math:`j`, and over any random
        coefficients. The median is given where the ratio has no mean.
        ``values_of_time`` adds standard errors and intervals.

        Examples
        --------
        >>> import tumodels as tum
        >>> _, trips = tum.datasets.load_example(200)
        >>> results = tum.ModeChoiceModel.from_formula(
        ...     "chosen ~ C(mode) + C(mode):time + cost", trips,
        ...     trip="trip", mode="mode", time="time", cost="cost",
        ...     time_unit="minutes", person="PeID").fit()
        >>> results.vtts.round(1).to_dict()
        {'walk': 12.6, 'bike': 6.6, 'car': 10.3, 'pt': 4.0}
        """
        if not choice_submodel(self).fit.statistic("vtts"):
            raise SpecificationError(fit_of(self).statistic("no_value"))
        values = pd.Series(fit_of(self).statistic("vtts"), name="VTTS").rename_axis(
            ["mode", "time"]
        )
        return (
            values
            if choice_submodel(self).structure.spec.split_time
            else values.droplevel("time")
        )

    @property
    def hit_rate(self) -> float:
        """The share of trips on which the chosen mode is the most probable one."""
        return _measure_of_fit(self, "hit_rate")

    @property
    def rho_squared(self) -> float:
        r"""McFadden's rho-squared of the choices, against equal shares.

        Notes
        -----
        With the log-likelihood :math:`\ell` of the choices, and :math:`J_t` available
        modes on a trip of weight :math:`w_t`,

        .. math:: \rho^2 = 1 - \ell / \ell_0, \qquad \ell_0 = -\sum_t w_t \log J_t.

        Examples
        --------
        >>> import tumodels as tum
        >>> _, trips = tum.datasets.load_example(200)
        >>> results = tum.ModeChoiceModel.from_formula(
        ...     "chosen ~ C(mode) + C(mode):time + cost", trips,
        ...     trip="trip", mode="mode", time="time", cost="cost",
        ...     time_unit="minutes", person="PeID").fit()
        >>> round(results.rho_squared, 2)
        0.57
        """
        return _measure_of_fit(self, "rho_squared")
