"""Welfare is the area under the demand curves."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from support import first_trips, joint_model, mode_model

import tumodels as tum

COSTS = ["np.sqrt(cost)", "np.log(cost + 0.01)", "C(mode):cost", "cost + I(cost**2)"]
pytestmark = pytest.mark.filterwarnings("ignore:The cost coefficient")


def fitted(trips, cost, **options):
    return mode_model(
        trips, f"chosen ~ C(mode) + C(mode):time + {cost}", **options
    ).fit()


def welfare(fit, trips):
    return fit.scenario(trips=trips).loc["welfare", "scenario"]


@pytest.mark.parametrize("nests", [None, {"motor": ["car", "pt"]}])
@pytest.mark.parametrize("cost", COSTS)
def test_free_fares_are_worth_the_area_under_demand(trips, cost, nests):
    fit, cut = fitted(trips, cost, nests=nests), trips["cost"] * (trips["mode"] == "pt")

    def demand(u):
        fares = trips.assign(cost=trips["cost"] - cut * (1 - u * u))
        return 2 * u * (fit.predict(fares) * cut).sum() / fit.nobs

    found = welfare(fit, {"cost": trips["cost"] - cut})
    assert found == pytest.approx(quad(demand, 0, 1, epsrel=1e-6)[0], rel=1e-5)


@pytest.mark.parametrize("cost", COSTS)
def test_a_little_time_is_worth_the_vtts(trips, cost):
    trips = trips[trips.groupby("trip")["cost"].transform("max") > 0]
    fit, car = fitted(trips, cost), trips["mode"] == "car"
    each = fit.values_of_time((trips["trip"] == 5).rename("it")).loc[
        (True, "VTTS[car]"), "estimate"
    ]
    row = car & (trips["trip"] == 5)
    found = welfare(fit, {"time": trips["time"] - 1e-3 * row}) * fit.nobs
    assert found == pytest.approx(fit.predict()[row].item() * each * 1e-3 / 60, 1e-3)


def test_trips_with_free_modes_alone_have_a_welfare(trips):
    fit, walk = fitted(trips, "C(mode):cost"), trips["mode"] == "walk"
    found = welfare(fit, {"time": trips["time"] - 1e-3 * walk})
    utility = -1e-3 * fit.params["C(mode)[walk]:time"] * fit.predict()[walk].sum()
    low, high = sorted(-utility / fit.nobs / fit.params.iloc[-2:])
    assert low < found < high


@pytest.mark.slow
def test_withdrawing_a_mode_is_raising_its_price_without_end(trips):
    fit, pt = fitted(trips, "np.sqrt(cost)"), trips["mode"] == "pt"

    def demand(root):
        return (
            2
            * root
            * fit.predict(trips.assign(cost=trips["cost"] + root**2 * pt))[pt].sum()
        )

    area = quad(demand, 0, 400, epsrel=1e-5, points=[3, 30])[0] / fit.nobs
    with pytest.warns(tum.DataWarning, match="only extrapolated"):
        assert welfare(fit, trips[~pt]) == pytest.approx(-area, rel=1e-3)
    with pytest.warns(tum.DataWarning, match="has no end"):
        assert np.isnan(welfare(fitted(trips, "np.log(cost + 0.01)"), trips[~pt]))


def test_a_new_mode(trips):
    trips = trips[trips["dist"] < 10]
    fit = mode_model(trips, "chosen ~ time + cost").fit()
    trams = trips[trips["mode"] == "walk"].assign(mode="tram", time=20.0, cost=2.0)
    new = pd.concat([trips.astype({"mode": str}), trams], ignore_index=True)
    v = np.exp(new[["time", "cost"]] @ fit.params)
    p = v / v.groupby(new["trip"]).transform("sum")
    np.testing.assert_allclose(fit.predict(new), p)
    table, share = fit.scenario(trips=new), p[new["mode"] == "tram"]
    assert list(table.loc["share[tram]"][:2]) == pytest.approx([0, share.mean()])
    gain = np.log(1 - share).mean() / fit.params["cost"]
    assert table.loc["welfare", "scenario"] == pytest.approx(gain)
    with pytest.raises(tum.DataError, match="knows only"):
        mode_model(trips).fit().predict(new)


def test_one_trip_per_period_is_pointed_out(persons, trips, joint_fit):
    dearer = {"cost": lambda d: d["cost"] + 1}
    for call in (lambda: joint_fit.scenario(trips=dearer), joint_fit.elasticities):
        with pytest.warns(tum.DataWarning, match="left at 1, but people make 22.8"):
            call()
    single = joint_model(persons, first_trips(trips), None).fit()
    for table in (
        joint_fit.scenario(trips=dearer, trips_per_period=1),
        single.scenario(trips=dearer),
    ):
        assert table.loc["welfare", "scenario"] == pytest.approx(-1)
