"""The mode choice model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from tumodels._base.model import Model
from tumodels._input.arguments import python_arguments
from tumodels._input.source import Source
from tumodels._mode_choice.data.sample import build_sample
from tumodels._mode_choice.family import ChoiceFamily
from tumodels._mode_choice.results import ModeChoiceResults
from tumodels._mode_choice.specification.options import ChoiceOptions


class ModeChoiceModel(Model[ModeChoiceResults]):
    """A multinomial, nested or mixed logit over the modes available on each trip.

    Build it with `from_formula`.

    Attributes
    ----------
    formula : str
        The utility.
    nobs : int
        The number of trips in use.
    """

    _kind, _restore = "mode_choice", ChoiceFamily.restore
    results_class = ModeChoiceResults

    def _adopt(self, family: ChoiceFamily) -> None:
        super()._adopt(family)
        self.formula = family.spec.formula

    @classmethod
    @python_arguments
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        trip: str,
        mode: str,
        time: str | Sequence[str] | None = None,
        cost: str | None = None,
        time_unit: str | None = None,
        available: str | None = None,
        nests: Mapping[str, Sequence[Any]] | None = None,
        fixed: Mapping[str, float] | None = None,
        weights: str | None = None,
        missing: str = "drop",
        person: str | None = None,
        random: Mapping[str, str] | None = None,
        correlated: bool | Sequence[str] = False,
        space: str = "preference",
        scale: str | None = None,
        common_lambda: bool = False,
    ) -> Self:
        """Build the model from a table with a row per trip and mode.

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
            Values to hold, by parameter name.
        weights : str, optional
            Column of survey weights, one per trip; they are scaled to a mean of 1.
        missing : {"drop", "raise"}
            What to do with a trip that lacks a value on an available mode.
        person : str, optional
            Column of who made each trip. The default covariance, the tests and the
            bootstrap then work over people; ``nobs`` still counts trips.
        random : dict, optional
            Terms or coefficients, each mapped to ``"normal"``, ``"lognormal"`` or
            ``"-lognormal"``. A draw belongs to a person, or to a trip if there is no
            `person`. The name stays for the mean, of the log of the size if
            lognormal, and ``sd_<name>`` is added.
        correlated : bool or list of str
            Whether the random coefficients are correlated, or which of them.
        space : {"preference", "money"}
            ``"money"`` makes utility ``scale * (x'b - cost)``, so that the
            coefficients are in money. ``"scale"`` may be a key of `random`.
        scale : str, optional
            A formula such as ``"~ C(source)"``. Utility is multiplied by the
            exponential of its terms, with the coefficients ``scale:<column>``.
        common_lambda : bool
            One parameter, ``lambda``, for all nests.

        Returns
        -------
        ModeChoiceModel

        Raises
        ------
        DataError, SpecificationError
            With the cause, the column, some rows and the remedy.
        """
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
        )
        source = Source.of(data, subset, repeatable=False, spec=spec)
        return cls(ChoiceFamily(*build_sample(spec, source)).checked())

    @property
    def modes(self) -> list[Any]:
        """The modes, in order."""
        return list(self._family.structure.modes)
