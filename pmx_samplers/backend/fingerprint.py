"""When two graphs compile to the same code.

PyTensor's own equality is too loose for that: it takes −0.0 for 0.0, and two sparse matrices for
one if they are close.
"""

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pytensor
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.sparse.variable import SparseConstant
from scipy import sparse

from pmx_samplers._compat import parameters_of
from pmx_samplers.jit.cache import identity

_FLAGS = ("cast_policy", "floatX", "numba__fastmath")
_KNOWN_PACKAGES = ("pytensor", "pymc", "pmx_samplers")


class Fingerprint(NamedTuple):
    """Equal for graphs that differ in nothing but their variables' names.

    Attributes
    ----------
    digest
        Of all that can be written down, to the last bit. It is the same in every process.
    objects
        What only this process can compare: the Ops, and whatever the digest names by class alone.
    """

    digest: str
    objects: tuple[Hashable, ...]

    @classmethod
    def of(
        cls, inputs: Sequence[Variable], outputs: Sequence[Variable], options: Mapping[str, Any]
    ) -> Self:
        """Of a graph that is to be compiled with these options, under PyTensor's present flags."""
        objects: list[Hashable] = []
        flags = [getattr(pytensor.config, name) for name in _FLAGS]
        graph = _graph(inputs, outputs, objects)
        digest = identity(pytensor.__version__, flags, _describe(options, objects), graph)
        return cls(digest, tuple(objects))


def with_exact_constants(outputs: Sequence[Variable]) -> list[Variable]:
    """The same graph, in which rewriting cannot merge two sparse constants that are only close."""
    loose = [x for x in ancestors(outputs) if isinstance(x, SparseConstant)]
    return clone_replace(outputs, {x: _ExactSparseConstant(x.type, x.data) for x in loose})


class _ExactSparseConstant(SparseConstant):
    def signature(self) -> Hashable:
        return repr(_describe(self.data, []))


def _graph(inputs: Sequence[Variable], outputs: Sequence[Variable], objects: list) -> object:
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def name(x: Variable) -> object:
        if isinstance(x, Constant):
            return _describe(x.data, objects)
        kind = [getattr(x.type, field, None) for field in ("dtype", "shape", "format")]
        return numbers.setdefault(x, len(numbers)), type(x.type).__name__, kind

    nodes = [
        (_describe(node.op, objects), *map(name, node.inputs), *map(name, node.outputs))
        for node in toposort(outputs)
    ]
    return list(map(name, inputs)), nodes, list(map(name, outputs))


def _describe(x: Any, objects: list) -> object:
    """A value with an exact `repr` that stands for x. What it leaves out is added to `objects`."""
    kind = f"{type(x).__module__}.{type(x).__qualname__}"
    if isinstance(x, np.ndarray | np.generic | float):
        x = np.asarray(x)
        return kind, x.dtype.str, x.shape, hashlib.sha256(x.tobytes()).digest()
    if x is None or isinstance(x, int | str):
        return x
    if isinstance(x, tuple | list):
        return [_describe(item, objects) for item in x]
    if isinstance(x, Mapping):
        return _describe(sorted(x.items()), objects)
    if isinstance(x, slice):
        return kind, _describe((x.start, x.stop, x.step), objects)
    if sparse.issparse(x):
        return kind, _describe((x.shape, x.data, x.indices, x.indptr), objects)
    if isinstance(x, Op):
        # Another package's Op may leave a parameter out of its equality, so it equals only itself.
        objects.append(x if kind.partition(".")[0] in _KNOWN_PACKAGES else _Itself(x))
        inner = isinstance(x, HasInnerGraph) and _graph(x.inner_inputs, x.inner_outputs, objects)
        return kind, _describe(parameters_of(x), objects), inner
    objects.append(x if isinstance(x, Hashable) else _Itself(x))
    return kind


class _Itself:
    """Compares by identity, and keeps the object alive so that no other gets its address."""

    def __init__(self, held: object) -> None:
        self._held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and self._held is other._held

    def __hash__(self) -> int:
        return id(self._held)
