"""No output depends on which mode, or which level of a category, is the reference."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from support import mode_model, reloaded, time_model

import tumodels as tum

MODES = ["bus", "car", "none", "walk"]
REFERENCES = [
    {"mode": "bus", "seat": "basic", "sex": "f"},
    {"mode": "none", "seat": "none", "sex": "m"},
    {"mode": "walk", "seat": "soft", "sex": "m"},
]
RICHER = {"income": lambda d: d["income"] + 1}
BETTER = {
    "time": lambda d: 0.9 * d["time"],
    "seat": lambda d: d["seat"].mask(d["mode"] == "bus", "soft"),
}
pytestmark = pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")


def sample(size):
    """Trips with an opt-out that has its own seat, and a walk that costs nothing."""
    rng = np.random.default_rng(3)
    d = pd.DataFrame({"trip": np.repeat(range(size), 4), "mode": MODES * size})
    d["id"] = d["trip"] // 6
    travels = d["mode"] != "none"
    d["time"] = rng.uniform(10, 60, len(d)) * travels
    d["cost"] = rng.uniform(1, 9, len(d)) * d["mode"].isin(["bus", "car"])
    d["seat"] = np.where(travels, rng.choice(["basic", "soft"], len(d)), "none")
    d["income"] = rng.uniform(1, 4, size)[d["id"]]
    d["sex"] = np.where(d["id"] % 2, "f", "m")
    d["car"] = 1 * (d["mode"] == "car")
    d["others"] = 1 - d["car"]
    keen = rng.choice([0.5, 1.5], size)[d["id"]]
    utility = -0.05 * keen * d["time"] - 0.3 * d["cost"] + 0.6 * (d["seat"] == "soft")
    utility += 0.3 * d["income"] * d["car"] - 2 * ~travels - d["mode"].eq("walk")
    utility += rng.gumbel(size=len(d))
    return d.assign(chosen=utility == utility.groupby(d["trip"]).transform("max"))


SMALL, LARGE = sample(90), sample(360)


def coded(data, references):
    def first(name, level):
        others = sorted(set(data[name]) - {level})
        return pd.Categorical(data[name], [level, *others])

    return data.assign(**{name: first(name, x) for name, x in references.items()})


def model(terms, references=REFERENCES[0], data=SMALL, **options):
    return mode_model(coded(data, references), f"chosen ~ {terms}", **options)


def scenario(fit, changes, **options):
    """The table of a scenario, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = fit.scenario(trips=changes, **options).to_frame()
    return table, [str(item.message) for item in caught]


def assert_same(ours, theirs, rtol=1e-5):
    for name, table in ours.items():
        first, second = (pd.DataFrame(t).sort_index() for t in (table, theirs[name]))
        pd.testing.assert_frame_equal(
            first, second, check_like=True, rtol=rtol, atol=rtol / 100, obj=name
        )


def identified(fit, data, method="delta"):
    """Outputs that the data identifies, some with their intervals."""
    seat = fit.wtp("seat")
    sign = 1 if "soft" in seat.index.get_level_values(0) else -1
    richer, said = scenario(fit, RICHER, method=method)
    assert np.isnan(richer.loc["welfare", "scenario"])
    assert ["only differences" in text for text in said] == [True]
    logsums = [
        fit.predict(table, which="logsum") for table in (data.assign(**BETTER), data)
    ]
    return {
        "values": fit.values_of_time(),
        "seat": seat.droplevel(0)[["estimate", "std_err"]] * [sign, 1],
        "richer": richer,
        "better": scenario(fit, BETTER, method=method)[0],
        "no opt-out": scenario(fit, data[data["mode"] != "none"])[0],
        "elasticities": fit.elasticities(attributes="income"),
        "logsums": logsums[0] - logsums[1],
    }


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("C(mode) * income + C(mode) * time + I(cost / income) + seat", {}),
        ("C(mode) + C(mode):income + C(seat) * time + cost", {"space": "wtp"}),
        ("C(mode) + C(seat):income + C(mode) * cost + time + C(seat)", {}),
        (
            "C(mode) + time + cost + C(mode):C(seat)",
            {"scale": "~ income", "nests": {"motor": ["bus", "car"]}},
        ),
    ],
)
def test_outputs_under_each_reference(terms, options):
    first, *others = (
        identified(model(terms, references, **options).fit(), SMALL)
        for references in REFERENCES
    )
    assert not any("none" in label for label in first["values"].index)
    for other in others:
        assert_same(other, first, 1e-4)


@pytest.mark.parametrize("kind", ["mixed", "classes"])
def test_people_who_differ(kind):
    outputs = []
    for references in REFERENCES[:2]:
        terms = "C(mode) * income + time + cost + seat"
        if kind == "mixed":
            random = {"time": "normal"}
            fit = model(terms, references, LARGE, person="id", random=random).fit()
        else:
            base = model(terms, references, LARGE, person="id")
            fit = tum.LatentClassModel(base, specific=["time"]).fit(n_starts=2)
        outputs.append(identified(fit, LARGE, None))
        assert list(fit.vtts.sort_index().index) == ["bus", "car", "walk"]
    assert_same(*outputs, 1e-3)


def test_joint_and_pooled_fits(persons):
    people = persons.head(60).assign(id=range(60))
    outputs = []
    for references in REFERENCES[:2]:
        modes = model("C(mode) * income + time + cost + seat", references, LARGE)
        joint = tum.JointTimeModeModel(
            time_model(people), modes, on="id", correlations=[("Tw", "car")]
        ).fit()
        assert sorted(joint.vtat.index) == ["bus", "car", "walk"]
        richer = scenario(joint, RICHER, trips_per_period=1)[0]
        assert richer.loc[["welfare[travel]", "welfare"], "scenario"].isna().all()
        other = LARGE.assign(income=LARGE["income"] + LARGE["id"] % 3)
        imputed = model("C(mode) * income + time + cost + seat", references, other)
        outputs.append(
            {
                "values": joint.values_of_time(),
                "richer": richer,
                "better": scenario(joint, BETTER, trips_per_period=1)[0],
                "pooled": tum.pool([modes.fit(), imputed.fit()]).values_of_time(),
            }
        )
    assert list(outputs[0]["pooled"].index) == ["VTTS[bus]", "VTTS[car]", "VTTS[walk]"]
    assert_same(*outputs, 1e-3)


@pytest.mark.parametrize(
    "term",
    ["car:income", "others:income", "I(income * (mode != 'car'))", "car:I(-income)"],
)
def test_a_hand_made_dummy_times_a_trait(term):
    """Each is the logit in which income raises the car's utility alone."""
    plain = model("C(mode) + car:income + time + cost").fit().params

    def utilities(income=SMALL["income"], time=SMALL["time"]):
        constants = [0, *(plain[f"C(mode)[T.{mode}]"] for mode in MODES[1:])]
        rest = plain["car:income"] * SMALL["car"] * income + plain["time"] * time
        rest += plain["cost"] * SMALL["cost"]
        return rest.to_numpy().reshape(-1, 4) + constants

    def shares(income):
        return softmax(utilities(income), axis=1).mean(axis=0)

    fit = reloaded(model(f"C(mode) + {term} + time + cost").fit())
    rows = [f"share[{mode}]" for mode in MODES]
    richer = scenario(fit, pd.Series(RICHER))[0]["scenario"]
    np.testing.assert_allclose(richer[rows], shares(SMALL["income"] + 1), rtol=1e-5)
    assert np.isnan(richer["welfare"])
    low, high = (np.log(shares(SMALL["income"] * np.exp(h))) for h in (-1e-5, 1e-5))
    elasticities = fit.elasticities(attributes="income").loc[rows, "income"]
    np.testing.assert_allclose(elasticities, (high - low) / 2e-5, rtol=1e-4)
    with pytest.raises(tum.SpecificationError, match="only differences of utility"):
        fit.wtp("income")
    assert "No VTTS from" not in fit.summary().extra_txt  # the refusal leaves no trace
    quicker = {"time": SMALL["time"] / 2}
    gain = logsumexp(utilities(**quicker), axis=1) - logsumexp(utilities(), axis=1)
    welfare = fit.scenario(trips=quicker).loc["welfare", "scenario"]
    assert welfare == pytest.approx(-gain.mean() / plain["cost"], rel=1e-5)


def test_a_trait_that_is_a_category():
    fits = [model("C(mode) * C(sex) + time + cost", r).fit() for r in REFERENCES]
    for fit in fits:
        assert np.isnan(scenario(fit, {"sex": "m"})[0].loc["welfare", "scenario"])
    params, men = fits[0].params, (SMALL["sex"] == "m").mean()
    car = params["C(mode)[T.car]"] + men * params["C(mode)[T.car]:C(sex)[T.m]"]
    for fit in fits:
        values = fit.wtp("mode")["estimate"]
        assert "none" not in values.index
        difference = values["car"] - values.get("bus", 0)
        assert difference == pytest.approx(-car / params["cost"], rel=1e-5)


def test_a_trait_that_multiplies_the_constants():
    options = {"multipliers": {"C(mode)": "~ income"}}
    fits = [model("C(mode) + time + cost", r, **options).fit() for r in REFERENCES[:2]]
    tables = [{"richer": scenario(fit, RICHER)[0]} for fit in fits]
    assert np.isnan(tables[0]["richer"].loc["welfare", "scenario"])
    assert_same(*tables, 1e-4)


def test_a_trait_that_only_divides_the_cost_keeps_its_welfare():
    first, second = (
        model("C(mode) + time + I(cost / income)", references)
        .fit()
        .scenario(trips=RICHER)
        .loc["welfare", "scenario"]
        for references in REFERENCES[:2]
    )
    assert first > 0
    assert first == pytest.approx(second)


def test_the_elasticity_in_a_trait_of_the_membership():
    base = model("C(mode) + time + cost", data=LARGE, person="id")
    classes = tum.LatentClassModel(base, specific=["time"], membership="~ income")
    fit = classes.fit(n_starts=2)
    low, high = (
        fit.predict(LARGE.assign(income=LARGE["income"] * np.exp(h)))[2::4].mean()
        for h in (-1e-4, 1e-4)
    )
    elasticity = fit.elasticities(attributes="income").loc["share[none]", "income"]
    assert elasticity == pytest.approx(np.log(high / low) / 2e-4, rel=1e-4)
