"""The position of each block in the parameter vector. Other modules ask for blocks by name."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate

import numpy as np
import pandas as pd

from bayes_jmcm.arrays import Floats
from bayes_jmcm.parameters.block import Block, by_term
from bayes_jmcm.parameters.components import Components
from bayes_jmcm.parameters.group_effects import GroupEffects
from bayes_jmcm.parameters.tails import Tails
from bayes_jmcm.priors.joint_prior import JointPrior

# The blocks that describe the mean.
MEAN_BLOCKS = ("beta", "cutpoints")


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks' coordinates in order, and then log nu if the model has `tails`.

    Points have shape (..., parameters).
    """

    blocks: tuple[Block, ...]
    tails: Tails | None = None

    def __iter__(self) -> Iterator[Block]:
        yield from self.blocks
        if self.tails is not None:
            yield self.tails

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each block's slice of a point, by name."""
        ends = accumulate(block.size for block in self)
        return {b.name: slice(end - b.size, end) for b, end in zip(self, ends, strict=True)}

    @cached_property
    def size(self) -> int:
        """The number of coordinates.

        Log nu is not one of them, so a point of a model with `tails` has one more entry.
        """
        return sum(block.size for block in self.blocks)

    @property
    def estimated(self) -> list[Block]:
        """The blocks that have any parameters to estimate."""
        return [block for block in self if block.is_estimated and block.size]

    @property
    def group_effects(self) -> GroupEffects | None:
        """The block of the sites' effects, in a model that has them as parameters."""
        return next((block for block in self.blocks if isinstance(block, GroupEffects)), None)

    @property
    def random_terms(self) -> list[str]:
        """The terms of the block ``random``, if there is one."""
        return [term for block in self.blocks if block.name == "random" for term in block.terms]

    @property
    def prior_names(self) -> list[str]:
        """The keys that ``priors`` may have for the blocks. The sds of all groups share one."""
        names = (
            "random" if block is self.group_effects else block.name for block in self.estimated
        )
        return list(dict.fromkeys(names))

    @cached_property
    def term_maps(self) -> dict[str, pd.DataFrame]:
        """For each block, the matrix from the coordinates to its linked values, by term."""
        select = self._selections()
        return {block.name: block.term_map(select) for block in self.blocks}

    def inverse_maps(self, block: Block) -> tuple[Floats, Floats]:
        """Return two matrices that give a block's contribution to the coordinates.

        The first acts on the block's linked values, and the second on all the coordinates.
        """
        select = self._selections()
        back = block.coordinate_map(select)
        if len(block.terms) == block.size:
            # This equals the product below, without the rounding error that raw powers magnify.
            return back, select[block.name].T @ select[block.name]
        return back, back @ self.term_maps[block.name].to_numpy()

    def with_values(self, coordinates: Floats, block: Block, given: object, label: str) -> Floats:
        """Return the coordinates with a block's reported values set. `label` is for errors."""
        if len(block.terms) == block.size:
            changed = coordinates.copy()
            changed[self.spans[block.name]] = block.coordinates_of(given, label)
            return changed
        # Slopes and cutpoints share the intercept's coordinate.
        current = self.term_maps[block.name].to_numpy() @ coordinates
        change = by_term(block.terms, given, label) - current
        return coordinates + self.inverse_maps(block)[0] @ change

    def _selections(self) -> dict[str, Floats]:
        """Return, for each block, the matrix that picks its coordinates out of all of them."""
        identity = np.eye(self.size)
        return {block.name: identity[self.spans[block.name]] for block in self.blocks}

    def of(self, name: str, points: Floats) -> Floats:
        """Return the entries of `points` that belong to the block with this name."""
        return points[..., self.spans[name]]

    def coordinates(self, points: Floats) -> Floats:
        """Return the points without log nu."""
        return points[..., : self.size]

    def nu(self, points: Floats) -> Floats:
        """Return the t family's degrees of freedom at each point. Other families have infinity."""
        return np.exp(self.of("nu", points)[..., 0])

    def arguments(self, point: Floats) -> tuple[Floats, float]:
        """The coordinates and 1 / nu, as a likelihood and a random draw take them."""
        return self.coordinates(point), math.exp(-self.of("nu", point)[0])

    def joined(self, coordinates: Floats, nu: Floats | float) -> Floats:
        """Return points that hold these coordinates, followed by log nu."""
        log_nu = np.broadcast_to(np.log(nu), coordinates.shape[:-1])
        return np.concatenate([coordinates, log_nu[..., None]], axis=-1)

    def canonical(self, points: Floats) -> Floats:
        """Return the points with each block in its standard form, as in `Block.canonical`."""
        by_block = {block.name: self.of(block.name, points) for block in self}
        return np.concatenate([block.canonical(by_block) for block in self], axis=-1)

    def typical(self, draws: Floats) -> Floats:
        """Return one point that summarises the draws, as in `Block.typical`."""
        return np.concatenate([block.typical(self.of(block.name, draws)) for block in self])

    def linked(self, block: Block, points: Floats) -> Floats:
        """Return a block's linked values, with shape (points, terms)."""
        if not block.is_linear:
            return block.linked(self.of(block.name, points))[:, : len(block.terms)]
        return self.coordinates(points) @ self.term_maps[block.name].to_numpy().T

    def reported(self, blocks: list[Block], points: Floats) -> tuple[pd.MultiIndex, Floats]:
        """The labels of some blocks' reported values, and those values at each point."""
        values = [
            block.reported(self.of(block.name, points))
            if isinstance(block, Components)
            else block.natural(self.linked(block, points))
            for block in blocks
        ]
        return labels(blocks), np.hstack(values)

    def prior(self, specs: Mapping[str, object]) -> JointPrior:
        """The prior on all the coordinates. A block with no entry in `specs` gets its default."""
        if self.group_effects is not None:
            specs = self.group_effects.shared_out(specs, self.random_terms)
        priors = (block.prior(specs.get(block.name)) for block in self.blocks if block.size)
        return reduce(JointPrior.followed_by, priors)


def labels(blocks: list[Block]) -> pd.MultiIndex:
    """Return an index of the blocks' reported values, by block and term."""
    pairs = [(block.name, term) for block in blocks for term in block.terms]
    return pd.MultiIndex.from_tuples(pairs, names=["parameter", "term"])
