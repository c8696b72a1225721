"""`calibrate`: check the input, find the most likely parameters, and say what they leave open."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, PyTree
from scipy.special import chdtrc

from qtomo_jax.calibration.profile import (
    Profile,
    Spectrum,
    Trial,
    loses_counts,
    measurement_at,
    most_likely,
)
from qtomo_jax.calibration.result import Calibration, direction_text
from qtomo_jax.errors import InputError, warn
from qtomo_jax.estimators.misfit import SIGNIFICANCE
from qtomo_jax.limits import check_entries, check_rank
from qtomo_jax.measurements.base import Measurement, check_of_states, counting
from qtomo_jax.model.data import Data, are_frequencies, replace, warn_of_doubts
from qtomo_jax.model.status import Status
from qtomo_jax.numerics.arrays import numeric
from qtomo_jax.numerics.packed import generic, unpack
from qtomo_jax.runtime.staging import is_staged
from qtomo_jax.runtime.tracing import trace
from qtomo_jax.states.convert import State, measurable, single


def calibrate(
    build: Callable[[PyTree], Measurement],
    guess: PyTree,
    counts: ArrayLike | list,
    probes: State | list[State | None] | None = None,
    *,
    rank: int | None = None,
    exposure: ArrayLike | list | None = None,
    background: ArrayLike | list | None = None,
    likelihood: str | None = None,
) -> Calibration:
    """Fit the free parameters of a measurement by maximum likelihood, with any unknown states.

    The search is local, so start near the truth. It runs on the host, and not under `jit`. A
    `FitWarning` names any direction that the counts cannot fix, and any misfit.

    Args:
        build: A differentiable function from the parameters to a measurement of states.
        guess: The first parameters: a number, an array, or a dictionary or other pytree of them.
        counts: Shape (states, settings, outcomes), with one table for each state that was measured.
            Frequencies will do, and their errors then come from their scatter about the fit.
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
    if is_staged():
        raise InputError("calibrate: it runs on the host, so call it outside jit, vmap and grad")
    if not callable(build):
        raise InputError(f"build: expected a function that returns a measurement, got {build!r}")
    if isinstance(counts, Data):
        raise InputError("counts: pass data.counts, and any exposure and background by name")
    start, unravel, names = _flattened(guess)
    nominal = counting(build(unravel(start)), "what build returns")
    check_of_states(nominal, "calibrate")
    example = jax.ShapeDtypeStruct(start.shape, jnp.result_type(float))
    traced = trace("build", lambda place: build(unravel(place)), example)
    probe = np.eye(nominal.dim) + unpack(generic(nominal.dim))
    if likelihood is None and loses_counts(traced, start, probe):
        likelihood = "poisson"
    data = _checked_data(nominal, counts, exposure, background, likelihood)
    check_entries("the counts' gradients", data.counts.size, nominal.dim**2 + len(start))
    rank = None if rank is None else check_rank(rank, nominal.dim)
    profile = Profile(traced, data, *_known(probes, len(data.counts), nominal.dim), rank)
    first = profile.at(start)
    if not np.isfinite([first.deviance, *first.score, *first.scales]).all():
        raise InputError("guess: the likelihood or its gradient is not finite there")
    best, is_found = most_likely(profile, first)
    return _concluded(profile, best, is_found, build, unravel, names)


def _flattened(guess: Any) -> tuple[np.ndarray, Callable[[Any], Any], tuple[str, ...]]:
    def is_array(part: Any) -> bool:
        return isinstance(part, list) and all(np.isscalar(x) or is_array(x) for x in part)

    arrays = jax.tree.map(lambda x: numeric("guess", x, real=True), guess, is_leaf=is_array)
    names = []
    for path, leaf in jax.tree.flatten_with_path(arrays)[0]:
        stem = jax.tree_util.keystr(path, simple=True, separator=".") or "parameter"
        names += [stem + str(list(index)) * bool(index) for index in np.ndindex(leaf.shape)]
    if not names:
        raise InputError("guess: expected at least one parameter")
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), arrays))
    return np.asarray(flat, float), unravel, tuple(names)


def _checked_data(measurement: Measurement, counts: Any, *options: Any) -> Data:
    exposure, background, likelihood = options
    data = Data(
        measurement, counts, exposure=exposure, background=background, likelihood=likelihood
    )
    data = data if data.batch_shape else replace(data, counts=data.counts[None])
    if len(data.batch_shape) > 1:
        raise InputError(f"counts: expected (states, settings, outcomes), got {data.counts.shape}")
    data.noise.check_counts(data.counts)
    if not (is_measured := data.counts.any((1, 2))).all():
        raise InputError(f"counts: those of state {is_measured.argmin()} are all zero")
    warn_of_doubts(data)
    return replace(data, notes=())


def _known(probes: Any, count: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """A matrix for every state, and whether it is known."""
    listed = [None] * count if probes is None else probes
    if not isinstance(listed, list | tuple):
        listed = list(measurable(listed, dim, "probes", positive=True).reshape(-1, dim, dim))
    if len(listed) != count:
        raise InputError(f"probes: expected one for each of {count} tables, got {len(listed)}")
    states = [np.eye(dim) / dim if x is None else x for x in listed]
    matrices = [single(measurable(x, dim, "probes", positive=True), "probes") for x in states]
    return np.array(matrices, complex), np.array([x is not None for x in listed])


def _concluded(
    profile: Profile, best: Trial, is_found: bool, build: Any, unravel: Any, names: tuple[str, ...]
) -> Calibration:
    spectrum = Spectrum.of(best)
    directions, freedom = spectrum.open_directions(), max(best.freedom - len(spectrum.values), 0)
    undetermined = [{names[i]: float(x[i]) for i in np.flatnonzero(x)} for x in directions]
    widening = _widening(profile.data, best.deviance, freedom)
    covariance = widening**2 * spectrum.inverse()
    errors = np.where(np.any(directions, 0), np.inf, np.sqrt(np.diag(covariance)))
    if undetermined:
        warn(
            f"the counts cannot fix {'; nor '.join(map(direction_text, undetermined))}. Known "
            "probes, a limit on the rank or one parameter fewer may settle it"
        )
    if best.strays:
        warn(
            f"the model forbids {best.strays} of the outcomes that were seen, and such leaks bias "
            "its parameters. Give it one for the leak, as with_efficiency does, or a background"
        )
    if not is_found:
        warn("the search for the parameters stopped short; try another guess")
    try:
        measurement = build(unravel(best.place))
    except InputError as error:
        hope = "; others along the open direction may not" * bool(undetermined)
        warn(f"the parameters that were found lie outside their range{hope} ({error})")
        measurement = measurement_at(profile.build, best.place)
    status = "step limit" if not is_found else "not unique" if undetermined else "converged"
    return Calibration(
        unravel(best.place),
        unravel(errors),
        names,
        covariance,
        tuple(undetermined),
        measurement,
        best.states,
        best.deviance,
        freedom,
        widening,
        Status(status),
        profile.data.likelihood,
    )


def _widening(data: Data, deviance: float, freedom: int) -> float:
    """How many times more than shot noise the counts scatter, where shot noise is not the cause."""
    ratio = (deviance / freedom) ** 0.5 if freedom else np.nan
    if are_frequencies(data):
        if not freedom:
            warn(
                "these frequencies leave no scatter to judge errors by; multiply them by the shots"
            )
        return ratio
    if not freedom or chdtrc(freedom, deviance) > SIGNIFICANCE:
        return 1.0
    warn(
        f"shot noise cannot explain these counts, which scatter {ratio:.3g} times as much. The "
        "errors are widened to match, and do not cover what the model leaves out"
    )
    return ratio
