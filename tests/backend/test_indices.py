"""An index gives what it does in NumPy, or an IndexError. Set PMX_INDICES for a long run."""

import os

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor import sparse
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

import pmx_samplers as pmxs
from pmx_samplers.backend.program import Program
from pmx_samplers.core.move import explained
from pmx_samplers.graph.model import ModelGraph

FAR = [10**9, -(10**9), 2**62, -(2**63)]


class Indices:
    """Random entries of an index, each in NumPy and in a model whose `point` gives its value."""

    def __init__(self, seed):
        self.rng, self.point = np.random.default_rng(seed), {}

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def variable(self, value):
        """The prior is no promise, since a step may be handed any point."""
        self.point[name := f"x{len(self.point)}"] = value
        prior = pm.Normal if value.dtype.kind == "f" else pm.Bernoulli
        return prior(name, 0.5, shape=value.shape)

    def entry(self, length):
        if self.rng.random() < 0.25:
            part = slice(*(self.pick([None, 1, -1, 2, 9, -9]) for _ in range(3)))
            return part, part
        if self.rng.random() < 0.1:
            mask = self.rng.random(length + self.pick([0, 0, 0, 1, -1])) < 0.7
            return mask, mask
        value = np.array(self.rng.integers(-length, length, self.pick([(), (2,), (9,), (3, 1)])))
        if self.rng.random() < 0.3:
            value.flat[self.rng.integers(value.size)] = self.pick([length, -length - 1, *FAR])
        spelling = self.rng.integers(5)
        if spelling == 0 or (spelling == 1 and not fits(value)):
            return value, pt.constant(value)
        if spelling == 1:
            return value, pm.Data(f"data{self.rng.integers(10**9)}", value)
        if spelling == 2:
            return value, self.variable(value)
        if spelling == 3:
            dtype = self.pick(["int8", "uint8", "uint32"])
            return value.astype(dtype), self.variable(value).astype(dtype)
        real = np.where(fits(value), value, np.nan)  # which a clip does not bring in bounds
        clipped = pt.clip(self.variable(real), -length - 1, length).astype("int64")
        return np.where(fits(value), value, FAR[-1]), clipped


def fits(value):
    return np.all((value > -1000) & (value < 1000))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("PMX_INDICES", 150))))
@pytest.mark.long_after(40)
def test_random_reads_and_writes(seed):
    indices = Indices(seed)
    shape, kind = (
        indices.pick([(3,), (20,), (200,), (4, 3), (2, 4, 3)]),
        indices.pick(["get", "set", "inc"]),
    )
    array = indices.rng.normal(size=shape)
    with pm.Model() as model:
        x, new = indices.variable(array.copy()), indices.variable(np.array(0.5))
        count = indices.rng.integers(1, len(shape) + 1)
        plain, symbolic = zip(*map(indices.entry, shape[:count]), strict=True)

    def compiled():
        source = x if seed % 2 or kind == "get" else pt.as_tensor(array)
        result = source[symbolic] if kind == "get" else getattr(source[symbolic], kind)(new)
        graph = ModelGraph(model)
        [result] = graph.expressions([result])
        program = Program(graph, [[result.sum()], [(result**2).sum()]])
        with explained(program):
            return np.concatenate(program(indices.point))

    expected = array.copy()
    try:
        if kind == "get":
            expected = array[plain]
        elif kind == "set":
            expected[plain] = 0.5
        else:
            np.add.at(expected, plain, 0.5)
    except IndexError:
        with pytest.raises(
            (IndexError, ValueError)
        ):  # PyTensor's, for shapes that do not broadcast
            compiled()
    else:
        if array[plain].size:  # else NumPy does not look at the indices
            np.testing.assert_allclose(compiled(), [expected.sum(), (expected**2).sum()])


def test_a_constant_index_that_is_written_to():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        pm.Normal("y", pt.zeros(3)[np.array([0, 1, 10**9])].inc(x), observed=np.ones(3))
        for step in (pmxs.RatioOfUniforms, pmxs.CompiledNUTS, pmxs.PrecisionGibbs):
            with pytest.raises(IndexError):
                step(x)


def scanned(step):
    return lambda x, k: pytensor.scan(step, pt.arange(2), pt.zeros(()), [x, k])[0][-1]


def batched(x, k):
    return pt.vectorize(lambda a, i: a[i], "(n),(m)->(m)")(pt.stack([x, 2 * x]), pt.stack([k, k]))


INNER = {
    "read in a scan": (scanned(lambda i, total, x, k: total + x[k * i].sum()), 1),
    "written in a scan": (scanned(lambda i, total, x, k: total + x[k * i].inc(1).sum()), 10),
    "in a batch": (batched, 3),
}


@pytest.mark.parametrize(("expression", "value"), INNER.values(), ids=INNER)
@pytest.mark.long
def test_an_index_inside_another_op(expression, value):
    with pm.Model() as model:
        result = expression(pm.Normal("x", shape=3), pm.Bernoulli("k", 0.5, shape=2)).sum()
    graph, x = ModelGraph(model), np.arange(3.0)
    program = Program(graph, [graph.expressions([result])])
    assert program({"x": x, "k": [0, 1]})[0] == value
    with pytest.raises(IndexError), explained(program):
        program({"x": x, "k": [0, 10**10]})


@pytest.mark.long
def test_a_scan_with_more_steps_than_its_sequence_has():
    with pm.Model() as model:
        x, n = pm.Normal("x", shape=3), pm.Poisson("n", 3)
        sums = pytensor.scan(lambda v, total: total / 2 + v, x, pt.zeros(()), n_steps=n)[0]
    graph = ModelGraph(model)
    program = Program(graph, [graph.expressions([sums[-1]])])
    assert program({"x": np.ones(3), "n": 3})[0] == 1.75
    with pytest.raises(IndexError), explained(program):
        program({"x": np.ones(3), "n": 10**7})


def test_a_sparse_matrix_with_a_column_out_of_bounds():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        matrix = sparse.CSR(x, np.int32([0, 1, 10**9]), np.arange(4, dtype="int32"), [3, 3])
        pm.Normal("y", sparse.structured_dot(matrix, pt.ones((3, 1))).sum(), observed=1.0)
        with pytest.raises(IndexError):
            pmxs.RatioOfUniforms(x)


def test_a_value_outside_the_support_in_a_later_point():
    with pm.Model() as model:
        k, rates = pm.DiscreteUniform("k", 0, 2, shape=2), pm.Gamma("rates", 2, 1, shape=3)
        pm.Poisson("y", rates[k], observed=[1, 2])
        steps = pmxs.CategoricalGibbs(k), pmxs.ConjugateGibbs(rates), pmxs.CompiledNUTS(rates)
    for step in steps:
        point, _ = step.step(model.initial_point())
        with pytest.raises((IndexError, ValueError), match=r"support|out of bounds"):
            step.step(point | {"k": np.array([0, 10**9])})


@pytest.mark.long
def test_an_op_whose_result_is_larger_than_it_declares():
    import numba
    from pytensor.link.numba.dispatch import numba_funcify

    class Grows(Op):
        def make_node(self, x):
            return Apply(self, [x], [pt.tensor(shape=(2,))])

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.full(2 if inputs[0] < 5 else 10**7, inputs[0])

    @numba_funcify.register(Grows)
    def _(op, **_):
        return numba.njit(lambda x: np.full(2 if x.item() < 5 else 10**7, x.item()))

    with pm.Model() as model:
        result = Grows()(pm.Normal("x"))
    graph = ModelGraph(model)
    program = Program(graph, [graph.expressions([result])])
    assert program({"x": 1.0})[0].tolist() == [1, 1]
    with pytest.raises((RuntimeError, ValueError)), explained(program):
        program({"x": 6.0})
