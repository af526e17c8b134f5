"""How PiecewiseRejection keeps its bins: fixed, or rebuilt for each conditional."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmx_samplers.conditionals.density import element_densities
from pmx_samplers.conditionals.model import ModelGraph, Point
from pmx_samplers.conditionals.program import Block
from pmx_samplers.conditionals.scales import Scale
from pmx_samplers.errors import UnsupportedModelError
from pmx_samplers.kernels import bin_tuning
from pmx_samplers.kernels.bin_transition import log_excesses, transition
from pmx_samplers.kernels.bins import fit_bins
from pmx_samplers.kernels.density import EXCEEDED, UNDEFINED, Density
from pmx_samplers.kernels.lanes import Lanes
from pmx_samplers.kernels.native import bind
from pmx_samplers.kernels.piecewise import Bins
from pmx_samplers.steps.base import Update, explained
from pmx_samplers.steps.rejection import RejectionStep, check_density, search_origin, undefined_logp

# Splits and tolerated waste: for an envelope that serves a whole run, and for one sweep's.
_THOROUGH = (200, 0.1)
_QUICK = (64, 0.4)
_SCAN_NODES_PER_BIN = 20
_SCAN_NODES_IN_ALL = 500_000  # shared by the elements of a long vector
_REFIT_EVERY = 32
_MAX_REPAIRS = 10
_COLOURS_CHECKED = 3


class ElementUpdate(Update):
    """One variable, drawn a colour at a time. A chain learns a dictionary for each colour."""

    def __init__(
        self,
        step: RejectionStep,
        graph: ModelGraph,
        rv: Variable,
        scale: Scale,
        interval: np.ndarray,
        bins: int,
        stream: np.ndarray,
    ) -> None:
        program, colouring = element_densities(graph, rv)
        self.programs = [program]
        self._step, self._program, self._stream = step, program, stream
        self._origin = search_origin(graph)
        self._block = Block(graph, [rv], program.state)
        self._scale, self._interval, self._bins = scale, interval, bins
        self._fixed = not program.parents and colouring.count == 1
        arrays = (program.handle, program.state, program.outputs[0], colouring.reads.tocsc())
        self._colours = [
            Lanes(*arrays, np.flatnonzero(colouring.colours == colour))
            for colour in range(colouring.count)
        ]
        with explained(self):
            for lanes in self._colours[:_COLOURS_CHECKED]:
                check_density(graph, [rv], program, lanes.density, lanes.elements)
        self._prepare()

    def refresh(self) -> None:
        """Fixed bins are rebuilt at once. Moving ones follow, and the next chain scans anew."""
        super().refresh()
        self._stale = True
        if self._fixed:
            self._prepare()
            self.learned = self.learned and [keeper.begin() for keeper in self.keepers]

    def draw(self, point: Point) -> None:
        """Replace each element by a draw that is independent of it wherever the bins cover."""
        state, first = self._program.state, self.learned is None
        if first:
            if self._stale:
                self._prepare()
            self.learned = [keeper.begin() for keeper in self.keepers]
        self._program.load(point)
        for lanes, keeper, learned in zip(self._colours, self.keepers, self.learned, strict=True):
            x = state[lanes.elements]
            bins = keeper.bins(learned, x if first else None)
            outcome, troubled, proposals = transition(
                lanes.density, bins, self._scale.limit, x, first, self._stream
            )
            if outcome == UNDEFINED:
                raise undefined_logp(self._name(lanes, troubled), x[troubled])
            self._step.report(outcome, proposals, x.size, troubled)
            if self._step.tune:
                keeper.learn(learned, x, outcome)
            state[lanes.elements] = x
        self._block.store(point)

    def _prepare(self) -> None:
        """Scan each element's conditional at the point that the step was built with."""
        count = min(_SCAN_NODES_PER_BIN * self._bins, _SCAN_NODES_IN_ALL // len(self._interval))
        count = max(count, 100)
        fine, even = self._even_nodes(max(count, self._bins)), self._even_nodes(self._bins)
        self._stale = False
        self.keepers: list[FixedBins | MovingBins] = []
        for lanes in self._colours:
            self._program.load(self._origin)
            start = self._program.state[lanes.elements]
            with explained(self):
                scan = self._scan(lanes.density, start, fine[lanes.elements], count)
            lost = self._has_no_mode(scan)
            if not self._fixed:
                own = even[lanes.elements]
                self.keepers.append(MovingBins(lanes.density, scan, own, start, lost))
            elif lost.any():
                raise UnsupportedModelError(
                    f"PiecewiseRejection has no envelope for {self._name(lanes, lost.argmax())}. "
                    "The density looks improper, or is zero wherever it was scanned. "
                    "Give the variable a proper prior, and an initval inside its support."
                )
            else:
                self.keepers.append(FixedBins(lanes.density, scan))
        # Compiles outside sampling time.
        bind(transition, lanes.density, scan, self._scale.limit, start, False, self._stream)

    def _even_nodes(self, bins: int) -> np.ndarray:
        """The edges of equal bins on the unconstrained scale, the outer ones moved just inside."""
        fractions = np.clip(np.linspace(0.0, 1.0, bins + 1), 0.01 / bins, 1.0 - 0.01 / bins)
        lower, upper = self._interval[:, :1], self._interval[:, 1:]
        return self._scale.unconstrained(lower + (upper - lower) * fractions)

    def _scan(self, density: Density, start: np.ndarray, even: np.ndarray, count: int) -> Bins:
        reach = 20.0 if self._scale.logarithmic else 1e8
        nodes = bin_tuning.ladder(density, start, reach, count)
        if not np.isnan(even).all():
            nodes = np.hstack([nodes, np.where(np.isnan(even), start[:, None], even)])
        return fit_bins(density, np.sort(nodes), *_THOROUGH)

    def _has_no_mode(self, scan: Bins) -> np.ndarray:
        """For each lane, whether mass is left in the tails, or has run out to overflow."""
        shares = bin_tuning.shares(scan)
        beyond = np.abs(scan.edges[:, :-1]) > self._scale.limit
        top = np.take_along_axis(beyond, scan.heights.argmax(axis=1, keepdims=True), 1)[:, 0]
        return top | ~(shares[:, 0] + shares[:, -1] < 2 * _THOROUGH[1] ** 3)

    def _name(self, lanes: Lanes, lane: Any) -> str:
        return self._block.element_name(int(lanes.elements[lane]))


class FixedBins:
    """The bins of a conditional that reads no other variable. A chain may repair its copy."""

    def __init__(self, density: Density, scan: Bins) -> None:
        self._density, self.scan = density, scan

    def begin(self) -> dict[str, Any]:
        """What a chain knows at its start."""
        return {"bins": self.scan, "repairs": 0}

    def bins(self, learned: dict[str, Any], start: np.ndarray | None) -> Bins:
        """The envelope for a sweep. A chain's `start` may know of a peak that the scan missed."""
        if start is not None and np.any(log_excesses(self._density, learned["bins"], start) > 0):
            self.learn(learned, start, EXCEEDED)
        return learned["bins"]

    def learn(self, learned: dict[str, Any], x: np.ndarray, outcome: int) -> None:
        """Make a node of a state that lies above the envelope."""
        if outcome == EXCEEDED and learned["repairs"] < _MAX_REPAIRS:
            nodes = np.sort(np.column_stack([learned["bins"].edges[:, 1:-1], x]))
            learned["bins"] = fit_bins(self._density, nodes, *_THOROUGH)
            learned["repairs"] += 1


class MovingBins:
    """The bins of a conditional that changes. A chain learns the nodes that they start from."""

    def __init__(
        self, density: Density, scan: Bins, even: np.ndarray, start: np.ndarray, lost: np.ndarray
    ) -> None:
        self._density, self._even = density, even
        # An initial point is often degenerate, as when all effects start at their mean.
        guess = start[:, None] + np.linspace(-2.0, 2.0, bin_tuning.MEMORY)
        self._history = np.where(lost[:, None], guess, bin_tuning.typical_points(scan))
        self._landmarks = np.where(lost[:, None], start[:, None], bin_tuning.peaks(scan))
        self.grid = bin_tuning.grid_for(self._history, even, self._landmarks)

    def begin(self) -> dict[str, Any]:
        """What a chain knows at its start."""
        return {"grid": self.grid, "history": self._history.copy(), "sweeps": 0}

    def bins(self, learned: dict[str, Any], start: np.ndarray | None) -> Bins:
        """The envelope for a sweep. A chain's `start` may know of a peak that the scan missed."""
        if start is not None:
            learned["grid"] = np.sort(np.column_stack([learned["grid"], start]))
        return fit_bins(self._density, learned["grid"], *_QUICK)

    def learn(self, learned: dict[str, Any], x: np.ndarray, outcome: int) -> None:
        """Record a state, and now and then move the nodes to where the states have been."""
        learned["history"][:, learned["sweeps"] % bin_tuning.MEMORY] = x
        learned["sweeps"] += 1
        if learned["sweeps"] % _REFIT_EVERY == 0:
            learned["grid"] = bin_tuning.grid_for(learned["history"], self._even, self._landmarks)
