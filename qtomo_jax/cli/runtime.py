"""JAX's global settings, which only the command line may change."""

import os
import re
import sys
from pathlib import Path
from typing import Any

from qtomo_jax.errors import InputError


def configure_jax() -> None:
    """Turn on double precision and the compilation cache."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for a user's own "module:Class"
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qtomo_jax"
        cache.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(cache, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def join_job(coordinator: str | None, processes: int | None, process_id: int | None) -> bool:
    """Join a job that flags or SLURM describe, if there is one. Whether this process leads it."""
    import jax

    options: dict[str, Any] = {}
    if (coordinator, processes, process_id) != (None, None, None):
        if (
            coordinator is None
            or processes is None
            or process_id is None
            or process_id >= processes
        ):
            raise InputError("a job needs --coordinator, --processes and a --process-id below that")
        if not re.fullmatch(r".+:\d{1,5}", coordinator):
            raise InputError(f"--coordinator: expected HOST:PORT, got {coordinator!r}")
        options = {"coordinator_address": coordinator, "coordinator_bind_address": coordinator}
        options |= {"num_processes": processes, "process_id": process_id}
    elif os.environ.get("SLURM_STEP_NUM_TASKS", "1") == "1":
        return True
    jax.config.update("jax_cpu_collectives_implementation", None)  # studies use none
    jax.distributed.initialize(
        cluster_detection_method="deactivate" if options else "slurm", **options
    )
    return jax.process_index() == 0
