"""The distributions that test statistics are read off.

A variance that is estimated on ``d`` degrees of freedom turns a normal statistic into
Student's ``t(d)``, and a chi-square on ``q`` restrictions into Hotelling's T-squared::

    (d - q + 1) / (d q) * statistic  ~  F(q, d - q + 1)

An infinite ``d`` stands for the normal and the chi-square.
"""

import numpy as np
from scipy import stats

from tumodels._arrays import Floats
from tumodels._messages import Message

#: With this many degrees of freedom for each restriction, a 5% test by the chi-square
#: rejects at most 5.4%, and is left as it is.
MANY_DF = 100
#: A 5% test that rejects more often than this must say that it is unreliable.
WORST_SIZE = 0.08


def two_sided_pvalue(statistic: Floats, df: Floats | float) -> Floats:
    """The p-value of an estimate over its standard error."""
    size = np.abs(statistic)
    return 2 * np.where(np.isinf(df), stats.norm.sf(size), stats.t.sf(size, df))


def hotelling_pvalue(statistic: float, restrictions: int, df: float) -> float:
    """The p-value of a Wald or score statistic, for a variance estimated on `df`.

    With ``q`` restrictions, ``statistic * (df - q + 1) / (df * q)`` is ``F(q, df - q +
    1)``. It is NaN with more restrictions than `df`.
    """
    if np.isinf(df):
        return float(stats.chi2.sf(statistic, restrictions))
    denominator_df = df - restrictions + 1
    return float(
        stats.f.sf(
            statistic * denominator_df / (df * restrictions),
            restrictions,
            denominator_df,
        )
    )


def true_size(restrictions: int, df: float, assumed: float = np.inf) -> float:
    """How often a nominal 5% test rejects a true hypothesis.

    The test takes its critical value from `assumed` degrees of freedom, the
    chi-square's by default, while its variance really has `df`.
    """
    if restrictions > df:
        return 1.0
    critical = stats.chi2.isf(0.05, restrictions)
    if np.isfinite(assumed):
        denominator_df = assumed - restrictions + 1
        critical = (
            stats.f.isf(0.05, restrictions, denominator_df)
            * assumed
            * restrictions
            / denominator_df
        )
    return hotelling_pvalue(critical, restrictions, df)


def too_many_restrictions(
    test: str, restrictions: int, df: float, has_lr: bool = True
) -> Message:
    """Why a test that inverts a variance has no value."""
    return Message(
        "too_many_restrictions",
        f"The {test} test has no value: there are too few clusters for it.",
        f"A design with {df:.0f} degrees of freedom cannot test {restrictions} "
        "restrictions at once.",
        f"Test fewer{', or use the LR test' if has_lr else ''}.",
    )
