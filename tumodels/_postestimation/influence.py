"""Each unit's influence on the estimates, as statsmodels' ``MLEInfluence`` gives it."""

import numpy as np
import pandas as pd
from scipy import stats

from tumodels._arrays import Floats
from tumodels._fit.family import Fit
from tumodels._inference.delta_method import delta_errors
from tumodels._optimisation.linalg import unit_diagonal
from tumodels.exceptions import SpecificationError


def _leverage(fit: Fit) -> Floats:
    """Each unit's share of the information: ``-trace(inverse(-H) @ H_i)``.

    With ``inverse(-H) = root @ root.T``, that is minus the sum of the unit's second
    derivatives along the columns of the root, which differences of its scores give.
    """
    likelihood, free = fit.observations.likelihood, fit.free
    scaled, scale = unit_diagonal(fit.estimates.inverse_information)
    values, vectors = np.linalg.eigh(scaled)
    leverage = np.zeros(fit.n_units)
    for column in (vectors * np.sqrt(np.maximum(values, 0))).T / scale:
        step = np.zeros(len(fit.params))
        step[free] = 1e-3 * column
        low, high = (
            likelihood.weighted_scores(fit.params + s, free) for s in (-step, step)
        )
        leverage -= column @ (high - low) / 2e-3
    return leverage


class Influence:
    """What ``get_influence`` returns. It has a row for each term of the likelihood.

    Attributes
    ----------
    hat_matrix_diag : ndarray
        The leverage, which adds up to the number of parameters.
    d_params, dfbetas : ndarray
        The estimates less those without the unit, by one Newton step; and that over
        their standard errors.
    params_one : ndarray
        The estimates without the unit.
    cooks_distance : tuple of ndarray
        Cook's distance, and its p-value from F.
    """

    def __init__(self, fit: Fit) -> None:
        self._names, self._index = fit.layout.free_names, fit.family.units.labels()
        self.hat_matrix_diag = _leverage(fit)
        self.d_params = (fit.influence() / (1 - self.hat_matrix_diag)).T
        self.params_one = fit.params[fit.free] - self.d_params
        errors = delta_errors(np.eye(len(fit.free)), fit.covariance)
        self.dfbetas = self.d_params / np.where(errors > 0, errors, np.nan)
        scaled, scale = unit_diagonal(fit.covariance)
        changes = self.d_params * scale
        precision = np.linalg.pinv(scaled, 1e-12, hermitian=True)
        distance = (changes @ precision * changes).sum(axis=1) / fit.n_params
        df = fit.family.identity.nobs - fit.n_params
        self.cooks_distance = distance, stats.f.sf(distance, fit.n_params, df)

    def summary_frame(self) -> pd.DataFrame:
        """The `dfbetas` as ``dfb_<parameter>``, and ``cooks_d`` and ``hat_diag``."""
        frame = pd.DataFrame(
            self.dfbetas, self._index, [f"dfb_{n}" for n in self._names]
        )
        return frame.assign(
            cooks_d=self.cooks_distance[0], hat_diag=self.hat_matrix_diag
        )


def get_influence(fit: Fit) -> Influence:
    """Each person's or trip's influence on the estimates.

    For their influence on the VoL, see ``influence``.

    Returns
    -------
    Influence
        With ``dfbetas``, ``d_params``, ``params_one``, ``cooks_distance``,
        ``hat_matrix_diag`` and ``summary_frame()``, as in statsmodels.
    """
    if np.isnan(fit.covariance).any():
        raise SpecificationError(
            "These results have no covariance; see their warnings."
        )
    return Influence(fit)
