"""Descriptive statistics, against pandas, statsmodels and the paper."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import changed, mode_model, time_model

import tumodels as tum

close = np.testing.assert_allclose
# Hössinger et al. (2019), Table 10: people, then means and standard deviations.
TABLE_10 = {
    "Whole": "737 37.8 11.3 28.9 11.1 89.8 13.4 80.0 50.0 332.4 161.7 12.14 5.09",
    "PeGenF: male": "368 42.3 9.3 29.8 11.6 84.6 11.6 93.5 53.9 394.7 175.4 12.76 5.79",
    "old: yes": "379 39.7 10.1 28.9 10.6 88.0 12.4 88.7 52.9 364.8 170.6 12.82 5.41",
}


@pytest.mark.maed
def test_table_10(maed):
    persons = maed[0].assign(old=maed[0]["PeAge"] >= 46)
    text = time_model(persons).describe(["PeGenF", "old"]).as_text()
    for segment, printed in TABLE_10.items():
        lines = [
            x.removeprefix(segment).removeprefix(" sample")
            for x in text.splitlines()
            if segment in x
        ]
        assert [word.strip("()") for word in " ".join(lines).split()] == printed.split()


def test_people_in_use_with_weights(persons):
    persons = changed(persons, "Ef1", [0, 5], np.nan).assign(k=1 + persons["PeID"] % 4)
    model = time_model(persons, "Phi ~ C(PeGenF) + np.log(PeAge)", weights="k")
    used = persons.dropna(subset="Ef1").assign(male=lambda d: d["PeGenF"] == "male")
    table = model.describe("PeGenF")
    for label, rows in (("Whole sample", used), ("PeGenF: male", used[used["male"]])):
        for name, column in (
            ("Ec", "Ec"),
            ("PeAge", "PeAge"),
            ("PeGenF: male", "male"),
        ):
            x = rows[column].astype(float)
            mean, variance = (
                np.average(x, weights=rows["k"]),
                np.cov(x, aweights=rows["k"]),
            )
            expected = [len(x), mean, np.sqrt(variance), x.min(), x.max()]
            close(table.loc[(label, name)], expected, atol=1e-12)
    pd.testing.assert_frame_equal(
        model.describe().to_frame(),
        table.to_frame().loc["Whole sample"],
        check_index_type=False,
    )
    assert pickle.loads(pickle.dumps(table)).as_latex() == table.as_latex()
    assert type(table[["mean"]]) is tum.ResultFrame


def test_durations_and_codes(persons):
    other = persons.assign(
        Tw=pd.to_timedelta(persons["Tw"], "h"), k=persons["PeID"] % 2
    )
    table = time_model(other, "Phi ~ C(k)").describe()
    close(table.loc[["Tw", "k: 1"], "mean"], [persons["Tw"].mean(), 0.5])


def test_trips(trips):
    trips = trips.assign(long=trips["trip"] % 7).sample(frac=1, random_state=0)
    table = mode_model(trips, "chosen ~ C(mode) + time + cost + cost:long").describe()
    count = trips["trip"].nunique()
    for mode, rows in trips.groupby("mode", observed=True):
        close(table.loc[f"share[{mode}]", "mean"], rows["chosen"].sum() / count)
        close(table.loc[f"available[{mode}]", "mean"], len(rows) / count)
        expected = rows["time"].agg(["count", "mean", "std", "min", "max"])
        close(table.loc[f"time[{mode}]"], expected)
    close(table.loc["long", "std"], trips.groupby("trip")["long"].first().std())


def test_joint_and_latent_models(persons, trips):
    persons = persons.assign(k=1 + persons["PeID"] % 3)
    time = time_model(persons, weights="k")
    table = tum.JointTimeModeModel(time, mode_model(trips), on="PeID").describe("k")
    cars = trips[trips["mode"] == "car"][["PeID", "time"]].merge(persons)
    close(
        table.loc[("Whole sample", "time[car]"), "mean"],
        np.average(cars["time"], weights=cars["k"]),
    )
    close(table.loc[("k: 2", "time[car]"), "mean"], cars["time"][cars["k"] == 2].mean())
    close(table.loc[("k: 2", "w"), "mean"], persons["w"][persons["k"] == 2].mean())
    latent = tum.LatentClassModel(time_model(persons), membership="~ PeAge")
    close(latent.describe().loc["PeAge", "std"], persons["PeAge"].std())
    with pytest.raises(tum.SpecificationError, match="class_profile"):
        latent.describe("class")
