from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy.integrate import solve_ivp

import qtomo_jax as qtomo
from qtomo_jax import Data, FitWarning, InputError, channels, fit_lindblad
from qtomo_jax.measurements import pauli_process, with_readout

TIMES = np.arange(16.0)
LOWER, Z = np.array([[0, 1], [0, 0]]), np.diag([1, -1])


def generator(seed, dim, rank=None):
    """Its fastest phase turns by up to 0.9π in unit time, and it decays within about ten."""
    random = np.random.default_rng(seed)
    shape = (1 + (rank or random.integers(1, dim**2)), dim, dim)
    matrices = random.normal(size=shape) + 1j * random.normal(size=shape)
    matrices -= np.trace(matrices, 0, 1, 2)[:, None, None] * np.eye(dim) / dim
    hamiltonian, jumps = matrices[0] + matrices[0].conj().T, matrices[1:]
    hamiltonian *= random.uniform(0.1, 0.9) * np.pi / np.ptp(np.linalg.eigvalsh(hamiltonian))
    return hamiltonian, jumps * (random.uniform(0.05, 0.15) * dim) ** 0.5 / np.linalg.norm(jumps)


def scan(seed, hamiltonian, jumps, times=TIMES, shots=2000):
    setup = pauli_process(len(hamiltonian) // 2)
    chances = np.array(setup.probabilities(channels.lindblad(hamiltonian, jumps, times))).clip(0)
    chances /= chances.sum(-1, keepdims=True)
    return Data(setup, np.random.default_rng(seed).multinomial(shots, chances))


def scores(found, hamiltonian, jumps):
    """Of each independent entry of H and of each rate, in standard errors."""
    rates = np.zeros(found.rates.shape[-1])
    rates[: len(jumps)] = np.linalg.svdvals(jumps.reshape(len(jumps), -1))[: len(rates)] ** 2
    offsets, errors = found.hamiltonian - hamiltonian, found.hamiltonian_errors
    upper = np.triu(np.ones(hamiltonian.shape, bool), 1)
    parts = offsets.real[..., ~upper.T], offsets.imag[..., upper], found.rates - rates
    sizes = errors.real[..., ~upper.T], errors.imag[..., upper], found.rate_errors
    return np.concatenate(parts, -1) / np.concatenate(sizes, -1)


def test_the_channel_solves_the_master_equation():
    hamiltonian, jumps = generator(0, 3, 2)
    rho = np.outer([0.6, 0.48j, 0.64], [0.6, -0.48j, 0.64])

    def change(_, flat):
        rho = flat.reshape(3, 3)
        total = -1j * (hamiltonian @ rho - rho @ hamiltonian)
        for jump in jumps:
            drain = jump.conj().T @ jump
            total += jump @ rho @ jump.conj().T - (drain @ rho + rho @ drain) / 2
        return total.ravel()

    solved = solve_ivp(change, (0, 9), rho.ravel(), t_eval=[0, 9], rtol=1e-11, atol=1e-12)
    found = channels.apply(channels.lindblad(hamiltonian, jumps, [0, 9]), rho)
    close(found.reshape(2, 9), solved.y.T, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dim", [2, 4])
def test_the_channel_is_qutips(dim):
    qutip = pytest.importorskip("qutip")
    hamiltonian, jumps = generator(1, dim, 3)
    operators = qutip.Qobj(hamiltonian), list(map(qutip.Qobj, jumps))
    for time in (1e-3, 2.5, 300):
        theirs = qutip.to_choi((time * qutip.liouvillian(*operators)).expm()).full()
        close(channels.lindblad(*operators, time), theirs, rtol=0, atol=1e-12)


@pytest.mark.thorough
def test_a_qubits_generator_is_found_with_honest_errors():
    hamiltonian, jumps = generator(2, 2, 6)
    counts = np.stack([scan(seed, hamiltonian, jumps, shots=20_000).counts for seed in range(200)])
    found = fit_lindblad(Data(pauli_process(1), counts), TIMES)
    assert (found.status == "converged").all()
    close(scores(found, hamiltonian, jumps).std(0), 1, atol=0.2)
    close(found.t1.std(), found.t1_error.mean(), rtol=0.2)
    close(found.channel(3.5).mean(0), channels.lindblad(hamiltonian, jumps, 3.5), atol=1e-3)


@pytest.mark.thorough
def test_the_command_gives_t1_and_t2_and_warns_of_a_memory(qtomo_command):
    jumps = [(1 / 12) ** 0.5 * LOWER, (0.5 / 20) ** 0.5 * Z]
    data, t2 = scan(0, 1.3 * Z, jumps, shots=20_000), 1 / (1 / 24 + 1 / 20)
    rows = ["time,input,setting,0,1"]
    for time, table in zip(TIMES[::-1], data.counts[::-1], strict=True):
        labels = (data.measurement.setting_label(i).replace("→", ",") for i in range(12))
        rows += [f"{time},{x},{a:.0f},{b:.0f}" for x, (a, b) in zip(labels, table, strict=True)]
    Path("scan.csv").write_text("\n".join(rows))
    flags = "--lindblad", "--column", "delay=time", "--out", "r.json", "--report", "r.html"
    assert "T1" in qtomo_command("fit", "scan.csv", *flags).out
    (summary,) = qtomo.load("r.json")
    for name, value in ("t1", 12), ("t2", t2), ("h_Z", 1.3):
        figure = summary.metrics[name]
        assert abs(figure["value"] - value) < 4 * figure["error"] < 0.1 * value
    assert not summary.warnings and abs(summary.jumps[0, 0, 1]) > 0.99
    # Slow noise dephases as a Gaussian in time.
    noise = channels.dephasing(1 - np.exp(-((TIMES / 8) ** 2)))
    with pytest.warns(FitWarning, match="not those of a Markovian channel"):
        fit_lindblad(qtomo.simulate(jax.random.key(0), noise, pauli_process(1), 20_000), TIMES)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:These counts are not those")  # one run in a hundred
@pytest.mark.parametrize("dim", [2, 4])
def test_random_generators_are_found_from_no_guess(dim):
    cases = [generator(seed, dim) for seed in range(50)]
    found = [scores(fit_lindblad(scan(i, *x), TIMES), *x) for i, x in enumerate(cases)]
    within = (abs(np.array(found)).max(1) < 5).sum()
    spread = np.array(found)[:, : dim**2].std()
    print(f"d = {dim}: {within} of 50 within five errors; H scatters by {spread:.2f} errors")
    print(f"the largest rate by {np.array(found)[:, dim**2].std():.2f}")
    assert within >= 48 and abs(spread - 1) < 0.2


@pytest.mark.long
def test_the_intervals_of_equal_rates_cover():
    jumps = 0.07 * np.array([channels.gate(x) for x in "xyz"])
    runs = (scan(seed, Z, jumps) for seed in range(40))
    runs = (Data(x.measurement, x.counts, coordinates={"delay": TIMES}) for x in runs)
    found = [qtomo.analyse(x, seed=0, lindblad=True)[0].metrics for x in runs]
    low, high = np.array([[x[f"rate_{i}"]["interval"] for i in (1, 2, 3)] for x in found]).T
    assert ((low < 0.0098) & (high > 0.0098)).mean(1).min() >= 0.9


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:These counts are not those")
def test_the_errors_include_those_of_a_calibration():
    confusion, random = np.array([[0.95, 0.1], [0.05, 0.9]]), np.random.default_rng(0)
    truth = channels.lindblad(*generator(2, 2, 6), TIMES)
    exact = 1e4 * with_readout(pauli_process(1), confusion).probabilities(truth)
    setups = (
        with_readout(pauli_process(1), calibration=random.multinomial(20_000, confusion.T).T)
        for _ in range(60)
    )
    times = np.array(
        [(x.t2, x.t2_error) for x in (fit_lindblad(Data(x, exact), TIMES) for x in setups)]
    )
    alone = fit_lindblad(Data(with_readout(pauli_process(1), confusion), exact), TIMES).t2_error
    close((times[:, 1].mean() ** 2 - alone**2) ** 0.5, times[:, 0].std(), rtol=0.25)


@pytest.mark.long
def test_a_fit_has_its_gradient_in_the_counts():
    data = scan(0, *generator(3, 2, 3))
    change = np.random.default_rng(0).normal(size=data.counts.shape) * (data.counts > 0)

    def t1(step):
        return fit_lindblad(Data(data.measurement, data.counts + step * change), TIMES).t1

    close(jax.jit(jax.grad(t1))(0.0), t1(0.5) - t1(-0.5), rtol=0.02)


def test_bad_input_is_refused():
    data = Data(pauli_process(1), np.ones((3, 12, 2)))
    with pytest.raises(InputError, match=r"one for each member .* \(3,\); got shape \(2,\)"):
        fit_lindblad(data, [0, 1])
    with pytest.raises(InputError, match="needs the counts of a channel"):
        fit_lindblad(Data(qtomo.measurements.pauli(1), np.ones((3, 3, 2))), [0, 1, 2])
    with pytest.raises(InputError, match="--column delay=TITLE"):
        qtomo.analyse(data, seed=0, lindblad=True)
    with pytest.raises(InputError, match="Hermitian"):
        channels.lindblad(LOWER, [], 1)
