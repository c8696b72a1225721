"""The JSON files of the Kwiat group's Quantum-Tomography library."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qtomo_jax.errors import InputError, shortened, whole_number
from qtomo_jax.io.kwiat import matrix as kwiat
from qtomo_jax.io.numbers import parse_complex
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.limits import check_entries, check_qubits
from qtomo_jax.model.data import Data

_ENTRY_KEYS = {"basis", "counts", "integration_time", "relative_intensity", "detectors_used"}


class _Entry(NamedTuple):
    """Qubit i has the detectors i, for its transmitted port, and n + i."""

    transmitted: np.ndarray
    detectors: np.ndarray
    singles: np.ndarray
    coincidences: float
    time: float
    intensity: float


def read_kwiat_json(tree: Mapping[str, Any], options: ReadOptions) -> Data:
    conf = kwiat.Configuration.given(options, dict(tree))
    states, listed = _states(conf.take("measurementstates")), conf.take("data")
    if (
        not isinstance(listed, list)
        or not listed
        or not all(isinstance(x, Mapping) for x in listed)
    ):
        raise InputError('data: expected a list of entries, each with "basis" and "counts"')
    conf.take("nmeasurementsperqubit")
    qubits = check_qubits(conf.real("nqubits", np.size(listed[0].get("basis"))), "n_qubits")
    ports = whole_number("n_detectors_per_qubit", conf.real("ndetectorsperqubit", 1))
    if ports > 2:
        raise InputError(f"n_detectors_per_qubit: expected 1 or 2, got {ports}")
    entries = []
    for number, entry in enumerate(listed):
        try:
            entries.append(_entry(entry, states, qubits, ports))
        except InputError as error:
            raise InputError(f"data entry {number}: {error}") from None
    if qubits == 1 and any(np.size(entry["counts"]) > 1 for entry in listed):
        conf.notes.append("Of one qubit's two counts the first was used, as that library does.")
    if unused := {key for entry in listed for key in entry} - _ENTRY_KEYS:
        conf.notes.append(f"Keys of the entries not used: {', '.join(sorted(map(str, unused)))}.")
    kets, detectors, singles, counts, times, intensity = map(np.array, zip(*entries, strict=True))
    exposure = kwiat.relative_exposure(intensity, times, conf)
    if ports == 2:
        exposure = exposure * _by_detectors(conf, "relativeefficiency", 1, detectors)
    window = _by_detectors(conf, "coincidencewindow", 0, detectors)
    noise = kwiat.chance_counts(singles, window, times, conf)

    # Entries that share their transmitted projectors were counted together.
    keys = (kets[..., :, None] * kets[..., None, :].conj()).round(3).reshape(len(kets), -1)
    places: dict[Any, int] = {}
    rows = [
        places.setdefault(tuple(key) if ports == 2 else i, len(places))
        for i, key in enumerate(keys)
    ]
    check_entries("the counts", len(places), 4**qubits)
    outcomes = (detectors // qubits) @ (1 << np.arange(qubits)[::-1])

    def table(values: np.ndarray) -> np.ndarray:
        total = np.zeros((len(places), ports**qubits))
        np.add.at(total, (np.array(rows), outcomes), values)
        return total

    firsts = np.unique(rows, return_index=True)[1]
    background = None if noise is None else table(noise)
    return kwiat.assemble(kets[firsts], table(counts), table(exposure), background, conf)


def _states(named: Any) -> dict[str, np.ndarray]:
    """For each name, its ket and the orthogonal one."""
    if not isinstance(named, Mapping):
        raise InputError("measurement_states: expected a ket for each name")
    states = {}
    for name, ket in named.items():
        amplitudes = [parse_complex(str(x)) for x in ket] if isinstance(ket, list) else []
        if len(amplitudes) != 2 or None in amplitudes:
            raise InputError(f"measurement_states: expected two amplitudes for {shortened(name)}")
        states[name] = kwiat.both_ports(np.array(amplitudes))
    return states


def _entry(
    entry: Mapping[str, Any], states: dict[str, np.ndarray], qubits: int, ports: int
) -> _Entry:
    basis = entry.get("basis")
    if (
        not isinstance(basis, list | str)
        or len(basis) != qubits
        or any(str(x) not in states for x in basis)
    ):
        raise InputError(
            f"basis: expected {qubits} names of measurement_states, got {shortened(str(basis))}"
        )
    basis = list(map(str, basis))
    counts = kwiat.as_real("counts", entry.get("counts")).ravel()
    if len(counts) not in (1, qubits + 1, 2**qubits - 1):
        raise InputError(
            f"counts: expected the singles and then the coincidences, got {len(counts)} numbers"
        )
    reflected = np.zeros(qubits, int)
    if ports == 2 and "detectors_used" in entry:
        reflected = (kwiat.as_real("detectors_used", entry["detectors_used"]).ravel()).astype(int)
        if (
            len(reflected) != qubits
            or (reflected % qubits != np.arange(qubits)).any()
            or reflected.max() >= 2 * qubits
        ):
            raise InputError(f"detectors_used: expected i or i + {qubits} for each qubit i")
        reflected //= qubits
    elif ports == 2:
        reflected += [_is_second_of_its_pair(name, states) for name in basis]
    time, intensity = (
        kwiat.as_real(key, entry.get(key, 1)) for key in ("integration_time", "relative_intensity")
    )
    if time.shape or intensity.shape:
        raise InputError("expected one integration_time and one relative_intensity")
    return _Entry(
        np.array([states[name][port] for name, port in zip(basis, reflected, strict=True)]),
        np.arange(qubits) + qubits * reflected,
        counts[:qubits] if len(counts) > qubits else np.zeros(qubits),
        counts[0] if qubits == 1 else counts[-1],
        float(time),
        float(intensity),
    )


def _is_second_of_its_pair(name: str, states: dict[str, np.ndarray]) -> bool:
    earlier = list(states)[: list(states).index(name)]
    return any(abs(np.vdot(states[other][0], states[name][0])) < 1e-3 for other in earlier)


def _by_detectors(
    conf: kwiat.Configuration, key: str, default: float, detectors: np.ndarray
) -> Any:
    values = conf.real(key, default)
    if values.size and np.ptp(values) == 0:
        return values.flat[0]
    if values.ndim != detectors.shape[1] or min(values.shape) <= detectors.max():
        raise InputError(
            f"{key}: expected an array that the detectors' numbers index, got shape {values.shape}"
        )
    return values[tuple(detectors.T)]
