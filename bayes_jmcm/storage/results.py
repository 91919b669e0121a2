"""What each kind of result adds to its model: fields for JSON, and arrays."""

from typing import Any

import xarray as xr

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference.point import Estimate
from bayes_jmcm.lorelogram.equations import Solution
from bayes_jmcm.lorelogram.results import LorelogramFit, LorelogramPosterior, SmoothLorelogram
from bayes_jmcm.model import JointModel
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.bootstrap import Bootstrap
from bayes_jmcm.results.fit import Fit
from bayes_jmcm.results.posterior import Posterior
from bayes_jmcm.storage.specification import decode_value, encode_value


def encode(result: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    match result:
        case Fit(estimate=estimate):
            fields = {name: getattr(estimate, name) for name in ("loglik", "failure", "strengths")}
            fields |= {"method": result.method, "is_robust": result.is_robust}
            fields |= {"maxima": estimate.maxima, "absorbed": result.absorbed}
            fields |= {"small_sample": result.optimum.small_sample}
            arrays = {"parameters": estimate.parameters, "root": estimate.root}
            return fields, arrays if estimate.flat is None else arrays | {"flat": estimate.flat}
        case Bootstrap():
            fields, arrays = encode(result.fit)
            refits = result.uncertainty.points[1:]
            return fields | {"n_failed": result.n_failed}, arrays | {"refits": refits}
        case Posterior() | LorelogramPosterior():
            return {"priors": encode_value(result.priors)}, {"draws": result.uncertainty.points}
        case LorelogramFit() | SmoothLorelogram():
            solution = result.solution
            fields = {"notes": solution.notes, "tuning": solution.tuning}
            arrays = {
                "parameters": solution.parameters,
                "root": solution.root,
                "tuning_table": solution.tuning_table,
            }
            return fields, arrays
    raise TypeError(f"{type(result).__name__} can't be saved.")


def decode(
    kind: str, model: Any, fields: dict[str, Any], arrays: dict[str, Floats], idata: xr.DataTree
) -> Result:
    match kind:
        case "Fit":
            return _decode_fit(model, fields, arrays)
        case "Bootstrap":
            return Bootstrap(
                _decode_fit(model, fields, arrays), arrays["refits"], fields["n_failed"]
            )
        case "Posterior" | "LorelogramPosterior":
            sampled = Posterior if kind == "Posterior" else LorelogramPosterior
            return sampled(model, idata, arrays["draws"], decode_value(fields["priors"]))
        case "LorelogramFit" | "SmoothLorelogram":
            solution = Solution(
                arrays["parameters"],
                arrays["root"],
                fields["notes"],
                fields["tuning"],
                arrays["tuning_table"],
            )
            return (LorelogramFit if kind == "LorelogramFit" else SmoothLorelogram)(model, solution)
    raise ValueError(f"it holds an unknown kind of result, {kind!r}")


def _decode_fit(model: JointModel, fields: dict[str, Any], arrays: dict[str, Floats]) -> Fit:
    estimate = Estimate(
        arrays["parameters"],
        arrays["root"],
        fields["loglik"],
        fields["failure"],
        fields["strengths"],
        tuple(fields.get("maxima", ())),
        arrays.get("flat"),
    )
    absorbed = fields.get("absorbed", None if fields["method"] == "map" else 0.0)
    return Fit(
        model, fields["method"], estimate, fields["is_robust"], absorbed, fields.get("small_sample")
    )
