"""What the families of counts and of successes share: starting values, and checks of the spread."""

import math

import numpy as np

from bayes_jmcm.arrays import Floats
from bayes_jmcm.design.model.joint_design import JointDesign
from bayes_jmcm.likelihood.margins.base import Margin
from bayes_jmcm.links import LINKS

# A dispersion is as good as zero if it adds under this share to the variance.
NO_EXCESS = 1e-3
# The number of Fisher scoring steps that find the starting values.
_SCORING_STEPS = 8
# A warning needs the mean squared Pearson residual to differ from 1 by this factor. Standard errors
# are then off by about a fifth, or more.
_DISPERSED = 1.5


def independent_moments(
    design: JointDesign, link: str, predictor: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return a Poisson or binomial GLM's mean, its derivative in the predictor, and variance."""
    mean, slope = LINKS[link].inverse(predictor), LINKS[link].slope(predictor)
    if design.study.formula.trials is None:
        return mean, slope, mean
    # A probability that has rounded to 1 would have no variance.
    variance = mean * np.maximum(1 - mean, 1e-12)
    return design.trials * mean, design.trials * slope, design.trials * variance


def starting_coordinates(design: JointDesign, link: str) -> Floats:
    """Return the mean's coordinates in a Poisson or binomial GLM of independent responses."""
    return _fit_glm(design, link, design.mean.basis, design.mean.offset, ridge=0.0)


def starting_effects(design: JointDesign, link: str, mean: Floats) -> Floats:
    """Return the groups' effects in that GLM, given the `mean`'s coordinates.

    Large counts have a probability of zero unless the fit starts near their group's level.
    """
    offset = design.mean.basis @ mean + design.mean.offset
    return _fit_glm(design, link, design.group_columns.dense(), offset, ridge=1.0)


def _fit_glm(design: JointDesign, link: str, basis: Floats, offset: Floats, ridge: float) -> Floats:
    """Fit by Fisher scoring, with a normal prior of precision `ridge` on each coefficient."""
    y, prior = design.response, math.sqrt(ridge) * np.eye(basis.shape[1])
    # The first guess gives every response a finite link. The 0.01 keeps the estimate finite in a
    # group whose responses are all at one end.
    if design.study.formula.trials is None:
        first, y = y + y.mean() / 2, y + 0.01
    else:
        first, y = (y + 0.5) / (design.trials + 1), y + 0.01 * (1 - 2 * y / design.trials)
    predictor = LINKS[link].apply(first)
    for _ in range(_SCORING_STEPS):
        mean, slope, variance = independent_moments(design, link, predictor)
        root_weight = slope / np.sqrt(variance)
        weighted = (predictor - offset) * root_weight + (y - mean) / np.sqrt(variance)
        columns = np.vstack([basis * root_weight[:, None], prior])
        coordinates = np.linalg.lstsq(columns, np.pad(weighted, (0, len(prior))), rcond=1e-7)[0]
        predictor = basis @ coordinates + offset
    return coordinates


def pearson_caution(margin: Margin, design: JointDesign, name: str, wider: str) -> list[str]:
    """Return a warning if the responses are over- or underdispersed about the fitted `margin`.

    `name` is the distribution's, and `wider` advises on families that allow more variance.
    """
    response = design.response
    dispersion = np.mean((response - margin.mean) ** 2 / margin.variance)
    # For n independent counts that are not small, the log of this Pearson statistic has an sd near
    # sqrt(2 / n), so 5 / sqrt(n) is about 3.5 sds. A NaN gives no warning.
    if not abs(math.log(dispersion)) > max(math.log(_DISPERSED), 5 / math.sqrt(len(response))):
        return []
    remedies, harm = ["a point fit's robust(), whose standard errors allow for that"], ""
    # Under a latent correlation, a wrong variance can bias the estimates themselves. Sandwich
    # errors can't mend that, so the advice is then to fit under independence.
    if design.dependence.size or design.effects:
        remedies = ['covariance="independent" with a point fit\'s robust()']
        harm = " So is the latent correlation, and the mean's estimates may be biased."
    if design.effects_in_mean:
        # A fit with site effects has no sandwich.
        remedies = [] if dispersion > 1 else ["the normal family"]
    if dispersion > 1:
        remedies.insert(0, wider)
    elif response.max() == 1:
        remedies.insert(0, 'family="bernoulli"')
    return [
        f"The counts vary {dispersion:.3g} times as much as {name} counts do, so the model's "
        f"standard errors are wrong.{harm} Use {', or '.join(remedies)}."
    ]


def vanishing_dispersion(name: str, family: str) -> str:
    """Return the warning that a dispersion ends at zero, where `family` fits as well."""
    return (
        "The dispersion runs to zero, for some responses or all, so lambda has no finite estimate: "
        f"those counts vary no more than {name} ones. Use {family}, a simpler variance "
        "part, or sample()."
    )
