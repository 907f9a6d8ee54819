"""Tables as ``read_stata`` and ``read_spss`` return them, in every role."""

import io

import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, mode_model, reloaded, time_model

import tumodels as tum

CODES = {"walk": 1, "bike": 2, "car": 3, "pt": 4}
UNUSED = {-9: "refused"}
AMOUNTS = ["Tw", "Tf1", "Ef1", "w", "Tc", "Ec", "PeAge", "weight", "PeID", "stratum"]
REPLICATES = [f"rep{i}" for i in range(12)]


def through_stata(frame, labels, _=None, **options):
    small = {
        name: pd.to_numeric(values, downcast="integer")
        if values.dtype.kind == "i"
        else values.astype("float32")
        for name, values in frame.select_dtypes("number").items()
    }
    file = io.BytesIO()
    frame.assign(**small).to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def through_spss(frame, labels, folder):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = str(folder / "survey.sav")
    pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    return pd.read_spss(path)


@pytest.fixture(params=[through_stata, through_spss])
def through(request, tmp_path):
    return lambda frame, labels: request.param(frame, labels, tmp_path)


def exact_in_float32(frame):
    floats = frame.select_dtypes("float")
    return frame.assign(**floats.astype("float32").astype(float))


@pytest.fixture
def people(persons):
    rng = np.random.default_rng(0)
    table = persons[["PeID", "Tw", "Tf1", "Ef1", "w", "Tc", "Ec", "PeAge"]].assign(
        sex=1 + (persons["PeGenF"] == "male"),
        weight=rng.uniform(0.5, 2, len(persons)),
        stratum=persons.index % 3,
        day=pd.Timestamp("2015-03-02") + pd.to_timedelta(persons.index % 40, "D"),
        keep=1 * (persons.index % 10 > 0),
        **{name: rng.choice([0.5, 1.5], len(persons)) for name in REPLICATES},
    )
    table[REPLICATES] = table[REPLICATES].mul(table["weight"], axis=0)
    return exact_in_float32(table)


@pytest.fixture
def journeys(trips):
    table = trips.loc[
        trips["trip"] % 5 == 0, ["trip", "PeID", "chosen", "time", "cost"]
    ]
    table = table.assign(mode=trips["mode"].map(CODES).astype(int))
    offered = (table["chosen"] == 1) | (table.index % 7 > 0)
    return exact_in_float32(table.assign(offered=1 * offered).reset_index(drop=True))


LABELS = dict.fromkeys([*AMOUNTS, *REPLICATES, "keep"], UNUSED) | {
    "sex": {1: "female", 2: "male"}
}
TRIP_LABELS = dict.fromkeys(
    ["trip", "PeID", "chosen", "time", "cost", "offered"], UNUSED
) | {"mode": {code: name for name, code in CODES.items()}}


@pytest.mark.filterwarnings("ignore::tumodels.EstimateWarning")
@pytest.mark.parametrize(
    "covariance",
    [
        ("cluster", {"groups": "PeID", "strata": "stratum"}),
        ("cluster", {"groups": "day"}),
        ("replicates", {"weights": REPLICATES, "scale": 1 / 3}),
    ],
)
def test_the_roles_of_people(people, through, covariance):
    formula = "Phi ~ sex + np.log(PeAge) + I(w > 12)"
    fits = []
    for data in (people.assign(sex=people["sex"] == 2), through(people, LABELS)):
        model = time_model(data, formula, weights="weight", subset=data["keep"])
        fits.append(reloaded(model.fit(cov_type=covariance[0], cov_kwds=covariance[1])))
    assert_same_fit(*fits)
    for by in ("sex", "stratum", "day"):
        np.testing.assert_allclose(*(fit.values_of_time(by) for fit in fits), rtol=1e-6)
    np.testing.assert_allclose(
        fits[1].predict(data), fits[0].predict(data.assign(sex=people["sex"] == 2))
    )
    np.testing.assert_allclose(*(fit.elasticities() for fit in fits), atol=1e-6)


def test_the_roles_of_trips(people, journeys, through):
    named = journeys.assign(mode=journeys["mode"].map(TRIP_LABELS["mode"]))
    fits = []
    for persons, trips in (
        (people, named),
        (through(people, LABELS), through(journeys, TRIP_LABELS)),
    ):
        mode = mode_model(trips, available="offered", person="PeID")
        joint = tum.JointTimeModeModel(
            time_model(persons), mode, on="PeID", correlations=[("Tw", "car")]
        )
        fits.append(reloaded(joint.fit()))
    assert fits[0].llf == pytest.approx(fits[1].llf, rel=1e-10)
    dearer = {"cost": lambda d: 1.5 * d["cost"].astype(float)}
    for output in (
        lambda fit: fit.values_of_time(),
        lambda fit: fit.scenario(trips=dearer, trips_per_period=5),
    ):
        first, second = (output(fit).sort_index() for fit in fits)
        np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-7)


def test_long_format_and_prepare(through):
    wide = pd.DataFrame(
        {
            "id": [7, 9, 11],
            "home": [1, 1, 2],
            "pick": [1, 2, 2],
            "fare": [0.5, 1.5, 2.0],
            "open": [1, 0, 1],
            "rent": [90, 90, 120],
            "code": [1.1, 1.2, 1.1],
        }
    )
    labels = dict.fromkeys(["id", "home", "fare", "open", "rent"], UNUSED)
    read = through(wide, labels | {"pick": {1: "car", 2: "bus"}})
    long = tum.long_format(
        read,
        choice="pick",
        modes=["car", "bus"],
        attributes={"cost": {"bus": "fare"}},
        available={"car": "open"},
        trip="id",
    )
    assert long["cost"].tolist() == [0, 0.5, 1.5, 0, 2]
    assert long["chosen"].tolist() == [1, 0, 1, 0, 1]
    kept = tum.prepare.representative_trips(long, person="home")
    assert kept["trip"].tolist() == [7, 7, 11, 11]
    shared = tum.prepare.share_expenses(
        read, household="home", expenses="rent", income="fare"
    )
    assert shared["rent"].tolist() == [22.5, 67.5, 120]
    with pytest.warns(tum.DataWarning, match="too short"):
        totals = tum.prepare.diary_totals(
            read,
            person="home",
            category="code",
            mapping={1.1: "Tw", 1.2: "Tc"},
            duration="fare",
        )
    assert totals[["Tw", "Tc"]].to_numpy().tolist() == [[0.5, 1.5], [2, 0]]


def test_a_labelled_number_as_a_term_is_pointed_out(people, through):
    read = through(people.assign(n=people.index % 4), {"n": UNUSED})
    with pytest.warns(tum.DataWarning, match="'n': numbers stored as categories"):
        time_model(read, "Phi ~ n").fit()
    with pytest.warns(tum.DataWarning, match="'n': numbers stored as categories"):
        tum.prepare.predict_savings(read, savings="Ef1", income="Ec", formula="n")
    assert time_model(read, "Phi ~ C(n)").fit().warnings == []


@pytest.mark.parametrize(("name", "term"), [("PeAge", "np.log(PeAge)"), ("w", "1")])
def test_the_advice_on_a_label_among_numbers(people, through, name, term):
    coded = people.assign(**{name: people[name].mask(people.index < 5, -9)})
    read = through(coded, {name: UNUSED})
    with pytest.raises(ValueError, match="refused.*convert_categoricals") as caught:
        time_model(read, f"Phi ~ {term}")
    code = str(caught.value).split(" use ")[-1].rstrip(".")
    read[name] = eval(code, {"pd": pd, "data": read})
    with pytest.warns(tum.DataWarning, match="Dropped 5 rows"):
        fit = time_model(read, f"Phi ~ {term}").fit()
    assert_same_fit(fit, time_model(people[5:], f"Phi ~ {term}").fit())


def test_statas_missing_values_are_missing(people):
    people["share"] = np.array([0.2, 0.6, 0.8])[people.index % 3]
    blank = people.copy()
    blank.loc[:2, "w"] = blank.loc[3:4, "share"] = np.nan
    read = through_stata(blank, None, convert_missing=True)
    formula = "Phi ~ share + I(share > 0.6)"
    with pytest.warns(tum.DataWarning, match="Dropped 5 rows"):
        fit = time_model(read, formula).fit()
    assert_same_fit(fit, time_model(people[5:], formula).fit(), rtol=1e-6)
    assert isinstance(read["w"][0], pd.io.stata.StataMissingValue)
