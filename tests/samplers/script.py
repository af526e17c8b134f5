"""A user's script. It prints each way to start a process that gives the draws of `cores=1`.

One model holds every case of the contract and all that is defined here, since starting a process
costs seconds.
"""

import runpy
import sys
from multiprocessing import get_all_start_methods
from pathlib import Path
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.random.basic import BernoulliRV
from pytensor.tensor.random.op import RandomVariable

import pmx_samplers as pmxs


class PeakRV(RandomVariable):
    name, signature, dtype = "peak", "()->()", "floatX"


class Peak(pm.distributions.continuous.PositiveContinuous):
    rv_op = PeakRV()

    @classmethod
    def dist(cls, centre, **options):
        return super().dist([pt.as_tensor(centre)], **options)

    def support_point(rv, size, centre):
        return pt.ones_like(centre)

    def logp(value, centre):
        return -abs(value - centre)


class CountRV(BernoulliRV):
    pass


class Count(pm.Bernoulli):
    rv_op = CountRV()

    def support_point(rv, size, p):
        return pt.ones_like(p, dtype=rv.dtype)

    def logp(value, p):
        return pm.logp(pm.Binomial.dist(5, p), value)


class Root(pm.distributions.transforms.Transform):
    name = "root"

    def forward(self, value, *inputs):
        return pt.arcsinh(value)

    def backward(self, value, *inputs):
        return pt.sinh(value)

    def log_jac_det(self, value, *inputs):
        return pt.log(pt.cosh(value))


class Twice(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(2 * inputs[0])


def shifted(mean, size):
    return pm.Normal.dist(size=size) + mean


def custom_logp():
    k = pm.Bernoulli("k", 0.5)
    pm.CustomDist("y", k, logp=lambda v, m: -0.5 * (v - m) ** 2, observed=[0.5, 1.2])
    pm.CustomDist("z", pm.CustomDist("x", k, dist=shifted), dist=shifted, observed=0.3)


def subclasses():
    centre = Peak("x", Count("k", 0.4) + 1.0)
    pm.CustomDist("y", centre, logp=lambda v, m: pm.logp(Peak.dist(m), v), observed=[0.5, 1.2])


def transforms_and_ops():
    x = pm.Normal("x", transform=Root())
    pm.Normal("y", Twice()(x) + pm.Bernoulli("k", 0.5), observed=1.0)


def gaps_and_forecasts():
    k = pm.Bernoulli("k", 0.5)
    pm.LogNormal("y", k, 1, observed=[0.5, np.nan])
    pm.Beta("share", 1 + k, 2), pm.Uniform("bounded", 0, 1 + k), pm.HalfNormal("size", 1 + k)


if __name__ == "__main__":
    folder = Path(__file__).parent
    sys.modules["tests"] = ModuleType("tests")  # some libraries install a package of that name
    sys.modules["tests"].__path__ = [str(folder.parent)]
    contract, steps = runpy.run_path(str(folder / "test_contract.py")), []
    with pm.Model() as model:
        for name, case in contract["CASES"].items():
            with pm.Model(name):
                steps.append(case(case.build(contract["Y"], np.arange(10))))
        for build in (custom_logp, subclasses, transforms_and_ops, gaps_and_forecasts):
            with pm.Model(build.__name__) as part:
                build()
                steps += (own := pmxs.auto_steps())
            assert {x for step in own for x in step.vars} == set(part.value_vars)

    def draws(**options):
        return contract["sample"](model, steps, tune=10, draws=30, chains=2, **options).posterior

    serial = draws()
    assert not np.array_equal(*serial["nuts::x"].values) and serial["subclasses::k"].max() > 1
    for method in get_all_start_methods():
        for name, parallel in draws(cores=2, mp_ctx=method).items():
            # A jump's fit has a numerical Hessian, which magnifies any difference in a last bit.
            rounding = 0 if name in [f"{case}::x" for case in contract["CASES"]] else 1e-7
            np.testing.assert_allclose(parallel, serial[name], rounding, err_msg=name)
        print(method)
