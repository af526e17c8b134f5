"""A free Multinomial of one trial is a label. The graphs see the place of its 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pmx_samplers._compat import stock_op
from pmx_samplers.graph.evaluate import evaluate


def is_one_hot(rv: Variable) -> bool:
    """Whether each row of the variable has a single 1."""
    if not isinstance(stock_op(rv), pm.Multinomial):
        return False
    trials = rv.owner.op.dist_params(rv.owner)[0]
    is_fixed = all(x.owner or isinstance(x, Constant) for x in ancestors([trials]))
    return is_fixed and bool(np.all(evaluate([trials], {})[0] == 1))


class OneHot:
    """Turns PyMC's points into points of labels, and back. It is false if there is none."""

    def __init__(self, model: pm.Model, point: Mapping[str, Any]) -> None:
        names = [model.rvs_to_values[rv].name for rv in model.free_RVs if is_one_hot(rv)]
        self.rows = {
            x: np.eye(np.shape(point[x])[-1], dtype=np.asarray(point[x]).dtype) for x in names
        }

    def __bool__(self) -> bool:
        return bool(self.rows)

    def to_labels(self, point: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """From one of PyMC's."""
        return {**point, **{name: np.asarray(np.argmax(point[name], -1)) for name in self.rows}}

    def to_rows(self, point: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """To one of PyMC's."""
        return {**point, **{name: rows[point[name]].copy() for name, rows in self.rows.items()}}
