"""A study's results as files."""

import functools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qtomo_jax.io.sheets import Sheet, csv_text, versions
from qtomo_jax.plot.charts import draw_sheet
from qtomo_jax.plot.style import image
from qtomo_jax.runtime.precision import precision_name
from qtomo_jax.storage.atomic import write_atomically, write_each
from qtomo_jax.studies.config import Study

FORMAT = 1


def plain(cell: Any) -> Any:
    """Text, a Python number, or None for what is not a number."""
    value = cell if cell is None or isinstance(cell, str) else np.asarray(cell).item()
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_results(
    folder: Path,
    study: Study,
    text: str,
    sheets: Sequence[Sheet],
    source: str,
    notes: Sequence[str] = (),
) -> None:
    """A CSV file for each table, a picture for each chart, the config, and results.json."""
    is_source = (folder / "config.toml").resolve() == Path(source).resolve()
    files, tables = {} if is_source else {"config.toml": text}, {}
    for sheet in sheets:
        rows = [list(map(plain, row)) for row in sheet.rows]
        tables[sheet.name] = {"title": sheet.title, "columns": sheet.columns, "rows": rows}
        files[f"{sheet.name}.csv"] = "\ufeff" + csv_text(sheet.columns, rows)
    record = {
        "format": FORMAT,
        "versions": versions(),
        "precision": precision_name(),
        "config": study.model_dump(),
        "tables": tables,
    } | ({"notes": list(notes)} if notes else {})
    files["results.json"] = json.dumps(record, indent=1)

    def draw(sheet: Sheet) -> None:
        write_atomically(folder / f"{sheet.name}.png", image(draw_sheet(sheet), "png"))

    texts = [functools.partial(write_atomically, folder / name, x) for name, x in files.items()]
    write_each([*texts, *(functools.partial(draw, x) for x in sheets if x.chart is not None)])
