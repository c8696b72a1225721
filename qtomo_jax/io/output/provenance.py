"""What made a result."""

import platform
from importlib import metadata

from qtomo_jax import __version__

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "numpyro", "optax")


def versions() -> dict[str, str]:
    own = {"qtomo_jax": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in _LIBRARIES}
