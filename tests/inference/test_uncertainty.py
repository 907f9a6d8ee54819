import joblib
import numpy as np
import pandas as pd
import pytest
from support import BY_PERSON, changed, differences, joint_model, time_model

import tumodels as tum
from tumodels import theory
from tumodels._optimisation import parallel


def test_weights_act_as_repeated_rows(persons, trips):
    persons["n"] = 1 + persons["PeID"] % 3
    persons["scaled"] = 1000.0 * persons["n"]
    weighted = time_model(persons, weights="scaled").fit()
    repeated = time_model(persons.loc[persons.index.repeat(persons["n"])]).fit(
        **BY_PERSON
    )
    assert weighted.cov_type == "HC0"
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-7)
    np.testing.assert_allclose(
        weighted.values_of_time("HhCh"), repeated.values_of_time("HhCh"), rtol=1e-6
    )
    np.testing.assert_allclose(
        weighted.diagnostics().iloc[:, :4],
        repeated.diagnostics().iloc[:, :4],
        rtol=1e-6,
    )


def test_cluster_covariance(persons, time_fit):
    groups = persons["PeID"] % 40
    scores = pd.DataFrame(time_fit.score_obsv).groupby(groups).sum().to_numpy()
    bread = np.linalg.inv(time_fit.hessv)
    expected = bread @ scores.T @ scores @ bread
    for given in (groups, groups.to_numpy(), groups.sample(frac=1, random_state=0)):
        fit = time_fit.model.fit(cov_type="cluster", cov_kwds={"groups": given})
        np.testing.assert_allclose(fit.cov_params(), expected, rtol=1e-7)
    kwds = {"groups": groups, "use_correction": True}
    corrected = time_fit.model.fit(cov_type="cluster", cov_kwds=kwds).cov_params()
    np.testing.assert_allclose(corrected, expected * 40 / 39 * 299 / 290, rtol=1e-7)
    with pytest.raises(tum.SpecificationError, match="groups"):
        time_fit.model.fit(cov_type="cluster")
    with pytest.raises(tum.DataError, match="missing in the rows 0"):
        time_fit.model.fit(cov_type="cluster", cov_kwds={"groups": groups.shift()})


def test_each_segment_has_its_own_delta_error(persons, time_fit):
    table = time_fit.values_of_time(["PeGenF", "HhCh"])
    for key, part in persons.groupby(["PeGenF", "HhCh"]):

        def vol(p, part=part):
            return theory.value_of_leisure(*p, part["w"], part["Tc"], part["Ec"]).mean()

        estimates = time_fit.params.to_numpy()[:2]
        gradient = differences(vol, estimates, [1e-6] * 2)
        error = np.sqrt(gradient @ time_fit.cov_params().to_numpy()[:2, :2] @ gradient)
        assert tuple(table.loc[(*key, "VoL")].iloc[:2]) == pytest.approx(
            (vol(estimates), error)
        )
        assert table.loc[(*key, "wage"), "std_err"] == pytest.approx(
            part["w"].sem(ddof=0)
        )


def test_people_without_a_segment_get_their_own(persons):
    fit = time_model(changed(persons, "HhCh", [0], None)).fit()
    with pytest.warns(tum.EstimateWarning, match="rests on one"):
        table = fit.values_of_time("HhCh")
    assert table.loc[("(missing)", "wage"), "estimate"] == persons["w"][0]


def test_segment_test_holds_its_size_on_random_groups(persons, time_fit):
    rng = np.random.default_rng(0)
    z = [
        time_fit.segment_test(rng.random(300) < 0.5)["statistic"].iloc[0]
        for _ in range(150)
    ]
    assert 0.8 < np.std(z) < 1.2
    test = time_fit.segment_test("PeGenF").loc["male minus female"]
    groups = persons.groupby("PeGenF")["w"]
    assert test.loc["wage", "estimate"] == pytest.approx(groups.mean().diff().iloc[1])
    assert test.loc["wage", "std_err"] == pytest.approx(np.hypot(*groups.sem(ddof=0)))


def test_vtts_from_another_study(time_fit):
    table = time_fit.values_of_time(vtts={"car": (12.4, 0.9), "pt": 7.9})
    vol, error = table.loc["VoL"].iloc[:2]
    assert tuple(table.loc["VTAT[car]"].iloc[:2]) == pytest.approx(
        (vol - 12.4, np.hypot(error, 0.9))
    )
    assert tuple(table.loc["VTAT[pt]"].iloc[:2]) == pytest.approx((vol - 7.9, error))
    assert table.loc["VTTS[car]", "ci_upper"] == pytest.approx(12.4 + 1.959964 * 0.9)
    split = time_fit.values_of_time(
        "PeGenF", vtts={"car": {"male": 13.1, "female": 11.7}}
    )
    assert list(split.xs("VTTS[car]", level=1)["estimate"]) == [11.7, 13.1]


@pytest.mark.parametrize("method", ["krinsky-robb", "bootstrap"])
def test_draws_agree_with_the_delta_method(persons, method):
    fit = time_model(pd.concat([persons] * 2)).fit(**BY_PERSON)
    delta, drawn = (
        fit.values_of_time(),
        fit.values_of_time(method=method, nrep=400, seed=0),
    )
    np.testing.assert_allclose(drawn["estimate"], delta["estimate"])
    np.testing.assert_allclose(drawn["std_err"], delta["std_err"], rtol=0.15)
    assert (
        np.abs(drawn["ci_lower"] - delta["ci_lower"]) < 0.5 * delta["std_err"]
    ).all()
    assert (drawn.attrs["nrep"], drawn.attrs["n_failed"]) == (400, 0)


def test_a_replicate_is_a_fit_on_people_drawn_with_their_trips(
    persons, trips, joint_fit
):
    draws = joint_fit.bootstrap(2, seed=5)[2]
    picks = parallel.replicate(lambda rng: rng.integers(300, size=300), 2, 5, 1, "")[0]
    people = persons.iloc[picks].rename(columns={"PeID": "old"}).assign(PeID=range(300))
    journeys = trips.rename(columns={"PeID": "old"}).merge(people[["old", "PeID"]])
    journeys["trip"] = journeys["trip"] * 1000 + journeys["PeID"]
    refit = joint_model(people, journeys).fit()
    assert (np.abs(draws[0] - refit.params) / refit.bse).max() < 0.01


def test_failed_replicates_are_counted(persons):
    fit = time_model(persons.assign(rare=persons.index < 2), "theta_Tf1 ~ rare").fit()
    with pytest.warns(tum.EstimateWarning, match="of 60 bootstrap replicates failed"):
        table = fit.values_of_time(method="bootstrap", nrep=60, seed=0)
    lost = parallel.replicate(
        lambda rng: rng.integers(300, size=300).min() >= 2, 60, 0, 1, ""
    )
    assert table.attrs["n_failed"] == sum(lost) > 0


def resampled(time_fit, joint_fit, n_jobs):
    return np.concatenate(
        [
            time_fit.bootstrap(8, seed=1, n_jobs=n_jobs)[2].ravel(),
            joint_fit.correlation_test(3, seed=1, n_jobs=n_jobs).shuffled,
            joint_fit.model.fit(n_starts=3, seed=1, n_jobs=n_jobs).optima["llf"],
        ]
    )


@pytest.mark.slow
def test_any_number_of_jobs_gives_the_same_numbers(time_fit, joint_fit):
    np.testing.assert_array_equal(*(resampled(time_fit, joint_fit, n) for n in (1, 2)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_dask_cluster_gives_the_same_numbers(time_fit, joint_fit):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(dashboard_address=None, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = resampled(time_fit, joint_fit, -1)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) > 0
    np.testing.assert_array_equal(found, resampled(time_fit, joint_fit, 1))
