"""The commands and flags of the command line."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any

_JOINT_FORMULA = "'response | subject | time ~ mean | variance | dependence'"


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. Each command has the name of its function in `cli.commands`."""
    parser = argparse.ArgumentParser(
        prog="bayes-jmcm",
        description="Regressions for the mean, variance and dependence of repeated measurements.",
    )
    parser.add_argument("--version", action="version", version=version("bayes-jmcm"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=text, description=text[0].upper() + text[1:] + ".", allow_abbrev=False
        )

    demo = command("demo", "sample a posterior for the milk data, and explain it")
    demo.add_argument("--report", type=Path, metavar="FILE.html", help="also write an HTML report")

    fit = command("fit", "fit a joint mean-covariance model")
    _add_joint_model(fit)
    _add_degrees(fit, "--degrees", None, "powers of time in the mean and variance, and of lag")
    fit.add_argument(
        "--method", choices=["nuts", "map", "mle", "reml"], default="nuts", help="default: nuts"
    )
    fit.add_argument("--priors", choices=["default", "flat"], default="default")
    fit.add_argument(
        "--shrink",
        nargs="+",
        choices=["beta", "lambda", "gamma"],
        default=[],
        help="parts that get a learned shrinkage prior",
    )
    fit.add_argument(
        "--shrink-kind",
        choices=["ridge", "horseshoe", "smooth"],
        default="ridge",
        help="default: ridge",
    )
    fit.add_argument("--sandwich", action="store_true", help="robust errors for a point fit")
    _add_inference(fit, "normal and chi-squared")
    fit.add_argument(
        "--starts",
        type=int,
        metavar="N",
        help="extra starts for a point fit (default: some for a small study)",
    )
    _add_priors_on_means(fit)
    _add_sampling(fit)
    _add_output(fit)

    trial = command("trial", "give a trial's means and differences by visit, and type III tests")
    _add_joint_model(trial, missing="marginalize")
    trial.add_argument("--arm", required=True, metavar="COLUMN", help="the treatment")
    trial.add_argument("--visit", metavar="COLUMN", help="the visit's label (default: the time)")
    trial.add_argument("--reference", metavar="LEVEL", help="the control arm (default: the first)")
    trial.add_argument("--adjust", choices=["holm", "simultaneous"], help="for multiplicity")
    trial.add_argument("--method", choices=["reml", "nuts"], default="reml", help="default: reml")
    trial.add_argument("--ratio", action="store_true", help="divide the means")
    trial.add_argument("--null", type=float, metavar="MARGIN", help="default: 0, or 1 for a ratio")
    trial.add_argument(
        "--alternative",
        choices=["two-sided", "greater", "less"],
        default="two-sided",
        help="the side of the margin to look for (default: two-sided)",
    )
    trial.add_argument(
        "--scale",
        choices=["response", "link"],
        default="response",
        help=(
            "the scale of the means; with --ratio, link gives odds ratios under the logit "
            "(default: response)"
        ),
    )
    _add_inference(trial, "kenward-roger")
    _add_imputation(trial)
    _add_priors_on_means(trial)
    _add_sampling(trial)
    _add_probability(trial)
    _add_output(trial)

    select = command("select", "find the polynomial degrees with the lowest BIC")
    _add_joint_model(select)
    _add_degrees(select, "--min-degrees", (1, 1, 1), "default: 1 1 1")
    _add_degrees(select, "--max-degrees", (10, 10, 10), "default: 10 10 10")
    select.add_argument("--search", choices=["exhaustive", "profile"], default="exhaustive")
    select.add_argument("--jobs", type=int, metavar="N", help="workers; -1 for all cores")
    select.add_argument(
        "--top", type=int, default=10, metavar="N", help="rows to print (default: 10)"
    )
    select.add_argument("--json", action="store_true", help="print every fit, as JSON")

    lorelogram = command("lorelogram", "model the log odds ratios of a binary or ordinal series")
    _add_model(lorelogram, "'response | subject | time ~ mean | association'")
    lorelogram.add_argument("--link", choices=["logit", "probit", "cloglog"], default="logit")
    lorelogram.add_argument(
        "--method",
        choices=["equations", "smooth", "nuts", "empirical"],
        default="equations",
        help="default: equations",
    )
    lorelogram.add_argument(
        "--shrinkage",
        type=_number_or("mse"),
        metavar="STRENGTH|mse",
        help="default: 0 for equations, learned for nuts",
    )
    lorelogram.add_argument(
        "--df", type=_number_or("cv"), default=5, metavar="DF|cv", help="of the smooth (default: 5)"
    )
    lorelogram.add_argument(
        "--bins", type=int, metavar="N", help="bins of lag for the empirical method"
    )
    _add_sampling(lorelogram)
    _add_output(lorelogram)

    predict = command("predict", "predict new rows from a saved fit, as CSV")
    predict.add_argument("saved", type=Path, metavar="SAVED", help="a file from fit --save")
    predict.add_argument("data", metavar="NEW_DATA", help="the rows to predict")
    predict.add_argument("--history", metavar="FILE", help="responses already seen")
    predict.add_argument(
        "--schedule", nargs="+", metavar="TIME", help="these subjects' own planned times"
    )
    predict.add_argument(
        "--known-groups", action="store_true", help="use the fitted effect of each row's site"
    )
    _add_probability(predict)
    predict.add_argument("--json", action="store_true", help="print JSON, not CSV")
    _add_reading(predict)

    reshape = command("reshape", "print a wide table in long form, as CSV")
    reshape.add_argument("data", metavar="DATA", help="a file, or an example's name")
    reshape.add_argument("--id", nargs="+", metavar="COLUMN", help="default: number the rows")
    reshape.add_argument("--time", default="time", metavar="NAME", help="of the new time column")
    reshape.add_argument("--value", metavar="NAME", help="of the new value column")
    _add_reading(reshape)
    return parser


def _add_model(parser: argparse.ArgumentParser, layout: str) -> None:
    """Add the arguments that every model takes. `layout` is the formula's form, for the help."""
    parser.add_argument("data", metavar="DATA", help="a file, or an example's name such as milk")
    parser.add_argument("formula", metavar="FORMULA", help=layout)
    parser.add_argument(
        "--max-lag",
        type=float,
        metavar="LAG",
        help="model the dependence only up to this lag, in the units of time",
    )
    _add_reading(parser)


def _add_joint_model(parser: argparse.ArgumentParser, missing: str = "drop") -> None:
    """Add the arguments of a `JointModel`. `missing` is the default of --missing."""
    _add_model(parser, _JOINT_FORMULA)
    parser.add_argument(
        "--covariance",
        metavar="NAME",
        help="flexible (a good start), hpc (default), pac, mcd, acd, mac, independent, cs, "
        "exponential or gaussian",
    )
    parser.add_argument("--nugget", action="store_true", help="add independent measurement error")
    parser.add_argument("--weights", metavar="COLUMN", help="divide each error variance by it")
    parser.add_argument("--bounded-angles", action="store_true", help="HPC with the arctan link")
    parser.add_argument(
        "--family",
        default="normal",
        metavar="NAME",
        help="normal (default), t, bernoulli, ordinal, binomial, beta_binomial, poisson or "
        "negative_binomial",
    )
    parser.add_argument("--trials", metavar="COLUMN", help="a binomial family's numbers of trials")
    parser.add_argument(
        "--zero-inflated",
        nargs="?",
        const=True,
        metavar="TERMS",
        help="counts have extra zeros, whose share may follow some terms",
    )
    parser.add_argument(
        "--points",
        type=int,
        metavar="N",
        help="the fewest points at which a discrete family's likelihood is integrated",
    )
    parser.add_argument("--nu", type=float, help="use the t family with these degrees of freedom")
    parser.add_argument(
        "--link",
        choices=["identity", "log", "logit", "probit", "cloglog"],
        help="default: the family's",
    )
    parser.add_argument(
        "--missing",
        choices=["drop", "marginalize"],
        default=missing,
        help=f"whether a missed visit is left out or integrated out (default: {missing})",
    )
    parser.add_argument(
        "--schedule",
        nargs="+",
        metavar="TIME",
        help="the planned times, or irregular (default: inferred)",
    )


def _add_inference(parser: argparse.ArgumentParser, default: str) -> None:
    """Add --inference. The `default` is only shown, and the command applies it."""
    parser.add_argument(
        "--inference",
        choices=["satterthwaite", "kenward-roger", "CR2"],
        help=f"t and F tests of the mean (default: {default})",
    )


def _add_imputation(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `cli.imputation` reads."""
    group = parser.add_argument_group("sensitivity to dropout, by imputation")
    group.add_argument(
        "--strategy",
        nargs="+",
        type=str.upper,
        choices=["MAR", "JR", "CR", "CIR", "LMCF"],
        help="what follows an event; each gets an analysis",
    )
    group.add_argument(
        "--events", type=Path, metavar="FILE", help="a table of events (default: each dropout)"
    )
    group.add_argument(
        "--delta", nargs="+", metavar="ARM=AMOUNT", help="add this to values imputed after events"
    )
    group.add_argument(
        "--tipping-point", nargs="+", metavar="ARM=A,B,C", help="try each of these deltas"
    )
    group.add_argument(
        "--imputation", choices=["bayes", "conditional_mean"], help="the method (default: bayes)"
    )
    group.add_argument("--imputations", type=int, metavar="N", help="data sets (default: 500)")
    group.add_argument(
        "--analysis", metavar="TERMS", help="default: the arm and the mean's baseline covariates"
    )
    group.add_argument(
        "--datasets",
        type=Path,
        metavar="FILE.csv",
        help="write the first strategy's completed data",
    )


def _add_priors_on_means(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `cli.priors` reads."""
    group = parser.add_argument_group(
        "priors on means",
        "Each of these may be repeated. PRIOR is a distribution, such as 'Normal(mu=0, sigma=2)' "
        "or 'NormalMixture(w=[0.8, 0.2], mu=[-5, -5], sigma=[0.7, 7])'.",
    )
    repeated: dict[str, Any] = {"action": "append", "nargs": "+", "default": []}
    group.add_argument(
        "--on-mean", metavar=("PRIOR", "COLUMN=VALUE"), help="the mean at those values", **repeated
    )
    group.add_argument(
        "--on-contrast",
        metavar=("PRIOR FACTOR LEVEL REFERENCE", "COLUMN=VALUE"),
        help="LEVEL minus REFERENCE, at those values",
        **repeated,
    )
    group.add_argument(
        "--grid-weights",
        choices=["equal", "proportional", "outer", "counterfactual"],
        default="equal",
        help="how these means, and a trial's, average over other factors (default: equal)",
    )


def _add_probability(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--prob", type=float, default=0.95, help="of the intervals (default: 0.95)")


def _add_degrees(parser: argparse.ArgumentParser, flag: str, default: Any, text: str) -> None:
    parser.add_argument(
        flag, nargs=3, type=int, default=default, metavar=("P", "D", "Q"), help=text
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `cli.tables` passes to `read_table` and `to_long`."""
    group = parser.add_argument_group("reading the file (detected unless given)")
    group.add_argument(
        "--wide",
        nargs="*",
        metavar="COLUMN",
        help=(
            "the file has a column for each visit; give their names or common stem, or nothing "
            "to find them"
        ),
    )
    group.add_argument(
        "--times", nargs="+", type=float, metavar="T", help="one for each wide column"
    )
    group.add_argument("--sheet", help="the worksheet, or the table in an R or SAS transport file")
    group.add_argument("--skip", type=int, metavar="N", help="lines above the table")
    group.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the file names its columns"
    )
    group.add_argument("--names", nargs="+", metavar="NAME", help="names for all the columns")
    group.add_argument("--separator", metavar="CHARACTER", help="or tab, or space")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    group.add_argument("--dayfirst", action="store_const", const=True, help="01/02 is 1 February")
    group.add_argument(
        "--monthfirst",
        action="store_const",
        const=False,
        dest="dayfirst",
        help="01/02 is 2 January",
    )
    group.add_argument("--encoding")
    group.add_argument(
        "--na-values", nargs="+", default=[], metavar="CODE", help="more codes for missing"
    )
    group.add_argument(
        "--no-labels",
        action="store_false",
        dest="labels",
        help="keep codes in place of value labels",
    )
    group.add_argument(
        "--keep-codes",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="keep these columns' stored numbers",
    )
    group.add_argument(
        "--dates",
        nargs="+",
        type=_column_and_format,
        default=[],
        metavar="COLUMN=FORMAT",
        help="as in day=%%Y%%m%%d",
    )


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sampling")
    group.add_argument("--seed", type=int, metavar="N")
    # The defaults are only shown. A flag that is left out is None, and `sample` then decides.
    for name, default in (("draws", 1000), ("tune", 400), ("chains", 4), ("cores", "all")):
        group.add_argument(f"--{name}", type=int, metavar="N", help=f"default: {default}")
    group.add_argument("--thin", type=int, metavar="N", help="keep one draw in N (default: chosen)")
    group.add_argument("--target-accept", type=float, metavar="P", help="raise it if draws diverge")


def _add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object")
    group.add_argument("--save", type=Path, metavar="FILE", help="save the result, as netCDF")
    group.add_argument("--report", type=Path, metavar="FILE.html", help="write an HTML report")


def _column_and_format(text: str) -> tuple[str, str]:
    """Split a value of --dates at its last "=", so that a column's name may contain one."""
    column, _, form = text.rpartition("=")
    if not column or not form:
        raise argparse.ArgumentTypeError(f"{text!r} must be a column, = and a format")
    return column, form


def _number_or(word: str) -> Any:
    """Return an argparse type that accepts a number or the one given `word`."""

    def number(text: str) -> float | str:
        return text if text == word else float(text)

    return number
