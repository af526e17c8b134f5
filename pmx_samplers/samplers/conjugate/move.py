"""The move of variables with conjugate priors."""

import numpy as np
import pytensor.tensor as pt

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import Move, Randomness, State, explained
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.graph.ops import shape_of, size_of
from pmx_samplers.jit.native import bind
from pmx_samplers.samplers.conjugate.analysis import ConjugateConditional, find_prior
from pmx_samplers.samplers.conjugate.densities import log_kernel
from pmx_samplers.samplers.conjugate.kernels.families import (
    Contributions,
    Parameters,
    draw_parameters,
    draw_simplexes,
)


class ConjugateMove(Move):
    """Sum the contributions by element, and draw every element."""

    def __init__(
        self, graph: ModelGraph, conditional: ConjugateConditional, random: Randomness
    ) -> None:
        self._block = Block(graph, conditional.rvs)
        self._program = program = Program(
            graph, [*zip(*conditional.contributions, strict=True)][:3]
        )
        self.programs, contributions = [program], Contributions(program.handle, *program.outputs)
        single = any(rv.dtype == "float32" for rv in conditional.rvs)
        floats = np.finfo(np.float32 if single else np.float64)
        limits = np.array([floats.tiny, floats.max, 1 - floats.epsneg], dtype=float)
        statistics = np.zeros((len(conditional.kinds), 2))
        parameters = Parameters(conditional.kinds, statistics, self._block.buffer, limits)
        if conditional.is_dirichlet:
            length = graph.evaluate(graph.expressions(conditional.rvs), graph.point)[0].shape[-1]
            self._draw = bind(draw_simplexes, contributions, parameters, length, random.stream)
        else:
            self._draw = bind(draw_parameters, contributions, parameters, random.stream)
        with explained(program):
            _check(graph, conditional, program)

    def step(self, point: Point, state: State, sweep: int) -> None:
        self._program.load(point)
        if (failure := self._draw()) >= 0:
            raise ValueError(
                f"the conditional of {self._block.element_name(failure)} is improper or not "
                "finite: a flat prior has no data, or a parameter of its prior or of a child is "
                "invalid, 0 or infinite. Give it, and the scales around it, proper priors"
            )
        self._block.store(point)


def _check(graph: ModelGraph, conditional: ConjugateConditional, program: Program) -> None:
    """Compare the density under the compiled statistics with the model's logp."""
    size, start, densities = len(conditional.kinds), 0, []
    sums = [graph.fold.declare(pt.dvector(), (size,)) for _ in "ab"]
    for rv in conditional.rvs:
        x, log_jacobian = graph.untransformed(rv)
        a, b = (y[start : start + size_of(x)].reshape(shape_of(x)) for y in sums)
        densities += [log_kernel(find_prior(graph, rv), a, b, x), log_jacobian]
        start += size_of(x)
    check = LogpCheck(graph, conditional.rvs)
    for point in check.points():
        targets, *parts = program(point)
        used, points = targets >= 0, check.around(point)
        given = {
            y: np.bincount(targets[used], x[used], size) for y, x in zip(sums, parts, strict=True)
        }
        check.compare(
            points, [sum(map(np.sum, graph.evaluate(densities, p, given))) for p in points]
        )
