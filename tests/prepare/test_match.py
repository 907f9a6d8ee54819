import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import changed, time_model

import tumodels as tum
from tumodels.prepare._nearest_donors import draw_nearest

EXPENSES = ["Ec", "Ef1"]


@pytest.fixture(scope="module")
def budgets():
    return tum.datasets.load_example(400, seed=8)[0].drop(columns=["Tc", "Tf1"])


@pytest.fixture
def diaries(persons):
    return persons.drop(columns=EXPENSES)


def match(persons, donors, **options):
    defaults = {"expenses": EXPENSES, "work": "Tw", "wage": "w", "nrep": 3, "seed": 0}
    return tum.prepare.match_expenses(persons, donors, **defaults | options)


def hours(tables):
    """The committed expenses in hours of work, by table and person."""
    return np.array([table["Ec"] / table["w"] for table in tables], float)


def alike(count, bills=20.0, **columns):
    """People who all work 40 hours for a wage of 10."""
    table = pd.DataFrame({"Tw": 40.0, "w": 10.0, "Ef1": 50.0}, range(count))
    return table.assign(Ec=10 * bills, **columns)


def test_all_expenses_come_from_one_donor_at_the_ratio_of_wages(diaries, budgets):
    before = diaries.copy(), budgets.copy()
    tables = match(diaries, budgets, on="~ C(PeGenF) + PeAge")
    offered = budgets[EXPENSES].div(budgets["w"], axis=0).to_numpy()
    for table in tables:
        assert table.drop(columns=EXPENSES).equals(diaries)
        taken = table[EXPENSES].div(table["w"], axis=0).to_numpy()
        assert np.abs(taken[:, None] - offered).sum(axis=2).min(axis=1).max() < 1e-12
    assert (hours(tables).std(axis=0) > 0).mean() > 0.95
    tables[0].loc[0, "Tw"] = -1
    assert tables[1].loc[0, "Tw"] > 0
    assert (diaries.equals(before[0]), budgets.equals(before[1])) == (True, True)


def test_the_seed_decides(diaries, budgets):
    first, again, other = (hours(match(diaries, budgets, seed=s)) for s in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).mean() > 0.8


@settings(max_examples=15)
@given(seed=st.integers(0, 1000), count=st.integers(10, 60))
def test_draws_come_from_just_the_ten_nearest(seed, count):
    rng = np.random.default_rng(seed)
    ranked, wanted = np.sort(rng.normal(size=count)), 2 * rng.normal(size=5)
    drawn = draw_nearest(ranked, np.repeat(wanted, 400), 10, rng).reshape(5, -1)
    for value, positions in zip(wanted, drawn, strict=True):
        assert set(positions) == set(np.argsort(np.abs(ranked - value))[:10])


def test_donors_at_equal_distances_have_equal_chances():
    ranked = np.repeat([-1.0, 1.0], 20)
    drawn = draw_nearest(ranked, np.zeros(40_000), 10, np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(drawn), 1000, atol=130)


def test_the_link_with_hours_and_traits_and_the_scatter_are_kept():
    rng = np.random.default_rng(0)
    work, renter = rng.uniform(20, 50, 4000), rng.random(4000) < 0.5
    bills = 0.5 * work + 6 * renter + rng.normal(0, 2, 4000)
    people = alike(4000, bills, Tw=work, renter=renter)
    (drawn,) = hours(match(people[:2000], people[2000:], on="renter", nrep=1))
    design = np.c_[np.ones(2000), work[:2000], renter[:2000]]
    slopes, squares = np.linalg.lstsq(design, drawn, rcond=None)[:2]
    found = [*slopes[1:], np.sqrt(squares[0] / 2000)]
    np.testing.assert_allclose(found, [0.5, 6, 2], rtol=0.08)


def test_tied_donors_all_give_whatever_their_order():
    donors = alike(500, np.linspace(10, 30, 500))
    drawn = hours(match(alike(3000), donors, nrep=60))
    # A bootstrap sample holds 63% of the donors, and its mean has their standard error.
    assert min(len(set(row)) for row in drawn) > 280
    assert drawn.mean() == pytest.approx(20, abs=0.12)
    expected = 20 / np.sqrt(12) * np.sqrt(1 / 500 + 1 / 3000)
    assert drawn.mean(axis=1).std() == pytest.approx(expected, rel=0.25)


def test_donors_count_by_their_weights():
    rng = np.random.default_rng(0)
    high = np.arange(2000) % 2
    donors = alike(2000, 10 + 20.0 * high, v=1 + 8.0 * high, Tw=rng.normal(40, 3, 2000))
    persons = alike(2000, Tw=rng.normal(40, 3, 2000))
    drawn = hours(match(persons, donors, weights="v", nrep=10))
    assert (drawn > 20).mean() == pytest.approx(0.9, abs=0.01)
    scaled = match(persons, donors.assign(v=donors["v"] * 1024), weights="v", nrep=10)
    np.testing.assert_array_equal(hours(scaled), drawn)


def test_a_donor_of_weight_0_is_ignored(diaries, budgets):
    spoilt = budgets[:50].assign(v=0, Ec=np.nan, PeGenF="unknown")
    donors = pd.concat([spoilt, budgets.assign(v=3)])
    tables = match(diaries, donors, weights="v", on="C(PeGenF)")
    np.testing.assert_allclose(
        hours(tables), hours(match(diaries, budgets, on="C(PeGenF)"))
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table.set_axis(["a"] * len(table)),
        lambda table: table.set_index(["PeEduc", "HhCh"]),
        lambda table: table.convert_dtypes(),
        lambda table: table.astype({"PeGenF": "category", "Tw": "category"}),
        lambda table: table.assign(Tw=pd.to_timedelta(table["Tw"], "h")),
    ],
)
def test_any_index_and_dtype(diaries, budgets, convert):
    on = "~ C(PeGenF) + PeAge"
    tables = match(convert(diaries), convert(budgets), on=on)
    np.testing.assert_allclose(hours(tables), hours(match(diaries, budgets, on=on)))
    assert tables[0].index.equals(convert(diaries).index)


def test_polars_and_arrow(diaries, budgets):
    polars = pytest.importorskip("polars")
    on = "~ C(PeGenF) + PeAge"
    arrow = budgets.convert_dtypes(dtype_backend="pyarrow")
    tables = match(polars.from_pandas(diaries), arrow, on=on)
    np.testing.assert_allclose(hours(tables), hours(match(diaries, budgets, on=on)))


def test_the_units_and_the_donors_order_do_not_matter(diaries, budgets):
    def converted(table):
        factors = {"Tw": 60, "Tc": 60, "w": 100, "Ec": 100, "Ef1": 100}
        return table.assign(
            **{n: table[n] * f for n, f in factors.items() if n in table}
        )

    expected = hours(match(diaries, budgets, nrep=40))
    tables = match(converted(diaries), converted(budgets), time_unit="minutes")
    np.testing.assert_allclose(hours(tables), expected[:3])
    reversed_ = hours(match(diaries[::-1], budgets[::-1], nrep=40))[:, ::-1]
    gaps = reversed_.mean(axis=0) - expected.mean(axis=0)
    errors = np.sqrt(2 * expected.var(axis=0) / 40)
    assert np.sqrt(np.mean((gaps / errors) ** 2)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"committed_time": "Tc"}])
def test_every_table_is_feasible(diaries, budgets, options):
    diaries.loc[:9, "Tc"] = 168 - diaries["Tw"] - 1
    diaries.loc[:9, "Tf1"] = 0.5
    donors = changed(budgets, "Ec", [0, 1, 2], 0.0)
    tables = match(diaries, donors, nrep=20, **options)
    drawn = hours(tables)
    assert ((drawn > 0) & (drawn < 168 - diaries["Tc"].to_numpy())).all()
    assert (drawn > diaries["Tw"].to_numpy()).mean() > 0.02  # as some donors do
    assert time_model(tables[0]).nobs == 300


def test_other_columns_do_not_change_the_draws(diaries, budgets):
    wide = diaries.assign(savings=np.random.default_rng(0).exponential(45, 300))
    np.testing.assert_array_equal(
        hours(match(wide, budgets)), hours(match(diaries, budgets, committed_time="Tc"))
    )


def test_the_one_donor_who_fits_is_found():
    donors = alike(1000, np.append(np.linspace(20, 30, 999), 45))
    persons = alike(100, I=np.append(np.zeros(99), 400.0), days=100)
    tables = match(persons, donors, nonlabor_income="I", total_time="days", nrep=10)
    np.testing.assert_allclose(hours(tables)[:, -1], 45)


@pytest.mark.filterwarnings("ignore:.*more time than the period")
def test_people_whom_no_donor_fits_are_named(diaries, budgets):
    busy = changed(diaries, "Tc", [5, 8], 167.0)
    with pytest.raises(tum.DataError, match=r"no donor's 'Ec' is feasible.*index 5, 8"):
        match(busy, budgets, committed_time="Tc")


@pytest.mark.filterwarnings(
    "ignore:.*outside the donors' range",
    "ignore:.*spending is typically",
    "ignore:.*above the pay",
)
@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"Tw": 1.5}, "'Tw' does not look alike"),
        ({"w": 1.3, "Ec": 1.3}, "'w' does not look alike"),
        ({"Ec": 4.35}, "were infeasible and were drawn again"),
    ],
)
def test_other_units_are_pointed_out(diaries, budgets, factors, message):
    donors = budgets.assign(**{n: budgets[n] * f for n, f in factors.items()})
    with pytest.warns(tum.DataWarning, match=message):
        match(diaries, donors)


@pytest.mark.parametrize(("name", "value"), [("w", 200), ("Tw", 95), ("PeAge", 90)])
def test_people_outside_the_range_are_named(diaries, budgets, name, value):
    with pytest.warns(tum.DataWarning, match=rf"{name!r} lies outside.*\(index 7\b"):
        match(changed(diaries, name, [7], value), budgets, on="PeAge")


def test_a_likely_code_among_the_donors_is_pointed_out(diaries, budgets):
    with pytest.warns(tum.DataWarning, match="Among the donors: Column 'Ef1'"):
        match(diaries, changed(budgets, "Ef1", [3], 99999))


@pytest.mark.parametrize(
    ("table", "name", "value", "message"),
    [
        ("persons", "PeGenF", "other", "other"),
        ("persons", "w", 0, "wage that is not positive.*index 2"),
        ("persons", "Tw", 2400, "longer than the period.*time_unit"),
        ("persons", "PeGenF", None, "missing value.*index 2"),
        ("donors", "Tw", 2400, "longer than the period.*index 2"),
        ("donors", "Ec", None, "missing value.*index 2"),
        ("donors", "v", -1, "negative weight.*index 2"),
    ],
)
def test_bad_rows_are_named_with_their_table(
    diaries, budgets, table, name, value, message
):
    tables = {"persons": diaries, "donors": budgets.assign(v=1)}
    tables[table] = changed(tables[table], name, [2], value)
    with pytest.raises(tum.DataError, match=f"Among the {table}: .*{message}"):
        match(**tables, on="C(PeGenF)", weights="v")


@pytest.mark.parametrize(
    ("table", "name"),
    [("persons", "w"), ("persons", "PeAge"), ("donors", "PeAge"), ("donors", "Ef1")],
)
def test_a_missing_column_is_named_with_its_table(diaries, budgets, table, name):
    tables = {"persons": diaries, "donors": budgets}
    tables[table] = tables[table].drop(columns=name)
    with pytest.raises(tum.SpecificationError, match=f"{table}: .*no column {name!r}"):
        match(**tables, on="np.log(PeAge)")


@pytest.mark.parametrize(("count", "on"), [(0, "1"), (9, "1"), (12, "bs(PeAge, df=4)")])
def test_too_few_donors(diaries, budgets, count, on):
    with pytest.raises(tum.DataError, match="too few"):
        match(diaries, budgets[:count], on=on)


def test_a_level_with_one_donor_survives_the_resampling(diaries, budgets):
    tables = [changed(table, "PeGenF", [0], "other") for table in (diaries, budgets)]
    assert np.isfinite(hours(match(*tables, on="C(PeGenF)", nrep=10))).all()


def test_memory_is_linear():
    rng = np.random.default_rng(0)
    people = alike(20_000, rng.uniform(5, 30, 20_000), Tw=rng.normal(40, 5, 20_000))
    tracemalloc.start()
    match(people, people, nrep=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * len(people)
