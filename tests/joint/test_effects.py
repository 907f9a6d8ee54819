"""The joint model with person effects, against plain quadrature."""

import numpy as np
import pytest
from panels import by_person, columns, grid, logsums, mixed_model, panel, varied
from scipy import stats
from scipy.special import logsumexp, softmax
from support import assert_derivatives, reloaded, time_model

import tumodels as tum

CAR = "C(mode)[T.car]"
RANDOM = {CAR: "normal", "cost": "-lognormal"}
LINKS = {f"rho_Tw_{CAR}": 0.4, "rho_Ef1_cost": -0.3}
PAIRS = [("Tw", CAR), ("Ef1", "cost")]


def joint(persons, trips, correlations="all", formula="~ 1", **options):
    parts = time_model(persons, formula, **options), mixed_model(trips, RANDOM)
    return tum.JointTimeModeModel(*parts, on="PeID", correlations=correlations)


@pytest.fixture(scope="module")
def survey(example):
    """Drawn from the model. The last 20 people make no trip."""
    model = joint(example[0], varied(panel(280, 8)), PAIRS)
    truth = {**model.time_model.fit().params, **model.mode_model.fit().params, **LINKS}
    return *tum.simulate(model, truth, seed=3), truth


@pytest.fixture(scope="module")
def fit(survey):
    return joint(*survey[:2], PAIRS).fit()


@pytest.mark.slow
def test_the_likelihood_and_each_persons_values(fit, survey):
    p, trips, (points, weights) = fit.params, survey[1], grid(2)
    sigmas, (ab, ac, bc) = p.filter(like="sigma").to_numpy(), p.iloc[7:10]
    between = np.array([[1, ab, ac], [ab, 1, bc], [ac, bc, 1]])
    links = np.array([[p.iloc[-2], 0], [0, 0], [0, p.iloc[-1]]])
    z, slopes = fit.resid.to_numpy() / sigmas, np.linalg.solve(between, links)
    own = (np.linalg.cholesky(np.eye(2) - links.T @ slopes) @ points)[:, None]
    e = (z @ slopes).T[..., None] + own
    x, row = columns(trips), trips["PeID"] - 1
    money = np.exp(p["cost"] + p["sd_cost"] * e[1])
    values = (p[CAR] + p[f"sd_{CAR}"] * e[0, row]) * x["car"] - money[row] * x["cost"]
    values += p.iloc[11] * x["rail"] + p.iloc[12] * x["walk"] + p["time"] * x["time"]
    logs = by_person(trips, logsums(trips, values)[0]).reindex(
        range(1, 301), fill_value=0
    )
    density = stats.multivariate_normal(cov=between * np.outer(sigmas, sigmas))
    expected = density.logpdf(fit.resid) + logsumexp(logs, 1, weights)
    assert np.linalg.norm(fit.model.loglikeobs(p) - expected) < 2 * fit.llf_error < 0.2
    vtts = (softmax(logs + np.log(weights), axis=1) * -60 * p["time"] / money).sum(
        axis=1
    )
    found = fit.individual_values
    assert np.sqrt(np.mean((found["VTTS[car]"] / vtts - 1) ** 2)) < 0.01
    np.testing.assert_allclose(found["VTAT[car]"] + found["VTTS[car]"], found["VoL"])
    assert len(fit.individual_coefficients) == 300


def test_it_finds_the_truth_with_hessian_errors(fit, survey):
    assert fit.converged and fit.cov_type == "nonrobust"
    assert (np.abs(fit.params - list(survey[2].values())) < 3.5 * fit.bse).all()
    assert any(
        "opposite of Lee's" in line
        for line in str(fit.summary()).replace("\n  ", " ").splitlines()
    )
    assert reloaded(fit).model.loglike(fit.params) == pytest.approx(fit.llf, rel=1e-12)


@pytest.mark.slow
def test_derivatives_with_interactions_intercepts_and_weights(survey):
    options = {"intercepts": ["Ef1"], "weights": "PeAge"}
    found = joint(*survey[:2], formula="Phi ~ C(PeGenF)", **options).fit()
    assert found.cov_type == "HC0"
    assert_derivatives(found.model, found.params * 1.005)


def test_no_links_is_the_two_separate_fits(fit, survey):
    none = joint(*survey[:2], None).fit()
    parts = none.model.time_model.fit(), none.model.mode_model.fit()
    assert none.llf == pytest.approx(parts[0].llf + parts[1].llf, abs=0.01)
    assert (
        np.abs(none.params - np.concatenate([p.params for p in parts]))
        < 0.01 * none.bse
    ).all()
    for restricted in (none, parts):
        test = fit.compare_lr_test(restricted)
        assert not test.adjusted and test.df == 2
        assert test.statistic == pytest.approx(2 * (fit.llf - none.llf), abs=0.05)


@pytest.mark.slow
def test_the_shuffle_test_and_the_selection(fit, survey):
    test = fit.correlation_test(9, seed=1)
    assert test.pvalue == 0.1 and test.n_failed == 0
    assert 0 <= test.shuffled.min() <= test.shuffled.max() < stats.chi2.ppf(0.9999, 2)
    wide = joint(*survey[:2], [*PAIRS, ("Tf1", "cost")]).fit()
    assert wide.select_correlations(0.01).correlations == PAIRS


def test_links_must_leave_the_matrix_positive_definite(fit, survey):
    model = joint(*survey[:2], [("Tw", CAR), ("Tf1", CAR)])
    params = [*fit.params[:-2], 0.6, 0.6]  # work and leisure are opposed
    assert model.loglike(params) == -np.inf
    with pytest.raises(tum.SpecificationError, match="positive definite"):
        model.evaluate(params)


def test_refusals(survey, fit):
    parts = time_model(survey[0]).fit(), mixed_model(survey[1], None).fit()
    with pytest.raises(tum.SpecificationError, match="between the two mode models"):
        fit.compare_lr_test(parts)
    with pytest.raises(tum.SpecificationError, match="no random term or coefficient"):
        joint(*survey[:2], [("Tw", "car")])
    by_trip = mixed_model(survey[1], {"time": "normal"}, person=None)
    with pytest.raises(tum.SpecificationError, match="person='PeID'"):
        tum.JointTimeModeModel(time_model(survey[0]), by_trip, on="PeID")


@pytest.mark.filterwarnings("ignore:The median stands")
def test_no_one_has_a_mean_vtts_under_a_normal_cost(survey):
    parts = time_model(survey[0]), mixed_model(survey[1], {"cost": "normal"})
    found = tum.JointTimeModeModel(*parts, on="PeID", correlations=None).fit()
    with pytest.warns(tum.EstimateWarning, match="individual_coefficients"):
        values = found.individual_values
    assert values.filter(like="[").isna().all(axis=None) and values["VoL"].notna().all()
