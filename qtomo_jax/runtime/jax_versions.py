"""Whatever differs between the versions of JAX that we support, or is private in them."""

import contextlib
import importlib
from typing import Any

import jax
import numpy as np

from qtomo_jax.errors import InputError


def _first_of(*paths: str) -> Any:
    """The newest name that this version has."""
    for module, _, name in (path.rpartition(".") for path in paths):
        with contextlib.suppress(ImportError, AttributeError):
            return getattr(importlib.import_module(module), name)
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
    """The keys and values that the coordinator of a job holds; None for a single process."""
    if not jax.distributed.is_initialized():
        return None
    try:
        return _first_of("jax._src.distributed.global_state").client
    except ImportError as error:
        raise InputError(
            f"{error}, so processes cannot share a study. Run it as one process, which resumes "
            "from the same checkpoint"
        ) from None
