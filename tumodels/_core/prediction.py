"""Predictions with their uncertainty."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tumodels._core.arrays import Floats
from tumodels._core.covariance import interval_frame
from tumodels._tables.frame import result_frame


class Prediction:
    """What ``get_prediction`` returns.

    Attributes
    ----------
    predicted, se : Series or DataFrame
        The predictions and their delta-method errors, shaped as ``predict`` gives
        them. ``predicted_mean`` and ``se_mean`` are the same.
    """

    _notes: Sequence[str] = ()

    def __init__(
        self,
        predicted: pd.Series | pd.DataFrame,
        errors: Floats,
        notes: Sequence[str] = (),
    ) -> None:
        self._notes = notes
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
                np.asarray(predicted), np.asarray(errors), predicted.index, alpha
            )
            return frame.rename(columns={"estimate": "predicted", "std_err": "se"})

        if self.predicted.ndim == 1:
            return result_frame(table(self.predicted, self.se), list(self._notes))
        parts = {
            name: table(part, self.se[name]) for name, part in self.predicted.items()
        }
        return result_frame(pd.concat(parts, axis=1), list(self._notes))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ``ci_lower`` and ``ci_upper`` columns of `summary_frame`."""
        frame = self.summary_frame(alpha)
        return frame.loc[:, frame.columns.get_level_values(-1).str.startswith("ci_")]
