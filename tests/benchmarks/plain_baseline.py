"""The three equations as one would first write them for statsmodels."""

import numpy as np
from scipy.linalg import solve_triangular
from statsmodels.base.model import GenericLikelihoodModel

LOWER = np.tril_indices(3)


class PlainModel(GenericLikelihoodModel):
    """Cholesky errors, numerical derivatives and BFGS."""

    def __init__(self, persons):
        outcomes = persons[["Tw", "Tf1", "Ef1"]].to_numpy()
        names = ["theta_w", "Phi", "theta", "phi", *(f"L{i}" for i in range(6))]
        super().__init__(outcomes, extra_params_names=names)
        self.wage = persons["w"].to_numpy()
        self.available = 168 - persons["Tc"].to_numpy()
        self.required = persons["Ec"].to_numpy() / self.wage

    def loglikeobs(self, params):
        theta_w, Phi, theta, phi = params[:4]
        A, m, S = self.available, self.required, 1 + Phi + theta_w
        b = (Phi + theta_w) * A + (1 + theta_w) * m
        work = (b + np.sqrt(b**2 - 4 * S * theta_w * m * A)) / (2 * S)
        means = [work, theta * (A - work), phi / Phi * self.wage * (work - m)]
        factor = np.zeros((3, 3))
        factor[LOWER] = params[4:]
        log_diagonal = factor.diagonal().copy()
        np.fill_diagonal(factor, np.exp(log_diagonal))
        errors = self.endog.T - means
        z = solve_triangular(factor, errors, lower=True, check_finite=False)
        return -(z**2).sum(axis=0) / 2 - log_diagonal.sum() - 1.5 * np.log(2 * np.pi)


def fit_plain(persons):
    """Fit, with standard errors, from a sensible guess."""
    model = PlainModel(persons)
    factor = np.diag(np.log(model.endog.std(axis=0)))
    start = [0.0, 0.3, 0.7, 0.2, *factor[LOWER]]
    with np.errstate(all="ignore"):
        results = model.fit(start, method="bfgs", maxiter=1000, disp=False)
    assert np.isfinite(results.bse).all()
    return results
