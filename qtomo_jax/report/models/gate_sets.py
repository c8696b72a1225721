"""The summaries of a gate set: one for each gate, and one for the rest."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qtomo_jax.channels.other_forms import choi_of_ptm
from qtomo_jax.errors import InputError, shortened
from qtomo_jax.gate_sets import fitting
from qtomo_jax.gate_sets.counts import Counts
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.measurements.unknowns import UnknownChannel
from qtomo_jax.parametric.operations import fit_operations
from qtomo_jax.report.models.fit import GAUGE_SPLIT, FitWithDraws, apparatus
from qtomo_jax.report.options import Options

_OF_GATE_SET = (
    "The counts leave a gauge free. It is one in which everything is physical, turned as near to "
    "the targets as a unitary can. The deviance, the rotation angles, the decays and the errors of "
    "preparation and readout together do not depend on it, and the fidelities only to second order "
    f"in the errors. {GAUGE_SPLIT}"
)


def summarise_gate_sets(data: Counts, name: str, options: Options) -> Iterator[Summary]:
    targets = options.target
    if isinstance(targets, str):
        pairs = [x.partition("=") for x in targets.split()]
        if not all(x[2] for x in pairs):
            raise InputError(
                f"{options.target_option}: for a gate set, expected each gate's name and target, "
                f"as in 'Gx=rx90 Gy=ry90'; got {shortened(targets)}"
            )
        targets = {x[0]: x[2] for x in pairs}
    for number, index in enumerate(np.ndindex(data.counts.shape[:-2])):
        one = Counts(data.circuits, np.asarray(data.counts)[index], notes=data.notes)
        yield from _of_gate_set(
            one, f"{name} {number}" if index else name, bool(index), targets, options
        )


def _of_gate_set(
    data: Counts, name: str, is_member: bool, targets: Any, options: Options
) -> Iterator[Summary]:
    names, model = fitting.circuits_likelihood(data, targets)
    fitted = fit_operations(model)
    fit, whole = FitWithDraws.of(model, fitted, options), fitting.GateSet(names, model, fitted)
    opening = (
        "We fitted completely positive gates, a state and a measurement to the counts of "
        f"{len(data.circuits):,} circuits, in the unitary gauge nearest to the targets"
    )
    shared = {"notes": [*data.notes, _OF_GATE_SET], "methods": fit.methods(opening)}
    unknown, gates = (
        UnknownChannel((2,) * data.qubits, (2,) * data.qubits),
        model.ideal.at(fit.points).gates,
    )
    for place, gate in enumerate(names):
        decay = 1 - abs(np.linalg.det(gates[:, place])) ** (1 / (gates.shape[-1] - 1))
        invariants = {"decay_per_gate": decay}
        if data.qubits == 1:
            invariants["rotation_angle"] = fitting.rotation_angle(gates[:, place]) / np.pi
        given = targets.get(gate) if isinstance(targets, Mapping) else None
        title = (
            f"the usual {gate}"
            if given is None
            else given
            if isinstance(given, str)
            else "the gate that was given"
        )
        target = choi_of_ptm(model.ideal.gates[place])
        yield fit.gate(
            f"{name}: {gate}" if is_member else gate,
            place,
            unknown,
            target,
            invariants,
            target_name=title,
            **shared,
        )
    yield fit.summary(
        name,
        "gate set",
        data.qubits,
        apparatus(model, fit.points),
        rho=whole.state,
        effects=whole.effects,
        eigenvalues=np.linalg.eigvalsh(whole.state)[::-1].tolist(),
        goodness=fit.goodness(),
        details={"misfit_by_length": whole.misfit_by_length},
        warnings=[f"{x}." for x in fitting.troubles(whole, data)],
        **shared,
    )
