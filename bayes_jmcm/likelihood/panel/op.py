"""`Longitudinal`'s kernels as a PyTensor Op."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy import ascontiguousarray as contiguous
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph import Apply

from bayes_jmcm.arrays import Tensor
from bayes_jmcm.compiled.graph_data import as_data
from bayes_jmcm.covariance.subject import SubjectCovariance
from bayes_jmcm.design.study.pairs import Pairs
from bayes_jmcm.likelihood.dense.packing import check_visits
from bayes_jmcm.likelihood.ops import KernelOp
from bayes_jmcm.likelihood.panel import dense_kernel, recursive_kernel
from bayes_jmcm.likelihood.panel.arrays import ONE_FOR_EACH_PAIR, ONE_FOR_EACH_ROW, PanelArrays
from bayes_jmcm.likelihood.recursive.packing import split_into_chunks, subject_table

# The Op's inputs start with each row's subject and each pair's subject. The parameters follow.
_PARAMETERS = range(2, 9)


class PanelDensity(KernelOp):
    """Maps (row subjects, pair subjects, *arrays) to the results that `PanelArrays` describes."""

    def make_node(self, *inputs: Tensor) -> Apply:
        """Declare the seven results. Only the gradient in the loadings is a matrix."""
        outputs = [pt.dmatrix() if i == 4 else pt.dvector() for i in range(7)]
        return Apply(self, inputs, outputs)

    def examples(self, node: Apply) -> tuple[Any, ...]:
        """Return an example of the arrays alone, which are these kernels' only argument."""
        return super().examples(node)[-1:]

    def implementation(self, call: Callable[..., Any]) -> Callable[..., Any]:
        def densities(
            row_subject: Any,
            pair_subject: Any,
            value: Any,
            mean: Any,
            log_variance: Any,
            dependence: Any,
            loadings: Any,
            nugget: Any,
            nu: Any,
            *layout: Any,
        ) -> Any:
            # The kernel checks no bounds, and PyTensor may only have assumed these lengths.
            rows = len(row_subject)
            if not len(value) == len(mean) == len(log_variance) == len(loadings) == rows:
                raise ValueError(ONE_FOR_EACH_ROW)
            if len(dependence) != len(pair_subject):
                raise ValueError(ONE_FOR_EACH_PAIR)
            arrays = PanelArrays(
                contiguous(value), contiguous(mean), contiguous(log_variance),
                contiguous(dependence), contiguous(loadings), contiguous(nugget), contiguous(nu),
                *layout,
            )  # fmt: skip
            return call((arrays,))

        return densities

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Tell PyTensor that the results can be differentiated only in the parameters."""
        return [[i in _PARAMETERS] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        """Subjects share no row or pair, so each gradient just takes its own subject's weight."""
        weight, *of_gradients = cotangents
        if not all(isinstance(other.type, DisconnectedType) for other in of_gradients):
            return self._no_second_derivative(inputs)
        _, mean_bar, log_variance_bar, dependence_bar, loadings_bar, nugget_bar, nu_bar = outputs
        row_weight, pair_weight = weight[inputs[0]], weight[inputs[1]]
        gradients = [disconnected_type() for _ in inputs]
        # The density depends on value - mean, so the value's gradient is minus the mean's.
        gradients[_PARAMETERS.start : _PARAMETERS.stop] = [
            -row_weight * mean_bar,
            row_weight * mean_bar,
            row_weight * log_variance_bar,
            pair_weight * dependence_bar,
            row_weight[:, None] * loadings_bar,
            (weight * nugget_bar).sum(keepdims=True),
            (weight * nu_bar).sum(keepdims=True),
        ]
        return gradients


def log_densities(
    covariance: SubjectCovariance, pairs: Pairs, value: Tensor, mean: Tensor, nu: Tensor
) -> Tensor:
    """Return each subject's log density. The tensors' rows are in the user's order."""
    visits, serial = pairs.visits, covariance.serial
    loadings, nugget = covariance.loadings, covariance.nugget
    kernel = recursive_kernel.compile_densities
    if serial.kernel is None or loadings is not None or nugget is not None:
        check_visits(visits.sizes)
        kernel = dense_kernel.compile_densities
    subjects = subject_table(visits.sizes, pairs.starts[:-1], pairs.starts[1:], visits.sizes)
    setting = np.array([serial.kernel_setting])
    owners = visits.subject[np.argsort(visits.position)], visits.subject[pairs.later]
    layout = (
        visits.position,
        pairs.widths,
        serial.kernel_lags(pairs.lag),
        setting,
        subjects,
        split_into_chunks(subjects),
    )
    return PanelDensity(kernel, serial.kernel_recipe, PanelArrays)(
        *map(as_data, owners),
        value,
        mean,
        covariance.log_variance,
        covariance.dependence,
        as_data(np.zeros((len(visits), 0))) if loadings is None else loadings,
        as_data([0.0]) if nugget is None else nugget[None],
        nu[None],
        *map(as_data, layout),
    )[0]
