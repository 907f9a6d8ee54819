import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import (
    ROLES,
    TRIP_ROLES,
    UTILITY,
    assert_derivatives,
    assert_same_fit,
    changed,
    first_trips,
    joint_model,
    mode_model,
    time_model,
)

import tumodels as tum


@pytest.mark.parametrize(
    ("time_options", "mode_options", "correlations"),
    [
        ({}, {}, "all"),
        ({"activities": [], "expenses": []}, {}, "all"),
        ({"correlated": False}, {}, None),
        (
            {"formula": ["Phi ~ PeAge", "sigma_Ef1 ~ np.log(w)"], "weights": "PeAge"},
            {"nests": {"motor": ["car", "pt"]}},
            [("Ef1", "car"), ("Tw", "car"), ("Tf1", "walk")],
        ),
    ],
)
@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_derivatives_match_numerical_ones(
    example, time_options, mode_options, correlations, seed
):
    parts = (
        time_model(example[0], **time_options),
        mode_model(example[1], **mode_options),
    )
    fit = tum.JointTimeModeModel(*parts, on="PeID", correlations=correlations).fit()
    noise = np.random.default_rng(seed).uniform(-0.3, 0.3, len(fit.params))
    assert_derivatives(fit.model, fit.params + noise * fit.bse)


def test_likelihood_is_lees_formula_averaged_over_trips(trips, joint_fit):
    p, chosen = joint_fit.params, trips[trips["chosen"] == 1]
    a, b, c = p.iloc[7:10]
    R = np.array([[1, a, b], [a, 1, c], [b, c, 1]])
    z = joint_fit.resid.to_numpy() / p.iloc[4:7].to_numpy()
    r = p.iloc[-12:].to_numpy().reshape(4, 3)[chosen["mode"].cat.codes]
    slope = np.linalg.solve(R, r.T).T
    J = stats.norm.ppf(joint_fit.predict(trips)[chosen.index])
    shift = (slope * z[chosen["PeID"] - 1]).sum(axis=1)
    term = stats.norm.logcdf((J - shift) / np.sqrt(1 - (slope * r).sum(axis=1)))
    density = stats.multivariate_normal(cov=R).logpdf(z) - np.log(p.iloc[4:7]).sum()
    expected = density + pd.Series(term).groupby(chosen["PeID"].to_numpy()).mean()
    np.testing.assert_allclose(joint_fit.model.loglikeobs(p), expected, rtol=1e-10)


def test_without_correlations_it_is_the_sum_of_its_parts(one_trip):
    persons, trips = one_trip[0], one_trip[1].query("PeID > 20")  # 20 make no trip
    parts = time_model(persons).fit(), mode_model(trips).fit()
    fit = joint_model(persons, trips, None).fit()
    assert fit.llf == pytest.approx(sum(part.llf for part in parts), abs=1e-8)
    assert fit.llnull == pytest.approx(sum(part.llnull for part in parts), abs=1e-8)
    np.testing.assert_allclose(
        fit.bse, pd.concat([part.bse for part in parts]), rtol=1e-7
    )
    np.testing.assert_allclose(fit.vtat, parts[0].vol - parts[1].vtts, rtol=1e-7)


def test_probabilities_that_round_to_zero_and_one(joint_fit):
    params = joint_fit.params.copy()
    params.iloc[10:18] *= 300
    model = joint_fit.model
    assert np.isfinite([model.loglike(params), *model.hessian(params).ravel()]).all()
    params["rho_Tw_car"] = params["rho_Tf1_car"] = 0.8
    assert model.loglike(params) == -np.inf


def assert_recovered(persons, trips, true):
    fit = joint_model(*joint_model(persons, trips).simulate(true, seed=11)).fit()
    gap = fit.params - pd.Series(true)
    distance = gap @ np.linalg.solve(fit.cov_params(), gap)
    assert stats.chi2.sf(distance, len(gap)) > 0.005
    assert fit.bse.filter(like="rho_").max() < 0.1


@pytest.mark.slow
def test_recovery_with_one_trip(joint_fit):
    persons, trips = tum.datasets.load_example(12000, seed=1)
    r = [0.4, -0.2, 0.0, -0.3, 0.0, 0.3, 0.2, -0.4, 0.4, 0.0, 0.3, -0.3]
    true = pd.Series([*joint_fit.params.iloc[:18], *r], joint_fit.params.index)
    assert_recovered(persons, first_trips(trips), true)


@pytest.mark.slow
def test_recovery_with_many_trips_and_two_opposed_modes(joint_fit):
    persons, trips = tum.datasets.load_example(2000, seed=2)
    trips = trips[trips["mode"].isin(["car", "pt"])]
    trips = trips[trips.groupby("trip")["chosen"].transform("sum") == 1]
    true = joint_fit.params[joint_model(persons, trips).exog_names].copy()
    true.iloc[-6:] = [0.4, -0.3, 0.2, -0.4, 0.3, -0.2]
    assert_recovered(persons, trips, true)


def test_simulated_errors_have_lees_conditional_mean(one_trip):
    persons, trips = one_trip
    model = joint_model(persons, trips, [("Tw", "car")])
    true = model.fit().params.to_dict() | {"rho_Tw_Tf1": 0, "rho_Tw_car": 0.7}
    stated = model.evaluate(true)
    p = stated.predict(trips)[trips["mode"] == "car"]
    expected = -0.7 * stats.norm.pdf(stats.norm.ppf(p)).sum() / p.sum()
    errors = []
    for seed in range(20):
        people, choices = stated.simulate(seed)
        drivers = choices.query("mode == 'car' and chosen == 1")["PeID"] - 1
        errors += list(
            (people["Tw"] - stated.fittedvalues["Tw"])[drivers] / true["sigma_Tw"]
        )
    assert np.mean(errors) == pytest.approx(expected, abs=3 * stats.sem(errors))


def test_units_order_and_key_types_do_not_matter(persons, trips, joint_fit):
    persons[["Tw", "Tf1", "Tc"]] *= 60
    persons[["w", "Ec", "Ef1"]] *= 1e6
    trips = trips.assign(cost=trips["cost"] * 1e6).astype({"PeID": float})
    fit = tum.JointTimeModeModel.from_formula(
        "~ 1",
        persons.sample(frac=1, random_state=0).astype({"PeID": "category"}),
        UTILITY,
        trips.sample(frac=1, random_state=0),
        on="PeID",
        time_kwds=ROLES | {"time_unit": "minutes"},
        mode_kwds=TRIP_ROLES,
    ).fit()
    np.testing.assert_allclose(
        fit.values_of_time(), 1e6 * joint_fit.values_of_time(), rtol=1e-7
    )


def test_several_trips_default_to_the_sandwich(joint_fit, one_trip):
    assert joint_fit.cov_type == "HC0"
    assert joint_model(*one_trip).fit().cov_type == "nonrobust"
    with pytest.warns(tum.EstimateWarning, match="not valid with several trips"):
        joint_fit.model.fit(cov_type="nonrobust")


def test_trips_of_dropped_people_go_and_are_reported(persons, trips):
    model = joint_model(changed(persons, "w", [0], np.nan), trips)
    with pytest.warns(tum.DataWarning) as caught:
        fit = model.fit()
    assert len(caught) == 2
    counts = model.dropped["table"].value_counts().to_dict()
    assert counts == {"persons": 1, "trips": (trips["PeID"] == 1).sum()}
    assert_same_fit(fit, joint_model(persons[1:], trips[trips["PeID"] > 1]).fit())
    assert (fit.scenario(trips=trips)["change_pct"] == 0).all()


def test_bad_links(persons, trips):
    with pytest.raises(tum.DataError, match="'PeID': repeated person key, in 2 rows"):
        joint_model(changed(persons, "PeID", [1], 1), trips)
    with pytest.raises(tum.DataError, match="'PeID': trip whose person is unknown"):
        joint_model(persons[1:], trips)
    with pytest.raises(tum.DataError, match="The key is"):
        joint_model(persons.astype({"PeID": str}), trips)
    with pytest.raises(tum.SpecificationError, match="Did you mean 'car'"):
        joint_model(persons, trips, [("Tw", "cars")])
    with pytest.raises(tum.SpecificationError, match="weights people"):
        tum.JointTimeModeModel(
            time_model(persons), mode_model(trips, weights="dist"), on="PeID"
        )


def test_residual_correlations(one_trip):
    fit = joint_model(*one_trip, None).fit()
    trips = one_trip[1].assign(p=fit.predict(one_trip[1])).query("mode == 'pt'")
    errors = fit.resid["Tf1"].to_numpy()[trips["PeID"] - 1]
    expected = np.corrcoef(errors, stats.norm.ppf(trips["p"]))[0, 1]
    assert fit.residual_correlations().loc["Tf1", "pt"] == pytest.approx(expected)


def test_segments_by_a_column_of_the_trips(persons, trips, joint_fit):
    commuters = persons["PeID"].isin(trips.loc[trips["work"] == 1, "PeID"])
    found = joint_fit.values_of_time("work").loc[(1, "VoL"), "estimate"]
    assert found == pytest.approx(joint_fit.individual_values["VoL"][commuters].mean())
