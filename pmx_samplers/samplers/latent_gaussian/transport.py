"""The compiled density of a block and its hyperparameters, in the forms that the moves take."""

import numpy as np

from pmx_samplers.backend.program import Program
from pmx_samplers.core.kernels.density import Density
from pmx_samplers.core.target import Target
from pmx_samplers.graph.model import ModelGraph, Point
from pmx_samplers.jit.callback import PythonCallback
from pmx_samplers.jit.native import entry
from pmx_samplers.samplers.latent_gaussian.analysis import LatentConditional
from pmx_samplers.samplers.latent_gaussian.approximation import Approximation, Settings
from pmx_samplers.samplers.latent_gaussian.kernels import sweep as kernels


class Transport(Target):
    """The target of θ and then x, whose parts of the `state` are `hyper` and `block`.

    `shifted` is the density of θ alone, with the block carried along at the u of the last `hold`.
    """

    def __init__(self, graph: ModelGraph, conditional: LatentConditional) -> None:
        block, hyperparameters = conditional.block, conditional.hyperparameters
        assembly = block.assembly
        super().__init__(graph, [*hyperparameters, *block.rvs], [[conditional.logp]], True)
        state, density, axes, self.basis = (
            self.state,
            self.program,
            self.density.axes,
            assembly.basis,
        )
        self.hyper, self.block = np.split(state, [state.size - assembly.layout.order.size])
        force = Program(graph, [conditional.gradient], self.rvs, state, is_gradient=True)
        _, *parts = assembly.sums([product for _, product in assembly.products])
        self._gaussian = Program(graph, parts, hyperparameters, self.hyper)
        self.approximation = Approximation(graph, conditional, state)
        self.programs = [density, force, self._gaussian, self.approximation.program]

        axes, (precision, location) = axes[: self.hyper.size], self._gaussian.outputs
        positions, weights = assembly.basis.slots
        self.model = kernels.Model(
            *(state, self._gaussian.handle, precision, location),
            *(density.handle, density.outputs[0], force.handle, force.outputs[0]),
            *(positions.T.astype(np.uintp, order="C"), weights.T.copy()),
            np.array([axes["lower"], axes["upper"]]),
            assembly.layout.solver,
        )
        self._locate, self._carry = (
            entry(f, self.model, state) for f in (kernels.locate, kernels.carry)
        )
        self._u, self._callback = np.zeros(self.block.size), PythonCallback(self._weigh_shifted)
        self.shifted = Density(
            self._callback.handle, self.hyper, np.zeros(1), axes, np.zeros(1, int)
        )

    def load_all(self, point: Point) -> None:
        """Take the state, and all that it depends on, from a point."""
        for program in self.programs:
            program.load(point)

    def use(self, settings: Settings) -> None:
        """Change the approximation."""
        self.approximation.use(settings)
        self._gaussian.prepare()

    def is_inside(self) -> bool:
        """Whether θ is within its bounds, as an angle has to be."""
        lower, upper = self.model.bounds
        return bool(np.all((lower < self.hyper) & (self.hyper < upper)))

    def locate(self) -> kernels.Place:
        """The place of the state."""
        place: kernels.Place = self._locate(self.model, self.basis.coordinates(self.block))
        return place

    def carry(self, u: np.ndarray | None = None) -> kernels.Place:
        """Set the block from θ and this u, or the one that is held."""
        place: kernels.Place = self._carry(self.model, self._u if u is None else u)
        return place

    def hold(self) -> bool:
        """Keep the present u. False if there is none."""
        place = self.locate()
        self._u = place.u
        return bool(np.isfinite(place.weight))

    def _weigh_shifted(self) -> None:
        self.shifted.value[0] = self.carry().weight
