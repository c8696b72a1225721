"""The matrix of the Kwiat group's Quantum-Tomography library, and its settings."""

import functools
import tomllib
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.io.kwiat.assignments import has_assignments, is_for_the_website, parse_assignments
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.limits import MAX_QUBITS, check_entries
from qtomo_jax.measurements import accidentals, from_kets
from qtomo_jax.measurements.base import built_in
from qtomo_jax.measurements.detectors import Crosstalk
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.arrays import non_negative, numeric
from qtomo_jax.storage.files import decode, read_bytes

# The width of a row, for (qubits, detectors for each). No two are equal.
_LAYOUTS = {3 * n + 2: (n, 1) for n in range(1, MAX_QUBITS + 1)}
_LAYOUTS |= {1 + 4 * n + 2**n: (n, 2) for n in range(1, MAX_QUBITS + 1)}
_WORDS = {"yes": 1, "true": 1, "y": 1, "t": 1, "no": 0, "false": 0, "n": 0, "f": 0}
_NANOSECOND = 1e-9


class Configuration:
    """A configuration that remembers what was used, so that the rest can be reported."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.notes: list[str] = []
        self._left = {key.lower().replace("_", ""): (key, x) for key, x in values.items()}

    @classmethod
    def given(cls, options: ReadOptions, own: dict[str, Any] | None = None) -> "Configuration":
        """A file's own settings, with those of the `conf` file."""
        options.refuse("the Kwiat library's files", "conf")
        values = {}
        if options.conf is not None:
            name = str(options.conf)
            text, _ = decode(read_bytes(options.conf), name, options.encoding)
            if (values := parse_conf(text, name)) is None:
                raise InputError(
                    f"{name}: expected a Kwiat configuration, in TOML or conf['…'] = …"
                )
        return cls((own or {}) | values)

    def take(self, key: str, default: Any = None) -> Any:
        value = self._left.pop(key, (key, None))[1]
        value = _WORDS.get(value.lower(), value) if isinstance(value, str) else value
        return default if value is None else value

    def real(self, key: str, default: Any) -> np.ndarray:
        return as_real(key, self.take(key, default))

    def report(self) -> list[str]:
        unused = ", ".join(key for key, _ in self._left.values())
        return self.notes + [f"Settings not used: {unused}."] * bool(unused)


def parse_conf(text: str, name: str) -> dict[str, Any] | None:
    """The settings, if this is a configuration with no counts in it."""
    if has_assignments(text):
        values = parse_assignments(text, name)
        return None if "tomo_input" in values else with_defaults(values, text)
    try:
        return tomllib.loads(text) or None
    except (tomllib.TOMLDecodeError, RecursionError):
        return None


def with_defaults(values: dict[str, Any], text: str) -> dict[str, Any]:
    """The website has no switch for accidentals, and models them wherever there is a window."""
    return {"doaccidentalcorrection": 1} | values if is_for_the_website(text) else values


def as_real(name: str, value: Any) -> np.ndarray:
    array = numeric(name, value)
    if array.imag.any():
        raise InputError(f"{name}: expected real numbers")
    return non_negative(name, array.real)


def fits_layout(matrix: np.ndarray) -> bool:
    """Whether a table with no header has the width of a layout, with kets where they belong."""
    if matrix.shape[1] not in _LAYOUTS or not len(matrix):
        return False
    norms = np.linalg.norm(matrix[:, -2 * _LAYOUTS[matrix.shape[1]][0] :].reshape(-1, 2), axis=1)
    return bool(((norms > 0.5) & (norms < 2)).all())


def read_matrix(rows: Any, intensity: Any, conf: Configuration) -> Data:
    """Each row is the time, the singles, the coincidences, and each qubit's transmitted ket."""
    matrix = numeric("tomo_input", rows)
    if matrix.ndim != 2 or matrix.shape[1] not in _LAYOUTS or not matrix.size:
        raise InputError(
            "tomo_input: expected rows of 3n + 2 numbers, or of 2ⁿ + 4n + 1 for two detectors a "
            f"qubit; got shape {matrix.shape}"
        )
    qubits, detectors = _LAYOUTS[matrix.shape[1]]
    for key, found in (("nqubits", qubits), ("ndetectors", detectors)):
        if whole_number(key, conf.real(key, found)) != found:
            raise InputError(f"{key}: rows of {matrix.shape[1]} numbers need this to be {found}")
    outcomes, numbers = detectors**qubits, as_real("times and counts", matrix[:, : -2 * qubits])
    times, singles, counts = numbers[:, :1], numbers[:, 1:-outcomes], numbers[:, -outcomes:]
    ports = np.indices([detectors] * qubits).reshape(qubits, -1).T
    efficiency, window = (_each(conf, *x, outcomes) for x in (("efficiency", 1), ("window", 0)))
    efficiency = efficiency if efficiency.any() else np.ones(outcomes)  # 0 stands for none given
    brightness = as_real("intensity", 1 if intensity is None else intensity).reshape(-1, 1)
    if len(brightness) not in (1, len(matrix)):
        raise InputError(
            f"intensity: expected one for each of {len(matrix)} rows, got {len(brightness)}"
        )
    exposure = efficiency * relative_exposure(brightness, times, conf)
    noise = chance_counts(singles[:, _singles_columns(ports, detectors)], window, times, conf)
    if noise is not None and detectors == 2 and qubits > 2:
        conf.notes.append(
            "The singles are in that library's order: the last two photons' transmitted ports, "
            "their reflected ports, and then both ports of each earlier photon, the first last."
        )
    return assemble(matrix[:, -2 * qubits :].reshape(-1, qubits, 2), counts, exposure, noise, conf)


def _singles_columns(ports: np.ndarray, detectors: int) -> np.ndarray:
    """For each outcome and photon, which of the singles is its detector's."""
    qubits = ports.shape[1]
    if detectors == 1 or qubits <= 2:
        return np.arange(qubits) + qubits * ports
    first = [*range(2 * qubits - 2, 2, -2), 0, 1]
    return first + ports * ([1] * (qubits - 2) + [2, 2])


def _each(conf: Configuration, key: str, default: float, outcomes: int) -> np.ndarray:
    values = conf.real(key, default).ravel()
    if len(values) == outcomes:
        return values
    if key == "efficiency" and outcomes == 1:  # one detector's efficiency is part of the rate
        return np.ones(1)
    # Example files give four equal values whatever the number of detectors.
    if len(set(values)) != 1:
        raise InputError(f"{key}: expected {outcomes} values, got {len(values)}")
    return np.full(outcomes, values[0])


def relative_exposure(intensity: np.ndarray, times: np.ndarray, conf: Configuration) -> np.ndarray:
    conf.take("dodriftcorrection")  # that library applies the intensities whatever this says
    if np.ptp(times) == 0:
        return intensity * np.ones_like(times)
    if np.ptp(intensity) == 0:
        conf.notes.append("The counting times differ, and were taken as the exposures.")
        return times
    conf.notes.append("The intensities were taken to include the different counting times.")
    return intensity


def chance_counts(singles: np.ndarray, window: Any, times: np.ndarray, conf: Configuration) -> Any:
    wanted = conf.take("doaccidentalcorrection", False)
    if not np.any(window):
        return None
    if not wanted or singles.shape[-1] < 2:
        cause = "the configuration does not turn on DoAccidentalCorrection"
        cause = cause if singles.shape[-1] > 1 else "one qubit has no coincidences"
        conf.notes += [f"Accidentals are not modelled: {cause}."] * bool(singles.any())
        return None
    conf.notes.append("Accidentals from the singles and the window are part of the model.")
    return accidentals(singles, window * _NANOSECOND, times)


def both_ports(kets: np.ndarray) -> np.ndarray:
    """Each ket normalised, and the one orthogonal to it, on a new axis before the last."""
    norms = np.linalg.norm(kets, axis=-1, keepdims=True)
    if not norms.all():
        raise InputError("a measured ket is zero")
    return np.stack([kets, kets[..., ::-1].conj() * [1, -1]], -2) / norms[..., None]


def assemble(
    kets: np.ndarray, counts: np.ndarray, exposure: np.ndarray, noise: Any, conf: Configuration
) -> Data:
    """From transmitted kets of shape (settings, qubits, 2)."""
    dim, outcomes = 2 ** kets.shape[1], counts.shape[1]
    crosstalk = _crosstalk(conf.take("crosstalk", -1), dim)
    ports = both_ports(kets)[:, :, : 1 if crosstalk is None and outcomes == 1 else 2]
    check_entries("the measured kets", len(kets), ports.shape[2] ** kets.shape[1], dim)
    measurement = from_kets(np.array([functools.reduce(np.kron, row) for row in ports]))
    if crosstalk is not None:
        # Its rows were scaled, so columns that nearly sum to one are no sign of rounding.
        measurement = Crosstalk(built_in(measurement), crosstalk[:outcomes], None)
        conf.notes.append("Crosstalk is part of the model, with each row scaled to sum to one.")
    conf.notes.append("As in the Kwiat library, H is bit 0 and V is bit 1.")
    even = np.ptp(exposure) == 0 and exposure.all()
    return Data(
        measurement,
        counts,
        exposure=None if even else exposure,
        background=noise,
        notes=conf.report(),
    )


def _crosstalk(value: Any, dim: int) -> np.ndarray | None:
    if isinstance(value, int | float | complex) and value in (-1, 0, 1):
        return None
    matrix = as_real("crosstalk", value)
    if matrix.ndim == 3 and matrix.shape == (dim.bit_length() - 1, 2, 2):
        matrix = functools.reduce(np.kron, matrix)
    if matrix.ndim == 2 and np.array_equal(matrix, np.eye(len(matrix))):
        return None
    if matrix.shape != (dim, dim) or not matrix.any(1).all():
        raise InputError(
            f"crosstalk: expected shape {dim, dim} and no row of zeros, got {matrix.shape}"
        )
    return matrix / matrix.sum(1, keepdims=True)
