"""Latent classes, against mixtures of plain models that are put together by hand."""

import numpy as np
import pandas as pd
import pytest
from panels import UTILITY, panel, with_choices
from scipy import stats
from scipy.special import expit, logsumexp, softmax
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support import assert_derivatives, changed, mode_model, reloaded, time_model

import tumodels as tum

pytestmark = pytest.mark.filterwarnings("ignore:.* rests on . pe")

ERRORS = {"sigma_Tw": 4, "sigma_Tf1": 5, "sigma_Ef1": 25}
ERRORS |= {"rho_Tw_Tf1": -0.6, "rho_Tw_Ef1": 0.3, "rho_Tf1_Ef1": -0.4}
NAMES = ["theta_w", "Phi", "theta_Tf1", "phi_Ef1"]
OWN = [[-0.5, 0.38, 0.74, 0.22], [0.2, 0.33, 0.62, 0.25]]
TRUTH = {
    f"{name}[{k}]": value
    for k, values in enumerate(OWN, 1)
    for name, value in zip(NAMES, values, strict=True)
}
TRUTH |= ERRORS | {"class[2]": -2.5, "class[2]:w": 0.12}


def latent(persons, **options):
    model = time_model(persons, weights=options.pop("weights", None))
    return tum.LatentClassModel(model, **{"membership": "~ w"} | options)


@pytest.fixture(scope="module")
def people():
    """Drawn from two plain models, so that nothing rests on our own simulator."""
    persons, rng = tum.datasets.load_example(600, seed=3)[0], np.random.default_rng(1)
    first, second = (
        time_model(persons).simulate(dict(zip(NAMES, own, strict=True)) | ERRORS, rng)
        for own in OWN
    )
    drawn = rng.random(600) < expit(-2.5 + 0.12 * persons["w"])
    outcomes = ["Tw", "Tf1", "Ef1"]
    first[outcomes] = first[outcomes].mask(drawn, second[outcomes]).clip(0)
    return first.assign(second=drawn, k=1 + persons["PeID"] % 3)


@pytest.fixture(scope="module")
def fit(people):
    return latent(people).fit()


@pytest.fixture(scope="module")
def trips():
    frame = panel(240, 8)
    second = np.random.default_rng(4).random(241) < 0.2 + 0.3 * (
        np.arange(241) % 2 == 0
    )
    second = second[frame["PeID"]]
    utility = np.where(second, -0.12, -0.03) * frame["time"] + second * (
        frame["mode"] == "car"
    )
    return with_choices(frame, utility - np.where(second, 0.3, 0.7) * frame["cost"])


@pytest.fixture(scope="module")
def logit(trips):
    model = mode_model(trips, UTILITY, person="PeID")
    return tum.LatentClassModel(model, membership="~ female").fit()


def plain(fit, params=None):
    """Each class's parameters, under the names of the model with no classes."""
    params = fit.params if params is None else pd.Series(params, fit.params.index)
    names = fit.model.base_model.start_params.index
    return [
        pd.Series({n: params.get(f"{n}[{k}]", params.get(n)) for n in names})
        for k in (1, 2)
    ]


def prior(params, trait):
    second = expit(np.asarray(params)[-2] + np.asarray(params)[-1] * np.asarray(trait))
    return np.array([1 - second, second])


def test_known_classes_and_membership_are_found(fit, people):
    assert fit.converged and list(fit.params.index) == list(TRUTH)
    assert (np.abs(fit.params - pd.Series(TRUTH)) < 3 * fit.bse).all()
    assert ((fit.class_probabilities[2] > 0.5) == people["second"]).mean() > 0.9
    np.testing.assert_array_equal(latent(people).fit().params, fit.params)
    assert fit.optima["starts"].sum() == 12
    assert f"reached from {fit.optima['starts'][0]} of 12" in str(fit.summary())


def test_the_likelihood_and_the_posterior(fit, people):
    base, shares = fit.model.base_model, prior(fit.params, people["w"])
    logs = np.log(shares) + [base.loglikeobs(own) for own in plain(fit)]
    np.testing.assert_allclose(fit.model.loglikeobs(fit.params), logsumexp(logs, 0))
    posterior = softmax(logs, 0)
    np.testing.assert_allclose(fit.class_probabilities.T, posterior, atol=1e-12)
    np.testing.assert_allclose(fit.class_shares, shares.mean(axis=1))
    assert fit.entropy == pytest.approx(1 - stats.entropy(posterior, base=2).mean())
    means = posterior.T @ [own[NAMES] for own in plain(fit)]
    np.testing.assert_allclose(fit.individual_coefficients, means)
    profile = fit.class_profile(["w", "PeGenF"])
    male = posterior @ (people["PeGenF"] == "male") / posterior.sum(axis=1)
    np.testing.assert_allclose(profile.loc["PeGenF: male", [1, 2]], male)
    twice = fit.class_profile(["w", np.log(people["w"])])["all"]
    assert list(twice[1:]) == pytest.approx(
        [people["w"].mean(), np.log(people["w"]).mean()]
    )
    assert profile.loc["w", "all"] == pytest.approx(people["w"].mean())


def test_a_class_belongs_to_a_person(logit, trips):
    base, first = logit.model.base_model, trips.groupby("PeID")["female"].first()
    person = trips.groupby("trip")["PeID"].first().to_numpy()
    logs = [
        pd.Series(base.loglikeobs(own)).groupby(person).sum() for own in plain(logit)
    ]
    expected = logsumexp(np.log(prior(logit.params, first)) + logs, 0)
    np.testing.assert_allclose(logit.model.loglikeobs(logit.params), expected)
    assert list(logit.class_probabilities.index) == list(first.index)
    truth = [0, 0, 0, -0.03, -0.7, 1, 0, 0, -0.12, -0.3, np.log(1 / 4), np.log(4)]
    assert (np.abs(logit.params - truth) < 3 * logit.bse).all()


def test_derivatives(people, trips):
    weighted = latent(people, classes=3, specific="all", weights="k")
    nested = mode_model(
        trips,
        UTILITY,
        person="PeID",
        weights="k",
        space="money",
        nests={"a": ["bus", "rail"]},
    )
    for model in (
        weighted,
        tum.LatentClassModel(nested, specific=["time", "lambda_a"]),
    ):
        assert_derivatives(model, model.start_params * 1.01)


def test_values_by_class_and_overall_with_their_errors(fit, people):
    def each(params):
        base = fit.model.base_model
        values = [base.evaluate(p).individual_values["VoL"] for p in plain(fit, params)]
        return np.array(values), prior(params, people["w"])

    def means(params):
        values, shares = each(params)
        by_class = np.average(values, 1, shares)
        return np.append(by_class, np.average(values, weights=shares))

    expected, (values, shares) = means(fit.params), each(fit.params)
    steps = np.diag(1e-4 * fit.bse)
    slopes = [means(fit.params + s) - means(fit.params - s) for s in steps]
    slopes = np.transpose(slopes) / (2 * steps.diagonal())
    found = pd.concat(
        [fit.values_of_time("class").xs("VoL", level=1), fit.values_of_time()[:1]]
    )
    np.testing.assert_allclose(found["estimate"], expected)
    errors = np.sqrt(np.diag(slopes @ fit.cov_params() @ slopes.T))
    np.testing.assert_allclose(found["std_err"], errors, 1e-5)
    median, spread = (
        fit.values_of_time(statistic=s).loc["VoL", "estimate"] for s in ("median", "sd")
    )
    assert np.average(values < median, weights=shares) == pytest.approx(0.5, abs=2e-3)
    assert spread**2 == pytest.approx(
        np.average((values - expected[2]) ** 2, weights=shares)
    )
    posterior = fit.class_probabilities.to_numpy().T
    np.testing.assert_allclose(
        fit.individual_values["VoL"], (posterior * values).sum(0)
    )


def test_a_scenario_moves_people_between_classes(fit, people):
    new, base = people.assign(w=1.2 * people["w"]), fit.model.base_model
    own = [base.predict(p, new)["Tw"] for p in plain(fit)]
    expected = (prior(fit.params, new["w"]) * own).sum(axis=0)
    np.testing.assert_allclose(fit.predict(new)["Tw"], expected)
    found = fit.scenario(new)
    assert found.loc["Tw", "scenario"] == pytest.approx(expected.mean())
    assert found.loc["Tw", "base"] == pytest.approx(fit.fittedvalues["Tw"].mean())
    gains = []
    for p in plain(fit):
        given = p["theta_w"], p["Phi"]
        rest = people["Tc"], people["Ec"]
        utility = tum.theory.indirect_utility(*given, people["w"], *rest)
        gains.append(
            tum.theory.compensating_variation(*given, new["w"], *rest, utility=utility)
        )
    welfare = (prior(fit.params, people["w"]) * gains).sum(axis=0).mean()
    assert found.loc["welfare", "scenario"] == pytest.approx(welfare)
    small = fit.scenario({"w": lambda d: d["w"] * (1 + 1e-6)}).loc["Tw", "change_pct"]
    assert fit.elasticities().loc["Tw", "wage"] == pytest.approx(1e4 * small, rel=1e-4)


def test_choices_logsums_and_welfare(logit, trips):
    base, new = (
        logit.model.base_model,
        trips.assign(cost=trips["cost"] + (trips["mode"] == "car")),
    )
    by_trip = prior(logit.params, trips.groupby("trip")["female"].first())
    own = plain(logit)
    expected = (by_trip[:, new["trip"]] * [base.predict(p, new) for p in own]).sum(0)
    np.testing.assert_allclose(logit.predict(new[::-1])[::-1], expected)
    before, after = (
        np.array([base.predict(p, t, which="logsum") for p in own])
        for t in (trips, new)
    )
    np.testing.assert_allclose(logit.predict(which="logsum"), (by_trip * before).sum(0))
    np.testing.assert_allclose(
        logit.predict(new, which="logsum"), (by_trip * after).sum(0)
    )
    money, minute = (np.array([[-p[name]] for p in own]) for name in ("cost", "time"))
    found = logit.scenario(trips=new)["scenario"]
    assert found["welfare"] == pytest.approx(
        (by_trip * (after - before) / money).sum(0).mean()
    )
    assert found["share[car]"] == pytest.approx(expected[new["mode"] == "car"].mean())
    vtts = (by_trip * 60 * minute / money).sum(axis=0).mean()
    assert logit.vtts["car"] == pytest.approx(vtts) == found["VTTS[car]"]
    assert logit.wtp("time").loc["car", "estimate"] == pytest.approx(-vtts / 60)


def test_simulations_give_the_classes_back(fit, logit):
    for ours, build in (
        (fit, latent),
        (
            logit,
            lambda t: tum.LatentClassModel(
                mode_model(t, UTILITY, person="PeID"), membership="~ female"
            ),
        ),
    ):
        again = build(ours.simulate(seed=2)).fit()
        assert (np.abs(again.params - ours.params) < 3.5 * again.bse).all()


def test_classes_are_ordered_by_size_from_any_start(fit):
    swapped = fit.params.copy()
    swapped[:8] = np.roll(fit.params[:8], 4)
    swapped[-2:] *= -1
    again = fit.model.fit(swapped)
    np.testing.assert_allclose(again.params, fit.params, 1e-7)
    np.testing.assert_allclose(again.bse, fit.bse, 1e-6)


def test_replicates_keep_their_labels_when_the_sizes_cross(people):
    first, second = (own for _, own in people.groupby("second"))
    even = pd.concat([first.sample(len(second), random_state=1), second])
    found = latent(even, membership="~ 1").fit()
    draws = pd.DataFrame(found.bootstrap(20, seed=1)[2], columns=found.params.index)
    assert draws["class[2]"].min() < 0 < draws["class[2]"].max()
    assert len(set(np.sign(draws["theta_Tf1[1]"] - draws["theta_Tf1[2]"]))) == 1


@pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")
@pytest.mark.filterwarnings("ignore:The likelihood is not concave")
def test_degenerate_classes_are_reported_and_never_chosen(people):
    model, pooled = (
        latent(people, membership="~ 1", specific="all"),
        time_model(people).fit(),
    )
    copies = np.array([*pooled.params, *pooled.params, 0])
    with pytest.warns(ConvergenceWarning, match="class 2 is a copy of class 1"):
        assert not model.fit(copies).converged
    with pytest.warns(ConvergenceWarning, match="class 2 is empty"):
        model.fit(np.append(copies[:-1] * np.repeat([1, 1.01], 10), -30))
    # Twelve people who are fitted almost exactly make a spike, far above the maximum.
    spiked, few = people.copy(), people.index[:12]
    noise = np.random.default_rng(0).normal(0, 1e-5, (12, 3))
    spiked.loc[few, ["Tw", "Tf1", "Ef1"]] = pooled.fittedvalues.loc[few] + noise
    model = latent(spiked, membership="~ 1", specific="all")
    start = np.append(copies[:-1] * np.repeat([1, 1e-6, 1], [14, 3, 3]), -4)
    with pytest.warns(ConvergenceWarning, match="class 2 has shrunk onto 12 people"):
        spike = model.fit(start)
    found = model.fit(start, n_starts=4)
    assert found.converged and found.llf < spike.llf
    assert list(found.optima[["status", "chosen"]].iloc[0]) == ["edge", False]
    assert any("not the highest point" in text for text in found.warnings)


def test_tests_between_models_with_as_many_classes(fit, people):
    smaller = latent(people[::-1], membership="~ 1", specific=NAMES[:3]).fit()
    test = fit.compare_lr_test(smaller)
    assert (test.df, test.statistic) == (2, pytest.approx(2 * (fit.llf - smaller.llf)))
    only = latent(people, membership="~ 1").fit()
    wald = tum.lr_test(only, fit, test="wald")["statistic"].iloc[1]
    assert wald == pytest.approx(fit.tvalues.iloc[-1] ** 2)
    other = latent(people, membership="~ 1", specific=[*NAMES[:3], "sigma_Tw"]).fit()
    with pytest.raises(tum.SpecificationError, match="not nested"):
        fit.compare_lr_test(other)
    with pytest.raises(tum.SpecificationError, match="parametric bootstrap"):
        fit.compare_lr_test(fit.model.base_model.fit())


@pytest.mark.slow
def test_compare_classes(logit, trips):
    base = logit.model.base_model
    table = tum.compare_classes(base, [1, 2], membership="~ female", nrep=4, seed=1)
    for count, own in ((1, base.fit()), (2, logit)):
        expected = [own.llf, len(own.params), own.aic, own.bic]
        assert list(table.loc[count][:4]) == pytest.approx(expected)
    assert list(table["smallest_share"]) == pytest.approx([1, logit.class_shares[2]])
    assert table.loc[2, "pvalue"] == 1 / 5
    assert table.loc[2, "statistic"] == pytest.approx(2 * np.diff(table["llf"])[0])


def test_a_table_has_a_column_for_each_class(fit):
    table = tum.summary_table(fit, ["LC"], stars=True, alpha_beta=True, readable=True)
    found = table.to_frame(numeric=True).xs("estimate", axis=1, level=1)
    assert list(found) == ["LC class 1", "LC class 2", "LC all"]
    vol = [*fit.values_of_time("class").xs("VoL", level=1)["estimate"], fit.vol]
    for row, expected in {
        "Phi": [fit.params["Phi[1]"], fit.params["Phi[2]"], np.nan],
        "sigma_Tw": [np.nan, np.nan, fit.params["sigma_Tw"]],
        "w": [np.nan, fit.params["class[2]:w"], np.nan],
        "Share": [*fit.class_shares, np.nan],
        "alpha": [*(tum.theory.alpha_beta(*p[:2])[0] for p in plain(fit)), np.nan],
        "VoL": vol,
    }.items():
        np.testing.assert_allclose(found.loc[row], expected)
    light = reloaded(fit, remove_data=True)
    assert str(tum.summary_table(light)) == str(tum.summary_table(fit))


def test_refusals(fit, logit, people, trips, joint_fit):
    base = time_model(people, fixed={"theta_w": 0})
    for model, options, message in (
        (joint_fit.model, {}, "cannot have latent classes"),
        (fit.model, {}, "cannot have latent classes"),
        (fit, {}, "results.model"),
        (mode_model(trips, UTILITY), {}, "person="),
        (
            mode_model(trips, UTILITY, person="PeID", random={"time": "normal"}),
            {},
            "random=",
        ),
        (base, {"classes": 0}, "at least 1"),
        (base, {"specific": ["phi"]}, "Did you mean"),
        (base, {"specific": ["theta_w"]}, "It is fixed"),
        (base, {"specific": []}, "No parameter differs"),
        (base, {"membership": "~ 0 + w"}, "intercept"),
        (base, {"membership": "~ np.sqrt(Tw)"}, "which the model explains"),
        (base, {"membership": "~ w + I(2 * w)"}, "Remove one of these terms"),
    ):
        with pytest.raises(tum.SpecificationError, match=message):
            tum.LatentClassModel(model, **options)
    with pytest.raises(tum.DataError, match=r"'PeAge': missing value.*index 7"):
        latent(changed(people, "PeAge", [7], np.nan), membership="~ PeAge")
    with pytest.raises(tum.DataError, match="'source' varies within a person"):
        tum.LatentClassModel(logit.model.base_model, membership="~ source")
    with pytest.raises(tum.SpecificationError, match="each class has its own"):
        fit.plot_labor_supply()
    assert not hasattr(logit, "vol") and not hasattr(fit, "vtts")
    with pytest.warns(tum.DataWarning, match="no class"):
        found = logit.predict(trips[:7].assign(female=[np.nan] * 3 + [1] * 4))
    assert list(found.isna()) == [True] * 3 + [False] * 4
    blank = trips[:7].assign(female=[np.nan] + [0] * 6)  # the trip's other rows tell
    np.testing.assert_allclose(logit.predict(blank), logit.predict()[:7])


def test_observed_work_is_weighted_by_the_posterior(people):
    people = people[people["Tw"] + people["Tc"] < 160]
    found = latent(people).fit()
    ratio = people.eval("(w * Tw - Ec) / (168 - Tc - Tw)")
    expected = [
        np.average(ratio / found.params[f"Phi[{k}]"], weights=chances)
        for k, chances in found.class_probabilities.items()
    ]
    values = found.values_of_time("class", at="observed").xs("VoL", level=1)
    np.testing.assert_allclose(values["estimate"], expected)


def test_one_class_is_the_model_itself(people):
    one, base = latent(people, classes=1).fit(), time_model(people).fit()
    pd.testing.assert_series_equal(one.params, base.params, rtol=1e-7)
    np.testing.assert_allclose(one.values_of_time(), base.values_of_time(), 1e-6)
