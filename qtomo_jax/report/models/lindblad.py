"""The summary of a Lindblad generator that was fitted to a scan."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from qtomo_jax.channels.budget import string_names
from qtomo_jax.errors import InputError, shortened
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.model.data import Data
from qtomo_jax.parametric import lindblad
from qtomo_jax.parametric.scoring import Found, most_likely
from qtomo_jax.report.models.fit import FitWithDraws, remarks_of
from qtomo_jax.report.options import Options
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import on_host

_CURVES, _CURVE_POINTS = 4, 300
_OF_GENERATOR = (
    "The inputs and the measurement are taken as exact, and no phase as turning by π or more "
    "between neighbouring times. H = Σ h·P, in radians for each unit of {}."
)


def summarise_scans(data: Data, name: str, options: Options) -> Iterator[Summary]:
    """One for each value of any other coordinates."""
    places = {x: y.ravel() for x, y in data.coordinates.items()}
    numeric = [x for x, y in places.items() if y.dtype.kind == "f" and np.ptp(y)]
    if isinstance(wish := options.lindblad, str):
        numeric = [x for x in numeric if x.lower().startswith(wish.lower().strip())]
        numeric = [x for x in numeric if x == wish] or numeric
    if len(numeric) != 1:
        swept = (
            f"{shortened(x)}{' (not numbers)' * (y.dtype.kind != 'f')}" for x, y in places.items()
        )
        raise InputError(
            "a Lindblad fit needs a scan whose delays are plain numbers, and what is swept here "
            f"is: {', '.join(swept) or 'nothing'}. Name the delay with --column delay=TITLE, or in "
            "Python with lindblad=TITLE"
        )
    times, groups = places.pop(title := numeric[0]), {}
    for number in range(len(times)):
        groups.setdefault(tuple(x[number].item() for x in places.values()), []).append(number)
    for key, numbers in groups.items():
        scan = data[np.unravel_index(numbers, data.batch_shape)]
        summary = _of_scan(scan, times[numbers], title, " ".join([name, *map(str, key)]), options)
        summary.coordinates = dict(zip(places, key, strict=True)) or None
        yield summary


def _of_scan(data: Data, times: np.ndarray, title: str, name: str, options: Options) -> Summary:
    scan = lindblad.scan_likelihood(data, times)[0]
    found = most_likely(scan)
    fit, whole = FitWithDraws.of(scan, found, options), on_host(lindblad.described(scan, found))
    vectors = np.linalg.eigh(scan.parts(fit.points[0])[1])[1][:, ::-1]

    def figures(points: np.ndarray) -> dict[str, Any]:
        """All are linear in the parameters."""
        (terms, matrices), values = scan.parts(points / times.max()), {}
        if scan.dim == 2:
            values["t1_rate"], values["t2_rate"] = lindblad.relaxation_rates(scan, points).T
        values |= {f"h_{x}": y for x, y in zip(string_names(scan.dim), terms.T, strict=True)}
        rates = ((x.conj() @ matrices @ x).real for x in vectors.T)
        return values | {f"rate_{i}": x for i, x in enumerate(rates, 1)}

    remarks = remarks_of(data)
    remarks["notes"].append(_OF_GENERATOR.format(title))
    remarks["warnings"] += [f"{x}." for x in lindblad.troubles(whole, times)]
    qubits = scan.dim // 2
    summary = fit.summary(
        name,
        "generator",
        qubits,
        figures(fit.points),
        input_dims=[2] * qubits,
        hamiltonian=whole.hamiltonian,
        jumps=whole.jumps,
        eigenvalues=whole.rates.tolist(),
        goodness=fit.goodness(),
        details={"scan": _curves(scan, fit.found, title)} if options.details else None,
        methods=fit.methods(
            f"We fitted a Lindblad generator to process tomography at {len(times)} delays"
        ),
        **remarks,
    )
    if summary.error_method:
        deviations = np.asarray(lindblad.physical_deviations(scan, found))
        for figure, changes in figures(deviations).items():
            summary.metrics[figure]["error"] = float(np.linalg.norm(changes))
        for i, ends in enumerate(_rate_intervals(scan, fit), 1):
            summary.metrics[f"rate_{i}"] |= {"interval": ends.tolist(), "bias": None}
    inverted = {x[:2]: _reciprocal(y) for x, y in summary.metrics.items() if x.endswith("_rate")}
    summary.metrics = inverted | summary.metrics
    return summary


def _rate_intervals(scan: lindblad.Scan, fit: FitWithDraws) -> Float[np.ndarray, "rates 2"]:
    """Noise pushes near eigenvalues apart, by at most its norm among them (Weyl's inequality)."""
    matrices = scan.parts(fit.points[1:] / scan.times.max())[1]
    rates, vectors = np.linalg.eigh(matrices[0])
    noise = vectors.conj().T @ (matrices[1:] - matrices[0]) @ vectors

    def reach(group: np.ndarray) -> float:
        norms = abs(np.linalg.eigvalsh(noise[:, group][..., group])).max(-1)
        return float(np.quantile(norms, fit.options.confidence))

    groups = np.cumsum(np.diff(rates, prepend=-np.inf) > 2 * reach(np.arange(len(rates))))
    reaches = np.array([reach(groups == x) for x in np.unique(groups)])[groups - 1]
    return (rates.clip(0)[:, None] + reaches[:, None] * [-1, 1]).clip(0)[::-1]


def _reciprocal(rate: dict[str, Any]) -> dict[str, Any]:
    """A time, from its rate. If the rate may be zero, its interval has no upper end."""
    value = 1 / rate["value"]
    if rate["error"] is None:
        return {"value": value, "error": None}
    ends = [1 / x if x else None for x in rate["interval"][::-1]]
    return {"value": value, "error": rate["error"] * value**2, "bias": None, "interval": ends}


@compiled
def _transfer_matrices(scan: lindblad.Scan, place: Any, times: Any) -> tuple[jax.Array, jax.Array]:
    return scan.inverted(), scan.transfer_matrices(place, times)


def _curves(scan: lindblad.Scan, found: Found, title: str) -> dict[str, Any]:
    """The entries of the transfer matrix that change most, and the misfit at each time."""
    times, strings = np.asarray(scan.times), ["I" * (scan.dim // 2), *string_names(scan.dim)]
    dense = np.linspace(0, times.max(), _CURVE_POINTS)
    measured, fitted = on_host(_transfer_matrices(scan, found.place, dense))
    order = np.argsort(-fitted.std(0) * np.tri(len(strings)), None)[:_CURVES]
    mean, variance = found.expected.reshape(len(times), -1, 2).sum(1).T
    excess = (found.deviances.reshape(len(times), -1).sum(1) - mean) / variance.clip(1) ** 0.5
    curves = {
        f"{strings[j]}→{strings[i]}": [
            measured[:, i, j].tolist(),
            fitted[:, i, j].round(5).tolist(),
        ]
        for i, j in zip(*np.unravel_index(order, fitted.shape[1:]), strict=True)
    }
    return {"title": title, "times": times.tolist(), "curves": curves, "excess": excess.tolist()}
