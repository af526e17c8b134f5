"""A model as the analyses see it: folded logp terms over inputs of fixed shape."""

import copy
import operator
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot

from pmx_samplers._compat import core_op, replace_rvs_by_values
from pmx_samplers.errors import INVALID_POINT, UnsupportedModelError
from pmx_samplers.graph.algebra.ranges import UNBOUNDED, Range, Ranges, Signs
from pmx_samplers.graph.dependence.masks import resolve_masks
from pmx_samplers.graph.evaluate import evaluate
from pmx_samplers.graph.naming import is_missing_part, kind_of
from pmx_samplers.graph.normalise.checks import with_own_checks
from pmx_samplers.graph.normalise.fold import ConstantError, Folder
from pmx_samplers.graph.normalise.one_hot import OneHot
from pmx_samplers.graph.normalise.priors import adjacency, sparse_logp
from pmx_samplers.graph.normalise.terms import addends
from pmx_samplers.graph.ops import Sources, Varying, has_fixed_shape, op_of, shape_of, size_of
from pmx_samplers.graph.support import bounds_of
from pmx_samplers.jit.native import COMPILING

Point = dict[str, np.ndarray]

_FEW_AREAS, _MANY_CHANCES = 300, 10**6  # up to which PyMC's own logp is affordable
_SHARED: ContextVar["ModelGraph | None"] = ContextVar("shared graph", default=None)


@dataclass(frozen=True)
class Term:
    """An array of addends of the logp, and the variable or Potential that they belong to."""

    owner: Variable
    logp: Variable


class ModelGraph:
    """The graphs of one model, at the shapes and data that it has now.

    Observed `pm.Data` stays an input, so new observations cost no new analysis. All other data
    is folded in, since indices, times and zeros in it are what structure is proved from.

    Attributes
    ----------
    point, start
        A valid value for each variable: it gives the shapes, and the place for checks. The `start`
        has it as PyMC does, and the `point` with labels for what is `one_hot`.
    inputs
        For each free random variable, the input that stands for its value variable in folded
        graphs. It has the value variable's name, and is float64 or int64.
    observations
        For each observed `pm.Data`, the input that stands for it.
    settings
        For each input that a step sets, its array.
    findings
        What the analyses that are `remembered` have found.
    unchecked
        The variables for whose conditionals a check by number has found no points.
    is_conditional
        Whether some of its settings are variables that other moves draw.
    """

    is_conditional = False

    def __init__(
        self,
        model: pm.Model,
        point: Mapping[str, Any] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        derived: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model
        self._priors: dict[Variable, Variable] = {}
        vars(self).update(derived or {})
        self.compile_kwargs = dict(compile_kwargs or {})
        if not all(isinstance(rv.type, pt.TensorType) for rv in model.basic_RVs):
            raise UnsupportedModelError(
                "models built with `pymc.dims` are not supported; use `pm.Normal(..., dims=...)`"
            )
        names = [value.name for value in model.value_vars]
        if point is None or not all(name in point for name in names):
            point = {**self._usual_start, **(point or {})}
        self.start: Point = {name: np.array(point[name]) for name in names}
        self.one_hot = OneHot(model, self.start)
        self.point = self.one_hot.to_labels(self.start)

        values = {rv: model.rvs_to_values[rv] for rv in model.free_RVs}
        self.inputs = {rv: _input(v.name, v.dtype, self.point[v.name]) for rv, v in values.items()}
        observed = ancestors([model.rvs_to_values[rv] for rv in model.observed_RVs])
        self.observations = {
            data: _input(data.name, data.dtype, data.get_value(borrow=True))
            for data in observed
            if isinstance(data, SharedVariable) and type(data.type) is pt.TensorType
        }
        replacements = {values[rv]: new for rv, new in self.inputs.items()} | self.observations
        self._of_inputs, self._of_values = Sources(self.inputs.values()), Sources(values.values())
        self.fold = Folder(replacements, model.check_bounds)
        for rv, value in values.items():
            if (rows := self.one_hot.rows.get(value.name)) is not None:
                is_chosen = pt.eq(self.inputs[rv][..., None], np.arange(len(rows)))
                self.fold.define(value, pt.cast(is_chosen, "int64"))
        self.ranges = Ranges(self._range_of_input)
        by_cases = partial(resolve_masks, ranges=self.ranges, fold=self.fold)
        self._signs = Signs(self._range_of_input, by_cases)
        self.settings: dict[Variable, np.ndarray] = {}
        self.findings: dict[Hashable, Any] = {}
        self.unchecked: list[Variable] = []
        self._rewritten: dict[Variable, Variable | None] = {}
        self._folded: dict[Variable, Variable] = {}

    @contextmanager
    def shared(self) -> Iterator[None]:
        """Meanwhile, steps that are built at this graph's own point use it, and its findings."""
        token = _SHARED.set(self)
        try:
            yield
        finally:
            _SHARED.reset(token)
            self.findings.clear()

    @property
    def derived(self) -> dict[str, Any]:
        """What PyMC has derived from the model's distributions, for another graph of the model.

        It cannot do so again in another process if they were defined in a script, since pickling
        copies their classes and leaves behind what is registered for them.
        """
        names = "logps", "_priors", "_usual_start"
        return {name: vars(self)[name] for name in names if name in vars(self)}

    @property
    def usual_point(self) -> Point:
        """Where PyMC starts a chain, unless `pm.sample` is given `initvals`."""
        return self.one_hot.to_labels(self._usual_start)

    @cached_property
    def _usual_start(self) -> Point:
        with COMPILING:
            return _initial_point(self.model)

    @cached_property
    def logps(self) -> dict[Variable, Variable]:
        """The model's own logp, not folded, of each variable and Potential."""
        owners = [*self.model.free_RVs, *self.model.observed_RVs, *self.model.potentials]
        logps: dict[Variable, Variable] = {}
        for owner, logp in zip(owners, self.model.logp(sum=False), strict=True):
            logps[owner] = logps[owner] + logp if owner in logps else logp  # a Potential used twice
        for rv in filter(is_missing_part, self.model.free_RVs):
            # PyMC joins them to the observed entries, and then picks the logps of those alone.
            seen, value = rv.owner.outputs[0], self.model.rvs_to_values[rv]
            blank = pt.zeros(self.start[value.name].shape, value.dtype)
            logps[seen] = graph_replace(logps[seen], {value: blank}, strict=False)
        return logps

    def size(self, rvs: Iterable[Variable]) -> int:
        """The number of elements of their value variables."""
        return sum(size_of(self.inputs[rv]) for rv in rvs)

    def varying(self, rvs: Iterable[Variable]) -> Varying:
        """The folded expressions that change with these variables."""
        return Varying((self.inputs[rv] for rv in rvs), self._of_inputs)

    def owners_reading(self, rvs: Iterable[Variable]) -> list[Variable]:
        """The variables and Potentials whose logp mentions one of these variables."""
        found = Varying((self.model.rvs_to_values[rv] for rv in rvs), self._of_values)
        return [owner for owner, logp in self.logps.items() if logp in found]

    def children(self, rv: Variable) -> list[Variable]:
        """The other variables, and the Potentials, whose logp mentions this variable."""
        return [owner for owner in self.owners_reading([rv]) if owner is not rv]

    def folded(self, owner: Variable) -> Variable:
        """The folded logp of a variable or Potential."""
        try:
            if owner not in self._folded:
                logp = self._rewritten[owner] = sparse_logp(self.model, owner, self.fold)
                self._folded[owner] = self._fold_logp(self.logps[owner] if logp is None else logp)
            return self._folded[owner]
        except ConstantError as error:
            is_map = isinstance(op_of(owner), pm.CAR)
            advice = (
                "give each area a neighbour in W, or leave it out" if is_map else "correct them"
            )
            raise UnsupportedModelError(
                f"the logp of {self.describe(owner)} cannot be computed from its constants "
                f"({error}); {advice}"
            ) from error

    def without_jacobian(self, rv: Variable) -> Variable:
        """The folded logp of a free variable, as a density on its own scale."""
        if rv not in self._priors:
            [self._priors[rv]] = self.model.logp([rv], jacobian=False, sum=False)
        return self._fold_logp(self._priors[rv])

    def _fold_logp(self, logp: Variable) -> Variable:
        return with_own_checks(self.fold(logp), self.fold, self._signs.hold)

    def reference(self, owner: Variable) -> Variable:
        """The logp to check against: the model's own, unless that has a large dense matrix."""
        folded = self.folded(owner)
        if isinstance(op_of(owner), pm.Categorical) and not self.one_hot:
            [chances] = self.expressions(owner.owner.op.dist_params(owner.owner))
            if has_fixed_shape(chances) and size_of(chances) > _MANY_CHANCES:
                data = {new: pt.cast(x, new.dtype) for x, new in self.observations.items()}
                return graph_replace(folded, data, strict=False)
        edges = adjacency(owner, self.fold)
        is_large = edges is not None and edges.shape[0] > _FEW_AREAS
        logp = self._rewritten[owner] if is_large else None
        return self.logps[owner] if logp is None else logp

    def with_inputs(self, inputs: Mapping[Variable, Variable]) -> "ModelGraph":
        """A copy in which these stand for their variables, in what is substituted so."""
        other = copy.copy(self)
        other.inputs = self.inputs | dict(inputs)
        other._of_inputs = Sources(other.inputs.values())
        return other

    def describe(self, owner: Variable) -> str:
        """A variable or Potential with its kind, as in messages."""
        kind = "Potential" if owner in self.model.potentials else kind_of(owner)
        return f"'{owner.name}' ({kind})"

    def logps_reading(self, rvs: Sequence[Variable]) -> list[Term]:
        """The folded logps of `owners_reading`, each whole."""
        return [Term(owner, self.folded(owner)) for owner in self.owners_reading(rvs)]

    def terms(self, rvs: Sequence[Variable]) -> list[Term]:
        """The addends of the logp that change with these variables."""
        return self.addends_of(self.logps_reading(rvs), rvs)

    def addends_of(self, logps: Sequence[Term], rvs: Sequence[Variable]) -> list[Term]:
        """The addends of these logps that change with these variables."""
        varying = self.varying(rvs)
        return [
            Term(whole.owner, part)
            for whole in logps
            for part in addends(whole.logp, varying, self.fold)
            if 0 not in shape_of(part)
        ]

    def origin(self, rv: Variable) -> tuple["ModelGraph", Any]:
        """A graph that has all of the variable, and which of its flat elements this one has."""
        return self, ...

    def model_point(self, point: Point) -> Point:
        """The point as the model's own logps take it."""
        return self.one_hot.to_rows(point)

    def log_integrated(self, point: Point) -> float:
        """By how much the model's logp exceeds this graph's, up to a constant."""
        return 0.0

    def setting(self, array: np.ndarray) -> Variable:
        """An input that always has the present contents of this array."""
        new = pt.TensorType(array.dtype.name, array.shape)()
        self.settings[new] = array
        return new

    def expressions(
        self, graphs: Sequence[Any], placeholders: Mapping[Variable, Variable] | None = None
    ) -> list[Variable]:
        """Fold expressions in the model's random variables, such as a child's parameters.

        `placeholders` take the place of variables on their own scale, of their own type.
        """
        given = dict(placeholders or {})
        replaced = replace_rvs_by_values(
            [pt.as_tensor(graph) for graph in graphs],
            rvs_to_values=dict(self.model.rvs_to_values) | given,
            rvs_to_transforms=dict(self.model.rvs_to_transforms) | dict.fromkeys(given),
        )
        return [self.fold(graph) for graph in replaced]

    def untransformed(self, rv: Variable) -> list[Variable]:
        """A variable on its own scale, and the log Jacobian of its transform."""
        transform, value = self.model.rvs_to_transforms[rv], self.model.rvs_to_values[rv]
        log_jacobian = transform.log_jac_det(value, *rv.owner.inputs) if transform else 0.0
        return self.expressions([rv, log_jacobian])

    def evaluate(
        self,
        outputs: Sequence[Variable],
        point: Mapping[str, Any],
        others: Mapping[Variable, np.ndarray] | None = None,
    ) -> list[np.ndarray]:
        """Folded expressions at a point, with the present observations. Compiles nothing."""
        given = {new: data.get_value(borrow=True) for data, new in self.observations.items()}
        given |= {new: point[new.name] for new in self.inputs.values() if new.name in point}
        given |= {**self.settings, **(others or {})}
        return evaluate(outputs, {x: np.asarray(value, x.dtype) for x, value in given.items()})

    def total_logp(self, owners: Iterable[Variable], point: Point) -> float:
        """Of these variables and Potentials, by `evaluate`; −inf unless it is finite."""
        try:
            parts = self.evaluate([self.folded(owner) for owner in owners], point)
        except INVALID_POINT:
            return -np.inf
        with np.errstate(all="ignore"):
            total = float(sum(np.sum(part, dtype=float) for part in parts))
        return total if total < np.inf else -np.inf

    def perturbed(self, rvs: Iterable[Variable], spread: float, rng: np.random.Generator) -> Point:
        """The point with normal noise on these variables. Integers stay in their supports."""
        point = dict(self.point)
        for x in map(self.inputs.__getitem__, rvs):
            moved = rng.normal(point[x.name], spread)
            is_real = "float" in x.dtype
            point[x.name] = moved if is_real else np.clip(np.round(moved), *self.ranges(x))
        return point

    def parents(self, outputs: Iterable[Variable]) -> list[Variable]:
        """The free random variables that these folded expressions read."""
        bits = reduce(operator.or_, map(self._of_inputs, outputs), 0)
        return [rv for i, rv in enumerate(self.inputs) if bits >> i & 1]

    def work(self, outputs: Iterable[Variable], rvs: Sequence[Variable]) -> float:
        """The elements that the largest operation of each computes anew as `rvs` change."""
        varying = self.varying(rvs)
        return sum(
            max((_work(x) for x in ancestors([y]) if x in varying), default=0) for y in outputs
        )

    def _range_of_input(self, variable: Variable) -> Range:
        for rv, new in self.inputs.items():
            if new is variable and new.dtype == "int64":
                lower, upper = self.expressions(bounds_of(rv))
                return self.ranges(lower)[0], self.ranges(upper)[1]
        return UNBOUNDED


def shared_graph(point: Any) -> ModelGraph | None:
    """The graph that is `shared` with the steps that are built at this point."""
    shared = _SHARED.get()
    return shared if shared and point is shared.start else None


def _initial_point(model: pm.Model) -> Point:
    try:
        return model.initial_point(random_seed=0)
    except np.linalg.LinAlgError as error:
        raise UnsupportedModelError(
            f"PyMC finds no initial point ({str(error).splitlines()[0]}): the covariance or "
            "precision of a prior is singular, or not positive definite. For an intrinsic prior, "
            "give PrecisionMvNormal its `nullity`"
        ) from error


def _work(variable: Variable) -> float:
    if not has_fixed_shape(variable):
        return 0  # it is a part of some other array
    if isinstance(op_of(variable), Dot):  # BLAS does several products in the time of one element
        return size_of(variable) * max((shape_of(variable.owner.inputs[0])[-1] or 1) / 4, 1)
    if type(core_op(op_of(variable))).__name__ == "Cholesky":
        return size_of(variable) * max(shape_of(variable)[-1] / 12, 1)
    return size_of(variable)


def _input(name: str | None, dtype: str, value: Any) -> Variable:
    wide = "float64" if "float" in dtype else "bool" if dtype == "bool" else "int64"
    return pt.TensorType(wide, np.shape(value))(name)
