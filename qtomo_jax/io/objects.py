"""Other libraries' live objects, told by what they have. None of those libraries is imported."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from qtomo_jax.errors import InputError
from qtomo_jax.io.qiskit.runs import Run
from qtomo_jax.io.tables.grid import grid_of_rows
from qtomo_jax.io.trees import Arrays


def unwrapped(source: Any) -> Any:
    """What an object holds, in the form that its saved file would have."""
    if hasattr(source, "get_counts") or type(source).__name__.endswith(("PrimitiveResult", "Job")):
        raise raw_result_error(type(source).__name__)
    if hasattr(source, "coords") and hasattr(source, "attrs"):  # xarray's
        if not hasattr(source, "data_vars"):
            source = source.to_dataset(name="values" if source.name is None else source.name)
        return Arrays({str(name): x for name, x in source.variables.items()})
    if callable(getattr(source, "data", None)):  # Qiskit's ExperimentData
        getattr(source, "block_for_results", lambda: None)()
        metadata, experiment = (getattr(source, x, None) for x in ("metadata", "experiment"))
        return Run(source.data(), metadata if isinstance(metadata, Mapping) else {}, experiment)
    if hasattr(source, "recipes"):  # PennyLane's ClassicalShadow
        names = ("bits", "recipes", "wire_map")
        return {name: getattr(source, name) for name in names if hasattr(source, name)}
    if hasattr(source, "conf") and hasattr(source, "StateTomography_Matrix"):
        return _kwiat_values(source)
    if hasattr(source, "columns") and hasattr(source, "reset_index"):  # a pandas DataFrame
        is_labelled = source.index.dtype.kind not in "iu" or source.index.name is not None
        frame = source.reset_index() if is_labelled else source
        rows = itertools.chain([list(map(str, frame.columns))], frame.itertuples(False, None))
        return grid_of_rows(rows, frame.size, "the table")
    if hasattr(source, "to_frame") and source.index.inferred_type != "integer":  # a Series
        frame = source.to_frame("counts")
        if frame.index.nlevels <= 2 and None in frame.index.names:
            frame = frame.rename_axis(["setting", "outcome"][: frame.index.nlevels])
        return unwrapped(frame)
    return source


def raw_result_error(kind: str) -> InputError:
    return InputError(
        f"a Qiskit {kind} does not say which setting each circuit measured. Pass what the "
        "experiment's run() returns, or the list of each circuit's counts with their settings: "
        'read(result.get_counts(), settings=["XX", "XY", …]), with the letters in the order of the '
        "bits"
    )


def _kwiat_values(tomography: Any) -> dict[str, Any]:
    matrix = getattr(tomography, "last_input", None)
    if matrix is None:
        raise InputError("this Tomography holds no counts yet")
    values = {
        key: x for key, x in tomography.conf.items() if key not in ("data", "measurement_states")
    }
    intensities = getattr(tomography, "intensities", -1)
    return values | {
        "tomo_input": matrix,
        "intensity": intensities if np.ndim(intensities) else None,
    }
