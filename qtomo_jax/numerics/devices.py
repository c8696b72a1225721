"""Which devices the work at hand may use, and how much memory they have."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from qtomo_jax.numerics.arrays import is_staged
from qtomo_jax.numerics.jax_versions import concrete_mesh, enable_x64
from qtomo_jax.numerics.precision import is_single
from qtomo_jax.numerics.tracing import is_tied_to_a_mesh

R = TypeVar("R")

_UNSTATED_MEMORY = 2**33


class Spread(NamedTuple):
    """The axes of a mesh among which the members of a batch are shared."""

    mesh: Any
    axes: tuple[str, ...]

    @property
    def size(self) -> int:
        return int(np.prod([self.mesh.shape[axis] for axis in self.axes]))


_chosen: contextvars.ContextVar[Spread | None] = contextvars.ContextVar("spread", default=None)


@contextlib.contextmanager
def spreading(spread: Spread) -> Iterator[None]:
    token = _chosen.set(spread)
    try:
        yield
    finally:
        _chosen.reset(token)


def is_chosen() -> bool:
    """Whether the caller's placement is already being followed."""
    return _chosen.get() is not None


def over(devices: Any) -> Spread:
    return Spread(Mesh(np.array(devices), ("members",)), ("members",))


def current_spread(functions: Any = None) -> Spread | None:
    """The devices that the caller chose, or else all local ones. None stands for a single one.

    `functions` holds any of the user's that each device would have to run.
    """
    spread, ambient = _chosen.get(), jax.sharding.get_abstract_mesh()
    if is_staged() or not ambient.empty:
        spread = spread if spread and not ambient.empty and spread.mesh == ambient else None
    elif spread is None and jax.local_device_count() > 1 and _default_device() is None:
        spread = over(jax.local_devices())
    return spread if spread and spread.size > 1 and not is_tied_to_a_mesh(functions) else None


def current_device() -> Any:
    device = _default_device()
    if isinstance(device, str):
        return jax.local_devices(backend=device)[0]
    return device or jax.local_devices()[0]


def accelerator_memory() -> int | None:
    """The bytes that JAX may use on the current device, or None for a CPU."""
    if (device := current_device()).platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit") or _UNSTATED_MEMORY


def for_other_threads(function: Callable[[Any], R]) -> Callable[[Any], R]:
    """The function under this thread's precision and placement, which JAX keeps for each thread."""
    double, device, mesh = not is_single(), _default_device(), concrete_mesh()
    context = contextvars.copy_context()

    def run(item: Any) -> R:
        with enable_x64(double), jax.default_device(device), contextlib.ExitStack() as stack:
            if not mesh.empty:
                stack.enter_context(jax.set_mesh(mesh))
            return context.copy().run(function, item)

    return run


def _default_device() -> Any:
    return jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
