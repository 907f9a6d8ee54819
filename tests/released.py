"""How the record of a release is read off, both to write it and to check it."""

import gzip
import inspect
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
from support import BY_PERSON, first_trips, mode_model, time_model

import tumodels as tum

FIRST = "0.1.0"
RELEASES = (FIRST, "d0f40a2")
MODULES = (tum, tum.datasets, tum.prepare, tum.theory, tum.exceptions)


def is_old(age):
    """A user's function. Pickles name it by this module, so it must stay here."""
    return age > 50


def folder(release):
    return Path(__file__).with_name("release") / release


def recorded(release, name):
    return json.loads((folder(release) / f"{name}.json").read_text())


def unpickled(release, name):
    content = (folder(release) / f"{name}.pickle.gz").read_bytes()
    return pickle.loads(gzip.decompress(content))


def examples():
    """An instance of each class that users get hold of."""
    persons, trips = tum.datasets.load_example(80, seed=3)
    persons = persons[["PeID", "PeGenF", "w", "Tw", "Tf1", "Tc", "Ef1", "Ec"]]
    trips = first_trips(trips)[["trip", "PeID", "mode", "chosen", "time", "cost"]]
    parts = time_model(persons), mode_model(trips, "chosen ~ C(mode) + time + cost")
    pairs = [("Tw", "car"), ("Ef1", "walk")]
    models = *parts, tum.JointTimeModeModel(*parts, on="PeID", correlations=pairs)
    # Clusters and a bootstrap each add attributes.
    time, mode, joint = fits = [model.fit(**BY_PERSON) for model in models]
    for fit in fits:
        fit.bootstrap(3, seed=0)
    found = [
        *models,
        *fits,
        tum.summary_table([time, mode, joint]),
        tum.compare_segmentations(parts[0], "PeGenF"),
        joint.values_of_time("PeGenF"),
        time_model(persons, "Phi ~ PeGenF").fit(**BY_PERSON).compare_lr_test(time),
        time.get_prediction(persons[:3]),
        joint.select_correlations(alpha=0.5),
        joint.correlation_test(nrep=3, seed=0),
    ]
    named = {type(item).__name__: item for item in found}
    return named | {"summary": joint.summary(), "rsquared": time.rsquared}


def later_examples():
    """The kinds of model that came after the first release, and their results."""
    persons, trips = tum.datasets.load_example(40, seed=3, heterogeneous=True)
    trips, utility = trips[trips["trip"] % 3 == 0], "chosen ~ C(mode) + time + cost"
    logit = mode_model(trips, utility, person="PeID")
    mixed = mode_model(
        trips, utility, person="PeID", random={"C(mode)[T.car]": "normal"}
    )
    spenders = persons.assign(Ef1=persons["Ef1"] + 200 * (persons["PeID"] % 2))
    time = time_model(spenders, intercepts=["Ef1"])
    models = {
        "mixed": mixed,
        "effects": tum.JointTimeModeModel(time_model(persons), mixed, on="PeID"),
        "time": tum.LatentClassModel(time, specific=["intercept_Ef1"]),
        "mode": tum.LatentClassModel(logit, specific=["C(mode)[T.car]"]),
    }
    found = {}
    for label, model in models.items():
        for item in (model, model.fit(**BY_PERSON)):
            found[f"{type(item).__name__}.{label}"] = item
    return found


def owners(later=True):
    """Everything that has public names."""
    found = {module.__name__: module for module in MODULES} | examples()
    return found | (later_examples() if later else {})


def parameters(function):
    """Each parameter as name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def kind_of(member):
    if inspect.isroutine(member):
        return "class method" if inspect.isclass(_bound(member)) else "function"
    return "class" if inspect.isclass(member) else "attribute"


def _bound(member):
    return getattr(member, "__self__", None)


def printed_numbers(text):
    """The decimal numbers of a printed table, in order."""
    return [float(x.replace(",", "")) for x in re.findall(r"-?[\d,]*\d\.\d+", text)]


def rows(table):
    """A table as lists of numbers by label."""
    frame = pd.DataFrame(table)
    labels = (" ".join(map(str, k if type(k) is tuple else [k])) for k in frame.index)
    values = frame.to_numpy(float, na_value=np.nan).tolist()
    return dict(zip(labels, values, strict=True))


def dropped(model):
    frame = model.dropped
    return {
        table: sorted(set(part["position"].tolist()))
        for table, part in frame.groupby(frame.get("table", lambda _: "rows"))
    }


def _has_trips(fit):
    model = getattr(fit.model, "base_model", fit.model)
    return not isinstance(model, tum.TimeAssignmentModel)


def _scenario(fit):
    busier = {"persons": {"Tc": lambda d: d["Tc"] + 2}}
    dearer = {"trips": {"cost": lambda d: 1.2 * d["cost"]}}
    if isinstance(fit, tum.JointTimeModeResults):
        return fit.scenario(**busier, **dearer, trips_per_period=10)
    return fit.scenario(**dearer if _has_trips(fit) else busier)


# Each takes results and some new rows. The first group outlives the data.
WITHOUT_DATA = {
    "names": lambda fit, _: {name: [i] for i, name in enumerate(fit.params.index)},
    "estimates": lambda fit, _: {
        "params": fit.params.tolist(),
        "bse": fit.bse.tolist(),
        "llf": [fit.llf],
        "nobs": [fit.nobs],
        "converged": [int(fit.converged)],
        "bootstrap": np.ravel(getattr(fit, "bootstrap_results", [])).tolist(),
    },
    "values": lambda fit, _: rows(fit.values_of_time()),
    "predicted": lambda fit, new: rows(fit.predict(new)),
}
FIRST_FIGURES = WITHOUT_DATA | {
    "dropped": lambda fit, _: dropped(fit.model),
    "fitted": lambda fit, _: rows(fit.fittedvalues.sort_index().iloc[::13]),
    "segments": lambda fit, _: rows(fit.values_of_time("PeGenF")),
    "scenario": lambda fit, _: rows(_scenario(fit)),
}


def _inference(fit, _):
    found = {
        f"cov_type {fit.cov_type}": [],
        f"status {fit.mle_retvals['status']}": [],
        "llf_error": [fit.llf_error],
        "use_t": [int(fit.use_t)],
        "pvalues": fit.pvalues.tolist(),
        "covariances": fit.cov_params().iloc[0].tolist(),
    }
    if hasattr(fit, "df_resid_inference"):
        found["df_resid_inference"] = [fit.df_resid_inference]
    return found


def _of_classes(read):
    return lambda fit, _: read(fit) if isinstance(fit, tum.LatentClassResults) else {}


def _of_trips(read):
    return lambda fit, _: read(fit) if _has_trips(fit) else {}


# Later records have these too.
WITHOUT_DATA |= {
    "inference": _inference,
    "hit rate": _of_trips(lambda fit: {"all": [fit.hit_rate]}),
    "classes": _of_classes(
        lambda fit: rows(fit.class_shares) | {"entropy": [fit.entropy]}
    ),
}
FIGURES = (
    FIRST_FIGURES
    | WITHOUT_DATA
    | {
        "shares": _of_trips(lambda fit: rows(fit.mode_shares().iloc[:, :4])),
        "posterior": _of_classes(lambda fit: rows(fit.class_probabilities.iloc[::13])),
    }
)


def _printed(table):
    return {"printed": printed_numbers(table.as_text())}


def _raised(error):
    """Its message, and the built-in classes that catch it."""
    bases = [c.__name__ for c in type(error).__mro__ if c.__module__ == "builtins"]
    return {text: [] for text in [str(error), *bases]}


RETURNED = {
    "summary": _printed,
    "rsquared": lambda x: rows(x) | {"float": [float(x)]},
    "ResultFrame": lambda x: rows(x) | _printed(x),
    "ComparisonTable": lambda x: _printed(x) | rows(x.to_frame(True).loc[["Phi"]]),
    "SegmentComparison": lambda x: (
        _printed(x)
        | rows(x.values)
        | rows(x.tests)
        | rows(x.segments)
        | rows(x.results["a-priori"]["male"].params)
    ),
    "LRTest": lambda x: {"tuple": list(x), "named": [x.df, x.unadjusted, x.adjusted]},
    "Prediction": lambda x: rows(x.summary_frame()),
    "CorrelationSelection": lambda x: (
        rows(x.results.params)
        | rows(x.tests)
        | rows(x.steps.rename("step {}".format))
        | {" ".join(pair): [] for pair in x.correlations}
    ),
    "CorrelationTest": lambda x: {
        "test": [x.statistic, x.pvalue, x.df, x.n_failed],
        "shuffled": x.shuffled.tolist(),
    },
}
_ERRORS = ("DataError", "SpecificationError", "DataWarning", "EstimateWarning")
_READERS = (
    RETURNED
    | dict.fromkeys(_ERRORS, _raised)
    | {
        "ContrastResults": lambda x: {
            "test": [*np.ravel(x.statistic).tolist(), *np.ravel(x.pvalue).tolist()]
        },
        "WaldTestResults": lambda x: rows(x.table),
        "DataFrame": lambda x: rows(x.select_dtypes("number")),
    }
)


def read(name, item):
    """The figures of an object named ``kind`` or ``kind.origin``, and its notes."""
    notes = getattr(item, "attrs", {}).get("notes", getattr(item, "notes", ()))
    return _READERS[name.split(".")[0]](item) | {f"note: {text}": [] for text in notes}
