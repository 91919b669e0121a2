"""Marginal means and contrasts as linear functions of the mean's coordinates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import At, Floats
from bayes_jmcm.design.columns.levels import level_name
from bayes_jmcm.design.grid.reference_grid import WEIGHTS, ReferenceGrid, reference_position
from bayes_jmcm.design.model.estimability import Estimability
from bayes_jmcm.design.study.study import Study
from bayes_jmcm.design.terms.linear_predictor import Part
from bayes_jmcm.errors import DataError, check_choice, listing
from bayes_jmcm.priors.marginal import NamedMarginal
from bayes_jmcm.priors.mixture import NormalMixture
from bayes_jmcm.priors.specs import OnContrast, OnMean, Prior


@dataclass(frozen=True, eq=False)
class Quantity:
    """A marginal mean or a contrast on the link's scale, and the prior that a user gave it.

    Attributes
    ----------
    label : str
        Its name in tables and messages.
    row, offset
        The quantity is ``row @ coordinates + offset``, in the coordinates of the mean part.
    """

    label: str
    row: Floats
    offset: float
    prior: Prior

    @classmethod
    def of(
        cls, spec: OnMean | OnContrast, study: Study, mean: Part, estimability: Estimability
    ) -> "Quantity":
        """Find the quantity that `spec` names, and refuse one that the model can't estimate."""
        check_choice("weights", spec.weights, WEIGHTS)
        try:
            if isinstance(spec, OnMean):
                name, row, offset = "mean", *_averages(study, mean, [], spec.at, spec.weights)[1:]
            else:
                name, row, offset = _contrast(spec, study, mean)
        except ValueError as error:
            raise DataError(f"{spec} names nothing that this model estimates. {error}") from None
        label = _label(name, spec)
        if np.allclose(row, 0, atol=1e-12):
            raise DataError(f"The model fixes the {label}, so it can have no prior.")
        if not estimability.of_rows(row)[0]:
            raise DataError(
                f"The {label} can't be estimated, because the data can't tell some of the mean's "
                "terms apart. Its posterior would only repeat its prior. Drop one of those terms."
            )
        return cls(label, row[0], float(offset[0]), spec.prior)

    @property
    def is_mixture(self) -> bool:
        return self.prior.distribution == "NormalMixture"

    def distribution(self, origin: float = 0.0) -> NormalMixture | NamedMarginal:
        """Return the prior of the quantity minus `origin`. A normal is a mixture of one."""
        if self.is_mixture:
            return NormalMixture.of(self.prior, origin)
        parameters = self.prior.parameters
        if any(np.size(value) != 1 for value in parameters.values()):
            raise ValueError(f"The {self.label} is one number, but {self.prior} describes several.")
        if self.prior.distribution != "Normal":
            return NamedMarginal(self.prior, 1, origin)
        given = {"mu": 0} | ({} if "tau" in parameters else {"sigma": 1}) | parameters
        try:
            return NormalMixture.of(Prior("NormalMixture", w=[1], **given), origin)
        except ValueError:
            raise ValueError(f"{self.prior} has invalid parameters.") from None

    def at(self, coordinates: Floats) -> Floats:
        """Return the quantity at coordinates of the mean part, with shape (..., coordinates)."""
        return coordinates @ self.row + self.offset


def _averages(
    study: Study, mean: Part, by: list[str], at: At, weights: str
) -> tuple[pd.DataFrame, Floats, Floats]:
    """Return the cells of a reference grid, and each one's average row of the basis and offset."""
    grid = ReferenceGrid.build(study, mean, by, at, weights)
    if grid.idle:
        raise DataError(f"The mean part does not depend on {listing(map(repr, grid.idle))}.")
    basis, offset = grid.basis_and_offset(mean)
    averaging = (grid.cell == np.arange(len(grid.cells))[:, None]) * grid.weight
    return grid.cells, averaging @ basis, averaging @ offset


def _contrast(spec: OnContrast, study: Study, mean: Part) -> tuple[str, Floats, Floats]:
    """Return a contrast's name, and its row and offset as `Result.contrast` has them."""
    factor, at = spec.factor, dict(spec.at or {})
    if spec.reference is not None and factor not in at and factor in study.formula.covariates:
        values = study.observed_rows.lookup(factor)
        wanted = [spec.reference, spec.level]
        is_number = not isinstance(values, pd.Categorical)
        if is_number and not np.isin(study.read_at({factor: wanted})[factor], values).all():
            # A covariate can be compared at values that the data don't have.
            at[factor] = wanted
    cells, rows, offsets = _averages(study, mean, [factor], at, spec.weights)
    levels = pd.Index(cells[factor])
    base, other = (
        reference_position(study, factor, x, levels) for x in (spec.reference, spec.level)
    )
    if base == other:
        raise DataError(f"{level_name(levels[base])!r} is the reference. Name another reference.")
    name = f"contrast {level_name(levels[other])} - {level_name(levels[base])} of {factor}"
    return name, rows[[other]] - rows[[base]], offsets[[other]] - offsets[[base]]


def _label(name: str, spec: OnMean | OnContrast) -> str:
    """Return a label such as ``mean at arm = placebo, visit = 4``."""
    settings = [
        f"{column} = {' and '.join(map(level_name, value if isinstance(value, list) else [value]))}"
        for column, value in (spec.at or {}).items()
    ]
    label = f"{name} at {', '.join(settings)}" if settings else name
    return label if spec.weights == "equal" else f"{label} ({spec.weights} weights)"
