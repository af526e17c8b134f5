"""Variables as they are named in messages."""

from collections.abc import Iterable

from pytensor.graph.basic import Variable

from pmx_samplers._compat import PartialObservedRV, distribution_name, stock_op

_NAMED = 4


def whole_of(rv: Variable) -> Variable:
    """The variable that PyMC has split into this and its missing entries, or else itself."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv


def is_missing_part(rv: Variable) -> bool:
    """Whether it is split off from observations that are independent of it."""
    whole = whole_of(rv)
    is_stock = stock_op(whole) and "CustomDist" not in type(whole.owner.op).__name__
    return bool(whole is not rv and is_stock and whole.owner.op.ndim_supp == 0)


def kind_of(rv: Variable) -> str:
    """A variable's distribution as it is named in messages."""
    whole = whole_of(rv)
    name = distribution_name(whole) if stock_op(whole) else type(whole.owner.op).__name__
    return ("" if whole is rv else "partly observed ") + name


def names_of(rvs: Iterable[Variable]) -> str:
    """Each in quotes; only the first of many."""
    names = [f"'{rv.name}'" for rv in rvs]
    if len(names) > 2 * _NAMED:
        return f"{', '.join(names[:_NAMED])} and {len(names) - _NAMED} more"
    return ", ".join(names)
