"""The dense kernel as PyTensor Ops, which divide the work as those of the fused kernel do."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply

from bayes_jmcm.arrays import Ints, Tensor
from bayes_jmcm.likelihood.mixed import kernel
from bayes_jmcm.likelihood.mixed.kernel import DENSITIES, GRADIENT
from bayes_jmcm.likelihood.mixed.packing import Arrays
from bayes_jmcm.likelihood.mixed.structured import Recipe
from bayes_jmcm.likelihood.ops import SubjectDensity, TotalDensity


class MixedTotal(TotalDensity):
    """(coordinates, 1 / nu, *arrays) -> the weighted sum over subjects, and its gradient."""

    def cache_key(self) -> str:
        return kernel.cache_key(self.kernel)

    def implementation(self) -> Callable[..., Any]:
        run, log_link = kernel.compile_likelihood(self.kernel), self.log_link

        def total(
            coordinates: Any, inverse_nu: Any, response: Any, weights: Any, *rest: Any
        ) -> Any:
            arrays = Arrays(np.ascontiguousarray(response), np.ascontiguousarray(weights), *rest)
            found = run(
                coordinates.copy(), inverse_nu.item(), log_link, False, np.int64(GRADIENT), arrays
            )
            return np.array(found[0]), found[1][0]

        return total


class MixedSubjects(SubjectDensity):
    """(coordinates, 1 / nu, order, *arrays) -> each subject's log density."""

    def cache_key(self) -> str:
        return kernel.cache_key(self.kernel)

    def implementation(self) -> Callable[..., Any]:
        run, log_link = kernel.compile_likelihood(self.kernel), self.log_link

        def by_subject(
            coordinates: Any, inverse_nu: Any, order: Any, response: Any, *rest: Any
        ) -> Any:
            arrays = Arrays(np.ascontiguousarray(response), *rest)
            values = run(
                coordinates.copy(), inverse_nu.item(), log_link, False, np.int64(DENSITIES), arrays
            )[2]
            in_design_order = np.empty(len(values))
            for i in range(len(values)):
                in_design_order[order[i]] = values[i]
            return in_design_order

        return by_subject

    def total(self, node: Apply) -> Tensor:
        coordinates, inverse_nu, _, *arrays = node.inputs
        return MixedTotal(self.kernel, self.log_link)(coordinates, inverse_nu, *arrays)[0]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        coordinates, inverse_nu, order, response, _, *rest = inputs
        weighted = MixedTotal(self.kernel, self.log_link)
        gradient = weighted(coordinates, inverse_nu, response, cotangents[0][order], *rest)[1]
        return self._input_gradients(inputs, gradient)


def log_density(
    recipe: Recipe,
    log_link: bool,
    arrays: Arrays,
    order: Ints,
    responses: Ints,
    values: Tensor | None,
    coordinates: Tensor,
    inverse_nu: Tensor,
) -> Tensor:
    """For each subject, or if other groupings tie them together, for all as one."""
    shared = [pytensor.shared(array, borrow=True) for array in arrays]
    if values is not None:
        shared[0] = values[pytensor.shared(responses)]
    if arrays.grouped.shape[1]:
        return pt.as_tensor(MixedTotal(recipe, log_link)(coordinates, inverse_nu, *shared)[0])
    return MixedSubjects(recipe, log_link)(coordinates, inverse_nu, pytensor.shared(order), *shared)
