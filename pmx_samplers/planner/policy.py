"""The one table of policy. docs/automatic.md says what it rests on.

A plan's cost for an effective draw is (`DRAW_COST` + the arithmetic of its steps) × its delay,
which is an estimate of the autocorrelation time. Costs are in the unit of `core.cost`.
"""

DELAYS = {
    # Between two variables that are drawn in turn.
    "location and scale": 2,  # or any two parameters of a continuous child
    "loadings and scores": 4,
    "prior of labels": 10,
    "weights of many": 300,  # and their labels: an empty component stays so
    "tied labels": 10,
    "one parameter": 30,  # of one child, as coefficients are
    "funnel": 30,  # one is in the prior of the other
    "local scales": 8,  # a scale for each element
    "global scale": 200,  # and the effects that have those
    "labels": 30,  # and the parameters of their components
    "choice": 30,  # a change point or an indicator, and the parameters that hold it in place
    # Within one step. Several of these multiply.
    "trajectory": 2.5,
    "trajectory in a funnel": 4,
    "three funnels": 2,
    "discontinuity": 7,
    "modes": 4,
    "many components": 8,
    "one at a time": 2,
    "sub-blocks": 2,
    "counts": 12,
    "counts in several sweeps": 4,
    "windows": 20,
    "approximation": 4,
    "proposals of scales": 3,
    "elementwise": 2,
    "scales of elements": 7,
    "hyperparameter": 1.2,
    "no exact step": 10_000,
}

DRAW_COST = 40_000
"""PyMC's loop, and the wait that nobody notices: however quick, a run has only so many draws."""

GRADIENT_OVERHEAD = {"nutpie": 600, "pymc": 6000}
"""Of each gradient in a plain `pm.sample`."""

MARGIN, MARGIN_IF_GENERIC = 1.25, 3.0
"""By how much a plan has to beat plain `pm.sample`, unless a trial of it all decides; and if it
uses no structure, to beat nutpie."""

MOST_SLOWING = 3.0
"""The delay that it may have, over that of NUTS: a run has to be right, however cheap it is."""

TRIAL_BUDGET, TRIAL_SWEEPS = 1e8, (3, 300)
"""The arithmetic in which a step may show its errors; its sweeps, and if it draws a whole part."""

NEAR_TIE, TRIAL_MARGIN = 0.01, 3.0
"""A trial measures an approximation if the next best plan would win below this ESS for a draw. To
beat NUTS, or with scales of elements, it has to show so many times that: a short run overrates a
chain that mixes badly."""

TRIAL_MIXING, TRIAL_ERROR, TRIAL_DRAWS = (0.04, 0.6), 0.15, (100, 550)
"""The least and the most that it has to show; the error of a short run; the short and the long."""
