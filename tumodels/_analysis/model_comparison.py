"""Several fits in one table: side by side, or tested against each other."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from tumodels._analysis.other_tests import segments_test
from tumodels._arrays import Seed
from tumodels._base.bridge import fit_of, restricted_side, tested_against
from tumodels._base.results import Results, method_options, report, with_values
from tumodels._inference.hypothesis_tests import STATISTIC_NAMES, TESTS, LRTest
from tumodels._input.arguments import python_arguments
from tumodels._messages import Message, require_option, withheld
from tumodels._mode_choice.postestimation.submodel import ChoiceSubmodel
from tumodels._optimisation.progress import tracked
from tumodels._pooling.report import pooled_report
from tumodels._pooling.results import NO_LIKELIHOOD, PooledResults, imputations_of
from tumodels._pooling.values import require_delta
from tumodels._postestimation.comparisons.model_tests import (
    no_test_on_boundary,
    restriction_test,
)
from tumodels._postestimation.summary import caveats, criteria
from tumodels._report.export import ComparisonTable
from tumodels._report.frame import ResultFrame, result_frame, units_note, with_options
from tumodels._report.labels import Labels, Wording
from tumodels._report.notes import for_the_analyst
from tumodels._report.options import OWN_DIGITS, Notes
from tumodels._report.rows import Patterns
from tumodels._report.side_by_side import grouped, side_by_side
from tumodels._report.summary import Report
from tumodels.exceptions import DataError, EstimateWarning, SpecificationError


def _model_names(names: Sequence[str] | None, count: int) -> list[str]:
    """The user's names for some models, or (1), (2), ..."""
    if names is None:
        return [f"({i + 1})" for i in range(count)]
    if isinstance(names, str) or len(names) != count or len(set(names)) != count:
        raise SpecificationError(f"names must be a list of {count} different names.")
    return [str(name) for name in names]


def _segments_table(
    pooled: Any, segments: Sequence[Any], names: Sequence[str] | None, test: str
) -> ResultFrame:
    """The table of `lr_test` for a pooled fit and the fits of its market segments."""
    if len(segments) < 2 or not all(
        isinstance(x, Results) for x in [pooled, *segments]
    ):
        raise SpecificationError(
            "A test of market segments needs the pooled results, and then a list of "
            "the results of two segments or more."
        )
    fit = fit_of(pooled)
    llf, result = segments_test(fit, [fit_of(item) for item in segments], test)
    llfs, counts = (
        np.array([fit.estimates.llf, llf]),
        fit.n_params + np.array([0, result.df]),
    )
    columns = {
        "llf": llfs,
        "n_params": counts,
        "aic": 2 * counts - 2 * llfs,
        "bic": np.log(pooled.nobs) * counts - 2 * llfs,
        "statistic": [np.nan, result.statistic],
        "df": pd.array([None, result.df], dtype="Int64"),
        "pvalue": [np.nan, result.pvalue],
        "adjusted": pd.array([None, result.adjusted], dtype="boolean"),
    }
    index = ["pooled", "by segment"] if names is None else _model_names(names, 2)
    text = f"The {TESTS[test]} test is of equal parameters in {len(segments)} segments."
    notes = [Message("tested_against", text), *result.notes, *caveats(fit, wald=False)]
    headers = {"statistic": f"{STATISTIC_NAMES[test]} statistic"}
    return result_frame(pd.DataFrame(columns, index=index), notes, headers=headers)


@python_arguments
def lr_test(
    *results: Results | Sequence[Results],
    names: Sequence[str] | None = None,
    test: str = "lr",
    labels: Labels = None,
    currency: str | None = None,
    digits: int | None = None,
    notes: Notes = True,
) -> ResultFrame:
    r"""Test each model against the one before it.

    Parameters
    ----------
    *results
        Two or more nested fits on the same rows, from the most restricted to the
        most general. Before a joint model, the first may be the pair
        ``(time_results, mode_results)``. To test market segments, give the pooled fit
        and then a list of the segments' fits, as in ``lr_test(pooled, [women, men])``.
    names : list of str, optional
        A name for each.
    test : {"lr", "score", "wald"}
        The likelihood ratio test, the robust score test, or Wald's with the larger
        model's covariance.
    labels, currency, digits, notes
        How the table prints and exports, as in `summary_table`.

    Returns
    -------
    ResultFrame
        For each model ``llf``, ``n_params``, ``aic`` and ``bic``; from the second
        on, the test's ``statistic``, ``df`` and ``pvalue``, and whether it was
        ``adjusted``.

    Raises
    ------
    SpecificationError
        If the rows or outcomes differ, the order is wrong or a pair is not nested.

    Notes
    -----
    For :math:`q` restrictions :math:`R \theta = r`, each statistic is chi-square on
    :math:`q` degrees of freedom:

    .. math::

        \mathrm{LR} &= 2 (\ell_{\text{full}} - \ell_{\text{restricted}}) \\
        \mathrm{score} &= \left( \sum_n u_n \right)' \left( \sum_n u_n u_n' \right)^{-1}
            \left( \sum_n u_n \right) \\
        \mathrm{Wald} &= (R \hat\theta - r)' (R \Sigma R')^{-1} (R \hat\theta - r)

    Here :math:`u_n` are the efficient scores at the restricted fit, and :math:`\Sigma`
    is the full fit's covariance. The results' ``compare_lr_test`` and
    ``compare_score_test`` say how weights and clusters enter.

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
    >>> table = tum.lr_test(model.fit(), full.fit(), names=["pooled", "by gender"])
    >>> print(table.to_frame()[["n_params", "statistic", "df"]].round(1))
               n_params  statistic    df
    pooled           10        NaN  <NA>
    by gender        11        0.1     1
    """
    if any(isinstance(item, PooledResults) for item in results):
        raise SpecificationError(NO_LIKELIHOOD)
    if len(results) == 2 and isinstance(results[1], list | tuple):
        table = _segments_table(results[0], results[1], names, test)
        table.attrs["notes"] += units_note("", currency)
        return with_options(table, labels, digits, notes)
    if len(results) < 2 or not all(isinstance(item, Results) for item in results[1:]):
        raise SpecificationError(
            "lr_test needs two or more results of fit(), the most restricted first; or "
            "the pooled fit and a list of the fits of its segments."
        )
    first, lines = restricted_side(results[1], results[0])
    fits = [first, *map(fit_of, results[1:])]
    tests = [
        restriction_test(full, inner, test) for inner, full in itertools.pairwise(fits)
    ]
    columns = {
        "llf": [fit.estimates.llf for fit in fits],
        "n_params": [fit.n_params for fit in fits],
        "aic": [criteria(fit)[0] for fit in fits],
        "bic": [criteria(fit)[1] for fit in fits],
        "statistic": [np.nan, *(test.statistic for test in tests)],
        "df": pd.array([None, *(test.df for test in tests)], dtype="Int64"),
        "pvalue": [np.nan, *(test.pvalue for test in tests)],
        "adjusted": pd.array(
            [None, *(test.adjusted for test in tests)], dtype="boolean"
        ),
    }
    how = "" if test == "lr" else f", by the {TESTS[test]} test"
    text = f"Each model is tested against the one above it{how}."
    lines = [Message("tested_against", text), *lines]
    lines += [note for test in tests for note in test.notes]
    if any(test.adjusted for test in tests):
        text = "AIC and BIC are not adjusted, and are only indicative here."
        lines.append(Message("indicative_criteria", text))
    frame = pd.DataFrame(columns, index=_model_names(names, len(fits)))
    shown = list(map(Wording(labels).text, frame.index))
    for note in grouped(shown, [caveats(fit, wald=False) for fit in fits]):
        # This note is about the VoL alone, which the table does not show.
        lines.append(for_the_analyst(note) if note.code == "tied_shares" else note)
    lines = list(dict.fromkeys(lines + units_note("", currency)))
    headers = {"statistic": f"{STATISTIC_NAMES[test]} statistic"}
    return with_options(
        result_frame(frame, lines, headers=headers), labels, digits, notes
    )


def _with_modes(content: Report, fit: Results) -> Report:
    """A report that knows its modes, for a table with a column for each."""
    for submodel in fit_of(fit).submodels:
        if isinstance(submodel, ChoiceSubmodel):
            structure = submodel.structure
            return replace(content, modes=(structure.spec.mode, structure.modes))
    return content


def _test_against_earlier(
    fits: list[Results | PooledResults], position: int, test: str
) -> tuple[list[int], LRTest | Message] | None:
    """The test against the nearest earlier model that is nested, or else a pair.

    If `test` does not hold for those models, the reason stands in its place.
    """
    if isinstance(fits[position], PooledResults):
        return None
    earlier = [i for i in range(position - 1, -1, -1) if isinstance(fits[i], Results)]
    pairs = [[j, i] for i, j in itertools.combinations(earlier, 2)]
    pairs.sort(key=lambda pair: sum(fits[i].df_model for i in pair), reverse=True)
    for members in [*([i] for i in earlier), *pairs]:
        restricted = [cast(Results, fits[i]) for i in members]
        side = restricted if len(members) > 1 else restricted[0]
        with withheld(EstimateWarning):  # the notes tell
            try:
                result = fits[position].compare_lr_test(side)
            except (SpecificationError, DataError):  # not nested, or no data to show it
                continue
            if test == "lr":
                return members, result
            if any(note.code == "chi_bar_square" for note in result.notes):
                return members, no_test_on_boundary(test).brief()
            return members, tested_against(fits[position], side, test)
    return None


@python_arguments
def summary_table(
    results: Results | PooledResults | Iterable[Results | PooledResults],
    names: Sequence[str] | None = None,
    *,
    brackets: str = "se",
    stars: bool = False,
    labels: Mapping[str, str] | None = None,
    order: Sequence[str] | None = None,
    digits: int | None = OWN_DIGITS,
    lr_tests: bool = True,
    currency: str = "money",
    statistic: str = "mean",
    relative: bool = False,
    alpha_beta: bool = False,
    readable: bool = False,
    method: str = "delta",
    nrep: int | None = None,
    seed: Seed = None,
    test: str = "lr",
    notes: Notes = True,
    keep: Patterns = None,
    drop: Patterns = None,
    add_rows: Mapping[str, Any] | None = None,
    by_mode: bool = False,
) -> ComparisonTable:
    r"""Set fitted models side by side, as in Table 1 of Munizaga et al.

    Parameters
    ----------
    results : list of results
        Of any models. A latent class model has a column for each class, and one for
        what they share. The results of `pool` have no log-likelihood and no test.
    names : list of str, optional
        The column headers.
    brackets : {"se", "t", "ci"}
        Show standard errors, t-values or 95% confidence intervals.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01. What cannot be 0 gets no stars: wages,
        shares, standard deviations, lambdas and the logs of lognormal coefficients.
    labels : dict, optional
        New text for columns of the data and their levels, in every row that names them,
        and for whole rows, headers or headings. One dict can serve all tables: a key
        that a table lacks is refused only if it looks misspelt, or is the only key.
    order : list of str, optional
        Rows or headings to put first, in this order. A row stays under its heading.
    digits : int, optional
        Decimals of every number but counts, p-values and t-values in brackets. A number
        that would then read as 0 gets more. Unless it is given, parameters have 3 and
        values of time 2, and very small or large rows get more or fewer.
    lr_tests : bool
        Test each model against the nearest one on its left that is nested in it,
        or a joint model against its two parts.
    currency : str
        The unit of money.
    statistic, relative
        As in ``values_of_time``. A model with no wage has no relative values.
    alpha_beta : bool
        Add ``alpha`` and ``beta``, the normalisation of the older papers.
    readable : bool
        Print ``C(sex)[T.women]:np.log(age)`` as ``sex: women × log(age)`` on the screen
        and in text, CSV and ``to_frame``. The formats for a paper always do.
    method : {"delta", "score", "krinsky-robb", "bootstrap"}
        How the errors, intervals and stars of the values of time are found, as in
        ``values_of_time``. Those of the parameters are always Wald's.
    nrep, seed
        The draws of the last two methods.
    test : {"lr", "score", "wald"}
        The test that `lr_tests` asks for, as in `lr_test`.
    notes : bool or list of str
        False leaves the notes out, and a list replaces them.
    keep, drop : str or list of str, optional
        The only rows to show, and rows to leave out. Give the exact names of rows or of
        headings, in which ``*`` stands for any text. Some rows are shown only if `keep`
        names them, as in ``["*", "BIC", "R-squared*"]``: the measures of fit that
        ``summary`` adds, and the distribution of true expenses.
    add_rows : dict, optional
        Rows of your own for the foot of the table. Each label maps to a list with a
        number or text for each model, or to a dict of those by the models' names.
    by_mode : bool
        Give a model with mode choices a column for each mode, and one for what the
        modes share.

    Returns
    -------
    ComparisonTable
        With ``as_text``, ``as_latex``, ``as_html``, ``as_markdown``, ``as_csv``,
        ``to_docx``, ``to_xlsx`` and ``to_frame``.

    Notes
    -----
    With log-likelihood :math:`\ell`, :math:`k` free parameters and :math:`n`
    observations,

    .. math::

        \mathrm{AIC} = -2 \ell + 2 k, \qquad \mathrm{BIC} = -2 \ell + k \log n

    With :math:`S = 1 + \Phi + \theta_w`, `alpha_beta` adds
    :math:`\alpha = (1 + \theta_w) / 2S` and :math:`\beta = (\Phi + \theta_w) / 2S`.

    References
    ----------
    Munizaga, M., Jara-Díaz, S., Greeven, P. and Bhat, C. (2008). Econometric
    calibration of the joint time assignment-mode choice model. *Transportation Science*
    42(2), 208-219.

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
    >>> table = tum.summary_table([model.fit(), full.fit()], ["pooled", "by gender"])
    >>> "by gender" in table.as_latex()
    True
    """
    fits = list(results) if isinstance(results, Iterable) else [results]
    if not fits or not all(isinstance(fit, Results | PooledResults) for fit in fits):
        raise SpecificationError("summary_table takes a list of results of fit().")
    require_option("brackets", brackets, ("se", "t", "ci"))
    require_option("test", test, TESTS)
    how = method_options(method, nrep, seed)
    require_option("statistic", statistic, ("mean", "median"))

    def report_of(fit: Results) -> Report:
        content = replace(report(fit), parameters=fit_of(fit).layout.parameters)
        if by_mode:
            content = _with_modes(content, fit)
        options = dict(how)
        if relative or statistic != "mean":
            options |= {"statistic": statistic, "relative": relative}
        if relative and not any(key.kind == "wage" for key in content.keys):
            shares = [rows[:1] for rows in content.classes]
            content = replace(content, values=content.values[:0], classes=shares)
        elif options and len(content.values):
            content = with_values(fit, content, stars and bool(how), **options)
        classes = content.classes  # a table for each class, with its share first
        normalised = getattr(fit, "alpha_beta", None) if alpha_beta else None
        if normalised is not None and classes:
            pairs = enumerate(classes, 1)
            classes = [
                pd.concat([rows, normalised.to_frame().loc[k][:2]]) for k, rows in pairs
            ]
            normalised = None
        return replace(content, classes=classes, normalised=normalised)

    if any(isinstance(fit, PooledResults) for fit in fits):
        require_delta(method)
    reports = [
        pooled_report(imputations_of(fit), report_of)
        if isinstance(fit, PooledResults)
        else report_of(fit)
        for fit in fits
    ]
    unit = "share of the mean wage" if relative else f"{currency or 'money'} per hour"
    tested = range(len(fits) if lr_tests else 0)
    tests = [_test_against_earlier(fits, i, test) for i in tracked(tested, "Tests")]
    is_split = len(reports[0].classes) > 1 or reports[0].modes
    return side_by_side(
        reports,
        [""]
        if names is None and len(reports) == 1 and is_split
        else _model_names(names, len(fits)),
        tests,
        test_name=TESTS[test],
        statistic_name=STATISTIC_NAMES[test],
        notes=notes,
        brackets=brackets,
        stars=stars,
        labels=labels,
        order=order,
        keep=keep,
        drop=drop,
        add_rows=add_rows,
        digits=digits,
        readable=readable,
        heading=(
            f"{'Median values' if statistic == 'median' else 'Values'} of time ({unit})"
        ),
    )
