"""The log-likelihood with constants alone, where many modes are seldom chosen."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from support import mode_model


@pytest.mark.parametrize(("modes", "offered"), [(3, 3), (25, 3), (25, 8), (60, 2)])
def test_it_is_what_a_plain_search_approaches(modes, offered):
    rng = np.random.default_rng(modes + offered)
    sets = np.array([rng.choice(modes, offered, replace=False) for _ in range(60)])
    weights = rng.uniform(0.5, 2, 60)
    table = pd.DataFrame(
        {"trip": np.arange(sets.size) // offered, "mode": sets.ravel()}
    )
    table["chosen"] = (table.index % offered == 0) * 1
    table["time"], table["cost"] = (
        rng.uniform(1, 9, (2, len(table))) + 3 - 3 * table["chosen"].to_numpy()
    )
    table["k"] = weights[table["trip"]]
    fit = mode_model(table, "chosen ~ time + cost", weights="k").evaluate([-0.3, -0.3])

    def negative(constants):
        log_p = special.log_softmax(constants[sets], axis=1)
        residuals = (np.exp(log_p) - np.eye(offered)[0]) * weights[:, None]
        return -log_p[:, 0] @ weights, np.bincount(
            sets.ravel(), residuals.ravel(), modes
        )

    best = optimize.minimize(negative, np.zeros(modes), jac=True, tol=1e-10)
    assert fit.llnull == pytest.approx(-best.fun / weights.mean(), abs=1e-6)
