import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import BY_PERSON, first_trips, joint_model, mode_model, time_model

import tumodels as tum


def test_shuffle_test_finds_real_dependence(example, joint_fit):
    test = joint_fit.correlation_test(nrep=19, seed=0)
    none = joint_model(*example, None).fit()
    assert test.statistic == pytest.approx(2 * (joint_fit.llf - none.llf))
    assert (test.pvalue, test.df, test.n_failed) == (1 / 20, 12, 0)


def test_a_shuffle_moves_each_persons_trips_together(persons, trips, joint_fit):
    new_owners = np.random.default_rng(0).permutation(300)
    dealt = joint_model(persons, trips.assign(PeID=new_owners[trips["PeID"] - 1] + 1))
    shuffled = joint_fit.model._likelihood.reassigned(new_owners)
    assert shuffled.value(joint_fit.params.to_numpy()) == pytest.approx(
        dealt.loglike(joint_fit.params)
    )


def test_clusters_trade_whole(one_trip):
    # With both weeks of a person alike, whole clusters double every statistic.
    persons, trips = (frame.assign(week=frame["PeID"]) for frame in one_trip)
    later = trips.assign(week=-trips["week"], trip=-trips["trip"])
    weeks = pd.concat([persons, persons.assign(week=-persons["week"])])
    parts = time_model(weeks), mode_model(pd.concat([trips, later]))
    twice = tum.JointTimeModeModel(*parts, on="week").fit(**BY_PERSON)
    once = joint_model(persons, trips).fit()
    shuffled = [fit.correlation_test(5, seed=1).shuffled for fit in (once, twice)]
    np.testing.assert_allclose(shuffled[1], 2 * shuffled[0], atol=1e-4)


@pytest.mark.maed
def test_misfit_fools_the_lr_test_on_maed(maed, joint_fit):
    trips = first_trips(maed[1].query("work == 1"))
    persons = maed[0][maed[0]["PeID"].isin(trips["PeID"])]
    fit = joint_model(persons, trips).fit()
    test = fit.compare_lr_test((time_model(persons).fit(), mode_model(trips).fit()))
    assert (test.statistic, test.df) == (pytest.approx(57.0, abs=0.05), 12)
    assert np.median(fit.correlation_test(19, seed=0).shuffled) > 21  # the 5% point
    assert "correlation_test()" in fit.summary().extra_txt
    assert "correlation_test()" in repr(test)
    assert "correlation_test()" not in joint_fit.summary().extra_txt


def test_summary_points_to_the_shuffle_test_for_off_centre_residuals(one_trip):
    persons = one_trip[0].assign(Ef1=one_trip[0]["Ef1"] + 60)
    with pytest.warns(tum.EstimateWarning, match="past their total"):
        fit = joint_model(persons, one_trip[1]).fit()
    assert "not centred on 0" in fit.summary().extra_txt


def test_selection_keeps_what_is_significant(example, joint_fit):
    found = joint_fit.select_correlations()
    kept = len(found.correlations)
    assert 0 < kept == 12 - len(found.steps) < 12
    assert (found.results.pvalues.iloc[-kept:] <= 0.05).all()
    assert (found.steps["pvalue"] > 0.05).all()
    assert found.steps.index[0] == joint_fit.pvalues.iloc[-12:].idxmax()
    refit = joint_model(*example, found.correlations).fit()
    assert found.tests.loc["against all", "statistic"] == pytest.approx(
        joint_fit.compare_lr_test(refit)[0]
    )
    assert list(found.tests["df"]) == [kept, 12 - kept]


@pytest.mark.filterwarnings("ignore:The likelihood is not concave")
def test_a_correlation_at_its_edge_is_reported(one_trip):
    persons, trips = one_trip
    trips = trips.query("mode in ['pt', 'car']")
    trips = trips[trips.groupby("trip")["chosen"].transform("sum") == 1]
    alone = {"activities": [], "expenses": []}
    work, choice = time_model(persons, **alone).fit(), mode_model(trips).fit()
    # Let the residual of work decide the mode.
    z = (work.resid["Tw"] / work.params["sigma_Tw"]).to_numpy()[trips["PeID"] - 1]
    by_car = trips["mode"] == "car"
    p = choice.predict().where(by_car, 0).groupby(trips["trip"]).transform("sum")
    trips = trips.assign(chosen=by_car == (stats.norm.cdf(z) < p))
    model = tum.JointTimeModeModel(work.model, mode_model(trips), on="PeID")
    with pytest.warns(Warning) as caught:
        fit = model.fit()
    assert any("at their limit" in str(item.message) for item in caught)
    assert (fit.converged, fit.optima["status"].item()) == (False, "edge")
