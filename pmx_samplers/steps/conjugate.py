"""The step for conjugate priors."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.conjugate import (
    ConjugateConditional,
    conjugate_conditional,
    find_prior,
)
from pmx_samplers.conditionals.gaussian import GaussianConditional, gaussian_conditional
from pmx_samplers.conditionals.model import ModelGraph, Point
from pmx_samplers.conditionals.program import Block, Program
from pmx_samplers.conditionals.verify import verify_conjugate
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.kernels import conjugate as kernels
from pmx_samplers.kernels.native import bind
from pmx_samplers.steps.base import ExactStep, Update, explained
from pmx_samplers.steps.precision import GaussianUpdate


class ConjugateGibbs(ExactStep):
    """Draw variables with conjugate priors from their closed-form full conditionals.

    ========================  ==============================================================
    prior                     parameter of each child
    ========================  ==============================================================
    Gamma, Exponential        a Poisson, exponential or gamma rate; a normal precision
    InverseGamma              a normal variance; an exponential or gamma scale
    Beta, Uniform(0, 1)       p of a Bernoulli, binomial, negative binomial or geometric
    Normal, Flat              a normal mean
    Dirichlet                 p of a categorical or multinomial
    ========================  ==============================================================

    The variable may reach its children through scale factors (affine maps for a mean), switches,
    masks, and fixed or random indices. The children may be observed or latent.

    Parameters
    ----------
    vars
        Variables of any shape, or their names. They are drawn one after the other.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    Raises
    ------
    UnsupportedModelError
        If a prior, a transform, a child or a Potential breaks conjugacy.
    """

    name = "conjugate_gibbs"

    def _build(self, graph: ModelGraph) -> list[Update]:
        updates: list[Update] = []
        for conditional in _independent_runs(graph, self._rvs):
            if isinstance(conditional, GaussianConditional):
                updates.append(GaussianUpdate(graph, conditional, self._stream))
            else:
                updates.append(ConjugateUpdate(graph, conditional, self._stream))
        return updates


def _independent_runs(
    graph: ModelGraph, rvs: Sequence[Variable]
) -> list[ConjugateConditional | GaussianConditional]:
    """A conditional for each run of variables that are independent: one program serves a run."""
    with suppress(UnsupportedModelError):
        return [conjugate_conditional(graph, rvs)]
    if len(rvs) > 1:
        half = len(rvs) // 2
        return _independent_runs(graph, rvs[:half]) + _independent_runs(graph, rvs[half:])
    if find_prior(graph, rvs[0]).family == kernels.NORMAL:
        with suppress(UnsupportedModelError):  # its elements may meet, as in a regression
            return [gaussian_conditional(graph, rvs)]
    return [conjugate_conditional(graph, rvs)]


class ConjugateUpdate(Update):
    """Sum the contributions by element, and draw every element.

    `varying` and `state` are passed to its `Program`, for kernels that move change points in it.
    """

    def __init__(
        self,
        graph: ModelGraph,
        conditional: ConjugateConditional,
        stream: np.ndarray,
        varying: Sequence[Variable] = (),
        state: np.ndarray | None = None,
    ) -> None:
        self.block = Block(graph, conditional.rvs)
        self.program = Program(
            graph, list(zip(*conditional.contributions, strict=True)), varying, state
        )
        self.programs = [self.program]
        self.contributions = kernels.Contributions(self.program.handle, *self.program.outputs)
        single = any(rv.dtype == "float32" for rv in conditional.rvs)
        floats = np.finfo(np.float32 if single else np.float64)
        limits = np.array([floats.tiny, floats.max, 1 - floats.epsneg], dtype=float)
        statistics = np.zeros((len(conditional.kinds), 2))
        self.parameters = kernels.Parameters(
            conditional.kinds, statistics, self.block.buffer, limits
        )
        if conditional.is_dirichlet:
            length = graph.evaluate(graph.expressions(conditional.rvs), graph.point)[0].shape[-1]
            self._draw = bind(
                kernels.draw_simplexes, self.contributions, self.parameters, length, stream
            )
        else:
            self._draw = bind(kernels.draw_parameters, self.contributions, self.parameters, stream)
        with explained(*self.programs):
            verify_conjugate(graph, conditional, self.program)

    def draw(self, point: Point) -> None:
        self.program.load(point)
        self.store(self._draw(), point)

    def store(self, failure: int, point: Point) -> None:
        """Put a kernel's values into the point, unless it names an element that failed."""
        if failure >= 0:
            raise ValueError(
                f"the conditional of {self.block.element_name(failure)} is improper or not finite: "
                "a flat prior has no data, or a parameter of its prior or of a child is invalid, "
                "0 or infinite. Give it, and the scales around it, proper priors"
            )
        self.block.store(point)
