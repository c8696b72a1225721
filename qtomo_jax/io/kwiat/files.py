"""A Kwiat data file together with its configuration, wherever that is."""

import dataclasses
from pathlib import Path
from typing import Any

from qtomo_jax.errors import InputError
from qtomo_jax.io.kwiat.assignments import parse_assignments
from qtomo_jax.io.kwiat.matrix import Configuration, read_matrix, with_defaults
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.model.data import Data, noted


def read_kwiat_text(text: str, name: str, options: ReadOptions) -> Data:
    values, notes = with_defaults(parse_assignments(text, name), text), []
    if "tomo_input" not in values:
        raise InputError("this is a configuration; give it with its data file")
    is_bare = not set(values) - {"tomo_input", "intensity"}
    if is_bare and options.conf is None and (beside := _conf_beside(name)):
        options = dataclasses.replace(options, conf=beside)
        notes.append(f"The configuration was read from {beside.name}, beside the data.")
    return noted(read_kwiat_values(values, options), *notes)


def read_kwiat_values(values: dict[str, Any], options: ReadOptions) -> Data:
    values = dict(values)
    matrix, intensity = values.pop("tomo_input"), values.pop("intensity", None)
    return read_matrix(matrix, intensity, Configuration.given(options, values))


def _conf_beside(name: str) -> Path | None:
    """The library pairs NAME_data.txt with NAME_conf.txt, and exports under two fixed names."""
    path = Path(name).expanduser()
    names = [
        path.name.replace("data", "conf"),
        *["Config_web.txt"] * (path.name == "pythonData.txt"),
    ]
    return next((x for x in map(path.with_name, names) if x != path and x.is_file()), None)
