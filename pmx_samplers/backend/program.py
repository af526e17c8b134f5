"""Folded graphs made callable from kernels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort

from pmx_samplers.backend import code_motion
from pmx_samplers.backend.buffers import buffer_for, views_of
from pmx_samplers.backend.callbacks import make_callback
from pmx_samplers.backend.fallback import Callback
from pmx_samplers.backend.indices import guard_indices
from pmx_samplers.graph import ops
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.ops import Varying, shape_of, size_of
from pmx_samplers.jit.callback import NOTHING, raise_interruption, run
from pmx_samplers.jit.native import bind

# Numbers that PyTensor's rewrites look for, and that therefore stay in the compiled code.
_LITERALS = (0.0, 1.0, -1.0, 2.0, -2.0, 0.5, -0.5, np.inf, -np.inf)


class Program:
    """Expressions that a kernel evaluates with ``run(program.handle)``, as often as it likes.

    Call `load` with the point first. The kernel then writes `state`, runs the handle, and reads
    `outputs`. Work that does not depend on `state` is done once, in `load` or in `refresh`.

    Parameters
    ----------
    groups
        Folded expressions of fixed shape. Each group, flattened and laid end to end, is one entry
        of `outputs`: int64 if all in it are integers, float64 otherwise.
    varying
        Random variables, all discrete or all continuous, whose values make up `state` in the same
        way, on PyMC's unconstrained scale.
    state
        An array to use as `state`, in order to share it with another program.
    is_gradient
        Whether the expressions are from `gradient.with_gradient`.

    Attributes
    ----------
    parents
        The other random variables that the outputs depend on.
    is_moving
        Whether other moves can change the outputs.
    prepare
        The part of `load` that follows a change of the graph's settings.
    """

    def __init__(
        self,
        graph: ModelGraph,
        groups: Sequence[Sequence[Variable]],
        varying: Sequence[Variable] = (),
        state: np.ndarray | None = None,
        is_gradient: bool = False,
    ) -> None:
        self._graph, self._is_gradient = graph, is_gradient
        own = [graph.inputs[rv] for rv in varying]
        self.state = buffer_for(own) if state is None else state
        self.outputs = [buffer_for(group) for group in groups]
        targets = [v for g, b in zip(groups, self.outputs, strict=True) for v in views_of(g, b)]
        flat = [x for group in groups for x in group]
        flat = [graph.fold(pt.cast(x, t.dtype.name)) for x, t in zip(flat, targets, strict=True)]
        flat = code_motion.compute_before_selecting(flat, graph.fold)

        self.parents = [rv for rv in graph.parents(flat) if rv not in varying]
        self.is_moving = bool(self.parents) or graph.is_conditional
        self._arrays = dict(zip(own, views_of(own, self.state), strict=True))
        self._arrays |= {graph.inputs[rv]: _array(graph.inputs[rv]) for rv in self.parents}
        self._loaded = [(x.name, array) for x, array in self._arrays.items()]
        self._arrays |= graph.settings
        self._fixed: list[tuple[Variable, np.ndarray]] = []
        self._callbacks: list[Callback] = []

        self._expressions = guard_indices(flat)
        pairs = list(zip(self._expressions, targets, strict=True))
        hoisted = [(x, _array(x)) for x in self._worth_hoisting(own)] if own else []
        self.prepare = bind(run, self._compile(hoisted)) if hoisted else lambda: None
        self._arrays.update(hoisted)
        self.handle = self._compile(pairs)
        self.refresh()

    def load(self, point: Mapping[str, Any]) -> None:
        """Copy in the values of all variables, `state` included."""
        for name, array in self._loaded:
            array[...] = point[name]
        self.prepare()

    def refresh(self) -> None:
        """Recompute what depends on the observations alone."""
        values = self._graph.evaluate([x for x, _ in self._fixed], {})
        for (_, array), value in zip(self._fixed, values, strict=True):
            array[...] = value

    def __call__(self, point: Mapping[str, Any]) -> list[np.ndarray]:
        """Evaluate at a point. The next evaluation overwrites the result."""
        self.load(point)
        run(self.handle)
        return self.outputs

    def raise_cause(self) -> None:
        """After a CallbackError, raise the exception behind it if it was this program's."""
        raise_interruption()
        for part in (part for callback in self._callbacks for part in callback.in_python):
            error, part.error = part.error, None
            if error is not None:
                raise error
        # Compiled code keeps no exception, so fail again in NumPy.
        self._graph.evaluate(self._expressions, dict(self._loaded))

    def _worth_hoisting(self, own: list[Variable]) -> list[Variable]:
        moving = Varying(own)
        random = Varying(self._arrays)
        return [
            x
            for x in _frontier(self._expressions, moving)
            if x in random and any(_is_costly(y) for y in ancestors([x]) if y in random)
        ]

    def _compile(self, pairs: Sequence[tuple[Variable, np.ndarray]]) -> np.ndarray:
        """Compile with all data as inputs, so that the code serves any data of these shapes."""
        live = Varying(self._arrays)
        self._fixed += [pair for pair in pairs if pair[0] not in live]
        pairs = [pair for pair in pairs if pair[0] in live]
        if not pairs:
            return NOTHING
        outputs = [x for x, _ in pairs]
        edge = _frontier(outputs, live, blockers=self._arrays)
        data = {x: _array(x) for x in edge if not _is_literal(x)}
        self._fixed += data.items()
        known = self._arrays | data
        used = [x for x in ancestors(outputs, blockers=known) if x in known]
        new = {x: x.type() for x in used}
        for node in toposort(outputs, blockers=used):
            if node.outputs[0] not in known:
                copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
                new.update(zip(node.outputs, copy.outputs, strict=True))
        callback = make_callback(
            {new[x]: known[x] for x in used},
            [(new[x], target) for x, target in pairs],
            self._graph.compile_kwargs,
            self._is_gradient,
        )
        self._callbacks.append(callback)
        return callback.handle


def _frontier(
    outputs: Sequence[Variable], inside: Varying, blockers: Iterable[Variable] = ()
) -> list[Variable]:
    """The arrays of fixed shape, nearest to the outputs, that are not `inside`."""
    stop, seen, found, stack = set(blockers), set(), [], list(outputs)
    while stack:
        x = stack.pop()
        if x in seen or x in stop:
            continue
        seen.add(x)
        if x not in inside and type(x.type) is pt.TensorType and ops.has_fixed_shape(x):
            found.append(x)
        elif x.owner:
            stack.extend(x.owner.inputs)
    return found


def _is_costly(variable: Variable) -> bool:
    if variable.owner is None or ops.moved_inputs(variable.owner):
        return False
    arrays = [variable, *variable.owner.inputs]
    return any(not ops.has_fixed_shape(x) or size_of(x) >= code_motion.WORTH_A_NODE for x in arrays)


def _is_literal(variable: Variable) -> bool:
    if not isinstance(variable, Constant):
        return False
    if variable.dtype == "float64" and variable.data.size:  # the empty shape () is of floats too
        return variable.data.size == 1 and variable.data.item() in _LITERALS
    return variable.data.size <= 1 or (variable.ndim == 1 and variable.data.size <= 4)  # a shape


def _array(variable: Variable) -> np.ndarray:
    return np.zeros(shape_of(variable), variable.dtype)
