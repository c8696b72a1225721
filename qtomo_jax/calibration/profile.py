"""The likelihood of a measurement's parameters, with any unknown states at their most likely."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.measurements.base import Measurement, born_rule
from qtomo_jax.model.data import Data, replace
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.hermitian import compose
from qtomo_jax.numerics.linalg import eigh, svd
from qtomo_jax.numerics.packed import trace, unpack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.tracing import Traced

_MOST_STEPS = 200
_LEAST_WEIGHT = 1e-3  # of a parameter in an undetermined direction


class Trial(NamedTuple):
    """The fit at one value of the parameters."""

    place: Float[np.ndarray, " n"]
    states: Complex[np.ndarray, "states d d"]
    are_converged: bool
    deviance: float
    score: Float[np.ndarray, " n"]  # the gradient of the log-likelihood
    information: Float[np.ndarray, "n n"]  # what the unknown states leave of the Fisher matrix
    scales: Float[np.ndarray, " n"]  # the root of the Fisher matrix's diagonal, before that
    freedom: int  # independent counts, less the numbers that the states take
    strays: int  # outcomes that were seen, though the model forbids them


class Profile(NamedTuple):
    build: Traced  # from a flat vector to the measurement
    data: Data  # a batch with one axis
    probes: Complex[np.ndarray, "states d d"]
    is_known: Bool[np.ndarray, " states"]
    rank: int | None

    def at(self, place: np.ndarray, last: Trial | None = None) -> Trial:
        states, are_converged = self.probes.copy(), True
        if len(unknown := np.flatnonzero(~self.is_known)):
            data = replace(self.data[unknown], measurement=measurement_at(self.build, place))
            start = None if last is None else last.states[unknown]
            fits = fit_quietly(data, MLE(rank=self.rank, tol=1e-6), start=start)
            states[unknown] = fits.rho
            are_converged = bool(np.isin(fits.status.tolist(), ["converged", "not unique"]).all())
        rank = self.rank or len(states[0])
        found = _assess(self.build, place, self.data, states, self.is_known, rank)
        deviance, score, information, scales, freedom, strays = (
            np.asarray(x, float) for x in found
        )
        figures = float(deviance), score, information, scales, int(freedom), int(strays)
        return Trial(place, states, are_converged, *figures)


@compiled
def measurement_at(build: Traced, place: Numeric) -> Measurement:
    """In compiled code, where a trial value outside a parameter's range raises no error."""
    return build(place)


@compiled
def loses_counts(build: Traced, place: Numeric, probe: Numeric) -> Bool[Array, ""]:
    """Whether the parameters move the sum of a setting's probabilities."""
    jacobian = jax.jacfwd(lambda x: born_rule(build(x), probe))(jnp.asarray(place, float))
    return (abs(jacobian.sum(1)) > epsilon() ** 0.5 * abs(jacobian).max((0, 1))).any()


@compiled
def _assess(
    build: Traced, place: Numeric, data: Data, states: Numeric, is_known: Numeric, rank: int
) -> tuple[Array, ...]:
    def means_of(place: Array, states: Array) -> Array:
        probabilities = born_rule(build(place), states / trace(states)[:, None, None])
        return data.noise.means(data, probabilities).reshape(len(states), -1)

    place, dim = jnp.asarray(place, float), states.shape[-1]
    means, counts = means_of(place, states), data.counts.reshape(len(states), -1)
    # Stray counts where the model allows none would otherwise turn its rounding into deviance.
    floored = jnp.maximum(means, epsilon() ** 0.5 * counts.max())
    weights = jax.lax.rsqrt(floored)[..., None]
    jacobian = jax.jacfwd(means_of)(place, states)
    ratios = jnp.where(means < floored, 1, counts / floored)
    # The states are at their optimum, so their own change adds nothing to the gradient.
    score = jnp.einsum("pe,pen->n", ratios - 1, jacobian)

    outside = compose(jnp.arange(dim) < dim - rank, eigh(states)[1])
    changes = unpack(jnp.eye(dim**2).reshape(-1, 1, dim, dim))
    tangents = (changes - outside @ changes @ outside) * ~is_known[:, None, None]
    push = jax.linearize(lambda moved: means_of(place, moved), states)[1]
    reach, sizes, _ = svd(jax.vmap(push, out_axes=-1)(tangents) * weights)
    is_reached = sizes > epsilon() ** 0.5 * sizes[:, :1]
    reach, whitened = reach * is_reached[:, None], jacobian * weights
    left = whitened - reach @ (reach.swapaxes(1, 2) @ whitened)

    possible = ((means > 0) | (counts > 0)).reshape(data.counts.shape)
    constraints = jax.vmap(lambda table: data.noise.constraints(table))(possible).sum()
    deviance = data.noise.deviances(counts, floored).sum()
    return (
        jnp.where(means.min() < -(epsilon() ** 0.5) * means.max(), jnp.inf, deviance),
        score,
        jnp.einsum("pem,pen->mn", left, left),
        jnp.sqrt((whitened**2).sum((0, 1))),
        possible.sum() - constraints - is_reached.sum(),
        ((means < floored) & (counts > floored)).sum(),
    )


class Spectrum(NamedTuple):
    """The Fisher matrix, in units in which each parameter alone would have the information one."""

    values: Float[np.ndarray, " determined"]
    axes: Float[np.ndarray, "n determined"]
    open_axes: Float[np.ndarray, "n undetermined"]
    scales: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, trial: Trial) -> "Spectrum":
        has_effect = trial.scales > 1e3 * epsilon() * trial.scales.max()
        scales = np.where(has_effect, trial.scales, trial.scales.max() or 1)
        values, axes = np.linalg.eigh(trial.information / np.outer(scales, scales))
        is_seen = values > epsilon() ** 0.6
        return cls(values[is_seen], axes[:, is_seen], axes[:, ~is_seen], scales)

    def inverse(self, damping: float = 0.0) -> Float[np.ndarray, "n n"]:
        axes = self.axes / self.scales[:, None]
        return axes / (self.values + damping) @ axes.T

    def open_directions(self) -> list[Float[np.ndarray, " n"]]:
        """In the parameters' own units, and in reduced row echelon form, so that each is short."""
        rows = self.open_axes.T.copy()
        for index in range(len(rows)):
            sizes = abs(rows[index])
            pivot = np.argmax(sizes > 0.5 * sizes.max())
            rows[index] /= rows[index, pivot]
            others = np.arange(len(rows)) != index
            rows[others] -= np.outer(rows[others, pivot], rows[index])
        directions = np.where(abs(rows) > _LEAST_WEIGHT, rows, 0) / self.scales
        return [x / x[np.flatnonzero(x)[0]] for x in directions]


def most_likely(profile: Profile, first: Trial) -> tuple[Trial, bool]:
    """The best trial, and whether no step could gain a noticeable part of a deviation."""
    best, damping = first, 1e-3
    for _ in range(_MOST_STEPS):
        spectrum = Spectrum.of(best)
        gain = float(best.score @ spectrum.inverse() @ best.score)
        # Intensities may scatter far less than counts would, and then set their own scale.
        unit = min(1, best.deviance / max(best.freedom, 1))
        rounding = 16 * epsilon() * float(profile.data.counts.sum())
        if gain <= 1e-4 * unit + rounding or damping > 1e8:
            return best, best.are_converged and gain <= 1e-2 * unit + rounding
        trial = profile.at(best.place + spectrum.inverse(damping) @ best.score, best)
        is_better = trial.deviance < best.deviance and np.isfinite(trial.information).all()
        best, damping = (trial, damping / 10) if is_better else (best, max(10 * damping, 1e-6))
    return best, False
