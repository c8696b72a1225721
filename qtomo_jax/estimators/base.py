"""What an estimator is, and what it returns."""

import abc
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qtomo_jax.errors import InputError
from qtomo_jax.estimators.status import Status
from qtomo_jax.model.data import Data
from qtomo_jax.numerics.arrays import is_traced
from qtomo_jax.numerics.batching import chunk_size
from qtomo_jax.numerics.formatting import format_matrix
from qtomo_jax.numerics.module import Module
from qtomo_jax.states.convert import Rho

_LARGEST_PRINTED = 8


class Estimate(eqx.Module):
    """A reconstructed state, or a batch of them. Every field has the batch axes of the counts.

    Attributes:
        rho: The density matrix. It is I/d where the status is "no data" or "invalid".
        status: How the fit ended.
        gap: A bound on how far the log-likelihood (for least squares, χ²/2) falls short of the
            best over all states. Infinite if the method gives no such bound.
        certified: Whether the gap is within the tolerance that was asked for. A fit of limited
            rank stops at a stationary point, and may converge without being certified.
        steps: How many steps the solver took.
    """

    rho: Rho
    status: Status = eqx.field(default_factory=Status)
    gap: Float[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.asarray(jnp.inf))
    certified: Bool[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.asarray(False))
    steps: Int[Array, "*batch"] = eqx.field(default_factory=lambda: jnp.int32(0))

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        return self.status == "converged"

    @property
    def message(self) -> str:
        """The status in words, with its cause where the fit did not converge."""
        if diagnosis := vars(self).get("_diagnosis"):
            return diagnosis
        if self.gap.ndim or not self.converged or not np.isfinite(self.gap):
            return str(self.status)
        gap = f"{float(self.gap):.2g}"
        if self.certified:
            return f"converged, certified within {gap} of the optimum"
        return (
            "converged to a stationary point, not certified as the optimum (a limit on the rank or "
            f"on the precision); no state is better by more than {gap}"
        )

    def _why_unfinished(self) -> str:
        if not np.isfinite(self.gap):
            return "the solver was cut short; raise max_steps"
        return (
            f"the solver was cut short after {int(self.steps)} steps, up to {float(self.gap):.3g} "
            "from the optimum; raise max_steps"
        )

    def _voided(self, unusable: Bool[Array, ""]) -> Self:
        """This fit, or if `unusable` one that claims nothing."""
        dim = self.rho.shape[-1]
        rho = jnp.where(unusable, jnp.eye(dim, dtype=complex) / dim, self.rho)
        fields = rho, jnp.where(unusable, jnp.inf, self.gap), self.certified & ~unusable
        return eqx.tree_at(lambda fit: (fit.rho, fit.gap, fit.certified), self, fields)

    def __getitem__(self, index: Any) -> Self:
        """Members of the batch."""
        batch = self.rho.shape[:-2]
        if not batch:
            raise InputError("this estimate is of one data set, not of a batch")
        places = np.arange(np.prod(batch)).reshape(batch)[index]
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :])[places], self)

    def __repr__(self) -> str:
        title, batch, dim = type(self).__name__, self.rho.shape[:-2], self.rho.shape[-1]
        if is_traced(self):
            return f"{title}(traced, dimension {dim})"
        if batch:
            return f"{title}s of {batch} data sets in dimension {dim}: {self.message}"
        values = np.linalg.eigvalsh(self.rho)[::-1]
        shown = " ".join(f"{value:z.4f}" for value in values[:_LARGEST_PRINTED])
        lines = [f"{title} in dimension {dim}: {self.message}"]
        if dim <= _LARGEST_PRINTED:
            lines += format_matrix(np.asarray(self.rho))
        more = " …" if dim > _LARGEST_PRINTED else ""
        return "\n".join([*lines, f"eigenvalues {shown}{more}; purity {values @ values:.4f}"])


class Estimator(Module):
    """A method of reconstruction. Subclass it and write `fit` for one data set.

    `estimate` adds the batching, the compilation and the statuses of unusable or incomplete data.
    """

    accepts_negative_counts: ClassVar[bool] = False
    needs_complete_data: ClassVar[bool] = True

    @abc.abstractmethod
    def fit(self, data: Data, **options: Any) -> Estimate:
        """Fit one data set, in traceable code. `options` are the `key` and `start` if given."""

    def check(self, data: Data) -> None:
        """Raise `InputError` for a measurement that this method cannot handle."""

    def needs_key(self, data: Data) -> bool:
        """Whether `fit` samples. Resampling and studies then pass it a `key`."""
        return False

    def _cost(self, data: Data) -> float:
        """Roughly how many passes over its counts one fit makes; it sizes the blocks of a batch."""
        return 50

    def _specialised(self, data: Data) -> "Estimator":
        """The same method with its choices made, which others may share a compiled program with."""
        return self

    def _is_covariant(self) -> bool:
        """Whether rotating the measurement rotates the estimate, and does nothing else."""
        return False

    def _lanes(self, data: Data) -> int:
        """How many data sets to vectorise at once."""
        return chunk_size(math.prod(data.measurement.shape))
