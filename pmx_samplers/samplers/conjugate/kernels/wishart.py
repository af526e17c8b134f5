"""Wishart draws by Bartlett's decomposition.

Smith and Hocking (1972), Algorithm AS 53: Wishart variate generator, Applied Statistics 21,
341–345.
"""

import numpy as np

from pmx_samplers.jit.callback import run
from pmx_samplers.jit.native import generator, kernel


@kernel
def draw_wisharts(
    handle: np.ndarray,
    freedom: np.ndarray,
    spread: np.ndarray,
    values: np.ndarray,
    stream: np.ndarray,
) -> int:
    """Run the callback, then draw each Wishart(freedom, spread⁻¹). Returns one that fails, or −1.

    A row of `values` is the lower triangle of a draw's Cholesky factor, with logs on its diagonal.
    """
    run(handle)
    rng, size = generator(stream), spread.shape[1]
    upper, root = np.empty((size, size)), np.zeros((size, size))
    for n in range(freedom.size):
        if not (freedom[n] > size - 1 and _factor_upwards(spread[n], upper)):
            return n
        for i in range(size):  # with spread = UU′ the draw's factor is U′⁻¹A
            for j in range(i + 1):
                if i == j:
                    entry = np.sqrt(2.0 * rng.standard_gamma(0.5 * (freedom[n] - i)))
                else:
                    entry = rng.standard_normal()
                for k in range(j, i):
                    entry -= upper[k, i] * root[k, j]
                root[i, j] = entry / upper[i, i]
                values[n, i * (i + 1) // 2 + j] = np.log(root[i, j]) if i == j else root[i, j]
    return -1


@kernel
def _factor_upwards(matrix: np.ndarray, upper: np.ndarray) -> bool:
    """The upper triangle of U in matrix = UU′. False if there is none."""
    for j in range(len(matrix) - 1, -1, -1):
        for i in range(j, -1, -1):
            rest = matrix[i, j]
            for k in range(j + 1, len(matrix)):
                rest -= upper[i, k] * upper[j, k]
            if i == j and not 0.0 < rest < np.inf:
                return False
            upper[i, j] = np.sqrt(rest) if i == j else rest / upper[j, j]
    return True
