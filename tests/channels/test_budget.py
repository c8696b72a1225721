import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy.optimize import minimize

import qtomo_jax as qtomo
from qtomo_jax import InputError, channels
from qtomo_jax.channels import compose, error_budget, gate, process_fidelity


def z_rotations(angles):
    return np.kron(gate("rz", angles[0]), gate("rz", angles[1]))


def test_an_over_rotation_is_all_coherent_and_white_noise_all_incoherent():
    budget = error_budget(gate("ry", 1.7), gate("ry", 1.5))
    close([budget.coherent, budget.incoherent], [np.sin(0.1) ** 2, 0], atol=1e-12)
    close([budget.hamiltonian[x] for x in "XYZ"], [0, 0.1, 0], atol=1e-12)
    budget = error_budget(compose(gate("h"), channels.depolarising(0.04)), gate("h"))
    close([budget.coherent, budget.incoherent], [0, 0.03], atol=1e-12)
    close(list(budget.stochastic.values()), -np.log(0.96) / 4, atol=1e-12)


def test_z_rotations_after_a_cz_are_found_again():
    budget = error_budget(z_rotations([0.3, -2.9]) @ gate("cz"), gate("cz"))
    close([budget.z_fidelity, *budget.z_angles], [1, 0.3, -2.9], atol=1e-12)
    # The terms are those of an error that follows the gate, with the first factor's letter first.
    noise = channels.lindblad(
        0.02 * np.kron(gate("x"), gate("y")), [np.kron(0.1 * gate("z"), gate("i"))], 1
    )
    budget = error_budget(compose(gate("cx"), noise), gate("cx"))
    close([budget.hamiltonian["XY"], budget.stochastic["ZI"]], [0.02, 0.01], atol=1e-12)
    close(sum(map(abs, [*budget.hamiltonian.values(), *budget.stochastic.values()])), 0.03)


@pytest.mark.thorough
def test_the_fidelity_up_to_z_is_the_best_of_many_searches_and_has_its_derivatives():
    chois, target = channels.random(jax.random.key(0), 4, rank=2, batch=6), gate("iswap")
    for choi, found in zip(chois, process_fidelity(chois, target, up_to="z"), strict=True):

        def lost(angles, choi=choi):
            ket = (z_rotations(angles) @ target).T.ravel()
            return -np.vdot(ket, np.asarray(choi) @ ket).real / 16

        starts = np.random.default_rng(0).uniform(-3, 3, (8, 2))
        close(found, -min(minimize(lost, x).fun for x in starts), atol=1e-7)

    def along(x):
        return process_fidelity((1 - x) * chois[0] + x * chois[1], target, up_to="z")

    second = (along(0.101) - 2 * along(0.1) + along(0.099)) / 1e-6
    close(jax.hessian(along)(0.1), second, rtol=1e-3)


@pytest.mark.thorough
def test_an_analysis_gives_the_budget_of_a_gate_that_leaks():
    stay = np.eye(3, 2) @ np.diag([1, 0.9**0.5]) @ gate("rx", 1.6)
    leak = np.array([[0, 0], [0, 0], [0, 0.1**0.5]]) @ gate("rx", 1.6)
    inputs = [[1, 0], [0, 1], [0.6, 0.8], [0.6, 0.8j]]
    setup = qtomo.measurements.process(inputs, qtomo.measurements.mub(3))
    truth = channels.from_kraus([stay, leak])
    data = qtomo.Data(setup, 1e7 * setup.probabilities(truth).clip(0))
    results = qtomo.analyse(data, seed=0, target="rx90", error_method="none")
    budget = error_budget(truth, gate("rx", np.pi / 2), input_dim=2)
    close([results[0].metrics["leakage"]["value"], budget.leakage], 0.05, atol=1e-4)
    close(results[0].budget["hamiltonian"]["X"], (1.6 - np.pi / 2) / 2, atol=2e-4)
    assert "coherent infidelity, if kept" in repr(results)


def test_a_budget_needs_a_gate():
    with pytest.raises(InputError, match="an error budget needs a unitary"):
        error_budget(gate("h"), channels.depolarising(0.1))
    with pytest.raises(InputError, match="up_to: expected one of z"):
        process_fidelity(gate("h"), gate("h"), up_to="x")
