"""Results of the latent class model."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tumodels._arrays import Floats
from tumodels._base.bridge import family_of, fit_of, part_of
from tumodels._base.results import Results
from tumodels._fit.segments import segment_sources, split
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import plain
from tumodels._latent.postestimation import Classes, ClassPart
from tumodels._mode_choice.outputs import ChoiceOutputs
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._report.summary import SHARE
from tumodels._time_use.outputs import TimeOutputs, time_part
from tumodels._time_use.postestimation import tables
from tumodels._time_use.postestimation.part import TimePart


def _classes(results: Results) -> Classes:
    return part_of(results, ClassPart, "latent classes").classes


def _by_class(
    results: Results, table: Callable[[TimePart], ResultFrame]
) -> ResultFrame:
    """A table of the time equations, for each class in turn."""
    time_part(results)
    classes = _classes(results)
    by_class = [table(part) for part in classes.parts]
    frame = pd.concat(
        [class_table.to_frame() for class_table in by_class], keys=classes.labels
    )
    notes = dict.fromkeys(
        note for class_table in by_class for note in class_table.attrs["notes"]
    )
    note = (
        "In each class, people count by their chance of being in it, given their data."
    )
    return result_frame(frame, [note, *notes, *caveats(classes.fit)])


def _profile_rows(values: pd.Series) -> dict[str, Floats]:
    """A number as it is, and anything else as a dummy for each of its values."""
    name, values = values.name, plain(values)
    if pd.api.types.is_numeric_dtype(values.dtype):
        return {str(name): values.to_numpy(float, na_value=np.nan)}
    return {f"{name}: {key[0]}": mask.astype(float) for key, mask in split([values])}


class LatentClassResults(TimeOutputs, ChoiceOutputs, Results):
    r"""A fitted `LatentClassModel`.

    It has the outputs of its model's results. Means, predictions and scenarios
    weight the classes by the membership formula; what is said of one person is given
    their own data. ``by="class"`` splits the values of time.

    Attributes
    ----------
    params : Series
        Each class's own parameters, the common ones, and those of the membership.
    converged : bool
        Whether the search ended at an interior maximum, with no degenerate class.
    warnings : list of str
        Everything that the fit warned of.

    Notes
    -----
    With :math:`\pi_{nk}` the membership probabilities and :math:`N` people of equal
    weight, a mean value of time such as the VoL is

    .. math:: \frac{1}{N} \sum_n \sum_k \pi_{nk} \mathrm{VoL}_{nk}.

    `LatentClassModel` has an example.
    """

    @property
    def class_shares(self) -> pd.Series:
        r"""Each class's share of the people, by the membership formula.

        Notes
        -----
        With the membership probabilities :math:`\pi_{nk}` and survey weights
        :math:`v_n`,

        .. math:: s_k = \sum_n v_n \pi_{nk} / \sum_n v_n.
        """
        shares = [
            table.loc[SHARE, "estimate"] for table in fit_of(self).statistic("classes")
        ]
        return pd.Series(shares, _classes(self).labels, name="share")

    @property
    def class_probabilities(self) -> pd.DataFrame:
        r"""Each person's chance of being in each class, given their data.

        Notes
        -----
        These are the posterior probabilities. With :math:`\pi_{nk}` from the membership
        formula and :math:`L_{nk}` the person's likelihood in class :math:`k`, Bayes'
        rule gives

        .. math:: p_{nk} = \frac{\pi_{nk} L_{nk}}{\sum_j \pi_{nj} L_{nj}}.
        """
        classes, people = _classes(self), family_of(self.model).people
        return pd.DataFrame(
            classes.posterior.T, people.labels, classes.labels, copy=True
        )

    @property
    def entropy(self) -> float:
        r"""How well the data tell people's classes: 1 for surely, 0 for not at all.

        Notes
        -----
        With :math:`p_{nk}` the `class_probabilities` of :math:`N` people in :math:`K`
        classes, the relative entropy is

        .. math:: 1 + \frac{\sum_n \sum_k p_{nk} \log p_{nk}}{N \log K}.

        Survey weights enter the mean over people. It is NaN for one class.
        """
        return fit_of(self).statistic("entropy")

    @python_arguments
    def class_profile(self, columns: Hashable | ArrayLike | None = None) -> ResultFrame:
        """Describe who is in each class.

        Parameters
        ----------
        columns : column name, Series, or a list of them, optional
            By default the columns of the membership, with a time model's outcomes,
            wage and commitments, or a mode model's chosen mode. Of a trip, the chosen
            mode's row counts, and each person's trips count as one.

        Returns
        -------
        ResultFrame
            A column per class, and ``all``: the share of the people, the mean of
            each number, and the share of each category. People count by their
            `class_probabilities`. A missing number is left out of its mean. A
            repeated name gets a prime, as in ``w'``.
        """
        family, classes = family_of(self.model), _classes(self)
        people = family.people
        if columns is None:
            used = [
                *family.membership.variables.columns,
                *family.base.profile_columns(),
            ]
            columns = [
                name for name in dict.fromkeys(used) if name in people.rows.frame
            ]
        weights = np.vstack([classes.posterior, np.ones(len(people.labels))])
        weights *= family.likelihood.weights
        rows = {SHARE: weights.sum(axis=1) / weights[-1].sum()}
        weights = (weights / np.bincount(people.person))[:, people.person]
        for source in segment_sources(columns):
            values = family.inner.sample.rows.lookup(source).iloc[people.row_of_unit]
            if family.base.is_categorical(values.name):
                values = values.astype("category")
            for name, numbers in _profile_rows(values).items():
                known = ~np.isnan(numbers)
                while name in rows:  # pandas gives np.log(w) the name of w
                    name += "'"
                with np.errstate(all="ignore"):
                    rows[name] = weights[:, known] @ numbers[known] / (weights @ known)
        frame = pd.DataFrame.from_dict(rows, "index", columns=[*classes.labels, "all"])
        note = "Means and shares by class; people count by their posterior probability."
        return result_frame(frame, [note, *caveats(classes.fit, errors=False)])

    @property
    def individual_coefficients(self) -> pd.DataFrame:
        r"""The means of the specific parameters, given each person's data.

        Notes
        -----
        With :math:`p_{nk}` the `class_probabilities`,

        .. math:: \bar\beta_n = \sum_k p_{nk} \beta_k.
        """
        family, classes = family_of(self.model), _classes(self)
        table = pd.DataFrame(
            classes.params, classes.labels, family.inner.identity.layout.names
        )
        return self.class_probabilities @ table[family.specific]

    @property
    def fittedvalues(self) -> pd.DataFrame | pd.Series:
        """The predicted allocations, or the probability of each available row."""
        return self.predict()

    @property
    def resid(self) -> pd.DataFrame | pd.Series:
        """The outcomes less the `fittedvalues`."""
        gaps = -(self.fittedvalues - self.model.endog)
        return gaps.rename("resid") if gaps.ndim == 1 else gaps

    @property
    def alpha_beta(self) -> ResultFrame:
        """By class, the estimates as Jara-Díaz and Guevara (2003) normalise them."""
        return _by_class(self, tables.alpha_beta)

    @property
    def remainder_shares(self) -> ResultFrame:
        """By class, the exponents of the activity and the expense left out."""
        return _by_class(self, tables.remainder_shares)

    def diagnostics(self) -> ResultFrame:
        """Describe the residuals of each equation, in each class.

        Returns
        -------
        ResultFrame
            As for the time model. The tests take the posterior as known.
        """
        return _by_class(self, tables.diagnostics)
