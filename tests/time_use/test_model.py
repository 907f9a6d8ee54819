import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize_scalar
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import PUBLISHED, assert_derivatives, differences, time_model

import tumodels as tum
from tumodels import theory

SPECIFICATIONS = [
    {},
    {"activities": [], "expenses": []},
    {"expenses": ["Ef1", "Ef2"], "correlated": False},
    {"formula": ["~ C(PeGenF)", "sigma_Ef1 + sigma_Tw ~ np.log(w)"]},
    {"formula": "~ np.log(PeAge) + C(HhCh)", "link": "log", "weights": "PeAge"},
    {"formula": "Phi ~ PeAge", "fixed": {"theta_w": -0.3, "rho_Tw_Ef1": 0.2}},
]


@pytest.mark.parametrize("options", SPECIFICATIONS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_derivatives_match_numerical_ones(example, options, seed):
    fit = time_model(example[0], **options).fit()
    assert fit.converged
    noise = np.random.default_rng(seed).uniform(-0.2, 0.2, len(fit.params))
    assert_derivatives(fit.model, fit.params + noise * fit.bse)


def test_likelihood_is_the_multivariate_normal(time_fit):
    sigma, (a, b, c) = time_fit.params.iloc[4:7], time_fit.params.iloc[7:]
    covariance = np.outer(sigma, sigma) * [[1, a, b], [a, 1, c], [b, c, 1]]
    expected = stats.multivariate_normal(cov=covariance).logpdf(time_fit.resid)
    np.testing.assert_allclose(time_fit.model.loglikeobs(time_fit.params), expected)


def test_large_samples_are_summed_in_blocks_correctly(persons, time_fit):
    fit = time_model(pd.concat([persons] * 16)).fit(cov_type="HC0")
    assert fit.llf == pytest.approx(16 * time_fit.llf, rel=1e-12)
    np.testing.assert_allclose(4 * fit.bse, time_fit.bsejhj, rtol=1e-7)


def test_train_mcfadden_is_a_regression_and_values_leisure_at_the_wage(persons):
    fit = time_model(persons, activities=[], expenses=[], fixed={"theta_w": 0}).fit()
    required = persons["Ec"] / persons["w"]
    x, y = 168 - persons["Tc"] - required, persons["Tw"] - required
    slope = (x @ y) / (x @ x)
    assert fit.params["Phi"] == pytest.approx(slope / (1 - slope), rel=1e-9)
    assert (fit.vol, fit.vtaw) == (pytest.approx(persons["w"].mean(), rel=1e-14), 0)
    assert "theta_w" not in fit.params
    assert "(fixed)" in str(fit.summary())


def test_jara_diaz_guevara_where_only_travel_is_committed():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(
        {
            "Tc": rng.uniform(2, 25, 3000),
            "Ec": rng.uniform(5, 150, 3000),
            "w": rng.uniform(4, 20, 3000),
        }
    )
    alpha, beta, left, bills = 0.29, 0.12, 168 - data["Tc"], data["Ec"] / data["w"]
    half = beta * left + alpha * bills  # equation 2 of Jara-Díaz (2020)
    work = half + np.sqrt(half**2 - (2 * alpha + 2 * beta - 1) * left * bills)
    data["Tw"] = work + rng.normal(0, 3, 3000)
    found = time_model(data, activities=[], expenses=[]).fit().alpha_beta
    assert (np.abs(found["estimate"] - [alpha, beta]) < 3 * found["std_err"]).all()
    assert found["std_err"].max() < 0.02


def test_recovers_a_negative_sum_of_exponents(persons):
    true = {"theta_w": -18.7, "Phi": 8.2, "theta_Tf1": 0.7, "phi_Ef1": 5.0}
    errors = {"sigma_Tw": 0.1, "sigma_Tf1": 0.3, "sigma_Ef1": 2.0}
    sample = tum.simulate(time_model(persons, correlated=False), true | errors, seed=1)
    fit = time_model(sample).fit()
    assert (np.abs(fit.params - pd.Series(true)) / fit.bse).max() < 3
    assert "S is negative" in repr(fit.alpha_beta)


@pytest.mark.parametrize("money", [1.0, 1e-3, 950.0, 1e7])
def test_units_and_order_do_not_matter(persons, time_fit, money):
    persons[["Tw", "Tf1", "Tc"]] *= 60
    persons[["w", "Ec", "Ef1"]] *= money
    fit = time_model(persons.sample(frac=1, random_state=0), time_unit="minutes").fit()
    np.testing.assert_allclose(
        fit.values_of_time(), money * time_fit.values_of_time(), rtol=1e-7
    )
    np.testing.assert_allclose(
        fit.individual_values.sort_index(),
        time_fit.individual_values * [money, money, 1, 1 / money],
        rtol=1e-7,
    )
    test = "sigma_Ef1 = 0, rho_Tw_Ef1 = 0"
    assert fit.wald_test(test).statistic == pytest.approx(
        time_fit.wald_test(test).statistic
    )


def test_period_and_income_enter_the_budgets(persons, time_fit):
    moved = persons.assign(
        Tc=persons["Tc"] + 7, ta=175, Ec=persons["Ec"] + persons["I"]
    )
    for total in ("ta", 175):
        fit = time_model(moved, total_time=total, nonlabor_income="I").fit()
        assert fit.llf == pytest.approx(time_fit.llf, rel=1e-12)


def test_predictions_and_values_follow_the_closed_forms(persons):
    fit = time_model(persons, "Phi ~ np.log(PeAge)", link="log").fit()
    p = fit.params
    worker = (
        p["theta_w"],
        p["Phi"] * persons["PeAge"] ** p.iloc[2],
        persons["w"],
        persons["Tc"],
        persons["Ec"],
    )
    np.testing.assert_allclose(
        fit.predict(persons.drop(columns="Tw"))["Tw"], theory.work_time(*worker)
    )
    np.testing.assert_allclose(
        fit.individual_values["VoL"], theory.value_of_leisure(*worker)
    )
    observed = (persons["w"] * persons["Tw"] - persons["Ec"]) / (
        168 - persons["Tc"] - persons["Tw"]
    )
    found = fit.values_of_time(at="observed").loc["VoL", "estimate"]
    assert found == pytest.approx((observed / worker[1]).mean())


def test_derived_exponents_and_their_errors(time_fit):
    remainders, test = time_fit.remainder_shares, time_fit.t_test("Phi - phi_Ef1")
    assert list(remainders["estimate"]) == pytest.approx(
        [1 - time_fit.params["theta_Tf1"], test.effect[0]]
    )
    assert list(remainders["std_err"]) == pytest.approx(
        [time_fit.bse["theta_Tf1"], test.sd.item()]
    )
    gradient = differences(
        lambda p: theory.alpha_beta(*p), time_fit.params.to_numpy()[:2], [1e-6] * 2
    )
    variance = gradient @ time_fit.cov_params().to_numpy()[:2, :2] @ gradient.T
    np.testing.assert_allclose(
        time_fit.alpha_beta["std_err"].iloc[:2], variance.diagonal() ** 0.5, rtol=1e-6
    )


def test_evaluate_takes_the_errors_from_the_residuals(persons):
    found = time_model(persons).evaluate(PUBLISHED)
    assert not found.converged
    assert found.params[:4].to_dict() == PUBLISHED
    assert list(found.params.iloc[4:7]) == pytest.approx(
        list((found.resid**2).mean() ** 0.5)
    )
    assert np.abs(found.model.score(found.params)[4:]).max() < 1e-9
    with pytest.raises(tum.SpecificationError, match="no value for phi_Ef1"):
        found.model.evaluate({k: PUBLISHED[k] for k in list(PUBLISHED)[:3]})
    with pytest.raises(tum.SpecificationError, match="Phi must be positive"):
        found.model.evaluate(PUBLISHED | {"Phi": -1})


def test_null_model_and_rsquared(persons, time_fit):
    y = persons[["Tw", "Tf1", "Ef1"]]
    null = stats.multivariate_normal(y.mean(), y.cov(ddof=0)).logpdf(y).sum()
    assert time_fit.llnull == pytest.approx(null)
    assert time_fit.prsquared == pytest.approx(1 - time_fit.llf / null)
    np.testing.assert_allclose(
        time_fit.rsquared, 1 - (time_fit.resid**2).mean() / y.var(ddof=0)
    )


def imputed(persons, seed):
    noise = np.random.default_rng(seed).normal(1, 0.05, len(persons))
    return persons.assign(Ef1=persons["Ec"] / 4 * noise)


def test_a_barely_bounded_maximum_warns(persons):
    with pytest.warns(tum.EstimateWarning, match="no clear maximum"):
        fit = time_model(imputed(persons, 2)).fit()
    far = time_model(imputed(persons, 2), fixed={"Phi": 1e6}).fit()
    assert 0 < fit.llf - far.llf < 0.01


def assert_runs_away(persons):
    model = time_model(imputed(persons, 1))
    with (
        pytest.warns(tum.EstimateWarning, match="Phi runs to infinity"),
        pytest.warns(ConvergenceWarning, match="no maximum.*theta_w, Phi, phi_Ef1"),
    ):
        fit = model.fit()
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit.summary())
    assert "no maximum" in repr(fit.values_of_time())


def test_no_maximum_is_reported(persons):
    assert_runs_away(persons)


@pytest.mark.maed
@pytest.mark.filterwarnings("ignore:.*past their total")
def test_no_maximum_is_reported_on_maed(maed):
    assert_runs_away(maed[0])


@pytest.mark.maed
def test_nonpositive_expenses_on_maed(maed):
    with pytest.raises(tum.DataError, match="25 rows"):
        time_model(maed[0], nonlabor_income="I")
    fit = time_model(
        maed[0], nonlabor_income="I", allow_nonpositive_expenses=True
    ).fit()
    assert fit.converged
    row = maed[0].loc[(maed[0]["Ec"] - maed[0]["I"]).idxmin()]
    theta_w, Phi = fit.params.iloc[:2]

    def loss(work):
        money = row["w"] * work + row["I"] - row["Ec"]
        return -np.log([work, 168 - row["Tc"] - work, money]) @ [theta_w, 1, Phi]

    best = minimize_scalar(loss, bounds=(1e-6, 167 - row["Tc"]), method="bounded").x
    assert fit.fittedvalues.loc[row.name, "Tw"] == pytest.approx(best, abs=1e-4)


def test_search_says_when_it_ends_where_a_root_vanishes(persons):
    persons.loc[0, ["Ec", "Tw", "Tf1", "Ef1"]] = -0.01, 0.0, 50.0, 0.0
    model = time_model(persons, allow_nonpositive_expenses=True)
    with pytest.warns(Warning) as caught:
        fit = model.fit(start_params={"theta_w": -0.1, "Phi": 0.3})
    assert any("would have no optimum" in str(item.message) for item in caught)
    assert not fit.converged


def test_shares_past_their_total_warn(persons):
    with pytest.warns(tum.EstimateWarning, match=r"phi_Ef1 > Phi"):
        fit = time_model(persons.assign(Ef1=2 * persons["Ef1"])).fit()
    assert "past their total" in fit.summary().extra_txt


@pytest.mark.maed
def test_summary_points_out_the_sandwich_gap(maed, time_fit):
    notes = time_model(maed[0]).fit().summary().extra_txt
    assert "0.561 from the Hessian but 0.909 from the sandwich" in notes
    assert "sandwich" not in time_fit.summary().extra_txt


def test_simulated_errors_have_the_stated_covariance(persons):
    rho = {"rho_Tw_Tf1": -0.7, "rho_Tw_Ef1": 0.5, "rho_Tf1_Ef1": -0.1}
    sigma = {"sigma_Tw": 2.0, "sigma_Tf1": 3.0, "sigma_Ef1": 10.0}
    many = persons.loc[persons.index.repeat(40)].reset_index(drop=True)
    model, params = time_model(many), PUBLISHED | sigma | rho
    errors = model.simulate(params, seed=0)[["Tw", "Tf1", "Ef1"]] - model.predict(
        params
    )
    np.testing.assert_allclose(errors.std(), list(sigma.values()), rtol=0.03)
    pairs = errors.corr().to_numpy()[np.triu_indices(3, 1)]
    np.testing.assert_allclose(pairs, list(rho.values()), atol=0.03)


def test_a_scenario_keeps_people_whose_other_income_covers_their_bills(persons):
    def work(income):
        available, bills = 168 - persons["Tc"], (persons["Ec"] - income) / persons["w"]
        b = 0.45 * available + 1.15 * bills
        return (b + np.sqrt(b**2 - 4 * 1.45 * 0.15 * bills * available)) / (2 * 1.45)

    assert (persons["Ec"] < 300).sum() > 50
    model = time_model(
        persons.assign(I=0.0), activities=[], expenses=[], nonlabor_income="I"
    )
    table = model.evaluate({"theta_w": 0.15, "Phi": 0.3}).scenario({"I": 300})
    assert table.attrs["infeasible_persons"] == []
    assert table.loc["Tw", "scenario"] == pytest.approx(work(300).mean())
