"""A logit or nested logit whose utilities are not linear in its parameters.

That is one in WTP space, or with multipliers, a scale formula or a common lambda. With
``u`` the utilities of the non-chosen modes less that of the chosen one, and ``J`` their
derivatives in the parameters, the chain rule gives ::

    gradient = J @ dlog_p/du
    Hessian  = J @ d2log_p/du2 @ J' + sum(dlog_p/du * d2u)

The linear kernel supplies all but the last term, if it is given ``J`` as its design.
`multiplied_design` has the formulas of ``J`` and ``d2u``. They are first taken in the
design coefficients, which are then carried to the model's parameters.
"""

from dataclasses import replace

import numpy as np

from tumodels._arrays import Floats
from tumodels._mode_choice.likelihood.blocks import DifferencedBlock
from tumodels._mode_choice.likelihood.logit import ChoiceTerms, Logit
from tumodels._mode_choice.likelihood.nested_logit import kernel_for
from tumodels._mode_choice.specification.utility import Utility


class NonlinearLogit(Logit):
    """The kernel of a `Utility` with no random coefficients that is not linear."""

    def __init__(self, utility: Utility) -> None:
        self.utility, self.linear = utility.without_random(), kernel_for(utility)

    def _jacobian(self, params: Floats) -> Floats:
        """The derivatives of the design coefficients, a row for each parameter."""
        utility = self.utility
        places = np.r_[np.argsort(utility.columns), utility.scaling, utility.of_lambdas]
        jacobian = np.eye(utility.size)[:, places]
        if utility.cost is not None:  # scale * valuation, and -scale for the cost
            scale = utility.n_columns - 1
            jacobian[:scale] *= params[scale]
            jacobian[scale, utility.columns] = np.append(params[:scale], -1)
        return jacobian

    def terms(self, params: Floats, block: DifferencedBlock) -> ChoiceTerms:
        """The log probabilities of a block's choices, with their derivatives."""
        utility, z = self.utility, block.scaling
        n_terms = utility.n_columns + utility.n_scaling
        beta, exponents, lambdas = np.split(
            utility.design_coefficients(params), [utility.n_columns, n_terms]
        )
        rows = [block.differences]
        if utility.n_scaling:
            factors = np.exp(np.tensordot(utility.applies.T * exponents, z, 1))
            x = block.of_chosen[:, None] * factors  # the chosen mode's slot comes first
            x[:, 1:] += block.differences * factors[:, 1:]
            effects = np.tensordot(utility.applies * beta, x, 1) * z
            rows = [x[:, 1:] - x[:, :1], effects[:, 1:] - effects[:, :1]]
        # Further rows, with the coefficients 0 and 1, give dlog_p/du and u itself.
        slots, n_trips = block.unavailable.shape
        identity = np.broadcast_to(np.eye(slots)[..., None], (slots, slots, n_trips))
        design = np.concatenate([*rows, identity, np.tensordot(beta[None], rows[0], 1)])
        stand_in = np.r_[np.zeros(n_terms + slots), 1, lambdas]
        linear = self.linear.terms(stand_in, replace(block, differences=design))
        kept = np.r_[:n_terms, len(design) : len(stand_in)]
        gradient, jacobian = linear.gradient[kept], self._jacobian(params)

        def curvature(weights: Floats) -> Floats:
            hessian = linear.curvature(weights)[np.ix_(kept, kept)]
            if utility.n_scaling:
                of_others = linear.gradient[n_terms : n_terms + slots] * weights
                of_modes = np.vstack([-of_others.sum(axis=0), of_others])
                hessian[:n_terms, :n_terms] += self._second(beta, x * of_modes, z)
            hessian = jacobian @ hessian @ jacobian.T
            if utility.cost is not None:
                scale = utility.n_columns - 1
                cross = gradient[utility.columns[:scale]] @ weights
                hessian[scale, :scale] += cross
                hessian[:scale, scale] += cross
            return hessian

        return ChoiceTerms(linear.log_p, jacobian @ gradient, curvature)

    def _second(self, beta: Floats, weighted: Floats, z: Floats) -> Floats:
        """``sum(dlog_p/du * d2u)``, from the multiplied design times ``dlog_p/du``."""
        applies = self.utility.applies
        weighted, z = weighted.reshape(len(beta), -1), z.reshape(len(applies), -1)
        mixed = applies * (z @ weighted.T)
        among = np.empty((len(applies),) * 2)
        for m, columns in enumerate(applies):
            among[m] = ((columns * applies * beta) @ weighted * z) @ z[m]
        return np.block([[np.zeros((len(beta),) * 2), mixed.T], [mixed, among]])
