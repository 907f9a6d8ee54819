"""The kinds of model, the formulas and the options that tests/invariances draws."""

import re
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from support import mode_model, time_model

import tumodels as tum

# Each formula is written twice: as a user would, and in plain arithmetic with its
# statistics as numbers. The plain one has no row on a threshold or at the end of a
# spline, so that real small changes give its slopes.
FORMULAS = {
    "statistics": {
        "persons": ("np.log(1 + w / np.mean(w))", "np.log(1 + w / {w_mean})"),
        "trips": (
            "C(mode) + I(time / time.std()) + np.log(1 + time / time.mean())"
            " + I(cost / (w / w.mean()))",
            "C(mode) + time + np.log(1 + time / {time_mean}) + I(cost / w)",
        ),
    },
    "splines": {
        "persons": ("bs(w, df=2, degree=2)", "w + I(w ** 2)"),
        "trips": (
            "C(mode) + bs(time, df=4) + center(cost)",
            "C(mode) + time + I(time ** 2) + I(time ** 3)"
            " + I(np.maximum(time - {time_median}, 0) ** 3) + cost",
        ),
    },
    "thresholds": {
        "persons": (
            "standardize(w) + I(w > w.median())",
            "w + I(1.0 * (w > {w_median} + 0.001))",
        ),
        "trips": (
            "C(mode) + time + I(time > {half_hour}) + np.log(cost)",
            "C(mode) + time + I(1.0 * (time > 30.01)) + np.log(cost)",
        ),
    },
    "contrasts": {
        "persons": (
            "C(school, Helmert) + center(PeAge) * Q('has kids')",
            "C(school) + PeAge + kids + PeAge:kids",
        ),
        "trips": (
            "C(mode, Sum) * PeAge + time + cost * Q('has kids')",
            "C(mode) + C(mode):PeAge + time + cost + cost:kids",
        ),
    },
    "booleans": {
        "persons": (
            "gaps.fillna(0) + gaps.isna()",
            "I(PeAge * (1 - kids)) + kids",
        ),
        "trips": (
            "0 + is_car + I(mode == 'rail') * PeAge"
            " + C(mode, Treatment('rail')):time + cost",
            "car + rail + rail:PeAge + C(mode):time + cost",
        ),
    },
}
OPTIONS = ("weights", "clusters", "subset", "availability", "dropped")


def _survey():
    """100 people with 4 trips each; every trip has a choice, and every mode a cost."""
    rng = np.random.default_rng(11)
    persons = tum.datasets.load_example(100, seed=7)[0]
    kids = rng.random(100) < 0.4
    persons = persons[["PeID", "PeAge", "w", "Tw", "Tf1", "Tc", "Ef1", "Ec"]].assign(
        gender=persons["PeGenF"].astype(str),
        female=(persons["PeGenF"] == "female") * 1,
        school=rng.choice(["low", "middle", "high"], 100),
        kids=kids * 1,
        gaps=persons["PeAge"].mask(kids),
        home=persons["PeID"] // 2,
        k=rng.integers(1, 4, 100),
        **{"has kids": kids},
    )
    copied = ["PeID", "PeAge", "w", "gender", "female", "kids", "has kids", "home", "k"]
    trips = persons[copied].iloc[np.arange(1200) // 12].reset_index(drop=True)
    trip, mode = np.arange(1200) // 3, np.tile(["bus", "car", "rail"], 400)
    trips = trips.assign(
        trip=trip,
        mode=mode,
        is_car=mode == "car",
        car=(mode == "car") * 1,
        rail=(mode == "rail") * 1,
        peak=np.where(trip % 3 == 0, "peak", "off"),
        time=rng.integers(10, 61, 1200).astype(float),
        cost=rng.uniform(2, 8, 1200).round(2),
        open=1 - (mode == "car") * (trip % 5 == 0),
    )[(mode != "rail") | (trip % 10 != 1)].reset_index(drop=True)
    utility = -0.06 * trips["time"] - 0.5 * trips["cost"] + 0.4 * trips["car"]
    utility += rng.gumbel(size=len(trips)) - 99 * (1 - trips["open"])
    trips["chosen"] = (utility == utility.groupby(trips["trip"]).transform("max")) * 1
    # People like comfort more or less, or else they like it or hate it.
    tastes, noise = rng.normal(size=100)[trips["PeID"] - 1], rng.normal(size=len(trips))
    trips["comfort"] = noise + (0.5 + 1.2 * tastes) * trips["chosen"]
    trips["thrill"] = noise + np.where(tastes > 0.3, 2, -1.5) * trips["chosen"]
    trips["stops"] = 1 + trips["trip"] % 4 + trips["rail"]
    persons["spender"] = rng.random(100) < 0.3
    # `unit` and `row` name the original, whatever is done to the keys and the index.
    return {
        "persons": persons.assign(
            unit=persons["PeID"],
            row="person " + persons["PeID"].astype(str),
            inside=persons["PeID"] % 10 != 3,
        ),
        "trips": trips.assign(
            unit=trips["trip"],
            who=trips["PeID"],
            row=trips["mode"] + " " + trips["trip"].astype(str),
            inside=trips["trip"] % 11 != 4,
        ),
    }


SURVEY = _survey()


def _tables(names, options):
    """The survey with its flaws, and with `used` on the units that a fit must keep."""
    persons, trips = (SURVEY[name].assign(used=True) for name in ("persons", "trips"))
    if "dropped" in options:
        persons.loc[[5, 40], "Tf1"] = np.nan
        persons.loc[17, "Ec"] = 9000.0
        persons.loc[[5, 17, 40], "used"] = False
        trips.loc[(trips["trip"] % 50 == 7) & (trips["mode"] == "bus"), "cost"] = np.nan
        trips["used"] = trips["trip"] % 50 != 7
    for table in (persons, trips):
        if {"dropped", "weights"} <= options:
            table.loc[table["PeID"] == 60, ["k", "used"]] = 0, False
        if "subset" in options:
            table["used"] &= table["inside"]
    if "persons" in names:
        trips["used"] &= trips["PeID"].isin(persons["PeID"][persons["used"]])
    if "availability" not in options:
        trips["open"] = 1
    return {name: {"persons": persons, "trips": trips}[name] for name in names}


@dataclass(frozen=True, eq=False)
class Study:
    """A model to fit. The tests change one thing about it with `but`."""

    kind: str
    formula: str
    options: frozenset
    tables: dict
    constants: dict
    plain: bool = False
    restricted: bool = False
    weighted: bool = False
    groups: str | None = None
    as_series: bool = False
    other_units: bool = False
    draws: int = 256
    distribution: str = "normal"
    time_error: float = 4

    def but(self, **changes):
        return replace(self, **changes)

    @classmethod
    def of(cls, kind, formula, options):
        tables, constants = _tables(KINDS[kind][1], options), {"half_hour": 30}
        if kind == "classes of people":
            people = tables["persons"]
            tables["persons"] = people.assign(
                Ef1=people["Ef1"] + 150 * people["spender"]
            )
        for name, column in (("persons", "w"), ("trips", "time")):
            if name in tables:
                table = tables[name]
                values = table[column][table["used"] & (table.get("open", 1) == 1)]
                constants[f"{column}_mean"] = values.mean()
                constants[f"{column}_median"] = values.median()
        groups = "home" if "clusters" in options else None
        study = cls(kind, formula, options, tables, constants)
        return study.but(groups=groups, weighted="weights" in options)

    @property
    def main(self):
        """The table whose units are weighted and clustered."""
        return next(iter(self.tables))

    def column(self, name, table=None):
        """A column by name, or as a Series that only its index can match."""
        return self.tables[table or self.main][name][::-1] if self.as_series else name

    def terms(self, table):
        return FORMULAS[self.formula][table][self.plain].format(**self.constants)

    def keywords(self, table):
        found = {}
        if self.weighted and table == self.main:
            found["weights"] = "k"
        if "subset" in self.options:
            inside = self.tables[table]["inside"]
            found["subset"] = inside[::-1] if self.as_series else inside.to_numpy(bool)
        return found

    @cached_property
    def fit(self):
        return self.fitted(self.model())

    def model(self):
        return KINDS[self.kind][0](self)

    def fitted(self, model, **more):
        # With these, the integral and the maximum are as exact as the other kinds'.
        options = {"draws": self.draws, "tol": 1e-7} if "mixed" in self.kind else {}
        options |= more
        if self.groups is None:
            return model.fit(**options)
        groups = self.column(self.groups)
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups}, **options)

    @cached_property
    def smaller(self):
        """The fit with no effect of gender."""
        return self.but(restricted=True).fit


def time_use(study, **options):
    formulas = [f"Phi ~ {study.terms('persons')}", "theta_Tf1 ~ female"]
    return time_model(
        study.tables["persons"],
        formulas[:1] if study.restricted else formulas,
        time_unit="minutes" if study.other_units else "hours",
        infeasible="drop",
        **study.keywords("persons") | options,
    )


def logit(study, more="", **options):
    return mode_model(
        study.tables["trips"],
        f"chosen ~ {more}{study.terms('trips')}"
        + " + time:female" * (not study.restricted),
        time_unit="hours" if study.other_units else "minutes",
        available="open" if "availability" in study.options else None,
        **study.keywords("trips") | options,
    )


def with_error(study):
    """The time model with error in expenses and in time, which rules out activities."""
    formulas = [f"Phi ~ {study.terms('persons')}", "phi_Ef1 ~ female"]
    table = study.tables["persons"]
    return time_model(
        table.assign(Ec=table["Ec"].where(table["used"])),  # it has no other flaws
        formulas[:1] if study.restricted else formulas,
        time_unit="minutes" if study.other_units else "hours",
        activities=[],
        measurement_error={
            "Ec": 0.1,
            "Tc": study.time_error * (60 if study.other_units else 1),
        },
        **study.keywords("persons"),
    )


def joint(study):
    parts, pairs = (time_use(study), logit(study)), [("Tw", "car"), ("Ef1", "bus")]
    return tum.JointTimeModeModel(*parts, on="PeID", correlations=pairs)


def multiplied(study):
    multipliers = {"comfort": "~ np.log(stops) + kids"}
    return logit(study, "comfort + ", multipliers=multipliers, scale="~ C(peak)")


def mixed(study, **options):
    random = {"comfort": study.distribution}
    return logit(study, "comfort + ", person="PeID", random=random, **options)


def effects(study):
    parts, pairs = (time_use(study), mixed(study)), [("Tw", "comfort")]
    return tum.JointTimeModeModel(*parts, on="PeID", correlations=pairs)


def classes_of_people(study):
    model = time_use(study, intercepts=["Ef1"])
    return tum.LatentClassModel(model, membership="~ kids", specific=["intercept_Ef1"])


def classes_of_travellers(study):
    model, fixed = logit(study, "thrill + ", person="PeID"), {"thrill[2]": 2}
    return tum.LatentClassModel(
        model, membership="~ kids", specific=["thrill"], fixed=fixed
    )


# A new kind of model is one more line: how to build it, and the tables that it reads.
KINDS = {
    "time": (time_use, ["persons"]),
    "logit": (logit, ["trips"]),
    "time with intercepts": (partial(time_use, intercepts=["Ef1"]), ["persons"]),
    "logit by person": (partial(logit, person="who"), ["trips"]),
    "nested logit": (partial(logit, nests={"public": ["bus", "rail"]}), ["trips"]),
    "joint": (joint, ["persons", "trips"]),
    "mixed logit": (partial(mixed, scale="~ C(peak)"), ["trips"]),
    "joint mixed": (effects, ["persons", "trips"]),
    "classes of people": (classes_of_people, ["persons"]),
    "classes of travellers": (classes_of_travellers, ["trips"]),
    "multipliers": (multiplied, ["trips"]),
    "measurement error": (with_error, ["persons"]),
}
# Each of these takes many times as long, so it runs only with every option at once.
COSTLY = [kind for kind in KINDS if re.search("mixed|classes|multipliers|error", kind)]
