"""Intervals and tests that hold when the model is not quite right."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import (
    BY_PERSON,
    PUBLISHED,
    assert_derivatives,
    changed,
    joint_model,
    mode_model,
    reloaded,
    time_model,
)

import tumodels as tum

close = np.testing.assert_allclose


@pytest.mark.maed
def test_the_reference_figures(maed):
    fit = time_model(maed[0]).fit()
    close(fit.values_of_time(method="score").iloc[0, 2:], [6.383, 9.447], atol=5e-4)
    table = fit.robustness()
    close(
        table.loc["no expenses"].iloc[[0, 2, 3]].astype(float),
        [11.28, 3.37, 0.89],
        atol=5e-3,
    )
    shifted = time_model(maed[0], intercepts=True).fit()
    names = [f"intercept_{y}" for y in ("Tw", "Tf1", "Ef1")]
    assert shifted.llf == pytest.approx(-8157.6553, abs=1e-4)
    close(shifted.params[names], [-6.3374793, -2.1188734, 28.167124], rtol=1e-5)
    close(shifted.bse[names], [0.90777054, 0.99585997, 3.0654872], rtol=1e-4)
    close(
        table.loc["intercepts"].iloc[:2].astype(float),
        [9.4404319, 0.48765032],
        rtol=1e-5,
    )
    walk = mode_model(maed[1], person="PeID").fit().values_of_time().loc["VTTS[walk]"]
    assert walk["std_err"] == pytest.approx(1.23, abs=5e-3)
    assert 'test="score"' in repr(shifted.compare_lr_test(fit))
    assert "intercepts=True" in joint_model(*maed).fit().summary().extra_txt


def test_the_ends_of_a_score_interval_by_hand(trips):
    model = mode_model(trips, "chosen ~ C(mode) + time + cost", weights="PeAge")
    fit = model.fit(**BY_PERSON)
    people = pd.factorize(trips.groupby("trip")["PeID"].first())[0]
    for value in fit.values_of_time(method="score", alpha=0.1).iloc[0, 2:]:
        # With the VTTS held, time and cost form one generalised cost.
        term = f"I(cost + time * {value / 60})"
        held = (
            mode_model(
                trips,
                f"chosen ~ C(mode) + {term}",
                weights="PeAge",
                time=None,
                cost=None,
            )
            .fit()
            .params
        )
        params = [*held[:3], held.iloc[3] * value / 60, held.iloc[3]]
        slope = [0, 0, 0, 1, -value / 60]
        u = np.bincount(
            people, model.score_obs(params) @ np.linalg.solve(fit.hessv, slope)
        )
        assert u.sum() ** 2 / (300 * u.var()) == pytest.approx(
            stats.chi2.ppf(0.9, 1), 1e-4
        )


def test_a_score_interval_of_a_segment_by_another_optimiser(persons):
    model = time_model(persons, "Phi ~ C(PeGenF)", activities=[], expenses=[])
    fit, men = model.fit(), persons[persons["PeGenF"] == "male"]
    end = fit.values_of_time("PeGenF", method="score").loc[("male", "VoL"), "ci_upper"]

    def vol(p):
        return tum.theory.value_of_leisure(
            p[0], p[1] + p[2], men["w"], men["Tc"], men["Ec"]
        ).mean()

    scale = fit.bse.to_numpy()
    params = (
        scale
        * optimize.minimize(
            lambda x: model.nloglike(x * scale),
            fit.params / scale,
            method="SLSQP",
            tol=1e-12,
            constraints={"type": "eq", "fun": lambda x: vol(x * scale) - end},
        ).x
    )
    u = model.score_obs(params) @ np.linalg.solve(
        fit.hessv, optimize.approx_fprime(params, vol)
    )
    assert u.sum() ** 2 / (300 * u.var()) == pytest.approx(3.8415, 1e-3)


@pytest.mark.filterwarnings("ignore:The cost coefficient")
@pytest.mark.slow
def test_an_end_that_does_not_exist(trips, time_fit):
    noise = np.random.default_rng(0).random(len(trips))
    fit = mode_model(trips.assign(cost=noise), "chosen ~ C(mode) + time + cost").fit()
    # Only a stretch in the middle is rejected, and Fieller's method gives its ends.
    time, cost = fit.params[["time", "cost"]]
    cov = 3.84 * fit.model.fit(cov_type="HC0").cov_params().to_numpy()[-2:, -2:]
    square = [cost**2 - cov[1, 1], -2 * (time * cost - cov[0, 1]), time**2 - cov[0, 0]]
    test = f"VTTS[car] = {60 * np.roots(square).min():f}"
    with pytest.warns(tum.EstimateWarning, match="has no bounds"):
        row = fit.value_test(test, method="score").iloc[0]
    assert (row["ci_lower"], row["ci_upper"]) == (-np.inf, np.inf)
    assert row["pvalue"] == pytest.approx(0.05, rel=0.02)
    with pytest.raises(tum.SpecificationError, match="from a maximum"):
        time_fit.model.evaluate(PUBLISHED).values_of_time(method="score")


def test_the_score_and_wald_tests_by_hand(persons):
    small, large = (
        time_model(persons, f, weights="w").fit() for f in ("~ 1", "~ PeAge")
    )
    params = small.params.reindex(large.params.index, fill_value=0.0)
    s, H, new = (
        large.model.score_obs(params),
        large.model.hessian(params),
        params.index.str.contains(":"),
    )
    u = s[:, new] - s[:, ~new] @ np.linalg.solve(H[~new][:, ~new], H[~new][:, new])
    statistic = u.sum(axis=0) @ np.linalg.solve(u.T @ u, u.sum(axis=0))
    assert tuple(large.compare_score_test(small)) == pytest.approx(
        (statistic, stats.chi2.sf(statistic, 4), 4)
    )
    wald = large.wald_test(np.eye(14)[new]).statistic
    for test, expected in (("score", statistic), ("wald", wald)):
        assert tum.lr_test(small, large, test=test).iloc[1, 4] == pytest.approx(
            expected
        )


@pytest.mark.parametrize("test", ["score", "wald"])
def test_segmentations_take_either_test(persons, test):
    model = time_model(persons, correlated=False)
    found = tum.compare_segmentations(model, "PeGenF", test=test).tests["statistic"]
    sigmas = "sigma_Tw + sigma_Tf1 + sigma_Ef1 ~ PeGenF"
    for row, formula in (("Phi", "Phi ~ PeGenF"), ("a-priori", ["~ PeGenF", sigmas])):
        large = time_model(persons, formula, correlated=False).fit()
        expected = tum.lr_test(model.fit(), large, test=test).iloc[1, 4]
        # These statistics depend a little on whether the sigmas are in logs.
        assert found[row] == pytest.approx(expected, 1e-6 if row == "Phi" else 0.02)


def test_intercepts(persons, trips):
    formula = ["~ C(PeGenF)", "intercept_Tw + sigma_Tw ~ center(PeAge)"]
    options = {"intercepts": ["Ef1", "Tw"], "link": "log"}
    fit = time_model(persons, formula, **options).fit()
    assert list(fit.params.filter(like="intercept").index) == [
        "intercept_Tw",
        "intercept_Tw:center(PeAge)",
        "intercept_Ef1",
    ]
    moved = time_model(
        persons.assign(Ef1=persons["Ef1"] + 30), formula, **options
    ).fit()
    close(
        moved.params - fit.params, 30 * (fit.params.index == "intercept_Ef1"), atol=1e-6
    )
    close(
        moved.predict(persons) - fit.fittedvalues,
        np.tile([0, 0, 30], (300, 1)),
        atol=1e-6,
    )
    assert reloaded(moved).vol == pytest.approx(fit.vol)
    base = moved.scenario()["base"]
    assert base[
        ["Tw", "Tf1", "remainder_time", "committed_time"]
    ].sum() == pytest.approx(168)
    assert base[
        ["Ef1", "remainder_expenses", "committed_expenses"]
    ].sum() == pytest.approx(base["labor_income"])
    joint = tum.JointTimeModeModel(fit.model, mode_model(trips), on="PeID").fit()
    for results in (fit, joint):
        assert_derivatives(results.model, results.params + 0.2 * results.bse)
    assert fit.compare_lr_test(time_model(persons).fit()).df == 8


def test_each_variant_is_its_own_fit(persons, trips):
    persons = changed(persons, "Ef1", [0], np.nan)
    formula, fixed = "Phi + phi_Ef1 ~ C(PeGenF)", {"rho_Tw_Ef1": 0.3}
    with pytest.warns(tum.DataWarning, match="Dropped"):
        fit = time_model(persons, formula, fixed=fixed).fit(cov_type="HC0")
    table, rest = fit.robustness(), persons[1:]
    for row, model in {
        "work alone": time_model(rest, "Phi ~ C(PeGenF)", activities=[], expenses=[]),
        "without Tf1": time_model(rest, formula, activities=[], fixed=fixed),
        "errors by wage": time_model(
            rest, [formula, "sigma_Tw + sigma_Tf1 + sigma_Ef1 ~ np.log(w)"], fixed=fixed
        ),
    }.items():
        expected = model.fit(cov_type="HC0").values_of_time().loc["VoL"]
        close(table.loc[row].iloc[:2].astype(float), expected[:2], rtol=1e-6)
    joint = joint_model(rest, trips[trips["PeID"] > 1], [("Ef1", "car")]).fit()
    alone = time_model(rest, expenses=[]).fit().vol
    assert joint.robustness().loc["no expenses", "estimate"] == pytest.approx(alone)


@pytest.mark.filterwarnings(
    "ignore::tumodels.EstimateWarning", "ignore::tumodels.DataWarning"
)
def test_a_variant_with_no_maximum_has_no_numbers(persons):
    fit = time_model(persons.assign(Tw=persons["Tw"].mean() + persons["Tf1"] / 9)).fit()
    with pytest.warns(tum.EstimateWarning, match="No maximum was found"):
        table = fit.robustness()
    assert table["estimate"].isna().equals(~table["converged"])


def test_people_are_the_clusters(trips):
    by_person, clustered = (
        mode_model(trips, person="PeID").fit(),
        mode_model(trips).fit(**BY_PERSON),
    )
    assert by_person.nobs == clustered.nobs
    for fit in (by_person, reloaded(by_person), by_person.model.fit(cov_type="HC0")):
        close(fit.bse, clustered.bse)
        close(fit.bootstrap(3, seed=0)[2], clustered.bootstrap(3, seed=0)[2])
    small = mode_model(trips, "chosen ~ C(mode) + time + cost").fit()
    assert by_person.compare_lr_test(small) == clustered.compare_lr_test(small)
    with pytest.warns(tum.EstimateWarning, match="several trips per person"):
        by_person.model.fit(cov_type="nonrobust")
    with pytest.raises(tum.DataError, match=r"two persons.*trip: 1\)"):
        mode_model(changed(trips, "PeID", [0], 2), person="PeID")


def test_medians_and_shares_of_the_wage(persons):
    counts = persons["PeID"] % 3 + 1
    fit = time_model(persons.assign(k=counts), weights="k").fit()
    each = fit.individual_values.assign(wage=persons["w"]).loc[
        persons.index.repeat(counts)
    ]
    rows = ["VoL", "VTAW", "wage"]
    close(fit.values_of_time(statistic="median")["estimate"], each[rows].median())
    plain, relative = (
        fit.values_of_time("PeGenF", relative=r, vtts={"car": (9, 1)}).loc["male"]
        for r in (False, True)
    )
    close(
        relative.drop("wage"),
        plain.drop("wage") / plain.loc["wage", "estimate"],
        rtol=1e-6,
    )
    table = tum.summary_table(
        [fit], statistic="median", relative=True, alpha_beta=True
    ).to_frame(numeric=True)
    close(table.loc[rows].iloc[:, 0], each[rows].median() / each["wage"].mean())
    close(table.loc[["alpha", "beta"]], fit.alpha_beta.iloc[:2, :2])


def test_scenarios_side_by_side(joint_fit):
    changes = {
        "raise": {"persons": {"w": lambda d: 1.1 * d["w"]}},
        "toll": {"trips": {"cost": lambda d: d["cost"] + 1}},
    }
    table = joint_fit.compare_scenarios(changes, trips_per_period=5)
    for name, change in changes.items():
        alone = joint_fit.scenario(**change, trips_per_period=5)
        close(table.loc["Tw", ["base", name]], alone.loc["Tw", ["base", "change_pct"]])
    assert table.loc["welfare", "toll"] == pytest.approx(-5)


def test_scenarios_side_by_side_say_when_the_base_differs(persons):
    fit = time_model(persons).fit()
    bills = {"bills": {"persons": {"Ec": lambda d: 3 * d["Ec"]}}}
    with pytest.warns(tum.DataWarning, match="left out"):
        notes = fit.compare_scenarios(bills).attrs["notes"]
    assert notes[-1].startswith("bills: The percentages are of the means of those")
