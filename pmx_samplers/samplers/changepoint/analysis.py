"""What is integrated out of some change points, and by which moves they are then drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pytensor.graph.basic import Variable

from pmx_samplers.errors import attempt, most
from pmx_samplers.graph.findings import remembered
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.categorical.analysis import DiscreteConditional
from pmx_samplers.samplers.categorical.stepwise import changepoint_conditional
from pmx_samplers.samplers.changepoint.indicators import Indicators
from pmx_samplers.samplers.changepoint.segment_index import SegmentIndex
from pmx_samplers.samplers.changepoint.statistics import Statistics
from pmx_samplers.samplers.changepoint.times import Times
from pmx_samplers.samplers.gaussian.analysis import is_gaussian
from pmx_samplers.samplers.marginals import light_marginal, marginal_graph


@dataclass(frozen=True)
class SegmentConditional:
    """The changes of an `index`, the `marginal` with some variables `out`, and its `statistics`.

    With indicators, the `parameters` that do not integrate out have a slice for each label, along
    the given axis.
    """

    index: SegmentIndex
    out: Sequence[Variable]
    marginal: ModelGraph
    statistics: Statistics
    parameters: dict[Variable, int]

    @property
    def is_gibbs(self) -> bool:
        """Whether the tables are proved to be the conditional, and a draw takes linear time."""
        index = self.index
        is_linear = (index.labels == 2 and self.statistics.has_fixed_groups) or not self.out
        return isinstance(index, Times) and is_linear and not self.parameters and index.is_proved

    @property
    def batches(self) -> list[Sequence[int]]:
        """The series that one pass over the data serves together."""
        axes = self.index.axes
        is_alike = len({axis.elements.size for axis in axes}) == 1
        if self.is_gibbs and is_alike and self.statistics.are_apart:
            return [range(len(axes))]
        return [[number] for number in range(len(axes))]


@dataclass(frozen=True)
class MoveChoice:
    """The moves of a sweep, in order. After them the variables that are `out` are drawn.

    Attributes
    ----------
    joint
        Draws of all changes of a series at once.
    single
        Draws of one change at a time, from the `marginal` at each of its values.
    """

    out: list[Variable]
    marginal: ModelGraph
    joint: list[SegmentConditional] = field(default_factory=list)
    single: DiscreteConditional | None = None

    @property
    def are_in_turn(self) -> bool:
        """Whether changes share terms, and no move draws them jointly."""
        return bool(self.single and not self.joint and self.single.colouring.count > 1)


def kinds_of_changes(graph: ModelGraph, rvs: Sequence[Variable]) -> list[list[Variable]]:
    """Each variable of indicators, the integer times, and the real ones."""
    indicators = [rv for rv in rvs if has_indicators(graph, rv)]
    real = [rv for rv in rvs if "float" in rv.dtype]
    integer = [rv for rv in rvs if rv not in indicators + real]
    return [group for group in (*([rv] for rv in indicators), integer, real) if group]


def has_indicators(graph: ModelGraph, rv: Variable) -> bool:
    """Whether the variable's running count is the label of the segments."""
    return attempt(_indicators, graph, rv) is not None


def segment_index_of(graph: ModelGraph, rvs: Sequence[Variable]) -> SegmentIndex | None:
    """None if the variables are neither indicators nor times."""
    if len(rvs) == 1 and has_indicators(graph, rvs[0]):
        return _indicators(graph, rvs[0])
    return attempt(_times, graph, rvs)


_indicators, _times = remembered(Indicators), remembered(Times)


@remembered
def choose_moves(
    graph: ModelGraph,
    rvs: Sequence[Variable],
    integrated: Sequence[Variable],
    is_light: bool = False,
) -> MoveChoice:
    """For changes of one kind, with as many of `integrated` out as go together.

    If `is_light`, no block is integrated out that needs the banded kernels.
    """
    is_real = "float" in rvs[0].dtype
    index = _times(graph, rvs) if is_real else segment_index_of(graph, rvs)
    local = [rv for rv in integrated if index and index.is_local(rv)]
    likely = sorted(
        integrated, key=lambda x: (x not in local, not is_gaussian(x), -graph.size([x]))
    )
    out = _most(light_marginal, graph, likely)
    if not (is_light or is_real) and len(out) < len(likely):
        heavy = _most(lambda graph, block: marginal_graph(graph, rvs, block), graph, likely)
        if graph.size(heavy) > graph.size(out):
            marginal = marginal_graph(graph, rvs, heavy)
            return MoveChoice(heavy, marginal, single=changepoint_conditional(marginal, rvs))
    marginal = light_marginal(graph, out)
    is_one = isinstance(index, Times) and index.labels == 2
    if is_one and (whole := attempt(_segments, graph, index, out)):
        joint = whole
    else:
        own = _most(light_marginal, graph, [rv for rv in out if rv in local])
        joint = index and (_segments if is_real else partial(attempt, _segments))(graph, index, own)
    if not (joint and index):
        return MoveChoice(out, marginal, single=changepoint_conditional(marginal, rvs))
    shared = [rv for rv in out if rv not in joint.out and index.is_shared(rv)]
    if isinstance(index, Indicators) or is_one or (joint.is_gibbs and not shared):
        return MoveChoice(out, marginal, [joint])

    # Where the recursion can only be roughly right, other moves follow it.
    wider = [*joint.out, *filter(is_gaussian, shared)]
    second = attempt(_segments, graph, index, wider) if wider != joint.out else None
    has_table = not (out or any(axis.is_coarse for axis in index.axes))
    single = changepoint_conditional(graph, rvs) if has_table else None
    single = single if single and not single.slow_terms(graph) else None
    return MoveChoice(out, marginal, [joint, second] if second else [joint], single)


@remembered
def _segments(
    graph: ModelGraph, index: SegmentIndex, out: Sequence[Variable]
) -> SegmentConditional:
    marginal, parameters = light_marginal(graph, out), {}
    for rv in index.parameters if isinstance(index, Indicators) and len(index.axes) == 1 else []:
        if rv not in out and (axis := index.label_axis(rv)) is not None:
            parameters[rv] = axis
    return SegmentConditional(index, list(out), marginal, Statistics(index, marginal), parameters)


def _most(integrate: Callable[..., Any], graph: ModelGraph, rvs: list[Variable]) -> list[Variable]:
    return most(partial(attempt, integrate, graph), rvs)
