"""ArviZ's sampler diagnostics, and warnings that explain them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.errors import counted

# The limits on R-hat and on the effective sample size that Vehtari et al. (2021) recommend.
_HIGHEST_R_HAT = 1.01
_ESS_PER_CHAIN = 100
_AXES = {"chain_axis": 0, "draw_axis": 1}


def effective_sizes(draws: Floats) -> dict[str, Floats]:
    """Return the bulk and tail ESS of draws with shape (chains, draws, parameters)."""
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        return {
            "ess_bulk": array_stats.ess(draws, method="bulk", **_AXES),
            "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **_AXES),
        }


@dataclass(frozen=True)
class Diagnostics:
    """The effective sample sizes, R-hats and divergences of one run of the sampler.

    Attributes
    ----------
    table : pandas.DataFrame
        ``ess_bulk``, ``ess_tail`` and ``r_hat`` for each parameter.
    chains, draws : int
        The number of chains, and of draws in each.
    divergences : int
        The number of draws that diverged, over all chains.
    target_accept : float
        The acceptance rate that the step size was tuned for, or 0 if it is not on record.
    """

    table: pd.DataFrame
    chains: int
    draws: int
    divergences: int
    target_accept: float = 0.0

    @classmethod
    def of(cls, draws: Floats, index: pd.Index, sample_stats: Any) -> "Diagnostics":
        """Compute the diagnostics of draws with shape (chains, draws, parameters)."""
        from arviz_stats.base import array_stats

        with np.errstate(all="ignore"):
            r_hat = array_stats.rhat(draws, **_AXES) if len(draws) > 1 else np.nan
        columns = effective_sizes(draws) | {"r_hat": r_hat}
        divergences = int(sample_stats["diverging"].sum()) if "diverging" in sample_stats else 0
        target_accept = float(sample_stats.attrs.get("target_accept", 0.0))
        return cls(
            pd.DataFrame(columns, index), len(draws), draws.shape[1], divergences, target_accept
        )

    @property
    def r_hat(self) -> float:
        """The largest R-hat."""
        return float(self.table["r_hat"].max())

    @property
    def ess(self) -> float:
        """The smallest bulk effective sample size."""
        return float(self.table["ess_bulk"].min())

    def problems(self) -> list[str]:
        """Return a message for each failed check, which says what is wrong and what to try."""
        problems = []
        if self.divergences:
            problems.append(
                f"{self.divergences:,} of {self.chains * self.draws:,} draws diverged: the sampler "
                "could not follow part of the posterior, so the results may be biased. Try "
                f"target_accept={0.99 if self.target_accept < 0.99 else 0.9999}, a shrinkage "
                "prior, or fewer terms."
            )
        if self.r_hat > _HIGHEST_R_HAT:
            problems.append(
                f"The chains disagree (R-hat is {self.r_hat:.3f} for "
                f"{self._name(self.table['r_hat'].idxmax())}, "
                f"and should be under {_HIGHEST_R_HAT}). Try more draws and tuning; if it stays, "
                "the posterior may have several modes, so simplify the model."
            )
        smallest = self.table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
        if smallest.min() < _ESS_PER_CHAIN * self.chains:
            where = "the tails of " if 0 < smallest.min() < self.ess else ""
            problems.append(
                f"The effective sample size is only {smallest.min():.0f} for "
                f"{where}{self._name(smallest.idxmin())}, "
                "so means and intervals are noisy. Take more draws."
            )
        return problems

    def __str__(self) -> str:
        r_hat = f"largest R-hat {self.r_hat:.3f}" if self.chains > 1 else "no R-hat from one chain"
        return (
            f"{counted(self.chains, 'chain')} of {counted(self.draws, 'draw')}; {r_hat}; smallest "
            f"bulk ESS {self.ess:,.0f}; {counted(self.divergences, 'divergence')}"
        )

    @staticmethod
    def _name(label: Any) -> str:
        """Write a (block, term) label as ``beta[age]``, or as the block alone if it has no term."""
        return f"{label[0]}[{label[1]}]" if label[1] else label[0]
