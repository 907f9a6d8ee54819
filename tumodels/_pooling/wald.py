"""Tests of linear hypotheses on pooled parameters."""

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from tumodels._arrays import Floats
from tumodels._base.parameter_inference import Hypothesis, linear_constraints
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import too_many_restrictions
from tumodels._messages import warn
from tumodels._pooling.imputations import Imputations
from tumodels._pooling.rubin import combine, wald_d1
from tumodels.exceptions import EstimateWarning, SpecificationError


def _constraints(
    imputations: Imputations, hypothesis: Hypothesis
) -> tuple[Floats, Floats]:
    """The pair ``(R, q)`` of ``R @ params = q``."""
    if np.isnan(imputations.covariances).any():
        raise SpecificationError(
            "Some of the fits have no covariance to test with; see their warnings."
        )
    rows, values = linear_constraints(imputations.fits[0].layout.free_names, hypothesis)
    return rows, values.ravel()


def t_test(imputations: Imputations, r_matrix: Hypothesis) -> ContrastResults:
    """Test linear hypotheses on the pooled parameters, one by one.

    Parameters
    ----------
    r_matrix : str, array_like or tuple
        The hypotheses, as in the ``t_test`` of one fit.

    Returns
    -------
    ContrastResults
        For each its ``effect``, ``sd``, ``tvalue`` and ``pvalue``, on its own
        Barnard-Rubin degrees of freedom.
    """
    rows, values = _constraints(imputations, r_matrix)
    errors = np.array([delta_errors(rows, cov) for cov in imputations.covariances])
    pooled = combine(imputations.params @ rows.T, errors, imputations.complete_df)
    return ContrastResults(
        effect=pooled.estimate,
        t=(pooled.estimate - values) / pooled.std_err,
        sd=pooled.std_err,
        df_denom=pooled.df,
    )


def _independent(rows: Floats, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Reduce the hypotheses ``rows @ params = values`` to linearly independent ones.

    The result is an equivalent pair of rows and values, with as many rows as the Wald
    test has degrees of freedom. The rank comes from a singular value decomposition.
    Each column is first multiplied by its parameter's standard error, from `errors`,
    so that the rank does not depend on the units of the data.
    """
    sizes = np.linalg.norm(rows * errors, axis=1)
    sizes[sizes == 0] = 1
    rows, values = rows / sizes[:, None], values / sizes
    basis, singular, _ = np.linalg.svd(rows * errors, full_matrices=False)
    basis = basis[:, singular > 1e-10]
    if not basis.size or not np.allclose(basis @ (basis.T @ values), values):
        raise SpecificationError(
            "The hypotheses contradict each other, or restrict no parameter."
        )
    return basis.T @ rows, basis.T @ values


def wald_test(
    imputations: Imputations, r_matrix: Hypothesis, *, scalar: bool | None = True
) -> ContrastResults:
    r"""Test linear hypotheses on the pooled parameters jointly, by the F test D1.

    Parameters
    ----------
    r_matrix : str, array_like or tuple
        The hypotheses :math:`R \theta = q`, as in the ``wald_test`` of one fit.
    scalar : bool, optional
        Accepted as in statsmodels. The statistic is always a float.

    Returns
    -------
    ContrastResults
        With the ``statistic``, its ``pvalue``, ``df_num`` and ``df_denom``.

    Notes
    -----
    This is the rule of Li, Raghunathan and Rubin. For :math:`k` restrictions, let
    :math:`g = R \bar\theta - q`, and let :math:`W` and :math:`B` be its covariances
    within and between the :math:`m` imputations. Then

    .. math::

        D_1 = \frac{g' W^{-1} g}{k (1 + r)}, \qquad
        r = (1 + 1 / m) \, \mathrm{tr}(B W^{-1}) / k.

    The rule takes the fraction of missing information to be the same for all
    restrictions. Its degrees of freedom are lowered for small samples in the manner of
    Barnard and Rubin, so that one restriction gives the square of `t_test`. Under
    clusters or replicate weights, Hotelling's factor applies as it does to one fit.
    """
    rows, values = _constraints(imputations, r_matrix)
    within = imputations.covariances.mean(axis=0)
    rows, values = _independent(rows, values, np.sqrt(np.abs(within.diagonal())))
    count, df = len(rows), imputations.complete_df
    if imputations.is_clustered and count > df:
        warn(too_many_restrictions("Wald", count, df, has_lr=False), EstimateWarning)
        return ContrastResults(F=np.nan, df_num=count, df_denom=np.nan)
    statistic, df = wald_d1(
        imputations.params @ rows.T - values,
        rows @ imputations.covariances @ rows.T,
        df,
        imputations.is_clustered,
    )
    return ContrastResults(F=statistic, df_num=count, df_denom=df)
