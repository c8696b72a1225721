"""What a noise model is."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.frame import Frame
from qtomo_jax.measurements.maps import Table
from qtomo_jax.noise.losses import Loss
from qtomo_jax.noise.scaled import ScaledCounts
from qtomo_jax.numerics.arrays import Module, Numeric, Scalar, first
from qtomo_jax.numerics.packed import Packed
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.staging import is_traced

R = TypeVar("R")

NAMES = ("multinomial", "poisson", "gaussian")
TABLE = (-2, -1)  # the axes of one data set's counts


class Tables(Protocol):
    """The part of `Data` that a noise model reads."""

    @property
    def counts(self) -> Numeric: ...
    @property
    def exposure(self) -> Numeric: ...
    @property
    def background(self) -> Numeric: ...


class LinearEstimate(NamedTuple):
    """An operator's expectation, its standard error, and a lower bound that holds at any state."""

    value: Scalar
    error: Scalar
    bound: Scalar
    determined: Bool[Array, ""]


# From an operator to the c with Σ c · exposure · E = operator, and whether there are any.
Expansion: TypeAlias = Callable[[Packed], tuple[Table, Bool[Array, ""]]]


def background(data: Tables) -> Float[Array, "*batch settings outcomes"]:
    """The background of every count: none where nothing was measured."""
    noise = 0.0 if data.background is None else data.background
    if data.background is not None and data.exposure is not None:
        noise = jnp.where(data.exposure > 0, noise, 0)
    return jnp.broadcast_to(noise, data.counts.shape)


class NoiseModel(Module):
    """The law of the counts, whose means are rate × exposure × probability + background.

    The methods that are not abstract describe counted events, whose variance is their mean.
    """

    name: ClassVar[str]
    title: ClassVar[str]  # in a sentence
    counts_events: ClassVar[bool] = True  # so its counts cannot be negative, and can be split
    has_shots: ClassVar[bool] = False  # each setting has a fixed number of them to share out

    def code(self) -> Numeric:
        """Its place in `NAMES`, which compiled code can return."""
        return jnp.int8(NAMES.index(self.name))

    def decide(self, function: Callable[["NoiseModel"], R]) -> R:
        """Call a function with this model, once it is known which model this is."""
        return function(self)

    # Means

    @abc.abstractmethod
    def exposure(self, data: Tables) -> Float[Array, "*batch settings #outcomes"]:
        """What multiplies the rate and the probabilities. It is zero where nothing was measured."""

    @abc.abstractmethod
    def rate(self, data: Tables, signal: Array) -> Numeric:
        """The most likely factor on `signal`, which is exposure × probability."""

    @abc.abstractmethod
    def known_trace(self) -> Numeric:
        """1 if counts over exposures are probabilities, and 0 if a rate multiplies them."""

    @abc.abstractmethod
    def means(self, data: Tables, probabilities: Array) -> Array:
        """The expected counts."""

    def drawable_means(self, data: Tables, probabilities: Array) -> Array:
        """Linear inversion may predict a negative count, which cannot be drawn."""
        return self.means(data, probabilities.clip(0))

    # Likelihoods and losses

    @abc.abstractmethod
    def log_likelihood(self, data: Tables, probabilities: Array) -> Float[Array, "*batch"]:
        """With its constants, at the most likely rate."""

    @abc.abstractmethod
    def marginal_log_likelihood(
        self, counts: Array, exposure: Array, probabilities: Array, background: Array | None
    ) -> Float[Array, "*grid"]:
        """With any rate integrated out, up to a constant. The first axis runs over the effects."""

    @abc.abstractmethod
    def scaled(self, data: Tables, frame: Frame) -> ScaledCounts:
        """One data set, in the form that the losses take."""

    def loss(self, counts: ScaledCounts, wanted: Callable[[ScaledCounts], Loss]) -> Loss:
        """The loss to minimise, where an estimator would take `wanted` for counted events."""
        return wanted(counts)

    # Variances and deviances

    def spreads(self, means: Array) -> Array:
        """The variance of each count, before any constraint on its setting's total."""
        return means

    @abc.abstractmethod
    def variances(self, means: Array) -> Array:
        """The variance of each count."""

    @abc.abstractmethod
    def variance_of_sum(self, means: Table, coefficients: Table) -> Scalar:
        """The variance of Σ coefficient × count, for one data set."""

    def deviances(self, counts: Array, means: Array) -> Array:
        """Each count's part of twice the log-likelihood that a perfect fit would gain."""
        means = means.clip(epsilon() ** 2)
        # Near the mean, a plain logarithm's rounding would be multiplied by the count.
        is_near, errors = counts > means / 2, counts - means
        near = counts * jnp.log1p(jnp.where(is_near, errors, 0) / means)
        return 2 * (jnp.where(is_near, near, xlogy(counts, counts / means)) - errors).clip(0)

    def natural(self, means: Array) -> Array:
        """What each count is multiplied by, in the part of the log-likelihood that holds both."""
        return jnp.log(means.clip(epsilon() ** 2))

    @abc.abstractmethod
    def constraints(self, possible: Bool[Array, "settings outcomes"]) -> Numeric:
        """How many degrees of freedom of the possible counts go to totals or to a rate."""

    @abc.abstractmethod
    def linear_estimate(
        self, data: Tables, operator: Array, expand: Expansion, possible: Array, log_odds: Scalar
    ) -> LinearEstimate:
        """For one data set. The bound fails with a probability of at most exp(−log_odds)."""

    # Sampling

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, means: Table, totals: Float[Array, " settings"]) -> Table:
        """One table of counts with these means, and with these totals if they are fixed."""

    @abc.abstractmethod
    def signal_scale(self, shots: Array, exposure: Numeric, background: Array) -> Array:
        """In a simulation, what multiplies the probabilities."""

    @abc.abstractmethod
    def simulated_exposure(
        self, shots: Numeric, exposure: Numeric, background: Numeric, shape: tuple[int, ...]
    ) -> Numeric:
        """The exposure that simulated counts will have. Refuses what cannot be simulated."""

    @abc.abstractmethod
    def thinning(self, data: Tables, kept: Array, share: Numeric) -> Numeric:
        """The factor on the background, once each event was kept with probability `share`."""

    # Checks and descriptions

    def check_counts(self, counts: Numeric) -> None:
        """Refuse counts that have no likelihood."""
        if self.counts_events and not is_traced(counts) and np.count_nonzero(counts < 0):
            raise InputError(
                f"counts: got the negative count {first(counts, counts < 0)}. A likelihood "
                "needs the raw counts, with the calibration in the measurement or as a background. "
                "Linear inversion accepts corrected counts."
            )

    def check_background(self) -> None:
        """Refuse a background, if it has no meaning in this model."""

    def check_uncertain_exposure(self) -> None:
        """Refuse an error on the exposure, if it could have no effect."""

    def reported_rate(self, fitted: Callable[[], Any]) -> Any:
        """The rate to report: the fitted one, or None if this model has none."""

    def describe(self, total: float | None, rate: float | None = None) -> str:
        """The counts and their model, for a report."""
        at_rate = "" if rate is None else f" at the fitted rate {rate:,.6g}"
        return f"{total:,.10g} counts, {self.title}{at_rate}"
