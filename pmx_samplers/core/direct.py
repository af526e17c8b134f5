"""The move of a childless variable: a draw from its own distribution (ancestral sampling)."""

from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
from pymc.exceptions import TruncationError
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pmx_samplers.backend.program import Program
from pmx_samplers.core.childless import simulation_of
from pmx_samplers.core.move import Move, Randomness, State
from pmx_samplers.graph.evaluate import perform
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import bind

_FEW = 6  # NumPy checks an array of parameters for as long as it takes to draw so many one by one


class DirectMove(Move):
    """Evaluate the parameters, and run the distribution's own graph with the step's `rng`."""

    def __init__(self, graph: ModelGraph, rv: Variable, random: Randomness) -> None:
        simulation, value = simulation_of(graph, rv), graph.model.rvs_to_values[rv]
        assert simulation
        self._graph, self._rv, self._random, self._draw = graph, rv, random, simulation.draw
        self._name, self._dtype = value.name, np.dtype(value.dtype)
        given = simulation.parameters
        self._values = {x: y.data for x, y in given.items() if isinstance(y, Constant)}
        varying = {x: y for x, y in given.items() if x not in self._values}
        self.programs = [program := Program(graph, [[x] for x in varying.values()])]
        for (x, folded), output in zip(varying.items(), program.outputs, strict=True):
            self._values[x] = output.reshape(shape_of(folded))
        self._evaluate = bind(run, program.handle)
        self._nodes = [(x.inputs, x.outputs, self._performer(x)) for x in simulation.nodes]
        self._forward = None
        if transform := graph.model.rvs_to_transforms[rv]:
            drawn = rv.type()
            shape = graph.evaluate(graph.expressions([rv]), graph.point)[0].shape
            self._drawn = graph.fold.declare(drawn, shape)
            [self._forward] = graph.expressions([transform.forward(drawn, *rv.owner.inputs)])

    def step(self, point: Point, state: State, sweep: int) -> None:
        self.programs[0].load(point)
        self._evaluate()
        values = self._values
        try:
            for inputs, outputs, performer in self._nodes:
                values.update(zip(outputs, performer(*map(values.get, inputs)), strict=False))
        except (ValueError, TruncationError) as error:
            raise ValueError(
                f"'{self._rv.name}' cannot be drawn from its own distribution ({error}); give its "
                "parameters priors that keep them valid, and its values within 10¹⁸"
            ) from error
        value = values[self._draw]
        if self._forward is not None:
            value = self._unconstrained(np.asarray(value, float), point)
        point[self._name] = np.array(value, self._dtype)

    def _performer(self, node: Apply) -> Callable[..., Any]:
        op, random = node.op, self._random
        if not isinstance(op, RandomVariable):
            return partial(self._run, node)
        dtype, is_scalar = node.outputs[1].dtype, not (op.ndim_supp or any(op.ndims_params))

        def sample(_: Any, size: Any, *parameters: Any) -> tuple[None, np.ndarray]:
            size = () if size is None else size.tolist()
            if is_scalar and parameters and len(size) == 1 and size[0] <= _FEW:
                columns = [x.tolist() * (size[0] // (x.size or 1)) for x in parameters]
                draws = map(op.rng_fn, repeat(random.rng), *columns, repeat(None))
                return None, np.array(list(draws), dtype)
            return None, np.asarray(op.rng_fn(random.rng, *parameters, tuple(size) or None), dtype)

        return sample

    def _run(self, node: Apply, *inputs: Any) -> Any:
        """A Scan copies its generators, so each is a new one that the step's has seeded."""
        rng = self._random.rng
        typed = [
            np.random.default_rng(rng.integers(2**63))
            if isinstance(x.type, RandomType)
            else x.type.filter(value, allow_downcast=True)
            for x, value in zip(node.inputs, inputs, strict=True)
        ]
        return perform(node, typed)

    def _unconstrained(self, value: np.ndarray, point: Point) -> np.ndarray:
        [moved] = self._graph.evaluate([self._forward], point, {self._drawn: value})
        # A draw can round to the very end of its support, as half of those of Gamma(0.001) do.
        return np.nan_to_num(moved, posinf=-np.log(np.finfo(self._dtype).eps), neginf=-700.0)
