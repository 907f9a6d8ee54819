"""Tables for a paper: segments, methods, brackets, notes, and the size of the page."""

import csv
import io
import pickle
import re
import shutil
import subprocess
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary2 import summary_col
from support import time_model

import tumodels as tum
from tumodels._messages import Message

close = np.testing.assert_allclose
FORMATS = ["as_text", "as_latex", "as_html", "as_markdown", "as_csv"]


@pytest.fixture(scope="module")
def pair(example):
    formulas = ("~ 1", "Phi ~ C(PeGenF)")
    models = (
        time_model(example[0][:150], formula, activities=[]) for formula in formulas
    )
    return [model.fit(cov_type="HC0") for model in models]


@pytest.fixture(scope="module")
def classes(example):
    persons = example[0][:120]
    keen = persons["PeID"] % 3 == 0
    persons = persons.assign(
        Tw=persons["Tw"] + 20 * keen, Ef1=persons["Ef1"] + 150 * keen
    )
    model = time_model(persons, activities=[], intercepts=["Ef1"])
    return tum.LatentClassModel(model, specific=["Phi", "intercept_Ef1"]).fit(
        n_starts=2
    )


def test_a_segment_table_has_each_variable_in_turn(joint_fit):
    table = joint_fit.segment_table(["PeGenF", "HhCh"], population=True)
    parts = [
        joint_fit.values_of_time(by, population=True) for by in (None, "PeGenF", "HhCh")
    ]
    expected = np.vstack(parts)
    close(table.values, expected)
    numbers = table.to_frame(numeric=True)
    close(numbers, expected[:, :2].reshape(len(numbers), -1))
    assert list(numbers.index[:3]) == ["Whole sample", "PeGenF: female", "PeGenF: male"]
    assert list(table.to_frame()) == list(parts[0].index)
    assert max(map(len, str(table).splitlines())) <= 88
    assert pickle.loads(pickle.dumps(table)).as_latex() == table.as_latex()


def test_outside_values_by_segment_and_labels(time_fit, persons):
    by = [(persons["PeAge"] > 45).rename("old"), (persons["w"] > 11).rename("rich")]
    car = {"all": 10, True: 11, False: 9, ("rich", True): (14, 1)}
    table = time_fit.segment_table(
        by,
        vtts={"car": car, "pt": 7},
        values="VTTS",
        brackets="none",
        labels={"old": "Over 45", "rich: True": "Rich", "VTTS[pt]": "Transit"},
    ).to_frame(numeric=True)
    assert list(table.columns.unique(0)) == ["VTTS[car]", "Transit"]
    assert table.iloc[:, 0].to_dict() == {
        "Whole sample": 10,
        "Over 45: False": 9,
        "Over 45: True": 11,
        "rich: False": 9,
        "Rich": 14,
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vtts": {"car": {"male": 9, "female": 8}}}, "under the key 'all'"),
        ({"values": "VTTS"}, "no value 'VTTS'"),
        ({"labels": {"PeGenf": "Sex"}}, "Did you mean 'PeGenF'"),
        ({"by": ["PeGenF", "PeGenF"]}, "Two segments"),
        ({"by": None}, "needs by="),
        ({"brackets": "p"}, "unknown"),
    ],
)
def test_a_segment_table_refuses(time_fit, options, message):
    with pytest.raises(tum.SpecificationError, match=message):
        time_fit.segment_table(**{"by": "PeGenF"} | options)


def test_score_intervals_and_tests_in_the_tables(pair):
    table = tum.summary_table(
        pair, brackets="ci", method="score", test="score", stars=True
    )
    numbers, full = table.to_frame(numeric=True)["(2)"], pair[1]
    expected = full.values_of_time(method="score").drop(columns="std_err")
    close(numbers.loc[expected.index], expected, 1e-5)
    close(numbers.loc["Phi", ["lower", "upper"]], full.conf_int().loc["Phi"])
    test = full.compare_score_test(pair[0])
    close(numbers.loc[["Score statistic", "p-value"], "estimate"], test[:2])
    rows = {row[0]: row for row in csv.reader(io.StringIO(table.as_csv()))}
    assert rows[""][4:] == ["(2)", "(2) (lower)", "(2) (upper)"]
    close(np.array(rows["VoL"][4:], float), expected.loc["VoL"], 1e-5)
    rows = {
        r[0]: r for r in csv.reader(io.StringIO(full.summary(method="score").as_csv()))
    }
    close(np.array(rows["VoL"][3:5], float), expected.loc["VoL"][1:])
    segments = full.segment_table("PeGenF", method="score", values="VoL")
    close(segments.to_frame(numeric=True).iloc[0], expected.loc["VoL"])


def test_stars_follow_the_method(pair):
    """With 60 draws no p-value is below 2 / 61, which earns two stars."""
    options = {"method": "krinsky-robb", "nrep": 60, "seed": 0}
    cells = [
        tum.summary_table(pair[0], stars=True, **how).to_frame().loc["VoL"].item()
        for how in ({}, options)
    ]
    assert [cell.count("*") for cell in cells] == [3, 2]


def test_one_latent_class_model(classes):
    options = {"method": "krinsky-robb", "nrep": 50, "seed": 0}
    table = tum.summary_table(classes, brackets="ci", **options)
    assert "(1)" not in table.as_text()
    numbers = table.to_frame(numeric=True)
    assert list(numbers.columns.unique(0)) == ["class 1", "class 2", "all"]
    expected = classes.values_of_time("class", **options).loc[(2, "VoL")]
    close(numbers.loc["VoL", "class 2"], expected.drop("std_err"))


@pytest.mark.parametrize("name", FORMATS)
def test_notes_can_be_left_out_or_replaced(pair, name):
    fit = pair[0]
    for table in (tum.summary_table(pair), fit.values_of_time(), fit.summary()):
        export = getattr(table, name)
        bare, own = export(notes=False), export(notes=["Source: a survey."])
        assert len(bare) < len(export())
        assert own.count("Source: a survey.") == 1
        assert set(re.findall("[A-Z][a-z]+", own)) - {"Source"} == set(
            re.findall("[A-Z][a-z]+", bare)
        )
    table = tum.summary_table(pair, notes=False)
    assert getattr(table, name)() == getattr(tum.summary_table(pair), name)(notes=False)
    with pytest.raises(tum.SpecificationError, match="notes must be"):
        getattr(table, name)(notes=[1])


def test_notes_have_no_python(pair, persons):
    few = time_model(persons.assign(g=persons["PeID"] % 15), activities=[]).fit(
        cov_type="cluster", cov_kwds={"groups": "g"}
    )
    assert "use_t=True" in few.summary().extra_txt
    assert "compare_score_test()" in repr(tum.lr_test(*pair))
    for table in (tum.summary_table(pair), tum.lr_test(*pair), tum.summary_table(few)):
        notes = table.as_text().split("=\n")[-1]
        assert re.search("reject too|unreliable", " ".join(notes.split()))
        assert not re.search(r"\(\)|\w=", notes)


def test_only_advice_is_dropped(time_fit):
    notes = {
        Message("a", "Use of the car: no trips."): "Use of the car: no trips.",
        Message(
            "b", "It misleads.", "It is 1.5.", "More is better."
        ): "It misleads. It is 1.5.",
        Message(
            "c", "It is odd.", "Try np.log(w) failed.", rows="(index 3)"
        ): "It is odd (index 3). Try np.log(w) failed.",
        "My own. Use scenario() for it.": "My own. Use scenario() for it.",
    }
    table = time_fit.values_of_time()
    table.attrs["notes"] = list(notes)
    assert table.as_markdown().rstrip().split("\n\n")[-4:] == list(notes.values())
    assert repr(table).splitlines()[-4:] == list(notes)


def test_the_rho_squared_names_its_null(mode_fit, trips):
    rows = {r[0]: r[1] for r in csv.reader(io.StringIO(mode_fit.summary().as_csv()))}
    equal_shares = -np.log(trips.groupby("trip").size()).sum()
    close(
        float(rows["Rho-squared against equal shares"]), 1 - mode_fit.llf / equal_shares
    )


def test_summary_col_has_a_plain_heading(time_fit):
    assert list(summary_col([time_fit]).tables[0]) == ["Tw, Tf1, Ef1"]
    assert time_fit.model.endog_names == ["Tw", "Tf1", "Ef1"]


def test_a_note_in_markdown_does_not_begin_a_list(time_fit):
    table = tum.summary_table(time_fit, notes=["2015. A wave", "- none", "+ p is 0.1"])
    notes = table.as_markdown().rstrip().split("\n\n")[-3:]
    assert notes == [r"2015\. A wave", r"\- none", r"\+ p is 0.1"]


def test_no_variant_is_listed_twice(pair):
    names = ["as fitted", "work alone", "intercepts", "errors by wage"]
    names += ["error in expenses", "expenses 20% lower", "expenses 20% higher"]
    assert list(pair[0].robustness().index) == names


def test_a_model_with_an_interaction_is_not_its_own_variant():
    persons = tum.datasets.load_example()[0]
    fit = time_model(persons, "Phi ~ C(PeGenF)", activities=[], expenses=[]).fit()
    table = fit.robustness()
    assert list(table.index[np.isclose(table["estimate"], fit.vol)]) == ["as fitted"]
    assert "no_error_found" in [note.code for note in table.attrs["notes"]]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_wide_and_tall_tables_fit_the_page(
    time_fit, mode_fit, joint_fit, classes, persons, tmp_path
):
    by = ["PeGenF", "HhCh", pd.qcut(persons["w"], 12)]
    tables = [
        joint_fit.segment_table(by, brackets="ci"),
        joint_fit.model.describe(by),
        tum.summary_table(
            [time_fit, mode_fit, joint_fit, classes], stars=True, lr_tests=False
        ),
        tum.summary_table(classes, brackets="ci"),
    ]
    long = "VTTS[car] / VTTS[pt] - VTAT[car] / VoL + VTAT[pt] / VoL = 1"
    frames = [
        time_fit.segment_test(["PeEduc", "HhCh"]),
        joint_fit.value_test([long, f"2 * {long}"], by=["PeEduc", "HhCh", "PeGenF"]),
    ]
    options = ({"caption": "x", "label": "t"}, {}, {"longtable": True})
    texts = [[table.as_latex(**how) for how in options] for table in tables]
    for table, forms in zip(tables[::2], texts[::2], strict=True):
        numbers = re.findall(r"\d+\.\d+", table.as_markdown())
        for form in forms:
            assert Counter(re.findall(r"\d+\.\d+", form)) >= Counter(numbers)
    texts.append([frame.as_latex() for frame in frames])
    body = "\\clearpage\n".join(form for forms in texts for form in forms)
    preamble = "\\documentclass{article}\\usepackage{booktabs,longtable}"
    source = f"{preamble}\\begin{{document}}\n{body}\\end{{document}}"
    (tmp_path / "t.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    for _ in range(2):  # a longtable learns its widths in the first run
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert not re.findall(
        r"Overfull.*|Float too large.*", done.stdout.decode("latin-1")
    )


def test_a_small_added_number_is_not_rounded_to_zero(time_fit):
    for digits in (None, 3):
        table = tum.summary_table(time_fit, add_rows={"p": [0.0004]}, digits=digits)
        assert float(table.to_frame().loc["p"].iloc[0]) == 0.0004
