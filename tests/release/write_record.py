"""Write the record of a release from simulated data: ``write_record.py RELEASE``.

Run it with that release on the path, first on the lower bounds of setup.cfg, whose
pickles later versions can read, and then on numpy 2 and statsmodels 0.15. The second
run strikes the names that depend on statsmodels' version, and adds one file to the
record of 0.1.0 (975dc06). A record never changes.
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
import panels
import released
from released import is_old  # noqa: F401
from support import BY_PERSON, PUBLISHED, ROLES, TRIP_ROLES, changed

(RELEASE,) = sys.argv[1:]
RECORD, LATER = released.folder(RELEASE), RELEASE != released.FIRST

# The figures that a release got wrong, as patterns of "figure: row #column".
INTERVALS = r"(values|segments): .* #[23]"
WRONG = {
    # 0.1.0
    "time_mean": "predicted",  # the mean was taken again on the new rows
    "time_rank": "predicted",
    "time_outside_series": "predicted",
    "time_numpy_levels": "names",  # they hold numpy's repr of each level
    # At the spline's end the slope had five digits; the VTTS's change is rounding.
    "mode_splines": r".*VTTS\[walk|scenario: VTTS",
    "mode_std": "predicted|values|segments|scenario: VTTS",
    # d0f40a2
    "time_use_t": INTERVALS,  # they used the normal
    "time_replicates": "inference: df_resid_inference",
    "mode_replicates": f"{INTERVALS}|inference: (df_resid_inference|pvalues)",
    "effects_linked": "predicted|fitted|scenario|shares|hit rate|.*(VTTS|VTAT)",
}
STAY_WITHOUT_DATA = ("effects_linked",)  # only the data can put these right
BUILT = ("JointTimeModeModel", "LatentClassModel")  # the public constructors
PICKLED_MODELS = ("time_survey", "time_missing", "mode_map", "joint_dropped_people")


def survey():
    persons, trips = tum.datasets.load_example(80, seed=3)
    persons = persons[["PeID", "PeGenF", "PeAge", "w", "Tw", "Tf1", "Tc", "Ef1", "Ec"]]
    persons = persons.assign(k=1 + persons["PeID"] % 3, home=persons["PeID"] // 2)
    trips = trips[["trip", "PeID", "PeGenF", "mode", "chosen", "time", "cost"]]
    return persons, trips[trips["trip"] % 10 == 0].reset_index(drop=True)


def panel(spread):
    """Trips of the survey's people, whose tastes differ by `spread`."""
    trips = panels.panel(80, 5).drop(columns=["female", "k"]).round(1)
    a, b, c = spread * panels.tastes(trips, 3)
    work = trips["PeID"].map(PERSONS.set_index("PeID")["Tw"]) - 40
    liking = (0.4 + 0.4 * a + 1.5 * b + 0.1 * spread * work) * (trips["mode"] == "car")
    price = -np.exp(-0.7 + 0.7 * a) * trips["cost"]
    utility = liking + price - 0.06 * np.exp(0.6 * c) * trips["time"]
    trips = panels.with_choices(trips, np.exp(0.4 * c) * utility)
    return trips.merge(PERSONS[["PeID", "PeGenF"]])


# The formulas find these names, and is_old, in the scope of the two builders.
PERSONS, TRIPS = survey()
PANEL, ALIKE = panel(1), panel(0)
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


def design_fits():
    """What d0f40a2 added for surveys, and its intercepts."""
    design = {
        "region": lambda d: d["PeID"] // 2 % 3,
        "wave": lambda d: d["PeID"] % 17,
        "home": lambda d: d["PeID"] // 2,
        "k": lambda d: 1 + d["PeID"] % 3,
    } | {f"r{i}": lambda d, i=i: d["k"] * (d["PeID"] % 12 != i) for i in range(12)}
    persons, trips = PERSONS.assign(**design), TRIPS.assign(**design)
    strata = {"cov_type": "cluster", "cov_kwds": {"groups": "home", "strata": "region"}}
    two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["home", "wave"]}}
    jackknife = {"weights": [f"r{i}" for i in range(12)], "scale": 11 / 12}
    replicates = {"cov_type": "replicates", "cov_kwds": jackknife}
    weighted = time("Phi ~ PeGenF", persons, weights="k")
    nests = {"motor": ["car", "pt"], "slow": ["walk", "bike"]}
    by_person = mode(person="PeID").fit()
    by_person.bootstrap(3, seed=1)
    return {
        "time_strata": weighted.fit(**strata),
        "time_replicates": weighted.fit(**replicates),
        "time_use_t": weighted.fit(**strata, use_t=True),
        "time_two_way": weighted.fit(**two_way),
        "time_intercepts": time(intercepts=["Tf1", "Ef1"]).fit(),
        "mode_person": by_person,
        "mode_replicates": mode(data=trips, weights="k").fit(**replicates, use_t=True),
        "mode_common_lambda": mode(nests=nests, common_lambda=True).fit(),
        "mode_scale": mode(scale="~ C(PeGenF)").fit(),
        "joint_strata": joint(weighted, mode(person="PeID")).fit(**strata),
    }


def taste_fits():
    """What d0f40a2 added for people who differ."""
    terms, car = "C(mode) + time + cost", "C(mode)[T.car]"

    def mixed(random, data=PANEL, **options):
        return mode(terms, data, person="PeID", random=random, **options)

    def effects(pairs):
        parts = time(), mixed({car: "normal"})
        return tum.JointTimeModeModel(*parts, on="PeID", correlations=pairs)

    spenders = PERSONS.assign(Ef1=PERSONS["Ef1"] + 150 * (PERSONS["PeID"] % 3 == 0))
    models = {
        "mixed_preference": mixed(
            {car: "normal", "cost": "-lognormal"}, correlated=True
        ),
        "mixed_money": mixed(
            {car: "normal", "time": "-lognormal"}, correlated=True, space="money"
        ),
        "mixed_random_scale": mixed({"scale": "lognormal"}, space="money"),
        "mixed_scale_nests": mixed(
            {car: "normal"}, scale="~ C(source)", nests={"public": ["bus", "rail"]}
        ),
        "mixed_boundary": mixed({car: "normal", "time": "normal"}, ALIKE),
        "effects_linked": effects([("Tw", car)]),
        "effects_unlinked": effects(None),
        "classes_time": tum.LatentClassModel(
            time(data=spenders, intercepts=["Ef1"]),
            membership="~ center(PeAge)",
            specific=["intercept_Ef1", "Phi"],
        ),
        "classes_mode": tum.LatentClassModel(
            mode(terms, PANEL, person="PeID"),
            membership="~ C(PeGenF)",
            specific=[car, "cost"],
        ),
    }
    fits = {name: model.fit() for name, model in models.items()}
    for name, fit in fits.items():
        status = "boundary" if "boundary" in name else "converged"
        assert fit.mle_retvals["status"] == status, name
    return fits


def write_json(name, record):
    """One line per entry of the second level, so that it can be read."""
    blocks = (
        f"{json.dumps(key)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        + "\n}"
        for key, part in record.items()
    )
    (RECORD / f"{name}.json").write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def write_pickle(name, item):
    content = gzip.compress(pickle.dumps(item), mtime=0)
    (RECORD / f"{name}.pickle.gz").write_bytes(content)


def new_rows(name):
    if name.startswith(("mixed", "effects", "classes_mode")):
        return PANEL[PANEL["trip"].isin([0, 6])]
    if name.startswith(("mode", "joint_dropped")):
        return TRIPS[TRIPS["trip"] <= 20].assign(open=1)
    return PERSONS[:3].assign(x=PERSONS["PeAge"], kids=[0, 1, 2])


def figures_of(fit, new, figures, pattern):
    """The figures that do not match the pattern; None stands for a single one."""
    record, wrong = {}, re.compile(pattern)
    for figure, read in figures.items():
        if not wrong.match(figure):
            rows = read(fit, pd.DataFrame(new))
            record[figure] = {
                label: [
                    None if wrong.match(f"{figure}: {label} #{i}") else number
                    for i, number in enumerate(numbers)
                ]
                for label, numbers in rows.items()
                if not wrong.match(f"{figure}: {label}")
            }
    return record


def saved(name, fit):
    """Save the results, and give the figures that they must open with."""
    fit.save(RECORD / f"{name}.tum")
    fit.save(RECORD / f"{name}.no_data.tum", remove_data=True)
    new = new_rows(name).to_dict("list")
    figures = released.FIGURES if LATER else released.FIRST_FIGURES
    record = {"new": new} | figures_of(fit, new, figures, WRONG.get(name, "$"))
    if name in STAY_WITHOUT_DATA:
        bare = tum.load(RECORD / f"{name}.no_data.tum")
        record["without data"] = figures_of(bare, new, released.WITHOUT_DATA, "$")
    return record


def caught(kind, call):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            call()
        except kind as error:
            return error
    raise AssertionError(f"no {kind.__name__}")


def more_returned(fits):
    """What else d0f40a2 hands to its users, as ``kind.origin``."""
    small, large = time().fit(), time("Phi ~ PeGenF").fit()
    summed = time("Phi ~ w.cumsum()").fit()
    survey, mixed = fits["time_strata"], fits["mixed_preference"]
    classes, joined = fits["classes_time"], fits["joint_strata"]
    logit = mode(data=PANEL, person="PeID").fit()
    dearer = {"trips": {"cost": lambda d: 1.2 * d["cost"]}}
    costly = changed(PERSONS, "Ec", [20], 9000.0)
    frames = {
        "lr_test": tum.lr_test(small, large),
        "compare_classes": tum.compare_classes(classes.model, [1, 2]),
        "class_profile": classes.class_profile(),
        "values_by_class": classes.values_of_time("class"),
        "krinsky_robb": small.values_of_time(method="krinsky-robb", nrep=20, seed=0),
        "segment_test": large.segment_test("PeGenF"),
        "scenario": mixed.scenario(**dearer),
        "compare_scenarios": logit.compare_scenarios({"dearer": dearer}),
        "elasticities": small.elasticities(),
        "wtp": mixed.wtp("time"),
        "mode_shares": mixed.mode_shares(),
        "robustness": small.robustness(),
        "sensitivity": small.sensitivity([1.1]),
        "diagnostics": small.diagnostics(),
        "influence": small.influence(),
        "alpha_beta": small.alpha_beta,
        "remainder_shares": small.remainder_shares,
        "residual_correlations": joined.residual_correlations(),
        "optima": classes.optima,
        "individual_coefficients": mixed.individual_coefficients[:3],
        "check_persons": tum.prepare.check_persons(costly, **ROLES),
    }
    others = {
        "score": large.compare_score_test(small),
        "boundary": fits["mixed_random_scale"].compare_lr_test(
            mode(data=PANEL, person="PeID", space="money").fit()
        ),
        "t_test": survey.t_test("Phi = 0.4"),
        "wald_test": survey.wald_test("Phi = 0.4, theta_w = -0.4"),
        "f_test": survey.f_test("Phi = 0.4, theta_w = -0.4"),
        "terms": survey.wald_test_terms(),
        "probabilities": mixed.get_prediction(new_rows("mixed")),
        "average": classes.get_prediction(average=True),
        "tastes": tum.summary_table([small, mixed, classes], stars=True),
        "infeasible": caught(tum.DataError, lambda: time(data=costly)),
        "link": caught(tum.SpecificationError, lambda: time(link="probit")),
        "idle_nrep": caught(tum.DataWarning, lambda: small.values_of_time(nrep=9)),
        "weak_cost": caught(tum.EstimateWarning, mode(person="PeID").fit),
    }
    found = {f"{type(x).__name__}.{name}": x for name, x in (frames | others).items()}
    return found | {
        "summary.mixed": mixed.summary(),
        "summary.classes": classes.summary(),
        "rsquared.classes": classes.rsquared,
        # These two are of private subclasses.
        "SpecificationError.absent": caught(AttributeError, lambda: classes.vtts),
        "SpecificationError.no_slope": caught(
            tum.SpecificationError, lambda: summed.scenario(persons={"w": 12.0})
        ),
    }


def is_foreign(owner, name):
    """Whether pandas or Python supplies the name."""
    home = next((cls for cls in type(owner).__mro__ if name in vars(cls)), None)
    if home is None:
        return isinstance(owner, pd.DataFrame | pd.Series)  # a column or a label
    return home.__module__.split(".")[0] in ("pandas", "builtins")


def described(member):
    entry = {"kind": released.kind_of(member)}
    if inspect.isroutine(member) or getattr(member, "__name__", "") in BUILT:
        entry["parameters"] = released.parameters(member)
    if inspect.isclass(member):
        entry["bases"] = [
            cls.__name__
            for cls in member.__mro__[1:-1]
            if cls.__module__.split(".")[0] in ("builtins", "statsmodels")
            or cls in (pd.DataFrame, tum.ComparisonTable)
        ]
    return entry


def applies(owner, name):
    """A mode model has no VoL, say, and a plain logit no individual coefficients."""
    try:
        getattr(owner, name)
    except tum.SpecificationError:
        return False
    return True


def public_names():
    record = {}
    for label, owner in released.owners(LATER).items():
        if inspect.ismodule(owner):
            names = owner.__all__ + ["__version__", "exceptions"] * (owner is tum)
        else:
            names = [n for n in dir(owner) if n[0] != "_" and not is_foreign(owner, n)]
        names = [name for name in names if applies(owner, name)]
        if names:
            record[label] = {name: described(getattr(owner, name)) for name in names}
    return record


def first_fits():
    kinds = {"time": time_fits, "mode": mode_fits, "joint": joint_fits}
    return {f"{k}_{case}": fit for k in kinds for case, fit in kinds[k]().items()}


def on_the_lower_bounds():
    RECORD.mkdir()
    fits = design_fits() | taste_fits() if LATER else first_fits()
    expected = {}
    for name, fit in fits.items():
        expected[name] = saved(name, fit)
        write_pickle(name, fit)
        if LATER:
            write_pickle(f"{name}.no_data", tum.load(RECORD / f"{name}.no_data.tum"))
        if LATER or name in PICKLED_MODELS:
            write_pickle(f"{name}.model", fit.model)
    write_json("results", expected)
    examples = released.examples()
    items = {name: examples[name] for name in released.RETURNED}
    items |= more_returned(fits) if LATER else {}
    for name, item in items.items():
        write_pickle(name, item)
    write_json("returned", {name: released.read(name, x) for name, x in items.items()})
    write_json("names", public_names())


def on_numpy_2():
    if not LATER:
        data, name = PERSONS.assign(kids=PERSONS["PeID"] % 3), "time_numpy_levels"
        fit = time("Phi ~ C(kids, levels=levels)", data).fit()
        results = released.recorded(RELEASE, "results")
        write_json("results", results | {name: saved(name, fit)})
    here = public_names()
    shared = {
        label: {k: entry for k, entry in names.items() if here[label].get(k) == entry}
        for label, names in released.recorded(RELEASE, "names").items()
    }
    write_json("names", shared)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the cases are awkward on purpose
    on_the_lower_bounds() if np.__version__ < "2" else on_numpy_2()
