"""Predictions, with standard errors by the delta method."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tumodels._arrays import Floats
from tumodels._fit.argument_types import Predicted
from tumodels._fit.family import Family, Fit, Predictor
from tumodels._inference.delta_method import delta_errors
from tumodels._input.frames import as_frame
from tumodels._input.rows import Rows
from tumodels._input.screening import Screening
from tumodels._integration.quadrature import integration_error
from tumodels._messages import Message, warn
from tumodels._pickling import PickledByPublicName
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import interval_frame, result_frame, within_range
from tumodels.exceptions import DataError, DataWarning, SpecificationError


class Prediction(metaclass=PickledByPublicName):
    """Predictions with their standard errors, as ``get_prediction`` returns them.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        The predictions and their delta-method errors, shaped as ``predict`` gives
        them. ``predicted_mean`` and ``se_mean`` are the same.
    """

    # Pickles of earlier releases lack these.
    _notes: Sequence[Message] = ()
    _df: float = np.inf
    _range: tuple[float, float] = (-np.inf, np.inf)

    def __init__(
        self,
        predicted: pd.Series | pd.DataFrame,
        errors: Floats,
        notes: Sequence[Message] = (),
        *,
        df: float = np.inf,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        self._notes = notes
        self._df = df
        self._range = limits
        self.predicted = self.predicted_mean = predicted
        self.se = self.se_mean = predicted * 0 + errors

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Predictions, errors and intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``. With several
            equations, these stand under a first level of columns that names them.
        """

        def table(predicted: pd.Series, errors: pd.Series) -> pd.DataFrame:
            frame = interval_frame(
                np.asarray(predicted),
                np.asarray(errors),
                predicted.index,
                alpha,
                self._df,
            )
            frame = within_range(frame, *self._range)
            return frame.rename(columns={"estimate": "predicted", "std_err": "se"})

        if self.predicted.ndim == 1:
            return result_frame(table(self.predicted, self.se), list(self._notes))
        parts = {
            name: table(part, self.se[name]) for name, part in self.predicted.items()
        }
        return result_frame(pd.concat(parts, axis=1), list(self._notes))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ``ci_lower`` and ``ci_upper`` columns of `summary_frame`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The confidence limits of each predicted mean.
        """
        frame = self.summary_frame(alpha)
        return frame.loc[:, frame.columns.get_level_values(-1).str.startswith("ci_")]


def survey_weights(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """The weights of new rows, for a mean over them."""
    if name is not None and name not in frame.columns:
        warning = Message(
            "unweighted_mean",
            f"The data lacks the weights {name!r}, so this mean is not weighted.",
            advice="Add them, or give agg_weights.",
        )
        warn(warning, DataWarning)
    weights = Screening.of(frame).weights(name if name in frame.columns else None)
    return pd.Series(weights, frame.index)


def _arguments(
    data: pd.DataFrame | None, options: dict[str, Any]
) -> tuple[pd.DataFrame | None, str | None]:
    """The table and ``which``, from the arguments of statsmodels' ``predict``."""
    data = options.pop("exog", data)
    which = options.pop("which", None)
    if not options.pop("transform", True):
        raise NotImplementedError("Prediction needs a table; leave transform=True.")
    if options:
        raise SpecificationError(f"predict() does not know {options}.")
    return None if data is None else as_frame(data), None if which == "mean" else which


def predictor_for(
    family: Family, data: pd.DataFrame | None, options: dict[str, Any]
) -> Predictor:
    """A family's predictor, from the arguments of statsmodels' ``predict``."""
    return family.predictor(*_arguments(data, options))


def _predictor(
    fit: Fit, data: pd.DataFrame | None, options: dict[str, Any]
) -> Predictor:
    """A fit's predictor, which may be conditional on each person's data."""
    if not options.pop("conditional", False):
        predictor = predictor_for(fit.family, data, options)
        if not predictor.is_location:
            fit.family.require_parent_likelihood("A prediction")
        return predictor
    fit.family.require_parent_likelihood("A conditional prediction")
    data, which = _arguments(data, options)
    if which not in (None, "probabilities"):
        raise SpecificationError(
            f"conditional=True does not go with which={which!r}. Leave one of them out."
        )
    return fit.family.conditional_predictor(fit, data)


def _predicted(fit: Fit, predictor: Predictor) -> Predicted:
    """The predictions at the estimates, with their largest integration error if any."""
    values = predictor.compute(fit.params)
    predicted = predictor.label(values)
    if fit.estimates.integration is not None:
        # The largest of many errors is steady enough with one variant.
        errors = integration_error(partial(predictor.compute, fit.params), values, 1)
        predicted.attrs["integration_error"] = float(
            np.nan_to_num(errors).max(initial=0)
        )
    return predicted


def predict(fit: Fit, data: pd.DataFrame | None = None, **options: Any) -> Predicted:
    r"""Predict allocations or choice probabilities.

    Parameters
    ----------
    data : DataFrame, optional
        New rows, with the model's explanatory columns; by default, the rows of
        the fit. statsmodels' name for it, ``exog``, works too.
    **options
        ``which="logsum"`` gives each trip's expected maximum utility, by its id.
        For a joint model, ``which="allocations"`` or ``"probabilities"``; the
        default is allocations, unless `data` is a table of trips.
        ``conditional=True`` gives the probabilities of people of the sample given their
        own choices, under random coefficients or latent classes. statsmodels'
        ``transform`` must stay True: the formulas are always applied to `data`.

    Returns
    -------
    DataFrame or Series
        A column per equation, or each row's probability, on the index of the
        data. Rows that cannot be predicted get NaN, with a warning. With random
        coefficients, ``attrs["integration_error"]`` is the largest error of a row.

    Notes
    -----
    An allocation is the utility-maximising amount at the estimates, with no error term.
    With :math:`A` the time that is not committed, and :math:`T_w^*` the optimal hours
    of work, activity :math:`i` and expense :math:`j` get

    .. math::

        T_i^* = \theta_i (A - T_w^*), \qquad
        E_j^* = \frac{\phi_j}{\Phi} (w T_w^* - E_c)

    In a multinomial logit, mode :math:`i` has the probability
    :math:`e^{V_i} / \sum_k e^{V_k}`, over the available modes. The model's class gives
    its own equations in full.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> print(model.fit().predict(persons.head(2)).round(0))
         Tw   Tf1    Ef1
    0  50.0  33.0  181.0
    1  30.0  17.0   65.0
    """
    return _predicted(fit, _predictor(fit, data, options))


def get_prediction(
    fit: Fit,
    data: pd.DataFrame | None = None,
    *,
    average: bool = False,
    agg_weights: pd.Series | ArrayLike | None = None,
    row_labels: ArrayLike | None = None,
    **options: Any,
) -> Prediction:
    r"""Predict, with delta-method errors for the predicted means.

    Parameters
    ----------
    data : DataFrame, optional
        New rows, with the model's explanatory columns; by default, those of the fit.
    average : bool
        Give the mean over the rows that have a prediction instead, under the
        model's survey weights. Each row counts, however many a person has.
    agg_weights : Series or array_like, optional
        Other weights for that mean.
    row_labels : array_like, optional
        Replaces the index.
    **options
        As in `predict`, such as ``which``.

    Returns
    -------
    Prediction
        With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.

    Notes
    -----
    For a prediction :math:`\hat y(\theta)`, and estimates with covariance
    :math:`\Sigma`,

    .. math::

        \mathrm{se} = \sqrt{G' \Sigma G}, \qquad G = \partial \hat y / \partial \theta

    This is the error of the predicted mean. It leaves out the scatter of people around
    that mean, so the interval is not one for a new observation.

    Examples
    --------
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> mean = model.fit().get_prediction(average=True)
    >>> print(mean.summary_frame().to_frame()["Tw"].round(1))
          predicted   se  ci_lower  ci_upper
    mean       38.0  0.4      37.3      38.8
    """
    predictor = _predictor(fit, data, options)
    predicted = _predicted(fit, predictor)
    notes = caveats(fit)
    if error := predicted.attrs.get("integration_error"):
        text = f"The integration error of a prediction is up to {error:.1g}."
        notes.append(Message("inexact_prediction", text))
    gradient = fit.gradient(predictor.compute)
    if average:
        if agg_weights is None:
            agg_weights = predictor.weights()
        rows = Rows.all_of(pd.DataFrame(index=predicted.index))
        known = np.asarray(predicted.notna()).reshape(len(predicted), -1).all(axis=1)
        weights = rows.lookup(agg_weights).to_numpy(float)[known]
        if not (weights >= 0).all() or not weights.any():
            raise DataError(
                "The weights of a mean must be numbers, none negative and not all 0."
            )
        gradient = np.average(gradient[known], 0, weights)[None]
        mean = np.average(predicted[known], 0, weights)
        predicted = predicted[known].iloc[:1].set_axis(["mean"]) * 0 + mean
    elif agg_weights is not None:
        text = "agg_weights does nothing without average=True."
        warn(Message("idle_argument", text, subject="agg_weights"), DataWarning)
    if row_labels is not None:
        predicted = predicted.set_axis(row_labels)
    return Prediction(
        predicted,
        delta_errors(gradient, fit.covariance),
        notes,
        df=fit.wald_df,
        limits=predictor.limits,
    )
