import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import born, pauli_kets, qubit, random_state, random_unitary, slope

import qtomo_jax as qtomo
from qtomo_jax import channels, measurements, uncertainty
from qtomo_jax.measurements import from_kets, pauli, waveplates, with_channel
from qtomo_jax.runtime import programs

KEY = jax.random.key(0)
RHO = qubit([0.3, 0.5, -0.6])
LINEAR = qtomo.LinearInversion()
thorough, long = pytest.mark.thorough, pytest.mark.long


def stacked(members):
    return jax.tree.map(lambda *x: jnp.stack(x), *members)


def tilted(seed, rho=RHO, shots=1000, batch=(), **options):
    kets = pauli_kets(len(rho) // 2) @ random_unitary(seed, len(rho))
    chances = born(kets, rho) / born(kets, rho).sum(-1, keepdims=True)
    counts = np.random.default_rng(seed).multinomial(shots, chances, (*batch, len(kets)))
    return qtomo.Data(from_kets(kets), counts, **options)


MEMBERS = [tilted(seed) for seed in range(3)]


def test_stacked_data_are_a_batch_with_a_measurement_for_each():
    data = stacked(MEMBERS)
    assert data.batch_shape == (3,) and repr(data).startswith(
        "Data(3 of Kets(dims=(2,), settings=3"
    )
    alone = np.stack([qtomo.estimate(x, LINEAR).rho for x in MEMBERS])
    fits = qtomo.estimate(data, LINEAR)
    assert_allclose(fits.rho, alone, atol=1e-12)
    assert_allclose(qtomo.estimate(data[-1], LINEAR).rho, alone[2], atol=1e-12)
    expected = [qtomo.log_likelihood(x, rho) for x, rho in zip(MEMBERS, alone, strict=True)]
    assert_allclose(qtomo.log_likelihood(data, fits), expected)
    assert_allclose(qtomo.log_likelihood(data[::-1], fits[::-1]), expected[::-1])
    with pytest.raises(qtomo.InputError, match="one data set"):
        qtomo.BME().model(data)


@pytest.mark.parametrize(
    "count", [pytest.param(12, marks=thorough), pytest.param(1000, marks=long)]
)
def test_many_measurements_give_the_fits_of_a_loop_in_one_program(count):
    members = [tilted(seed, random_state(0, 4)) for seed in range(count)]
    estimator, before = qtomo.MLE(tol=1e-8), set(programs._programs)
    fits = qtomo.estimate(stacked(members), estimator)
    made = [programs._programs[x] for x in set(programs._programs) - before]
    assert sum(x._executable is not None for x in made) <= 1 and fits.certified.all()
    difference = abs(fits.rho - np.stack([qtomo.estimate(x, estimator).rho for x in members])).max()
    print(f"{count} measurements: the fits differ by at most {difference:.1g}")
    assert difference < 1e-7


@thorough
def test_data_made_under_vmap_are_a_batch_and_carry_gradients():
    angles = np.radians([[0, 0], [22.5, 0], [22.5, 45]])
    counts = 1e4 * np.asarray(waveplates(angles, both_ports=True).probabilities(RHO))

    def assumed(offset):
        return qtomo.Data(waveplates(angles + offset, both_ports=True), counts)

    def purities(offsets):
        return qtomo.purity(qtomo.estimate(jax.vmap(assumed)(offsets), LINEAR))

    offsets = np.array([0, 0.02, -0.05])
    assert_allclose(
        purities(offsets), [qtomo.purity(qtomo.estimate(assumed(x), LINEAR)) for x in offsets]
    )
    gradient = jax.jit(jax.grad(lambda x: purities(x).sum()))(offsets)
    assert_allclose(gradient, slope(purities, offsets, 1, 1e-5), rtol=1e-6)


@thorough
def test_stacked_batches_keep_their_own_exposures():
    exposures = [1, 2, 3], [3, 1, 1]
    members = [
        qtomo.simulate(KEY, RHO, pauli(1), 1e4, batch=2, exposure=x, likelihood="poisson")
        for x in exposures
    ]
    data, alone = stacked(members), np.stack([qtomo.estimate(x, LINEAR).rho for x in members])
    assert_allclose(qtomo.estimate(data, LINEAR).rho, alone, atol=1e-12)
    assert_allclose(qtomo.estimate(data[:, 1], LINEAR).rho, alone[:, 1], atol=1e-12)
    assert_allclose(qtomo.estimate(data[1, 0], LINEAR).rho, alone[1, 0], atol=1e-12)


@thorough
def test_a_member_that_is_incomplete_is_named():
    twice = qtomo.Data(from_kets(pauli_kets(1)[[0, 0, 2]]), np.full((3, 2), 50))
    with pytest.warns(qtomo.FitWarning, match="Data set 1 is the first.*rank 3 of 4"):
        fits = qtomo.estimate(stacked([MEMBERS[0], twice, MEMBERS[2]]), LINEAR)
    assert fits.converged.tolist() == [True, False, True]


@thorough
def test_error_bars_and_analyses_take_a_stack():
    data = stacked(MEMBERS)
    errors = [uncertainty.propagate(x, qtomo.purity, LINEAR).error for x in MEMBERS]
    assert_allclose(uncertainty.propagate(data, qtomo.purity, LINEAR).error, errors)
    found = uncertainty.bootstrap(KEY, data, qtomo.purity, LINEAR, resamples=400)
    assert_allclose(found.error, errors, rtol=0.15)
    results = qtomo.analyse(data, LINEAR, seed=0, error_method="propagate")
    assert_allclose([x.metrics["purity"]["error"] for x in results], errors)


@long
def test_a_stack_of_wrong_ranks_warns_and_its_error_bars_work_under_jit():
    data = stacked([tilted(x, random_state(0, 4, rank)) for x, rank in enumerate([1, 3])])
    with pytest.warns(qtomo.FitWarning, match="1 of the data sets, first 1"):
        qtomo.estimate(data, qtomo.MLE(rank=1))

    def errors(data):
        return uncertainty.propagate(data, qtomo.purity, LINEAR).error

    assert_allclose(jax.jit(errors)(data), errors(data))


def test_stacked_names_repeat_and_stacked_measurements_say_what_to_do():
    named = qtomo.Data(pauli(1), np.ones((2, 3, 2)), names=["a", "b"])
    assert stacked([named] * 3)[2].names == ("a", "b")
    plates = stacked([waveplates(np.full((3, 2), x), both_ports=True) for x in (0.1, 0.2)])
    for call in (
        lambda: qtomo.Data(plates, named.counts),
        lambda: qtomo.simulate(KEY, RHO, plates, 10),
        lambda: plates.probabilities(RHO),
    ):
        with pytest.raises(qtomo.InputError, match=r"jax\.vmap\(qtomo\.Data\)"):
            call()
    assert jax.vmap(qtomo.Data)(plates, named.counts).batch_shape == (2,)


def test_a_channel_before_a_measurement():
    kraus = random_unitary(0, 8)[:, :4].reshape(2, 4, 4)
    rho, confusion = random_state(1, 4), np.array([[0.9, 0.2], [0.1, 0.8]])
    after = np.einsum("kij,jl,kml->im", kraus, rho, kraus.conj())
    noisy = with_channel(pauli(2), channels.from_kraus(kraus))
    assert_allclose(noisy.probabilities(rho), born(pauli_kets(2), after), atol=1e-12)
    misread = measurements.with_readout(noisy, confusion).probabilities(rho)
    assert_allclose(misread, born(pauli_kets(2), after) @ np.kron(confusion, confusion).T)
    assert noisy.setting_label(1) == "XY" and qtomo.Data(noisy, misread).likelihood == "multinomial"
    lossy = with_channel(pauli(1), channels.from_kraus([np.diag([1, 0.5])]))
    assert qtomo.Data(lossy, lossy.probabilities(RHO)).likelihood == "poisson"
    with pytest.raises(qtomo.InputError, match="the measurement's dimension, 4"):
        with_channel(pauli(2), channels.gate("h"))


@thorough
def test_a_fit_undoes_a_known_channel_with_gradients_and_says_so():
    counts = 1e4 * born(pauli_kets(1), qubit([0.3 * 0.8, 0.5 * 0.8, -0.6]))

    def data(probability):
        return qtomo.Data(with_channel(pauli(1), channels.dephasing(probability)), counts)

    def along_y(probability):
        return qtomo.states.bloch_vector(qtomo.estimate(data(probability), LINEAR))[1]

    assert_allclose(jax.jit(jax.value_and_grad(along_y))(0.2), (0.5, 0.5 / 0.8))
    assert "a known channel" in repr(qtomo.analyse(data(0.2), LINEAR, seed=0, error_method="none"))


def test_a_traced_gate_of_two_qubits_composes_with_noise():
    noise = channels.tensor(channels.amplitude_damping(0.1), channels.dephasing(0.3))

    def noisy(angle, noise):
        gate = channels.gate("rxx", angle)
        return (
            channels.compose(gate, noise),
            channels.compose(noise, gate),
            channels.compose(gate, gate, noise),
        )

    expected = noisy(0.7, noise)
    assert_allclose(jax.jit(noisy)(0.7, noise), expected, atol=1e-12)
    assert_allclose(jax.jit(lambda x: noisy(x, np.asarray(noise)))(0.7), expected, atol=1e-12)
