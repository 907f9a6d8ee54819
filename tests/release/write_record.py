"""Write the record of release 0.1.0 (975dc06), from simulated data.

It ran with that release on the path, first on the lower bounds of setup.cfg, whose
pickles later versions can read, and then on numpy 2 and statsmodels 0.15. The second
run adds one file, and strikes the names that depend on statsmodels' version. The
record never changes.
"""

import gzip
import inspect
import json
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tumodels as tum

sys.path.insert(0, str(Path(__file__).parents[1]))  # for the modules below
import released
from released import RECORD, is_old  # noqa: F401
from support import BY_PERSON, PUBLISHED, ROLES, TRIP_ROLES, changed

# The figures that the release got wrong, as patterns of "figure: row".
WRONG = {
    "time_mean": "predicted",  # the mean was taken again on the new rows
    "time_rank": "predicted",
    "time_outside_series": "predicted",
    "time_numpy_levels": "names",  # they hold numpy's repr of each level
    # At the spline's end the slope had five digits; the VTTS's change is rounding.
    "mode_splines": r".*VTTS\[walk|scenario: VTTS",
    "mode_std": "predicted|values|segments|scenario: VTTS",
}
PICKLED_MODELS = ("time_survey", "time_missing", "mode_map", "joint_dropped_people")


def survey():
    persons, trips = tum.datasets.load_example(80, seed=3)
    persons = persons[["PeID", "PeGenF", "PeAge", "w", "Tw", "Tf1", "Tc", "Ef1", "Ec"]]
    persons = persons.assign(k=1 + persons["PeID"] % 3, home=persons["PeID"] // 2)
    trips = trips[["trip", "PeID", "PeGenF", "mode", "chosen", "time", "cost"]]
    return persons, trips[trips["trip"] % 10 == 0].reset_index(drop=True)


# The formulas find these names, and is_old, in the scope of the two builders.
PERSONS, TRIPS = survey()
comfort = {"walk": 1.0, "bike": 2.0, "car": 4.0, "pt": 3.0}
male = (PERSONS.sort_values("w")["PeGenF"] == "male").astype(float)
levels = list(np.array([2, 1, 0]))


def time(formula="~ 1", data=PERSONS, **options):
    return tum.TimeAssignmentModel.from_formula(formula, data, **ROLES | options)


def mode(terms="C(mode) + time + cost", data=TRIPS, **options):
    formula = f"chosen ~ {terms}"
    return tum.ModeChoiceModel.from_formula(formula, data, **TRIP_ROLES | options)


def with_own_center():
    def center(x):  # the release called patsy's instead, and that is what was fitted
        return x - 40

    return tum.TimeAssignmentModel.from_formula("Phi ~ center(w)", PERSONS, **ROLES)


def joint(time_model, mode_model):
    pairs = [("Tw", "car"), ("Tf1", "walk")]
    return tum.JointTimeModeModel(time_model, mode_model, on="PeID", correlations=pairs)


def time_fits():
    flawed = changed(changed(PERSONS, "k", [11, 12], 0), "Ec", [20], 9000.0)
    flawed = changed(flawed, "Tf1", [30], np.nan)
    weighted = time(
        "Phi ~ PeGenF",
        flawed,
        subset=flawed["PeID"] < 76,
        weights="k",
        infeasible="drop",
    )
    gaps = PERSONS.assign(x=PERSONS["PeAge"].mask(PERSONS.index % 9 == 5))
    bootstrapped = time().fit()
    bootstrapped.bootstrap(5, seed=1)
    splines = ["Phi ~ bs(PeAge, df=3)", "theta_w ~ center(w)"]
    logs = ["Phi ~ np.log(PeAge / 45)", "sigma_Ef1 ~ np.log(w)"]
    return {
        "survey": weighted.fit(cov_type="cluster", cov_kwds={"groups": "home"}),
        "missing": time("Phi ~ x.fillna(0)", gaps).fit(),
        "threshold": time("Phi ~ I(x > 40)", gaps).fit(),
        "log_link": time(logs, link="log", fixed={"theta_Tf1": 0.72}).fit(),
        "splines": time(splines).fit(),
        "mean": time("Phi ~ I(w / np.mean(w))").fit(),
        "rank": time("Phi ~ w.rank()").fit(),
        # The release paired the Series with other rows, and that is what was fitted.
        "outside_series": time("Phi ~ I(w * male)", PERSONS.sort_values("w")).fit(),
        "own_center": with_own_center().fit(),
        "own_function": time("Phi ~ is_old(PeAge)").fit(),
        "evaluated": time().evaluate(PUBLISHED),
        "bootstrap": bootstrapped,
        "cents": time(data=PERSONS.assign(w=100 * PERSONS["w"])).fit(),
        "overfull": time(data=PERSONS.assign(Tf1=PERSONS["Tf1"] + 25)).fit(),
    }


def mode_fits():
    closed = (
        (TRIPS["trip"] % 70 == 0) & (TRIPS["chosen"] == 0) & (TRIPS["mode"] == "pt")
    )
    flawed = TRIPS.assign(open=1 - closed, k=TRIPS["PeID"] % 12)
    flawed = changed(flawed, "time", [50, 90], np.nan)
    weighted = mode(
        data=flawed, subset=flawed["PeID"] < 76, weights="k", available="open"
    )
    text = TRIPS.astype({"mode": str})
    unchosen = np.flatnonzero(TRIPS["chosen"] == 0)
    return {
        "survey": weighted.fit(**BY_PERSON),
        "nests": mode(nests={"motor": ["car", "pt"]}, fixed={"cost": -0.7}).fit(),
        "splines": mode("C(mode) + bs(time, df=3) + center(cost)").fit(),
        "std": mode("C(mode) + I(time / time.std()) + cost").fit(),
        # The release read the mode as an ordered category: so these are dummies,
        "map": mode("mode.map(comfort) + time + cost", text).fit(),
        # this picks car and pt but not walk,
        "order": mode("C(mode) + time + I(time * (mode > 'bike')) + cost").fit(),
        # and the reference here is walk.
        "reference": mode("0 + C(mode, Treatment('car')) + time + cost").fit(),
        "code": mode(data=changed(TRIPS, "time", unchosen[20:23], 99999.0)).fit(),
    }


def joint_fits():
    flawed = changed(changed(PERSONS, "Ec", [20, 21], 9000.0), "Tw", [30], np.nan)
    people = time("Phi ~ center(PeAge)", flawed, infeasible="drop", weights="k")
    centred = mode("C(mode) + center(time) + I(center(time) ** 2) + cost")
    nested = joint(time(), mode(nests={"motor": ["car", "pt"]}))
    return {
        "dropped_people": joint(people, centred).fit(),
        "evaluated": nested.evaluate(nested.fit().params.round(3)),
    }


def write_json(name, record):
    """One line per entry of the second level, so that it can be read."""
    blocks = (
        f"{json.dumps(key)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        + "\n}"
        for key, part in record.items()
    )
    (RECORD / f"{name}.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def read_json(name):
    return json.loads((RECORD / f"{name}.json").read_text())


def write_pickle(name, item):
    content = gzip.compress(pickle.dumps(item), mtime=0)
    (RECORD / f"{name}.pickle.gz").write_bytes(content)


def saved(name, fit):
    """Save the results, and give the figures that they must open with."""
    fit.save(RECORD / f"{name}.tum")
    fit.save(RECORD / f"{name}.no_data.tum", remove_data=True)
    new = PERSONS[:3].assign(x=PERSONS["PeAge"], kids=[0, 1, 2])
    if name.startswith(("mode", "joint_dropped")):
        new = TRIPS[TRIPS["trip"] <= 20].assign(open=1)
    record, wrong = {"new": new.to_dict("list")}, re.compile(WRONG.get(name, "$"))
    for figure, read in released.FIGURES.items():
        if not wrong.match(figure):
            rows = read(fit, pd.DataFrame(record["new"])).items()
            record[figure] = {
                k: v for k, v in rows if not wrong.match(f"{figure}: {k}")
            }
    return record


def is_foreign(owner, name):
    """Whether pandas or Python supplies the name."""
    home = next((cls for cls in type(owner).__mro__ if name in vars(cls)), None)
    if home is None:
        return isinstance(owner, pd.DataFrame | pd.Series)  # a column or a label
    return home.__module__.split(".")[0] in ("pandas", "builtins")


def described(member):
    entry = {"kind": released.kind_of(member)}
    if inspect.isroutine(member) or member is tum.JointTimeModeModel:
        entry["parameters"] = released.parameters(member)
    if inspect.isclass(member):
        entry["bases"] = [
            cls.__name__
            for cls in member.__mro__[1:-1]
            if cls.__module__.split(".")[0] in ("builtins", "statsmodels")
            or cls in (pd.DataFrame, tum.ComparisonTable)
        ]
    return entry


def public_names():
    record = {}
    for label, owner in released.owners().items():
        if inspect.ismodule(owner):
            names = owner.__all__ + ["__version__", "exceptions"] * (owner is tum)
        else:
            names = [n for n in dir(owner) if n[0] != "_" and not is_foreign(owner, n)]
        if names:
            record[label] = {name: described(getattr(owner, name)) for name in names}
    return record


def on_the_lower_bounds():
    RECORD.mkdir()
    expected = {}
    for kind, fits in (("time", time_fits), ("mode", mode_fits), ("joint", joint_fits)):
        for case, fit in fits().items():
            name = f"{kind}_{case}"
            expected[name] = saved(name, fit)
            write_pickle(name, fit)
            if name in PICKLED_MODELS:
                write_pickle(f"{name}.model", fit.model)
    write_json("results", expected)
    examples = released.examples()
    for name in released.RETURNED:
        write_pickle(name, examples[name])
    write_json("returned", {n: f(examples[n]) for n, f in released.RETURNED.items()})
    write_json("names", public_names())


def on_numpy_2():
    data = PERSONS.assign(kids=PERSONS["PeID"] % 3)
    name, fit = "time_numpy_levels", time("Phi ~ C(kids, levels=levels)", data).fit()
    write_json("results", read_json("results") | {name: saved(name, fit)})
    here = public_names()
    shared = {
        label: {k: entry for k, entry in names.items() if here[label].get(k) == entry}
        for label, names in read_json("names").items()
    }
    write_json("names", shared)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the cases are awkward on purpose
    on_the_lower_bounds() if np.__version__ < "2" else on_numpy_2()
