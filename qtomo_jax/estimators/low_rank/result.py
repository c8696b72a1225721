"""What `LowRank` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.estimate import Estimate, Fit, members_of
from qtomo_jax.model.status import Status, is_void
from qtomo_jax.noise.base import NoiseModel
from qtomo_jax.numerics.formatting import batch_frame
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.factored import Factored

if TYPE_CHECKING:
    from pandas import DataFrame


class LowRankEstimate(Factored, Fit):
    """A fit by `LowRank`, or a batch of them: a `states.Factored` that reads as an `Estimate`.

    Attributes:
        factor: Shape (..., d, rank). Its columns are orthogonal, and the longest is first.
        noise: The share of white noise. It is 1 where the status is "no data" or "invalid".
        status: How the fit ended. It is "not unique" if a quite different state fits as well.
        steps: The evaluations of the likelihood, over all starts.
        model: The number of the noise model. `likelihood` gives its name.

    >>> import qtomo_jax as qtomo
    >>> counts = [[50, 50], [50, 50], [90, 10]]
    >>> fit = qtomo.estimate(qtomo.Data(qtomo.measurements.pauli(1), counts), qtomo.LowRank(1))
    >>> round(float(fit.noise), 2), bool(fit.certified)
    (0.2, False)
    """

    status: Status
    steps: Int[Array, "*batch"]
    _model: Int[Array, "*batch"]
    _unknown: Unknown | None = eqx.field(default=None, static=True)
    _NOT_UNIQUE = (
        "a quite different state fits about as well, or the starts ended at different states, "
        "so the counts do not single out one state of this rank. Add settings or shots, change the "
        "rank, or raise starts"
    )

    def __init__(
        self, factor: Array, noise: Array, status: Status, steps: Array, model: Array
    ) -> None:
        self.factor, self.noise = factor, noise
        self.status, self.steps, self._model = status, steps, model

    @property
    def ket(self) -> Array:
        """The leading eigenvector, with its largest amplitude real and positive."""
        return self.factor[..., 0] / jnp.linalg.norm(self.factor[..., 0], axis=-1, keepdims=True)

    @property
    def gap(self) -> Float[Array, "*batch"]:
        """Infinite: nothing bounds how much better another state might fit."""
        return jnp.full(self.noise.shape, jnp.inf, self.noise.dtype)

    @property
    def certified(self) -> Bool[Array, "*batch"]:
        """Always false."""
        return jnp.zeros(self.noise.shape, bool)

    @property
    def message(self) -> str:
        """The status in words, with its cause where the fit did not converge."""
        if diagnosis := vars(self).get("_diagnosis"):
            return diagnosis
        caveat = ", but not certified as the optimum, as no fit of low rank can be"
        return f"{self.status}{caveat * bool(np.any(self.converged))}"

    @follows_placement
    def __getitem__(self, index: Any) -> Self:
        """Members of the batch."""
        return members_of(self, self.noise.shape, index)

    def to_pandas(self) -> "DataFrame":
        """This fit, or this batch of fits, as a table. It needs pandas.

        Returns:
            One row for each data set, with its place in the batch (`data_set`), its `status`,
            `steps`, `noise` and `factor`.

        >>> import qtomo_jax as qtomo
        >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [90, 10]])
        >>> qtomo.estimate(data, qtomo.LowRank(1)).to_pandas().status.tolist()
        ['converged']
        """
        names = ("status", "steps", "noise", "factor")
        fields = {name: np.asarray(getattr(self, name)) for name in names}
        return batch_frame("data_set", self.noise.shape, fields)

    @property
    def _noise(self) -> Int[Array, "*batch"]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The field keeps the name under which earlier releases pickled it."""
        return self._model

    def _size(self) -> int:
        return self.dim

    def _own_fields(self) -> dict[str, Any]:
        return {"factor": np.asarray(self.factor), "noise": float(self.noise)}

    def _with_matrix(self) -> Estimate:
        private: Any = {"_noise": self._noise, "_unknown": self._unknown}
        return Estimate(self.rho, self.status, self.gap, self.certified, self.steps, **private)

    def _concluded(self, status: Status, noise: NoiseModel) -> Self:
        void = is_void(status)
        factor, share = jnp.where(void, 0, self.factor), jnp.where(void, 1, self.noise)
        return type(self)(factor, share, status, self.steps, noise.code())

    def __repr__(self) -> str:
        state = super().__repr__().replace("Factored", type(self).__name__)
        return state if is_traced(self) else f"{state}: {self.message}"


def leading_eigenvalues(fit: Factored) -> list[float]:
    """Of one fit: one for each column, and then the value that all the others share."""
    factor, noise = jax.device_get((fit.factor, fit.noise))
    above = [*(abs(factor) ** 2).sum(0).tolist(), 0.0][: fit.dim]
    return [x + float(noise) / fit.dim for x in above]
