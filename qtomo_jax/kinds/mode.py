"""The tomography of a bosonic mode."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax import states
from qtomo_jax.errors import InputError, shortened, warn
from qtomo_jax.io.numbers import parse_complex
from qtomo_jax.io.targets import is_matrix_file, one_state, parse_state, read_matrix_file
from qtomo_jax.kinds.base import Example, Panel, Rows
from qtomo_jax.kinds.figures import FIGURES, Figure, add_figures, is_pure
from qtomo_jax.kinds.state import StateKind
from qtomo_jax.kinds.summary import Summary, finite
from qtomo_jax.measurements.base import Measurement, built_in
from qtomo_jax.measurements.modes import (
    HarmonicMap,
    OfMode,
    Parities,
    Quadratures,
    bin_edges,
    parity_operators,
)
from qtomo_jax.measurements.parts import parts_within
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.formatting import with_error
from qtomo_jax.numerics.packed import pack, trace
from qtomo_jax.states.bosonic import MAX_LEVELS
from qtomo_jax.states.convert import Rho

# Of the two highest levels, since a cat leaves every other one empty.
_MOST_AT_THE_CUT = 0.05
_MOST_CUT_OFF, _MOST_ROWS, _RESAMPLES, _HISTOGRAMS = 1e-3, 24, 200, 3
_NAMED: dict[str, Callable[[Any, int], Any]] = {
    "fock": states.fock,
    "coherent": states.coherent,
    "cat": states.cat,
    "odd-cat": functools.partial(states.cat, parity="odd"),
    "squeezed": states.squeezed,
    "thermal": states.thermal,
}


class ModeKind(StateKind):
    name = "mode"
    file_format = 3
    tables_have_errors, has_qubits = True, False
    always_stored = ("rho",)
    conventions = (
        "The Wigner function is W(α) = (2/π)·tr ρD(α)(−1)ⁿD(α)†, whose integral over α is one.",
        "Fidelity is squared, and a quadrature is (a·e^(−iθ) + a†·e^(iθ))/√2.",
        "The negative volume is the integral of (|W| − W)/2.",
    )

    def target(
        self, measurement: Measurement, given: Any, name: str, *, right: str, as_factor: bool
    ) -> Numeric:
        if isinstance(given, str):
            given = _named(given, MAX_LEVELS, name)
        rho = np.asarray(one_state(given, name))
        kept = np.pad(rho, (0, max(0, measurement.dim - len(rho))))[
            : measurement.dim, : measurement.dim
        ]
        # A fit lies within the cut, so its overlap with this part is that with the whole target.
        cause = f"{name}: {1 - trace(kept):.1%} of it lies beyond the {len(kept)} levels of the fit"
        if trace(kept) < 0.5:
            raise InputError(cause)
        if trace(kept) < 1 - _MOST_CUT_OFF:
            warn(f"{cause}, which limits the fidelity")
        return kept

    def examples(self) -> dict[str, Example]:
        return {"mode": lambda qubit: OfMode(built_in(qubit))}

    def resampled_fields(
        self, unknown: Unknown, target: Numeric, deviations: Callable[..., np.ndarray]
    ) -> dict[str, np.ndarray]:
        errors = np.real(deviations(_populations, _RESAMPLES))
        lists = np.fromiter(errors.reshape(-1, unknown.dim).tolist(), object)
        return {"population_errors": lists.reshape(errors.shape[:-1])}

    def details(
        self, summary: Summary, data: Data | None, target: Numeric, covariance: Callable[..., Any]
    ) -> dict[str, Any]:
        """These pictures take the place of the residuals by setting."""
        parts = [] if data is None else parts_within(data.measurement, Parities, Quadratures)
        if data is None or len(parts) != 1:
            return {}
        chances = data.measurement.probabilities(np.asarray(summary.rho))
        tables = np.asarray(data.counts), np.asarray(chances)
        if isinstance(parts[0], Parities):
            return {"residuals": None, "parities": _shown_parities(parts[0], *tables)}
        return {"residuals": None, "quadratures": _shown_histograms(parts[0], *tables)}

    def warnings(self, summary: Summary) -> Iterator[str]:
        populations = np.real(np.diag(np.asarray(summary.rho)))
        if (top := populations[max(1, len(populations) - 2) :].sum()) > _MOST_AT_THE_CUT:
            yield (
                "The state presses against the cut in Fock space: the highest levels hold "
                f"{top:.1%} of it. Unless you know that it has no more than {len(populations) - 1} "
                "photons, fit it on more levels."
            )

    def describe(self, dims: Sequence[int], input_dims: Sequence[int] | None) -> str:
        return f"a mode on {dims[0]} levels"

    def tables(self, summary: Summary) -> list[Rows]:
        values = np.real(np.diag(np.asarray(summary.rho)))[:_MOST_ROWS]
        errors = summary.population_errors or np.nan * values
        cells = (
            f"{x:z.4f}" if np.isnan(y) else with_error(x, y)
            for x, y in zip(values, errors, strict=False)
        )
        return [[["photons", "probability"], *([str(n), x] for n, x in enumerate(cells))]]

    def panels(self, summary: Summary) -> list[Panel]:
        from qtomo_jax.plot.modes import (
            draw_parities,
            draw_photons,
            draw_quadrature_residuals,
            draw_quadratures,
            draw_wigner,
        )

        rho = np.asarray(summary.rho)
        found = [functools.partial(draw_wigner, rho=rho)]
        found.append(functools.partial(draw_photons, rho=rho, errors=summary.population_errors))
        if points := (summary.details or {}).get("parities"):
            measured, fitted = (np.array(points[x], float) for x in ("measured", "fitted"))
            shown = {"Measured parity": (measured, 1), "Fitted parity": (fitted, 1)}
            for title, (values, peak) in (shown | {"Residual": (measured - fitted, None)}).items():
                places = {"x": points["x"], "y": points["y"], "title": title}
                found.append(functools.partial(draw_parities, values=values, peak=peak, **places))
        if histograms := (summary.details or {}).get("quadratures"):
            found.append(functools.partial(draw_quadratures, **histograms))
            found.append(functools.partial(draw_quadrature_residuals, **histograms))
        return list(map(Panel, found))


def _shown_parities(parities: Parities, counts: np.ndarray, chances: np.ndarray) -> dict[str, Any]:
    with np.errstate(invalid="ignore"):  # a point that was not measured
        measured, fitted = (finite((x[:, 0] - x[:, 1]) / x.sum(1)) for x in (counts, chances))
    x, y = (part(np.asarray(parities.alphas)).tolist() for part in (np.real, np.imag))
    return {"x": x, "y": y, "measured": measured, "fitted": fitted}


def _shown_histograms(bins: Quadratures, counts: np.ndarray, chances: np.ndarray) -> dict[str, Any]:
    """The samples and the fit's means, in a few groups of phases."""
    groups = np.array_split(np.arange(len(counts)), min(len(counts), _HISTOGRAMS))
    # The phases lie from about 0 to π, so the angle's branch cut is turned away from both ends.
    phases = np.degrees(np.angle(np.asarray(bins.harmonics)[:, 1] * np.exp(-1.5j)) + 1.5).round()
    measured, fitted = (
        [x[rows, 1:-1].sum(0).tolist() for rows in groups]
        for x in (counts, chances * counts.sum(1, keepdims=True))
    )
    spans = [[phases[rows[0]].item(), phases[rows[-1]].item()] for rows in groups]
    edges = bin_edges(bins.levels).tolist()
    return {"edges": edges, "phases": spans, "measured": measured, "fitted": fitted}


def _named(text: str, levels: int, name: str) -> Any:
    if is_matrix_file(text):
        return read_matrix_file(text)
    word, _, number = ("fock:0" if text.lower() == "vacuum" else text.lower()).partition(":")
    if word in _NAMED and (value := parse_complex(number)) is not None:
        return _NAMED[word](value if value.imag else value.real, levels)
    if "," in text and not number:
        return parse_state(text, [text.count(",") + 1], name=name)
    raise InputError(
        f"{name}: unknown state of a mode {shortened(text)}. Expected vacuum, fock:2, "
        "coherent:1+0.5i, cat:2, odd-cat:2, squeezed:0.5, thermal:0.3, amplitudes such as 1,0,1i, "
        "or a file"
    )


def _populations(rho: Rho) -> Float[Array, " levels"]:
    return rho.diagonal().real


def _photons(rho: Rho) -> Float[Array, ""]:
    return (np.arange(len(rho), dtype=np.int16) * _populations(rho)).sum()


def _parity(rho: Rho) -> Float[Array, ""]:
    return _populations(rho)[::2].sum() - _populations(rho)[1::2].sum()


def _rotated_fidelity(rho: Rho, target: Rho) -> Float[Array, ""]:
    """The best of a Fourier series. Its gradient is that at the best angle."""
    offsets = np.arange(1 - len(rho), len(rho), dtype=np.int16)
    terms = jnp.stack([jnp.trace(rho * target.conj(), int(k)) for k in offsets])
    fixed = jax.lax.stop_gradient(terms)

    def waves(angle: Array) -> Array:
        return jnp.exp(1j * angle[..., None] * offsets)

    def newton(_: Array, angle: Array) -> Array:
        parts = fixed * waves(angle)
        curvature = (offsets**2 * parts.real).sum()
        return angle - (offsets * parts.imag).sum() / jnp.maximum(curvature, 1e-4)

    grid = jnp.linspace(0, 2 * jnp.pi, 32 * len(rho))
    start = grid[(fixed * waves(grid)).real.sum(-1).argmax()]
    angles = jnp.stack([start, jax.lax.fori_loop(0, 3, newton, start)])
    return (terms * waves(angles)).real.sum(-1).max()


def _negative_volume(rho: Rho) -> Float[Array, ""]:
    """On a polar grid, to about three digits."""
    levels = len(rho)
    reach, count = levels**0.5 + 2, 8 * levels + 32
    nodes, weights = np.polynomial.legendre.leggauss(count)
    radii, angles = reach * (nodes + 1) / 2, 2 * np.pi * np.arange(count) / count
    areas = radii * weights * np.pi * reach / count
    weighted = parity_operators(radii + 0j, levels).real * 2 / np.pi * areas[:, None, None]
    volumes = HarmonicMap.of(np.exp(1j * np.outer(angles, np.arange(levels))), weighted)(pack(rho))
    return jnp.maximum(-volumes, 0).sum()


_figure = functools.partial(Figure, kinds=("mode",))
add_figures(
    *(
        dataclasses.replace(FIGURES[x], kinds=(*FIGURES[x].kinds, "mode"))
        for x in ("fidelity", "purity")
    ),
    _figure(
        "rotated_fidelity",
        _rotated_fidelity,
        range=(0, 1),
        shape="convex",
        title="fidelity after the best rotation",
        needs_target=True,
        applies=lambda _, target: is_pure(target),
    ),
    _figure(
        "photon_number",
        _photons,
        range=lambda dims: (0, dims[0] - 1),
        shape="linear",
        title="mean photon number",
        is_headline=True,
    ),
    _figure("parity", _parity, range=(-1, 1), shape="linear", is_headline=True),
    _figure(
        "negative_volume", _negative_volume, range=lambda dims: (0, dims[0] ** 0.5), shape="convex"
    ),
)
