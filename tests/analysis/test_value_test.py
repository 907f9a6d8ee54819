"""Tests of expressions in the values of time, against calculations by hand."""

from functools import cache

import numpy as np
import pandas as pd
import panels
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import differences, mode_model, reloaded, time_model

import tumodels as tum
from tumodels._base.bridge import fit_of
from tumodels._postestimation.contrasts.expressions import parse
from tumodels._postestimation.contrasts.value_test import ValueExpressions

close = np.testing.assert_allclose
METHODS = {
    "delta": {},
    "score": {},
    "krinsky-robb": {"nrep": 200, "seed": 1},
    "bootstrap": {"nrep": 25, "seed": 1},
}
OUTSIDE = {"car": (10.0, 0.8), "pt": (7.0, 0.6)}
NAMES = ["VoL", "VTTS[pt]", "VTTS[pt, wait]", "VTTS[park + ride]", "VTTS[a] - (b)]"]
VALUES = dict(zip(NAMES, [2.0, 3.0, 5.0, 7.0, 11.0], strict=True))


@cache
def small_fit():
    persons = tum.datasets.load_example(150, seed=3)[0]
    return time_model(persons, activities=[]).fit(cov_type="HC0")


@pytest.mark.parametrize(
    ("text", "value", "null"),
    [
        ("VoL - VTTS[pt] - VTTS[pt, wait]", -6, 0),
        ("VTTS[ pt,wait ]/VTTS[pt]/VoL == 1.5e0", 5 / 6, 1.5),
        ("-(VoL + 1) * −VTTS[park + ride] = -1/2", 21, -0.5),
        ("VTTS[a] - (b)] - VoL", 9, 0),
        ("4 = VoL + VTTS[pt] * 2", 8, 4),
        ("VoL = 2 * VTTS[pt]", -4, 0),
    ],
)
def test_text_is_read_as_arithmetic(text, value, null):
    (hypothesis,) = parse(text, NAMES)
    assert (hypothesis.term.at(VALUES), hypothesis.null) == pytest.approx((value, null))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vol - 1", "Did you mean 'VoL'"),
        ("VTTS[p]", r"Did you mean 'VTTS\[pt\]'"),
        ("abs(VoL)", "no value 'abs'"),
        ("VoL.real", "'.' is not allowed"),
        ("VoL ** 2", "missing before '\\*'"),
        ("VoL > 1", "'>' is not allowed"),
        ("2 VoL", "a sign is missing"),
        ("(VoL", "not closed"),
        ("VoL = 1 = 2", "out of place"),
        ("VoL = 1, VoL = 2", "as a list"),
        ("1 = 2", "names no value"),
        ("VoL / 0", "divides by 0"),
        ("", "missing at the end"),
        ("(" * 999, "more than 200"),
        ([], "string or a list"),
        (3, "string or a list"),
    ],
)
def test_other_text_is_refused(text, message):
    with pytest.raises(tum.SpecificationError, match=message):
        parse(text, NAMES)


@given(
    st.lists(st.text("ab []()+-,=/", min_size=1), min_size=2, max_size=2, unique=True)
)
def test_any_mode_can_be_named(modes):
    names = [f"VTTS[{mode}]" for mode in modes]
    (hypothesis,) = parse(f"{names[0]} / {names[1]} = 2", names)
    assert hypothesis.term.at(dict(zip(names, [3.0, 4.0], strict=True))) == 0.75


def test_a_difference_and_a_ratio_by_hand(mode_fit, joint_fit):
    car, pt = (f"C(mode)[{mode}]:time" for mode in ("car", "pt"))
    names = list(mode_fit.params.index)

    def by_hand(params):
        b = dict(zip(names, params, strict=True))
        return [60 * (b[car] - b[pt]) / b["cost"], b[car] / b[pt]]

    params = mode_fit.params.to_numpy()
    gradient = differences(by_hand, params, 1e-5 * mode_fit.bse.to_numpy())
    covariance = gradient @ mode_fit.cov_params().to_numpy() @ gradient.T
    texts = ["VTTS[car] - VTTS[pt]", "VTTS[car] / VTTS[pt] = 2"]
    table = mode_fit.value_test(texts)
    errors = np.sqrt(covariance.diagonal())
    assert list(table) == ["estimate", "std_err", "ci_lower", "ci_upper", "pvalue"]
    close(table[["estimate", "std_err"]].T, [by_hand(params), errors], 1e-6)
    z = (np.array(by_hand(params)) - [0, 2]) / errors
    close(table["pvalue"], 2 * stats.norm.sf(np.abs(z)), 1e-4)
    close(ValueExpressions(fit_of(mode_fit), texts).covariance(), covariance, 1e-6)
    same = [
        "VTAT[pt] - VTAT[car]",
        "VTTS[car] = VTTS[pt]",
        "VoL - VTAT[car] - VTTS[pt]",
    ]
    table = joint_fit.value_test(same)
    close(table, [table.iloc[0]] * 3, 1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_lone_name_is_its_row_of_the_values(method):
    options = {"method": method, "vtts": {"car": OUTSIDE["car"]}, **METHODS[method]}
    for more in ({"by": "PeGenF", "population": True}, {"relative": True})[
        : 2 - (method == "bootstrap")
    ]:
        expected = small_fit().values_of_time(**options, **more)
        names = list(expected.index.unique(-1))
        found = small_fit().value_test([f"{n} = 1" for n in names], **options, **more)
        close(found.iloc[:, :4], expected, 1e-5, 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("text", ["VoL", "VoL / VTTS[car]"])
def test_the_pvalue_is_the_level_at_which_the_interval_reaches_the_null(method, text):
    options = {"method": method, "vtts": OUTSIDE, **METHODS[method]}
    options["population"] = text != "VoL"
    ends = small_fit().value_test(text, alpha=0.3, **options).iloc[0, 2:4]
    table = small_fit().value_test([f"{text} = {end}" for end in ends], **options)
    close(table["pvalue"], 0.3, 1e-3)


@pytest.mark.parametrize("method", ["score", "krinsky-robb"])
def test_rewriting_leaves_the_pvalue(mode_fit, method):
    ratio = mode_fit.value_test("VTTS[car] / VTTS[pt]").iloc[0]
    null = ratio["estimate"] + ratio["std_err"]
    texts = [f"VTTS[car] = {null} * VTTS[pt]", f"VTTS[car] / VTTS[pt] = {null}"]
    texts.append(f"VTTS[pt] / VTTS[car] = 1 / {null}")
    pvalues = mode_fit.value_test(texts, method=method, **METHODS[method])["pvalue"]
    assert 0.02 < pvalues.iloc[0] < 0.98
    close(pvalues, pvalues.iloc[0], 1e-4 if method == "score" else 1e-2)


@pytest.mark.maed
def test_a_score_statistic_that_falls_again_counts_at_its_peak(maed):
    fit = time_model(maed[0]).fit()
    pvalue = fit.value_test("VoL = 2", method="score")["pvalue"].item()
    lower = fit.values_of_time(method="score", alpha=1.2 * pvalue).loc[
        "VoL", "ci_lower"
    ]
    assert lower > 2
    with pytest.warns(tum.EstimateWarning, match="no lower bound"):
        fit.values_of_time(method="score", alpha=0.9 * pvalue)


def test_outside_errors_count_once(time_fit):
    texts = ["VTAT[car] - VTAT[pt]", "VTAT[car] + VTTS[car]", "VTAT[car] - VTTS[car]"]
    error = time_fit.values_of_time().loc["VoL", "std_err"]
    table = time_fit.value_test(texts, vtts=OUTSIDE)
    close(table["std_err"], [1.0, error, np.hypot(error, 1.6)], 1e-7)


def test_one_outside_value_for_all_segments_has_one_error(time_fit):
    def covariance(car):
        fit = fit_of(time_fit)
        return ValueExpressions(
            fit, "VTTS[car]", "PeGenF", vtts={"car": car}
        ).covariance()

    close(covariance((9, 2)), [[4, 4], [4, 4]])
    close(covariance({"female": (9, 2), "male": (9, 3)}), [[4, 0], [0, 9]])


def test_the_wage_is_sampled_alone_or_for_the_population(time_fit, persons):
    texts = ["VoL - wage", "VoL - VTAW", "VoL - VTAW - wage", "VoL / wage"]
    values = time_fit.values_of_time()["std_err"]
    relative = time_fit.values_of_time(relative=True).loc["VoL", "std_err"]
    table = time_fit.value_test(texts)
    close(table["std_err"], [values["VTAW"], values["wage"], 0, relative], 1e-6)
    assert list(table["pvalue"].isna()) == [False, False, True, False]
    # Under the inverse Hessian, the people's sampling is independent of the estimates.
    vol, wage = time_fit.individual_values["VoL"], persons["w"]
    linearised = (vol - wage * vol.mean() / wage.mean()) / wage.mean()
    expected = np.sqrt(relative**2 + linearised.var(ddof=0) / len(wage))
    found = time_fit.value_test("VoL / wage", population=True)["std_err"]
    close(found, expected, 1e-6)


def test_a_null_that_the_model_rules_out():
    texts = ["VoL * VoL * VoL / wage = -0.01", "VoL * VoL * VoL / wage"]
    table = small_fit().value_test(texts, alpha=1e-6)
    assert list(table["ci_lower"]) == [0, 0]
    assert list(table["pvalue"] > 1e-6) == [False, True]


def test_a_denominator_that_may_be_zero(time_fit):
    with pytest.warns(tum.EstimateWarning, match=r"denominator of VoL / VTAT\[car\] "):
        time_fit.value_test(
            ["VoL / VTAT[car]", "VoL / wage"], vtts={"car": time_fit.vol + 0.1}
        )


def test_components_classes_and_absent_modes():
    trips = panels.panel(60, 6)
    haste = np.where(trips["PeID"] % 2, 0.3, 2.0)
    trips["wait"] = np.random.default_rng(0).uniform(0, 15, len(trips))
    utility = -0.06 * haste * trips["time"] - 0.1 * trips["wait"] - 0.6 * trips["cost"]
    trips = panels.with_choices(trips, utility)
    formula = "chosen ~ time + wait + cost"
    model = mode_model(trips, formula, time=["time", "wait"], person="PeID")
    fit = tum.LatentClassModel(model, specific=["time"]).fit(n_starts=2, seed=0)
    table = fit.value_test("VTTS[bus, time] / VTTS[bus, wait] = 1", "class")
    ratios = [fit.params[f"time[{k}]"] / fit.params["wait"] for k in (1, 2)]
    close(table["estimate"], ratios)
    assert table.index.names == ["class", None]

    without = (
        trips.groupby("trip")["chosen"].transform(lambda c: c.iloc[0]).astype(bool)
    )
    last = trips["mode"] == trips["mode"].iloc[2]
    fewer = trips.assign(kind=np.where(without, "few", "all"))[~(without & last)]
    text = f"VTTS[{trips['mode'].iloc[2]}]"
    with pytest.warns(tum.EstimateWarning, match=r"no row for .* \(few\)"):
        table = mode_model(fewer, formula).fit().value_test(text, "kind")
    assert list(table.index) == [("all", text)]


def test_results_without_data_say_so(time_fit):
    with pytest.raises(tum.DataError, match="needs the data"):
        reloaded(time_fit, remove_data=True).value_test("VoL")


@pytest.mark.parametrize("method", ["score", "krinsky-robb"])
def test_segment_test_by_other_methods(trips, persons, method):
    """With a VTTS for each gender, a difference is a ratio of two parameters."""
    female = persons.set_index("PeID")["PeGenF"].eq("female") * 1
    trips = trips.assign(female=trips["PeID"].map(female)).query("PeID <= 100")
    fit = mode_model(trips, "chosen ~ C(mode) + time + time:female + cost")
    fit = fit.fit(cov_type="HC0")
    options = {"method": method, "seed": 0}
    row = fit.segment_test("female", **options).iloc[0]
    if method == "score":
        restricted = mode_model(trips, "chosen ~ C(mode) + time + cost").fit()
        params = restricted.params.reindex(fit.params.index, fill_value=0.0)
        terms = fit.model.score_obs(params) @ fit.normalized_cov_params["time:female"]
        statistic = terms.sum() / (terms.std() * np.sqrt(len(terms)))
        close(row["pvalue"], 2 * stats.norm.sf(abs(statistic)), 1e-4)
    else:
        draws = stats.multivariate_normal(fit.params, fit.cov_params(), seed=0)
        draws = pd.DataFrame(draws.rvs(50_000), columns=fit.params.index)
        ends = (60 * draws["time:female"] / draws["cost"]).quantile([0.025, 0.975])
        close(row[["ci_lower", "ci_upper"]], ends, atol=0.2 * row["std_err"])


def test_few_draws_cannot_give_a_small_p_value(time_fit):
    frame = time_fit.value_test("VoL = 1", method="krinsky-robb", nrep=39, seed=0)
    assert frame["pvalue"].item() == 2 / 40
