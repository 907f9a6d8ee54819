import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, changed, mode_model

import tumodels as tum
from tumodels import DataError, SpecificationError

SAME_DATA = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: (
        pytest.importorskip("pyarrow") and d.convert_dtypes(dtype_backend="pyarrow")
    ),
    "integer modes": lambda d: d.assign(mode=d["mode"].cat.codes + 1),
    "text modes": lambda d: d.assign(
        mode=d["mode"].cat.codes.map(dict(enumerate("abcd")))
    ),
    "unused mode": lambda d: d.assign(mode=d["mode"].cat.add_categories("ferry")),
    "text ids": lambda d: d.assign(trip="t" + d["trip"].astype(str)),
    "categorical ids": lambda d: d.astype({"trip": "category"}),
    "bool choices": lambda d: d.astype({"chosen": bool}),
    "unsorted, one label": lambda d: d.sample(frac=1, random_state=0).set_axis(
        [1] * len(d)
    ),
    "polars": lambda d: pytest.importorskip("polars").DataFrame(
        d.assign(mode=d["mode"].cat.codes).to_dict("list")
    ),
}


@pytest.mark.parametrize("form", SAME_DATA)
def test_same_result_in_any_form(trips, mode_fit, form):
    data = SAME_DATA[form](trips)
    fit = mode_model(data).fit()
    assert_same_fit(fit, mode_fit)
    assert mode_model(fit.simulate(0)).nobs == fit.nobs
    assert (fit.scenario(trips=data)["change_pct"] == 0).all()
    np.testing.assert_allclose(fit.elasticities(), mode_fit.elasticities(), atol=1e-6)


def test_unavailable_rows_may_hold_anything(trips):
    gone = (
        (trips["mode"] == "pt") & (trips["chosen"] == 0) & (trips["trip"] % 3 == 0)
    ).to_numpy()
    marked = changed(changed(trips, "time", gone, -99.0), "cost", gone, np.nan)
    marked = changed(marked, "chosen", gone & (trips["trip"] < 99), np.nan).assign(
        open=~gone
    )
    fit = mode_model(marked, available="open").fit()
    assert_same_fit(fit, mode_model(trips[~gone]).fit())
    assert (fit.predict(marked)[gone] == 0).all()


def test_a_missing_attribute_drops_the_whole_trip(trips):
    first = trips["trip"] == 1
    model = mode_model(changed(trips, "time", [0], np.nan))
    with pytest.warns(tum.DataWarning, match=f"Dropped {first.sum()} rows"):
        fit = model.fit()
    assert list(model.dropped.index) == list(trips.index[first])
    assert_same_fit(fit, mode_model(trips[~first]).fit())


@pytest.mark.parametrize(
    ("spoil", "text"),
    [
        (
            lambda d: changed(d, "chosen", d["trip"] == 2, 0),
            r"no chosen mode.*\(trip: 2\)",
        ),
        (
            lambda d: changed(d, "chosen", d["trip"] == 2, 1),
            r"two or more chosen.*\(trip: 2\)",
        ),
        (lambda d: changed(d, "chosen", [0], 2), "'chosen': value other than 0 and 1"),
        (
            lambda d: changed(d, "open", d["trip"] == 2, 0),
            "'open': chosen mode is unavailable",
        ),
        (
            lambda d: pd.concat([d, d[d["chosen"] == 0].head(1)]),
            "repeated mode within a trip",
        ),
        (
            lambda d: changed(d, "time", [4], -99),
            "'time': negative duration, in 1 row .index 4",
        ),
        (lambda d: changed(d, "cost", [4], "1,5"), "'cost': text"),
        (lambda d: changed(d, "cost", [4], np.inf), "'cost': infinite"),
        (lambda d: changed(d, "PeAge", [0], 1), "weight varies within a trip"),
        (lambda d: d.assign(time=60 * d["time"]), "over 8 hours"),
        (lambda d: d[d["chosen"] == 1], "long_format"),
    ],
)
def test_bad_data(trips, spoil, text):
    with pytest.raises(DataError, match=text):
        mode_model(spoil(trips.assign(open=1)), available="open", weights="PeAge")


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"formula": "chosen ~ PeAge"}, "differs between the modes"),
        ({"formula": "chosen ~ time + cots"}, "Did you mean 'cost'"),
        ({"formula": "chosen ~ time + cost + I(2 * cost)"}, "collinear"),
        ({"formula": "chosen ~ time"}, "cost='cost' is not"),
        ({"formula": "~ time + cost"}, "on its left"),
        (
            {"formula": "chosen ~ time + cost + C(mode):C(PeID)"},
            "limit for a formula is 200",
        ),
        ({"time_unit": None}, "time_unit"),
        ({"nests": {"a": ["car", "ptt"]}}, "Did you mean 'pt'"),
        ({"nests": {"a": ["car"]}}, "at least two"),
        ({"nests": {"a": ["car", "pt"], "b": ["car", "walk"]}}, "twice"),
    ],
)
def test_bad_specifications(trips, options, text):
    with pytest.raises(SpecificationError, match=text):
        mode_model(trips, **options)


WIDE = pd.DataFrame(
    {
        "id": [7, 9],
        "pick": [3, 1],
        "t1": [30, 8],
        "t3": [9, np.nan],
        "c3": [2.5, np.nan],
        "av3": [1, 0],
        "age": [40, 50],
    }
)
RESHAPE = {
    "choice": "pick",
    "modes": {3: "car", 1: "walk"},
    "attributes": {"time": {"walk": "t1", "car": "t3"}, "cost": {"car": "c3"}},
    "available": {"car": "av3"},
    "trip": "id",
}


def test_long_format():
    long = tum.long_format(WIDE, **RESHAPE)
    assert list(long["mode"].cat.categories) == ["car", "walk"]
    assert list(long.columns) == ["trip", "mode", "chosen", "time", "cost", "id", "age"]
    assert long.to_numpy().tolist() == [
        [7, "car", 1, 9, 2.5, 7, 40],
        [7, "walk", 0, 30, 0, 7, 40],
        [9, "walk", 1, 8, 0, 9, 50],
    ]


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"pick": [3, 5]}, "unknown choice"),
        ({"pick": [3, 3]}, "chosen mode is unavailable"),
        ({"id": [7, 7]}, "repeated trip id"),
        ({"t1": ["a", "b"]}, "'t1': text"),
        ({"time": [1, 2]}, "two columns named 'time'"),
    ],
)
def test_long_format_refuses(change, text):
    with pytest.raises(ValueError, match=text):
        tum.long_format(WIDE.assign(**change), **RESHAPE)
