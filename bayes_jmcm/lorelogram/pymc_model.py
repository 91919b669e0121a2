"""The PyMC model behind `Lorelogram.sample`."""

import pymc as pm
import pytensor.tensor as pt

from bayes_jmcm.arrays import Floats
from bayes_jmcm.compiled.graph_data import as_data
from bayes_jmcm.inference.mode import Mode
from bayes_jmcm.lorelogram.pairwise import Pairwise
from bayes_jmcm.parameters.layout import Layout
from bayes_jmcm.priors.joint_prior import JointPrior
from bayes_jmcm.pymc_models.coefficients import add_coordinates
from bayes_jmcm.pymc_models.terms import Terms


def build(
    pairwise: Pairwise, link: str, layout: Layout, prior: JointPrior, mode: Mode
) -> tuple[pm.Model, dict[str, Floats]]:
    """The model, and the value of its value variables at the mode."""
    shared = Pairwise(*(as_data(array) for array in vars(pairwise).values()))
    with pm.Model(model=None) as model:
        coordinates, start = add_coordinates(prior, mode)
        coordinates = Terms(layout, coordinates).coordinates()
        # Margins and odds ratios don't define a joint distribution, so there is none to observe.
        pm.Potential("pairwise_likelihood", shared.log_likelihood(link, coordinates, pt))
    return model, start
