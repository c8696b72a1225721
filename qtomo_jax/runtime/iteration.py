"""The one driver of every solver and sampler.

In compiled code an iteration is one loop. Outside it, where long fits run, it goes in slices, and
Python shows the progress and takes Ctrl-C between them.
"""

import abc
import time
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qtomo_jax.runtime.batching import check_cancelled
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.progress import progress
from qtomo_jax.runtime.staging import is_staged

R = TypeVar("R")

# A CPU maps a program's workspace afresh at each launch, so shorter slices would cost time.
_SLICE_SECONDS = 1.0
_POLLING_SECONDS = 0.002
_TICKS = 1000


class Iteration(eqx.Module, Generic[R]):
    """A loop. Its fields hold the problem, and its state is a pytree of arrays."""

    @abc.abstractmethod
    def init(self) -> Any:
        """The first state."""

    @abc.abstractmethod
    def step(self, state: Any) -> Any:
        """The next state."""

    @abc.abstractmethod
    def done(self, state: Any) -> Bool[Array, ""]:
        """Whether to stop at this state."""

    @abc.abstractmethod
    def share_done(self, state: Any) -> Float[Array, ""]:
        """About how much of the work lies behind, for the progress bar."""

    @abc.abstractmethod
    def result(self, state: Any) -> R:
        """What the last state comes to."""


def iterate(iteration: Iteration[R]) -> R:
    state = _init(iteration)
    if is_staged():
        state = jax.lax.while_loop(lambda x: ~iteration.done(x), lambda x: iteration.step(x), state)
        return _result(iteration, state)
    steps, ticks, is_done = 1, 0, False
    with progress("Fit", _TICKS) as advance:
        while not is_done:
            began = time.monotonic()
            state, *news = _slice(iteration, state, np.int32(steps))
            _wait_for(news[0])
            is_done, share = jax.device_get(news)
            pace = _SLICE_SECONDS / max(time.monotonic() - began, 1e-6)
            steps = max(1, int(steps * min(4, pace)))
            advance((reached := max(ticks, int(_TICKS * share))) - ticks)
            ticks = reached
    return _result(iteration, state)


def _wait_for(array: Any) -> None:
    """Python takes Ctrl-C while it sleeps, and not while it waits inside JAX."""
    check_cancelled()
    while not array.is_ready():
        time.sleep(_POLLING_SECONDS)


@compiled_part
def _init(iteration: Iteration[R]) -> Any:
    return jax.tree.map(jnp.asarray, iteration.init())


@compiled_part
def _slice(iteration: Iteration[R], state: Any, steps: Any) -> tuple[Any, Array, Array]:
    state = jax.lax.while_loop(
        lambda carry: (carry[0] > 0) & ~iteration.done(carry[1]),
        lambda carry: (carry[0] - 1, iteration.step(carry[1])),
        (steps, state),
    )[1]
    return state, iteration.done(state), jnp.nan_to_num(iteration.share_done(state)).clip(0, 1)


@compiled_part
def _result(iteration: Iteration[R], state: Any) -> R:
    return iteration.result(state)
