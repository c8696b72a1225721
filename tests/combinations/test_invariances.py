"""Describing one experiment in another way leaves each figure, and its error, as it should be."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pytest
from files import peer
from random_channels import acted, drawn, kraus, povm, standard_inputs
from references import pauli_kets, random_state, random_unitary

import qtomo_jax as qtomo
from qtomo_jax.measurements import detector, from_effects, process

KINDS = ["state", *(pytest.param(x, marks=pytest.mark.thorough) for x in ("channel", "detector"))]
SWAP = np.eye(4)[[0, 2, 1, 3]]
ENTANGLEMENT = {"concurrence", "tangle", "entanglement_of_formation", "negativity"}
ENTANGLEMENT |= {"chsh", "local_fidelity"}


class Experiment(NamedTuple):
    """Of two qubits. A state has no inputs, and a detector no effects and no target."""

    inputs: Any
    effects: Any
    counts: np.ndarray  # (inputs, settings, outcomes)
    target: Any


@functools.cache
def experiment(kind):
    """The first setting or probe comes again at the end with no counts, as room for a split."""
    kets, inputs = pauli_kets(2)[[*range(9), 0]], standard_inputs(2)
    effects, gate = np.einsum("soi,soj->soij", kets, kets.conj()), random_unitary(1, 4)
    if kind == "detector":
        inputs = inputs[[*range(16), 0]]
        counts = drawn(0, np.einsum("oij,pji->po", povm(2, 4, 4), inputs).real, 3000)
        counts[-1] = 0
        return Experiment(inputs, None, counts[:, None], None)
    if kind == "state":
        inputs, target = None, np.array([3, 0.5j, -0.4, 2 + 2j]) / 17.41**0.5
        outputs = [0.8 * np.outer(target, target.conj()) + 0.2 * random_state(2, 4)]
    else:
        target, operators = gate, [0.6**0.5 * gate, *(0.4**0.5 * kraus(2, 4, count=16))]
        outputs = [acted(operators, x) for x in inputs]
    counts = drawn(0, np.einsum("soij,pji->pso", effects, outputs).real, 3000)
    counts[:, -1] = 0
    return Experiment(inputs, effects, counts, target)


def figures(experiment):
    inputs, effects, counts, target = experiment
    measurement = detector(inputs, 4) if effects is None else from_effects(effects)
    if inputs is not None and effects is not None:
        measurement = process(inputs, measurement)
    data, estimator = qtomo.Data(measurement, counts.reshape(-1, 4)), qtomo.MLE(tol=1e-7)
    (summary,) = qtomo.analyse(data, estimator, seed=0, target=target, error_method="propagate")
    assert summary.status == "converged"
    rows = summary.metrics | {"unbiased_fidelity": summary.unbiased_fidelity}
    found = {name: (x["value"], x["error"]) for name, x in rows.items() if x}
    return found | {"diamond_distance": (summary.diamond_distance or {}).get("upper", 0)}


@functools.cache
def original(kind):
    return figures(experiment(kind))


def assert_same(found, expected, but=()):
    """The figures in `but` have to change, which shows that the experiment did."""
    assert found.keys() == expected.keys()
    for name in expected:
        atol = 2e-4 if name == "diamond_distance" else 1e-6  # its bounds are 1e-4 apart
        is_same = np.allclose(found[name], expected[name], rtol=0, atol=atol)
        assert is_same == (name not in but), (name, found[name], expected[name])


def conjugated(experiment, before, after):
    """In other bases of the input and of the output."""
    inputs, effects, counts, target = experiment
    if target is not None:
        target = after @ target if inputs is None else after @ target @ before.conj().T
    inputs = None if inputs is None else before @ inputs @ before.conj().T
    effects = None if effects is None else after @ effects @ after.conj().T
    return Experiment(inputs, effects, counts, target)


def with_outcomes(found, order):
    """A detector's own figures follow its outcomes."""
    names = {f"effect_{new}_i": f"effect_{old}_i" for new, old in enumerate(order)}
    return {name: found[names.get(name, name)] for name in found}


@pytest.mark.parametrize("kind", KINDS)
def test_reordering_the_settings_and_the_inputs(kind):
    inputs, effects, counts, target = experiment(kind)
    first, second = (np.random.default_rng(3).permutation(x) for x in counts.shape[:2])
    inputs, effects = (x if x is None else x[y] for x, y in [(inputs, first), (effects, second)])
    changed = Experiment(inputs, effects, counts[first][:, second], target)
    assert_same(figures(changed), original(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_reordering_the_outcomes(kind):
    inputs, effects, counts, target = experiment(kind)
    orders = np.random.default_rng(4).permuted(np.tile(range(4), (counts.shape[1], 1)), axis=1)
    places = np.arange(len(orders))[:, None], orders
    effects = None if effects is None else effects[places]
    found = figures(Experiment(inputs, effects, counts[:, *places], target))
    assert_same(found, with_outcomes(original(kind), orders[0]), but={"readout_fidelity"})


@pytest.mark.parametrize("kind", KINDS)
def test_permuting_the_qubits(kind):
    """The bits of each outcome change places too."""
    inputs, effects, counts, target = conjugated(experiment(kind), SWAP, SWAP)
    order = SWAP.argmax(1)
    effects = None if effects is None else effects[:, order]
    found = figures(Experiment(inputs, effects, counts[..., order], target))
    assert_same(found, with_outcomes(original(kind), order))


@pytest.mark.parametrize("kind", KINDS)
def test_conjugating_everything_by_a_unitary(kind):
    local = [np.kron(random_unitary(x, 2), random_unitary(x + 1, 2)) for x in (5, 7)]
    found = figures(conjugated(experiment(kind), *local))
    assert_same(found, original(kind), but={"readout_fidelity", "z_fidelity"})
    found = figures(conjugated(experiment(kind), random_unitary(9, 4), random_unitary(10, 4)))
    assert_same(found, original(kind), but={"readout_fidelity", "z_fidelity", *ENTANGLEMENT})


@pytest.mark.parametrize("kind", KINDS)
def test_splitting_a_row_in_two(kind):
    counts = experiment(kind).counts.copy()
    rows = counts if kind == "detector" else counts.swapaxes(0, 1)
    rows[-1] = np.random.default_rng(11).binomial(rows[0], 0.3)
    rows[0] -= rows[-1]
    assert_same(figures(experiment(kind)._replace(counts=counts)), original(kind))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("library", ["qiskit.quantum_info", "qutip"])
@pytest.mark.parametrize("kind", ["state", "channel"])
def test_passing_the_target_as_another_librarys_object(kind, library):
    theirs, target = peer(library), experiment(kind).target
    if library != "qutip":
        first = theirs.Statevector(target) if kind == "state" else theirs.Operator(target)
        forms = ["DensityMatrix"] if kind == "state" else ["Choi", "SuperOp", "PTM", "Chi", "Kraus"]
    else:
        first = theirs.Qobj(target, dims=[[2, 2], [1] if kind == "state" else [2, 2]])
        forms = ["ket2dm"] if kind == "state" else ["to_super", "to_choi", "to_chi"]
    for form in first, *(getattr(theirs, x)(first) for x in forms):
        assert_same(figures(experiment(kind)._replace(target=form)), original(kind))
