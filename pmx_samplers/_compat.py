"""What differs between PyMC 5 and 6, and every private PyMC or PyTensor name that we lean on."""

from collections.abc import Sequence
from traceback import walk_stack
from typing import Any

from pymc import NUTS, Mixture
from pymc.distributions.distribution import PartialObservedRV as PartialObservedRV
from pymc.distributions.transforms import _default_transform
from pymc.logprob.utils import replace_rvs_by_values as replace_rvs_by_values
from pymc.sampling import mcmc
from pymc.step_methods.compound import StepMethodState as StepMethodState
from pymc.step_methods.state import dataclass_state as dataclass_state
from pymc.util import get_random_generator as get_random_generator
from pytensor import scalar
from pytensor.compile.mode import get_mode
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor import special, subtensor

_STOCK = ("pymc", "pytensor", "pmx_samplers")


def _subtensor_ops(*names: str) -> tuple[Any, ...]:
    return tuple(getattr(subtensor, name) for name in names if name in vars(subtensor))


# PyTensor 3 has folded the variants for one vector index into the general Ops.
GATHERS = _subtensor_ops("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
SCATTERS = _subtensor_ops("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")

# Ops that mix elements along `op.axis` and are kept whole, since PyTensor stabilises them.
ALONG_AXIS: tuple[Any, ...] = tuple(
    getattr(special, name)
    for name in ("Softmax", "LogSoftmax", "LogSumExp")
    if name in vars(special)
)


def inline(node: Any) -> list[Any]:
    """The outputs of an OpFromGraph node, spelled out in terms of the node's inputs."""
    return inner_outputs(node.op, node.inputs)


def inner_outputs(op: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of an Op's inner graph, on these inputs."""
    inner = op.fgraph
    replacements = dict(zip(inner.inputs, inputs, strict=True))
    if hasattr(inner, "bind"):
        return list(inner.bind(replacements))
    return clone_replace(inner.outputs, replacements, rebuild_strict=False)


def parameters_of(op: Any) -> dict[str, Any]:
    """The attributes by which an Op declares that it differs from others of its class."""
    return {name: getattr(op, name) for name in getattr(op, "__props__", ())}


def index_tuple(op: Any, indices: Sequence[Any]) -> tuple[Any, ...]:
    """The NumPy index that a (Advanced)Subtensor op applies, given its index inputs."""
    return tuple(subtensor.indices_from_subtensor(indices, getattr(op, "idx_list", None)))


def core_op(op: Any) -> Any:
    """The Op that a Blockwise applies to each member of a batch; any other Op as it is."""
    return getattr(op, "core_op", op)


def joined_inputs(node: Any) -> range:
    """Which inputs of a Join are arrays. PyTensor 2 has the axis first."""
    return range(0 if hasattr(node.op, "axis") else 1, len(node.inputs))


def sorted_axis(node: Any) -> int | None:
    """The axis of a sort, if that is constant. PyTensor 2 has it as an input."""
    axis = node.op.axis if hasattr(node.op, "axis") else getattr(node.inputs[1], "data", None)
    return None if axis is None else int(axis)


def storage_of(shared: Any) -> list[Any]:
    """The one-item list that holds a shared variable's value; `set_value` swaps the item."""
    return shared.container.storage


def numba_function(function: Any) -> tuple[Any, str | None]:
    """The Numba form of a PyTensor function compiled in Numba mode, and its cache key if any."""
    from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

    return numba_funcify_and_cache_key(function.maker.fgraph)


def function_from_source(source: str, name: str, namespace: dict[str, Any], key: str | None) -> Any:
    """A Python function that Numba may cache in PyTensor's folder under `key`, if there is one."""
    from pytensor.link.numba.cache import compile_numba_function_src

    return compile_numba_function_src(source, name, namespace, cache_key=key)


class PortableOp(Op):
    """An Op for both PyTensors, written in terms of `shapes` and PyTensor 3's `pullback`."""

    def infer_shape(self, *arguments: Any) -> Any:
        """PyTensor 2 passes (fgraph, node, input shapes), and PyTensor 3 the last two."""
        return self.shapes(*arguments[-1])

    if not hasattr(Op, "pullback"):

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.pullback(inputs, outputs, cotangents)


def pullback(op: Any, inputs: Sequence[Any], outputs: Sequence[Any], weights: Sequence[Any]) -> Any:
    """The gradient in each input of a node, given that in each output."""
    return (op.pullback if hasattr(Op, "pullback") else op.L_op)(inputs, outputs, weights)


def sparse_arithmetic(node: Any) -> tuple[Any, list[Any]]:
    """For a sum, product or negation of sparse matrices, the scalar Op and its operands.

    A dense copy is a sum of one. For any other node the Op is None.
    """
    from pytensor.sparse.basic import CSM, CSMProperties, DenseFromSparse
    from pytensor.sparse.math import add_s_d, add_s_s, mul_s_d  # their classes were renamed

    op, inputs = node.op, node.inputs
    if isinstance(op, CSM) and (data := inputs[0].owner) and (whole := inputs[1].owner):
        is_kept = isinstance(whole.op, CSMProperties) and whole.inputs[0].format == op.format
        is_negation = getattr(data.op, "scalar_op", None) == scalar.neg
        if is_kept and is_negation and [*data.inputs, *inputs[1:]] == whole.outputs:
            return scalar.neg, whole.inputs
    is_sum = op in (add_s_s, add_s_d) or isinstance(op, DenseFromSparse)
    return scalar.add if is_sum else scalar.mul if op == mul_s_d else None, inputs


def is_product(op: Op) -> bool:
    """Whether the Op multiplies matrices, of which one may be sparse."""
    kind = type(core_op(op))  # by name, since the sparse module is slow to import
    return kind.__module__.startswith("pytensor.") and kind.__name__ in ("Dot", "StructuredDot")


def nutpie_is_default() -> bool:
    """Whether a plain `pm.sample` gives a continuous model to nutpie. PyMC 5 never does."""
    return bool(getattr(mcmc, "NUTPIE_INSTALLED", False))


def model_being_sampled() -> Any:
    """That of the `pm.sample` in which this call is made, or None. PyMC does not tell its steps."""
    for frame, _ in walk_stack(None):
        if frame.f_code.co_name == "sample" and frame.f_globals is vars(mcmc):
            return frame.f_locals["model"]
    return None


def tuning_length() -> int | None:
    """That of the chain which PyMC 5 sets up in this call, or None. It does not tell its steps."""
    for frame, _ in walk_stack(None):
        if frame.f_globals.get("__name__", "").startswith("pymc.sampling."):
            return frame.f_locals.get("tune", getattr(frame.f_locals.get("self"), "_tune", None))
    return None


def left_to_nuts(model: Any, steps: Sequence[Any]) -> list[Any]:
    """The value variables that `pm.sample` would give to NUTS beside these steps."""
    return list(mcmc.assign_step_methods(model, steps)[1].get(NUTS, []))


def is_numba_mode(mode: Any) -> bool:
    """Whether this PyTensor mode compiles with Numba."""
    return isinstance(get_mode(mode).linker, NumbaLinker)


def numba_registration() -> Any:
    """The decorator that gives an Op a cached Numba form. Slow to import, so asked for late."""
    from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

    return register_funcify_default_op_cache_key


def stock_op(rv: Any) -> Any:
    """The Op of a variable, or None if its class is a user's: that may have any logp."""
    op = rv.owner.op if rv.owner else None
    return op if type(op).__module__.partition(".")[0] in _STOCK else None


def usual_transform(rv: Any) -> Any:
    """The transform that PyMC would give a variable of a distribution that we know, or None."""
    return _default_transform(stock_op(rv), rv)


def has_derived_logp(op: Op) -> bool:
    """Whether PyMC derives the Op's logp from its inner graph, for want of one of its own."""
    return bool(getattr(op, "inline_logprob", False))


def distribution_name(rv: Any) -> str:
    """The name by which a user knows this variable's distribution."""
    return getattr(rv.owner.op, "_print_name", (type(rv.owner.op).__name__,))[0]


def walk_parts(rv: Any) -> tuple[Any, Any]:
    """A RandomWalk's start and innovations, as random variables with time on their first axis."""
    start, innovation, _ = rv.owner.inputs
    return start, innovation


def autoregression_parts(rv: Any) -> tuple[Any, list[Any], Any, Any]:
    """An AR's constant, its slopes by lag and its scale, each with an axis for time; its start."""
    op, (rho, sigma, start, *_) = rv.owner.op, rv.owner.inputs
    columns = [rho[..., i, None] for i in range(op.ar_order + op.constant_term)]
    constant = columns.pop(0) if op.constant_term else 0.0
    return constant, columns, sigma[..., None], start


def truncation_parts(rv: Any) -> tuple[Any, Any, Any]:
    """A Truncated or Censored variable's underlying distribution, and its two bounds."""
    *inputs, lower, upper = rv.owner.inputs
    if not hasattr(rv.owner.op, "base_rv_op"):
        return inputs[0], lower, upper
    return rv.owner.op.base_rv_op.make_node(*inputs).default_output(), lower, upper


def mixture_components(rv: Any) -> list[Any]:
    """The components of a Mixture, zero-inflated ones included. Empty for anything else."""
    return rv.owner.inputs[2:] if isinstance(stock_op(rv), Mixture) else []
