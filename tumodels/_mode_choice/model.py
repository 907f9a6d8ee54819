"""The mode choice model."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from tumodels._base.bridge import family_of
from tumodels._base.model import Model
from tumodels._base.results import Results
from tumodels._fit.argument_types import ColumnLike
from tumodels._fit.family import Family
from tumodels._input.arguments import python_arguments
from tumodels._input.arrays import Gathered, terms_of, with_weights
from tumodels._input.rows import Source
from tumodels._mode_choice.data.sample import build_sample
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._mode_choice.outputs import ChoiceOutputs
from tumodels._mode_choice.specification.options import ChoiceOptions


class ModeChoiceResults(ChoiceOutputs, Results):
    r"""A fitted `ModeChoiceModel`.

    Start with ``summary()``. `vtts` and `wtp` value attributes in money, `mode_shares`
    and `rho_squared` measure the fit, and ``scenario`` forecasts a change to the trips.

    Attributes
    ----------
    params : Series
        The free parameters.
    converged : bool
        Whether the search ended at an interior maximum.
    warnings : list of str
        Everything that the fit warned of.

    Notes
    -----
    The estimates maximise the log-likelihood

    .. math:: \ell = \sum_n w_n \log L_n,

    where :math:`w_n` is the survey weight. :math:`L_n` is the probability of a trip's
    chosen mode or, in a mixed logit with ``person=``, of all of a person's choices.

    Examples
    --------
    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(200)
    >>> results = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + C(mode):time + cost", trips,
    ...     trip="trip", mode="mode", time="time", cost="cost",
    ...     time_unit="minutes", person="PeID").fit()
    >>> results.converged, round(float(results.llf))
    (True, -2448)
    """

    model: "ModeChoiceModel"

    @property
    def resid_pearson(self) -> pd.Series:
        """Each row's choice less its probability ``p``, over ``sqrt(p * (1 - p))``."""
        p = self.predict()
        spread = (p * (1 - p)) ** 0.5
        return ((self.model.endog - p) / spread.mask(spread == 0)).rename(
            "resid_pearson"
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The probability of each available row."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The 0/1 choice less the probability, for each available row."""
        return (self.model.endog - self.fittedvalues).rename("resid")


class ModeChoiceModel(Model[ModeChoiceResults]):
    r"""A multinomial, nested or mixed logit over the modes available on each trip.

    Use it to explain which mode people choose, to value travel time savings and other
    attributes in money, and to forecast mode shares. Build it with `from_formula`.

    Parameters
    ----------
    endog, exog : array_like
        The flags of the chosen rows and the attributes, in long format.
    **options
        The keywords of `from_formula`, with values in place of the names of columns.
        ``time`` and ``cost`` name columns of `exog`.

    Attributes
    ----------
    formula : str
        The utility.
    nobs : int
        The number of trips in use.

    Notes
    -----
    Mode :math:`j` has the utility :math:`V_{tj} = x_{tj}'\beta` on trip :math:`t`, plus
    an extreme value error. All sums below are over the available modes.

    **Multinomial logit.** The probability of choosing mode :math:`i` is

    .. math:: P_{ti} = \frac{\exp V_{ti}}{\sum_j \exp V_{tj}}.

    **Nested logit** (``nests=``). For a mode :math:`i` in nest :math:`m`,

    .. math::

        P_{ti} = \frac{\exp(V_{ti} / \lambda_m)}{\exp I_{tm}}
                 \frac{\exp(\lambda_m I_{tm})}{\sum_k \exp(\lambda_k I_{tk})},
        \qquad I_{tk} = \log \sum_{j \in k} \exp(V_{tj} / \lambda_k).

    With every :math:`\lambda_k = 1` this is the multinomial logit.

    **Mixed logit** (``random=``). Person :math:`n` keeps the coefficients
    :math:`\beta_n` on all their trips, and their choices :math:`i_t` have the
    likelihood

    .. math:: L_n = \int \prod_t P_{t i_t}(\beta_n) f(\beta_n) \, d\beta_n.

    A normal coefficient is :math:`b + \sigma e_n` and a lognormal one is
    :math:`\pm\exp(b + \sigma e_n)`, with standard normals :math:`e_n` that may be
    correlated. A uniform or triangular coefficient is :math:`b + \sigma h(e_n)`, where
    :math:`h` gives that shape a variance of 1. It lies within :math:`\sqrt 3 \sigma` or
    :math:`\sqrt 6 \sigma` of :math:`b`. A loguniform is the exponential of a uniform.

    **WTP space** (``space="wtp"``). With the cost :math:`c_{tj}` taken out of
    :math:`x_{tj}`, the coefficients :math:`\omega` are willingness to pay, and the
    scale :math:`s` is the marginal utility of money:

    .. math:: V_{tj} = s \, (x_{tj}'\omega - c_{tj}).

    **Scale formula** (``scale=``). Its terms :math:`v_t` let the variance of the errors
    differ between trips, such as those of two surveys:

    .. math:: V_{tj} = \exp(v_t'\gamma) \, x_{tj}'\beta.

    **Multipliers** (``multipliers=``). These do the same for single terms, and their
    variables :math:`z_{tj}` may differ between modes. With the logs of distance and
    income among them, the :math:`g` of travel time are elasticities of the VTTS:

    .. math:: V_{tj} = \sum_k \beta_k x_{tjk} \exp(z_{tjk}'g_k).

    The parameters have these names in ``params``:

    - :math:`\beta`, :math:`b` and :math:`\omega`: the formula's columns, such as
      ``cost`` and ``C(mode)[T.car]``;
    - :math:`s`: ``scale``;
    - :math:`\gamma`: ``scale:<column>``;
    - :math:`g`: ``mult_<key>:<column>``;
    - :math:`\lambda`: ``lambda_<nest>``, or ``lambda`` with ``common_lambda=True``;
    - :math:`\sigma`: ``sd_<column>``;
    - the correlations of :math:`e_n`: ``rho_<column>_<column>``.

    References
    ----------
    Train, K. E. (2009). *Discrete Choice Methods with Simulation*. Cambridge University
    Press.

    Train, K. and McFadden, D. (1978). The goods/leisure tradeoff and disaggregate work
    trip mode choice models. *Transportation Research* 12(5), 349-353.

    Examples
    --------
    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(200)
    >>> results = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + C(mode):time + cost", trips,
    ...     trip="trip", mode="mode", time="time", cost="cost",
    ...     time_unit="minutes", person="PeID").fit()
    >>> results.params[["C(mode)[car]:time", "cost"]].round(2).to_dict()
    {'C(mode)[car]:time': -0.13, 'cost': -0.76}
    >>> round(float(results.vtts["car"]), 1)  # euros per hour
    10.3
    """

    _kind = "mode_choice"
    _restore = ChoiceFamily.restore
    results_class = ModeChoiceResults

    def __init__(
        self, endog: ArrayLike | Family, exog: ArrayLike | None = None, **options: Any
    ) -> None:
        extras: Mapping[str, float] = {}
        if not isinstance(endog, Family):
            table = Gathered()
            (chosen,) = table.add(endog, "endog", "chosen")
            formula = f"{terms_of([chosen])} ~ {terms_of(table.add(exog, 'exog', 'x'))}"
            options = table.roles(
                options, ["trip", "mode", "available", "weights", "person"]
            )
            options["fixed"], extras = self._split_fixed(options.get("fixed"))
            endog = family_of(
                ModeChoiceModel.from_formula(formula, table.frame, **options)
            )
        super().__init__(endog)
        self._with_fixed_extras(extras)

    def _adopt(self, family: ChoiceFamily) -> None:
        super()._adopt(family)
        self.formula = family.spec.formula

    @classmethod
    @python_arguments
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        subset: ArrayLike | None = None,
        *,
        trip: str,
        mode: str,
        time: str | Sequence[str] | None = None,
        cost: str | None = None,
        time_unit: str | None = None,
        available: str | None = None,
        nests: Mapping[str, Sequence[Hashable]] | None = None,
        fixed: Mapping[str, float] | None = None,
        weights: ColumnLike | None = None,
        missing: str = "drop",
        person: str | None = None,
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        space: str = "preference",
        scale: str | None = None,
        common_lambda: bool = False,
        multipliers: Mapping[str, str] | None = None,
    ) -> Self:
        r"""Build the model from a table with a row per trip and mode.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"chosen ~ C(mode) + C(mode):time + cost"``.
            The intercept goes, and so does the reference mode's column in a term
            such as ``C(mode):income``. The reference is the first level.
        data : DataFrame
            From pandas or polars, in any order; see `long_format`. It is never changed.
        subset : array_like, optional
            A boolean per row, or index labels.
        trip, mode : str
            Columns that identify the trip and the mode.
        time : str or list of str, optional
            Columns of the travel times to value.
        cost : str, optional
            Column of the cost.
        time_unit : {"hours", "minutes"}, optional
            Unit of the travel times; required with `time`.
        available : str, optional
            Column that is 0 for an unavailable mode. An absent row is one too.
        nests : dict, optional
            Modes by the name of their nest, for a nested logit.
        fixed : dict, optional
            Values at which to fix parameters, by parameter name.
        weights : str or array_like, optional
            Survey weights, one per trip, or their column. They get a mean of 1.
        missing : {"drop", "raise"}
            What to do with a trip that lacks a value on an available mode.
        person : str, optional
            Column of who made each trip. The default covariance, the tests and the
            bootstrap then work over people; ``nobs`` still counts trips.
        random : dict, optional
            Terms or coefficients, each mapped to a distribution: ``"normal"``,
            ``"uniform"`` or ``"triangular"``; ``"lognormal"`` or ``"loguniform"`` for a
            positive coefficient; ``"-lognormal"`` or ``"-loguniform"`` for a negative
            one. A draw belongs to a person, or to a trip if there is no `person`. The
            name stays for the mean, and ``sd_<name>`` is the standard deviation. With
            the last four, both are those of the log of the coefficient's size.
        correlated : bool or list of str
            Whether the random coefficients are correlated, or which of them.
        space : {"preference", "wtp"}
            In WTP space, utility is ``scale * (x'b - cost)``, so that the coefficients
            are in money. ``"scale"`` may be a key of `random`. ``"money"`` is another
            name for ``"wtp"``.
        scale : str, optional
            A formula such as ``"~ C(source)"``. Utility is multiplied by the
            exponential of its terms, with the coefficients ``scale:<column>``.
        common_lambda : bool
            One parameter, ``lambda``, for all nests.
        multipliers : dict, optional
            Terms or coefficients, each mapped to a formula such as ``"~ np.log(dist /
            10)"``, whose intercept goes. The term's utility is multiplied by the
            exponential of that formula, with the coefficients ``mult_<key>:<column>``.
            The coefficient of a log is an elasticity.

        Returns
        -------
        ModeChoiceModel

        Raises
        ------
        DataError, SpecificationError
            With the cause, the column, some rows and the remedy.

        Notes
        -----
        The right side of the formula gives the columns :math:`x_{tj}` of the utility
        :math:`V_{tj} = x_{tj}'\beta`. `ModeChoiceModel` has the equations of each
        model, and the names of the parameters.

        Examples
        --------
        A nested logit in WTP space, where ``time`` is in euros per minute:

        >>> import tumodels as tum
        >>> _, trips = tum.datasets.load_example(200)
        >>> model = tum.ModeChoiceModel.from_formula(
        ...     "chosen ~ time + cost", trips, trip="trip", mode="mode", cost="cost",
        ...     nests={"motor": ["car", "pt"]}, space="wtp")
        >>> model.fit().params.index.tolist()
        ['time', 'scale', 'lambda_motor']
        """
        data, weights = with_weights(data, weights)
        fixed, extras = cls._split_fixed(fixed)
        spec = ChoiceOptions.of(
            formula=formula,
            trip=trip,
            mode=mode,
            time=time,
            cost=cost,
            time_unit=time_unit,
            available=available,
            nests=nests,
            fixed=fixed,
            weights=weights,
            missing=missing,
            person=person,
            random=random,
            correlated=correlated,
            space=space,
            scale=scale,
            common_lambda=common_lambda,
            multipliers=multipliers,
        )
        source = Source.of(data, subset, repeatable=False, spec=spec)
        family = ChoiceFamily(*build_sample(spec, source)).checked()
        return cls(family)._with_fixed_extras(extras)  # noqa: SLF001

    @property
    def modes(self) -> list[Hashable]:
        """The modes, in order."""
        return list(self._family.structure.modes)
