"""The tomography of states."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from qtomo_jax import metrics
from qtomo_jax.io.targets import one_state, parse_state
from qtomo_jax.kinds.base import Example, Kind, Panel, Rows, letters_of, matrix_tables, system
from qtomo_jax.kinds.figures import Figure, Range, add_figures, is_pure
from qtomo_jax.kinds.summary import Summary, finite
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.efficiency import Depolarised
from qtomo_jax.metrics.two_qubits import is_maximally_entangled, largest_chsh, local_fidelity
from qtomo_jax.model.data import Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.states.bloch import bloch_vector
from qtomo_jax.states.convert import Rho, check_dim
from qtomo_jax.uncertainty.bounds import expectations

_LARGEST_AS_BARS = 16


class StateKind(Kind):
    name = "state"
    file_format = 1
    always_stored = "rho", "as_measured", "factor", "noise", "unbiased_fidelity"
    matrix = "ρ", "rho"

    def target(
        self, measurement: Measurement, given: Any, name: str, *, right: str, as_factor: bool
    ) -> Numeric:
        if isinstance(given, str):
            return parse_state(given, measurement.dims, right, name, as_factor)
        state = one_state(given, name, as_factor)
        check_dim(state, measurement.dim, name, "that of the measurement")
        return state

    def notes(self, measurement: Measurement, given: Any, target: Numeric) -> list[str]:
        is_circuit = hasattr(given, "num_clbits") and len(measurement.dims) > 1
        return ["The target circuit's state is in Qiskit's order, with qubit 0 last."] * is_circuit

    def witness(self, target: Numeric) -> Numeric | None:
        return target if is_pure(target) else None

    def examples(self) -> dict[str, Example]:
        return {"state": lambda qubit: qubit}

    def fields(self, data: Data, fit: Estimate, target: Numeric) -> dict[str, Any]:
        rho = np.asarray(fit.rho)
        noisy = data.measurement if isinstance(data.measurement, Depolarised) else None
        return {
            "rho": rho,
            "eigenvalues": np.linalg.eigvalsh(rho)[::-1].tolist(),
            "as_measured": noisy and np.asarray(noisy.as_measured(rho)),
        }

    def details(
        self, summary: Summary, data: Data | None, target: Numeric, covariance: Callable[..., Any]
    ) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if target is not None and len(target) <= _LARGEST_AS_BARS:
            found["target"] = np.stack([np.real(target), np.imag(target)], -1).tolist()
        if set(summary.dims) == {2}:
            values = expectations(summary.rho, data)
            found["expectations"] = {
                x: y if x == "labels" else finite(y) for x, y in values.items()
            }
        if summary.dims == [2] and (spread := covariance("x", "y", "z")) is not None:
            found["covariance"] = finite(spread / 2)  # of the orthonormal coordinates
        return found

    def describe(self, dims: Sequence[int], input_dims: Sequence[int] | None) -> str:
        return system(dims)

    def tables(self, summary: Summary) -> list[Rows]:
        named = {"ρ": summary.rho, "ρ as measured": summary.as_measured}
        return matrix_tables(named, summary.dims, letters_of(summary))

    def panels(self, summary: Summary) -> list[Panel]:
        from qtomo_jax.plot import bloch_ball, wigner
        from qtomo_jax.plot.values import draw_expectations

        details, found = summary.details or {}, [_part(summary, x) for x in ("real", "imag")]
        if summary.dims == [2]:
            spread = np.array(details.get("covariance", np.nan), float)
            known = spread if np.isfinite(spread).all() else None
            found.append(Panel(lambda ax: bloch_ball(summary, ax, covariance=known), "3d"))
            found.append(Panel(lambda ax: wigner(summary, ax)))
        if "expectations" in details:
            found.append(Panel(functools.partial(draw_expectations, **details["expectations"])))
        return found


def _part(summary: Summary, part: str) -> Panel:
    """The real or the imaginary part, in the form that suits the matrix's size."""
    from qtomo_jax.plot.matrices import LARGEST_HINTON, bars, hinton
    from qtomo_jax.plot.style import COLOUR_MAP

    if (rho := summary.rho) is None:
        return Panel(functools.partial(_draw_leading_ket, summary, part))
    options: Any = {"part": part, "dims": summary.dims, "letters": letters_of(summary)}
    if len(rho) <= _LARGEST_AS_BARS:
        target = (summary.details or {}).get("target")
        options["target"] = target and np.array(target) @ [1, 1j]
        return Panel(lambda ax: bars(summary, ax, **options), "3d", shares_height=True)
    if len(rho) <= LARGEST_HINTON:
        return Panel(lambda ax: hinton(summary, ax, **options))
    values = getattr(rho, part)
    return Panel(lambda ax: ax.figure.colorbar(ax.imshow(values, cmap=COLOUR_MAP), label=part))


def _draw_leading_ket(summary: Summary, part: str, ax: Any) -> None:
    ket = np.asarray(summary.factor)[:, 0]
    ket = ket / (np.linalg.norm(ket) or 1)
    places = np.sort(np.argsort(-abs(ket))[:_LARGEST_AS_BARS])
    labels = ["".join(map(str, np.unravel_index(x, summary.dims))) for x in places]
    ax.barh(labels, getattr(ket[places], part))
    ax.set(xlim=1.05 * max(abs(ket).max(), 1e-9) * np.array([-1, 1]), ylim=(len(places), -1))
    title = "Real" if part == "real" else "Imaginary"
    ax.set_xlabel(f"{title} part of the leading ket's largest amplitudes")
    ax.tick_params(axis="y", labelsize="x-small", labelleft=part == "real")


def _bloch_component(rho: Rho, axis: int) -> Float[Array, ""]:
    return bloch_vector(rho)[..., axis]


def _negativity_range(dims: Sequence[int]) -> Range:
    first, second = math.prod(dims[: len(dims) // 2]), math.prod(dims[len(dims) // 2 :])
    return 0, (min(first, second) - 1) / 2


_figure = functools.partial(Figure, kinds=("state",), range=(0, 1))
_of_any_form = functools.partial(_figure, takes_factor=True)
_of_two_qubits = functools.partial(
    _figure, shape="convex", applies=lambda unknown, _: unknown.dims == (2, 2)
)
add_figures(
    _of_any_form(
        "fidelity",
        metrics.fidelity,
        shape=lambda _, target: "linear" if is_pure(target) else "concave",
        needs_target=True,
        is_headline=True,
    ),
    _of_any_form("trace_distance", metrics.trace_distance, shape="convex", needs_target=True),
    _of_any_form(
        "purity",
        metrics.purity,
        range=lambda dims: (1 / math.prod(dims), 1),
        shape="convex",
        is_headline=True,
    ),
    _of_any_form("linear_entropy", metrics.linear_entropy, shape="concave", follows="purity"),
    _of_any_form(
        "entropy",
        metrics.entropy,
        range=lambda dims: (0, math.log2(math.prod(dims))),
        shape="concave",
        title="entropy (bits)",
        follows=lambda dims: "purity" if math.prod(dims) == 2 else None,
        is_headline=True,
    ),
    _of_two_qubits("concurrence", metrics.concurrence, is_headline=True),
    _of_two_qubits("tangle", metrics.tangle, follows="concurrence"),
    _of_two_qubits(
        "entanglement_of_formation", metrics.entanglement_of_formation, follows="concurrence"
    ),
    _figure(
        "negativity",
        metrics.negativity,
        range=_negativity_range,
        shape="convex",
        applies=lambda unknown, _: len(unknown.dims) > 1,
        arguments=lambda unknown, _: (None, unknown.dims),
        is_headline=True,
    ),
    _of_two_qubits("chsh", largest_chsh, range=(0, 8**0.5), title="largest CHSH value"),
    _of_two_qubits(
        "local_fidelity",
        local_fidelity,
        range=(0.25, 1),
        title="fidelity up to local unitaries",
        needs_target=True,
        applies=lambda unknown, target: unknown.dims == (2, 2) and is_pure(target),
        arguments=lambda _, target: (is_maximally_entangled(target),),
    ),
    *(
        _figure(
            letter,
            _bloch_component,
            range=(-1, 1),
            shape="linear",
            title=f"⟨{letter.upper()}⟩",
            applies=lambda unknown, _: unknown.dims == (2,),
            arguments=lambda *_, axis=axis: (axis,),
            is_component=True,
        )
        for axis, letter in enumerate("xyz")
    ),
)
