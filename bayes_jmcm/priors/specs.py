"""The priors that a user can name."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from bayes_jmcm.arrays import At
from bayes_jmcm.errors import check_choice, suggestion


@dataclass(frozen=True, init=False)
class Prior:
    """A PyMC distribution as the prior of coefficients, in the units in which they are reported.

    To put a prior on a marginal mean or a contrast, wrap it in `OnMean` or `OnContrast`.

    Parameters
    ----------
    distribution : str
        The name of a continuous PyMC distribution, such as ``"Normal"``.
    **parameters
        Its parameters, under PyMC's names. Each is a number, or a list with one entry for each
        term.

    Examples
    --------
    >>> Prior("Normal", mu=0, sigma=1)
    Prior('Normal', mu=0, sigma=1)
    """

    distribution: str
    parameters: dict[str, Any] = field(hash=False)

    def __init__(self, distribution: str, /, **parameters: Any) -> None:
        known = parameter_names(distribution)
        if unknown := [name for name in parameters if name not in (*known, "initval")]:
            raise ValueError(
                f"{distribution} has no parameter {unknown[0]!r}. "
                + (f"PyMC names them {', '.join(known)}." if known else "It takes none.")
            )
        values = {name: np.asarray(value) for name, value in parameters.items()}
        for name, value in values.items():
            if value.dtype.kind not in "iuf":
                raise ValueError(
                    f"The parameter {name} of a Prior must be numbers: {parameters[name]!r}"
                )
        as_lists = {name: value.tolist() for name, value in values.items()}
        vars(self).update(distribution=distribution, parameters=as_lists)  # the class is frozen

    def __repr__(self) -> str:
        arguments = [repr(self.distribution), *(f"{k}={v!r}" for k, v in self.parameters.items())]
        return f"Prior({', '.join(arguments)})"


def parameter_names(distribution: str) -> list[str]:
    """Return the names of the parameters of a continuous PyMC distribution.

    PyMC silently ignores any other name, so that ``sd=100`` would leave sigma at 1.
    """
    import pymc as pm

    known: dict[str, Any] = {
        name: member
        for name, member in vars(pm).items()
        if isinstance(member, type) and issubclass(member, pm.Continuous | pm.NormalMixture)
    }
    if distribution not in known:
        raise ValueError(
            f"PyMC has no continuous distribution {distribution!r}. "
            + suggestion(str(distribution), list(known))
        )
    parameters = inspect.signature(known[distribution].dist).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


@dataclass(frozen=True)
class Shrinkage:
    """A prior that pulls a part's linear predictor toward a constant.

    Its log density is ``-strength / 2`` times the variance of the predictor over the design's rows,
    so it does not depend on how the terms are written. This is the penalty of Heagerty and Zeger's
    lorelogram.

    Parameters
    ----------
    strength : float, optional
        0 leaves the part free, and a huge value makes it constant. Left out, it is learned.
    kind : {"ridge", "horseshoe", "smooth"}
        A horseshoe gives each term a scale of its own, so that a few can escape. ``"smooth"`` is
        for `degrees` and ``poly``, and shrinks higher orders harder, at a learned rate. Both always
        learn their strength.
    constant : {"flat", "default"}, optional
        The prior on the predictor's average, which is never shrunk. It is flat with a fixed
        strength, so that the mode is the penalised MLE, and the default weak prior otherwise.

    Examples
    --------
    >>> children = bj.datasets.load("orthodont")
    >>> formula = "distance | Subject | age ~ Sex + age | C(age) | pair"
    >>> fit = bj.JointModel(formula, children, priors={"gamma": bj.Shrinkage()}).fit_map()
    >>> bool(fit.edf["gamma", "pair"] < 5)
    True
    """

    strength: float | None = None
    kind: str = field(default="ridge", kw_only=True)
    constant: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, ("ridge", "horseshoe", "smooth"))
        if self.constant is not None:
            check_choice("constant", self.constant, ("flat", "default"))
        if self.strength is None:
            return
        is_number = isinstance(self.strength, int | float | np.number)
        if not is_number or not 0 <= self.strength < math.inf:
            raise ValueError(f"strength must be a finite number, 0 or more: {self.strength!r}")
        if self.kind != "ridge":
            raise ValueError(f"A {self.kind} prior learns its strength. Leave strength out.")
        vars(self).update(strength=float(self.strength))

    def __str__(self) -> str:
        strength = "learned" if self.strength is None else f"strength {self.strength:g}"
        return f"{self.kind} shrinkage, {strength}"

    @property
    def has_flat_constant(self) -> bool:
        """Whether the predictor's average has a flat prior, by `constant` or by its default."""
        return self.constant == "flat" or (self.constant is None and self.strength is not None)


@dataclass(frozen=True)
class OnMean:
    """A prior on one marginal mean, on the link's scale. List it under ``priors["means"]``.

    The mean has exactly this prior, however the formula is coded.

    Parameters
    ----------
    at : dict
        The values of some columns. The mean is that of ``marginal_means(at=at, scale="link")``, so
        it averages over a list of values and over the other factors.
    prior : Prior
        Any continuous distribution, or a ``"NormalMixture"``.
    weights : {"equal", "proportional", "outer", "counterfactual"}
        As in `Fit.marginal_means`.

    Examples
    --------
    >>> robust = bj.Prior("NormalMixture", w=[0.8, 0.2], mu=[21, 21], sigma=[0.3, 3])
    >>> priors = {"means": [bj.OnMean({"Sex": "Female", "age": 8}, robust)]}
    >>> children = bj.datasets.load("orthodont")
    >>> model = bj.JointModel("distance | Subject | age ~ Sex * age", children, priors=priors)
    >>> model.fit_map().priors_on_means()["estimate"].round(1).tolist()
    [21.0]
    """

    at: At = field(hash=False)
    prior: Prior
    weights: str = field(default="equal", kw_only=True)

    def __post_init__(self) -> None:
        vars(self).update(at=_checked_at(self, self.at))

    def __repr__(self) -> str:
        return _as_call(self, 2)


@dataclass(frozen=True)
class OnContrast:
    """A prior on one difference of marginal means, on the link's scale.

    List it under ``priors["means"]``. Under the logit link it is a log odds ratio, and under the
    log link it is the log of a ratio of means.

    Parameters
    ----------
    factor : str
        The column whose values are compared.
    level
        The value of `factor` from whose mean that of `reference` is subtracted.
    prior : Prior
        Any continuous distribution, or a ``"NormalMixture"``.
    reference, at, weights
        As in `Fit.contrast`.

    Examples
    --------
    >>> sceptical = bj.OnContrast("Sex", "Male", bj.Prior("Normal", mu=0, sigma=0.5), at={"age": 8})
    >>> children, priors = bj.datasets.load("orthodont"), {"means": [sceptical]}
    >>> model = bj.JointModel("distance | Subject | age ~ Sex * age", children, priors=priors)
    >>> model.fit_map().contrast("Sex", at={"age": 8})["estimate"].round(1).tolist()
    [0.4]
    """

    factor: str
    level: object
    prior: Prior
    _: KW_ONLY
    reference: object = None
    at: At | None = field(default=None, hash=False)
    weights: str = "equal"

    def __post_init__(self) -> None:
        vars(self).update(at=_checked_at(self, {} if self.at is None else self.at))
        if self.level is None or any(map(is_list_like, (self.level, self.reference))):
            raise ValueError("OnContrast takes one level of the factor, and at most one reference.")

    def __repr__(self) -> str:
        return _as_call(self, 3)


def _checked_at(spec: OnMean | OnContrast, at: object) -> dict[str, Any]:
    """Check the arguments that both classes take, and return a copy of `at` with plain lists."""
    if not isinstance(spec.prior, Prior):
        raise ValueError(f"The prior of {type(spec).__name__} must be a bj.Prior: {spec.prior!r}")
    if not isinstance(at, Mapping):
        raise ValueError(f'at must be a dict of columns and values, such as {{"visit": 4}}: {at!r}')
    return {name: list(value) if is_list_like(value) else value for name, value in at.items()}


def _as_call(spec: OnMean | OnContrast, positional: int) -> str:
    """Return the call that makes `spec`, without the keywords that have their default values."""
    values = [(each.name, getattr(spec, each.name)) for each in fields(spec)]
    arguments = [repr(value) for _, value in values[:positional]]
    defaults = {"reference": "None", "at": "{}", "weights": "'equal'"}
    arguments += [f"{name}={x!r}" for name, x in values[positional:] if repr(x) != defaults[name]]
    return f"{type(spec).__name__}({', '.join(arguments)})"


# What a user may give for one block or under "means", and for a whole model.
type PriorSpec = (
    str
    | Prior
    | Shrinkage
    | Mapping[str, str | Prior | Shrinkage]
    | Sequence[OnMean | OnContrast]
    | None
)
type Priors = str | Mapping[str, PriorSpec]


def describe_priors(priors: Mapping[str, PriorSpec]) -> str:
    """Return a one-line description of the priors, for a report."""
    if not priors:
        return "weakly informative defaults"
    return "; ".join(f"{name}: {spec}" for name, spec in priors.items())
