"""Covariance of the estimates, and the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tumodels._core.arrays import Bools, Floats, Ints
from tumodels._core.linalg import inverse
from tumodels.exceptions import DataError, SpecificationError

COV_TYPES = ("nonrobust", "HC0", "cluster")


@dataclass(frozen=True)
class Sampling:
    """How the units were sampled: the covariance type and each unit's cluster."""

    cov_type: str
    clusters: Ints | None = None
    use_correction: bool = False

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters, if there are any."""
        return None if self.clusters is None else int(self.clusters.max()) + 1

    def within(self, units: Bools) -> "Sampling":
        """The same design for some of the units."""
        if self.clusters is None:
            return self
        kept, clusters = np.unique(self.clusters[units], return_inverse=True)
        if len(kept) < 2:
            raise DataError(
                "These rows form one cluster, which gives no standard errors."
            )
        return replace(self, clusters=clusters)

    def totals(self, by_unit: Floats) -> Floats:
        """Sums over each independent cluster, along the last axis."""
        if self.clusters is None:
            return by_unit
        return np.array([np.bincount(self.clusters, row) for row in by_unit])

    def outer(self, by_unit: Floats) -> Floats:
        """The variance of a sum over units, from its terms."""
        totals = self.totals(by_unit)
        return totals @ totals.T

    def covariance(self, hessian: Floats, scores: Callable[[], Floats]) -> Floats:
        """The covariance of the estimates; all NaN without a concave likelihood."""
        bread = inverse(-hessian)
        if self.cov_type == "nonrobust":
            return bread
        by_unit = scores()
        covariance = self.outer(bread @ by_unit)
        if self.use_correction and self.n_clusters:
            size, count = by_unit.shape
            covariance *= self.n_clusters / (self.n_clusters - 1)
            covariance *= (count - 1) / (count - size)
        return covariance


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
    return np.sqrt(np.maximum(((gradient @ covariance) * gradient).sum(axis=-1), 0))


def critical_value(alpha: float) -> float:
    """The normal quantile behind a two-sided interval."""
    if not 0 < alpha < 1:
        raise SpecificationError(
            f"alpha must lie between 0 and 1, not {alpha!r}; 0.05 gives 95% intervals."
        )
    return float(ndtri(1 - alpha / 2))


def interval_frame(
    estimate: Floats, std_err: Floats, index: pd.Index | list[str], alpha: float = 0.05
) -> pd.DataFrame:
    """Estimates with their normal confidence intervals."""
    margin = critical_value(alpha) * std_err
    columns = {
        "estimate": estimate,
        "std_err": std_err,
        "ci_lower": estimate - margin,
        "ci_upper": estimate + margin,
    }
    return pd.DataFrame(columns, index=index)
