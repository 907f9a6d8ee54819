"""The results of several fits on multiply imputed tables, as one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tumodels._base.bridge import fit_of, method, name_methods, results_of
from tumodels._base.parameter_inference import Selection
from tumodels._base.results import Results, report
from tumodels._input.arguments import python_arguments
from tumodels._messages import Message, listed, warn
from tumodels._pickling import PickledByPublicName
from tumodels._pooling import values
from tumodels._pooling.class_labels import aligned
from tumodels._pooling.compatibility import incomplete_data, require_one_analysis
from tumodels._pooling.imputations import Imputations
from tumodels._pooling.report import coefficients, pooled_report
from tumodels._pooling.robustness import robustness
from tumodels._pooling.rubin import total_covariance
from tumodels._pooling.wald import t_test, wald_test
from tumodels._report.export import ModelSummary
from tumodels._report.labels import Labels
from tumodels._report.options import Notes
from tumodels._report.summary import summary_document
from tumodels.exceptions import EstimateWarning, SpecificationError

NO_LIKELIHOOD = (
    "Each imputed table has a likelihood of its own, so pooled results have no "
    "log-likelihood, and no LR or score test. Test the larger model's added parameters "
    "with its wald_test."
)
_OF_THE_LIKELIHOOD = (
    *("llf", "llnull", "aic", "bic", "prsquared"),
    *("compare_lr_test", "compare_score_test"),
)


class _NotPooled(SpecificationError, AttributeError):
    """The error for an output of one fit alone. ``hasattr`` takes it as False."""


def imputations_of(pooled: PooledResults) -> Imputations:
    """The fits behind some pooled results."""
    return vars(pooled)["_imputations"]


def _not_converged(results: list[Results]) -> list[Message]:
    """A warning if some fits are at no interior maximum."""
    failed = [number for number, item in enumerate(results, 1) if not item.converged]
    warning = Message(
        "pooled_without_maximum",
        f"Of {len(results)} fits, {len(failed)} did not converge, and their estimates "
        f"are pooled with the rest (imputation {listed(failed, 10)}).",
        "To leave them out would understate the uncertainty.",
        "Read their warnings, and simplify the model.",
    )
    return [warning] if failed else []


class PooledResults(metaclass=PickledByPublicName):
    """Fits on multiply imputed tables, combined by Rubin's rules. See `pool`.

    They can be pickled, and go into `summary_table`. They have no likelihood, so they
    have no LR or score test, and no score interval.

    Attributes
    ----------
    results : list of results
        The fit on each table, with any latent classes numbered as in the first.
    params, bse, tvalues, pvalues : Series
        The pooled parameters, with their standard errors and t tests.
    fmi : Series
        Each parameter's fraction of missing information: the share of its variance
        that is due to imputation.
    df : Series
        The degrees of freedom of each parameter's t test and interval.
    nobs, df_model : int
        The number of observations in the first fit, and of free parameters.
    converged : bool
        Whether every fit ended at an interior maximum.
    warnings : list of str
        Each warning of the fits once, after the numbers of its imputations. Each of
        `results` has it with its own figures.
    """

    def __init__(self, results: list[Results]) -> None:
        given = [fit_of(item) for item in results]
        incomplete = incomplete_data(given)
        require_one_analysis(given, incomplete)
        fits, unlike_classes = aligned(given)
        self.results = [
            item if fit is before else results_of(fit, item.model)
            for item, before, fit in zip(results, given, fits, strict=True)
        ]
        self._imputations = Imputations(
            # Each gets its own cache, so that no t interval reaches the user's fit.
            [
                replace(fit.with_survey_design(use_t=True), kept=dict(fit.kept))
                for fit in fits
            ],
            incomplete + _not_converged(results) + unlike_classes,
        )
        table = coefficients(self._imputations)
        self.params = table["estimate"].rename(None)
        self.bse = table["std_err"].rename(None)
        self.tvalues = table["statistic"].rename(None)
        self.pvalues = table["pvalue"].rename(None)
        self.fmi = table["fmi"].rename(None)
        self.df = table["df"].rename(None)
        self.nobs = results[0].nobs
        self.df_model = results[0].df_model
        self.converged = all(item.converged for item in results)
        self.warnings = self._imputations.warnings(condense=False)

    values_of_time = method(values.values_of_time, imputations_of)
    value_test = method(values.value_test, imputations_of)
    segment_table = method(values.segment_table, imputations_of)
    segment_test = method(values.segment_test, imputations_of)
    robustness = method(robustness, imputations_of)
    t_test = method(t_test, imputations_of)
    wald_test = method(wald_test, imputations_of)

    @cached_property
    def vol(self) -> float:
        """The pooled mean value of leisure."""
        return float(np.mean([item.vol for item in self.results]))

    @cached_property
    def vtaw(self) -> float:
        """The pooled mean value of time assigned to work."""
        return float(np.mean([item.vtaw for item in self.results]))

    def cov_params(self) -> pd.DataFrame:
        """The pooled covariance of the parameters.

        Returns
        -------
        DataFrame
            The mean of the fits' covariances, plus ``1 + 1 / m`` times the covariance
            of their ``m`` estimates.
        """
        imputations, names = self._imputations, self.params.index
        total = total_covariance(imputations.params, imputations.covariances)
        return pd.DataFrame(total, names, names)

    @python_arguments
    def conf_int(
        self, alpha: float = 0.05, cols: Selection | None = None
    ) -> pd.DataFrame:
        """Confidence intervals of the parameters, from Student's t on their `df`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        cols : list, optional
            Names or positions of the parameters to give.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1, within the range of each parameter.
        """
        table = coefficients(self._imputations, alpha)
        limits = table[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)
        if cols is None:
            return limits
        chosen = self.results[0].conf_int(cols=cols)
        return limits.loc[chosen.index if chosen.ndim == 2 else chosen.name]

    @python_arguments
    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        currency: str = "money",
        *,
        method: str = "delta",
        mixture: bool = False,
        labels: Labels = None,
        digits: int | None = None,
        notes: Notes = True,
    ) -> ModelSummary:
        """Summarise the pooled estimates and values of time.

        Parameters
        ----------
        yname, xname, title, alpha, currency, mixture, labels, digits, notes
            As in the ``summary`` of one fit.
        method : {"delta"}
            The other methods of one fit give intervals, which cannot be pooled.

        Returns
        -------
        Summary
            That of one fit, with each estimate's fraction of missing information, and
            without the measures of fit. It exports in the same ways.
        """
        values.require_delta(method)
        xname = None if xname is None else list(xname)
        if xname is not None and len(xname) != len(self.params):
            raise SpecificationError(f"xname must hold {len(self.params)} names.")
        pooled = pooled_report(self._imputations, partial(report, alpha=alpha), alpha)
        if mixture:
            pooled = replace(
                pooled, parameters=self._imputations.fits[0].layout.parameters
            )
        return ModelSummary(
            summary_document(
                pooled, yname, xname, title, alpha, currency, labels, digits, notes
            )
        )

    def save(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: a saved file holds one fit.

        Parameters
        ----------
        *args, **kwargs
            Those of one fit's ``save``, which are ignored.

        Raises
        ------
        SpecificationError
            Always. Save each of `results`, and pool them again after loading.
        """
        raise SpecificationError(
            "A saved file holds one fit. Save each fit of pooled.results, and pool "
            "them again after load; or pickle the pooled results."
        )

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_LIKELIHOOD:
            raise _NotPooled(NO_LIKELIHOOD)
        results = vars(self).get("results")
        if results and not name.startswith("_") and name in dir(results[0]):
            raise _NotPooled(
                f"Pooled results have no {name}. Take it from each fit of "
                "pooled.results; the errors of one fit leave out those of imputation."
            )
        raise AttributeError(f"'PooledResults' object has no attribute {name!r}")

    def __reduce__(self) -> tuple[type, tuple[list[Results]]]:
        return type(self), (self.results,)

    def __repr__(self) -> str:
        kind = type(self.results[0]).__name__
        return f"<PooledResults of {len(self.results)} {kind}>"


name_methods(PooledResults)


def pool(results: Iterable[Results]) -> PooledResults:
    r"""Combine fits of one model on multiply imputed tables, by Rubin's rules.

    Parameters
    ----------
    results : list of results
        Two or more fits of any of the models, one for each table. They must have the
        same specification, ``cov_type`` and people, but for those whom an imputed
        variable moves into or out of the ``subset``. The tables may come from
        `prepare.match_expenses`, or from any other multiple imputation. Split
        imputations that are stacked in one table, as with ``groupby(".imp")``.

    Returns
    -------
    PooledResults
        With ``params``, ``bse``, ``conf_int``, ``wald_test``, ``summary``,
        ``values_of_time``, ``value_test`` and ``segment_table``.

    Raises
    ------
    SpecificationError
        If the fits differ in their specifications, rows or survey designs.

    Warns
    -----
    EstimateWarning
        If a fit did not converge, if one is on the data before imputation, or if the
        fits' latent classes hold other people.

    Notes
    -----
    Of :math:`m` estimates, let :math:`\bar Q` be the mean and :math:`B` the variance,
    and let :math:`W` be the mean of their squared standard errors. The pooled estimate
    is :math:`\bar Q`. Its variance :math:`T` and its fraction of missing information
    :math:`\gamma` are

    .. math:: T = W + (1 + 1 / m) B, \qquad \gamma = (1 + 1 / m) B / T.

    R's mice calls this :math:`\gamma` ``lambda``. Its ``fmi`` is a little larger, as it
    allows for the degrees of freedom :math:`\nu`:
    :math:`\gamma + 2 (1 - \gamma) / (\nu + 3)`.

    Tests and intervals use Student's t, on Barnard and Rubin's degrees of freedom:

    .. math::

        \frac{1}{\nu} = \frac{\gamma^2}{m - 1} + \frac{d + 3}{(1 - \gamma) \, d (d + 1)}

    Here :math:`d` is the survey design's degrees of freedom, under clusters or
    replicate weights. Otherwise it is the number of observations less that of the
    parameters.

    Latent classes are first renumbered, so that they hold the same people as those of
    the first fit.

    Examples
    --------
    >>> import tumodels as tum
    >>> diaries = tum.datasets.load_example(300, seed=1)[0].drop(columns="Ec")
    >>> budgets = tum.datasets.load_example(500, seed=2)[0]
    >>> tables = tum.prepare.match_expenses(
    ...     diaries, budgets, expenses="Ec", work="Tw", wage="w", nrep=5, seed=0)
    >>> columns = dict(
    ...     work="Tw", wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> pooled = tum.pool([
    ...     tum.TimeAssignmentModel.from_formula("~ 1", table, **columns)
    ...     .fit(cov_type="HC0") for table in tables])
    >>> list(pooled.values_of_time())
    ['estimate', 'std_err', 'ci_lower', 'ci_upper', 'fmi', 'df']
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    for item in fits:
        if not isinstance(item, Results):
            raise SpecificationError(
                "pool takes a list of results of fit(), one for each imputed table. It "
                f"holds a {type(item).__name__}."
            )
    if len(fits) < 2:
        raise SpecificationError(
            "pool needs the fits on two or more imputed tables, since their spread "
            f"measures the error of imputation. It got {len(fits)}."
        )
    pooled = PooledResults(fits)
    for warning in imputations_of(pooled).own_warnings:
        warn(warning, EstimateWarning)
    return pooled
