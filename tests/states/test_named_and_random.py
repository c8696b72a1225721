import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qtomo_jax as qtomo

states = qtomo.states
DRAWS = 4000


def test_named_kets():
    for ket, amplitudes in [
        (states.bell(), [1, 0, 0, 1]),
        (states.bell("phi-"), [1, 0, 0, -1]),
        (states.bell("psi+"), [0, 1, 1, 0]),
        (states.bell("psi-"), [0, 1, -1, 0]),
        (states.ghz(3), [1, 0, 0, 0, 0, 0, 0, 1]),
        (states.ghz(2, dim=3), np.eye(3).ravel()),
        (states.w(3), [0, 1, 1, 0, 1, 0, 0, 0]),
        (states.product("HR"), [1, -1j, 0, 0]),
        (states.product("hr", right="+i"), [1, 1j, 0, 0]),
        (states.product("-", [0, 0, 1]), [0, 0, 1, 0, 0, -1]),
    ]:
        assert_allclose(ket, amplitudes / np.linalg.norm(amplitudes), atol=1e-15)


def test_named_mixtures():
    paulis = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    assert_allclose(states.smolin(), sum(functools.reduce(np.kron, [p] * 4) for p in paulis) / 16)
    exchange = sum(np.kron(p, p) for p in paulis[1:])
    assert_allclose(states.werner([0.3, 1]), [(np.eye(4) - p * exchange) / 4 for p in (0.3, 1)])
    assert_allclose(states.product("1", states.maximally_mixed(3)), np.diag([0, 0, 0, 1, 1, 1]) / 3)


def test_white_noise_gives_the_fidelity_asked_for():
    ket = np.array([0.6, 0, 0.8j])
    noisy = np.asarray(states.with_white_noise(ket, [0.5, 0.8]))
    assert_allclose(ket.conj() @ noisy @ ket, [0.5, 0.8])
    assert_allclose(np.linalg.eigvalsh(noisy), [[0.25, 0.25, 0.5], [0.1, 0.1, 0.8]])
    smolin = np.asarray(states.smolin())
    noisy = np.asarray(states.with_white_noise(smolin, 0.8))
    # They commute, and 2ρ is the square root of the Smolin state.
    assert np.sqrt(np.linalg.eigvalsh(smolin @ noisy)[-4:]).sum() ** 2 == pytest.approx(0.8)


def assert_mean(samples, expected):
    assert (abs(samples.mean(0) - expected) < 4.5 * samples.std(0) / len(samples) ** 0.5).all()


@pytest.mark.parametrize(
    ("draw", "rank", "purity"),
    [
        (states.random_induced, 3, 6 / 10),  # (d + k)/(dk + 1)
        (functools.partial(states.random_induced, k=2), 2, 5 / 7),
        (states.random_bures, 3, 46 / 66),  # (5d² + 1)/(2d(d² + 2))
    ],
)
def test_random_states_have_the_known_mean_purity(draw, rank, purity):
    rho = np.asarray(draw(jax.random.key(0), 3, batch=DRAWS))
    assert np.linalg.matrix_rank(rho[0]) == rank
    assert_mean(rho, np.eye(3) / 3)
    assert_mean((abs(rho) ** 2).sum((1, 2)), purity)


def test_haar_moments():
    unitary = np.asarray(states.random_unitary(jax.random.key(1), 3, batch=DRAWS))
    assert abs(unitary @ unitary.conj().mT - np.eye(3)).max() < 1e-13
    assert_mean(unitary, 0)  # fails for a QR factor whose phases are left as they come
    assert_mean(abs(np.einsum("nii->n", unitary)) ** 2, 1)
    kets = np.asarray(states.random_ket(jax.random.key(2), 3, batch=DRAWS))
    assert_allclose(np.linalg.norm(kets, axis=1), 1)
    assert_mean(abs(kets) ** 4, 1 / 6)  # 1/5 for real kets


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: states.bell("phi"), "one of phi"),
        (lambda: states.ghz(40), "limit of 16"),
        (lambda: states.ghz(11, dim=3), "limit of 65536"),
        (lambda: states.product("H" * 40), "limit of 16"),
        (lambda: states.product("HQ"), "unknown label 'Q'"),
        (lambda: states.w(2.5), "whole number"),
        (lambda: states.werner(1.2), "weight"),
        (lambda: states.with_white_noise([1, 0], 0.4), "from 0.5 to 1"),
        (lambda: states.with_white_noise(np.diag([0.7, 0.3]), 0.9), "pure state"),
        (lambda: states.with_white_noise(np.eye(3)[:2], [0.7, 0.8, 0.9]), "do not broadcast"),
        (lambda: states.random_ket(0, 2), "PRNG key"),
        (lambda: states.random_bures(jax.random.key(0), 64, batch=10**9), "limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qtomo.InputError, match=message):
        call()
