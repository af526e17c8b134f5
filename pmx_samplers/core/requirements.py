"""What steps of several kinds ask of their variables."""

from collections.abc import Sequence

from pytensor.graph.basic import Variable

from pmx_samplers.errors import UnsupportedModelError, WrongStepError
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.graph.naming import kind_of, names_of


def require_continuous(rvs: Sequence[Variable], step: str) -> None:
    """Refuse discrete variables."""
    for rv in rvs:
        if "float" not in rv.dtype:
            raise WrongStepError(
                f"{step} samples continuous variables, and '{rv.name}' is discrete ({kind_of(rv)})",
                [rv],
            )


def require_elements(graph: ModelGraph, rvs: Sequence[Variable]) -> None:
    """Refuse a block that is empty."""
    if not graph.size(rvs):
        raise UnsupportedModelError(f"{names_of(rvs)} has no elements")
