"""Pilot runs that fit the sampler to a posterior with learned scales or variance components.

The whitening at the mode serves a posterior that is near normal. These are not: as one source of
variance fades, the data stop informing the parameters that describe it, and the mode is often such
a place. A step that suits the mode then diverges elsewhere. Sources of variance also trade off
along ridges, which a chain crosses slowly.

So short pilot runs come first. They move the whitening to the posterior's average curvature, and
they choose the step size and the length of the real run. Their draws are thrown away. The real run
is made once, and is reported whatever it shows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_jmcm.arrays import Floats
from bayes_jmcm.inference.diagnostics import effective_sizes
from bayes_jmcm.inference.direct_mixture import Compiled
from bayes_jmcm.inference.rewhitening import rewhitened
from bayes_jmcm.inference.target import Target

# The acceptance rates that the step size is tuned for, from the longest steps to the shortest.
_ROUGH, _USUAL, _SHORT, _SHORTER, _SHORTEST = 0.8, 0.85, 0.99, 0.997, 0.999
# An error in the energy above this shows a region where steps a little longer would diverge. At the
# usual rate, a normal posterior's largest error in a pilot run is about 2.
_LARGE_ENERGY_ERROR = 6.0
# An error this large is a divergence in all but name, since the limit for those is 1,000.
_NEARLY_DIVERGENT = 300.0
# If more than this share of a pilot's draws diverge, even careful steps are likely to be too long.
_MANY_DIVERGENCES = 0.003
# The default length of a chain. A shorter run is thinned as one of this length would be.
_USUAL_DRAWS = 1000
# A posterior that needs the shortest steps is likely to get a warning however long the run is, so
# the user is not kept waiting as long for it.
_MOST_THINNING, _MOST_THINNING_OF_SHORTEST = 8, 2
# A trajectory of twice the length gave 3 to 8 times the effective draws, on real data.
_GAIN_OF_A_DOUBLING = 3
# With fewer tuning steps than this, a pilot would be too short to learn from.
FEWEST_TUNING_STEPS = 100


class _Margins(NamedTuple):
    """How much room the pilot runs leave for their own errors.

    Attributes
    ----------
    wanted_ess : int
        The effective sample size to aim at for each chain of `_USUAL_DRAWS`. It is well above the
        warning's limit, because a pilot's estimate is rough, and R-hat needs more than that limit.
    smooth_rate, careful_rate : float
        The acceptance rates after a pilot with only small errors in the energy, and after one with
        large errors but no divergence.
    evident_efficiency, evident_energy_error : float
        A first pilot with more effective draws for each draw, and no larger error in the energy,
        needs no longer pilot to confirm it.
    """

    wanted_ess: int
    smooth_rate: float
    careful_rate: float
    evident_efficiency: float
    evident_energy_error: float


# A large study's posterior is nearer to normal, so a short pilot sees most of it. Its gradients
# also cost the most.
_SMALL_STUDY_MARGINS = _Margins(400, 0.95, 0.98, 0.5, _LARGE_ENERGY_ERROR)
_LARGE_STUDY_MARGINS = _Margins(200, _USUAL, 0.95, 0.25, 100.0)


@dataclass(frozen=True)
class Run:
    """The settings of one run of NUTS.

    Attributes
    ----------
    starts : shape (chains, parameters), optional
        Where the chains start. By default they are scattered about the mode.
    extra_doublings : int
        How many times each trajectory is doubled after its U-turn. The many well-scaled directions
        turn first, and would otherwise stop it before it has moved far along a ridge.
    thin : int
        One draw is kept from each this many.
    """

    direct: Compiled
    tune: int
    draws: int
    target_accept: float
    max_treedepth: int
    starts: Floats | None = None
    extra_doublings: int = 0
    thin: int = 1


def tuned(
    target: Target, asked: Run, is_rate_free: bool, try_out: Callable[[Run], xr.DataTree]
) -> Run:
    """Return the real run, after pilot runs of the one that was `asked` for.

    `try_out` makes a run and returns nutpie's trace. `is_rate_free` says that the user left the
    acceptance rate to be chosen.
    """

    def after(pilot: Run) -> tuple[Run, "_Findings"]:
        """Make a pilot, and return it with new whitening and starts, beside what it showed."""
        trace = try_out(pilot)
        points = trace["posterior"]["point"].to_numpy()
        direct, starts = rewhitened(pilot.direct, points, target.orthogonal_size)
        return replace(pilot, direct=direct, starts=starts), _Findings.of(target, pilot, trace)

    def rate(chosen: float) -> float:
        return chosen if is_rate_free else asked.target_accept

    quarter, half = asked.tune // 4, asked.tune // 2
    # The first pilot has poor whitening, so its trajectories are kept short.
    depth = min(asked.max_treedepth, 6)
    run, findings = after(Run(asked.direct, quarter, quarter, _ROUGH, depth))
    run = replace(run, target_accept=rate(_USUAL), max_treedepth=asked.max_treedepth)
    margins = _LARGE_STUDY_MARGINS if target.is_large else _SMALL_STUDY_MARGINS
    if not findings.is_evidently_easy(margins):
        run, findings = after(replace(run, tune=half, draws=asked.tune))
    is_rough = findings.divergent or findings.energy_error > _NEARLY_DIVERGENT
    steady_rate = margins.smooth_rate if findings.is_smooth else margins.careful_rate
    chosen = _SHORT if is_rough else steady_rate
    if findings.divergent > _MANY_DIVERGENCES and is_rate_free:
        run, findings = after(replace(run, target_accept=chosen))
        chosen = _SHORTEST if findings.divergent else chosen
    thinning = findings.thinning(asked.draws, margins.wanted_ess)
    # A small study's uneven posterior has long tails that a pilot may miss. Short trajectories
    # wander out of those only slowly.
    doublings = int(thinning > 1 or not (findings.is_smooth or target.is_large))
    most_thinning = _MOST_THINNING_OF_SHORTEST if chosen == _SHORTEST else _MOST_THINNING
    thin = min(math.ceil(thinning / _GAIN_OF_A_DOUBLING**doublings), most_thinning)
    if thin > 1:
        # A pilot that mixed so slowly saw little of the posterior, and the real run will see more.
        shorter = _SHORTER if is_rough else margins.careful_rate if findings.is_smooth else _SHORT
        chosen = max(chosen, shorter)
    run = replace(run, target_accept=rate(chosen))
    return replace(run, draws=asked.draws, extra_doublings=doublings, thin=thin)


@dataclass(frozen=True)
class _Findings:
    """What a pilot showed.

    Attributes
    ----------
    divergent : float
        The share of draws that diverged.
    energy_error : float
        The largest error in the energy along any trajectory.
    efficiency : float
        The smallest effective sample size of a reported value, as a share of the draws.
    """

    divergent: float
    energy_error: float
    efficiency: float

    @classmethod
    def of(cls, target: Target, pilot: Run, trace: xr.DataTree) -> "_Findings":
        statistics = trace["sample_stats"]
        values = target.monitored(pilot.direct.variables(trace["posterior"]["point"].to_numpy()))
        smallest = np.nanmin(list(effective_sizes(values).values()), initial=np.inf)
        return cls(
            float(statistics["diverging"].mean()),
            float(np.abs(statistics["max_energy_error"]).max()),
            float(smallest) / (values.shape[0] * values.shape[1]),
        )

    @property
    def is_smooth(self) -> bool:
        """Whether the steps were short enough everywhere that the pilot went."""
        return not self.divergent and self.energy_error < _LARGE_ENERGY_ERROR

    def is_evidently_easy(self, margins: _Margins) -> bool:
        is_steady = not self.divergent and self.energy_error < margins.evident_energy_error
        return is_steady and self.efficiency > margins.evident_efficiency

    def thinning(self, draws: int, wanted_ess: int) -> int:
        """Return how many transitions each of a chain's `draws` needs, to reach the wanted ESS."""
        return max(math.ceil(wanted_ess / (self.efficiency * max(draws, _USUAL_DRAWS))), 1)
