"""What each person's own data says about their tastes."""

from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._messages import warn
from tumodels._mode_choice.part import ChoicePart
from tumodels._mode_choice.ratios import Ratio
from tumodels.exceptions import EstimateWarning


def individual_coefficients(choice: ChoicePart) -> pd.DataFrame:
    """The means of the random coefficients, given each person's data.

    They are the coefficients themselves, not their logarithms, and are spread less
    widely than people's true ones.
    """
    utility = choice.structure.utility
    means = choice.mixture.posterior(
        choice.fit.params, lambda _, inputs: utility.tastes(inputs)[:, utility.random]
    )
    return pd.DataFrame(means, choice.counted.labels(), choice.structure.random_names)


def _over_trips(ratio: Ratio, owners: Ints, units: Ints, inputs: Floats) -> Floats:
    """Some people's mean over their rows, by point; NaN if that is unknown."""
    if ratio.top.values.shape[1] == ratio.bottom.values.shape[1] == 1:
        return ratio.at_inputs(np.zeros(len(units), np.intp), inputs)
    place = pd.Index(units).get_indexer(pd.Index(owners))
    rows, sums = np.flatnonzero(place >= 0), np.zeros((len(units), inputs.shape[2]))
    np.add.at(sums, place[rows], ratio.at_inputs(rows, inputs[place[rows]]))
    return sums / np.bincount(place[rows], minlength=len(units))[:, None]


@np.errstate(all="ignore")
def individual_vtts(choice: ChoicePart) -> dict[tuple[Any, Any], Floats]:
    """By mode and time, each person's mean VTTS given their data, if it has one."""
    savings, params = choice.state.savings, choice.fit.params
    owner = choice.counted.units[choice.state.trips.trip]
    ratios = list(savings.vtts.values())
    if not ratios:
        return {}

    def values(units: Ints, inputs: Floats) -> Floats:
        own = [_over_trips(r, owner[r.top.rows], units, inputs) for r in ratios]
        return np.stack(own, axis=1)

    means = choice.mixture.posterior(params, values).T
    if not all(known := [ratio.has_mean(choice.params) for ratio in ratios]):
        means[~np.array(known)] = np.nan
        warn(
            "A person's VTTS and VTAT are NaN where the cost coefficient can be 0, "
            "since the ratio then has no mean. See individual_coefficients.",
            EstimateWarning,
        )
    keys = [(choice.structure.modes[m], savings.component(n)) for m, n in savings.vtts]
    return dict(zip(keys, means, strict=True))
