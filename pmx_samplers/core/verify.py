"""Compare a compiled log density with the model's logp."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.kernels.density import Density
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.jit.callback import run


def verify_density(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    program: Program,
    density: Density,
    elements: np.ndarray,
) -> None:
    """Compare `density`, of these `elements` of the program's state, with the model's logp."""
    check, block = LogpCheck(graph, rvs), Block(graph, rvs, program.state)
    for base in check.points():
        points, values = [dict(base) for _ in range(3)], []
        for point in points:
            program.load(base)
            density.point[:] = program.state[elements] + check.noise(density.point.size)
            run(density.handle)
            block.store(point)
            values.append(sum(density.value.tolist()))
        check.compare_where_defined(points, values)
