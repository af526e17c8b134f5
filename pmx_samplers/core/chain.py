"""The moves of a step with their states: one chain's sweeps, from its start to its last draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmx_samplers.core.move import Move
from pmx_samplers.core.schedule import Schedule
from pmx_samplers.graph.model import Point

_VERSION = 3


class Chain:
    """It is told how long it will `tune`, and begins with its first sweep."""

    def __init__(self, moves: Sequence[Move], tune: int) -> None:
        self.moves = list(moves)
        self.states: list[Any] = [None] * len(moves)
        self._least_tuning = max((move.least_tuning for move in moves), default=0)
        self._schedule, self._has_begun = Schedule(max(tune, self._least_tuning)), False

    def sweep(self, point: Point, tune: bool) -> list[Any]:
        """Make each move once, and return their infos. A sweep that raises does not count."""
        schedule, states, infos = self._schedule, self.states, []
        if not (self._has_begun and (tune or schedule.is_over)):
            self._prepare(point, tune)
        sweep = schedule.sweep = schedule.sweep + 1
        if not schedule.is_over:
            schedule.began = dict(point)
        try:
            for i, move in enumerate(self.moves):
                infos.append(info := move.step(point, states[i], sweep))
                if schedule.is_over or not states[i]:
                    continue
                if move.adapt(point, states[i], info, schedule):
                    kept = zip(self.moves, states, strict=True)
                    states[:] = [state if x.searches else None for x, state in kept]
                    self._prepare(point, True)
        except BaseException:
            schedule.sweep -= 1
            raise
        return infos

    def _prepare(self, point: Point, tune: bool) -> None:
        # Backwards, since a move may sum over the windows of one that follows it.
        for i in reversed(range(len(self.moves))):
            if self.states[i] is None:
                self.states[i] = self.moves[i].init(point)
        self._has_begun = True
        if not (tune or self._schedule.is_over):
            search = self._schedule.search * any(move.searches for move in self.moves)
            while self._schedule.sweep < max(self._least_tuning, search):
                self.sweep(point, True)
            for move, state in zip(self.moves, self.states, strict=True):
                move.freeze(point, state)
            self._schedule.is_over = True

    def refresh(self) -> None:
        """Follow new observations of the same shape."""
        for move, state in dict(zip(self.moves, self.states, strict=True)).items():
            move.refresh(state)  # once, though a sweep may make it several times

    def save(self) -> dict[str, Any]:
        """A copy of all that it has learned, as plain data."""
        schedule, pairs = self._schedule, zip(self.moves, self.states, strict=True)
        return {
            "version": _VERSION,
            "schedule": (schedule.tune, schedule.sweep, schedule.is_over),
            "states": [(move.name, _plain(state)) for move, state in pairs if move.name],
        }

    def resume(self, saved: dict[str, Any]) -> None:
        """Go on from `save`. A move starts anew if new data have left it no state that fits."""
        states = _plain(saved["states"])
        for i, move in enumerate(self.moves):
            index = next((j for j, (name, _) in enumerate(states) if name == move.name), None)
            state = None if index is None else states.pop(index)[1]
            self.states[i] = None if state is None else move.resume(state)
        found = [
            x is not None for move, x in zip(self.moves, self.states, strict=True) if move.name
        ]
        tune, sweep, is_over = saved["schedule"]
        is_lost = bool(found) and not any(found)
        self._schedule = Schedule(tune, 0 if is_lost else sweep, is_over and all(found))
        self._has_begun = False


def _plain(data: Any) -> Any:
    """A copy in which no tuple has a class of ours, so that no pickle names one."""
    if isinstance(data, dict):
        return {key: _plain(x) for key, x in data.items()}
    if isinstance(data, list | tuple):
        return (list if isinstance(data, list) else tuple)(map(_plain, data))
    return data.copy() if isinstance(data, np.ndarray) else data
