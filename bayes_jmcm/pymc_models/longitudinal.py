"""`Longitudinal`, the likelihood of a joint model as a distribution for hand-written models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Constant, Variable
from pytensor.raise_op import CheckAndRaise

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.compiled.graph_data import as_data
from bayes_jmcm.covariance import Covariance, as_parametrization
from bayes_jmcm.covariance.serial import SerialCovariance
from bayes_jmcm.covariance.subject import SubjectCovariance
from bayes_jmcm.design.study.panel import Panel
from bayes_jmcm.errors import DataError, check_choice
from bayes_jmcm.likelihood import graph
from bayes_jmcm.likelihood.panel import op
from bayes_jmcm.likelihood.panel.arrays import ONE_FOR_EACH_PAIR, ONE_FOR_EACH_ROW
from bayes_jmcm.likelihood.student_t import draw_scales
from bayes_jmcm.pymc_models.distribution import VectorDistribution

_NO_BATCH = "Longitudinal is one vector, and takes no batch dimensions."
# The core dimensions of each parameter. The last three are optional.
_SHAPES = {
    "mu": "(n)",
    "log_variance": "(n)",
    "dependence": "(p)",
    "nu": "()",
    "effects": "(n,q)",
    "nugget": "()",
    "weights": "(n)",
}


class Longitudinal(pm.Distribution):
    """Repeated measurements: multivariate normal or t within each subject of a `Panel`.

    It is a vector with a value for each row, and has a log density for each subject. It can be
    observed or latent, and ``Longitudinal.dist`` takes the same arguments without the name.

    Parameters
    ----------
    name : str
        The name of the PyMC variable.
    panel : Panel
        The subject and the time of each row.
    mu, log_variance : tensor
        One value, or one for each row in the panel's input order. Under MCD and MAC the variance
        is the innovation's, and under the t it is the scale's.
    dependence : tensor
        One value, or one for each of the panel's pairs, on the scale of `covariance`. Under a
        structure it is one value, or one for each of ``panel.subjects``. ``"independent"`` has no
        use for it.
    covariance : {"hpc", "pac", "mcd", "acd", "mac"} or a parametrization object
        Or a structure: ``"independent"``, ``"cs"``, ``"exponential"`` or ``"gaussian"``.
    nu : tensor, optional
        One number: the degrees of freedom of a multivariate t. By default the errors are normal.
    effects : tensor, shape (rows, q), optional
        The loadings L of the subject's random effects, which add ``L @ L.T`` to each subject's
        covariance. For lme4's model they are ``Z @ cholesky(G)``.
    nugget : tensor, optional
        The sd of an independent measurement error.
    weights : tensor, optional
        One positive value w for each row. The errors' covariance of two visits is divided by
        ``sqrt(w_j w_k)``. Random effects are not weighted.
    engine : {"compiled", "graph"}
        The graph is slower, and has second derivatives and runs under JAX.
    observed : array, optional
        NaN marks a missed visit, which is integrated out and not imputed.

    Examples
    --------
    >>> import pymc as pm
    >>> panel = bj.Panel([1, 1, 2], [0, 1, 0])
    >>> errors = bj.Longitudinal.dist(panel, mu=0, log_variance=0, dependence=0.5, covariance="pac")
    >>> pm.logp(errors, [1, 1, 0]).eval(mode="FAST_COMPILE").round(3).tolist()
    [-2.402, -0.919]
    """

    def __new__(cls, name: str, panel: Panel, *arguments: Any, **options: Any) -> Tensor:
        if options.get("total_size") is not None:
            raise ValueError("A panel has fixed rows, so Longitudinal takes no total_size.")
        if options.get("observed") is not None:
            options["observed"] = _observed(options["observed"], _checked(panel))
        return super().__new__(cls, name, panel, *arguments, **options)

    @classmethod
    def dist(
        cls,
        panel: Panel,
        mu: Tensor,
        log_variance: Tensor,
        dependence: Tensor | None = None,
        covariance: Covariance = "hpc",
        nu: Tensor | None = None,
        *,
        effects: Tensor | None = None,
        nugget: Tensor | None = None,
        weights: Tensor | None = None,
        engine: str = "compiled",
        shape: Any = None,
        size: Any = None,
        rng: Tensor | None = None,
        return_next_rng: bool = False,
    ) -> Tensor:
        """Return the same distribution as a variable that belongs to no model."""
        check_choice("engine", engine, ("compiled", "graph"))
        rows = len(_checked(panel))
        _check_shape(shape, size, rows)
        most_visits = int(panel.pairs.visits.sizes.max())
        if (serial := as_parametrization(covariance)).has_implied_terms:
            raise ValueError(
                'covariance="flexible" brings its own terms and priors, so only JointModel has it. '
                'Here, give covariance="exponential" with effects and a nugget.'
            )
        serial = serial.suited_to(panel.lag, most_visits, panel.max_lag)
        is_compiled = engine == "compiled" and serial.kernel_recipe is not None
        if not is_compiled:
            graph.check_size(panel.pairs)
        parameters = {
            "mu": _broadcast(mu, "mu", rows, "row"),
            "log_variance": _broadcast(log_variance, "log_variance", rows, "row"),
            "dependence": _dependence(dependence, serial, panel),
            "nu": _scalar(np.inf if nu is None else nu, "nu"),
        }
        if effects is not None:
            parameters["effects"] = _effects(effects, rows)
        if nugget is not None:
            parameters["nugget"] = _nugget(nugget)
        if weights is not None:
            parameters["weights"] = _weights(weights, rows)
        distribution = _PanelDistribution(panel, serial, tuple(parameters), is_compiled, nu is None)
        next_rng, variable = distribution(*parameters.values(), rng=rng)
        return (next_rng, variable) if return_next_rng else variable


@dataclass(frozen=True, eq=False)
class _PanelDistribution(VectorDistribution):
    """The density and the draws of `Longitudinal`. `names` are those of the parameters it has."""

    panel: Panel
    serial: SerialCovariance
    names: tuple[str, ...]
    is_compiled: bool
    is_normal: bool
    name = "Longitudinal"

    @property
    def signature(self) -> str:  # type: ignore[override]
        return ",".join(_SHAPES[name] for name in self.names) + "->(n)"

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        given = dict(zip(self.names, parameters, strict=True))
        # pm.observe leaves a masked array as it is.
        value = _tensor(value.data if isinstance(value, Constant) else value, "The value")
        if value.ndim != 1:
            raise NotImplementedError(_NO_BATCH)
        is_complete = isinstance(value, Constant) and not np.isnan(value.data).any()
        mean, loadings, log_jacobian = given["mu"], given.get("effects"), 0.0
        if "weights" in given:
            # Multiplying a row by the root of its weight gives it a weight of 1.
            root, is_missed = pt.sqrt(given["weights"]), pt.isnan(value)
            value = pt.where(is_missed, np.nan, root * pt.where(is_missed, 0.0, value))
            mean, loadings = root * mean, None if loadings is None else root[:, None] * loadings
            log_jacobian = pt.zeros(len(self.panel.subjects), "float64")
            by_row = pt.where(is_missed, 0.0, pt.log(root))
            log_jacobian = log_jacobian[as_data(self.panel.subject)].inc(by_row)
        log_variance = given["log_variance"]
        if not (is_complete or self.serial.needs_missed_variances):
            # A covariate may be blank at a missed visit, whose variance does not matter here.
            log_variance = _of_length(log_variance, len(self.panel), ONE_FOR_EACH_ROW)
            log_variance = pt.where(pt.isnan(value), 0.0, log_variance)
        covariance = SubjectCovariance(
            self.serial,
            log_variance,
            given["dependence"],
            as_data(self.panel.time),
            loadings,
            given.get("nugget"),
        )
        if self.is_compiled:
            density = op.log_densities(covariance, self.panel.pairs, value, mean, given["nu"])
        else:
            density = self._by_graph(covariance, value, mean, given["nu"], is_complete)
        if "weights" in given:
            is_positive = pt.all(given["weights"] > 0)
            density = check_parameters(density + log_jacobian, is_positive, msg="weights > 0")
        if "nugget" in given:
            density = check_parameters(density, given["nugget"] >= 0, msg="nugget >= 0")
        if not self.is_normal:
            density = check_parameters(density, given["nu"] > 0, msg="nu > 0")
        return density

    def _by_graph(
        self,
        covariance: SubjectCovariance,
        value: Tensor,
        mean: Tensor,
        nu: Tensor,
        is_complete: bool,
    ) -> Tensor:
        """Return the log densities by the graph engine, after sorting the rows into visits.

        `is_complete` says that the value is known to have no missed visit.
        """
        pairs = self.panel.pairs
        order = as_data(pairs.visits.position)

        def sorted_rows(values: Tensor) -> Tensor:
            return _of_length(values, len(self.panel), ONE_FOR_EACH_ROW)[order]

        value, loadings = sorted_rows(value), covariance.loadings
        by_visit = replace(
            covariance,
            log_variance=sorted_rows(covariance.log_variance),
            dependence=_of_length(covariance.dependence, len(pairs), ONE_FOR_EACH_PAIR),
            time=covariance.time[order],
            loadings=None if loadings is None else sorted_rows(loadings),
        )
        residual = pt.where(pt.isnan(value), 0, value - sorted_rows(mean))
        is_observed = None if is_complete else (~pt.isnan(value)).astype("float64")
        inverse_nu = None if self.is_normal else 1 / nu
        return graph.log_densities(by_visit, pairs, residual, is_observed, inverse_nu)[0]

    def draw(self, rng: np.random.Generator, *parameters: Any) -> Floats:
        given = dict(zip(self.names, parameters, strict=True))
        pairs, visits, subject = self.panel.pairs, self.panel.pairs.visits, self.panel.subject
        by_row = (given[name] for name in self.names if _SHAPES[name].startswith("(n"))
        if any(len(x) != len(visits) for x in by_row) or len(given["dependence"]) != len(pairs):
            raise ValueError(
                "mu, log_variance and dependence don't fit the panel's rows and pairs."
            )
        if not given["nu"] > 0:
            raise ValueError(f"nu must be positive: {given['nu']}")
        if not (given.get("nugget", 0) >= 0 and np.all(given.get("weights", 1) > 0)):
            raise ValueError("The nugget can't be negative, and weights must be positive.")
        noise, residual = rng.standard_normal(len(visits)), np.empty(len(visits))
        t_scale = draw_scales(rng, 1 / float(given["nu"]), (len(visits.subjects),))
        predictors = given["log_variance"][visits.position], given["dependence"]
        residual[visits.position] = self.serial.serial_draw(
            noise, *predictors, visits.time, visits.starts, pairs.widths
        )
        if "nugget" in given:
            residual += given["nugget"] * rng.standard_normal(len(visits))
        residual /= np.sqrt(given.get("weights", 1.0))
        if "effects" in given:
            effects = rng.standard_normal((len(visits.subjects), given["effects"].shape[1]))
            residual += np.sum(given["effects"] * effects[subject], axis=1)
        return given["mu"] + t_scale[subject] * residual

    def support_point(self, *parameters: Tensor) -> Tensor:
        return parameters[0]


def _dependence(dependence: object, serial: SerialCovariance, panel: Panel) -> Tensor:
    """Return the dependence predictor with a value for each pair."""
    if dependence is None and serial.has_dependence:
        raise TypeError(f"Longitudinal needs the argument dependence under {serial.name}.")
    if not serial.is_structure:
        return _broadcast(dependence, "dependence", len(panel.lag), "pair, as panel.lag has")
    count, each = len(panel.subjects), f"of panel.subjects, since {serial.name} is a structure"
    by_subject = _broadcast(0.0 if dependence is None else dependence, "dependence", count, each)
    by_subject = _of_length(by_subject, count, "dependence needs one number for each subject.")
    return by_subject[as_data(panel.subject[panel.later])]


def _effects(effects: object, rows: int) -> Tensor:
    """Check the loadings of the random effects, and return them as a tensor."""
    loadings = _tensor(effects, "effects")
    if loadings.ndim != 2 or loadings.type.shape[0] not in (None, rows):
        raise ValueError(
            f"effects needs a row for each of the panel's {rows:,} rows, and a column for each "
            f"random effect, but has the shape {loadings.type.shape}. For a random intercept with "
            "the sd s, give s * np.ones((len(panel), 1))."
        )
    if isinstance(loadings, Constant) and not np.isfinite(loadings.data).all():
        raise DataError("effects must be finite, at a missed visit too.")
    return loadings


def _nugget(nugget: object) -> Tensor:
    if isinstance(nugget, bool | np.bool_):
        raise ValueError("nugget must be the sd of the measurement error, and not True or False.")
    sd = _scalar(nugget, "nugget")
    if isinstance(sd, Constant) and not 0 <= sd.data < np.inf:
        raise ValueError(f"nugget is an sd, so it must be finite, and 0 or more: {sd.data}")
    return sd


def _weights(weights: object, rows: int) -> Tensor:
    tensor = _tensor(weights, "weights")
    if isinstance(tensor, Constant) and not np.all((tensor.data > 0) & (tensor.data < np.inf)):
        raise DataError("weights must be positive and finite, at a missed visit too.")
    return _broadcast(tensor, "weights", rows, "row")


def _scalar(value: object, name: str) -> Tensor:
    if (tensor := _tensor(value, name)).ndim:
        raise ValueError(f"{name} must be one number.")
    return tensor


def _checked(panel: Panel) -> Panel:
    if not isinstance(panel, Panel):
        raise TypeError(f"panel must be a bj.Panel(subject, time), not {type(panel).__name__}.")
    return panel


def _tensor(value: object, name: str) -> Tensor:
    """Convert a user's value to a float64 tensor, in which a masked or missing entry is NaN."""
    if not isinstance(value, Variable):
        try:
            if isinstance(value, pd.Series):
                value = value.to_numpy(np.float64, na_value=np.nan)
            if isinstance(value, list | tuple) and any(isinstance(v, Variable) for v in value):
                value = pt.stack(value)
            else:
                value = np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"{name} must be numbers: {error}") from None
    return pt.as_tensor(value).astype("float64")


def _broadcast(value: object, name: str, count: int, each: str) -> Tensor:
    """Return one value or `count` values as a vector. `each` names their unit in an error."""
    tensor = _tensor(value, name)
    if tensor.ndim > 1 or tensor.type.shape not in ((), (1,), (None,), (count,)):
        raise ValueError(
            f"{name} needs one value, or one for each {each} ({count:,}), but has the shape "
            f"{tensor.type.shape}."
        )
    return pt.broadcast_to(tensor, (count,)) if all(tensor.broadcastable) else tensor


def _of_length(tensor: Tensor, length: int, otherwise: str) -> Tensor:
    """Return the tensor with a check of its length, which raises `otherwise` when it is run."""
    return CheckAndRaise(ValueError, otherwise)(tensor, pt.eq(tensor.shape[0], length))


def _observed(values: object, panel: Panel) -> Tensor:
    """Check the responses, and return them as a tensor, since PyMC would impute an array's NaN."""
    tensor = values if isinstance(values, Variable) else _tensor(values, "observed")
    if tensor.type.shape not in ((None,), (len(panel),)):
        raise DataError(
            f"observed needs one value for each of the panel's {len(panel):,} rows, but has the "
            f"shape {tensor.type.shape}."
        )
    if isinstance(tensor, Constant) and np.isinf(tensor.data).any():
        raise DataError(f"observed is infinite at position {np.isinf(tensor.data).argmax()}.")
    return tensor


def _check_shape(shape: Any, size: Any, rows: int) -> None:
    """Check that a `shape` or `size`, which PyMC derives from any dims, is that of the panel."""
    lengths = [rows] if shape is None else shape if isinstance(shape, tuple | list) else [shape]
    if size not in (None, ()) or len(lengths) != 1:
        raise NotImplementedError(_NO_BATCH)
    [length] = lengths
    if isinstance(length, Variable):
        length = (
            length.get_value() if hasattr(length, "get_value") else getattr(length, "data", rows)
        )
    if length != rows:
        raise ValueError(
            f"The shape or dims give {length} values, but the panel has {rows:,} rows."
        )
