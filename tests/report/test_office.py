"""Word and Excel files, read back."""

import sys

import docx
import numpy as np
import openpyxl
import pytest

import tumodels as tum

NAMES = ["=SUM(A1)", "<w:b/> & \x07 #N/A"]


def test_excel_has_numbers_and_no_formula(time_fit, mode_fit, tmp_path):
    table = tum.summary_table(
        [time_fit, mode_fit],
        NAMES,
        stars=True,
        brackets="ci",
        labels={"VoL": "=1+1", "VTAW": "#REF!"},
        add_rows={"@own": ["=A1", 0.5]},
    )
    table.to_xlsx(tmp_path / "t.xlsx", caption="=B2", notes=["+C3"])
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert {cell.data_type for row in sheet for cell in row} == {"s", "n"}
    rows = {row[0].value: row[1:] for row in sheet}
    assert {"=B2", "=1+1", "#REF!", "+C3"} <= set(rows)
    assert rows["@own"][0].value == "=A1"
    cells = rows["θ(w)"][:3]
    expected = [time_fit.params["theta_w"], *time_fit.conf_int().loc["theta_w"]]
    np.testing.assert_allclose([cell.value for cell in cells], expected, 1e-14)
    assert [cell.number_format for cell in cells] == [
        "0.000;-0.000",
        '"["0.000",";"["-0.000","',
        '0.000"]***";-0.000"]***"',
    ]


def test_excel_keeps_what_is_no_finite_number(tmp_path):
    columns = {"x": [np.inf, np.nan, 2.5e-8], "pvalue": [1e-9, 0.5, np.nan]}
    tum.ResultFrame(columns).to_xlsx(tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert [row[1:] for row in sheet.values][1:] == [
        ("inf", 1e-9),
        (None, 0.5),
        (2.5e-8, None),
    ]
    assert sheet["C2"].number_format == '[<0.001]"<0.001";0.000'


def test_word_has_one_table_that_keeps_its_brackets(time_fit, tmp_path):
    table = tum.summary_table([time_fit] * 6, [*NAMES, *"cdef"], stars=True)
    table.to_docx(tmp_path / "t.docx", caption="Six & more", notes=["A note."])
    document = docx.Document(str(tmp_path / "t.docx"))
    assert [p.text for p in document.paragraphs] == ["Six & more", "A note."]
    (word,) = document.tables
    rows = [list(row.cells) for row in word.rows]
    assert [cell.text for cell in rows[0][1:3]] == [NAMES[0], "<w:b/> &   #N/A"]
    assert word.rows[0]._tr.xpath("w:trPr/w:tblHeader")
    section = document.sections[0]
    room = section.page_width - section.left_margin - section.right_margin
    assert sum(column.width for column in word.columns) <= room
    estimate, error = (row[6] for row in rows[2:4])
    assert rows[2][0].text == "θw"
    assert estimate.text == f"−{-time_fit.params['theta_w']:.3f}***"
    assert error.text == f"({time_fit.bse['theta_w']:.3f})"
    assert estimate.paragraphs[0].paragraph_format.keep_with_next


@pytest.mark.parametrize(
    ("method", "module", "package"),
    [("to_docx", "docx", "python-docx"), ("to_xlsx", "openpyxl", "openpyxl")],
)
def test_the_error_says_what_to_install(
    time_fit, method, module, package, monkeypatch, tmp_path
):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"{package}.*tumodels\[office\]"):
        getattr(time_fit.values_of_time(), method)(tmp_path / "t")
    assert not list(tmp_path.iterdir())
