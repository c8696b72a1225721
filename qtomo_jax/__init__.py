"""Certified, differentiable quantum tomography in JAX."""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from qtomo_jax._moved import add_aliases as _add_aliases

__version__ = "0.1.0"

_add_aliases()

if TYPE_CHECKING:
    from qtomo_jax._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        # `from qtomo_jax import a_module` asks here before it imports the module.
        if f"{__name__}.{name}" in sys.modules or importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        api = importlib.import_module("qtomo_jax._api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(api, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
