"""What an estimator returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.status import Code, Status, is_void, worst
from qtomo_jax.noise.base import NAMES, NoiseModel
from qtomo_jax.noise.choice import MODELS
from qtomo_jax.numerics.arrays import Module
from qtomo_jax.numerics.formatting import batch_frame, format_matrix
from qtomo_jax.runtime.placement import follows_placement, to_be_placed
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import Rho
from qtomo_jax.states.subsystems import default_dims

if TYPE_CHECKING:
    from pandas import DataFrame

_LARGEST_PRINTED = 8


class _Overridable:
    """A property that gives way to a subclass's field of the same name."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return property(self._function) if instance is None else self._function(instance)


class Fit:
    """What every estimator's result can say, whether it holds a matrix or a factor."""

    if TYPE_CHECKING:
        status: Status
        _noise: Int[Array, "*batch"]
        _unknown: Unknown | None

        def _size(self) -> int: ...

    # Why the status is "not unique", where the measurement is not the cause.
    _NOT_UNIQUE = ""

    @_Overridable
    def kind(self) -> str:
        """What was fitted: "state", "channel", "detector" or "mode"."""
        return (self._unknown or Unknown).kind

    @_Overridable
    def dims(self) -> tuple[int, ...]:
        """The subsystems of the state, of the channel's output, or of the detector's input."""
        return self._unknown.system if self._unknown else default_dims(self._size())

    @property
    def likelihood(self) -> str | None:
        """The noise model of the fit, as `Data.likelihood` names it. `estimate` sets it."""
        code = int(np.ravel(self._noise)[0]) if self._noise.size else -1
        return None if code < 0 else NAMES[code]

    def _own_fields(self) -> dict[str, Any]:
        """What a summary holds of one fit, beyond its matrix."""
        return {}

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return self.status == "converged"


class Estimate(Module, Fit):
    """A reconstructed state, or a batch of them. Every field has the batch axes of the counts.

    Attributes:
        rho: The density matrix. It is I/d where the status is "no data" or "invalid".
        status: How the fit ended.
        gap: A bound on how far the log-likelihood (for least squares, χ²/2) falls short of the best
            over all states, with what rounding may hide. Infinite if the method gives no such
            bound.
        certified: Whether the gap is within the tolerance that was asked for. A fit of limited rank
            stops at a stationary point, and may converge without being certified.
        steps: How many steps the solver took. A qubit on Cartesian axes is solved to the last
            digit, and counts none unless `max_steps` limits them.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> fit = qtomo.estimate(data)
    >>> fit.rho.real.diagonal().round(3).tolist(), bool(fit.certified)
    ([0.8, 0.2], True)
    """

    rho: Rho
    status: Status = eqx.field(default_factory=Status)
    gap: Float[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.asarray(jnp.inf))
    certified: Bool[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.asarray(False))
    steps: Int[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.int32(0))
    # An array, so that all estimates have one pytree structure.
    _noise: Int[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.int8(-1), kw_only=True)
    # None for a state with the usual dims, which then has the structure of `Estimate(rho)`.
    _unknown: Unknown | None = eqx.field(default=None, static=True, kw_only=True)

    @property
    def message(self) -> str:
        """The status in words, with its cause where the fit did not converge."""
        if diagnosis := vars(self).get("_diagnosis"):
            return diagnosis
        if self.gap.ndim or not self.converged or not np.isfinite(self.gap):
            return str(self.status)
        gap = f"{float(self.gap):.2g}"
        if self.certified:
            return f"converged, certified within {gap} of the optimum in log-likelihood"
        return (
            "converged to a stationary point, not certified as the optimum (a limit on the rank or "
            f"on the precision); nothing is better by more than {gap}"
        )

    @follows_placement
    def __getitem__(self, index: Any) -> Self:
        """Members of the batch."""
        return members_of(self, self.rho.shape[:-2], index)

    def to_pandas(self) -> "DataFrame":
        """This fit, or this batch of fits, as a table. It needs pandas.

        Returns:
            One row for each data set, with its place in the batch (`data_set`), its `status`,
            `gap`, `certified`, `steps` and `purity`, and its matrix `rho`. `assign` adds any other
            figure.

        >>> import qtomo_jax as qtomo
        >>> counts = [[[5, 5], [5, 5], [9, 1]], [[5, 5], [5, 5], [7, 3]]]
        >>> fit = qtomo.estimate(qtomo.Data(qtomo.measurements.pauli(1), counts))
        >>> table = fit.to_pandas().assign(fidelity=qtomo.fidelity(fit, [1, 0]))
        >>> table.status.tolist(), table.fidelity.round(3).tolist()
        (['converged', 'converged'], [0.9, 0.7])
        """
        batch = self.rho.shape[:-2]
        names = ("status", "gap", "certified", "steps")
        fields = {name: np.broadcast_to(getattr(self, name), batch) for name in names}
        return batch_frame("data_set", batch, fields | self._columns())

    def _size(self) -> int:
        return self.rho.shape[-1]

    def _of_kind(self, kind: str) -> type["Estimate"] | None:
        """The class that keeps a subclass's own fields for a channel or a detector, if any."""
        return None

    def _with_matrix(self) -> "Estimate":
        """For work that needs `rho` as a field."""
        return self

    def _concluded(self, status: Status, noise: NoiseModel) -> Self:
        """One fit with its final status and its noise model. If that is void, it claims nothing."""
        status = worst((True, status.code), (~jnp.isfinite(self.rho).all(), Code.INVALID))
        void, dim = is_void(status), self.rho.shape[-1]
        rho = jnp.where(void, jnp.eye(dim, dtype=complex) / dim, self.rho)
        gap, certified = jnp.where(void, jnp.inf, self.gap), self.certified & ~void
        blank = jax.tree.map(
            lambda x: jnp.where(void, jnp.nan, x) if eqx.is_inexact_array(x) else x, self
        )
        fields = rho, status, gap, certified, noise.code()
        return eqx.tree_at(lambda x: (x.rho, x.status, x.gap, x.certified, x._noise), blank, fields)

    def _columns(self) -> dict[str, np.ndarray]:
        rho = np.asarray(self.rho)
        return {"purity": (abs(rho) ** 2).sum((-2, -1)), "rho": rho}

    def __repr__(self) -> str:
        title, batch, dim = type(self).__name__, self.rho.shape[:-2], self.rho.shape[-1]
        if is_traced(self):
            return f"{title}(traced, dimension {dim})"
        model = f" ({MODELS[name].title})" if (name := self.likelihood) else ""
        if batch:
            return f"{title}s of {batch} data sets in dimension {dim}{model}: {self.message}"
        values = np.linalg.eigvalsh(self.rho)[::-1]
        shown = " ".join(f"{value:z.4f}" for value in values[:_LARGEST_PRINTED])
        lines = [f"{title} in dimension {dim}{model}: {self.message}"]
        if dim <= _LARGEST_PRINTED:
            lines += format_matrix(np.asarray(self.rho))
        more = " …" if dim > _LARGEST_PRINTED else ""
        return "\n".join([*lines, f"eigenvalues {shown}{more}; purity {values @ values:.4f}"])


def members_of(fits: Any, batch: tuple[int, ...], index: Any) -> Any:
    if not batch:
        raise InputError("this estimate is of one data set, not of a batch")
    places = np.arange(np.prod(batch)).reshape(batch)[index]
    return jax.tree.map(lambda x: to_be_placed(x.reshape(-1, *x.shape[len(batch) :])[places]), fits)


def labelled(fit: Any, unknown: Unknown) -> Any:
    """A copy that knows its kind and its dims."""
    copy, is_usual = object.__new__(type(fit)), unknown == Unknown(default_dims(unknown.dim))
    vars(copy).update(vars(fit), _unknown=None if is_usual else unknown)
    return copy


def explain(fit: Any, diagnosis: str) -> None:
    """Set the `message`. It is no field, or the pytree structure would differ between fits."""
    vars(fit)["_diagnosis"] = diagnosis
