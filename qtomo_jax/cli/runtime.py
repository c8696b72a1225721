"""JAX's global settings, which only the command line may change."""

import os
import sys
from pathlib import Path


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
