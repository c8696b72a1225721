"""The bases of a tomography experiment: what is measured, and what is prepared."""

import collections
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.qiskit.runs import Part, numbers_of
from qtomo_jax.limits import check_channel, check_entries
from qtomo_jax.measurements import Measurement, from_effects, pauli, tensor_product
from qtomo_jax.measurements.base import built_in
from qtomo_jax.measurements.inputs import STANDARD, Eigenstates, GivenInputs, Inputs

PAULI_LETTERS = "ZXY"
_ASSUMED = (
    "Saved circuits do not name their basis, so Qiskit's Pauli basis was assumed. For another, "
    "pass the live result to qtomo.read."
)
_SAVED = {
    "PauliPreparationBasis": STANDARD,
    "Pauli6PreparationBasis": ("Z+", "Z-", "X+", "X-", "Y+", "Y-"),
}


def basis_of(experiment: Any, has_calibration: bool) -> tuple[Any, list[str]]:
    """A live experiment's basis, or None for a saved Pauli basis; and notes."""
    if experiment is None:
        return None, [_ASSUMED]
    if isinstance(experiment, dict):
        return None, _check_saved(experiment)
    # The analysis's basis may hold readout errors, which a calibration would count again.
    options = getattr(getattr(experiment, "analysis", None), "options", None)
    bases = [
        getattr(options, "measurement_basis", None),
        getattr(experiment, "_meas_circ_basis", None),
    ]
    found = [basis for basis in bases[:: -1 if has_calibration else 1] if basis is not None]
    return (found[0], []) if found else (None, [_ASSUMED])


def _check_saved(configuration: dict[str, Any]) -> list[str]:
    _saved_basis(configuration, "measurement", ["PauliMeasurementBasis"])
    has_mitigator = any(x.get("mitigator") is not None for x in _nodes(configuration))
    return ["The basis's readout mitigator was not used; see --readout."] * has_mitigator


def _saved_basis(configuration: Any, role: str, known: Collection[str]) -> str | None:
    """The class of the basis in this role, if one is named. A user's may have any name."""
    names = {x for x in _class_names(configuration) if x.endswith(f"{role.title()}Basis")}
    for node in _nodes(configuration):
        names.update(itertools.islice(_class_names(node.get(f"{role}_basis")), 1))
    if (own := sorted(names - set(known))) or len(names) > 1:
        used = f"a {own[0]}, whose circuits" if own else f"several {role} bases, whose order"
        raise InputError(
            f"this run used {used} only Qiskit can load. Load the file with its "
            "ExperimentDecoder, and pass the result to qtomo.read"
        )
    return min(names, default=None)


def own_measurement(
    basis: Any, measured: Sequence[int], kept: Sequence[int]
) -> tuple[Measurement, int] | None:
    """The measurement of the `kept` physical qubits, from the left, and its settings on each.

    It is None if that is the Pauli basis.
    """
    if basis is None:
        return None
    size, name = basis.index_shape(measured)[0], shortened(str(basis.name))
    if {*basis.outcome_shape(measured), *basis.matrix_shape(measured)} != {2}:
        raise InputError(f"the basis {name} is not of qubits with two outcomes; use from_effects")

    def effects(qubits: Sequence[int]) -> np.ndarray:
        """In Qiskit's order, where the first of `qubits` is the last factor."""
        count = len(qubits)
        check_entries(f"the effects of the basis {name}", size**count, 8**count)
        indices = itertools.product(range(size), repeat=count)
        rows = [[basis.matrix(x[::-1], i, qubits) for i in range(2**count)] for x in indices]
        return np.array(rows, complex)

    try:
        local = {qubit: effects([qubit]) for qubit in measured}
        probe = np.ones((1, 1))
        for qubit in measured:
            probe = np.kron(local[qubit][-1, 0], probe)
        is_local = np.allclose(basis.matrix([size - 1] * len(measured), 0, measured), probe)
    except ValueError:  # it is defined only on several qubits together
        local, is_local = {}, False
    if not is_local:
        if list(kept) != list(measured)[::-1]:
            raise InputError(f"the basis {name} is correlated, so no qubits can be chosen from it")
        return from_effects(effects(measured)), size
    paulis = built_in(pauli(1)).dense_effects()[["XYZ".index(x) for x in PAULI_LETTERS]]
    if all(x.shape == paulis.shape and np.allclose(x, paulis) for x in local.values()):
        return None
    return tensor_product(*(from_effects(local[qubit]) for qubit in kept)), size


def preparations_of(part: Part) -> tuple[Inputs, dict[int, int], list[str]]:
    """The inputs in Qiskit's order, the input of each circuit by its number, and notes."""
    indices = {
        x.number: tuple(numbers_of("p_idx", x.metadata.get("p_idx"))[::-1]) for x in part.circuits
    }
    distinct = sorted(set(indices.values()))
    if len(set(map(len, distinct))) > 1 or not distinct[0]:
        raise InputError('expected "p_idx" to list a state for each prepared qubit')
    check_channel(2 ** len(distinct[0]), 2)
    places = {number: distinct.index(index) for number, index in indices.items()}
    if (basis := _live_basis(part.experiment)) is not None:
        return _from_basis(basis, distinct, part.prepared or range(len(distinct[0]))), places, []
    name, notes = _saved_name(part.experiment, highest := max(map(max, distinct)))
    if highest >= len(states := _SAVED[name]):
        raise InputError(
            f'"p_idx" holds {highest}, but the basis has {len(states)} states. For a basis of your '
            "own, pass the live result to qtomo.read"
        )
    return Eigenstates(["".join(states[i] for i in index) for index in distinct]), places, notes


def _live_basis(experiment: Any) -> Any:
    options = getattr(getattr(experiment, "analysis", None), "options", None)
    basis = getattr(options, "preparation_basis", None)
    return getattr(experiment, "_prep_circ_basis", None) if basis is None else basis


def _from_basis(basis: Any, indices: list[tuple[int, ...]], qubits: Sequence[int]) -> Inputs:
    states = np.array([basis.matrix(index[::-1], tuple(qubits)) for index in indices], complex)
    for names in _SAVED.values():
        if max(map(max, indices)) < len(names):
            known = Eigenstates(["".join(names[i] for i in index) for index in indices])
            if states.shape == known.matrices().shape and np.allclose(states, known.matrices()):
                return known
    labels = tuple("#" + ",".join(map(str, index)) for index in indices)
    return GivenInputs(tuple(map(int, basis.matrix_shape(tuple(qubits))))[::-1], labels, states)


def _saved_name(configuration: Any, highest: int) -> tuple[str, list[str]]:
    if name := _saved_basis(configuration, "preparation", _SAVED):
        return name, []
    name = list(_SAVED)[highest >= len(STANDARD)]
    assumed = (
        f"Saved circuits do not name their inputs, so Qiskit's {name} was assumed. For another, "
        "pass the live result to qtomo.read."
    )
    return name, [assumed] * (not isinstance(configuration, dict))


def _class_names(configuration: Any) -> Iterator[str]:
    return (str(node.get("name")) for node in _nodes(configuration) if "module" in node)


def _nodes(configuration: Any) -> Iterator[dict[str, Any]]:
    """Every dictionary within it, the outermost first."""
    waiting = collections.deque([configuration])
    while waiting:
        node = waiting.popleft()
        if isinstance(node, dict):
            yield node
        if isinstance(node, dict | list):
            waiting += node.values() if isinstance(node, dict) else node
