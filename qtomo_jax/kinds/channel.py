"""The tomography of channels, and of gates among them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from qtomo_jax import channels
from qtomo_jax.channels.budget import incoherent_infidelity, kept_levels, without_leakage
from qtomo_jax.channels.convert import Choi, ChoiMatrix, is_trace_preserving
from qtomo_jax.channels.metrics import is_gate
from qtomo_jax.channels.phases import best_z_rotations
from qtomo_jax.errors import InputError, held_warnings
from qtomo_jax.io.targets import is_matrix_file, parse_gate
from qtomo_jax.kinds.base import Example, Kind, Panel, Rows, matrix_panels, matrix_tables, system
from qtomo_jax.kinds.budgets import Budget, budget_rows
from qtomo_jax.kinds.figures import Figure, Shape, add_figures, is_pure
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.measurements.base import Measurement, unknown_of
from qtomo_jax.measurements.inputs import standard_inputs
from qtomo_jax.measurements.parts import parts_within
from qtomo_jax.measurements.processes import Process, process
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.metrics import fidelity
from qtomo_jax.model.data import Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.numerics.arrays import Numeric, numeric
from qtomo_jax.numerics.hermitian import inner
from qtomo_jax.numerics.packed import trace
from qtomo_jax.uncertainty.replicas import evaluate

_LARGEST_WITH_DIAMOND, _RESAMPLES_OF_BUDGET = 64, 100
_LITTLE_ENDIAN = (
    "A named gate is Qiskit's own matrix, so qubit 0 controls cx, and qubit 1 controls xc. In a "
    "product such as h,i the last gate is on qubit 0."
)
_CONDITIONAL = (
    "The fidelities are conditional on survival: they describe only the systems that are not lost."
)
_UNCONDITIONAL = " To count a loss as a failure, multiply them by the mean survival."


class ChannelKind(Kind):
    name = "channel"
    matrix = "The Choi matrix", "choi"
    spectrum = "eigenvalues of the Choi state"
    conventions = (
        "The Choi matrix is Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|), and the Choi state is that over its trace.",
        "The transfer matrix takes an input's Pauli expectations (columns) to the output's (rows).",
        "The diamond distance runs from 0 to 2.",
        "A gate is its target followed by the exponential of −i[Σ h·P, ρ] + Σ s·(PρP − ρ) + …, "
        "whose Hamiltonian terms h and stochastic terms s the error budget gives.",
    )

    def target(
        self, measurement: Measurement, given: Any, name: str, *, right: str, as_factor: bool
    ) -> Numeric:
        unknown: Any = unknown_of(measurement)
        if isinstance(given, str):
            given = parse_gate(given, unknown.inputs, _is_little_endian(measurement), name)
        levels = kept_levels(unknown.input_dims, unknown.dims)
        if levels is not None and getattr(given, "shape", ()) == (unknown.inputs,) * 2:
            given = np.eye(math.prod(unknown.dims))[:, levels] @ numeric(name, given)
        choi = unknown.choi(given, name, positive=True)
        if choi.matrix.ndim != 2:
            raise InputError(f"{name}: expected one channel, got a batch {choi.matrix.shape[:-2]}")
        return choi.matrix

    def notes(self, measurement: Measurement, given: Any, target: Numeric) -> list[str]:
        unknown = unknown_of(measurement)
        is_named = isinstance(given, str) and not is_matrix_file(given)
        found = [_LITTLE_ENDIAN] * (is_named and _is_little_endian(measurement))
        found *= unknown.inputs > 2
        if target is not None and _of_survivors(unknown, target):
            is_scalable = unknown.lost_levels and is_gate(Choi(target, unknown.inputs))
            found.append(_CONDITIONAL + _UNCONDITIONAL * bool(is_scalable))
        return found

    def labels(self, data: Data) -> dict[str, Any]:
        wires = unknown_of(data.measurement).wires
        stored = wires and {x: np.asarray(y).tolist() for x, y in wires._asdict().items()}
        return super().labels(data) | ({"wires": stored} if stored else {})

    def examples(self) -> dict[str, Example]:
        build = functools.partial(process, standard_inputs(1))
        return {"channel": build, "lossy-channel": functools.partial(build, lost=True)}

    def fields(self, data: Data, fit: Estimate, target: Numeric) -> dict[str, Any]:
        return channel_fields(unknown_of(data.measurement), fit.rho, target, str(fit.status))

    def resampled_fields(
        self, unknown: Unknown, target: Numeric, deviations: Callable[..., np.ndarray]
    ) -> dict[str, np.ndarray]:
        if (budget := Budget.of(unknown, target)) is None:
            return {}
        stored = functools.partial(budget.stored, are_errors=True)
        errors = np.real(deviations(budget, _RESAMPLES_OF_BUDGET))
        return {"budget_errors": np.vectorize(stored, [object], signature="(n)->()")(errors)}

    def warnings(self, summary: Summary) -> Iterator[str]:
        choi, target, qubits = summary.choi, summary.target_choi, len(summary.dims)
        if target is not None and summary.status == "not unique":
            yield "No diamond distance is given, since other channels fit these counts as well."
            return
        # The commonest slip with a gate on several qubits is to number them from the other end.
        if choi is None or target is None or not summary.dims == summary.input_dims == [2] * qubits:
            return
        places = np.arange(2**qubits).reshape(summary.dims).T.ravel()
        order = (places[:, None] * 2**qubits + places).ravel()
        given, mirrored = (
            np.vdot(x, choi).real / (trace(x) * trace(choi))
            for x in (target, target[np.ix_(order, order)])
        )
        if mirrored > given + 0.2:
            yield (
                "The channel is much closer to the target with its qubits in the reverse order, "
                f"where the overlap is {mirrored:.3f}. Check the order; xc is cx with the other "
                "control."
            )

    def describe(self, dims: Sequence[int], input_dims: Sequence[int] | None) -> str:
        before, after = system(input_dims or ()), system(dims)
        return (
            f"a channel on {before}" if before == after else f"a channel from {before} to {after}"
        )

    def tables(self, summary: Summary) -> list[Rows]:
        if (dims := _choi_dims(summary)) != [2, 2]:
            return matrix_tables({"Choi": summary.choi}, dims, None)
        rows = zip("IXYZ", np.asarray(channels.to_ptm(summary)), strict=True)
        cells = ([letter, *(f"{x:z.4f}" for x in row)] for letter, row in rows)
        return [[["transfer matrix", *"IXYZ"], *cells]]

    def further_tables(self, summary: Summary) -> list[Rows]:
        return [budget_rows(summary)] if summary.budget else []

    def panels(self, summary: Summary) -> list[Panel]:
        from qtomo_jax.plot import bloch_image, transfer_matrix

        dims, target = _choi_dims(summary), summary.target_choi
        if set(dims) != {2}:
            return matrix_panels("Choi matrix", np.asarray(summary.choi), dims)
        found = [Panel(lambda ax: transfer_matrix(summary, ax))]
        if target is not None:
            checked = Choi(target, math.prod(summary.input_dims or ()))
            found.append(Panel(lambda ax: transfer_matrix(summary, ax, minus=checked)))
        if len(dims) == 2:
            return [*found, Panel(lambda ax: bloch_image(summary, ax), "3d")]
        return [*found, Panel(functools.partial(_draw_weights, summary.eigenvalues))]


def channel_fields(unknown: Unknown, rho: Numeric, target: Numeric, status: str) -> dict[str, Any]:
    choi = unknown.shown(np.asarray(rho))
    values = np.linalg.eigvalsh(choi / trace(choi))[::-1]
    fields = {"choi": choi, "target_choi": target, "eigenvalues": values.tolist()}
    if target is None or status in ("no data", "invalid", "not unique"):
        return fields
    if unknown.keeps_system and unknown.dim <= _LARGEST_WITH_DIAMOND:
        # Both ends are shown, so a wide gap between them needs no warning.
        with held_warnings():
            pair = (Choi(x, unknown.inputs) for x in (choi, target))
            bounds = channels.diamond_distance(*pair, tol=1e-4)
        fields["diamond_distance"] = {name: float(x) for name, x in bounds._asdict().items()}
    if budget := Budget.of(unknown, target):
        fields["budget"] = budget.stored(np.asarray(evaluate(budget, np.asarray(rho))))
    return fields


def _is_little_endian(measurement: Measurement) -> bool:
    return any(x.is_little_endian for x in parts_within(measurement, Process))


def _choi_dims(summary: Summary) -> list[int]:
    return [*(summary.input_dims or ()), *summary.dims]


def _draw_weights(values: list[float], ax: Any) -> None:
    from qtomo_jax.plot.style import POSITIVE, finish

    shown = np.array(values[:16])
    ax.bar(1 + np.arange(len(shown)), shown.clip(1e-12), color=POSITIVE, log=True)
    ax.set(xlabel="Kraus operator", ylabel="weight", ylim=(1e-5, 1.5), xticks=range(1, 17, 3))
    finish(ax)


def _process_fidelity(choi: ChoiMatrix, target: ChoiMatrix, has_rank_one: bool) -> Float[Array, ""]:
    return (inner if has_rank_one else fidelity)(choi / trace(choi), target / trace(target))


def _gate_fidelity(choi: ChoiMatrix, gate: ChoiMatrix, dim: int) -> Float[Array, ""]:
    return (dim * _process_fidelity(choi, gate, True) + 1) / (dim + 1)


def _unitarity(choi: ChoiMatrix, inputs: int) -> Float[Array, ""]:
    return channels.unitarity(Choi(choi, inputs))


def _incoherent(choi: ChoiMatrix, _: ChoiMatrix, dim: int) -> Float[Array, ""]:
    return incoherent_infidelity(choi, dim)


def _z_fidelity(choi: ChoiMatrix, gate: ChoiMatrix) -> Float[Array, ""]:
    return best_z_rotations(choi, gate, has_curvature=False)[0]


def _leakage(choi: ChoiMatrix, before: Sequence[int], after: Sequence[int]) -> Float[Array, ""]:
    kept = without_leakage(Choi(choi, inputs := math.prod(before)), before, after)
    return (trace(choi) - trace(kept.matrix)) / inputs


def _is_whole_gate(unknown: Unknown, target: Numeric) -> bool:
    return unknown.keeps_system and is_gate(Choi(target, unknown.inputs))


def _survival(choi: ChoiMatrix, inputs: int) -> Float[Array, ""]:
    return trace(choi) / inputs


def _loss(choi: ChoiMatrix, inputs: int) -> Float[Array, ""]:
    return 1 - _survival(choi, inputs)


def _choi_purity(choi: ChoiMatrix) -> Float[Array, ""]:
    return inner(choi, choi) / trace(choi) ** 2


def _fidelity_shape(unknown: Unknown, target: Numeric) -> Shape:
    """Where losses are counted, the fidelity is that of the systems which survive."""
    if is_pure(target):
        return "ratio" if unknown.lost_levels else "linear"
    return "neither" if unknown.lost_levels else "concave"


def _of_survivors(unknown: Unknown, target: Numeric) -> str | None:
    """The qualifier of a figure for which each Choi matrix is divided by its trace."""
    target_loses = target is not None and not is_trace_preserving(Choi(target, unknown.inputs))
    return "conditional on survival" if target_loses or not unknown.keeps_system else None


_figure = functools.partial(Figure, kinds=("channel",), range=(0, 1))
_of_inputs = functools.partial(_figure, arguments=lambda unknown, _: (unknown.inputs,))
_of_losses = functools.partial(
    _of_inputs,
    shape=lambda unknown, _: "linear" if unknown.lost_levels else "neither",
    applies=lambda unknown, _: not unknown.keeps_system,
    qualifier=lambda unknown, _: None if unknown.lost_levels else "relative to the best input",
)
add_figures(
    _figure(
        "process_fidelity",
        _process_fidelity,
        shape=_fidelity_shape,
        needs_target=True,
        arguments=lambda _, target: (is_pure(target),),
        is_headline=True,
        qualifier=_of_survivors,
    ),
    _of_inputs(
        "average_gate_fidelity",
        _gate_fidelity,
        shape=_fidelity_shape,
        needs_target=True,
        applies=lambda unknown, target: is_gate(Choi(target, unknown.inputs)),
        follows="process_fidelity",
        qualifier=_of_survivors,
    ),
    _of_inputs(
        "unitarity",
        _unitarity,
        shape="convex",
        applies=lambda unknown, _: unknown.keeps_system,
        is_headline=True,
    ),
    _of_inputs(
        "incoherent_infidelity",
        _incoherent,
        shape="concave",
        needs_target=True,
        applies=_is_whole_gate,
        follows="unitarity",
    ),
    _figure(
        "z_fidelity",
        _z_fidelity,
        shape="convex",
        title="fidelity up to Z rotations",
        needs_target=True,
        applies=lambda unknown, target: (
            set(unknown.dims) == {2} and _is_whole_gate(unknown, target)
        ),
    ),
    _figure(
        "leakage",
        _leakage,
        shape=lambda unknown, _: "linear" if unknown.fixes_marginal else "neither",
        title="mean leakage",
        applies=lambda unknown, _: kept_levels(unknown.input_dims, unknown.dims) is not None,
        arguments=lambda unknown, _: (unknown.input_dims, unknown.dims),
        is_headline=True,
    ),
    _of_losses("loss", _loss, title="mean loss", follows="survival", is_headline=True),
    _of_losses("survival", _survival, title="mean survival"),
    _figure(
        "choi_purity",
        _choi_purity,
        shape=lambda unknown, _: "neither" if unknown.lost_levels else "convex",
        title="purity of the Choi state",
        qualifier=lambda unknown, _: _of_survivors(unknown, None),
    ),
)
