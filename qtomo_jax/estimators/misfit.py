"""The test that every fit takes, of any kind and any rank: does shot noise explain the misfit?"""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int

from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.residuals import (
    has_leverages,
    is_possible,
    pearson_residuals,
    residual_variances,
    standardise,
)
from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.data import Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import Code
from qtomo_jax.numerics.arrays import Numeric, Scalar, or_one
from qtomo_jax.numerics.formatting import degrees_text
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.staging import is_traced, namespace, on_host

# Shared among the data sets of an analysis.
SIGNIFICANCE = 0.01
# `estimate` is called in loops, so it tests a rank more strictly.
RANK_SIGNIFICANCE = 1e-4
RANK_TOO_LOW = (
    "The rank is too low for these counts, so the fit is probably purer or noisier than the truth. "
    'Raise the rank, or for a state give rank="auto" (--rank auto). If no rank fits, suspect drift '
    "or the model of the readout."
)
# Cochran's rule for the χ² approximation.
_SMALL_MEAN, _MOST_SMALL_SHARE, _LEAST_MEAN = 5, 0.2, 1
# A tail from three moments is rough for the few counts of one setting, and trusted this much less.
_CAUTION = 100
# No single count may weigh as if its mean were less, or add more than this or than its deviance.
_FLOOR, _MOST_OF_ONE = 0.25, 12


class Goodness(eqx.Module):
    """How well a fit explains its counts. Every field has the batch axes first.

    Attributes:
        chi_squared: Pearson's Σ (count − mean)²/mean.
        deviance: Twice the log-likelihood that a perfect fit would gain.
        degrees_of_freedom: Independent counts, less the parameters that they fix in a state of the
            fit's rank.
        p_value: The probability of a misfit this large from shot noise alone.
        reliable: False if the p-value is from the χ² law where that does not hold.
        rank: Of the fit.
        residuals: (count − mean)/√mean, shaped like the counts.
        by_setting: Each setting's part of the deviance.
        likelihood: The name of the noise model.
        standardised_residuals: Each residual over its own standard deviation, which is below one
            because the fit follows the counts. Their spread is 1 if the model holds. A count that
            the fit must match exactly gets 0.

    >>> import qtomo_jax as qtomo
    >>> data = qtomo.Data(qtomo.measurements.pauli(1, list("XYZZ")), [[50, 50]] * 3 + [[70, 30]])
    >>> int(qtomo.uncertainty.goodness_of_fit(data).degrees_of_freedom)
    1
    """

    chi_squared: Float[Array, "*batch"]
    deviance: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    reliable: Bool[Array, "*batch"]
    rank: Int[Array, "*batch"]
    residuals: Float[Array, "*batch settings outcomes"]
    by_setting: Float[Array, "*batch settings"]
    likelihood: str | None = eqx.field(default=None, static=True, kw_only=True)
    standardised_residuals: Float[Array, "*batch settings outcomes"] | None = eqx.field(
        default=None, kw_only=True
    )
    # A p-value that errs on the high side, for where the χ² law does not hold.
    _cautious_p: Float[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)

    def __repr__(self) -> str:
        if is_traced(self):
            return "Goodness(traced)"
        if self.p_value.ndim:
            least = float(self.p_value.min())
            return f"Goodness of fit of {self.p_value.shape} data sets: least p = {least:.2g}"
        return (
            f"Goodness of fit: χ² {float(self.chi_squared):.1f}, deviance "
            f"{float(self.deviance):.1f}, {degrees_text(int(self.degrees_of_freedom))}, "
            f"p {'=' if self.reliable else '≈'} {float(self.p_value):.2g}"
        )


def asymptotic(data: Data, fit: Estimate, method: Method, *, residuals: bool = False) -> Goodness:
    """The test without resamples. With `residuals`, it has the standardised ones."""
    code = on_host(fit.status.code)
    # Only the residuals' variances tell how many parameters an incomplete measurement fixes.
    residuals = residuals or is_traced(code) or bool((code == Code.NOT_UNIQUE).any())
    inputs = {"code": code[..., None, None], **method.held(fit)}
    task, data = (method, residuals), method.prepared(data)
    return map_data_sets(_test, task, data, passes=5, label="Fit", is_brief=True, **inputs)


def is_suspect(found: Goodness, level: float) -> Bool[np.ndarray, "*batch"]:
    """Whether the test rejects shot noise at this level, cautiously where the χ² law fails."""
    return namespace(found).where(found.reliable, found.p_value, found._cautious_p) < level


def excess_scatter(found: Goodness, suspect: Numeric) -> Float[np.ndarray, "*batch"]:
    """How many times more than shot noise the suspect counts scatter (Birge 1932); else 1."""
    ratio = (found.deviance / found.degrees_of_freedom.clip(1)).clip(1) ** 0.5
    return namespace(found, suspect).where(suspect, ratio, 1)


def cautious_p(data: Data, means: Array) -> Scalar:
    """For the whole table or its worst setting. It holds on the boundary, and for sparse counts.

    The fit gets no credit for its parameters, since it is only known to be as good as the truth.
    Where most counts are zero, a misfit can lower Pearson's χ². With each count in the place of its
    own variance, any misfit raises the sum (Zelterman 1987).
    """
    noise, possible = data.noise, is_possible(data)
    spreads, variances, errors = noise.spreads(means), noise.variances(means), data.counts - means
    weights = possible / or_one(spreads + _FLOOR * noise.counts_events)
    seen = variances * (1 + noise.counts_events * errors / or_one(spreads))
    most = jnp.maximum(noise.deviances(data.counts, means), _MOST_OF_ONE)
    excess = jnp.minimum(weights * (errors**2 - seen), most).sum(-1)
    second = 2 * weights**2 * spreads * variances
    third = (second * weights * (4 * spreads + 2 * noise.counts_events)).sum(-1)
    tails = _tail(*(jnp.append(x, x.sum()) for x in (excess, second.sum(-1), third)))
    whole, worst = tails[-1], tails[:-1].min() * len(excess)
    return jnp.minimum(1, jnp.minimum(2 * whole, _CAUTION * worst))


def _tail(excess: Array, second: Array, third: Array) -> Array:
    """Of the shifted χ² law with these cumulants and a mean of zero."""
    scale = or_one(third) / or_one(second) / 2
    shape = (second / scale**2).clip(epsilon())
    # Wilson and Hilferty's cube root, since the exact tail is slow to sum for a large shape.
    root = jnp.cbrt(1 + excess / scale / shape)
    score = (root - 1 + 1 / (9 * shape)) * 3 * shape**0.5
    few = gammaincc(shape.clip(max=10), (shape + excess / scale).clip(0))
    # The law says nothing of an excess below one count's worth, such as a zero where little is due.
    return jnp.where(excess > 1, jnp.where(shape < 10, few, jax.scipy.special.ndtr(-score)), 1)


@compiled_part
def _test(task: tuple[Method, bool], data: Data, code: Array, **state: Array) -> Goodness:
    (method, wants_residuals), code, possible = task, code[0, 0], is_possible(data)
    means, (rank, highest, parameters) = method.means(data, **state), method.extent(data, **state)
    residuals, standardised = pearson_residuals(data, means), None
    counts = possible.sum() - data.noise.constraints(possible)
    freedom, is_counted = (counts - parameters).clip(0), code == Code.CONVERGED
    if wants_residuals:
        variances = residual_variances(data, means, state.get("rho"), parameters)
        standardised = standardise(residuals, variances)
        is_exact = has_leverages(data) and "rho" in state
        left = variances.sum().round().astype(freedom.dtype) if is_exact else counts
        freedom, is_counted = jnp.where(is_counted, freedom, left), is_counted | is_exact
    chi_squared, parts = (residuals**2).sum(), data.noise.deviances(data.counts, means).sum(-1)
    p_value = jnp.where(freedom > 0, gammaincc(freedom / 2, chi_squared / 2), 1)
    spreads = data.noise.spreads(means)
    ample = (possible & (spreads < _SMALL_MEAN)).sum() <= _MOST_SMALL_SHARE * possible.sum()
    ample &= ~(possible & (spreads < _LEAST_MEAN)).any()
    reliable, cautious = ample & (rank == highest) & is_counted, cautious_p(data, means)
    if not method.forms_matrix:  # such a table is mostly zeros, where χ² may be blind to a misfit
        p_value = jnp.where(reliable, p_value, cautious)
    is_tested = ((code == Code.CONVERGED) | (code == Code.NOT_UNIQUE)) & method.is_testable(data)
    return Goodness(
        chi_squared,
        parts.sum(),
        freedom,
        jnp.where(is_tested, p_value, jnp.nan),
        reliable,
        rank,
        residuals,
        parts,
        likelihood=data.likelihood,
        standardised_residuals=standardised,
        _cautious_p=jnp.where(is_tested, cautious, jnp.nan),
    )
