"""The waveplate angles behind a measurement that was given by labels."""

import equinox as eqx
import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import Measurement, born_rule, built_in
from qtomo_jax.measurements.optics import Waveplates, waveplates
from qtomo_jax.numerics.packed import generic, unpack

# (h, q) for H, V, R, D, L and A. The first five are the settings of James et al. 2001.
_STANDARD = np.radians([[45, 0], [0, 0], [22.5, 0], [22.5, 45], [22.5, 90], [-22.5, 45]])


def as_waveplates(measurement: Measurement) -> Measurement:
    """The same measurement, with the usual angles for each polarisation as its parameters."""
    return built_in(measurement).with_output(_by_angles)


def _by_angles(measurement: Measurement) -> Measurement:
    if isinstance(measurement, Waveplates):
        return measurement
    if (ideal := getattr(measurement, "ideal", None)) is not None:
        return eqx.tree_at(lambda noisy: noisy.ideal, measurement, as_waveplates(ideal))
    photons, dim = len(measurement.dims), measurement.dim
    if set(measurement.dims) == {2} and measurement.shape[1] in (1, dim):
        angles = [_STANDARD[_letters(measurement, photon)] for photon in range(photons)]
        plates = waveplates(np.hstack(angles), both_ports=measurement.shape[1] > 1)
        probe = unpack(generic(dim)) / dim
        if np.allclose(born_rule(plates, probe), born_rule(measurement, probe), atol=1e-3):
            return plates
    raise InputError(
        "an angle error needs the waveplates' angles, or settings among H, V, D, A, R and L"
    )


def _letters(measurement: Measurement, photon: int) -> np.ndarray:
    """For each setting, the standard polarisation that its first outcome passes best."""
    before, after = np.eye(2**photon), np.eye(measurement.dim // 2 ** (photon + 1))
    probes = np.kron(np.kron(before, built_in(waveplates(_STANDARD)).dense_effects()[:, 0]), after)
    return np.asarray(born_rule(measurement, probes))[..., 0].argmax(0)
