"""The most likely completely positive gates, state and measurement."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from qtomo_jax.channels.convert import Channel, ChoiMatrix, as_choi, choi_of_operators
from qtomo_jax.channels.metrics import is_gate
from qtomo_jax.channels.other_forms import ptm_of_choi
from qtomo_jax.errors import InputError, warn
from qtomo_jax.gate_sets.counts import Counts, check_counts
from qtomo_jax.gate_sets.experiments import ideal_operations
from qtomo_jax.gate_sets.notation import labels_of, parse, placed, qubit_labels, usual_gate
from qtomo_jax.gate_sets.products import Products, products_of
from qtomo_jax.io.targets import parse_gate
from qtomo_jax.limits import check_entries
from qtomo_jax.model.status import Code, Status
from qtomo_jax.noise.choice import MODELS
from qtomo_jax.numerics.arrays import Module, Numeric, numeric
from qtomo_jax.numerics.formatting import degrees_text, with_error
from qtomo_jax.parametric.fit import verdicts
from qtomo_jax.parametric.likelihood import Tables
from qtomo_jax.parametric.operations import OfOperations, Operations, OperationsFit, fit_operations
from qtomo_jax.parametric.scoring import in_double_precision
from qtomo_jax.runtime.staging import is_traced, namespace, on_host

# The first stage takes circuits of up to this many gates, which holds a germ between two fiducials.
_FIRST_LENGTH = 8
_MOST_PARAMETERS = 4000


@in_double_precision
def fit(data: Counts, targets: Mapping[str, Channel | str] | None = None) -> GateSet:
    """Fit completely positive gates, a state and a measurement to the counts of circuits.

    The search starts from the targets, and adds the circuits by doubling lengths. It computes in
    double precision, so under `jit`, `vmap` or `grad` JAX must have that enabled.

    Args:
        data: One data set or a batch, from `read`, `simulate` or `Counts`.
        targets: For any gate, the unitary that it should be, or its name as in `--target`. The
            usual names need none: Gi, Gx, Gy, Gxpi2:0, Gypi:1, Gh, Gcnot:0:1, Gcphase and so on.

    Returns:
        A `GateSet`, with the Choi matrices in `gates`, their `fidelities` and the `deviance`.

    >>> import jax, qtomo_jax as qtomo
    >>> truth = {"Gx": qtomo.channels.gate("rx", 1.6), "Gy": qtomo.channels.gate("ry", np.pi / 2)}
    >>> circuits = qtomo.gate_sets.circuits(16, ["Gx", "Gy"])
    >>> found = fit(qtomo.gate_sets.simulate(jax.random.key(0), truth, circuits, 1000))
    >>> round(float(found.angles["Gx"]), 2)
    1.6
    """
    names, likelihood = circuits_likelihood(data, targets)
    fitted = fit_operations(likelihood, data.counts.shape[:-2])
    found = GateSet(names, likelihood, fitted)
    if not is_traced(found):
        for cause in troubles(found, data):
            warn(cause)
    return found


class OfCircuits(OfOperations):
    products: Products
    weights: ClassVar[tuple[float, float]] = 1.0, 1e-3

    def of(self, operations: Operations) -> Array:
        return self.products.probabilities(operations)

    def lengths(self) -> Numeric:
        lengths = jnp.asarray(self.products.lengths)
        return lengths / jnp.maximum(_FIRST_LENGTH, 2 * lengths.min())


def circuits_likelihood(data: Counts, targets: Any) -> tuple[tuple[str, ...], OfCircuits]:
    """With the names of its gates."""
    check_counts(data)
    names, products = products_of(data.circuits)
    if not names or not (is_traced(data) or np.any(data.counts)):
        raise InputError("data: there is nothing to fit, as no circuit with a gate has counts")
    targets = {} if targets is None else targets
    if not isinstance(targets, Mapping) or not set(targets) <= set(names):
        raise InputError(f"targets: expected a dict with keys among {list(names)}, got {targets!r}")
    qubits = qubit_labels(list(map(parse, data.circuits)), names, data.qubits)
    ideal = ideal_operations(np.stack([_target(x, targets.get(x), qubits) for x in names]))
    if (size := len(ideal.flat())) > _MOST_PARAMETERS:
        raise InputError(
            f"data: its {len(names)} gates have {size:,} parameters, beyond the limit of "
            f"{_MOST_PARAMETERS:,}"
        )
    check_entries("the counts' gradients", *data.counts.shape[-2:], size)
    tables = Tables(on_host(data.counts).astype(float))
    return names, OfCircuits(tables, MODELS["multinomial"], ideal, ((0,), (0,)), products)


def _target(name: str, given: Any, qubits: tuple[str, ...]) -> Float[np.ndarray, "D D"]:
    dim, labels, title = 2 ** len(qubits), labels_of(name), f"the target of {name}"
    if given is None and (given := usual_gate(name, qubits)) is None:
        raise InputError(
            f"the gate {name} has no usual target on {len(qubits)} qubit{'s' * (dim > 2)}. Give it "
            f'one, as targets={{"{name}": "rx90"}} or --target {name}=rx90'
        )
    if isinstance(given, str):
        given = parse_gate(given, 2 ** len(labels) if labels else dim, False, title)
        given = placed(given, labels, qubits) if getattr(given, "ndim", 0) == 2 else given
    elif labels and np.shape(given) == (2, 2):
        given = placed(numeric(title, given), labels, qubits)
    choi = as_choi(given, title, sizes=(dim, dim))
    if is_traced(choi) or choi.matrix.ndim > 2 or not is_gate(choi):
        raise InputError(f"{title}: expected one unitary, which is not traced")
    # Rounded to single precision, a target would seem to have errors of its own.
    ket = np.linalg.eigh(choi.matrix.astype(complex))[1][:, -1]
    left, _, right = np.linalg.svd(ket.reshape(dim, dim).T)
    return ptm_of_choi(*choi_of_operators((left @ right)[None]))


class GateSet(Module):
    """What `fit` finds. It is a pytree, and each array leads with any batch's axes.

    The matrices are in the gauge that is nearest to the targets. The `angles` and the deviance do
    not depend on the gauge, and the `fidelities` hardly do. Each error is one standard deviation,
    and is infinite if the status is "not unique".

    Attributes:
        gates: The Choi matrix of each gate, by its name.
        state: The density matrix that is prepared.
        effects: Those of the measurement, of shape (outcomes, d, d).
        fidelities: Each gate's process fidelity to its target.
        fidelity_errors: Their errors.
        deviance: Twice the log-likelihood that a perfect fit would gain.
        degrees_of_freedom: About the deviance that shot noise gives.
        p_value: The chance that gates which never change give so large a deviance.
        widening: The factor that the errors have been given for the observed scatter.
        status: As in `ModelFit`. The gauge alone does not make it "not unique".

    >>> import jax, qtomo_jax as qtomo
    >>> truth = {"Gx": qtomo.channels.gate("rx", 1.6), "Gy": qtomo.channels.gate("ry", np.pi / 2)}
    >>> circuits = qtomo.gate_sets.circuits(16, ["Gx", "Gy"])
    >>> found = fit(qtomo.gate_sets.simulate(jax.random.key(0), truth, circuits, 1000))
    >>> found.gates["Gy"].shape, str(found.status)
    ((4, 4), 'converged')
    """

    gates: dict[str, ChoiMatrix]
    state: Complex[Array, "*batch d d"]
    effects: Complex[Array, "*batch outcomes d d"]
    fidelities: dict[str, Float[Array, "*batch"]]
    fidelity_errors: dict[str, Float[Array, "*batch"]]
    deviance: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    widening: Float[Array, "*batch"]
    status: Status
    _by_circuit: tuple[Array, Array, Array]  # the length, the deviance, and its mean and variance

    def __init__(self, _names: tuple[str, ...], _model: OfCircuits, _fit: OperationsFit) -> None:
        fitted, ideal = on_host(_fit), _model.ideal
        xp, found, operations = namespace(fitted), fitted.found, ideal.at(fitted.place)

        def named(array: Numeric, axis: int) -> dict[str, Any]:
            return dict(zip(_names, xp.moveaxis(array, axis, 0), strict=True))

        def fidelities(place: Numeric) -> Numeric:
            return (ideal.at(place).gates * ideal.gates).sum((-2, -1)) / ideal.gates.shape[-1]

        gates, states, effects = operations.matrices()
        self.gates, self.state, self.effects = (
            named(gates, -3),
            states[..., 0, :, :],
            effects[..., 0, :, :, :],
        )
        changes = fidelities(fitted.deviations) - fidelities(0 * fitted.deviations)
        is_open = (found.status.code == Code.NOT_UNIQUE.value)[..., None]
        errors = xp.where(is_open, np.inf, xp.linalg.norm(changes, axis=-2))
        self.fidelities, self.fidelity_errors = (
            named(fidelities(fitted.place), -1),
            named(errors, -1),
        )
        self.deviance, self.degrees_of_freedom = found.deviances.sum(-1), found.freedom
        self.p_value, self.widening, self.status = found.p_value, found.widening, _fit.found.status
        lengths = xp.broadcast_to(_model.products.lengths, found.deviances.shape)
        self._by_circuit = lengths, found.deviances, found.expected

    @property
    def angles(self) -> dict[str, Float[np.ndarray, "*batch"]]:
        """Each gate's rotation angle in radians: the largest phase among its eigenvalues."""
        dim = self.state.shape[-1]
        return {name: rotation_angle(ptm_of_choi(x, dim)) for name, x in self.gates.items()}

    @property
    def misfit_by_length(self) -> list[dict[str, float]]:
        """For circuits of doubling lengths, the deviance beside what shot noise gives.

        Each row has its "shortest" and "longest" circuit, how many "circuits", their "deviance",
        the "expected" one, and the "excess" in standard deviations. One that grows shows drift.
        """
        if np.ndim(self.deviance):
            raise InputError("misfit_by_length: this is a batch. Fit one member alone")
        lengths, deviances, expected = on_host(self._by_circuit)
        groups = np.ceil(np.log2((lengths / 3).clip(1)))
        rows = []
        for chosen in (groups == x for x in np.unique(groups)):
            deviance, (mean, variance) = deviances[chosen].sum(), expected[chosen].sum(0)
            row = {"shortest": int(lengths[chosen].min()), "longest": int(lengths[chosen].max())}
            row |= {
                "circuits": int(chosen.sum()),
                "deviance": float(deviance),
                "expected": float(mean),
            }
            rows.append(row | {"excess": float((deviance - mean) / max(variance, 1) ** 0.5)})
        return rows

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.deviance):
            return f"GateSet(batch {self.deviance.shape}): {self.status}"
        freedom, width = degrees_text(int(self.degrees_of_freedom)), max(map(len, self.gates))
        lines = [f"GateSet: {self.status}; deviance {self.deviance:,.2f} on {freedom}"]
        for name, angle in self.angles.items():
            fidelity = with_error(float(self.fidelities[name]), float(self.fidelity_errors[name]))
            lines.append(f"{name:<{width}}  fidelity {fidelity}  angle {angle / np.pi:.7f}π")
        return "\n".join(lines)


def rotation_angle(matrices: Numeric) -> Numeric:
    xp = namespace(matrices)
    return abs(xp.angle(xp.linalg.eigvals(xp.nan_to_num(matrices[..., 1:, 1:])))).max(-1)


def troubles(found: GateSet, data: Counts) -> list[str]:
    is_empty = products_of(data.circuits)[1].lengths == 0
    is_flipped = np.asarray(data.counts)[..., is_empty, :].sum(-2).argmax(-1) > 0
    flipped = (
        "With no gate, the commonest outcome is not that of |0…0⟩, which is taken to be prepared. "
        "Check the titles of the columns"
    )
    return verdicts(
        found,
        "Gates that never change cannot explain these counts",
        "If the misfit grows with the circuits' length, the gates drift or remember. If short "
        "circuits fit badly too, check the targets and the order of the bits",
        "The circuits do not determine the gates. Each gate must be met with a complete set of "
        "preparations and measurements",
        (is_flipped, flipped),
    )
