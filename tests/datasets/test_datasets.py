import csv
import tarfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import mode_model, time_model

import tumodels as tum
from tumodels.datasets._example import load_example
from tumodels.datasets._maed import load_maed

FILES = ("MAEDtimeExpenditure.csv", "MAEDtravel.csv")
# Means and standard deviations of Hössinger et al., Table 10.
TABLE_10 = pd.DataFrame(
    [
        [37.8, 28.9, 11.4, 89.8, 80.0, 26.3, 332.4, 12.14],
        [11.3, 11.1, 4.6, 13.4, 50.0, 22.1, 161.7, 5.09],
    ],
    columns=["Tw", "Tf1", "Tf2", "Tc", "Ef1", "Ef2", "Ec", "w"],
)


def test_example_is_seeded_and_follows_table_10():
    persons, trips = load_example()
    pd.testing.assert_frame_equal(trips, load_example()[1])
    np.testing.assert_allclose(
        persons[TABLE_10.columns].mean(), TABLE_10.iloc[0], rtol=0.05
    )
    np.testing.assert_allclose(
        persons[TABLE_10.columns].std(), TABLE_10.iloc[1], rtol=0.2
    )
    np.testing.assert_allclose(persons[["Tw", "Tf1", "Tf2", "Tc"]].sum(axis=1), 168)
    assert (persons.select_dtypes("number") >= 0).all(axis=None)


@pytest.mark.maed
def test_maed_has_the_examples_columns(maed_folder):
    persons, trips = load_maed(maed_folder)
    assert (len(persons), trips["trip"].nunique()) == (737, 17127)
    assert (trips.groupby("trip").size() == 1).sum() == 122
    for real, simulated in zip((persons, trips), load_example(20), strict=True):
        assert real.dtypes.astype(str).equals(simulated.dtypes.astype(str))


@pytest.mark.maed
@pytest.mark.slow
def test_rda_and_archive_equal_the_csv(maed_folder, tmp_path):
    pytest.importorskip("rdata")
    with tarfile.open(tmp_path / "nmm_0.9.tar.gz", "w:gz") as archive:
        for path in Path(maed_folder).glob("*.rda"):
            archive.add(path, f"nmm/data/{path.name}")
    expected = load_maed(maed_folder)
    for source in (tmp_path / "nmm_0.9.tar.gz", Path(maed_folder) / "MAEDtravel.rda"):
        for ours, theirs in zip(load_maed(source), expected, strict=True):
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12)


@pytest.fixture
def wide():
    """A small simulated survey in the layout of MAED's files."""
    persons, trips = load_example(4)
    table = (
        trips.drop_duplicates("trip")
        .set_index("trip")
        .drop(columns=["mode", "chosen", "time", "cost"])
    )
    for code, mode in enumerate(trips["mode"].cat.categories, 1):
        own = trips[trips["mode"] == mode].set_index("trip").reindex(table.index)
        table[f"avl_{code}"] = own["mode"].notna() * 1
        table.loc[own["chosen"] == 1, "choice"] = code
        if code < 4:
            table[f"dur_{code}"] = own["time"]
        if code > 2:
            table[f"cost_{code}"] = own["cost"]
    return persons, table.reset_index(drop=True)


@pytest.mark.parametrize(
    "options",
    [
        {"index": False},
        {"quoting": csv.QUOTE_NONNUMERIC, "na_rep": "NA"},  # write.csv
        {"sep": ";", "decimal": ",", "na_rep": "NA"},  # write.csv2
        {"index_label": False},  # write.table
        {"index": False, "encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"index": False, "sep": ";", "decimal": ",", "encoding": "cp1252"},
        {"index": False, "sep": "\t", "encoding": "utf-16"},
    ],
)
def test_csv_as_r_and_excel_save_it(wide, tmp_path, options):
    expected = load_example(4)
    for table in (wide[0], expected[0]):
        table["PeEmploy"] = "selbständig"
    for table, name in zip(wide, FILES, strict=True):
        table.to_csv(tmp_path / name, **options)
    guessed = options.get("encoding") == "cp1252"
    with pytest.warns(tum.DataWarning, match="1252") if guessed else nullcontext():
        found = load_maed(tmp_path)
    for ours, theirs in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)


@pytest.mark.parametrize(
    ("spoil", "text"),
    [
        (
            lambda d: d.assign(Ec=["1,408.46", 1.5, 2.5, 3.5]),
            "'Ec' of MAEDtime.*lines 2,",
        ),
        (lambda d: d.drop(columns="Tw"), "lacks the columns Tw"),
        (lambda d: d[:0], "no rows"),
    ],
)
def test_unreadable_csv(wide, tmp_path, spoil, text):
    spoil(wide[0]).to_csv(tmp_path / FILES[0], index=False)
    with pytest.raises(tum.DataError, match=text):
        load_maed(tmp_path)


def test_wrong_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="nmm"):
        load_maed(tmp_path / "nowhere")
    (tmp_path / "notes.txt").write_text("no archive")
    with pytest.raises(tum.DataError, match="not a whole source archive"):
        load_maed(tmp_path / "notes.txt")


@pytest.mark.slow
def test_the_heterogeneous_example_has_the_tastes_that_it_states():
    persons, trips = load_example(heterogeneous=True)
    random = {"C(mode)": "normal", "cost": "-lognormal"}
    parts = time_model(persons), mode_model(trips, person="PeID", random=random)
    pairs = [(name, "C(mode)[T.car]") for name in ("Tw", "Tf1", "Ef1")]
    fit = tum.JointTimeModeModel(*parts, on="PeID", correlations=pairs).fit(draws=128)
    own = fit.params.index.str.match(r"C\(mode\)\[T|cost|sd_|rho_.*car")
    stated = [-2.8, -0.2, -1.5, np.log(0.77), 2, 1.5, 1.5, 0.5, 0.3, -0.2, 0.1]
    assert (np.abs(fit.params[own] - stated) < 3 * fit.bse[own]).all()
