"""Covariance of the estimates, and the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tumodels._arrays import Bools, Floats, Ints
from tumodels._search.linalg import inverse
from tumodels.exceptions import DataError, SpecificationError

COV_TYPES = ("nonrobust", "HC0", "HC1", "cluster")


def _totals(clusters: Ints | None, by_unit: Floats) -> Floats:
    if clusters is None:
        return by_unit
    return np.array([np.bincount(clusters, row) for row in by_unit])


@dataclass(frozen=True)
class Sampling:
    """How the units were sampled: the covariance type and each unit's cluster.

    With two-way clusters, `crossed` holds the second kind.
    """

    cov_type: str
    clusters: Ints | None = None
    use_correction: bool = False
    crossed: Ints | None = None

    @property
    def counts(self) -> list[int]:
        """The number of clusters of each kind."""
        return [
            int(c.max()) + 1 for c in (self.clusters, self.crossed) if c is not None
        ]

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any; of two kinds, the smaller."""
        return min(self.counts, default=None)

    def _mapped(self, change: Callable[[Ints], Ints]) -> "Sampling":
        first, second = (
            c if c is None else change(c) for c in (self.clusters, self.crossed)
        )
        return replace(self, clusters=first, crossed=second)

    def reordered(self, units: Ints) -> "Sampling":
        """The same design, for the units in another order."""
        return self._mapped(lambda codes: codes[units])

    def without_units(self) -> "Sampling":
        """Only as much as tells the number of clusters."""
        return self._mapped(lambda codes: np.arange(codes.max() + 1))

    def within(self, units: Bools) -> "Sampling":
        """The same design for some of the units."""
        part = self._mapped(
            lambda codes: np.unique(codes[units], return_inverse=True)[1]
        )
        if part.n_clusters == 1:
            raise DataError(
                "These rows form one cluster, which gives no standard errors."
            )
        return part

    def resampled(self, what: str) -> Ints | None:
        """The clusters to draw or to shuffle."""
        if self.crossed is not None:
            raise SpecificationError(
                f"{what} needs independent groups, and two-way clusters leave none. "
                "Fit with one kind of cluster for it."
            )
        return self.clusters

    def outer(self, by_unit: Floats, corrected: bool = False) -> Floats:
        """The variance of a sum over units, from its terms along the last axis."""
        ways = [(self.clusters, 1)]
        if self.clusters is not None and self.crossed is not None:
            # Cameron, Gelbach and Miller: pairs that share both count only once.
            cells = self.clusters * (self.crossed.max() + 1) + self.crossed
            ways += [(self.crossed, 1), (np.unique(cells, return_inverse=True)[1], -1)]
        total = np.zeros((len(by_unit),) * 2)
        for clusters, sign in ways:
            totals = _totals(clusters, by_unit)
            count = totals.shape[1]
            total += (
                sign * (count / (count - 1) if corrected else 1) * (totals @ totals.T)
            )
        return total

    def covariance(self, hessian: Floats, scores: Callable[[], Floats]) -> Floats:
        """The covariance of the estimates; all NaN without a concave likelihood."""
        bread = inverse(-hessian)
        if self.cov_type == "nonrobust":
            return bread
        by_unit = scores()
        covariance = self.outer(bread @ by_unit, self.use_correction)
        size, count = by_unit.shape
        return covariance * ((count - 1) / (count - size) if self.use_correction else 1)


def jacobian(
    function: Callable[[Floats], Floats], params: Floats, free: Ints, scale: Floats
) -> Floats:
    """Central differences in the free parameters, which make the last axis."""
    columns = []
    for position in free:
        above, below = params.copy(), params.copy()
        above[position] += 2e-5 * scale[position]
        below[position] -= 2e-5 * scale[position]
        difference = function(above) - function(below)
        columns.append(difference / (above[position] - below[position]))
    return np.stack(columns, axis=-1)


def delta_errors(gradient: Floats, covariance: Floats) -> Floats:
    """Standard errors of quantities with these gradients."""
    variance = ((gradient @ covariance) * gradient).sum(axis=-1)
    # Two-way clusters can give a variance below zero, by more than rounding.
    negative = variance < -1e-9 * (gradient**2 @ np.abs(covariance.diagonal()))
    return np.sqrt(np.where(negative, np.nan, np.maximum(variance, 0)))
