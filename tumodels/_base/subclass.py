"""A user's subclass of a model, whose methods are wrapped as one more `Likelihood`.

The built-in model keeps its analytic derivatives. A subclass that overrides the
likelihood, or the equations, gets statsmodels' numerical ones unless it has its own.
Its methods are called on a twin of the model in which every weight is 1, so that they
give each unit's term as it is, and the weights are applied here.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
from statsmodels.tools.numdiff import approx_fprime, approx_hess2

from tumodels._arrays import Floats, Ints
from tumodels._base.bridge import KINDS
from tumodels._fit.family import Family, Subclass
from tumodels._messages import Message, listed, warn, withheld
from tumodels._optimisation.likelihood import (
    Boundary,
    Evaluation,
    IntegrationRule,
    Likelihood,
    OutsideDomain,
    Searcher,
)
from tumodels._optimisation.newton import (
    ROUGH,
    Optimum,
    improved,
    maximise,
    newton_search,
)
from tumodels._optimisation.reparameterisation import Reparameterisation
from tumodels._parameters import EXTRA, Layout, Parameter
from tumodels.exceptions import DataWarning, EstimateWarning, SpecificationError

#: A function of all parameters and of the draws of any integral.
Function = Callable[[Floats, IntegrationRule | None], Floats]
_LIKELIHOODS = ("loglikeobs", "nloglikeobs", "loglike")
_DERIVATIVES = ("score_obs", "score", "hessian")
# The steps of numerical derivatives, as shares of each parameter's scale.
_FIRST_STEP, _SECOND_STEP = 2e-5, 1e-3
_OF_ERROR = 0.01  # a better second step, as a share of the standard error


class OwnLikelihood(Likelihood):
    """The terms that a `function` gives, with the search coordinates of a `parent`.

    `name` is the user's method behind it, and `derivatives` has their others by name.
    """

    def __init__(
        self,
        parent: Likelihood,
        layout: Layout,
        extra: Mapping[str, float],
        name: str,
        function: Function,
        derivatives: Mapping[str, Function] | None = None,
    ) -> None:
        self.parent, self.weights, self.free = parent, parent.weights, layout.free
        self.extra = np.array(list(extra.values()), float)
        self.size = len(layout.names) - len(extra)
        self.name, self.function = name, function
        self.derivatives = dict(derivatives or {})
        self.rule: IntegrationRule | None = None
        self.has_terms = name != "loglike"

    @property
    def built_in(self) -> Likelihood:
        """The parent, on the same draws."""
        return self.parent.with_rule(self.rule)

    def _require_terms(self) -> None:
        if not self.has_terms:
            raise SpecificationError(
                "This needs each observation's term of the log-likelihood, as weights, "
                "robust errors, the bootstrap and robust tests do. The subclass gives "
                "only their sum, as loglike. Override loglikeobs instead."
            )

    def contributions(self, params: Floats) -> Floats:
        """Each unit's log-likelihood."""
        self._require_terms()
        return self.function(params, self.rule)

    def _total(self, params: Floats) -> float:
        values = self.function(params, self.rule)
        return float(values @ self.weights if self.has_terms else values)

    def value(self, params: Floats) -> float:
        """The weighted sum; minus infinity where it is not defined."""
        try:
            with np.errstate(all="ignore"):
                value = self._total(params)
        except OutsideDomain:
            return -np.inf
        return value if np.isfinite(value) else -np.inf

    def _in_free(
        self, function: Callable[[Floats], Any], params: Floats
    ) -> tuple[Callable[[Floats], Any], Floats, Floats]:
        """A function of the free parameters alone, their values and their scales."""

        def of_free(values: Floats) -> Any:
            full = params.copy()
            full[self.free] = values
            return function(full)

        return of_free, params[self.free], self.reparameterise(params).scale[self.free]

    def _jacobian(self, function: Callable[[Floats], Any], params: Floats) -> Floats:
        """A function's derivative, with the free parameters on the last axis."""
        of_free, values, scale = self._in_free(function, params)
        slopes = approx_fprime(values, of_free, _FIRST_STEP * scale, centered=True)
        return np.reshape(slopes, (-1, len(values)))

    def _given(self, name: str, params: Floats) -> Floats | None:
        """The user's own derivative, unless it is a sum that lacks the weights."""
        is_usable = name == "score_obs" or (self.weights == 1).all()
        if name in self.derivatives and is_usable:
            return self.derivatives[name](params, self.rule)
        return None

    def scores(self, params: Floats) -> Floats:
        """Each unit's gradient; 0 in the fixed parameters."""
        given = self._given("score_obs", params)
        scores = np.zeros((len(params), len(self.weights)))
        by_unit = self._jacobian(self.contributions, params) if given is None else given
        scores[self.free] = by_unit.T
        return scores

    def gradient(self, params: Floats) -> Floats:
        """The gradient of the weighted sum; 0 in the fixed parameters."""
        gradient = np.zeros(len(params))
        if (given := self._given("score", params)) is not None:
            gradient[self.free] = given
        elif "score_obs" in self.derivatives:
            gradient = self.scores(params) @ self.weights
        else:
            gradient[self.free] = self._jacobian(self._total, params)[0]
        return gradient

    def evaluate(self, params: Floats) -> Evaluation:
        """The weighted sum and its two derivatives."""
        value = self._total(params)
        if not np.isfinite(value):
            raise OutsideDomain(f"{self.name} gives a value that is not finite")
        own, gradient = self._given("hessian", params), None
        if own is None and self.derivatives.keys() & {"score", "score_obs"}:
            own = self._jacobian(self.gradient, params)[self.free]
        elif own is None:
            of_free, values, scale = self._in_free(self._total, params)
            steps = _SECOND_STEP * scale
            if self.has_terms:  # the scores tell each parameter's standard error
                scores = self.scores(params)
                gradient = scores @ self.weights
                information = (scores[self.free] ** 2 @ self.weights).clip(1e-300)
                steps = np.minimum(10 * steps, _OF_ERROR / np.sqrt(information))
            own = approx_hess2(values, of_free, steps)
        hessian = np.zeros((len(params),) * 2)
        hessian[np.ix_(self.free, self.free)] = (own + own.T) / 2
        gradient = self.gradient(params) if gradient is None else gradient
        return Evaluation(value, gradient, hessian)

    def reparameterise(self, params: Floats) -> Reparameterisation:
        """The parent's coordinates, and no constraint on the extra parameters."""
        own, count = params[self.size :], len(self.extra)
        scale = np.maximum(np.abs(own), np.where(self.extra, np.abs(self.extra), 1))
        return Reparameterisation.joined(
            self.parent.reparameterise(params[: self.size]),
            Reparameterisation(
                own, np.zeros((count, count)), np.zeros(count, bool), scale
            ),
        )

    def boundaries(self, params: Floats) -> list[Boundary]:
        """The parent's boundaries."""
        return self.parent.boundaries(params[: self.size])

    def starting_values(self, known: Mapping[int, float]) -> Floats:
        """The parent's model near its maximum, and the subclass's starting values."""
        given = {i: value for i, value in known.items() if i < self.size}
        start = self.parent.starting_values(given)
        start = improved(
            self.parent, start, np.setdiff1d(np.arange(self.size), list(given))
        )
        start = np.append(start, self.extra)
        start[list(known)] = list(known.values())
        self.with_rule(self.default_rule(start))._check(start)
        return start

    def _check(self, start: Floats) -> None:
        """Raise unless the user's methods are finite, and agree, at the start."""
        if np.ptp(self.weights):
            self._require_terms()
        values = np.atleast_1d(self.function(start, self.rule))
        if (count := np.count_nonzero(~np.isfinite(values))) > 0:
            raise SpecificationError(
                f"{self.name} gives NaN or infinity at the starting values, for "
                f"{count:,} of {len(values):,} observations. Look for missing values "
                "in the columns that it uses, or change extra_params or start_params."
            )
        plain = copy.copy(self)
        plain.derivatives, plain.weights = {}, np.ones(len(self.weights))
        numerical = plain.evaluate(start) if self.derivatives else None
        for name, function in self.derivatives.items():
            assert numerical is not None
            unit = np.sqrt(np.abs(numerical.hessian.diagonal()[self.free])) + 1e-300
            given, expected = function(start, self.rule), numerical.gradient[self.free]
            if name == "hessian":
                expected, unit = (
                    numerical.hessian[self.free][:, self.free],
                    np.outer(unit, unit),
                )
            given = given.sum(axis=0) if name == "score_obs" else given
            if not np.allclose(given / unit, expected / unit, 1e-2, 1e-2):
                raise SpecificationError(
                    f"{name} is not the derivative of {self.name}: at the starting "
                    "values it differs from the numerical one. Correct or remove it."
                )

    def null_value(self) -> float:
        """The parent's, which holds unless the likelihood itself is overridden."""
        return self.parent.null_value()

    def reweighted(self, weights: Floats) -> Self:
        """A copy with other weights, which a sum alone cannot take."""
        self._require_terms()
        return super().reweighted(weights)

    def with_draws(self, draws: int | None, seed: Any) -> Self:
        """A copy whose parent simulates any integral on these draws."""
        other = copy.copy(self)
        other.parent = self.parent.with_draws(draws, seed)
        return other

    def with_rule(self, rule: IntegrationRule | None) -> Self:
        """A copy whose function is called with this rule."""
        other = copy.copy(self)
        other.rule = rule
        return other

    def default_rule(self, params: Floats) -> IntegrationRule | None:
        """The parent's rule at these parameters."""
        return self.parent.default_rule(params[: self.size])

    rule_at = default_rule

    def searcher(self) -> Searcher:
        """Newton's method, on draws that stay as they are."""
        return _search


def _search(
    likelihood: OwnLikelihood, start: Floats, free: Ints, *options: Any
) -> Optimum:
    rule = likelihood.rule
    if rule is None and likelihood.default_rule(start) is not None:
        # The parent's own search chooses enough draws, and centres them.
        size = likelihood.size
        rule = maximise(
            likelihood.parent, start[:size], free[free < size], tolerance=ROUGH
        ).integration
        rule = rule and replace(
            rule, final_draws=None, final_at=None, final_values=None
        )
    optimum = newton_search(likelihood.with_rule(rule), start, free, *options)
    return replace(optimum, integration=rule)


def twin(model: Any, **attributes: object) -> Any:
    """A shallow copy of a model; ``copy.copy`` would go through the saved format."""
    other = object.__new__(type(model))
    vars(other).update(vars(model), **attributes)
    return other


def _call(
    model: Any, name: str, params: Floats, rule: IntegrationRule | None
) -> Floats:
    """One of the user's methods at some parameters, with its shape checked."""
    free, count = model._layout.free, len(model._inherited.weights)
    method = getattr(twin(model, _rule=rule, _is_unweighted=True), name)
    try:
        # A search's trial values may leave some people with no prediction.
        with withheld(DataWarning), np.errstate(all="ignore"):
            values = np.asarray(method(params[free]), float)
    except SpecificationError as error:
        raise OutsideDomain(f"{name} failed: {error}") from None
    shapes = {"loglike": (), "score": free.shape, "score_obs": (count, len(free))}
    shape = (shapes | {"hessian": free.shape * 2}).get(name, (count,))
    if np.squeeze(values).shape != np.squeeze(np.empty(shape, bool)).shape:
        raise SpecificationError(
            f"{name} returned the shape {values.shape}, but {shape} is needed: the "
            f"model has {count:,} observations and {len(free)} free parameters."
        )
    return values.reshape(shape) * (-1 if name == "nloglikeobs" else 1)


def _padded(
    parent: Likelihood, size: int, params: Floats, rule: IntegrationRule | None
) -> Floats:
    return parent.with_rule(rule).contributions(params[:size])


def overridden(model: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    """Which of these methods the model's class overrides."""
    ours, built_in = type(model), KINDS[model._kind]
    return tuple(n for n in names if getattr(ours, n) is not getattr(built_in, n))


def _extra(model: Any) -> dict[str, float]:
    extra = model.extra_params
    if not isinstance(extra, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Real) and np.isfinite(float(value))
        for name, value in extra.items()
    ):
        raise SpecificationError(
            "extra_params must be a dict of names and starting values, such as "
            f'{{"minimum": 0.0}}, not {extra!r}.'
        )
    return {name: float(value) for name, value in extra.items()}


def bound(model: Any, plain: Family) -> tuple[Family, Likelihood | None]:
    """The family of a model, and the likelihood that its methods inherit.

    That is the built-in one, under the subclass's equations and with its extra
    parameters.
    """
    data = plain.observations
    if type(model) is KINDS[model._kind]:
        return plain, None if data is None else data.likelihood
    methods = ("loglike",) if model._is_sum_only else overridden(model, _LIKELIHOODS)
    subclass = Subclass(
        type(model).__name__,
        model,
        plain,
        _extra(model),
        methods[0] if methods else "",
        overridden(model, model._hooks),
        overridden(model, _DERIVATIVES),
    )
    family: Any = model._with_hooks(plain) if subclass.hooks else copy.copy(plain)
    old = plain.identity.layout
    parameters = [*old.parameters, *(Parameter(n, EXTRA, n) for n in subclass.extra)]
    layout = Layout(parameters, old.fixed | dict(model._fixed_extras))
    family.subclass, family.identity = subclass, replace(plain.identity, layout=layout)
    if data is None:
        return family, None
    own = partial(OwnLikelihood, data.likelihood, layout, subclass.extra)
    function: Function = partial(_padded, data.likelihood, len(old.names))
    name = "the built-in likelihood"
    if "demands" in subclass.hooks:
        name, function = "demands", family.log_densities
    is_built_in = not subclass.extra and "demands" not in subclass.hooks
    likelihood = inherited = data.likelihood if is_built_in else own(name, function)
    if subclass.likelihood:
        name, function = subclass.likelihood, partial(_call, model, subclass.likelihood)
    if subclass.likelihood or subclass.derivatives:
        given = {n: partial(_call, model, n) for n in subclass.derivatives}
        likelihood = own(name, function, given)
    family.observations = replace(data, likelihood=likelihood)
    return family, inherited


def snapshot(model: Any) -> Any:
    """A snapshot of a subclass's model to fit, which later changes do not reach.

    If it overrides `loglike` with more than the sum of its terms, as a penalty does,
    the snapshot takes that alone.
    """
    subclass = model._family.subclass
    if assigned := vars(model).keys() & {*_LIKELIHOODS, *_DERIVATIVES, *model._hooks}:
        finding = (
            f"The fit ignores {listed(sorted(assigned))}, set on the model itself."
        )
        advice = "Define it in a subclass."
        warn(Message("ignored_override", finding, advice=advice), EstimateWarning)
    if subclass is not None and overridden(model, ("predict",)):
        finding = f"The results ignore that {subclass.name} overrides predict."
        advice = "To change the predictions of a time model, override demands."
        warn(Message("ignored_override", finding, advice=advice), EstimateWarning)
    if subclass is None or not subclass.changes_numbers:
        return model
    other = twin(model)
    other._adopt(subclass.plain)
    if subclass.likelihood != "loglike" and overridden(model, ("loglike",)):
        likelihood = other._family.observations.likelihood
        start = likelihood.starting_values(other._layout.fixed_at)
        step = 0.01 * likelihood.reparameterise(start).scale
        point, rule = start.copy(), likelihood.default_rule(start)
        point[other._layout.free] += step[other._layout.free]
        terms = likelihood.with_rule(rule).contributions(point).sum()
        if not np.isclose(
            _call(other, "loglike", point, rule), terms, 1e-11, 1e-9, True
        ):
            other._is_sum_only = True
            other._adopt(subclass.plain)
    return other
