"""Every table, through every option and every format."""

import csv
import html
import io
import json
import pickle
import re
import warnings
from functools import partial
from xml.etree import ElementTree

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import first_trips, mode_model, quietly, time_model

import tumodels as tum

close = np.testing.assert_allclose
LABELS = {"Tw": "Paid work", "pt": "Transit", "female": "Women", "(2)": "Larger"}
LABELS |= {"VoL": "Leisure", "time": "Duration"}
WAGES = {"w": lambda data: 1.1 * data["w"]}
# Each table's call, and the labels that must reach it.
TABLES = {
    "summary": (lambda g: g.joint.summary, ["Tw", "pt", "time", "VoL"]),
    "summary_table": (
        lambda g: partial(tum.summary_table, [g.time, g.larger, g.joint]),
        ["Tw", "pt", "time", "(2)", "VoL"],
    ),
    "describe": (lambda g: g.joint.model.describe, ["Tw", "pt", "time"]),
    "describe by": (
        lambda g: partial(g.time.model.describe, "PeGenF"),
        ["Tw", "female"],
    ),
    "lr_test": (lambda g: partial(tum.lr_test, g.time, g.larger), ["(2)"]),
    "robustness": (lambda g: g.time.robustness, ["VoL"]),
    "scenario": (
        lambda g: partial(g.joint.scenario, WAGES, by="PeGenF"),
        ["Tw", "pt", "female"],
    ),
    "compare_scenarios": (
        lambda g: partial(g.time.compare_scenarios, {"Rise": {"persons": WAGES}}),
        ["Tw"],
    ),
    "elasticities": (lambda g: g.modes.elasticities, ["pt", "time"]),
    "elasticities with errors": (
        lambda g: partial(g.time.elasticities, by="PeGenF", method="delta"),
        ["Tw", "female"],
    ),
    "values_of_time": (
        lambda g: partial(g.joint.values_of_time, "PeGenF"),
        ["pt", "female"],
    ),
    "value_test": (
        lambda g: partial(g.joint.value_test, "VoL - VTTS[pt]"),
        ["pt", "VoL"],
    ),
    "segment_test": (
        lambda g: partial(g.time.segment_test, "PeGenF"),
        ["female", "VoL"],
    ),
    "segment_table": (
        lambda g: partial(g.joint.segment_table, "PeGenF"),
        ["pt", "female"],
    ),
    "compare_segmentations": (
        lambda g: partial(tum.compare_segmentations, g.time, "PeGenF"),
        ["female"],
    ),
    "pooled summary": (lambda g: g.pooled.summary, ["Tw", "VoL"]),
    "pooled values": (lambda g: g.pooled.values_of_time, ["VoL"]),
    "pooled value_test": (
        lambda g: partial(g.pooled.value_test, "VoL / wage"),
        ["VoL"],
    ),
    "pooled segment_test": (
        lambda g: partial(g.pooled.segment_test, "PeGenF"),
        ["female"],
    ),
    "pooled segment_table": (
        lambda g: partial(g.pooled.segment_table, "PeGenF"),
        ["female"],
    ),
    "pooled robustness": (lambda g: g.pooled.robustness, ["VoL"]),
}
pytestmark = pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")


@pytest.fixture(scope="module")
def given(example):
    class Given:
        persons = example[0][:120]
        trips = first_trips(example[1][example[1]["PeID"].isin(persons["PeID"])])

    model = partial(time_model, activities=[], expenses=[])
    choice = mode_model(Given.trips, "chosen ~ C(mode) + time + cost")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tum.EstimateWarning)
        Given.time, Given.modes = model(Given.persons).fit(), choice.fit()
        Given.larger = model(Given.persons, "Phi ~ C(PeGenF)").fit(cov_type="HC0")
        Given.joint = tum.JointTimeModeModel(Given.time.model, choice, on="PeID").fit()
        other = model(Given.persons.assign(Ec=0.99 * Given.persons["Ec"])).fit()
        Given.pooled = tum.pool([Given.time, other])
    return Given


def written(write, **options):
    file = io.BytesIO()
    write(file, **options)
    return io.BytesIO(file.getvalue())


def in_every_format(table):
    """The text of each export."""
    word = docx.Document(written(table.to_docx)).element.body
    paragraphs = ("".join(p.xpath(".//w:t/text()")) for p in word.xpath(".//w:p"))
    sheet = openpyxl.load_workbook(written(table.to_xlsx)).active
    markup = re.sub(r"&\w+;", "", table.as_html())
    return {
        "text": " ".join(table.as_text().split()),
        "latex": table.as_latex(),
        "html": " ".join(ElementTree.fromstring(markup).itertext()),
        "markdown": table.as_markdown(),
        "csv": table.as_csv(),
        "word": " ".join(paragraphs),
        "excel": " ".join(x for row in sheet.values for x in row if isinstance(x, str)),
    }


def numbers_of(table):
    cells = (cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row)
    return [float(cell) for cell in cells if re.fullmatch(r"-?[\d.]+(e.\d+)?", cell)]


@pytest.mark.parametrize("name", TABLES)
def test_every_table_takes_every_option_into_every_format(given, name):
    call, reached = TABLES[name][0](given), TABLES[name][1]
    table = call(labels=LABELS, currency="CHF", digits=5)
    for form, text in in_every_format(table).items():
        for key in reached:
            assert LABELS[key] in text, (form, key)
        words = set(re.findall(r"\w+", text.replace("\\_", "_")))
        assert not words & {"True", "False", "Tw", "pt", "female"}, form
        assert "CHF" in words, form
        assert not re.search(r"money per|\w\(\)|[a-z]_\w+=", text), form
        if form not in ("text", "csv"):
            assert not re.search(r"[a-z]\\?_[A-Za-z]|C\(|np\.", text), form
    printed = re.findall(r"-?\d+\.\d{5}\b", table.as_markdown(notes=False))
    numbers = numbers_of(table)
    assert printed and set(printed) <= {f"{x:z.5f}" for x in numbers}
    assert pickle.loads(pickle.dumps(table)).as_latex() == table.as_latex()

    plain = call(notes=["Own note."])
    assert numbers_of(plain) == numbers
    assert plain.as_text() == plain.as_text(notes=["Own note."])
    assert str(plain).endswith("\nOwn note.")


def test_a_frame_keeps_its_names_and_numbers(given):
    table = given.time.values_of_time(labels=LABELS, digits=1)
    pd.testing.assert_frame_equal(table, given.time.values_of_time())
    assert repr(table).splitlines()[3].split()[:2] == [
        "Leisure",
        f"{given.time.vol:.1f}",
    ]
    assert table.loc[["VoL"]].as_csv().splitlines()[1].startswith("Leisure,")
    json.dumps(table.attrs)  # as to_parquet does


def test_no_number_is_rounded_to_zero(given):
    frame = tum.summary_table(given.time, digits=0).to_frame()
    estimate, error = map(float, re.findall(r"[\d.]+", frame.loc["Phi"].item()))
    close([estimate, error], [given.time.params["Phi"], given.time.bse["Phi"]], 0.34)
    assert frame.loc["Log-likelihood"].item() == f"{given.time.llf:.0f}"


def test_labels_are_applied_once(given):
    swapped = {"female": "male", "male": "female"}
    by = given.persons["PeGenF"].rename(None)
    plain, table = (given.time.segment_table(by, labels=x) for x in (None, swapped))
    close(table.values.loc["male"], plain.values.loc["female"])
    assert list(table.to_frame().index) == ["Whole sample", "male", "female"]
    rows = (
        tum.summary_table(given.time, labels={"w": "pay", "Tw": "w"}).to_frame().index
    )
    assert list(rows[:3]) == ["theta_w", "Phi", "sigma(w)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": ["VoL"]}, "must be a dict"),
        ({"labels": {"vol": "x", "wage": "y"}}, "Did you mean 'VoL'"),
        ({"digits": -1}, "whole number"),
        ({"digits": 1.5}, "whole number"),
        ({"notes": 3}, "notes must be"),
    ],
)
def test_bad_options_are_refused(given, options, message):
    for call in (given.time.values_of_time, given.time.summary):
        with pytest.raises(tum.SpecificationError, match=message):
            call(**options)


def test_advice_stays_on_the_screen(given):
    fits = given.time, given.larger
    # An error in expenses does not go with a formula that uses them.
    model = time_model(given.persons, "Phi ~ np.log(Ec)", activities=[], expenses=[])
    refused = quietly(model).robustness()
    (reason,) = (
        n.advice for n in refused.attrs["notes"] if n.code == "cannot_be_fitted"
    )
    for table, advice in (
        (tum.summary_table(fits), "compare_score_test()"),
        (tum.lr_test(*fits, digits=2), "compare_score_test()"),
        (refused, reason),
    ):
        assert advice in " ".join(repr(table).split())
        assert html.escape(advice) in table._repr_html_()
        assert not any(advice in text for text in in_every_format(table).values())


def test_headers_name_their_tests(given):
    def header(table):
        return [x.strip() for x in table.as_markdown().splitlines()[0].split("|")[1:-1]]

    for test, name in (("lr", "LR"), ("score", "Score"), ("wald", "Wald")):
        table = tum.lr_test(given.time, given.larger, test=test)
        assert header(table)[-3:] == [f"{name} statistic", "df", "p-value"]
    table = given.larger.segment_test("PeGenF", method="krinsky-robb", nrep=50, seed=0)
    assert header(table)[-2] == "Krinsky-Robb t"
    assert "test_statistic" in [note.code for note in table.attrs["notes"]]


@pytest.mark.parametrize("method", ["delta", "krinsky-robb"])
@pytest.mark.parametrize("brackets", ["se", "t", "ci", "none"])
def test_notes_have_only_the_method_of_what_is_shown(given, method, brackets):
    draws = {} if method == "delta" else {"nrep": 50, "seed": 0}
    table = given.time.segment_table(
        "PeGenF", brackets=brackets, method=method, **draws
    )
    assert ("95% intervals" in table.as_markdown()) == (brackets == "ci")
    assert ("covariance" in table.as_markdown()) == (brackets != "none")
    assert "95% intervals" in table.values.as_markdown()
