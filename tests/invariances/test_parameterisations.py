"""One model written in two ways has the same intervals, tests and scenarios."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from outputs import flat
from support import differences, mode_model, time_model

import tumodels as tum
from tumodels._base.bridge import family_of

pytestmark = pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")
BY_HOME = {"cov_type": "cluster", "cov_kwds": {"groups": "home"}}


@cache
def survey(size):
    """People with up to 12 trips each, in homes of two."""
    persons, trips = tum.datasets.load_example(size, seed=4)
    persons = persons.assign(
        sex=persons["PeGenF"].astype(str),
        home=persons["PeID"] // 2,
        k=1 + persons["PeID"] % 3,
    )
    trips = trips[trips.groupby("PeID")["trip"].rank(method="dense") <= 12]
    trips = trips.merge(persons[["PeID", "sex", "home"]])
    return persons, trips.assign(female=(trips["sex"] == "female") * 1)


def answers(fit, smaller, change, hypothesis):
    found = {
        "delta": fit.values_of_time("sex"),
        "score": fit.values_of_time(method="score"),
        "value_test": fit.value_test(hypothesis, method="score"),
        "segment_test": fit.segment_test("sex", method="score"),
        "scenario": fit.scenario(**change),
        "elasticities": fit.elasticities(),
        "score test": list(fit.compare_score_test(smaller)),
        "adjusted LR": list(fit.compare_lr_test(smaller)),
    }
    return flat(found)


def assert_same(first, second, rtol=1e-4):
    """The ends of a score interval are searched for to 5 millionths of an error."""
    assert np.isfinite(first.filter(like="score: ")).all()
    pd.testing.assert_series_equal(first, second, rtol=rtol, atol=rtol / 10)


def of_trips(size, more="", **options):
    formula = "chosen ~ C(mode) + time + cost"
    fit, smaller = (
        mode_model(survey(size)[1], text, **options).fit(**BY_HOME)
        for text in (formula + more + " + time:female", formula + more)
    )
    change = {"trips": {"cost": lambda d: 1.2 * d["cost"]}}
    return answers(fit, smaller, change, "VTTS[car] = 100")


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (70, {}),
        (150, {"nests": {"slow": ["walk", "bike"]}}),
        (150, {"scale": "~ female"}),
    ],
)
def test_preference_space_and_wtp_space(size, options):
    assert_same(of_trips(size, **options), of_trips(size, space="wtp", **options))


def test_a_well_determined_vtts_rejects_a_far_value_in_wtp_space():
    model = mode_model(survey(150)[1], "chosen ~ C(mode) + time + cost", space="wtp")
    row = model.fit(**BY_HOME).value_test("VTTS[car] = 100", method="score").iloc[0]
    assert row["pvalue"] < 1e-4
    assert row["ci_upper"] < row["estimate"] + 5 * row["std_err"]


@pytest.mark.parametrize("test", ["lr", "score", "wald"])
def test_a_joint_test_in_any_basis_where_few_clusters_inform_it(test):
    trips = survey(70)[1]
    trips = trips[trips["PeID"] < 45]
    trips = trips[(trips["mode"] != "bike") | trips["chosen"] | (trips["PeID"] < 9)]
    spellings = [
        ("C(mode) + C(mode):time", "preference"),
        ("C(mode) * time", "preference"),
        ("C(mode, Treatment('pt')) * time", "preference"),
        ("C(mode, Sum) * time", "preference"),
    ]
    if test != "wald":  # which is about the parameters as they are written
        spellings.append(("C(mode) + C(mode):time", "wtp"))
    found = []
    for terms, space in spellings:
        fits = (
            mode_model(trips, f"chosen ~ {x} + cost", person="PeID", space=space).fit()
            for x in ("C(mode) + time", terms)
        )
        table = tum.lr_test(*fits, test=test)
        found.append(table[["statistic", "pvalue"]].iloc[-1].to_numpy(float))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=1e-5)


def of_people(size, formula, smaller="~ 1", **options):
    persons = survey(size)[0]
    fit, smaller = (
        time_model(persons, text, weights="k", **options).fit(**BY_HOME)
        for text in (formula, smaller)
    )
    return answers(fit, smaller, {"persons": {"w": lambda d: 1.1 * d["w"]}}, "VoL = 12")


@pytest.mark.parametrize("size", [120, 300])
def test_the_two_links_where_they_are_one_model(size):
    formula = "Phi + phi_Ef1 ~ C(sex)"
    assert_same(of_people(size, formula), of_people(size, formula, link="log"))


@cache
def near_the_wage():
    """People whose theta_w is so near 0 that its interval has both signs."""
    persons = survey(120)[0]
    model = time_model(persons, activities=[], expenses=[])
    table = model.evaluate({"theta_w": -0.06, "Phi": 0.25, "sigma_Tw": 5}).simulate(1)
    return table.assign(Tw=table["Tw"].abs())


def by_sex(reference, link):
    formula = f"~ C(sex, Treatment({reference!r}))"
    return time_model(near_the_wage(), formula, activities=[], expenses=[], link=link)


def score_answers(fit):
    return flat(
        {
            "score": fit.values_of_time("sex", method="score"),
            "value_test": fit.value_test("VTAW", "sex", method="score"),
            "segment_test": fit.segment_test("sex", method="score"),
        }
    )


@pytest.mark.filterwarnings("ignore::tumodels.DataWarning")
def test_a_score_interval_takes_theta_w_through_0_under_the_log_link():
    plain = by_sex("female", "identity").fit(**BY_HOME)
    vtaw = plain.values_of_time("sex", method="score").xs("VTAW", level=1)
    assert (vtaw["estimate"] < 0).all()
    assert (vtaw["ci_upper"] > 0).all()
    expected = score_answers(plain)
    for reference in ("female", "male"):
        assert_same(score_answers(by_sex(reference, "log").fit(**BY_HOME)), expected)


@pytest.mark.filterwarnings("ignore::tumodels.DataWarning")
@pytest.mark.parametrize("kind", ["lee", "effects", "classes"])
def test_the_two_links_in_a_larger_model(kind):
    persons, trips = survey(120)
    trips = trips[trips.groupby("PeID")["trip"].rank(method="dense") <= 4]
    if kind == "classes":
        base = time_model(persons, activities=[], expenses=[])
        few, many = (
            base.evaluate({"theta_w": theta_w, "Phi": 0.35, "sigma_Tw": 2}).simulate(0)
            for theta_w in (-0.5, -0.05)
        )
        persons = few.assign(Tw=few["Tw"].mask(few["PeID"] % 3 == 0, many["Tw"]))
    found = []
    for link in ("identity", "log"):
        time = time_model(persons, "Phi ~ sex", activities=[], expenses=[], link=link)
        if kind == "classes":
            model = tum.LatentClassModel(time, specific=["theta_w"])
        else:
            options = {"random": {"time": "normal"}} if kind == "effects" else {}
            mode = mode_model(trips, "chosen ~ time + cost", person="PeID", **options)
            model = tum.JointTimeModeModel(time, mode, on="PeID")
        table = model.fit().value_test("VoL = 8", method="score")
        found.append(flat({"score": table}))
    assert_same(*found, rtol=5e-3 if kind == "effects" else 1e-4)


@pytest.mark.parametrize("left", ["Phi + phi_Ef1", "sigma_Tw"])
def test_reference_levels_and_origins_under_the_log_link(left):
    first, second = (
        of_people(300, f"{left} ~ {age} + {sex}", f"{left} ~ {age}", link="log")
        for age, sex in (
            ("I(PeAge - 30)", "C(sex)"),
            ("I(PeAge - 50)", "C(sex, Treatment('male'))"),
        )
    )
    assert_same(first, second)


@pytest.mark.parametrize("test", ["lr", "score"])
def test_separate_models_of_segments_under_the_two_links(test):
    persons = survey(300)[0].assign(old=lambda d: d["PeAge"] > 42)
    first, second = (
        tum.compare_segmentations(
            time_model(persons, "Phi ~ old", link=link), "sex", test=test, **BY_HOME
        ).tests.iloc[-1]["statistic"]
        for link in ("identity", "log")
    )
    assert first == pytest.approx(second, rel=1e-5)


@pytest.mark.parametrize("distribution", ["normal", "-lognormal"])
def test_a_mixed_logit_is_tested_in_preference_space(distribution):
    model = mode_model(
        survey(70)[1],
        "chosen ~ time + cost",
        person="PeID",
        random={"time": distribution},
        space="wtp",
    )

    def in_preference_space(params):
        valuation, scale, sd = params
        if distribution == "normal":
            return np.array([scale * valuation, scale, scale * sd])
        return np.array([valuation + np.log(scale), scale, sd])

    params = np.array([-0.2, 0.4, 0.3])
    np.testing.assert_allclose(
        family_of(model).observations.likelihood.canonical_jacobian(params),
        differences(in_preference_space, params, np.full(3, 1e-6)),
        atol=1e-8,
    )
