"""The conditional of change points with conjugate segment parameters integrated out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmx_samplers.core.integers.support import check_table_size
from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.dependence.spans import Spans
from pmx_samplers.graph.dependence.thresholds import Breaks, find_breaks, join_breaks
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.ops import NoRule, Varying, shaped_as
from pmx_samplers.samplers.categorical.analysis import (
    DiscreteConditional,
    changepoint_conditional,
)
from pmx_samplers.samplers.conjugate.analysis import (
    ConjugateConditional,
    Contribution,
    conjugate_conditional,
)


@dataclass(frozen=True)
class CollapsedConditional:
    """Both conditionals, and the breaks of the conjugate contributions laid end to end.

    Changes that `are_apart` share no addend and no parameter, so one pass serves them all.
    """

    discrete: DiscreteConditional
    conjugate: ConjugateConditional
    breaks: Breaks
    are_apart: bool


@remembered
def collapsed_conditional(
    graph: ModelGraph, rvs: Sequence[Variable], parameters: Sequence[Variable]
) -> CollapsedConditional:
    """The conditional of `rvs` without `parameters`, or a refusal."""
    refusal = f"{names_of(parameters)} cannot be integrated out of {names_of(rvs)}"
    discrete = changepoint_conditional(graph, rvs)
    try:
        conjugate = conjugate_conditional(graph, parameters)
    except UnsupportedModelError as obstacle:
        raise UnsupportedModelError(f"{refusal}: {obstacle}") from None
    if conjugate.is_dirichlet:
        raise WrongStepError(f"{refusal}: it is a Dirichlet", parameters)
    candidates = discrete.candidates
    space = [graph.inputs[rv] for rv in rvs], candidates.lower, candidates.upper, graph.fold
    parts, found = [], []
    try:
        for whole in conjugate.contributions:
            for part, breaks in _stepwise(whole, space):
                parts.append(part)
                found.append(breaks)
    except NoRule:
        raise WrongStepError(
            f"{refusal}: the likelihood reads the change point other than by comparing it with "
            "fixed times",
            parameters,
        ) from None
    if candidates.moving is None:
        check_table_size(rvs, 4 * len(conjugate.kinds), candidates.width)
    targets = [targets for targets, _, _ in parts]
    breaks = join_breaks(targets, found)
    are_apart = discrete.colouring.count == 1 and _share_nothing(graph, discrete, targets, breaks)
    conjugate = replace(conjugate, contributions=parts)
    return CollapsedConditional(discrete, conjugate, breaks, are_apart)


def _share_nothing(
    graph: ModelGraph, discrete: DiscreteConditional, targets: list[Variable], breaks: Breaks
) -> bool:
    """Whether each parameter gets its statistics from the rows of one change at most."""
    observations = Varying(graph.observations.values())
    if set(graph.parents(targets)) - set(discrete.rvs) or any(x in observations for x in targets):
        return False
    inputs, pairs = [graph.inputs[rv] for rv in discrete.rvs], []
    for end in (discrete.candidates.lower, discrete.candidates.upper):
        values = graph.evaluate(targets, graph.point, shaped_as(inputs, end))
        own = np.concatenate([x.ravel() for x in values])[breaks.rows]
        pairs.append(np.column_stack([own, breaks.elements])[own >= 0])
    parameters = np.unique(np.vstack(pairs), axis=0)[:, 0]
    return bool(np.diff(parameters).all())


def _stepwise(whole: Contribution, space: tuple) -> Iterator[tuple[Contribution, Breaks]]:
    """Contributions with the same sums and one break a row, and those breaks."""
    fold = space[-1]
    [breaks] = find_breaks([fold(pt.add(*whole))], *space)  # the sum reads what any of them reads
    if breaks is not None:
        yield whole, breaks
        return
    # Statistics are finite, so a span may be added at its start and taken off at its end.
    spans = Spans(whole, *space)
    first, *inner, last = spans.pieces
    parts = [(first, spans.k < first.ends, 1.0), (last, spans.k >= last.starts, 1.0)]
    for piece in inner:
        parts += [(piece, spans.k >= piece.starts, 1.0), (piece, spans.k >= piece.ends, -1.0)]
    for ((targets, a, b), _, _), holds, sign in parts:
        part = fold(pt.switch(holds, targets, -1)), fold(sign * a), fold(sign * b)
        yield from _stepwise(part, space)
