"""Why a fit did not converge, or should not be believed, in words."""

import math
from collections.abc import Iterator

import numpy as np

from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.bayes.posterior import Posterior
from qtomo_jax.estimators.misfit import RANK_SIGNIFICANCE, RANK_TOO_LOW, asymptotic
from qtomo_jax.measurements.base import built_in, unknown_of
from qtomo_jax.model.data import Data, member_of, name_of, stack_shape
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.status import NAMES, Code
from qtomo_jax.runtime.precision import is_single
from qtomo_jax.runtime.staging import is_traced, on_host

_MOST_LABELS = 6
_TO_FLOAT64 = 'jax.config.update("jax_enable_x64", True), or --precision double for the command'
_FLOAT32 = (
    "single precision (float32) cannot resolve these counts, so the state may be far from the "
    "right one. That happens with very many or very unequal shots, a large background or a nearly "
    f"incomplete measurement. Use float64: {_TO_FLOAT64}"
)
_FLOAT64 = (
    "even double precision (float64) cannot resolve these counts, so the state may be far from the "
    "right one. The measurement barely determines it; add settings, or share the shots more evenly"
)


def diagnose(data: Data, fit: Estimate) -> str:
    """The status of one fit and its cause; of a batch, the tally and the first failure."""
    codes = np.asarray(fit.status.code)
    if codes.ndim == 0:
        return f"{NAMES[codes]}: {_cause(data, fit, Code(int(codes)))}"
    flat = int(np.argmax(codes.ravel() != Code.CONVERGED))
    index = tuple(int(i) for i in np.unravel_index(flat, codes.shape))
    cause = diagnose(data[index], fit[index])
    text = f"{fit.status}. Data set {_name(data, flat)} is the first to fail, with {cause}"
    if is_single() and (codes == Code.PRECISION_LIMIT).any() and _TO_FLOAT64 not in text:
        text += f". For those at the precision limit, use float64: {_TO_FLOAT64}"
    return text


def rank_doubts(data: Data, fit: Estimate, method: Method) -> dict[str, np.ndarray]:
    """Each warning about fits of limited rank, with the members of the batch that it suits."""
    level = RANK_SIGNIFICANCE / math.prod(data.batch_shape)
    if not (stack := stack_shape(data)):
        return _rank_doubts(data, fit, method, level)
    fits = on_host(fit)
    each = [
        _rank_doubts(member_of(data, number), fits[index], method, level)
        for number, index in enumerate(np.ndindex(stack))
    ]
    return {text: np.reshape([x[text] for x in each], data.batch_shape) for text in each[0]}


def _rank_doubts(data: Data, fit: Estimate, method: Method, level: float) -> dict[str, np.ndarray]:
    doubts = {RANK_TOO_LOW: np.asarray(asymptotic(data, fit, method)._cautious_p) < level}
    for text, suits in method.doubts(data, fit).items():
        doubts[text] = doubts.get(text, False) | suits
    return doubts


def summarised(data: Data, doubts: dict[str, np.ndarray]) -> Iterator[str]:
    """One sentence for each doubt that applies, however large the batch."""
    for text, suits in doubts.items():
        if not suits.any():
            continue
        first = _name(data, int(suits.argmax()))
        yield f"{suits.sum():,} of the data sets, first {first}: {text}" if suits.ndim else text


def _name(data: Data, number: int) -> str:
    index = np.unravel_index(number, data.batch_shape)
    return repr(name_of(data, number)) if data.names else ", ".join(map(str, index))


def _cause(data: Data, fit: Estimate, code: Code) -> str:
    if code == Code.NOT_UNIQUE:
        return fit._NOT_UNIQUE or _incompleteness(data)
    unknown = unknown_of(data.measurement)
    noun, placeholder = unknown.noun, unknown.placeholder
    if code == Code.NO_DATA:
        return f"there are no counts above the background, so {placeholder}"
    if code == Code.INVALID:
        return (
            f"the counts fit no {noun} (a count of an impossible outcome, a value that is negative "
            f"or not finite, or no positive rate) or the solver diverged, so {placeholder}"
        )
    if code == Code.PRECISION_LIMIT:
        return _FLOAT32 if is_single() else _FLOAT64
    return "the method was cut short" if is_traced(fit) else _why_unfinished(fit)


def _why_unfinished(fit: Estimate) -> str:
    if isinstance(fit, Posterior) and fit.r_hat is not None:
        r_hat, samples, divergences = np.array([fit.r_hat, fit.effective_samples, fit.divergences])
        return (
            f"the chains are poor, with R-hat {r_hat:.3f}, {samples:.0f} effective samples and "
            f"{divergences:.0f} divergences; give NUTS more warmup and draws"
        )
    remedy = "raise max_steps" + f", or use float64: {_TO_FLOAT64}" * is_single()
    if not np.isfinite(fit.gap):
        return f"the solver was cut short; {remedy}"
    return (
        f"the solver was cut short after {int(fit.steps)} steps, up to {float(fit.gap):.3g} "
        f"from the optimum; {remedy}"
    )


def _incompleteness(data: Data) -> str:
    if is_traced(data):
        return "the counts do not single out one state"
    measurement = built_in(data.measurement)
    measured = np.broadcast_to(np.asarray(data.noise.exposure(data)) > 0, measurement.shape)
    rank, full = measurement.span(measured), measurement.unknown().size
    noun = measurement.unknown().noun
    if rank == full:
        return f"several {noun}s explain these counts equally well"
    span = f"fewer than {full} dimensions" if rank is None else f"rank {rank} of {full}"
    cause = f"the measured effects have {span}, so other {noun}s may fit as well"
    if (further := measurement.why_incomplete(measured)) is not None:
        cause = f"{further}, and {cause}"
    missing = np.flatnonzero(~measured.any(1))
    if not len(missing):
        return cause
    labels = ", ".join(measurement.setting_label(int(i)) for i in missing[:_MOST_LABELS])
    if len(missing) > _MOST_LABELS:
        labels += f" and {len(missing) - _MOST_LABELS:,} more"
    subject = f"setting {labels} has" if len(missing) == 1 else f"settings {labels} have"
    return f"{subject} no data; {cause}"
