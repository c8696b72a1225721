"""What a study of an estimator's accuracy finds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.numerics.formatting import batch_frame, describe
from qtomo_jax.states.convert import Rho

if TYPE_CHECKING:
    from pandas import DataFrame


class Performance(eqx.Module):
    """An estimator's errors, over the data sets on which it converges.

    Attributes:
        mean: The mean estimate: a density matrix, a Choi matrix or a detector's effects.
        bias: The mean of estimate − state, in the same form.
        covariance: Of estimate − state, in the orthonormal coordinates of `design.fisher`.
        risk: The mean loss.
        risk_error: The standard error of the risk: zero if it is exact.
        failure_rate: The probability of any status but "converged".
        runs: How many simulated runs or sampled states the means are over. None if they are exact.

    >>> import qtomo_jax as qtomo
    >>> study = qtomo.studies.Accuracy(qtomo.measurements.pauli(1), 5, qtomo.LinearInversion())
    >>> found = study.at([1, 0])
    >>> round(float(found.risk), 6), found.runs
    (0.1, None)
    """

    mean: Rho
    bias: Rho
    covariance: Float[Array, "*states n n"]
    risk: Float[Array, "*states"]
    risk_error: Float[Array, "*states"]
    failure_rate: Float[Array, "*states"]
    runs: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __repr__(self) -> str:
        title = f"Risk ({method_of(self.runs)})"
        return describe(title, self.risk, self.risk_error, failure_rate=self.failure_rate)

    def to_pandas(self) -> "DataFrame":
        """The errors as a table. It needs pandas.

        Returns:
            One row for each state, with its place in the batch (`state`), the `risk` and its
            standard error, the Hilbert-Schmidt norm of the bias, the `failure_rate`, and the
            `method`: "enumerated" or "simulated".

        >>> import qtomo_jax as qtomo
        >>> study = qtomo.studies.Accuracy(qtomo.measurements.pauli(1), 5, qtomo.LinearInversion())
        >>> study.at([1, 0]).to_pandas()[["risk", "method"]].round(3).values.tolist()
        [[0.1, 'enumerated']]
        """
        fields = {
            "risk": self.risk,
            "risk_error": self.risk_error,
            "bias_norm": np.linalg.norm(np.reshape(self.bias, (*self.risk.shape, -1)), axis=-1),
            "failure_rate": self.failure_rate,
            "method": np.full(self.risk.shape, "simulated" if self.runs else "enumerated"),
        }
        return batch_frame("state", self.risk.shape, fields)


def method_of(runs: int | None) -> str:
    """How a study's figures were found, for its titles."""
    return f"{runs:,} simulated runs" if runs else "all outcomes enumerated"
