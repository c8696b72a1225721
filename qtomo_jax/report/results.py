"""The results of an analysis, and their file."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qtomo_jax.errors import InputError, one_of, shortened
from qtomo_jax.io.sheets import csv_text, versions
from qtomo_jax.io.sources import read_json
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.limits import MAX_OWN_FILE_BYTES
from qtomo_jax.numerics.formatting import data_frame
from qtomo_jax.report.scans import as_dataset
from qtomo_jax.report.text import render
from qtomo_jax.storage.atomic import check_outputs, write_atomically
from qtomo_jax.storage.files import FilePath

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

FORMAT = 3  # the newest. A file has the earliest format that can hold its kinds.
COLUMN_ENDINGS = ("error", "bias", "lower_bound", "low", "high", "qualifier")
PICTURES = ("png", "pdf", "svg")
_MATRICES = ("rho", "as_measured", "factor", "choi", "target_choi", "effects", "effect_errors")
_MATRICES += ("hamiltonian", "jumps")
# A file leaves these out where they are None, unless their kind always stores them.
_OPTIONAL = (*_MATRICES, "noise", "unbiased_fidelity", "input_dims", "diamond_distance")
_OPTIONAL += ("coordinates", "methods", "budget", "budget_errors", "population_errors")


@dataclasses.dataclass(repr=False, eq=False)
class Results:
    """One summary for each data set. `results[0]` has the fields of `qtomo fit --json`.

    Attributes:
        inputs: The SHA-256 of each file that was read.
        versions: Of the software that made them.
        summaries: One `Summary` for each data set.

    >>> import qtomo_jax as qtomo
    >>> results = qtomo.analyse(qtomo.example(), seed=0, error_method="none")
    >>> len(results), results[0].status
    (1, 'converged')
    """

    summaries: list[Summary]
    inputs: dict[str, str] = dataclasses.field(default_factory=dict)
    versions: dict[str, str] = dataclasses.field(default_factory=versions)

    def __len__(self) -> int:
        return len(self.summaries)

    def __getitem__(self, index: int) -> Summary:
        return self.summaries[index]

    def __iter__(self) -> Iterator[Summary]:
        return iter(self.summaries)

    def __repr__(self) -> str:
        return render(self.summaries)

    @property
    def methods(self) -> str:
        """A paragraph for a paper, true of this analysis. Unlike batches have one each."""
        return "\n\n".join(dict.fromkeys(x.methods for x in self if x.methods))

    def _repr_html_(self) -> str:
        from qtomo_jax.report.page import fragment

        return fragment(self.summaries)

    def save(self, path: FilePath) -> None:
        """Write the results as JSON, which `load` reads back whole.

        Args:
            path: The file to write. A name that ends in .csv gives a table of the figures instead.
        """
        is_table = Path(path).suffix.lower() == ".csv"
        self._write(path, "\ufeff" + self._table() if is_table else as_json_text(self))

    def report(self, path: FilePath) -> None:
        """Write the results as one self-contained HTML page.

        Args:
            path: The file to write.
        """
        from qtomo_jax.report.page import page

        self._write(path, page(self.summaries, self.inputs, self.versions))

    def plot(self, path: FilePath) -> None:
        """Write a picture of the fit and of how well it explains the counts.

        Args:
            path: A .png, .pdf or .svg file.
        """
        from qtomo_jax.plot.style import image
        from qtomo_jax.report.figure import picture

        self._write(path, image(picture(self.summaries), picture_kind(path)))

    def to_pandas(self) -> "DataFrame":
        """The figures as a table. It needs pandas.

        Returns:
            One row for each data set, with the columns of the CSV file that `save` writes: each
            figure, its error and bias, and the ends of its interval (`_low` and `_high`).

        >>> import qtomo_jax as qtomo
        >>> table = qtomo.analyse(qtomo.example(), seed=0, error_method="none").to_pandas()
        >>> table.purity.round(3).tolist()
        [0.932]
        """
        table = data_frame(self._rows())
        words = {"name", "status", *(f"{name}_qualifier" for x in self for name in x.metrics)}
        words.update(x for x in table.columns if any(isinstance(y, str) for y in table[x]))
        return table.astype({x: float for x in table.columns if x not in words})

    def to_xarray(self) -> "Dataset":
        """The figures and the matrices as labelled arrays. It needs xarray.

        Returns:
            A variable for each column of `to_pandas`, and the matrix as `rho_real` and `rho_imag`
            (or `choi_…`, `effects_…`). Swept coordinates that form a grid are its dimensions, with
            their units as attributes. Otherwise its dimension is "dataset".

        >>> import qtomo_jax as qtomo
        >>> counts = [[[50, 50], [50, 50], [n, 100 - n]] for n in (90, 70)]
        >>> scan = qtomo.Data(qtomo.measurements.pauli(1), counts, coordinates={"t (us)": [0, 5]})
        >>> found = qtomo.analyse(scan, seed=0, error_method="none").to_xarray()
        >>> round(float(found.z.sel(t=5)), 3), found.t.units
        (0.4, 'us')
        """
        return as_dataset(self.summaries, self.to_pandas())

    def _write(self, path: FilePath, content: bytes | str) -> None:
        check_outputs([path], self.inputs)
        write_atomically(path, content)

    def _table(self) -> str:
        rows = self._rows()
        columns = list(dict.fromkeys(name for row in rows for name in row))
        return csv_text(columns, [[row.get(name) for name in columns] for row in rows])

    def _rows(self) -> list[dict[str, Any]]:
        rows = []
        for summary in self.summaries:
            figures = summary.metrics | {"unbiased_fidelity": summary.unbiased_fidelity or {}}
            row: dict[str, Any] = {"name": summary.name, "status": summary.status}
            for name, figure in figures.items():
                columns = {"value": name} | {x: f"{name}_{x}" for x in COLUMN_ENDINGS}
                row |= {column: figure[x] for x, column in columns.items() if x in figure}
            if summary.budget:
                row["coherent_infidelity"] = summary.budget["coherent"]
                row["coherent_infidelity_error"] = (summary.budget_errors or {}).get("coherent")
            row["p_value"] = (summary.goodness or {}).get("p_value")
            for name, figure in summary.metrics.items():
                row |= zip(
                    (f"{name}_low", f"{name}_high"), figure.get("interval", ()), strict=False
                )
            # A coordinate's title must not take the place of a figure's.
            swept = summary.coordinates or {}
            swept = {f"{x} (swept)" if x in row else x: y for x, y in swept.items()}
            rows.append({"name": summary.name} | swept | row)
        return rows


def as_json_text(results: Results) -> str:
    def matrix(array: Any) -> dict[str, Any]:
        return {"re": array.real.tolist(), "im": array.imag.tolist()}

    def fields(summary: Summary) -> dict[str, Any]:
        absent = set(_OPTIONAL) - set(KINDS[summary.kind].always_stored)
        return {x: y for x, y in vars(summary).items() if y is not None or x not in absent}

    tree = {
        "format": max((KINDS[x.kind].file_format for x in results), default=1),
        "results": list(map(fields, results)),
        "inputs": results.inputs,
        "versions": results.versions,
    }
    return json.dumps(tree, default=matrix, allow_nan=False)


def picture_kind(path: FilePath) -> str:
    return one_of(f"{path}: the ending", Path(path).suffix.lower().lstrip("."), PICTURES)


def load(path: FilePath) -> Results:
    """Open results that `qtomo fit --out` or `Results.save` wrote as JSON.

    Args:
        path: The file, from this release or an earlier one.

    Returns:
        The `Results`, whole.

    >>> import qtomo_jax as qtomo
    >>> import pathlib, tempfile
    >>> results = qtomo.analyse(qtomo.example(), seed=0, error_method="none")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.save(path := pathlib.Path(folder, "results.json"))
    ...     qtomo.load(path)[0].rho.shape
    (4, 4)
    """
    name = str(path)
    tree = read_json(path, MAX_OWN_FILE_BYTES)
    if isinstance(tree, dict) and isinstance(found := tree.get("format"), int) and found > FORMAT:
        raise InputError(f"{name}: format {found} needs a newer version of qtomo_jax")
    try:
        summaries = list(map(_summary, tree["results"]))
        results = Results(summaries, dict(tree["inputs"]), dict(tree["versions"]))
        repr(results)  # reads every field, so that damage shows here
    except _UnknownKindError as error:
        raise InputError(
            f"{name}: results of a {error} need a newer version of qtomo_jax"
        ) from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise InputError(f"{name}: not a file of results, or a damaged one") from None
    return results


class _UnknownKindError(Exception):
    pass


def _summary(result: dict[str, Any]) -> Summary:
    fields: Any = dict.fromkeys(_OPTIONAL) | result | _matrices(result)
    summary = Summary(**fields)
    if summary.kind not in KINDS:
        raise _UnknownKindError(shortened(summary.kind))
    if KINDS[summary.kind].matrix[1] not in result:
        raise KeyError("its matrix")
    return summary


def _matrices(result: dict[str, Any]) -> dict[str, np.ndarray]:
    stored = {name: result[name] for name in _MATRICES if result.get(name) is not None}
    return {
        name: np.array(x["re"], float) + 1j * np.array(x["im"], float) for name, x in stored.items()
    }
