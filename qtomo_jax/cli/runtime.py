"""JAX's global settings, which only the command line may change."""

import contextlib
import os
import sys
from pathlib import Path

from qtomo_jax.errors import one_of
from qtomo_jax.report.terminal import remark

_IS_DOUBLE = {"single": False, "double": True, "float32": False, "float64": True}
_WITHOUT_DOUBLE = ("tpu", "metal")


def configure_jax(precision: str = "auto") -> None:
    """Set the precision and the compilation cache. This starts the devices, so join a job first."""
    one_of("--precision", precision, ["auto", *_IS_DOUBLE])
    # JAX would take three quarters of a GPU at once, and leave no room for a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    _use_store()
    has_double = (backend := jax.default_backend()).lower() not in _WITHOUT_DOUBLE
    is_double = _IS_DOUBLE.get(precision, has_double)
    if is_double != has_double and not has_double:
        remark(f"the {backend} device may refuse double precision")
    elif precision == "auto" and not has_double:
        remark(f"using single precision, as the {backend} device does")
    jax.config.update("jax_enable_x64", is_double)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for a user's own "module:Class"


def _use_store() -> None:
    """Unless the user has given JAX a cache of their own, which is then theirs to keep."""
    import jax

    from qtomo_jax.runtime import store

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with contextlib.suppress(RuntimeError):  # there may be no home folder
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qtomo_jax"
        if not store.keep_in(folder):
            cause = f"others can write to {folder}, so it is not used as a cache"
            remark(f"{cause}. Delete it, and a private one is made.")
