"""Every test and interval takes its degrees of freedom from the design."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import hadamard
from support import mode_model, reloaded, time_model

import tumodels as tum

close = np.testing.assert_allclose
STRATA = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}
T15 = stats.t.ppf(0.975, 15)


def paired(frame):
    """15 strata of 2 clusters."""
    psu = frame["PeID"] % 30
    return frame.assign(psu=psu, stratum=psu // 2, g=frame["PeID"] // 30 % 2)


def half_width(table):
    return ((table["ci_upper"] - table["estimate"]) / table["std_err"]).dropna()


def test_use_t_reaches_every_wald_interval(persons, trips):
    parts = time_model(paired(persons)), mode_model(trips)
    fit = tum.JointTimeModeModel(*parts, on="PeID", correlations=None).fit(
        **STRATA, use_t=True
    )
    predicted = fit.get_prediction(persons[:3]).summary_frame()["Tw"]
    changes = fit.scenario({"w": lambda d: 1.1 * d["w"]}, method="delta")
    tables = [
        fit.values_of_time("g", population=True),
        fit.segment_test("PeGenF"),
        fit.alpha_beta,
        fit.remainder_shares,
        fit.wtp("time"),
        predicted.rename(columns={"predicted": "estimate", "se": "std_err"}),
        changes.rename(columns={"change": "estimate"}).loc[["Tw"]],
        reloaded(fit, remove_data=True).values_of_time(),
    ]
    for table in tables:
        close(half_width(table), T15, rtol=1e-7)
    close((fit.conf_int()[1] - fit.params) / fit.bse, T15)
    printed = next(x for x in fit.summary().as_csv().splitlines() if x[:4] == "VoL,")
    close([float(x) for x in printed.split(",")[1:5]], fit.values_of_time().loc["VoL"])
    fit.use_t = False
    close(half_width(fit.values_of_time()), stats.norm.ppf(0.975))
    assert any("use_t=True" in note for note in fit.values_of_time().attrs["notes"])


def test_use_t_reaches_the_refits(persons):
    fit = time_model(paired(persons)).fit(**STRATA, use_t=True)
    stretched = fit.sensitivity([1.1]).rename(columns={"VoL": "estimate"})
    close(half_width(stretched), T15)
    close(half_width(tum.compare_segmentations(fit, "g").values), T15)
    variants = fit.robustness().iloc[1:]
    ratio = (variants["difference"] / variants["difference_std_err"]).abs()
    close(variants["pvalue"], 2 * stats.t.sf(ratio, 15))


def test_drawn_intervals_widen_as_t_does(trips):
    fit = mode_model(paired(trips), fixed={"cost": -0.7}).fit(**STRATA, use_t=True)
    drawn = fit.values_of_time(method="krinsky-robb", nrep=20_000, seed=0)
    close(half_width(drawn), T15, rtol=0.03)  # the VTTS is linear here


@pytest.mark.parametrize("test", ["score", "wald"])
def test_joint_tests_take_hotellings_f(persons, test):
    small, large = (
        time_model(paired(persons), f).fit(**STRATA) for f in ("~ 1", "~ g")
    )
    found = tum.lr_test(small, large, test=test).iloc[1]
    close(found["pvalue"], stats.f.sf(found["statistic"] * 12 / 60, 4, 12))
    if test == "wald":
        rows = np.eye(14)[large.params.index.str.endswith(":g")]
        by_f = large.f_test(rows)
        close([by_f.pvalue, by_f.df_denom], [found["pvalue"], 12])
        with pytest.warns(tum.EstimateWarning, match="unreliable"):
            close(large.wald_test(rows).statistic, found["statistic"])


def test_one_restriction_has_the_p_value_of_t(persons):
    small, large = (
        time_model(paired(persons), f).fit(**STRATA, use_t=True)
        for f in ("~ 1", "Phi ~ g")
    )
    test = large.compare_lr_test(small)
    close(test.pvalue, 2 * stats.t.sf(np.sqrt(test.statistic), 15))
    close(large.wald_test("Phi:g = 0").pvalue, large.pvalues["Phi:g"])


def test_more_restrictions_than_degrees_of_freedom_give_no_value(persons):
    few = {"cov_type": "cluster", "cov_kwds": {"groups": persons["PeID"] % 4}}
    with pytest.warns(tum.EstimateWarning):
        small, large = (time_model(persons, f).fit(**few) for f in ("~ 1", "~ PeAge"))
    with pytest.warns(tum.EstimateWarning, match="cannot test 4"):
        assert np.isnan(large.compare_score_test(small).pvalue)
    with pytest.warns(tum.EstimateWarning, match="cannot test 4"):
        assert np.isnan(large.f_test(np.eye(14)[:4]).pvalue)


@pytest.mark.parametrize(
    "design", [STRATA, {"cov_type": "cluster", "cov_kwds": {"groups": "stratum"}}]
)
def test_the_score_interval_ends_where_the_score_test_rejects(trips, design):
    """The VTTS is a multiple of the only free parameter, so the test is a t test."""
    data = paired(trips)
    model = mode_model(data, "chosen ~ time + cost", fixed={"cost": -0.6})
    psu = data.loc[data["chosen"] == 1, "psu"]
    for end in model.fit(**design).values_of_time(method="score").iloc[0, 2:]:
        totals = np.bincount(psu, model.score_obs([-end / 100])[:, 0]).reshape(15, 2)
        if design is STRATA:
            ratio, df = totals.sum() / np.linalg.norm(np.diff(totals)), 15
        else:
            ratio, df = stats.ttest_1samp(totals.sum(axis=1), 0).statistic, 14
        close(abs(ratio), stats.t.ppf(0.975, df), rtol=1e-4)


def test_a_small_segment_gets_welchs_degrees_of_freedom(persons, time_fit):
    few = (persons["PeID"] <= 6).rename("few")
    found = time_fit.segment_test(few).xs("wage", level=1).iloc[0]
    wages = persons["w"].groupby(few)
    variances, counts = wages.var(ddof=0) / wages.size(), wages.size()
    df = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    close(found["pvalue"], 2 * stats.t.sf(abs(found["statistic"]), df))
    assert 5 < df < 7


def test_a_sandwich_that_rests_on_few_people_gets_fewer_degrees_of_freedom(persons):
    data = persons.assign(few=(persons["PeID"] <= 6) * 1)
    small, large = (
        time_model(data, f).fit(cov_type="HC0") for f in ("~ 1", "Phi ~ few")
    )
    pulls = np.linalg.solve(large.hessv, large.score_obsv.T)[2] ** 2
    df = 2 / ((pulls**2).sum() / pulls.sum() ** 2 - 1 / 300)
    found = tum.lr_test(small, large, test="wald").iloc[1]
    close(found["pvalue"], 2 * stats.t.sf(abs(large.tvalues["Phi:few"]), df), rtol=1e-5)


def test_bartletts_factor_is_the_mean_statistic_of_normal_samples():
    from tumodels._inference.hypothesis_tests import bartlett_ratio

    draws = np.random.default_rng(0).normal(size=(40_000, 20, 3))
    centred = draws - draws.mean(axis=1, keepdims=True)
    log_det = np.linalg.slogdet(centred.swapaxes(1, 2) @ centred / 20)[1]
    statistic = (draws**2).sum(axis=(1, 2)) - 20 * (log_det + 3)
    close(9 * bartlett_ratio(20, 3, 1), statistic.mean(), rtol=0.01)


@pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")
def test_small_segments_are_corrected_or_doubted(persons, time_fit):
    by = persons["PeID"] % 8
    tests = tum.compare_segmentations(time_fit, by).tests
    raw = 2 * (tests.loc["a-priori", "llf"] - time_fit.llf)
    assert 1.05 < raw / tests.loc["a-priori", "statistic"] < 1.12
    notes = tum.compare_segmentations(time_fit, by, test="score").tests.attrs["notes"]
    assert any(note.startswith("a-priori") and "not reliable" in note for note in notes)


def test_replicates_have_the_degrees_of_freedom_of_their_design(persons):
    data = paired(persons)
    signs = hadamard(32)[1:][data["stratum"]] * (-1) ** data[["psu"]].to_numpy()
    design = {"weights": pd.DataFrame(1 + signs / 2, data.index), "scale": 4 / 32}
    fit = time_model(data).fit(cov_type="replicates", cov_kwds=design)
    assert fit.df_resid_inference == 15
    assert reloaded(fit, remove_data=True).df_resid_inference == 15


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
@pytest.mark.parametrize("correlated", [False, True])
def test_equal_weights_leave_a_test_of_deviations_as_it_is(trips, correlated):
    data = trips[trips["trip"] % 3 == 0].assign(k=2.0)
    random = {"random": {"C(mode)": "normal"}, "correlated": correlated}
    found = []
    for weights in (None, "k"):
        options = {"person": "PeID", "weights": weights}
        mixed = mode_model(data, **options, **random).fit(draws=32)
        found.append(mixed.compare_lr_test(mode_model(data, **options).fit()))
    close(*found, rtol=1e-6)
    assert [test.adjusted for test in found] == [False, True]


@pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning"
)
def test_people_who_stand_twice_have_a_design_effect_of_two(trips):
    once = trips[trips["trip"] % 3 == 0].assign(home=trips["PeID"])
    copies = once.assign(PeID=once["PeID"] + 1000, trip=once["trip"] + 10**6)
    data, design = pd.concat([once, copies]), {"groups": "home"}
    plain, mixed = (
        mode_model(data, person="PeID", random=random).fit(
            cov_type="cluster", cov_kwds=design
        )
        for random in (None, {"C(mode)": "normal"})
    )
    test = mixed.compare_lr_test(plain)
    assert test.unadjusted > 1
    close(test.unadjusted / test.statistic, 2, rtol=0.02)
