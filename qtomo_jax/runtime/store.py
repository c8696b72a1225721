"""The command's compiled programs on disk, which spare a later process its tracing and compiling.

The store can only cost time. An entry's name covers everything that decides the program, and its
checksum covers that name. Whatever fails in reading, running or writing an entry, the program is
compiled as if there were no store. Entries are code, so only their owner may write them.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import stat
import sys
import tempfile
import types
import zlib
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from qtomo_jax.runtime.devices import current_device

MOST_BYTES = 2**29
_OURS = ("qtomo_jax", "equinox", "jax", "jaxlib", "numpy", "builtins", "copyreg")
_DEPENDENCIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax", "numpyro")

_folder: Path | None = None


def keep_in(folder: Path) -> bool:
    """Use this folder from now on. False if others can write to it, and it is then left alone."""
    global _folder
    _folder = None
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(status := folder.stat()):
            return False
        _folder = folder
        folder.chmod(status.st_mode & 0o700)
        prune(folder, MOST_BYTES)
    return True


def prune(folder: Path, most_bytes: int) -> None:
    """Keep the entries that were used last."""
    entries, total = [], 0
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be pruning too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > most_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def executable(call: Any, jit: Callable[..., Any], arrays: Sequence[Any]) -> Callable[..., Any]:
    """The compiled form of `jit(*arrays)`, a jitted function that depends on `call` alone."""
    jitted = functools.cache(functools.partial(jit, *map(_example, arrays)))
    if _folder is None:
        jitted().lower(*arrays).compile()
        return jitted()
    lowered, trees = functools.cache(lambda: jitted().lower(*arrays)), None
    if (entry := _entry(_folder, (call, [repr(jax.typeof(x)) for x in arrays]))) is None:
        # A call with a user's code in it is known only by what it traces to.
        entry = _entry(_folder, (repr(call[:3]), lowered().as_text()))
        trees = lowered().in_tree, lowered().out_tree
    if entry is None or (program := _load(entry, trees)) is None:
        program = lowered().compile()
        _save(entry, program, with_trees=trees is None)

    def run(*arrays: Any) -> Any:
        try:
            return program(*arrays)
        except Exception:  # such as arrays on another device. A true error is raised again here.
            return jitted()(*arrays)

    return run


def _example(array: Any) -> jax.ShapeDtypeStruct:
    """In JAX's own type, which in single precision is narrower than that of a NumPy array."""
    seen = jax.typeof(array)
    return jax.ShapeDtypeStruct(seen.shape, seen.dtype, weak_type=seen.weak_type)


def _entry(folder: Path, call: Any) -> Path | None:
    """None if the call holds anything that is not the library's, or that has no name."""
    device, description = current_device(), io.BytesIO()
    machine = repr(device), device.device_kind, device.client.platform_version, jax.device_count()
    settings = sorted((x, repr(y)) for x, y in jax.config.values.items())
    pickler = _Describer(description)
    pickler.fast = True  # equal calls then give equal bytes, whichever objects they share
    try:
        pickler.dump((call, machine, settings, os.environ.get("XLA_FLAGS"), _installation()))
    except Exception:
        return None
    return folder / f"{hashlib.sha256(description.getvalue()).hexdigest()}-cache"


def _load(entry: Path, trees: Any) -> Callable[..., Any] | None:
    with contextlib.suppress(Exception):
        status = entry.lstat()
        content = entry.read_bytes() if stat.S_ISREG(status.st_mode) else b""
        if _is_private(status) and content[:32] == _checksum(entry, content[32:]):
            code, *outlines = pickle.loads(zlib.decompress(content[32:]))
            _start_lapack()
            inputs, results = trees or map(jax.tree.structure, outlines)
            device = current_device()
            return deserialize_and_load(code, inputs, results, device.client, [device])
    return None


def _save(entry: Path | None, program: jax.stages.Compiled, *, with_trees: bool) -> None:
    # A key that comes out of a stored program has a copy of its generator, which JAX refuses.
    results, here = jax.tree.leaves(program.out_info), {current_device()}
    has_key = any(jax.numpy.issubdtype(x.dtype, jax.dtypes.extended) for x in results)
    if entry is None or has_key or any(x.sharding.device_set != here for x in results):
        return
    # Among the errors are a full disk, and a program that calls Python.
    with contextlib.suppress(Exception):
        code, *trees = serialize(program)
        # Equinox's modules survive pickling, and their tree structures do not.
        outlines = [x.unflatten(range(x.num_leaves)) for x in trees if with_trees]
        content = zlib.compress(pickle.dumps([code, *outlines]), 1)
        descriptor, draft = tempfile.mkstemp("-cache", dir=entry.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(entry, content) + content)
            os.replace(draft, entry)
        finally:
            Path(draft).unlink(missing_ok=True)


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such modes, and keeps a user's own folders private."""
    return os.name == "nt" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@functools.cache
def _start_lapack() -> None:
    """JAX loads LAPACK when it first lowers a decomposition, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


class _Describer(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        owner = item if isinstance(item, type | types.FunctionType) else type(item)
        if owner.__module__.partition(".")[0] not in _OURS:
            raise pickle.PicklingError(f"{owner} is not the library's")
        return NotImplemented


@functools.cache
def _installation() -> list[Any]:
    """The library's source, the versions of all that traces or compiles it, and the processor."""
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    if not (sources := sorted(package.rglob("*.py"))):
        raise FileNotFoundError(f"{package} holds no source to identify it by")
    for path in sources:
        digest.update(path.read_bytes())
    return [digest.hexdigest(), sys.version, _processor(), *map(metadata.version, _DEPENDENCIES)]


def _processor() -> list[str]:
    """Machines that share a home folder need not share an instruction set."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return [platform.machine(), line]
    return [platform.machine(), platform.node()]
