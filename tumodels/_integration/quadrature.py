"""Fixed rules for a mean over independent standard normals.

They serve predictions and values of time, whose integrands are broad. The likelihood,
whose integrands are narrow, uses adaptive importance sampling instead.
"""

from functools import cache

import numpy as np

from tumodels._arrays import Floats
from tumodels._integration.sobol import BITS, logistic_variates, logistic_width, sobol

_SOBOL_NODES = 1024
_GRIDS = {1: (12, 193), 2: (7.2, 37)}  # by dimensions: the radius, and nodes a side


@cache
def normal_rule(dimensions: int) -> tuple[Floats, Floats]:
    """Nodes by dimension, and weights that sum to 1. The rule is symmetric around 0.

    In one or two dimensions it is the trapezoid rule, whose error falls exponentially.
    In more it is an antithetic Sobol rule, scaled to have the exact covariance.
    """
    if not dimensions:
        return np.zeros((0, 1)), np.ones(1)
    if dimensions in _GRIDS:
        radius, side = _GRIDS[dimensions]
        axes = [np.linspace(-radius, radius, side)] * dimensions
        nodes = np.reshape(np.meshgrid(*axes), (dimensions, -1))
        nodes = nodes[:, np.linalg.norm(nodes, axis=0) < radius + 1e-9]
        weights = np.exp(-(nodes**2).sum(axis=0) / 2)
        return nodes, weights / weights.sum()
    bits = sobol(dimensions, 0, _SOBOL_NODES // 2) + 2**BITS // _SOBOL_NODES
    variates = logistic_variates(bits)
    half = logistic_width(dimensions) * variates
    # The normal density over the logistic one.
    weights = (np.exp(-(half**2) / 2) * np.cosh(variates / 2) ** 2).prod(axis=0)
    nodes, weights = np.hstack([half, -half]), np.tile(weights / weights.sum() / 2, 2)
    root = np.linalg.cholesky((nodes * weights) @ nodes.T)
    return np.asarray(np.linalg.solve(root, nodes), float), weights
