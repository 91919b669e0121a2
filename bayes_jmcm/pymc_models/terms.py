"""From coordinates to the reported coefficients and back, so that the likelihood follows those.

Raw powers, of calendar years above all, can't hold the digits that the coordinates have. So the
round trip is cancelled for each block that nothing, such as ``pm.do``, has come between.
"""

from collections.abc import Collection, Sequence
from functools import cache
from itertools import batched
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, node_rewriter
from pytensor.tensor.rewriting.basic import register_canonicalize, register_useless

from bayes_jmcm.arrays import Floats, Tensor
from bayes_jmcm.parameters.components import Components
from bayes_jmcm.parameters.layout import Layout

# A block's linked values, and the matrices to its terms, from them, and there and back.
_INPUTS_OF_A_BLOCK = 4


class ToTerms(OpFromGraph):
    """(matrix, coordinates) -> one block's linked values."""


class ToCoordinates(OpFromGraph):
    """The inputs of some blocks -> coordinates, of which only those blocks' own may be read."""


class Marked(OpFromGraph):
    """(values, source) -> values. Two in a row mark a function and its inverse."""


class Terms:
    """Each block's reported values, added to the current model with a dimension for its terms."""

    def __init__(self, layout: Layout, coordinates: Tensor) -> None:
        self._inputs = {}
        for block in (block for block in layout.blocks if block.terms):
            dimension = f"{block.name}_term"
            pm.modelcontext(None).add_coord(dimension, block.terms)
            there = _shared(layout.term_maps[block.name].to_numpy())
            own = _to_terms()(there, coordinates)
            if isinstance(block, Components):
                values = _marked()(block.reported(own, pt), own)
                reported = pm.Deterministic(block.name, values, dims=dimension)
                linked = _marked()(block.from_reported(reported, pt), reported)
            else:
                reported = pm.Deterministic(block.name, block.natural(own, pt), dims=dimension)
                linked = pt.log(reported) if block.is_positive else reported
            self._inputs[block.name] = [linked, there, *map(_shared, layout.ways_back(block))]

    def coordinates(self, names: Collection[str] | None = None) -> Tensor:
        """The coordinates as a function of the reported values of all blocks, or of some."""
        chosen = [own for name, own in self._inputs.items() if names is None or name in names]
        return _to_coordinates(len(chosen))(*(tensor for own in chosen for tensor in own))


def without_round_trip(coordinates: Tensor) -> Tensor:
    """For a gradient that is taken before any rewrite."""
    node = coordinates.owner
    if node is None or not isinstance(node.op, ToCoordinates):
        return coordinates
    return _cancelled(node.inputs)


@register_useless
@register_canonicalize
@node_rewriter([ToCoordinates])
def _cancel_round_trip(_: Any, node: Apply) -> list[Tensor]:
    return [_cancelled(node.inputs)]


def _cancelled(inputs: Sequence[Tensor]) -> Tensor:
    blocks = list(batched(inputs, _INPUTS_OF_A_BLOCK))
    sources = [_source(linked, there) for linked, there, _, _ in blocks]
    if sources[0] is not None and all(source is sources[0] for source in sources):
        return sources[0]
    return sum(
        times(back, linked) if source is None else times(round_trip, source)
        for (linked, _, back, round_trip), source in zip(blocks, sources, strict=True)
    )


def _source(linked: Tensor, there: Tensor) -> Tensor | None:
    """The coordinates that these values were computed from, if they were."""
    marks = 0
    while linked.owner is not None and isinstance(linked.owner.op, ViewOp | Marked):
        marks += isinstance(linked.owner.op, Marked)
        linked = linked.owner.inputs[-1]
    if marks % 2 or linked.owner is None or not isinstance(linked.owner.op, ToTerms):
        return None
    matrix, coordinates = linked.owner.inputs
    return coordinates if matrix is there else None


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """``matrix @ vector`` as a plain loop. PyTensor compiles a stub for BLAS in every process."""
    return (matrix * vector).sum(axis=1)


def _shared(matrix: Floats) -> Tensor:
    return pytensor.shared(np.array(matrix, order="C"))


@cache
def _to_terms() -> ToTerms:
    inputs = [pt.dmatrix(), pt.dvector()]
    return ToTerms(inputs, [times(*inputs)])


@cache
def _marked() -> Marked:
    values, source = pt.dvectors(2)
    return Marked([values, source], [1 * values], on_unused_input="ignore")


@cache
def _to_coordinates(count: int) -> ToCoordinates:
    blocks = [(pt.dvector(), pt.dmatrix(), pt.dmatrix(), pt.dmatrix()) for _ in range(count)]
    total = sum(times(back, linked) for linked, _, back, _ in blocks)
    inputs = [tensor for block in blocks for tensor in block]
    return ToCoordinates(inputs, [total], on_unused_input="ignore")
