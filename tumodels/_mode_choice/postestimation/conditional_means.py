"""Conditional (posterior) means of coefficients, the VTTS and predictions."""

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd

from tumodels._arrays import Floats, Ints
from tumodels._fit.family import NOTHING_TO_LEARN
from tumodels._input.frames import positions_in
from tumodels._integration.quadrature import integration_error
from tumodels._messages import Message, listed, warn
from tumodels._mode_choice.data.sample import EncodedTable
from tumodels._mode_choice.likelihood.logit import Logit
from tumodels._mode_choice.postestimation.submodel import ChoiceSubmodel
from tumodels._mode_choice.postestimation.willingness_to_pay import WillingnessToPay
from tumodels.exceptions import DataError, EstimateWarning, SpecificationError

_TRIPS_AT_ONCE = 32


def individual_coefficients(choice: ChoiceSubmodel) -> pd.DataFrame:
    r"""The means of the random coefficients, given each person's data.

    They are the coefficients themselves, not their logarithms, and vary less than
    people's true ones. There is a row per person and a column per random coefficient.
    ``attrs["integration_error"]`` has the usual error of each column's numbers.

    Notes
    -----
    By Bayes' rule, with the density :math:`f` of the coefficients in the population and
    the likelihood :math:`L_n(\beta)` of person :math:`n`'s data,

    .. math::

        \bar\beta_n = \frac{\int \beta L_n(\beta) f(\beta) \, d\beta}
                           {\int L_n(\beta) f(\beta) \, d\beta}.

    Examples
    --------
    >>> import tumodels as tum
    >>> _, trips = tum.datasets.load_example(50, heterogeneous=True)
    >>> results = tum.ModeChoiceModel.from_formula(
    ...     "chosen ~ C(mode) + time + cost", trips, trip="trip", mode="mode",
    ...     person="PeID", random={"C(mode)[T.car]": "normal"}).fit()
    >>> results.individual_coefficients["C(mode)[T.car]"].head(3).round(1).tolist()
    [-2.1, 0.4, -0.7]
    """
    utility = choice.structure.utility

    def coefficients(_units: Ints, arguments: Floats) -> Floats:
        return utility.coefficients(utility.at_arguments(arguments))[:, utility.random]

    compute = partial(choice.mixture.posterior, choice.fit.params, coefficients)
    means, names = compute(), choice.structure.random_names
    frame = pd.DataFrame(means, choice.weighted_trips.labels(), names)
    errors = np.sqrt(np.mean(integration_error(compute, means) ** 2, axis=0))
    frame.attrs["integration_error"] = dict(zip(names, errors.tolist(), strict=True))
    return frame


def _over_trips(
    ratio: WillingnessToPay, params: Floats, owners: Ints
) -> Callable[[Ints, Floats], Floats]:
    """The mean ratio over each person's rows, by draw; NaN for one with no rows.

    `owners` has the person of each row. The function takes some people, and their
    underlying values.
    """
    if ratio.top.layers.shape[2] == ratio.bottom.layers.shape[2] == 1:
        same = ratio.by_person(params, np.zeros(1, np.intp))[1]
        return lambda _, underlying: ratio.at_underlying(same, underlying)
    owners, derivatives = ratio.by_person(params, owners)

    def mean(units: Ints, underlying: Floats) -> Floats:
        place = pd.Index(units).get_indexer(pd.Index(owners))
        own = np.flatnonzero(place >= 0)
        sums = np.zeros((len(units), underlying.shape[2]))
        values = ratio.at_underlying(derivatives[..., own], underlying[place[own]])
        np.add.at(sums, place[own], values)
        sums[~np.isin(units, owners)] = np.nan
        return sums

    return mean


@np.errstate(all="ignore")
def individual_vtts(choice: ChoiceSubmodel) -> dict[tuple[Hashable, Hashable], Floats]:
    """By mode and time, each person's mean VTTS given their data, if it has one."""
    marginal_utilities, params = choice.demand.marginal_utilities, choice.fit.params
    owner = choice.weighted_trips.units[choice.demand.trips.trip]
    ratios = list(marginal_utilities.vtts.values())
    if not ratios:
        return {}

    by_ratio = [_over_trips(r, choice.params, owner[r.top.rows]) for r in ratios]

    def values(units: Ints, arguments: Floats) -> Floats:
        underlying = choice.structure.utility.at_arguments(arguments)
        return np.stack([mean(units, underlying) for mean in by_ratio], axis=1)

    means = choice.mixture.posterior(params, values).T
    if not all(known := [ratio.has_mean(choice.params) for ratio in ratios]):
        means[~np.array(known)] = np.nan
        warn(
            Message(
                "no_individual_mean",
                "A person's VTTS and VTAT are NaN where the cost coefficient can be 0, "
                "since the ratio then has no mean.",
                advice="See individual_coefficients.",
            ),
            EstimateWarning,
        )
    keys = [
        (choice.structure.modes[m], marginal_utilities.component(n))
        for m, n in marginal_utilities.vtts
    ]
    return dict(zip(keys, means, strict=True))


def _units_of_trips(choice: ChoiceSubmodel, table: EncodedTable) -> Ints:
    """For each trip of a table, the unit of the fit whose coefficients it shares."""
    sample, spec = choice.demand.sample, choice.structure.spec
    name = spec.trip if spec.person is None else spec.person
    known = sample.rows.column(name).iloc[sample.chosen_row]
    is_first = ~known.duplicated().to_numpy()
    ids = table.rows.column(name)
    by_row = choice.weighted_trips.units[is_first][
        require_in_sample(pd.Index(known[is_first]), ids)
    ]
    units = by_row[table.trips.row_of.max(axis=0)]
    if (mixed := by_row != units[table.trips.trip]).any():
        raise DataError(
            f"Column {name!r} varies within a trip, in the rows "
            f"{listed(ids.index[mixed])}. Give each trip one person."
        )
    return units


def require_in_sample(known: pd.Index, ids: pd.Series) -> Ints:
    """The position of each of some `ids` among the `known` ones, which must have it."""
    places = positions_in(known, ids)
    if (places < 0).any():
        raise DataError(
            f"Column {ids.name!r} has ids that the fit did not use: "
            f"{listed(ids[places < 0].unique())} (index "
            f"{listed(ids.index[places < 0])}). Their choices are not known, so "
            "predict for them without conditional=True."
        )
    return places


def conditional_probabilities(
    choice: ChoiceSubmodel, table: EncodedTable, kernel: Logit
) -> Callable[[Floats], Floats]:
    """A table's probabilities by mode and trip, as means over each person's posterior.

    The function takes the parameters of the whole model. One pass over the posteriors
    serves `_TRIPS_AT_ONCE` trips of each person.
    """
    if not choice.structure.spec.random:
        raise SpecificationError(NOTHING_TO_LEARN)
    trips, utility = table.trips, choice.structure.utility
    owner = _units_of_trips(choice, table)
    rank = pd.Series(owner).groupby(owner).cumcount().to_numpy()
    width = min(rank.max(initial=0) + 1, _TRIPS_AT_ONCE)

    def of_trips(design: Floats, own: Ints, units: Ints, arguments: Floats) -> Floats:
        """By person, mode and place among their `own` trips, and then by draw."""
        people, _, draws = arguments.shape
        result = np.zeros((people, trips.n_modes, width, draws))
        some = np.flatnonzero(own[units, 0] >= 0)
        if len(some):
            places = own[units[some]]
            rows = trips.row_of[:, places[:, : (places >= 0).sum(axis=1).max()]]
            underlying = utility.at_arguments(arguments[some]).swapaxes(0, 1)
            values = utility.design_coefficients(
                underlying.reshape(len(underlying), -1)
            )
            betas = values[: len(design)].reshape(len(design), len(some), draws)
            utilities = design.T[rows] @ betas.swapaxes(0, 1)
            utilities[rows < 0] = -np.inf
            flat = utilities.reshape(trips.n_modes, -1)
            log_p = kernel.log_probabilities(values[:, 0], flat)[0]
            shares = np.exp(log_p).reshape(utilities.shape).swapaxes(0, 1)
            result[some, :, : rows.shape[2]] = shares
        return result.reshape(people, -1, draws)

    def probabilities(params: Floats) -> Floats:
        design = trips.multiplied(utility.design_coefficients(params[choice.span]))
        result = np.empty((trips.n_modes, trips.n_trips))
        for block in np.unique(rank // width):
            members = np.flatnonzero(rank // width == block)
            cells = owner[members], rank[members] % width
            own = np.full((choice.fit.n_units, width), -1)
            own[cells] = members
            means = choice.mixture.posterior(params, partial(of_trips, design, own))
            means = means.reshape(len(own), trips.n_modes, width)
            result[:, members] = means[cells[0], :, cells[1]].T
        return result

    return probabilities
