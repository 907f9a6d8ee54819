"""The base of the three models: statsmodels' interface over a `Likelihood`."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from tumodels._core import search
from tumodels._core.arrays import Floats, Ints, Seed
from tumodels._core.covariance import COV_TYPES, Sampling
from tumodels._core.estimates import Estimates
from tumodels._core.frames import categories
from tumodels._core.likelihood import Likelihood, OutsideDomain
from tumodels._core.messages import listed, require_count, require_option, warn
from tumodels._core.migration import current_model
from tumodels._core.newton import Optimum
from tumodels._core.parameters import Layout
from tumodels._core.screening import Screening
from tumodels.exceptions import (
    DataError,
    DataWarning,
    EstimateWarning,
    SpecificationError,
)

if TYPE_CHECKING:
    from tumodels._core.results import Results

R = TypeVar("R", bound="Results")
T = TypeVar("T")

Predictor = tuple[Callable[[Floats], Floats], Callable[[Floats], Any]]

KINDS: dict[str, type["Model"]] = {}


def still_there(data: T | None) -> T:
    """The data, or an error that says where it went."""
    if data is None:
        raise DataError(
            "This needs the data, which remove_data() has taken from these results. "
            "Fit again, or load results that were saved with their data."
        )
    return data


def survey_weights(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The weights of new rows, for a mean over them."""
    if name is not None and name not in frame.columns:
        text = (
            f"The data lacks the weights {name!r}, so this mean is not weighted. Add "
            "them, or give agg_weights."
        )
        warn(text, DataWarning)
    weights = Screening.of(frame).weights(name if name in frame.columns else None)
    return pd.Series(weights, frame.index)


@contextmanager
def within_domain(what: str) -> Iterator[None]:
    """Turn impossible parameter values into an error for the user."""
    try:
        with np.errstate(all="ignore"):
            yield
    except OutsideDomain as reason:
        raise SpecificationError(
            f"The model is not defined at {what}: {reason}."
        ) from None


class Model(GenericLikelihoodModel, Generic[R]):
    """What the three models have in common.

    A subclass checks its data and supplies a `Likelihood`, starting values and
    the other hooks at the end of this class. The search and the inference follow.
    """

    _kind: ClassVar[str]
    _title: ClassVar[str]
    _unit: ClassVar[tuple[str, str]]
    results_class: type[R]
    _built: Likelihood | None
    endog: Any
    exog: Any

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            KINDS[cls._kind] = cls

    def _declare(
        self,
        layout: Layout,
        outcomes: Any,
        nobs: int,
        arrays: tuple[Floats, Floats] | None,
    ) -> None:
        """Set up what statsmodels expects of a model."""
        self._layout, self.nobs = layout, nobs
        # The base class would scan and copy the arrays, which are checked already.
        super().__init__(np.zeros(1))
        self.endog, self.exog = self.data.endog, self.data.exog = arrays or (None, None)
        self.data.xnames, self.data.ynames = list(layout.free_names), outcomes
        self.nparams, self.k_extra = len(layout.free), 0

    def initialize(self) -> None:
        """Set the degrees of freedom; every free parameter counts in ``df_model``."""
        self.df_model = len(self._layout.free)
        self.df_resid = self.nobs - self.df_model

    @property
    def _likelihood(self) -> Likelihood:
        return still_there(self._built)

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters that are held, with their values."""
        return dict(self._layout.fixed)

    @property
    def start_params(self) -> pd.Series:
        """The starting values that `fit` derives from the data."""
        with within_domain("the fixed values"):
            start = self._start(self._layout.held)
        return pd.Series(start[self._layout.free], index=self._layout.free_names)

    def expandparams(self, params: Any) -> Floats:
        """Insert the fixed values into a vector of the free parameters."""
        return self._layout.expand(params)

    def reduceparams(self, params: Any) -> Floats:
        """Take the fixed values out of a vector of all parameters."""
        return np.asarray(params, dtype=float)[self._layout.free]

    def loglike(self, params: Any) -> float:
        """The log-likelihood; minus infinity where the model is not defined."""
        return self._likelihood.value(self.expandparams(params))

    def nloglike(self, params: Any) -> float:
        """The negative of `loglike`."""
        return -self.loglike(params)

    def loglikeobs(self, params: Any) -> Floats:
        """The log-likelihood of each observation, times its weight."""
        likelihood, full = self._likelihood, self.expandparams(params)
        try:
            with np.errstate(all="ignore"):
                return likelihood.contributions(full) * likelihood.weights
        except OutsideDomain:
            return np.full(self.nobs, -np.inf)

    def nloglikeobs(self, params: Any) -> Floats:
        """The negative of `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Any) -> Floats:
        """The gradient of `loglike`."""
        with within_domain("these parameters"):
            found = self._likelihood.evaluate(self.expandparams(params))
        return found.gradient[self._layout.free]

    def score_obs(self, params: Any) -> Floats:
        """The gradient of `loglikeobs`, a row per observation."""
        with within_domain("these parameters"):
            scores = self._likelihood.scores(self.expandparams(params))
        scores *= self._likelihood.weights
        return (scores[self._layout.free] if self._layout.held else scores).T

    def hessian(self, params: Any) -> Floats:
        """The second derivatives of `loglike`."""
        with within_domain("these parameters"):
            found = self._likelihood.evaluate(self.expandparams(params))
        return found.hessian[self._layout.free][:, self._layout.free]

    def information(self, params: Any) -> Floats:
        """The observed information: the negative of `hessian`."""
        return -self.hessian(params)

    def hessian_factor(self, *args: Any, **kwargs: Any) -> Floats:
        """Not available: it exists only for models with one linear predictor."""
        raise NotImplementedError(
            "This model has no single linear predictor to factor the Hessian by. "
            "Use hessian(params)."
        )

    def fit(
        self,
        start_params: Any = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_starts: int = 1,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        use_t: bool = False,
        callback: Callable[[Floats], object] | None = None,
        **options: Any,
    ) -> R:
        """Estimate the model by maximum likelihood.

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
        cov_type : {"nonrobust", "HC0", "HC1", "cluster"}, optional
            The default is ``"nonrobust"``, or ``"HC0"`` under survey weights or
            with several trips per person in a joint model.
        cov_kwds : dict, optional
            For clusters: ``groups``, a column name or a value per row, or two of
            them for two-way clusters; and ``use_correction`` for the small-sample
            factor (default False).
        n_starts : int
            Searches to run; all but the first start at random. See ``optima``.
        seed : int or Generator, optional
            Seed of the random starts.
        n_jobs : int
            Searches to run at once, through joblib.
        use_t : bool
            Use Student's t instead of the normal for tests of parameters.
        callback : callable, optional
            Called with the parameters after each iteration of the first search.
        **options
            ``tol``, the distance from the maximum, in standard errors, at which to
            stop (1e-8); ``retall`` and ``warn_convergence``, as in statsmodels; and
            the settings of statsmodels' optimiser, except bounds and constraints.

        Returns
        -------
        results
            If the search did not reach an interior maximum, it warns and sets
            ``converged`` to False.
        """
        require_option("method", method, search.METHODS)
        require_count("n_starts", n_starts, 1)
        require_count("maxiter", 0 if maxiter is None else maxiter, 0)
        retall, announce = (
            options.pop("retall", False),
            options.pop("warn_convergence", True),
        )
        options = search.checked_options(method, options)
        path: list[Floats] = []

        def record(params: Floats) -> None:
            path.append(params)
            if callback is not None:
                callback(params)

        sampling = self._sampling(cov_type, cov_kwds)
        known = self._layout.stated(start_params, "start_params")
        free = self._layout.free
        searcher = search.Search(self._likelihood, free, method, maxiter, options)
        with within_domain("the starting and fixed values"):
            start = self._start(known)
            optima = searcher.run_with_rivals(
                start, record, rivals=start_params is None
            )
        if n_starts > 1:
            first = search.best(optima)
            centre = first.params if first.converged else start
            optima += searcher.run_around(centre, n_starts - 1, seed, n_jobs)
        results = self._conclude(optima, method, sampling)
        results.use_t = use_t
        if retall:
            results.mle_retvals["allvecs"] = [start[free], *path]
        if disp:
            report = results.mle_retvals
            print(
                f"Search ended: {report['status']}, after {report['iterations']} "
                f"iterations, at a log-likelihood of {results.llf:.6f}."
            )
        return results._announced(announce)

    def _fit_quietly(self, sampling: Sampling, start: Any = None) -> R:
        """A fit for our own use, whose doubts the caller reports."""
        searcher = search.Search(self._likelihood, self._layout.free)
        with within_domain("the starting and fixed values"):
            optima = searcher.run_with_rivals(
                self._start(self._layout.stated(start, "start"))
            )
        return self._conclude(optima, "newton", sampling)

    def _conclude(self, optima: list[Optimum], method: str, sampling: Sampling) -> R:
        layout, optimum = self._layout, search.best(optima)
        doubts = [
            (ConvergenceWarning, t) for t in search.verdict(optimum, layout.names)
        ]
        top = max(optima, key=lambda item: item.evaluation.value)
        excess = top.evaluation.value - optimum.evaluation.value
        if excess > 1e-4:
            text = (
                "This is the best interior maximum, but not the highest point. Indeed "
                f"another start reached a log-likelihood higher by {excess:.4g}, at a "
                f"point that is no maximum ({top.status}). See results.optima."
            )
            doubts.append((EstimateWarning, text))
        estimates = Estimates(
            optimum.params,
            optimum.evaluation.value,
            optimum.evaluation.hessian[layout.free][:, layout.free],
            sampling,
            optimum.status,
            method,
            optimum.iterations,
            search.distinct(optima, layout.free),
            optimum.moving.tolist(),
        )
        return self.results_class._of(self, estimates, doubts)

    def evaluate(
        self,
        params: Any,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> R:
        """Give results at stated values, with no search.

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
        """
        sampling, free = self._sampling(cov_type, cov_kwds), self._layout.free
        with within_domain("these parameters"):
            full = self._completed(params)
            found = self._likelihood.evaluate(full)
        hessian = found.hessian[free][:, free]
        estimates = Estimates(full, found.value, hessian, sampling, "evaluated")
        return self.results_class._of(self, estimates, [])._announced()

    def _completed(self, params: Any) -> Floats:
        """The full vector, with the error structure filled in from the residuals."""
        return self._start(self._stated(params))

    def _stated(self, params: Any) -> dict[int, float]:
        known = self._layout.stated(params, "params")
        for name, value in self._layout.fixed.items():
            if (
                isinstance(params, Mapping | pd.Series)
                and params.get(name, value) != value
            ):
                raise SpecificationError(
                    f"params gives {params[name]} for {name!r}, which this model holds "
                    f"at {value}. Leave it out, or build the model without fixing it."
                )
        self._layout.require(known, self._structural())
        return known

    def predict(self, params: Any, exog: Any = None, **options: Any) -> Any:
        """Predict at given parameters, as the results' ``predict`` does."""
        predictor, label = self._predictor(exog, **options)
        return label(predictor(self.expandparams(params)))

    def simulate(self, params: Any, seed: Seed = None) -> Any:
        """Draw new outcomes for the model's rows. See `tumodels.simulate`."""
        with within_domain("these parameters"):
            full = self._completed(params)
            self._likelihood.contributions(full)
            return self._simulate(full, np.random.default_rng(seed))

    def _sampling(
        self, cov_type: str | None, kwds: Mapping[str, Any] | None
    ) -> Sampling:
        if cov_type is None:
            cov_type = "HC0" if self._pseudo else "nonrobust"
        cov_type = cov_type.upper() if cov_type in ("hc0", "hc1") else cov_type
        require_option("cov_type", cov_type, COV_TYPES)
        kwds = dict(kwds or {})
        if (cov_type == "cluster") != (kwds.get("groups") is not None):
            raise SpecificationError(
                'For clustered errors give both cov_type="cluster" and '
                'cov_kwds={"groups": column}.'
            )
        for key in kwds:
            require_option("cov_kwds", key, ("groups", "use_correction"))
        corrected = bool(kwds.get("use_correction", cov_type == "HC1"))
        if cov_type == "nonrobust" and corrected:
            warn(
                (
                    "use_correction does nothing to a nonrobust covariance. Use "
                    'cov_type="HC1".'
                ),
                DataWarning,
            )
        if cov_type != "cluster":
            return Sampling(
                cov_type.replace("0", "1") if corrected else cov_type.replace("1", "0"),
                None,
                corrected,
            )
        groups = kwds["groups"]
        if isinstance(groups, pd.DataFrame):
            groups = [values for _, values in groups.items()]
        elif isinstance(groups, np.ndarray) and groups.ndim == 2:
            groups = list(groups.T)
        elif not isinstance(groups, list | tuple) or len(groups) >= self.nobs:
            groups = [groups]
        if len(groups) not in (1, 2):
            raise SpecificationError(
                "groups must be one column, or two for two-way clusters."
            )
        first, *second = map(self._clusters, groups)
        return Sampling(cov_type, first, corrected, *second)

    def _clusters(self, source: Any) -> Ints:
        groups = self._per_unit(source)
        codes, levels = categories(groups)
        if (codes < 0).any():
            raise DataError(
                f"The groups ({groups.name}) are missing in the rows "
                f"{listed(groups.index[codes < 0])}. Give every row a cluster."
            )
        if len(levels) < 2:
            raise DataError(f"The groups ({groups.name}) must form 2 clusters or more.")
        return codes

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, Any]]:
        outside: dict[str, Any] = {}
        return self._record(self._built is not None, outside), outside

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
        self.__dict__.update(vars(self._opened(*state)))

    @classmethod
    def _opened(cls, record: dict[str, Any], outside: Mapping[str, Any]) -> Self:
        return cls._restore(current_model(cls._kind, record, outside), outside)

    # Hooks.

    @property
    def _pseudo(self) -> str:
        """Why the objective is not a true likelihood; empty if it is one."""
        raise NotImplementedError

    def _start(self, known: Mapping[int, float]) -> Floats:
        """A full vector with the known values, and the rest from the data."""
        raise NotImplementedError

    def _structural(self) -> list[int]:
        """The parameters that residuals cannot supply."""
        raise NotImplementedError

    def _per_unit(self, source: Any) -> pd.Series:
        """A value per independent unit, from a column name or a value per row."""
        raise NotImplementedError

    def _unit_names(self, units: Ints) -> str:
        """How a message names some units."""
        raise NotImplementedError

    def _data_warnings(self) -> list[str]:
        """What every fit must tell about the data."""
        raise NotImplementedError

    def _null_fit(self, weights: Floats) -> float:
        """The log-likelihood of the constants-only model, under given weights."""
        raise NotImplementedError

    def _facts(self) -> dict[str, str]:
        """The lines at the top of the summary."""
        raise NotImplementedError

    def _predictor(self, data: Any, **options: Any) -> Predictor:
        """Predictions as a function of the parameters, and how to label them."""
        raise NotImplementedError

    def _simulate(self, params: Floats, rng: np.random.Generator) -> Any:
        """The rows in use, with new outcomes."""
        raise NotImplementedError

    def _difference(self, other: Self) -> str:
        """How another model's rows or outcomes differ; empty if they do not."""
        raise NotImplementedError

    def _places_in(self, other: Self) -> Ints:
        """Where each unit stands among those of a model of the same rows."""
        raise NotImplementedError

    def _row_weights(self, data: Any, **options: Any) -> pd.Series:
        """The survey weight of each row that `_predictor` predicts."""
        raise NotImplementedError

    def _embed(self, other: Self, params: Floats) -> Floats:
        """The parameters at which this model comes closest to another."""
        raise NotImplementedError

    def _record(self, with_data: bool, outside: dict[str, Any]) -> dict[str, Any]:
        """The model as plain data. What cannot be stored goes into `outside`."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, record: dict[str, Any], outside: Mapping[str, Any]) -> Self:
        """The inverse of `_record`."""
        raise NotImplementedError
