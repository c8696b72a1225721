import jax
import numpy as np
import pytest

from qtomo_jax.numerics.packed import pack
from qtomo_jax.spaces.base import Point
from qtomo_jax.spaces.eigen_chart import eigen_chart


@pytest.mark.parametrize(("dim", "rank"), [(3, 3), (4, 2), (9, 9), (12, 5)])
def test_a_chart_holds_its_point_and_pulls_gradients_back_as_autodiff_does(dim, rank):
    rng = np.random.default_rng(dim)
    factor = rng.normal(size=(dim, rank, 2)) @ [1, 1j] / dim
    sigma, gradient = pack(factor @ factor.conj().T), rng.normal(size=(dim, dim))

    @jax.jit
    def results(sigma, gradient):
        chart, position = eigen_chart(Point(sigma, 0.0, gradient), rank, 0.0, None)
        moved = position + 0.1 * rng.normal(size=position.shape)
        by_autodiff = jax.grad(lambda place: (chart(place)[0] * gradient).sum())(moved)
        return chart(position)[0], *chart(moved)[1](gradient), by_autodiff

    held, pulled, by_autodiff = results(sigma, gradient)
    np.testing.assert_allclose(held, sigma, atol=1e-12)
    np.testing.assert_allclose(pulled, by_autodiff, atol=1e-12)
