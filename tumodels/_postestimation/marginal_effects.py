"""Marginal effects on the predictions, in the form of statsmodels' ``get_margeff``.

The effect of a column of the data is a central difference of each unit's prediction, so
it goes through every term that uses the column. That of a category is the difference
from its first level. The standard errors are by the delta method.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tumodels._arrays import Bools, Floats
from tumodels._fit.family import Fit, Margins
from tumodels._inference.delta_method import delta_errors
from tumodels._inference.p_values import two_sided_pvalue
from tumodels._input.frames import categories
from tumodels._messages import Message, listed, require_option, suggestion, withheld
from tumodels._postestimation.mean_values import ordered_index
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import ResultFrame, critical_value, result_frame
from tumodels.exceptions import DataWarning, SpecificationError

_METHODS = {
    "dydx": "dy/dx",
    "eyex": "d(lny)/d(lnx)",
    "dyex": "dy/d(lnx)",
    "eydx": "d(lny)/dx",
}
_STEP = 1e-5  # of a column's typical size
#: From the parameters to an effect by unit and outcome.
Effect = Callable[[Floats], Floats]


class MarginalEffects:
    """What ``get_margeff`` returns.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        By variable, and by outcome if there are several, as in ``MNLogit``.
        Under ``at="all"``, `margeff` has a first axis of units, and is all there is.
    margeff_cov : ndarray
        Their covariance, with the variables of the first outcome first.
    """

    def __init__(
        self,
        fit: Fit,
        compute: Effect,
        names: list[str],
        outcomes: list[Any],
        options: dict[str, str],
    ) -> None:
        self.margeff_options, self._names, self._outcomes = options, names, outcomes
        self._df, self._notes = fit.wald_df, caveats(fit)

        def squeezed(values: Floats) -> Floats:
            return values[..., 0] if len(outcomes) == 1 else values

        effects = compute(fit.params)
        self.margeff = squeezed(effects)
        if options["at"] == "all":
            return
        gradient = fit.gradient(lambda params: compute(params).ravel("F"))
        self.margeff_cov = gradient @ fit.covariance @ gradient.T
        errors = delta_errors(gradient, fit.covariance).reshape(
            effects.shape, order="F"
        )
        self.margeff_se = squeezed(errors)
        self.tvalues = self.margeff / np.where(
            self.margeff_se > 0, self.margeff_se, np.nan
        )
        self.pvalues = two_sided_pvalue(self.tvalues, self._df)

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The lower and the upper limits, on the second axis."""
        if self.margeff_options["at"] == "all":
            raise SpecificationError('at="all" gives only margeff, with no errors.')
        margin = critical_value(alpha, self._df) * self.margeff_se
        return np.stack([self.margeff - margin, self.margeff + margin], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with errors, tests and intervals, under statsmodels' names."""
        limits = self.conf_int(alpha)
        columns = {
            _METHODS[self.margeff_options["method"]]: self.margeff,
            "Std. Err.": self.margeff_se,
            "z": self.tvalues,
            "Pr(>|z|)": self.pvalues,
            "Conf. Int. Low": limits[:, 0],
            "Cont. Int. Hi.": limits[:, 1],
        }
        index = pd.Index(self._names)
        if len(self._outcomes) > 1:
            index = ordered_index(
                [(y, x) for y in self._outcomes for x in self._names], ["endog", "exog"]
            )
        return pd.DataFrame({k: v.ravel("F") for k, v in columns.items()}, index)

    def summary(self, alpha: float = 0.05) -> ResultFrame:
        """The `summary_frame` with its notes, to print or to export."""
        at = self.margeff_options["at"]
        where = "averaged over the sample" if at == "overall" else f"at the {at}"
        note = Message(
            "marginal_effects",
            f"Marginal effects {where}, with errors by the delta method.",
            "The effect of a category is the difference from its first level.",
        )
        frame = self.summary_frame(alpha)
        names = ["estimate", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]
        return result_frame(frame.set_axis(names, axis=1), [note, *self._notes])


def _is_number(values: pd.Series) -> bool:
    return values.dtype.kind in "iufm"


def _at(margins: Margins, at: str, atexog: Mapping[Any, float]) -> Margins:
    """The rows with each numeric variable at its typical value, or at the given one."""
    table, names = margins.table.copy(), list(margins.variables)
    given = {
        names[key] if isinstance(key, int) else key: x for key, x in atexog.items()
    }
    for key in given.keys() - set(names):
        raise SpecificationError(
            f"atexog names {key!r}, which is no variable. {suggestion(key, names)}"
        )
    for label, (name, rows) in margins.variables.items():
        values = margins.table[name]
        if label in given:
            value = given[label]
        elif at in ("overall", "all") or not _is_number(values):
            continue
        elif at == "mean":
            value = np.average(
                values[rows], weights=margins.weights[margins.unit[rows]]
            )
        else:
            value = values[rows].median() if at == "median" else 0.0
        column = table[name].astype(float) if _is_number(values) else table[name]
        table[name] = column.mask(rows, value)
    return replace(margins, table=table)


class _Predictions:
    """A fit's predictions for changed copies of its rows."""

    def __init__(self, fit: Fit, margins: Margins) -> None:
        self.fit, self.margins = fit, margins

    def of(self, name: Hashable, values: pd.Series) -> Effect:
        table = self.margins.table.copy()
        table[name] = values
        with withheld(DataWarning):  # a row with no prediction is NaN
            predictor = self.fit.family.predictor(table, self.margins.which)
        if not predictor.is_location:
            self.fit.family.require_parent_likelihood("A prediction")
        return lambda params: self.margins.arranged(predictor.compute(params))

    def difference(
        self, name: Hashable, rows: Bools, low: Any, high: Any, method: str
    ) -> Effect:
        """The effect of going from one value to another."""
        values = self.margins.table[name]
        before, after = (self.of(name, values.mask(rows, x)) for x in (low, high))
        link = np.log if method.startswith("e") else np.asarray
        return lambda params: link(after(params)) - link(before(params))

    def slope(self, name: Hashable, rows: Bools, method: str) -> Effect:
        """The derivative. On a threshold or a limit, it is that of the smooth side."""
        values = self.margins.table[name]
        if values.dtype.kind == "m":
            raise SpecificationError(
                f"Marginal effects need {name!r} as a number, not as a duration."
            )
        values = values.astype(float)
        step = _STEP * (values[rows].abs().mean() or 1)
        low, base, high = (self.of(name, values + k * step * rows) for k in (-1, 0, 1))
        at = self.fit.params
        down, up = np.abs(base(at) - low(at)), np.abs(high(at) - base(at))
        forward = np.where(np.isnan(down) | (down > 2 * up), 1.0, 0.5)
        forward[np.isnan(up) | (up > 2 * down)] = 0.0
        size = np.zeros((len(self.margins.weights), 1))
        size[self.margins.unit[rows], 0] = values[rows]

        def effect(params: Floats) -> Floats:
            middle = base(params)
            sides = (
                np.where(forward > 0, high(params) - middle, 0),
                np.where(forward < 1, middle - low(params), 0),
            )
            slope = (forward * sides[0] + (1 - forward) * sides[1]) / step
            slope = slope / middle if method.startswith("e") else slope
            return slope * size if method.endswith("ex") else slope

        return effect


def get_margeff(
    fit: Fit,
    at: str = "overall",
    method: str = "dydx",
    atexog: Mapping[Any, float] | None = None,
    dummy: bool = False,
    count: bool = False,
    *,
    which: str | None = None,
) -> MarginalEffects:
    """Marginal effects on the hours and expenses, or on the choice probabilities.

    The variables are columns of the data: the wage, the commitments and whatever the
    formulas use. An attribute of the modes gives one for each mode, as ``cost[car]``.

    Parameters
    ----------
    at : {"overall", "mean", "median", "zero", "all"}
        Average the effects over the sample; or first set each numeric variable to its
        mean, its median or 0; or give each person's or trip's.
    method : {"dydx", "eyex", "dyex", "eydx"}
        A ``d`` takes that side as it is, and an ``e`` its log.
    atexog : dict, optional
        Values at which to hold some variables, by name or position.
    dummy, count : bool
        For variables that are 0 or 1, or whole numbers, give the effect of one unit.
    which : {"allocations", "probabilities"}, optional
        For a joint model, which gives the first by default.

    Returns
    -------
    MarginalEffects
        With ``margeff``, ``margeff_se``, ``conf_int()``, ``summary_frame()`` and
        ``summary()``, as in statsmodels.
    """
    require_option("at", at, ("overall", "mean", "median", "zero", "all"))
    require_option("method", method, _METHODS)
    original = fit.family.margins(which)
    margins = _at(original, at, atexog or {})
    predictions, effects = _Predictions(fit, margins), {}
    for label, (name, rows) in margins.variables.items():
        seen = original.table[name][rows]
        is_dummy = dummy and _is_number(seen) and seen.isin([0, 1]).all()
        if not _is_number(seen):
            first, *others = categories(seen)[1]
            for level in others:
                effects[f"{label}: {level}"] = predictions.difference(
                    name, rows, first, level, method
                )
        elif is_dummy:
            effects[label] = predictions.difference(name, rows, 0, 1, method)
        elif count and (seen % 1 == 0).all() and not seen.isin([0, 1]).all():
            values = margins.table[name]
            wide = predictions.difference(name, rows, values - 1, values + 1, method)
            effects[label] = partial(_half, wide)
        else:
            effects[label] = predictions.slope(name, rows, method)

    @np.errstate(all="ignore")
    def by_unit(params: Floats) -> Floats:
        return np.stack([effect(params) for effect in effects.values()], axis=1)

    # A mode that is not available has no log, and counts in no mean of one.
    is_known = np.isfinite(by_unit(fit.params))
    weights = margins.weights[:, None, None] * is_known
    if not weights.any(axis=0).all():
        unknown = [n for k, n in enumerate(effects) if not weights[:, k].any(0).all()]
        raise SpecificationError(
            "The model has no prediction at these values, and so no effect of "
            f"{listed(unknown)}."
        )

    def mean(params: Floats) -> Floats:
        return (np.where(is_known, by_unit(params), 0) * weights).sum(
            axis=0
        ) / weights.sum(axis=0)

    options = {"at": at, "method": method}
    return MarginalEffects(
        fit, by_unit if at == "all" else mean, list(effects), margins.outcomes, options
    )


def _half(effect: Effect, params: Floats) -> Floats:
    return effect(params) / 2
