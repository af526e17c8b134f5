"""PyTensor Ops over a symmetric Ω, each a type, a kernel and a reverse pass.

Ω is one input, its bands, of shape (b + 1, T) in SciPy's lower form. Or it is two, a constant
pattern and the entries on it. Vectors have shape (..., T): one Ω serves the whole batch, so it is
factored once. Results are float64, whatever the inputs are.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pmx_samplers._compat import PortableOp
from pmx_samplers.distributions import numba_backend
from pmx_samplers.jit.arrays import read_only
from pmx_samplers.linalg import banded_batches, sparse_batches

Variables = Sequence[Variable]


class KernelOp(PortableOp):
    """An Op whose kernel serves as `perform`, and is called directly by the Numba backend."""

    __props__ = ()
    kernel: ClassVar[Callable[..., Any]]

    def __new__(cls) -> Self:
        numba_backend.register(KernelOp)  # not before an Op is made or unpickled
        return super().__new__(cls)

    def kernel_of(self, node: Apply) -> Callable[..., Any]:
        """The kernel for this node's inputs."""
        return type(self).kernel

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        """The outputs' shapes, static or symbolic. By default, that of the last input."""
        return [input_shapes[-1]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        shapes = self.shapes(*(tensor.type.shape for tensor in tensors))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=s) for s in shapes])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Sequence[list]) -> None:
        results = self.kernel_of(node)(*map(read_only, inputs))
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result


class BandedOp(KernelOp):
    """Its first inputs are Ω. Its `slopes` are those in all inputs but a pattern."""

    sparse_kernel: ClassVar[Callable[..., Any]]

    def kernel_of(self, node: Apply) -> Callable[..., Any]:
        return type(self).sparse_kernel if pattern_in(node.inputs) else type(self).kernel

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        if not (tensors[0].ndim == 2 or pattern_in(tensors)) or any(x.ndim == 0 for x in tensors):
            raise TypeError(f"{self} takes bands of shape (b + 1, T) and vectors of (..., T).")
        return super().make_node(*tensors)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i >= len(pattern_in(node.inputs))] * node.nout for i in range(node.nin)]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        slopes = self.slopes(inputs, outputs, cotangents[0])
        return [*(disconnected_type() for _ in pattern_in(inputs)), *slopes]

    def slopes(self, inputs: Variables, outputs: Variables, cotangent: Variable) -> Variables:
        """Given the slope in the first output."""
        reason = "PrecisionMvNormal has no second derivative in its precision, and a draw no first."
        places = range(len(pattern_in(inputs)), len(inputs))
        return [grad_not_implemented(self, i, inputs[i], reason) for i in places]


def pattern_in(inputs: Variables) -> Variables:
    """The first of an Op's inputs if that is a pattern, and otherwise none."""
    return inputs[:1] if (inputs[0].ndim, inputs[0].dtype) == (1, "int32") else []


class BandedQuadratic(BandedOp):
    """(Ω, r) → r′Ωr, of shape (...)."""

    kernel, sparse_kernel = banded_batches.quadratic, sparse_batches.quadratic

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[-1][:-1]]

    def slopes(self, inputs: Variables, outputs: Variables, cotangent: Variable) -> Variables:
        (*matrix, residual), weight = inputs, cotangent[..., None]
        return [
            BandedBilinearGradient()(*matrix, weight * residual, residual),
            2 * weight * BandedMatvec()(*matrix, residual),
        ]


class BandedMatvec(BandedOp):
    """(Ω, x) → Ωx."""

    kernel, sparse_kernel = banded_batches.matvec, sparse_batches.matvec

    def slopes(self, inputs: Variables, outputs: Variables, cotangent: Variable) -> Variables:
        *matrix, x = inputs
        return [BandedBilinearGradient()(*matrix, cotangent, x), self(*matrix, cotangent)]


class BandedSolve(BandedOp):
    """(Ω, rhs) → Ω⁻¹ rhs, or zeros if Ω is not positive definite."""

    kernel, sparse_kernel = banded_batches.solve, sparse_batches.solve

    def slopes(self, inputs: Variables, outputs: Variables, cotangent: Variable) -> Variables:
        adjoint = self(*inputs[:-1], cotangent)
        return [-BandedBilinearGradient()(*inputs[:-1], adjoint, outputs[0]), adjoint]


class BandedBilinearGradient(BandedOp):
    """(Ω, u, v) → ∂ Σ u′Ωv / ∂ entries."""

    kernel, sparse_kernel = banded_batches.bilinear_gradient, sparse_batches.bilinear_gradient

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[-3]]

    def slopes(self, inputs: Variables, outputs: Variables, cotangent: Variable) -> Variables:
        *pattern, entries, u, v = inputs
        products = (BandedMatvec()(*pattern, cotangent, x) for x in (v, u))
        return [pt.zeros_like(entries, "float64"), *products]


class BandedLogDet(BandedOp):
    """Ω → log det Ω (−inf unless Ω is positive definite), and a factor for the gradient."""

    kernel, sparse_kernel = banded_batches.log_determinant, sparse_batches.log_determinant

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [(), input_shapes[0][::-1]]

    def slopes(self, inputs: Variables, outputs: Variables, cotangent: Variable) -> Variables:
        return [cotangent * _log_det_gradient(inputs, outputs[1])]


class IntrinsicLogDet(BandedOp):
    """(Ω, [k]) → the log of the product of Ω's nonzero eigenvalues, and a factor.

    It is −inf unless exactly k are 0 and none is negative. The gradient is that along matrices with
    the same null space.
    """

    kernel = banded_batches.intrinsic_log_determinant
    sparse_kernel = sparse_batches.intrinsic_log_determinant

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [(), input_shapes[0][::-1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [*super().connection_pattern(node)[:-1], [False, False]]

    def slopes(self, inputs: Variables, outputs: Variables, cotangent: Variable) -> Variables:
        return [cotangent * _log_det_gradient(inputs[:-1], outputs[1]), disconnected_type()]


class BandedLogDetGradient(BandedOp):
    """(factor) or (pattern, entries, factor) → ∂ log det Ω / ∂ entries."""

    kernel = banded_batches.log_determinant_gradient
    sparse_kernel = sparse_batches.log_determinant_gradient

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[1] if input_shapes[1:] else input_shapes[0][::-1]]


def _log_det_gradient(matrix: Variables, factor: Variable) -> Variable:
    return BandedLogDetGradient()(*(matrix if pattern_in(matrix) else ()), factor)


class BandedCorrelate(BandedOp):
    """(Ω, standard normal noise) → draws of N(0, Ω⁻¹). Raises if there is no such normal."""

    kernel, sparse_kernel = banded_batches.correlate, sparse_batches.correlate


class ImproperDraw(BandedOp):
    """(Ω, noise) → an error."""

    kernel, sparse_kernel = banded_batches.refuse_draw, sparse_batches.refuse_draw
