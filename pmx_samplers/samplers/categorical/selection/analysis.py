"""Prove that each indicator reaches a normal linear model through one prior variance alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pmx_samplers._compat import stock_op
from pmx_samplers.core.integers.support import weighing_terms
from pmx_samplers.errors import UnsupportedModelError, attempt, most
from pmx_samplers.graph.dependence.colouring import read_terms
from pmx_samplers.graph.dependence.reads import find_reads, own_elements
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.ops import NoRule, shape_of
from pmx_samplers.samplers.categorical.selection.design import design_of

_TINY = 1e-100  # the variance of a slab that is no wider than its spike


class Numbers(NamedTuple):
    """target ~ N(X (factors ∘ (b − means)), noises²) and b ~ N(means, sds²), as graphs or arrays.

    `factors` and `sds` have a row for each value of the indicators. An effect, factor × (b − mean),
    is the sum of a normal with the sd `spikes` and, if its column is *in*, one with the variance
    `slabs`. A column is in where its indicator is `wider`, which has the log prior `odds`.
    """

    target: Any
    noises: Any
    factors: Any
    means: Any
    sds: Any
    spikes: Any
    slabs: Any
    wider: Any
    odds: Any


class Selection(NamedTuple):
    """The indicators `rvs` have these `columns` of the `design`. All others are always in.

    The `owners` are the coefficients and their children. `is_valid` checks their scales.
    """

    rvs: Sequence[Variable]
    coefficients: Sequence[Variable]
    owners: list[Variable]
    design: np.ndarray
    columns: np.ndarray
    is_flat: np.ndarray
    numbers: Numbers
    is_valid: Variable


def selection_among(
    graph: ModelGraph, rvs: Sequence[Variable], among: Sequence[Variable]
) -> Selection | None:
    """With as many of these variables for coefficients as fit."""
    if any(tuple(graph.ranges(graph.inputs[rv])) != (0, 1) for rv in rvs):
        return None
    near = graph.parents([term.logp for term in graph.terms(rvs)])
    near = graph.parents([term.logp for term in graph.terms([*rvs, *_plain(graph, near)])])
    plain = [rv for rv in _plain(graph, near) if rv in among]
    plain.sort(key=lambda rv: abs(graph.size([rv]) - graph.size(rvs)))  # the selected ones first
    found = most(lambda block: attempt(_selection, graph, rvs, block), plain)
    return _selection(graph, rvs, found) if found else None


def _plain(graph: ModelGraph, rvs: Sequence[Variable]) -> list[Variable]:
    untransformed = [rv for rv in rvs if not graph.model.rvs_to_transforms.get(rv)]
    return [rv for rv in untransformed if isinstance(stock_op(rv), pm.Normal | pm.Flat)]


@remembered
def _selection(graph: ModelGraph, rvs: Sequence[Variable], block: Sequence[Variable]) -> Selection:
    try:
        return _derive(graph, rvs, block)
    except NoRule as obstacle:
        raise UnsupportedModelError(f"that is no variable selection: {obstacle}") from None


def _derive(graph: ModelGraph, rvs: Sequence[Variable], block: Sequence[Variable]) -> Selection:
    fold, switched, moving = graph.fold, graph.varying(rvs), graph.varying(block)
    owners = graph.owners_reading(block)
    children = [x for x in owners if x not in block]
    if not children or set(children) - set(_plain(graph, graph.model.basic_RVs)):
        raise NoRule(block[0], "a child is not normal")
    priors, data = ([_normal(graph, x) for x in side] for side in (block, children))
    means, sds, noises = (
        fold(pt.concatenate([x[i] for x in side]))
        for side, i in ((priors, 1), (priors, 2), (data, 2))
    )
    if any(x in moving for x in (means, sds, noises)) or means in switched or noises in switched:
        raise NoRule(block[0], "the noise or a prior reads what it may not")
    inputs = [graph.inputs[rv] for rv in block]
    design = design_of([fold(mean - value) for value, mean, _ in data], inputs, fold)
    if design.offset in switched:
        raise NoRule(design.offset, "an indicator shifts the mean")

    by_factor, by_sd = (_reads(graph, rvs, x) for x in (design.factors, sds))
    reads = (by_factor + by_sd).tocsc()
    columns = reads.indices.astype(int)
    if np.any(np.diff(reads.indptr) != 1) or np.unique(columns).size < columns.size:
        raise NoRule(design.factors, "indicators and coefficients do not pair off")
    is_flat = np.concatenate([[isinstance(x.owner.op, pm.Flat)] * graph.size([x]) for x in block])
    is_shifted = (
        np.concatenate([getattr(x, "data", np.ones(shape_of(x))) for _, x, _ in priors]) != 0
    )
    if design.is_scaled[is_flat].any() or by_factor[is_shifted].nnz:
        raise NoRule(design.factors, "a prior under a factor is flat, or not centred at 0")
    target = -design.offset
    if (shifted := np.flatnonzero(is_shifted)).size:
        target -= fold(design.matrix[:, shifted]) @ (design.factors * means)[shifted]

    target = _at_both(graph, rvs, fold(target))[0]
    factors, both_sds = (pt.stack(_at_both(graph, rvs, x)) for x in (design.factors, sds))
    widths, is_free = abs(factors * both_sds), np.isin(np.arange(is_flat.size), columns)
    spikes, wider = widths.min(axis=0) * is_free, widths[1] >= widths[0]
    slabs = pt.switch(is_flat, np.inf, pt.maximum(widths.max(axis=0) ** 2 - spikes**2, _TINY))
    barriers = pt.switch(both_sds > 0, 0.0, -np.inf)
    odds = (barriers[1] - barriers[0])[fold(columns)].inc(_prior_odds(graph, rvs, owners))
    odds = pt.switch(is_free, pt.switch(wider, odds, -odds), np.inf)
    parts = target, noises, factors, means, both_sds, spikes, slabs, wider, odds
    is_valid = fold(pt.all(noises > 0) & pt.all((sds > 0) & ((sds * design.factors) ** 2 < np.inf)))
    numbers = Numbers(*map(fold, parts))
    return Selection(rvs, block, owners, design.matrix, columns, is_flat, numbers, is_valid)


def _normal(graph: ModelGraph, rv: Variable) -> list[Variable]:
    """Its value, mean and sd as vectors. A flat prior is given those of a standard normal."""
    value, *parameters = graph.expressions([rv, *(rv.owner.op.dist_params(rv.owner) or (0, 1))])
    if None in shape_of(value):
        raise NoRule(value)
    spread = (pt.broadcast_to(x, shape_of(value)) for x in (value, *parameters))
    return [graph.fold(pt.cast(x, "float64").ravel()) for x in spread]


def _reads(graph: ModelGraph, rvs: Sequence[Variable], x: Variable) -> sparse.csr_array:
    known = own_elements([graph.inputs[rv] for rv in rvs])
    if (reads := find_reads([x], known, graph.size(rvs), graph.fold)[0]) is None:
        raise NoRule(x)
    return reads


def _at_both(graph: ModelGraph, rvs: Sequence[Variable], x: Variable) -> list[Variable]:
    """With all indicators 0, and with all 1. That says it all if no element reads two."""
    inputs = [graph.inputs[rv] for rv in rvs]
    values = ({y: np.full(shape_of(y), value, y.dtype) for y in inputs} for value in (0, 1))
    return [graph.fold.substitute(x, each) for each in values]


def _prior_odds(graph: ModelGraph, rvs: Sequence[Variable], owners: list[Variable]) -> Variable:
    """Of each indicator, from all other terms that read it."""
    others = [term for term in weighing_terms(graph, rvs) if term.owner not in owners]
    terms, reads = read_terms(graph, rvs, others)
    if np.diff(reads.indptr).max(initial=0) > 1:
        raise NoRule(rvs[0], "the indicators are not independent in their prior")
    addends = pt.concatenate([np.zeros(0), *(term.logp.ravel() for term in terms)])
    off, on = _at_both(graph, rvs, graph.fold(addends))
    rows, elements = map(graph.fold, reads.nonzero())
    return pt.zeros(graph.size(rvs), "float64")[elements].inc((on - off)[rows])
