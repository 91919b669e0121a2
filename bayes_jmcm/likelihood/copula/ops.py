"""The copula's kernel as PyTensor Ops, which divide the work as those of the fused kernel do."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Apply

from bayes_jmcm.arrays import Ints, Tensor
from bayes_jmcm.likelihood.copula import kernel
from bayes_jmcm.likelihood.copula.kernel import Kind
from bayes_jmcm.likelihood.copula.packing import Arrays
from bayes_jmcm.likelihood.mixed.kernel import DENSITIES, GRADIENT
from bayes_jmcm.likelihood.ops import SubjectDensity, TotalDensity


class CopulaTotal(TotalDensity):
    """(coordinates, 1 / nu, *arrays) -> the weighted sum over subjects, and its gradient."""

    def cache_key(self) -> str:
        return kernel.cache_key(self.kernel)

    def implementation(self) -> Callable[..., Any]:
        run = kernel.compile_likelihood(self.kernel)

        def total(coordinates: Any, inverse_nu: Any, weights: Any, *rest: Any) -> Any:
            arrays = Arrays(np.ascontiguousarray(weights), *rest)
            values, gradients = run(coordinates.copy(), 0.0, np.int64(GRADIENT), arrays)
            found = 0.0
            for i in range(len(values)):
                found += values[i] * weights[i]
            return np.array(found), gradients[0]

        return total


class CopulaSubjects(SubjectDensity):
    """(coordinates, 1 / nu, each subject's kind, *arrays) -> each subject's log probability."""

    def cache_key(self) -> str:
        return kernel.cache_key(self.kernel)

    def implementation(self) -> Callable[..., Any]:
        run = kernel.compile_likelihood(self.kernel)

        def by_subject(coordinates: Any, inverse_nu: Any, kind: Any, *rest: Any) -> Any:
            return run(coordinates.copy(), 0.0, np.int64(DENSITIES), Arrays(*rest))[0][kind]

        return by_subject

    def total(self, node: Apply) -> Tensor:
        coordinates, inverse_nu, _, *arrays = node.inputs
        return CopulaTotal(self.kernel, self.log_link)(coordinates, inverse_nu, *arrays)[0]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        coordinates, inverse_nu, kind, counts, *rest = inputs
        weights = pt.zeros_like(counts)[kind].inc(cotangents[0])
        total = CopulaTotal(self.kernel, self.log_link)
        return self._input_gradients(inputs, total(coordinates, inverse_nu, weights, *rest)[1])


def log_density(
    kind: Kind, arrays: Arrays, of_subjects: Ints, coordinates: Tensor, inverse_nu: Tensor
) -> Tensor:
    shared = [pytensor.shared(array, borrow=True) for array in (of_subjects, *arrays)]
    return CopulaSubjects(kind, False)(coordinates, inverse_nu, *shared)
