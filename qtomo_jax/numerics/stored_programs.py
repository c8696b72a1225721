"""Compiled programs on disk, which spare a later process its tracing as well as its compiling.

JAX's own cache finds a program by its trace. This one finds it by the call, so it takes only calls
that the library's own code determines. The name of an entry covers that code, the versions of
everything that traces or compiles it, JAX's settings and the processor. Only the command uses it.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from qtomo_jax.numerics.jax_versions import load_lapack, without_writing_to_cache

_OURS = ("qtomo_jax", "equinox", "jax", "jaxlib", "numpy", "builtins", "copyreg")
_DEPENDENCIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax", "numpyro")

_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    global _folder
    _folder = folder


def entry_for(name: str, call: Any) -> Path | None:
    """Where the program of this call belongs; None if there is no store, or it cannot go there."""
    if _folder is None or jax.local_device_count() > 1:
        return None
    settings = sorted((x, repr(y)) for x, y in jax.config.values.items())
    pickler = _Describer(description := io.BytesIO())
    pickler.fast = True  # equal calls then give equal bytes, whichever objects they share
    try:
        pickler.dump((call, settings, os.environ.get("XLA_FLAGS"), _installation()))
    except Exception:  # whatever cannot be described may be a user's code
        return None
    return _folder / f"{name}-{hashlib.sha256(description.getvalue()).hexdigest()}-stored-cache"


def load(entry: Path) -> Callable[..., Any] | None:
    """None if it is absent or damaged, which the checksum of its compression shows."""
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        code, *outlines = pickle.loads(zlib.decompress(entry.read_bytes()))
        load_lapack()
        return deserialize_and_load(code, *map(jax.tree.structure, outlines))
    except Exception:  # whatever the cause, compiling it again is right
        return None


def compile_and_store(lowered: jax.stages.Lowered, entry: Path) -> Callable[..., Any]:
    from jax.experimental.serialize_executable import serialize

    with without_writing_to_cache():
        program = lowered.compile()
    # A key that comes out of a stored program has a copy of its generator, which JAX refuses.
    results = jax.tree.leaves(lowered.out_info)
    if any(jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended) for x in results):
        return program
    draft = entry.with_name(f"{os.getpid()}-{entry.name}")
    with contextlib.suppress(Exception):  # a full disk, or a program with a callback
        code, *trees = serialize(program)
        # Equinox's modules survive pickling, and their tree structures do not.
        outlines = [tree.unflatten(range(tree.num_leaves)) for tree in trees]
        draft.write_bytes(zlib.compress(pickle.dumps([code, *outlines]), 1))
        draft.replace(entry)
    return program


class _Describer(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        owner = item if isinstance(item, type | types.FunctionType) else type(item)
        if owner.__module__.partition(".")[0] not in _OURS:
            raise pickle.PicklingError(f"{owner} is not the library's")
        return NotImplemented


@functools.cache
def _installation() -> list[Any]:
    digest, package = hashlib.sha256(), Path(__file__).parents[1]
    sources = sorted(package.rglob("*.py"))
    if not sources:
        raise FileNotFoundError(f"{package} holds no source to identify it by")
    for path in sources:
        digest.update(path.read_bytes())
    return [digest.hexdigest(), sys.version, _processor(), *map(_version, _DEPENDENCIES)]


def _version(package: str) -> str | None:
    from importlib import metadata

    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version(package)


def _processor() -> list[str]:
    """Machines that share a home folder need not share an instruction set."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return [platform.machine(), line]
    return [platform.machine(), platform.node()]
