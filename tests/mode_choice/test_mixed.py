"""The mixed logit's likelihood and its search, against plain quadrature."""

import tracemalloc

import numpy as np
import pytest
from panels import (
    UTILITY,
    by_person,
    columns,
    grid,
    logsums,
    mixed_model,
    panel,
    tastes,
    varied,
    with_choices,
)
from scipy import stats
from scipy.special import logsumexp
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_derivatives, changed, mode_model
from threadpoolctl import threadpool_limits

import tumodels as tum
from tumodels._fit import fit_warnings
from tumodels._integration import accuracy, likelihood

DATA = varied(panel(150))
CAR, BOTH = "C(mode)[T.car]", {"C(mode)[T.car]": "normal", "cost": "-lognormal"}
CONSTANTS = {CAR: 0.4, "C(mode)[T.rail]": -0.2, "C(mode)[T.walk]": 0.1}
NEST = ["bus", "rail"]


def rest(x):
    return -0.2 * x["rail"] + 0.1 * x["walk"]


# The options, the parameters, and the utility at two independent normals.
CASES = {
    "correlated": (
        {"random": BOTH, "correlated": True},
        {"time": -0.06, "cost": -0.7, f"sd_{CAR}": 1.2, "sd_cost": 0.6}
        | {f"rho_{CAR}_cost": 0.6},
        lambda x, a, b: (
            rest(x)
            + (0.4 + 1.2 * a) * x["car"]
            - 0.06 * x["time"]
            - np.exp(-0.7 + 0.6 * (0.6 * a + 0.8 * b)) * x["cost"]
        ),
    ),
    "constants alone": (
        {"random": {CAR: "normal", "C(mode)[T.rail]": "normal"}},
        {"time": -0.06, "cost": -0.5, f"sd_{CAR}": 1.2, "sd_C(mode)[T.rail]": 2.0},
        lambda x, a, b: (
            rest(x)
            + (0.4 + 1.2 * a) * x["car"]
            + 2 * b * x["rail"]
            - 0.06 * x["time"]
            - 0.5 * x["cost"]
        ),
    ),
    "nests and a scale": (
        {
            "random": {CAR: "normal", "time": "normal"},
            "nests": {"public": NEST},
            "scale": "~ C(source)",
        },
        {"time": -0.06, "cost": -0.5, "scale:C(source)[T.stated]": 0.3}
        | {"lambda_public": 0.6, f"sd_{CAR}": 1.2, "sd_time": 0.02},
        lambda x, a, b: (
            np.exp(0.3 * (x["source"] == "stated"))
            * (
                rest(x)
                + (0.4 + 1.2 * a) * x["car"]
                + (0.02 * b - 0.06) * x["time"]
                - 0.5 * x["cost"]
            )
        ),
    ),
    "money space": (
        {"random": {"time": "-lognormal", "scale": "lognormal"}, "space": "money"},
        {"time": -2.1, "scale": -0.7, "sd_time": 0.4, "sd_scale": 0.5},
        lambda x, a, b: (
            np.exp(-0.7 + 0.5 * b)
            * (
                rest(x)
                + 0.4 * x["car"]
                - np.exp(-2.1 + 0.4 * a) * x["time"]
                - x["cost"]
            )
        ),
    ),
}


@pytest.fixture(scope="module")
def fit():
    return mixed_model(DATA, BOTH, correlated=True).fit()


@pytest.mark.parametrize("case", CASES)
def test_integrals_predictions_and_derivatives(case):
    options, params, utility = CASES[case]
    model, (points, weights) = mixed_model(DATA, **options), grid(2)
    nest = NEST if "nests" in options else ()
    log_p, log_sums = logsums(DATA, utility(columns(DATA), *points), nest, 0.6)
    expected = logsumexp(by_person(DATA, log_p), b=weights, axis=1)
    found = model.evaluate(CONSTANTS | params)
    assert 0 < found.llf_error < 0.1
    assert found.llf == pytest.approx(expected.sum(), abs=4 * found.llf_error)
    terms = model.loglikeobs(found.params)
    assert np.linalg.norm(terms - expected) < 2 * found.llf_error
    assert terms.sum() == pytest.approx(found.llf, rel=1e-12)
    np.testing.assert_allclose(found.predict(), np.exp(log_p) @ weights, atol=1e-5)
    np.testing.assert_allclose(
        found.predict(which="logsum")[DATA["trip"]], log_sums @ weights, atol=1e-5
    )
    assert_derivatives(model, found.params * 1.01)


@pytest.mark.parametrize(
    "options",
    [
        {"space": "money"},
        {"space": "money", "scale": "~ C(source)", "nests": {"public": NEST}},
        {"nests": {"a": NEST, "b": ["car", "walk"]}, "common_lambda": True},
    ],
)
def test_derivatives_with_no_mixing(options):
    found = mode_model(DATA, UTILITY, **options).fit()
    assert found.converged and found.llf_error == 0
    assert_derivatives(found.model, found.params * 1.05)


def test_money_space_is_the_same_model():
    plain, money = (
        mode_model(DATA, UTILITY, space=s).fit() for s in ("preference", "money")
    )
    assert money.llf == pytest.approx(plain.llf, abs=1e-9)
    scale = -plain.params["cost"]
    np.testing.assert_allclose(money.params, [*plain.params[:-1] / scale, scale], 1e-7)
    np.testing.assert_allclose(money.values_of_time(), plain.values_of_time(), 1e-6)
    wtp = plain.wtp("time").iloc[0, :2]
    np.testing.assert_allclose(wtp, [money.params["time"], money.bse["time"]], 1e-6)


def test_a_scale_is_a_factor_on_the_data():
    found = mode_model(DATA, "chosen ~ time + cost", scale="~ C(source)").fit()
    factor = np.exp(found.params.iloc[-1] * (DATA["source"] == "stated"))
    scaled = DATA.assign(time=DATA["time"] * factor, cost=DATA["cost"] * factor)
    same = mode_model(scaled, "chosen ~ time + cost").fit()
    assert found.llf == pytest.approx(same.llf, abs=1e-9)
    np.testing.assert_allclose(found.predict(), same.predict(), 1e-7)
    plain = mode_model(DATA, "chosen ~ time + cost").fit()
    assert found.compare_lr_test(plain).df == 1


def test_a_common_lambda_is_two_equal_ones():
    nests = {"a": NEST, "b": ["car", "walk"]}
    common = mode_model(DATA, UTILITY, nests=nests, common_lambda=True).fit()
    held = dict.fromkeys(["lambda_a", "lambda_b"], common.params["lambda"])
    same = mode_model(DATA, UTILITY, nests=nests, fixed=held).fit()
    assert common.llf == pytest.approx(same.llf, abs=1e-9)
    assert mode_model(DATA, UTILITY, nests=nests).fit().compare_lr_test(common).df == 1


def test_the_fit_repeats_and_finds_the_truth(fit):
    truth = [0.4, 0, 0, -0.06, -0.7, 1.2, 0.6, 0.5]
    assert fit.converged and fit.cov_type == "nonrobust" and fit.nobs == 900
    assert (np.abs(fit.params - truth) < 3 * fit.bse).all()
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, rel=1e-12)
    assert np.abs(fit.model.score(fit.params) * fit.bse).max() < 1e-3
    assert fit.score_obsv.shape == (150, 8)
    np.testing.assert_array_equal(fit.model.fit().params, fit.params)


def test_a_numpy_seed_is_that_number():
    model = mixed_model(DATA, {CAR: "normal"})
    plain, numpys, other = (model.fit(seed=s).llf for s in (3, np.int64(3), 4))
    assert plain == numpys != other


def test_the_likelihood_forgets_earlier_calls(fit):
    used, new = (mixed_model(DATA, BOTH, correlated=True) for _ in range(2))
    for factor in (1.05, 1 + 1e-12):
        used.score(fit.params * factor)
    np.testing.assert_array_equal(used.score(fit.params), new.score(fit.params))


def test_results_hold_the_users_model_with_their_own_draws():
    model = mixed_model(DATA, {CAR: "normal"})
    model.label = "mine"
    found = model.fit()
    assert type(found.model) is type(model) and found.model.label == "mine"
    with pytest.raises(ValueError, match="read-only"):
        found.exog[:] = 0


@pytest.mark.slow
def test_the_error_is_the_spread_over_seeds():
    model = mixed_model(DATA, BOTH)
    fits = [model.fit(draws=32, seed=seed) for seed in range(25)]
    ratio = np.std([f.llf for f in fits], ddof=1) / np.mean([f.llf_error for f in fits])
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], 24) / 24)
    assert low < ratio < high


def test_a_cap_on_the_points_is_told(monkeypatch):
    for module in (accuracy, likelihood, fit_warnings):
        monkeypatch.setattr(module, "TARGET", 1e-4)
    monkeypatch.setattr(accuracy, "_MOST_WORK", 2**24)
    monkeypatch.setattr(likelihood, "_MOST", 128)
    with pytest.warns(tum.EstimateWarning, match="cap on the draws"):
        mixed_model(DATA, BOTH).fit()


@pytest.mark.filterwarnings("ignore:The likelihood is not concave")
@pytest.mark.slow
def test_memory_does_not_grow_with_the_points():
    model, peaks = mixed_model(DATA[DATA["PeID"] <= 8], {CAR: "normal"}), []
    start = CONSTANTS | {"time": -0.06, "cost": -0.5, f"sd_{CAR}": 1}
    for draws in (2**14, 2**16):
        tracemalloc.start()
        model.fit(start, maxiter=0, draws=draws, warn_convergence=False)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.slow
def test_ten_random_coefficients():
    frame, names = panel(150, 12, extra=10), [f"x{i}" for i in range(10)]
    beta = 0.5 + 0.7 * tastes(frame, 10)
    frame = with_choices(frame, (beta.T * frame[names]).sum(axis=1))
    found = tum.ModeChoiceModel.from_formula(
        "chosen ~ " + " + ".join(names),
        frame,
        trip="trip",
        mode="mode",
        person="PeID",
        random=dict.fromkeys(names, "normal"),
    ).fit()
    assert found.converged and found.llf_error < 0.1
    assert (np.abs(found.params - np.repeat([0.5, 0.7], 10)) < 3.5 * found.bse).all()


@pytest.mark.parametrize(("people", "trips"), [(1500, 1), (25, 500)])
@pytest.mark.slow
def test_one_trip_each_and_very_many(people, trips):
    frame = panel(people, trips)
    beta = -0.08 + 0.05 * tastes(frame, 1)[0]
    frame = with_choices(frame, beta * frame["time"] - 0.5 * frame["cost"])
    found = mixed_model(frame, {"time": "normal"}, "chosen ~ time + cost").fit()
    x, (points, weights) = columns(frame), grid(1, 301 if trips > 1 else 41)

    def llf(params):
        utility = (params[0] + params[2] * points) * x["time"] + params[1] * x["cost"]
        return logsumexp(by_person(frame, logsums(frame, utility)[0]), 1, weights).sum()

    # A step of one standard error along the ridge loses 0.5, on either side.
    params, step = (
        found.params.to_numpy(),
        found.cov_params().iloc[2] / found.bse.iloc[2],
    )
    low, top, high = (llf(params + k * 0.25 * step.to_numpy()) for k in (-1, 0, 1))
    assert found.llf == pytest.approx(top, abs=max(4 * found.llf_error, 1e-6))
    assert (2 * top - low - high) * 16 == pytest.approx(1, abs=0.02)
    assert abs(high - low) * 2 < 0.05


def test_a_draw_belongs_to_a_trip_without_a_person():
    frame = DATA[DATA["PeID"] <= 60]
    options = {"random": {"time": "normal"}, "fixed": {"sd_time": 0.03}}
    alone, named = (
        mixed_model(frame, person=p, **options).fit() for p in (None, "trip")
    )
    assert alone.llf == named.llf and len(alone.individual_coefficients) == 360


def test_a_spread_of_zero_is_a_boundary():
    frame = panel(120)
    frame = with_choices(frame, -0.06 * frame["time"] - 0.5 * frame["cost"], seed=2)
    plain = mode_model(frame, UTILITY, person="PeID").fit()
    with pytest.warns(ConvergenceWarning, match="boundary of sd_time"):
        found = mixed_model(frame, {"time": "normal"}).fit()
    assert found.params["sd_time"] == 0 and found.mle_retvals["status"] == "boundary"
    assert found.llf == pytest.approx(plain.llf, abs=1e-6)
    assert (np.abs(found.params[:-1] - plain.params) < 1e-3 * plain.bse).all()
    np.testing.assert_allclose(
        found.bse[:-1],
        plain.model.fit(cov_type="HC0").normalized_cov_params.to_numpy().diagonal()
        ** 0.5,
        1e-4,
    )
    assert found.compare_lr_test(plain).pvalue > 0.49
    spreads = found.bootstrap(20, seed=1)[2][:, -1]  # replicates may leave it
    assert len(spreads) == 20 and spreads.min() == 0 < spreads.max()


def test_a_correlation_of_one_is_a_boundary():
    frame = panel(200, 8)
    x, (a,) = columns(frame), tastes(frame, 1, seed=102)
    utility = (-0.06 + 0.03 * a) * frame["time"] + 1.5 * a * x["car"][:, 0]
    frame = with_choices(frame, utility - 0.5 * frame["cost"], seed=2)
    with pytest.warns(ConvergenceWarning, match="boundary of rho_"):
        found = mixed_model(
            frame, {CAR: "normal", "time": "normal"}, correlated=True
        ).fit()
    assert found.params.iloc[-1] == pytest.approx(1, abs=1e-6)
    assert np.isfinite(found.values_of_time()).all(axis=None)
    held = mixed_model(
        frame,
        {CAR: "normal", "time": "normal"},
        correlated=True,
        fixed={found.params.index[-1]: 0.99},
    ).fit()
    assert -0.2 < found.llf - held.llf < 1
    assert (np.abs(found.params[:-1] - held.params) < 0.2 * held.bse).all()
    np.testing.assert_allclose(found.bse[:-1], held.bse, rtol=0.05)


def test_lr_tests_of_spreads_allow_for_the_boundary(fit):
    plain = mode_model(DATA, UTILITY, person="PeID").fit()
    one, two = (mixed_model(DATA, r).fit() for r in ({CAR: "normal"}, BOTH))
    for full, restricted, shares in (
        (one, plain, {1: 0.5}),
        (two, plain, {1: 0.5, 2: 0.25}),
        (fit, one, {1: 0.5, 2: 0.5}),
        (fit, two, {1: 1}),
    ):
        test = full.compare_lr_test(restricted)
        assert test.statistic == pytest.approx(2 * (full.llf - restricted.llf))
        expected = sum(
            w * stats.chi2.sf(test.statistic, df) for df, w in shares.items()
        )
        assert test.pvalue == pytest.approx(expected, rel=1e-9, abs=0)
    with pytest.raises(tum.SpecificationError, match="boundary"):
        one.compare_score_test(plain)
    table = tum.summary_table([plain, one], test="score").as_markdown()
    assert "does not hold for a standard deviation of 0, which lies on a" in table
    with pytest.raises(tum.SpecificationError, match="not nested"):
        fit.compare_lr_test(mixed_model(DATA, {"cost": "normal"}, cost=None).fit())
    with pytest.raises(tum.SpecificationError, match="order is wrong"):
        plain.compare_lr_test(one)


def test_terms_and_names_may_be_mixed():
    model = mixed_model(
        DATA,
        {
            "time : C( mode )": "normal",
            "C(mode)[car]:time": "-lognormal",
            "cost": "-lognormal",
        },
        "chosen ~ C(mode):time + cost",
        correlated=["cost", "C(mode)[car]:time"],
    )
    assert list(model.start_params.index[-2:]) == [
        "sd_cost",
        "rho_C(mode)[car]:time_cost",
    ]
    assert model.start_params["C(mode)[car]:time"] < -1 < model.start_params.iloc[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": {"tme": "normal"}}, "Did you mean 'time'"),
        ({"random": {"time": "gamma"}}, "'gamma' is unknown"),
        ({"random": ["time"]}, "must be a dict"),
        (
            {"random": {"female": "normal"}, "formula": f"{UTILITY} + female"},
            "cannot be identified",
        ),
        (
            {"random": {"C(mode)": "normal"}, "correlated": True, "person": None},
            "logit's own errors",
        ),
        ({"random": {"time": "normal"}, "correlated": ["cost"]}, "not random"),
        ({"random": None, "correlated": True}, "two random coefficients"),
        ({"random": {"cost": "normal"}, "space": "money"}, 'Name "scale"'),
        (
            {
                "random": None,
                "space": "money",
                "formula": "chosen ~ time + np.log(cost)",
            },
            "term of its own",
        ),
        ({"random": None, "scale": "~ 0 + C(source)"}, "scale of 1"),
        ({"random": None, "common_lambda": True}, "needs nests"),
        ({"random": BOTH, "correlated": True, "fixed": {"sd_cost": 0}}, "fixed at 0"),
        ({"random": BOTH, "fixed": {"sd_cost": -1}}, "below 0"),
        (
            {
                "random": {"C(female):time": "normal"},
                "correlated": True,
                "formula": "chosen ~ C(female):time + cost",
            },
            r"cannot identify the standard deviation in rho_C\(female\)",
        ),
    ],
)
def test_bad_specifications(options, message):
    with pytest.raises(tum.SpecificationError, match=message):
        mixed_model(DATA, **options)


def test_bad_data():
    with pytest.raises(tum.DataError, match="trip with two persons"):
        mixed_model(changed(DATA, "PeID", [0], 9), BOTH)
    with pytest.raises(tum.DataError, match="varies within a person"):
        mixed_model(DATA.assign(k=1 + DATA["trip"] % 2), BOTH, weights="k")
    with pytest.raises(tum.DataError, match="varies within a person"):
        mixed_model(DATA, BOTH).fit(cov_type="cluster", cov_kwds={"groups": "source"})
    with pytest.raises(tum.DataError, match="varies within a trip"):
        mode_model(DATA, UTILITY, scale="~ time")


@pytest.mark.parametrize("spread", [1.5, 400])
def test_matrix_products_give_what_the_general_sums_do(spread):
    """Unequal numbers of trips, and a spread so wide that exponentials overflow."""
    frame = DATA[DATA["trip"] % 7 > 0]
    integral = mixed_model(frame, {"C(mode)": "normal"})._family.mixed.integral
    rng = np.random.default_rng(5)
    for piece in integral.integrands:
        inputs = np.tile([[0.4], [0], [0], [-0.06], [-0.5]], (len(piece.units), 1, 8))
        inputs[:, :3] += spread * rng.normal(size=inputs[:, :3].shape)
        ours, theirs = (p.terms(slice(None), inputs, 2) for p in (piece, piece.general))
        np.testing.assert_allclose(ours.value, theirs.value, 1e-11)
        np.testing.assert_allclose(ours.gradient, theirs.gradient, 1e-9, 1e-9)
        np.testing.assert_allclose(ours.second(), theirs.second(), 1e-9, 1e-9)


@pytest.mark.maed
@pytest.mark.slow
def test_wtp_space_on_maed(maed):
    """A lognormal scale makes funnels. The figures are an independent program's."""
    random = {"C(mode)": "normal", "time": "-lognormal", "scale": "lognormal"}
    model = mixed_model(maed[1], random, space="money")
    params = [
        -2.7315,
        0.3384,
        0.4727,
        -2.3759,
        1.0489,
        2.3159,
        1.048,
        1.322,
        0.8087,
        0.9465,
    ]
    errors = [
        0.2844,
        0.0635,
        0.0917,
        0.072,
        0.0864,
        0.2409,
        0.0993,
        0.0905,
        0.0534,
        0.0612,
    ]
    llf, its_error = -6124.634, 0.036
    found = model.fit()
    assert found.converged and found.llf_error < 0.1
    assert found.llf == pytest.approx(llf, abs=3 * np.hypot(found.llf_error, its_error))
    assert (np.abs(found.params - params) < 0.15 * np.array(errors)).all()
    np.testing.assert_allclose(found.bse, errors, rtol=0.1)
    with pytest.warns(tum.EstimateWarning, match="integration error"):
        few = model.fit(params, draws=128)
    assert few.llf == pytest.approx(llf, abs=3 * few.llf_error)


@pytest.mark.slow
def test_the_origin_of_a_scale_does_not_matter():
    frame = DATA.assign(age=30 + DATA["PeID"] % 20, year=2019 + DATA["female"])
    far, near = (
        mixed_model(frame, {"time": "normal"}, scale=formula).fit(tol=1e-6)
        for formula in ("~ age", "~ I(age - 39.3)")
    )
    assert far.warnings == [] and far.llf == pytest.approx(near.llf, abs=1e-4)
    first, second = (
        fit.scenario(trips={"cost": lambda d: d["cost"] + (d["mode"] == "car")}, **how)
        for fit, how in (
            (far, {"method": "krinsky-robb", "nrep": 200, "seed": 1}),
            (near, {"method": "delta"}),
        )
    )
    # The error of 200 draws is known to 5%.
    rows = ["share[car]", "welfare"]
    np.testing.assert_allclose(first["std_err"][rows], second["std_err"][rows], 0.2)
    with pytest.raises(tum.SpecificationError, match=r"scale:year lies far.*center"):
        mode_model(frame, UTILITY, scale="~ year")


def test_any_number_of_threads_gives_the_same_numbers(fit):
    found = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            model = mixed_model(DATA, BOTH, correlated=True)
            found.append(model.fit(fit.params, draws=1024))
    np.testing.assert_allclose(found[0].params, found[1].params, 1e-10)
    np.testing.assert_allclose(found[0].bse, found[1].bse, 1e-10)


def test_points_for_no_spread_do_not_serve_a_wide_one():
    """To first order a spread near 0 only shifts the posteriors."""
    random = {CAR: "normal", "time": "normal"}
    model, (points, weights), x = mixed_model(DATA, random), grid(2), columns(DATA)
    params = CONSTANTS | {"time": -0.06, "cost": -0.5, "sd_time": 0.02}
    model.evaluate(params | {f"sd_{CAR}": 0.01})
    utility = rest(x) + (0.4 + 2 * points[0]) * x["car"] - 0.5 * x["cost"]
    log_p = logsums(DATA, utility + (0.02 * points[1] - 0.06) * x["time"])[0]
    expected = logsumexp(by_person(DATA, log_p), b=weights, axis=1)
    found = model.loglikeobs(params | {f"sd_{CAR}": 2})
    assert np.linalg.norm(found - expected) < 0.1
