"""The base of all models: statsmodels' interface over a `Family`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from tumodels._arrays import Floats, Seed
from tumodels._base.bridge import KINDS, family_of, fit_of, restored
from tumodels._base.parameter_inference import Hypothesis, linear_constraints
from tumodels._base.results import Results
from tumodels._base.serialization import OWN_MODEL, own_attributes
from tumodels._base.subclass import bound, overridden, snapshot
from tumodels._fit.argument_types import ColumnsLike, ParamsLike, Predicted, Simulated
from tumodels._fit.cov_type import survey_design_of
from tumodels._fit.estimation import (
    announce,
    completed,
    conclude,
    constrained,
    evaluated,
    signs_first,
)
from tumodels._fit.family import Family, require_data
from tumodels._input.arguments import python_arguments
from tumodels._messages import require_count, require_option, withheld
from tumodels._optimisation.likelihood import (
    IntegrationRule,
    Likelihood,
    LinearConstraints,
    within_domain,
)
from tumodels._optimisation.optimisers import METHODS, Search, checked_options
from tumodels._optimisation.progress import progress
from tumodels._pickling import PickledByPublicName
from tumodels._postestimation.description import describe
from tumodels._postestimation.prediction import predictor_for
from tumodels._report.frame import ResultFrame
from tumodels._report.labels import Labels
from tumodels._report.options import Notes
from tumodels._storage.schema import Record
from tumodels.exceptions import SpecificationError

R = TypeVar("R", bound=Results)


def _read_only(array: Floats | None) -> Floats | None:
    """A view through which nobody can change what earlier results rest on."""
    if array is None:
        return None
    view = array.view()
    view.flags.writeable = False
    return view


class _OutcomeNames(list[Any]):
    """A list that reads as plain text, since ``summary_col`` makes a heading of it."""

    def __str__(self) -> str:
        return ", ".join(map(str, self))


class Model(GenericLikelihoodModel, Generic[R], metaclass=PickledByPublicName):
    """What all models have in common.

    A subclass names its kind, its results and how a saved record becomes a family.
    """

    _kind: ClassVar[str]
    _restore: ClassVar[Callable[..., Family]]
    results_class: type[R]
    endog: Floats | None
    exog: Floats | None
    #: The names and starting values of the parameters that a subclass adds.
    extra_params: ClassVar[Mapping[str, float]] = {}
    _hooks: ClassVar[tuple[str, ...]] = ()  # the methods that give its equations
    _fixed_extras: Mapping[str, float] = {}
    _is_unweighted = False  # True on the copy on which a subclass's methods are called
    _is_sum_only = False  # True if a subclass's loglike is not the sum of its terms

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        needed = ("_kind", "_restore", "results_class")
        if missing := [name for name in needed if not hasattr(cls, name)]:
            raise TypeError(
                f"{cls.__name__} is a new kind of model, so it must set "
                f"{', '.join(missing)}."
            )
        if "_kind" in vars(cls):
            KINDS[cls._kind] = cls

    def __init__(self, family: Family) -> None:
        if not isinstance(family, Family):
            raise TypeError(
                f"Build the model with {type(self).__name__}.from_formula()."
            )
        self._adopt(family)

    def _adopt(self, family: Any) -> None:
        """Set up what statsmodels expects of a model."""
        family, self._inherited = bound(self, family)
        self._family = family
        self._layout = family.identity.layout
        self._rule: IntegrationRule | None = None  # set on the copy that results hold
        self.nobs = family.identity.nobs
        data = family.observations
        # The base class would scan and copy the arrays, which are checked already.
        super().__init__(np.zeros(1))
        arrays: tuple[Floats | None, Floats | None] = None, None
        if data is not None:
            arrays = _read_only(data.endog), _read_only(data.exog)
        self.endog, self.exog = self.data.endog, self.data.exog = arrays
        self.data.xnames = list(self._layout.free_names)
        outcomes = family.identity.outcomes
        self.data.ynames = (
            _OutcomeNames(outcomes) if isinstance(outcomes, list) else outcomes
        )
        self.nparams = len(self._layout.free)
        self.k_extra = 0

    def initialize(self) -> None:
        """Set the degrees of freedom; every free parameter counts in ``df_model``."""
        self.df_model = len(self._layout.free)
        self.df_resid = self.nobs - self.df_model

    @classmethod
    def _split_fixed(cls, fixed: Any) -> tuple[Any, dict[str, float]]:
        """``fixed=`` for the built-in parameters, and for the subclass's extra ones."""
        if not cls.extra_params or fixed is None:
            return fixed, {}
        extras = {k: v for k, v in dict(fixed).items() if k in cls.extra_params}
        return {k: v for k, v in dict(fixed).items() if k not in extras}, extras

    def _with_fixed_extras(self, extras: Mapping[str, float]) -> Self:
        """The model, with these extra parameters of its subclass held fixed."""
        if extras:
            self._fixed_extras = extras
            self._adopt(self._family.subclass.plain)
        return self

    @property
    def _likelihood(self) -> Likelihood:
        return self._prepared(require_data(self._family.observations).likelihood)

    def _prepared(self, likelihood: Likelihood) -> Likelihood:
        likelihood = likelihood.with_rule(self._rule)
        if self._is_unweighted and np.ptp(likelihood.weights):
            return likelihood.reweighted(np.ones(len(likelihood.weights)))
        return likelihood

    def _behind(self, *names: str) -> Likelihood:
        """The likelihood behind a method: the inherited one, if super() called it."""
        if self._family.subclass is not None and overridden(self, names):
            return self._prepared(require_data(self._inherited))
        return self._likelihood

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows left out, by label: ``position``, ``reason`` and ``column``.

        A joint model also gives the ``table`` of each.
        """
        return self._family.dropped()

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are fixed and not estimated, with their values."""
        return dict(self._layout.fixed)

    @property
    def start_params(self) -> pd.Series:
        """The starting values that `fit` derives from the data."""
        with within_domain("the fixed values"):
            start = self._likelihood.starting_values(self._layout.fixed_at)
        return pd.Series(start[self._layout.free], index=self._layout.free_names)

    @python_arguments
    def describe(
        self,
        by: ColumnsLike | None = None,
        *,
        labels: Labels = None,
        currency: str | None = None,
        digits: int | None = None,
        notes: Notes = True,
    ) -> ResultFrame:
        r"""Describe the model's variables (Hössinger et al., Table 10).

        These are the columns that have a role or stand in a formula, on the rows in
        use. A category has a row for each level, whose mean is its share. A mode has
        ``share[mode]`` and ``available[mode]`` over all trips, and attributes such as
        ``time[mode]`` over the trips on which it is available.

        Parameters
        ----------
        by : column name, Series, or a list of them, optional
            Segments, below the whole sample. A list shows each variable's in turn.
        labels, currency, digits, notes
            How the table prints and exports, as in `tumodels.summary_table`.

        Returns
        -------
        ResultFrame
            ``nobs``, ``mean``, ``std``, ``min`` and ``max``, by segment and variable.
            With `by`, text, LaTeX, Word and Excel give a row to each segment and a
            column to each variable, as the paper does.

        Notes
        -----
        With the survey weights scaled to shares :math:`s_n` that add up to 1,

        .. math::

            \bar x = \sum_n s_n x_n, \qquad
            \mathrm{std}^2 = \frac{\sum_n s_n (x_n - \bar x)^2}{1 - \sum_n s_n^2}

        Without weights, this is the usual variance with the divisor :math:`n - 1`.

        Examples
        --------
        >>> import tumodels as tum
        >>> persons, _ = tum.datasets.load_example(200)
        >>> columns = dict(
        ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
        ...     wage="w", committed_time="Tc", committed_expenses="Ec")
        >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
        >>> print(round(model.describe().loc["w", "mean"], 2))
        12.85
        """
        return describe(self._family, by, labels, currency, digits, notes)

    def expandparams(self, params: ParamsLike) -> Floats:
        """Insert the fixed values into a vector of the free parameters.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        ndarray
            All parameters, free and fixed, in the model's order.
        """
        return self._layout.expand(params)

    def reduceparams(self, params: ArrayLike) -> Floats:
        """Take the fixed values out of a vector of all parameters.

        Parameters
        ----------
        params : array_like
            All parameters, free and fixed, in the model's order.

        Returns
        -------
        ndarray
            The free parameters, in the order of ``exog_names``.
        """
        return np.asarray(params, dtype=float)[self._layout.free]

    def loglike(self, params: ParamsLike) -> float:
        r"""The log-likelihood at given parameters.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        float
            The log-likelihood with all its constants; minus infinity where the model is
            not defined.

        Notes
        -----
        With :math:`L_n` the likelihood of observation :math:`n`, and :math:`a_n` its
        survey weight, scaled to a mean of 1,

        .. math::

            \ell(\theta) = \sum_n a_n \log L_n(\theta)

        An observation is a person, except in a mode choice model without random
        coefficients or classes, where it is a trip. The model's class gives
        :math:`L_n`.
        """
        has_own_terms = overridden(self, ("loglikeobs", "nloglikeobs"))
        if has_own_terms and self._is_sum_only:
            return float(np.sum(self.loglikeobs(params)))
        likelihood = self._likelihood if has_own_terms else self._behind("loglike")
        return likelihood.value(self.expandparams(params))

    def nloglike(self, params: ParamsLike) -> float:
        """The negative log-likelihood, for a minimiser.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        float
            The negative of `loglike`.
        """
        return -self.loglike(params)

    def loglikeobs(self, params: ParamsLike) -> Floats:
        r"""The log-likelihood of each observation, times its weight.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        ndarray
            The terms :math:`a_n \log L_n(\theta)`, which add up to `loglike`.
        """
        if overridden(self, ("loglikeobs", "nloglikeobs")) == ("nloglikeobs",):
            return -self.nloglikeobs(params)
        likelihood = self._behind("loglikeobs", "loglike")
        return likelihood.terms(self.expandparams(params))

    def nloglikeobs(self, params: ParamsLike) -> Floats:
        """The negative log-likelihood of each observation, times its weight.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        ndarray
            The negative of `loglikeobs`.
        """
        if overridden(self, ("nloglikeobs",)):
            return -self._behind("nloglikeobs").terms(self.expandparams(params))
        return -self.loglikeobs(params)

    def score(self, params: ParamsLike) -> Floats:
        r"""The score: the gradient of the log-likelihood.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        ndarray
            One derivative for each free parameter.

        Notes
        -----
        The derivatives are analytic, and vanish at an interior maximum:

        .. math::

            s(\theta) = \sum_n a_n \frac{\partial \log L_n}{\partial \theta}
        """
        with within_domain("these parameters"):
            gradient = self._behind("score").gradient(self.expandparams(params))
        return gradient[self._layout.free]

    def score_obs(self, params: ParamsLike) -> Floats:
        r"""The score of each observation: the gradient of `loglikeobs`.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        ndarray
            A row for each observation and a column for each free parameter. Row
            :math:`n` is :math:`a_n \, \partial \log L_n / \partial \theta`, and the
            rows add up to `score`.
        """
        return (
            self._behind("score_obs")
            .weighted_scores(self.expandparams(params), self._layout.free)
            .T
        )

    def hessian(self, params: ParamsLike) -> Floats:
        r"""The Hessian: the second derivatives of the log-likelihood.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        ndarray
            A symmetric matrix, with a row and a column for each free parameter.

        Notes
        -----
        .. math::

            H(\theta) = \frac{\partial^2 \ell}{\partial \theta \, \partial \theta'}

        At the estimates, :math:`(-H)^{-1}` is the nonrobust covariance.
        """
        with within_domain("these parameters"):
            evaluation = self._behind("hessian").evaluate(self.expandparams(params))
        return evaluation.hessian[self._layout.free][:, self._layout.free]

    def information(self, params: ParamsLike) -> Floats:
        """The observed information matrix.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.

        Returns
        -------
        ndarray
            The negative of `hessian`. No expectation is taken.
        """
        return -self.hessian(params)

    def hessian_factor(self, *args: object, **kwargs: object) -> Floats:
        """Not available: it exists only for models with one linear predictor.

        Parameters
        ----------
        *args, **kwargs
            statsmodels' ``params``, ``scale`` and ``observed``, which are ignored.

        Raises
        ------
        NotImplementedError
            Always. Use `hessian`.
        """
        raise NotImplementedError(
            "This model has no single linear predictor to factor the Hessian by. "
            "Use hessian(params)."
        )

    @python_arguments
    def fit(
        self,
        start_params: ParamsLike | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_starts: int | None = 1,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        use_t: bool = False,
        callback: Callable[[Floats], object] | None = None,
        draws: int | None = None,
        **options: Any,
    ) -> R:
        r"""Estimate the model by maximum likelihood.

        Parameters
        ----------
        start_params : dict, Series or array_like, optional
            Starting values for some or all parameters; the rest come from the data.
        method : str
            ``"newton"``, or another of statsmodels' optimisers, such as ``"bfgs"``
            or ``"nm"``. Newton steps then finish and verify its result.
        maxiter : int, optional
            Most iterations; 200 for ``"newton"``.
        disp : bool
            Print how the search ended.
        cov_type : {"nonrobust", "HC0", "HC1", "HC3", "cluster", "replicates"}, optional
            The default is ``"nonrobust"``, or ``"HC0"`` under survey weights or
            under Lee's term with several trips per person. A mode choice model with
            ``person`` and no ``random`` has ``"cluster"``, by person. ``"HC3"`` is
            the jackknife over people, trips or any ``groups``.
        cov_kwds : dict, optional
            For clusters: ``groups``, a column name or a value per row, or two of
            them for two-way clusters; and ``use_correction`` for the small-sample
            factor (default False). Add ``strata`` for a
            stratified design. For replicates: ``weights``, a list of columns, and
            ``scale``, the factor on their squared deviations, or one for each column.
        n_starts : int
            Searches to run; all but the first start at random. See ``optima``.
        seed : int or Generator, optional
            Seed of the random starts, and of the draws of a model with ``random``.
            Those draws are the same on every run if there is none.
        n_jobs : int
            Searches to run at once, through joblib.
        use_t : bool
            Use Student's t instead of the normal for tests of parameters.
        callback : callable, optional
            Called with the parameters after each iteration of the first search.
        draws : int, optional
            Draws per person in a model with ``random``. By default, as many as
            bring ``llf_error`` under 0.1.
        **options
            ``tol``, the distance from the maximum, in standard errors, at which to
            stop (1e-8, or 1e-3 with ``random``); ``retall`` and ``warn_convergence``,
            as in statsmodels; and the settings of statsmodels' optimiser, except bounds
            and constraints.

        Returns
        -------
        results
            If the search did not reach an interior maximum, it warns and sets
            ``converged`` to False.

        Notes
        -----
        The estimates maximise :math:`\ell(\theta) = \sum_n a_n \log L_n(\theta)`, where
        :math:`a_n` is the survey weight of observation :math:`n`. With :math:`g` the
        gradient and :math:`H` the Hessian, Newton's method steps by :math:`(-H)^{-1}
        g`, and stops once :math:`\sqrt{g' (-H)^{-1} g}` is below ``tol``.

        The nonrobust covariance is :math:`(-H)^{-1}`. The robust ones are sandwiches,

        .. math::

            H^{-1} \left( \sum_c s_c s_c' \right) H^{-1}

        where :math:`s_c` is the weighted score of an observation, or its sum over a
        cluster. With replicate weights the model is fitted again under each set
        :math:`r`, and the covariance is :math:`\sum_r c_r (\hat\theta_r -
        \hat\theta)(\hat\theta_r - \hat\theta)'`, where :math:`c_r` is the ``scale``.

        Examples
        --------
        >>> import tumodels as tum
        >>> persons, _ = tum.datasets.load_example(200)
        >>> columns = dict(
        ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
        ...     wage="w", committed_time="Tc", committed_expenses="Ec")
        >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
        >>> results = model.fit(cov_type="HC0")
        >>> results.converged
        True
        >>> print(results.params[["theta_w", "Phi"]].round(2).to_dict())
        {'theta_w': -0.51, 'Phi': 0.39}
        """
        require_option("method", method, METHODS)
        if n_starts is not None:
            require_count("n_starts", n_starts, 1)
        elif start_params is not None:
            n_starts = 1
        require_count("maxiter", 0 if maxiter is None else maxiter, 0)
        require_count("draws", 4 if draws is None else draws, 4)
        retall = options.pop("retall", False)
        warn_convergence = options.pop("warn_convergence", True)
        options = checked_options(method, options)
        model = snapshot(self)
        family = family_of(model)
        survey_design = survey_design_of(family, cov_type, cov_kwds)
        stated = self._layout.stated(start_params, "start_params")
        free = self._layout.free
        likelihood = require_data(family.observations).likelihood
        likelihood = likelihood.with_draws(draws and int(draws), seed)
        search = Search(likelihood, free, method, maxiter, options)
        path: list[Floats] = []

        def record(params: Floats) -> None:
            path.append(params.copy())
            bar.update()
            if callback is not None:
                callback(params)

        with signs_first(family):
            with within_domain("the starting and fixed values"), progress("Fit") as bar:
                start = likelihood.starting_values(stated)
                optima = search.run_with_further_starts(
                    start, record, further_starts=start_params is None
                )
            optima = search.run_further(optima, start, n_starts, seed, n_jobs)
            fit = conclude(family, optima, method, survey_design)
        results = self.results_class(model, fit)
        results.use_t = use_t
        if retall:
            results.mle_retvals["allvecs"] = [start[free], *path]
        if disp:
            report = results.mle_retvals
            print(
                f"Search ended: {report['status']}, after {report['iterations']} "
                f"iterations, at a log-likelihood of {results.llf:.6f}."
            )
        announce(fit, warn_convergence)
        return results

    @python_arguments
    def evaluate(
        self,
        params: ParamsLike,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> R:
        r"""Give results at stated values, with no search.

        Parameters
        ----------
        params : dict, Series or array_like
            The values, such as published estimates. Standard deviations and
            correlations between equations that are left out come from the residuals.
        cov_type, cov_kwds : optional
            As in `fit`.

        Returns
        -------
        results
            Its standard errors come from the curvature at these values, and
            ``converged`` is False.

        Notes
        -----
        The nonrobust covariance is :math:`(-H(\theta))^{-1}`, with :math:`H` the
        Hessian of this sample's log-likelihood at the stated :math:`\theta`. Far from
        the maximum it may not be positive definite, and the standard errors are then
        NaN.

        Examples
        --------
        The log-likelihood at the estimates is the fit's, though nothing is searched
        for:

        >>> import tumodels as tum
        >>> persons, _ = tum.datasets.load_example(200)
        >>> columns = dict(
        ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
        ...     wage="w", committed_time="Tc", committed_expenses="Ec")
        >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
        >>> fitted = model.fit()
        >>> stated = model.evaluate(fitted.params)
        >>> print(round(abs(stated.llf - fitted.llf), 6), stated.converged)
        0.0 False
        """
        model = snapshot(self)
        family = family_of(model)
        fit = evaluated(family, params, survey_design_of(family, cov_type, cov_kwds))
        return self.results_class(model, announce(fit))

    @python_arguments
    def fit_constrained(
        self,
        constraints: Hypothesis,
        start_params: ParamsLike | None = None,
        **fit_kwds: Any,
    ) -> R:
        """Estimate the model under linear restrictions on its parameters.

        Parameters
        ----------
        constraints : str or tuple
            As for ``t_test``: text such as ``"theta_w = -Phi"``, or the pair ``(R, q)``
            of ``R @ params = q``.
        start_params, **fit_kwds
            As in `fit`. That is run first, and the search starts where it ends.

        Returns
        -------
        results
            With all parameters, whose covariance is singular. ``df_model`` leaves out
            one for each constraint, and ``score_test()`` tests them.
        """
        matrix, values = linear_constraints(self._layout.free_names, constraints)
        scaled = matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)
        if (
            np.linalg.matrix_rank(scaled) < len(matrix)
            or len(matrix) >= matrix.shape[1]
        ):
            raise SpecificationError(
                "The constraints must be independent, and leave something to estimate. "
                "Remove one that repeats or contradicts the others."
            )
        with withheld(Warning):  # they are about a fit that is not reported
            options: dict[str, Any] = {"n_starts": None} | fit_kwds
            first = Model.fit(self, start_params, **options)
        fit = constrained(fit_of(first), LinearConstraints(matrix, np.ravel(values)))
        is_warned = fit_kwds.get("warn_convergence", True)
        announce(fit, is_warned)
        return self.results_class(first.model, fit)

    @python_arguments
    def predict(
        self, params: ParamsLike, exog: pd.DataFrame | None = None, **options: Any
    ) -> Predicted:
        """Predict at given parameters, as the results' ``predict`` does.

        Parameters
        ----------
        params : array_like, Series or dict
            The free parameters, in the order of ``exog_names`` or by name.
        exog : DataFrame, optional
            New rows, with the model's explanatory columns; by default, the model's own
            rows.
        **options
            ``which``, as in the results' ``predict``.

        Returns
        -------
        DataFrame or Series
            A column per time equation, or each row's probability, on the index of the
            data.
        """
        full = self.expandparams(params)
        predictor = predictor_for(self._family.at(full), exog, options)
        return predictor.label(predictor.compute(full))

    @python_arguments
    def simulate(self, params: ParamsLike, seed: Seed = None) -> Simulated:
        """Draw new outcomes for the model's rows. See `tumodels.simulate`.

        Parameters
        ----------
        params : dict, Series or array_like
            The true values, as in `evaluate`.
        seed : int or Generator, optional
            Seed of the draws.

        Returns
        -------
        DataFrame or tuple of DataFrame
            The rows in use with simulated outcomes; ``(persons, trips)`` for a joint
            model.
        """
        self._family.require_parent_likelihood("Simulation")
        with within_domain("these parameters"):
            full = completed(self._family, params)
            self._likelihood.require_defined(full)
            return self._family.simulate(full, np.random.default_rng(seed))

    def __getstate__(self) -> tuple[Record, Record]:
        outside: Record = {}
        record = self._family.record(self._family.observations is not None, outside)
        if self._family.subclass is not None:
            outside[OWN_MODEL] = type(self), own_attributes(self)
        return record, outside

    def __setstate__(self, state: tuple[Record, Record]) -> None:
        record, outside = state
        self.__dict__.update(outside.get(OWN_MODEL, (None, {}))[1])
        self._adopt(restored(self._kind, record, outside))
