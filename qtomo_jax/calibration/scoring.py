"""Fisher's scoring with the damping of Levenberg and Marquardt, and the directions left open."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from qtomo_jax.calibration.profile import Profile, Trial
from qtomo_jax.runtime.precision import epsilon

_MOST_STEPS = 200
_LEAST_WEIGHT = 1e-3  # of a parameter in an undetermined direction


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
