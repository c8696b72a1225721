"""Long work in slices, between which the program reports its progress and asks whether to go on.

It stays one program and calls the host, because a CPU maps a program's workspace afresh at every
launch: a launch for each slice makes a fit of eight qubits about a fifth slower.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jaxtyping import Array

from qtomo_jax.numerics.arrays import Flag
from qtomo_jax.numerics.batching import check_cancelled
from qtomo_jax.numerics.devices import for_other_threads
from qtomo_jax.numerics.progress import progress
from qtomo_jax.numerics.stages import Loop, Straight, look_up, stages

_SLICE_SECONDS = 0.2
_POLLING_SECONDS = 0.05
_TICKS = 1000


class _Pace:
    """One run's share done, and when it last reported."""

    def __init__(self) -> None:
        self.share, self._time = 0.0, time.monotonic()

    def next_turns(self, share: float, turns: int) -> int:
        last, self._time = self._time, time.monotonic()
        self.share = max(self.share, min(share, 1))
        return max(1, int(turns * min(2, _SLICE_SECONDS / max(self._time - last, 1e-6))))


_awaited: dict[int, _Pace] = {}  # the runs that someone still waits for, by their tickets
_tickets = itertools.count()


def can_call_host() -> bool:
    """Whether a program can call Python. It cannot if `JAX_PLATFORMS` leaves out the CPU."""
    with contextlib.suppress(RuntimeError):
        return bool(jax.local_devices(backend="cpu"))
    return False


class Sliced:
    """A function of arrays whose long loops show progress, and end when the caller gives up."""

    def __init__(self, function: Callable[..., Any], arrays: Sequence[Any]) -> None:
        def run(ticket: Array, *arrays: Any) -> Any:
            closed, result = jax.make_jaxpr(function, return_shape=True)(*arrays)
            jaxpr, (common, rest) = closed.jaxpr, stages(closed.jaxpr, cut_even_loops=True)
            atoms = [*jaxpr.constvars, *jaxpr.invars]
            values = dict(zip(atoms, [*closed.consts, *arrays], strict=True))
            is_wanted = True
            for stage in (common, *rest):
                inputs = look_up(values, stage.inputs)
                if isinstance(stage, Loop):
                    is_wanted, found = _in_slices(stage, inputs, ticket, is_wanted)
                else:
                    found = stage(inputs) if is_wanted is True else _if(is_wanted, stage, inputs)
                values |= zip(stage.outputs, found, strict=True)
            return jax.tree.structure(result).unflatten(look_up(values, jaxpr.outvars))

        self._program = jax.jit(run)
        self._program.lower(np.int32(0), *arrays).compile()

    def __call__(self, *arrays: Any) -> Any:
        def run(ticket: int) -> Any:
            return jax.block_until_ready(self._program(np.int32(ticket), *arrays))

        ticket, pace, ticks = next(_tickets), _Pace(), 0
        # Python takes a signal while it waits for a thread, and not while it waits inside JAX.
        pool = futures.ThreadPoolExecutor(1)
        try:
            _awaited[ticket] = pace
            result = pool.submit(for_other_threads(run), ticket)
            with progress("Fit", _TICKS) as advance:
                while futures.wait([result], _POLLING_SECONDS).not_done:
                    check_cancelled()
                    advance((reached := int(_TICKS * pace.share)) - ticks)
                    ticks = reached
            return result.result()
        finally:
            _awaited.pop(ticket, None)
            pool.shutdown(wait=False)


def _if(is_wanted: Flag, stage: Straight, inputs: list[Any]) -> list[Array]:
    def skipped(_: list[Any]) -> list[Array]:
        return [jax.lax.empty(x.aval.shape, x.aval.dtype) for x in stage.outputs]

    return jax.lax.cond(is_wanted, stage.__call__, skipped, inputs)


def _in_slices(
    loop: Loop, inputs: list[Any], ticket: Array, is_wanted: Flag
) -> tuple[Array, list[Array]]:
    """Whether the result is still wanted, and the loop's last state."""
    fixed, first = loop.split(inputs)

    def ask(state: list[Array], turns: Array) -> Array:
        answer = jax.ShapeDtypeStruct((), np.int32)
        return io_callback(_next_turns, answer, ticket, jnp.float32(state[0]), turns)

    def turn(carry: tuple[Array, Array, list[Array]]) -> tuple[Array, Array, list[Array]]:
        left, turns, state = carry
        state = loop.step(fixed, state)
        left, turns = jax.lax.cond(
            left > 1, lambda: (left - 1, turns), lambda: (ask(state, turns),) * 2
        )
        return left, turns, state

    turns = jnp.int32(is_wanted)
    left, _, last = jax.lax.while_loop(
        lambda carry: (carry[0] > 0) & loop.going(fixed, carry[2]), turn, (turns, turns, first)
    )
    return left > 0, last


def _next_turns(ticket: Any, share: Any, turns: Any) -> np.int32:
    """How many turns the loop may take before it asks again. Zero ends it."""
    pace = _awaited.get(int(ticket))
    return np.int32(pace.next_turns(float(share), int(turns)) if pace else 0)
