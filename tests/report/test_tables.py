import csv
import html
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from support import PUBLISHED, mode_model, time_model

import tumodels as tum

AWKWARD = ["a_b 5% & <i>", "=SUM(A1)", "[x] $y$ #1 {z} ~^\\|", "ñ ≥ θ"]


@pytest.fixture(scope="module")
def documents(example, time_fit, mode_fit, joint_fit):
    persons = example[0].rename(columns={"Tf1": "free_time & <fun> 100%"})
    persons["=a very long name of a column, as surveys have them"] = np.resize(
        AWKWARD[:2], 300
    )
    name = persons.columns[-1]
    options = {"activities": [persons.columns[9]], "fixed": {"theta_w": -0.4}}
    odd = time_model(persons, f'Phi ~ C(Q("{name}")) * np.log(PeAge)', **options).fit()
    fits = [time_fit, odd, mode_fit, joint_fit]
    return {
        "summary": odd.summary(),
        "joint summary": joint_fit.summary(),
        "comparison": tum.summary_table(
            fits, AWKWARD, stars=True, labels={"cost": "-cost"}
        ),
        "values": odd.values_of_time(name),
        "segments": tum.compare_segmentations(time_model(persons, **options), name),
        "scenario": joint_fit.scenario({"w": lambda d: 1.1 * d["w"]}),
        "tests": tum.lr_test((time_fit, mode_fit), joint_fit, names=AWKWARD[:2]),
    }


def test_summary_fits_88_columns_and_has_its_blocks(documents):
    for name in ("summary", "joint summary"):
        assert max(map(len, str(documents[name]).splitlines())) <= 88
    text = str(documents["joint summary"])
    blocks = [
        "Preferences",
        "Mode choice",
        "Standard deviations",
        "Correlations with",
        "Log-likelihood",
        "% of wage",
    ]
    assert sorted(blocks, key=text.index) == blocks
    assert "less likely" in text
    assert "HC0" in text


def test_summary_shows_the_numbers(time_fit):
    summary = time_fit.summary(alpha=0.1, currency="EUR")
    lines = {
        line.split()[0]: line.split()[1:] for line in str(summary).splitlines() if line
    }
    numbers = [
        time_fit.params["Phi"],
        time_fit.bse["Phi"],
        *time_fit.conf_int(0.1).loc["Phi"],
    ]
    assert lines["Phi"][:2] + lines["Phi"][-2:] == [f"{x:.4f}" for x in numbers]
    wage = time_fit.values_of_time().loc["wage", "estimate"]
    assert lines["VoL"][-1] == f"{100 * time_fit.vol / wage:.1f}"
    assert "EUR/hour" in summary._repr_html_()
    assert len(summary.tables[1].data) == 11


def test_comparison_holds_the_numbers(persons, time_fit, mode_fit, joint_fit):
    held = time_model(persons, fixed={"theta_w": 0}).fit()
    fits, names = [held, time_fit, mode_fit, joint_fit], list("abcd")
    frame = tum.summary_table(fits, names, brackets="t").to_frame(numeric=True)
    assert tuple(frame.loc["cost", "c"]) == (
        mode_fit.params["cost"],
        mode_fit.tvalues["cost"],
    )
    assert frame.loc["VoL", ("d", "estimate")] == pytest.approx(joint_fit.vol)
    tests = (
        time_fit.compare_lr_test(held),
        joint_fit.compare_lr_test((time_fit, mode_fit)),
    )
    assert list(frame.loc["LR statistic"].dropna()) == [test[0] for test in tests]
    shown = tum.summary_table(fits, names, stars=True).to_frame()
    assert shown.loc["theta_w", "a"] == "0.000 (fixed)"
    assert (
        shown.loc["Phi", "b"]
        == f"{time_fit.params['Phi']:.4f} ({time_fit.bse['Phi']:.4f})***"
    )
    assert shown.loc["cost", "a"] == ""


def test_rows_can_be_renamed_and_ordered(joint_fit):
    table = tum.summary_table(joint_fit, labels={"cost": "Cost"}, order=["cost", "Phi"])
    index = list(table.to_frame().index)
    assert (index[0], index[8], index[9]) == ("Cost", "Phi", "theta_w")
    with pytest.raises(tum.SpecificationError, match="Did you mean 'cost'"):
        tum.summary_table(joint_fit, labels={"cots": "Cost"})


def test_text_stays_text_in_html(documents):
    for document in documents.values():
        markup = re.sub(
            r"&(?!amp|lt|gt|quot|#)\w+;",
            lambda m: html.unescape(m[0]),
            document.as_html(),
        )
        assert not list(ElementTree.fromstring(markup).iter("i"))
    assert "a_b 5% &amp; &lt;i&gt;" in documents["comparison"].as_html()
    assert "<i>" not in documents["values"]._repr_html_()


def test_text_stays_text_in_csv_and_markdown(documents, time_fit):
    for document in documents.values():
        rows = list(csv.reader(io.StringIO(document.as_csv())))
        assert len(set(map(len, rows))) == 1
        for cell in (
            cell
            for row in rows
            for cell in row
            if cell.startswith(("=", "-", "+", "@"))
        ):
            assert float(cell) <= 0
        assert "<i>" not in document.as_markdown()
    table = documents["comparison"]
    assert "'=SUM(A1)" in table.as_csv()
    assert repr(float(time_fit.params["theta_w"])) in table.as_csv()
    lines = [line for line in table.as_markdown().splitlines() if line.startswith("|")]
    assert {line.replace("\\|", "").count("|") for line in lines} == {6}


def test_result_frames_are_data_frames(documents):
    table = documents["scenario"]
    assert table.loc[["Tw"]].as_text().count("\nTw ") == 1
    assert type(table.to_frame()).__name__ == "DataFrame"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(documents, tmp_path):
    assert r"$\theta_{\mathrm{w}}$" in documents["comparison"].as_latex()
    options = (
        {},
        {"caption": AWKWARD[0], "label": "t"},
        {"caption": "x", "longtable": True},
    )
    body = "\\clearpage\n".join(
        d.as_latex(**o) for d in documents.values() for o in options
    )
    preamble = "\\documentclass{article}\\usepackage{booktabs,longtable}"
    source = f"{preamble}\\begin{{document}}\n{body}\\end{{document}}"
    (tmp_path / "t.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-1500:]


def test_readable_labels(persons, trips):
    persons = persons.assign(
        **{
            "age: years": persons["PeAge"],
            "band": pd.cut(persons["PeAge"], [0, 40, 99]),
        }
    )
    formula = (
        "Phi ~ C(PeGenF, Treatment('male')):np.log(Q('age: years')) + band"
        " + I(w > 10) + I(np.minimum(w, 9) ** 2) + C(HhCh, Sum)"
    )
    fits = [time_model(persons, formula).fit(), mode_model(trips).fit()]
    labels = {"PeGenF": "sex", "female": "women", "cost": "Cost", "w": "wage"}
    table = tum.summary_table(fits, readable=True, labels=labels).to_frame(numeric=True)
    assert {
        "Phi × sex: women × log(age: years)",
        "Phi × band: (40, 99]",
        "Phi × wage > 10",
        "Phi × minimum(wage, 9)^2",
        "Phi × HhCh: S.household with children",
        "mode: car × time",
        "rho(Tw, Tf1)",
        "Cost",
    } <= set(table.index)
    np.testing.assert_array_equal(table, tum.summary_table(fits).to_frame(numeric=True))
    # Printed text names a row too, and two contrasts never share a label.
    coded = [f"Phi ~ {term}" for term in ("C(k)", "C(k, Treatment(1))")]
    fits += [time_model(persons.assign(k=persons["PeID"] % 3), f).fit() for f in coded]
    labels = {"Phi × k: 1": "one", "Phi": "F"}
    rows = tum.summary_table(fits, readable=True, labels=labels, order=["Phi × k: 1"])
    rows = list(rows.to_frame().index)
    assert rows[0] == "one" and len(set(rows)) == len(rows)
    assert {"F", "F × k: 0", "Phi:C(k)[T.2]"} <= set(rows)
    # Without readable=True, only the rows that a label reaches are spelt out.
    rows = tum.summary_table(fits, labels={"PeGenF": "sex"}).to_frame().index
    assert {"Phi × sex: female × log(age: years)", "C(mode)[T.car]"} <= set(rows)
    with pytest.raises(tum.SpecificationError, match="labels names 'PeGenf'"):
        tum.summary_table(fits, labels={"cost": "Cost", "PeGenf": "sex"})


def test_what_cannot_be_zero_has_no_stars(persons, trips):
    time = time_model(persons, "sigma_Ef1 ~ np.log(w)").evaluate(
        PUBLISHED | {"sigma_Ef1:np.log(w)": 0.3}
    )
    nested = mode_model(trips, nests={"motor": ["car", "pt"]}).fit()
    table = tum.summary_table([time, nested], stars=True).to_frame().sum(axis=1)
    starred = set(table.index[table.str.endswith("***")])
    assert not starred & {"wage", "sigma_Tw", "sigma_Ef1", "lambda_motor"}
    assert starred >= {"VoL", "Phi", "cost", "sigma_Ef1:np.log(w)"}


@pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")
def test_sixteen_regions_fit_a_page():
    persons = tum.datasets.load_example()[0]
    persons["region"] = [f"Region {i % 16:02}" for i in range(len(persons))]
    found = tum.compare_segmentations(time_model(persons), "region")
    lines = str(found).splitlines()
    assert max(map(len, lines)) <= 88
    own = " ".join(line for line in lines if line.startswith("Region 07"))
    printed = [float(x) for x in re.findall(r"([\d.]+) \(", own)]
    expected = found.values.xs("Region 07", level=1)["estimate"]
    np.testing.assert_allclose(printed, expected, atol=0.005)
    assert found.to_frame().shape[1] == 16 + 4
