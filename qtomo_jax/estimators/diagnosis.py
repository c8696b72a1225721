"""Why a fit did not converge, in words."""

import numpy as np

from qtomo_jax.estimators.base import Estimate
from qtomo_jax.estimators.status import NAMES, Code
from qtomo_jax.model.data import Data
from qtomo_jax.model.likelihood import signal_exposure
from qtomo_jax.numerics.arrays import is_traced

_MOST_LABELS = 6


def diagnose(data: Data, fit: Estimate) -> str:
    """The status of one fit and its cause; of a batch, the tally and the first failure."""
    codes = np.asarray(fit.status.code)
    if codes.ndim == 0:
        return f"{NAMES[codes]}: {_cause(data, fit, Code(int(codes)))}"
    flat = int(np.argmax(codes.ravel() != Code.CONVERGED))
    index = tuple(int(i) for i in np.unravel_index(flat, codes.shape))
    name = repr(data.names[flat]) if data.names else ", ".join(map(str, index))
    cause = diagnose(data[index], fit[index])
    return f"{fit.status}. Data set {name} is the first to fail, with {cause}"


def _cause(data: Data, fit: Estimate, code: Code) -> str:
    if code == Code.NOT_UNIQUE:
        return _incompleteness(data)
    if code == Code.NO_DATA:
        return "there are no counts above the background, so ρ is set to I/d"
    if code == Code.INVALID:
        return (
            "the counts fit no state (a count of an impossible outcome, a value that is negative "
            "or not finite, or no positive rate) or the solver diverged, so ρ is set to I/d"
        )
    return "the method was cut short" if is_traced(fit) else fit._why_unfinished()


def _incompleteness(data: Data) -> str:
    if is_traced(data):
        return "the counts do not single out one state"
    measurement = data.measurement
    measured = np.broadcast_to(np.asarray(signal_exposure(data)) > 0, measurement.shape)
    rank, full = measurement._span(measured), measurement.dim**2
    if rank == full:
        return "several states explain these counts equally well"
    span = f"fewer than {full} dimensions" if rank is None else f"rank {rank} of {full}"
    cause = f"the measured effects have {span}, so other states may fit as well"
    missing = np.flatnonzero(~measured.any(1))
    if not len(missing):
        return cause
    labels = ", ".join(measurement.setting_label(int(i)) for i in missing[:_MOST_LABELS])
    if len(missing) > _MOST_LABELS:
        labels += f" and {len(missing) - _MOST_LABELS:,} more"
    subject = f"setting {labels} has" if len(missing) == 1 else f"settings {labels} have"
    return f"{subject} no data; {cause}"
