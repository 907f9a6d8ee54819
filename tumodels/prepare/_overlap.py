"""Checking that two surveys describe the same kind of people."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from tumodels._arrays import Floats
from tumodels._messages import Message, counted, listed

# In standard deviations: between two means, and beyond the end of the donors' range.
_MEANS_APART, _FAR_OUTSIDE = 0.25, 0.5
_STD_RATIO = 2
_FEW = 30  # a standard deviation of fewer people is not compared
_BY_CHANCE = 0.001


@dataclass(frozen=True)
class SharedColumn:
    """A numeric column of both surveys. If `in_logs`, it is compared in logs."""

    name: Hashable
    of_persons: Floats
    of_donors: Floats
    in_logs: bool = False

    def compared(self) -> tuple[Floats, Floats]:
        """The persons' and the donors' values, on the scale of the comparison."""
        if self.in_logs:
            return np.log(self.of_persons), np.log(self.of_donors)
        return self.of_persons, self.of_donors


def _moments(values: Floats, weights: Floats | None = None) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def unlike(column: SharedColumn, weights: Floats) -> list[Message]:
    """A warning if the surveys' means or standard deviations are far apart.

    The means must differ by a quarter of a standard deviation, and by more than chance
    at the 0.1% level. `weights` are the donors'.
    """
    persons, donors = column.compared()
    mean, std = _moments(persons)
    donor_mean, donor_std = _moments(donors, weights)
    sizes = np.array([len(persons), weights.sum() ** 2 / (weights @ weights)])
    smaller, larger = sorted([std, donor_std])
    margin = max(_MEANS_APART, stats.norm.isf(_BY_CHANCE / 2) * np.sqrt(sum(1 / sizes)))
    rounding = 1e-6 * abs(mean)
    is_shifted = abs(mean - donor_mean) > margin * larger + rounding
    is_wider = sizes.min() >= _FEW and larger > _STD_RATIO * smaller + rounding
    if not (is_shifted or is_wider):
        return []
    mean, std = _moments(column.of_persons)
    donor_mean, donor_std = _moments(column.of_donors, weights)
    return [
        Message(
            "unlike_surveys",
            f"Column {column.name!r} does not look alike in the two surveys.",
            f"Its mean is {mean:.4g} among the persons and {donor_mean:.4g} among the "
            f"donors, with standard deviations of {std:.3g} and {donor_std:.3g}.",
            "Check that both have the same units, period and prices, and the same kind "
            "of people.",
            subject=str(column.name),
        )
    ]


def outside_range(column: SharedColumn, labels: pd.Index) -> list[Message]:
    """A warning that names the persons who lie outside the donors' range.

    Of two samples from one population, a few always lie just outside each other's
    range: a beta-binomial number. So there must be more of them than that, or one who
    lies half a standard deviation outside.
    """
    persons, donors = column.compared()
    excess = np.maximum(donors.min() - persons, persons - donors.max())
    is_outside = excess > 1e-6 * np.abs(donors).max()
    count = int(is_outside.sum())
    if not count:
        return []
    chance = stats.betabinom.sf(count - 1, len(persons), 2, len(donors) - 1)
    if chance > _BY_CHANCE and excess.max() < _FAR_OUTSIDE * donors.std():
        return []
    farthest_first = np.argsort(-excess, kind="stable")[:count]
    return [
        Message(
            "outside_donors_range",
            f"Column {column.name!r} lies outside the donors' range, "
            f"{column.of_donors.min():.4g} to {column.of_donors.max():.4g}, for "
            f"{counted(count, 'person', 'people')}.",
            "They get the expenses of donors who are unlike them.",
            "Find such donors, or compare a fit without these people.",
            rows=f"(index {listed(labels[farthest_first].tolist())})",
            subject=str(column.name),
        )
    ]
