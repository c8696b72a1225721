"""A loop's state as a file: NumPy's zip archive, with its description in JSON."""

import dataclasses
import io
import json
import math
from typing import Any

import numpy as np

from qtomo_jax.adaptive.step import Buffers, as_data
from qtomo_jax.errors import InputError, one_of
from qtomo_jax.model.data import Data
from qtomo_jax.noise.choice import MODELS

FORMAT = 1
KIND = "qtomo adaptive loop"


@dataclasses.dataclass(frozen=True)
class Record:
    """The first `len(counts)` bases have been measured, and the last is the one proposed."""

    description: dict[str, Any]
    kets: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    local: np.ndarray  # the proposed basis's factors, flattened and joined; empty if it has none
    found: np.ndarray
    rho: np.ndarray
    anchor: np.ndarray
    complete: np.ndarray

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(self.description["dims"])

    @property
    def has_exposure(self) -> bool:
        return not MODELS[one_of("likelihood", self.description["likelihood"], MODELS)].has_shots

    @property
    def buffers(self) -> Buffers:
        exposure = self.exposure if self.has_exposure else None
        return Buffers(self.kets[: len(self.counts)], self.counts, exposure)  # pyright: ignore[reportArgumentType]

    @property
    def data(self) -> Data:
        if not len(self.counts):
            raise InputError("the loop has no counts yet")
        return as_data(self.buffers, self.dims)

    def to_bytes(self) -> bytes:
        header = json.dumps({"kind": KIND, "format": FORMAT} | self.description)
        output = io.BytesIO()
        arrays: dict[str, Any] = vars(self) | {"description": header}
        np.savez(output, **arrays)
        return output.getvalue()

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], name: str) -> "Record":
        try:
            description = json.loads(str(arrays["description"]))
            kind, version = description.pop("kind"), description.pop("format")
            if kind == KIND and version != FORMAT:
                raise InputError(
                    f"{name}: loop format {version} needs a newer version of qtomo_jax"
                )
            record = cls(**(arrays | {"description": description}))
            steps, dim = len(record.counts), math.prod(record.dims)
            shapes = record.kets.shape, record.counts.shape, record.exposure.shape, record.rho.shape
            if kind == KIND and shapes == (
                (steps + 1, dim, dim),
                (steps, dim),
                (steps, dim),
                (dim, dim),
            ):
                return record
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError):
            pass
        raise InputError(f"{name}: not the file of an adaptive loop, or a damaged one")
