"""Intervals for any `function` of the estimates, by three methods.

- Delta method: ``estimate +- critical * sqrt(gradient @ covariance @ gradient)``.
- Krinsky-Robb: percentiles of `function` over draws from ``N(params, covariance)``.
- Bootstrap: percentiles of `function` over refits on resampled units.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from tumodels._arrays import Floats, Seed
from tumodels._fit.family import Fit
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.resampling import bootstrap_draws, normal_draws
from tumodels._messages import Message, require_count, require_option, warn
from tumodels._optimisation.progress import tracked
from tumodels._report.frame import critical_value, interval_frame
from tumodels.exceptions import DataWarning, EstimateWarning

Function = Callable[[Floats], Floats]

#: The methods for values of time, which can also invert the score test.
METHODS = ("delta", "score", "krinsky-robb", "bootstrap")
_METHODS = {
    "delta": "the delta method",
    "krinsky-robb": "Krinsky-Robb draws",
    "bootstrap": "bootstrap replicates",
}
_ROUNDING = 1e-9  # a smaller relative error is noise from numerical derivatives
_DEFAULT_NREP = {"krinsky-robb": 2000, "bootstrap": 999}
_BOOTSTRAP_DF = 15  # on fewer, simulated 95% intervals miss over 8% of the time


def delta_intervals(
    fit: Fit, function: Function, index: pd.Index | Sequence[str], alpha: float = 0.05
) -> pd.DataFrame:
    """A function of the parameters, with delta-method errors and intervals."""
    errors = delta_errors(fit.gradient(function), fit.covariance)
    values = function(fit.params)
    errors = np.where(errors < _ROUNDING * np.abs(values), 0.0, errors)
    return interval_frame(values, errors, index, alpha, fit.wald_df)


def resampled(fit: Fit, nrep: int, seed: Seed, n_jobs: int) -> Floats:
    """Bootstrap estimates: all parameters, for each replicate that converged."""
    likelihood = fit.observations.likelihood
    return bootstrap_draws(
        likelihood, fit.params, fit.free, fit.survey_design, nrep, seed, n_jobs
    )


def _about_the_mean_scale(fit: Fit, draws: Floats) -> Floats:
    """Krinsky-Robb draws as they would be if a scale formula's columns were centred.

    With uncentred columns, a change in a scale coefficient multiplies the parameters
    tied to it by ``exp(rate)``. Normal draws follow only the tangent of that curve,
    which is ``params * rate``. So the tangent is taken out, in place, and the exact
    factor put in.
    """
    free = fit.free
    scale_positions = [i for i in free if fit.layout.parameters[i].scaling]
    if scale_positions:
        growth = fit.observations.likelihood.reparameterise(fit.params).growth
        rate = (draws - fit.params)[:, scale_positions] @ growth[
            np.ix_(free, scale_positions)
        ].T
        draws[:, free] = (draws[:, free] - fit.params[free] * rate) * np.exp(rate)
    return draws


def level_label(alpha: float, df: float) -> str:
    """A label such as ``95% intervals``, with the degrees of freedom under t."""
    label = f"{100 * (1 - alpha):g}% intervals"
    return label if np.isinf(df) else f"{label} (t with {df:,.0f} degrees of freedom)"


def delta_note(fit: Fit, alpha: float) -> Message:
    """The note on intervals by the delta method."""
    level = level_label(alpha, fit.wald_df)
    text = f"{level} by the delta method; covariance: {fit.covariance_label}."
    return Message("delta_method", text, subject=fit.covariance_label)


def warn_of_idle_nrep(method: str, nrep: int | None) -> None:
    """Warn if a number of draws is given to a method that makes none."""
    if nrep is not None and method not in _DEFAULT_NREP:
        text = f'nrep does nothing under method="{method}", which draws nothing.'
        warn(Message("idle_argument", text, subject="nrep"), DataWarning)


def drawn_values(
    fit: Fit,
    function: Function,
    method: str,
    alpha: float,
    nrep: int | None,
    seed: Seed,
    n_jobs: int,
) -> tuple[Floats, list[Message], dict[str, int]]:
    """A function at draws of the parameters, a row for each, with notes and counts."""
    nrep = _DEFAULT_NREP[method] if nrep is None else nrep
    require_count("nrep", nrep, 2)
    params = fit.params
    rng = np.random.default_rng(seed)
    if method == "bootstrap":
        draws = resampled(fit, nrep, rng, n_jobs)
        clustered = fit.survey_design.clusters is not None
        source = f" over {'clusters' if clustered else fit.family.units.noun[1]}"
    else:
        free = fit.free
        draws = _about_the_mean_scale(
            fit, normal_draws(params, free, fit.covariance, nrep, rng)
        )
        source = f"; covariance: {fit.covariance_label}"
    estimate = function(params)
    with np.errstate(all="ignore"):
        values = np.reshape(
            [function(draw) for draw in tracked(draws, "Draws")], (-1, len(estimate))
        )
    failed = nrep - int(np.isfinite(values[:, np.isfinite(estimate)]).all(axis=1).sum())
    level = level_label(alpha, fit.wald_df)
    source = f"{nrep:,} {_METHODS[method]}{source}"
    text = f"Percentile {level} from {source}."
    notes = [Message("percentile_intervals", text, subject=source)]
    notes.append(failures(failed, nrep, method))
    if method == "bootstrap" and (fit.survey_design.df or np.inf) < _BOOTSTRAP_DF:
        text = (
            "On so few clusters the bootstrap is not reliable, and covers too seldom."
        )
        notes.append(Message("bootstrap_on_few_clusters", text))
    return values, notes, {"nrep": nrep, "n_failed": failed}


def intervals(
    fit: Fit,
    function: Function,
    index: pd.Index | Sequence[str],
    method: str,
    alpha: float,
    nrep: int | None,
    seed: Seed,
    n_jobs: int,
) -> tuple[pd.DataFrame, list[Message], dict[str, int]]:
    """A function's estimates and intervals, with notes and counts of the draws.

    The estimate is always the function at the fit's parameters. The two methods that
    draw give the standard deviation and the percentiles of the draws at which it is
    defined.
    """
    require_option("method", method, _METHODS)
    critical_value(alpha)
    warn_of_idle_nrep(method, nrep)
    if method == "delta":
        frame = delta_intervals(fit, function, index, alpha)
        return frame, [delta_note(fit, alpha)], {}
    values, notes, counts = drawn_values(
        fit, function, method, alpha, nrep, seed, n_jobs
    )
    estimate = function(fit.params)
    frame = interval_frame(estimate, np.full(len(estimate), np.nan), index)
    # Under use_t these are expanded percentiles: for normal draws, the t interval.
    tail = ndtr(-critical_value(alpha, fit.wald_df))
    for row in np.flatnonzero(np.isfinite(estimate)):
        defined = values[np.isfinite(values[:, row]), row]
        if len(defined) > 1:
            error = (defined - defined[0]).std(ddof=1)
            frame.iloc[row, 1:] = [error, *np.quantile(defined, [tail, 1 - tail])]
    return frame, notes, counts


def failures(failed: int, nrep: int, method: str) -> Message:
    """Warn of failed draws, if there are any, and give the count in words."""
    if not failed:
        return Message("no_failed_draws", "None failed.")
    cause = "reached no maximum" if method == "bootstrap" else "gave no defined value"
    warning = Message(
        "failed_draws",
        f"{failed:,} of {nrep:,} {_METHODS[method]} failed: they {cause}.",
        "They are left out, so the standard deviation may be understated.",
    )
    warn(warning, EstimateWarning)
    return warning
