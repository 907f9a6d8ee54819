"""The willingness to pay for any attribute, or for a level of a category."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tumodels._arrays import Seed
from tumodels._fit.argument_types import ColumnsLike
from tumodels._fit.family import Quantity
from tumodels._fit.segments import Segment, segment_sources
from tumodels._formulas.parsing import mentions
from tumodels._messages import Message, listed, require_option
from tumodels._mode_choice.postestimation.submodel import ChoiceSubmodel
from tumodels._mode_choice.postestimation.willingness_to_pay import DesignDerivative
from tumodels._mode_choice.specification.omitted_columns import reference_levels
from tumodels._postestimation.intervals import intervals
from tumodels._postestimation.mean_values import ordered_index
from tumodels._postestimation.summary import caveats
from tumodels._postestimation.value_table import STATISTICS, ValueTable
from tumodels._report.frame import ResultFrame, result_frame, within_range
from tumodels.exceptions import SpecificationError


class _Category(NamedTuple):
    """A column of categories, its factor's code, and the levels to be valued.

    `references` has all levels, beginning with the formula's reference.
    """

    column: Hashable
    code: str
    references: list[Hashable]
    levels: list[Hashable]
    is_whole: bool


def _category(choice: ChoiceSubmodel, name: Hashable) -> _Category | None:
    """The category that a column, a term or a level's coefficient stands for."""
    structure = choice.structure
    if structure.varies_with(name) and choice.marginal_utilities.kinds.is_number(name):
        return None
    encoder, omitted = structure.encoder, structure.omitted.encoder
    multipliers = structure.multipliers
    users = encoder, omitted, multipliers.of_terms, multipliers.scale
    for code, place in reference_levels(encoder).items():
        column, levels = mentions(code).category, encoder.factors[code].levels or []
        if column is None:
            continue
        if not any(each.using(column) for each in users):
            continue
        references = [levels[place], *levels[:place], *levels[place + 1 :]]
        if name in (column, code):
            return _Category(column, code, references, levels, True)
        for candidate in encoder.columns + omitted.columns:
            if candidate.name == name and list(candidate.parts) == [code]:
                marked = np.flatnonzero(candidate.parts[code])
                if len(marked) > 1:
                    raise SpecificationError(
                        f"{name!r} is a contrast of several levels. For the value of "
                        f"each level, use wtp({column!r})."
                    )
                return _Category(column, code, references, [levels[marked[0]]], False)
    return None


def _priced(
    choice: ChoiceSubmodel,
    change: DesignDerivative,
    level: Hashable,
    of_constants: bool,
) -> list[Quantity]:
    """The value of a change for each mode; for a constant, for its own mode alone."""
    marginal_utilities = choice.marginal_utilities
    modes = marginal_utilities.alternatives.modes
    quantities = [
        choice.quantity("WTP", ratio, mode, level)
        for mode in marginal_utilities.cost
        if (modes[mode] == level or not of_constants)
        and (ratio := marginal_utilities.price(mode, change, -1))
    ]
    return [quantity for quantity in quantities if quantity.weights.any()]


def _of_levels(
    choice: ChoiceSubmodel, category: _Category
) -> tuple[list[Quantity], str, list[Message]]:
    """The values of a category's levels, what they are for, and notes on the others.

    They are against the reference level. If that cannot be compared with them, as an
    opt-out's own level cannot, they are against the first level that can.
    """
    marginal_utilities, column = choice.marginal_utilities, category.column
    of_constants = column == choice.structure.spec.mode
    own = marginal_utilities.kinds.levels_of_opt_outs(category.code)
    unvalued = [level for level in category.levels if level in own]
    notes = []
    if unvalued:
        why = "it is an opt-out" if of_constants else "only an opt-out has it"
        text = f"No WTP for {listed(unvalued)}: {why}."
        notes.append(Message("opt_out_without_value", text))
    if unvalued == category.levels:
        raise SpecificationError(str(notes[0]))
    unknown: list[Hashable] = []
    for reference in category.references:
        if reference in own and not of_constants:
            continue
        levels = [x for x in category.levels if x not in [reference, *own]]
        changes = {x: marginal_utilities.change(column, reference, x) for x in levels}
        by_level = {x: _priced(choice, changes[x], x, of_constants) for x in levels}
        valued = [x for x in levels if by_level[x]]
        hidden = [
            x
            for x in levels
            if x not in valued
            and len(changes[x].rows) < len(marginal_utilities.columns)
        ]
        if valued:
            if hidden:
                notes.append(
                    Message(
                        "unidentified_level",
                        f"No WTP for {listed(hidden)}: the difference from {reference} "
                        "is not identified.",
                        advice="The summary says which columns were left out.",
                    )
                )
            quantities = [quantity for x in valued for quantity in by_level[x]]
            return quantities, f"for {listed(valued)} in place of {reference}", notes
        unknown += hidden
    if unknown:
        raise SpecificationError(str(marginal_utilities.why_unidentified(column)))
    return [], "", notes


def wtp(
    choice: ChoiceSubmodel,
    attribute: Hashable,
    *,
    by: ColumnsLike | None = None,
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
        reference level, or against the first other one if only an opt-out has that. For
        the mode itself, only its constants are valued, at each trip's levels of any
        categories that they depend on.
    by : column or list of columns, optional
        Segments of the trips, as in `values_of_time`.
    trips, statistic, method, alpha, nrep, seed, n_jobs
        As in ``values_of_time``, but with no ``"score"``.

    Returns
    -------
    ResultFrame
        By mode: ``estimate``, ``std_err``, ``ci_lower`` and ``ci_upper``. A whole
        category has these for each level. An opt-out has no row.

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
    family = fit.family.over(trips)
    submodels = family.submodels(fit)
    choice = next(
        submodel for submodel in submodels if isinstance(submodel, ChoiceSubmodel)
    )
    marginal_utilities = choice.marginal_utilities
    if spec.cost is None:
        raise SpecificationError(
            "A willingness to pay needs a cost. Name the cost's column with cost= when "
            "you build the model."
        )
    category = _category(choice, attribute)
    omissions: list[Message] = []
    if category is None:
        change = marginal_utilities.attribute(attribute)
        quantities = _priced(choice, change, None, False)
        what = f"per unit more of {attribute}"
    else:
        quantities, what, omissions = _of_levels(choice, category)
    of_constants = category is not None and category.column == spec.mode
    if not quantities:
        raise SpecificationError(
            str(marginal_utilities.refusals.get(spec.cost, ""))
            or f"No mode's utility is known to depend on both {attribute!r} and the "
            "cost on these trips, so there is no willingness to pay."
        )
    names: Sequence[Hashable] = []
    segments = [Segment()]
    if by is not None:
        names, segments = family.segments(segment_sources(by))
    table = ValueTable.build(quantities, segments, statistic=statistic)
    table.means = [mean.anchored(fit.params) for mean in table.means]
    has_levels = category is not None and category.is_whole and not of_constants
    keys = [
        (
            *key[:-1],
            *([mean.quantity.component] if has_levels else []),
            mean.quantity.mode,
        )
        for key, mean in zip(table.keys, table.means, strict=True)
    ]
    levels = [*names, *([category.column] if category and has_levels else []), "mode"]
    index = pd.Index([key[0] for key in keys], name="mode")
    if len(levels) > 1:
        index = ordered_index(keys, levels)
    frame, notes, counts = intervals(
        fit, table.estimates, index, method, alpha, nrep, seed, n_jobs
    )
    frame = within_range(frame, *table.limits(fit.params))
    notes = [
        Message("unit", f"{STATISTICS[statistic]} money {what}.").followed_by(*notes),
        Message("averaged_over", f"It is over {quantities[0].over}."),
        *omissions,
    ]
    medians = dict.fromkeys(str(q.mode) for q in quantities if not q.has_mean)
    if medians and statistic == "mean":
        text = f"The median stands for {listed(medians, 20)}: there is no mean."
        notes.append(Message("no_mean", text))
    return result_frame(frame, notes + caveats(fit), **counts)
