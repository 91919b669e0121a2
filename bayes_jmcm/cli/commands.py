"""One function for each command."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import bayes_jmcm as bj
from bayes_jmcm.cli import imputation, tables
from bayes_jmcm.cli.demo import demo
from bayes_jmcm.cli.priors import priors_on_means
from bayes_jmcm.covariance import DEFAULT_COVARIANCE, as_parametrization
from bayes_jmcm.design.formula.parser import count_parts, parse_formula
from bayes_jmcm.design.model import joint_design
from bayes_jmcm.design.model.response import Ranks
from bayes_jmcm.design.study.schedule import IRREGULAR
from bayes_jmcm.families import as_family
from bayes_jmcm.families.base import Family
from bayes_jmcm.families.copula import Copula
from bayes_jmcm.files import check_writable
from bayes_jmcm.lorelogram.results import LorelogramResult
from bayes_jmcm.priors.joint_prior import OtherwiseFlat
from bayes_jmcm.results.base import Result
from bayes_jmcm.results.joint_result import JointResult
from bayes_jmcm.results.means.questions import Question

__all__ = ["demo", "fit", "lorelogram", "predict", "reshape", "select", "trial"]

_SAMPLING = ("draws", "tune", "chains", "cores", "thin", "target_accept")


def fit(arguments: Namespace) -> None:
    """Fit or sample a joint model, and print the result."""
    _check_outputs(arguments)
    method = arguments.method
    if arguments.shrink and method in ("mle", "reml"):
        raise ValueError(f"--shrink does not go with --method {method}.")
    if arguments.sandwich and method == "nuts":
        raise ValueError("--sandwich does not go with --method nuts.")
    if arguments.starts is not None and method == "nuts":
        raise ValueError("--starts does not go with --method nuts.")
    if arguments.inference and method not in ("mle", "reml"):
        raise ValueError("--inference needs --method reml or mle.")
    data, options = _joint_inputs(arguments)
    # `OtherwiseFlat` is a dict of priors in which any block that is not named gets a flat one.
    priors = OtherwiseFlat() if arguments.priors == "flat" else {}
    priors |= dict.fromkeys(arguments.shrink, bj.Shrinkage(kind=arguments.shrink_kind))
    priors |= priors_on_means(arguments)
    model = bj.JointModel(
        arguments.formula, data, degrees=arguments.degrees, priors=priors, **options
    )
    if method == "nuts":
        _output(model.sample(**_sampling(arguments)), arguments)
        return
    if method == "map":
        result = model.fit_map(starts=arguments.starts)
    else:
        result = model.fit_mle(reml=method == "reml", starts=arguments.starts)
    result = _corrected(result.robust() if arguments.sandwich else result, arguments.inference)
    _output(result, arguments, _criteria(result))


def trial(arguments: Namespace) -> None:
    """Fit a trial by REML or sample its posterior, and print its means, contrasts and tests.

    A formula with only a mean part gets an unstructured covariance, as is usual in a mixed model
    for repeated measures (MMRM).
    """
    _check_outputs(arguments)
    is_sampled = arguments.method == "nuts"
    _refuse_flags_of_other_method(arguments, is_sampled)
    # This checks the question now, so that a mistake in it does not waste a run of the sampler.
    Question(
        arguments.prob, arguments.adjust, arguments.null, arguments.alternative, arguments.ratio
    )
    priors = priors_on_means(arguments)
    data, options = _joint_inputs(arguments)
    family = as_family(options["family"])
    if family.is_discrete and not is_sampled:
        raise ValueError("REML is for continuous responses. Use --method nuts.")
    formula = parse_formula(text := arguments.formula, joint_design.PART_NAMES)
    is_structure = as_parametrization(options["covariance"]).is_structure
    if count_parts(text) == 1 and not is_structure:
        if arguments.nugget or any(set(t.group) >= set(formula.subject) for t in formula.random):
            raise ValueError(
                "An unstructured covariance can't be told apart from a subject's random effects "
                "or a nugget. To use those, give a --covariance such as independent, or write "
                "all three parts of the formula."
            )
        # A variance for each time and a dependence for each pair of times make it unstructured. A
        # discrete response's variance follows from its mean.
        text = f"{text} | {'1' if family.is_discrete else f'C({formula.time.text})'} | pair"
    model = bj.JointModel(text, data, priors=priors, **options)
    fields: dict[str, Any] = {"formula": text, "method": arguments.method}
    # The imputation comes first, since its input has more ways to be wrong.
    is_imputed = imputation.is_asked_for(arguments)
    beside = imputation.prepare(model, arguments, _sampling(arguments)) if is_imputed else None
    result: bj.Fit | bj.Posterior
    if is_sampled:
        result = model.sample(**_sampling(arguments))
    else:
        fields["inference"] = arguments.inference or "kenward-roger"
        result = _corrected(model.fit_mle(reml=True), fields["inference"])
        fields |= _criteria(result)
    names = ("reference", "adjust", "prob", "scale", "ratio", "null", "alternative")
    settings = {name: getattr(arguments, name) for name in names}
    weights = fields["grid_weights"] = arguments.grid_weights
    shown = bj.trial_tables(result, arguments.arm, arguments.visit, weights=weights, **settings)
    for name in ("means", "differences", "tests"):
        if (table := getattr(shown, name)) is not None:
            fields[name] = table.reset_index()
    if beside is None:
        _output(result, arguments, fields | settings, shown=shown)
        return
    sensitivity = beside(shown)
    _output(
        result, arguments, fields | settings | imputation.as_json(sensitivity), shown=sensitivity
    )


def _refuse_flags_of_other_method(arguments: Namespace, is_sampled: bool) -> None:
    """Refuse a flag of `trial` that its --method would ignore."""
    if is_sampled and arguments.inference:
        raise ValueError("--inference does not go with --method nuts.")
    if is_sampled and arguments.adjust == "holm":
        raise ValueError(
            "Holm's method adjusts p-values, and a posterior has none. Use --adjust simultaneous."
        )
    given = [name for name in ("seed", *_SAMPLING) if getattr(arguments, name) is not None]
    if given and not (is_sampled or imputation.is_random(arguments)):
        flag = given[0].replace("_", "-")
        raise ValueError(f"--{flag} needs --method nuts, or Bayesian imputation.")
    if arguments.draws and not is_sampled:
        raise ValueError(
            "--draws needs --method nuts. For the number of data sets, use --imputations."
        )


def _corrected(result: bj.Fit, inference: str | None) -> bj.Fit:
    """Return the fit with the small-sample correction that --inference names, if any."""
    if inference == "CR2":
        return result.robust("CR2")
    return result if inference is None else getattr(result, inference.replace("-", "_"))()


def _criteria(result: bj.Fit) -> dict[str, Any]:
    """Return a point fit's likelihood, criteria and convergence, for the JSON."""
    names = ("loglik", "jmcm_loglik", "aic", "bic", "jmcm_bic", "converged")
    return {name: getattr(result, name) for name in names}


def select(arguments: Namespace) -> None:
    """Search for the polynomial degrees with the lowest BIC, and print the ranking."""
    data, options = _joint_inputs(arguments)
    search = {name: getattr(arguments, name) for name in ("min_degrees", "max_degrees", "search")}
    table = bj.select_degrees(arguments.formula, data, n_jobs=arguments.jobs, **search, **options)
    tables.print_notes(table.attrs["notes"])
    if arguments.json:
        tables.print_json(table)
        return
    print(f"The best of {len(table):,} fits by BIC ({table.attrs['n_failed']:,} failed)")
    print(table.head(arguments.top).to_string(index=False, float_format="{:.4f}".format))


def lorelogram(arguments: Namespace) -> None:
    """Estimate the log odds ratio by lag, by the chosen method, and print it."""
    from bayes_jmcm.lorelogram.design import PART_NAMES

    _check_outputs(arguments)
    method, shrinkage = arguments.method, arguments.shrinkage
    if shrinkage is not None and (
        method in ("smooth", "empirical") or (method, shrinkage) == ("nuts", "mse")
    ):
        raise ValueError(f"--shrinkage {shrinkage} does not go with --method {method}.")
    data = tables.read_for(parse_formula(arguments.formula, PART_NAMES), arguments.data, arguments)
    model = bj.Lorelogram(arguments.formula, data, link=arguments.link, max_lag=arguments.max_lag)
    result: LorelogramResult
    if method == "empirical":
        if arguments.save or arguments.report:
            raise ValueError(
                "--save and --report need a fitted lorelogram, not --method empirical."
            )
        tables.print_notes(model.study.notes)
        tables.print_table(model.empirical(bins=arguments.bins).reset_index(), arguments)
        return
    if method == "nuts":
        given: dict[str, Any] = {} if shrinkage is None else {"shrinkage": bj.Shrinkage(shrinkage)}
        result = model.sample(**given, **_sampling(arguments))
    elif method == "smooth":
        result = model.fit_smooth(arguments.df)
    else:
        result = model.fit(shrinkage or 0.0)
    curve = result.curve().reset_index()
    shown = f"Log odds ratio by lag, with a 95% band\n{curve.round(3).to_string(index=False)}"
    _output(result, arguments, {"curve": curve}, shown)


def predict(arguments: Namespace) -> None:
    """Print new rows beside their predictions from a saved result."""
    result = bj.load(arguments.saved)
    is_joint = isinstance(result, JointResult)
    if not is_joint and (arguments.history or arguments.schedule or arguments.known_groups):
        raise ValueError(
            f"{arguments.saved} holds a lorelogram, whose probabilities are marginal. It takes no "
            "--history, --schedule or --known-groups."
        )
    formula = result.model.study.formula
    new = tables.read_for(formula, arguments.data, arguments)
    notes = new.attrs.get("notes", [])
    history = None
    if arguments.history is not None:
        history = tables.read_for(formula, arguments.history, arguments)
        notes = [*notes, *history.attrs.get("notes", [])]
    tables.print_notes(notes)
    given = {"history": history, "schedule": _schedule(arguments.schedule)}
    given |= {"known_groups": arguments.known_groups}
    predicted = result.predict(new, prob=arguments.prob, **(given if is_joint else {}))
    if predicted.index.nlevels > 1:
        # An ordinal response has a prediction for each level, so each new row is repeated.
        predicted = predicted.reset_index("level")
        new = new.loc[predicted.index]
    if set(predicted) & set(new):
        predicted = predicted.add_prefix("predicted_")
    tables.print_table(pd.concat([new, predicted], axis=1), arguments)


def reshape(arguments: Namespace) -> None:
    """Print a wide table in long form."""
    wide = tables.read(arguments.data, arguments, ids=arguments.id or ())
    long = tables.reshaped(wide, arguments, arguments.id, arguments.time, arguments.value)
    tables.print_notes(long.attrs["notes"])
    tables.print_csv(long)


def _joint_inputs(arguments: Namespace) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the data, and the keyword arguments for `JointModel` that the flags set."""
    names = ("link", "max_lag", "missing", "nugget", "weights")
    options = {name: getattr(arguments, name) for name in names}
    is_chosen = arguments.covariance is not None
    options["covariance"] = arguments.covariance if is_chosen else DEFAULT_COVARIANCE
    options["schedule"] = _schedule(arguments.schedule)
    options["family"] = family = _family(arguments)
    if arguments.bounded_angles:
        if options["covariance"].lower() != "hpc":
            raise ValueError("--bounded-angles goes only with --covariance hpc.")
        options["covariance"] = bj.HPC(link="arctan")
    formula = parse_formula(arguments.formula, joint_design.PART_NAMES)
    formula = family.completed(replace(formula, weights=arguments.weights))
    return tables.read_for(formula, arguments.data, arguments), options


def _family(arguments: Namespace) -> Family:
    """Return the family that --family names, with the settings that other flags give it."""
    family = as_family(arguments.family)
    if arguments.nu is not None and not family.is_discrete:
        family = bj.StudentT(arguments.nu)
    elif arguments.nu is not None:
        raise ValueError(f"--nu does not go with --family {arguments.family}.")
    flags = {
        "points": "a discrete family",
        "trials": "--family binomial or beta_binomial",
        "zero_inflated": "--family poisson or negative_binomial",
    }
    for name, users in flags.items():
        if (value := getattr(arguments, name)) is None:
            continue
        if not (isinstance(family, Copula) and hasattr(family, name)):
            raise ValueError(f"--{name.replace('_', '-')} goes only with {users}.")
        family = replace(family, **{name: value})
    return family


def _schedule(words: list[str] | None) -> list[float] | list[str] | str | None:
    """Parse --schedule as numbers if possible. Dates and labels are left for the model to code."""
    if words is None or words == [IRREGULAR]:
        return None if words is None else IRREGULAR
    try:
        return [float(word) for word in words]
    except ValueError:
        return words


def _sampling(arguments: Namespace) -> dict[str, Any]:
    """Return the keyword arguments for `sample` that the user gave."""
    given = {name: value for name in _SAMPLING if (value := getattr(arguments, name)) is not None}
    return {"random_seed": arguments.seed} | given


def _check_outputs(arguments: Namespace) -> None:
    """Check the output paths before fitting, so that a typo wastes no time and erases no data."""
    outputs = arguments.save, arguments.report, getattr(arguments, "datasets", None)
    paths = [path.resolve() for path in outputs if path is not None]
    for path in paths:
        check_writable(path)
    inputs = {Path(x).resolve() for x in (arguments.data, getattr(arguments, "events", None)) if x}
    if len(set(paths) - inputs) < len(paths):
        raise ValueError("The inputs, and each file to be written, must be different files.")


def _output(
    result: Result,
    arguments: Namespace,
    extras: dict[str, Any] | None = None,
    afterword: str | None = None,
    shown: "bj.TrialTables | bj.SensitivityTables | None" = None,
) -> None:
    """Save, print and report a result, as the flags ask.

    `extras` are added to the JSON, and `afterword` to the text. If `shown` is given, it replaces
    the result in the text and the report.
    """
    page = result if shown is None else shown
    if arguments.save:
        result.save(arguments.save)
    if arguments.json:
        tables.print_json(_json_fields(result, extras or {}, page.notes))
    else:
        print(page if afterword is None else f"{page}\n\n{afterword}")
    if arguments.report:
        page.report(arguments.report)
        print(f"Wrote {arguments.report}", file=sys.stderr)


def _json_fields(result: Result, extras: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """Return the object that --json prints, with the command's `extras` after the estimates."""
    counts = result.model.study.response_counts
    fields = {"n_subjects": len(counts), "n_observations": counts.sum(), "params": result.params}
    fields |= extras
    if "random" in result.params or "nugget" in result.params:
        assert isinstance(result, JointResult)
        fields["variance_components"] = result.variance_components().reset_index()
    if isinstance(result, JointResult) and result.core.family.is_discrete:
        fields["integration_error"] = result.integration_error
        if isinstance(result.core.design.coding, Ranks):
            fields["curve"] = result.lorelogram().reset_index()
    if result.core.has_smooths:
        fields["edf"] = result.edf.reset_index()
    if diagnostics := getattr(result, "diagnostics", None):
        fields |= {name: getattr(diagnostics, name) for name in ("r_hat", "ess", "divergences")}
    if result.stated_priors:
        fields["priors_on_means"] = result.priors_on_means().reset_index()
    if isinstance(result, bj.Posterior) and any(each.is_mixture for each in result.stated_priors):
        fields["mixture_weights"] = result.mixture_weights().reset_index()
    fields["summary"] = result.summary().reset_index()
    return fields | {"notes": notes, "warnings": result.problems + extras.get("warnings", [])}
