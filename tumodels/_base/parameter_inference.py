"""statsmodels' inference on parameters, made to work with labels and any units."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from tumodels._arrays import Floats
from tumodels._base.bridge import model_for, name_methods
from tumodels._fit.family import Fit
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import (
    WORST_SIZE,
    too_many_restrictions,
    true_size,
    two_sided_pvalue,
)
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import as_names
from tumodels._messages import Message, suggestion, warn
from tumodels._optimisation.linalg import inverse
from tumodels._parameters import parameter_ranges
from tumodels._report.frame import interval_frame, within_range
from tumodels.exceptions import EstimateWarning, SpecificationError

#: Linear restrictions: text, a matrix R, or the pair (R, q) of ``R @ params = q``.
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]
#: Parameters by name or by position.
Selection: TypeAlias = str | int | Sequence[str | int]


def linear_constraints(
    names: Collection[str], hypothesis: Any
) -> tuple[Floats, Floats]:
    """Read a hypothesis as the pair ``(R, q)`` of ``R @ params = q``."""
    listlike = isinstance(hypothesis, np.ndarray | pd.Index)
    if listlike and hypothesis.dtype.kind in "OU":
        hypothesis = hypothesis.tolist()
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        hint = ""
        if getattr(error, "origin", None) and isinstance(hypothesis, str):
            word = hypothesis.split("=")[0].strip()
            if word not in names:
                hint = f"\n{suggestion(word, names)}"
        raise SpecificationError(f"Cannot read the hypothesis: {error}{hint}") from None
    return parsed.coefs, parsed.constants


class ParameterInference(GenericLikelihoodModelResults):
    """Estimates, their covariance and Wald tests."""

    model: Any

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        name_methods(cls)

    def __init__(self, model: Any, fit: Fit) -> None:
        # The base class's own __init__ miscounts the degrees of freedom.
        self._cache: dict[str, Any] = {}
        self._fit = fit
        estimates = fit.estimates
        self._names = pd.Index(fit.layout.free_names)
        self.model = model_for(model, fit)
        self.params = self._series(estimates.params[fit.free])
        self.nobs = model.nobs
        self.df_model = fit.n_params
        self.df_resid = self.nobs - self.df_model
        if estimates.constraints is not None:
            self.constraints = (
                estimates.constraints.matrix,
                estimates.constraints.values,
            )
            self.k_constr = len(estimates.constraints.values)
        self.k_constant = 0
        self.scale = 1.0
        self.cov_type = estimates.survey_design.cov_type
        self.cov_kwds = {"description": fit.covariance_label}
        if estimates.survey_design.df and self.cov_type != "nonrobust":
            self.df_resid_inference = estimates.survey_design.df
        self.converged = fit.converged
        self.warnings = list(fit.warnings)
        self.mle_settings = {"optimizer": estimates.method, "cov_type": self.cov_type}
        self.mle_retvals = {
            "converged": self.converged,
            "status": estimates.status,
            "iterations": estimates.iterations,
            "fopt": -estimates.llf / self.nobs,
        }

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._names)

    def _matrix(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, index=self._names, columns=self._names, copy=True)

    def initialize(self, *args: object, **kwargs: object) -> None:
        """Not available: results keep the estimates that they were made with.

        Parameters
        ----------
        *args, **kwargs
            statsmodels' ``model`` and ``params``, which are ignored.

        Raises
        ------
        NotImplementedError
            Always. Use ``model.evaluate(params)``.
        """
        raise NotImplementedError(
            "Results cannot take new parameters. Use model.evaluate(params)."
        )

    @property
    def endog(self) -> Floats | None:
        """The model's outcomes."""
        return self.model.endog

    @property
    def exog(self) -> Floats | None:
        """The model's explanatory variables."""
        return self.model.exog

    @property
    def llf(self) -> float:
        """The log-likelihood, with all its constants."""
        return self._fit.estimates.llf

    @property
    def llf_error(self) -> float:
        """The root mean square error of a simulated `llf`; 0 if nothing is simulated.

        It covers the noise of the draws, and the downward bias of the log of a mean.
        """
        rule = self._fit.estimates.integration
        return rule.error if rule else 0.0

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse of the negative Hessian, whatever ``cov_type`` is."""
        return self._matrix(self._fit.estimates.inverse_information)

    @property
    def hessv(self) -> Floats:
        """The Hessian at the estimates."""
        return self._fit.estimates.hessian.copy()

    @property
    def score_obsv(self) -> Floats:
        """The scores at the estimates, a row per observation."""
        return self._fit.scores().T

    @property
    def covjac(self) -> Floats:
        """The covariance ``inv(S' S)`` from the scores ``S = score_obsv`` (BHHH)."""
        scores = self.score_obsv
        if self._fit.estimates.constraints is None:
            return inverse(scores.T @ scores)
        allowed = self._fit.estimates.directions
        return allowed @ inverse(allowed.T @ scores.T @ scores @ allowed) @ allowed.T

    @property
    def covjhj(self) -> Floats:
        """The sandwich covariance ``inv(H) S' S inv(H)``, with no clusters.

        ``H`` is `hessv`, and ``S`` is `score_obsv`.
        """
        influence = self._fit.influence()
        return influence @ influence.T

    @property
    def bsejac(self) -> pd.Series:
        """Standard errors from `covjac`."""
        return self._series(np.sqrt(self.covjac.diagonal()))

    @property
    def bsejhj(self) -> pd.Series:
        """Standard errors from `covjhj`."""
        return self._series(np.sqrt(self.covjhj.diagonal()))

    @cached_property
    def bse(self) -> pd.Series:
        """The standard errors of the parameters, under the fit's ``cov_type``."""
        return self._series(
            delta_errors(np.eye(len(self._names)), self._fit.covariance)
        )

    @property
    def tvalues(self) -> pd.Series:
        """The parameters over their standard errors."""
        return self.params / self.bse.mask(self.bse == 0)

    @property
    def use_t(self) -> bool:
        """Whether Wald tests and intervals use t and F, not z and chi-square."""
        return self._fit.survey_design.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = self._fit.with_survey_design(use_t=bool(value))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each of `tvalues`, for a true parameter of zero.

        It is from the normal distribution, or from Student's t under `use_t`.
        """
        return self._series(
            two_sided_pvalue(self.tvalues.to_numpy(), self._fit.wald_df)
        )

    @python_arguments
    def conf_int(
        self, alpha: float = 0.05, cols: Selection | None = None
    ) -> pd.DataFrame:
        r"""Confidence intervals of the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        cols : list, optional
            Names or positions of the parameters to give.

        Returns
        -------
        DataFrame
            The limits, in columns 0 and 1. They stay within the range of the parameter:
            from 0 for a standard deviation, and from -1 to 1 for a correlation.

        Notes
        -----
        The limits are :math:`\hat\theta \pm c \cdot \mathrm{bse}`, where :math:`c` is
        the :math:`1 - \alpha / 2` quantile of the normal, or of Student's t under
        `use_t`.
        """
        frame = interval_frame(
            self.params, self.bse, self._names, alpha, self._fit.wald_df
        )
        frame = within_range(frame, *parameter_ranges(self._fit.layout))
        limits = frame[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)
        return limits if cols is None else limits.iloc[self._positions(cols)]

    def _positions(self, keys: Any) -> Any:
        """The positions of parameters that are given by name or by position."""
        if np.ndim(keys):
            return [self._positions(key) for key in keys]
        return self._names.get_loc(keys) if isinstance(keys, str) else keys

    @property
    def _unlabelled(self) -> LikelihoodModelResults:
        """The estimates as arrays, which statsmodels' methods expect."""
        plain = LikelihoodModelResults(
            self.model, self.params.to_numpy(), self._fit.covariance, use_t=self.use_t
        )
        plain.df_resid = getattr(self, "df_resid_inference", self.df_resid)
        return plain

    @python_arguments
    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: Selection | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | Floats:
        r"""The covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            A matrix :math:`R`, with a row for each combination and a column for each
            free parameter. It cannot be given with `column`.
        column : str, int or a list of them, optional
            Names or positions of the parameters whose covariance to give.
        scale : float, optional
            A factor on the covariance; 1 by default. It does not apply to `cov_p`.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        other : array_like, optional
            A second matrix :math:`Q`, shaped like `r_matrix`, which it needs.

        Returns
        -------
        DataFrame or ndarray
            With no arguments, the covariance :math:`\Sigma` under the fit's
            ``cov_type``, labelled by parameter. With `r_matrix`, the array :math:`R
            \Sigma R'`, or :math:`R \Sigma Q'` with `other`. With `column`, that block
            of :math:`\Sigma`, or the variance of a single parameter.
        """
        cov_p = None if cov_p is None else np.asarray(cov_p)
        column = None if column is None else self._positions(column)
        covariance = self._unlabelled.cov_params(r_matrix, column, scale, cov_p, other)
        if r_matrix is None and column is None:
            return self._matrix(covariance)
        return covariance

    @python_arguments
    def t_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        use_t: bool | None = None,
    ) -> ContrastResults:
        r"""Test linear hypotheses on the parameters, one by one.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses :math:`R \theta = q`. Write them with the parameters' names,
            as in ``"Phi = 0.4, theta_w = 0"``. Or give the matrix :math:`R`, with a
            column for each free parameter, to test against 0; or the pair ``(R, q)``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Take p-values from Student's t, not the normal. The default is the results'
            `use_t`.

        Returns
        -------
        ContrastResults
            For each hypothesis its ``effect``, ``sd``, ``tvalue`` and ``pvalue``, with
            ``conf_int()`` and ``summary()``.

        See Also
        --------
        wald_test : Test several hypotheses jointly.

        Notes
        -----
        For a row :math:`r` of :math:`R`, and estimates with covariance :math:`\Sigma`,

        .. math::

            t = \frac{r' \hat\theta - q}{\sqrt{r' \Sigma r}}

        Examples
        --------
        >>> import tumodels as tum
        >>> persons, _ = tum.datasets.load_example(200)
        >>> columns = dict(
        ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
        ...     wage="w", committed_time="Tc", committed_expenses="Ec")
        >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
        >>> test = model.fit().t_test("Phi = 0.4")
        >>> print(round(test.tvalue.item(), 1))
        -0.3
        """
        cov_p = None if cov_p is None else np.asarray(cov_p)
        return self._unlabelled.t_test(
            linear_constraints(self._names, r_matrix), cov_p, use_t
        )

    @python_arguments
    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        r"""Test linear hypotheses on the parameters jointly, by Wald's test.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses :math:`R \theta = q`. Write them with the parameters' names,
            as in ``"Phi = 0.4, theta_w = 0"``. Or give the matrix :math:`R`, with a
            column for each free parameter, to test against 0; or the pair ``(R, q)``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        invcov : array_like, optional
            The inverse of :math:`R \Sigma R'`, to use in place of the computed one.
        use_f : bool, optional
            Give the F form, not the chi-square. The default is the results' `use_t`.
        df_constraints : int, optional
            The number of restrictions; by default, the rank of :math:`R`.
        scalar : bool, optional
            Give the statistic as a float. If False, it is an array.

        Returns
        -------
        ContrastResults
            With the ``statistic``, its ``pvalue`` and its degrees of freedom.

        See Also
        --------
        t_test : Test hypotheses one by one.
        f_test : This test in its F form.

        Notes
        -----
        For estimates with covariance :math:`\Sigma`, and :math:`k` restrictions,

        .. math::

            W = (R \hat\theta - q)' (R \Sigma R')^{-1} (R \hat\theta - q)

        is chi-square on :math:`k` degrees of freedom, and the F form is :math:`W / k`.
        Under clusters or replicates with :math:`d` degrees of freedom, the F form is
        Hotelling's: :math:`W (d - k + 1) / (d k)`, on :math:`k` and :math:`d - k + 1`
        degrees of freedom.

        Examples
        --------
        >>> import tumodels as tum
        >>> persons, _ = tum.datasets.load_example(200)
        >>> columns = dict(
        ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
        ...     wage="w", committed_time="Tc", committed_expenses="Ec")
        >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
        >>> test = model.fit().wald_test("Phi = 0.4, theta_w = 0")
        >>> print(test.pvalue < 0.05)
        True
        """
        rows, values = linear_constraints(self._names, r_matrix)
        design_df = getattr(self, "df_resid_inference", None) if cov_p is None else None
        cov_p = self._fit.covariance if cov_p is None else np.asarray(cov_p)
        if invcov is None:
            if np.isnan(cov_p).any():
                raise SpecificationError(
                    "These results have no covariance to test with; see their warnings."
                )
            # Unscaled, a sigma in pesos would make a correlation look like rounding.
            errors = delta_errors(rows, cov_p)[:, None]
            errors[errors == 0] = 1
            rows, values = rows / errors, values / errors
        plain = self._unlabelled
        count = df_constraints or int(
            np.linalg.matrix_rank(rows / np.linalg.norm(rows, axis=0).clip(1e-300))
        )
        if design_df is not None and invcov is None:
            if count > design_df:
                invcov = np.full((len(rows),) * 2, np.nan)
                warn(too_many_restrictions("Wald", count, design_df), EstimateWarning)
            elif self.use_t if use_f is None else use_f:
                plain.df_resid = design_df - count + 1
                cov_p = cov_p * design_df / plain.df_resid
            elif (size := true_size(count, design_df)) > WORST_SIZE:
                warn(
                    Message(
                        "wald_on_few_clusters",
                        f"This Wald test is unreliable: with {design_df} degrees of "
                        f"freedom, the chi-square rejects {size:.0%} of true "
                        "hypotheses at 5%.",
                        advice="Use its F form, with use_f=True or f_test().",
                    ),
                    EstimateWarning,
                )
        return plain.wald_test(
            (rows, values), cov_p, invcov, use_f, df_constraints, scalar is not False
        )

    @python_arguments
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Hypothesis]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test that each term of the formulas is zero, all its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column, whose test is in the summary.
        extra_constraints : list of tuple, optional
            Further tests, each a pair of a name and a hypothesis as `wald_test` takes
            it.
        combine_terms : list of str, optional
            For each string, also test jointly all terms whose name contains it.
        scalar : bool, optional
            Accepted as in statsmodels. The table always holds floats.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row for each test, with the ``statistic``, ``pvalue``
            and ``df_constraint``. Under `use_t` they are F tests, and it has
            ``df_denom`` too.

        See Also
        --------
        wald_test : The test of each row, with its formula.
        """
        layout = self._fit.layout
        identity = np.eye(len(self._names))
        terms = np.array([layout.parameters[i].term for i in layout.free])
        hypotheses = [
            (term, identity[terms == term]) for term in dict.fromkeys(terms.tolist())
        ]
        hypotheses = [
            test for test in hypotheses if len(test[1]) > 1 or not skip_single
        ]
        for part in as_names(combine_terms):
            rows = identity[[part in term for term in terms]]
            if not len(rows):
                raise SpecificationError(
                    f"No term contains {part!r}. {suggestion(part, terms)}"
                )
            hypotheses.append((part, rows))
        hypotheses += extra_constraints or []
        results = [self.wald_test(rows) for _, rows in hypotheses]
        table = pd.DataFrame(
            {
                "statistic": [float(test.statistic) for test in results],
                "pvalue": [float(test.pvalue) for test in results],
                "df_constraint": [
                    int(test.df_num if self.use_t else test.df_denom)
                    for test in results
                ],
            },
            index=[name for name, _ in hypotheses],
        )
        if self.use_t:
            table["df_denom"] = [test.df_denom for test in results]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: a term here may belong to any of several formulas.

        Parameters
        ----------
        *args, **kwargs
            statsmodels' ``term_name``, ``method``, ``alpha`` and ``factor_labels``,
            which are ignored.

        Raises
        ------
        NotImplementedError
            Always. Write the contrasts for `t_test`, or use ``segment_test``.
        """
        raise NotImplementedError(
            "Pairwise comparisons are not available. Write the contrasts for t_test, "
            "or compare values of time with segment_test(by)."
        )

    def get_nlfun(self, fun: object) -> NoReturn:
        """Not available, as in statsmodels.

        Parameters
        ----------
        fun : callable
            A function of the parameters, which is ignored.

        Raises
        ------
        NotImplementedError
            Always. Apply the function to the draws of ``bootstrap`` instead.
        """
        raise NotImplementedError(
            "get_nlfun is not available. values_of_time() has delta-method errors, "
            "and bootstrap() gives draws for any other function of the parameters."
        )
