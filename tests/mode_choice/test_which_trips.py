"""Values on other trips, the price of a level, and scenarios by segment."""

import numpy as np
import pandas as pd
import pytest
from panels import panel, varied
from support import mode_model, time_model

import tumodels as tum

pytestmark = pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")

PERSONS = tum.datasets.load_example(80)[0].assign(k=lambda d: 1 + d["PeID"] % 3)
PERSONS["female"] = (PERSONS["PeID"] - 1) % 2
TRIPS = varied(panel(80))
TRIPS["k"] = 1 + TRIPS["PeID"] % 3
TRIPS["seat"] = np.random.default_rng(0).choice(["hard", "none", "soft"], len(TRIPS))
CURVED = "chosen ~ C(mode) + np.sqrt(time) + cost"
REFERENCE = pd.DataFrame({"mode": "car", "time": [16.0, 25, 100], "cost": 2.0})


def by_hand(params, time, tag=""):
    return 30 * params[f"np.sqrt(time){tag}"] / np.sqrt(time) / params[f"cost{tag}"]


@pytest.fixture(scope="module")
def logit():
    return mode_model(TRIPS, CURVED, weights="k").fit()


@pytest.fixture(scope="module")
def joint():
    parts = time_model(PERSONS, weights="k"), mode_model(TRIPS, CURVED)
    return tum.JointTimeModeModel(*parts, on="PeID", correlations=None).fit()


@pytest.fixture(scope="module")
def classes():
    model = mode_model(TRIPS, CURVED, person="PeID")
    specific = ["np.sqrt(time)", "cost"]
    return tum.LatentClassModel(model, membership="~ female", specific=specific).fit()


@pytest.mark.parametrize("kind", ["logit", "joint"])
def test_the_chosen_trips_are_a_table_of_them(kind, request):
    fit, chosen = request.getfixturevalue(kind), TRIPS[TRIPS["chosen"] == 1]
    found = fit.values_of_time(trips="chosen")
    car = chosen[chosen["mode"] == "car"]
    expected = np.average(by_hand(fit.params, car["time"]), weights=car["k"])
    assert found.loc["VTTS[car]", "estimate"] == pytest.approx(expected)
    assert any("mode was chosen" in note for note in found.attrs["notes"])
    for by in (None, "female"):
        np.testing.assert_allclose(
            fit.values_of_time(by, trips=chosen), fit.values_of_time(by, trips="chosen")
        )
    test = fit.value_test("VTTS[car]", trips="chosen")
    np.testing.assert_allclose(test.iloc[0, :4], found.loc["VTTS[car]"])


def test_reference_trips_by_their_own_column(logit):
    found = logit.values_of_time("time", trips=REFERENCE)
    np.testing.assert_allclose(found["estimate"], by_hand(logit.params, [16, 25, 100]))
    assert list(REFERENCE) == ["mode", "time", "cost"]
    with pytest.raises(tum.SpecificationError, match="not sampled"):
        logit.values_of_time(trips=REFERENCE, population=True)
    with pytest.raises(tum.SpecificationError, match="has no trips"):
        time_model(PERSONS).fit().values_of_time(trips="chosen")


def test_reference_trips_have_their_own_classes(classes):
    p, table = classes.params, REFERENCE.assign(female=[0, 1, 1])
    second = 1 / (1 + np.exp(-p["class[2]"] - p["class[2]:female"] * table["female"]))
    first, other = (by_hand(p, table["time"], f"[{k}]") for k in (1, 2))
    found = classes.values_of_time(trips=table).loc["VTTS[car]", "estimate"]
    assert found == pytest.approx(np.mean(first + second * (other - first)))


def test_the_price_of_a_level():
    formula = "chosen ~ C(mode) + C(seat, Treatment('none')) * time + cost"
    fit = mode_model(TRIPS, formula).fit()
    p, soft = fit.params, "C(seat, Treatment('none'))[T.soft]"
    minutes = TRIPS.groupby("mode")["time"].mean()
    expected = -(p[soft] + p[f"{soft}:time"] * minutes) / p["cost"]
    np.testing.assert_allclose(fit.wtp(soft)["estimate"], expected)
    assert fit.wtp("seat").index.unique("seat").tolist() == ["hard", "soft"]
    np.testing.assert_allclose(fit.wtp("seat").loc["soft"], fit.wtp(soft))
    constants = -p.filter(like="C(mode)") / p["cost"]
    np.testing.assert_allclose(fit.wtp("mode")["estimate"], constants)
    with pytest.raises(tum.SpecificationError, match="relative to a reference"):
        mode_model(TRIPS, "chosen ~ C(mode) * source + time + cost").fit().wtp("source")


@pytest.mark.parametrize("kind", ["logit", "joint", "classes"])
def test_a_segment_of_a_scenario_is_a_scenario_on_its_rows(kind, request):
    fit = request.getfixturevalue(kind)
    options = {"trips": {"cost": lambda d: d["cost"] + (d["mode"] == "car")}}
    women = TRIPS[TRIPS["female"] == 1]
    model = mode_model(women, CURVED, weights="k" if kind == "logit" else None)
    if kind == "joint":
        options |= {"persons": {"w": lambda d: d["w"] * 1.1}, "trips_per_period": 6}
        time = time_model(PERSONS[PERSONS["female"] == 1], weights="k")
        model = tum.JointTimeModeModel(time, model, on="PeID", correlations=None)
    expected_from = model.evaluate(fit.params) if kind != "classes" else None
    found = fit.scenario(by="class" if kind == "classes" else "female", **options)
    if kind == "classes":  # the classes' rows add up to the whole, by their shares
        shares = np.repeat(fit.class_shares.to_numpy(), len(found) // 2)
        total = (found[["base", "scenario"]].T * shares).T.groupby(level=1).sum()
        whole = fit.scenario(**options).filter(regex="share|welfare", axis=0)
        np.testing.assert_allclose(total.loc[whole.index], whole[["base", "scenario"]])
    else:
        np.testing.assert_allclose(
            found.loc[1], expected_from.scenario(**options), 1e-9
        )
