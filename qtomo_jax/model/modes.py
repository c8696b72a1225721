"""Parities and quadratures of a bosonic mode, as data."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from qtomo_jax.errors import Doubt, InputError
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.modes import Parities, Quadratures, bin_edges, checked_efficiency
from qtomo_jax.model.data import Data
from qtomo_jax.model.expectations import checked_means
from qtomo_jax.noise.gaussian import as_pairs
from qtomo_jax.numerics.arrays import Numeric, numeric
from qtomo_jax.numerics.derivatives import warns_of_gradient
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.bosonic import check_levels

ERRORS_FROM_SCATTER = "No errors were given."
_OTHER_UNITS = {"degrees": np.pi / 180, "units of π": np.pi, "turns": 2 * np.pi}
_without_gradient = warns_of_gradient(
    "homodyne samples are counted in bins, so the derivative in them is taken as zero"
)
_PHASES_PER_LEVEL = 4
_FEWEST_SPARE_POINTS = 20
_MOST_CHOSEN = 40  # levels, where the data choose them


def from_parities(
    alphas: ArrayLike | list,
    values: ArrayLike | list,
    errors: ArrayLike | list | None = None,
    *,
    levels: int,
) -> Data:
    """Data from the mean parities tr ρD(α)(−1)ⁿD(α)† = πW(α)/2 of a mode, with Gaussian noise.

    For counts of even and odd, give `measurements.displaced_parity` to `Data`.

    Args:
        alphas: The complex points, as a list or as a grid.
        values: The parity at each, between −1 and 1 but for noise. Leading axes are a batch.
        errors: The standard errors, which broadcast with the values. Without them, each data set
            gets one error from its scatter about a linear fit, and a note says so.
        levels: How many Fock states to fit. `analyse` warns if they are too few.

    Returns:
        `Data`, with one setting for each point.

    >>> import qtomo_jax as qtomo
    >>> alphas = np.add.outer(np.linspace(-1, 1, 5), 1j * np.linspace(-1, 1, 5))
    >>> photon = (4 * abs(alphas) ** 2 - 1) * np.exp(-2 * abs(alphas) ** 2)
    >>> fit = qtomo.estimate(from_parities(alphas, photon, 0.001, levels=3))
    >>> round(float(fit.rho[1, 1].real), 2)
    1.0
    """
    points, means = numeric("alphas", alphas), numeric("values", values, real=True)
    batch = means.shape[: means.ndim - points.ndim]
    if not points.ndim or means.shape != batch + points.shape:
        raise InputError(
            f"values: expected one for each of the alphas {points.shape}, got {means.shape}"
        )
    measurement, notes = Parities.of(points.ravel(), levels, has_errors=True), []
    means = means.reshape(*batch, -1)
    if errors is None:
        sizes, notes = _scatter(measurement, means)
    elif (sizes := numeric("errors", errors, real=True)).shape[-points.ndim :] == points.shape:
        sizes = sizes.reshape(*sizes.shape[: -points.ndim], -1)
    elif sizes.ndim and points.ndim > 1:
        raise InputError(f"errors: expected one number, or the grid's shape {points.shape}")
    means, sizes = checked_means(means, "errors", sizes, points.size)
    if not is_traced(means, sizes) and (abs(means) > 1.1 + 6 * sizes).any():
        notes.append(
            Doubt(f"A parity lies between −1 and 1, and these reach {abs(means).max():.3g}.")
        )
    return Data(measurement, as_pairs(means, sizes**-2), notes=notes)


def _scatter(measurement: Parities, means: Numeric) -> tuple[Numeric, list[str]]:
    """Each data set's error, and the notes that say so."""
    from scipy.spatial import KDTree

    if is_traced(measurement, means):
        raise InputError("errors: under jit, vmap or grad they must be given")
    rows, table = np.asarray(measurement.rows, float), means.reshape(-1, means.shape[-1]).T
    solution, _, rank, _ = np.linalg.lstsq(rows, table, rcond=1e-6)
    if (spare := len(rows) - rank) < _FEWEST_SPARE_POINTS:
        raise InputError(
            f"errors: {len(rows)} points on {measurement.levels} levels leave too little scatter "
            "to judge them by. Give the errors, or take fewer levels"
        )
    residuals = rows @ solution - table
    errors = np.sqrt((residuals**2).sum(0) / spare).clip(1e-6)
    notes = [
        f"{ERRORS_FROM_SCATTER} The scatter about a linear fit gave {errors.mean():.2g}, so the "
        "goodness of fit can hardly reveal a wrong model."
    ]
    # Noise differs from point to point, and what the levels miss does not.
    points = np.stack([np.real(measurement.alphas), np.imag(measurement.alphas)], 1)
    distinct = np.unique(points, axis=0, return_index=True)[1]
    neighbours = np.asarray(KDTree(points[distinct]).query(points, 2)[1])
    nearest = distinct[neighbours[:, 1].clip(max=len(distinct) - 1)]
    alike = (residuals * residuals[nearest]).sum(0) / (spare * errors**2)
    if alike.max() > max(0.3, 5 / spare**0.5):
        notes.append(
            Doubt(
                "Neighbouring points miss the linear fit alike, so their scatter is not all noise. "
                "Take more levels, or check the scale of the displacements."
            )
        )
    return errors.reshape(*means.shape[:-1], 1), notes


def from_quadratures(
    phases: ArrayLike | list,
    values: ArrayLike | list,
    *,
    levels: int,
    efficiency: ArrayLike = 1.0,
    vacuum_variance: float = 0.5,
    phase_sign: int = 1,
) -> Data:
    """Data from homodyne samples of the quadrature (a·e^(−iθ) + a†·e^(iθ))/√2.

    The samples are counted in bins of θ and x that are far finer than the levels can resolve.

    Args:
        phases: The θ of each sample in radians, or a column with the θ of each row of samples.
        values: The samples. Their last axes broadcast with the phases, and others are a batch.
        levels: How many Fock states to fit. `analyse` warns if they are too few.
        efficiency: The share of photons that reach the detector. The fit is of the state before
            that loss.
        vacuum_variance: That of the vacuum's samples, in their units: 0.5, 0.25 or 1 are usual.
        phase_sign: −1 if your θ runs the other way, which would give the conjugate state.

    Returns:
        `Data` of multinomial counts, with a note that names the conventions.

    >>> import qtomo_jax as qtomo
    >>> random = np.random.default_rng(0)
    >>> phases = random.uniform(0, 2 * np.pi, 100_000)
    >>> samples = random.normal(2**0.5 * 0.5 * np.sin(phases), 0.5**0.5)
    >>> fit = qtomo.estimate(from_quadratures(phases, samples, levels=6))
    >>> round(float(qtomo.fidelity(fit, qtomo.states.coherent(0.5j, 6))), 1)
    1.0
    """
    angles, samples = numeric("phases", phases, real=True), numeric("values", values, real=True)
    share, levels = checked_efficiency(efficiency), check_levels(levels)
    batch, each = samples.shape[: -angles.ndim], samples.shape[-angles.ndim :]
    is_column = angles.ndim == 2 and angles.shape == (each[0], 1) if len(each) == 2 else False
    if not (angles.ndim and samples.size and (angles.shape == each or is_column)):
        raise InputError(
            f"values: expected shape (..., samples), and one phase for each sample; got "
            f"{samples.shape} and {angles.shape}"
        )
    angles, samples = (
        namespace(angles).broadcast_to(angles, each).ravel(),
        samples.reshape(*batch, -1),
    )
    samples = _without_gradient(samples) if is_traced(samples) else samples
    if phase_sign not in (1, -1) or not 0 < vacuum_variance < np.inf:
        raise InputError("expected a phase_sign of 1 or -1, and a vacuum_variance above 0")
    angles, samples = phase_sign * angles, samples * (0.5 / vacuum_variance) ** 0.5
    exponent = "−iθ" if phase_sign > 0 else "iθ"
    notes = [
        f"The samples are taken as those of a·e^({exponent}) + h.c., scaled to a vacuum variance "
        f"of {vacuum_variance:g} (see --phase-sign and --vacuum-variance)."
    ]
    if not is_traced(angles, samples, share):
        notes += [f"The fit corrects for a loss of {1 - share:.1%} of the photons."] * bool(
            share < 1
        )
        notes += _doubts(angles, samples.reshape(-1, len(angles)), levels)
    harmonics, counts = _binned(angles, samples, levels)
    return Data(Quadratures(levels, harmonics, share), counts, notes=notes)


def _binned(angles: Numeric, samples: Numeric, levels: int) -> tuple[Numeric, Numeric]:
    """The mean of e^(ikθ) in each range of phases, and the counts."""
    xp, edges, ranges = namespace(angles, samples), bin_edges(levels), _PHASES_PER_LEVEL * levels
    batch, outcomes = samples.shape[:-1], len(edges) + 1
    check_entries("the counts", *batch, ranges, outcomes)

    def tally(places: Numeric, size: int, weights: Numeric = None) -> Numeric:
        return xp.bincount(places, weights, **{"length" if xp is jnp else "minlength": size})

    # Half a turn of the phase only changes the sample's sign.
    turns, chosen = xp.divmod(xp.round(angles * (ranges / np.pi)).astype(int), ranges)
    angles, samples = angles - np.pi * turns, samples * (1 - 2 * (turns % 2))
    rows = ranges * np.arange(np.prod(batch, dtype=int)).reshape(*batch, 1) + chosen
    places = (rows * outcomes + xp.searchsorted(edges, samples)).ravel()
    counts = tally(places, samples[..., 0].size * ranges * outcomes).reshape(
        *batch, ranges, outcomes
    )
    sums = [
        tally(chosen, ranges, xp.cos(k * angles)) + 1j * tally(chosen, ranges, xp.sin(k * angles))
        for k in range(levels)
    ]
    sizes = sums[0].real[:, None]
    harmonics = xp.where(sizes > 0, xp.stack(sums, 1) / xp.maximum(sizes, 1), 1)
    used = slice(None) if xp is jnp else sizes[:, 0] > 0
    return harmonics[used], counts[..., used, :]


def _doubts(angles: np.ndarray, samples: np.ndarray, levels: int) -> list[Doubt]:
    found = []
    own = _explained(angles, samples[0])
    gains = {unit: _explained(x * angles, samples[0]) - own for unit, x in _OTHER_UNITS.items()}
    if gains[unit := max(gains, key=gains.__getitem__)] > 50:
        found.append(f"The samples follow the phases better if those are in {unit}. Give radians.")
    if (beyond := (abs(samples) > bin_edges(levels)[-1]).mean()) > 1e-4:
        found.append(
            f"{beyond:.2%} of the samples lie beyond the reach of {levels} levels. Take more, or "
            "check the vacuum variance."
        )
    waves = np.stack([np.ones_like(angles), np.cos(2 * angles), np.sin(2 * angles)], 1)
    if np.linalg.eigvalsh(waves.T @ waves)[0] > 10:
        shifts = np.stack([np.cos(angles), np.sin(angles)], 1)
        squares = (samples.T - shifts @ np.linalg.lstsq(shifts, samples.T)[0]) ** 2
        mean, *swing = np.linalg.lstsq(waves, squares)[0]
        error = squares.std(0) * np.trace(np.linalg.inv(waves.T @ waves)) ** 0.5
        least, most = (mean + x * np.hypot(*swing) + 4 * error for x in (-1, 1))
        if (least * most < 0.25).any():
            found.append(
                "These samples are narrower than the uncertainty relation allows, so their vacuum "
                "variance is probably less than was assumed."
            )
    return list(map(Doubt, found))


def _explained(angles: np.ndarray, samples: np.ndarray) -> float:
    """How well the samples follow these phases, as the χ² that two sinusoids explain.

    In any state, a quadrature's mean is a sinusoid in θ, and its mean square is one in 2θ.
    """
    step = max(1, len(angles) // 20_000)
    angles, total = angles[::step], 0.0
    for power in (1, 2):
        values = samples[::step] ** power
        waves = np.stack([angles**0, np.cos(power * angles), np.sin(power * angles)], 1)
        fitted = waves @ np.linalg.lstsq(waves, values, rcond=1e-6)[0]
        total += len(angles) * fitted.var() / (values.var() or 1)
    return total


def levels_for_parities(alphas: np.ndarray, values: np.ndarray) -> int:
    """The linear fit that Akaike's criterion prefers, and two levels to show that it is enough."""
    most = int(np.clip((len(alphas) / 2) ** 0.5, 2, _MOST_CHOSEN))
    order = np.argsort(np.maximum(*np.indices((most, most))), None, kind="stable")
    rows = np.asarray(Parities.of(alphas, most, has_errors=True).rows, float)[:, order]
    explained = np.cumsum((np.linalg.qr(rows)[0].T @ values) ** 2)
    sizes = np.minimum(np.arange(1, most + 1) ** 2, len(explained))
    left = (values @ values - explained[sizes - 1]).clip(1e-8 * len(values))
    scores = len(values) * (np.log(left) + 2 * sizes / (len(values) - sizes - 1).clip(1))
    return min(int(scores.argmin()) + 3, most)


def levels_for_quadratures(values: np.ndarray, vacuum_variance: float, efficiency: float) -> int:
    """Enough for the farthest samples, as they were before the loss."""
    if not (vacuum_variance > 0 and efficiency > 0):
        return 2  # `from_quadratures` refuses these by name
    reach = np.quantile(abs(values), 0.9999) * (0.5 / vacuum_variance) ** 0.5
    return int(np.clip((max(reach - 2, 0) / efficiency**0.5 + 2) ** 2 / 2 + 2, 3, _MOST_CHOSEN))
