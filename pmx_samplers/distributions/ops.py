"""PyTensor Ops over a symmetric banded Ω, each a type, a kernel and a reverse pass.

`bands` has shape (b + 1, T), in SciPy's lower form. Vectors have shape (..., T): one Ω serves the
whole batch, so it is factored once. Results are float64, whatever the inputs are.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import pytensor.tensor as pt
from pytensor.gradient import disconnected_type, grad_not_implemented
from pytensor.graph.basic import Apply, Variable

from pmx_samplers._compat import PortableOp
from pmx_samplers.distributions import numba_backend
from pmx_samplers.jit.arrays import read_only
from pmx_samplers.linalg import banded_batches, singular

Variables = Sequence[Variable]


class KernelOp(PortableOp):
    """An Op whose kernel serves as `perform`, and is called directly by the Numba backend."""

    __props__ = ()
    kernel: ClassVar[Callable[..., Any]]

    def __new__(cls) -> Self:
        numba_backend.register(KernelOp)  # not before an Op is made or unpickled
        return super().__new__(cls)

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        """The outputs' shapes, static or symbolic. By default, that of the last input."""
        return [input_shapes[-1]]

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        shapes = self.shapes(*(tensor.type.shape for tensor in tensors))
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=s) for s in shapes])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: Sequence[list]) -> None:
        results = type(self).kernel(*map(read_only, inputs))
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result


class BandedOp(KernelOp):
    """Its first input is the bands."""

    def make_node(self, *inputs: Any) -> Apply:
        matrix, *vectors = map(pt.as_tensor_variable, inputs)
        if matrix.ndim != 2 or any(vector.ndim == 0 for vector in vectors):
            raise TypeError(f"{self} takes bands of shape (b + 1, T) and vectors of (..., T).")
        return super().make_node(matrix, *vectors)


class BandedQuadratic(BandedOp):
    """(bands, r) → r′Ωr, of shape (...)."""

    kernel = banded_batches.quadratic

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[1][:-1]]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        bands, residual = inputs
        weight = cotangents[0][..., None]
        return [
            BandedBilinearGradient()(bands, weight * residual, residual),
            2 * weight * BandedMatvec()(bands, residual),
        ]


class BandedMatvec(BandedOp):
    """(bands, x) → Ωx."""

    kernel = banded_batches.matvec

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        (bands, x), (cotangent,) = inputs, cotangents
        return [BandedBilinearGradient()(bands, cotangent, x), self(bands, cotangent)]


class BandedSolve(BandedOp):
    """(bands, rhs) → Ω⁻¹ rhs, or zeros if Ω is not positive definite."""

    kernel = banded_batches.solve

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        bands = inputs[0]
        adjoint = self(bands, cotangents[0])
        return [-BandedBilinearGradient()(bands, adjoint, outputs[0]), adjoint]


class BandedBilinearGradient(BandedOp):
    """(bands, u, v) → ∂ Σ u′Ωv / ∂ bands."""

    kernel = banded_batches.bilinear_gradient

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[0]]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        (bands, u, v), (cotangent,) = inputs, cotangents
        matvec = BandedMatvec()
        return [pt.zeros_like(bands, "float64"), matvec(cotangent, v), matvec(cotangent, u)]


class BandedLogDet(BandedOp):
    """bands → log det Ω (−inf unless Ω is positive definite), and a factor for the gradient."""

    kernel = banded_batches.log_determinant

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [(), input_shapes[0][::-1]]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        return [cotangents[0] * BandedLogDetGradient()(outputs[1])]


class IntrinsicLogDet(BandedOp):
    """(bands, [k]) → the log of the product of Ω's nonzero eigenvalues, and a factor.

    It is −inf unless exactly k are 0 and none is negative. The gradient is that along matrices with
    the same null space.
    """

    kernel = singular.log_determinant

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [(), input_shapes[0][::-1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False]]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        return [cotangents[0] * BandedLogDetGradient()(outputs[1]), disconnected_type()]


class ImproperDraw(BandedOp):
    """(bands, noise) → an error."""

    kernel = singular.refuse_draw


class BandedLogDetGradient(BandedOp):
    """factor → ∂ log det Ω / ∂ bands."""

    kernel = banded_batches.log_determinant_gradient

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[0][::-1]]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        reason = "PrecisionMvNormal has no second derivative with respect to its precision."
        return [grad_not_implemented(self, 0, inputs[0], reason)]


class BandedCorrelate(BandedOp):
    """(bands, standard normal noise) → draws of N(0, Ω⁻¹). Raises if there is no such normal."""

    kernel = banded_batches.correlate

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        reason = "Draws of PrecisionMvNormal are not differentiable; its logp is."
        return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]
