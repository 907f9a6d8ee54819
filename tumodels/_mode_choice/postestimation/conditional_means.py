"""Conditional (posterior) means of the random coefficients and the VTTS, by person."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._messages import warn
from tumodels._mode_choice.postestimation.part import ChoicePart
from tumodels._mode_choice.postestimation.willingness_to_pay import WillingnessToPay
from tumodels.exceptions import EstimateWarning


def individual_coefficients(choice: ChoicePart) -> pd.DataFrame:
    r"""The means of the random coefficients, given each person's data.

    They are the coefficients themselves, not their logarithms, and vary less than
    people's true ones. There is a row per person and a column per random coefficient.

    Notes
    -----
    By Bayes' rule, with the density :math:`f` of the coefficients in the population and
    the likelihood :math:`L_n(\beta)` of person :math:`n`'s data,

    .. math::

        \bar\beta_n = \frac{\int \beta L_n(\beta) f(\beta) \, d\beta}
                           {\int L_n(\beta) f(\beta) \, d\beta}.

    Examples
    --------
    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(50, heterogeneous=True)
    >>> results = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + time + cost", trips, trip="trip", mode="mode",
    ...     person="PeID", random={"C(mode)[T.car]": "normal"}).fit()
    >>> results.individual_coefficients["C(mode)[T.car]"].head(3).round(1).tolist()
    [-2.1, 0.4, -0.7]
    """
    utility = choice.structure.utility
    means = choice.mixture.posterior(
        choice.fit.params,
        lambda _, arguments: utility.coefficients(utility.at_arguments(arguments))[
            :, utility.random
        ],
    )
    return pd.DataFrame(
        means, choice.weighted_trips.labels(), choice.structure.random_names
    )


def _over_trips(
    ratio: WillingnessToPay, owners: Ints, units: Ints, underlying: Floats
) -> Floats:
    """The mean ratio over each person's rows, by draw; NaN for one with no rows.

    `owners` has the person of each row, and `units` the people that `underlying` is
    for.
    """
    if ratio.top.values.shape[1] == ratio.bottom.values.shape[1] == 1:
        return ratio.at_underlying(np.zeros(len(units), np.intp), underlying)
    place = pd.Index(units).get_indexer(pd.Index(owners))
    rows = np.flatnonzero(place >= 0)
    sums = np.zeros((len(units), underlying.shape[2]))
    np.add.at(sums, place[rows], ratio.at_underlying(rows, underlying[place[rows]]))
    return sums / np.bincount(place[rows], minlength=len(units))[:, None]


@np.errstate(all="ignore")
def individual_vtts(choice: ChoicePart) -> dict[tuple[Hashable, Hashable], Floats]:
    """By mode and time, each person's mean VTTS given their data, if it has one."""
    marginal_utilities, params = choice.demand.marginal_utilities, choice.fit.params
    owner = choice.weighted_trips.units[choice.demand.trips.trip]
    ratios = list(marginal_utilities.vtts.values())
    if not ratios:
        return {}

    def values(units: Ints, arguments: Floats) -> Floats:
        underlying = choice.structure.utility.at_arguments(arguments)
        by_ratio = [
            _over_trips(r, owner[r.top.rows], units, underlying) for r in ratios
        ]
        return np.stack(by_ratio, axis=1)

    means = choice.mixture.posterior(params, values).T
    if not all(known := [ratio.has_mean(choice.params) for ratio in ratios]):
        means[~np.array(known)] = np.nan
        warn(
            "A person's VTTS and VTAT are NaN where the cost coefficient can be 0, "
            "since the ratio then has no mean. See individual_coefficients.",
            EstimateWarning,
        )
    keys = [
        (choice.structure.modes[m], marginal_utilities.component(n))
        for m, n in marginal_utilities.vtts
    ]
    return dict(zip(keys, means, strict=True))
