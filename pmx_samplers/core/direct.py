"""The update of a variable that nothing reads: a draw from its own distribution."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind

_FEW = 6  # NumPy checks an array of parameters for as long as it takes to draw so many one by one


class DirectMove(Move):
    """Evaluate the parameters, and call the distribution's own sampler with the step's `rng`."""

    def __init__(self, graph: ModelGraph, rv: Variable, random: Randomness) -> None:
        op, value = rv.owner.op, graph.model.rvs_to_values[rv]
        self._graph, self._rv, self._random, self._sampler = graph, rv, random, op.rng_fn
        self._name, self._dtype = value.name, np.dtype(value.dtype)
        parameters = graph.expressions(op.dist_params(rv.owner))
        self._program = program = Program(graph, [[x] for x in parameters])
        self.programs, self._evaluate = [program], bind(run, program.handle)
        pairs = zip(program.outputs, parameters, strict=True)
        self._parameters = [output.reshape(shape_of(x)) for output, x in pairs]

        shape = graph.evaluate(graph.expressions([rv]), graph.point)[0].shape
        self._size = shape[: len(shape) - op.ndim_supp]
        is_few = len(shape) == 1 and shape[0] <= _FEW and not (op.ndim_supp or any(op.ndims_params))
        self._rows = [np.broadcast_to(x, shape) for x in self._parameters] if is_few else []
        self._forward = None
        if transform := graph.model.rvs_to_transforms[rv]:
            drawn = rv.type()
            self._drawn = graph.fold.declare(drawn, shape)
            [self._forward] = graph.expressions([transform.forward(drawn, *rv.owner.inputs)])

    def step(self, point: Point, state: State, sweep: int) -> None:
        self._program.load(point)
        self._evaluate()
        rng, sampler = self._random.rng, self._sampler
        value: Any
        try:
            if self._rows:
                each = zip(*[row.tolist() for row in self._rows], strict=True)
                value = [sampler(rng, *parameters, None) for parameters in each]
            else:
                value = sampler(rng, *self._parameters, self._size or None)
        except ValueError as error:
            raise ValueError(
                f"'{self._rv.name}' cannot be drawn from its own distribution ({error}); give its "
                "parameters priors that keep them valid, and its values within 10¹⁸"
            ) from error
        if self._forward is not None:
            value = self._unconstrained(np.asarray(value, float), point)
        point[self._name] = np.asarray(value, self._dtype)

    def _unconstrained(self, value: np.ndarray, point: Point) -> np.ndarray:
        [moved] = self._graph.evaluate([self._forward], point, {self._drawn: value})
        # A draw can round to the very end of its support, as half of those of Gamma(0.001) do.
        return np.nan_to_num(moved, posinf=-np.log(np.finfo(self._dtype).eps), neginf=-700.0)
