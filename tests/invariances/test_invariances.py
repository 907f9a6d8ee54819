"""What must not change a number, over kinds of model, formulas and options together."""

import csv
import io
import os
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, seed, settings
from hypothesis import strategies as st
from kinds import COSTLY, FORMULAS, KINDS, OPTIONS, Study
from outputs import EXEMPT, OUTPUTS, by_row, flat, frequency, outputs, predict
from threadpoolctl import threadpool_limits

import tumodels as tum

pytestmark = pytest.mark.filterwarnings(
    "ignore::tumodels.DataWarning", "ignore::tumodels.EstimateWarning"
)

EVERYTHING = frozenset(OPTIONS)
PARAMETERS = "params|bse|conf_int|cov_params"
LIKELIHOOD = "llf|llnull|aic|bic"
SLOW = [*COSTLY, "time with intercepts", "logit by person"]  # the last two are variants
study_of = cache(Study.of)


def drawn(every_formula=False, table=None):
    """Run a test of a study on each kind. The first draw has every option at once.

    `every_formula` adds all the formulas, on the kinds that read both tables.
    """

    def decorate(test):
        kinds = [kind for kind in KINDS if table in (None, *KINDS[kind][1])]

        slow = [pytest.param(k, marks=[pytest.mark.slow] * (k in SLOW)) for k in kinds]

        @pytest.mark.parametrize("kind", slow)
        def run(kind):
            # Each kind starts from another formula, so a test meets them all.
            formulas = np.roll(list(FORMULAS), list(KINDS).index(kind)).tolist()

            if kind in COSTLY:
                test(
                    study_of(
                        kind, formulas[0] if every_formula else "contrasts", EVERYTHING
                    )
                )
                return

            # The joint model takes long, and gets one draw less than its parts.
            is_joint = len(KINDS[kind][1]) > 1

            @seed(f"{test.__name__} {kind}")
            @settings(
                max_examples=max(
                    int(os.environ.get("TUMODELS_DRAWS", "1")) - is_joint, 1
                ),
                phases=[Phase.explicit, Phase.generate],
                report_multiple_bugs=False,
            )
            @given(st.sampled_from(formulas), st.frozensets(st.sampled_from(OPTIONS)))
            def check(formula, without):
                test(study_of(kind, formula, EVERYTHING - without))

            for formula in formulas[1:] * (every_formula and is_joint):
                check = example(formula, frozenset(["clusters"]))(check)
            check()

        return run

    return decorate


@cache
def outputs_of(study):
    assert study.fit.converged
    return outputs(study.fit, study)


def assert_close(found, expected, but="$", rtol=1e-6, atol=1e-8):
    """Compare by name, leaving out the names that match `but`.

    Slopes and delta-method errors are differences with steps of about 1e-5, and so
    have 7 good digits or more. `atol` is for what is 0 but for that rounding. The
    elasticity of a VTTS is a difference of such differences, and loses 5 more.
    """
    found, expected = (x[~x.index.str.match(but)] for x in (found, expected))
    assert sorted(found.index) == sorted(expected.index)
    table = pd.DataFrame({"found": found, "expected": expected})
    # Relative to a VTAT, which can be near 0, rounding has no bound.
    table = table[~table.index.str.match("elasticities: VTAT|scenario: .*VTAT.*pct")]
    assert len(table)
    atol = np.where(table.index.str.endswith("change_pct"), 100 * atol, atol)
    atol = np.where(table.index.str.match("elasticities: VTTS"), 1e-4, atol)
    wrong = table[~np.isclose(table["found"], table["expected"], rtol, atol)]
    first_of_each = wrong.groupby(wrong.index.str.split(":").str[0]).head(2)
    assert wrong.empty, f"{len(wrong)} numbers differ:\n{first_of_each.to_string()}"


def across_spellings(study):
    """At the ends of a spline a slope is one-sided, and has only 5 good digits."""
    return {"rtol": 5e-5, "atol": 5e-5} if study.formula == "splines" else {}


def assert_same(other, study, **options):
    assert_close(flat(outputs(other.fit, other)), flat(outputs_of(study)), **options)


def each_table(study, change, **more):
    return study.but(tables={k: change(t) for k, t in study.tables.items()}, **more)


def shuffled(table):
    return table.sample(frac=1, random_state=1)


def renumbered(table):
    return shuffled(table).reset_index(drop=True)


@drawn()
def test_rows_in_another_order(study):
    assert_same(each_table(study, renumbered), study)


@drawn()
def test_labelled_rows_and_series_in_another_order(study):
    def labelled(table):
        return shuffled(table).set_index("row", drop=False).rename_axis(None)

    assert_same(each_table(study, labelled, as_series=True), study)


@drawn()
def test_lr_tests_across_reordered_tables(study):
    expected = study.fit.compare_lr_test(study.smaller)
    found = study.fit.compare_lr_test(each_table(study, shuffled).smaller)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    table = tum.lr_test(study.smaller, study.fit)
    np.testing.assert_allclose(
        table[["statistic", "pvalue", "df"]].iloc[-1].astype(float), expected
    )


@drawn()
def test_rows_left_out_are_rows_deleted(study):
    other = each_table(study, lambda table: table[table["used"]])
    assert_same(other, study)


@drawn(every_formula=True)
def test_a_formula_spelled_plainly(study):
    of_other_columns = f"{PARAMETERS}|tvalues|pvalues|wald_test_terms"
    assert_same(
        study.but(plain=True), study, but=of_other_columns, **across_spellings(study)
    )


@drawn()
def test_nullable_categorical_and_date_columns(study):
    def retyped(table):
        keys = table.columns.intersection(["PeID", "trip", "mode", "gender", "k"])
        flags = table.columns.intersection(["chosen", "open"])
        home = pd.Timestamp("2015-01-01") + pd.to_timedelta(table["home"], "D")
        types = dict.fromkeys(keys, "category") | dict.fromkeys(flags, "boolean")
        return table.convert_dtypes().astype(types).assign(home=home)

    assert_same(each_table(study, retyped), study)


@drawn()
def test_arrow_columns(study):
    pa = pytest.importorskip("pyarrow")

    def retyped(table):
        text = table.columns.intersection(["mode", "gender", "school", "peak"])
        arrow = pa.Table.from_pandas(table.astype(dict.fromkeys(text, "category")))
        return arrow.to_pandas(types_mapper=pd.ArrowDtype)

    assert_same(each_table(study, retyped), study)


def unit_of(name):
    """What a number is multiplied by in cents, minutes a week and hours a trip."""
    free = r"^(elasticities|rsquared|residual_corr|diagnostics(?!.*rmse))"
    if re.search(f"{free}|(change_pct|change_se|statistic|pvalue|Phi|nobs)$", name):
        return 1
    if re.match("compare_scenarios: (?!welfare).*new$|robustness.*converged$", name):
        return 1
    if name.startswith("segment_test: relative"):
        return 1
    if re.match("robustness|individual_coefficients.*Ef1", name):
        return 100
    if name.startswith("wtp"):
        return 100 * 60
    if name.startswith("sensitivity"):
        return {"sd_work": 60, "converged": 1}.get(name.split(": ")[-1], 100)
    money = "Ef1|VoL|VT..|v(ol|t..)|wage|welfare|travel_cost|labor_income|influence"
    for pattern, factor in (
        ("lambda$", 1 / 100),
        ("travel_time", 1 / 60),
        (rf"({money}|\w+_expenses)\b", 100),
        (r"(Tw|Tf1|\w+_time)('\))?: .*|(Tw|Tf1)\b", 60),
    ):
        if re.search(rf"\b(?!values_of_time)({pattern})", name):
            return factor
    return 1


@drawn()
def test_units_of_time_and_money(study):
    factors = dict.fromkeys(["w", "Ef1", "Ec", "cost"], 100)
    factors |= dict.fromkeys(["Tw", "Tf1", "Tc"], 60)

    def converted(table):
        new = {name: table[name] * factors[name] for name in table if name in factors}
        if "time" in table:
            new["time"] = table["time"] / 60
        return table.assign(**new)

    other = each_table(study, converted, other_units=True, constants={"half_hour": 0.5})
    found = flat(outputs(other.fit, other))
    found.index = found.index.str.replace("time > 0.5", "time > 30", regex=False)
    found /= [unit_of(name) for name in found.index]
    # The z values stand in for the parameters, and the LR test for the likelihood.
    # The mixture of true expenses is of their log, whose origin the units move.
    but = f"{PARAMETERS}|{LIKELIHOOD}|prsquared|.*true_Ec"
    assert_close(found, flat(outputs_of(study)), but)


@drawn()
def test_integer_weights_are_repeated_rows(study):
    def repeated(table):
        copies = table.loc[table.index.repeat(table["k"])]
        shift = 1000 * copies.groupby(level=0).cumcount().to_numpy()
        keys = {key: copies[key] + shift for key in ("PeID", "trip") if key in table}
        return copies.assign(**keys).reset_index(drop=True)

    # Statistics in a formula are unweighted, so both sides get them as numbers.
    study = study_of(study.kind, study.formula, study.options | {"weights"})
    # Calibration corrects for its degrees of freedom, which follow the number of rows.
    study = study.but(plain=True, draws=1024, time_error=0)
    groups = study.groups or (None if "person" in study.kind else "unit")
    other = each_table(study, repeated, groups=groups, weighted=False)
    counts = (
        r".*(nobs|sd_work)|df_resid|f_test: pvalue|mode_shares: .*: (available|chosen)"
    )
    # These follow the number of rows, or take no notice of clusters by definition.
    but = f"{LIKELIHOOD}|{counts}|bsejac|bsejhj"
    # Each copy of a person has draws of their own, and so another integration error.
    noise = 1.5e-5 * ("mixed" in study.kind)
    assert_same(other, study, but=but, rtol=1e-6 + noise, atol=1e-8 + noise)


@drawn()
def test_a_scenario_of_no_change(study):
    def assert_no_change(tables):
        found = study.fit.scenario(**tables, **frequency(study))
        for side in ("base", "scenario"):
            assert_close(found[side], base, rtol=1e-9)
        np.testing.assert_allclose(found["change_pct"], 0, atol=1e-6)

    base = study.fit.scenario(**frequency(study))["base"]
    assert_no_change({name: table.copy() for name, table in study.tables.items()})
    assert_no_change(each_table(study, shuffled).tables)
    assert_no_change(each_table(study, renumbered).tables)


@drawn(every_formula=True)
def test_a_prediction_depends_on_its_own_rows_alone(study):
    for name, table in study.tables.items():
        few = table[table["used"] & table["PeID"].isin([8, 9])][::-1]
        found = by_row(predict(study.fit, study, name, few), study, name)
        fitted = by_row(predict(study.fit, study, name), study, name)
        # A mode that is not available has no fitted value, and a probability of 0.
        assert_close(flat(found), flat(fitted.reindex(found.index, fill_value=0)))


STEP = 2e-5


def scaled(study, column, mode, factor):
    """The table that holds the column, with a small change for one mode or for all."""
    name = "persons" if mode is None else "trips"
    table = study.tables[name]
    factors = factor if mode is None else np.where(table["mode"] == mode, factor, 1)
    return {name: table.assign(**{column: table[column] * factors})}


@drawn(every_formula=True)
def test_elasticities_are_real_small_changes(study):
    drivers = {
        "wage": ("w", None),
        "committed_time": ("Tc", None),
        "time[car]": ("time", "car"),
        "cost[rail]": ("cost", "rail"),
    }
    found, plain = study.fit.elasticities(**frequency(study)), study.but(plain=True)
    name = "elasticities: "
    for driver, (column, mode) in drivers.items():
        if ("trips" if mode else "persons") not in study.tables:
            continue
        low, high = (
            plain.fit.scenario(
                **scaled(study, column, mode, 1 + step),
                **frequency(study),
            )["change_pct"]
            for step in (-STEP, STEP)
        )
        real = ((high - low) / (200 * STEP))[found.index].rename(driver)
        assert_close(
            flat(found[driver], name), flat(real, name), **across_spellings(study)
        )


@drawn(every_formula=True, table="trips")
def test_the_vtts_is_the_price_of_a_real_small_saving(study):
    trips, plain = study.tables["trips"], study.but(plain=True)
    trips = trips[trips["used"] & (trips["open"] == 1)]
    weights = trips["k"] ** ("weights" in study.options)

    def slope(column, own):
        low, high = (
            predict(plain.fit, study, "trips", trips.assign(**{column: x}))
            for x in (trips[column] + step * own for step in (-STEP, STEP))
        )
        return (high - low)[own]

    real = {}
    for mode in trips["mode"].unique():
        own = trips["mode"] == mode
        ratio = 60 * slope("time", own) / slope("cost", own)
        real[mode] = np.average(ratio, weights=weights[own])
    assert_close(study.fit.vtts, pd.Series(real), **across_spellings(study))


def of_the_likelihood(fit):
    """Numbers that go back to the likelihood, at the estimates and far from them."""
    far = fit.params * np.where(fit.params.index.str.match("sd_"), 3, 1.01)
    model = fit.model
    numbers = {"params": fit.params, "bse": fit.bse, "scores": fit.score_obsv}
    numbers |= {"llf": model.loglike(fit.params), "far": model.loglikeobs(far)}
    return flat(numbers | {"score": model.score(far)})


def assert_identical(found, expected):
    pd.testing.assert_series_equal(found, expected, check_exact=True)


@drawn()
def test_pooling_copies_of_a_fit_gives_that_fit(study):
    fit, found = study.fit, tum.pool([study.fit, study.fit])
    np.testing.assert_allclose([found.params, found.bse], [fit.params, fit.bse])
    columns = ["estimate", "std_err"]
    pooled, own = (results.values_of_time()[columns] for results in (found, fit))
    pd.testing.assert_frame_equal(pd.DataFrame(pooled), pd.DataFrame(own), rtol=1e-9)


@drawn()
def test_a_second_fit_changes_nothing(study):
    model = study.model()
    unfitted = model.loglike(study.fit.params)
    first = study.fitted(model)
    options = {"draws": 16} if "mixed" in study.kind else {}
    second = study.fitted(model, n_starts=2, seed=3, **options)
    first.model.loglike(
        first.params * np.where(first.params.index.str.match("sd_"), 2.9, 1)
    )
    assert_identical(of_the_likelihood(first), of_the_likelihood(study.fit))
    assert model.loglike(first.params) == unfitted
    for fit in (first, second):
        assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, rel=1e-12)
        assert fit.model is model or "mixed" in study.kind


@drawn()
def test_threads_change_nothing(study):
    model = study.model()

    def numbers(seed, n_jobs=1):
        with joblib.parallel_config(backend="threading"):
            fit = study.fitted(model, n_starts=3, seed=seed, n_jobs=n_jobs)
            draws = fit.bootstrap(3, seed=1, n_jobs=n_jobs)[2]
        ends = fit.optima.drop(columns="status")
        return pd.concat([of_the_likelihood(fit), flat({"b": draws, "ends": ends})])

    # The last bit of a BLAS sum depends on its threads, which other fits may limit.
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        together = list(pool.map(numbers, [1, 2], [2, 2]))
        for number, found in enumerate(together, 1):
            assert_identical(found, numbers(number))


def reloaded(fit, **options):
    stream = io.BytesIO()
    fit.save(stream, **options)
    return type(fit).load(io.BytesIO(stream.getvalue()))


@drawn()
def test_saved_and_pickled_results(study):
    # A pickle of what was loaded: a loss in either shows.
    again = pickle.loads(pickle.dumps(reloaded(study.fit)))
    assert_close(flat(outputs(again, study)), flat(outputs_of(study)), rtol=1e-12)


@pytest.mark.slow
def test_a_bounded_coefficient_in_another_order_and_saved():
    options = frozenset(["weights", "clusters", "dropped"])
    study = study_of("mixed logit", "contrasts", options).but(distribution="triangular")
    other = each_table(study, renumbered)
    assert_close(flat(outputs(reloaded(other.fit), other)), flat(outputs_of(study)))


@drawn(every_formula=True)
def test_results_without_their_data(study):
    def kept(fit):
        found = {"params": fit.params, "bse": fit.bse, "values": fit.values_of_time()}
        for name, table in study.tables.items():
            found[name] = predict(fit, study, name, table[table["used"]][:30])
        return flat(found)

    emptied = pickle.loads(pickle.dumps(study.fit))
    emptied.remove_data()
    for fit in (emptied, reloaded(study.fit, remove_data=True)):
        assert_close(kept(fit), kept(study.fit), rtol=1e-12)


def parsed(table, labels, width):
    """The first numbers of the CSV's lines that have these labels."""
    lines = csv.reader(io.StringIO(table.as_csv()))
    lines = [line[1 : 1 + width] for line in lines if line[0] in set(map(str, labels))]
    return [[float(cell or "nan") for cell in line] for line in lines]


@drawn()
def test_exports_hold_the_numbers(study):
    fit, found = study.fit, outputs_of(study)
    tables = [*found.values(), *found["values_of_time"].values()]
    tables += found["segment_test"].values()
    tables = [table for table in tables if isinstance(table, tum.ResultFrame)]
    for table in [*tables, tum.lr_test(study.smaller, fit)]:
        numbers = parsed(table, table.index.get_level_values(-1), table.shape[1])
        expected = (
            pd.DataFrame(table).astype("Float64").to_numpy(float, na_value=np.nan)
        )
        np.testing.assert_array_equal(numbers, expected)
    values = fit.values_of_time()[["estimate", "std_err"]]
    # The columns and the rows by class are in the tests of latent classes.
    side_by_side = [tum.summary_table([fit])] * ("classes" not in study.kind)
    for table in (fit.summary(), *side_by_side):
        np.testing.assert_array_equal(
            parsed(table, values.index, 2)[: len(values)], values
        )
        for name in fit.params.index[~fit.params.index.str.match("true_Ec")]:
            expected = [[fit.params[name], fit.bse[name]]]
            np.testing.assert_array_equal(parsed(table, [name], 2), expected)


def test_every_public_output_is_checked_or_exempt():
    fits = [
        study_of(kind, "contrasts", EVERYTHING).but(plain=True).fit for kind in KINDS
    ]
    classes = {name for name in tum.__all__ if name.endswith("Results")}
    # Pooled results come from the others, and tests/pooling checks their outputs.
    assert {type(fit).__name__ for fit in fits} == classes - {"PooledResults"}
    public = {name for fit in fits for name in dir(fit) if not name.startswith("_")}
    assert public == OUTPUTS.keys() ^ set(" ".join(EXEMPT.values()).split())
