"""statsmodels' inference on parameters, made to work with labels and any units."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from tumodels._arrays import Floats
from tumodels._base.bridge import model_for
from tumodels._fit.family import Fit
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import (
    WORST_SIZE,
    too_many_restrictions,
    true_size,
    two_sided_pvalue,
)
from tumodels._inference.parameter_ranges import parameter_ranges
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import as_names
from tumodels._messages import suggestion, warn
from tumodels._optimisation.linalg import inverse
from tumodels._report.frame import interval_frame, within_range
from tumodels.exceptions import EstimateWarning, SpecificationError


class ParameterInference(GenericLikelihoodModelResults):
    """Estimates, their covariance and Wald tests."""

    model: Any

    def __init__(self, model: Any, fit: Fit) -> None:
        # The base class's own __init__ miscounts the degrees of freedom.
        self._cache: dict[str, Any] = {}
        self._fit, estimates = fit, fit.estimates
        self._names = pd.Index(fit.layout.free_names)
        self.model = model_for(model, fit)
        self.params = self._series(estimates.params[fit.free])
        self.nobs, self.df_model = model.nobs, model.df_model
        self.df_resid, self.k_constant, self.scale = model.df_resid, 0, 1.0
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

    def initialize(self, *args: Any, **kwargs: Any) -> None:
        """Not available: results keep the estimates that they were made with."""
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
        """The standard error of an integrated `llf`; 0 if nothing is integrated."""
        rule = self._fit.estimates.integration
        return rule.error if rule else 0.0

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The inverse of the negative Hessian, whatever ``cov_type`` is."""
        return self._matrix(inverse(-self._fit.estimates.hessian))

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
        """The covariance from the outer product of the scores."""
        scores = self.score_obsv
        return inverse(scores.T @ scores)

    @property
    def covjhj(self) -> Floats:
        """The sandwich covariance over observations."""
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
        """Standard errors of the parameters."""
        return self._series(
            delta_errors(np.eye(len(self._names)), self._fit.covariance)
        )

    @property
    def tvalues(self) -> pd.Series:
        """The parameters over their standard errors."""
        return self.params / self.bse

    @property
    def use_t(self) -> bool:
        """Whether Wald tests and intervals use t and F, not z and chi-square."""
        return self._fit.survey_design.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = self._fit.with_survey_design(use_t=bool(value))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for parameters of zero."""
        return self._series(
            two_sided_pvalue(self.tvalues.to_numpy(), self._fit.wald_df)
        )

    @python_arguments
    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Confidence intervals of the parameters.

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
        """
        frame = interval_frame(
            self.params, self.bse, self._names, alpha, self._fit.wald_df
        )
        frame = within_range(frame, *parameter_ranges(self._fit.layout))
        limits = frame[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)
        return limits if cols is None else limits.iloc[self._positions(cols)]

    def _positions(self, keys: Any) -> Any:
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
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, or of contrasts, as in statsmodels."""
        cov_p = None if cov_p is None else np.asarray(cov_p)
        column = None if column is None else self._positions(column)
        found = self._unlabelled.cov_params(r_matrix, column, scale, cov_p, other)
        return self._matrix(found) if r_matrix is None and column is None else found

    def _constraints(self, hypothesis: Any) -> tuple[Floats, Floats]:
        listlike = isinstance(hypothesis, np.ndarray | pd.Index)
        if listlike and hypothesis.dtype.kind in "OU":
            hypothesis = hypothesis.tolist()
        try:
            parsed = patsy.DesignInfo(list(self._names)).linear_constraint(hypothesis)
        except (patsy.PatsyError, ValueError) as error:
            hint = ""
            if getattr(error, "origin", None) and isinstance(hypothesis, str):
                word = hypothesis.split("=")[0].strip()
                hint = f"\n{suggestion(word, self._names)}" * (word not in self._names)
            raise SpecificationError(
                f"Cannot read the hypothesis: {error}{hint}"
            ) from None
        return parsed.coefs, parsed.constants

    @python_arguments
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, as in statsmodels: ``"Phi = 0.4"``."""
        cov_p = None if cov_p is None else np.asarray(cov_p)
        return self._unlabelled.t_test(self._constraints(r_matrix), cov_p, use_t)

    @python_arguments
    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as in statsmodels.

        Under clusters or replicates with ``d`` degrees of freedom, the F form of ``q``
        restrictions is Hotelling's: ``(d - q + 1) / (d q)`` times the Wald statistic,
        on ``q`` and ``d - q + 1`` degrees of freedom.
        """
        rows, values = self._constraints(r_matrix)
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
                    f"This Wald test is unreliable: with {design_df} degrees of "
                    f"freedom, the chi-square rejects {size:.0%} of true hypotheses at "
                    "5%. Use f_test(), or fit with use_t=True.",
                    EstimateWarning,
                )
        return plain.wald_test(
            (rows, values), cov_p, invcov, use_f, df_constraints, scalar is not False
        )

    @python_arguments
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test each term, all its columns at once, as in statsmodels."""
        layout, identity = self._fit.layout, np.eye(len(self._names))
        terms = np.array([layout.parameters[i].term for i in layout.free])
        tests = [
            (term, identity[terms == term]) for term in dict.fromkeys(terms.tolist())
        ]
        tests = [test for test in tests if len(test[1]) > 1 or not skip_single]
        for part in as_names(combine_terms):
            rows = identity[[part in term for term in terms]]
            if not len(rows):
                raise SpecificationError(
                    f"No term contains {part!r}. {suggestion(part, terms)}"
                )
            tests.append((part, rows))
        tests += extra_constraints or []
        found = [self.wald_test(rows) for _, rows in tests]
        table = pd.DataFrame(
            {
                "statistic": [float(test.statistic) for test in found],
                "pvalue": [float(test.pvalue) for test in found],
                "df_constraint": [
                    int(test.df_num if self.use_t else test.df_denom) for test in found
                ],
            },
            index=[name for name, _ in tests],
        )
        if self.use_t:
            table["df_denom"] = [test.df_denom for test in found]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: a term here may belong to any of several formulas."""
        raise NotImplementedError(
            "Pairwise comparisons are not available. Write the contrasts for t_test, "
            "or compare values of time with segment_test(by)."
        )

    def get_nlfun(self, fun: Any) -> Any:
        """Not available, as in statsmodels."""
        raise NotImplementedError(
            "get_nlfun is not available. values_of_time() has delta-method errors, "
            "and bootstrap() gives draws for any other function of the parameters."
        )
