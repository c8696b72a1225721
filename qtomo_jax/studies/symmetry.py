"""The 48 symmetries of a qubit's Cartesian axes, which spare most of an enumeration's fits."""

import numpy as np
from jaxtyping import Bool, Float

from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.model.data import Data, replace
from qtomo_jax.states.bloch import to_coordinates


def fit_by_symmetry(
    data: Data, estimator: Estimator
) -> tuple[Float[np.ndarray, "outcomes 3"], Bool[np.ndarray, " outcomes"]]:
    """Bloch coordinates and convergence, from one fit for each class of outcomes."""
    shots, excess = data.counts[0].sum(-1), data.counts[..., 0] - data.counts[..., 1]
    sizes = np.abs(excess)
    # Axes may trade places only if they have the same shots.
    equal = (shots == shots[0]).all()
    order = np.argsort(sizes, axis=-1) if equal else np.broadcast_to(np.arange(3), sizes.shape)
    sizes = np.take_along_axis(sizes, order, -1)
    keys = np.ravel_multi_index(tuple(sizes.T.astype(int)), (shots + 1).astype(int))
    _, firsts, classes = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.stack([shots + sizes[firsts], shots - sizes[firsts]], -1) / 2
    fit = fit_quietly(replace(data, counts=counts), estimator)
    coordinates = np.empty(sizes.shape)
    np.put_along_axis(coordinates, order, to_coordinates(np.asarray(fit.rho))[classes], -1)
    converged = np.asarray(fit.status.code) == 0
    return coordinates * np.where(excess < 0, -1, 1), converged[classes]
