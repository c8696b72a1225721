import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtomo_jax.runtime.batching import chunked_map, map_blocks


@pytest.mark.parametrize("size", [1, 3, 7, 50])
def test_chunks_and_blocks_keep_order_and_length(size):
    members = np.arange(22.0).reshape(11, 2)
    np.testing.assert_array_equal(chunked_map(jnp.sum, members, size), members.sum(1))
    summed = map_blocks(jax.jit(lambda block: block.sum(1)), members, size, "sum")
    np.testing.assert_array_equal(summed, members.sum(1))


def test_blocks_pass_the_gradient_of_what_they_close_over():
    def total(scale):
        return map_blocks(lambda block: scale * block, np.arange(5.0), 2, "scale").sum()

    assert jax.grad(total)(1.0) == 10


def test_each_block_runs_once_and_all_share_one_trace():
    traces, starts = [], []

    @jax.jit
    def double(block):
        traces.append(block.shape)
        return 2 * block

    def counted(block):
        starts.append(block[0])
        return double(block)

    np.testing.assert_array_equal(map_blocks(counted, np.arange(11), 3, "double"), range(0, 22, 2))
    assert traces == [(3,)] and sorted(starts) == [0, 3, 6, 9]


def test_a_batch_is_freed_without_the_garbage_collector():
    members = np.arange(8.0)
    watched = weakref.ref(members)
    gc.disable()
    try:
        map_blocks(np.negative, members, 3, "negate")
        del members
        assert watched() is None
    finally:
        gc.enable()
