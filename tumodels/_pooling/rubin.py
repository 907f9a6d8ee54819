"""Rubin's rules, for the estimates from ``m`` imputations.

With `within` the mean of their variances, and `between` the variance among them::

    estimate = mean of the estimates
    total    = within + (1 + 1 / m) * between
    fmi      = (1 + 1 / m) * between / total

`fmi` is the fraction of missing information. With ``d`` the degrees of freedom that
complete data would have, those of Barnard and Rubin are::

    1 / df = fmi**2 / (m - 1) + 1 / observed
    observed = (1 - fmi) * d * (d + 1) / (d + 3)
"""

from dataclasses import dataclass

import numpy as np

from tumodels._arrays import Floats
from tumodels._optimisation.linalg import inverse

_ROUNDING = 1e-12  # estimates that differ by a smaller share are the same


@dataclass(frozen=True)
class Pooled:
    """Pooled estimates, with the errors and the degrees of freedom of their t tests."""

    estimate: Floats
    std_err: Floats
    fmi: Floats
    df: Floats


def _observed_df(fmi: Floats | float, complete_df: Floats | float) -> Floats:
    """Barnard and Rubin's degrees of freedom of the observed data."""
    return np.multiply(1 - fmi, complete_df) * (1 - 2 / np.add(complete_df, 3))


@np.errstate(all="ignore")
def combine(estimates: Floats, errors: Floats, complete_df: Floats | float) -> Pooled:
    """Pool each column of `estimates` and `errors`, which have a row per imputation.

    A column with no error of its own, such as a VoL that is fixed at an imputed wage,
    varies between the imputations alone, and has ``m - 1`` degrees of freedom.
    """
    count = len(estimates)
    estimate = estimates.mean(axis=0)
    is_constant = np.ptp(estimates, axis=0) <= _ROUNDING * np.abs(estimate)
    added = np.where(is_constant, 0, (1 + 1 / count) * estimates.var(axis=0, ddof=1))
    within = (errors**2).mean(axis=0)
    total = within + added
    fmi = np.where(total == 0, 0, added / total)
    df = 1 / (fmi**2 / (count - 1) + 1 / _observed_df(fmi, complete_df))
    df = np.where((within == 0) & (added > 0), count - 1, df)
    return Pooled(estimate, np.sqrt(total), fmi, df)


def _added_covariance(estimates: Floats) -> Floats:
    """``(1 + 1 / m) * between``, as a matrix."""
    return (1 + 1 / len(estimates)) * np.atleast_2d(np.cov(estimates.T))


def total_covariance(estimates: Floats, covariances: Floats) -> Floats:
    """The pooled covariance, from a vector and a matrix for each imputation."""
    return covariances.mean(axis=0) + _added_covariance(estimates)


@np.errstate(all="ignore")
def wald_d1(
    gaps: Floats, covariances: Floats, complete_df: float, clustered: bool
) -> tuple[float, float]:
    """The statistic D1 for ``k`` restrictions, and the denominator's df of its F test.

    `gaps` has each imputation's ``R @ params - q``, and `covariances` theirs. A few
    imputations cannot estimate the matrix `between`, so Li, Raghunathan and Rubin take
    it as a multiple of `within`. With ``t = k * (m - 1)``::

        r  = (1 + 1 / m) * trace(between @ inverse(within)) / k
        D1 = gap @ inverse(within) @ gap / (k * (1 + r))
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r)**2      if t > 4
             t * (1 + 1 / k) * (1 + 1 / r)**2 / 2        otherwise

    That is for large samples. We join it to the observed data's degrees of freedom as
    Barnard and Rubin do, and use their own rule for one restriction, so that the test
    is then the t test. If `within` is `clustered`, it rests on ``d`` degrees of
    freedom, and Hotelling's factor ``(d - k + 1) / d`` applies as it does to one fit.
    """
    count, size = gaps.shape
    precision = inverse(covariances.mean(axis=0))
    gap = gaps.mean(axis=0)
    r = np.trace(_added_covariance(gaps) @ precision) / size
    statistic = gap @ precision @ gap / (size * (1 + r))
    t = size * (count - 1)
    if size == 1 or t <= 4:
        df = t * (1 + 1 / size) * (1 + 1 / r) ** 2 / 2
    else:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    if clustered:
        statistic *= (complete_df - size + 1) / complete_df
        complete_df -= size - 1
    observed = _observed_df(r / (1 + r), complete_df)
    return float(statistic), float(1 / (1 / df + 1 / observed))
