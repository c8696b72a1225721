"""The one place where a noise model is chosen."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from qtomo_jax.errors import Doubt, InputError, one_of, warn
from qtomo_jax.limits import MAX_INSPECTED_ENTRIES
from qtomo_jax.measurements.base import BuiltInMeasurement, Measurement, built_in, unknown_of
from qtomo_jax.measurements.rounding import without_rounding
from qtomo_jax.noise.base import NAMES, NoiseModel, Tables
from qtomo_jax.noise.gaussian import Gaussian
from qtomo_jax.noise.multinomial import Multinomial
from qtomo_jax.noise.poisson import Poisson
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.runtime.staging import is_staged, is_traced

MODELS: dict[str, NoiseModel] = {x.name: x for x in (Multinomial(), Poisson(), Gaussian())}
# A total contradicts the rate if it is off by this many deviations, and by this share besides.
_DEVIATIONS, _SHARE = 6, 0.02
R = TypeVar("R")


def choose(
    measurement: Measurement, exposure: Numeric = None, likelihood: str | None = None
) -> tuple[NoiseModel, Measurement, Numeric]:
    """The model, with the measurement and the exposure as that model takes them.

    `likelihood` is the caller's wish. Otherwise the counts are multinomial if they can be.
    """
    checked = built_in(measurement)
    wish = None if likelihood is None else MODELS[one_of("likelihood", likelihood, NAMES)]
    if wish is not None and wish.counts_events != checked.records_counts():
        mismatch = (
            'likelihood: "gaussian" is for the expectation values with errors that '
            'from_expectations gives, and "multinomial" and "poisson" are for counts. Leave it '
            "out, and the measurement decides"
        )
        if not wish.has_shots:
            raise InputError(mismatch)
        warn(mismatch)  # programs that ask for it have always been given the Gaussian model
    if likelihood == Poisson.name:
        return MODELS["poisson"], built_in(measurement).at_unknown_rate(), exposure
    if isinstance(exposure, np.ndarray) and (exposure == exposure[..., :1]).all():
        exposure = exposure[..., :1]
    if not checked.records_counts():
        return MODELS["gaussian"], measurement, exposure
    normalised = False
    if exposure is None or exposure.shape[-1] == 1:
        if (mended := without_rounding(checked)) is not checked:
            measurement = checked = mended
        normalised = checked.is_normalised()
    if normalised is True:
        return MODELS["multinomial"], measurement, exposure
    if normalised is not False:
        return Undecided(normalised), measurement, exposure  # pyright: ignore[reportArgumentType]
    if wish is not None:
        raise InputError(
            "likelihood: multinomial counts need settings whose effects sum to the identity and "
            "whose outcomes share one exposure"
        )
    return MODELS["poisson"], built_in(measurement).at_unknown_rate(), exposure


def settled(noise: NoiseModel) -> NoiseModel:
    """The model that a program decided on, once that is known and the same for a whole stack."""
    if not isinstance(noise, Undecided) or is_traced(noise) or np.ptp(np.int8(noise.normalised)):
        return noise
    return MODELS["multinomial" if np.all(noise.normalised) else "poisson"]


def contradiction(noise: NoiseModel, measurement: Measurement, data: Tables) -> str | None:
    """Why the settings' totals cannot come from one Poisson rate, if they cannot.

    Whatever the state, a setting's counts over their exposures add up to the rate times a number
    between the least and the greatest eigenvalue of its summed effects.
    """
    if noise.name != Poisson.name or 1 in measurement.shape or is_traced(data):
        return None
    if not unknown_of(measurement).keeps_system:  # losses may give the inputs any totals
        return None
    if (spectra := _spectra_of_sums(built_in(measurement))) is None:
        return None
    exposure = np.broadcast_to(1.0 if data.exposure is None else data.exposure, data.counts.shape)
    weights = np.divide(1, exposure, out=np.zeros(exposure.shape), where=exposure > 0)
    signal = data.counts - (0 if data.background is None else data.background)
    totals = (weights * signal).sum(-1)
    deviations = np.sqrt((weights**2 * np.maximum(data.counts, 1)).sum(-1))
    slack = _DEVIATIONS * deviations + _DEVIATIONS**2 / 2 * weights.max(-1) + _SHARE * abs(totals)
    least, greatest = spectra[0] * (exposure > 0).all(-1), spectra[1]
    lower = np.divide(totals - slack, greatest, out=np.zeros(totals.shape), where=greatest > 0)
    upper = np.divide(totals + slack, least, out=np.full(totals.shape, np.inf), where=least > 1e-9)
    if not (wrong := lower.max(-1) > np.maximum(upper.min(-1), 0)).any():
        return None
    index = np.unravel_index(np.argmax(wrong), wrong.shape)
    high, low = (
        f"{measurement.setting_label(int(setting))} has {data.counts[index][setting].sum():,.10g}"
        for setting in (lower[index].argmax(), upper[index].argmin())
    )
    return Doubt(
        "The counts were taken to be Poisson at one rate, as the detectors are lossy or unequal, "
        f"but the settings' totals contradict that: setting {high} counts, and setting {low}. The "
        "fit will be biased. Give each setting's time or shots as exposure= (in a file, as a time "
        'column), or pass likelihood="poisson" to keep one rate.'
    )


def _spectra_of_sums(measurement: BuiltInMeasurement) -> tuple[np.ndarray, np.ndarray] | None:
    settings, outcomes = measurement.shape
    if measurement.is_normalised() is True:
        return np.ones(settings), np.ones(settings)
    if settings * outcomes * measurement.dim**2 > MAX_INSPECTED_ENTRIES:
        return None
    if is_traced(effects := measurement.dense_effects()):
        return None
    values = np.linalg.eigvalsh(np.asarray(effects).sum(1))
    return values[:, 0], values[:, -1]


def _either(method: str) -> Any:
    def call(self: "Undecided", *arguments: Any) -> Any:
        results = (getattr(model, method)(*arguments) for model in (Multinomial(), Poisson()))
        return jax.tree.map(lambda a, b: jnp.where(self.normalised, a, b), *results)

    return call


class Undecided(NoiseModel):
    """The model of a measurement that was built from traced effects.

    Only the running program can tell whether they sum to the identity, so it holds both models.
    """

    name: ClassVar[str] = "multinomial or poisson"
    title: ClassVar[str] = "multinomial or Poisson"

    normalised: Bool[Array, ""]

    def decide(self, function: Callable[[NoiseModel], R]) -> R:
        if not is_staged():
            return function(Multinomial() if self.normalised else Poisson())
        return jax.lax.cond(
            self.normalised, lambda: function(Multinomial()), lambda: function(Poisson())
        )

    def scaled(self, data: Any, frame: Any) -> Any:
        raise TypeError("the two models scale their counts differently; call this inside `decide`")

    def simulated_exposure(self, shots: Any, exposure: Any, background: Any, shape: Any) -> Any:
        # Multinomial counts do not depend on it.
        return Poisson().simulated_exposure(shots, exposure, background, shape)

    code = _either("code")
    exposure = _either("exposure")
    rate = _either("rate")
    known_trace = _either("known_trace")
    means = _either("means")
    log_likelihood = _either("log_likelihood")
    marginal_log_likelihood = _either("marginal_log_likelihood")
    variances = _either("variances")
    variance_of_sum = _either("variance_of_sum")
    constraints = _either("constraints")
    linear_estimate = _either("linear_estimate")
    draw = _either("draw")
    signal_scale = _either("signal_scale")
    thinning = _either("thinning")
