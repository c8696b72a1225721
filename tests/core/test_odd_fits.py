"""Fits of odd but legal counts, checked by a bound that owes nothing to the library."""

import warnings

import jax
import numpy as np
import pytest
from odd_fits import (
    FAMILIES,
    Case,
    Family,
    default_tolerance,
    odd_case,
    trace_distances,
    true_bound,
)
from references import born, pauli_counts, pauli_kets, random_state

import qtomo_jax as qtomo
from qtomo_jax.measurements import pauli
from qtomo_jax.runtime.jax_versions import enable_x64

PHI_PLUS = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2


def fit_in(double, case, estimator=None):
    with enable_x64(double), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = jax.tree.map(np.asarray, qtomo.estimate(case.data(), estimator))
    return fit, " ".join(str(x.message) for x in caught)


def swept(family, seed, size):
    """Asserts what must hold of every fit, and counts what may not."""
    case = odd_case(family, seed, size)
    (double, _), (single, _) = fit_in(True, case), fit_in(False, case)
    for fit in double, single:
        assert not (fit.certified & (true_bound(case, fit.rho) > default_tolerance(case))).any()
    far = trace_distances(double.rho, single.rho) > 0.01
    assert not (far & (single.status.code == 0)).any()
    return np.array(
        [size, (double.status.code == 0).sum(), far.sum(), (single.status.code > 0).sum()]
    )


@pytest.mark.thorough
def test_a_slice_of_the_sweep():
    fits, converged, _, flagged = swept(Family("nearly incomplete qutrit"), 0, 40)
    assert converged == fits
    assert flagged < 0.9 * fits


@pytest.mark.long
def test_the_whole_sweep():
    tallies = [sum(swept(family, seed, 100) for seed in range(5)) for family in FAMILIES]
    fits, converged, far, flagged = sum(tallies)
    print(f"{fits} fits; float64: {converged} converge; float32: {far} far, {flagged} flagged")
    assert fits >= 5000
    assert converged >= 0.999 * fits


@pytest.fixture(scope="module")
def unequal():
    shots = np.append(np.full(8, 100), 10**7)
    counts = pauli_counts(0, 0.95 * PHI_PLUS + 0.05 * (np.eye(4) - PHI_PLUS) / 3, shots, (100,))
    return Case(pauli_kets(2), pauli(2), counts, None, None)


@pytest.mark.long
def test_one_setting_with_most_of_the_shots(unequal):
    fit, warning = fit_in(True, unequal)
    assert not warning
    assert fit.certified.all()
    assert (true_bound(unequal, fit.rho) <= 0.1).all()
    compiled = jax.jit(lambda counts: qtomo.estimate(qtomo.Data(pauli(2), counts)))
    whole = compiled(unequal.counts[0])
    assert whole.converged
    assert trace_distances(whole.rho, fit.rho[0]) < 1e-3


@pytest.mark.long
def test_float32_says_when_it_cannot_resolve_unequal_shots(unequal):
    (double, _), (single, warning) = fit_in(True, unequal), fit_in(False, unequal)
    flagged = np.asarray(single.status == "precision limit")
    assert (flagged | (trace_distances(double.rho, single.rho) < 0.01)).all()
    assert ("float32" in warning and "jax_enable_x64" in warning) == flagged.any()


def test_float32_linear_inversion_says_so_too(unequal):
    case = unequal._replace(counts=unequal.counts * np.append(np.ones(8), 100)[:, None])
    (double, _), (single, _) = (fit_in(x, case, qtomo.LinearInversion()) for x in (True, False))
    near = trace_distances(double.rho, single.rho) < 0.01
    assert (near | (single.status.code > 0)).all()


def test_float32_gap_includes_what_rounding_may_hide():
    counts = np.round(1.7e9 / 9 * born(pauli_kets(2), random_state(3, 4)))[None]
    case = Case(pauli_kets(2), pauli(2), counts, None, None)
    fit, _ = fit_in(False, case)
    assert fit.gap >= true_bound(case, fit.rho) > 0.1
    assert not fit.certified
    assert trace_distances(fit.rho, random_state(3, 4)) < 1e-4


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [1, 2, "auto"])
def test_unequal_shots_at_limited_rank(rank):
    truth = random_state(4, 4, 1 if rank == 1 else 2)
    data = qtomo.Data(pauli(2), pauli_counts(1, truth, np.append(np.full(8, 1000), 10**8)))
    fit = qtomo.estimate(data, qtomo.MLE(rank=rank))
    assert qtomo.log_likelihood(data, fit) > qtomo.log_likelihood(data, truth)
    assert (np.linalg.eigvalsh(fit.rho) > 1e-6).sum() == (1 if rank == 1 else 2)


@pytest.mark.thorough
@pytest.mark.parametrize("rank", [1, 64])
def test_six_qubits(rank):
    """A state of low rank starts on a narrow factor, and one of full rank does not."""
    kets, truth = pauli_kets(6), random_state(0, 64, rank)
    counts = pauli_counts(0, truth, 1000)
    fit = qtomo.estimate(qtomo.Data(pauli(6), counts))
    ratios = np.divide(counts, born(kets, np.asarray(fit.rho)), where=counts > 0, out=0 * counts)
    flat = kets.reshape(-1, 64)
    bound = np.linalg.eigvalsh((flat.T * ratios.ravel()) @ flat.conj())[-1] - counts.sum()
    assert fit.certified
    assert bound <= float(fit.gap) <= 0.1
    assert qtomo.fidelity(fit, truth) > 0.75
