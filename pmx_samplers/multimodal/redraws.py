"""What tuning learns for the redraws of single elements: their tables, and how many to make."""

from collections.abc import Sequence

import numpy as np

from pmx_samplers.core.move import State
from pmx_samplers.multimodal.kernels.tables import Tables
from pmx_samplers.multimodal.profiles import Profile

_TRUST = 15.0  # the draws that a profile is worth, and the modes likewise
_FLATTENED = 0.2  # the power of a profile in the floor of its table
_FLOOR, _FLOORS = 0.2, 4.0  # the share of the floor in one table at most, and in all together
_LEAST_RATE, _HELD, _MOST_RATE = 0.025, 4.0, 16.0  # turns of each element in a sweep
_MIXING = 0.45  # the mean squared move that is enough, over that of independent draws
_RARE = 4.0  # expected moves in a window, below which an integer is not judged alone
_MOST_WORK, _MOST_SHARE = 5e5, 3.0  # of a sweep's redraws; or so many times the other moves'
_EVERY = 4  # sweeps that are served at once at a low rate


def first(
    profiles: dict[int, Profile], modes: Sequence[tuple[np.ndarray, float]], is_integer: np.ndarray
) -> State:
    """From the search: a profile for each element, and each mode's centre with its share."""
    elements, parts = np.array(sorted(profiles), np.int64), [np.zeros((3, 0))]
    for i in elements:
        (edges, masses), flat = profiles[i].cells(1.0), profiles[i].cells(_FLATTENED)[1]
        for centre, share in modes:
            masses[np.clip(edges.searchsorted(centre[i], "right"), 1, masses.size) - 1] += share
        floor = 0.8 * flat + 0.2 / flat.size
        parts.append(np.array([edges, np.append(_TRUST * masses, 0), np.append(floor, 0)]))
    edges, visits, floor = np.hstack(parts)
    starts = np.cumsum([part.shape[1] for part in parts])
    tables = Tables(elements, is_integer[elements], starts, edges, edges, edges)
    state = {"tables": tables, "visits": visits, "floor": floor, "rate": 1.0}
    # A chain that stays on one peak of a real element seems to mix well.
    is_rugged = any(x.is_rugged for x in profiles.values())
    state["least"] = 1.0 if is_rugged else _LEAST_RATE
    _begin_window(state)
    return state


def count(state: State, sweep: int) -> int:
    """How many to try in this sweep."""
    tries = state["rate"] * state["tables"].elements.size
    if state["rate"] >= 1:
        return round(tries)
    period = max(_EVERY if state["rate"] < 0.5 else 1, round(1 / max(tries, 0.01)))
    return round(period * tries) * (sweep % period == 0)


def renew(state: State, sweep_cost: float, is_held: bool) -> None:
    """Make more where the elements move less than independent draws would, and fewer elsewhere.

    If other moves leave the choices held by their values, a rare state can last long, and tuning
    may not meet one. The redraws then cost at least as much as those moves.
    """
    sweeps, tables = state["sweeps"], state["tables"]
    spreads, moves = state["sums"][3] - state["sums"][2] ** 2 / sweeps, state["sums"][4] / 2
    # A window may have seen only one of an indicator's values, where its table knows of both.
    is_binary = tables.is_integer & (np.diff(tables.starts) == 3)
    off, on = (state["visits"][tables.starts[:-1] + value] for value in range(2))
    spreads = np.where(is_binary, sweeps * off * on / (off + on + 1e-9) ** 2, spreads)
    is_rare = spreads <= _RARE * tables.is_integer
    pooled = (moves[is_rare].sum() + _RARE) / (spreads[is_rare].sum() + _RARE)
    mixing = np.quantile(np.append(moves[~is_rare] / spreads[~is_rare], pooled), 0.1)
    work = max(state["work"], 1.0) / sweeps
    wanted = max(
        (_MIXING / max(mixing, 0.01)) ** 3, is_held * min(sweep_cost / work, _HELD / state["rate"])
    )
    growth = min(np.clip(wanted, 0.25, 4.0), max(_MOST_WORK, _MOST_SHARE * sweep_cost) / work)
    state["rate"] = float(np.clip(state["rate"] * growth, state["least"], _MOST_RATE))
    _begin_window(state)


def _begin_window(state: State) -> None:
    tables, count = state["tables"], state["tables"].elements.size
    starts, lengths = tables.starts[:-1], np.diff(tables.starts)
    share = min(_FLOOR, _FLOORS / max(count, 1))
    totals, doubts = np.zeros(tables.edges.size), np.zeros(count + 1)
    for t, own in enumerate(map(slice, starts, starts + lengths)):
        visits = state["visits"][own]
        masses = (1 - share) * visits / visits.sum() + share * state["floor"][own]
        totals[own][1:], doubts[t + 1] = masses[:-1].cumsum() / masses.sum(), 1.001 - masses.max()
    tables = tables._replace(totals=totals, doubts=doubts.cumsum() / (doubts.sum() or 1.0))
    sums = np.zeros((5, count))
    sums[0] = np.nan
    state.update(tables=tables, sums=sums, sweeps=0, work=0.0)
