"""The mode choices at a fit, in any model that has them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import Distribution, Fit, Quantity, Submodel, require_data
from tumodels._inference.delta_method import delta_errors
from tumodels._integration.likelihood import IntegratedLikelihood
from tumodels._integration.quadrature import NEGLIGIBLE_ERROR, integration_error
from tumodels._messages import Message, counted, listed
from tumodels._mode_choice.likelihood.fixed_coefficients import ChoiceLikelihood
from tumodels._mode_choice.postestimation.demand import Demand
from tumodels._mode_choice.postestimation.fit_warnings import (
    runaway_causes,
    wrong_costs,
    wrong_times,
)
from tumodels._mode_choice.postestimation.marginal_utilities import MarginalUtilities
from tumodels._mode_choice.postestimation.valued_trips import ValuedTrips, description
from tumodels._mode_choice.postestimation.willingness_to_pay import (
    DesignDerivative,
    WillingnessToPay,
)
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._postestimation.value_table import ValueTable
from tumodels.exceptions import SpecificationError


@dataclass(frozen=True)
class WeightedTrips:
    """The last stage of the trips: the fit's `Demand`, as a whole model counts it.

    `units` has each trip's unit, `labels` gives the units' ids, and `likelihood` has
    the trips' weights. In a model whose shares are those of people, `by_person` has the
    weights under which each person's trips count as one. `valued` says which trips a
    VTTS is averaged over.
    """

    demand: Demand
    likelihood: ChoiceLikelihood
    units: Ints
    labels: Callable[[], pd.Index]
    by_person: Floats | None = None
    valued: ValuedTrips = "available"


@dataclass(frozen=True)
class _Spanned(Distribution):
    """A `WillingnessToPay` as a `Distribution` in the whole model's parameters.

    `select` takes the parameters of the utility from those of the whole model.
    """

    ratio: WillingnessToPay
    select: Callable[[Floats], Floats]
    has_mean: bool

    def squares(self, params: Floats) -> Floats:
        return self.ratio.moment(self.select(params), 2)

    def below(self, params: Floats, value: float) -> Floats:
        return self.ratio.below(self.select(params), value)

    def quantile(self, params: Floats, shares: Floats, level: float) -> float:
        return self.ratio.quantile(self.select(params), shares, level)

    def draw(self, params: Floats, rng: np.random.Generator) -> Floats:
        return self.ratio.draw(self.select(params), rng)


@dataclass(frozen=True)
class ChoiceSubmodel(Submodel):
    """The mode choices of a fit: values of travel time savings and measures of fit.

    `span` is where the utility's parameters stand among the model's. Where those do not
    describe the people as a whole, `marginal` gives the ones that do.
    """

    fit: Fit
    structure: ChoiceStructure
    span: slice
    data: WeightedTrips | None
    marginal: Callable[[Floats], Floats] | None = field(default=None, kw_only=True)

    def select(self, params: Floats) -> Floats:
        """The parameters of the utility, from those of the whole model."""
        return params[self.span] if self.marginal is None else self.marginal(params)

    @property
    def weighted_trips(self) -> WeightedTrips:
        """The trips, or an error that says where they went."""
        return require_data(self.data)

    @property
    def demand(self) -> Demand:
        """The trips of the fit, with no scenario applied."""
        return self.weighted_trips.demand

    @property
    def weights(self) -> Floats:
        """Each trip's weight in the likelihood."""
        return self.weighted_trips.likelihood.weights

    @property
    def share_weights(self) -> Floats:
        """Each trip's weight in the mode shares and the hit rate."""
        by_person = self.weighted_trips.by_person
        return self.weights if by_person is None else by_person

    @property
    def params(self) -> Floats:
        """The estimates of the utility."""
        return self.select(self.fit.params)

    @property
    def coefficients(self) -> Floats:
        """The coefficients, with each random one at its median."""
        return self.structure.utility.design_coefficients(self.params)

    @property
    def mixture(self) -> IntegratedLikelihood:
        """The likelihood of a model with random coefficients."""
        self.fit.family.require_parent_likelihood("What a person's own choices show")
        if not self.structure.spec.random:
            raise SpecificationError(
                "This model has no random coefficients. Name some with random=."
            )
        return cast(IntegratedLikelihood, self.fit.observations.likelihood)

    @property
    def marginal_utilities(self) -> MarginalUtilities:
        """The marginal utilities on the trips that values are averaged over."""
        valued = self.weighted_trips.valued
        trips = self.demand if isinstance(valued, str) else valued
        return trips.marginal_utilities

    def quantity(
        self, kind: str, ratio: WillingnessToPay, mode: int, component: Hashable
    ) -> Quantity:
        """A ratio on one mode's trips, as a value of the fit."""
        valued, rows = self.weighted_trips.valued, ratio.top.rows
        if isinstance(valued, str):
            members = self.demand.sample.trips.trip[rows]
            units = self.weighted_trips.units[members]
            weights = self.fit.observations.likelihood.weights[units]
            if valued == "chosen":
                weights = weights * self.demand.sample.endog[rows]
        else:  # reference trips are no part of the sample
            members, units, weights = rows, np.zeros_like(rows), valued.weights[rows]
        has_mean = ratio.has_mean(self.params)
        compute = ratio.moment if has_mean else ratio.central
        lowest, highest = ratio.limits if ratio.is_random else (-np.inf, np.inf)
        return Quantity(
            kind,
            lambda params: compute(self.select(params)),
            weights,
            members,
            units,
            self.marginal_utilities.alternatives.modes[mode],
            component,
            _Spanned(ratio, self.select, has_mean) if ratio.is_random else None,
            lowest=lowest,
            highest=highest,
            over=description(valued),
            is_sampled=isinstance(valued, str),
        )

    def quantities(self, at: str) -> list[Quantity]:
        """Each mode's VTTS."""
        marginal_utilities = self.marginal_utilities
        return [
            self.quantity("VTTS", ratio, mode, marginal_utilities.component(name))
            for (mode, name), ratio in marginal_utilities.vtts.items()
        ]

    def _vtts(self) -> dict[tuple[Hashable, Hashable], float]:
        quantities = self.quantities("predicted")
        means = ValueTable.build(quantities).estimates(self.fit.params).tolist()
        return {
            (q.mode, q.component): v for q, v in zip(quantities, means, strict=True)
        }

    def probabilities(self) -> Floats:
        """The choice probabilities at the estimates, by mode and trip."""
        return self.demand.probabilities(self.params)

    def hits(self) -> Floats:
        """1 where the chosen mode is the most probable; a tie shares the hit."""
        probabilities = self.probabilities()
        best = probabilities == probabilities.max(axis=0)
        return best[self.demand.sample.chosen, np.arange(best.shape[1])] / best.sum(
            axis=0
        )

    def llf(self) -> float:
        """The log-likelihood of the choices."""
        if self.structure.spec.random:
            return float(self.mixture.integrals(self.fit.params) @ self.mixture.weights)
        return self.weighted_trips.likelihood.value(self.params)

    def _rho_squared(self) -> float:
        return float(1 + self.llf() / (np.log(self.demand.trips.sizes) @ self.weights))

    def _no_value(self) -> str:
        spec = self.structure.spec
        if not spec.time or spec.cost is None:
            lacking = {"time=": not spec.time, "cost=": spec.cost is None}
            arguments = " and ".join(name for name, lacks in lacking.items() if lacks)
            return (
                "A value of time needs a time and a cost in the formula. Name their "
                f"columns with {arguments} when you build the model."
            )
        refusals = {} if self.data is None else self.demand.marginal_utilities.refusals
        return " ".join(refusals.values()) or (
            "No mode has a value of time, since none has a utility that is known to "
            "depend on both the time and the cost."
        )

    def statistics(self) -> dict[str, Callable[[], Any]]:
        """The mean VTTS, or why there is none, and the measures of fit."""
        values: dict[str, Callable[[], Any]] = {
            "vtts": self._vtts,
            "no_value": self._no_value,
        }
        if self.fit.family.has_own_likelihood:
            return values
        return values | {
            "hit_rate": lambda: float(
                np.average(self.hits(), weights=self.share_weights)
            ),
            "rho_squared": self._rho_squared,
        }

    def fit_measures(self) -> list[tuple[str, float]]:
        """Rho-squared and the hit rate, if the probabilities are the built-in ones."""
        if self.fit.family.has_own_likelihood:
            return []
        return [
            ("Rho-squared against equal shares", self.fit.statistic("rho_squared")),
            ("Hit rate", self.fit.statistic("hit_rate")),
        ]

    def diagnostic_notes(self) -> list[Message]:
        """Notes on the lambdas that lie outside (0, 1]."""
        structure = self.structure
        notes = []
        for position in np.unique(structure.utility.of_lambdas):
            name = structure.layout.names[position]
            value = self.params[position]
            if not 0 < value <= 1:
                notes.append(
                    Message(
                        "lambda_out_of_range",
                        f"{name} = {value:.3f} lies outside (0, 1].",
                        "So the nest does not agree with utility maximisation for all "
                        "attribute values.",
                        subject=name,
                    )
                )
        return notes

    def notes(self) -> list[Message]:
        """Columns and trips that were left out."""
        structure = self.structure
        notes = structure.omitted.notes(structure.encoder, structure.spec.mode)
        marginal_utilities = self.demand.marginal_utilities
        reason = "utility does not depend on the cost"
        if structure.spec.multipliers:
            reason += ", or a multiplier is undefined"
        if any(map(structure.omitted.encoder.using, marginal_utilities.kinds.roles)):
            reason += ", or a coefficient is left out"
        for (mode, _), ratio in marginal_utilities.vtts.items():
            if count := len(marginal_utilities.rows[mode]) - len(ratio.top.rows):
                notes.append(
                    Message(
                        "trips_without_vtts",
                        f"The VTTS of {structure.modes[mode]} leaves out "
                        f"{counted(count, 'trip')} on which {reason}.",
                        subject=str(structure.modes[mode]),
                    )
                )
        notes = list(dict.fromkeys(notes))
        valued = {structure.modes[mode] for mode, _ in marginal_utilities.vtts}
        opt_outs = marginal_utilities.kinds.opt_outs
        unvalued = [m for m in structure.modes if m not in valued and m not in opt_outs]
        if valued and opt_outs:
            notes.append(
                Message(
                    "opt_out_without_value",
                    f"No VTTS for {listed(opt_outs, 20)}: an alternative whose time "
                    "and cost are 0 on every row is an opt-out.",
                )
            )
        if valued and unvalued and not marginal_utilities.refusals:
            notes.append(
                Message(
                    "mode_without_vtts",
                    f"No VTTS for {listed(unvalued, 20)}: the utility does not depend "
                    "on both time and cost there, as far as the data can tell.",
                )
            )
        notes += [
            why.about(f"No VTTS from {name!r}")
            for name, why in marginal_utilities.refusals.items()
        ]
        return notes + self.table_notes()

    def prediction_notes(self) -> list[Message]:
        """A note on the integration error of the mode shares, if it is over 0.1%."""
        if not self.structure.spec.random:
            return []

        def log_shares() -> Floats:
            return np.log(self.probabilities() @ self.share_weights)

        error = integration_error(log_shares, log_shares()).max()
        note = Message(
            "inexact_shares",
            "Averaging over the random coefficients leaves an integration error of up "
            f"to {error:.1%} of a mode's predicted share.",
        )
        return [note] if error > NEGLIGIBLE_ERROR else []

    def table_notes(self) -> list[Message]:
        """How to read the random coefficients, and which trips a VTTS describes."""
        notes = self._distribution_notes()
        if self.fit.statistic("vtts"):
            text = f"The VTTS is over {description('available')}."
            notes.append(Message("averaged_over", text))
        return notes

    def _distribution_notes(self) -> list[Message]:
        """Which parameters are those of a log, and the bounds of a coefficient."""
        utility, names = self.structure.utility, self.structure.layout.names
        params = self.fit.params[self.span]
        by_name: dict[str, list[str]] = {}
        bounds = []
        for k, (position, distribution) in enumerate(utility.each_random()):
            if distribution.is_logarithmic:
                by_name.setdefault(distribution.name, []).append(names[position])
            if np.isfinite(distribution.bound):
                sd = params[utility.cholesky.deviations[k]]
                low, high = distribution.support(params[position], sd)
                bounds.append(
                    Message(
                        "coefficient_bounds",
                        f"The coefficient of {names[position]} is {distribution.name} "
                        f"between {low:.4g} and {high:.4g}.",
                        subject=names[position],
                    )
                )
        return [
            Message(
                "logarithmic_coefficient",
                f"{listed(members, 20)}: {name}, so the estimate and its sd are those "
                "of the log of the coefficient's size.",
                subject=name,
            )
            for name, members in by_name.items()
        ] + bounds

    def _error_of(self, derivative: DesignDerivative, weights: Floats | None) -> float:
        """The delta-method error of a marginal utility's mean under some `weights`.

        With a scale formula, it is taken at the scale of the mean trip.
        """
        utility = self.structure.utility
        if utility.is_linear and not len(utility.random):
            full = np.zeros(len(self.fit.params))
            means = np.average(derivative.layers[0], 1, weights)
            full[self.span][derivative.positions] = means
            return self.fit.error(full)
        of_scale = slice(self.structure.multipliers.n_of_terms, None)
        mean_scaling = self.weighted_trips.likelihood.mean_scaling[of_scale]
        estimates = self.params

        def on_the_mean_trip(params: Floats) -> Floats:
            params = self.select(params)
            marginal = derivative.at(utility.design_coefficients(params))
            change = (params - estimates)[utility.scaling[of_scale]]
            return np.average(marginal, weights=weights) * np.exp(mean_scaling @ change)

        jacobian = self.fit.gradient(on_the_mean_trip)
        return float(delta_errors(jacobian, self.fit.covariance))

    def _no_mean(self) -> list[Message]:
        names = [q.key for q in self.quantities("predicted") if not q.has_mean]
        advice = (
            "For a mean, every coefficient of the cost must keep one sign, as a "
            'single "-lognormal" one does.'
        )
        if self.structure.utility.cost is None:
            advice += ' With space="wtp", the ratio is itself a coefficient.'
        warning = Message(
            "no_mean",
            f"The median stands for {listed(names, 20)}, since the cost coefficient is "
            "0 for some people, so that the ratio has no mean.",
            "That is so with a normal cost, with bounds that include 0, or with a "
            "lognormal and a shift of the other sign.",
            advice,
            subject=listed(names, 20),
        )
        return [warning] if names else []

    def _scale_vanishes(self) -> bool:
        """Whether the model is in WTP space, and no cost moves a utility by 1%."""
        utility, design = self.structure.utility, self.demand.trips.design
        if utility.cost is None:
            return False
        underlying = self.coefficients[: utility.size, None]
        scale = utility.coefficients(underlying)[utility.n_columns - 1, 0]
        return bool(abs(scale) * np.ptp(design[utility.cost]) < 0.01)

    def warnings(self, in_class: bool = False) -> list[Message]:
        """Separation, and times or costs with the wrong effect.

        `in_class` says that the fit is one class of a latent class model.
        """
        demand = self.demand
        params = self.coefficients
        weights = self.weights
        first = self.span.start
        running = any(
            first <= i < first + len(demand.trips.design)
            for i in self.fit.estimates.moving
        )
        warnings = []
        if running and self.fit.estimates.status == "runaway":
            moving = self.fit.estimates.moving
            fading = [i - first for i in moving if self.fit.params[i] < 0]
            shares = np.average(self.probabilities(), axis=1, weights=weights)
            vanishes = self._scale_vanishes()
            warnings = runaway_causes(demand, shares, fading, vanishes, in_class)
        warnings += wrong_times(demand, params, weights)
        warnings += wrong_costs(demand, params, weights, self._error_of)
        return warnings + (self._no_mean() if self.structure.spec.random else [])
