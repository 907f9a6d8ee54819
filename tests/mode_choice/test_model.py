import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_derivatives, assert_same_fit, greene_model, mode_model

import tumodels as tum

NESTINGS = [
    None,
    {"motor": ["car", "pt"]},
    {"slow": ["walk", "bike"], "motor": ["pt", "car"]},
]


@pytest.mark.parametrize("nests", NESTINGS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_derivatives_match_numerical_ones(example, nests, seed):
    fit = mode_model(example[1], nests=nests, weights="PeAge").fit()
    noise = np.random.default_rng(seed).uniform(0.7, 1.3, len(fit.params))
    assert_derivatives(fit.model, fit.params * noise)


@pytest.mark.parametrize("nests", NESTINGS)
def test_predictions_agree_with_the_likelihood(trips, nests):
    fit = mode_model(trips, nests=nests).fit()
    p = fit.predict(trips.drop(columns="chosen"))
    np.testing.assert_allclose(p.groupby(trips["trip"]).sum(), 1)
    assert np.log(p[trips["chosen"] == 1]).sum() == pytest.approx(fit.llf, rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "dropped"),
    [
        ("C(mode) + C(mode):PeAge + time + cost", ["C(mode)[walk]:PeAge"]),
        ("0 + C(mode) + time + cost", ["C(mode)[walk]"]),
        ("mode + mode:C(PeGenF) + time + cost", ["mode[walk]:C(PeGenF)[T.male]"]),
        ("C(mode, Sum) + bs(time, df=4) + center(cost):C(PeGenF)", []),
        ("C(mode) + time + C(mode):cost", ["C(mode)[walk]:cost", "C(mode)[bike]:cost"]),
        (
            "C(mode, Treatment('car')) + C(mode):dist + time + cost",
            ["C(mode)[car]:dist"],
        ),
    ],
)
def test_design_is_patsys_without_the_unidentified_columns(trips, formula, dropped):
    model = mode_model(trips, f"chosen ~ {formula}")
    expected = patsy.dmatrix(formula, trips, return_type="dataframe")
    expected = expected.drop(columns="Intercept", errors="ignore").drop(columns=dropped)
    assert model.exog_names == list(expected.columns)
    np.testing.assert_allclose(model.exog, expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The cost coefficient is too weak")
def test_vtts_goes_through_the_formula(persons, trips):
    trips = trips.merge(persons[["PeID", "w"]])
    formula = "chosen ~ C(mode) + time + np.log(time) + I(cost / w) + I(cost**2) + cost"
    a, b, c, d, e = stated = -0.08, -0.5, -3.0, -0.02, -0.4
    model = mode_model(trips, formula)
    fit = model.evaluate([-2, 0, -2, *stated])
    assert model.exog_names[3:5] == ["time", "np.log(time)"]
    by_row = 60 * (a + b / trips["time"]) / (c / trips["w"] + 2 * d * trips["cost"] + e)
    np.testing.assert_allclose(
        fit.vtts, by_row.groupby(trips["mode"], observed=True).mean(), rtol=1e-8
    )
    expected = by_row.groupby([trips["PeGenF"], trips["mode"]], observed=True).mean()
    np.testing.assert_allclose(
        fit.values_of_time("PeGenF")["estimate"], expected, rtol=1e-8
    )


def test_a_step_in_cost_has_no_slope(trips):
    fit = mode_model(
        trips, "chosen ~ C(mode) + time + cost + I(1.0 * (cost > 0))"
    ).fit()
    np.testing.assert_allclose(fit.vtts, 60 * fit.params["time"] / fit.params["cost"])


def test_a_vertical_slope_in_cost_gives_a_vtts_of_zero(trips):
    fit = mode_model(trips, "chosen ~ C(mode) + time + np.sqrt(cost)").fit()
    by_row = 120 * fit.params["time"] / fit.params.iloc[-1] * np.sqrt(trips["cost"])
    expected = by_row.groupby(trips["mode"], observed=True).mean()
    np.testing.assert_allclose(fit.vtts, expected, rtol=1e-8, atol=1e-12)


def test_vtts_by_component_of_time(trips):
    trips["access"] = trips["acc_4"] * (trips["mode"] == "pt")
    trips["ride"] = trips["time"] - trips["access"]
    formula = "chosen ~ C(mode) + C(mode):ride + C(mode):access + cost"
    fit = mode_model(trips, formula, time=["ride", "access"]).fit()
    assert list(fit.values_of_time().index[-2:]) == [
        "VTTS[pt, ride]",
        "VTTS[pt, access]",
    ]
    expected = 60 * fit.params["C(mode)[pt]:access"] / fit.params["cost"]
    assert fit.vtts["pt", "access"] == pytest.approx(expected)
    with pytest.raises(tum.DataError, match="has no coefficient"):
        fit.predict(trips.assign(access=5.0))


def test_units_and_order_do_not_matter(trips, mode_fit):
    trips = trips.assign(time=trips["time"] / 60, cost=trips["cost"] * 1e6)
    fit = mode_model(trips.sample(frac=1, random_state=0), time_unit="hours").fit()
    np.testing.assert_allclose(
        fit.values_of_time(), 1e6 * mode_fit.values_of_time(), rtol=1e-7
    )


def test_many_modes_in_small_choice_sets():
    rng = np.random.default_rng(0)
    modes = np.argsort(rng.random((500, 30)), axis=1)[:, :3]
    x = rng.normal(size=modes.shape)
    chosen = np.eye(3)[(x + rng.gumbel(size=x.shape)).argmax(axis=1)]
    data = {
        "t": np.repeat(np.arange(500), 3),
        "m": modes.ravel(),
        "x": x.ravel(),
        "y": chosen.ravel(),
    }
    model = tum.ModeChoiceModel.from_formula(
        "y ~ x", pd.DataFrame(data), trip="t", mode="m"
    )
    expected = (0.7 * x * chosen).sum() - np.log(np.exp(0.7 * x).sum(axis=1)).sum()
    assert model.loglike([0.7]) == pytest.approx(expected)


def test_lambda_of_one_is_the_logit_and_beyond_one_is_noted(trips, mode_fit):
    held = mode_model(trips, nests=NESTINGS[1], fixed={"lambda_motor": 1}).fit()
    assert_same_fit(held, mode_fit)
    assert "outside (0, 1]" not in held.summary().extra_txt
    fit = greene_model(nests={"odd": ["air", "car"]}).fit()
    assert fit.params["lambda_odd"] > 1
    assert "outside (0, 1]" in fit.summary().extra_txt


def test_nested_simulation_is_recovered(trips, mode_fit):
    model = mode_model(trips, nests=NESTINGS[1])
    true = pd.Series(mode_fit.params.to_dict() | {"lambda_motor": 0.5})
    fit = mode_model(model.simulate(true, seed=4), nests=NESTINGS[1]).fit()
    assert (np.abs(fit.params - true) / fit.bse).max() < 3


def test_measures_of_fit(trips, mode_fit):
    best = mode_fit.predict().groupby(trips["trip"]).idxmax()
    assert mode_fit.hit_rate == pytest.approx(trips.loc[best, "chosen"].mean())
    equal = -np.log(trips.groupby("trip").size()).sum()
    assert mode_fit.rho_squared == pytest.approx(1 - mode_fit.llf / equal)
    constants = mode_model(trips, "chosen ~ C(mode)", time=None, cost=None).fit()
    assert mode_fit.llnull == pytest.approx(constants.llf)
    shares = mode_fit.mode_shares()  # a logit with constants reproduces the shares
    np.testing.assert_allclose(shares["predicted"], shares["observed"])
    np.testing.assert_allclose(shares["observed"], shares["chosen"] / mode_fit.nobs)


def warnings_of(model):
    with pytest.warns(Warning) as caught:
        fit = model.fit()
    notes = fit.summary().extra_txt
    assert all(str(item.message) in notes for item in caught)
    return fit, notes


def test_a_mode_that_nobody_chose(trips):
    cycled = trips.loc[(trips["mode"] == "bike") & (trips["chosen"] == 1), "trip"]
    fit, notes = warnings_of(mode_model(trips[~trips["trip"].isin(cycled)]))
    assert "Nobody chose the mode 'bike'" in notes
    assert not fit.converged


@pytest.mark.parametrize("trips_affected", [3, 10**9])
def test_perfect_separation(trips, trips_affected):
    trips["tell"] = trips["chosen"] * (trips["trip"] <= trips_affected)
    fit, notes = warnings_of(mode_model(trips, "chosen ~ C(mode) + time + cost + tell"))
    assert "perfect separation" in notes
    assert "tell" in notes
    assert not fit.converged


def test_doubtful_cost_coefficients(trips):
    _, notes = warnings_of(mode_model(trips.assign(cost=20 - trips["cost"])))
    assert "wrong sign" in notes
    noise = np.random.default_rng(1).random(len(trips))
    _, notes = warnings_of(mode_model(trips.assign(cost=noise)))
    assert "too weak for a ratio" in notes


def test_the_shortcut_for_linear_terms_gives_the_general_derivatives(trips):
    """A plain column is differentiated on one row of each mode, ``I()`` on all."""
    shortcut, general = (
        mode_model(trips, f"chosen ~ C(mode) + C(mode):{time} + {cost}").fit()
        for time, cost in [("time", "cost"), ("I(1 * time)", "I(1 * cost)")]
    )
    pd.testing.assert_series_equal(shortcut.vtts, general.vtts, rtol=1e-7)
    np.testing.assert_allclose(
        shortcut.values_of_time(), general.values_of_time(), rtol=1e-5
    )
