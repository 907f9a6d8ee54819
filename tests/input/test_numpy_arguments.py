"""Numpy scalars and arrays give what the Python values give."""

import numpy as np
import pandas as pd
import pytest
from support import (
    PUBLISHED,
    first_trips,
    joint_model,
    mode_model,
    reloaded,
    time_model,
)

import tumodels as tum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def scalars(value):
    """Numpy scalars. Every float in this file is exact in float32."""
    if isinstance(value, list | tuple):
        return type(value)(map(scalars, value))
    if isinstance(value, dict):
        return {scalars(key): scalars(item) for key, item in value.items()}
    return np.float32(value) if isinstance(value, float) else np.array(value)[()]


def arrays(value):
    """0-d arrays for scalars, and arrays for lists."""
    if isinstance(value, dict):
        return {key: arrays(item) for key, item in value.items()}
    return np.array(value)


def indexes(value):
    if isinstance(value, dict):
        return {key: indexes(item) for key, item in value.items()}
    return pd.Index(value) if isinstance(value, list | tuple) else value


def shown(result):
    """All that a result prints, and its numbers in full."""
    if hasattr(result, "loglike"):
        result = result.fit()
    if hasattr(result, "remove_data"):
        loaded = reloaded(result)
        return [repr(list(loaded.params.items())), shown(loaded.values_of_time())]
    if isinstance(result, pd.DataFrame | pd.Series):
        return [repr(result), repr(result.to_dict())]
    if isinstance(result, tuple):
        return list(map(shown, result))
    if hasattr(result, "as_latex"):
        return [line for line in result.as_latex().splitlines() if "Date" not in line]
    if hasattr(result, "statistic") and hasattr(result, "distribution"):
        return repr((result.statistic, result.pvalue))
    if hasattr(result, "summary_frame"):
        return shown(result.summary_frame())
    if hasattr(result, "steps"):
        return shown(result.steps)
    if hasattr(result, "get_lines"):
        lines = [np.asarray(line.get_xydata()).tolist() for line in result.get_lines()]
        return [result.get_xlabel(), result.get_ylabel(), repr(lines)]
    return repr(result)


class Given:
    def __init__(self):
        self.persons, trips = tum.datasets.load_example(100, seed=7)
        self.trips = trips[trips["trip"] % 4 == 0]
        self.time = time_model(self.persons).fit()
        self.larger = time_model(self.persons, "Phi ~ PeGenF").fit()
        self.mode = mode_model(self.trips, person="PeID").fit()
        self.joint = joint_model(
            self.persons, first_trips(trips), [("Tw", "car")]
        ).fit()
        self.wide = pd.DataFrame({"pick": ["a", "b"], "x": [1.0, 2.0], "id": [5, 3]})


@pytest.fixture(scope="module")
def given():
    return Given()


def axes():
    return pytest.importorskip("matplotlib.figure").Figure().subplots()


def model_of(g, **options):
    return tum.JointTimeModeModel(g.time.model, g.mode.model, **options)


PREPARE = tum.prepare
CASES = {
    "time model": lambda g, n: time_model(
        g.persons,
        n(["Phi ~ PeGenF"]),
        work=n("Tw"),
        activities=n(["Tf1"]),
        expenses=n("Ef1"),
        total_time=n(168),
        time_unit=n("hours"),
        correlated=n(False),
        fixed=n({"theta_w": -0.5}),
        intercepts=n(["Tw"]),
        weights=n("PeAge"),
        subset=n(list(range(90))),
        allow_nonpositive_expenses=n(True),
    ),
    "intercepts": lambda g, n: time_model(g.persons, n("~ 1"), intercepts=n(True)),
    "mode model": lambda g, n: mode_model(
        g.trips,
        n("chosen ~ C(mode) + time + cost"),
        time=n(["time"]),
        cost=n("cost"),
        nests=n({"motor": ["car", "pt"]}),
        fixed=n({"lambda": 0.75}),
        common_lambda=n(True),
        scale=n("~ work"),
    ),
    "mixed model": lambda g, n: mode_model(
        g.trips,
        time=n("time"),
        person=n("PeID"),
        random=n({"cost": "normal"}),
        correlated=n(False),
    ).fit(draws=32),
    "joint key": lambda g, n: model_of(g, on=n("PeID"), correlations=n("all")),
    "joint pairs": lambda g, n: model_of(g, on="PeID", correlations=n([("Tw", "pt")])),
    "long_format": lambda g, n: tum.long_format(
        g.wide,
        choice=n("pick"),
        modes=n(["a", "b"]),
        attributes=n({"cost": {"a": "x"}}),
        trip=n("id"),
    ),
    "load_example": lambda g, n: tum.datasets.load_example(
        n(5), n(3), heterogeneous=n(True)
    ),
    "theory": lambda g, n: tum.theory.work_time(
        n(-0.5), n(0.25), n([9, 12]), n(90), 300
    ),
    "predict_shares": lambda g, n: PREPARE.predict_shares(
        g.persons, expenses=n(["Ef1", "Ec"]), formula=n("PeAge")
    ),
    "balance_expenses": lambda g, n: PREPARE.balance_expenses(
        g.persons,
        expenses=n(["Ef1", "Ec"]),
        income=n("Tc"),
        shares=n({"Ef1": 0.25, "Ec": 0.75}),
    ),
    "representative_trips": lambda g, n: PREPARE.representative_trips(
        g.trips, person=n(["PeID"]), day=n("work"), preferred_days=n([1]), seed=n(3)
    ),
    "diary_totals": lambda g, n: PREPARE.diary_totals(
        g.wide,
        person=n("id"),
        category=n("pick"),
        mapping=n({"a": "Tw", "b": "Tc"}),
        duration=n("x"),
    ),
    "check_trips": lambda g, n: PREPARE.check_trips(
        g.trips, n("chosen ~ np.log(cost)"), trip=n("trip"), mode=n("mode")
    ),
    "fit": lambda g, n: g.time.model.fit(
        n({"Phi": 0.5}), n("bfgs"), n(300), n(False), n_starts=n(2), seed=n(1)
    ),
    "fit clusters": lambda g, n: g.time.model.fit(
        cov_type=n("cluster"),
        cov_kwds=n({"groups": "PeAge", "use_correction": False}),
        use_t=n(True),
        n_jobs=n(1),
    ),
    "fit draws": lambda g, n: mode_model(
        g.trips, person="PeID", random={"cost": "normal"}
    ).fit(draws=n(32)),
    "evaluate": lambda g, n: g.time.model.evaluate(
        n(dict.fromkeys(PUBLISHED, 0.25)), n("HC0")
    ),
    "simulate": lambda g, n: tum.simulate(g.time, seed=n(4)),
    "results.simulate": lambda g, n: g.mode.simulate(n(4)),
    "bootstrap": lambda g, n: g.time.bootstrap(n(5), seed=n(2), n_jobs=n(1)),
    "conf_int": lambda g, n: g.time.conf_int(n(0.125), n([0, 1])),
    "wald_test_terms": lambda g, n: (
        g.larger.wald_test_terms(n(True), combine_terms=n(["Phi", "sigma"])).table
    ),
    "t_test": lambda g, n: g.time.t_test(n("Phi = 0.5")),
    "wald_test": lambda g, n: g.time.wald_test(n(["Phi = 0.5", "theta_w = 0"])),
    "summary": lambda g, n: g.time.summary(
        title=n("Week"), alpha=n(0.125), currency=n("EUR"), xname=n(list("abcdefghij"))
    ),
    "values_of_time": lambda g, n: g.time.values_of_time(
        n("PeGenF"),
        method=n("bootstrap"),
        alpha=n(0.125),
        nrep=n(20),
        seed=n(1),
        relative=n(True),
    ),
    "by several": lambda g, n: g.time.values_of_time(n(["PeGenF", "HhCh"])),
    "vtts": lambda g, n: g.time.values_of_time(vtts=n({"car": (12.5, 0.5), "pt": 4})),
    "segment_test": lambda g, n: g.time.segment_test(n(["PeGenF"]), alpha=n(0.125)),
    "scenario": lambda g, n: g.time.scenario(n({"w": 12.5}), alpha=n(0.125)),
    "trips_per_period": lambda g, n: g.joint.scenario(
        trips=n({"cost": 2}), trips_per_period=n(10)
    ),
    "elasticities": lambda g, n: g.mode.elasticities(attributes=n(["cost"])),
    "wtp": lambda g, n: g.mode.wtp(n("time"), alpha=n(0.125)),
    "influence": lambda g, n: g.time.influence(n(3)),
    "sensitivity": lambda g, n: g.time.sensitivity(n([0.75, 1.25]), alpha=n(0.125)),
    "get_prediction": lambda g, n: g.time.get_prediction(
        g.persons[:3], average=n(True), agg_weights=n([1, 2, 3])
    ),
    "correlation_test": lambda g, n: g.joint.correlation_test(n(3), n(1), n(1)),
    "select_correlations": lambda g, n: g.joint.select_correlations(n(0.125)),
    "lr_test": lambda g, n: tum.lr_test(
        g.time, g.larger, names=n(["a", "b"]), test=n("lr")
    ),
    "summary_table": lambda g, n: tum.summary_table(
        [g.time, g.larger],
        n(["a", "b"]),
        stars=n(True),
        labels=n({"Phi": "goods"}),
        order=n(["Phi", "theta_w"]),
        digits=n(2),
        currency=n("EUR"),
    ),
    "array of results": lambda g, n: tum.summary_table(n([g.time, g.larger])),
    "as_latex": lambda g, n: tum.summary_table([g.time]).as_latex(
        n("Caption"), n("tab:a"), n(True)
    ),
    "compare_segmentations": lambda g, n: tum.compare_segmentations(
        g.time.model, n("PeGenF"), interactions=n("single"), currency=n("EUR")
    ),
    "classes": lambda g, n: tum.LatentClassModel(
        g.time.model, n(2), membership=n("~ 1"), specific=n(["Phi"])
    ).fit(n_starts=n(2), seed=n(1)),
    "compare_classes": lambda g, n: tum.compare_classes(
        g.time.model, n([1, 2]), specific=n(["Phi"]), seed=n(1)
    ),
    "plot_values": lambda g, n: g.time.plot_values(
        n("PeGenF"), values=n(["VoL", "VTAW"]), currency=n("EUR"), ax=axes()
    ),
    "plot_fit": lambda g, n: g.time.plot_fit(n("Tw"), ax=axes()),
    "plot_scenario": lambda g, n: g.time.plot_scenario(
        {"w": 12.5}, rows=n(["Tw", "Tf1"]), ax=axes()
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_same_as_python_values(given, case):
    expected = shown(CASES[case](given, lambda value: value))
    for convert in (scalars, arrays, indexes):
        assert shown(CASES[case](given, convert)) == expected, convert.__name__
