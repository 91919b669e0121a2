"""Whether a mode lies at a prior's bound or corner, where the normal approximation fails."""

import numpy as np

from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.priors.compiled_priors import as_student
from bayes_jmcm.priors.components import SdPrior
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.priors.marginal import Marginal, NamedMarginal


def reached(prior: JointPrior, nu: float | Marginal, estimate: Estimate) -> list[str]:
    """Return a message for each named prior at whose bound or corner the mode lies.

    A named prior is a distribution that the user chose with `Prior`, such as a uniform. `nu` is the
    t family's fixed degrees of freedom, or their prior.
    """
    at_bound, at_corner = [], []
    if prior.marginals:
        # Convert the estimate and its root together to the scale on which the priors are stated.
        both = np.column_stack([estimate.parameters, estimate.root])[:-1]
        both = np.linalg.solve(prior.to_coordinates, both)
    for at, marginal in prior.marginals:
        values, root = both[at, 0], both[at, 1:]
        if isinstance(marginal, SdPrior):
            at_bound += marginal.at_bounds(values, root)
        elif isinstance(marginal, NamedMarginal):
            at_bound += [marginal.prior] * marginal.is_at_bound(
                values, np.linalg.norm(root, axis=1)
            )
            # The t and normal densities are smooth, and checking them would only take time.
            if as_student(marginal) is None and marginal.is_at_corner(values):
                at_corner.append(marginal.prior)
    if isinstance(nu, NamedMarginal):
        # The last parameter is log nu, so by the delta method nu's error is nu times its error.
        value = np.exp(estimate.parameters[-1:])
        if nu.is_at_bound(value, value * np.linalg.norm(estimate.root[-1])):
            at_bound.append(nu.prior)
    return [
        f"The mode lies at a {place} of {named}. The normal approximation fails there, so any "
        "standard error or interval that depends on that parameter is too small. Use sample()."
        for place, priors in (("bound", at_bound), ("corner", at_corner))
        for named in priors
    ]
