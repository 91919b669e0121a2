"""What a result does with a quantity that the data don't determine: it is blank, or refused."""

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Bools
from bayes_jmcm.core.base import Core
from bayes_jmcm.core.joint_core import JointCore
from bayes_jmcm.design.model.estimability import is_orthogonal
from bayes_jmcm.errors import DataWarning, warn
from bayes_jmcm.likelihood.process import Process

REASON = "the data can't tell some terms apart, as the model's notes say"


def left_blank(table: pd.DataFrame, is_estimable: Bools, what: str) -> pd.DataFrame:
    """The table with NaN in the rows that are not estimable, and a warning that counts them."""
    if is_estimable.all():
        return table
    message = (
        f"{np.sum(~is_estimable):,} of the {len(table):,} {what} can't be estimated, and are left "
        f"blank: {REASON}."
    )
    warn(message, DataWarning)
    table = table.copy()
    table.loc[~is_estimable] = np.nan
    table.attrs["notes"] = [*table.attrs.get("notes", []), message]
    return table


def aliased_coefficients(core: Core) -> list[tuple[str, str]]:
    """The labels in a summary of the coefficients that the data don't determine."""
    labels = []
    for name, estimability in core.estimability.items():
        if estimability.aliased.size:
            directions = np.zeros((core.layout.size, estimability.aliased.shape[1]))
            directions[core.layout.spans[name]] = estimability.aliased
            # An ordinal response's cutpoints hold the mean's intercept, so check every block.
            for block, weights in core.layout.term_maps.items():
                is_estimable = is_orthogonal(weights.to_numpy(), directions)
                labels += [(block, term) for term in weights.index[~is_estimable]]
    return labels


def at_visits(core: JointCore, process: Process) -> Bools:
    """Whether each visit's mean, variance and dependence on earlier visits are all estimable."""
    mean, variance, dependence, *of_zeros = core.estimability.values()
    is_estimable = variance.of_rows(process.variance_basis)
    is_serial_alone = not (core.design.effects or core.design.has_nugget)
    if core.parametrization.has_marginal_variances and (process.has_mean.any() or is_serial_alone):
        # With marginal variances, the variance at a visit that is integrated out affects no
        # other visit. With no random effects or nugget, it affects no correlation either.
        is_estimable |= ~process.has_mean
    is_estimable[process.has_mean] &= mean.of_rows(process.mean_basis)
    for zeros in of_zeros:
        is_estimable[process.has_mean] &= zeros.of_rows(process.zeros_basis)
    if dependence.undetermined.size:
        of_pairs = process.pair_basis.expand(dependence.of_rows(process.pair_basis.distinct))
        # A pair whose dependence is not estimable is charged to its later visit.
        is_estimable[process.pairs.later[~of_pairs]] = False
    return is_estimable


def at_missed_visits(core: JointCore, subject: int, needs_variances: bool) -> Bools:
    """Whether the covariance is estimable at each visit of a fitted subject, given by position.

    Only a missed visit can fail. `needs_variances` is false if the variance part plays no role.
    """
    study, design = core.study, core.design
    rows, pairs = study.visits.rows_of(subject), study.pairs.of(subject)
    is_estimable = np.ones(rows.stop - rows.start, dtype=bool)
    if needs_variances:
        is_estimable = core.estimability["lambda"].of_rows(
            design.variance.indexed_basis.dense(rows)
        )
    if (dependence := core.estimability["gamma"]).undetermined.size:
        is_unknown = ~dependence.of_rows(design.dependence.indexed_basis.dense(pairs))
        for member in (study.pairs.earlier, study.pairs.later):
            is_estimable[member[pairs][is_unknown] - rows.start] = False
    return is_estimable | study.observed[rows]
