"""`LowRank`."""

from __future__ import annotations

from typing import Literal

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.estimators.base import BuiltInEstimator, Method
from qtomo_jax.estimators.low_rank.loss import usable_rotations
from qtomo_jax.estimators.low_rank.method import FactorFit
from qtomo_jax.estimators.optimum import checked_steps, checked_tolerance
from qtomo_jax.limits import MAX_DIMENSION, MAX_QUBITS, check_entries, check_rank
from qtomo_jax.model.data import Data, are_frequencies
from qtomo_jax.solvers.several_starts import MEMORY
from qtomo_jax.spaces.factors import Factors

_MOST_AUTOMATIC_RANK = 4


class LowRank(BuiltInEstimator):
    """A state of the form ρ = FF† + noise · I/d, where F has `rank` columns.

    With Pauli settings or shadows it forms no d × d matrix, and reaches 16 qubits. It maximises the
    likelihood, except that F gets no credit for outcomes so faint that they may be shot noise. The
    problem is not convex, so the fit is not certified. It goes from one random start after another,
    until two end at the same best state. If none do, or if another state fits about as well, the
    status is "not unique". `estimate` returns a `LowRankEstimate`, and warns if the counts are too
    few or need a higher rank.

    Args:
        rank: How many kets the state may mix, beside the white noise. "auto" takes the lowest, up
            to 4, that the counts do not reject. Under `jit` the columns beyond it are zero.
        starts: The most random starts, beside one that searches for a rival state. With 1, nothing
            checks the optimum.
        tol: A start ends when it expects to gain less than this in log-likelihood. The default is
            0.1, or 1e-6 for each count if that is less.
        max_steps: The most evaluations of the likelihood in each start.

    >>> import itertools, jax, qtomo_jax as qtomo
    >>> settings = ["".join(x) for x in itertools.product("XYZ", repeat=4)][::4]
    >>> truth = qtomo.states.Factored(qtomo.states.w(4), noise=0.1)
    >>> data = qtomo.simulate(jax.random.key(0), truth, qtomo.measurements.pauli(4, settings), 5000)
    >>> fit = qtomo.estimate(data, LowRank(1))
    >>> round(float(fit.noise), 1), round(float(qtomo.fidelity(fit.ket, qtomo.states.w(4))), 2)
    (0.1, 1.0)
    """

    needs_complete_data = False

    rank: int | Literal["auto"] = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    tol: Float[np.ndarray, ""] | None
    max_steps: Int[np.ndarray, ""]

    def __init__(
        self,
        rank: int | Literal["auto"],
        *,
        starts: int = 4,
        tol: float | None = None,
        max_steps: int = 1000,
    ) -> None:
        if isinstance(rank, str) and rank != "auto":
            raise InputError(f'rank: expected a whole number or "auto", got {rank!r}')
        self.rank = rank if isinstance(rank, str) else whole_number("rank", rank)
        self.starts = whole_number("starts", starts)
        self.tol, self.max_steps = checked_tolerance(tol), checked_steps(max_steps)

    def check(self, data: Data) -> None:
        dim = data.measurement.dim
        check_entries("the solver", 4 * MEMORY, dim, check_rank(self._ranks(dim)[-1], dim))
        if self.rank == "auto" and are_frequencies(data):
            raise InputError(
                'rank: "auto" weighs the counts against their shot noise, and these are '
                "frequencies. Multiply them by the shots (--shots), or give a rank"
            )
        if dim > MAX_DIMENSION and usable_rotations(data) is None:
            raise InputError(
                f"above {MAX_QUBITS} qubits, LowRank takes multinomial counts of Pauli settings, "
                "with no background or unequal exposures, and with readout errors only as one "
                "2 × 2 matrix for each qubit"
            )

    def method_for(self, data: Data) -> Method:
        spaces = [Factors(data.measurement.dim, x) for x in self._ranks(data.measurement.dim)]
        return FactorFit(tuple(spaces), self.starts, self.tol, self.max_steps)

    def _ranks(self, dim: int) -> range:
        """With white noise, d − 1 kets make any state."""
        if isinstance(self.rank, str):
            return range(1, 1 + min(_MOST_AUTOMATIC_RANK, dim - 1))
        return range(self.rank, self.rank + 1)
