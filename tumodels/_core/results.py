"""The base of the three results classes."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, HessianInversionWarning

from tumodels._core.arrays import Floats, Seed
from tumodels._core.covariance import delta_errors
from tumodels._core.estimates import Estimates
from tumodels._core.leverage import deciding_units
from tumodels._core.linalg import inverse
from tumodels._core.lr import LRTest, lr_test_of
from tumodels._core.messages import counted, headline, warn
from tumodels._core.model import Model
from tumodels._core.parameters import MODE_CHOICE, PREFERENCES
from tumodels._core.persistence import Persistence
from tumodels._core.prediction import Prediction
from tumodels._core.rows import Rows
from tumodels._core.scenario import Scenarios
from tumodels._core.summary import summary_document
from tumodels._core.value_plots import ValuePlots
from tumodels._tables.export import ModelSummary
from tumodels.exceptions import (
    DataError,
    DataWarning,
    EstimateWarning,
    SpecificationError,
)

Doubt = tuple[type[Warning], str]

_FEW_CLUSTERS = 30
_SANDWICH_GAP = 1.3


class Results(Scenarios, ValuePlots, Persistence):
    """What the results of the three models have in common."""

    # What the summary and the headline values need, kept when the data goes.
    _KEPT: ClassVar[tuple[str, ...]] = (
        "llnull",
        "_values",
        "_facts",
        "_statistics",
        "_notes",
        "_asides",
        "_sandwich_gap",
    )
    _raised: list[Doubt]

    @classmethod
    def _of(cls, model: Model, estimates: Estimates, doubts: list[Doubt]) -> Self:
        """Results with their covariance, and everything that is in doubt."""
        params = model.reduceparams(estimates.params)
        covariance = estimates.sampling.covariance(
            estimates.hessian, lambda: model.score_obs(params).T
        )
        results = cls(model, estimates, covariance)
        about_data: list[Doubt] = [(DataWarning, t) for t in model._data_warnings()]
        with np.errstate(all="ignore"):
            results._raised = about_data + doubts + results._doubts()
        results.warnings = [text for _, text in results._raised]
        return results

    def _announced(self, convergence: bool = True) -> Self:
        for category, text in self._raised:
            if category is ConvergenceWarning and not convergence:
                continue
            # Published values need not be near our maximum; the summary tells.
            evaluated = self._estimates.status == "evaluated"
            if not (evaluated and category is HessianInversionWarning):
                warn(text, category)
        return self

    def _doubts(self) -> list[Doubt]:
        """Reasons to distrust the estimates; each kind of results adds its own."""
        doubts: list[Doubt] = []
        if np.isnan(self._covariance).any():
            text = (
                "The likelihood is not concave here, so there are no standard errors. "
                "They are given as NaN."
            )
            doubts.append((HessianInversionWarning, text))
        elif (self._covariance.diagonal() < 0).any():
            text = (
                "The two-way clusters give some parameters a negative variance. It is "
                "shown as NaN. Cluster on one of the two columns."
            )
            doubts.append((EstimateWarning, text))
        if self.cov_type == "nonrobust" and self.model._pseudo:
            text = (
                f"Nonrobust standard errors are not valid with {self.model._pseudo}. "
                'Use cov_type="HC0" or "cluster".'
            )
            doubts.append((EstimateWarning, text))
        clusters = self._estimates.sampling.n_clusters
        if clusters and clusters <= self.df_model:
            text = (
                f"{clusters} clusters cannot give a full covariance for "
                f"{self.df_model} parameters. So the standard errors are unreliable."
            )
            doubts.append((EstimateWarning, text))
        return doubts + [(EstimateWarning, text) for text in self._deciding_rows()]

    def _deciding_rows(self) -> list[str]:
        layout, likelihood, params = (
            self.model._layout,
            self.model._likelihood,
            self._estimates.params,
        )
        if not self.converged:
            return []
        watched = [
            i
            for i in layout.free
            if layout.parameters[i].block in (PREFERENCES, MODE_CHOICE)
        ]
        scores = likelihood.scores(params) * likelihood.weights
        found = deciding_units(likelihood, params, layout.free, scores, watched)
        if found is None:
            return []
        position, units, value = found
        return [
            f"{layout.names[position]} rests on "
            f"{counted(len(units), *self.model._unit)}. "
            f"Without them ({self.model._unit_names(units)}) it is {value:.3g}, not "
            f"{params[position]:.3g}. Check their rows for codes and slips."
        ]

    def _caveats(self, errors: bool = True) -> list[str]:
        """A line for each doubt, under a table that has standard errors or has none."""
        asides = self._asides + self._sandwich_gap * errors
        lines = [f"Warning: {headline(text)}" for text in self.warnings]
        return lines + [f"Note: {headline(text)}" for text in asides]

    @cached_property
    def _asides(self) -> list[str]:
        return self._own_asides()

    def _own_asides(self) -> list[str]:
        """Doubts that real data nearly always raise, so that they are no warnings."""
        return []

    def _table_notes(self) -> list[str]:
        """What a table of the parameters must not be printed without."""
        stated = self._estimates.status == "evaluated"
        return ["Stated values, not estimates."] * stated + self._caveats()

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct points where the searches ended, highest first.

        Beside the parameters stand ``llf``, the number of ``starts`` that led there,
        the ``status``, and whether it was ``chosen`` as the result.
        """
        columns = ["llf", "starts", "status", "chosen", *self._names]
        return pd.DataFrame(self._estimates.optima, columns=columns)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with constants alone: mean outcomes and mode constants."""
        return self.model._null_fit(self.model._likelihood.weights)

    @property
    def prsquared(self) -> float:
        """McFadden's ``1 - llf / llnull``; for durations it depends on their unit."""
        return 1 - self.llf / self.llnull if self.llnull else np.nan

    def _prepared(
        self, data: Any, **options: Any
    ) -> tuple[Callable[[Floats], Floats], Any]:
        """Predictions as a function of the parameters, and how to label them."""
        if "exog" in options:
            data = options.pop("exog")
        if not options.pop("transform", True):
            raise NotImplementedError("Prediction needs a table; leave transform=True.")
        return self.model._predictor(data, **options)

    def predict(self, data: Any = None, **options: Any) -> Any:
        """Predict allocations or choice probabilities.

        Parameters
        ----------
        data : DataFrame, optional
            New rows, with the model's explanatory columns; by default, the rows of
            the fit. statsmodels' name for it, ``exog``, works too.
        **options
            For a joint model, ``which="allocations"`` or ``"probabilities"``; the
            default is allocations, unless `data` is a table of trips.

        Returns
        -------
        DataFrame or Series
            A column per equation, or each row's probability, on the index of the
            data. Rows that cannot be predicted get NaN, with a warning.
        """
        predictor, label = self._prepared(data, **options)
        return label(predictor(self._estimates.params))

    def get_prediction(
        self,
        data: Any = None,
        *,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
        **options: Any,
    ) -> Prediction:
        """Predict, with delta-method errors for the predicted means.

        Parameters
        ----------
        data, **options
            As in `predict`.
        average : bool
            Give the mean over the rows that have a prediction instead, under the
            model's survey weights.
        agg_weights : Series or array_like, optional
            Other weights for that mean.
        row_labels : array_like, optional
            Replaces the index.

        Returns
        -------
        Prediction
            With ``predicted``, ``se``, ``conf_int()`` and ``summary_frame()``.
        """
        if options.get("which") == "mean":
            del options["which"]
        predictor, label = self._prepared(data, **options)
        predicted = label(predictor(self._estimates.params))
        gradient = self._gradient(predictor)
        if average:
            data = options.pop("exog", data)
            if agg_weights is None:
                agg_weights = self.model._row_weights(data, **options)
            rows = Rows.all_of(pd.DataFrame(index=predicted.index))
            known = (
                np.asarray(predicted.notna()).reshape(len(predicted), -1).all(axis=1)
            )
            weights = rows.lookup(agg_weights).to_numpy(float)[known]
            if not (weights >= 0).all() or not weights.any():
                raise DataError(
                    "The weights of a mean must be numbers, none negative and not all "
                    "0."
                )
            gradient = np.average(gradient[known], 0, weights)[None]
            mean = np.average(predicted[known], 0, weights)
            predicted = predicted[known].iloc[:1].set_axis(["mean"]) * 0 + mean
        elif agg_weights is not None:
            warn("agg_weights does nothing without average=True.", DataWarning)
        if row_labels is not None:
            predicted = predicted.set_axis(row_labels)
        return Prediction(
            predicted, delta_errors(gradient, self._covariance), self._caveats()
        )

    def simulate(self, seed: Seed = None) -> Any:
        """Draw new outcomes at the estimates. See `tumodels.simulate`."""
        return self.model.simulate(self.params, seed)

    def compare_lr_test(self, restricted: Any) -> LRTest:
        """Test a restricted model against this one.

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
        """
        return lr_test_of(self, restricted)

    def _restricted_side(self, restricted: Any) -> tuple["Results", list[str]]:
        """The results to test against, and notes on how they came about."""
        if not isinstance(restricted, Results):
            raise SpecificationError(
                "An LR test compares results of fit(); only a joint model can be "
                f"tested against a pair. Got a {type(restricted).__name__}."
            )
        return restricted, []

    def _lr_notes(self, restricted: "Results") -> list[str]:
        return []

    def _adjustment_reason(self) -> str:
        clustered = ["clusters"] * (self._estimates.sampling.clusters is not None)
        return " and ".join(filter(None, [self.model._pseudo, *clustered]))

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        currency: str = "money",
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

        Returns
        -------
        Summary
            Prints in 88 columns, shows in notebooks, and has ``as_text``,
            ``as_latex``, ``as_html``, ``as_markdown`` and ``as_csv``.
        """
        if xname is not None and len(xname) != self.df_model:
            raise SpecificationError(f"xname must hold {self.df_model} names.")
        return ModelSummary(
            summary_document(self, yname, xname, title, alpha, currency)
        )

    @cached_property
    def _facts(self) -> list[tuple[str, str]]:
        """The lines at the top of the summary."""
        return list(self.model._facts().items())

    @cached_property
    def _statistics(self) -> list[tuple[str, float]]:
        return [
            ("Log-likelihood", self.llf),
            ("Log-likelihood, constants only", self.llnull),
            ("Parameters", self.df_model),
            ("AIC", self.aic),
            ("BIC", self.bic),
            *self._own_statistics(),
        ]

    def _own_statistics(self) -> list[tuple[str, float]]:
        return []

    @cached_property
    def _notes(self) -> list[str]:
        notes = self._own_notes()
        if self._estimates.status == "evaluated":
            notes.append(
                "These values were stated, not estimated. Their standard errors come "
                "from this sample's likelihood, not from their source."
            )
        if self.model._pseudo:
            notes.append(
                f"With {self.model._pseudo} the objective is not a true likelihood: "
                "LR tests are adjusted, and AIC and BIC are only indicative."
            )
        clusters = self._estimates.sampling.n_clusters
        if clusters and clusters < _FEW_CLUSTERS:
            notes.append(f"With only {clusters} clusters, the errors tend to be small.")
        return self._sandwich_gap + self._asides + notes

    def _own_notes(self) -> list[str]:
        return []

    @cached_property
    def _sandwich_gap(self) -> list[str]:
        if self.cov_type != "nonrobust" or not self.converged or not len(self._values):
            return []
        table, index = self._value_table(None)
        gradient = self._gradient(table.estimates)
        plain = delta_errors(gradient, inverse(-self._estimates.hessian))
        robust = delta_errors(gradient, self.covjhj)
        noise = 1e-7 * self._values["estimate"].abs().max()
        for label, small, large in zip(index, plain, robust, strict=True):
            if large > _SANDWICH_GAP * small > noise:
                return [
                    f"{label}'s error is {small:.3g} from the Hessian but {large:.3g} "
                    "from "
                    "the sandwich. The errors do not behave as the model assumes. "
                    "Prefer "
                    'fit(cov_type="HC0").'
                ]
        return []
