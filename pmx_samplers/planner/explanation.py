"""The table of which variable gets which step, by which path, and why."""

import html
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

import pymc as pm
from pytensor.graph.basic import Variable

from pmx_samplers.core.candidate import Candidate
from pmx_samplers.planner.assignment import assign

_WIDTH, _NAMES_WIDTH = 100, 36
_HEADER = "variables", "step", "path and cost, or reason"
_LEFT = "left to PyMC"
_NO_STEP = "auto_steps() is empty for this model, so pm.sample runs as usual. The reasons:"


class Row(NamedTuple):
    """One variable. For one that is left to PyMC, `path` is the reason."""

    variable: str
    step: str
    path: str


@dataclass(frozen=True)
class Explanation:
    """A table that shows itself as text in a terminal, and as HTML in a notebook.

    It has the `groups` of variables that are treated alike, in the order of a sweep.
    """

    rows: list[Row]
    groups: list[Row]

    def __repr__(self) -> str:
        cells = [_HEADER, *self.groups]
        names = [_wrapped(text, _NAMES_WIDTH) for text, _, _ in cells]
        first = max(len(line) for lines in names for line in lines)
        second = max(len(step) for _, step, _ in cells)
        header, *lines = (
            f"{left:<{first}}  {middle:<{second}}  {right}".rstrip()
            for own, (_, step, path) in zip(names, cells, strict=True)
            for left, middle, right in zip_longest(
                own, [step], _wrapped(path, max(_WIDTH - first - second - 4, 30)), fillvalue=""
            )
        )
        return "\n".join([*self._captions(), header, "-" * max(map(len, [header, *lines])), *lines])

    def _repr_html_(self) -> str:
        body = "".join(
            "<tr>"
            + "".join(f'<{tag} style="text-align: left">{html.escape(x)}</{tag}>' for x in cells)
            + "</tr>"
            for tag, cells in [("th", _HEADER), *(("td", row) for row in self.groups)]
        )
        caption = "".join(f"<caption>{text}</caption>" for text in self._captions())
        return f"<table>{caption}{body}</table>"

    def _captions(self) -> list[str]:
        return [_NO_STEP] if {row.step for row in self.rows} == {_LEFT} else []


def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(
        text, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )


def explain(model: pm.Model | None = None, *, target_accept: float | None = None) -> Explanation:
    """Show what `auto_steps` does with each free variable. In a script, print the result.

    A variable with a step has its path and cost. One that is left to PyMC has the reason, and the
    rewrite that would help where one is known. The steps are built, since one that fails to build
    changes the answer; a later `auto_steps` reuses their compiled code.

    Parameters
    ----------
    model, target_accept
        As for `auto_steps`.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     k, rate = pm.DiscreteUniform("k", 1, 5), pm.Gamma("rate", 1, 0.1, shape=2)
    ...     y = pm.Poisson("y", rate[1 * (np.arange(6) >= k)], observed=[1, 0, 2, 1, 19, 23])
    >>> print(explain(model))
    variables  step              path and cost, or reason
    ---------------------------------------------------------------
    k          ChangePointGibbs  cumulative statistics, O(n)
    rate       ChangePointGibbs  integrated out of that, then drawn
    """
    assignment = assign(model, target_accept, has_reasons=True)
    model = assignment.model
    fates: dict[Variable, tuple[int, str, str]] = {}
    kinds = [(candidate.step, candidate.path) for candidate, _ in assignment.steps]
    for kind, (candidate, step) in zip(kinds, assignment.steps, strict=True):
        number = kinds.index(kind)  # so that the like steps of a loop share their rows
        for rvs, path in _parts(candidate, [model.root.values_to_rvs[x] for x in step.vars]):
            fates |= {rv: (number, candidate.step.__name__, path) for rv in rvs if rv not in fates}
    for rv in model.free_RVs:
        reason = assignment.reasons.get(rv, "it has no elements")
        fates.setdefault(rv, (-1, _LEFT, f"{reason}."))
    groups = [
        Row(", ".join(rv.name for rv in model.free_RVs if fates[rv] == fate), *fate[1:])
        for fate in dict.fromkeys(fates.values())
    ]
    return Explanation([Row(rv.name, *fates[rv][1:]) for rv in model.free_RVs], groups)


def _parts(candidate: Candidate, drawn: list[Variable]) -> Iterator[tuple[Sequence[Variable], str]]:
    yield candidate.rvs, candidate.path
    yield candidate.options.get("hyperparameters", ()), "moved together with that block"
    for rv in candidate.integrate_out:
        yield [rv], f"{'integrated' if 'float' in rv.dtype else 'summed'} out of that, then drawn"
    yield drawn, "read by nothing, so drawn directly"
