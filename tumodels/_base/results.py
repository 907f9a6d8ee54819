"""The base of all results: statsmodels' interface over a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from statsmodels.iolib.summary2 import Summary, summary_params

from tumodels._arrays import Floats, Seed
from tumodels._base.bridge import KINDS, attribute, family_of, fit_of, method, model_of
from tumodels._base.parameter_inference import ParameterInference
from tumodels._base.serialization import OWN_MODEL, own_attributes, read_fit, write_fit
from tumodels._fit.argument_types import Simulated
from tumodels._fit.cov_type import survey_design_of
from tumodels._fit.estimation import with_covariance
from tumodels._fit.family import Fit, require_data
from tumodels._inference.hypothesis_tests import LRTest
from tumodels._input.arguments import python_arguments
from tumodels._messages import Message, listed, require_count, require_option, warn
from tumodels._optimisation.likelihood import within_domain
from tumodels._optimisation.optimisers import METHODS as OPTIMISERS
from tumodels._pickling import PickledByPublicName
from tumodels._postestimation.comparisons.model_tests import (
    restriction_test,
    score_test_of,
)
from tumodels._postestimation.contrasts.value_test import value_test
from tumodels._postestimation.influence import get_influence
from tumodels._postestimation.intervals import (
    METHODS,
    failures,
    resampled,
    warn_of_idle_nrep,
)
from tumodels._postestimation.marginal_effects import get_margeff
from tumodels._postestimation.plots import (
    plot_distribution,
    plot_scenario,
    plot_values,
    plot_vtts,
)
from tumodels._postestimation.prediction import get_prediction, predict
from tumodels._postestimation.scenarios import compare_scenarios, elasticities, scenario
from tumodels._postestimation.segments import segment_table, segment_test
from tumodels._postestimation.summary import llnull, report_of
from tumodels._postestimation.values_of_time import values_of_time
from tumodels._report.export import ModelSummary
from tumodels._report.labels import Labels
from tumodels._report.notes import flagged
from tumodels._report.options import Notes
from tumodels._report.summary import Report, summary_document
from tumodels._storage import archive
from tumodels._storage.schema import Record
from tumodels._value_keys import keyed
from tumodels.exceptions import DataWarning, SpecificationError


class Results(ParameterInference, metaclass=PickledByPublicName):
    """What the results of all models have in common."""

    predict = method(predict, fit_of)
    get_prediction = method(get_prediction, fit_of)
    values_of_time = method(values_of_time, fit_of)
    value_test = method(value_test, fit_of)
    segment_table = method(segment_table, fit_of)
    segment_test = method(segment_test, fit_of)
    scenario = method(scenario, fit_of)
    compare_scenarios = method(compare_scenarios, fit_of)
    elasticities = method(elasticities, fit_of)
    get_margeff = method(get_margeff, fit_of)
    get_influence = method(get_influence, fit_of)
    score_test = method(score_test_of, fit_of)
    plot_values = method(plot_values, fit_of)
    plot_vtts = method(plot_vtts, fit_of)
    plot_distribution = method(plot_distribution, fit_of)
    plot_scenario = method(plot_scenario, fit_of)
    llnull = attribute(llnull, fit_of)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct points where the searches ended, highest first.

        Beside the parameters stand ``llf``, the number of ``starts`` that led there,
        the ``status``, and whether it was ``chosen`` as the result.
        """
        columns = ["llf", "starts", "status", "chosen", *self._names]
        return pd.DataFrame(self._fit.estimates.optima, columns=columns)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared, ``1 - llf / llnull``.

        For a time assignment model it depends on the units of time and money, since a
        density does.
        """
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    @python_arguments
    def simulate(self, seed: Seed = None) -> Simulated:
        """Draw new outcomes at the estimates. See `tumodels.simulate`.

        Parameters
        ----------
        seed : int or Generator, optional
            Seed of the draws.

        Returns
        -------
        DataFrame or tuple of DataFrame
            The rows in use with simulated outcomes; ``(persons, trips)`` for a joint
            model.
        """
        return self.model.simulate(self.params, seed)

    @python_arguments
    def bootstrap(
        self,
        nrep: int = 100,
        method: str = "newton",
        disp: int = 0,
        store: int = 1,
        seed: Seed = None,
        n_jobs: int = 1,
        rng: Seed = None,
    ) -> tuple[pd.Series, pd.Series, Floats]:
        r"""Refit on samples drawn with replacement.

        Whole clusters are drawn if the fit has them; otherwise people with their
        trips, or trips in a mode choice model. Replicates that reach no maximum
        are left out with a warning, and counted in ``bootstrap_failed``.

        Parameters
        ----------
        nrep : int
            Replicates to draw.
        method, disp
            Accepted as in statsmodels; replicates always take Newton steps, silently.
        store : bool
            Keep the estimates as ``bootstrap_results``.
        seed : int or Generator, optional
            Gives the same replicates for any `n_jobs`.
        n_jobs : int
            Replicates to run at once, through joblib.
        rng : int or Generator, optional
            statsmodels' name for `seed`.

        Returns
        -------
        mean, std : Series
            Mean and standard deviation of the estimates.
        results : ndarray
            The estimates, a row per successful replicate.

        Notes
        -----
        Replicate :math:`b` maximises :math:`\sum_n m_{bn} a_n \log L_n(\theta)`, where
        :math:`a_n` is the survey weight and :math:`m_{bn}` the resampling factor: in a
        simple sample, how often unit :math:`n` was drawn. Over the :math:`B` that
        succeed,

        .. math::

            \mathrm{std} = \sqrt{\frac{1}{B} \sum_b (\hat\theta_b - \bar\theta)^2}

        Examples
        --------
        >>> import tumodels as tum
        >>> persons, _ = tum.datasets.load_example(200)
        >>> columns = dict(
        ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
        ...     wage="w", committed_time="Tc", committed_expenses="Ec")
        >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
        >>> mean, std, estimates = model.fit().bootstrap(nrep=20, seed=0)
        >>> len(estimates)
        20
        """
        require_count("nrep", nrep, 2)
        require_option("method", method, OPTIMISERS)
        draws = resampled(self._fit, nrep, rng if seed is None else seed, n_jobs)
        draws = draws[:, self._fit.free]
        self.bootstrap_failed = nrep - len(draws)
        failures(nrep - len(draws), nrep, "bootstrap")
        if store:
            self.bootstrap_results = draws.copy()
        table = pd.DataFrame(draws, columns=self._names)
        return table.mean(), table.std(ddof=0), draws

    def compare_lr_test(self, restricted: Results | Sequence[Results]) -> LRTest:
        r"""Test a restricted model against this one.

        Under survey weights, clusters or several trips per person, the statistic
        is scaled and shifted so that it still follows the chi-square.

        Parameters
        ----------
        restricted : results
            A model nested in this one and fitted on the same rows. For a joint
            model, also the pair ``(time_results, mode_results)``.

        Returns
        -------
        LRTest
            The tuple ``(statistic, pvalue, df)``.

        Raises
        ------
        SpecificationError
            If the rows or outcomes differ, or the models are not nested this way.

        Notes
        -----
        With :math:`q` restrictions, the statistic

        .. math::

            \mathrm{LR} = 2 (\ell_{\text{full}} - \ell_{\text{restricted}})

        is chi-square on :math:`q` degrees of freedom. Under weights or clusters it is
        instead a sum of chi-squares, weighted by the design effects :math:`\lambda_k`.
        Rao and Scott's second-order correction then reports

        .. math::

            q + \left( \mathrm{LR} - \sum_k \lambda_k \right) \sqrt{q / \sum_k
            \lambda_k^2}

        A restriction that sets a standard deviation to 0 lies on a boundary, and its
        p-value is from a mixture of chi-squares.

        Examples
        --------
        >>> import tumodels as tum
        >>> persons, _ = tum.datasets.load_example(200)
        >>> columns = dict(
        ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
        ...     wage="w", committed_time="Tc", committed_expenses="Ec")
        >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
        >>> full = tum.TimeAssignmentModel.from_formula(
        ...     "Phi ~ C(PeGenF)", persons, **columns)
        >>> statistic, pvalue, df = full.fit().compare_lr_test(model.fit())
        >>> print(round(statistic, 1), df)
        0.1 1
        """
        return self._test(restricted, "lr")

    def compare_score_test(self, restricted: Results | Sequence[Results]) -> LRTest:
        r"""Test a restricted model against this one, by the robust score test.

        Unlike the LR test, it holds its level when the errors are not as the model
        assumes. It allows for the weights and the clusters of the fits.

        Parameters
        ----------
        restricted : results
            As in `compare_lr_test`.

        Returns
        -------
        LRTest
            The tuple ``(statistic, pvalue, df)``.

        Notes
        -----
        Take the full model's scores :math:`s_n` and Hessian :math:`H` at the restricted
        estimates. Split them into the tested parameters, 2, and the others, 1. Then

        .. math::

            u_n = s_{2n} - H_{21} H_{11}^{-1} s_{1n}, \qquad
            S = \left( \sum_n u_n \right)' \left( \sum_n u_n u_n' \right)^{-1} \left(
            \sum_n u_n \right)

        and :math:`S` is chi-square, on as many degrees of freedom as there are
        restrictions. Under clusters, the :math:`u_n` are first summed within each.

        Examples
        --------
        >>> import tumodels as tum
        >>> persons, _ = tum.datasets.load_example(200)
        >>> columns = dict(
        ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
        ...     wage="w", committed_time="Tc", committed_expenses="Ec")
        >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
        >>> full = tum.TimeAssignmentModel.from_formula(
        ...     "Phi ~ C(PeGenF)", persons, **columns)
        >>> statistic, pvalue, df = full.fit().compare_score_test(model.fit())
        >>> print(round(statistic, 1), df)
        0.1 1
        """
        return self._test(restricted, "score")

    def _test(self, restricted: Results | Sequence[Results], kind: str) -> LRTest:
        other, notes = self._restricted_side(restricted)
        test = restriction_test(self._fit, other, kind)
        position = 1 if test.adjusted else 0  # after the note on the adjustment
        test.notes[position:position] = notes
        return test

    def _restricted_side(self, restricted: object) -> tuple[Fit, list[Message]]:
        """The fit behind `restricted`, with notes. A joint model also takes a pair."""
        if not isinstance(restricted, Results):
            raise SpecificationError(
                "An LR test compares results of fit(); only a joint model can be "
                f"tested against a pair. Got a {type(restricted).__name__}."
            )
        return fit_of(restricted), []

    @python_arguments
    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        currency: str = "money",
        *,
        method: str = "delta",
        nrep: int | None = None,
        seed: Seed = None,
        mixture: bool = False,
        labels: Labels = None,
        digits: int | None = None,
        notes: Notes = True,
    ) -> ModelSummary:
        """Summarise the estimates, the fit and the values of time.

        Parameters
        ----------
        yname : str, optional
            Replaces the names of the outcomes.
        xname : list of str, optional
            Replaces the names of the free parameters.
        title : str, optional
            Replaces the title.
        alpha : float
            One minus the confidence level.
        currency : str
            The unit of money, such as ``"EUR"``.
        method : {"delta", "score", "krinsky-robb", "bootstrap"}
            How the errors and intervals of the values of time are found, as in
            `values_of_time`. Those of the parameters are always Wald's.
        nrep, seed
            The draws of the last two methods.
        mixture : bool
            Under an error in expenses, also show the distribution of the true ones.
        labels, digits, notes
            How the table prints and exports, as in `tumodels.summary_table`.

        Returns
        -------
        Summary
            Prints in 88 columns, shows in notebooks, and has ``as_text``,
            ``as_latex``, ``as_html``, ``as_markdown``, ``as_csv``, ``to_docx`` and
            ``to_xlsx``.
        """
        xname = None if xname is None else list(xname)
        if xname is not None and len(xname) != len(self.params):
            raise SpecificationError(f"xname must hold {len(self.params)} names.")
        options = method_options(method, nrep, seed)
        content = report(self, alpha)
        if mixture:
            content = replace(content, parameters=self._fit.layout.parameters)
        if options and len(content.values):
            content = with_values(self, content, tested=False, alpha=alpha, **options)
        return ModelSummary(
            summary_document(
                content, yname, xname, title, alpha, currency, labels, digits, notes
            )
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary:
        """Summarise the fit in statsmodels' second layout, whose tables are DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha
            As in `summary`.
        float_format : str
            The format of the numbers.

        Returns
        -------
        Summary
            Its ``tables`` are the facts, the parameters and any values of time.
        """
        content, summary = report(self, alpha), Summary()
        facts: dict[str, object] = {
            "Dependent Variable": yname or str(self.model.endog_names),
            "No. Observations": f"{self.nobs:.0f}",
        }
        facts |= {
            "Covariance": content.covariance,
            "Search": content.search,
            **content.statistics,
        }
        summary.add_dict(
            {f"{k}:": v for k, v in facts.items()}, ncols=1, float_format=float_format
        )
        table = summary_params(self, yname, xname, alpha, self.use_t)
        summary.add_df(table, float_format=float_format)
        if len(content.values):
            summary.add_df(content.values, float_format=float_format)
        summary.add_title(title or content.title)
        for text in flagged(content.warnings, content.notes):
            summary.add_text(str(text))
        return summary

    @python_arguments
    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Self:
        """Give results with the same estimates and another covariance, with no search.

        Parameters
        ----------
        cov_type : str
            As in ``fit``.
        use_t : bool, optional
            Whether to use Student's t; by default as these results do.
        **kwargs
            The ``cov_kwds`` of ``fit``, such as ``groups``.

        Returns
        -------
        results
        """
        design = survey_design_of(self._fit.family, cov_type, kwargs)
        design = replace(design, use_t=self.use_t if use_t is None else bool(use_t))
        fit = with_covariance(self._fit, design)
        for category, text in fit.raised:
            if text not in self.warnings:
                warn(text, category)
        return type(self)(self.model, fit)

    def loglike_on(
        self, data: pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]
    ) -> pd.Series:
        """The log-likelihood of a holdout sample of people or trips.

        Parameters
        ----------
        data : DataFrame
            A table like the model's, with its outcomes. A joint model takes the pair
            ``(persons, trips)``. Formulas keep what they learnt in the fit.

        Returns
        -------
        Series
            An unweighted term for each person, or for each trip if the model takes
            those as independent. Rows that the model would drop are left out, with its
            warning.
        """
        fit, subclass = self._fit, self._fit.family.subclass
        own = own_attributes(subclass.model) if subclass else {}
        rows = {len(self.model.endog), fit.n_units} if own else set()
        if stale := [
            name
            for name, value in own.items()
            if hasattr(value, "shape") and rows & set(value.shape)
        ]:
            raise SpecificationError(
                f"The model keeps {listed(stale)} for the rows of its fit, which new "
                "rows would not replace. Have its methods read self.endog instead."
            )
        family, labels = (subclass.plain if subclass else fit.family).on_new_rows(data)
        observations = require_data(
            family_of(model_of(family, self.model)).observations
        )
        for text in observations.warnings:
            if text.code == "dropped_rows":
                warn(text.changed(advice=""), DataWarning)
        likelihood = observations.likelihood
        with within_domain("the estimates, on these data"):
            rule = fit.estimates.integration and likelihood.default_rule(fit.params)
            terms = likelihood.with_rule(rule).contributions(fit.params)
        return pd.Series(terms, labels, name="loglike")

    def remove_data(self) -> None:
        """Release the data, and keep the estimates, the summary and the mean values.

        Tests of parameters and prediction on new data still work. The model that
        was fitted is not touched: these results get a copy without data.
        """
        self.__setstate__(self._state(False))

    def _state(self, with_data: bool) -> tuple[Record, Record]:
        """The saved record, and all that no file can hold."""
        outside: Record = {}
        if (subclass := self._fit.family.subclass) is not None:
            outside[OWN_MODEL] = type(subclass.model), own_attributes(subclass.model)
        return self._record(with_data, outside), outside

    def _record(self, with_data: bool, outside: Record) -> Record:
        """The results in the saved format. `outside` gets what no file can hold."""
        fit = self._fit
        with_data = with_data and fit.family.observations is not None
        if not with_data and fit.family.observations is not None:
            report(self)  # caches all that the summary prints
            for name in (
                name for submodel in fit.submodels for name in submodel.statistics()
            ):
                fit.statistic(name)
        bootstrap_names = [
            name for name in ("results", "failed") if hasattr(self, f"bootstrap_{name}")
        ]
        return write_fit(fit, with_data, outside) | {
            "use_t": self.use_t,
            "bootstrap": {
                name: getattr(self, f"bootstrap_{name}") for name in bootstrap_names
            },
        }

    def __getstate__(self) -> tuple[Record, Mapping[str, object]]:
        return self._state(True)

    def __setstate__(self, state: tuple[Record, Mapping[str, object]]) -> None:
        record, outside = state
        fit = read_fit(record, outside)
        self.__dict__.clear()
        super().__init__(model_of(fit.family), fit)
        self.use_t = record["use_t"]
        for name, value in record["bootstrap"].items():
            setattr(self, f"bootstrap_{name}", value)

    @python_arguments
    def save(self, fname: archive.File, remove_data: bool = False) -> None:
        """Save the specification, the data and the estimates for `load`.

        The file opens in every later release. If saving fails, an earlier file of
        that name stays as it was.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Leave the data out of the file. These results keep theirs.
        """
        outside: Record = {}
        archive.write(self._record(not remove_data, outside), fname)
        user = "formula"
        if (subclass := self._fit.family.subclass) and subclass.changes_numbers:
            user = "model"
            outside[subclass.name] = type(subclass.model)
        if outside:
            warn(
                Message(
                    "own_functions_not_saved",
                    f"The {user} uses your own {listed(list(outside))}, which a file "
                    "cannot hold.",
                    advice="To open it, pass them as load(file, namespace={...}).",
                ),
                DataWarning,
            )

    @classmethod
    def load(
        cls, fname: archive.File, namespace: Mapping[str, object] | None = None
    ) -> Self:
        """Open saved results of any of the models. See `tumodels.load`.

        The saved formulas are run as Python code, so open only files that you trust.

        Parameters
        ----------
        fname : path or binary file
            A file that `save` wrote, in this release or an earlier one.
        namespace : dict, optional
            Functions of your own that the formulas call, and any subclass of the model,
            by name.

        Returns
        -------
        results
            As they were saved; nothing is estimated again.
        """
        return cast(Self, load(fname, namespace))


def report(results: Results, alpha: float = 0.05) -> Report:
    """Results as the plain record that tables are made from."""
    columns = [results.params, results.bse, results.tvalues, results.pvalues]
    table = pd.concat([*columns, results.conf_int(alpha)], axis=1)
    return report_of(fit_of(results), table, alpha)


def load(fname: archive.File, namespace: Mapping[str, object] | None = None) -> Results:
    """Open results that were written by ``results.save``.

    The saved formulas are run as Python code, so open only files that you trust.

    Parameters
    ----------
    fname : path or binary file
        The file, from this release or an earlier one.
    namespace : dict, optional
        Functions of your own that the formulas call, by name.

    Returns
    -------
    results
        As they were saved; nothing is estimated again.

    Examples
    --------
    >>> import io
    >>> import tumodels as tum
    >>> persons, _ = tum.datasets.load_example(200)
    >>> columns = dict(
    ...     work="Tw", activities=["Tf1"], expenses=["Ef1"],
    ...     wage="w", committed_time="Tc", committed_expenses="Ec")
    >>> model = tum.TimeAssignmentModel.from_formula("~ 1", persons, **columns)
    >>> results = model.fit()
    >>> file = io.BytesIO()  # or a path
    >>> results.save(file)
    >>> tum.load(file).params.equals(results.params)
    True
    """
    record = archive.read(fname)
    kind = (namespace or {}).get((record.get("subclass") or {}).get("name", ""))
    results = object.__new__(
        getattr(kind, "results_class", KINDS[record["kind"]].results_class)
    )
    results.__setstate__((record, namespace or {}))
    return results


def method_options(method: str, nrep: int | None, seed: Seed) -> dict[str, Any]:
    """The options that ask ``values_of_time`` for a method; none for the default."""
    require_option("method", method, METHODS)
    if method == "delta":
        warn_of_idle_nrep(method, nrep)
        return {}
    return {"method": method, "nrep": nrep, "seed": seed}


def with_values(results: Any, report: Report, tested: bool, **options: Any) -> Report:
    """The report with its values of time as ``values_of_time(**options)`` gives them.

    If they are to be `tested` against 0, they also get the ``pvalue`` of `value_test`.
    The notes on the method go to `value_notes`.
    """
    notes: list[Message] = []

    def values(names: list[str], by: str | None = None) -> pd.DataFrame:
        if tested:
            table = results.value_test(names, by, **options)
        else:
            table = results.values_of_time(by, **options)
        notes.extend(table.attrs.get("method_notes", []))
        return table.to_frame()

    keys = keyed(report.values.index, report.keys)
    is_spread = np.array([bool(key.statistic) for key in keys])
    means = list(report.values.index[~is_spread])
    tables = [values(means)]
    # Rows such as "sd VTTS[car]" stay, since their score intervals are very slow.
    if is_spread.any() and not options.keys() & {"statistic", "relative"}:
        tables.append(report.values[is_spread])
        text = "Medians and standard deviations are by the delta method."
        notes.append(Message("distribution_by_delta_method", text))
    classes = report.classes
    if classes:  # each has its share in the first row
        table = values(means, "class")
        classes = [
            pd.concat([rows[:1], table.loc[number]])
            for number, rows in enumerate(classes, 1)
        ]
    return replace(
        report,
        values=pd.concat(tables),
        classes=classes,
        value_notes=list(dict.fromkeys(notes)) if "method" in options else [],
    )
