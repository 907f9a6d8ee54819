"""The willingness to pay for any attribute, or for a level of a category."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from tumodels._arrays import Seed
from tumodels._formulas.parsing import mentions
from tumodels._messages import listed, require_option
from tumodels._mode_choice.postestimation.part import ChoicePart
from tumodels._mode_choice.postestimation.willingness_to_pay import DesignDerivative
from tumodels._mode_choice.specification.omitted_columns import reference_levels
from tumodels._mode_choice.specification.structure import ChoiceStructure
from tumodels._postestimation.intervals import intervals
from tumodels._postestimation.mean_values import ordered_index
from tumodels._postestimation.summary import caveats
from tumodels._postestimation.value_table import STATISTICS, ValueTable
from tumodels._report.frame import ResultFrame, result_frame, within_range
from tumodels.exceptions import SpecificationError


class _Category(NamedTuple):
    """A column of categories, its reference level, and the levels to be valued."""

    column: Hashable
    reference: Hashable
    levels: list[Hashable]
    is_whole: bool


def _category(structure: ChoiceStructure, name: Hashable) -> _Category | None:
    """The category that a column, a term or a level's coefficient stands for."""
    if structure.varies_with(name):
        return None
    encoder = structure.encoder
    for code, place in reference_levels(encoder).items():
        column, levels = mentions(code).category, encoder.factors[code].levels or []
        if column is None:
            continue
        if not encoder.using(column) + structure.multipliers.columns_moved_by(column):
            continue
        if name in (column, code):
            others = levels[:place] + levels[place + 1 :]
            return _Category(column, levels[place], others, True)
        for candidate in encoder.columns:
            if candidate.name == name and list(candidate.parts) == [code]:
                marked = np.flatnonzero(candidate.parts[code])
                if len(marked) > 1:
                    raise SpecificationError(
                        f"{name!r} is a contrast of several levels. For the value of "
                        f"each level, use wtp({column!r})."
                    )
                return _Category(column, levels[place], [levels[marked[0]]], False)
    return None


def wtp(
    choice: ChoicePart,
    attribute: Hashable,
    *,
    trips: str | pd.DataFrame = "available",
    statistic: str = "mean",
    method: str = "delta",
    alpha: float = 0.05,
    nrep: int | None = None,
    seed: Seed = None,
    n_jobs: int = 1,
) -> ResultFrame:
    r"""The willingness to pay for one more unit of an attribute, or for a level.

    It is minus the utility's derivative in the attribute over that in the cost, so
    it is below 0 for something that people dislike.

    Parameters
    ----------
    attribute : str
        A numeric column of the utility. Or a category, such as ``"brand"``, or one of
        its levels, such as ``"C(brand)[T.b]"``: a level is valued against the
        reference level. For the mode itself, only its constants are valued.
    trips, statistic, method, alpha, nrep, seed, n_jobs
        As in ``values_of_time``, but with no ``"score"``.

    Returns
    -------
    ResultFrame
        By mode: ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``. A whole
        category has these for each level.

    Notes
    -----
    For the attribute :math:`a` and the cost :math:`c` of mode :math:`j` on trip
    :math:`t`,

    .. math::

        \mathrm{WTP}_{tj} = -\frac{\partial V_{tj} / \partial a_{tj}}
                                  {\partial V_{tj} / \partial c_{tj}}.

    The derivatives are taken through the formula. `statistic` summarises the ratio over
    the mode's trips and over any random coefficients.

    Examples
    --------
    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(200)
    >>> results = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + C(mode):time + cost", trips,
    ...     trip="trip", mode="mode", time="time", cost="cost",
    ...     time_unit="minutes", person="PeID").fit()
    >>> round(float(results.wtp("time").loc["car", "estimate"]), 2)  # euros a minute
    -0.17
    """
    require_option("statistic", statistic, STATISTICS)
    fit, spec = choice.fit, choice.structure.spec
    parts = fit.family.over(trips).parts(fit)
    choice = next(part for part in parts if isinstance(part, ChoicePart))
    marginal_utilities = choice.marginal_utilities
    modes = marginal_utilities.alternatives.modes
    category = _category(choice.structure, attribute)
    changes: dict[Hashable, DesignDerivative]
    if category is None:
        changes = {None: marginal_utilities.attribute(attribute)}
        what = f"per unit more of {attribute}"
    else:
        changes = {
            level: marginal_utilities.change(category.column, category.reference, level)
            for level in category.levels
        }
        what = f"for {listed(category.levels)} in place of {category.reference}"
    of_constants = category is not None and category.column == spec.mode
    quantities = [
        choice.quantity("WTP", ratio, mode, level)
        for level, change in changes.items()
        for mode in marginal_utilities.cost
        if (modes[mode] == level or not of_constants)
        and (ratio := marginal_utilities.price(mode, change, -1))
    ]
    quantities = [quantity for quantity in quantities if quantity.weights.any()]
    if not quantities:
        raise SpecificationError(
            " ".join(marginal_utilities.refusals.values())
            or f"No mode's utility has both {attribute!r} and a cost. Name the cost's "
            "column with cost= when you build the model."
        )
    table = ValueTable.build(quantities, statistic=statistic)
    table.means = [mean.anchored(fit.params) for mean in table.means]
    index = pd.Index([quantity.mode for quantity in quantities], name="mode")
    if category is not None and category.is_whole and not of_constants:
        keys = [(quantity.component, quantity.mode) for quantity in quantities]
        index = ordered_index(keys, [category.column, "mode"])
    frame, notes, counts = intervals(
        fit, table.estimates, index, method, alpha, nrep, seed, n_jobs
    )
    frame = within_range(frame, *table.limits(fit.params))
    notes = [
        " ".join([f"{STATISTICS[statistic]} money {what}.", *notes]),
        f"It is over {quantities[0].over}.",
    ]
    medians = dict.fromkeys(str(q.mode) for q in quantities if not q.has_mean)
    if medians and statistic == "mean":
        notes.append(f"The median stands for {listed(medians, 20)}: there is no mean.")
    return result_frame(frame, notes + caveats(fit), **counts)
