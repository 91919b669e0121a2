"""The parametric lorelogram, with its penalty and the choice of strength (sections 3.2 and 3.3)."""

import numpy as np
from scipy.optimize import minimize_scalar

from bayes_jmcm.arrays import Floats
from bayes_jmcm.lorelogram.design import LorelogramDesign
from bayes_jmcm.lorelogram.equations import Equations, Solution, ZeroCellError, solve_paired

# Where the plain fit does not exist, the preliminary one has the precision that adding a half to
# each cell of a table gives.
_SMALL_STRENGTH = 1 / 8
_TABLE_MULTIPLES = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8, 16])


def fit(design: LorelogramDesign, link: str, shrinkage: float | str, working: str) -> Solution:
    table: Floats = np.zeros((0, 2))
    notes: list[str] = []
    if isinstance(shrinkage, str):
        shrinkage, table, notes = _choose_strength(design, link, working)
    equations, parameters, penalty, corrections = _solve(design, link, shrinkage, working)
    scores, bread = equations.scores_and_bread(parameters)
    root = np.linalg.solve(bread + penalty, np.linalg.qr(scores, mode="r").T)
    return Solution(parameters, root, notes + corrections, [shrinkage], table)


def _solve(
    design: LorelogramDesign, link: str, strength: float, working: str
) -> tuple[Equations, Floats, Floats, list[str]]:
    penalty = strength * np.diag(design.association.variance_weights)
    return solve_paired(design, link, lambda _: penalty, working)


def _choose_strength(
    design: LorelogramDesign, link: str, working: str
) -> tuple[float, Floats, list[str]]:
    """Minimise the largest eigenvalue of the approximate MSE of alpha, as it is reported."""
    if not design.association.variance_weights.any():
        return (
            0.0,
            np.zeros((0, 2)),
            ["The association is constant, so there is nothing to shrink."],
        )
    lowest, notes = 0.0, []
    try:
        equations, parameters, _, _ = _solve(design, link, lowest, working)
    except ZeroCellError:
        lowest = _SMALL_STRENGTH
        equations, parameters, _, _ = _solve(design, link, lowest, working)
        notes = [
            "With an empty cell the plain fit does not exist, so the MSE is judged from a fit "
            f"at strength {lowest:g}."
        ]
    scores, bread = equations.scores_and_bread(parameters)
    unit = equations.padded(np.diag(design.association.variance_weights))
    own = design.of_association
    meat = scores.T @ scores

    def largest_eigenvalue(strength: float) -> float:
        inverse = design.association.to_terms @ np.linalg.inv(bread + strength * unit)[own]
        pull = strength * unit @ parameters
        return float(np.linalg.eigvalsh(inverse @ (np.outer(pull, pull) + meat) @ inverse.T)[-1])

    grid = np.geomspace(max(lowest, 1e-3), 1e3 * np.trace(bread[own, own]), 200)
    i = int(np.argmin([largest_eigenvalue(strength) for strength in grid]))
    bounds = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
    best = float(
        minimize_scalar(largest_eigenvalue, bounds=bounds, options={"xatol": 1e-8 * grid[i]}).x
    )
    strengths = [strength for strength in best * _TABLE_MULTIPLES if strength >= lowest]
    table = np.array([[strength, largest_eigenvalue(strength)] for strength in strengths])
    return float(table[np.argmin(table[:, 1]), 0]), table, notes
