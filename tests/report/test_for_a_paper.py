"""The largest CHSH value, the fidelity up to local unitaries, and the paragraph of methods."""

import jax
import numpy as np
import pytest
from references import pauli_counts, random_state, random_unitary
from scipy.linalg import expm
from scipy.optimize import minimize

import qtomo_jax as qtomo
from qtomo_jax.metrics.two_qubits import is_maximally_entangled, largest_chsh, local_fidelity
from qtomo_jax.states.stokes import PAULIS

RHO = random_state(2, 4, 2)
DIRECTION = random_state(3, 4) - random_state(4, 4)


def greatest(function, size):
    starts = np.random.default_rng(0).normal(size=(3, size))
    return max(-minimize(lambda x: -function(x), start).fun for start in starts)


def assert_gradient(function):
    value, slope = jax.jvp(function, (RHO,), (DIRECTION,))
    assert float(slope) == pytest.approx(
        float((function(RHO + 1e-6 * DIRECTION) - value) / 1e-6), abs=1e-4
    )


def test_chsh_is_the_best_over_all_analysers():
    def chsh(vectors):
        a, b, c, d = (
            np.tensordot(x / np.linalg.norm(x), PAULIS[1:], 1) for x in vectors.reshape(4, 3)
        )
        return np.trace((np.kron(a, c + d) + np.kron(b, c - d)) @ RHO).real

    function = jax.jit(largest_chsh)
    assert float(function(RHO)) == pytest.approx(float(greatest(chsh, 12)), abs=1e-6)
    assert function(np.eye(4, dtype=complex) / 4) == 0
    assert_gradient(function)


@pytest.mark.parametrize(
    "ket", [[0.5**0.5, 0, 0, 0.5**0.5 * 1j], [0, 1j, 0, 0], random_unitary(5, 4)[0]]
)
def test_the_local_fidelity_is_the_best_over_local_unitaries(ket):
    def overlap(angles):
        turned = (
            np.kron(*(expm(1j * np.tensordot(x, PAULIS[1:], 1)) for x in angles.reshape(2, 3)))
            @ ket
        )
        return np.vdot(turned, RHO @ turned).real

    target = np.outer(ket, np.conj(ket))
    function = jax.jit(lambda rho: local_fidelity(rho, target, is_maximally_entangled(target)))
    assert float(function(RHO)) == pytest.approx(float(greatest(overlap, 6)), abs=1e-6)
    assert_gradient(function)


def test_both_appear_in_an_analysis_whose_methods_say_what_was_done():
    data = qtomo.Data(qtomo.measurements.pauli(2), pauli_counts(0, RHO, 500), background=0.5)
    results = qtomo.analyse(
        data, qtomo.ProjectedInversion(), seed=0, target="psi-", error_method="none"
    )
    figures = {x: y["value"] for x, y in results[0].metrics.items()}
    assert float(figures["chsh"]) == pytest.approx(float(largest_chsh(results[0].rho)))
    assert figures["local_fidelity"] > figures["fidelity"]
    said = "4,500 counts in 9 measurement settings", "linear inversion, projected", "a background"
    assert all(x in results.methods for x in (*said, "No error bars", "the target is psi-"))
    assert "certified" not in results.methods and "interval" not in results.methods


@pytest.mark.thorough
def test_the_methods_tell_of_a_misfit_and_end_the_report(tmp_path):
    results = qtomo.analyse(qtomo.example(), seed=0, target="phi+", confidence=0.9)
    said = (
        "maximum likelihood",
        "Poisson",
        "certified",
        "90% intervals",
        "widened by a factor of 13",
    )
    assert all(x in results.methods for x in said)
    low, high = results[0].metrics["chsh"]["interval"]
    assert 2 < low < results[0].metrics["chsh"]["value"] < high <= 8**0.5
    results.report(tmp_path / "r.html")
    assert results.methods in (tmp_path / "r.html").read_text()
