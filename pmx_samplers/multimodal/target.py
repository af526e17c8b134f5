"""The density of the jumps, and the way between its elements and a point of PyMC's."""

import numpy as np

from pmx_samplers.backend.program import Program
from pmx_samplers.core.kernels.density import from_original
from pmx_samplers.core.target import Target
from pmx_samplers.graph.model import Point
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.multimodal.analysis import JumpConditional


class JumpTarget(Target):
    """An integer is any real up to the next one, and a time is on its own scale."""

    def __init__(self, conditional: JumpConditional) -> None:
        self._conditional, joint, times = conditional, conditional.joint, conditional.to_values
        self._shapes = {joint.inputs[rv].name: shape_of(joint.inputs[rv]) for rv in times}
        pairs = [joint.untransformed(rv) for rv in times]
        log_jacobian = joint.fold(sum((x.sum() for _, x in pairs), 0.0))
        self._to_own = Program(joint, [*([x] for x, _ in pairs), [log_jacobian]])
        self._to_values = Program(joint, [[x] for x in times.values()])
        outputs = conditional.outputs
        super().__init__(conditional.graph, conditional.rvs, outputs, len(outputs) > 1)

    def read(self, point: Point, fractions: float | np.ndarray = 0.5) -> np.ndarray:
        """Its elements, with each integer at these `fractions` of its interval."""
        self.values.load(self._converted(point, self._to_own))
        x = from_original(self._conditional.axes, self.state)
        return x + fractions * self._conditional.is_integer

    def write(self, x: np.ndarray, point: Point) -> None:
        """Put the elements into the point."""
        self.state[:] = np.where(self._conditional.is_integer, np.floor(x), x)
        self.store(point)
        converted = self._converted(point, self._to_values)
        point.update({name: converted[name].astype(point[name].dtype) for name in self._shapes})

    def _converted(self, point: Point, program: Program) -> Point:
        if not self._shapes:
            return point
        parts = zip(self._shapes.items(), program(point), strict=False)
        return point | {name: x.reshape(shape) for (name, shape), x in parts}

    def _check(self) -> None:
        self._compare_with(self._conditional.joint)

    def _total(self, point: Point) -> float:
        """Kernels keep the integers within their supports, beyond which the program clips them."""
        total = super()._total(self._converted(point, self._to_own))
        x, axes = self.state, self._conditional.axes
        if np.any(self._conditional.is_integer & ((x < axes["lower"]) | (x >= axes["upper"]))):
            return -np.inf
        return total + self._to_own.outputs[-1].item()
