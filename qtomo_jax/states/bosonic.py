"""States of one bosonic mode, on the Fock states 0 … levels − 1."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from qtomo_jax.errors import InputError, one_of, warn, whole_number
from qtomo_jax.numerics.arrays import Numeric, non_negative, numeric
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.convert import Rho

MAX_LEVELS = 128
_MOST_CUT_OFF = 1e-3


def check_levels(levels: object) -> int:
    if (count := whole_number("levels", levels, least=2)) > MAX_LEVELS:
        raise InputError(f"levels: {count:,} is beyond the limit of {MAX_LEVELS}")
    return count


def fock(n: int, levels: int) -> Complex[Array, " levels"]:
    """The state of exactly n photons.

    Args:
        n: From 0, which is the vacuum.
        levels: How many Fock states to keep.

    Returns:
        The ket.

    >>> fock(1, 3).real.tolist()
    [0.0, 1.0, 0.0]
    """
    if (n := whole_number("n", n, least=0)) >= (levels := check_levels(levels)):
        raise InputError(f"n: {n} photons need at least {n + 1} levels, got {levels}")
    return jnp.asarray(np.eye(levels, dtype=complex)[n])


def coherent(alpha: ArrayLike | list, levels: int) -> Complex[Array, "*batch levels"]:
    """The coherent state |α⟩. A `FitWarning` says if the levels cut off more than 0.1% of it.

    Args:
        alpha: Its complex amplitude, or a batch of them.
        levels: How many Fock states to keep.

    Returns:
        The ket, normalised on those levels.

    >>> round(float(abs(coherent(1j, 12)[0]) ** 2), 4)
    0.3679
    """
    return _normalised(coherent_amplitudes(numeric("alpha", alpha) + 0j, check_levels(levels)))


def cat(
    alpha: ArrayLike | list, levels: int, parity: str = "even"
) -> Complex[Array, "*batch levels"]:
    """The cat state |α⟩ ± |−α⟩.

    Args:
        alpha: Its complex amplitude, or a batch of them.
        levels: How many Fock states to keep.
        parity: "even" for the plus sign, and "odd" for the minus sign.

    Returns:
        The ket, normalised on those levels.

    >>> round(float(abs(cat(1, 10, "odd")[1]) ** 2), 2)
    0.85
    """
    is_odd, amplitude = one_of("parity", parity, ("even", "odd")) == "odd", numeric("alpha", alpha)
    if is_odd and not is_traced(amplitude) and not amplitude.all():
        raise InputError("alpha: an odd cat needs an amplitude that is not zero")
    is_kept = np.arange(levels := check_levels(levels)) % 2 == is_odd
    overlap = namespace(amplitude).exp(-2 * (amplitude * amplitude.conj()).real)[..., None]
    share = (1 + (-1) ** is_odd * overlap) / 2
    return _normalised(coherent_amplitudes(amplitude + 0j, levels) * is_kept / share**0.5)


def squeezed(xi: ArrayLike | list, levels: int) -> Complex[Array, "*batch levels"]:
    """The squeezed vacuum exp((ξ*a² − ξa†²)/2)|0⟩. A positive ξ narrows x by the factor e^(−ξ).

    Args:
        xi: The complex squeezing ξ, or a batch of them.
        levels: How many Fock states to keep.

    Returns:
        The ket, normalised on those levels.

    >>> round(float(squeezed(0.5, 20)[2].real), 3)
    -0.308
    """
    value, counts = numeric("xi", xi)[..., None] + 0j, np.arange(check_levels(levels))
    xp = namespace(value)
    size = xp.sqrt((value * value.conj()).real + 1e-24)
    ratios = -value * xp.tanh(size) / size * np.sqrt((counts - 1).clip(0) / counts.clip(1))
    factors = xp.where((counts % 2 == 0) & (counts > 0), ratios, 1)
    return _normalised(xp.cumprod(factors, -1) * (counts % 2 == 0) / xp.cosh(size) ** 0.5)


def thermal(mean: ArrayLike | list, levels: int) -> Rho:
    """The thermal state.

    Args:
        mean: Its mean number of photons, or a batch of them.
        levels: How many Fock states to keep.

    Returns:
        The density matrix, normalised on those levels.

    >>> round(float(thermal(1, 20)[1, 1].real), 4)
    0.25
    """
    value, counts = non_negative("mean", mean)[..., None], np.arange(check_levels(levels))
    xp = namespace(value)
    shares = xp.cumprod(xp.where(counts > 0, value, 1) / (1 + value), -1)
    _warn_of_cut(kept := shares.sum(-1, keepdims=True), len(counts))
    return jnp.asarray((shares / kept)[..., None] * np.eye(len(counts)) + 0j)


def coherent_amplitudes(alpha: Numeric, levels: int) -> Numeric:
    """αⁿe^(−|α|²/2)/√n!, as a running product, which never overflows and has a gradient at 0."""
    xp, alpha = namespace(alpha), alpha[..., None]
    first = xp.exp(-(alpha * alpha.conj()) / 2)
    return xp.cumprod(xp.concatenate([first, alpha / np.arange(1, levels) ** 0.5], -1), -1)


def _normalised(ket: Numeric) -> Complex[Array, "*batch levels"]:
    _warn_of_cut(kept := (ket * ket.conj()).real.sum(-1, keepdims=True), ket.shape[-1])
    return jnp.asarray(ket / kept**0.5)


def _warn_of_cut(kept: Numeric, levels: int) -> None:
    if is_traced(kept):
        return
    if not kept.min() > 1e-12:
        raise InputError(f"levels: this state lies beyond the first {levels}")
    if (lost := 1 - kept.min()) > _MOST_CUT_OFF:
        warn(
            f"levels: the first {levels} leave out {lost:.1%} of this state. The rest is scaled up"
        )
