"""The summary of a gate that was fitted together with its reference run."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qtomo_jax.channels.convert import Choi
from qtomo_jax.errors import InputError, held_warnings
from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.model.data import Data, check_data, name_of
from qtomo_jax.parametric.fit import verdicts
from qtomo_jax.parametric.operations import fit_operations
from qtomo_jax.parametric.reference import with_reference, without_calibration
from qtomo_jax.report.models.fit import GAUGE_SPLIT, FitWithDraws, apparatus, remarks_of
from qtomo_jax.report.options import Options

_MOST_APPARATUS_ERROR = 0.2
_OF_REFERENCE = (
    "Each qubit's inputs and measurements were fitted together with the gate, from both runs. They "
    "are taken to be the same in both, and independent of the other qubit's.",
    "The counts leave a gauge free. It is the physical one in which the inputs and the "
    "measurements are nearest to the ideal. The deviance and the errors of preparation and readout "
    "together do not depend on it. In another, the gate's fidelity could differ by about the "
    f"square of those errors, which its interval does not include. {GAUGE_SPLIT}",
)


def summarise_gates(data: Data, name: str, options: Options) -> Iterator[Summary]:
    if not isinstance(reference := options.reference, Data):
        raise InputError(
            f"reference: expected Data, as from read(file); got {type(reference).__name__}"
        )
    check_data(reference)
    reference = _matched(reference, data)
    data, reference = map(without_calibration, (data, reference))
    unknown, kind, given = unknown_of(data.measurement), KINDS["channel"], options.target
    for number, index in enumerate(np.ndindex(data.batch_shape)):
        runs = [x[index] if x.batch_shape else x for x in (data, reference)]
        model = with_reference(*runs, lambda x: Choi(fit_quietly(x, MLE()).choi, unknown.inputs))  # pyright: ignore[reportAttributeAccessIssue, reportCallIssue]
        with held_warnings() as of_target:
            reading = {"right": options.right, "as_factor": False}
            target = (
                given
                if given is None
                else kind.target(data.measurement, given, options.target_option, **reading)
            )
        fit, remarks = FitWithDraws.of(model, fit_operations(model), options), remarks_of(*runs)
        remarks["notes"] += [*kind.notes(data.measurement, given, target), *_OF_REFERENCE]
        remarks["warnings"] += [*(f"{x}." for x in of_target), *_reference_troubles(fit)]
        opening = (
            "We fitted a completely positive gate, and each qubit's inputs and measurements, to "
            "process tomography with the gate and without it"
        )
        yield fit.gate(
            name_of(data, number) if data.names else f"{name} {number}" if index else name,
            0,
            unknown,
            target,
            apparatus(model, fit.points),
            target_name=given
            if given is None or isinstance(given, str)
            else "the channel that was given",
            goodness=fit.goodness(),
            coordinates={x: y[index].item() for x, y in data.coordinates.items()} or None,
            details=kind.labels(data),
            methods=fit.methods(opening),
            **remarks,
        )


def _matched(reference: Data, data: Data) -> Data:
    """One run, or a batch in the order of the data's, by the coordinates or else by the names."""
    if not reference.batch_shape:
        return reference
    if reference.batch_shape != data.batch_shape:
        raise InputError(
            f"reference: expected one data set, or one for each of the batch {data.batch_shape}; "
            f"got the batch {reference.batch_shape}"
        )
    titles = [x for x in data.coordinates if x in reference.coordinates]
    own: list[Any]
    wanted: list[Any]
    own, wanted = (
        list(zip(*(x.coordinates[y].flat for y in titles), strict=True)) or list(x.names or ())
        for x in (reference, data)
    )
    if not own or not wanted or own == wanted:
        return reference
    if set(own) != set(wanted) or len(set(own)) < len(own):
        raise InputError(
            "reference: its data sets differ from the gate's in their "
            f"{' and '.join(titles) or 'names'}, so they cannot be paired. Give the same, or one "
            "reference for all"
        )
    places = np.reshape([own.index(x) for x in wanted], data.batch_shape)
    return reference[np.unravel_index(places, data.batch_shape)]


def _reference_troubles(fit: FitWithDraws) -> list[str]:
    worst = max(x[0] for x in apparatus(fit.likelihood, fit.points[:1]).values())
    far = (
        f"The reference is far from a run with no gate: it shows an error of {worst:.0%}. Check "
        "that the two files are not swapped, and that they name their inputs and outcomes alike"
    )
    found = verdicts(
        fit.found,
        "Shot noise cannot explain these counts",
        "Drift between the runs, or crosstalk in the preparation or the readout, is likely. The "
        "intervals do not cover such a systematic error",
        "The two runs do not determine the gate. Each needs a complete set of inputs and of "
        "settings",
        (worst > _MOST_APPARATUS_ERROR, far),
    )
    return [f"{x}." for x in found]
