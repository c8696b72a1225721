"""JAX's global settings, which only the command line may change."""

import os
import sys

from qtomo_jax.cli.cache import use_cache
from qtomo_jax.errors import one_of

_IS_DOUBLE = {"single": False, "double": True, "float32": False, "float64": True}
_WITHOUT_DOUBLE = ("tpu", "metal")


def configure_jax(precision: str = "auto") -> None:
    """Set the precision and the compilation cache. This starts the devices, so join a job first."""
    one_of("--precision", precision, ["auto", *_IS_DOUBLE])
    import jax

    use_cache()
    has_double = (backend := jax.default_backend()).lower() not in _WITHOUT_DOUBLE
    is_double = _IS_DOUBLE.get(precision, has_double)
    if is_double != has_double and not has_double:
        print(f"qtomo: the {backend} device may refuse double precision", file=sys.stderr)
    elif precision == "auto" and not has_double:
        print(f"qtomo: using single precision, as the {backend} device does", file=sys.stderr)
    jax.config.update("jax_enable_x64", is_double)
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # for a user's own "module:Class"
