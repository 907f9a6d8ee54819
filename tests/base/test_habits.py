"""What users of statsmodels try first, against its Logit where there are two modes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from support import assert_same_fit, mode_model, time_model

import tumodels as tum

WORK = {"activities": [], "expenses": []}


@pytest.fixture(scope="module")
def binary():
    """Our logit of two modes and statsmodels', their data, and a column left out."""
    rng = np.random.default_rng(3)
    wide = pd.DataFrame({"const": 1.0, "x": rng.normal(1, 1, 200)})
    wide["z"] = rng.integers(0, 2, 200)
    y = (wide @ [-0.5, 0.8, 0.6] + rng.logistic(size=200) > 0) * 1
    long = wide.loc[wide.index.repeat(2)].rename_axis("trip").reset_index()
    long["car"] = np.tile([0, 1], 200)
    long["mode"] = np.where(long["car"], "car", "bus")
    long["chosen"] = (long["car"] == np.repeat(y.to_numpy(), 2)) * 1
    ours = tum.ModeChoiceModel.from_formula(
        "chosen ~ 0 + car + car:x + car:z", long, trip="trip", mode="mode"
    )
    return ours.fit(), sm.Logit(y, wide).fit(disp=0), long, rng.normal(size=200)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median", "method": "eydx"},
        {"method": "eyex"},
        {"method": "dyex"},
        {"dummy": True},
    ],
)
def test_marginal_effects_are_statsmodels(binary, options):
    ours, theirs = (fit.get_margeff(**options) for fit in binary[:2])
    found = ours.summary_frame().loc["car"].loc[["x", "z"]]
    expected = theirs.summary_frame()
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-8)


def test_influence_and_pearson_residuals_are_statsmodels(binary):
    ours, theirs = (fit.get_influence() for fit in binary[:2])
    for name in (
        "hat_matrix_diag",
        "d_params",
        "dfbetas",
        "params_one",
        "cooks_distance",
    ):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-4
        )
    np.testing.assert_allclose(binary[0].resid_pearson[1::2], binary[1].resid_pearson)


def test_constraints_and_their_score_test_are_statsmodels(binary):
    constraint = np.array([[0, 1, -2.0]]), np.array([0.3])
    ours, theirs = (fit.model.fit_constrained(constraint) for fit in binary[:2])
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    np.testing.assert_allclose(
        ours.score_test()[:2], np.ravel(theirs.score_test()[:2]), rtol=1e-5
    )
    in_words = binary[0].model.fit_constrained("car:x - 2 * car:z = 0.3")
    assert in_words.llf == pytest.approx(theirs.llf)
    row = tum.lr_test(in_words, binary[0]).iloc[1]
    assert (row["df"], row["statistic"]) == pytest.approx(
        (1, 2 * (binary[1].llf - theirs.llf))
    )


def test_the_score_test_of_a_further_column_is_statsmodels(binary):
    ours, theirs, long, extra = binary
    found = ours.score_test(exog_extra=np.repeat(extra, 2) * long["car"])
    expected = theirs.score_test(exog_extra=extra[:, None])
    np.testing.assert_allclose(found[:2], np.ravel(expected[:2]), rtol=1e-6)


def test_hc3_is_the_jackknife(binary):
    ours, theirs = binary[:2]
    y, x = theirs.model.endog, theirs.model.exog
    without = np.array(
        [
            sm.Logit(np.delete(y, i), np.delete(x, i, 0)).fit(disp=0).params
            for i in range(200)
        ]
    )
    expected = np.sqrt(199 * without.var(axis=0))
    np.testing.assert_allclose(ours.model.fit(cov_type="HC3").bse, expected, rtol=1e-3)


def test_another_covariance_needs_no_new_fit(example, time_fit):
    groups = example[0]["PeID"] // 5
    expected = time_fit.model.fit(cov_type="cluster", cov_kwds={"groups": groups})
    found = time_fit.get_robustcov_results("cluster", groups=groups)
    assert_same_fit(found, expected)
    assert time_fit.cov_type == "nonrobust"


def test_summary2_has_the_estimates(any_fit):
    table = any_fit.summary2().tables[1]
    np.testing.assert_allclose(
        table[["Coef.", "Std.Err."]], np.c_[any_fit.params, any_fit.bse]
    )


def test_a_constraint_on_the_time_model_is_a_search_along_it(persons):
    model = time_model(persons, **WORK)
    fit = model.fit_constrained("theta_w = -Phi")
    best = optimize.minimize(
        lambda p: model.nloglike([-p[0], *p]), [0.3, 6], method="Nelder-Mead", tol=1e-9
    )
    assert fit.llf == pytest.approx(-best.fun, abs=1e-7)
    assert fit.df_model == 2
    held = time_model(persons, fixed={"theta_w": -0.3}, **WORK).fit()
    found = model.fit_constrained("theta_w = -0.3").bsejac
    np.testing.assert_allclose(found, [0, *held.bsejac], rtol=1e-5, atol=1e-9)


def test_marginal_effects_on_hours_are_differences_of_predictions(example, time_fit):
    up, down = (
        time_fit.predict(example[0].eval(f"Tc = Tc + {h}")) for h in (0.01, -0.01)
    )
    found = time_fit.get_margeff().summary_frame()["dy/dx"].xs("Tc", level="exog")
    np.testing.assert_allclose(found, (up - down).mean() / 0.02, rtol=1e-6)


def test_arrays_give_the_results_of_the_formula(persons, trips):
    persons["k"], persons["female"] = (
        1 + persons["PeID"] % 3,
        persons["PeGenF"] == "female",
    )
    expected = time_model(persons, "~ PeAge", weights="k", **WORK).fit()
    roles = {"wage": "w", "committed_time": "Tc", "committed_expenses": "Ec"}
    for read in (lambda name: persons[name], lambda name: persons[name].to_numpy()):
        columns = {
            role: read(name) for role, name in (roles | {"weights": "k"}).items()
        }
        model = tum.TimeAssignmentModel(read("Tw"), read("PeAge"), **columns)
        assert_same_fit(model.fit(), expected)
    on_left = tum.TimeAssignmentModel.from_formula(
        "Tw ~ PeAge", persons, weights=persons["k"].to_numpy(), **roles
    )
    assert_same_fit(on_left.fit(), expected)
    trips = trips.dropna(subset=["time", "cost"])
    model = tum.ModeChoiceModel(
        trips["chosen"],
        trips[["time", "cost"]],
        trip=trips["trip"],
        mode=trips["mode"],
        time="time",
        cost="cost",
        time_unit="minutes",
    )
    assert_same_fit(model.fit(), mode_model(trips, "chosen ~ time + cost").fit())


def test_the_holdout_likelihood_is_that_of_the_fit_on_its_own_rows(example, any_fit):
    persons, trips = example[0][:50], example[1].query("PeID <= 50")
    data = {"TimeAssignmentResults": persons, "ModeChoiceResults": trips}
    terms = any_fit.loglike_on(data.get(type(any_fit).__name__, (persons, trips)))
    np.testing.assert_allclose(
        terms, any_fit.model.loglikeobs(any_fit.params)[: len(terms)]
    )
    assert len(terms) in (50, trips["trip"].nunique())


def test_the_holdout_keeps_what_formulas_learnt(persons):
    fits = [
        time_model(persons[:200], f"Phi ~ {term}", **WORK).fit()
        for term in ("standardize(PeAge)", "PeAge")
    ]
    np.testing.assert_allclose(
        *(fit.loglike_on(persons[200:]) for fit in fits), rtol=1e-6
    )


def test_the_test_of_segments_is_twice_the_gain(example, time_fit):
    parts = [
        time_model(rows).fit()
        for _, rows in example[0].groupby("PeGenF", observed=True)
    ]
    row = tum.lr_test(time_fit, parts).iloc[1]
    assert row["statistic"] == pytest.approx(
        2 * (sum(p.llf for p in parts) - time_fit.llf)
    )
    assert row["df"] == time_fit.df_model
    with pytest.raises(tum.SpecificationError, match="exactly one"):
        tum.lr_test(time_fit, [parts[0], parts[0]])


def test_vuongs_statistic_follows_its_formula(persons):
    a, b = (
        time_model(persons, f"Phi ~ {x}", **WORK).fit() for x in ("PeAge", "PeGenF")
    )
    gaps = a.model.loglikeobs(a.params) - b.model.loglikeobs(b.params)
    expected = gaps.mean() / gaps.std(ddof=1) * np.sqrt(len(gaps))
    assert tum.vuong_test(a, b).statistic == pytest.approx(expected, rel=2e-3)
    assert tum.vuong_test(b, a).statistic == pytest.approx(-expected, rel=2e-3)
    with pytest.raises(tum.SpecificationError, match="nested"):
        tum.vuong_test(a, time_model(persons, **WORK).fit())


def test_elasticities_by_segment_with_errors(example, time_fit):
    table = time_fit.elasticities(by="PeGenF", method="delta")
    women = example[0].query("PeGenF == 'female'")

    def elasticity(params):
        up, down = (
            time_fit.model.predict(params, women.assign(w=women["w"] * f))["Tw"].mean()
            for f in (1.0001, 1 / 1.0001)
        )
        return np.log(up / down) / (2 * np.log(1.0001))

    gradient = optimize.approx_fprime(time_fit.params.to_numpy(), elasticity, 1e-6)
    error = np.sqrt(gradient @ time_fit.cov_params() @ gradient)
    found = table.loc[("female", "Tw", "wage"), ["estimate", "std_err"]]
    np.testing.assert_allclose(found, [elasticity(time_fit.params), error], rtol=1e-3)


def test_willingness_to_pay_by_segment(example):
    trips = example[1].merge(
        example[0][["PeID", "PeGenF"]].rename(columns={"PeGenF": "g"})
    )
    trips["female"] = (trips["g"] == "female") * 1
    fit = mode_model(trips, "chosen ~ C(mode) + time + cost + cost:female").fit()
    found = fit.wtp("time", by="female")["estimate"].abs().groupby(level=0).mean()
    b = fit.params
    expected = b["time"] / np.array([b["cost"], b["cost"] + b["cost:female"]])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
