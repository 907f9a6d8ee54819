"""Error in expenses, calibrated time, and what follows from them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, stats
from support import (
    PUBLISHED,
    assert_derivatives,
    changed,
    mode_model,
    quietly,
    reloaded,
    time_model,
)

import tumodels as tum
from tumodels import theory

WORK = {"activities": [], "expenses": []}
ESTIMATE = {"Ec": "estimate"}
# From an independent estimator on 61 nodes: the log-likelihood, the error, the VoL, and
# its standard errors from the Hessian and from the sandwich.
ON_MAED = {
    "work_only": (-2660.513, 0.11120, 9.9145, 0.5332, 0.4307),
    "no_expenses": (-4875.107, 0.11512, 10.0182, 0.5434, 0.4359),
    "three_equations": (-8533.195, 0.14722, 6.6468, 0.6132, 0.8957),
    "work_only_exact": (-2672.449, 0.00000, 11.0598, 0.6432, 0.6447),
    "work_only_known": (-2690.990, 0.20000, 9.1619, 0.5923, 0.7021),
    "work_only_blurred": (-3032.825, 0.30593, 9.8896, 0.6387, 0.4197),
}


def blurred(persons, size, seed=0):
    noise = np.random.default_rng(seed).standard_normal(len(persons))
    return persons.assign(Ec=persons["Ec"] * np.exp(size * noise - size**2 / 2))


def work_model(persons, error=ESTIMATE, formula="~ 1", **options):
    return time_model(persons, formula, measurement_error=error, **WORK | options)


def codes(messages):
    return [message.code for message in messages]


@pytest.fixture(scope="module")
def noisy(example):
    """Error in the expenses, and in the time `Tc_seen`."""
    persons, rng = example[0], np.random.default_rng(1)
    error = rng.choice([8.0, 14.0], len(persons))
    seen = persons["Tc"] + error * rng.standard_normal(len(persons))
    return blurred(persons, 0.25).assign(Tc_seen=seen, Tc_seen_error=error)


@pytest.fixture(scope="module")
def fit(noisy):
    return work_model(noisy).fit()


def calibrated(table, error=None, **options):
    errors = {"Tc_seen": "Tc_seen_error"} | (error or {})
    return work_model(table, errors, committed_time="Tc_seen", **options)


@pytest.mark.maed
@pytest.mark.parametrize("case", ON_MAED)
def test_the_reference_figures(maed, case):
    persons = blurred(maed[0], 0.3) if case.endswith("blurred") else maed[0]
    given = {"work_only_exact": 0, "work_only_known": 0.2}.get(case, "estimate")
    equations = {"no_expenses": {"expenses": []}, "three_equations": {}}.get(case, WORK)
    model = time_model(persons, measurement_error={"Ec": given}, **equations)
    llf, error, vol, *errors = ON_MAED[case]
    fits = model.fit(), model.fit(cov_type="HC0")
    assert fits[0].llf == pytest.approx(llf, abs=0.02)
    assert fits[0].params.get("error_Ec", given) == pytest.approx(error, 0.005)
    assert fits[0].vol == pytest.approx(vol, 0.005)
    ours = [item.values_of_time().loc["VoL", "std_err"] for item in fits]
    assert ours == pytest.approx(errors, 0.03)


def true_density(params, person):
    """The density of the true log m and the report, from the model's definition."""
    true = params.filter(like="true_Ec:").rename(lambda name: name.split(":")[1])
    s, share = params["error_Ec"], stats.logistic.cdf(true["log_odds_2"])
    shift = true["log_wage"] * np.log(person.w) + true["available_time"] * (
        168 - person.Tc
    )

    def density(log_m):
        first, second = (
            stats.norm.pdf(log_m, true[f"mean_{k}"] + shift, true[f"sd_{k}"])
            for k in "12"
        )
        report = stats.norm.pdf(np.log(person.Ec / person.w), log_m - s * s / 2, s)
        return ((1 - share) * first + share * second) * report

    return density


def test_the_likelihood_and_the_values_equal_plain_integrals(noisy, fit):
    params = fit.params
    for row in (0, 1, 2):
        person = noisy.iloc[row]
        log_m = np.linspace(-1, 6, 4001)
        density = true_density(params, person)(log_m)
        bills = np.minimum(np.exp(log_m), 0.999 * (168 - person.Tc)) * person.w
        worker = params["theta_w"], params["Phi"], person.w, person.Tc, bills
        work = theory.work_time(*worker)
        outcome = stats.norm.pdf(person.Tw, work, params["sigma_Tw"])
        expected = np.log(integrate.simpson(density * outcome, x=log_m))
        assert fit.model.loglikeobs(params)[row] == pytest.approx(expected, abs=1e-3)
        vol = (person.w * work - bills) / (params["Phi"] * (168 - person.Tc - work))
        ours = fit.predict()["Tw"].iloc[row], fit.individual_values["VoL"].iloc[row]
        assert ours == pytest.approx(
            np.array([work, vol]) @ density / density.sum(), 1e-4
        )


@pytest.mark.parametrize("link", ["identity", "log"])
def test_derivatives_with_every_option(noisy, link):
    model = time_model(
        changed(noisy[:80].assign(I=noisy["I"] / 20), "Ec", [3], 2000.0),
        ["Phi + theta_Tf1 ~ PeGenF", "sigma_Ef1 ~ np.log(w)"],
        link=link,
        intercepts=["Ef1"],
        nonlabor_income="I",
        weights="PeAge",
        measurement_error=ESTIMATE,
    )
    assert_derivatives(model, 1.02 * model.start_params.to_numpy() + 0.003)


def test_added_error_is_undone(persons, noisy, fit):
    clean = time_model(persons, **WORK).fit()
    usual = quietly(time_model(noisy, infeasible="drop", **WORK))
    assert usual.vol > 1.5 * clean.vol
    assert fit.vol == pytest.approx(
        clean.vol, abs=fit.values_of_time()["std_err"].iloc[0]
    )
    assert fit.params["error_Ec"] == pytest.approx(0.25, abs=2 * fit.bse["error_Ec"])


def test_an_error_of_zero_is_the_usual_fit(persons):
    usual, given = (
        time_model(persons, **WORK).fit(),
        work_model(persons, {"Ec": 0}).fit(),
    )
    with pytest.warns(tum.EstimateWarning):
        estimated = work_model(persons).fit(cov_type="HC0")
    assert codes(estimated.warnings) == ["error_at_zero"]
    assert estimated.params["error_Ec"] == 0 < estimated.bse["error_Ec"]
    for other in (given, estimated):
        np.testing.assert_allclose(other.params[:3], usual.params, rtol=1e-6)
        assert other.vol == pytest.approx(usual.vol, 1e-6)
    assert estimated.compare_lr_test(given).statistic == pytest.approx(0, abs=1e-6)


def test_the_summary_shows_the_error_but_not_the_mixture(noisy, fit, persons):
    def rows(summary):
        return {row[0]: row[1] for table in summary.tables for row in table.data}

    shown = rows(fit.summary())
    share = fit.params["error_Ec"] ** 2 / np.log(noisy["Ec"] / noisy["w"]).var(ddof=0)
    label = "Error's share of the variance of log(Ec / w)"
    assert float(shown[label]) == pytest.approx(share, abs=5e-4)
    assert "error_Ec" in shown and "true_Ec:sd_1" not in shown
    assert "true_Ec:sd_1" in rows(fit.summary(mixture=True))
    assert "true_Ec:sd_1" not in tum.summary_table([fit]).to_frame().index
    usual = [time_model(persons, **options).fit() for options in (WORK, {})]
    said = ["expenses as exact" in item.summary().extra_txt for item in (*usual, fit)]
    assert said == [True, False, False]


def test_a_test_of_no_error_is_on_a_boundary(persons):
    table = blurred(persons, 0.09)
    full, restricted = (work_model(table, {"Ec": e}).fit() for e in ("estimate", 0))
    gain = 2 * (full.llf - restricted.llf)
    assert full.compare_lr_test(restricted)[:3] == pytest.approx(
        (gain, stats.chi2.sf(gain, 1) / 2, 1)
    )
    inside = work_model(table, {"Ec": 0.15}).fit()
    gain = 2 * (full.llf - inside.llf)
    assert full.compare_lr_test(inside).pvalue == pytest.approx(stats.chi2.sf(gain, 1))
    with pytest.raises(
        tum.SpecificationError, match="density of the reported expenses"
    ):
        full.compare_lr_test(time_model(table, **WORK).fit())


def test_a_test_of_preferences_ignores_differences_in_expenses(noisy):
    """Some have higher bills, but all have the same preferences."""
    table = noisy.assign(high=noisy["Ec"] / noisy["w"] > 28)
    full = work_model(table, {"Ec": 0.1}, "Phi ~ high").fit()
    table["high"] = table["high"].astype(float)
    restricted = quietly(work_model(table, {"Ec": 0.1}))
    same_columns = quietly(
        work_model(table, {"Ec": 0.1}, "Phi ~ high", fixed={"Phi:high": 0})
    )
    test = full.compare_lr_test(restricted)
    assert (test.statistic, test.df) == (
        pytest.approx(2 * (full.llf - same_columns.llf)),
        1,
    )
    assert 2 * (full.llf - restricted.llf) > 10 * test.statistic
    assert "refitted_with_covariates" in codes(test.notes)


def by_hand(table, weights):
    """Regression calibration with statsmodels, and the usual fit on its result."""
    design = sm.add_constant(np.log(table[["w", "Ec"]]))
    residuals = sm.WLS(table["Tc_seen"], design, weights).fit().resid
    variance, count = table["Tc_seen_error"] ** 2, len(table)
    true = np.average(residuals**2 * count / (count - 3) - variance, weights=weights)
    time = table["Tc_seen"] - residuals * variance / (true + variance)
    model = time_model(table.assign(Tc=time, k=weights), weights="k", **WORK)
    return model.fit().params


def test_calibration_and_its_sandwich(persons, noisy):
    """The sandwich is the sum of squared derivatives of both steps in the weights."""
    table = noisy.assign(Ec=persons["Ec"], k=1.0 + persons["PeID"] % 3)[:60]
    table["Tc_seen"] = (table["Tc"] + table["Tc_seen"]) / 2
    table["Tc_seen_error"] /= 2
    ours = quietly(calibrated(table, weights="k"))
    np.testing.assert_allclose(ours.params, by_hand(table, table["k"]), rtol=1e-7)
    moved = [
        by_hand(table, table["k"] * (1 + 1e-4 * (table.index == row))) - ours.params
        for row in table.index
    ]
    np.testing.assert_allclose(
        ours.bse, np.linalg.norm(moved, axis=0) / 1e-4, rtol=2e-3
    )


def test_replicate_weights_repeat_the_calibration(persons, noisy):
    table = noisy.assign(Ec=persons["Ec"])
    factors = [1 + 0.5 * np.sign(np.sin(k * table["PeID"] + 0.5)) for k in (1, 2, 3)]
    kwds = {"weights": factors, "scale": 1.0}
    ours = quietly(calibrated(table), cov_type="replicates", cov_kwds=kwds)
    moved = [by_hand(table, weights) - ours.params for weights in factors]
    np.testing.assert_allclose(ours.bse, np.linalg.norm(moved, axis=0), rtol=1e-5)


def test_a_week_of_impossible_length_is_ordinary_data(noisy):
    table = changed(
        changed(noisy, "Tc_seen", [0, 1], [-10.0, 190.0]), "Tc_seen_error", [0, 1], 40.0
    )
    assert calibrated(table, ESTIMATE).nobs == len(table)
    with pytest.raises(
        tum.DataError, match=r"'Tc_seen'.*longer than the period.*index 1"
    ):
        calibrated(changed(table, "Tc_seen", [1], 999.0), ESTIMATE)


def test_scenarios_act_on_the_true_commitments(noisy):
    both = calibrated(noisy, ESTIMATE).fit()

    def change(column, function):
        return both.scenario({column: lambda table: function(table[column])})

    added = change("Ec", lambda bills: bills + 20)
    assert added.loc["welfare", "scenario"] == pytest.approx(-20)
    assert np.ptp(added.loc["committed_expenses"].iloc[:2]) == pytest.approx(20)
    for column, row in (("Ec", "committed_expenses"), ("Tc_seen", "committed_time")):
        assert change(column, lambda x: 0.9 * x).loc[
            row, "change_pct"
        ] == pytest.approx(-10)
    shorter = change("Tc_seen", lambda time: time - 0.01)
    assert shorter.loc["welfare", "scenario"] == pytest.approx(0.01 * both.vol, 1e-3)
    assert not change("w", lambda wage: wage)["change_pct"].any()
    raised = change("w", lambda wage: 1.1 * wage)
    assert raised.loc["committed_expenses", "change_pct"] == pytest.approx(0, abs=1e-9)


def test_simulated_outcomes_give_their_parameters_back():
    table = blurred(tum.datasets.load_example(4000)[0], 0.3)
    model = work_model(table)
    truth = {"theta_w": -0.2, "Phi": 0.3, "sigma_Tw": 4.0, "error_Ec": 0.3}
    refit = quietly(work_model(model.simulate(truth, seed=1)))
    z = (refit.params[:4] - pd.Series(truth)) / refit.bse[:4]
    assert z.abs().max() < 3


@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_predict_alike(noisy, remove_data):
    both = calibrated(noisy, ESTIMATE, formula="Phi ~ PeGenF").fit()
    loaded = reloaded(both, remove_data=remove_data)
    assert str(loaded.summary()) == str(both.summary())
    pd.testing.assert_frame_equal(loaded.predict(noisy[:5]), both.predict()[:5])


@pytest.mark.parametrize("random", [None, {"C(mode)[T.car]": "normal"}])
def test_a_joint_model_with_no_links(noisy, trips, random):
    time = calibrated(noisy, ESTIMATE)
    mode = mode_model(trips[trips["trip"] % 8 == 0], person="PeID", random=random)
    joint, alone = (
        quietly(tum.JointTimeModeModel(time, mode, on="PeID", correlations=None)),
        time.fit(),
    )
    ours = joint.values_of_time().to_frame()
    pd.testing.assert_frame_equal(
        ours[:3], alone.values_of_time().to_frame(), rtol=1e-4
    )
    assert joint.vtat.to_numpy() == pytest.approx(
        alone.vol - joint.vtts.to_numpy(), 1e-4
    )
    with pytest.raises(tum.SpecificationError, match="correlations=None"):
        tum.JointTimeModeModel(time, mode, on="PeID")


def test_pooled_fits(persons):
    fits = [
        work_model(blurred(persons, 0.2, seed), {"Ec": 0.2}).fit() for seed in (1, 2, 3)
    ]
    values = pd.DataFrame([item.values_of_time().loc["VoL"] for item in fits])
    total = (values["std_err"] ** 2).mean() + values["estimate"].var() * 4 / 3
    pooled = tum.pool(fits).values_of_time().loc["VoL"]
    assert list(pooled[:2]) == pytest.approx([values["estimate"].mean(), total**0.5])


def test_a_high_value_is_warned_of(persons):
    usual = quietly(time_model(blurred(persons, 0.4), infeasible="drop", **WORK))
    assert usual.vol > 2.5 * persons["w"].mean()
    (warning,) = (text for text in usual.warnings if text.code == "high_value")
    assert "measurement error in the expenses or the wages" in warning


def test_errors_that_take_nearly_all_the_variance(persons, noisy):
    residuals = (
        sm.OLS(
            np.log(noisy["Ec"] / noisy["w"]),
            sm.add_constant(np.c_[np.log(noisy["w"]), noisy["Tc"]]),
        )
        .fit()
        .resid
    )
    nearly = quietly(work_model(noisy, {"Ec": 0.97 * residuals.std()}))
    assert "expenses_nearly_all_error" in codes(nearly.warnings)
    with pytest.raises(tum.DataError, match="'Ec': the error leaves no true variance"):
        work_model(noisy, {"Ec": 1.01 * residuals.std()})
    assert "time_nearly_all_error" in codes(
        quietly(work_model(persons, {"Tc": 12})).warnings
    )
    with pytest.raises(
        tum.DataError, match="'Tc': an error of 20 hours leaves no true"
    ):
        work_model(persons, {"Tc": 20})


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"error": {"w": 0.1}}, "takes up its error too"),
        ({"error": {"ec": 0.1}}, "Did you mean 'Ec'"),
        ({"error": {"Ec": -0.1}}, "standard deviation of the error in logs"),
        ({"error": {"Ec": "Tc_seen_error"}}, 'Give "estimate"'),
        ({"error": {"Tc": "estimate"}}, "cannot be estimated here"),
        ({"error": 0.2}, "must be a dict"),
        ({"error": {"Ec": 0.2}, "fixed": {"error_Ec": 0.3}}, "two values"),
        ({"allow_nonpositive_expenses": True}, "needs the log"),
        ({"error": {"Tc": 5}, "activities": ["Tf1"]}, "same diary days"),
        ({"formula": "Phi ~ np.log(Ec)"}, "take it out of the formula"),
    ],
)
def test_what_is_refused(noisy, options, reason):
    with pytest.raises(tum.SpecificationError, match=reason):
        work_model(noisy, **options)


def test_outputs_that_refuse(noisy, fit):
    timed = calibrated(noisy, ESTIMATE).fit()
    for refused, reason in (
        (fit.sensitivity, "moves committed time against work"),
        (lambda: tum.LatentClassModel(fit.model), "cannot have latent classes"),
        (lambda: timed.values_of_time(at="observed"), "not observed"),
        (lambda: timed.compare_lr_test(fit), "different"),
    ):
        with pytest.raises(tum.SpecificationError, match=reason):
            refused()


def capped_worker(params, person, cap, payment=0.0):
    """Hours and utility, by maximising utility numerically."""

    def loss(work):
        money = person.w * work - person.Ec - payment
        of_work = params["theta_w"] * np.log(work)
        return -(
            of_work + np.log(168 - person.Tc - work) + params["Phi"] * np.log(money)
        )

    bounds = (person.Ec + payment) / person.w, min(cap, 168 - person.Tc)
    best = optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9})
    return best.x, -best.fun


def test_a_cap_on_hours(persons):
    table = persons[:40].assign(limit=np.where(persons["PeID"][:40] % 2, 35.0, np.inf))
    results = time_model(table).evaluate(PUBLISHED)
    able = table[table["w"] * table["limit"] > table["Ec"]]
    hours, welfare = [], []
    for person in able.itertuples():
        free, utility = capped_worker(results.params, person, np.inf)
        hours.append([free, capped_worker(results.params, person, person.limit)[0]])

        def gap(payment, person=person, utility=utility):
            return (
                capped_worker(results.params, person, person.limit, payment)[1]
                - utility
            )

        welfare.append(optimize.brentq(gap, -0.9 * person.Ec, 1e-3))
    with pytest.warns(tum.DataWarning, match=f"makes {len(table) - len(able)} people"):
        ours = results.scenario(max_work="limit")
    assert list(ours.loc["Tw"][:2]) == pytest.approx(np.mean(hours, axis=0), 1e-6)
    assert ours.loc["welfare", "scenario"] == pytest.approx(np.mean(welfare), 1e-4)
    freed = np.ptp(np.mean(hours, axis=0))
    assert np.ptp(ours.loc["Tf1"][:2]) == pytest.approx(
        PUBLISHED["theta_Tf1"] * freed, 1e-5
    )
    assert "cap_on_hours" in codes(ours.attrs["notes"])
    assert not results.scenario(max_work=160)["change_pct"].any()


def test_a_cap_by_segment_with_intervals(time_fit, persons, mode_fit):
    with pytest.warns(tum.DataWarning):
        table = time_fit.scenario(max_work=40, by="PeGenF", method="delta")
        whole = time_fit.scenario(max_work=40)
    counts = persons[40 * persons["w"] > persons["Ec"]]["PeGenF"].value_counts()
    welfare = table.to_frame().xs("welfare", level=-1)
    assert welfare["change"] @ counts / counts.sum() == pytest.approx(
        whole.loc["welfare", "scenario"]
    )
    assert (welfare["ci_upper"] < 0).all() and (welfare["std_err"] > 0).all()
    for refused in (
        lambda: mode_fit.scenario(max_work=40),
        lambda: time_fit.scenario(max_work=0),
    ):
        with pytest.raises(tum.SpecificationError, match="max_work"):
            refused()


def test_one_far_report_that_moves_the_value_is_named(noisy):
    far = changed(noisy, "Ec", [0], 5.0)
    usual, moved = (quietly(work_model(rows, {"Ec": 0.25})) for rows in (noisy, far))
    assert moved.vol > 1.15 * usual.vol
    assert (codes(usual.warnings), codes(moved.warnings)) == ([], ["deciding_people"])


def test_a_code_does_not_pass_for_a_noisy_week(noisy):
    fit = quietly(calibrated(changed(noisy, "Tc_seen", [3, 4, 5], -9.0), ESTIMATE))
    assert "negative_whole_amount" in codes(fit.warnings)


def test_a_variant_that_loses_a_person_counts_in_the_verdict(noisy):
    fit = work_model(changed(noisy, "Ec", [0], 500.0), {"Ec": 0.25}).fit()
    exact = {"exact": {"measurement_error": None, "infeasible": "drop"}}
    table = fit.robustness(exact)
    assert table.loc["exact", "pvalue"] < 0.5
    assert "variant_lacks_people" in codes(table.attrs["notes"])
    with pytest.raises(tum.SpecificationError, match="The variant 'slip'"):
        fit.robustness({"slip": {"wage": "ww"}})


def test_segments_outside_the_formulas_get_a_note(noisy, fit):
    inside = work_model(noisy, formula="Phi ~ PeGenF").fit()
    for results, is_noted in (
        (fit, True),
        (inside, False),
        (tum.pool([fit] * 2), True),
    ):
        for table in (results.values_of_time("PeGenF"), results.segment_test("PeGenF")):
            assert (
                "segments_drawn_together" in codes(table.attrs["notes"])
            ) == is_noted
