"""Long work in slices, between which the host shows progress and takes Ctrl-C."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from qtomo_jax.numerics.batching import check_cancelled
from qtomo_jax.numerics.progress import progress
from qtomo_jax.numerics.stages import Loop, look_up, stages, variables

_SLICE_SECONDS = 0.4
_POLLING_SECONDS = 0.002
_TICKS = 1000


class Sliced:
    """A function of arrays, as one program for each of its stages."""

    def __init__(self, function: Callable[..., Any], arrays: Sequence[Any], jit: Any) -> None:
        self._closed, result = jax.make_jaxpr(function, return_shape=True)(*arrays)
        self._structure, jaxpr = jax.tree.structure(result), self._closed.jaxpr
        common, rest = stages(jaxpr, cut_even_loops=True)
        self._stages = [common, *rest]
        self._programs = [
            jit(_turns(x), donate_argnums=1) if isinstance(x, Loop) else jit(x.__call__)
            for x in self._stages
        ]

    def __call__(self, *arrays: Any) -> Any:
        jaxpr = self._closed.jaxpr
        inputs = jax.device_put([*self._closed.consts, *arrays])
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        with progress("Fit", _TICKS) as advance:
            for place, stage in enumerate(self._stages):
                program, inputs = self._programs[place], look_up(values, stage.inputs)
                later = [*(x.inputs for x in self._stages[place + 1 :]), jaxpr.outvars]
                values = {x: values[x] for atoms in later for x in variables(atoms) if x in values}
                if isinstance(stage, Loop):
                    found = _run_loop(program, *stage.split(inputs), advance)
                else:
                    found = _awaited(program(inputs))
                values |= zip(stage.outputs, found, strict=True)
        return self._structure.unflatten(look_up(values, jaxpr.outvars))


def _turns(loop: Loop) -> Callable[..., Any]:
    def turns(fixed: list[Array], state: list[Array], most: int) -> tuple[Array, list[Array]]:
        state = jax.lax.while_loop(
            lambda carry: (carry[0] < most) & loop.going(fixed, carry[1]),
            lambda carry: (carry[0] + 1, loop.step(fixed, carry[1])),
            (0, state),
        )[1]
        return loop.going(fixed, state), state

    return turns


def _run_loop(
    program: Callable[..., Any], fixed: list[Any], state: list[Any], advance: Callable[[int], None]
) -> list[Array]:
    # The program reuses the state's memory, and another stage may still want the original.
    state = [jnp.array(x, copy=True) for x in state]
    going, turns, ticks = True, 0, 0
    while going:
        began = time.monotonic()
        going, state = _awaited(program(fixed, state, turns))
        reached = max(ticks, int(_TICKS * min(1, max(0, float(state[0])))))
        advance(reached - ticks)
        pace = min(2, _SLICE_SECONDS / max(time.monotonic() - began, _POLLING_SECONDS))
        turns, ticks = max(1, int(turns * pace)), reached
    return state


def _awaited(results: Any) -> Any:
    """Python takes a signal while it sleeps, and not while it waits inside JAX."""
    for array in jax.tree.leaves(results):
        while not jnp.issubdtype(array.dtype, jax.dtypes.prng_key) and not array.is_ready():
            time.sleep(_POLLING_SECONDS)
    check_cancelled()
    return results
