"""The step for conditionally Gaussian blocks."""

import numpy as np

from pmx_samplers.conditionals.gaussian import GaussianConditional, gaussian_conditional
from pmx_samplers.conditionals.model import ModelGraph, Point
from pmx_samplers.conditionals.program import Block, Program
from pmx_samplers.conditionals.verify import verify_gaussian
from pmx_samplers.kernels import bordered
from pmx_samplers.kernels.callback import run
from pmx_samplers.kernels.native import bind
from pmx_samplers.kernels.stiff import Rows
from pmx_samplers.steps.base import ExactStep, Update, explained


class PrecisionGibbs(ExactStep):
    """Draw a conditionally Gaussian block at once, as N(Ω⁻¹α, Ω⁻¹): the simulation smoother.

    Ω and α are read from the model's logp, which has to be quadratic in the block. A band of b
    sub-diagonals is kept, at O(Tb²) a draw; a few elements tied to all others, such as regression
    coefficients beside a path, form a dense border.

    Parameters
    ----------
    vars
        Variables or their names. They make one joint block.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    Raises
    ------
    UnsupportedModelError
        If a prior, a child or a Potential is not Gaussian in the block.

    References
    ----------
    Chan and Jeliazkov (2009), Efficient simulation and integrated likelihood estimation in state
    space models.
    """

    name = "precision_gibbs"

    def _build(self, graph: ModelGraph) -> list[Update]:
        return [GaussianUpdate(graph, gaussian_conditional(graph, self._rvs), self._stream)]


class GaussianUpdate(Update):
    """Evaluate Ω and α, factor, and draw."""

    def __init__(self, graph: ModelGraph, conditional: GaussianConditional, stream: np.ndarray):
        self._block = Block(graph, conditional.rvs)
        order, ranks, *parts = conditional.rows
        expressions = (conditional.precision, conditional.location, *parts)
        self.program = Program(graph, [[x] for x in expressions])
        self.programs = [self.program]
        self._layout = layout = conditional.layout
        precision, location, coefficients, *others = self.program.outputs
        rows = Rows(order, ranks, coefficients.reshape(ranks.shape), *others)
        self._has_rows = bool(conditional.squares)
        target = (layout.order, self._block.buffer, stream)
        self._evaluate = bind(run, self.program.handle)
        self._draw = bind(
            bordered.draw, *layout.split(precision), location, self._has_rows, *target
        )
        self._stiff = (rows, layout.bandwidth + 1, layout.border, *target)
        with explained(*self.programs):
            verify_gaussian(graph, conditional, self.program)

    def draw(self, point: Point) -> None:
        self.program.load(point)
        self._evaluate()
        failure = self._draw()
        if failure >= 0 and self._has_rows:
            # Few models need it, so it is compiled late.
            failure = bordered.draw_stiff(*self._stiff)
        if failure >= 0:
            raise np.linalg.LinAlgError(
                "the conditional precision is not finite and positive definite, at the row of "
                f"{self._block.element_name(failure)}: the posterior is improper there, or a scale "
                "is 0 or infinite. Give the block and its scales proper priors"
            )
        self._block.store(point)
