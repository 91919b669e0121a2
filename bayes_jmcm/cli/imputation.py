"""The sensitivity analysis of the command `trial`."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import bayes_jmcm as bj
from bayes_jmcm.cli import tables
from bayes_jmcm.imputation.planned import PlannedVisits

# The flags that mean something only beside an imputation.
_FLAGS = ("events", "delta", "tipping_point", "imputation", "imputations", "analysis", "datasets")


def is_asked_for(arguments: Namespace) -> bool:
    return bool(arguments.strategy) or any(getattr(arguments, name) for name in _FLAGS)


def is_random(arguments: Namespace) -> bool:
    """Whether the flags ask for Bayesian imputation, which takes the sampler's flags."""
    return is_asked_for(arguments) and arguments.imputation != "conditional_mean"


def prepare(
    model: bj.JointModel, arguments: Namespace, sampling: dict[str, Any]
) -> Callable[[bj.TrialTables], bj.SensitivityTables]:
    """Impute as the flags ask. Return a function that sets the results beside the main analysis."""
    grid = _amounts(arguments.tipping_point, "--tipping-point")
    delta = {
        arm: x[0] if len(x) == 1 else x for arm, x in _amounts(arguments.delta, "--delta").items()
    }
    options: dict[str, Any] = {"method": arguments.imputation or "bayes"}
    if is_random(arguments):
        # --draws is the length of the main analysis's chains.
        options |= {name: value for name, value in sampling.items() if name != "draws"}
        options |= {} if arguments.imputations is None else {"draws": arguments.imputations}
    elif arguments.imputations is not None:
        raise ValueError("--imputations does not go with --imputation conditional_mean.")
    if arguments.events is not None:
        options["events"] = bj.read_table(arguments.events, ids=model.study.formula.subject)
        tables.print_notes(options["events"].attrs.get("notes", []))
    strategy, *others = dict.fromkeys(arguments.strategy or ["MAR"])
    first = bj.impute(
        model, arguments.arm, reference=arguments.reference, strategy=strategy, **options
    )
    if arguments.datasets:
        tables.write_csv(first.datasets(delta=delta), arguments.datasets)
    return partial(
        bj.sensitivity_tables,
        imputations=[first, *map(first.under, others)],
        terms=arguments.analysis or _usual_terms(model, arguments.arm),
        delta=delta or None,
        deltas=grid or None,
    )


def as_json(sensitivity: bj.SensitivityTables) -> dict[str, Any]:
    """Return what the sensitivity analysis adds to the output of --json."""
    first, tipping = sensitivity.imputations[0], sensitivity.tipping_point
    fields = {
        "imputation": first.method,
        "analysis": sensitivity.terms,
        "delta": sensitivity.delta,
        "dropout": first.pattern.reset_index(),
        "sensitivity": sensitivity.differences.reset_index(),
        "warnings": sensitivity.problems,
    }
    return fields if tipping is None else fields | {"tipping_point": tipping.reset_index()}


def _usual_terms(model: bj.JointModel, arm: str) -> str:
    """Return the arm, and the variables of the model's mean that are fixed for each subject."""
    planned = PlannedVisits.of(model.design, model.data, arm)
    baseline = [
        factor.text
        for factor in model.study.formula.parts["mean"].factors
        if all(
            model.study.ties.is_of_subject(x) and x not in planned.set_by_arm
            for x in factor.columns
        )
    ]
    name = str(planned.arms.name)
    return " + ".join([name if name.isidentifier() else f"`{name}`", *baseline])


def _amounts(words: list[str] | None, flag: str) -> dict[str, list[float]]:
    """Read words such as ``drug=0,1,2``. The last "=" counts, since an arm's name may have one."""
    amounts = {}
    for word in words or ():
        arm, _, numbers = word.rpartition("=")
        try:
            if not arm or arm in amounts:
                raise ValueError
            amounts[arm] = [float(number) for number in numbers.split(",")]
        except ValueError:
            raise ValueError(
                f"{flag} takes each arm once, with = and numbers, such as drug=0,1,2: {word!r}"
            ) from None
    return amounts
