"""A study's results as files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qtomo_jax.io.output.provenance import versions
from qtomo_jax.io.output.sheets import Sheet, csv_text
from qtomo_jax.numerics.precision import precision_name
from qtomo_jax.plot.charts import draw_sheet
from qtomo_jax.plot.style import image
from qtomo_jax.storage.atomic import write_atomically
from qtomo_jax.studies.config import Study

FORMAT = 1


def plain(cell: Any) -> Any:
    """Text, a Python number, or None for what is not a number."""
    value = cell if cell is None or isinstance(cell, str) else np.asarray(cell).item()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_results(
    folder: Path, study: Study, text: str, sheets: Sequence[Sheet], source: str
) -> None:
    """A CSV file for each table, a picture for each chart, the config, and results.json."""
    if (folder / "config.toml").resolve() != Path(source).resolve():
        write_atomically(folder / "config.toml", text)
    tables = {}
    for sheet in sheets:
        rows = [list(map(plain, row)) for row in sheet.rows]
        tables[sheet.name] = {"title": sheet.title, "columns": sheet.columns, "rows": rows}
        write_atomically(folder / f"{sheet.name}.csv", "\ufeff" + csv_text(sheet.columns, rows))
    record = {
        "format": FORMAT,
        "versions": versions(),
        "precision": precision_name(),
        "config": study.model_dump(),
        "tables": tables,
    }
    write_atomically(folder / "results.json", json.dumps(record, indent=1))
    for sheet in sheets:
        if sheet.chart is not None:
            write_atomically(folder / f"{sheet.name}.png", image(draw_sheet(sheet), "png"))
