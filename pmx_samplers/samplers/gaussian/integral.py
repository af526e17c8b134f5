"""A Gaussian block integrated out: p(rest) ∝ p(x*, rest) / p(x* | rest), at its mean x*.

The denominator is det(Ω)^½, but for a constant. The kernel adds the stiff squares, since x* is too
coarse for them.

Chan and Jeliazkov (2009), Efficient simulation and integrated likelihood estimation in state space
models, IJMMNO 1, 101–120.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from pytensor.graph.basic import Variable

from pmx_samplers.core.move import Move, Randomness
from pmx_samplers.distributions.ops import KernelOp
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.ops import shaped_as
from pmx_samplers.linalg import gaussian
from pmx_samplers.linalg.batched import Batch
from pmx_samplers.linalg.bordered import Bordered
from pmx_samplers.linalg.sparse import Sparse
from pmx_samplers.samplers.gaussian.analysis import GaussianConditional, gaussian_conditional
from pmx_samplers.samplers.gaussian.move import GaussianMove
from pmx_samplers.samplers.gaussian.rows import without
from pmx_samplers.samplers.gaussian.verify import log_density


class _Mean(KernelOp):
    """(storage, α, *rows, *solver) → Ω⁻¹α, and log det Ω plus the rows' squares there."""

    def shapes(self, *input_shapes: tuple) -> list[tuple]:
        return [input_shapes[1], ()]


class BorderedMean(_Mean):
    kernel = gaussian.bordered_marginal


class BatchMean(_Mean):
    kernel = gaussian.batch_marginal


class SparseMean(_Mean):
    kernel = gaussian.sparse_marginal


_MEANS = {Bordered: BorderedMean, Batch: BatchMean, Sparse: SparseMean}


@dataclass(frozen=True)
class GaussianIntegral:
    """An `Integral`."""

    graph: ModelGraph
    conditional: GaussianConditional
    terms: list[Term]

    @property
    def rvs(self) -> Sequence[Variable]:
        return self.conditional.rvs

    def log_conditional(self, point: Point) -> float:
        return log_density(self.graph, self.conditional, point)

    def move(self, random: Randomness) -> Move:
        return GaussianMove(self.graph, self.conditional, random)


@remembered
def gaussian_integral(graph: ModelGraph, rvs: Sequence[Variable]) -> GaussianIntegral:
    """The integral over a jointly Gaussian block, or a refusal."""
    block = gaussian_conditional(graph, rvs)
    fold, solver = graph.fold, block.layout.solver
    mean, rest = _MEANS[type(solver)]()(block.precision, block.location, *block.rows, *solver)
    places, weights = block.basis.slots
    values = mean[places[:, 0]] if block.basis.change is None else (mean[places] * weights).sum(1)
    at_mean = shaped_as([graph.inputs[rv] for rv in rvs], values)
    terms = []
    for term in graph.addends_of(graph.logps_reading(rvs), list(graph.inputs)):
        own = [square for square in block.squares if square.owner is term.owner]
        floors = {old: new for square in own for old, new in square.floor.items()}
        logp = without(graph, term, [square.product.square for square in own], floors)
        terms.append(Term(term.owner, fold.substitute(fold(logp), at_mean)))
    return GaussianIntegral(graph, block, [*terms, Term(rvs[0], fold(-0.5 * rest))])
