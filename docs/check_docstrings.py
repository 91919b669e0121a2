"""Check that the public API has full NumPy docstrings. ``make lint`` runs this."""

import inspect
import sys
from collections.abc import Iterator

from numpydoc.validate import validate

import bayes_jmcm as bj
from bayes_jmcm.families import Family
from docs.extensions.reference import INTERNAL

# numpydoc's codes for a docstring that is missing, and for faults in its sections.
DOCSTRING = {"GL06", "GL07", "GL08", "SS01", "SS06"}
PARAMETERS = {"PR01", "PR02", "PR07"}
RETURNS = {"RT01", "RT03"}
EXAMPLE = {"EX01"}

MAIN_CALLS = {
    *("JointModel", "JointModel.fit_mle", "JointModel.fit_map", "JointModel.sample"),
    *("Fit.summary", "Fit.marginal_means", "Fit.contrast", "Fit.derived", "Fit.predict"),
    *("Fit.anova", "Fit.wald_test", "Fit.lr_test", "Fit.kenward_roger", "Fit.robust"),
    *("Fit.bootstrap", "Fit.variance_components", "Fit.random_effects", "Fit.simulate"),
    *("Lorelogram", "Lorelogram.fit", "Panel", "Longitudinal", "Prior", "OnMean", "Shrinkage"),
    *("trial_tables", "impute", "compare", "select_degrees", "simulate", "replicate"),
    *("read_table", "to_long", "load", "datasets.load", "plots.curves"),
}
# Users are given objects of these classes, and never call their constructors.
RESULTS = {
    *("Fit", "Bootstrap", "Posterior", "LorelogramFit", "SmoothLorelogram", "LorelogramPosterior"),
    *("TrialTables", "Imputation", "SensitivityTables"),
}


def public_methods(cls: type) -> list[str]:
    """Return the methods that the reference lists, without the hooks that the package calls."""
    if issubclass(cls, bj.Parametrization):
        return ["cholesky", "decompose"] if cls is bj.Parametrization else []
    if issubclass(cls, Family | Exception | bj.Longitudinal):
        return []
    return [
        name
        for name, method in inspect.getmembers(cls, inspect.isroutine)
        if not name.startswith("_") and name not in INTERNAL and inspect.getdoc(method)
    ]


def public_names() -> Iterator[str]:
    yield "datasets.load"
    yield from (f"plots.{name}" for name in bj.plots.__all__)
    for name in bj.__all__:
        value = getattr(bj, name)
        if callable(value):
            yield name
        if inspect.isclass(value):
            yield from (f"{name}.{method}" for method in public_methods(value))


def faults(name: str) -> Iterator[str]:
    codes = DOCSTRING | RETURNS
    # PyMC's distributions take their arguments through `dist`, so their signature doesn't say.
    if name not in RESULTS and name != "Longitudinal":
        codes |= PARAMETERS
    if name in MAIN_CALLS:
        codes |= EXAMPLE
    for code, message in validate(f"bayes_jmcm.{name}")["errors"]:
        if code in codes:
            yield f"bj.{name}: {message}"


if __name__ == "__main__":
    names = list(public_names())
    found = [f"bj.{name} is not public." for name in MAIN_CALLS - set(names)]
    found += [fault for name in names for fault in faults(name)]
    print("\n".join(found) or f"All {len(names)} public docstrings are complete.")
    sys.exit(bool(found))
