"""The turns in which a step draws its blocks, each with the hyperparameters that govern it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers.core.move import Cycle, Move
from pmx_samplers.core.views import Conditional, Through, View
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.ops import has_fixed_shape, shaped_as
from pmx_samplers.samplers.gaussian.assembly import Assembly
from pmx_samplers.samplers.gaussian.statistics import Reduced, expansions_of

Elements = dict[Variable, np.ndarray]


@dataclass(frozen=True)
class Turn:
    """A `block` and its `hyperparameters`, in a `graph` that is a view if it `is_viewed`."""

    graph: ModelGraph
    block: list[Variable]
    hyperparameters: list[Variable]
    is_viewed: bool


@remembered
def turns_of(
    graph: ModelGraph,
    assemblies: Sequence[Assembly],
    hyperparameters: Sequence[Variable] = (),
    are_shared: bool = False,
) -> list[Turn]:
    """One for each block, or for each of its sub-blocks.

    A hyperparameter moves in the turn that has most of what it governs, or if they `are_shared` in
    all turns.
    """
    rvs = [rv for assembly in assemblies for rv in assembly.rvs]
    starts = np.cumsum([0, *(assembly.size for assembly in assemblies)])
    parts = [
        (assembly, np.isin(np.arange(starts[-1]), start + elements))
        for assembly, start in zip(assemblies, starts, strict=False)
        for elements in assembly.sub_blocks or [np.arange(assembly.size)]
    ]
    moves = np.ones((len(parts), graph.size(hyperparameters)), bool)
    if moves.size and len(parts) > 1 and not are_shared:
        governs = np.vstack([_governed(graph, rv, rvs) for rv in hyperparameters])
        moves = _hosts(governs, np.array([x for _, x in parts])) == np.arange(len(parts))[:, None]
    turns = []
    for (assembly, members), own in zip(parts, moves, strict=True):
        block, hyper = _by_variable(graph, rvs, members), _by_variable(graph, hyperparameters, own)
        elements = block | hyper
        held, view = [rv for rv in [*rvs, *hyperparameters] if rv not in elements], graph
        is_worth_reducing = hyperparameters or assembly.sub_blocks  # else it is evaluated once
        products = assembly.products if is_worth_reducing else []
        if expansions := expansions_of(graph, assembly.rvs, products, elements):
            view = Reduced(graph, elements, held, expansions)
        elif any(x.size < graph.size([rv]) for rv, x in elements.items()):
            view = Conditional(graph, elements, held)
        turns.append(Turn(view, list(block), list(hyper), view is not graph))
    return turns


def moves_in(
    views: Sequence[View],
    turns: Sequence[Turn],
    build: Callable[[Turn], list[Move]],
    times: int = 1,
) -> list[Move]:
    """What `build` gives for the turns, so many `times`, within these nested `views`."""
    moves: list[Move] = []
    for turn in turns:
        if turn.is_viewed and isinstance(view := turn.graph, View):
            view.enter(view.outer.point)  # where its moves will be checked
            moves.append(Through(view, build(turn)))
        else:
            moves += build(turn)
    moves = [Cycle(moves, times)] if times > 1 else moves
    for view in reversed(views):
        moves = [Through(view, moves)]
    return moves


def _by_variable(graph: ModelGraph, rvs: Sequence[Variable], flags: np.ndarray) -> Elements:
    """The flagged elements of each variable that has any."""
    parts = shaped_as([graph.inputs[rv] for rv in rvs], flags).values()
    return {rv: np.flatnonzero(own) for rv, own in zip(rvs, parts, strict=True) if own.any()}


def _hosts(governs: np.ndarray, members: np.ndarray) -> np.ndarray:
    """For each hyperparameter, the block with most of what it `governs`, or else the idlest."""
    shares, hosts = governs.astype(float) @ members.T, np.full(len(governs), -1)
    are_best = (shares == shares.max(axis=1, keepdims=True)) | governs.all(axis=1, keepdims=True)
    for i in np.argsort(are_best.sum(axis=1), kind="stable"):
        loads = np.bincount(hosts + 1, minlength=len(members) + 1)[1:]
        hosts[i] = np.argmin(np.where(are_best[i], loads, np.inf))
    return hosts


def _governed(graph: ModelGraph, hyperparameter: Variable, rvs: Sequence[Variable]) -> np.ndarray:
    """For each of its values, the elements of the `rvs` that it meets first in a logp."""
    own, effects, size = (
        graph.varying([hyperparameter]),
        graph.varying(rvs),
        graph.size([hyperparameter]),
    )
    both = {x for x in ancestors([x.logp for x in graph.terms(rvs)]) if x in own and x in effects}
    meetings = [x for x in both if both.isdisjoint(x.owner.inputs) and has_fixed_shape(x)]
    known = own_elements([graph.inputs[rv] for rv in [hyperparameter, *rvs]])
    governs = np.zeros((size, graph.size(rvs)), bool)
    for reads in find_reads(meetings, known, sum(governs.shape), graph.fold):
        governs |= True if reads is None else (reads[:, :size].T @ reads[:, size:]).toarray()
    return governs
