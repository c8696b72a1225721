"""Each setting's shots are shared among its outcomes."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.maps import Table
from qtomo_jax.noise.base import Tables
from qtomo_jax.noise.counting import log_poisson, log_poisson_ratio, log_poisson_table
from qtomo_jax.noise.fixed_totals import FixedTotals
from qtomo_jax.numerics.arrays import Numeric, first
from qtomo_jax.numerics.binomial import multinomial
from qtomo_jax.runtime.staging import is_traced


class Multinomial(FixedTotals):
    name: ClassVar[str] = "multinomial"
    title: ClassVar[str] = "multinomial"
    has_shots: ClassVar[bool] = True

    def log_likelihood(self, data: Tables, probabilities: Array) -> Float[Array, "*batch"]:
        totals = data.counts.sum(-1)
        table = log_poisson_table(data.counts, self.means(data, probabilities), probabilities)
        return table - log_poisson(totals, totals).sum(-1)

    def marginal_log_likelihood(
        self, counts: Array, exposure: Array, probabilities: Array, background: Array | None
    ) -> Float[Array, "*grid"]:
        signal = exposure * probabilities
        means = signal if background is None else signal + background
        return log_poisson_ratio(counts, means).sum(0)

    def draw(self, key: PRNGKeyArray, means: Table, totals: Float[Array, " settings"]) -> Table:
        return multinomial(key, jnp.where(totals > 0, totals.round().clip(1), 0), means)

    def simulated_exposure(
        self, shots: Numeric, exposure: Numeric, background: Numeric, shape: tuple[int, ...]
    ) -> None:
        check_whole_shots(shots[:, 0])
        if exposure is not None:
            raise InputError(
                'exposure: multinomial totals are set by shots alone; pass likelihood="poisson" to '
                "scale the counts by exposure"
            )
        if background is not None and not is_traced(shots, background):
            totals = np.broadcast_to(background, shape).sum(-1, keepdims=True)
            if (wrong := totals > shots).any():
                raise InputError(
                    f"background: a setting's sum, {first(totals, wrong)}, exceeds its shots"
                )

    def check_uncertain_exposure(self) -> None:
        raise InputError(
            'errors: multinomial counts do not depend on the exposure; use likelihood="poisson"'
        )


def check_whole_shots(shots: Numeric) -> None:
    if not is_traced(shots) and (wrong := shots % 1 != 0).any():
        raise InputError(f"shots: expected whole numbers, got {first(shots, wrong)}")
