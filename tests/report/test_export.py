import csv
import io
import re

import numpy as np
import pandas as pd
import pytest

import tumodels as tum

LONG = "a_label_" + "that_goes_on_" * 7
WIDE = pd.DataFrame(
    np.arange(60).reshape(2, 30) + 0.5,
    [LONG, "short"],
    [f"column_{i}" for i in range(30)],
).assign(text=[LONG + "x", "y"])
OPTIONS = [
    ("display.max_columns", 0),
    ("display.max_columns", 4, "display.max_colwidth", 8),
    ("display.max_columns", 4, "display.large_repr", "info"),
    ("display.max_columns", 4, "display.expand_frame_repr", False),
    ("display.max_rows", 0, "display.width", None),
    ("display.width", 20),
]


def parsed(table):
    return list(csv.reader(io.StringIO(table.as_csv())))


def test_csv_of_a_fit_holds_its_numbers(any_fit):
    for table in (any_fit.summary(), tum.summary_table([any_fit])):
        rows = {row[0]: row[1:] for row in parsed(table)}
        for name, value in any_fit.params.items():
            assert [float(x) for x in rows[name][:2]] == [value, any_fit.bse[name]]
        assert float(rows["Log-likelihood"][0]) == any_fit.llf


def test_csv_of_numpy_and_nullable_values():
    columns = {
        "mixed": np.array([np.float32(0.5), np.int64(1200)], dtype=object),
        "flag": np.array([np.True_, np.False_], dtype=object),
        "count": pd.array([1200, None], dtype="Int64"),
        "share": pd.array([None, -0.1], dtype="Float64"),
        "pvalue": np.array([1e-30, np.nan]),
    }
    assert parsed(tum.ResultFrame(columns, index=[-1, -2.5]))[1:] == [
        ["-1.0", "0.5", "True", "1200", "", "1e-30"],
        ["-2.5", "1200", "False", "", "-0.1", ""],
    ]


def test_columns_and_labels_of_several_levels():
    columns = pd.MultiIndex.from_tuples([("estimate", 1), ("pvalue", 1), ("n", "")])
    index = pd.Index([(np.int64(1), np.float64(2.5))], tupleize_cols=False)
    table = tum.ResultFrame([[0.25, 1e-9, 3]], index, columns)
    assert parsed(table) == [
        ["", "Estimate / 1", "p-value / 1", "n"],
        ["1, 2.5", "0.25", "1e-09", "3"],
    ]
    assert table.as_text().splitlines()[3].split()[2:] == ["0.250", "<0.001", "3"]


@pytest.mark.parametrize("options", OPTIONS)
def test_printing_loses_nothing(options, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    table = tum.ResultFrame(WIDE)
    with pd.option_context(*options):
        text, markup = repr(table), table._repr_html_()
        assert pd.get_option(options[0]) == options[1]
    expected = {*WIDE.columns, *WIDE.index, *map(str, WIDE.to_numpy().ravel())}
    assert set(text.split()) - {"\\"} == expected
    assert set(re.findall("<t[hd]>([^<]+)<", markup)) == expected


@pytest.mark.parametrize("width", range(56, 70))
def test_wide_tables_wrap_and_narrow_ones_do_not(width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    frame = WIDE.iloc[1:, :30]
    with pd.option_context("display.max_columns", 0):
        assert max(map(len, repr(tum.ResultFrame(frame)).splitlines())) <= width
        narrow = frame.iloc[:, :5]  # 55 characters
        assert repr(tum.ResultFrame(narrow)) == narrow.to_string()
