"""Whatever differs between the versions of JAX that we support, or is private in them."""

import importlib
from typing import Any

import jax
import numpy as np


def _first_of(*paths: str) -> Any:
    """The newest name that this version has."""
    for module, _, name in (path.rpartition(".") for path in paths):
        if (found := getattr(importlib.import_module(module), name, None)) is not None:
            return found
    raise ImportError(f"JAX {jax.__version__} has none of {', '.join(paths)}")


enable_x64 = _first_of("jax.enable_x64", "jax.experimental.enable_x64")
find_top_trace = _first_of("jax.extend.core.find_top_trace", "jax.core.find_top_trace")
jaxprs_in_params = _first_of("jax.extend.core.jaxprs_in_params", "jax.core.jaxprs_in_params")
concrete_mesh = _first_of("jax.sharding.get_mesh", "jax._src.mesh.get_concrete_mesh")

# Only later versions let `jax.set_mesh` take None.
NO_MESH = jax.sharding.Mesh(np.empty((), object), ())
# XLA's older code generator, while it lasts, compiles in 60% of the time and runs nearly as fast.
CPU_OPTIONS: dict[str, Any] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


def job_store() -> Any:
    """The keys and values that the coordinator of a job of several processes holds."""
    return _first_of("jax._src.distributed.global_state").client


def decompress_cache_entry(content: bytes) -> bytes:
    """With whichever compressor this version and this installation use."""
    return _first_of("jax._src.compilation_cache.decompress_executable")(content)


def stop_listening(listener: Any) -> None:
    """Undo `jax.monitoring.register_event_duration_secs_listener`."""
    _first_of(
        "jax.monitoring.unregister_event_duration_listener",
        "jax._src.monitoring._unregister_event_duration_listener_by_callback",
    )(listener)


def load_lapack() -> None:
    """JAX does this while it lowers a decomposition, which a stored program has skipped."""
    _first_of("jaxlib.cpu._lapack.initialize")()


def without_writing_to_cache() -> Any:
    """A context in which this thread's programs stay out of JAX's persistent cache."""
    return _first_of("jax._src.config.persistent_cache_min_compile_time_secs")(float("inf"))
