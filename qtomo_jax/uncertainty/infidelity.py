"""The infidelity to expect of an efficient estimator at many shots (Struchalin et al. 2018)."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import comb

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_dimension, check_entries, check_rank
from qtomo_jax.measurements.base import Measurement, check_of_states
from qtomo_jax.model.fisher import Linearised
from qtomo_jax.model.simulation import per_setting
from qtomo_jax.numerics.arrays import Numeric, constant, non_negative, numeric, or_one
from qtomo_jax.numerics.formatting import describe
from qtomo_jax.numerics.hermitian import (
    Elementwise,
    drop_rounding,
    inner,
    on_positive,
    trace_function,
)
from qtomo_jax.numerics.linalg import eigh, eigvalsh, whitener
from qtomo_jax.numerics.packed import dagger, trace, unpack
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import Rho, State, measurable

# Abate and Whitt's inversion of a Laplace transform: an error of about exp(−damping).
_DAMPING, _AVERAGED_TERMS = 18.4, 11


class Infidelity(eqx.Module):
    """The distribution of the infidelity 1 − F, as `predicted_infidelity` returns it.

    It is that of Σ weight · ξ², for independent standard normal ξ. It has a `mean` and a
    `deviation`.

    Attributes:
        weights: Shape (..., parameters).

    >>> import numpy as np, qtomo_jax as qtomo
    >>> measurement = qtomo.measurements.pauli(1)
    >>> found = qtomo.uncertainty.predicted_infidelity(measurement, np.eye(2) / 2, 100)
    >>> round(float(found.cdf(0.02)), 3)
    0.954
    """

    weights: Float[Array, "*batch parameters"]
    # Of the weights and of their squares. These have second derivatives where weights are equal.
    _sums: Float[Array, "*batch 2"] | None = None

    @property
    def mean(self) -> Float[Array, "*batch"]:
        return self._sum(1)

    @property
    def deviation(self) -> Float[Array, "*batch"]:
        return jnp.sqrt(2 * self._sum(2))

    def _sum(self, power: int) -> Float[Array, "*batch"]:
        return (self.weights**power).sum(-1) if self._sums is None else self._sums[..., power - 1]

    def cdf(self, infidelity: ArrayLike | list) -> Float[np.ndarray, "..."]:
        """The cumulative distribution. JAX cannot trace it.

        Args:
            infidelity: One value or an array, which broadcasts with the batch.

        Returns:
            The probability of at most that infidelity.
        """
        weights = np.asarray(self.weights, float)[..., None, :]
        limit = numeric("infidelity", infidelity, real=True).clip(1e-100)[..., None]
        orders = np.arange(30 + _AVERAGED_TERMS + 4 * int(weights.shape[-1] ** 0.5))
        places = _DAMPING / 2 + 1j * np.pi * orders
        with np.errstate(invalid="ignore"):  # an infinite weight
            logs = np.log1p(2 * weights * (places / limit)[..., None]).sum(-1)
            terms = np.nan_to_num((np.exp(-logs / 2) / places).real) * (-1) ** orders
        sums = (terms.cumsum(-1) - terms[..., :1] / 2)[..., -_AVERAGED_TERMS - 1 :]
        smoothing = comb(_AVERAGED_TERMS, np.arange(_AVERAGED_TERMS + 1)) / 2**_AVERAGED_TERMS
        return (np.exp(_DAMPING / 2) * sums @ smoothing).clip(0, 1)

    def __repr__(self) -> str:
        return describe("Infidelity", self.mean, self.deviation)


@follows_placement
def predicted_infidelity(
    measurement: Measurement, rho: State, shots: ArrayLike | list, *, rank: int | None = None
) -> Infidelity:
    """The infidelity that an experiment will have, in the limit of many shots.

    It follows from the Fisher matrix of the state's purification. An outcome of probability zero is
    taken to add nothing.

    Args:
        measurement: What is measured. If it is incomplete, the result is infinite.
        rho: The true state, or a batch.
        shots: One number for all settings, or one for each.
        rank: That of the estimator; by default the state's own. With a higher one there is no 1/N
            law, and the result is infinite.

    Returns:
        An `Infidelity`, with its `mean`, `deviation` and `cdf`.

    >>> from qtomo_jax.measurements import pauli
    >>> round(float(predicted_infidelity(pauli(1), np.eye(2) / 2, 100).mean), 6)
    0.0075
    """
    check_of_states(measurement, "predicted_infidelity")
    matrix = measurable(rho, measurement.dim, "rho", positive=True)
    rank = _checked_rank(matrix, rank)
    dim = measurement.dim
    check_entries("the probabilities' gradients", *measurement.shape, rank * (2 * dim - rank))
    return Infidelity(*_weights(measurement, matrix, per_setting(shots, measurement), rank))


def _checked_rank(states: Numeric, rank: int | None) -> int:
    ranks = None if is_traced(states) else (np.linalg.eigvalsh(states) > epsilon() ** 0.5).sum(-1)
    if rank is None:
        if ranks is None or np.ptp(ranks):
            raise InputError("rank: the states are traced or differ in rank, so it must be given")
        return int(ranks.max())
    rank = check_rank(rank, states.shape[-1])
    if ranks is not None and rank < ranks.max():
        raise InputError(
            f"rank: the state has rank {ranks.max()}, so a fit of rank {rank} is biased"
        )
    return rank


def gill_massar(
    dim: int, total: ArrayLike | list, *, rank: int | None = None
) -> Float[Array | np.ndarray, "..."]:
    """The least mean infidelity from `total` copies measured one at a time (Gill and Massar 2000).

    For pure states, `rank=1`, it is (d − 1)/N. At full rank, the default, it is
    (d² − 1)(d + 1)/4N.

    Args:
        dim: The dimension d.
        total: The number of copies N, or an array of them.
        rank: The rank of the state; by default d.

    Returns:
        The bound on the mean infidelity, with the shape of `total`.

    >>> float(gill_massar(9, 1, rank=1)), float(gill_massar(9, 1))
    (8.0, 200.0)
    """
    dim = check_dimension(dim)
    rank = dim if rank is None else check_rank(rank, dim)
    return (2 * rank * dim - rank**2 - 1) ** 2 / (4 * (dim - 1) * non_negative("total", total))


@compiled
def _weights(measurement: Measurement, states: Rho, shots: Array, rank: int) -> tuple[Array, Array]:
    dim = measurement.dim
    support = np.arange(dim) >= dim - rank
    rows, columns = np.nonzero(support[:, None] | support)

    def one(rho: Rho) -> tuple[Array, Array]:
        # The eigenbasis only labels the directions, so it needs no derivative.
        values, vectors = eigh(constant(rho))
        values = drop_rounding(values).clip(0)
        pairs = values[rows] + values[columns]
        scales = on_positive(jnp.sqrt)(2 * pairs) / or_one(pairs)

        def generator(place: Array) -> Rho:
            """The H that moves a purification by Hψ: here, orthonormal steps that change ρ."""
            step = unpack(jnp.zeros((dim, dim)).at[rows, columns].set(scales * place))
            return vectors @ step @ dagger(vectors)

        def change(place: Array) -> Rho:
            return generator(place) @ rho + rho @ generator(place)

        def chart(place: Array) -> Rho:
            return (moved := rho + change(place)) / trace(moved)

        # As ρ moves the steps cease to be orthonormal, and their Gram matrix makes up for that.
        origin = jnp.zeros(len(rows))
        gram = jax.hessian(lambda x: inner(generator(x), change(x)) / 4)(origin)
        whitening = whitener(gram + jnp.diag(pairs == 0))
        linearised = Linearised.of(measurement, lambda x: chart(x @ whitening), origin)
        information = linearised.information(jnp.broadcast_to(shots, measurement.shape[:1]), True)
        spectrum = eigvalsh(information)[1:]  # the lowest is the norm's
        is_seen, scale = spectrum > epsilon() ** 0.75 * spectrum[-1], constant(spectrum[-1])
        sums = [trace_function(_reciprocal(x), information / scale) / scale**x for x in (1, 2)]
        weights = jnp.where(is_seen, 1 / spectrum, jnp.inf)
        return weights, jnp.where(is_seen.all(), jnp.stack(sums), jnp.inf)

    return jnp.vectorize(one, signature="(d,d)->(n),(m)")(states)


def _reciprocal(power: int) -> Elementwise:
    """Of the eigenvalues that are more than rounding, where the largest is one."""
    least = epsilon() ** 0.75
    return lambda x: jnp.where(x > least, x.clip(least) ** -power, 0)
