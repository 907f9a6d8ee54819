"""Links that independent random coefficients cannot have end on a boundary."""

import numpy as np
import pytest
from panels import mixed_model, panel, with_choices
from support import quietly, time_model

import tumodels as tum

NAMES = ["C(mode)[T.car]", "C(mode)[T.rail]"]


@pytest.mark.parametrize(
    ("strength", "status"), [(0.3, "converged"), (0.97, "boundary")]
)
def test_two_links_with_one_equation(strength, status):
    # Uncorrelated coefficients allow only links whose squares add up to at most 1.
    time = time_model(tum.datasets.load_example(150)[0], activities=[], expenses=[])
    residuals = time.fit().resid["Tw"].to_numpy()
    own = np.random.default_rng(0).normal(size=(2, 150)) * np.sqrt(1 - strength**2)
    trips = panel(150, 8)
    liking = 2 * (strength * residuals / residuals.std() + own)[:, trips["PeID"] - 1]
    utility = liking[0] * (trips["mode"] == "car") + liking[1] * (
        trips["mode"] == "rail"
    )
    trips = with_choices(trips, utility - 0.06 * trips["time"] - 0.5 * trips["cost"])
    mode = mixed_model(trips, dict.fromkeys(NAMES, "normal"))
    fit = quietly(tum.JointTimeModeModel(time, mode, on="PeID"))
    assert fit.mle_retvals["status"] == status and np.isfinite(fit.bse).all()
    links = [f"rho_Tw_{name}" for name in NAMES]
    length = np.linalg.norm(fit.params[links])
    assert (length > 0.995) == (status == "boundary")
    # No other parameter can gain, and neither can a turn of the links.
    slopes = fit.model.score(fit.params)
    turn = np.array([-1, 1]) * fit.params[links[::-1]].to_numpy() @ slopes[-2:]
    assert np.abs(slopes * fit.bse)[:-2].max() < 0.01 and abs(turn) < 0.05
