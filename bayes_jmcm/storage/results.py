"""Convert each kind of result to and from JSON fields and arrays. The model is saved apart."""

from typing import Any

import xarray as xr

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference.conflict import Summit
from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.lorelogram.equations import Solution
from bayes_jmcm.lorelogram.results import LorelogramFit, LorelogramPosterior, SmoothLorelogram
from bayes_jmcm.model import JointModel
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.bootstrap import Bootstrap
from bayes_jmcm.results.fit import Fit
from bayes_jmcm.results.posterior import Posterior
from bayes_jmcm.storage.specification import decode_value, encode_value

_SOLUTION_ARRAYS = ("parameters", "root", "tuning_table")


def encode(result: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a result's JSON fields and its arrays."""
    match result:
        case Fit(estimate=estimate):
            fields = {name: getattr(estimate, name) for name in ("loglik", "failure", "strengths")}
            fields |= {"method": result.method, "is_robust": result.is_robust}
            fields |= {"maxima": estimate.maxima, "absorbed": result.absorbed}
            fields |= {"small_sample": result.optimum.small_sample}
            fields |= {"conflicting": estimate.conflicting} if estimate.conflicting else {}
            arrays = {"parameters": estimate.parameters, "root": estimate.root}
            return fields, arrays if estimate.flat is None else arrays | {"flat": estimate.flat}
        case Bootstrap():
            fields, arrays = encode(result.fit)
            # The first point is the fit's own estimate, which is saved already.
            refits = result.uncertainty.points[1:]
            return fields | {"n_failed": result.n_failed}, arrays | {"refits": refits}
        case Posterior() | LorelogramPosterior():
            return {"priors": encode_value(result.priors)}, {"draws": result.uncertainty.points}
        case LorelogramFit() | SmoothLorelogram():
            solution = result.solution
            fields = {"notes": solution.notes, "tuning": solution.tuning}
            return fields, {name: getattr(solution, name) for name in _SOLUTION_ARRAYS}
    raise TypeError(f"{type(result).__name__} can't be saved.")


def decode(
    kind: str, model: Any, fields: dict[str, Any], arrays: dict[str, Floats], idata: xr.DataTree
) -> Result:
    """Rebuild a result from what `encode` returned.

    `kind` is the name of its class, and `model` has been rebuilt already. Only a posterior uses
    `idata`, which holds its ArviZ groups.
    """
    match kind:
        case "Fit":
            return _decode_fit(model, fields, arrays)
        case "Bootstrap":
            fit = _decode_fit(model, fields, arrays)
            return Bootstrap(fit, arrays["refits"], fields["n_failed"])
        case "Posterior" | "LorelogramPosterior":
            sampled = Posterior if kind == "Posterior" else LorelogramPosterior
            return sampled(model, idata, arrays["draws"], decode_value(fields["priors"]))
        case "LorelogramFit" | "SmoothLorelogram":
            saved = {name: arrays[name] for name in _SOLUTION_ARRAYS}
            solution = Solution(notes=fields["notes"], tuning=fields["tuning"], **saved)
            return (LorelogramFit if kind == "LorelogramFit" else SmoothLorelogram)(model, solution)
    raise ValueError(f"it holds an unknown kind of result, {kind!r}")


def _decode_fit(model: JointModel, fields: dict[str, Any], arrays: dict[str, Floats]) -> Fit:
    """Rebuild a point fit. The fields that older files lack are given defaults."""
    estimate = Estimate(
        arrays["parameters"],
        arrays["root"],
        fields["loglik"],
        fields["failure"],
        fields["strengths"],
        tuple(fields.get("maxima", ())),
        arrays.get("flat"),
        tuple(Summit(*summit) for summit in fields.get("conflicting", ())),
    )
    # An old posterior mode has no count of what its priors absorbed, which None records.
    absorbed = fields.get("absorbed", None if fields["method"] == "map" else 0.0)
    return Fit(
        model, fields["method"], estimate, fields["is_robust"], absorbed, fields.get("small_sample")
    )
