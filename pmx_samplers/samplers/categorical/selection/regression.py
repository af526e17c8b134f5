"""The numbers of a variable selection at a point: compiled, and checked by the model's logp."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.backend.buffers import Block
from pmx_samplers.backend.program import Program
from pmx_samplers.core.logp_check import LogpCheck
from pmx_samplers.core.move import explained
from pmx_samplers.core.totals import total
from pmx_samplers.graph.model import ModelGraph, Point, Term
from pmx_samplers.graph.ops import shape_of
from pmx_samplers.samplers.categorical.selection.analysis import Numbers, Selection
from pmx_samplers.samplers.categorical.selection.rows import Rows, are_alike, shapes_of

_SHRINKS = 200  # floating point ends before


class Regression:
    """Its `numbers` are those of the point that was loaded last."""

    def __init__(self, graph: ModelGraph, found: Selection, scales: Sequence[Variable]) -> None:
        self._found = found
        self.indicators, self.coefficients = (Block(graph, x) for x in found[:2])
        self.scales = Block(graph, scales)
        others = [term for term in graph.terms(scales) if term.owner not in found.owners]
        others += [Term(rv, pt.switch(found.is_valid, 0.0, -np.inf)) for rv in scales[:1]]
        self.program = Program(graph, [[x] for x in (*found.numbers, total(graph, others))])
        *outputs, self._log_prior = self.program.outputs
        pairs = zip(outputs, found.numbers, strict=True)
        self.numbers = Numbers(*(x.reshape(shape_of(y)) for x, y in pairs))
        with explained(self.program), np.errstate(all="ignore"):
            for rvs in filter(None, [[*found.rvs, *found.coefficients], scales]):
                for point in (check := LogpCheck(graph, rvs)).points():
                    points = check.around(point)
                    check.compare(points, [self._log_joint(x, rvs is scales) for x in points])
            self.load(graph.point)
            self._usual = Rows(found.design, shapes_of(self.numbers))

    def load(self, point: Point) -> np.ndarray:
        """Return which columns are in."""
        self.program(point)
        self.indicators.load(point)
        is_in, columns = np.ones(self._found.is_flat.size, bool), self._found.columns
        is_in[columns] = self.indicators.buffer == self.numbers.wider[columns]
        return is_in

    def store(self, point: Point, is_in: np.ndarray) -> None:
        """Set the indicators."""
        self.indicators.buffer[:] = (is_in == self.numbers.wider)[self._found.columns]
        self.indicators.store(point)

    def rows(self) -> Rows:
        """Those of the start if they serve, so that no draw depends on what came before."""
        usual, shapes = self._usual, shapes_of(self.numbers)
        rows = usual if are_alike(usual.shapes, shapes) else Rows(self._found.design, shapes)
        return rows.loaded(self.numbers)

    def given(self, is_in: np.ndarray) -> list[np.ndarray]:
        """The coefficients' factors, and their prior sds."""
        values = is_in == self.numbers.wider
        return [np.where(values, x[1], x[0]) for x in (self.numbers.factors, self.numbers.sds)]

    @np.errstate(all="ignore")
    def log_marginal(self, point: Point) -> float:
        """Of the scales given the indicators, but for a constant."""
        is_in, log_prior = self.load(point), self._log_prior[0]
        return log_prior + self.rows().log_evidence(is_in) if log_prior > -np.inf else -np.inf

    def log_weight(self, is_in: np.ndarray) -> float:
        """Of these columns given the scales, but for a constant."""
        odds = self.numbers.odds
        if np.any(np.where(is_in, -odds, odds) == np.inf):
            return -np.inf
        return self.rows().log_evidence(is_in) + odds[is_in & np.isfinite(odds)].sum()

    def slice(self, point: Point, axis: int, width: float, rng: np.random.Generator) -> float:
        """Update one element of the scales (Neal 2003), and return how far it has moved."""
        scales, level = self.scales, self.log_marginal(point) - rng.exponential()
        scales.load(point)
        start, bracket = scales.buffer[axis], width * rng.lognormal() * ([0, 1] - rng.random(1))
        for _ in range(_SHRINKS):
            scales.buffer[axis] = start + (move := rng.uniform(*bracket))
            scales.store(moved := dict(point))
            if self.log_marginal(moved) > level:
                point.update(moved)
                return move
            bracket[int(move > 0)] = move
        return 0.0

    def _log_joint(self, point: Point, of_scales: bool) -> float:
        """As a function of the scales, or else of the indicators and the coefficients."""
        is_in, numbers, is_proper = self.load(point), self.numbers, ~self._found.is_flat
        self.coefficients.load(point)
        (factors, sds), away = self.given(is_in), self.coefficients.buffer - numbers.means
        errors = np.append(away[is_proper], numbers.target - self._found.design @ (factors * away))
        sds = np.append(sds[is_proper], numbers.noises)
        odds = numbers.odds[is_in & np.isfinite(numbers.odds)].sum()
        log_prior = self._log_prior[0] if of_scales else odds
        return log_prior - np.log(sds).sum() - 0.5 * np.sum((errors / sds) ** 2)
