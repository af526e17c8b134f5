"""The step for conjugate priors."""

from pmx_samplers.core.move import Move
from pmx_samplers.graph.model import ModelGraph
from pmx_samplers.samplers.base import ExactStep
from pmx_samplers.samplers.conjugate.choice import independent_runs
from pmx_samplers.samplers.conjugate.move import ConjugateMove
from pmx_samplers.samplers.conjugate.wishart import WishartConditional, WishartMove
from pmx_samplers.samplers.gaussian.analysis import GaussianConditional
from pmx_samplers.samplers.gaussian.move import GaussianMove


class ConjugateGibbs(ExactStep):
    """Draw variables with conjugate priors from their closed-form full conditionals.

    ========================  ==============================================================
    prior                     parameter of each child
    ========================  ==============================================================
    Gamma, Exponential        a Poisson, exponential or gamma rate; a normal precision
    InverseGamma              a normal variance; an exponential or gamma scale
    Beta, Uniform(0, 1)       p of a Bernoulli, binomial, negative binomial or geometric
    Normal, Flat              a normal mean
    Dirichlet                 p of a categorical or multinomial
    StickBreakingWeights      the same
    Wishart                   the precision of a multivariate normal
    ========================  ==============================================================

    The variable may reach its children through scale factors (affine maps for a mean), switches,
    masks, and fixed or random indices. The children may be observed or latent.

    Parameters
    ----------
    vars
        Variables of any shape, or their names. They are drawn one after the other.
    model, rng, initial_point, compile_kwargs, blocked
        As for PyMC's own steps.

    Raises
    ------
    UnsupportedModelError
        If a prior, a transform, a child or a Potential breaks conjugacy.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 2, 1)
    ...     y = pm.Poisson("y", rate, observed=[3, 7, 4])
    ...     idata = pm.sample(step=ConjugateGibbs(rate), chains=1, progressbar=False)
    >>> round(float(idata.posterior["rate"].mean()))  # of Gamma(2 + 14, 1 + 3)
    4
    """

    name = "conjugate_gibbs"

    def _build(self, graph: ModelGraph) -> list[Move]:
        moves: list[Move] = []
        for conditional in independent_runs(graph, self._rvs):
            if isinstance(conditional, GaussianConditional):
                moves.append(GaussianMove(graph, conditional, self._random))
            elif isinstance(conditional, WishartConditional):
                moves.append(WishartMove(graph, conditional, self._random))
            else:
                moves.append(ConjugateMove(graph, conditional, self._random))
        return moves
