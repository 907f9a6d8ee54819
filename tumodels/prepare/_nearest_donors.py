"""Predictive mean matching, on arrays.

For one imputation:

1. Draw a bootstrap sample of the donors, so that the imputations differ by as much as
   the donors' survey is uncertain.
2. Regress the donors' `target` on the design, by least squares under their survey
   weights. Predict it for donors and recipients.
3. Give each recipient one of the 10 donors with the nearest predictions, at random.

The predictions lie on a line, so the nearest donors are a window of the sorted ones,
which a binary search finds. Time is ``n log n`` and memory is linear.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tumodels._arrays import Bools, Floats, Ints

NEIGHBOURS = 10
_TRIES = 20  # draws from a window, before it is doubled
_DECIMALS = 9  # standardised predictions that agree to these are tied


def standardised(of_donors: Floats, of_recipients: Floats) -> tuple[Floats, Floats]:
    """Two designs, with a row per column, centred and scaled as among the donors.

    A constant comes first, and columns that are constant among the donors are left out.
    """
    varies = np.ptp(of_donors, axis=1) > 0
    mean = of_donors[varies].mean(axis=1, keepdims=True)
    scale = of_donors[varies].std(axis=1, keepdims=True)
    first, second = (
        np.vstack([np.ones(design.shape[1]), (design[varies] - mean) / scale])
        for design in (of_donors, of_recipients)
    )
    return first, second


def systematic_sample(sizes: Floats, rng: np.random.Generator) -> Ints:
    """As many sorted positions as there are `sizes`, each in proportion to its size.

    The number of copies of a position is within 1 of its expectation.
    """
    ends = np.cumsum(sizes)
    marks = (np.arange(len(sizes)) + rng.random()) / len(sizes) * ends[-1]
    return np.searchsorted(ends, marks)


def draw_nearest(
    ranked: Floats, wanted: Floats, width: int, rng: np.random.Generator
) -> Ints:
    """For each of `wanted`, the position of one of its `width` nearest in `ranked`.

    The window that starts at ``i`` is better than the next one while the wanted value
    is below ``(ranked[i] + ranked[i + width]) / 2``. Ties are broken at random, and
    anew for each draw: the value that is drawn stands for all that are equal to it.
    """
    width = min(width, len(ranked))
    # The jitter decides between two values that are equally far, on either side.
    wanted = wanted + rng.uniform(-100, 100, len(wanted)) * 10.0**-_DECIMALS
    start = np.searchsorted((ranked[:-width] + ranked[width:]) / 2, wanted)
    drawn = start + rng.integers(width, size=len(wanted))
    is_new = np.append(True, ranked[1:] != ranked[:-1])
    edges = np.append(np.flatnonzero(is_new), len(ranked))
    tie = (np.cumsum(is_new) - 1)[drawn]
    return rng.integers(edges[tie], edges[tie + 1])


@dataclass(frozen=True)
class Matcher:
    """The donors and the recipients of predictive mean matching.

    The designs are `standardised`. `target` and `weights` are the donors'. A recipient
    can take only a donor whose target lies strictly between their `lowest` and their
    `highest`.
    """

    donor_design: Floats
    recipient_design: Floats
    target: Floats
    weights: Floats
    lowest: Floats
    highest: Floats

    @cached_property
    def _by_target(self) -> tuple[Ints, Ints, Ints]:
        """The donors in order of target, and each recipient's slice of them."""
        order = np.argsort(self.target)
        first = np.searchsorted(self.target[order], self.lowest, "right")
        return order, first, np.searchsorted(self.target[order], self.highest, "left")

    @property
    def without_donor(self) -> Bools:
        """The recipients who can take no donor at all."""
        _, first, stop = self._by_target
        return stop <= first

    def _predictions(self, weights: Floats) -> tuple[Floats, Floats]:
        """The donors' and the recipients' predictions, by weighted least squares."""
        weighted = self.donor_design * weights
        target = (self.target - self.target.mean()) / (self.target.std() or 1)
        # The solution of least norm also serves a sample that lacks a rare level.
        coefficients = np.linalg.lstsq(
            weighted @ self.donor_design.T, weighted @ target, rcond=1e-11
        )[0]
        return (
            np.round(coefficients @ self.donor_design, _DECIMALS),
            coefficients @ self.recipient_design,
        )

    def _any_that_fits(self, recipients: Ints, rng: np.random.Generator) -> Ints:
        """For some recipients, any donor whom they can take, drawn by weight."""
        order, first, stop = self._by_target
        first, stop = first[recipients], stop[recipients]
        ends = np.append(0, np.cumsum(self.weights[order]))
        drawn = np.searchsorted(ends, rng.uniform(ends[first], ends[stop])) - 1
        return order[drawn.clip(first, stop - 1)]

    def draw(self, rng: np.random.Generator) -> tuple[Ints, int]:
        """Each recipient's donor, and the number of recipients who needed a redraw.

        Whoever cannot take their donor draws again, from a window that widens until
        it holds all donors.
        """
        count = len(self.target)
        copies = np.bincount(rng.integers(count, size=count), minlength=count)
        weights = copies * self.weights
        of_donors, of_recipients = self._predictions(weights)
        order = np.argsort(of_donors)
        # Copies in proportion to weight make a sample in which all count alike.
        sample = order[systematic_sample(weights[order], rng)]
        ranked = of_donors[sample]
        donors = np.empty(len(of_recipients), np.intp)

        def attempt(recipients: Ints, width: int, tries: int) -> Ints:
            """Give each the first of some draws that fits; return those with none."""
            wanted = np.tile(of_recipients[recipients], tries)
            drawn = sample[draw_nearest(ranked, wanted, width, rng)].reshape(tries, -1)
            target = self.target[drawn]
            fits = (self.lowest[recipients] < target) & (
                target < self.highest[recipients]
            )
            donors[recipients] = drawn[fits.argmax(axis=0), np.arange(len(recipients))]
            return recipients[~fits.any(axis=0)]

        waiting = attempt(np.arange(len(donors)), NEIGHBOURS, 1)
        redrawn = len(waiting)
        width = NEIGHBOURS
        while len(waiting) and width < 2 * count:
            waiting = attempt(waiting, width, _TRIES)
            width *= 2
        if len(waiting):
            donors[waiting] = self._any_that_fits(waiting, rng)
        return donors, redrawn
