"""Measurements of one bosonic mode: the parity after a displacement, and quadratures."""

from __future__ import annotations

import dataclasses
import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float
from scipy.special import comb

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import BuiltInMeasurement, Measurement, Wrapper
from qtomo_jax.measurements.maps import LinearMap, Values
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Flag, Numeric, numeric
from qtomo_jax.numerics.packed import Packed, pack, unpack
from qtomo_jax.runtime.staging import array_module, is_traced, namespace, scan
from qtomo_jax.states.bosonic import check_levels, coherent_amplitudes

# The width of a bin of x, and the reach of the bins beyond the last level's turning point.
_BIN, _MARGIN = 0.4, 2.5
_BIN_NODES = np.polynomial.legendre.leggauss(6)


class UnknownMode(Unknown):
    kind: ClassVar[str] = "mode"
    likely_causes: ClassVar[str] = (
        "Too few levels are the likeliest cause. Drift, a wrong scale of the signal or of the "
        "displacements, or errors that are too small would do it too."
    )

    @property
    def noun(self) -> str:
        return "state"


class OfMode(Wrapper):
    """Any measurement, taken as one of a mode's Fock states."""

    def unknown(self) -> Unknown:
        return UnknownMode((self.dim,))

    def to_linear_map(self) -> LinearMap:
        return self.ideal.to_linear_map()


def displaced_parity(alphas: ArrayLike | list, levels: int) -> Measurement:
    """The parity of the photon number about each point of phase space.

    Its mean at α is tr ρD(α)(−1)ⁿD(α)† = πW(α)/2, so the mode is first displaced by −α. The
    operators are exact on the levels that are kept. Give it to `with_readout` for the errors of the
    qubit that reads the parity.

    Args:
        alphas: The complex points, of shape (settings,). Gradients reach them.
        levels: How many Fock states the mode is taken to have.

    Returns:
        A measurement whose two outcomes are even and odd.

    >>> displaced_parity([0, 0.5j], 2).probabilities([0, 1]).round(3).tolist()
    [[0.0, 1.0], [0.5, 0.5]]
    """
    return Parities.of(alphas, levels, has_errors=False)


class _OfLevels(BuiltInMeasurement):
    levels: int = eqx.field(static=True)

    @property
    def dims(self) -> tuple[int, ...]:
        return (self.levels,)

    def unknown(self) -> Unknown:
        return UnknownMode(self.dims)

    def is_normalised(self) -> Flag:
        return True

    def why_incomplete(self, measured: np.ndarray) -> str | None:
        return f"the points cannot determine {self.levels} levels, so take fewer"


class Parities(_OfLevels):
    """If it `has_errors`, a total N stands for an error 1/√N."""

    alphas: Complex[Numeric, " settings"]
    rows: Float[Numeric, "settings d_squared"]  # the operators, packed
    has_errors: bool = eqx.field(static=True)

    @classmethod
    def of(cls, alphas: ArrayLike | list, levels: int, *, has_errors: bool) -> Parities:
        points, levels = numeric("alphas", alphas) + 0j, check_levels(levels)
        if points.ndim != 1 or not points.size:
            raise InputError(f"alphas: expected a list of complex points, got shape {points.shape}")
        check_entries("the parity operators", len(points), 4, levels, levels)
        rows = pack(parity_operators(points, levels)).reshape(len(points), -1)
        return cls(levels, points, rows, has_errors)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), 2

    def setting_label(self, index: int) -> str:
        return f"{(alpha := complex(self.alphas[index])).real:z.3g}{alpha.imag:+z.3g}i"

    def to_linear_map(self) -> LinearMap:
        return _SignMap(self.dim, self.shape, self.rows)

    def dense_effects(self) -> Numeric:
        operators, identity = unpack(self.rows.reshape(-1, self.dim, self.dim)), np.eye(self.dim)
        return namespace(operators).stack([identity + operators, identity - operators], 1) / 2

    def after_loss(self, efficiency: ArrayLike) -> Parities:
        operators = unpack(self.rows.reshape(-1, self.dim, self.dim))
        rows = pack(_after_loss(operators, checked_efficiency(efficiency))).reshape(self.rows.shape)
        return dataclasses.replace(self, rows=rows)

    def records_counts(self) -> bool:
        return not self.has_errors


class _SignMap(LinearMap):
    """Of the effects (I ± A)/2."""

    rows: Float[Array, "settings d_squared"]

    def __call__(self, packed: Packed) -> Values:
        means = jnp.matmul(self.rows, packed.reshape(-1))
        return (jnp.trace(packed) + jnp.outer(means, jnp.array([1, -1], means.dtype))).ravel() / 2


def parity_operators(alphas: Numeric, levels: int) -> Complex[Numeric, "*batch d d"]:
    """D(α)(−1)ⁿD(α)† = D(2α)(−1)ⁿ, by Laguerre's recurrence along each diagonal."""
    xp, offsets = array_module(), np.arange(levels, dtype=float)
    squared = 4 * (alphas * alphas.conj()).real[..., None]

    def next_column(pair: tuple[Numeric, Numeric], n: Numeric) -> tuple[tuple, Numeric]:
        before, now = pair
        after = (squared - 2 * n - 1 - offsets) * now - xp.sqrt(n * (n + offsets)) * before
        return (now, after / xp.sqrt((n + 1) * (n + offsets + 1))), now

    first = xp.asarray(coherent_amplitudes(2 * alphas, levels))
    columns = xp.moveaxis(scan(next_column, (0 * first, first), offsets)[1], 0, -2)
    rows, places = np.indices((levels, levels))
    lower = columns[..., np.minimum(rows, places), abs(rows - places)]
    return xp.where(rows >= places, lower, lower.conj())


class HarmonicMap(LinearMap):
    """Of the effects c[m − n]·X[m, n], where a setting gives c and an outcome the real symmetric X.

    Turning the phase only multiplies each diagonal, so the diagonals are summed first.
    """

    waves: Float[Numeric, "settings offsets"]  # Re c + Im c, for m − n from 1 − d to d − 1
    diagonals: Float[Numeric, "offsets d outcomes"]

    @classmethod
    def of(cls, harmonics: Complex[Numeric, "settings d"], matrices: Numeric) -> HarmonicMap:
        """From c for m − n = 0 … d − 1, and X of shape (outcomes, d, d)."""
        dim, xp = harmonics.shape[-1], namespace(harmonics, matrices)
        waves = xp.concatenate([pack(harmonics[:, :0:-1].conj()), pack(harmonics)], 1)
        rows, columns, is_inside = _skew(dim)
        diagonals = xp.moveaxis(matrices[:, rows, columns] * is_inside, 0, -1)
        return cls(dim, (len(harmonics), len(matrices)), waves, diagonals)

    def __call__(self, packed: Packed) -> Values:
        rows, columns, _ = _skew(self.dim)
        sums = jnp.einsum("km,kmo->ko", jnp.asarray(packed)[rows, columns], self.diagonals)
        return jnp.matmul(self.waves, sums).reshape(-1)


def _skew(dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each offset m − n and each m: the row, the column, and whether there is such an entry."""
    offsets, rows = np.indices((2 * dim - 1, dim))
    columns = rows - (offsets + 1 - dim)
    return rows, columns % dim, (columns >= 0) & (columns < dim)


class Quadratures(_OfLevels):
    """Each setting is a narrow range of phases, and each outcome a bin of x. The ends are open."""

    harmonics: Complex[Numeric, "settings d"]  # the mean of e^(ikθ) over the setting's samples
    efficiency: Float[Numeric, ""]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.harmonics), len(bin_edges(self.levels)) + 1

    def is_known_complete(self) -> bool:
        """As many phases as levels suffice (Leonhardt and Munroe 1996), whatever the loss."""
        return len(self.harmonics) >= self.levels

    def why_incomplete(self, measured: np.ndarray) -> str | None:
        return f"{self.levels} levels need as many phases, so measure more or take fewer levels"

    def setting_label(self, index: int) -> str:
        return f"θ={np.angle(complex(self.harmonics[index, 1])):z.2f}"

    def to_linear_map(self) -> LinearMap:
        return HarmonicMap.of(self.harmonics, _after_loss(_bins(self.levels), self.efficiency))


@functools.cache
def bin_edges(levels: int) -> Float[np.ndarray, " edges"]:
    """The last level's fastest fringe spans eight bins."""
    turning = (2 * levels + 1) ** 0.5
    count = round((turning + _MARGIN) * turning / _BIN)
    return np.arange(-count, count + 1) * _BIN / turning


@functools.lru_cache(4)
def _bins(levels: int) -> Float[np.ndarray, "outcomes d d"]:
    """The integrals of ψₘψₙ over each bin."""
    edges, (nodes, weights) = bin_edges(levels), _BIN_NODES
    width, tail = edges[1] - edges[0], len(edges) // 2
    lefts = edges[0] + width * np.arange(-tail, len(edges) - 1 + tail)
    x = lefts[:, None] + width * (nodes + 1) / 2
    waves = [0 * x, np.exp(-(x**2) / 2) / np.pi**0.25]
    for n in range(1, levels):
        waves.append((2 / n) ** 0.5 * x * waves[-1] - ((n - 1) / n) ** 0.5 * waves[-2])
    scaled = np.stack(waves[1:], 1) * (weights * width / 2) ** 0.5
    return np.add.reduceat(scaled @ scaled.mT, [0, *range(tail, tail + len(edges))])


def checked_efficiency(efficiency: ArrayLike) -> Numeric:
    share = numeric("efficiency", efficiency, real=True)
    if share.shape or not (is_traced(share) or 0 < share <= 1):
        raise InputError(f"efficiency: expected one number above 0 and at most 1, got {efficiency}")
    return share


def _after_loss(effects: np.ndarray, efficiency: Numeric) -> Numeric:
    """The adjoint of the channel that keeps each photon with this chance. It only lowers n."""
    photons = np.arange(effects.shape[-1])
    lost = photons[:, None]
    xp, kept = namespace(efficiency), (photons - lost).clip(0)
    roots = comb(photons, lost) ** 0.5 * efficiency ** (kept / 2)
    powers = xp.cumprod(xp.where(photons > 0, 1 - efficiency, 1))
    shifted = (effects[:, x[:, None], x] * xp.outer(y, y) for x, y in zip(kept, roots, strict=True))
    return sum(x * y for x, y in zip(powers, shifted, strict=True))
