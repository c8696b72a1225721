"""One data set's likelihood and χ², as convex functions on the cone of positive matrices."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from qtomo_jax.measurements.maps import Values
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import Scalar, or_one
from qtomo_jax.numerics.packed import Packed, pack
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.states.convert import Rho

_LEAST_ANCHORED = 2**13


class Loss(eqx.Module):
    """A function of order one of a positive matrix σ: the misfit for each count."""

    counts: ScaledCounts

    @abc.abstractmethod
    def __call__(self, sigma: Packed) -> Scalar: ...

    @abc.abstractmethod
    def trace_range(self, value: Scalar) -> tuple[Scalar | float, Scalar | float]:
        """Limits on the trace of the optimum, given the loss at any point."""

    @abc.abstractmethod
    def curvatures(self, means: Values) -> Values:
        """The second derivative in each mean."""

    @property
    def barrier(self) -> Scalar | float:
        """About the b of any term −b·log λ that keeps the eigenvalues from zero."""
        return 0.0

    def is_convex(self) -> bool:
        return True

    def state(self, sigma: Packed) -> Rho:
        """The matrix of unit trace that σ stands for."""
        return self.counts.state(sigma)

    def variable(self, rho: Packed) -> Packed:
        """The σ of unit trace that stands for a matrix."""
        return self.counts.variable(rho)

    def certified_point(self, sigma: Packed) -> Packed | None:
        """The multiple of σ at which to take the gap, if not σ itself."""
        return None

    def gradient_near(self, anchor: Packed, gradient: Packed) -> Callable[[Packed], Packed] | None:
        """A cheap gradient about a point, if the loss can be minimised from its gradients alone."""
        return None

    def rounding(self, sigma: Packed) -> Scalar:
        """How far rounding may have moved an eigenvalue of the gradient at σ.

        A probability is off by about ε · tr E · ‖ρ‖, however small it is itself. The curvature
        turns that into an error of the gradient, whose row sums bound its eigenvalues.
        """
        counts = self.counts
        means, size = counts.means(sigma)[0], jnp.linalg.norm(counts.unwhitened(sigma))
        errors = self.curvatures(means) * (counts.frame.uniform * len(sigma) * size + means)
        linear_map = counts.linear_map
        if errors.size >= _LEAST_ANCHORED:  # an error needs few digits
            errors, linear_map = _single((errors, linear_map))
        moved = epsilon() * counts.unwhitened(linear_map.adjoint(errors).astype(sigma.dtype))
        return counts.least_rounding() + jnp.hypot(moved, moved.T).sum(0).max() / 2**0.5


class NegativeLogLikelihood(Loss):
    """Σ (mean − frequency · log mean), up to a constant."""

    def __call__(self, sigma: Packed) -> Scalar:
        means, summed = self.counts.means(sigma)
        return summed - (self.counts.weights(means) * jnp.log(means)).sum()

    def trace_range(self, value: Scalar) -> tuple[float, float]:
        return self.counts.least_trace(), 1.0

    def certified_point(self, sigma: Packed) -> Packed | None:
        return self.counts.at_best_rate(sigma)

    def curvatures(self, means: Values) -> Values:
        return self.counts.frequencies / means**2

    def gradient_near(self, anchor: Packed, gradient: Packed) -> Callable[[Packed], Packed] | None:
        """Only the change of the gradient is computed, for which single precision is enough."""
        counts = self.counts
        if counts.frequencies.size < _LEAST_ANCHORED or counts.offset is not None:
            return jax.grad(lambda sigma: self(sigma))
        means = counts.means(anchor)[0]
        ratios, means, linear_map = _single((counts.frequencies / means, means, counts.linear_map))

        def moved(sigma: Packed) -> Packed:
            change = linear_map(_single(counts.unwhitened(sigma - anchor)))
            weights = ratios * change / jnp.maximum(means + change, 1e-7 * means)
            return gradient + counts.unwhitened(linear_map.adjoint(weights).astype(sigma.dtype))

        return moved


def _single(tree: Any) -> Any:
    def narrowed(leaf: Any) -> Any:
        is_real = eqx.is_array(leaf) and leaf.dtype.kind == "f"
        return leaf.astype(jnp.float32) if is_real else leaf

    return jax.tree.map(narrowed, tree)


class WeightedSquares(Loss):
    """½ Σ (frequency − mean)²/variance, for fixed variances."""

    variances: Values

    def __call__(self, sigma: Packed) -> Scalar:
        means, held = self.counts.scale_free_means(sigma)
        squares = (self.counts.exposure * means - self.counts.frequencies) ** 2 / self.variances
        return (squares.sum() + held) / 2

    def certified_point(self, sigma: Packed) -> Packed | None:
        return self.counts.convex_slice(sigma)

    def trace_range(self, value: Scalar) -> tuple[Scalar | float, Scalar | float]:
        # Cauchy-Schwarz bounds the sum of the optimum's residuals by this point's loss.
        return self.counts.trace_range(jnp.sqrt(2 * value * self.variances.sum()))

    def curvatures(self, means: Values) -> Values:
        return self.counts.exposure**2 / self.variances


class HalfChiSquared(Loss):
    """½ Σ (frequency − mean)²/mean."""

    def __call__(self, sigma: Packed) -> Scalar:
        means, summed = self.counts.means(sigma)
        return (summed + (self._squares() / means).sum()) / 2 - 1

    def trace_range(self, value: Scalar) -> tuple[float, Scalar]:
        # Stationarity in the scale of σ gives tr σ ≤ 1 + the least loss.
        return self.counts.least_trace(), 1 + value

    def curvatures(self, means: Values) -> Values:
        return self._squares() / means**3

    def _squares(self) -> Values:
        return self.counts.frequencies**2 / or_one(self.counts.exposure)


class Penalised(Loss):
    """Another loss, less the log-density of a prior and a linear term tr(Hρ), if there are any.

    H is an array like the counts, so one compiled program serves every H.
    """

    misfit: Loss
    prior: Any  # it has a `log_density`
    tilt: Any  # H
    concave_prior: bool = eqx.field(static=True)

    def __call__(self, sigma: Packed) -> Scalar:
        rho = self.counts.state(sigma)
        reward = 0 if self.prior is None else self.prior.log_density(rho)
        if self.tilt is not None:
            reward += jnp.vdot(pack(self.tilt), pack(rho))
        return self.misfit(sigma) - reward / self.counts.total

    def trace_range(self, value: Scalar) -> tuple[Scalar | float, Scalar | float]:
        return self.misfit.trace_range(value)

    def curvatures(self, means: Values) -> Values:
        return self.misfit.curvatures(means)

    @property
    def barrier(self) -> Scalar | float:
        return 0.0 if self.prior is None else 1 / self.counts.total

    def is_convex(self) -> bool:
        return (self.prior is None or self.concave_prior) and self.counts.is_affine()

    def certified_point(self, sigma: Packed) -> Packed | None:
        return self.counts.convex_slice(sigma)
