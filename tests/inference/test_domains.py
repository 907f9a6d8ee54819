"""A stratified design keeps the clusters that have no row in use."""

import numpy as np
import pandas as pd
import pytest
from support import mode_model, reloaded, time_model

import tumodels as tum

close = np.testing.assert_allclose
pytestmark = pytest.mark.filterwarnings("ignore::tumodels.DataWarning")


def design(**more):
    kwds = {"groups": "psu", "strata": "stratum"} | more
    return {"cov_type": "cluster", "cov_kwds": kwds}


def designed(frame):
    """10 strata of 4 clusters. The domain has 1 to 3 clusters of each."""
    psu, stratum = frame["PeID"] % 4, frame["PeID"] // 4 % 10
    return frame.assign(psu=psu, stratum=stratum, inside=psu <= stratum % 3, k=1.0)


def by_hand(fit, units, clusters=4):
    """Standard errors from the totals of all clusters, the empty ones as zeros."""
    totals = np.zeros((10, clusters, len(fit.params)))
    pulls = np.linalg.solve(fit.hessv, fit.score_obsv.T).T
    np.add.at(totals, (units["stratum"], units["psu"]), pulls)
    return np.sqrt(clusters * totals.var(axis=1, ddof=1).sum(axis=0))


@pytest.mark.parametrize("reason", ["subset", "missing", "zero weight", "infeasible"])
def test_people_are_out_of_use_for_any_reason(persons, reason):
    data = designed(persons)
    out, options = ~data["inside"], {"weights": "k", "infeasible": "drop"}
    if reason == "subset":
        options["subset"] = data["inside"]
    else:
        name, value = {"missing": ("Tf1", np.nan), "zero weight": ("k", 0.0)}.get(
            reason, ("Ec", 9000.0)
        )
        data.loc[out, name] = value
    for given in (
        design(),
        design(groups=data["psu"][::-1], strata=data["stratum"].array),
    ):
        fit = time_model(data, **options).fit(**given)
        close(fit.bse, by_hand(fit, data[~out]), rtol=1e-8)
    assert fit.df_resid_inference == 18  # 19 clusters are in use
    close(
        reloaded(fit).values_of_time(population=True),
        fit.values_of_time(population=True),
    )


def test_trips_and_joint_models_keep_them_too(persons, trips):
    people, rows = designed(persons), designed(trips)
    fit = mode_model(rows, subset=rows["inside"]).fit(**design())
    close(fit.bse, by_hand(fit, rows.query("inside and chosen == 1")), rtol=1e-8)
    for table in (people, persons):  # the design in either table
        parts = time_model(table, subset=people["inside"]), mode_model(rows)
        fit = tum.JointTimeModeModel(*parts, on="PeID", correlations=None).fit(
            **design()
        )
        close(fit.bse, by_hand(fit, people[people["inside"]]), rtol=1e-8)


def test_without_groups_each_person_was_sampled(persons):
    data = designed(persons).assign(
        stratum=np.arange(300) // 30, psu=np.arange(300) % 30
    )
    fit = time_model(data, subset=data["inside"]).fit(
        cov_type="cluster", cov_kwds={"strata": "stratum"}
    )
    close(fit.bse, by_hand(fit, data[data["inside"]], clusters=30), rtol=1e-8)


@pytest.mark.parametrize("rule", ["certainty", "centered"])
def test_rules_for_a_stratum_with_one_cluster(persons, rule):
    data = designed(persons)
    data.loc[data["stratum"] == 0, "psu"] = 0
    with pytest.raises(tum.DataError, match="single_cluster"):
        time_model(data).fit(**design())
    fit = time_model(data).fit(**design(single_cluster=rule))
    pulls = pd.DataFrame(np.linalg.solve(fit.hessv, fit.score_obsv.T).T, data.index)
    totals = pulls.groupby([data["stratum"], data["psu"]]).sum()
    variance = 4 * totals.loc[1:].groupby(level=0).var().sum()
    if rule == "centered":
        variance += (totals.iloc[0] - totals.mean()) ** 2
    close(fit.bse**2, variance, rtol=1e-8)
    assert fit.df_resid_inference == 27
    close(reloaded(fit).values_of_time("PeGenF"), fit.values_of_time("PeGenF"))
    close(fit.bootstrap(300, seed=0)[1], fit.bse, rtol=0.2)


def test_negative_replicate_weights_are_used_as_they_are(persons):
    """With work fixed by the budget, sigma squared is a weighted mean of squares."""
    factors = np.random.default_rng(0).normal(1, 0.5, (300, 12))
    assert (factors < 0).any()
    fixed = {"theta_w": -0.4, "Phi": 0.36}
    model = time_model(persons, activities=[], expenses=[], fixed=fixed)
    names = np.array([f"r{i}" for i in range(12)])
    table = pd.DataFrame(factors, persons.index, names)
    for weights in (table, factors):
        kwds = {"weights": weights, "scale": np.float32(0.25)}
        fit = model.fit(cov_type="replicates", cov_kwds=kwds)
        squares = fit.resid["Tw"].to_numpy() ** 2
        sigmas = np.sqrt(squares @ factors / factors.sum(axis=0))
        close(fit.bse**2, 0.25 * ((sigmas - fit.params.item()) ** 2).sum(), rtol=1e-5)
    named = time_model(persons.join(table), activities=[], expenses=[], fixed=fixed)
    close(
        named.fit(cov_type="replicates", cov_kwds=kwds | {"weights": names}).bse,
        fit.bse,
    )
