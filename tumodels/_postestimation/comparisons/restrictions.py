"""Deciding whether one model is a restriction of another.

It is if the full model can reproduce the restricted one at any of its parameters. That
is checked at the estimates, and at a point beside them where no parameter has a special
value. Neither check rests on an integral, whose error could hide a difference.
"""

import numpy as np
from scipy import optimize

from tumodels._arrays import Floats
from tumodels._fit.family import Fit
from tumodels._messages import listed
from tumodels._parameters import EXTRA, is_standard_deviation
from tumodels.exceptions import SpecificationError

_PERTURBATION = 0.01  # as a share of each parameter's `scale`
_TOLERANCE = 1e-7  # units' log-likelihoods that differ by less are equal


def refusal(reason: str) -> SpecificationError:
    """The error that says why two fits cannot be tested against each other."""
    return SpecificationError(f"No LR test is possible: {reason}")


def summed_to_units(full: Fit, restricted: Fit, values: Floats) -> Floats:
    """Values of the restricted model's units, summed to the full model's."""
    places = restricted.family.restrictions.positions_in(full.family.restrictions)
    return np.apply_along_axis(
        lambda row: np.bincount(places, row, full.n_units), -1, values
    )


@np.errstate(all="ignore")
def _embedded_at(full: Fit, restricted: Fit, params: Floats) -> Floats | None:
    """The full parameters that give the restricted model at `params`, if any."""
    built_in = np.array([item.block != EXTRA for item in restricted.layout.parameters])
    embedded = full.family.restrictions.embed(
        restricted.family.restrictions, params[built_in]
    )
    extra = full.family.subclass.extra if full.family.subclass else {}
    shared = dict(zip(restricted.layout.names, params, strict=True))
    embedded = np.append(
        embedded, [shared.get(name, start) for name, start in extra.items()]
    )
    embedded[list(full.layout.fixed_at)] = list(full.layout.fixed_at.values())
    if not np.isfinite(embedded).all():
        return None
    if full.estimates.integration or restricted.estimates.integration:
        return embedded  # the family has compared the integrands
    ours, theirs = full.observations.likelihood, restricted.observations.likelihood
    has_terms = ours.has_terms and theirs.has_terms
    target: Floats | float = theirs.value(params)
    if has_terms:
        target = summed_to_units(full, restricted, theirs.terms(params))
    # A subclass's own parameters need not start at the values that nest the other.
    unknown = [i for i in full.free if full.layout.names[i] in extra.keys() - shared]

    def gaps(values: Floats) -> Floats:
        embedded[unknown] = values
        terms = ours.terms(embedded) if has_terms else ours.value(embedded)
        return np.atleast_1d(terms - target)

    values = embedded[unknown]
    if has_terms and unknown and _TOLERANCE < np.abs(gaps(values)).max() < np.inf:
        values = optimize.least_squares(gaps, values, xtol=1e-14, max_nfev=30).x
    return embedded if np.abs(gaps(values)).max() <= _TOLERANCE else None


@np.errstate(all="ignore")
def _perturbed(fit: Fit) -> Floats:
    """A point near the estimates, with every free parameter moved."""
    likelihood, free = fit.observations.likelihood, fit.free
    reparameterisation = likelihood.reparameterise(fit.params).only(free)
    step = (
        _PERTURBATION
        * reparameterisation.scale
        * np.random.default_rng(0).uniform(0.5, 1, len(free))
    )
    # Correlations move toward 0.
    step[reparameterisation.bounded & (fit.params[free] > 0)] *= -1
    deviations = [is_standard_deviation(fit.layout.parameters[i]) for i in free]
    # If a step leaves the domain, try the other way, then shorter ones. Standard
    # deviations always grow, since they may be at 0.
    for length in (1, -1, 0.03, -0.03):
        params = fit.params.copy()
        params[free] = reparameterisation.point(
            np.where(deviations, step, length * step)
        )
        if fit.estimates.integration or np.isfinite(likelihood.value(params)):
            return params
    return fit.params


def _embedded(full: Fit, restricted: Fit) -> Floats | None:
    """The restricted fit in the full model's parameters, if it is a restriction."""
    if _embedded_at(full, restricted, _perturbed(restricted)) is None:
        return None
    return _embedded_at(full, restricted, restricted.params)


def require_restriction(full: Fit, restricted: Fit) -> Floats:
    """The restricted fit in the full model's parameters, or the reason for none."""
    full_identity, restricted_identity = (
        full.family.identity,
        restricted.family.identity,
    )
    if full_identity.classes != restricted_identity.classes:
        raise refusal(
            "between numbers of classes the statistic is not chi-square, since the "
            "smaller model lies on a boundary and leaves a class unidentified. For a "
            "parametric bootstrap, use compare_classes(model, nrep=99)."
        )
    if full_identity.kind != restricted_identity.kind:
        raise refusal(
            f"a {full_identity.title.lower()} and a "
            f"{restricted_identity.title.lower()} explain different outcomes. To test "
            "a joint model against its parts, pass the pair (time_results, "
            "mode_results)."
        )
    if full.estimates.constraints is not None:
        raise refusal(
            "the larger model has constraints. Test each fit against the one without."
        )
    has_own = [fit.family.has_own_likelihood for fit in (full, restricted)]
    if any(has_own) and (
        full.estimates.integration or restricted.estimates.integration
    ):
        raise refusal(
            "a simulated likelihood is too inexact to show that a subclass's model is "
            "nested. Use wald_test."
        )
    if "evaluated" in (full.estimates.status, restricted.estimates.status):
        raise refusal(
            "results from evaluate() are not a maximum. To test stated values, fit a "
            "model that fixes them with fixed=."
        )
    difference = full.family.restrictions.difference(restricted.family.restrictions)
    if difference:
        raise refusal(difference)
    if restricted.n_params > full.n_params and _embedded(restricted, full) is not None:
        raise refusal(
            f"the order is wrong, since the restricted model has more parameters "
            f"({restricted.n_params} against {full.n_params}). Write "
            "full.compare_lr_test(restricted), or lr_test(restricted, full)."
        )
    params = _embedded(full, restricted)
    if params is None:
        extra = [
            name
            for name in restricted.layout.free_names
            if name not in full.layout.free_names
        ]
        cause = f"it lacks {listed(extra)}" if extra else "it differs in data or form"
        raise refusal(
            "the models are not nested, since the full one cannot reproduce the "
            f"restricted one: {cause}. Compare them by AIC or BIC."
        )
    if full.n_params <= restricted.n_params:
        raise refusal("they are the same model, with no restriction to test.")
    return params
