"""Tables for pandas, which is optional."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame


def data_frame(table: Any) -> "DataFrame":
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas; install it with: pip install pandas") from None
    return pandas.DataFrame(table)


def batch_frame(label: str, batch: tuple[int, ...], fields: Mapping[str, Any]) -> "DataFrame":
    """One row for each member of a batch, and one column for each of its axes and each field."""
    names = [label] if len(batch) == 1 else [f"{label}_{axis}" for axis in range(len(batch))]
    columns: dict[str, Any] = dict(zip(names, map(np.ravel, np.indices(batch)), strict=True))
    for name, field in fields.items():
        array = np.asarray(field)
        rows = array.reshape(-1, *array.shape[len(batch) :])
        columns[name] = rows if rows.ndim == 1 else list(rows)
    return data_frame(columns)
