"""Shifts: directions in the null space of a linear predictor.

An intercept moves against a factor, a covariate of groups against their effects, a coarse factor
against one that nests in it, and abilities against difficulties. Each effect takes up what the step
adds to one of its rows. That does for all of its rows if it does so at a random point, since
coefficients are analytic: one that is not 0 everywhere is 0 almost nowhere.

Gelfand, Sahu and Carlin (1995), Efficient parametrisations for normal linear mixed models,
Biometrika 82, 479–488.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pmx_samplers.graph import ops
from pmx_samplers.graph.algebra.affine import Affine, AffineForms
from pmx_samplers.graph.dependence.colouring import components
from pmx_samplers.graph.model import ModelGraph, Term
from pmx_samplers.graph.naming import names_of
from pmx_samplers.graph.normalise.slots import to_matrix
from pmx_samplers.graph.ops import NoRule, shape_of
from pmx_samplers.samplers.elementwise.analysis import (
    LARGEST_ALONE,
    LARGEST_GROUP,
    Direction,
    new_step,
)
from pmx_samplers.samplers.elementwise.predictors import predictors_of
from pmx_samplers.samplers.gaussian.rows import is_analytic
from pmx_samplers.samplers.gaussian.tables import placed

_ROUNDING = 1e-12


class _Design(NamedTuple):
    """How a predictor reads a variable, and those coefficients at the random point."""

    form: Affine
    weights: np.ndarray
    matrix: sparse.csr_array


class _Pair(NamedTuple):
    """Element i of `rv` moves by ``t[steps[i]]``, and the effects of a `slot` take that up."""

    rv: Variable
    steps: np.ndarray
    slot: int


def shifts(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    terms: Sequence[Term],
    among: Sequence[Variable] = (),
) -> Iterator[Direction]:
    """For each variable, those against it of the smaller ones, and of those that others scale.

    If they are to be `among` some, the other variables can only be the means of those.
    """
    point, varying = (
        graph.perturbed(graph.inputs, 0.5, np.random.default_rng(0)),
        graph.varying(rvs),
    )
    rvs = sorted(rvs, key=lambda rv: graph.size([rv]))
    for term in terms:
        for predictor in predictors_of(term.logp, varying):
            read = [
                x
                for x in rvs
                if x in (among or rvs) and x is not term.owner and predictor in graph.varying([x])
            ]
            found = {rv: _design(graph, rv, predictor, point) for rv in read if len(read) > 1}
            designs = {rv: x for rv, x in found.items() if x}
            for i, (effects, own) in enumerate(designs.items()):
                pairs = [
                    pair
                    for j, (rv, other) in enumerate(designs.items())
                    if j < i or (j > i and not other.form.is_constant)
                    if not {rv, effects} & {*_read_by(graph, own), *_read_by(graph, other)}
                    for pair in _pairs(rv, other, own)
                ]
                factors = {rv for x in pairs for rv in _read_by(graph, designs[x.rv])}
                few: list[_Pair] = []
                for pair in pairs:
                    if pair.steps.max() < LARGEST_ALONE // 2 and pair.rv not in factors:
                        few.append(pair)
                    else:
                        yield _direction(graph, predictor, designs, effects, [pair])
                if few:
                    direction = _direction(graph, predictor, designs, effects, few)
                    yield _with_means(graph, rvs, terms, direction)


def _design(graph: ModelGraph, rv: Variable, predictor: Variable, point: dict) -> _Design | None:
    with suppress(NoRule):
        forms = AffineForms([graph.inputs[rv]], graph.fold)
        parts = [x for x in forms.broadcast_parts(predictor, shape_of(predictor)) if x.slots]
        form = parts[0] if len(parts) == 1 else forms(predictor)
        if (
            form.slots
            and isinstance(form.positions, Constant)
            and is_analytic(graph, [form.weights, form.scale])
        ):
            weights = np.multiply(*graph.evaluate([form.weights, form.scale], point))
            if np.isfinite(weights).all():
                return _Design(form, weights, to_matrix((form.positions.data, weights), forms.size))
    return None


def _read_by(graph: ModelGraph, design: _Design) -> list[Variable]:
    return graph.parents([design.form.weights, design.form.scale])


def _rows(design: _Design, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """The effects of a slot, and for each its row of the largest weight."""
    positions, weights = design.form.positions.data[:, slot], abs(design.weights[:, slot])
    largest = np.zeros(design.matrix.shape[1] + 1)
    np.maximum.at(largest, positions, weights)
    [rows] = np.nonzero((weights == largest[positions]) & (weights > 0))
    effects, first = np.unique(positions[rows], return_index=True)
    return effects, rows[first]


def _pairs(rv: Variable, other: _Design, own: _Design) -> Iterator[_Pair]:
    """Each element on its own, as far as that is unseen; or else a slot's that the rows connect."""
    size, positions = other.matrix.shape[1], other.form.positions.data
    together = np.full(size + 1, -1)
    for slot in range(min(other.form.slots, LARGEST_GROUP)):
        together[positions[:, slot]] = slot
    islands = components(sparse.hstack([other.matrix, own.matrix], format="csr"))[:size]
    together[:-1] = np.where(together[:-1] < 0, -1, together[:-1] + LARGEST_GROUP * islands)
    is_left = np.ones(size, bool)
    for steps in (np.arange(size), together[:-1]):
        for slot in range(min(own.form.slots, LARGEST_GROUP)):
            [moving] = np.nonzero((steps >= 0) & is_left)
            entries = np.ones(moving.size), (moving, steps[moving])
            columns = other.matrix @ sparse.csr_array(
                entries, shape=(size, max(steps.max(), 0) + 1)
            )
            effects, rows = _rows(own, slot)
            taken = (
                own.matrix[:, effects]
                @ sparse.diags_array(1 / own.weights[rows, slot])
                @ columns[rows]
            )
            sizes = abs(columns).sum(axis=0)
            is_unseen = (abs(columns - taken).sum(axis=0) <= _ROUNDING * sizes) & (sizes > 0)
            if (chosen := moving[is_unseen[steps[moving]]]).size:
                numbers = np.full(size, -1)
                numbers[chosen], is_left[chosen] = (
                    np.unique(steps[chosen], return_inverse=True)[1],
                    False,
                )
                yield _Pair(rv, numbers, slot)
        if not is_left.all():
            return


def _direction(
    graph: ModelGraph,
    predictor: Variable,
    designs: dict[Variable, _Design],
    effects: Variable,
    pairs: Sequence[_Pair],
) -> Direction:
    fold, own, counts = graph.fold, designs[effects], [pair.steps.max() + 1 for pair in pairs]
    t, rvs = new_step(sum(counts)), list(dict.fromkeys([*(pair.rv for pair in pairs), effects]))
    moved = {rv: graph.inputs[rv].ravel() for rv in rvs}
    for pair, start in zip(pairs, np.cumsum([0, *counts]), strict=False):
        form, (places, rows) = designs[pair.rv].form, _rows(own, pair.slot)
        steps = np.append(pair.steps, -1)[form.positions.data[rows]]
        moved[pair.rv] += t[fold(start + pair.steps.clip(0))] * fold(pair.steps >= 0)
        weights = (
            form.weights[fold(rows)]
            * fold(steps >= 0)
            / own.form.weights[fold(rows), pair.slot][:, None]
        )
        added = (weights * t[fold(start + steps.clip(0))]).sum(axis=1) * (
            form.scale / own.form.scale
        )
        moved[effects] -= placed(graph.size([effects]), places, added, fold)
    moved = {rv: fold(x.reshape(shape_of(graph.inputs[rv]))) for rv, x in moved.items()}
    while isinstance(ops.scalar_op(predictor), ps.Add | ps.Sub):
        inner, *others = (x for x in predictor.owner.inputs if x in graph.varying(rvs))
        if others:
            break
        predictor = inner  # others may share it, as the cut points around an ordinal answer do
    return Direction(f"a shift of {names_of(rvs)}", t, moved, [predictor])


def _with_means(
    graph: ModelGraph, rvs: Sequence[Variable], terms: Sequence[Term], direction: Direction
) -> Direction:
    """The prior mean of effects follows their average, or else it would hold them back."""
    moved, read = (
        dict(direction.moved),
        graph.parents([*direction.moved.values(), *direction.invariant]),
    )
    means = {graph.inputs[rv]: rv for rv in rvs if graph.size([rv]) == 1 and rv not in read}
    for rv, new in direction.moved.items():
        for x in ancestors([term.logp for term in terms if term.owner is rv]):
            if isinstance(ops.scalar_op(x), ps.Sub) and x.owner.inputs[0] is graph.inputs[rv]:
                mean = x.owner.inputs[1]
                while isinstance(ops.op_of(mean), ops.RESHAPES):
                    mean = mean.owner.inputs[0]
                if mean in means and means[mean] not in moved:
                    step = (new - graph.inputs[rv]).sum() / graph.size([rv])
                    moved[means[mean]] = graph.fold(mean + step)
    return replace(direction, moved=moved)
