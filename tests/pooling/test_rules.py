import csv
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.imputation.bayes_mi import MI
from support import changed, joint_model, mode_model, quietly, reloaded, time_model

import tumodels as tum
from tumodels._messages import Message, withheld
from tumodels._pooling.imputations import attributed
from tumodels._pooling.rubin import combine, wald_d1
from tumodels._report.notes import flagged

HC0 = {"cov_type": "HC0"}


@pytest.fixture(scope="module")
def tables(example):
    diaries = example[0].drop(columns=["Ec", "Ef1"])
    diaries = diaries.assign(town=np.arange(300) % 12, v=1 + np.arange(300) % 3)
    return tum.prepare.match_expenses(
        diaries,
        tum.datasets.load_example(500, seed=8)[0],
        expenses=["Ec", "Ef1"],
        work="Tw",
        wage="w",
        on="~ C(PeGenF)",
        nrep=5,
        seed=0,
    )


@pytest.fixture(scope="module")
def fits(tables):
    return [time_model(table, "Phi ~ C(PeGenF)").fit(**HC0) for table in tables]


@pytest.fixture(scope="module")
def pooled(fits):
    return tum.pool(fits)


def by_hand(estimates, errors, complete_df):
    """Rubin's rules, with the degrees of freedom in Barnard and Rubin's own form."""
    m = len(estimates)
    within, between = np.mean(np.square(errors)), np.var(estimates, ddof=1)
    total = within + between + between / m
    r = (1 + 1 / m) * between / within
    old = (m - 1) * (1 + 1 / r) ** 2
    observed = (complete_df + 1) / (complete_df + 3) * complete_df / (1 + r)
    df = old * observed / (old + observed)
    mean = np.mean(estimates)
    ends = stats.t.interval(0.95, df, mean, np.sqrt(total))
    return [mean, np.sqrt(total), *ends, r / (1 + r), df]


def assert_pooled(ours, frames, rows, complete_df):
    columns = ["estimate", "std_err", "ci_lower", "ci_upper", "fmi", "df"]
    assert ours.index.equals(frames[0].index)
    for row in rows:
        pairs = np.array([frame.loc[row, columns[:2]] for frame in frames], float)
        np.testing.assert_allclose(
            ours.loc[row, columns], by_hand(*pairs.T, complete_df), rtol=1e-6
        )


def test_parameters_agree_with_statsmodels(tables, pooled):
    class Imputer:
        """Hands statsmodels the tables in turn."""

        def __init__(self):
            self.tables = iter(tables)

        def update(self):
            self.data = next(self.tables)

    theirs = MI(
        Imputer(),
        lambda table: time_model(table, "Phi ~ C(PeGenF)"),
        model_args_fn=lambda table: [table],
        fit_kwds=lambda table: HC0,
        burn=0,
        skip=0,
        nrep=5,
    ).fit()
    np.testing.assert_allclose(pooled.params, theirs.params, rtol=1e-12)
    np.testing.assert_allclose(pooled.bse, theirs.bse, rtol=1e-10)
    np.testing.assert_allclose(pooled.cov_params(), theirs.cov_params(), atol=1e-12)
    np.testing.assert_allclose(pooled.fmi, theirs.fmi, rtol=1e-9)


def test_intervals_and_tests_use_small_sample_degrees_of_freedom(fits, pooled):
    pairs = np.array([[fit.params["Phi"], fit.bse["Phi"]] for fit in fits])
    *_, lower, upper, _, df = by_hand(*pairs.T, 300 - 11)
    assert pooled.df["Phi"] == pytest.approx(df)
    np.testing.assert_allclose(pooled.conf_int(cols="Phi"), [lower, upper])
    assert pooled.t_test(f"Phi = {upper}").pvalue == pytest.approx(0.05)
    assert pooled.wald_test(f"Phi = {lower}").pvalue == pytest.approx(0.05)
    each = pooled.t_test(np.eye(11))
    np.testing.assert_allclose(each.pvalue, pooled.pvalues)
    np.testing.assert_allclose(each.conf_int(0.5), pooled.conf_int(0.5))
    assert len(each.summary_frame()) == 11


def test_the_design_gives_the_complete_degrees_of_freedom(tables):
    design = {"groups": "town", "strata": tables[0]["town"] % 2}
    fits = [
        time_model(table, weights="v").fit(cov_type="cluster", cov_kwds=design)
        for table in tables[:3]
    ]
    pooled = tum.pool(fits)
    values = pooled.values_of_time()
    assert values.loc["wage", "df"] == pytest.approx(10 * 11 / 13)
    pairs = np.array([[fit.params["theta_w"], fit.bse["theta_w"]] for fit in fits])
    assert pooled.df["theta_w"] == pytest.approx(by_hand(*pairs.T, 12 - 2)[-1])
    assert "use_t" not in repr(values)
    # With nothing between the imputations, D1 is the F test of one fit.
    both = "Phi = 0.4, theta_w = -0.5"
    test = tum.pool([fits[0]] * 2).wald_test(both)
    assert test.statistic == pytest.approx(fits[0].f_test(both).statistic)
    assert test.df_denom == pytest.approx(9 * 10 / 12)


def test_too_many_restrictions_for_the_clusters(tables):
    design = {"cov_type": "cluster", "cov_kwds": {"groups": tables[0]["town"] % 3}}
    with pytest.warns(tum.EstimateWarning, match="clusters"):
        pooled = tum.pool(time_model(table).fit(**design) for table in tables[:2])
    with pytest.warns(tum.EstimateWarning, match="too few clusters"):
        assert np.isnan(pooled.wald_test(np.eye(10)[:3]).pvalue)


def test_d1_is_the_rule_of_li_raghunathan_and_rubin(fits, pooled):
    names, null = ["theta_w", "Phi"], [-0.4, 0.4]
    estimates = pd.DataFrame([fit.params[names] for fit in fits])
    within = sum(fit.cov_params().loc[names, names] for fit in fits) / 5
    r = 1.2 * np.trace(np.linalg.solve(within, estimates.cov())) / 2
    gap = estimates.mean() - null
    large_sample_df = 4 + (8 - 4) * (1 + (1 - 2 / 8) / r) ** 2
    for text in ("", ", theta_w + Phi = 0"):  # the third follows from the others
        test = pooled.wald_test("theta_w = -0.4, Phi = 0.4" + text)
        assert test.statistic == pytest.approx(
            gap @ np.linalg.solve(within, gap) / (2 * (1 + r))
        )
        assert test.df_num == 2
        assert 0.85 * large_sample_df < test.df_denom < large_sample_df
    with pytest.raises(tum.SpecificationError, match="contradict"):
        pooled.wald_test("Phi = 0.4, Phi = 0.5")


@pytest.mark.parametrize(("complete_df", "least"), [(30, 0.016), (1000, 0.038)])
def test_size_under_proper_imputation(complete_df, least):
    """Estimates as Rubin's theory has them, with 40% of the information missing.

    `least` is three standard errors below the size: 5%, or 2.5% on 30 clusters.
    """
    rng = np.random.default_rng(0)
    count, m, r = 20_000, 10, 2 / 3
    centres = rng.normal(0, np.sqrt(1 + r), (count, 1, 3))
    estimates = centres + rng.normal(0, np.sqrt(r), (count, m, 3))
    within = stats.wishart(complete_df, np.eye(3) / complete_df).rvs(count, rng)
    errors = np.tile(np.sqrt(within[:, 0, 0]), (m, 1))
    one = combine(estimates[:, :, 0].T, errors, complete_df)
    pvalues = 2 * stats.t.sf(abs(one.estimate / one.std_err), one.df)
    assert least < np.mean(pvalues < 0.05) < 0.06
    statistics, df = np.transpose(
        [wald_d1(estimates[i], within[[i]], complete_df, True) for i in range(3000)]
    )
    assert least < np.mean(stats.f.sf(statistics, 3, df) < 0.05) < 0.06


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({}, ["VoL", "VTAW"]),
        ({"by": "PeGenF"}, [("male", "VoL"), ("female", "VTAW")]),
        ({"vtts": {"car": (12, 2)}, "population": True}, ["VTAT[car]"]),
        ({"statistic": "median", "relative": True, "at": "observed"}, ["VoL"]),
    ],
)
def test_values_are_pooled_as_values(fits, pooled, options, rows):
    frames = [fit.values_of_time(**options) for fit in fits]
    assert_pooled(pooled.values_of_time(**options), frames, rows, 289)


def test_what_was_not_imputed_keeps_its_error(fits, pooled):
    vtts = {"car": (12, 2), "pt": 5}
    rows = ["wage", "VTTS[car]", "VTTS[pt]"]
    ours = pooled.values_of_time(vtts=vtts).loc[rows]
    own = fits[0].values_of_time(vtts=vtts).loc[rows]
    np.testing.assert_allclose(ours.iloc[:, :2], own.iloc[:, :2])
    np.testing.assert_allclose(ours.iloc[:, 2:4], own.iloc[:, 2:4], rtol=0.01)
    assert list(ours["fmi"]) == [0, 0, 0]
    assert pooled.vol == pytest.approx(pooled.values_of_time().loc["VoL", "estimate"])


def test_intervals_stay_in_range_with_and_without_data(fits):
    bare = [reloaded(fit, remove_data=True) for fit in fits[:2]]
    whole, ours = (
        tum.pool(some).values_of_time(alpha=1e-9) for some in (fits[:2], bare)
    )
    assert whole.loc["VoL", "ci_lower"] == 0
    np.testing.assert_allclose(ours, whole)
    assert str(tum.pool(bare).summary()) == str(tum.pool(fits[:2]).summary())


def test_value_test(fits, pooled):
    texts = ["VoL / wage = 1", "VoL - VTAW - wage", "VoL = -1"]
    ours = pooled.value_test(texts, "PeGenF")
    frames = [fit.value_test(texts, "PeGenF") for fit in fits]
    assert_pooled(ours, frames, [("male", texts[0])], 289)
    ratio, identity, negative = (ours.loc["male", text] for text in texts)
    t = (ratio["estimate"] - 1) / ratio["std_err"]
    assert ratio["pvalue"] == pytest.approx(2 * stats.t.sf(abs(t), ratio["df"]))
    assert (identity["std_err"], negative["pvalue"]) == (0, 0)
    assert np.isnan(identity["pvalue"])


def test_a_denominator_is_judged_by_its_pooled_error(pooled):
    lower = pooled.values_of_time().loc["VoL", "ci_lower"]
    pooled.value_test(f"wage / (VoL - {lower - 0.01})")
    with pytest.warns(tum.EstimateWarning, match="may be 0"):
        pooled.value_test(f"wage / (VoL - {lower + 0.01})")


def test_segment_table(pooled):
    table = pooled.segment_table(["PeGenF", "HhCh"], values="VoL", brackets="ci")
    np.testing.assert_allclose(
        table.values.loc["PeGenF: male"], pooled.values_of_time("PeGenF").loc["male"]
    )
    assert table.to_frame().shape == (5, 1)


def test_segment_test_keeps_a_small_segments_degrees_of_freedom(tables, fits, pooled):
    group = (tables[0]["PeID"] <= 12).rename("few")
    frames = [fit.segment_test(group) for fit in fits]
    ours = pooled.segment_test(group)
    assert_pooled(ours, frames, [("True minus False", "VoL")], 12 - 1)
    np.testing.assert_allclose(
        ours["pvalue"],
        2 * stats.t.sf(abs(ours["estimate"] / ours["std_err"]), ours["df"]),
    )


def test_the_summary_has_the_pooled_numbers(pooled):
    summary = pooled.summary(alpha=0.1)
    lines = {row[0]: row[1:] for row in csv.reader(summary.as_csv().splitlines())}
    columns = [pooled.params, pooled.bse, pooled.tvalues, pooled.pvalues]
    table = pd.concat([*columns, pooled.conf_int(0.1), pooled.fmi], axis=1)
    np.testing.assert_allclose(np.array(lines["Phi"], float), table.loc["Phi"])
    vol = pooled.values_of_time(alpha=0.1).loc["VoL"]
    printed = np.array(lines["VoL"][:6], float)
    np.testing.assert_allclose(printed[[0, 1, 2, 3, 5]], vol.iloc[:5])
    assert "Log-likelihood" not in lines
    assert max(map(len, str(summary).splitlines())) == 88
    for export in (summary.as_latex, summary.as_html, summary.as_markdown):
        assert f"{pooled.bse['Phi']:.4f}" in export()


@pytest.mark.parametrize("options", [{}, {"statistic": "median", "relative": True}])
def test_summary_table(fits, pooled, time_fit, options):
    table = tum.summary_table(
        [time_fit, pooled, fits[0]], ["own", "pooled", "one"], **options
    ).to_frame(numeric=True)
    ours = table["pooled"]
    np.testing.assert_allclose(
        ours.loc["Phi"], [pooled.params["Phi"], pooled.bse["Phi"]]
    )
    np.testing.assert_allclose(
        ours.loc["VoL"], pooled.values_of_time(**options).loc["VoL"].iloc[:2]
    )
    assert ours.loc["Imputations", "estimate"] == 5
    assert list(table.loc["AIC"].xs("estimate", level=1).isna()) == [False, True, False]


def test_messages_that_differ_in_their_figures_are_condensed():
    def has(name, figure):
        return Message("has", f"{name} has {figure}.", subject=name)

    first, second = (Message("bad", "bad.").about(f"Class {k}") for k in (1, 2))
    by_fit = [
        [has("Tf1", 0.5), first, second],
        [has("Tf1", -12), second],
        [has("Tf2", 3), has("Tf2", 4), has("Tf2", 4)],
    ]
    assert flagged(notes=attributed(by_fit)) == [
        "Note: Imputations 1, 2 (figures of imputation 1): Tf1 has 0.5.",
        "Note: Imputation 1: Class 1: bad.",
        "Note: Imputations 1, 2: Class 2: bad.",
        "Note: Imputation 3: Tf2 has 3.",
        "Note: Imputation 3: Tf2 has 4.",
    ]


def test_pooled_advice_fits_pooled_results(persons):
    earnings = persons["w"] * persons["Tw"]
    imputed = [persons.assign(Ef1=share * earnings) for share in (0.2, 0.21)]
    fits = [quietly(time_model(table)) for table in imputed]
    assert "match_expenses" in fits[0].summary().extra_txt
    with withheld(tum.EstimateWarning):
        pooled = tum.pool(fits)
    assert [w.code for w in pooled.warnings].count("imputed_expenses") == 1
    assert "match_expenses" not in pooled.summary().extra_txt + str(pooled.warnings)


@pytest.mark.maed
def test_pooled_notes_do_not_advise_what_is_refused(maed):
    fits = [time_model(maed[0].assign(Ec=maed[0]["Ec"] * f)).fit() for f in (1, 0.99)]
    notes = tum.pool(fits).summary().extra_txt
    assert "from the sandwich" in notes
    assert "off-centre" in notes
    for advice in ('method="score"', "robustness()"):
        assert advice in fits[0].summary().extra_txt
        assert advice not in notes


def test_fixed_parameters_and_a_value_that_only_imputation_moves(persons):
    factors = np.random.default_rng(0).lognormal(0, 0.03, (3, 300))
    fits = [
        time_model(persons.assign(w=persons["w"] * f), fixed={"theta_w": 0}).fit()
        for f in factors
    ]
    pooled = tum.pool(fits)
    assert list(pooled.params.index) == list(fits[0].params.index)
    vol = pooled.values_of_time().loc["VoL"]
    between = np.var([fit.vol for fit in fits], ddof=1)
    np.testing.assert_allclose(vol[["std_err", "df"]], [np.sqrt(between * 4 / 3), 2])
    assert pooled.summary().tables[1].data[1][:3] == ["theta_w", "0.0000", "(fixed)"]


def test_mode_choice_and_joint_models(tables, trips):
    trips = trips[trips["trip"] % 4 == 0]
    costs = np.random.default_rng(0).lognormal(0, 0.1, (2, len(trips)))
    imputed = [trips.assign(cost=trips["cost"] * factor) for factor in costs]
    modes = [mode_model(table).fit() for table in imputed]
    joints = [
        joint_model(*pair, [("Tw", "car")]).fit()
        for pair in zip(tables, imputed, strict=False)
    ]
    for fits in (modes, joints):
        text = "VTTS[car] - VTTS[pt]"
        frames = [fit.value_test(text) for fit in fits]
        assert_pooled(tum.pool(fits).value_test(text), frames, [text], fits[0].df_resid)
    assert tum.pool(joints).summary().tables[3].data[-1][0] == "VTAT[pt]"


def test_every_warning_is_carried(tables):
    spoilt = [changed(table, "Tf1", [3], None) for table in tables[:3]]
    with pytest.warns(Warning):
        fits = [
            time_model(table).fit(maxiter=limit)
            for table, limit in zip(spoilt, (50, 1, 50), strict=True)
        ]
    with pytest.warns(tum.EstimateWarning, match=r"1 did not converge.*imputation 2\)"):
        pooled = tum.pool(fits)
    assert not pooled.converged
    dropped, *own = fits[1].warnings
    assert f"Every imputation: {dropped}" in pooled.warnings
    assert {f"Imputation 2: {text}" for text in own} <= set(pooled.warnings)
    for table in (pooled.values_of_time(), pooled.summary()):
        text = " ".join(table.as_text().split())
        assert "Warning: Every imputation: Dropped 1 row" in text
        assert "1 did not converge" in text


@pytest.mark.parametrize(
    ("options", "fit_options", "message"),
    [
        ({"formula": "Phi ~ PeAge"}, {}, "formula is"),
        ({"expenses": []}, {}, "expenses is"),
        ({"fixed": {"theta_w": 0}}, {}, "fixed is"),
        ({"link": "log"}, {}, "link is"),
        ({"weights": "v"}, HC0, "weights is"),
        ({}, HC0, "cov_type is"),
        ({"subset": np.arange(300) != 4}, {}, "300 and 299 people.*index 4"),
    ],
)
def test_different_analyses_are_refused(
    tables, time_fit, options, fit_options, message
):
    other = time_model(tables[0], **options).fit(**fit_options)
    with pytest.raises(tum.SpecificationError, match=f"Fits 1 and 3.*{message}"):
        tum.pool([time_fit, time_fit, other])


@pytest.mark.parametrize("index", [range(300), [0] * 300])
def test_as_many_rows_but_other_ones_are_refused(persons, index):
    table = persons.set_axis(index)
    fits = [time_model(table, subset=np.arange(300) != i).fit() for i in (4, 9)]
    with pytest.raises(tum.SpecificationError, match="different rows"):
        tum.pool(fits)


def test_the_order_of_rows_and_fits_does_not_matter(tables, fits, pooled):
    other = time_model(tables[0][::-1], "Phi~C(PeGenF)").fit(**HC0)
    again = tum.pool([*fits[:0:-1], other])
    np.testing.assert_allclose(again.values_of_time(), pooled.values_of_time(), 1e-5)


def test_what_cannot_be_pooled_is_refused(time_fit, mode_fit, tables):
    stated = time_fit.model.evaluate(time_fit.params)
    for results, message in (
        ([time_fit], "two or more"),
        (time_fit, "two or more"),
        (tables, "holds a DataFrame"),
        ([time_fit, mode_fit], "kind of model"),
        ([time_fit, stated], "stated values"),
    ):
        with pytest.raises(tum.SpecificationError, match=message):
            tum.pool(results)


def test_a_segment_that_one_table_lacks_is_refused(tables):
    marked = [tables[0].assign(g=tables[0]["v"] > 1), tables[1].assign(g=True)]
    pooled = tum.pool([time_model(table).fit() for table in marked])
    with pytest.raises(tum.SpecificationError, match="different rows.*False"):
        pooled.values_of_time("g")


def test_other_outputs_refuse_with_the_reason(pooled, time_fit, tmp_path):
    for call, message in (
        (lambda: pooled.values_of_time(method="score"), "ends of intervals"),
        (lambda: pooled.value_test("VoL", method="bootstrap"), "ends of intervals"),
        (lambda: pooled.summary(method="score"), "ends of intervals"),
        (lambda: tum.summary_table(pooled, method="score"), "ends of intervals"),
        (lambda: pooled.save(tmp_path / "fit.tum"), "Save each fit"),
        (lambda: pooled.compare_lr_test(time_fit), "wald_test"),
        (lambda: tum.lr_test(pooled, pooled), "wald_test"),
        (lambda: pooled.scenario({"w": 10}), "each fit of pooled.results"),
    ):
        with pytest.raises(tum.SpecificationError, match=message):
            call()
    assert not hasattr(pooled, "llf")


def test_pickle(pooled):
    again = pickle.loads(pickle.dumps(pooled))
    assert str(again.summary()) == str(pooled.summary())
    assert again.values_of_time("HhCh").equals(pooled.values_of_time("HhCh"))


def test_rows_in_another_order_are_never_mismatched(persons):
    shuffled = persons.sample(frac=1, random_state=1)
    first, second, renumbered = (
        time_model(table).fit()
        for table in (persons, shuffled, shuffled.reset_index(drop=True))
    )
    with pytest.raises(tum.SpecificationError, match="under other labels"):
        tum.pool([first, renumbered])
    pooled, rich = tum.pool([first, second]), persons["w"] > 12
    with pytest.raises(tum.SpecificationError, match="different orders"):
        pooled.values_of_time(rich.to_numpy())
    np.testing.assert_allclose(
        pooled.values_of_time(rich)["estimate"],
        first.values_of_time(rich)["estimate"],
        rtol=1e-6,
    )
