"""Write a saved file of each model in today's format, from simulated data.

Run it once for each new format version. Files of earlier versions never change.
"""

import json
import sys
from pathlib import Path

import tumodels as tum
from tumodels._storage.archive import VERSION

sys.path.insert(0, str(Path(__file__).parents[1]))  # for support.py
from support import BY_PERSON, mode_model, time_model


def main():
    folder = Path(__file__).with_name(f"format_{VERSION}")
    folder.mkdir()
    persons, trips = tum.datasets.load_example(120, seed=1)
    persons = persons[["PeID", "PeGenF", "PeAge", "w", "Tw", "Tf1", "Tc", "Ef1", "Ec"]]
    trips = trips[["trip", "PeID", "mode", "chosen", "time", "cost"]].query(
        "trip % 3 == 0"
    )
    joint = tum.JointTimeModeModel(
        time_model(
            persons, ["Phi ~ C(PeGenF) + center(PeAge)", "sigma_Ef1 ~ np.log(w)"]
        ),
        mode_model(trips, nests={"motor": ["car", "pt"]}),
        on="PeID",
        correlations=[("Tw", "car"), ("Tf1", "walk")],
    )
    survey = time_model(
        persons, "Phi ~ I(PeAge - PeAge.mean())", intercepts=True, weights="PeAge"
    )
    strata = {
        "strata": (persons["PeID"] // 30).rename("stratum"),  # the last has one person
        "single_cluster": "centered",
    }
    tastes = tum.datasets.load_example(120, seed=1, heterogeneous=True)[1]
    tastes = tastes[trips.columns].query("trip % 2 == 0")
    mixed = mode_model(
        tastes,
        "chosen ~ C(mode) + time + cost",
        person="PeID",
        random={"C(mode)[T.car]": "normal", "time": "-lognormal"},
        space="money",
    )
    effects = tum.JointTimeModeModel(time_model(persons), mixed, on="PeID").fit()
    logit = mode_model(tastes, "chosen ~ C(mode) + time + cost", person="PeID")
    classes = tum.LatentClassModel(logit, membership="~ center(PeID)").fit()
    pinned = tum.LatentClassModel(logit, fixed={"time[2]": 0}).fit()
    multiplied = mode_model(
        tastes,
        "chosen ~ C(mode) + time + cost",
        person="PeID",
        random={"C(mode)[T.car]": "triangular"},
        multipliers={"time": "~ np.log(time / 20)", "cost": "~ np.log(cost)"},
    ).fit()
    errors = {"Ec": 0.1, "Tc": 4}
    with_error = time_model(persons, activities=[], measurement_error=errors).fit()
    tied = time_model(persons).fit_constrained("theta_w = -Phi", cov_type="HC3")
    for name, fit, new in (
        ("with_error", with_error, persons[:3]),
        ("with_error_without_data", with_error, persons[:3]),
        ("constrained", tied, persons[:3]),
        ("fixed_in_a_class", pinned, tastes.query("trip == 2")),
        ("multipliers", multiplied, tastes.query("trip == 2")),
        ("multipliers_without_data", multiplied, tastes.query("trip == 2")),
        ("mixed", mixed.fit(), tastes.query("trip == 2")),
        ("effects", effects, persons[:3]),
        ("effects_without_data", effects, tastes.query("trip == 2")),
        ("classes", classes, tastes.query("trip == 2")),
        ("classes_without_data", classes, tastes.query("trip == 2")),
        ("time", joint.time_model.fit(), persons[:3]),
        (
            "survey",
            survey.fit(cov_type="cluster", cov_kwds=strata, use_t=True),
            persons[:3],
        ),
        ("mode", joint.mode_model.fit(**BY_PERSON), trips.query("trip == 3")),
        ("joint", joint.fit(), persons[:3]),
        ("joint_without_data", joint.fit(), persons[:3]),
    ):
        fit.save(folder / f"{name}.tum", remove_data="without" in name)
        expected = {
            "llf": fit.llf,
            "params": fit.params.to_dict(),
            "values": fit.values_of_time().to_numpy().tolist(),
            "new": new.to_dict("list"),
            "predicted": fit.predict(new).to_numpy().tolist(),
        }
        (folder / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
