"""Rows are matched by key, and weights and clusters apply everywhere."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import BY_PERSON, assert_same_fit, joint_model, mode_model, time_model

import tumodels as tum
from tumodels._input import frames

close = np.testing.assert_allclose
WEEK = {"trips_per_period": 20}


def renumbered(frame, seed=0):
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def test_people_are_found_by_their_unchanged_columns(persons, time_fit):
    raised = persons.assign(w=persons["w"] * np.where(persons["PeAge"] > 45, 1.3, 1))
    expected = time_fit.scenario(raised)
    for table in (
        renumbered(raised),
        raised.sort_values(["PeGenF", "w"], ignore_index=True),
        renumbered(raised).assign(PeID=persons["PeID"]),
    ):
        close(time_fit.scenario(table), expected)
    swapped = persons.assign(Tc=persons["Tc"].to_numpy()[::-1])
    close(time_fit.scenario(swapped), time_fit.scenario({"Tc": swapped["Tc"]}))
    all_changed = 1.01 * persons[["w", "Tc", "Ec"]]
    close(time_fit.scenario(all_changed), time_fit.scenario(dict(all_changed)))
    with pytest.raises(tum.DataError, match="cannot be matched"):
        time_fit.scenario(renumbered(all_changed))


def test_trips_that_share_an_id_are_told_apart_by_the_subset(trips, mode_fit):
    both = pd.concat(
        [trips.assign(wave=1), trips.assign(wave=2, time=9.0)], ignore_index=True
    )
    fit, dearer = (
        mode_model(both, subset=both["wave"] == 1).fit(),
        {"cost": lambda d: 2 * d["cost"]},
    )
    for change in (dearer, renumbered(both.assign(**dearer))):
        close(fit.scenario(trips=change), mode_fit.scenario(trips=dearer), atol=1e-9)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_joint_model_that_lost_people_can_open_a_mode(persons, trips):
    trips["open"] = (
        (trips["mode"] != "pt") | (trips["chosen"] == 1) | (trips["trip"] % 2 == 0)
    )
    time = time_model(persons, subset=persons["PeID"] > 9)
    fit = tum.JointTimeModeModel(
        time, mode_model(trips, available="open"), on="PeID", correlations=None
    ).fit()
    opened = trips[trips["PeID"] > 9].assign(open=True)
    p = fit.predict(opened) * (opened["mode"] == "pt")
    expected = (
        p.groupby([opened["PeID"], opened["trip"]]).sum().groupby("PeID").mean().mean()
    )
    for change in ({"open": True}, renumbered(opened)):
        assert fit.scenario(trips=change, **WEEK).loc[
            "share[pt]", "scenario"
        ] == pytest.approx(expected)


def test_subsets_as_in_statsmodels(persons):
    rich, twice = persons["w"] > 10, [*range(100), *range(50)]
    for subset in (
        lambda d: d["w"] > 10,
        1 * rich,
        rich[::-1],
        list(rich),
        rich.astype("boolean"),
    ):
        assert list(time_model(persons, subset=subset).fit().resid.index) == list(
            persons.index[rich]
        )
    assert_same_fit(
        time_model(persons, subset=twice).fit(), time_model(persons.loc[twice]).fit()
    )


def test_a_series_finds_its_table_and_its_rows(persons, trips):
    used = trips["PeID"] < 290
    mode = mode_model(trips, "chosen ~ C(mode) + time + time:work + cost", subset=used)
    fit = tum.JointTimeModeModel(
        time_model(persons), mode, on="PeID", correlations=None
    ).fit()
    for name, forms in {
        "work": [
            trips.loc[used, "work"],
            trips.loc[trips["chosen"] == 1, "work"].rename(None),
        ],
        "HhCh": [persons["HhCh"][::-1], renumbered(persons).set_index("PeID")["HhCh"]],
    }.items():
        for by in forms:
            close(fit.values_of_time(by), fit.values_of_time(name))
    with pytest.raises(tum.DataError, match="comes from the trips"):
        fit.model.fit(cov_type="cluster", cov_kwds={"groups": trips["work"]})


@pytest.mark.parametrize(
    "stored", [lambda w: w.astype("float32"), lambda w: w.round(1)]
)
def test_a_copy_follows_its_person_whatever_its_digits(persons, trips, stored):
    trips = trips.merge(persons[["PeID"]].assign(w=stored(persons["w"])))
    mode = mode_model(trips, "chosen ~ C(mode) + time + I(cost / w)")
    fit = tum.JointTimeModeModel(
        time_model(persons), mode, on="PeID", correlations=None
    ).fit()
    table = fit.scenario(renumbered(persons.assign(w=2 * persons["w"])), **WEEK)
    assert table.loc["VTTS[car]", "change_pct"] == pytest.approx(100)
    assert fit.elasticities(**WEEK).loc["VTTS[car]", "wage"] == pytest.approx(1, 1e-5)


def test_a_copy_under_another_name_is_pointed_out(persons, trips):
    trips = trips.merge(persons[["PeID"]].assign(wage=persons["w"]))
    mode = mode_model(trips, "chosen ~ C(mode) + time + I(cost / wage)")
    fit = tum.JointTimeModeModel(
        time_model(persons), mode, on="PeID", correlations=None
    ).fit()
    with pytest.warns(tum.DataWarning, match="'wage' of the trips has another name"):
        fit.scenario({"w": lambda d: 2 * d["w"]})


def test_lr_tests_of_reordered_tables(persons, trips):
    persons["home"] = persons["PeID"] // 2
    homes = {"cov_type": "cluster", "cov_kwds": {"groups": "home"}}
    for build, full in (
        (
            lambda d: time_model(d, weights="w"),
            time_model(persons, "~ PeAge", weights="w"),
        ),
        (
            lambda d: joint_model(d, renumbered(trips), None),
            joint_model(persons, trips),
        ),
    ):
        same, other = (
            full.fit().compare_lr_test(build(d).fit(**homes))
            for d in (persons, renumbered(persons))
        )
        assert tuple(other) == pytest.approx(tuple(same))


def test_new_weights_count_in_a_scenario(persons, trips):
    fit = time_model(persons.assign(k=2.0), weights="k").fit()
    row = fit.scenario({"k": persons["PeAge"]}).loc["Tw"]
    work = fit.fittedvalues["Tw"]
    close(row[:2], [work.mean(), np.average(work, weights=persons["PeAge"])])
    fit, car = (
        mode_model(trips.assign(k=2.0), weights="k").fit(),
        trips["mode"] == "car",
    )
    expected = (fit.predict() * trips["dist"])[car].sum() / trips.groupby("trip")[
        "dist"
    ].first().sum()
    assert fit.scenario(trips={"k": trips["dist"]}).loc[
        "share[car]", "scenario"
    ] == pytest.approx(expected)


def test_mean_predictions_are_weighted(persons):
    fit = time_model(persons, weights="PeAge").fit()
    expected = np.average(fit.fittedvalues, 0, persons["PeAge"])
    for options in (
        {},
        {"data": renumbered(persons)},
        {"agg_weights": persons["PeAge"][::-1]},
    ):
        close(fit.get_prediction(average=True, **options).predicted.iloc[0], expected)


def test_copies_in_a_cluster_do_not_sharpen_the_diagnostics(persons, time_fit):
    four = time_model(pd.concat([persons] * 4)).fit(**BY_PERSON)
    close(four.diagnostics(), time_fit.diagnostics(), rtol=1e-6)


def test_hc1_and_two_way_clusters_as_in_statsmodels(persons):
    # With theta_w at 0, work is a regression through the origin on Phi / (1 + Phi).
    model = time_model(persons, activities=[], expenses=[], fixed={"theta_w": 0})
    bills = persons["Ec"] / persons["w"]
    ols = sm.OLS(persons["Tw"] - bills, 168 - persons["Tc"] - bills)
    groups = np.column_stack([persons.index % 17, persons.index // 12])
    for kind, kwds, ours in (
        ("HC1", {}, {}),
        ("cluster", {"groups": groups}, {"use_correction": True}),
    ):
        fit = model.fit(cov_type=kind, cov_kwds=kwds | ours)
        expected = ols.fit(cov_type=kind, cov_kwds=kwds).bse.item() * (299 / 298) ** 0.5
        assert fit.bse["Phi"] / (1 + fit.params["Phi"]) ** 2 == pytest.approx(expected)
    with pytest.raises(tum.SpecificationError, match="two-way"):
        fit.bootstrap(5)


def test_keywords_are_honoured_or_refused(time_fit):
    model = time_fit.model
    rough = model.fit(tol=0.5, retall=True)
    assert rough.mle_retvals["iterations"] < time_fit.mle_retvals["iterations"]
    assert ((rough.params - time_fit.params).abs() < 0.5 * time_fit.bse).all()
    close(
        np.array(rough.mle_retvals["allvecs"])[[0, -1]],
        [model.start_params, rough.params],
    )
    assert not model.fit(maxiter=1, warn_convergence=False).converged
    with pytest.raises(tum.SpecificationError, match="fixed="):
        model.fit(method="lbfgs", bounds=[(0, 1)] * 10)
    with pytest.raises(TypeError, match="pgtol"):
        model.fit(method="nm", pgtol=1)
    with pytest.warns(tum.DataWarning, match="does not predict from Tw"):
        time_fit.scenario({"Tw": 1.0})


def test_timedeltas_and_categories_in_every_role(persons, trips, joint_fit):
    hours = {name: pd.to_timedelta(persons[name], "h") for name in ("Tw", "Tf1", "Tc")}
    people = persons.assign(**hours).astype({"w": "category", "PeID": "category"})
    timed = trips.assign(time=pd.to_timedelta(trips["time"], "min"))
    timed = timed.astype({"cost": "category", "chosen": "category"})
    time = time_model(people, total_time=pd.Timedelta(days=7))
    for terms in ("C(mode):time", "C(mode):I(time.dt.total_seconds())"):
        mode = mode_model(timed, f"chosen ~ C(mode) + {terms} + cost")
        fit = tum.JointTimeModeModel(time, mode, on="PeID").fit()
        assert_same_fit(fit, joint_fit, rtol=1e-5)
        close(fit.predict(trips), joint_fit.predict(trips), rtol=1e-6)
    fit = tum.JointTimeModeModel(time, mode_model(timed), on="PeID").fit()
    close(fit.elasticities(**WEEK), joint_fit.elasticities(**WEEK), atol=1e-6)
    assert mode_model(fit.simulate(0)[1]).nobs == mode.nobs


def test_renumbered_trips_are_refused(trips, mode_fit):
    order = trips.sort_values(["dist", "trip"])
    with pytest.raises(tum.DataError, match="renumbered"):
        mode_fit.scenario(trips=order.assign(trip=pd.factorize(order["trip"])[0] + 1))


def test_a_large_table_is_copied_only_where_it_is_used(monkeypatch, trips, mode_fit):
    monkeypatch.setattr(frames, "_COPY_ON_WRITE", False)
    monkeypatch.setattr(frames, "_LARGE", 0)
    model = mode_model(trips)
    own = model._family.sample.rows.frame
    shared = {
        name: np.shares_memory(own[name].to_numpy(), trips[name].to_numpy())
        for name in ("trip", "chosen", "time", "cost", "dist", "PeAge")
    }
    assert [name for name in shared if shared[name]] == ["dist", "PeAge"]
    trips.loc[:, "cost"] *= 2
    for by in (None, "PeGenF"):
        np.testing.assert_allclose(
            model.fit().values_of_time(by), mode_fit.values_of_time(by)
        )


def test_a_series_of_the_trips_does_not_pass_for_one_of_the_people(time_fit, trips):
    with pytest.warns(tum.DataWarning, match="another table"):
        time_fit.values_of_time(trips["PeGenF"])
