"""Uncertainty of anything that is computed from the estimates."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tumodels._core.arrays import Floats, Seed
from tumodels._core.covariance import (
    critical_value,
    delta_errors,
    interval_frame,
    jacobian,
)
from tumodels._core.inference import ParameterInference
from tumodels._core.messages import require_count, require_option, warn
from tumodels._core.resampling import bootstrap_draws, normal_draws
from tumodels._core.search import METHODS
from tumodels.exceptions import EstimateWarning

Function = Callable[[Floats], Floats]

_METHODS = {
    "delta": "the delta method",
    "krinsky-robb": "Krinsky-Robb draws",
    "bootstrap": "bootstrap replicates",
}
_DEFAULT_NREP = {"krinsky-robb": 2000, "bootstrap": 999}


class DerivedInference(ParameterInference):
    """The delta method, Krinsky-Robb draws and the bootstrap."""

    @cached_property
    def _steps(self) -> Floats:
        return self.model._likelihood.chart(self._estimates.params).scale

    def _gradient(self, function: Function) -> Floats:
        params, free = self._estimates.params, self.model._layout.free
        with np.errstate(all="ignore"):
            return jacobian(function, params, free, self._steps)

    def _delta(
        self, function: Function, index: Any, alpha: float = 0.05
    ) -> pd.DataFrame:
        errors = delta_errors(self._gradient(function), self._covariance)
        return interval_frame(function(self._estimates.params), errors, index, alpha)

    def _resampled(self, nrep: int, seed: Seed, n_jobs: int) -> Floats:
        model, estimates = self.model, self._estimates
        return bootstrap_draws(
            model._likelihood,
            estimates.params,
            model._layout.free,
            estimates.sampling.resampled("The bootstrap"),
            nrep,
            seed,
            n_jobs,
        )

    def _intervals(
        self,
        function: Function,
        index: Any,
        method: str,
        alpha: float,
        nrep: int | None,
        seed: Seed,
        n_jobs: int,
    ) -> tuple[pd.DataFrame, list[str], dict[str, int]]:
        """Estimates and intervals, with notes and the counts of the draws."""
        require_option("method", method, _METHODS)
        critical_value(alpha)
        level = f"{100 * (1 - alpha):g}% intervals"
        if method == "delta":
            note = (
                f"{level} by the delta method; covariance: {self._covariance_label()}."
            )
            return self._delta(function, index, alpha), [note], {}
        nrep = _DEFAULT_NREP[method] if nrep is None else nrep
        require_count("nrep", nrep, 2)
        params = self._estimates.params
        rng = np.random.default_rng(seed)
        if method == "bootstrap":
            draws = self._resampled(nrep, rng, n_jobs)
            clustered = self._estimates.sampling.clusters is not None
            source = f" over {'clusters' if clustered else self.model._unit[1]}"
        else:
            free = self.model._layout.free
            draws = normal_draws(params, free, self._covariance, nrep, rng)
            source = f"; covariance: {self._covariance_label()}"
        estimate = function(params)
        with np.errstate(all="ignore"):
            values = np.reshape([function(draw) for draw in draws], (-1, len(estimate)))
        values = values[np.isfinite(values[:, np.isfinite(estimate)]).all(axis=1)]
        frame = interval_frame(estimate, np.full(len(estimate), np.nan), index)
        if len(values) > 1:
            frame["std_err"] = (values - values[0]).std(axis=0, ddof=1)
            limits = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0)
            frame["ci_lower"], frame["ci_upper"] = limits
        failed = nrep - len(values)
        notes = [f"Percentile {level} from {nrep:,} {_METHODS[method]}{source}."]
        notes.append(_failures(failed, nrep, method))
        return frame, notes, {"nrep": nrep, "n_failed": failed}

    def bootstrap(
        self,
        nrep: int = 100,
        method: str = "newton",
        disp: int = 0,
        store: int = 1,
        seed: Seed = None,
        n_jobs: int = 1,
        rng: Seed = None,
    ) -> tuple[pd.Series, pd.Series, Floats]:
        """Refit on samples drawn with replacement.

        Whole clusters are drawn if the fit has them; otherwise people with their
        trips, or trips in a mode choice model. Replicates that reach no maximum
        are left out with a warning, and counted in ``bootstrap_failed``.

        Parameters
        ----------
        nrep : int
            Replicates to draw.
        method, disp
            Accepted as in statsmodels; replicates always take Newton steps, silently.
        store : bool
            Keep the estimates as ``bootstrap_results``.
        seed : int or Generator, optional
            Gives the same replicates for any `n_jobs`.
        n_jobs : int
            Replicates to run at once, through joblib.
        rng : int or Generator, optional
            statsmodels' name for `seed`.

        Returns
        -------
        mean, std : Series
            Mean and standard deviation of the estimates.
        results : ndarray
            The estimates, a row per successful replicate.
        """
        require_count("nrep", nrep, 2)
        require_option("method", method, METHODS)
        draws = self._resampled(nrep, rng if seed is None else seed, n_jobs)
        draws = draws[:, self.model._layout.free]
        self.bootstrap_failed = nrep - len(draws)
        _failures(self.bootstrap_failed, nrep, "bootstrap")
        if store:
            self.bootstrap_results = draws
        table = pd.DataFrame(draws, columns=self._names)
        return table.mean(), table.std(ddof=0), draws


def _failures(failed: int, nrep: int, method: str) -> str:
    """Warn of failed draws, if there are any, and give the count in words."""
    if not failed:
        return "None failed."
    cause = "reached no maximum" if method == "bootstrap" else "gave no defined value"
    text = (
        f"{failed:,} of {nrep:,} {_METHODS[method]} failed: they {cause}. They are "
        "left out, so the spread may be understated."
    )
    warn(text, EstimateWarning)
    return text
