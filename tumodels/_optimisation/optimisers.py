"""Choosing the optimiser, and searching from several starts (multistart).

Newton's method is the default. statsmodels' other optimisers work on a whitened
likelihood, whose Hessian at the start is about minus the identity::

    params = reparameterisation.point(root @ (x - _OFFSET))

Here ``root @ root.T`` inverts the negative Hessian, so a unit of ``x`` is about one
standard error. Newton's method then finishes from where they stop.
"""

import copy
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.base.model import LikelihoodModel

from tumodels._arrays import Floats, Ints, Seed
from tumodels._messages import Message, listed, warn
from tumodels._optimisation.likelihood import (
    Boundary,
    Likelihood,
    OutsideDomain,
    within_domain,
)
from tumodels._optimisation.linalg import inverse
from tumodels._optimisation.newton import (
    EXACT,
    MAXITER,
    Optimum,
    concave_root,
    maximise,
    restated,
    try_evaluate,
)
from tumodels._optimisation.parallel import run_seeded
from tumodels.exceptions import SpecificationError

# The settings that each of statsmodels' optimisers reads.
METHODS = {
    "newton": "",
    "bfgs": "gtol norm epsilon",
    "lbfgs": "m pgtol factr maxfun epsilon approx_grad iprint",
    "nm": "xtol ftol maxfun",
    "cg": "gtol norm epsilon",
    "ncg": "avextol epsilon",
    "powell": "xtol ftol maxfun",
    "basinhopping": "niter niter_success T stepsize interval minimizer",
    "minimize": None,  # scipy's own options
}
# These would be read in the search's own coordinates, not in the parameters.
_NOT_IN_PARAMETERS = (
    "bounds",
    "constraints",
    "fargs",
    "fhess_p",
    "start_direc",
    "loglike_and_score",
)
_CLEARLY = 1.92  # in log-likelihood: what an LR test of one parameter would notice
# A default fit from several starts adds this many for each further maximum it finds.
_MORE_STARTS = 12
_MOST_ADDED = 24
_FAR_BELOW = 1e8  # the loss of log-likelihood that stands in for minus infinity
# Nelder-Mead spans its simplex with 5% of the start, so this makes it one unit wide.
_OFFSET = 20.0
_LINE_SEARCHES = ("bfgs", "lbfgs", "cg", "ncg")
# scipy and statsmodels change the warning filters of the whole process as they search,
# and two threads that do so at once leave the changes behind.
_OPTIMISER_LOCK = threading.RLock()
SAME_OPTIMUM = 1e-4  # searches whose log-likelihoods differ by less found one optimum


def checked_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of ``fit`` that a search will honour; any other is refused."""
    options = {name: value for name, value in options.items() if value is not None}
    for name, usual in (("full_output", True), ("skip_hessian", False)):
        if bool(options.pop(name, usual)) != usual:
            text = (
                f"{name}={not usual} does nothing: the Hessian and the report are "
                "what verify a maximum."
            )
            warn(Message("idle_argument", text, subject=name), UserWarning)
    for name in _NOT_IN_PARAMETERS:
        value = options.pop(name, ())
        if not isinstance(value, tuple) or value:
            raise SpecificationError(
                f"{name}= cannot be honoured, since the search moves in coordinates of "
                "its own. To fix a parameter at a limit, use fixed=."
            )
    known = METHODS[method]
    unknown = [
        n for n in options if known is not None and n not in ["tol", *known.split()]
    ]
    if unknown:
        raise TypeError(f"fit() got unexpected arguments: {', '.join(unknown)}.")
    if not 0 < options.get("tol", 1) < np.inf:
        raise SpecificationError(f"tol must be positive, not {options['tol']!r}.")
    return options


class _Whitened(LikelihoodModel):
    """The likelihood for statsmodels' optimisers: unconstrained, unit curvature."""

    def __init__(self, likelihood: Likelihood, start: Floats, free: Ints) -> None:
        super().__init__(np.zeros(1))
        self.likelihood = likelihood
        self.start = start
        self.free = free
        self.reparameterisation = likelihood.reparameterise(start).only(free)
        self.local = likelihood.with_rule(likelihood.rule_at(start))
        first = self.local.evaluate(start)
        self.first_value = first.value
        self.root = concave_root(first.hessian[free][:, free])

    def natural(self, x: Floats) -> Floats:
        """The model's parameters at the optimiser's point `x`."""
        params = self.start.copy()
        params[self.free] = self.reparameterisation.point(self.root @ (x - _OFFSET))
        return params

    def _near(self, params: Floats) -> Likelihood:
        """The likelihood on draws that stay fixed, for smoothness, while they suit."""
        with suppress(OutsideDomain):
            if not self.local.suits(params):
                self.local = self.likelihood.with_rule(self.likelihood.rule_at(params))
        return self.local

    def loglike(self, x: Floats) -> float:
        """The gain in log-likelihood over the start."""
        params = self.natural(x)
        gain = self._near(params).value(params) - self.first_value
        return max(gain, -_FAR_BELOW)  # line searches cannot cope with infinities

    def _derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian in `x`, by the chain rule.

        The Hessian leaves out the curvature of the map from `x`, whose term vanishes at
        a maximum. Outside the domain they are 0 and minus the identity.
        """
        params = self.natural(x)
        evaluation = try_evaluate(self._near(params), params)
        if evaluation is None:
            return np.zeros_like(x), -np.eye(len(x))
        jacobian = (
            self.reparameterisation.jacobian(self.root @ (x - _OFFSET)) @ self.root
        )
        hessian = evaluation.hessian[self.free][:, self.free]
        return evaluation.gradient[
            self.free
        ] @ jacobian, jacobian.T @ hessian @ jacobian

    def score(self, x: Floats) -> Floats:
        return self._derivatives(x)[0]

    def hessian(self, x: Floats) -> Floats:
        return self._derivatives(x)[1]


@dataclass(frozen=True)
class Search:
    """A likelihood, its free parameters and the optimiser to use."""

    likelihood: Likelihood
    free: Ints
    method: str = "newton"
    maxiter: int | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def run(
        self, start: Floats, callback: Callable[[Floats], object] | None = None
    ) -> Optimum:
        """Search from one start."""
        return self._relabelled(self._run(start, callback))

    def _relabelled(self, optimum: Optimum) -> Optimum:
        params = self.likelihood.relabelled(optimum.params)
        return restated(self.likelihood, optimum, params, self.free)

    def _run(
        self, start: Floats, callback: Callable[[Floats], object] | None
    ) -> Optimum:
        """Run the chosen optimiser from one start, and finish with Newton's method."""
        options = dict(self.options)
        tolerance = options.pop("tol") ** 2 if "tol" in options else EXACT
        if self.method == "newton":
            maxiter = MAXITER if self.maxiter is None else self.maxiter
            return maximise(
                self.likelihood, start, self.free, maxiter, tolerance, callback
            )
        with np.errstate(all="ignore"), _OPTIMISER_LOCK:
            model = _Whitened(self.likelihood, start, self.free)
            budget = 100 if self.method == "basinhopping" else 2000 * len(self.free)
            result = model.fit(
                np.full(len(self.free), _OFFSET),
                method=self.method,
                maxiter=budget if self.maxiter is None else self.maxiter,
                disp=False,
                callback=callback
                and (lambda x, *_: callback(model.natural(x)[self.free])),
                skip_hessian=True,
                warn_convergence=False,
                **copy.deepcopy(options),  # statsmodels writes into `minimizer`
            )
            reached = model.natural(result.params)
        # statsmodels' stopping rules are loose and cannot see a runaway, so Newton
        # finishes.
        optimum = maximise(self.likelihood, reached, self.free, maxiter=0)
        report = result.mle_retvals
        # Flag 2 of these methods is a failed line search, with iterations to spare.
        is_stuck = self.method in _LINE_SEARCHES and report.get("warnflag") == 2
        if report["converged"] or is_stuck or optimum.decrement < 1e-3:
            optimum = maximise(
                self.likelihood, reached, self.free, MAXITER, tolerance, callback
            )
        steps = report.get("iterations", report.get("gcalls", report.get("nit", 0)))
        return replace(optimum, iterations=optimum.iterations + int(steps))

    def run_with_further_starts(
        self,
        start: Floats,
        callback: Callable[[Floats], object] | None = None,
        further_starts: bool = True,
    ) -> list[Optimum]:
        """Search from one start, and from any that the likelihood then suggests.

        The first optimum is always returned. Another is returned only if it is higher;
        clearly so, if it is no maximum. A likelihood may ask for lower maxima too.
        """
        first = self.run(start, callback)
        free = self.free
        cut_short = first.status == "maxiter" and first.iterations < MAXITER
        if not further_starts or cut_short:
            return [first]
        covariance = np.zeros((len(start),) * 2)
        free_covariance = inverse(-first.evaluation.hessian[free][:, free])
        covariance[np.ix_(free, free)] = free_covariance if first.converged else np.inf
        fixed = np.setdiff1d(np.arange(len(start)), free)
        known = dict(zip(fixed.tolist(), start[fixed].tolist(), strict=True))
        optima = [first]
        with np.errstate(all="ignore"):
            for candidate in self.likelihood.further_starts(
                first.params if first.converged else start, covariance, known
            ):
                candidate[fixed] = start[fixed]
                if try_evaluate(self.likelihood, candidate) is None:
                    continue
                other = maximise(self.likelihood, candidate, free, MAXITER // 2)
                gain = other.evaluation.value - first.evaluation.value
                is_kept = other.converged and self.likelihood.keeps_lower_maxima
                if is_kept or gain > (SAME_OPTIMUM if other.converged else _CLEARLY):
                    optima.append(self._relabelled(other))
        return optima

    def _run_near(
        self, centre: Floats, number: int, rng: np.random.Generator
    ) -> Optimum:
        """Search from random start `number`, drawn around `centre`.

        The likelihood may propose the start itself. Otherwise it is a normal step from
        `centre`, which is shrunk until it lies in the domain.
        """
        with np.errstate(all="ignore"):
            proposed = self.likelihood.random_start(centre, self.free, number, rng)
            if (
                proposed is not None
                and try_evaluate(self.likelihood, proposed) is not None
            ):
                return self.run(proposed)
        reparameterisation = self.likelihood.reparameterise(centre).only(self.free)
        step = rng.standard_normal(len(self.free))
        step *= self.likelihood.start_scatter(centre)[self.free]
        with np.errstate(all="ignore"):
            while True:  # ends, since the centre lies inside the domain
                start = centre.copy()
                start[self.free] = reparameterisation.point(step)
                if try_evaluate(self.likelihood, start) is not None:
                    return self.run(start)
                step *= 0.7

    def _starts_wanted(self, optima: list[Optimum]) -> int:
        """The default number of starts, given where those so far have ended."""
        usual = self.likelihood.n_starts
        maxima = [optimum for optimum in optima if optimum.is_maximum]
        if usual == 1 or not maxima:
            return usual
        others = len(distinct(maxima, self.free)) - 1
        return usual + min(_MORE_STARTS * others, _MOST_ADDED)

    def run_further(
        self,
        optima: list[Optimum],
        start: Floats,
        n_starts: int | None,
        seed: Seed,
        n_jobs: int,
    ) -> list[Optimum]:
        """Add searches from random starts, around the best so far or else the start.

        `n_starts` includes the first, and is None for the likelihood's default.
        """
        done = 1
        while done < (wanted := n_starts or self._starts_wanted(optima)):
            seed = np.random.default_rng(seed)  # one stream for all rounds
            best_so_far = best(optima)
            centre = best_so_far.params if best_so_far.is_maximum else start
            tasks = [
                partial(self._run_near, centre, i - 1) for i in range(done, wanted)
            ]
            optima = optima + run_seeded(tasks, seed, n_jobs, "Starts")
            done = wanted
        return optima

    def run_default(
        self, fixed: Mapping[int, float], n_starts: int | None = None
    ) -> list[Optimum]:
        """The searches of a fit with no options but the number of starts."""
        with within_domain("the starting and fixed values"):
            start = self.likelihood.starting_values(fixed)
            optima = self.run_with_further_starts(start)
        return self.run_further(optima, start, n_starts, 0, 1)


def best(optima: Sequence[Optimum]) -> Optimum:
    """The highest interior maximum; failing that, the highest point."""
    candidates = [optimum for optimum in optima if optimum.is_maximum] or optima
    highest = max(optimum.evaluation.value for optimum in candidates)
    return next(item for item in candidates if item.evaluation.value >= highest - 1e-9)


def distinct(optima: Sequence[Optimum], free: Ints) -> list[list[Any]]:
    """Group the searches that ended at the same optimum, highest first.

    Two are the same if they have one status, and their log-likelihoods differ by less
    than `SAME_OPTIMUM` plus four simulation errors. Each row has the log-likelihood,
    the number of starts, the status, whether it is the `best`, and the free parameters.
    """
    winner = best(optima)
    groups: list[list[Optimum]] = []
    for optimum in sorted(optima, key=lambda item: -item.evaluation.value):
        for group in groups:
            gap = group[0].evaluation.value - optimum.evaluation.value
            noise = 4 * optimum.integration.error if optimum.integration else 0
            if gap < SAME_OPTIMUM + noise and group[0].status == optimum.status:
                group.append(optimum)
                break
        else:
            groups.append([optimum])
    return [
        [
            group[0].evaluation.value,
            len(group),
            group[0].status,
            any(item is winner for item in group),
            *group[0].params[free],
        ]
        for group in groups
    ]


def convergence_warnings(
    optimum: Optimum, names: Sequence[str], n_starts: int
) -> list[Message]:
    """Why the best of `n_starts` searches is no interior maximum, and what to try."""
    more_starts = f"Try n_starts={max(10, 3 * n_starts)}"
    moving = listed([names[i] for i in optimum.moving], 8)
    unsettled = f"Still moving: {moving}." if moving else ""

    def on_boundary(boundary: Boundary) -> Message:
        reached = listed([names[i] for i in boundary.parameters], 8)
        if optimum.status == "edge":
            return Message(
                "edge",
                "The search ended on an edge, not at an interior maximum.",
                f"For {reached}: {boundary.text}",
                boundary.advice,
                subject=reached,
            )
        return Message(
            "boundary",
            f"The maximum lies on a boundary of {reached}.",
            f"There {boundary.text} Its z test does not hold, and the other errors "
            "take it as given.",
            boundary.advice,
            subject=reached,
        )

    if optimum.status in ("edge", "boundary"):
        return list(map(on_boundary, optimum.boundaries))
    more = "Raise maxiter" if optimum.iterations < MAXITER else more_starts
    by_status = {
        "runaway": Message(
            "runaway",
            f"The likelihood has no maximum: it keeps rising as {moving} run away.",
            "Their values, their standard errors and what derives from them mean "
            "nothing.",
            "Fix one with fixed=, or simplify the model.",
            subject=moving,
        ),
        "flat": Message(
            "flat",
            "The data do not identify every parameter.",
            "The search ended where the likelihood is flat in some direction.",
            "Simplify the model.",
        ),
        "stalled": Message(
            "stalled",
            "The search stalled short of a maximum.",
            unsettled,
            f"{more_starts} or other start_params.",
        ),
        "maxiter": Message(
            "maxiter",
            "The search ran out of iterations short of a maximum.",
            unsettled,
            f"{more}, or other start_params.",
        ),
    }
    return [by_status[optimum.status]] if optimum.status in by_status else []
