"""The latent class model, and its results."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tumodels._arrays import Floats, Seed
from tumodels._base.bridge import family_of, fit_of, model_of, submodel_of
from tumodels._base.model import Model
from tumodels._base.results import Results
from tumodels._fit.argument_types import Predicted
from tumodels._fit.segments import segment_sources, split
from tumodels._input.arguments import python_arguments
from tumodels._input.frames import plain
from tumodels._input.rows import user_scope
from tumodels._latent.family import LatentFamily
from tumodels._latent.postestimation import Classes, ClassSubmodel
from tumodels._messages import Message, require_count
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._mode_choice.outputs import ChoiceOutputs
from tumodels._postestimation.summary import caveats
from tumodels._report.frame import ResultFrame, result_frame
from tumodels._report.summary import SHARE
from tumodels._time_use.model import TimeAssignmentModel
from tumodels._time_use.outputs import TimeOutputs, time_submodel
from tumodels._time_use.postestimation import tables
from tumodels._time_use.postestimation.submodel import TimeSubmodel
from tumodels.exceptions import SpecificationError


def _classes(results: Results) -> Classes:
    classes = submodel_of(results, ClassSubmodel, "latent classes").classes
    classes.require_posterior()
    return classes


def _by_class(
    results: Results, table: Callable[[TimeSubmodel], ResultFrame]
) -> ResultFrame:
    """A table of the time equations, for each class in turn."""
    time_submodel(results)
    classes = _classes(results)
    by_class = [table(submodel) for submodel in classes.submodels]
    frame = pd.concat(
        [class_table.to_frame() for class_table in by_class], keys=classes.labels
    )
    notes = dict.fromkeys(
        note for class_table in by_class for note in class_table.attrs["notes"]
    )
    note = Message(
        "weighted_by_posterior",
        "In each class, people count by their chance of being in it, given their data.",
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

    model: "LatentClassModel"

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
        fit_of(self).family.require_parent_likelihood("The entropy")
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
        note = Message(
            "weighted_by_posterior",
            "Means and shares by class; people count by their posterior probability.",
        )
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
    def fittedvalues(self) -> Predicted:  # type: ignore[override]
        """The predicted allocations, or the probability of each available row."""
        return self.predict()

    @property
    def resid(self) -> Predicted:  # type: ignore[override]
        """The outcomes less the `fittedvalues`."""
        gaps = -(self.fittedvalues - self.model.endog)
        return gaps.rename("resid") if gaps.ndim == 1 else gaps

    @property
    def resid_pearson(self) -> NoReturn:  # type: ignore[override]
        """Not available: each class has its own standard deviations."""
        raise SpecificationError(
            "Each class has standard deviations of its own, so residuals cannot be "
            "standardised. Use resid, or diagnostics()."
        )

    @property
    def alpha_beta(self) -> ResultFrame:  # type: ignore[override]
        """By class, the estimates as Jara-Díaz and Guevara (2003) normalise them."""
        return _by_class(self, tables.alpha_beta)

    @property
    def remainder_shares(self) -> ResultFrame:  # type: ignore[override]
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


def _refusal(model: object) -> str:
    """Why a model cannot have latent classes; empty if it can."""
    if isinstance(model, ModeChoiceModel):
        spec = family_of(model).spec
        if spec.random:
            return (
                "A model with random= cannot have latent classes, which are another "
                "account of the same differences. Build it without random=."
            )
        if spec.person is None:
            return (
                "A class belongs to a person, so the mode model must know who made "
                "each trip. Build it with person=."
            )
    elif isinstance(model, Model) and not isinstance(model, TimeAssignmentModel):
        return (
            f"A {type(model).__name__} cannot have latent classes: it accounts for the "
            "differences between people in its own way. Give a time or a mode model."
        )
    elif not isinstance(model, Model):
        return (
            "Give a TimeAssignmentModel or a ModeChoiceModel; for fitted results, pass "
            "results.model."
        )
    return ""


class LatentClassModel(Model[LatentClassResults]):
    r"""A mixture of classes of people, each with parameters of its own.

    Use it to find groups that value time differently, where no column of the data says
    who is in which. `compare_classes` helps to choose their number.

    Parameters
    ----------
    model : TimeAssignmentModel or ModeChoiceModel
        What each class follows. A mode model needs ``person``, and no ``random``.
    classes : int
        The number of classes. A fit numbers them by size, the largest first.
    membership : str
        A formula of people's traits, such as ``"~ C(gender) + age"``, for a logit
        with class 1 as its reference. Its parameters are ``class[2]`` and
        ``class[2]:<column>``.
    specific : list of str or "all", optional
        The parameters or terms that differ by class, and are then named
        ``<name>[1]``, ``<name>[2]``. By default a time model's preferences with their
        interactions, and all of a mode model's. What the base model fixes is common.
    fixed : dict, optional
        Values at which to fix parameters of single classes, as in ``{"time[2]": 0}``.
        Such a class keeps its number, whatever its size.

    Attributes
    ----------
    classes, membership, specific
        As above; `specific` lists the parameters by name.
    base_model : TimeAssignmentModel or ModeChoiceModel
        The model with no classes.
    nobs : int
        As in that model: its people, or its trips.

    Notes
    -----
    Let :math:`L_n(\beta_k)` be the likelihood of person :math:`n` in the base model at
    the parameters of class :math:`k`: the density of their week, or the product of the
    probabilities of all their trips. With their traits :math:`x_n` and :math:`\gamma_1
    = 0`, the log-likelihood is

    .. math::

        \sum_n \log \sum_k \pi_{nk} L_n(\beta_k), \qquad
        \pi_{nk} = \frac{\exp(x_n' \gamma_k)}{\sum_j \exp(x_n' \gamma_j)}.

    ``params`` has each class's specific parameters, as in ``Phi[1]`` and ``Phi[2]``;
    then the common ones, under the base model's names; then :math:`\gamma_k`, as
    ``class[k]`` and ``class[k]:<column>``.

    The likelihood usually has several local maxima, so `fit` searches from many starts.

    References
    ----------
    The method is the standard finite mixture. For the base model of time use, see:

    Jara-Díaz, S. (2020). Transport and time use: the values of leisure, work and
    travel. *Transport Policy*. doi:10.1016/j.tranpol.2019.12.001.

    Examples
    --------
    Two classes of travellers, with their own constants for the modes:

    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(60, heterogeneous=True)
    >>> model = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + time + cost", trips, trip="trip", mode="mode",
    ...     person="PeID",
    ... )
    >>> results = tum.LatentClassModel(model, 2, specific=["C(mode)"]).fit()
    >>> list(results.params.index[-3:])
    ['time', 'cost', 'class[2]']
    >>> print(results.class_shares.round(2).tolist())
    [0.59, 0.41]
    """

    _kind = "latent_class"
    _restore = LatentFamily.restore
    results_class = LatentClassResults

    @python_arguments
    def __init__(
        self,
        model: TimeAssignmentModel | ModeChoiceModel,
        classes: int = 2,
        *,
        membership: str = "~ 1",
        specific: str | Sequence[str] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        if refusal := _refusal(model):
            raise SpecificationError(refusal)
        require_count("classes", classes, 1)
        inner = family_of(model)
        scope, fixed = user_scope(), {} if fixed is None else dict(fixed)
        super().__init__(
            LatentFamily.of(inner, int(classes), membership, specific, fixed, scope)
        )

    def _adopt(self, family: LatentFamily) -> None:
        super()._adopt(family)
        self.base_model = model_of(family.inner)
        self.classes = family.identity.classes
        self.membership = family.membership.formula
        self.specific = list(family.specific)

    @classmethod
    def from_formula(cls, *args: object, **kwargs: object) -> NoReturn:
        """Not available: the classes are built on another model."""
        raise NotImplementedError(
            "Build a time or a mode model with from_formula(), and pass it to "
            "LatentClassModel(model, classes)."
        )

    @python_arguments
    def fit(  # type: ignore[override]
        self,
        start_params: ArrayLike | Mapping[str, float] | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_starts: int | None = None,
        seed: Seed = 0,
        n_jobs: int = 1,
        **options: Any,
    ) -> LatentClassResults:
        """Estimate the model by maximum likelihood, from several starts.

        Parameters
        ----------
        start_params, method, maxiter, disp, cov_type, cov_kwds, n_jobs, **options
            As in `TimeAssignmentModel.fit`.
        n_starts : int, optional
            By default 6 for each class, and up to 24 more if they reach different
            maxima; or 1 with `start_params`.
        seed : int or Generator, optional
            Seed of the starts. By default they are the same on every run.

        Returns
        -------
        LatentClassResults
            The highest maximum with no class that is empty, tiny or a copy. If no
            start finds one, it warns and sets ``converged`` to False.
        """
        given = start_params, method, maxiter, disp, cov_type, cov_kwds
        seed = 0 if seed is None else seed
        return super().fit(*given, n_starts, seed, n_jobs, **options)
