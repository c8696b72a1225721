"""The likelihood of a model's parameters, with its gradient and its Fisher matrix."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from qtomo_jax.noise.base import NoiseModel
from qtomo_jax.numerics.arrays import Numeric, Scalar
from qtomo_jax.numerics.linalg import eigvalsh, whitener
from qtomo_jax.numerics.packed import dagger, pack
from qtomo_jax.runtime.batching import chunked_map
from qtomo_jax.runtime.precision import epsilon

Place: TypeAlias = Float[Numeric, " n"]  # the parameters, as one vector

# The barrier's first strength, for each count, and its last. It costs the deviance about twice its
# strength for each eigenvalue that would be zero without it.
_FIRST_BARRIER, _LAST_BARRIER = 1e-3, 1e-4
_TO_BOUNDARY = 0.9  # how much of the way one step may go
_COLUMNS_AT_ONCE = 64


class Tables(NamedTuple):
    counts: Float[Numeric, "*batch settings outcomes"]
    exposure: Numeric = None
    background: Numeric = None


class Trial(NamedTuple):
    """The fit at one value of the parameters."""

    place: Place
    nuisance: Any
    objective: Scalar  # the deviance, with any barrier
    score: Place  # minus half of its gradient
    curvature: Float[Array, "n n"]  # about half of its Hessian
    scales: Place  # the root of each parameter's information, were the others known
    negligible: Scalar  # a gain in the objective that is not worth a step


class Linearised(NamedTuple):
    """The means near one value of the parameters. Each row is divided by its count's deviation."""

    means: Float[Array, "*batch settings outcomes"]
    residuals: Float[Array, " counts"]
    rows: Float[Array, "counts n"]
    scales: Place
    absorbed: Int[Array, ""] | int = 0  # how many numbers the nuisance takes


class Likelihood(eqx.Module):
    """A model and its counts. A subclass gives `start` and `probabilities`.

    It may also name matrices that must stay positive, which a barrier then keeps so, and settings
    that are too long to be fitted before the short ones are. The fit then goes in stages: the
    barrier weakens, the settings join by doubling lengths, and the barrier fades.
    """

    tables: Tables
    noise: NoiseModel
    # Information below ε to this power, of what a parameter has alone, is taken to be none.
    resolution: ClassVar[float] = 0.6

    @abc.abstractmethod
    def start(self) -> Place: ...

    @abc.abstractmethod
    def probabilities(self, place: Place, nuisance: Any) -> Float[Array, "settings outcomes"]: ...

    def positives(self, place: Place) -> list[Complex[Array, "k m m"]]:
        """Each must be affine in the parameters, and strictly positive at the start."""
        return []

    def lengths(self) -> Numeric:
        """Of each setting, in units of the longest that the start predicts well."""
        return jnp.ones(self.tables.counts.shape[-2])

    def tether(self, place: Place) -> Float[Array, " springs"]:
        """Its squares add to the deviance. It is affine, and too weak to move more than a gauge."""
        return jnp.zeros(0)

    def other_errors(self, place: Place) -> Float[Array, "sources settings outcomes"]:
        """How each uncertain constant of the model moves the means, by one standard deviation."""
        return jnp.zeros((0, *self.tables.counts.shape))

    def gauge_freedom(self) -> int:
        """How many directions no counts could fix."""
        return 0

    def nuisance(self, place: Place, last: Any) -> Any:
        """What else is unknown, at its most likely for these parameters."""
        return None

    def has_found(self, nuisance: Any) -> Bool[Array, ""] | bool:
        return True

    def last_stage(self) -> Int[Array, ""]:
        return sum(self._stages())  # pyright: ignore[reportReturnType]

    def _stages(self) -> tuple[Array, Array, Array]:
        """How many times the barrier weakens first, the length doubles, and the barrier fades."""
        doublings = jnp.log2(jnp.maximum(self.lengths().max(), 1))
        counts, shots = self.tables.counts * (self.lengths() <= 1)[:, None], self._shots()
        decades = jnp.log10(jnp.array([_FIRST_BARRIER * counts.sum() / shots, 1 / _LAST_BARRIER]))
        decades = decades.round().clip(0) * self.has_barrier()
        return tuple(jnp.ceil(x).astype(jnp.int32) for x in (decades[0], doublings, decades[1]))  # pyright: ignore[reportReturnType]

    def has_barrier(self) -> bool:
        return bool(jax.eval_shape(lambda: self.positives(self.start())))

    def _shots(self) -> Scalar:
        """What one count is worth to the barrier. Frequencies stand for many shots."""
        return jnp.minimum(1, jax.lax.stop_gradient(self.tables.counts).sum(-1).max() / 50)

    def _schedule(self, stage: Array) -> tuple[Array, Scalar]:
        """Which settings have joined, and the barrier's strength."""
        weakening, doublings, _ = self._stages()
        decade = (weakening - stage).clip(0) - (stage - weakening - doublings).clip(0)
        has_joined = self.lengths() <= 2.0 ** (stage - weakening).clip(0)
        return has_joined[:, None], self._shots() * 10.0**decade

    def means(self, place: Place, nuisance: Any) -> Array:
        return self.noise.means(self.tables, self.probabilities(place, nuisance))

    def variances(self, means: Array) -> Array:
        return jnp.maximum(self.noise.spreads(means), self._floor())

    def _floor(self) -> Scalar:
        """Below this mean a count's variance stays as it is, so a mean may reach zero smoothly."""
        most = jax.lax.stop_gradient(abs(self.tables.counts).max())
        return jnp.maximum(jnp.minimum(1e-6 * most, 1e-2), 16 * epsilon() * most + epsilon() ** 2)

    def _misfits(self, means: Array) -> Array:
        """Each count's deviance under those variances (Wedderburn 1974)."""
        counts, floor, deviances = self.tables.counts, self._floor(), self.noise.deviances
        if not self.noise.counts_events:
            return deviances(counts, means)
        above = deviances(counts, means.clip(floor)) - deviances(counts, counts.clip(floor))
        below = (counts - means.clip(max=floor)) ** 2 - (counts - counts.clip(max=floor)) ** 2
        return above + jnp.where((means < floor) | (counts < floor), below, 0) / floor

    def linearised(self, place: Place, nuisance: Any, has_joined: Any = True) -> Linearised:
        means, push = jax.linearize(lambda x: self.means(x, nuisance), place)
        weights = has_joined * jax.lax.rsqrt(self.variances(means))
        rows = columns(lambda x: (weights * push(x)).ravel(), place)
        scales = jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=0)
        rounding = 32 * epsilon() * jnp.linalg.norm(jax.lax.stop_gradient(weights * means))
        has_effect = ~(scales * jnp.maximum(abs(place), 1) <= rounding)
        residuals = (weights * (self.tables.counts - means)).ravel()
        return Linearised(means, residuals, rows * has_effect, jnp.where(has_effect, scales, 1))

    def at(self, place: Place, last: Any, stage: Array) -> Trial:
        nuisance, (has_joined, strength) = self.nuisance(place, last), self._schedule(stage)
        means, residuals, rows, scales, _ = self.linearised(place, nuisance, has_joined)
        counts = self.tables.counts
        objective = (has_joined * self._misfits(means)).sum()
        # Intensities may scatter far less than counts would, and then set their own scale.
        negligible = 1e-8 * jnp.minimum(1, objective / counts.size)
        negligible += 8 * epsilon() * ((has_joined * abs(counts - means)).sum() + objective)
        negligible += (8 * epsilon()) ** 2 * (abs(counts).sum() + ((place * scales) ** 2).sum())
        if self.has_barrier():
            whiteners = [whitener(x) for x in self.positives(place)]
            whitened = lambda x: _flat(_whitened(whiteners, self.positives(x)))  # noqa: E731
            identities, push = jax.linearize(whitened, place)
            springs = jax.jacfwd(lambda x: self.tether(x))(place)
            rows = jnp.concatenate([rows, strength**0.5 * columns(push, place), springs])
            residuals = jnp.concatenate(
                [residuals, strength**0.5 * identities, -self.tether(place)]
            )
            objective += 2 * self._restraint(place, strength)
            negligible += strength * jnp.where(stage < self.last_stage(), 1, 0.1)
        return Trial(
            place, nuisance, objective, residuals @ rows, rows.T @ rows, scales, negligible
        )

    def score(self, place: Place, last: Any) -> Place:
        """That of the last stage, which costs no Jacobian."""
        nuisance, strength = self.nuisance(place, last), self._schedule(self.last_stage())[1]
        means, pull = jax.vjp(lambda x: self.means(x, nuisance), place)
        (score,) = pull((self.tables.counts - means) / self.variances(means))
        return score - jax.grad(lambda x: self._restraint(x, strength))(place)

    def _restraint(self, place: Place, strength: Scalar) -> Scalar:
        """The tether, and the barrier −log det, which is NaN outside the positive matrices."""
        diagonals = (whitener(x).diagonal(0, -2, -1).real for x in self.positives(place))
        barrier = sum(2 * jnp.log(x).sum() for x in diagonals)
        return strength * barrier + (self.tether(place) ** 2).sum() / 2

    def shortened(self, place: Place, move: Place) -> Place:
        """As much of a move as keeps clear of the boundary."""
        whiteners = [whitener(x) for x in self.positives(place)]
        ends = _whitened(whiteners, self.positives(place + move))
        overshoot = jnp.array([_TO_BOUNDARY, *(1 - eigvalsh(x).min() for x in ends)]).max()
        return move * (_TO_BOUNDARY / overshoot)


def columns(linear: Any, place: Place) -> Float[Array, "rows n"]:
    return chunked_map(linear, jnp.eye(len(place), dtype=place.dtype), _COLUMNS_AT_ONCE).T


def _whitened(whiteners: list[Array], matrices: list[Array]) -> list[Array]:
    return [w @ x @ dagger(w) for w, x in zip(whiteners, matrices, strict=True)]


def _flat(matrices: list[Array]) -> Float[Array, " entries"]:
    return jnp.concatenate([pack(x).ravel() for x in matrices])
