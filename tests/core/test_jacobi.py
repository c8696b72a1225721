import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close

from qtomo_jax.numerics.jacobi import jacobi_eigh


@pytest.mark.parametrize("kind", [np.complex128, np.complex64])
def test_any_spectrum_is_found_to_rounding_and_a_lost_member_spoils_no_other(kind):
    random = np.random.default_rng(0)
    spectra = [[-1, 0.2, 0.3, 2], [0, 0, 0, 1], [1, 1, 1, 1], [0, 1e-9, 2e-9, 1], [0, 0, 0, 0]]
    values = np.multiply.outer([1e-25, 1, 1e25], np.repeat(spectra, 4, 0)).reshape(-1, 4)
    bases = np.linalg.qr(random.normal(size=(len(values), 4, 4, 2)) @ [1, 1j])[0]
    bases[::4] = np.eye(4)[[2, 0, 3, 1]]
    matrices = (bases * values[:, None]) @ bases.conj().mT
    matrices = np.append((matrices + matrices.conj().mT) / 2, np.full((1, 4, 4), np.nan), 0)
    found, vectors = map(np.asarray, jax.jit(jacobi_eigh)(matrices.astype(kind)))
    assert np.isnan(found[-1]).all()
    found, vectors, sizes = found[:-1], vectors[:-1], abs(values).max(1, initial=1e-30)[:, None]
    atol = 30 * np.finfo(kind).eps
    close(found / sizes, values / sizes, atol=atol)
    close(vectors.conj().mT @ vectors, np.broadcast_to(np.eye(4), vectors.shape), atol=atol)
    close((matrices[:-1] @ vectors - vectors * found[:, None]) / sizes[..., None], 0, atol=atol)
