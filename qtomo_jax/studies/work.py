"""A study's steps: shared among processes, and kept in a checkpoint so that none is done twice."""

import base64
import json
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pydantic

from qtomo_jax.errors import InputError
from qtomo_jax.io.sources import read_json
from qtomo_jax.limits import MAX_OWN_FILE_BYTES
from qtomo_jax.runtime.batching import each_in_threads
from qtomo_jax.runtime.jax_versions import job_store
from qtomo_jax.runtime.precision import precision_name
from qtomo_jax.runtime.progress import progress
from qtomo_jax.storage.atomic import write_atomically

FORMAT = 1
# It rises whenever a seed comes to give other counts.
STREAM = 2
_OTHER_STREAM = (
    "This study resumed from a checkpoint of a release whose random stream was different. Its "
    "results are as sound as any, but a fresh run with the same seed will not repeat their digits."
)
_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_PATIENCE_MS = 30 * 24 * 3600 * 1000


class Work:
    """Every process of a job must call `map` in the same order. The first keeps the checkpoint.

    Attributes:
        notes: What a reader of the results should know of how they were come by.
    """

    def __init__(self, study: pydantic.BaseModel | None = None, path: Path | None = None) -> None:
        self._study, self._saved_at = study, -np.inf
        self._rank, self._size = (jax.process_index(), jax.process_count()) if study else (0, 1)
        self._path = path if self._rank == 0 else None
        self._saving, self._stream = threading.RLock(), STREAM
        self._done: dict[str, Any] = self._shared("checkpoint", 0, self._load)

    def map(
        self, name: str, function: Callable[[Any], Any], items: Sequence[Any], threads: bool = False
    ) -> list[Any]:
        """The result for each item: plain values and arrays, in lists and dicts."""
        keys = [f"{name}/{index}" for index in range(len(items))]
        missing = [index for index, key in enumerate(keys) if key not in self._done]
        own = [items[index] for index in missing[self._rank :: self._size]]
        found = each_in_threads(function, own) if threads else map(function, own)
        with progress(name, len(missing)) as advance:
            for start in range(0, len(missing), self._size):
                turn = list(enumerate(missing[start : start + self._size]))
                # Each process does its own step of a turn before it waits for the others'.
                for owner, index in sorted(turn, key=lambda step: step[0] != self._rank):
                    self._done[keys[index]] = self._shared(
                        keys[index], owner, lambda: _encoded(next(found))
                    )
                self._save(force=start + self._size >= len(missing))
                advance(len(turn))
        results = [_decoded(self._done[key]) for key in keys]
        if self._study is None:
            self._done.clear()
        return results

    @property
    def notes(self) -> list[str]:
        return [_OTHER_STREAM] * (self._stream != STREAM)

    def close(self) -> int:
        """From any thread, save the finished steps for the last time. Returns their number."""
        with self._saving:
            steps = len(self._done)
            self._save(force=True)
            self._path = None
        return steps

    def finish(self) -> None:
        with self._saving:
            if self._path is not None:
                self._path.unlink(missing_ok=True)

    def _shared(self, key: str, owner: int, compute: Callable[[], Any]) -> Any:
        """What one process computes, for all; or its refusal, for all."""
        if self._size == 1:
            return compute()
        # The coordinator's store needs no collective operation, and so no further port.
        store = job_store()
        if owner == self._rank:
            try:
                message = {"value": compute()}
            except InputError as error:
                message = {"error": str(error)}
            store.key_value_set(f"qtomo/{key}", json.dumps(message))
        else:
            message = json.loads(store.blocking_key_value_get(f"qtomo/{key}", _PATIENCE_MS))
        if "error" in message:
            raise InputError(message["error"])
        return message["value"]

    def _load(self) -> dict[str, Any]:
        if self._path is None or not self._path.exists():
            return {}
        name = str(self._path)
        tree = read_json(self._path, MAX_OWN_FILE_BYTES)
        if (
            not isinstance(tree, dict)
            or tree.get("format") != FORMAT
            or not isinstance(tree.get("steps"), dict)
        ):
            raise InputError(f"{name}: not a checkpoint, or one that needs a newer qtomo_jax")
        try:
            same = type(self._study).model_validate(tree.get("config")) == self._study  # pyright: ignore[reportAttributeAccessIssue]
        except pydantic.ValidationError:
            same = False
        if not same:
            raise InputError(
                f"{name}: this checkpoint is of a different config. Restore that config, choose "
                "another --out, or delete the checkpoint"
            )
        if (precision := tree.get("precision", "double")) != precision_name():
            raise InputError(
                f"{name}: this checkpoint is in another precision. Resume it with --precision "
                f"{precision}, choose another --out, or delete the checkpoint"
            )
        self._stream = tree.get("stream", 1) if tree["steps"] else STREAM
        return tree["steps"]

    def _save(self, force: bool) -> None:
        due = force or time.monotonic() > self._saved_at + _LEAST_SECONDS_BETWEEN_SAVES
        with self._saving:
            if self._path is not None and self._study is not None and due:
                tree = {"format": FORMAT, "config": self._study.model_dump()}
                tree |= {"precision": precision_name(), "stream": self._stream}
                tree["steps"] = self._done.copy()
                write_atomically(self._path, json.dumps(tree))
                self._saved_at = time.monotonic()


def _encoded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _encoded(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_encoded, value))
    if value is None or isinstance(value, str):
        return value
    if (array := np.asarray(value)).ndim == 0:
        return array.item()
    return {
        "dtype": array.dtype.str,
        "shape": array.shape,
        "bytes": base64.b64encode(array.tobytes()).decode(),
    }


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    if "bytes" in value:
        return np.frombuffer(base64.b64decode(value["bytes"]), value["dtype"]).reshape(
            value["shape"]
        )
    return {key: _decoded(entry) for key, entry in value.items()}
