"""The variables of a latent class model, for its descriptive statistics."""

from tumodels._fit.observed import Observed, numeric_columns
from tumodels._latent.base_models import People
from tumodels._latent.membership import Membership


def with_membership(
    observed: list[Observed], membership: Membership, people: People
) -> list[Observed]:
    """The base model's variables, and then those of the membership formula.

    These go by the base model's units too, so under a mode model each trip counts.
    """
    variables, like = membership.variables, observed[0]
    known = {item.name for item in observed}
    columns = numeric_columns(variables, people.rows, variables.columns)
    return observed + [
        Observed(name, by_person[people.person], like.weights, like.of)
        for name, by_person in columns.items()
        if name not in known
    ]
