"""The table of which variable gets which step, by which path, and why."""

import html
import textwrap
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import pymc as pm

from pmx_samplers.auto.assignment import assign

_PATH_WIDTH = 64
_DIRECT = "nothing reads it, so it is drawn from its own distribution"


class Row(NamedTuple):
    """One variable. For one that is left to PyMC, `path` is the reason."""

    variable: str
    step: str
    path: str


@dataclass(frozen=True)
class Explanation:
    """A table that shows itself as text in a terminal, and as HTML in a notebook."""

    rows: list[Row]

    def __repr__(self) -> str:
        rows = [Row("variable", "step", "path and cost, or reason"), *self.rows]
        first, second = (max(len(row[column]) for row in rows) for column in range(2))
        lines = [
            f"{variable:<{first}}  {step:<{second}}  {path}".rstrip()
            for row in rows
            for variable, step, path in zip_longest(
                [row.variable], [row.step], textwrap.wrap(row.path, _PATH_WIDTH), fillvalue=""
            )
        ]
        return "\n".join([lines[0], "-" * max(map(len, lines)), *lines[1:]])

    def _repr_html_(self) -> str:
        rows = [("th", ("variable", "step", "path and cost, or reason"))]
        body = "".join(
            "<tr>"
            + "".join(f'<{tag} style="text-align: left">{html.escape(x)}</{tag}>' for x in cells)
            + "</tr>"
            for tag, cells in [*rows, *(("td", row) for row in self.rows)]
        )
        return f"<table>{body}</table>"


def explain(model: pm.Model | None = None) -> Explanation:
    """Show what `auto_steps` does with each free variable. In a script, print the result.

    A variable with a step has its path and cost. One that is left to PyMC has the reason, and the
    rewrite that would help where one is known. The steps are built, since one that fails to build
    changes the answer; a later `auto_steps` reuses their compiled code.

    Parameters
    ----------
    model
        By default the model of the enclosing ``with`` block.
    """
    model = pm.modelcontext(model).root
    assignment = assign(model)
    choices = [choice for choice, _ in assignment.steps]
    chosen = {rv: c for c in reversed(choices) for rv in c.owned}
    chosen |= {rv: replace(c, path=_DIRECT) for c in choices for rv in c.leaves}
    reasons = dict.fromkeys(model.free_RVs, "it has no elements") | assignment.reasons
    return Explanation(
        [
            Row(rv.name, chosen[rv].step.__name__, chosen[rv].path)
            if rv in chosen
            else Row(rv.name, "left to PyMC", f"{reasons[rv]}.")
            for rv in model.free_RVs
        ]
    )
