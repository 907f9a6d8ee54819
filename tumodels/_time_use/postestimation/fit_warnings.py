"""Reasons to distrust a fit of the time assignment equations."""

from collections.abc import Hashable
from itertools import compress

import numpy as np

from tumodels._arrays import Floats
from tumodels._messages import Message, counted, listed
from tumodels._optimisation.linalg import least_squares
from tumodels._report.frame import critical_value
from tumodels._time_use.budget_checks import MATCH_INSTEAD, no_cure
from tumodels._time_use.likelihood.equations import Allocation, Persons
from tumodels._time_use.specification import TimeOptions, TimeStructure

# With no constant, chance takes R-squared below 0 by about a chi-square(1) over n.
_BY_CHANCE, _FEW = 8, 30
_OFF_CENTRE_LEVEL = 0.001
_RUNAWAY_PHI = 100
_COLLAPSED, _NEARLY_ZERO = 0.25, 0.05  # the VoL over the wage


def off_centre_residuals(spec: TimeOptions, mean_z: Floats, df: float) -> list[Message]:
    """A note on the equations whose mean residual, over its error, is clearly not 0."""
    is_off = np.abs(mean_z) > critical_value(_OFF_CENTRE_LEVEL, df)
    names = list(compress(spec.outcomes, is_off))
    text = f"The residuals of {listed(names)} are off-centre, which can bias the VoL."
    advice = ""
    if not set(names) <= set(spec.intercepts):
        advice = "Compare a fit with intercepts=True, as robustness() does."
    note = Message("off_centre_residuals", text, advice=advice, subject=listed(names))
    return [note] if names else []


def loose_Phi(Phi: float, error: float) -> list[Message]:
    """A warning if Phi is smaller than its standard error, as next to a runaway."""
    side = "much larger values" if Phi > 1 else "values near 0"
    warning = Message(
        "loose_phi",
        "Phi has no clear maximum, so the VoL cannot be relied on.",
        f"It is {Phi:.3g} with a standard error of {error:.3g}: {side} fit nearly as "
        "well, and the VoL is a ratio to Phi.",
    )
    return [warning] if error > Phi else []


def runaway_Phi(structure: TimeStructure, optimum: Allocation) -> list[Message]:
    """A warning that names the usual cause of a Phi that grows without end."""
    if np.median(optimum.Phi) < _RUNAWAY_PHI:
        return []
    return [
        Message(
            "runaway_phi",
            "Phi runs to infinity, as it often does where expenses were imputed from "
            "income.",
            advice=no_cure(structure.spec),
        )
    ]


def outcomes_as_causes(structure: TimeStructure) -> list[Message]:
    """A warning for outcomes that stand on the right of a formula."""
    names = [y for y in structure.spec.outcomes if y in structure.variables.columns]
    warning = Message(
        "outcome_in_formula",
        f"The formula uses {listed(names)}, which the model explains.",
        "The estimates are then biased, and the log-likelihood compares with no other.",
        "Use traits that do not follow from the week's choices.",
    )
    return [warning] if names else []


def tied_shares(structure: TimeStructure) -> list[Message]:
    """A note if Phi varies with a term that an expense's exponent does not have.

    An expense's share of free spending is ``phi / Phi``. With a common ``phi`` the
    shares alone then set the differences in Phi, and through it those in the VoL.
    """

    def terms(name: str) -> set[str]:
        encoder = structure.encoders.get(name)
        return {column.term for column in encoder.columns} if encoder else set()

    expenses = structure.spec.expenses
    common = [name for name in expenses if terms("Phi") - terms(f"phi_{name}")]
    note = Message(
        "tied_shares",
        f"Phi varies where the exponent of {listed(common)} cannot, which may distort "
        "differences in the VoL.",
        "An expense's share is phi / Phi, so groups with the same shares are forced to "
        "have the same Phi.",
        "Give both the same terms.",
        subject=listed(common),
    )
    return [note] if common else []


def impossible_shares(structure: TimeStructure, optimum: Allocation) -> list[Message]:
    """Warnings for exponents that predict negative amounts."""
    equations = optimum.equations
    names = structure.coefficient_names
    warnings = []
    for members, total in ((equations.activities, "1"), (equations.expenses, "Phi")):
        shares = np.broadcast_arrays(*map(optimum.share, members), optimum.work)[:-1]
        labels = [names[e + 1] for e in members]
        problems = [
            (f"{label} is negative", share < 0)
            for label, share in zip(labels, shares, strict=True)
        ]
        excess = f"the shares sum past their total ({' + '.join(labels)} > {total})"
        warnings += [
            Message(
                "impossible_shares",
                f"For {counted(int(rows.sum()), 'person', 'people')}, {problem}.",
                "So some predicted amounts are negative.",
                "Check that the categories do not overlap and that the budgets add up.",
                subject=problem,
            )
            for problem, rows in [*problems, (excess, np.sum(shares, axis=0) > 1)]
            if rows.any()
        ]
    return warnings


def worse_than_the_mean(
    structure: TimeStructure, rsquared: Floats, weights: Floats
) -> list[Message]:
    """Warnings for equations that explain clearly less than a constant would."""
    limit = -_BY_CHANCE * (weights @ weights) / weights.sum() ** 2
    return [
        Message(
            "worse_than_mean",
            f"The equation of {name!r} fits worse than its own mean (R-squared "
            f"{value:.2f}).",
            "It does not describe that outcome, and may distort the rest.",
            "Look for a wrong unit or an imputed expense, and compare a fit without "
            f"it. {no_cure(structure.spec)}",
            subject=str(name),
        )
        for name, value in zip(structure.spec.outcomes, rsquared, strict=True)
        if value < limit
    ]


def _unexplained(target: Floats, columns: list[Floats], weights: Floats) -> float:
    """One less the R-squared of a weighted regression."""
    root = np.sqrt(weights)
    design = np.array(columns)
    errors = target - least_squares(design * root, target * root) @ design
    variance = float((target - np.average(target, weights=weights)) ** 2 @ weights)
    return (
        float(errors**2 @ weights) / variance
        if variance > 1e-20 * (target**2 @ weights)
        else np.inf
    )


def _fixed_shares(amounts: Floats, incomes: list[Floats]) -> bool:
    """Whether a fifth of the people spend one of a few exact shares of their income."""

    def common(known: Floats) -> bool:
        counts = np.unique(
            np.round(np.log(known.real / known.imag), 3), return_counts=True
        )[1]
        return counts[counts >= max(10, 0.05 * len(known))].sum() > 0.2 * len(known)

    for income in incomes:
        # As complex numbers, the pairs (amount, income) can go through np.unique.
        pairs = (amounts + 1j * income)[(amounts > 0) & (income > 0)]
        if common(pairs) and common(np.unique(pairs)):  # copies prove nothing
            return True
    return False


def imputed_columns(
    spec: TimeOptions,
    persons: Persons,
    weights: Floats,
    collapse: tuple[float, Floats] | None = None,
) -> list[Hashable]:
    """The expenses that look imputed from income.

    An expense is suspect if a regression on earnings leaves almost none of its
    variance, or if many people spend exactly the same share of their income on it. The
    limits are looser after a `collapse`: a fit's VoL over the wage, with its R-squared.
    """
    work, wage, ones = persons.outcomes[0], persons.wage, np.ones(len(persons))
    earnings = [ones, wage * work]
    expenses = range(1 + len(spec.activities), len(spec.outcomes))
    suspects = [
        spec.outcomes[e]
        for e in expenses
        if (unexplained := _unexplained(persons.outcomes[e], earnings, weights)) < 0.005
        or (collapse and unexplained < min(0.25, 1 - collapse[1][e]))
    ]
    bills = wage * persons.required + persons.income
    if _unexplained(bills, earnings, weights) < 0.1:
        # In the model, available time also tells how long work takes to pay the bills.
        alone = _unexplained(bills / wage, [work, 1 / wage], weights)
        both = _unexplained(
            bills / wage, [work, 1 / wage, ones, persons.available], weights
        )
        idle = collapse and (alone < 1.05 * both or collapse[0] < _NEARLY_ZERO)
        if alone < 0.005 or idle:
            suspects.append(spec.committed_expenses)
    incomes = [wage * work]
    if persons.income.any():
        incomes.append(wage * work + persons.income)
    amounts = {spec.committed_expenses: bills} | {
        spec.outcomes[e]: persons.outcomes[e] for e in expenses
    }
    return suspects + [
        name
        for name, values in amounts.items()
        if name not in suspects and _fixed_shares(values, incomes)
    ]


def collapse(
    structure: TimeStructure,
    optimum: Allocation,
    rsquared: Floats,
    weights: Floats,
    explained: bool,
) -> list[Message]:
    """A warning for expenses that look imputed from income, or for a collapsed VoL.

    The VoL has collapsed if it is under a quarter of the wage. A collapse that another
    warning has `explained` needs no second one.
    """
    spec, persons = structure.spec, optimum.persons
    work, wage = persons.outcomes[0], persons.wage
    ones = np.ones(len(persons))
    vol_over_wage = (optimum.value_of_leisure() @ weights) / (wage @ weights)
    collapsed = not vol_over_wage >= _COLLAPSED and len(persons) >= _FEW
    bills = wage * persons.required + persons.income
    signs = (float(vol_over_wage), rsquared) if collapsed else None
    suspects = imputed_columns(spec, persons, weights, signs)
    if not suspects:
        # With so low a VoL, sound people work little beyond their bills, and the model
        # explains that as well as a straight line does.
        line = _unexplained(work, [ones, persons.required, persons.available], weights)
        few_bills = bills @ weights < _COLLAPSED * (wage * work) @ weights
        warning = Message(
            "collapsed_vol",
            f"The VoL has collapsed to {vol_over_wage:.0%} of the wage.",
            advice=f"Check that {spec.committed_expenses!r} is complete and for the "
            f"whole period, and that {spec.wage!r} is per hour for everyone. Expenses "
            f"that were imputed as fitted values do this too. {no_cure(spec)}",
        )
        odd = few_bills or 1 - rsquared[0] > 1.1 * line
        return [warning] if collapsed and odd and not explained else []
    remedy = no_cure(spec)
    if spec.committed_expenses not in suspects:
        remedy = (
            f"If {spec.committed_expenses!r} was reported, you can leave these out of "
            "expenses=. If it was imputed too, dropping the expense equations does not "
            f"cure the fit. {MATCH_INSTEAD}"
        )
    names = listed(list(map(repr, suspects)))
    verb = "looks" if len(suspects) == 1 else "look"
    warning = Message(
        "imputed_expenses",
        f"{names} {verb} imputed from income, which ruins the VoL.",
        "Income is the wage times hours, so work is then on both sides; here the VoL "
        f"is {vol_over_wage:.0%} of the wage.",
        f"Use expenses that were reported. {remedy}",
        subject=names,
    )
    return [warning]
