"""Integers that are tied together or share conjugate parameters: mixing, growth, and two races."""

import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import discrete_gallery as gallery
import numpy as np
import pymc as pm
from harness import Figure, Row, benchmark, in_turn
from measures import QUIET, peak_megabytes, per_draw, seconds
from yardsticks import DRAWS, TUNE, Draws, against_hand, automatic, race, topics

import pmx_samplers as pmxs


@benchmark
def tied_mixing() -> Iterator[Row]:
    for name in ("switching_autoregression", "second_order_chain", "pedigree"):
        model = gallery.MODELS[name]()
        yield per_draw(name, model, 0.3, 1000, var_names=[rv.name for rv in model.free_RVs])
    for name in ("total", "table", "matching"):
        yield per_draw(name, gallery.MODELS[name](), 0.1, 2000, var_names=["z"])
    yield per_draw("the galaxies' clusters", gallery.galaxies(), 0.1, 2000, var_names=["clusters"])


def tuned_sweep(model: pm.Model) -> Any:
    step, point = pmxs.CategoricalGibbs("z", model=model), model.initial_point()
    step.setup_chain(np.random.default_rng(0), 200, 0)
    for _ in range(200):
        point, _ = step.step(point)
    step.stop_tuning()
    return seconds(partial(step.step, point))


@benchmark
def tied_growth() -> Iterator[Row]:
    for name, small, at_most in (("total", 1000, 15), ("table", 400, 15), ("matching", 40, 150)):
        sweeps = (tuned_sweep(gallery.MODELS[name](n)) for n in (small, 10 * small))
        one, other = in_turn("s", *sweeps)
        yield Row(
            f"{name}: a sweep of {10 * small:,}, over {small:,}",
            other / one,
            other,
            at_most=at_most,
        )


def large_corpus() -> tuple[float, float]:
    with gallery.topics(5000, 100, 20, 5000):
        found = pm.sample(
            5, tune=95, step=pmxs.auto_steps(), chains=1, var_names=["topics"], **QUIET
        )
    return found.posterior.attrs["sampling_time"] / 100, peak_megabytes()


@benchmark
def topic_model() -> Iterator[Row]:
    yield from against_hand("ten topics in 20,000 words", topics)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        sweep, megabytes = pool.submit(large_corpus).result()
    yield Row("20 topics in 500,000 words: a sweep", Figure([sweep], "s"))
    yield Row("  the whole process", Figure([megabytes], "MB"), at_most=1000)


def _dump(values: Mapping[str, Any]) -> str:
    lines = []
    for name, x in values.items():
        numbers = ", ".join(map(repr, np.ravel(x, order="F").tolist()))
        shape = ", ".join(map(str, np.shape(x)))
        value = f"structure(c({numbers}), .Dim = c({shape}))" if np.ndim(x) > 1 else f"c({numbers})"
        lines.append(f'"{name}" <- {value}\n')
    return "".join(lines)


def jags(
    code: str,
    data: Mapping[str, Any],
    start: Mapping[str, Any],
    shapes: Mapping[str, tuple],
    seed: int,
) -> tuple[Draws, float]:
    """Two chains. The seconds leave out compiling and writing the draws."""
    chains, taken = [], 0.0
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("model").write_text(f"model {{{code}}}")
        (folder / "data").write_text(_dump(data))
        begin = 'model in "model"\ndata in "data"\ncompile\nparameters in "start"\ninitialize\n'
        sample = (
            f"update {TUNE}\n" + "".join(f"monitor {x}\n" for x in shapes) + f"update {DRAWS}\n"
        )
        for chain in range(2):
            generator = (
                f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {2 * seed + chain + 1}\n'
            )
            (folder / "start").write_text(_dump(start) + generator)
            for sign, script in (
                (-1, begin),
                (1, begin + sample),
                (0, begin + sample + "coda *\n"),
            ):
                (folder / "script").write_text(script)
                before = time.perf_counter()
                subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
                taken += sign * (time.perf_counter() - before)
            names = re.findall(r"^\w+", (folder / "CODAindex.txt").read_text(), re.MULTILINE)
            values = np.loadtxt(folder / "CODAchain1.txt", usecols=1).reshape(len(names), DRAWS)
            chains.append(
                {
                    x: values[np.equal(names, x)].T.reshape(DRAWS, *shape, order="F")
                    for x, shape in shapes.items()
                }
            )
    return {name: np.array([x[name] for x in chains]) for name in shapes}, taken


def pedigree_race() -> Iterator[Row]:
    """JAGS is given the true genotypes, since it finds no start itself."""
    parents, groups, genotypes = gallery.family()
    code = """
        alleles ~ ddirch(c(1, 1, 1))
        for (g in 1:6) { founder[g] <- prod(alleles[A[g, ]]) * (2 - (A[g, 1] == A[g, 2])) }
        for (i in founders) { z[i] ~ dcat(founder) }
        for (i in children) { z[i] ~ dcat(mendel[z[parents[i, 1]], z[parents[i, 2]], ]) }
        for (i in 1:length(tested)) { group[i] ~ dcat(shown[z[tested[i]], ]) }"""
    places = {"founders": parents[:, 0] < 0, "children": parents[:, 0] >= 0, "tested": groups >= 0}
    data = {name: np.flatnonzero(x) + 1 for name, x in places.items()}
    data |= {"A": gallery.ALLELES + 1, "parents": parents + 1, "group": groups[groups >= 0] + 1}
    data |= {"mendel": gallery.MENDEL, "shown": np.eye(4)[gallery.GROUP]}
    peer = partial(jags, code, data, {"z": genotypes + 1}, {"alleles": (3,), "z": (500,)})
    ours = automatic(gallery.pedigree(), ["alleles", "z"])

    def watched(draws: Draws) -> list[np.ndarray]:
        return [draws["alleles"], (draws["z"] == draws["z"].min()).sum(-1)]

    return race("a pedigree of 500; JAGS", ours, peer, watched, 1)


def corpus_race() -> Iterator[Row]:
    document, word = gallery.corpus(60, 50, 4, 100)
    code = """
        for (d in 1:60) { shares[d, 1:4] ~ ddirch(rep(0.2, 4)) }
        for (k in 1:4) { topics[k, 1:100] ~ ddirch(rep(0.1, 100)) }
        for (i in 1:length(word)) { z[i] ~ dcat(shares[document[i], ]) }
        for (i in 1:length(word)) { word[i] ~ dcat(topics[z[i], ]) }"""
    data, shapes = (
        {"document": document + 1, "word": word + 1},
        {"shares": (60, 4), "topics": (4, 100)},
    )
    start = {"z": np.random.default_rng(0).integers(1, 5, word.size)}
    ours = automatic(gallery.topics(60, 50, 4, 100), list(shapes))
    return race(
        "four topics in 3,000 words; JAGS",
        ours,
        partial(jags, code, data, start, shapes),
        topics.watched,
        1,
    )


def classes_race() -> Iterator[Row]:
    code = """
        w ~ ddirch(c(1, 1, 1))
        for (k in 1:3) { for (j in 1:10) { p[k, j] ~ dbeta(1, 1) } }
        for (i in 1:1000) { z[i] ~ dcat(w); for (j in 1:10) { y[i, j] ~ dbern(p[z[i], j]) } }"""
    start, shapes = {"z": np.random.default_rng(0).integers(1, 4, 1000)}, {"w": (3,), "p": (3, 10)}
    peer = partial(jags, code, {"y": gallery.answers()}, start, shapes)

    def watched(draws: Draws) -> list[np.ndarray]:
        return [np.sort(draws["w"]), (draws["p"] ** 2).sum(-2)]

    return race(
        "three classes of 1,000 people; JAGS",
        automatic(gallery.latent_classes(), list(shapes)),
        peer,
        watched,
        1,
    )


@benchmark
def against_jags() -> Iterator[Row]:
    if not shutil.which("jags"):
        print("skipped: JAGS is not installed (conda-forge and Debian have it)")
        return
    for one in (pedigree_race, corpus_race, classes_race):
        yield from one()
