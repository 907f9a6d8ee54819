"""Under person effects, means are over the people as their residuals show them."""

import numpy as np
import pytest
from scipy.special import softmax
from support import mode_model, reloaded, time_model

import tumodels as tum

close = np.testing.assert_allclose


def joint(persons, trips):
    mode = mode_model(
        trips,
        "chosen ~ C(mode) + time + cost",
        person="PeID",
        random={"time": "-lognormal"},
    )
    pairs = [("Ef1", "time")]
    return tum.JointTimeModeModel(
        time_model(persons), mode, on="PeID", correlations=pairs
    )


@pytest.fixture(scope="module")
def shifted():
    """A fit whose residuals of Ef1 are off-centre, with each person's mean normal."""
    persons, trips = tum.datasets.load_example(200, heterogeneous=True)
    model = joint(persons, trips[trips["trip"] % 3 == 0])
    truth = model.fit(draws=32).params.to_dict() | {"sd_time": 0.7, "rho_Ef1_time": 0.6}
    persons, trips = model.simulate(truth, 1)
    fit = joint(persons.assign(Ef1=persons["Ef1"] + 40), trips).fit(draws=64)
    p = fit.params
    correlations = np.eye(3)
    correlations[np.triu_indices(3, 1)] = p[["rho_Tw_Tf1", "rho_Tw_Ef1", "rho_Tf1_Ef1"]]
    correlations += np.triu(correlations, 1).T
    slopes = np.linalg.solve(correlations, [0, 0, p["rho_Ef1_time"]])
    z = fit.resid.to_numpy() / p[["sigma_Tw", "sigma_Tf1", "sigma_Ef1"]].to_numpy()
    return fit, trips, z @ slopes, 1 - slopes[2] * p["rho_Ef1_time"]


def test_the_vtts_is_the_mean_over_the_peoples_residuals(shifted):
    fit, _, means, variance = shifted
    mu, sd, cost = fit.params[["time", "sd_time", "cost"]]
    expected = -60 / cost * np.exp(mu + sd * means + sd**2 * variance / 2).mean()
    assert expected > 1.08 * -60 / cost * np.exp(mu + sd**2 / 2)
    found = [
        fit.vtts["car"],
        fit.values_of_time().loc["VTTS[car]", "estimate"],
        fit.scenario().loc["VTTS[car]", "base"],
        -60 * fit.wtp("time").loc["car", "estimate"],
    ]
    close(found, expected, rtol=0.005)  # the residuals are not exactly normal
    close(found, found[0], rtol=1e-12)


def test_predictions_are_means_over_them_too(shifted):
    fit, trips, means, variance = shifted
    p, rows = fit.params, trips[trips["trip"] == trips["trip"].iloc[0]]
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    normals = means[:, None] + np.sqrt(variance) * nodes
    constants = [p.get(f"C(mode)[T.{mode}]", 0) for mode in rows["mode"]]
    utilities = constants + p["cost"] * rows["cost"].to_numpy()
    utilities = (
        utilities
        - np.exp(p["time"] + p["sd_time"] * normals)[..., None]
        * rows["time"].to_numpy()
    )
    expected = weights @ softmax(utilities, axis=-1).mean(axis=0) / weights.sum()
    close(fit.predict(rows), expected, atol=0.002)
    for other in (
        reloaded(fit, remove_data=True).predict(rows),
        fit.model.predict(p, rows),
        fit.predict(which="probabilities")[rows.index],
    ):
        close(other, fit.predict(rows), rtol=1e-10)


def test_one_fit_has_one_predicted_share(shifted, joint_fit, mode_fit):
    for fit, who in ((shifted[0], "person"), (joint_fit, "person"), (mode_fit, "trip")):
        shares = fit.mode_shares()
        close(shares["predicted"], fit.scenario()["base"].filter(like="share["))
        close(shares["observed"] @ shares["hit_rate"], fit.hit_rate)
        assert shares.attrs["notes"][0].startswith(f"Each {who} counts once")
