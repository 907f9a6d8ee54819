"""The fixed rules for predictions, and their stated error, against brute force."""

import numpy as np
import pytest
from panels import columns, grid, logsums, mixed_model, panel, varied
from scipy import special, stats

FRAME = varied(panel(20, 2))
NAMES = [f"C(mode)[T.{mode}]" for mode in ("car", "rail", "walk")]
CONSTANTS = dict(zip(NAMES, [0.4, -2, -4], strict=True))
CONSTANTS |= {f"sd_{name}": sd for name, sd in zip(NAMES, [2.4, 2.3, 4], strict=True)}

pytestmark = pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")


def brute_force(frame, sd_time, sd_cost):
    """Each row's probability, and the mean logsum in money, on 2**15 Sobol draws."""
    x = columns(frame)
    e = special.ndtri(stats.qmc.Sobol(5, seed=1).random(2**15)).T
    money = 0.5 * np.exp(sd_cost * e[4])
    utility = -0.06 * np.exp(sd_time * e[3]) * x["time"] - money * x["cost"]
    for k, (name, mode) in enumerate(zip(NAMES, ("car", "rail", "walk"), strict=True)):
        utility += (CONSTANTS[name] + CONSTANTS[f"sd_{name}"] * e[k]) * x[mode]
    log_p, logsum = logsums(frame, utility)
    return np.exp(log_p).mean(axis=1), (logsum / money)[frame["mode"] == "bus"].mean()


@pytest.mark.parametrize("lognormals", [False, True])
def test_predictions_are_within_their_stated_error(lognormals):
    random, params = {"C(mode)": "normal"}, CONSTANTS | {"time": -0.06, "cost": -0.5}
    deviations = (0.8, 0.6) if lognormals else (0, 0)
    if lognormals:
        random |= {"time": "-lognormal", "cost": "-lognormal"}
        params |= {"time": np.log(0.06), "cost": np.log(0.5)}
        params |= {"sd_time": 0.8, "sd_cost": 0.6}
    fit = mixed_model(FRAME, random).evaluate(params)
    probabilities, surplus = brute_force(FRAME, *deviations)
    found = fit.predict()
    assert np.abs(found - probabilities).max() < 3 * found.attrs["integration_error"]
    assert found.attrs["integration_error"] < (0.004 if lognormals else 0.001)
    slower = FRAME.assign(time=FRAME["time"] + 10 * (FRAME["mode"] == "car"))
    table, welfare = fit.scenario(trips=slower), brute_force(slower, *deviations)[1]
    gap = abs(table.loc["welfare", "scenario"] - (welfare - surplus))
    # Brute force itself is good to about 0.03%.
    assert gap < 3 * table.attrs["integration_error"]["welfare"] + 3e-4
    shares = np.bincount(FRAME["mode"].factorize()[0], probabilities) / 40
    np.testing.assert_allclose(
        table["base"].filter(like="share")[["share[bus]", "share[car]"]],
        shares[:2],
        rtol=3e-3 if lognormals else 1e-3,
    )


def test_the_error_where_a_probability_is_almost_a_step():
    params = dict.fromkeys(NAMES, 0.0) | {"time": -0.1, "cost": -0.5, "sd_time": 1.0}
    found = mixed_model(FRAME, {"time": "normal"}).evaluate(params).predict()
    ((normal,), weights), x = grid(1, 4001), columns(FRAME)
    log_p = logsums(FRAME, (normal - 0.1) * x["time"] - 0.5 * x["cost"])[0]
    error = np.abs(found - np.exp(log_p) @ weights).max()
    assert 1e-4 < error < found.attrs["integration_error"] < 3 * error
