"""Which model the options ask for, and which options it refuses."""

from typing import Any

from qtomo_jax.errors import InputError
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.gate_sets.counts import Counts
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.model.data import check_data
from qtomo_jax.parametric.scoring import in_double_precision
from qtomo_jax.report.models.gate_sets import summarise_gate_sets
from qtomo_jax.report.models.lindblad import summarise_scans
from qtomo_jax.report.models.reference import summarise_gates
from qtomo_jax.report.options import Options


def is_of_model(data: Any, options: Options) -> bool:
    return isinstance(data, Counts) or options.reference is not None or bool(options.lindblad)


@in_double_precision
def summarise_model(data: Any, name: str, options: Options) -> list[Summary]:
    chosen = {
        "a gate set": isinstance(data, Counts),
        "a reference run": options.reference is not None,
        "a Lindblad fit": bool(options.lindblad),
    }
    what, *others = (title for title, is_chosen in chosen.items() if is_chosen)
    unsuited = {
        "another estimator": options.estimator != MLE(),
        f"the error method {options.errors}": options.errors in ("bootstrap", "propagate"),
        "resamples": options.resamples is not None,
        "an angle error": options.angle_error is not None,
        "a target": bool(options.lindblad) and options.target is not None,
        "figures of your own": bool(options.lindblad and options.figures),
    }
    if wrong := others + [title for title, is_given in unsuited.items() if is_given]:
        raise InputError(f"{what} does not take {wrong[0]}")
    if isinstance(data, Counts):
        return list(summarise_gate_sets(data, name, options))
    check_data(data)
    return list((summarise_scans if options.lindblad else summarise_gates)(data, name, options))
