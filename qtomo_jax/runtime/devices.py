"""Which devices the work at hand may use, and how much of it fits in their memory."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.sharding import Mesh

from qtomo_jax.runtime.jax_versions import concrete_mesh, enable_x64, jaxprs_in_params
from qtomo_jax.runtime.precision import is_single
from qtomo_jax.runtime.staging import is_staged
from qtomo_jax.runtime.tracing import is_tied_to_a_mesh

R = TypeVar("R")

_UNSTATED_MEMORY = 2**33
# Shares of the memory: for the arrays that a chunk works on, and for a block's input and results.
_WORKING_SHARE, _HELD_SHARE = 0.25, 0.2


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


def affordable_lanes(function: Callable[[Any], Any], members: Any, wanted: int) -> int:
    """How many members a function of one may be vectorised over, up to `wanted`."""
    if (memory := accelerator_memory()) is None or wanted == 1:
        return wanted
    jaxpr = jax.make_jaxpr(jax.vmap(function))(_examples(members, wanted)).jaxpr
    return _scaled(wanted, _WORKING_SHARE * memory, peak_bytes(jaxpr))


def affordable_block(function: Callable[[Any], Any], members: Any, wanted: int, parts: int) -> int:
    """How many members a function of a batch may take, if `parts` devices share the batch."""
    if (memory := accelerator_memory()) is None or wanted == 1:
        return wanted
    examples = _examples(members, wanted)
    held = jax.tree.leaves((examples, jax.eval_shape(function, examples)))
    return _scaled(wanted, _HELD_SHARE * memory * parts, sum(map(_bytes, held)))


def fits_on_device(tree: Any) -> bool:
    memory = accelerator_memory()
    return memory is None or sum(map(_bytes, jax.tree.leaves(tree))) <= _HELD_SHARE * memory


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def peak_bytes(jaxpr: Jaxpr) -> int:
    """The most that the intermediate arrays hold at once, if the compiler fuses none away."""
    last_use: dict[Any, int] = {}
    for place, inputs in enumerate([*(step.invars for step in jaxpr.eqns), jaxpr.outvars]):
        last_use |= {x: place for x in inputs if not isinstance(x, Literal)}
    released, live, peak = [0] * (len(jaxpr.eqns) + 1), 0, 0
    for place, step in enumerate(jaxpr.eqns):
        for result in step.outvars:
            live += (size := _bytes(result.aval))
            released[last_use.get(result, place)] += size
        peak = max(peak, live + max(map(peak_bytes, jaxprs_in_params(step.params)), default=0))
        live -= released[place]
    return peak


def _scaled(wanted: int, budget: float, needed: int) -> int:
    return wanted if needed <= budget else max(1, int(wanted * budget / needed))


def _examples(members: Any, length: int) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((length, *x.shape[1:]), x.dtype), members)


def _bytes(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "dtype") else 0
