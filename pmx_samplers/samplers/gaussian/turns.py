"""The turns in which a step draws its blocks, each with the hyperparameters that govern it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers.core.move import Move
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
    parts = [
        (assembly, _by_variable(graph, assembly.rvs, elements))
        for assembly in assemblies
        for elements in assembly.sub_blocks or [np.arange(assembly.size)]
    ]
    hosts = None
    if hyperparameters and len(parts) > 1 and not are_shared:
        hosts = _hosts(graph, rvs, hyperparameters, [block for _, block in parts])
    turns = []
    for number, (assembly, block) in enumerate(parts):
        own = (
            np.arange(graph.size(hyperparameters))
            if hosts is None
            else np.flatnonzero(hosts == number)
        )
        elements = block | (hyper := _by_variable(graph, hyperparameters, own))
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
    views: Sequence[View], turns: Sequence[Turn], build: Callable[[Turn], list[Move]]
) -> list[Move]:
    """What `build` gives for the turns, which are those of the last of these nested `views`."""
    moves: list[Move] = []
    for turn in turns:
        if turn.is_viewed and isinstance(view := turn.graph, View):
            view.enter(view.outer.point)  # where its moves will be checked
            moves.append(Through(view, build(turn)))
        else:
            moves += build(turn)
    for view in reversed(views):
        moves = [Through(view, moves)]
    return moves


def _by_variable(graph: ModelGraph, rvs: Sequence[Variable], elements: np.ndarray) -> Elements:
    """Each variable's own among the elements of all, if it has any."""
    flags = np.isin(np.arange(graph.size(rvs)), elements)
    parts = shaped_as([graph.inputs[rv] for rv in rvs], flags).values()
    return {rv: np.flatnonzero(own) for rv, own in zip(rvs, parts, strict=True) if own.any()}


def _hosts(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    hyperparameters: Sequence[Variable],
    blocks: Sequence[Elements],
) -> np.ndarray:
    """For each of their values, a block. It governs the elements that it meets first in a logp."""
    inputs, size = (
        [graph.inputs[rv] for rv in [*hyperparameters, *rvs]],
        graph.size(hyperparameters),
    )
    members = np.array(
        [
            np.hstack([np.isin(np.arange(graph.size([rv])), own.get(rv, ())) for rv in rvs])
            for own in blocks
        ]
    )
    arrays = [x for x in ancestors([x.logp for x in graph.terms(rvs)]) if x.owner]
    effects, meetings = graph.varying(rvs), []
    for own in (graph.varying([rv]) for rv in hyperparameters):
        both = {x for x in arrays if x in own and x in effects}
        meetings += [x for x in arrays if x in both and both.isdisjoint(x.owner.inputs)]
    meetings, governs = (
        list(filter(has_fixed_shape, meetings)),
        np.zeros((size, members.shape[1]), bool),
    )
    for reads in find_reads(meetings, own_elements(inputs), size + graph.size(rvs), graph.fold):
        if reads is not None:
            governs |= (reads[:, :size].T @ reads[:, size:]).toarray()
    shares = governs.astype(float) @ members.T
    are_best, hosts = shares == shares.max(axis=1, keepdims=True), np.full(size, -1)
    are_best |= governs.all(axis=1, keepdims=True)  # as the noise does
    for i in np.argsort(are_best.sum(axis=1), kind="stable"):
        loads = np.bincount(hosts + 1, minlength=len(blocks) + 1)[1:]
        hosts[i] = np.argmin(np.where(are_best[i], loads, np.inf))
    return hosts
