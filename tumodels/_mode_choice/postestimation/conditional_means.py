"""What each person's own data says about their tastes."""

from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._messages import warn
from tumodels._mode_choice.postestimation.part import ChoicePart
from tumodels._mode_choice.postestimation.willingness_to_pay import WillingnessToPay
from tumodels.exceptions import EstimateWarning


def individual_coefficients(choice: ChoicePart) -> pd.DataFrame:
    """The means of the random coefficients, given each person's data.

    They are the coefficients themselves, not their logarithms, and are spread less
    widely than people's true ones.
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
    """Some people's mean over their rows, by point; NaN if that is unknown."""
    if ratio.top.values.shape[1] == ratio.bottom.values.shape[1] == 1:
        return ratio.at_underlying(np.zeros(len(units), np.intp), underlying)
    place = pd.Index(units).get_indexer(pd.Index(owners))
    rows, sums = np.flatnonzero(place >= 0), np.zeros((len(units), underlying.shape[2]))
    np.add.at(sums, place[rows], ratio.at_underlying(rows, underlying[place[rows]]))
    return sums / np.bincount(place[rows], minlength=len(units))[:, None]


@np.errstate(all="ignore")
def individual_vtts(choice: ChoicePart) -> dict[tuple[Any, Any], Floats]:
    """By mode and time, each person's mean VTTS given their data, if it has one."""
    marginal_utilities, params = choice.demand.marginal_utilities, choice.fit.params
    owner = choice.weighted_trips.units[choice.demand.trips.trip]
    ratios = list(marginal_utilities.vtts.values())
    if not ratios:
        return {}

    def values(units: Ints, arguments: Floats) -> Floats:
        underlying = choice.structure.utility.at_arguments(arguments)
        own = [_over_trips(r, owner[r.top.rows], units, underlying) for r in ratios]
        return np.stack(own, axis=1)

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
