"""Small models composed at random: each step either refuses, or agrees with the model's logp.

Set PMX_GENERATED_MODELS to try more of them.
"""

import functools
import itertools
import os
import re
import warnings

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pmx_samplers as pmxs
from pmx_samplers.backend import code_motion
from pmx_samplers.core.target import Target
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.changepoint.moves.gibbs import GibbsMove
from pmx_samplers.samplers.changepoint.moves.series import SeriesMove
from pmx_samplers.samplers.conjugate.kernels import families as conjugate
from pmx_samplers.samplers.gaussian.move import GaussianMove
from pmx_samplers.samplers.marginals import marginal_graph
from tests.backend.test_gradient import gradient_program
from tests.helpers import PLAIN, dense_gaussian, dense_precision, logp_function, run_steps

TAKEN = (5, 10, 11, 21, 23)  # seeds that a Gibbs step has to take, lest all be refused
UNSOUND = ".*(the logp is NaN|has zero probability|cannot start from)"
N = 4
T = np.arange(N)

PRIORS = [
    lambda shape: pm.DiscreteUniform("x", 0, N - 1, shape=shape),
    lambda shape: pm.Binomial("x", N - 1, 0.4, shape=shape),
    lambda shape: pm.Categorical("x", [0.1, 0.2, 0.3, 0.4], shape=shape),
    lambda shape: pm.Bernoulli("x", 0.4, shape=shape),
    lambda shape: pm.Gamma("x", 3, 2, shape=shape),
    lambda shape: pm.InverseGamma("x", 3, 2, shape=shape),
    lambda shape: pm.Beta("x", 2, 3, shape=shape),
    lambda shape: pm.Normal("x", 0.5, 2, shape=shape),
    lambda shape: pm.Normal("x", 0.5, 2, shape=shape),
    lambda shape: pm.Normal("x", 0.5, 2, shape=shape, transform=pm.distributions.transforms.log),
    lambda shape: pm.GaussianRandomWalk("x", 0.2, init_dist=pm.Normal.dist(1), shape=N),
    lambda shape: pm.ZeroSumNormal("x", 2, shape=N),
    lambda shape: pm.CAR("x", np.ones(N), np.eye(N, k=1) + np.eye(N, k=-1), 0.6, 2),
]

# From a vector of N to a vector of N, given a positive vector `a` and labels `z` of the model.
LINKS = [
    lambda v, a, z, rng: v * rng.uniform(0.3, 1, N),
    lambda v, a, z, rng: v * a,
    lambda v, a, z, rng: v / a[0],
    lambda v, a, z, rng: v + a,
    lambda v, a, z, rng: 1 - v,
    lambda v, a, z, rng: v[rng.integers(N, size=N)],
    lambda v, a, z, rng: v[z],
    lambda v, a, z, rng: v[::-1],
    lambda v, a, z, rng: v.reshape((2, 2)).T.ravel(),
    lambda v, a, z, rng: pt.concatenate([a[:1] / 9, v[:-1]]),
    lambda v, a, z, rng: (1.0 * v)[1].set(a[2] / 9),
    lambda v, a, z, rng: (1.0 * v)[[0, 2]].inc(v[:2]),
    lambda v, a, z, rng: pt.switch(z > 1, v, 0.4),
    lambda v, a, z, rng: pt.switch(a > 1.3, v[::-1], v),
    lambda v, a, z, rng: pt.switch(a > 1.3, v**2, v),
    lambda v, a, z, rng: (z > 1) * v + (z <= 1) * v[::-1],
    lambda v, a, z, rng: (z > 1) * v + (z < 3) * 0.3,
    lambda v, a, z, rng: (T % 2) * v + (1 - T % 2) * a / 9,
    lambda v, a, z, rng: v + v[::-1],
    lambda v, a, z, rng: v * v[::-1],
    lambda v, a, z, rng: v - v.mean(),
    lambda v, a, z, rng: v.cumsum(),
    lambda v, a, z, rng: (v * a).cumsum(),
    lambda v, a, z, rng: (v.reshape((2, 2)) @ a.reshape((2, 2))).cumsum(axis=0).ravel(),
    lambda v, a, z, rng: pt.exp(v / 2),
    lambda v, a, z, rng: pt.repeat(v.reshape((2, 2)).sum(axis=int(rng.integers(2))), 2),
    lambda v, a, z, rng: pt.dot(rng.integers(2, size=(N, N)) * rng.random((N, N)), v),
    lambda v, a, z, rng: pt.dot(v, np.eye(N)[rng.permutation(N)]),
    lambda v, a, z, rng: pt.sqrt(abs(v) + 0.01),  # at 0 it would magnify rounding errors
    lambda v, a, z, rng: 1 / (1.0 * v),
    lambda v, a, z, rng: pt.maximum(v, 0.8),
    lambda v, a, z, rng: pt.sort(v),
]

# From integers to positive numbers.
LOOKUPS = [
    lambda k, a, z, rng: a[k],
    lambda k, a, z, rng: pt.switch(T <= k, a[0], a[1]),
    lambda k, a, z, rng: pt.switch(T - 0.5 > k[::-1], a, 0.5),
    lambda k, a, z, rng: a[(T[:, None] > k[:2]).sum(axis=1)],
    lambda k, a, z, rng: a[(T > k) * 1 + (T > k + 1)],
    lambda k, a, z, rng: pt.switch(z < k, a, 0.5),
    lambda k, a, z, rng: pt.outer(a, a)[k, k[::-1]],
    lambda k, a, z, rng: (a[:, None] * (T + 1.0))[z, k],
    lambda k, a, z, rng: 0.2 + 0.1 * k,
    lambda k, a, z, rng: a[pt.concatenate([[0], pt.minimum(k[1:], 1).cumsum()])],
    lambda k, a, z, rng: a[(k.cumsum() - k[0]) % N],
]

COUNTS, REAL = np.array([1, 0, 3, 2]), np.array([0.3, 1.1, 0.7, 2.0])
CHILDREN = [
    lambda name, v: pm.Normal(name, v, 0.8, observed=REAL),
    lambda name, v: pm.Normal(name, v, 0.8, shape=(2, N), initval=np.array([REAL, -REAL])),
    lambda name, v: pm.Normal(name, 0.5, tau=v, observed=REAL),
    lambda name, v: pm.Normal(name, 0.5, pt.sqrt(v), observed=REAL),
    lambda name, v: pm.Poisson(name, v, observed=COUNTS),
    lambda name, v: pm.Gamma(name, 2, v, initval=REAL),
    lambda name, v: pm.Binomial(name, 4, v, observed=COUNTS),
    lambda name, v: pm.MvNormal(name, v, np.eye(N) + 0.4, observed=REAL),
    lambda name, v: pm.Potential(name, -0.3 * (pt.diff(v) ** 2).sum()),
    lambda name, v: pm.Potential(name, pt.dot(REAL, v) / 5 - v.sum() ** 2 / 9),
    lambda name, v: pm.Potential(name, COUNTS * pt.log(v)),
    lambda name, v: pm.Potential(name, pt.switch(pt.all(v < 3), v[0] / 2, -np.inf)),
]


def signed(v):
    """A logp whose check fails on the elements of v that are small."""
    return pm.logp(pm.Normal.dist(0.5, v - 0.15), REAL)


def binomial_coin(name, v):
    def coin(p, size):
        return pm.Bernoulli.dist(p, size=size)

    def logp(value, p):
        return pm.logp(pm.Binomial.dist(3, p), value)

    return pm.CustomDist(name, pt.sigmoid(v), dist=coin, logp=logp, shape=N, initval=COUNTS)


# Where a check of one element is not that of all, or the logp is not what the graph suggests.
CHECKED = [
    lambda name, v: pm.Potential(name, pt.switch(T < 2, signed(v), 0)),
    lambda name, v: pm.Potential(name, pt.switch(v > 0.5, signed(v), -1).sum()),
    lambda name, v: pm.Potential(name, signed(v)[1:3]),
    lambda name, v: pm.Potential(name, pt.logaddexp(signed(v), -2.0)),
    lambda name, v: pm.Potential(name, pt.switch(T > 0, pm.logp(pm.Binomial.dist(4, v / 2), 1), 0)),
    lambda name, v: pm.NormalMixture(name, np.full(N, 1 / N), 0, v - 0.15, observed=REAL),
    lambda name, v: pm.Mixture(
        name, [0.3, 0.7], [pm.Normal.dist(0, v - 0.15), pm.Normal.dist(v)], observed=REAL
    ),
    lambda name, v: pm.ZeroInflatedPoisson(name, 0.7, v - 0.15, observed=COUNTS),
    lambda name, v: pm.Censored(name, pm.Normal.dist(1, v - 0.15), 0.3, 2.0, observed=REAL),
    lambda name, v: pm.CustomDist(name, v, logp=lambda _, v: signed(v) * (T + 1), observed=REAL),
    lambda name, v: pm.Poisson(name, v - 0.15, initval=COUNTS),
    binomial_coin,
]


def pick(options, rng):
    return options[rng.integers(len(options))]


def generate(rng, children=CHILDREN):
    with pm.Model() as model:
        a = pm.Gamma("a", 4, 4, shape=N)
        z = pm.DiscreteUniform("z", 0, N - 1, shape=N)
        x = pick(PRIORS, rng)(pick([(), (2,), (N,)], rng))
        for child in range(rng.integers(1, 3)):
            v = x * np.ones(N, dtype=x.dtype) if x.ndim == 0 else x[T % (x.type.shape[0] or N)]
            if "int" in x.dtype:
                v = pick(LOOKUPS, rng)(v, a, z, rng)
            for _ in range(rng.integers(3)):
                v = pick(LINKS, rng)(v, a, z, rng)
            pick(children, rng)(f"child{child}", v)
    return model


def count_of(rv):
    """The number of values of an integer."""
    return 2 if isinstance(rv.owner.op, pm.Bernoulli) else N


def scattered(point, names, rng, values=N):
    """Far from where the step was built and checked. An integer x has so many `values`."""
    return point | {
        name: np.asarray(
            rng.integers(values if name == "x" else N, size=point[name].shape)
            if point[name].dtype.kind == "i"
            else rng.normal(0, 0.7, point[name].shape)
        )
        for name in names
    }


def built(step, *arguments, **options):
    """The step's updates. There are none if it refuses, which must not be for a wrong proof."""
    try:
        return step("x", *arguments, carry=False, **options)._chain.moves
    except pmxs.UnsupportedModelError as refusal:
        assert "disagrees" not in str(refusal), "a proof was wrong"
    except ValueError as error:  # right only where pm.sample could not start either
        model = options["model"]
        start = options.get("initial_point") or model.initial_point()
        if "the logp is NaN" not in str(error) or not np.isnan(logp_function(model)(start)):
            raise
    return []


def assert_same_differences(ours, truth):
    valid = np.isfinite(truth) & (np.abs(truth) < 1e6)
    assert not np.isfinite(np.asarray(ours)[np.asarray(truth) == -np.inf]).any()
    if valid.sum() > 1:
        error = np.asarray(ours)[valid] - np.asarray(truth)[valid]
        assert np.ptp(error) < 1e-5 * (1 + np.abs(np.asarray(truth)[valid]).max())


def check_discrete(update, logp, point, rng, values):
    def moved(changes):
        x = point["x"].copy()
        x.flat[list(changes)] = list(changes.values())
        return logp(point | {"x": x})

    def weight_at(state):
        update._target.enter(dict(point))
        return update._target.weight_at(state)

    if isinstance(update, SeriesMove):
        states = rng.integers(values, size=(6, point["x"].size))
        truth = [moved(dict(enumerate(state))) for state in states]
        if not np.isnan(truth).any():
            assert_same_differences(list(map(weight_at, states)), truth)
        return
    if isinstance(update, GibbsMove):
        for series, axis in enumerate(update._axes):
            places = np.sort(rng.integers(axis.width, size=(6, axis.elements.size)))
            states = axis.edges[places] + axis.shifts
            truth = [moved(dict(zip(axis.elements, state, strict=True))) for state in states]
            assert_same_differences(update.log_weights(point, series, places), truth)
        return
    for element in range(point["x"].size):
        truth = [moved({element: v}) for v in range(values)]
        assert_same_differences(update.weights_at(point, element), truth)
    colours = update._conditional.colouring.colours
    for i, j in itertools.combinations(range(colours.size), 2):
        if colours[i] == colours[j]:
            u, v = rng.integers(values, size=2)
            apart = moved({i: u}) + moved({j: v}) - logp(point)
            assert_same_differences([0, apart], [0, moved({i: u, j: v})])


def check_continuous(update, logp, point, rng):
    name = next(name for name in point if name.startswith("x"))
    points = [scattered(point, [name], rng) for _ in range(4)]
    values = [p[name].ravel() for p in points]
    if isinstance(update, GaussianMove):
        precision, location = dense_precision(update._layout, *update.programs[0](point)[:2])
        ours = [location @ x - x @ precision @ x / 2 for x in values]
    else:
        update.programs[0].load(point)
        contributions, parameters, _ = update._draw.args
        conjugate.gather_statistics(contributions, parameters.statistics)
        (family, scale), (a, b) = parameters.kinds[0], parameters.statistics.T
        x = np.array(values) * (-1 if scale == conjugate.NEGATED else 1)
        ours = {
            conjugate.GAMMA: lambda: a * x - b * np.exp(x),
            conjugate.BETA: lambda: a * x - (a + b) * np.logaddexp(0, x),
            conjugate.NORMAL: lambda: b * x - a * x**2 / 2,
        }[family]().sum(axis=1)
    assert_same_differences(ours, [logp(p) for p in points])


def check_nuts(model, logp, point, rv, summed, rng, mode):
    """The log density, with the `summed` variable enumerated, and its slope along one line."""
    try:
        graph = marginal_graph(ModelGraph(model, point, mode), [rv], summed)
        program = gradient_program(graph, [rv])
    except pmxs.UnsupportedModelError:
        return
    name, others = model.rvs_to_values[rv].name, [{}]
    for z in summed:
        states = itertools.product(range(count_of(z)), repeat=point[z.name].size)
        others = [{z.name: np.reshape(state, point[z.name].shape)} for state in states]
    line = rng.normal(0, 0.3, point[name].shape)
    points = [point | {name: np.asarray(point[name] + t * line)} for t in (0, 1, -1e-6, 1e-6)]
    logps = np.array([[logp(p | other) for other in others] for p in points[:2]])
    if np.isnan(logps).any():
        return
    ours = [program(p)[0][0] for p in points]
    assert_same_differences(ours[:2], special.logsumexp(logps, axis=1))
    slope, bend = (ours[3] - ours[2]) / 2e-6, ours[3] + ours[2] - 2 * ours[0]
    if abs(ours[0]) < 1e4 and abs(bend) < 1e-9:  # and not at a kink
        np.testing.assert_allclose(program(point)[1] @ line.ravel(), slope, 1e-4, 1e-4)


def check_latent(update, logp, point, rng):
    """Its density, and that its map from u is one to one with the volume that it claims."""
    name = next(name for name in point if name.startswith("x"))
    target, ours, truth = update._target, [], []
    for moved in (scattered(point, [name, "a_log__"], rng) for _ in range(3)):
        target.load_all(moved)
        if np.isfinite((place := target.locate()).weight):
            images = []
            for u in place.u + np.eye(place.u.size + 1, place.u.size, -1):
                target.carry(u)
                images.append(target.block.copy())
            np.testing.assert_allclose(images[0], moved[name].ravel(), atol=1e-8)
            ours.append(place.weight)
            truth.append(logp(moved) + np.linalg.slogdet(images[1:] - images[0])[1])
    assert_same_differences(ours, truth)


def check_marginal(update, model, point, rng):
    """That of a Gaussian block, which is integrated out."""
    name, ours, truth = next(name for name in point if name.startswith("x")), [], []
    for moved in (scattered(point, ["a_log__"], rng) for _ in range(3)):
        update._target.load_all(moved)
        precision, location, origin = dense_gaussian(model, [name], moved)
        fit = location @ np.linalg.solve(precision, location) - np.linalg.slogdet(precision)[1]
        ours.append(update._target.locate().weight)
        truth.append(origin + fit / 2)
    assert_same_differences(ours, truth)


def try_model(seed):
    """How many updates were checked. Every fourth model is not compiled."""
    rng, mode = np.random.default_rng(seed), None if seed % 4 else PLAIN
    model = generate(rng)
    x, logp, start = model["x"], logp_function(model), model.initial_point()
    points = [scattered(start, start, rng, count_of(x)) for _ in range(8)]
    if not (points := [point for point in points if np.isfinite(logp(point))][:3]):
        return 0
    options, is_discrete = {"model": model, "compile_kwargs": mode}, "int" in x.dtype
    if is_discrete:
        steps = pmxs.CategoricalGibbs, pmxs.ChangePointGibbs
        check = functools.partial(check_discrete, values=count_of(x))
    else:
        steps, check = (pmxs.ConjugateGibbs, pmxs.PrecisionGibbs), check_continuous
    updates = [update for step in steps for update in built(step, **options)]
    for point, update in itertools.product(points, updates):
        check(update, logp, point, rng)
    options["initial_point"] = points[0]
    if is_discrete:  # the steps check their own marginals
        built(pick(steps, rng), integrate_out="a", **options)
    else:
        density = Target(ModelGraph(model, start, mode), [x]).program  # of the rejection steps
        moved = [scattered(points[0], [model.rvs_to_values[x].name], rng) for _ in range(4)]
        assert_same_differences([density(p)[0][0] for p in moved], [logp(p) for p in moved])
        check_nuts(model, logp, points[0], x, [], rng, mode)
        for update in built(pmxs.LatentGaussian, hyperparameters="a", **options)[:1]:
            if update._target.block.size:
                check_latent(update, logp, points[0], rng)
            else:
                check_marginal(update, model, points[0], rng)
    check_nuts(model, logp, points[0], model["a"], [x if is_discrete else model["z"]], rng, mode)
    return len(updates)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("PMX_GENERATED_MODELS", 48))))
@pytest.mark.long_after(6)
def test_steps_refuse_or_agree(seed, monkeypatch):
    # These models are too small for the rewrites that save work, unless those are forced.
    monkeypatch.setattr(
        code_motion, "WORTH_A_NODE", 1 if seed % 8 > 3 else code_motion.WORTH_A_NODE
    )
    monkeypatch.setattr(code_motion, "SAVING", 1)
    assert try_model(seed) or seed not in TAKEN


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("PMX_GENERATED_MODELS", 24))))
@pytest.mark.long_after(4)
def test_no_draw_is_impossible(seed):
    """Under `auto_steps`, whose pickled copies draw the same."""
    rng = np.random.default_rng(seed)
    model = generate(rng, CHECKED + CHILDREN[:: 1 if seed % 2 else 4])
    logp, start, values = logp_function(model), model.initial_point(), count_of(model["x"])
    free = [name for name in start if not name.startswith("child")]
    starts = [start, *(scattered(start, free, rng, values) for _ in range(30))]
    if (start := next((x for x in starts if np.isfinite(logp(x))), None)) is None:
        return
    with warnings.catch_warnings():  # these are the model's faults, and any other is ours
        warnings.filterwarnings("ignore", UNSOUND)
        steps = pmxs.auto_steps(model)
    try:
        draws = run_steps(steps, model, 60, start=start, tune=10)
    except ValueError as error:
        assert re.match(UNSOUND, str(error))
        return
    for i in range(60):
        assert logp({name: x[i] for name, x in draws.items()}) > -np.inf
    copies = cloudpickle.loads(cloudpickle.dumps(steps))
    np.testing.assert_equal(run_steps(copies, model, 60, start=start, tune=10), draws)
