"""The latent class model."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from numpy.typing import ArrayLike

from tumodels._arrays import Seed
from tumodels._base.bridge import family_of, model_of
from tumodels._base.model import Model
from tumodels._input.arguments import python_arguments
from tumodels._input.source import user_scope
from tumodels._latent.family import LatentFamily
from tumodels._latent.results import LatentClassResults
from tumodels._messages import require_count
from tumodels._mode_choice.model import ModeChoiceModel
from tumodels._time_use.model import TimeAssignmentModel
from tumodels.exceptions import SpecificationError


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
