import functools
import re
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy.special import kl_div

import qtomo_jax as qtomo
from qtomo_jax import FitWarning, InputError, channels, gate_sets
from qtomo_jax.channels import compose, gate
from qtomo_jax.gate_sets.fitting import circuits_likelihood

HEADER = "## Columns = 0 count, 1 count\n"
TARGETS = {"Gx": gate("rx", np.pi / 2), "Gy": gate("ry", np.pi / 2), "Gi": gate("i")}
STATE = np.array([[0.98, 0.01 - 0.02j], [0.01 + 0.02j, 0.02]])
EFFECTS = np.array([[[0.97, 0.01j], [-0.01j, 0.05]], [[0.03, -0.01j], [0.01j, 0.95]]])


def truth():
    errors = gate("rx", 0.02), gate("rz", -0.01), gate("ry", 0.005)
    noise = compose(channels.amplitude_damping(0.004), channels.depolarising(0.004))
    return {x: compose(y, z, noise) for (x, y), z in zip(TARGETS.items(), errors, strict=True)}


def chances(gates, circuits, state=STATE, effects=EFFECTS):
    """In plain NumPy, on the entries of ρ, for names that are G and one letter."""
    maps = {
        name: np.asarray(x).reshape(2, 2, 2, 2).transpose(1, 3, 0, 2).reshape(4, 4)
        for name, x in gates.items()
    }

    def product(text):
        return functools.reduce(lambda a, b: maps[b] @ a, re.findall("G.", text), np.eye(4))

    rows = []
    for circuit in circuits:
        first, germ, power, last = re.fullmatch(
            r"([^(]*)(?:\((.*)\)\^?(\d*))?(.*)", circuit
        ).groups("")
        whole = (
            product(last) @ np.linalg.matrix_power(product(germ), int(power or 1)) @ product(first)
        )
        rows.append(np.einsum("kji,ij->k", effects, (whole @ state.ravel()).reshape(2, 2)).real)
    return np.array(rows)


def opened(tmp_path, text):
    (path := tmp_path / "data.txt").write_text(text, newline="")
    return gate_sets.read(path)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "{}  9  1\nGxpi2:0([])^4@(0)  3  7 # {'a': 1}\nGx 0 0\n",
        "# run 4\r\n##Columns=1 count,0 count\r\n\r\n{}\t1\t9\r\nGx 7 3",
        "## Columns = plus count, count total\n{} 1.0 10 0 0\nGx 7e0 10 0 0\n",
        "## Columns = 1 frequency, count total\n{} 0.1 10\nGx .7 10\nGy BAD",
        "## Outcomes = 0, 1\n{}@(Q0)  0:9 1:1\nGx:Q0@(Q0)  1:7  0:3\n",
    ],
)
def test_old_and_new_files_are_read_and_written(tmp_path, text):
    data = opened(tmp_path, text)
    close(data.counts, [[9, 1], [3, 7]])
    with pytest.raises(InputError, match=r"Open it with qtomo\.gate_sets\.read"):
        qtomo.read(tmp_path / "data.txt")
    gate_sets.write(tmp_path / "copy.txt", data)
    copy = gate_sets.read(tmp_path / "copy.txt")
    assert copy.circuits == data.circuits and (copy.counts == data.counts).all()


@pytest.mark.parametrize(
    "line",
    [
        "Gx(Gy 1 2",
        "Gx) 1 2",
        "^2 1 2",
        "Hx 1 2",
        "Gx^-1 1 2",
        "Gx 1",
        "Gx 1 2 3",
        "Gx -1 2",
        "Gx 1,5 2",
        "Gx nan 1",
        "(Gx^9999999)^9999999 1 2",
        "(" * 99 + "Gx 1 2",
        "## Columns = 0 count",
    ],
)
def test_a_malformed_line_is_refused_with_its_number(tmp_path, line):
    with pytest.raises(InputError, match=r"data\.txt, line 3: "):
        opened(tmp_path, f"{HEADER}Gx 5 5\n{line}\n")


def test_a_large_power_costs_no_memory(tmp_path):
    tracemalloc.start()
    data = opened(tmp_path, HEADER + "Gy(Gx)^1000000001(Gy(GxGi^3)^4)^2 5 5\n")
    model = circuits_likelihood(data, None)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7 and model.products.rounds.size < 200
    # It leaves Gy, Gx, Gy and Gy, which take |0⟩ to the equator.
    close(jax.jit(lambda: model.of(model.ideal))(), [[0.5, 0.5]], atol=1e-5)


def test_names_and_qubits_place_the_targets():
    circuits = ["Gxpi:a@(b,a)", "Gxpi:aGcnot:a:b@(b,a)", "[Gxpi:bGypi2:a]Gcnot:a:b", "Gxi^2Gfoo:a"]
    model = circuits_likelihood(gate_sets.Counts(circuits, np.ones((4, 4))), {"Gfoo:a": "x"})[1]
    expected = [[0, 1, 0, 0], [0, 0, 0, 1], [0, 0.5, 0.5, 0], [0, 0, 0, 1]]
    close(jax.jit(lambda: model.of(model.ideal))(), expected, atol=1e-12)
    with pytest.raises(InputError, match="the gate Gfoo:a has no usual target"):
        gate_sets.fit(gate_sets.Counts(circuits, np.ones((4, 4))))


@pytest.mark.thorough
def test_a_gate_set_is_found_with_honest_errors():
    gates, circuits = truth(), gate_sets.circuits(16)
    exact = chances(gates, circuits)
    drawn = gate_sets.simulate(
        jax.random.key(0), gates, circuits, 10**8, state=STATE, effects=EFFECTS
    )
    close(drawn.counts / 1e8, exact, atol=3e-4)
    counts = np.random.default_rng(0).multinomial(2000, exact, (100, len(circuits)))
    found = gate_sets.fit(gate_sets.Counts(circuits, counts))
    assert (found.status == "converged").all()
    close(found.deviance.mean(), found.degrees_of_freedom.mean(), rtol=0.02)
    for name, choi in gates.items():
        offsets = found.fidelities[name] - channels.process_fidelity(choi, TARGETS[name])
        scores = offsets / found.fidelity_errors[name]
        assert abs(scores.mean()) < 0.4 and abs(scores.std() - 1) < 0.2
    close(found.angles["Gx"].mean(), np.pi / 2 + 0.02, atol=2e-4)


@pytest.mark.thorough
def test_a_measured_ion_has_its_published_fit(laboratory_data, qtomo_command):
    path = laboratory_data / "ion-gate-set/dataset.txt"
    run = qtomo_command("fit", path, "--out", "r.json", "--report", "r.html")
    assert run.code == 0 and Path("r.html").read_text().count("<img") == 4
    *gates, rest = qtomo.load("r.json")
    angles = [x.metrics["rotation_angle"]["value"] for x in gates]
    close(angles, [0.0000173, 0.4999828, 0.5000045], rtol=0, atol=2e-6)
    assert all(np.linalg.eigvalsh(x.choi)[0] > 0 for x in gates)
    data = gate_sets.read(path)
    means = 50 * chances({x.name: x.choi for x in gates}, data.circuits, rest.rho, rest.effects)
    close(deviance := 2 * kl_div(data.counts, means).sum(), rest.goodness["deviance"], atol=1e-4)
    assert deviance <= 5040.4 and rest.details["misfit_by_length"][-1]["excess"] > 3


@pytest.mark.long
def test_drift_shows_in_long_circuits_and_too_few_circuits_are_named():
    circuits, random = gate_sets.circuits(64), np.random.default_rng(0)
    drifting = [truth() | {"Gi": channels.from_unitary(gate("rz", x))} for x in (-0.02, 0.02)]
    exact = np.mean([chances(x, circuits) for x in drifting], 0)
    with pytest.warns(FitWarning, match="the gates drift"):
        found = gate_sets.fit(gate_sets.Counts(circuits, random.multinomial(2000, exact)))
    assert found.misfit_by_length[-1]["excess"] > 10
    with pytest.warns(FitWarning, match="do not determine the gates"):
        found = gate_sets.fit(gate_sets.Counts(circuits[:8], 1000 * exact[:8]))
    assert found.status == "not unique" and np.isinf(found.fidelity_errors["Gx"])
    circuits = [x for x in circuits if "Gy" not in x]
    with pytest.warns(FitWarning, match="do not determine the gates"):
        gate_sets.fit(
            gate_sets.Counts(circuits, random.multinomial(2000, chances(truth(), circuits)))
        )


@pytest.mark.long
def test_a_fit_has_its_gradient_in_the_counts():
    circuits = gate_sets.circuits(4)
    counts = np.random.default_rng(0).multinomial(2000, chances(truth(), circuits))
    change = np.random.default_rng(1).normal(size=counts.shape)

    def fidelity(step):
        return gate_sets.fit(gate_sets.Counts(circuits, counts + step * change)).fidelities["Gx"]

    close(jax.jit(jax.grad(fidelity))(0.0), (fidelity(2) - fidelity(-2)) / 4, rtol=0.03)


@pytest.mark.long
def test_a_two_qubit_gate_set_is_found():
    local = {"xi": ("rx", 0), "yi": ("ry", 0), "ix": ("rx", 1), "iy": ("ry", 1)}
    ideal = {
        f"G{x}": np.kron(*[gate(y, np.pi / 2), gate("i")][:: 1 - 2 * z])
        for x, (y, z) in local.items()
    }
    ideal["Gcnot"] = gate("cx")
    noise = channels.lindblad(
        0.01 * np.kron(gate("z"), gate("x")), [0.05 * np.kron(gate("i"), gate("y"))], 1
    )
    ends = [a + b for a in ("", "Gxi", "Gyi", "GxiGxi") for b in ("", "Gix", "Giy", "GixGix")]
    circuits = [a + f"({x})" + b for x in ideal for a in ends for b in ends[:11]]
    gates = {name: compose(x, noise) for name, x in ideal.items()}
    found = gate_sets.fit(gate_sets.simulate(jax.random.key(0), gates, circuits, 10**6))
    assert found.status == "converged"
    close(list(found.fidelities.values()), channels.process_fidelity(noise, np.eye(4)), atol=4e-4)
