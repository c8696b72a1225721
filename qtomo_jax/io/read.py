"""`read`: from a file or another library's object to `Data`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

from qtomo_jax.errors import InputError, one_of
from qtomo_jax.io.batches import as_one_batch
from qtomo_jax.io.formats import read_content
from qtomo_jax.io.options import NO_MODE, ReadOptions, Selection, checked_columns, checked_labels
from qtomo_jax.io.readout import opened_readout
from qtomo_jax.io.sources import named_errors, opened
from qtomo_jax.io.tables.grid import Grid
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.measurements.optics import CHOICES, checked_choices
from qtomo_jax.model.data import Data, noted, replace, sources, with_sources
from qtomo_jax.storage.files import FilePath, recorded_reads

EXAMPLES = ("james2001",)


def read(
    source: FilePath | object,
    *,
    right: str = "-i",
    bit_order: str = "big",
    qubits: Sequence[int] | None = None,
    postselect: Mapping[int, int] | None = None,
    readout: FilePath | object | None = None,
    conf: FilePath | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str | int | Sequence[str | int] | None] | None = None,
    time: float | None = None,
    settings: str | Sequence[str] | None = None,
    prepared: str | Sequence[str] | None = None,
    measured_qubits: Sequence[int] | None = None,
    dataset: str | int | None = None,
    first_plate: str | None = None,
    port: str | None = None,
    angles_from: str | None = None,
    angles_towards: str | None = None,
    inputs: str | Sequence[str] | None = None,
    pool: str | int | Sequence[str | int] | None = None,
    levels: int | None = None,
    efficiency: float | None = None,
    vacuum_variance: float | None = None,
    phase_sign: int | None = None,
) -> Data:
    """Read counts in any format of the manual, which is told from the content.

    Args:
        source: A path; or a count dictionary, an array, a pandas table, an xarray `Dataset` or
            `DataArray`, Qiskit's `ExperimentData`, PennyLane's `ClassicalShadow`, a Kwiat
            `Tomography`, or `Data` to select from.
        right: The phase of V in right-circular light, "-i" or "+i".
        bit_order: "big" if an outcome's leftmost bit is that of the first
            letter, and "little" if its rightmost is.
        qubits: Those to keep, numbered from 0. The others are summed over.
        postselect: The value that other bits must have, such as `{2: 0}`.
        readout: Calibration counts or confusion matrices, as a path or an object.
        conf: The configuration file that goes with a Kwiat data file.
        sheet: The sheet of a workbook; by default the first visible one that holds a table.
        decimal: The decimal mark, "." or ",", for a file that leaves it open.
        encoding: The text encoding, where the guess is wrong.
        columns: For a role such as "counts", the title of its column, its number from 1, or the
            name of its array. A list gives a column for each qubit or outcome, and None gives none.
            The roles are setting, outcome, counts, time, background, intensity, shots, dataset,
            delay, input, probe, expectation, error, signal, singles, window, effects, kets, and
            h1, q1, h2, … for waveplates.
        time: The counting time in seconds, for a table that holds rates.
        settings: The names of settings that have none or only numbers, in order. Those of one
            qubit, such as "ZXY" or "I,X90,Y90", stand for all their products.
        prepared: The prepared states of a `readout` that is a list, such as ["00", "11"].
        measured_qubits: The `measurement_indices` of a Qiskit run that was saved as a list.
        dataset: The one data set to keep, by its name or its number from 0.
        first_plate: With `port`, `angles_from` and `angles_towards`, the waveplate convention of
            `measurements.waveplates`. Labels beside the angles settle what is not given.
        port: See `first_plate`.
        angles_from: See `first_plate`.
        angles_towards: See `first_plate`.
        inputs: As `settings`, for a gate's inputs or a detector's probes, such as "0,1,+,+i".
        pool: The columns or axes over which to add the counts up. Any other that was swept is an
            axis of the batch, and its values are among the result's `coordinates`.
        levels: For a bosonic mode, how many Fock states to fit. By default the data choose.
        efficiency: For a mode, the share of photons that survive until it is measured.
        vacuum_variance: As in `from_quadratures`.
        phase_sign: As in `from_quadratures`.

    Returns:
        One data set or a batch. Its `notes` list whatever the reader decided or left out.

    >>> read({"X": {"0": 50, "1": 50}, "Y": {"0": 50, "1": 50}, "Z": {"0": 100}})
    Data(Pauli(dims=(2,), settings=3, outcomes=2), 300 counts, multinomial)
    """
    parts = read_parts(**locals())
    if efficiency is not None and unknown_of(parts[0].measurement).kind != "mode":
        raise InputError(NO_MODE.format("efficiency"))
    return with_sources(as_one_batch(parts), sources(parts[0]))


def read_parts(
    source: Any, *, readout: Any = None, dataset: Any = None, **given: Any
) -> list[Data]:
    """`read`, with the data sets that have different measurements kept apart."""
    options = _checked(**given)
    if options.prepared and readout is None:
        raise InputError(
            "prepared: this names the states of a readout calibration, and none is given"
        )
    with recorded_reads() as checksums:
        name, content, notes = opened(source, options)
        calibration = None if readout is None else opened_readout(readout, options)
        with named_errors(name):
            found = read_content(content, options, name, calibration, dataset)
    # A guessed encoding can only have changed names.
    parts = [noted(x, *notes) if x.names or isinstance(content, Grid) else x for x in found]
    earlier = sources(source) if isinstance(source, Data) else {}
    return [with_sources(data, earlier | checksums) for data in parts]


def example(name: str = "james2001") -> Data:
    """Measured counts that ship with the package: the photon pairs of James et al. 2001.

    Args:
        name: Which counts. So far there is only "james2001".

    Returns:
        `Data` of 16 two-photon projectors.

    >>> example().counts.shape
    (16, 1)
    """
    source = resources.files("qtomo_jax") / "examples" / f"{one_of('example', name, EXAMPLES)}.csv"
    with resources.as_file(source) as path:
        return with_sources(replace(read(path), names=(name,)), {})


def _checked(
    qubits: Any = None, postselect: Any = None, columns: Any = None, **given: Any
) -> ReadOptions:
    plates = checked_choices(**{name: given.pop(name, None) for name in CHOICES})
    mode = {
        x: given.pop(x, None) for x in ("levels", "efficiency", "vacuum_variance", "phase_sign")
    }
    given["mode"] = {x: y for x, y in mode.items() if y is not None}
    for name in ("settings", "prepared", "inputs"):
        given[name] = checked_labels(name, given.get(name))
    given["pool"] = checked_columns({"pool": given.get("pool")})["pool"]
    given["measured_qubits"] = Selection.checked(given.get("measured_qubits"), None).qubits
    selection = Selection.checked(qubits, postselect)
    return ReadOptions(
        selection=selection, columns=checked_columns(columns), plates=plates, **given
    )
