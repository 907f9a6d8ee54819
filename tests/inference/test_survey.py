"""Strata, replicate weights and the errors of the population's values."""

import numpy as np
import pytest
from support import mode_model, reloaded, time_model

import tumodels as tum
from tumodels._inference.survey_design import SurveyDesign

close = np.testing.assert_allclose
STRATIFIED = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "region"}}
COLUMNS = [f"r{i}" for i in range(24)]
REPLICATED = {
    "cov_type": "replicates",
    "cov_kwds": {"weights": COLUMNS, "scale": 3 / 4},
}
# The weighted mean wage and its error, for all and by gender, from samplics' Taylor
# and jackknife estimators on `survey`.
TAYLOR = [
    [12.56520505, 0.232165828],
    [11.657763625, 0.327582374],
    [13.348496868, 0.355953987],
]
JACKKNIFE = [
    [12.56520505, 0.232112451],
    [11.657763625, 0.330548385],
    [13.348496868, 0.353808047],
]


def designed(frame):
    """Six strata of four clusters, numbered afresh in each, and their jackknife."""
    frame = frame.assign(
        region=frame["PeID"] % 6, psu=frame["PeID"] // 6 % 4, k=frame["PeAge"]
    )
    for i, name in enumerate(COLUMNS):
        others = np.where(frame["psu"] == i % 4, 0, 4 / 3)
        frame[name] = frame["k"] * np.where(frame["region"] == i // 4, others, 1)
    return frame


@pytest.fixture
def survey(persons):
    return designed(persons)


@pytest.mark.parametrize(
    ("design", "peer"), [(STRATIFIED, TAYLOR), (REPLICATED, JACKKNIFE)]
)
def test_a_vol_that_is_the_wage_has_a_survey_packages_errors(survey, design, peer):
    fit = time_model(survey, weights="k", fixed={"theta_w": 0}).fit(**design)
    whole, parts = (fit.values_of_time(by, population=True) for by in (None, "PeGenF"))
    for row in ("VoL", "wage"):
        found = [whole.loc[row][:2], *parts.xs(row, level=1).iloc[:, :2].to_numpy()]
        close(found, peer, rtol=1e-7)
    assert fit.values_of_time().loc["VoL", "std_err"] == 0


def test_the_stratified_sandwich(survey):
    fit = time_model(survey, weights="k").fit(**STRATIFIED)
    pulls = np.linalg.solve(fit.hessv, fit.score_obsv.T).T
    totals = np.zeros((6, 4, 10))
    np.add.at(totals, (survey["region"], survey["psu"]), pulls)
    close(fit.bse**2, 4 * totals.var(axis=1, ddof=1).sum(axis=0), rtol=1e-8)
    assert fit.df_resid_inference == 18
    close(fit.bootstrap(300, seed=0)[1], fit.bse, rtol=0.2)
    with pytest.raises(tum.DataError, match="strata 0 have one cluster"):
        time_model(survey.query("region > 0 or psu == 0")).fit(**STRATIFIED)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_replicates_are_refits(survey):
    fit = time_model(survey, weights="k").fit(**REPLICATED)
    refits = [time_model(survey, weights=name).fit() for name in COLUMNS]
    close(fit.bse**2, 0.75 * sum((r.params - fit.params) ** 2 for r in refits), 1e-5)
    expected = np.sqrt(0.75 * sum((r.vol - fit.vol) ** 2 for r in refits))
    for results in (fit, reloaded(fit)):
        found = results.values_of_time(population=True).loc["VoL", "std_err"]
        assert found == pytest.approx(expected, rel=0.01)  # to first order
    assert "24 sets of weights" in str(reloaded(fit, remove_data=True).summary())
    with pytest.raises(tum.SpecificationError, match="replicate weights"):
        fit.bootstrap(3)
    with pytest.raises(tum.SpecificationError, match="scale"):
        fit.model.fit(cov_type="replicates", cov_kwds={"weights": COLUMNS})


def test_both_designs_agree_in_every_test(trips):
    models = [
        mode_model(designed(trips), f"chosen ~ C(mode) + cost + {t}", weights="k")
        for t in ("C(mode):time", "C(mode):time + time:work + cost:work")
    ]
    found = []
    for design in (STRATIFIED, REPLICATED):
        small, large = (model.fit(**design) for model in models)
        tests = [
            tum.lr_test(small, large, test=t).iloc[1, 4]
            for t in ("lr", "score", "wald")
        ]
        found.append([*tests, *large.values_of_time(method="score").iloc[2]])
    close(*found, rtol=0.05)


@pytest.mark.slow
def test_the_populations_error_is_that_of_resampled_people(persons):
    fit, rng = time_model(persons).fit(cov_type="HC0"), np.random.default_rng(0)
    samples = [
        time_model(persons.take(rng.integers(300, size=300))).fit() for _ in range(150)
    ]
    for options in ({}, {"relative": True}, {"statistic": "median"}):
        drawn = [sample.values_of_time(**options)["estimate"] for sample in samples]
        found = fit.values_of_time(population=True, **options)["std_err"]
        close(found, np.std(drawn, axis=0), rtol=0.2, atol=1e-12)


@pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")  # odd draws
def test_a_medians_error_is_that_of_exact_medians_at_drawn_parameters(persons):
    fit = time_model(persons, "Phi ~ C(PeGenF) + PeAge").fit()
    rng = np.random.default_rng(0)
    medians = [
        fit.model.evaluate(params).individual_values["VoL"].median()
        for params in rng.multivariate_normal(fit.params, fit.cov_params(), 300)
    ]
    found = fit.values_of_time(statistic="median").loc["VoL", "std_err"]
    assert found == pytest.approx(np.std(medians), rel=0.12)  # 3 errors of the draws


def test_a_median_that_a_group_shares_has_that_groups_error(trips):
    trips = trips.assign(odd=(trips["trip"] % 100 < 48) * 1)
    fit = mode_model(trips, "chosen ~ C(mode) + time + time:odd + cost").fit()
    close(
        fit.values_of_time(statistic="median").loc["VTTS[walk]"],
        fit.values_of_time("odd").loc[(0, "VTTS[walk]")],
        rtol=1e-6,
    )


def test_a_jackknife_gives_a_median_the_error_of_its_clusters(survey):
    model = time_model(survey, weights="k", fixed={"theta_w": 0})
    first, second = (
        model.fit(**design).values_of_time(statistic="median", population=True)
        for design in (STRATIFIED, REPLICATED)
    )
    close(first, second, rtol=0.02, atol=1e-9)


def test_replicates_need_the_full_weights(survey):
    with pytest.warns(tum.DataWarning, match="do not average"):
        time_model(survey).fit(**REPLICATED)


def test_a_segment_in_one_cluster_has_no_sampling_error(survey):
    lone = survey.eval("region == 0 and psu == 0")
    fit = time_model(survey.assign(lone=lone)).fit(**STRATIFIED)
    with pytest.warns(tum.EstimateWarning, match="rests on one"):
        errors = fit.values_of_time("lone", population=True)["std_err"]
    assert errors.isna().tolist() == [False] * 3 + [True] * 3
    with pytest.warns(tum.EstimateWarning, match="rests on one"):
        fit.segment_test("lone")


def test_rao_wu_weights_have_the_mean_and_the_variance_of_the_design():
    strata = np.repeat([0, 1, 2], [2, 3, 7])
    design = SurveyDesign("cluster", np.arange(12), strata=strata)
    rng = np.random.default_rng(0)
    weights = np.array([design.draw(12, rng) for _ in range(5000)])
    np.testing.assert_allclose(weights.mean(axis=0), 1, atol=0.05)
    totals = rng.normal(size=12)
    variance = sum(len(own) * own.var(ddof=1) for own in np.split(totals, [2, 5]))
    assert (weights @ totals).var() == pytest.approx(variance, rel=0.06)
