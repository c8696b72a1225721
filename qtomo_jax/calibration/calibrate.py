"""`calibrate`: the parameters of a measurement, fitted together with any unknown states."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from qtomo_jax.calibration.profile import Profile
from qtomo_jax.calibration.result import Calibration
from qtomo_jax.errors import InputError, warn
from qtomo_jax.limits import check_entries, check_rank
from qtomo_jax.measurements.base import Measurement, born_rule, check_of_states, counting
from qtomo_jax.model.data import Data, replace
from qtomo_jax.noise.base import NoiseModel
from qtomo_jax.noise.choice import MODELS, Undecided, settled
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.packed import generic, unpack
from qtomo_jax.parametric.fit import Layout, ModelFit, keeps_counts, tables_of, warn_of
from qtomo_jax.parametric.scoring import most_likely
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.runtime.tracing import Traced, trace
from qtomo_jax.states.convert import State, measurable, single

_REMEDY = "Known probes, a limit on the rank or one parameter fewer may settle it"


def calibrate(
    build: Callable[[PyTree], Measurement],
    guess: PyTree,
    counts: ArrayLike | list | Data,
    probes: State | list[State | None] | None = None,
    *,
    rank: int | None = None,
    exposure: ArrayLike | list | None = None,
    background: ArrayLike | list | None = None,
    likelihood: str | None = None,
) -> Calibration:
    """Fit the free parameters of a measurement by maximum likelihood, with any unknown states.

    The search is local, so start near the truth. It works under `jit`, `vmap` and `grad`. Outside
    them, a `FitWarning` names any direction that the counts cannot fix, and any misfit.

    Args:
        build: A differentiable function from the parameters to a measurement of states.
        guess: The first parameters: a number, an array, or a dictionary or other pytree of them.
        counts: Shape (states, settings, outcomes), with one table for each state that was measured.
            Frequencies will do, and their errors then come from their scatter about the fit. `Data`
            will do too: its counts, exposure and background are used, and its measurement is not.
        probes: The states, of shape (states, d, d); or a list, with None for each that is unknown.
            By default all are unknown.
        rank: A limit on the rank of the unknown states. Knowing that they are pure fixes more.
        exposure: As in `Data`.
        background: As in `Data`.
        likelihood: As in `Data`. If the parameters change what a setting loses, as an efficiency
            does, the counts are Poisson, with one unknown rate for each state.

    Returns:
        A `Calibration`, with the `parameters`, their `errors` and the calibrated `measurement`.

    >>> import qtomo_jax as qtomo
    >>> def detector(error):
    ...     confusion = jnp.array([[1 - error, error], [error, 1 - error]])
    ...     return qtomo.measurements.with_readout(qtomo.measurements.pauli(1, ["Z"]), confusion)
    >>> found = calibrate(detector, 0.1, [[[960, 40]], [[40, 960]]], probes=[[1, 0], [0, 1]])
    >>> round(float(found.parameters), 4), round(float(found.errors), 4)
    (0.04, 0.0044)
    """
    if not callable(build):
        raise InputError(f"build: expected a function that returns a measurement, got {build!r}")
    layout, start = Layout.of(guess)
    nominal = counting(build(layout.tree(start)), "what build returns")
    check_of_states(nominal, "calibrate")
    example = jax.ShapeDtypeStruct(start.shape, jnp.result_type(float))
    traced = trace("build", lambda place: build(layout.tree(place)), example)
    if isinstance(counts, Data):
        _, exposure, background = tables_of(counts, exposure, background, likelihood)
        counts, likelihood = counts.counts, "poisson" if counts.likelihood == "poisson" else None
    data = _checked_data(nominal, counts, exposure, background, likelihood)
    check_entries("the counts' gradients", data.counts.size, nominal.dim**2 + len(start))
    rank = None if rank is None else check_rank(rank, nominal.dim)
    noise = data.noise if likelihood else _noise(data, traced, start)
    tables = jax.tree.map(
        lambda x: namespace(x).broadcast_to(x, data.counts.shape), tables_of(data)
    )
    known = _known(probes, len(data.counts), nominal.dim)
    found = most_likely(Profile(tables, noise, traced, start, *known, rank))
    warn_of(found, layout.names, _REMEDY)
    fit = ModelFit(found, layout, noise)
    figures = fit.deviance, fit.degrees_of_freedom, fit.widening
    if is_traced(fit):
        undetermined, measurement = (), traced(found.place)
    else:
        undetermined, figures = fit.undetermined, [x.item() for x in figures]
        try:
            measurement = build(fit.parameters)
        except InputError as error:
            hope = "; others along the open direction may not" * bool(undetermined)
            warn(f"the parameters that were found lie outside their range{hope} ({error})")
            measurement = _measurement_at(traced, found.place)
    states = namespace(found).asarray(found.nuisance.matrices)
    head = fit.parameters, fit.errors, fit.names, fit.covariance, undetermined, measurement, states
    return Calibration(*head, *figures, fit.status, noise.name)  # pyright: ignore[reportCallIssue]


@compiled
def _measurement_at(build: Traced, place: Numeric) -> Measurement:
    """In compiled code, where a value outside a parameter's range raises no error."""
    return build(place)


def _noise(data: Data, build: Traced, start: Numeric) -> NoiseModel:
    """Poisson, too, if the parameters change what a setting loses."""
    if data.likelihood == "poisson":
        return MODELS["poisson"]
    return settled(Undecided(keeps_counts(jax.tree_util.Partial(_of_probe, build), start)))


def _of_probe(build: Traced, place: Array) -> Array:
    measurement = build(place)
    probe = np.eye(measurement.dim) + unpack(generic(measurement.dim)) / 8 / measurement.dim
    return born_rule(measurement, probe / np.trace(probe).real)


def _checked_data(measurement: Measurement, counts: Any, *options: Any) -> Data:
    exposure, background, likelihood = options
    data = Data(
        measurement, counts, exposure=exposure, background=background, likelihood=likelihood
    )
    data = data if data.batch_shape else replace(data, counts=data.counts[None])
    if len(data.batch_shape) > 1:
        raise InputError(f"counts: expected (states, settings, outcomes), got {data.counts.shape}")
    data.noise.check_counts(data.counts)
    if not is_traced(data.counts) and not (is_measured := np.any(data.counts, (1, 2))).all():
        raise InputError(f"counts: those of state {is_measured.argmin()} are all zero")
    return data


def _known(probes: Any, count: int, dim: int) -> tuple[Numeric, tuple[int, ...]]:
    """A matrix for every state, and the places of those that are unknown."""
    listed = [None] * count if probes is None else probes
    if not isinstance(listed, list | tuple):
        listed = list(measurable(listed, dim, "probes", positive=True).reshape(-1, dim, dim))
    if len(listed) != count:
        raise InputError(f"probes: expected one for each of {count} tables, got {len(listed)}")
    states = [np.eye(dim) / dim if x is None else x for x in listed]
    matrices = [single(measurable(x, dim, "probes", positive=True), "probes") for x in states]
    unknown = tuple(i for i, x in enumerate(listed) if x is None)
    return namespace(matrices).stack(matrices) + 0j, unknown
