"""Small models of tied integers. Each returns the values that its variables can have."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from discrete_gallery import GROUP, MENDEL, holds

NOISE = np.random.default_rng(0).normal(size=(8, 8))


def leaning(count, values):
    """Labels with weights of their own, so that no symmetry hides an error."""
    return pm.Categorical("z", logit_p=NOISE[:count, :values])


def ring():
    z = leaning(5, 3)
    pm.Potential("ring", 1.5 * pt.eq(z, pt.roll(z, 1)))
    return {"z": range(3)}


def tree_in_any_order():
    z = leaning(7, 2)
    pm.Normal("y", z[[3, 3, 6, 6, 0, 0]] - z[[6, 0, 1, 5, 2, 4]], 0.6, observed=NOISE[0, :6])
    return {"z": range(2)}


def third_order():
    z = leaning(8, 2)
    pm.Normal("y", z[3:] - z[2:-1] + z[1:-2] * z[:-3], 0.5, observed=NOISE[1, :5])
    return {"z": range(2)}


def ends_of_a_chain():
    z = leaning(6, 3)
    holds("rises", (z[1:] >= z[:-1]) & (z[1:] <= z[:-1] + 1))
    holds("ends", pt.eq(z[0], 0) & pt.eq(z[-1], 2))
    return {"z": range(3)}


def parents_of_o_and_ab():
    parents = pm.DiscreteUniform("parents", 0, 5, shape=2)
    children = pm.Categorical("children", pt.as_tensor(MENDEL)[parents[0], parents[1]], shape=2)
    pm.Categorical("groups", pt.as_tensor(np.eye(4)[GROUP])[children], observed=[0, 3])
    return {"parents": range(6), "children": range(6)}


def unequal_supports():
    n = pm.DiscreteUniform("n", 1, 4)
    z = pm.Binomial("z", n, 0.4, shape=2)
    pm.Normal("y", z[0] * pm.Bernoulli("b", 0.3) + z[1], 0.4, observed=2.2)
    return {"n": range(1, 5), "z": range(5), "b": range(2)}


ELIMINATED = [
    ring,
    tree_in_any_order,
    third_order,
    ends_of_a_chain,
    parents_of_o_and_ab,
    unequal_supports,
]


def exact_total():
    holds("total", pt.eq(leaning(5, 4).sum(), 11))
    return {"z": range(4)}


def measured_total():
    pm.Normal("y", leaning(5, 4).mean(), 0.08, observed=2.1)
    return {"z": range(4)}


def weighted_total():
    holds("total", pt.eq(leaning(5, 4) @ np.array([1, 2, 3, 5, 2]), 17))
    return {"z": range(4)}


def total_beside_a_chain():
    z = leaning(6, 3)
    holds("total", pt.eq(z.sum(), 7))
    pm.Potential("smooth", -0.7 * abs(z[1:] - z[:-1]))
    return {"z": range(3)}


def margins():
    z = pm.Poisson("z", np.exp(NOISE[:2, :3]))
    holds("margins", pt.eq(z.sum(1), [3, 4]).all() & pt.eq(z.sum(0), [2, 3, 2]).all())
    return {"z": range(4)}


def margins_without_a_diagonal():
    z = pm.Binomial("z", 3 * (1 - np.eye(3, dtype=int)), 0.4)
    holds("rows", pt.eq(z.sum(1), 3))
    holds("columns", pt.eq(z.sum(0), 3))
    return {"z": [range(1 if i % 4 == 0 else 4) for i in range(9)]}


def exact_rows_and_noisy_columns():
    z = pm.Poisson("z", np.exp(NOISE[:2, :3]))
    holds("rows", pt.eq(z.sum(1), [3, 2]))
    pm.Normal("columns", z.sum(0), observed=[1.0, 2.5, 1.0])
    return {"z": range(4)}


def counts_of_trials():
    z = pm.Multinomial("z", [3, 2], [0.2, 0.5, 0.3])
    pm.Normal("y", z, observed=NOISE[:2, :3] + 1)
    return {"z": range(4)}


def total_of_several_variables():
    a, b = pm.Poisson("a", 2), pm.NegativeBinomial("b", mu=3, alpha=2, shape=2)
    pm.DiracDelta("y", a + b.sum(), observed=6)
    return {"a": range(7), "b": range(7)}


def different(z):
    one, other = np.triu_indices(z.type.shape[0], 1)
    return pt.neq(z[one], z[other]), z[one]


def permutation():
    holds("different", different(leaning(5, 5))[0])
    return {"z": range(5)}


def injection_by_sorting():
    holds("different", pt.all(pt.diff(pt.sort(leaning(4, 6))) > 0))
    return {"z": range(6)}


def derangement():
    holds("different", different(pm.Categorical("z", (1 - np.eye(3)) / 2))[0])
    return {"z": range(3)}


def partial_matching():
    are_different, first = different(leaning(4, 5))
    holds("different", are_different | pt.eq(first, 0))
    return {"z": range(5)}


def sizes_of_groups():
    holds("sizes", pt.eq(pt.eq(leaning(6, 3)[:, None], np.arange(3)).sum(0), [1, 2, 3]))
    return {"z": range(3)}


def parity():
    holds("even", pt.eq(leaning(7, 2).sum() % 2, 0))
    return {"z": range(2)}


def product():
    z = leaning(4, 4) + 1
    holds("product", pt.eq(z[0] * z[1] * z[2] + z[3], 9))
    return {"z": range(4)}


KEPT = [
    *(exact_total, permutation, margins, measured_total, weighted_total, total_beside_a_chain),
    *(margins_without_a_diagonal, exact_rows_and_noisy_columns, counts_of_trials),
    *(total_of_several_variables, injection_by_sorting, derangement, partial_matching),
    *(sizes_of_groups, parity, product),
]
