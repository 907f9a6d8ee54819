"""Formulas, imputations and replicate weights as users of R write them."""

import re

import numpy as np
import pandas as pd
import pytest
from support import mode_model, reloaded, time_model

import tumodels as tum


@pytest.fixture(scope="module")
def rich_trips(example):
    persons, trips = example
    trips = trips[trips["PeID"] <= 60].merge(persons[["PeID", "PeAge"]])
    return trips.assign(car=trips["mode"] == "car", pt=trips["mode"] == "pt")


@pytest.mark.parametrize(
    ("formula", "meant"),
    [
        ("cost + time | PeAge", "C(mode) + cost + time + C(mode):PeAge"),
        ("cost + time | 0 + PeAge", "cost + time + C(mode):PeAge"),
        ("0 | PeAge | time", "C(mode) + C(mode):PeAge + C(mode):time"),
        ("cost - 1 | PeAge | 0", "C(mode) + cost + C(mode):PeAge"),
        ("0 | 0 | time", "C(mode):time"),
        ("cost | 1 | time", "C(mode) + cost + C(mode):time"),
        ("cost + np.log(time)|PeAge - 1", "cost + np.log(time) + C(mode):PeAge"),
        ("cost + time + car | pt", "C(mode) + cost + time + car + C(mode):pt"),
    ],
)
def test_a_bar_is_refused_with_the_formula_that_mlogit_means(
    rich_trips, formula, meant
):
    with pytest.raises(tum.SpecificationError, match="bitwise") as caught:
        mode_model(rich_trips, f"chosen ~ {formula}")
    assert re.search("write '(.*?)'", str(caught.value))[1] == f"chosen ~ {meant}"


def test_a_bar_is_refused_in_every_kind_of_formula(rich_trips, persons):
    for build in (
        lambda: mode_model(rich_trips, "chosen ~ time + cost + (1 | PeID)"),
        lambda: mode_model(rich_trips, scale="~ PeAge | PeID"),
        lambda: mode_model(rich_trips, multipliers={"cost": "~ PeAge | PeID"}),
        lambda: time_model(persons, "Phi ~ PeAge | PeID"),
        lambda: tum.LatentClassModel(time_model(persons), membership="~ PeAge | PeID"),
    ):
        with pytest.raises(tum.SpecificationError, match="bitwise"):
            build()


@pytest.mark.parametrize(
    "either", ["(car | pt)", "I(car | pt)", "I((mode == 'car') | (mode == 'pt'))"]
)
def test_a_deliberate_or_is_kept(rich_trips, either):
    table = rich_trips.assign(motor=rich_trips["car"] | rich_trips["pt"])
    found, expected = (
        mode_model(table, f"chosen ~ time + cost + {term}").fit().llf
        for term in (either, "motor")
    )
    assert found == pytest.approx(expected)


@pytest.fixture(scope="module")
def imputed(example):
    """Four tables, in which the first 60 people's expenses and score are imputed."""
    persons = example[0]
    known = np.random.default_rng(99).normal(size=300)
    tables = []
    for number in range(1, 5):
        noise = np.random.default_rng(number).normal(size=300) * (np.arange(300) < 60)
        new = {"Ec": persons["Ec"] * np.exp(noise / 20), "score": known + 2 * noise}
        tables.append(persons.assign(**new, **{".imp": number}))
    return tables


def assert_rubin(fits):
    pooled, estimates = tum.pool(fits), np.array([fit.params for fit in fits])
    total = np.mean([fit.bse**2 for fit in fits], axis=0)
    total += (1 + 1 / len(fits)) * estimates.var(axis=0, ddof=1)
    np.testing.assert_allclose(pooled.params, estimates.mean(axis=0))
    np.testing.assert_allclose(pooled.bse, np.sqrt(total))
    by_gender = pooled.values_of_time("PeGenF")["estimate"]
    each = [fit.values_of_time("PeGenF")["estimate"] for fit in fits]
    np.testing.assert_allclose(by_gender, np.mean(each, axis=0))


def test_stacked_imputations_are_pooled_however_they_are_split(imputed):
    stacked = pd.concat(imputed, ignore_index=True)
    parts = [table for _, table in stacked.groupby(".imp")]
    assert_rubin([time_model(table).fit() for table in parts])
    assert_rubin(
        [time_model(stacked, subset=stacked[".imp"] == i).fit() for i in (1, 2)]
    )
    assert_rubin([time_model(t, subset=t["score"] > 0).fit() for t in parts])


def test_a_subgroup_by_an_imputed_variable_is_pooled_under_clusters(imputed):
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "PeID"}}
    fits = [time_model(t, subset=t["score"] > 0).fit(**design) for t in imputed]
    assert len({fit.nobs for fit in fits}) > 1
    assert_rubin(fits)


@pytest.mark.parametrize("statistic", ["median", "mean"])
def test_a_subgroup_by_a_statistic_of_each_table_is_pooled(imputed, statistic):
    assert_rubin(
        [
            time_model(t, subset=t["score"] > t["score"].agg(statistic)).fit()
            for t in imputed
        ]
    )


def test_other_cuts_of_an_imputed_column_are_refused(imputed):
    first, second = imputed[:2]
    upper = time_model(first, subset=first["score"] > first["score"].median()).fit()
    for subset in (second["score"] < second["score"].median(), second["score"] > -1):
        with pytest.raises(tum.SpecificationError, match="the same ranks"):
            tum.pool([upper, time_model(second, subset=subset).fit()])


def test_the_data_before_imputation_is_named(imputed):
    blank = imputed[0]["score"].mask(imputed[0].index < 60)
    stacked = pd.concat(
        [imputed[0].assign(score=blank, **{".imp": 0}), *imputed[:2]], ignore_index=True
    )
    parts = [table for _, table in stacked.groupby(".imp")]
    advice = r"Fit 1 .* \.imp == 0.* leave it out"
    with pytest.warns(tum.EstimateWarning, match=advice):
        tum.pool([time_model(t, subset=t["score"] > 0).fit() for t in parts])
    with pytest.warns(tum.DataWarning, match="Dropped 60"):
        fits = [time_model(t, "Phi ~ score").fit() for t in parts]
    with pytest.raises(tum.SpecificationError, match=advice):
        tum.pool(fits)
    from_zero = [t.assign(**{".imp": i}) for i, t in enumerate(imputed[:2])]
    assert_rubin([time_model(table).fit() for table in from_zero])


def test_other_people_are_not_taken_for_imputations(persons):
    noise = np.random.default_rng(0).lognormal(0, 0.02, 300)
    other = persons.assign(Ec=persons["Ec"] * noise)
    women = persons["PeGenF"] == "female"
    for first, second in (
        (time_model(persons[:150]), time_model(persons[150:])),
        (time_model(persons, subset=women), time_model(other, subset=~women)),
        (time_model(persons), time_model(other, subset=women)),
    ):
        with pytest.raises(tum.SpecificationError, match="different rows"):
            tum.pool([first.fit(), second.fit()])


def test_a_fit_on_all_stacked_imputations_says_so(imputed, trips):
    model = time_model(pd.concat(imputed, ignore_index=True))
    with pytest.warns(tum.DataWarning, match="4 imputations are stacked"):
        model.fit()
    with pytest.raises(tum.DataError, match="4 imputations are stacked"):
        tum.JointTimeModeModel(model, mode_model(trips), on="PeID")


@pytest.fixture(scope="module")
def jackknife():
    """A model, and the weights and factors of a jackknife in strata of 2 to 6."""
    people = tum.datasets.load_example(400, seed=1)[0]
    people["weight"] = 1.0 + np.arange(400) % 3
    people["cluster"] = np.arange(400) % 20
    people["stratum"] = np.digitize(people["cluster"], [2, 5, 9, 14])
    columns, factors = {}, {}
    for cluster in range(20):
        same = people["stratum"] == people["stratum"][cluster]
        size = people["cluster"][same].nunique()
        change = np.where(same, size / (size - 1), 1) * (people["cluster"] != cluster)
        columns[f"r{cluster}"] = people["weight"] * change
        factors[f"r{cluster}"] = (size - 1) / size
    return people, pd.DataFrame(columns), pd.Series(factors)


def replicated(people, weights, scale):
    return time_model(people, weights="weight").fit(
        cov_type="replicates", cov_kwds={"weights": weights, "scale": scale}
    )


def test_each_replicate_has_its_own_factor(jackknife):
    people, columns, factors = jackknife
    fit = replicated(people, columns, list(factors))
    # R's survey 4.1.1 gives this, for type = "JKn" and mse = TRUE.
    wage = fit.values_of_time(population=True).loc["wage", "std_err"]
    assert wage == pytest.approx(0.333305519, rel=1e-8)
    refits = [
        time_model(people.assign(r=r)[r > 0], weights="r").fit().params
        for _, r in columns.items()
    ]
    variances = factors.to_numpy() @ (np.array(refits) - fit.params.to_numpy()) ** 2
    np.testing.assert_allclose(fit.bse, np.sqrt(variances), rtol=1e-5)
    by_name = reloaded(replicated(people, columns, factors[::-1]))
    np.testing.assert_allclose(
        by_name.values_of_time(population=True), fit.values_of_time(population=True)
    )


def test_bad_replicates_are_refused_with_the_remedy(jackknife):
    people, columns, factors = jackknife
    with pytest.raises(tum.SpecificationError, match="19 factors for 20 columns"):
        replicated(people, columns, list(factors)[1:])
    with pytest.raises(tum.SpecificationError, match=r"no factor .* r0"):
        replicated(people, columns, factors[1:])
    with pytest.raises(tum.DataError, match=r"'r0'.*20 rows.*the weight 0"):
        replicated(people, columns.replace(0, np.nan), factors)
