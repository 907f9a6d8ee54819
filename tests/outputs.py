"""Every public output of fitted results, as numbers with comparable names."""

import itertools

import numpy as np
import pandas as pd
from kinds import OPTIONS

from tumodels._mode_choice.outputs import ChoiceOutputs
from tumodels._time_use.outputs import TimeOutputs

ATTRIBUTES = """
    aic alpha_beta bic bse bsejac bsejhj class_shares converged df_model df_resid
    entropy hit_rate llf llnull nobs params prsquared pvalues remainder_shares
    rho_squared rsquared tvalues vol vtat vtaw vtts
"""
METHODS = "conf_int cov_params diagnostics mode_shares residual_correlations"

EXEMPT = {
    "random, and the draws follow the order of the rows": (
        "bootstrap correlation_test simulate"
    ),
    "figures of the tables that are checked": (
        "plot_budgets plot_distribution plot_fit plot_individual_values "
        "plot_labor_supply plot_residuals "
        "plot_robustness plot_scenario plot_sensitivity plot_values plot_vtts"
    ),
    "many fits, each a model of a kind that is checked": "select_correlations",
    "settings, inputs, texts and the path of the search": (
        "cov_kwds cov_type df_modelwc df_resid_inference endog exog k_constant "
        "llf_error mle_retvals mle_settings model optima scale use_t warnings"
    ),
    "unlabelled parts of the errors that are checked": (
        "covjac covjhj hessv normalized_cov_params score_obsv"
    ),
    "not available": "get_nlfun initialize t_test_pairwise",
    "checked by the tests of storage and exports": (
        "load remove_data save summary summary2"
    ),
    "doors to what is checked, which tests/base compares with statsmodels": (
        "get_influence get_robustcov_results loglike_on resid_pearson score_test"
    ),
    "differences of the predictions that are checked": "get_margeff",
}


def frequency(study):
    return {"trips_per_period": 10} if len(study.tables) > 1 else {}


def changes(study):
    """A scenario that stays within the range of the splines, in any units."""
    money, minute = (100, 1 / 60) if study.other_units else (1, 1)
    found = {
        "persons": {
            "w": lambda d: 0.9 * d["w"] + 1.0707 * money,
            "Tc": lambda d: 1.01 * d["Tc"],
        },
        "trips": {
            "time": lambda d: 0.9 * d["time"] + 2 * minute,
            "cost": lambda d: d["cost"] * (1 + 0.3 * d["car"]),
            "open": 1,
        },
    }
    return {name: found[name] for name in study.tables}


def predict(fit, study, table, *data, method="predict", **options):
    if len(study.tables) > 1:
        options["which"] = "allocations" if table == "persons" else "probabilities"
    return getattr(fit, method)(*data, **options)


def by_row(values, study, table=None, how="mean"):
    """Name each row by its original, and merge the copies of one."""
    rows = study.tables[table or study.main]["row"].loc[values.index]
    return pd.DataFrame(values).groupby(rows.to_numpy(str)).agg(how)


def _predictions(fit, study):
    found = {t: by_row(predict(fit, study, t), study, t) for t in study.tables}
    if "mixed" in study.kind or "classes" in study.kind:
        table = list(study.tables)[-1]
        found["conditional"] = by_row(fit.predict(conditional=True), study, table)
    return found


def _intervals(fit, study):
    found = {}
    for table in study.tables:
        each, mean = (
            predict(fit, study, table, method="get_prediction", average=average)
            for average in (False, True)
        )
        found[table] = by_row(each.summary_frame(), study, table)
        found[f"mean of {table}"] = mean.summary_frame()
    return found


def _values(fit, study):
    found = {"all": fit.values_of_time()}
    found["by gender"] = fit.values_of_time(study.column("gender"))
    # It takes many fits, and more where these few noisy people leave the interval open.
    if (
        study.options == set(OPTIONS)
        and len(study.tables) == 1
        and "error" not in study.kind
    ):
        found["score"] = fit.values_of_time(method="score", population=True)
    if "classes" in study.kind:
        found["by class"] = fit.values_of_time(["class", study.column("gender")])
    if "trips" in study.tables:
        found["by peak"] = fit.values_of_time(study.column("peak", "trips"))
        found["chosen"] = fit.values_of_time(trips="chosen")
    if "persons" in study.tables and "error" not in study.kind:
        found["observed"] = fit.values_of_time(at="observed")
    return found


def _value_test(fit, study):
    text = (
        "2 * VoL - wage" if "persons" in study.tables else "2 * VTTS[car] - VTTS[rail]"
    )
    return fit.value_test(text, population=True)


def _segment_tests(fit, study):
    by = study.column("gender")
    found = {"pairs": fit.segment_test(by)}
    if study.options == set(OPTIONS):
        found["weighted"] = fit.segment_test(by, contrast={"male": 2, "female": -2})
        if "persons" in study.tables:
            found["relative"] = fit.segment_test(by, relative=True)
    return found


def _influence(fit, study):
    how = {"VoL": "mean", "change": "sum", "change_se": "sum"}
    return by_row(fit.influence(None), study, how=how)


def _by_person(values, study):
    if "classes of people" in study.kind:
        return by_row(values, study)
    return values.groupby(values.index.astype(int) % 1000).mean()


def _of_gender(fit):
    return np.eye(len(fit.params))[fit.params.index.str.contains("female")]


def _test(found):
    return {"statistic": np.ravel(found.statistic), "pvalue": np.ravel(found.pvalue)}


OUTPUTS = {
    **{n: lambda fit, _, n=n: getattr(fit, n) for n in ATTRIBUTES.split()},
    **{n: lambda fit, _, n=n: getattr(fit, n)() for n in METHODS.split()},
    "fittedvalues": lambda fit, study: by_row(fit.fittedvalues, study),
    "resid": lambda fit, study: by_row(fit.resid, study),
    "individual_values": lambda fit, study: by_row(fit.individual_values, study),
    "influence": _influence,
    "individual_coefficients": lambda fit, study: _by_person(
        fit.individual_coefficients, study
    ),
    "class_probabilities": lambda fit, study: _by_person(
        fit.class_probabilities, study
    ),
    "class_profile": lambda fit, study: fit.class_profile(study.column("gender")),
    "wtp": lambda fit, _: fit.wtp("time"),
    "predict": _predictions,
    "get_prediction": _intervals,
    "values_of_time": _values,
    "value_test": _value_test,
    "segment_table": lambda fit, study: (
        fit.segment_table(study.column("gender")).values
    ),
    "segment_test": _segment_tests,
    "scenario": lambda fit, study: fit.scenario(
        by=study.column("gender"), **changes(study), **frequency(study)
    ),
    "compare_scenarios": lambda fit, study: fit.compare_scenarios(
        {"new": changes(study)}, **frequency(study)
    ),
    "compare_score_test": lambda fit, study: _test(
        fit.compare_score_test(study.smaller)
    ),
    "robustness": lambda fit, _: fit.robustness().fillna(0),
    "elasticities": lambda fit, study: fit.elasticities(**frequency(study)),
    "sensitivity": lambda fit, _: fit.sensitivity([1.1]),
    "compare_lr_test": lambda fit, study: _test(fit.compare_lr_test(study.smaller)),
    "t_test": lambda fit, _: _test(fit.t_test(_of_gender(fit))),
    "f_test": lambda fit, _: _test(fit.f_test(_of_gender(fit))),
    "wald_test": lambda fit, _: _test(fit.wald_test(_of_gender(fit))),
    "wald_test_terms": lambda fit, _: fit.wald_test_terms().table,
}


def _applies(name, study):
    """The others are refused, for want of random tastes or of one of the two parts.

    Under error, so few people leave the variants of `robustness` with no maximum.
    """
    if name == "sensitivity":
        return "error" not in study.kind
    if name == "robustness" and "error" in study.kind:
        return False
    if name == "individual_coefficients":
        return "mixed" in study.kind or "classes" in study.kind
    if "classes" not in study.kind or name in ("fittedvalues", "resid"):
        return True
    lacking = TimeOutputs if "trips" in study.tables else ChoiceOutputs
    return not hasattr(lacking, name)


def outputs(fit, study):
    names = {n for n in OUTPUTS if n in dir(fit) and _applies(n, study)}
    if study.options != set(OPTIONS):  # they take twice as long as all the rest
        names -= {"elasticities", "robustness"}
    if len(study.tables) > 1 or study.options != set(OPTIONS):  # `_values` has its rows
        names -= {"segment_table"}
    return {name: OUTPUTS[name](fit, study) for name in sorted(names)}


def _numbers(item, name):
    if isinstance(item, dict):
        for key, part in item.items():
            yield from _numbers(part, f"{name}{key}: ")
        return
    frame = pd.DataFrame(item if np.ndim(item) else [item])
    cells = itertools.product(frame.index.tolist(), frame.columns.tolist())
    names = (f"{name}{row}: {column}" for row, column in cells)
    yield from zip(names, frame.to_numpy(float).ravel().tolist(), strict=True)


def flat(item, name=""):
    """Each number under a name such as ``"scenario: Tw: base"``."""
    names, numbers = zip(*_numbers(item, name), strict=True)
    return pd.Series(numbers, pd.Index(names, dtype=object))
