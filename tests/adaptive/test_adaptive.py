import functools
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import born, pauli_counts, random_state

import qtomo_jax as qtomo
from qtomo_jax import adaptive
from qtomo_jax.adaptive import step
from qtomo_jax.adaptive.orthogonal import orthogonal_product
from qtomo_jax.studies.adaptive_runs import fit_power_law
from qtomo_jax.studies.config import load_config
from qtomo_jax.studies.work import Work

KEY = jax.random.key(0)
STATE = random_state(1, 4, 1)


def new_loop(**options):
    return adaptive.Loop(KEY, adaptive.FactorizedOrthogonal(), (2, 2), **options)


def answer(request):
    chances = born(request.kets, STATE)
    return np.random.default_rng(request.step).multinomial(request.shots, chances / chances.sum())


def advance(loop, steps):
    for _ in range(steps):
        loop.tell(answer(loop.ask()))
    return loop


@pytest.mark.thorough
@pytest.mark.parametrize("dims", [(3, 3), (2, 3), (6, 6), (2, 2, 2)])
def test_proposals_are_products_orthogonal_to_the_leading_eigenvectors(dims):
    dim, most = np.prod(dims), sum(dims) - len(dims)
    states = np.array([random_state(seed, dim) for seed in range(40)] + [np.eye(dim) / dim])

    def propose(key, rho):
        return adaptive.FactorizedOrthogonal(most).propose(
            key, adaptive.Situation(dims, 0, rho, rho)
        )

    bases = jax.jit(jax.vmap(propose))(jax.random.split(KEY, len(states)), states)
    assert bases.found.all()
    leading = np.linalg.eigh(states[:-1])[1][..., -most:]
    overlap = abs(np.einsum("ri,rik->rk", bases.kets[:-1, 0].conj(), leading)).max()
    print(f"largest overlap {overlap:.1e}")
    assert overlap < 1e-6
    for run, kets in enumerate(np.asarray(bases.kets)):
        np.testing.assert_allclose(kets @ kets.conj().T, np.eye(dim), atol=1e-12)
        np.testing.assert_allclose(
            kets, functools.reduce(np.kron, [np.asarray(x)[run] for x in bases.local])
        )


def test_a_search_with_no_solution_reports_its_failure():
    triplet = np.array([[1, 0, 0, 0], [0, 0.5**0.5, 0.5**0.5, 0], [0, 0, 0, 1]], complex)
    assert not orthogonal_product(KEY, triplet, (2, 2), restarts=2)[1]


def test_protocols_refuse_what_they_cannot_do():
    with pytest.raises(qtomo.InputError, match="not a power of a prime"):
        adaptive.Loop(KEY, adaptive.AlignedMUB(), (2, 3))
    with pytest.raises(qtomo.InputError, match="at most 4"):
        adaptive.Loop(KEY, adaptive.FactorizedOrthogonal(5), (3, 3))


def test_aligned_bases_begin_with_the_eigenbasis_and_are_unbiased():
    rho = random_state(0, 3)
    kets = [
        adaptive.AlignedMUB().propose(KEY, adaptive.Situation((3,), step, np.eye(3) / 3, rho)).kets
        for step in (4, 5, 7)
    ]
    np.testing.assert_allclose(born(kets[0], rho), np.linalg.eigvalsh(rho)[::-1])
    np.testing.assert_allclose([abs(kets[1] @ x.conj().T) ** 2 for x in kets[::2]], 1 / 3)


def test_the_papers_schedule_uses_its_number_of_projectors():
    blocks = []
    while sum(blocks) < 2e5:
        blocks.append(adaptive.Schedule().block(blocks, 9))
    assert 9 * len(blocks) == pytest.approx(1593, abs=9)


def test_simulated_runs_hold_ordinary_data():
    runs = adaptive.simulate(KEY, STATE, adaptive.Eigenbasis(), total=2550, batch=2)
    assert runs.shots[-1] == runs[1].data.counts.sum() == 2550 and runs.status[1, -1] == "converged"
    assert (
        0.98
        < qtomo.fidelity(runs.estimates[1, -1], STATE)
        != qtomo.fidelity(runs.estimates[0, -1], STATE)
    )


@pytest.mark.long
def test_adapting_beats_random_bases():
    distances = []
    for protocol in (adaptive.FactorizedOrthogonal(), adaptive.FactorizedRandom()):
        runs = adaptive.simulate(
            KEY, STATE, protocol, total=100_000, batch=8, schedule=adaptive.Schedule(divisor=8)
        )
        distances.append((qtomo.bures_distance(runs.estimates[:, -1], STATE) ** 2).mean())
    assert distances[0] < distances[1] / 4 and runs.shots[-1] == runs[3].data.counts.sum() == 1e5
    np.testing.assert_allclose(qtomo.estimate(runs[3].data).rho, runs.estimates[3, -1], atol=1e-3)


@pytest.mark.thorough
def test_compilations_grow_with_the_logarithm_of_the_steps(monkeypatch):
    compilations, fit_member = [], step.fit_member

    def counted(plan, data, *others, **options):
        compilations.append(data.counts.shape)
        return fit_member(plan, data, *others, **options)

    class Own(qtomo.LinearInversion):
        def fit(self, data, **options):
            return super().fit(data)

    monkeypatch.setattr(step, "fit_member", counted)
    advance(new_loop(estimator=Own()), 70)
    assert compilations == [(32, 4), (64, 4), (128, 4)]


@pytest.mark.thorough
def test_a_loop_becomes_complete_and_its_data_is_ordinary():
    loop = advance(new_loop(), 3)
    assert loop.estimate.status == "not unique"
    assert advance(loop, 25).estimate.converged and qtomo.fidelity(loop.estimate, STATE) > 0.97
    np.testing.assert_allclose(qtomo.estimate(loop.data).rho, loop.estimate.rho, atol=2e-3)


@pytest.mark.thorough
def test_poisson_counts_with_exposures_at_the_adequate_rank():
    loop, rng = (
        new_loop(likelihood="poisson", estimator=qtomo.MLE(rank="auto")),
        np.random.default_rng(0),
    )
    for _ in range(25):
        times = rng.uniform(0.2, 2, 4)
        loop.tell(rng.poisson(2000 * times * born(loop.ask().kets, STATE)), times)
    assert qtomo.fidelity(loop.estimate, STATE) > 0.999 and qtomo.purity(
        loop.estimate
    ) == pytest.approx(1)


def test_refused_counts_change_nothing(tmp_path):
    path = tmp_path / "folder" / "run.npz"
    path.parent.mkdir()
    loop = advance(new_loop(path=path), 2)
    saved, request = path.read_bytes(), loop.ask()
    for counts, exposure in [
        ([1, 2, 3], None),
        ([1, 2, 3, -1], None),
        ([1, 2, 3, np.nan], None),
        ([1, 2, 3, 4], 1),
    ]:
        with pytest.raises(qtomo.InputError):
            loop.tell(counts, exposure)
    with pytest.raises(qtomo.InputError, match="exists"):
        new_loop(path=path)
    assert path.read_bytes() == saved
    with pytest.raises(qtomo.InputError, match="already has its counts"):
        advance(new_loop(), 1).tell([1, 2, 3, 4])
    path.parent.rename(tmp_path / "gone")
    with pytest.raises(qtomo.InputError, match="cannot write"):
        loop.tell([1, 2, 3, 4])
    assert loop.total == 200 and np.array_equal(loop.ask().kets, request.kets)


@pytest.mark.thorough
def test_a_killed_loop_resumes_to_the_same_sequence(tmp_path, child_environment):
    script = f"""
import runpy, sys
test = runpy.run_path({__file__!r})
loop = test["new_loop"](path=sys.argv[1])
for step in range(1, 31):
    test["advance"](loop, 1)
    print(step, flush=True)
sys.stdin.read()
"""
    path = tmp_path / "run.npz"
    pipes = {"stdout": subprocess.PIPE, "stdin": subprocess.PIPE, "env": child_environment}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as child:
        acknowledged = [child.stdout.readline() for _ in range(7)]
        child.send_signal(signal.SIGKILL)
        acknowledged += child.stdout.readlines()
    resumed = adaptive.Loop.resume(path)
    assert resumed.ask().step >= len(acknowledged)
    advance(resumed, 31 - resumed.ask().step)
    unbroken = advance(new_loop(), 31)
    np.testing.assert_array_equal(resumed.data.counts, unbroken.data.counts)
    np.testing.assert_array_equal(resumed.ask().kets, unbroken.ask().kets)


class Standard(adaptive.Protocol):
    def propose(self, key, situation):
        return adaptive.Basis(jnp.roll(jnp.eye(4), situation.step, 0))


def test_a_users_protocol_must_be_given_again(tmp_path):
    adaptive.Loop(KEY, Standard(), (2, 2), path=(path := tmp_path / "run.npz"))
    with pytest.raises(qtomo.InputError, match="pass it as protocol="):
        adaptive.Loop.resume(path)
    with pytest.raises(qtomo.InputError, match="started with Standard"):
        adaptive.Loop.resume(path, protocol=adaptive.Eigenbasis())
    np.testing.assert_array_equal(
        adaptive.Loop.resume(path, protocol=Standard()).ask().kets, np.eye(4)
    )


class Tens(adaptive.Schedule):
    def block(self, totals, dim):
        return 10


def test_a_schedule_is_never_lost_in_silence(tmp_path):
    adaptive.Loop(KEY, Standard(), (2, 2), schedule=Tens(), path=(path := tmp_path / "run.npz"))
    with pytest.raises(qtomo.InputError, match="cannot hold its Tens"):
        adaptive.Loop.resume(path, protocol=Standard())
    adaptive.Loop.resume(path, protocol=Standard(), schedule=adaptive.Schedule(least=7)).save(path)
    assert adaptive.Loop.resume(path, protocol=Standard()).ask().shots == 7


@pytest.mark.parametrize("rank", [None, 2])
def test_projected_gradient_reaches_the_same_optimum(rank):
    data = qtomo.Data(qtomo.measurements.pauli(2), pauli_counts(0, random_state(2, 4, 2), 1000))
    fit = qtomo.estimate(data, qtomo.MLE(rank=rank, solver=qtomo.ProjectedGradient()))
    np.testing.assert_allclose(fit.rho, qtomo.estimate(data, qtomo.MLE(rank=rank)).rho, atol=1e-4)


def test_a_power_law_and_its_error():
    shots, rng = np.geomspace(1e3, 1e5, 20), np.random.default_rng(0)
    law = fit_power_law(shots, 8 / shots * (shots / 1e4) ** rng.normal(0, 0.1, (400, 1)))
    assert law.exponent == pytest.approx(-1, abs=0.015)
    assert law.exponent_error == pytest.approx(0.1 / 20, rel=0.15)


@pytest.mark.long
def test_two_qutrits_converge_as_published():
    rows = load_config("adaptive-d9").run(Work())[0].rows
    found = [float(row[2].split()[0]) for row in rows]
    paper = [4.4e-3, 7.6e-4, 4.0e-3, 2.7e-4, 2.8e-4, 8.7e-3, 8.5e-3, 6.2e-3, 4.3e-3, 4.6e-3]
    assert abs(np.log(np.divide(found, paper))).max() < np.log(1.5)
    exponents = [-0.52, -0.97, -0.52, -1.02, -1.04, -0.73, -0.76, -0.77, -0.86, -0.87]
    np.testing.assert_allclose([float(row[4].split()[0]) for row in rows], exponents, atol=0.15)
