"""Check the arguments that a user hands to a step."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.errors import UnsupportedModelError

Variables: TypeAlias = Variable | str | Sequence[Variable | str]


def free_variables(given: Variables, model: pm.Model) -> list[Variable]:
    """The model's free random variables behind variables, value variables or names."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    return list(dict.fromkeys(_free_variable(item, model) for item in items))


def _free_variable(item: Variable | str, model: pm.Model) -> Variable:
    if isinstance(item, str):
        item = _named(item, model)
    model = model.root
    if not isinstance(item, Variable):
        raise TypeError(f"expected a variable of the model or its name, not {item!r}")
    rv = model.values_to_rvs.get(item, item)
    if rv in model.free_RVs:
        return rv
    if rv in model.observed_RVs:
        raise UnsupportedModelError(f"'{rv.name}' is observed; a step samples free variables only")
    if rv not in model.named_vars.values():
        raise UnsupportedModelError(
            f"'{rv}' is not a variable of this model: it is an expression, or from another model. "
            "Build the step inside its own `with model:` block, or pass `model=`"
        )
    missing = f"{rv.name}_unobserved"
    hint = f"its missing entries are '{missing}'" if missing in model.named_vars else None
    raise UnsupportedModelError(
        f"'{rv.name}' is a Deterministic, a Potential or data, not a free variable; "
        + (hint or "pass the free variables that it is computed from")
    )


def _named(name: str, model: pm.Model) -> Variable:
    known = {value.name: value for value in model.root.value_vars} | dict(model.root.named_vars)
    for candidate in (model.name_for(name), name):
        if candidate in known:
            return known[candidate]
    free = ", ".join(rv.name for rv in model.root.free_RVs)
    raise UnsupportedModelError(f"the model has no variable '{name}'; its free variables: {free}")


def checked_target_accept(target_accept: Any) -> float:
    """A number strictly between 0 and 1."""
    if not (isinstance(target_accept, Real) and 0 < float(target_accept) < 1):
        raise ValueError(f"target_accept must lie between 0 and 1, unlike {target_accept!r}.")
    return float(target_accept)
