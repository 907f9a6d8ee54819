"""The rows and the columns of summary_table, and how they lie on a page."""

import itertools
import re

import numpy as np
import pytest
from support import mode_model, time_model

import tumodels as tum

close = np.testing.assert_allclose


def rows_of(*args, **options):
    return list(tum.summary_table(*args, **options).to_frame().index)


def test_keep_and_drop(time_fit, mode_fit):
    usual = rows_of(time_fit)
    assert rows_of(time_fit, keep="*") == usual
    assert rows_of(time_fit, keep=["VoL", "Phi"]) == ["Phi", "VoL"]
    assert rows_of(time_fit, keep="Fit") == [
        "People",
        "Parameters",
        "Log-likelihood",
        "AIC",
    ]
    assert rows_of(time_fit, drop="rho*") == [x for x in usual if x[:3] != "rho"]
    # Square brackets and dots are no wildcards.
    assert rows_of(mode_fit, keep="C(mode)[T.car]") == ["C(mode)[T.car]"]
    assert rows_of(mode_fit, keep="*[pt]*") == ["C(mode)[pt]:time", "VTTS[pt]"]
    table = tum.summary_table(time_fit, keep=["BIC", "R-squared*"])
    close(table.to_frame(numeric=True).iloc[:, 0], [time_fit.bic, *time_fit.rsquared])


def test_true_expenses_are_shown_if_named(persons):
    noise = np.exp(0.2 * np.random.default_rng(0).normal(size=len(persons)))
    fit = time_model(
        persons.assign(Ec=persons["Ec"] * noise),
        activities=[],
        expenses=[],
        measurement_error={"Ec": 0.2},
    ).fit()
    hidden = [name for name in fit.params.index if name.startswith("true_Ec")]
    assert hidden and not set(hidden) & set(rows_of(fit, keep="*"))
    for keep in ("true_Ec*", "Distribution of true expenses"):
        frame = tum.summary_table(fit, keep=keep).to_frame(numeric=True)
        close(frame, np.c_[fit.params[hidden], fit.bse[hidden]])
    assert rows_of(fit, keep="true_Ec:mean_1", labels={"Ec": "bills"}) == [
        "bills: mean_1"
    ]


def test_own_rows(time_fit, mode_fit):
    own = {"Weights": [True, np.False_], "Wave": {"b": 2015}, "Share": [0.25, "=all"]}
    table = tum.summary_table(
        [time_fit, mode_fit], ["a", "b"], keep="Phi", add_rows=own
    )
    assert table.to_frame()[1:].to_dict("split")["data"] == [
        ["yes", "no"],
        ["", "2015"],
        ["0.250", "=all"],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "phi"}, "Did you mean 'Phi'"),
        ({"drop": "lambda*"}, "drop names"),
        ({"keep": "Phi", "drop": "P*"}, "leave no row"),
        ({"add_rows": {"x": [1, 2]}}, "a list of 1 value"),
        ({"add_rows": {"x": {"(2)": 1}}}, "no model"),
        ({"add_rows": ["x"]}, "must be a dict"),
    ],
)
def test_rows_are_refused(time_fit, options, message):
    with pytest.raises(tum.SpecificationError, match=message):
        tum.summary_table(time_fit, **options)


def test_a_column_for_each_mode(joint_fit, trips):
    frame = tum.summary_table(joint_fit, by_mode=True).to_frame(numeric=True)
    values = joint_fit.values_of_time()["estimate"]
    for mode in ("bike", "car", "pt"):
        names = [f"C(mode)[T.{mode}]", f"C(mode)[{mode}]:time", f"rho_Tw_{mode}"]
        own = frame.loc[["Constant", "time", "rho_Tw"], mode]
        close(own, np.c_[joint_fit.params[names], joint_fit.bse[names]])
        close(frame.loc["VTAT", (mode, "estimate")], values[f"VTAT[{mode}]"])
    plain = tum.summary_table(joint_fit).to_frame(numeric=True).to_numpy()
    close(*(np.sort(x[np.isfinite(x)]) for x in (frame.to_numpy(), plain)))
    # A difference from the reference mode does not share the row of the level.
    fit = mode_model(trips, "chosen ~ C(mode) * time + cost").fit()
    frame = tum.summary_table(fit, by_mode=True).to_frame(numeric=True)
    frame = frame.xs("estimate", level=1, axis=1)
    assert frame.loc["time"].dropna().to_dict() == {"all": fit.params["time"]}
    assert frame.loc["time (difference)", "car"] == fit.params["C(mode)[T.car]:time"]


def bodies(latex):
    """The header and the lines of each tabular."""
    parts = re.findall(r"\\toprule\n(.*?)\n\\midrule\n(.*?)\\bottomrule", latex, re.S)
    return [(header, body.splitlines()) for header, body in parts]


def test_six_models_stand_side_by_side_on_every_page(joint_fit):
    table = tum.summary_table([joint_fit] * 6, stars=True, lr_tests=False)
    pages = bodies(table.as_latex("Six"))
    assert len(pages) > 1
    for header, lines in pages:
        assert re.findall(r"\((\d)\)", header) == list("123456")
        assert not lines[0].startswith(" &") and not lines[-1].endswith("*")
    lines = table.as_latex(longtable=True).partition(r"\endfoot")[2].splitlines()
    ends = [a[-3:] for a, b in itertools.pairwise(lines) if b[:2] == " &"]
    assert set(ends) == {r"\\*"}


def test_a_wide_table_of_segments_is_turned(joint_fit):
    table = joint_fit.segment_table("PeGenF")
    ((_, lines),) = bodies(table.as_latex())
    cells = [re.findall(r"-?\d+\.\d+", x.replace("$-$", "-")) for x in lines]
    expected = table.to_frame(numeric=True).to_numpy().reshape(3, -1, 2).swapaxes(0, 1)
    close(np.array(cells, float), expected.reshape(-1, 6), atol=0.005)
