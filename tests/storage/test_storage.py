import datetime
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import BY_PERSON, ROLES, changed, mode_model, quietly, reloaded, time_model

import tumodels as tum
from tumodels._storage import archive, schema

SAVED = Path(__file__).parents[1] / "saved"
REPORT = """
import sys, tumodels
fit = tumodels.load(sys.argv[1])
values, predicted = fit.values_of_time("PeGenF"), fit.predict().head()
print(fit.summary(), values.to_csv(), predicted.to_csv())
"""


@pytest.mark.slow
def test_round_trip_in_a_new_process(any_fit, tmp_path):
    any_fit.save(tmp_path / "fit")
    printed = subprocess.check_output(
        [sys.executable, "-c", REPORT, tmp_path / "fit"], text=True
    )
    parts = (
        any_fit.summary(),
        any_fit.values_of_time("PeGenF").to_csv(),
        any_fit.predict().head().to_csv(),
    )
    assert printed == " ".join(map(str, parts)) + "\n"


def test_pickles_name_public_classes_only(any_fit):
    content = pickle.dumps(any_fit)
    assert b"tumodels._" not in content
    assert str(pickle.loads(content).summary()) == str(any_fit.summary())
    assert pickle.loads(pickle.dumps(any_fit.model)).loglike(
        any_fit.params
    ) == any_fit.model.loglike(any_fit.params)


def test_without_data(persons, trips):
    time = time_model(
        persons, "Phi ~ center(PeAge) + C(PeGenF) + cr(w, df=3, constraints='center')"
    )
    mode = mode_model(trips, "chosen ~ C(mode) + standardize(time) + C(mode):cost")
    for model, new in (
        (time, persons),
        (mode, trips),
        (tum.JointTimeModeModel(time, mode, on="PeID"), trips),
    ):
        fit = model.fit(**BY_PERSON)
        summary, predicted, values = (
            str(fit.summary()),
            fit.predict(new[:8]),
            fit.values_of_time(),
        )
        saved = reloaded(fit, remove_data=True)
        fit.remove_data()
        for light in (fit, saved, reloaded(fit)):
            assert str(light.summary()) == summary
            np.testing.assert_allclose(light.predict(new[:8]), predicted, rtol=1e-12)
            np.testing.assert_allclose(
                light.get_prediction(new[:8]).predicted, predicted, rtol=1e-12
            )
            np.testing.assert_allclose(light.values_of_time(), values)
            assert light.model.endog is None
            assert len(pickle.dumps(light)) < 40_000
            assert "VTTS" in str(tum.summary_table([light])) or light.vol > 0
            with pytest.raises(tum.DataError, match="remove_data"):
                light.values_of_time("PeGenF")
        assert model.fit().converged


def test_columns_and_indexes_of_every_kind_survive(persons):
    extra = {
        "bins": pd.qcut(persons["w"], 3),
        "nullable": pd.array([1, None] * 150, dtype="Int64"),
        "text": pd.array(["a", None] * 150, dtype="string"),
        "mixed": pd.Series([1.5, "é", None] * 100, dtype=object),
        "when": pd.date_range("2015-03-01", periods=300, tz="Europe/Vienna"),
        "day": [datetime.date(2015, 3, 1)] * 300,
        "month": pd.period_range("2015-01", periods=300, freq="M"),
        "small": np.arange(300, dtype="float32"),
    }
    frame = persons.assign(**extra).set_index(["HhCh", "PeID"])
    fit = time_model(frame, subset=(frame["PeAge"] > 25).to_numpy()).fit()
    again = reloaded(fit)
    pd.testing.assert_frame_equal(again.model._family.sample.rows.frame, frame)
    pd.testing.assert_frame_equal(
        again.values_of_time("bins"), fit.values_of_time("bins")
    )


def test_simulated_samples_and_bootstraps_survive(time_fit):
    sample = time_fit.model.simulate(time_fit.params.to_dict() | {"sigma_Tf1": 15}, 0)
    fit = time_model(sample).fit()
    draws = fit.bootstrap(3, seed=0)[2]
    np.testing.assert_array_equal(reloaded(fit).bootstrap_results, draws)


def test_names_from_the_users_scope(persons, tmp_path):
    log, middle = np.log, 45  # noqa: F841

    def old(age):
        return age > 55

    formula = "Phi ~ log(PeAge / middle) + old(PeAge)"
    fit = tum.TimeAssignmentModel.from_formula(formula, persons, **ROLES).fit()
    with pytest.warns(tum.DataWarning, match="your own old"):
        fit.save(tmp_path / "fit")
    with pytest.raises(tum.SpecificationError, match="namespace="):
        tum.load(tmp_path / "fit")
    assert tum.load(tmp_path / "fit", {"old": old}).vol == fit.vol
    with pytest.raises(tum.SpecificationError, match="no longer gives"):
        tum.load(tmp_path / "fit", {"old": lambda age: age > 30})


def test_a_failed_save_leaves_the_earlier_file(
    time_fit, mode_fit, tmp_path, monkeypatch
):
    path = tmp_path / "fit"
    time_fit.save(path)

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(archive.np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        mode_fit.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert tum.load(path).llf == time_fit.llf


def test_files_that_cannot_be_read(tmp_path):
    path = tmp_path / "fit"
    path.write_bytes(pickle.dumps([1]))
    with pytest.raises(tum.DataError, match="not written by"):
        tum.load(path)
    with zipfile.ZipFile(path, "w") as newer:
        newer.writestr(
            "record.json", json.dumps({"format": archive.FORMAT, "version": 99})
        )
    with pytest.raises(tum.DataError, match="Upgrade"):
        tum.load(path)


@pytest.mark.parametrize(
    "path",
    sorted(SAVED.glob("*/*.tum")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_files_of_every_released_format_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    fit = tum.load(path)
    new = pd.DataFrame(expected["new"])
    assert fit.params.to_dict() == expected["params"]
    values = fit.values_of_time()
    # The VTTS of that release took no account of the mean of the residuals.
    rows = 3 if path == SAVED / "format_3/effects.tum" else len(values)
    np.testing.assert_allclose(values[:rows], expected["values"][:rows], rtol=1e-7)
    np.testing.assert_allclose(fit.predict(new), expected["predicted"], rtol=1e-10)
    assert f"{expected['llf']:.3f}" in str(fit.summary())


@pytest.mark.parametrize("remove_data", [False, True])
def test_messages_come_back_as_records(persons, remove_data):
    spoilt = changed(changed(persons, "Tf1", [3], None), "Tf1", [4], 150.0)
    fit = quietly(time_model(spoilt))
    assert {"dropped_rows", "more_time_than_period"} <= {w.code for w in fit.warnings}
    again = reloaded(fit, remove_data=remove_data)
    for results in (again, pickle.loads(pickle.dumps(again))):
        assert list(map(vars, results.warnings)) == list(map(vars, fit.warnings))
        assert str(results.summary()) == str(fit.summary())
    assert b"tumodels._" not in pickle.dumps(again)
    if not remove_data:
        assert list(map(vars, quietly(again.model).warnings)) == list(
            map(vars, fit.warnings)
        )


def test_the_strings_of_earlier_formats_read_as_they_did():
    paths = [*SAVED.glob("format_[1-4]/*.tum"), *SAVED.parent.glob("release/*/*.tum")]
    texts = set()
    for record in map(archive.read, paths):
        texts.update(record["warnings"], record["kept"].get("notes", []))
    assert len(texts) > 30
    assert set(schema.read_messages(texts)) == texts
    (old,) = schema.read_messages(
        ["Column 'w': odd, in 1 row (index 3), such as 9. It is 1.5. Use fit()."]
    )
    assert (old.code, old.finding) == ("legacy", "Column 'w': odd, in 1 row.")
    assert (old.details, old.advice) == ("It is 1.5.", "Use fit().")


def test_the_values_of_an_earlier_format_get_their_keys():
    fit = tum.load(SAVED / "format_4" / "effects_without_data.tum")
    table = tum.summary_table(fit, stars=True).to_frame().iloc[:, 0]
    rows = ["VTTS[car]", "median VTTS[car]", "sd VTTS[car]", "VTAT[car]"]
    assert [row for row in table.index if row in rows] == rows
    assert table[rows[1]].endswith("*")
    assert not table[rows[2]].endswith("*")
