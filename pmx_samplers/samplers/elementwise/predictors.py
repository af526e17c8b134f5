"""The linear predictors of a term, and what a step keeps of each observation between its moves."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.math import Dot, Sum

from pmx_samplers.backend.buffers import views_of
from pmx_samplers.core.totals import gradient_of
from pmx_samplers.graph import ops
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.ops import NoRule, Varying, shape_of, size_of

_ARITHMETIC = (ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.TrueDiv)


def predictors_of(logp: Variable, varying: Varying) -> list[Variable]:
    """The arrays with an entry for each addend, below which there is only arithmetic on such."""
    if not ops.has_fixed_shape(logp):
        return []

    def is_long(x: Variable) -> bool:
        return x in varying and ops.has_fixed_shape(x) and size_of(x) >= size_of(logp)

    @cache
    def is_plain(x: Variable) -> bool:
        if not (is_long(x) and x.owner):
            return True
        is_sum = isinstance(x.owner.op, Dot | Sum) or ops.moved_inputs(x.owner)
        is_arithmetic = is_sum or isinstance(ops.scalar_op(x), _ARITHMETIC)
        return bool(is_arithmetic) and all(map(is_plain, x.owner.inputs))

    found, seen, stack = [], set(), [logp]
    while stack:
        if (x := stack.pop()) in seen or not is_long(x):
            continue
        seen.add(x)
        moving = [y for y in x.owner.inputs if y in varying] if x.owner else []
        is_unary = ops.scalar_op(x) and len(moving) == 1 and is_long(moving[0])
        if is_plain(x) and x.dtype == "float64" and not is_unary:
            found.append(x)
        else:
            stack += moving
    return found


class Kept:
    """A term's addends, its `predictors`, and its slopes in those, end to end in one `buffer`.

    Attributes
    ----------
    arrays, slopes
        The settings that stand for all parts of the buffer, and for its last ones.
    addend_of
        For each cell, the addend that it belongs to.
    """

    def __init__(self, graph: ModelGraph, term: Term, predictors: Sequence[Variable]) -> None:
        self.term, self.predictors, self._fold = term, predictors, graph.fold
        cells = sum(map(size_of, predictors))
        [reads] = find_reads([term.logp], own_elements(predictors), cells, graph.fold)
        if reads is None or np.any(np.bincount(reads.indices, minlength=cells) != 1):
            raise NoRule(term.logp, "its addends share their predictors")
        own = reads.tocsc().indices
        self.addend_of = np.concatenate([np.arange(size_of(term.logp)), own, own])
        self.buffer = np.zeros(self.addend_of.size)
        self.arrays = list(
            map(graph.setting, views_of([term.logp, *predictors, *predictors], self.buffer))
        )
        self.slopes = self.arrays[-len(predictors) :]
        self._inputs = [pt.TensorType("float64", shape_of(x))() for x in predictors]
        logp = graph.fold.substitute(term.logp, dict(zip(predictors, self._inputs, strict=True)))
        slopes = gradient_of(graph, [Term(term.owner, logp)], self._inputs)
        self.outputs = [logp, *self._inputs, *slopes]

    def at(self, predictors: Sequence[Variable]) -> list[Variable]:
        """What the buffer has to hold for these predictors."""
        return self._fold.substitute_in(
            self.outputs, dict(zip(self._inputs, predictors, strict=True))
        )


def addends(x: Variable, sign: float = 1.0) -> list[tuple[Variable, float]]:
    """Of a sum or a difference, with their signs."""
    if not isinstance(op := ops.scalar_op(x), ps.Add | ps.Sub):
        return [(x, sign)]
    signs = [sign, -sign] if isinstance(op, ps.Sub) else [sign] * x.owner.nin
    return [pair for y, own in zip(x.owner.inputs, signs, strict=True) for pair in addends(y, own)]
