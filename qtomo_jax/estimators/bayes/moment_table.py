"""The posterior moments of every outcome of a qubit on Cartesian axes, all at once.

The likelihood is a product over the axes. On the nested grid z varies with the outer angle alone
and y with the outer two, so the sums over the grid become three small matrix products.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import xlogy

from qtomo_jax.estimators.bayes.ball import prior_nodes
from qtomo_jax.priors.qubit import QubitPrior


def moment_table(
    prior: QubitPrior, shots: Sequence[int], radius: float, order: int
) -> Float[np.ndarray, "up_x up_y up_z 4 4"]:
    """The posterior mean of uuᵀ for u = (1, x, y, z), indexed by each axis's count of +1."""
    order = max(order, math.ceil(6 * math.sqrt(max(shots))))
    vectors, weights = prior_nodes(prior, order)
    grid = (-1, order, 1 if prior.pure else order)
    x, y, z = np.asarray(vectors, float).reshape(3, *grid)

    def powers(values: np.ndarray, total: int) -> np.ndarray:
        """likelihood × value^power, with axes (power, *values, count)."""
        up, mean = np.arange(total + 1), radius * values[..., None].clip(-1, 1)
        likelihood = np.exp(xlogy(up, 1 + mean) + xlogy(total - up, 1 - mean))
        return np.stack([likelihood * values[..., None] ** power for power in range(3)])

    weights = np.asarray(weights, float).reshape(grid)
    lines = np.stack(
        [(w[:, None] @ powers(x_a, shots[0]))[:, :, 0] for w, x_a in zip(weights, x, strict=True)],
        1,
    )
    along_y, along_z = powers(y[..., 0], shots[1]), powers(z[:, 0, 0], shots[2])
    table = np.empty((4, 4, *(total + 1 for total in shots)))
    for row, column in zip(*np.triu_indices(4), strict=True):
        _, of_x, of_y, of_z = np.bincount([row, column], minlength=4)
        planes = lines[of_x].swapaxes(1, 2) @ along_y[of_y]
        table[row, column] = table[column, row] = np.tensordot(planes, along_z[of_z], (0, 0))
    return np.moveaxis(table / table[0, 0], (0, 1), (-2, -1))
