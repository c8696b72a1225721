"""Shots that are voltages, I and Q, told apart by those of a calibration.

Each qubit's threshold is Fisher's linear discriminant. The calibration is classified by it too,
so whatever it confuses goes into the fit as a readout error.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from qtomo_jax.errors import Doubt, InputError
from qtomo_jax.io.interpreter.calibrations import keys_of, matching, prepared_bits
from qtomo_jax.io.interpreter.columns import Columns
from qtomo_jax.io.interpreter.fields import Fields
from qtomo_jax.io.interpreter.shots import Shots

_LEAST_SHOTS, _SHOWN_SHOTS, _MOST_PANELS = 10, 400, 4
_STRAYS = Doubt(
    "Some settings' shots lie off the line between the calibration's clouds, so the fit is biased. "
    "A stale calibration, another unit or a third level would do that."
)
_NEEDED = (
    "these are the voltages of single shots, and telling their outcomes apart needs calibration "
    "shots of each qubit in 0 and in 1. Label these cal0 and cal1 (cal00, cal11, …) among the "
    "settings, or give a file of them with --readout"
)


class _Moments(NamedTuple):
    """For each group and qubit, the sum of vvᵀ over its shots, where v = (1, I, Q)."""

    columns: Columns
    sums: Float[np.ndarray, "groups qubits size size"]


def classified(
    shots: Shots, calibration: Shots | None, qubits: int
) -> tuple[Fields, Fields | None, list[dict[str, Any]]]:
    """The counts of both, and some of the calibration's shots for a picture."""
    own = _moments(shots, qubits)
    if calibration is not None:
        shots.check_like(calibration)
    known = own if calibration is None else _moments(calibration, qubits)
    bits = prepared_bits(known.columns, qubits, is_whole=calibration is not None)
    is_calibration = bits.min(1) >= 0
    if own.sums.shape[1:] != known.sums.shape[1:]:
        raise InputError("the calibration has other signals than the data")
    titles = set.intersection(
        *({x.shown for x in y.columns.each(None, "dataset", "qubit")} for y in (own, known))
    )
    lines: dict[tuple, np.ndarray] = {}
    centres: dict[tuple, list[np.ndarray]] = {}

    def thresholds(moments: _Moments) -> Float[np.ndarray, "groups qubits size"]:
        keys = keys_of(moments.columns, titles)
        for key in set(keys) - set(lines):
            rows = matching(known.columns, dict(key), bits)
            found = [_discriminant(known.sums[rows, i], bits[rows, i]) for i in range(qubits)]
            lines[key], centres[key] = np.array([x for x, _ in found]), [x for _, x in found]
        return np.array([lines[key] for key in keys])

    weights, keys = thresholds(known), keys_of(known.columns, titles)
    _check_single(own, thresholds(own), known, weights, bits)
    shown = list(dict.fromkeys(x for x, y in zip(keys, is_calibration, strict=True) if y))
    panels = [(key, qubit) for key in shown for qubit in range(qubits)][:_MOST_PANELS]
    points: dict[tuple, list] = {(panel, bit): [] for panel in panels for bit in (0, 1)}

    def classifier(weights: np.ndarray, is_known: bool) -> Any:
        def classify(groups: np.ndarray, values: list[np.ndarray]) -> list[np.ndarray]:
            each = _by_qubit(values, qubits)
            for ((key, qubit), bit), found in points.items() if is_known else ():
                if len(found) < _SHOWN_SHOTS:
                    is_wanted = np.array([x == key for x in keys]) & (bits[:, qubit] == bit)
                    rows = np.flatnonzero(is_wanted[groups])[: _SHOWN_SHOTS - len(found)]
                    found += np.stack([x[rows] for x in each[qubit]], 1).astype(float).tolist()
            return [
                (
                    sum(weights[:, i, j][groups] * x for j, x in enumerate(own, 1))
                    > -weights[:, i, 0][groups]
                ).astype(np.int8)
                for i, own in enumerate(each)
            ]

        return classify

    counts = shots.counted(classifier(thresholds(own), calibration is None))
    for key, sums in zip(keys_of(own.columns, titles), own.sums, strict=True):
        if _STRAYS not in counts.notes and any(map(_strays, sums, centres[key])):
            counts.notes.append(_STRAYS)
    counts.notes.append(
        "Each shot was classified by the linear discriminant of the calibration's two clouds."
    )
    others = calibration and calibration.counted(classifier(weights, True))
    clouds = [
        {
            "title": " ".join([*(str(x) for _, x in key), *[f"qubit {qubit}"] * (qubits > 1)]),
            "shots": [points[(key, qubit), bit] for bit in (0, 1)],
            "threshold": lines[key][qubit].tolist(),
        }
        for key, qubit in panels
    ]
    return counts, others, clouds


def _by_qubit(values: list[np.ndarray], qubits: int) -> list[list[np.ndarray]]:
    if len(values) not in (qubits, 2 * qubits) or any(x.dtype.kind not in "iuf" for x in values):
        raise InputError(
            f"expected a signal, or an I and a Q, for each of {qubits} qubits; got {len(values)}. "
            "Name them in order with --column signal=NAME"
        )
    size = len(values) // qubits
    return [values[i * size : (i + 1) * size] for i in range(qubits)]


def _moments(shots: Shots, qubits: int) -> _Moments:
    sums = np.zeros((0, qubits, 1, 1))
    for groups, values in shots.blocks():
        each = [
            [np.ones(len(groups)), *(y.astype(float) for y in x)] for x in _by_qubit(values, qubits)
        ]
        block = np.zeros((len(shots.groups), qubits, size := len(each[0]), size))
        for qubit, (i, j) in (
            (x, y) for x in range(qubits) for y in zip(*np.triu_indices(size), strict=True)
        ):
            block[:, qubit, i, j] = block[:, qubit, j, i] = np.bincount(
                groups, each[qubit][i] * each[qubit][j], len(block)
            )
        block[: len(sums)] += sums
        sums = block
    if not len(sums) or not np.isfinite(sums).all():
        raise InputError("there are no shots, or some are not finite")
    rows = shots.as_rows(slice(None))
    if not rows.all:
        raise InputError(_NEEDED)
    return _Moments(
        Columns.of_rows(rows),
        np.pad(sums, [(0, len(shots.groups) - len(sums)), *[(0, 0)] * 3]),
    )


def _discriminant(sums: np.ndarray, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights w of (1, I, Q), such that w·v is −1 and +1 at the clouds' centres; and those."""
    clouds = np.array([sums[bits == bit].sum(0) for bit in (0, 1)])
    if (shots := clouds[:, 0, 0]).min() < _LEAST_SHOTS:
        raise InputError(
            _NEEDED
            if not shots.min()
            else f"the calibration has too few shots, or only averages: {_NEEDED}"
        )
    centres = clouds[:, 0, 1:] / shots[:, None]
    scatter = (
        clouds[:, 1:, 1:] / shots[:, None, None] - centres[:, :, None] * centres[:, None]
    ).sum(0)
    step = centres[1] - centres[0]
    if not step.any():
        raise InputError("the calibration's two clouds lie in the same place")
    direction = np.linalg.solve(
        scatter + 1e-9 * (step @ step + scatter.trace()) * np.eye(len(step)), step
    )
    direction *= 2 / (direction @ step)
    return np.concatenate([[-direction @ centres.mean(0)], direction]), centres


def _strays(sums: np.ndarray, centres: np.ndarray) -> bool:
    """Whether a group's mean lies off the line between the centres, where any mixture's is."""
    if (shots := sums[0, 0]) < _LEAST_SHOTS:
        return False
    mean, step = sums[0, 1:] / shots, centres[1] - centres[0]
    nearest = centres[0] + step * np.clip((mean - centres[0]) @ step / (step @ step), -0.2, 1.2)
    error = np.sqrt(max(sums[1:, 1:].trace() / shots - mean @ mean, 0) / shots)
    return bool(np.linalg.norm(mean - nearest) > 0.15 * np.linalg.norm(step) + 6 * error)


def _check_single(
    own: _Moments, weights: np.ndarray, known: _Moments, known_weights: np.ndarray, bits: np.ndarray
) -> None:
    """Single shots lie in one cloud or the other, and averages lie between them."""

    def projected(sums: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shots = sums[..., 0, 0].clip(1)
        mean = np.einsum("gqi,gqi->gq", sums[..., 0], weights) / shots
        return mean, np.einsum("gqi,gqij,gqj->gq", weights, sums, weights) / shots - mean**2

    mean, variance = projected(own.sums, weights)
    noise = np.median(projected(known.sums, known_weights)[1][(bits >= 0).all(1)], 0)
    expected = noise + (1 - mean**2).clip(0)
    if (
        is_narrow := (variance < 0.5 * expected) & (expected > 2 * noise) & (abs(mean) < 0.6)
    ).any() and is_narrow.sum() > 0.5 * (abs(mean) < 0.6).sum():
        raise InputError(
            "these signals lie between the calibration's clouds, so they are averages and not "
            "single "
            "shots. Turn them into each outcome's share, and give those"
        )
