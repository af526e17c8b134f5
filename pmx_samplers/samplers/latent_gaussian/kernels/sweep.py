"""Proposal of a block x and its hyperparameters θ, through a Gaussian approximation to p(x | θ).

With x = x(u, θ) from `transport`, the density of (θ, u) is the model's own over det Ω(θ)^½. The
better the approximation, the nearer u is to a standard normal that is independent of θ.

Casas, Sanz-Serna and Shaw (2022), Split Hamiltonian Monte Carlo revisited, Statistics and Computing
32, 86.
"""

from typing import NamedTuple

import numpy as np

from pmx_samplers.jit.callback import attempt
from pmx_samplers.jit.native import generator, kernel
from pmx_samplers.linalg.gaussian import Solver, normals
from pmx_samplers.linalg.vectors import assign, dot
from pmx_samplers.samplers.latent_gaussian.kernels import transport
from pmx_samplers.samplers.latent_gaussian.kernels.transport import Frame

_MOST_STEPS = 64  # of a usual trajectory; with shorter steps it turns less
_TURN = 1.75  # a little over a quarter, which undoes the correlation that rejections leave
_FREEDOM = 6.0  # of the Student t that proposes θ


class Model(NamedTuple):
    """Three callbacks that read `state`, which is θ and then x, each followed by its outputs.

    x is Σ weights·y[positions] over the slots, for the y of the Gaussian. θ lies within `bounds`.
    """

    state: np.ndarray
    gaussian: np.ndarray
    storage: np.ndarray
    location: np.ndarray
    density: np.ndarray
    logp: np.ndarray
    force: np.ndarray
    gradient: np.ndarray
    positions: np.ndarray
    weights: np.ndarray
    bounds: np.ndarray
    solver: Solver


class Place(NamedTuple):
    """A `state` with its frame, and the log density of its (θ, u), which is NaN if that failed."""

    state: np.ndarray
    frame: Frame
    u: np.ndarray
    weight: float


class Proposal(NamedTuple):
    """The length of a step of u; then how often, how far and from which Student t θ moves."""

    step: float
    proposals: int
    reach: float
    centre: np.ndarray
    root: np.ndarray


Report = tuple[float, int, float, int]
"""The acceptance of u and its steps; the mean acceptance of θ, and the proposals that failed."""


@kernel
def locate(model: Model, y: np.ndarray) -> Place:
    """The place of the model's state, whose coordinates are `y`."""
    frame = _frame(model)
    if frame.log_determinant != frame.log_determinant:
        return Place(model.state.copy(), frame, y, np.nan)
    return _weighed(model, frame, transport.standardised(frame, y))


@kernel
def carry(model: Model, u: np.ndarray) -> Place:
    """The place of the model's θ with this `u`."""
    frame = _frame(model)
    if frame.log_determinant != frame.log_determinant:
        is_invalid = attempt(model.density) and model.logp[0] == -np.inf  # then Ω need not exist
        return Place(model.state.copy(), frame, u, -np.inf if is_invalid else np.nan)
    _set_block(model, frame, u)
    return _weighed(model, frame, u)


@kernel
def sweep(
    model: Model, last: Place, is_stale: bool, y: np.ndarray, moves: Proposal, stream: np.ndarray
) -> tuple[Place, Report]:
    """Move u, then θ. The `last` place is kept, unless it `is_stale` or is another state."""
    for i in range(last.state.size):
        is_stale |= last.state[i] != model.state[i]
    if is_stale or not abs(last.weight) < np.inf:
        place = locate(model, y)
    else:  # u anew, so that the chain depends on its state alone, to the last bit
        place = Place(last.state, last.frame, transport.standardised(last.frame, y), last.weight)
    if not abs(place.weight) < np.inf:
        return place, (0.0, 0, 0.0, 1)
    acceptance, steps = 1.0, 1
    if y.size:
        place, acceptance, steps = _rotate(model, place, moves.step, stream)
    total, failures = 0.0, 0
    for _ in range(moves.proposals):
        place, chance = _shift(model, place, moves, stream)
        total, failures = total + max(0.0, chance), failures + (chance < 0.0)
    assign(model.state, place.state)
    return place, (acceptance, steps, total / max(moves.proposals, 1), failures)


@kernel
def _rotate(
    model: Model, place: Place, step: float, stream: np.ndarray
) -> tuple[Place, float, int]:
    """Hamiltonian steps that turn the standard normal exactly, and kick by the rest.

    Some trajectories take finer steps, for regions where the tuned one is too long.
    """
    rng, frame = generator(stream), place.frame
    angle = min(_TURN, _MOST_STEPS * step) * rng.uniform(0.8, 1.2)
    chance = rng.random()
    finer = 16 if chance < 1 / 256 else 4 if chance < 1 / 32 else 1
    steps = min(int(np.ceil(angle / step)) * finer, 4 * _MOST_STEPS)
    step = min(angle / steps, step / finer)
    u, momentum = place.u.copy(), normals(place.u.size, stream)
    energy = 0.5 * dot(momentum, momentum) - place.weight
    for i in range(steps):
        _turn(u, momentum, step if i else 0.5 * step)
        _set_block(model, frame, u)
        if not attempt(model.force):
            return place, 0.0, i + 1
        kick = _in_coordinates(model)
        transport.pull_back(frame, kick)
        for t in range(u.size):
            momentum[t] += step * (kick[t] + u[t])
        if not dot(momentum, momentum) < np.inf:
            return place, 0.0, i + 1
    _turn(u, momentum, 0.5 * step)
    _set_block(model, frame, u)
    new = _weighed(model, frame, u)
    gain = energy + new.weight - 0.5 * dot(momentum, momentum)
    acceptance = np.exp(min(gain, 0.0)) if gain < np.inf else 0.0
    return (new if rng.random() < acceptance else place), acceptance, steps


@kernel
def _turn(u: np.ndarray, momentum: np.ndarray, angle: float) -> None:
    cosine, sine = np.cos(angle), np.sin(angle)
    for t in range(u.size):
        u[t], momentum[t] = cosine * u[t] + sine * momentum[t], cosine * momentum[t] - sine * u[t]


@kernel
def _shift(model: Model, place: Place, moves: Proposal, stream: np.ndarray) -> tuple[Place, float]:
    """One proposal of θ that keeps the Student t, and its acceptance: −1 if arithmetic failed.

    At a reach of 1 it is all but independent. Some have a shorter one, and so are local.
    """
    rng, (_, _, reach, centre, root) = generator(stream), moves
    size, z = centre.size, np.empty(centre.size)
    for i in range(size):
        z[i] = (place.state[i] - centre[i] - dot(root[i, :i], z[:i])) / root[i, i]
    before = _FREEDOM + dot(z, z)
    if rng.random() < 1 / 16:
        reach *= 0.5 * 0.1 ** rng.random()
    spread = reach * np.sqrt(0.5 * before / rng.standard_gamma(0.5 * (_FREEDOM + size)))
    for i in range(size):
        z[i] = np.sqrt(1.0 - reach * reach) * z[i] + spread * rng.standard_normal()
        model.state[i] = centre[i] + dot(root[i, : i + 1], z[: i + 1])
        if not model.bounds[0, i] < model.state[i] < model.bounds[1, i]:
            return place, 0.0
    new = carry(model, place.u)
    if not new.weight < np.inf:
        return place, -1.0
    odds = 0.5 * (_FREEDOM + size) * np.log((_FREEDOM + dot(z, z)) / before)
    acceptance = np.exp(min(new.weight - place.weight + odds, 0.0))
    return (new if rng.random() < acceptance else place), acceptance


@kernel
def _frame(model: Model) -> Frame:
    has_run = attempt(model.gaussian)
    frame = transport.frame_of(model.solver, model.storage, model.location)
    return frame if has_run else Frame(frame.factor, frame.shift, frame.roots, np.nan)


@kernel
def _weighed(model: Model, frame: Frame, u: np.ndarray) -> Place:
    logp = model.logp[0] if attempt(model.density) else np.nan
    return Place(model.state.copy(), frame, u, logp - 0.5 * frame.log_determinant)


@kernel
def _set_block(model: Model, frame: Frame, u: np.ndarray) -> None:
    y, x = transport.carried(frame, u), model.state[model.state.size - u.size :]
    for slot in range(len(model.positions)):
        positions, weights = model.positions[slot], model.weights[slot]
        for i in range(x.size):
            x[i] = (x[i] if slot else 0.0) + weights[i] * y[positions[i]]


@kernel
def _in_coordinates(model: Model) -> np.ndarray:
    gradient, result = model.gradient, np.zeros(model.gradient.size)
    for slot in range(len(model.positions)):
        positions, weights = model.positions[slot], model.weights[slot]
        for i in range(gradient.size):
            result[positions[i]] += weights[i] * gradient[i]
    return result
