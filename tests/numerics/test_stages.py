"""A function that is cut at its long loops gives what it gives whole."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtomo_jax.numerics import slices
from qtomo_jax.numerics.lanes import map_first, map_fixed_blocks
from qtomo_jax.numerics.stages import long_loop


def collatz(number):
    """The steps to 1, and the peak, which a second loop then counts the digits of."""

    def step(state):
        value = jnp.where(state[0] % 2, 3 * state[0] + 1, state[0] // 2)
        return value, state[1] + 1, jnp.maximum(state[2], value)

    _, steps, peak = long_loop(lambda x: x[0] > 1, step, (number, 0, number), lambda x: 1 / x[0])
    _, digits = long_loop(
        lambda x: x[0] > 0, lambda x: (x[0] // 10, x[1] + 1), (peak, 0), lambda _: 0
    )
    return jnp.stack([steps, peak, digits, number])


def by_hand(number):
    path = [number]
    while path[-1] > 1:
        path.append(3 * path[-1] + 1 if path[-1] % 2 else path[-1] // 2)
    return [len(path) - 1, max(path), len(str(max(path))), number]


@pytest.mark.parametrize("lanes", [1, 4])
def test_members_that_finish_early_leave_their_lanes_and_keep_their_results(lanes):
    program = jax.jit(lambda block, count: map_first(collatz, block, count, lanes))
    for length in (1, 5, 37):
        numbers = np.arange(1, length + 1)[::-1]
        found = map_fixed_blocks(program, numbers, 12, "Paths")
        assert found.tolist() == list(map(by_hand, numbers.tolist()))
    assert program._cache_size() == 1


def test_a_loop_in_slices_reports_to_the_host_between_them(monkeypatch):
    shares = []
    monkeypatch.setattr(slices._Pace, "next_turns", lambda _, share, __: shares.append(share) or 2)
    sliced = slices.Sliced(collatz, [np.int64(6)])
    assert sliced(np.int64(6)).tolist() == by_hand(6)
    assert shares[:4] == pytest.approx([1 / 3, 1 / 5, 1 / 8, 1 / 2])
    assert sliced(np.int64(27)).tolist() == by_hand(27)


def test_an_endless_loop_ends_when_its_caller_gives_up(monkeypatch):
    def endless(number):
        return long_loop(lambda x: x > 0, lambda x: 3 - x, number, lambda _: 0)

    def give_up():
        raise KeyboardInterrupt

    monkeypatch.setattr(slices, "check_cancelled", give_up)
    sliced, before = slices.Sliced(endless, [np.int32(1)]), set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        sliced(np.int32(1))
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith("ThreadPoolExecutor"):
            thread.join(30)
            assert not thread.is_alive()
