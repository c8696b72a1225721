"""What an estimator returns for a channel or a detector."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex

from qtomo_jax.channels.convert import ChoiMatrix
from qtomo_jax.channels.libraries import Wires
from qtomo_jax.errors import InputError
from qtomo_jax.measurements.base import Measurement
from qtomo_jax.measurements.dense import Effects
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import is_void
from qtomo_jax.noise.choice import MODELS
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.formatting import format_matrix
from qtomo_jax.runtime.staging import is_traced, on_host

_LARGEST_PRINTED = 8


class _OfInputs(Estimate):
    _unknown: Unknown = eqx.field(static=True, kw_only=True)  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    _matrices: Array = eqx.field(kw_only=True)  # the Choi matrix or the effects

    @property
    def input_dims(self) -> tuple[int, ...]:
        """The dimension of each subsystem that is sent in."""
        return self._unknown.input_dims

    def _shown(self) -> Numeric:
        return on_host(self._matrices)

    def _heading(self, subject: str) -> str:
        title, batch = type(self).__name__, self.rho.shape[:-2]
        if is_traced(self):
            return f"{title}(traced, {subject})"
        model = f" ({MODELS[name].title})" if (name := self.likelihood) else ""
        return f"{title}{f's of {batch} data sets' * bool(batch)} {subject}{model}: {self.message}"


class ChannelEstimate(_OfInputs):
    """A reconstructed channel, or a batch. It has the status and the certificate of an `Estimate`.

    The functions of `qtomo.channels` take it as it is. Its `rho` is the matrix of unit trace that
    was fitted, which for a channel that keeps the system is `choi` over d_in. Go back to Qiskit
    with `Choi(np.asarray(fit.choi))`.

    >>> import jax, qtomo_jax as qtomo
    >>> hadamard, measurement = qtomo.channels.gate("h"), qtomo.measurements.pauli_process(1)
    >>> fit = qtomo.estimate(qtomo.simulate(jax.random.key(0), hadamard, measurement, 1000))
    >>> fit.choi.shape, bool(qtomo.channels.process_fidelity(fit, hadamard) > 0.99)
    ((4, 4), True)
    """

    @property
    def choi(self) -> ChoiMatrix:
        """Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|), with the input first. Its trace is d_in if nothing is lost."""
        return self._matrices

    @property
    def output_dims(self) -> tuple[int, ...]:
        """The dimension of each subsystem that comes out."""
        return self._unknown.dims

    @property
    def _wires(self) -> Wires | None:
        return self._unknown.wires

    def _columns(self) -> dict[str, np.ndarray]:
        return {"choi": self._shown()}

    def __repr__(self) -> str:
        sizes = self._unknown.inputs, math.prod(self.output_dims)
        lines = [self._heading("from dimension {} to {}".format(*sizes))]
        if self.rho.ndim == 2 and not is_traced(self):
            choi = self._shown()
            values = np.linalg.eigvalsh(choi)[::-1] / sizes[0]
            shown = " ".join(f"{value:z.4f}" for value in values[:_LARGEST_PRINTED])
            is_large = len(choi) > _LARGEST_PRINTED
            lines += [] if is_large else ["Choi matrix", *format_matrix(choi)]
            lines.append(f"weights of the Kraus operators {shown}{' …' * is_large}")
        return "\n".join(lines)


class DetectorEstimate(_OfInputs):
    """A reconstructed detector, or a batch. It has the status and the certificate of an `Estimate`.

    `Data`, `simulate`, `process` and `tensor_product` take it in the place of a measurement, and
    other functions take its `measurement`. A later fit's errors leave out the detector's own. For
    unitaries U before the detector, give `from_effects` the effects U†EU, one setting for each U.

    >>> import qtomo_jax as qtomo
    >>> probes = [[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, 0.5**0.5 * 1j]]
    >>> counts = [[980, 20], [60, 940], [520, 480], [520, 480]]
    >>> fit = qtomo.estimate(qtomo.Data(qtomo.measurements.detector(probes), counts))
    >>> fit.effects[0].diagonal().real.round(2).tolist()
    [0.98, 0.06]
    """

    is_detector: ClassVar[bool] = True

    @property
    def effects(self) -> Complex[Array, "*batch outcomes d d"]:
        """The positive matrices Eₖ, which sum to the identity. Outcome k comes with tr(Eₖρ)."""
        return self._matrices

    @property
    def measurement(self) -> Measurement:
        """The detector as a measurement of states, with one setting for each member of a batch."""
        effects = self._shown()
        if not is_traced(self):
            if is_void(self.status).any() or np.any(self.status == "not unique"):
                raise InputError(f"this detector is not determined by its counts: {self.message}")
            if np.linalg.eigvalsh(effects).min() < -1e-5:
                raise InputError("these effects are not positive; fit them by MLE to use them")
        return Effects(effects.reshape(-1, *effects.shape[-3:]), self.input_dims, True)

    def _columns(self) -> dict[str, np.ndarray]:
        return {"effects": self._shown()}

    def __repr__(self) -> str:
        unknown = self._unknown
        lines = [self._heading(f"with {unknown.dims[0]} outcomes in dimension {unknown.inputs}")]
        if self.rho.ndim == 2 and not is_traced(self) and unknown.dim <= 2 * _LARGEST_PRINTED:
            for outcome, effect in enumerate(self._shown()):
                lines += [f"effect {outcome}", *format_matrix(effect)]
        return "\n".join(lines)


def as_result(fit: Any, unknown: Unknown) -> Any:
    """The estimate of a fitted matrix, as that of what the matrix stands for."""
    plain = {"channel": ChannelEstimate, "detector": DetectorEstimate}.get(unknown.kind)
    if plain is None:
        return fit
    result = fit._of_kind(unknown.kind) or plain
    fields = {x.name: getattr(fit, x.name, None) for x in dataclasses.fields(result)}
    return result(**fields | {"_unknown": unknown, "_matrices": unknown.shown(fit.rho)})
