"""An iteration gives the same as one loop, in slices, and in the lanes of a batch."""

import contextlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtomo_jax.runtime import batching, iteration
from qtomo_jax.runtime.iteration import Iteration, iterate


class Collatz(Iteration):
    """The steps to 1, and the peak on the way."""

    number: jax.Array

    def init(self):
        return self.number, 0 * self.number, self.number

    def step(self, state):
        value = jnp.where(state[0] % 2, 3 * state[0] + 1, state[0] // 2)
        return value, state[1] + 1, jnp.maximum(state[2], value)

    def done(self, state):
        return state[0] == 1

    def share_done(self, state):
        return 1 / state[0]

    def result(self, state):
        return jnp.stack([*state[1:], self.number])


def by_hand(number):
    path = [number]
    while path[-1] > 1:
        path.append(3 * path[-1] + 1 if path[-1] % 2 else path[-1] // 2)
    return [len(path) - 1, max(path), number]


@pytest.mark.parametrize("lanes", [1, 4])
def test_members_that_finish_early_keep_their_results_and_all_lengths_share_a_program(lanes):
    traces = []

    def collatz(_, number):
        traces.append(number)
        return iterate(Collatz(number))

    for length in (1, 5, 137):
        numbers = np.arange(1, length + 1)[::-1]
        found = batching.map_batch(collatz, None, numbers, lanes=lanes, block=99, label="Paths")
        assert found.tolist() == list(map(by_hand, numbers.tolist()))
    assert len(traces) == 1


def test_outside_jit_a_loop_reports_its_progress_between_slices(monkeypatch):
    ticks = []
    monkeypatch.setattr(iteration, "progress", lambda *_: contextlib.nullcontext(ticks.append))
    monkeypatch.setattr(iteration, "_SLICE_SECONDS", 0)
    assert iterate(Collatz(np.int64(6))).tolist() == by_hand(6)
    assert np.cumsum(ticks).tolist() == [333] * 6 + [500, 1000]
    monkeypatch.setattr(iteration, "_SLICE_SECONDS", 1e6)
    ticks.clear()
    assert iterate(Collatz(np.int64(27))).tolist() == by_hand(27)
    assert len(ticks) == 5  # 111 steps, in slices that grow fourfold from one


def test_an_endless_loop_ends_when_its_caller_gives_up():
    def work(number):
        if number:
            raise KeyboardInterrupt
        iterate(Collatz(np.int64(0)))

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        batching.map_threads(work, [1, 0], "Paths")
    assert not [x for x in set(threading.enumerate()) - before if "ThreadPool" in x.name]
