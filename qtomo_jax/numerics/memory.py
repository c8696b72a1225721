"""How much of an accelerator's memory a program needs, and how many members therefore fit."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal

from qtomo_jax.numerics.devices import accelerator_memory
from qtomo_jax.numerics.jax_versions import jaxprs_in_params

# Shares of the memory: for the arrays that a chunk works on, and for a block's input and results.
_WORKING_SHARE, _HELD_SHARE = 0.25, 0.2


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
