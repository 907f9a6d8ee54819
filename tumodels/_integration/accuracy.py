"""The error of a simulated log-likelihood, and the draws that it takes to lower it.

A *stream* is one random shift of the Sobol draws. Different streams give independent
estimates of each unit's log integral.
Their variance ``v`` gives the standard error of the weighted sum. The log of an
unbiased estimate is also too low, by about ``v / 2``, and that bias adds up over the
units. The error that we report is the root mean square of both::

    sqrt(sum(weights**2 * v) + sum(weights * bias)**2)
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from tumodels._arrays import Floats, Ints
from tumodels._integration.draws import Draws
from tumodels._integration.integral import SINGLE_PRECISION, Integral

TARGET = 0.1  # the error of the log-likelihood that is good enough
_AIM = 0.85  # of the target, so that a further stream is seldom needed
RATE = 1.3  # a unit's variance falls about as its draws to this power
_DEGREES_OF_FREEDOM = 600  # for the variance of the sum
_DRAWS_FOR_BIAS = 256  # draws of a unit, over all streams
_MOST_STREAMS = 16
_MOST_DRAWS = 2**17  # of one unit in one stream
_MOST_WORK = 2**36  # numbers in a pass over all draws


@dataclass(frozen=True)
class Accuracy:
    """The error of a weighted sum of log integrals, and the variance of each."""

    error: float
    variances: Floats


def _extra_streams(integral: Integral) -> int:
    """How many streams beyond the first give the variance. Few units need more."""
    return min(-(-_DEGREES_OF_FREEDOM // integral.n_units), _MOST_STREAMS)


def measure_accuracy(
    integral: Integral,
    params: Floats,
    draws: Draws,
    weights: Floats,
    own: Floats | None = None,
) -> Accuracy:
    """The accuracy of one stream of draws. Its `own` values, if known, save a pass."""
    extra = max(
        _extra_streams(integral),
        min(_DRAWS_FOR_BIAS // int(np.min(draws.count)) - 1, _MOST_STREAMS),
    )
    streams = tuple(range(int(own is not None), 1 + extra))
    estimates = integral.values(params, replace(draws, streams=streams))[1:]
    if own is not None:
        estimates = np.vstack([own, estimates])
    variances = estimates.var(axis=0, ddof=1)
    # The log of the streams' mean has that bias too, but divided by their number.
    log_mean = logsumexp(estimates, axis=0) - np.log(1 + extra)
    biases = (log_mean - estimates.mean(axis=0)) * (1 + extra) / extra
    return Accuracy(_root_mean_square(variances, biases, weights), variances)


def _of_streams(estimates: Floats, weights: Floats) -> tuple[Floats, float]:
    """Log integrals from the mean of several streams' estimates, and their error."""
    variances = estimates.var(axis=0, ddof=1) / len(estimates)
    values = logsumexp(estimates, axis=0) - np.log(len(estimates))
    return values, _root_mean_square(variances, variances / 2, weights)


def pooled_log_integrals(
    integral: Integral, params: Floats, draws: Draws, weights: Floats
) -> tuple[Floats, float]:
    """Each unit's log integral on the draws of several streams, and their error."""
    estimates = integral.values(params, draws)
    return estimates[0], _of_streams(estimates[1:], weights)[1]


def _root_mean_square(variances: Floats, biases: Floats, weights: Floats) -> float:
    return float(np.hypot(np.sqrt(variances @ weights**2), biases @ weights))


def _allocation(
    integral: Integral, variances: Floats, counts: int | Ints, weights: Floats
) -> Ints:
    """Each unit's draws that bring the sum's variance to our aim, for the least work.

    With variances ``a / n**p`` and a cost ``c`` for each draw, that is Neyman's
    allocation: ``n`` in proportion to ``(a / c)**(1 / (1 + p))``. Sobol points come in
    powers of two.
    """
    sizes = weights**2 * variances * np.power(counts, RATE) + 1e-300
    shares = (sizes / integral.costs) ** (1 / (1 + RATE))
    total = (sizes / shares**RATE).sum() / (_AIM * TARGET) ** 2
    wanted = shares * min(
        total ** (1 / RATE), _MOST_WORK / 4 / (shares @ integral.costs)
    )
    return 2 ** np.round(np.log2(wanted.clip(64, _MOST_DRAWS))).astype(np.intp)


def final_pass(
    integral: Integral,
    params: Floats,
    draws: Draws,
    weights: Floats,
    accuracy: Accuracy,
) -> tuple[Draws, Floats, float]:
    """Draws whose error is under the target, if the caps allow; their values and error.

    `accuracy` is that of `draws`. Each unit's variance there rests on few streams, so
    half of it is replaced by what the variance of its importance weights suggests. The
    new draws are of other streams, so that their error is measured without selection.
    Further streams are added while it is too large. The rounding of single precision is
    a thousandth of the error that remains.
    """
    suggested = draws.proposal.weight_variance + 1e-12
    suggested *= (accuracy.variances @ weights**2) / (suggested @ weights**2)
    first, n_streams = _MOST_STREAMS + 1, min(1 + _extra_streams(integral), 8)
    variances = (accuracy.variances + suggested) / 2 / n_streams
    counts = _allocation(integral, variances, draws.counts, weights)
    draws = replace(draws, count=counts, streams=tuple(range(first, first + n_streams)))
    estimates = integral.values(params, draws, SINGLE_PRECISION)[1:]
    while True:
        values, error = _of_streams(estimates, weights)
        work = len(estimates) * (counts @ integral.costs)
        if (
            not error >= TARGET
            or work > _MOST_WORK
            or len(estimates) >= 4 * _MOST_STREAMS
        ):
            streams = tuple(range(first, first + len(estimates)))
            return replace(draws, streams=streams), values, error
        further = replace(draws, streams=(first + len(estimates),))
        added = integral.values(params, further, SINGLE_PRECISION)[0]
        estimates = np.vstack([estimates, added])
