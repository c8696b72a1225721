"""The most likely parameters, by damped steps of Fisher's scoring, and their errors."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import gammaln, xlogy

from qtomo_jax.errors import InputError
from qtomo_jax.estimators.misfit import SIGNIFICANCE
from qtomo_jax.model.data import hold_frequencies
from qtomo_jax.model.status import Code, Status, worst
from qtomo_jax.numerics.arrays import Numeric, Scalar, or_one
from qtomo_jax.numerics.derivatives import root_of
from qtomo_jax.numerics.hermitian import solve_at_maximum
from qtomo_jax.numerics.linalg import eigh, whitener
from qtomo_jax.parametric.likelihood import Likelihood, Place, Tables, Trial
from qtomo_jax.runtime import batching
from qtomo_jax.runtime.iteration import Iteration, iterate
from qtomo_jax.runtime.jax_versions import enable_x64
from qtomo_jax.runtime.precision import epsilon, full_precision, is_single
from qtomo_jax.runtime.programs import compiled_part
from qtomo_jax.runtime.staging import is_staged

P = ParamSpec("P")
R = TypeVar("R")

_MOST_STEPS = 200  # of one stage
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e8
_BLOCK_ENTRIES = 2**20  # of the Jacobians of a block of a batch


class Found(NamedTuple):
    """One fit, with the parameters as a vector."""

    place: Place
    nuisance: Any
    deviations: Float[Array, "k n"]  # each row is an independent change by one error, or zero
    open_axes: Float[Array, "n n"]  # each row is zero, or an open direction in units of `scales`
    scales: Place
    unconstrained: Place  # one step further, with no barrier to hold it back
    deviances: Float[Array, "*batch settings"]
    expected: Float[Array, "*batch settings 2"]  # their means and variances under shot noise
    freedom: Int[Array, ""]
    p_value: Scalar
    widening: Scalar
    strays: Int[Array, ""]  # outcomes that were seen, though the model forbids them
    status: Status


def in_double_precision(function: Callable[P, R]) -> Callable[P, R]:
    """For a fit with a barrier, whose eigenvalues end far below single precision's rounding."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if not is_single():
            return function(*args, **kwargs)
        if is_staged():
            raise InputError(
                f"{function.__name__}: under jit, vmap or grad it needs double precision. Call "
                'jax.config.update("jax_enable_x64", True) first'
            )
        with enable_x64(True):
            found = function(*args, **kwargs)
        # JAX would warn of its own doubles at each later use.
        return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, found)

    return call


def most_likely(likelihood: Likelihood, batch: tuple[int, ...] = ()) -> Found:
    """The fit of each data set. `batch` is the leading shape of the likelihood's counts."""
    if not batch:
        return full_precision(_fit)(likelihood, is_staged())
    shape = likelihood.tables.counts.shape[len(batch) :]
    members = jax.tree.map(
        lambda x: batching.flatten_batch(x, batch, len(shape)), likelihood.tables
    )
    shared = _with_tables(likelihood, None), is_staged()
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), members)
    size = eqx.filter_eval_shape(lambda x: _with_tables(likelihood, x).start(), one).size
    entries = math.prod(shape)
    lanes, block = (
        batching.chunk_size(entries),
        batching.block_size(entries * size / _BLOCK_ENTRIES),
    )
    found = batching.map_batch(_fit_member, shared, members, lanes=lanes, block=block, label="Fits")
    return batching.restore_batch(found, batch)


def _with_tables(likelihood: Likelihood, tables: Tables | None) -> Likelihood:
    return eqx.tree_at(lambda x: x.tables, likelihood, tables, is_leaf=lambda x: x is None)


def _fit_member(shared: tuple[Likelihood, bool], tables: Tables) -> Found:
    return _fit(_with_tables(shared[0], tables), shared[1])


def _fit(likelihood: Likelihood, needs_derivatives: bool) -> Found:
    if not needs_derivatives:
        return _concluded(likelihood, *iterate(_Scoring(likelihood)))
    arrays, rest = eqx.partition(likelihood, eqx.is_array)
    likelihood = eqx.combine(arrays := jax.tree.map(jnp.asarray, arrays), rest)
    best, code = iterate(_Scoring(eqx.combine(jax.lax.stop_gradient(arrays), rest)))
    # In these coordinates the Hessian is about the identity, or zero along an open direction.
    axes = _spectrum(likelihood, best.curvature, best.scales)[0]
    offset = root_of(
        lambda x: likelihood.score(best.place + axes @ x, best.nuisance) @ axes,
        jnp.zeros_like(best.place),
        solve_at_maximum,
    )
    place = best.place + axes @ offset
    moved = best._replace(place=place, nuisance=likelihood.nuisance(place, best.nuisance))
    return _concluded(likelihood, moved, code)


class _State(NamedTuple):
    best: Trial
    damping: Scalar
    gain: Scalar  # that an undamped step promises
    stage: Int[Array, ""]
    steps: Int[Array, ""]
    is_settled: Bool[Array, ""]  # in this stage


class _Scoring(Iteration[tuple[Trial, Array]]):
    likelihood: Likelihood

    def init(self) -> _State:
        """Before the first stage, so that the model is compiled only in `step`."""
        place = jnp.asarray(self.likelihood.start(), float)
        zero, nuisance = jnp.zeros((), float), self.likelihood.nuisance(place, None)
        empty = Trial(place, nuisance, zero, 0 * place, jnp.eye(len(place)), 0 * place + 1, zero)
        counters = jnp.int32(-1), jnp.int32(0), jnp.bool(True)
        return _State(empty, zero + _FIRST_DAMPING, zero, *counters)

    def step(self, state: _State) -> _State:
        best, is_new, least = state.best, state.is_settled, epsilon() ** self.likelihood.resolution
        move = self.likelihood.shortened(best.place, _move(best, state.damping))
        move, stage = jnp.where(is_new, 0, move), state.stage + is_new
        trial = self.likelihood.at(best.place + move, best.nuisance, stage)
        promised = move @ (2 * best.score - best.curvature @ move)
        is_finite = jnp.isfinite(trial.objective + trial.curvature.sum())
        share = jnp.where(is_finite, (best.objective - trial.objective) / or_one(promised), -1)
        best = jax.tree.map(functools.partial(jnp.where, is_new | (share > 0)), trial, best)
        factor = jnp.select([share > 0.5, share > 0.2, share > 0], [0.1, 1.0, 3.0], 10.0)
        damping = jnp.maximum(factor * state.damping, jnp.where(share > 0.2, least, 1e3 * least))
        damping = jnp.where(is_new, jnp.minimum(state.damping, _FIRST_DAMPING), damping)
        gain, steps = best.score @ _move(best, least), jnp.where(is_new, 0, state.steps + 1)
        is_going = (gain > best.negligible) & (damping < _MOST_DAMPING) & (steps < _MOST_STEPS)
        return _State(best, damping.astype(gain.dtype), gain, stage, steps, ~is_going)

    def done(self, state: _State) -> Bool[Array, ""]:
        return state.is_settled & (state.stage >= self.likelihood.last_stage())

    def share_done(self, state: _State) -> Scalar:
        return state.stage / (self.likelihood.last_stage() + 1)

    def result(self, state: _State) -> tuple[Trial, Array]:
        best = state.best
        # A search that stalls within a tenth of a deviation has found the maximum.
        near = 1e-2 * jnp.minimum(1, abs(best.objective) / self.likelihood.tables.counts.size)
        is_found = (state.gain <= near + best.negligible) & self.likelihood.has_found(best.nuisance)
        code = jnp.where(is_found, Code.CONVERGED.value, Code.STEP_LIMIT.value)
        return best, jnp.where(jnp.isfinite(best.objective + state.gain), code, Code.INVALID.value)


def _move(trial: Trial, damping: Numeric) -> Place:
    scaled = trial.curvature / jnp.outer(trial.scales, trial.scales)
    root = whitener(scaled + damping * jnp.eye(len(scaled))) / trial.scales
    return root.T @ (root @ trial.score)


def _spectrum(likelihood: Likelihood, information: Array, scales: Place) -> tuple[Array, Array]:
    """Columns along which the information is one or none; and the others, in units of `scales`."""
    scaled = jax.lax.stop_gradient(information / jnp.outer(scales, scales))
    values, axes = eigh(jnp.nan_to_num(scaled, posinf=0, neginf=0))
    is_seen = values > epsilon() ** likelihood.resolution
    return axes * is_seen / jnp.sqrt(or_one(values)) / scales[:, None], (axes * ~is_seen).T


@compiled_part
def _concluded(likelihood: Likelihood, best: Trial, code: Array) -> Found:
    noise, counts = likelihood.noise, likelihood.tables.counts
    means, residuals, rows, scales, absorbed = likelihood.linearised(best.place, best.nuisance)
    are_frequencies = hold_frequencies(likelihood.tables).any() & noise.counts_events  # pyright: ignore[reportArgumentType]
    is_ample = are_frequencies | (not noise.counts_events)
    weights = jnp.where(is_ample, 1, _weights(likelihood, means, rows / scales))
    before = jax.lax.stop_gradient(rows**2)
    scales *= jnp.sqrt(or_one(weights**2 @ before) / or_one(before.sum(0)))
    rows, residuals = weights[:, None] * rows, weights * residuals
    information = rows.T @ rows
    axes, open_axes = _spectrum(likelihood, information, scales)
    is_open = open_axes.any(-1)
    # The axes are constants, so this inverse is what carries the covariance's derivative.
    root = whitener(axes.T @ information @ axes + jnp.diag(is_open)) @ axes.T

    # Stray counts where the model allows none would otherwise turn its rounding into deviance.
    least = jax.lax.stop_gradient(jnp.minimum(epsilon() ** 0.5 * counts.max(), 1e-2))
    is_stray = (means < least) & (counts > least) & noise.counts_events
    deviances = noise.deviances(counts, jnp.where(is_stray, least, means)).sum(-1)
    possible = (noise.spreads(means) > 0) | (counts != 0)
    tables = possible.reshape(-1, *counts.shape[-2:])
    constraints = jax.vmap(lambda x: noise.constraints(x))(tables).sum()
    # A barrier holds some parameters back, and so leaves up to one degree of freedom for each.
    pull, seen = root @ (residuals @ rows), (~is_open).sum()
    held = jnp.minimum(pull @ pull, seen).round().astype(seen.dtype) * likelihood.has_barrier()
    freedom = (possible.sum() - constraints - absorbed - seen + held).clip(0)

    # One or two shots say nothing of their own scatter.
    is_tested = is_ample | (noise.known_trace() == 0) | (counts.sum(-1) > 2.5)
    is_measured = possible.any(-1)
    moments = (possible[..., None] * jnp.where(is_ample, _AMPLE, _moments(means))).sum(-2)
    expected = moments - _AMPLE * constraints * is_measured[..., None] / or_one(is_measured.sum())
    as_found = jax.lax.stop_gradient(deviances)[..., None] * np.array([1, 0], np.float32)
    expected = jnp.where(is_tested[..., None], expected, as_found)
    fitted = (absorbed + seen - held) * (is_tested & is_measured).sum() / or_one(is_measured.sum())
    tested = (is_tested[..., None] * expected).reshape(-1, 2).sum(0) - _AMPLE * fitted
    deviance, (mean, variance) = (is_tested * deviances).sum(), tested.clip(1)
    p_value = jnp.where((freedom > 0) & is_tested.any(), _tail(deviance, mean, variance), 1)
    is_scaled = are_frequencies | (p_value < SIGNIFICANCE)
    ratio = jnp.where(is_scaled, deviance / mean, 1)
    widening = jnp.where(are_frequencies & (freedom == 0), jnp.nan, ratio**0.5)
    others = likelihood.other_errors(best.place) * jax.lax.rsqrt(likelihood.variances(means))
    others = others.reshape(len(others), counts.size) * weights
    status = worst(
        (True, code),
        (is_open.sum() > likelihood.gauge_freedom(), Code.NOT_UNIQUE.value),
        (~counts.any(), Code.NO_DATA.value),
        ((counts < 0).any() & noise.counts_events, Code.INVALID.value),
    )
    return Found(
        best.place,
        best.nuisance,
        jnp.concatenate([widening * root, others @ rows @ root.T @ root]),
        open_axes,
        scales,
        best.place + pull @ root,
        deviances,
        expected,
        freedom,
        jnp.where(are_frequencies, jnp.nan, p_value),
        widening,
        is_stray.sum(),
        status,
    )


def _weights(likelihood: Likelihood, means: Array, rows: Array) -> Float[Array, " counts"]:
    """A count that is zero would seem to fix its mean exactly, if the fit can bring that to zero.

    So no count's variance is taken to be below its leverage, which is one if it alone has a say.
    """
    rows, ridge = jax.lax.stop_gradient(rows), epsilon() ** likelihood.resolution
    root = whitener(rows.T @ rows + ridge * jnp.eye(rows.shape[1]))
    leverages, variances = ((rows @ root.T) ** 2).sum(1), likelihood.variances(means).ravel()
    return jax.lax.stop_gradient(jnp.sqrt(variances / jnp.fmax(variances, leverages)))


def _tail(deviance: Numeric, mean: Numeric, variance: Numeric) -> Array:
    """Of the scaled χ² law with these moments, by the cube root of Wilson and Hilferty (1931)."""
    spread = variance / mean**2 / 9
    return jax.scipy.special.ndtr((1 - spread - jnp.cbrt(deviance / mean)) / spread**0.5)


_AMPLE = np.array([1, 2], np.float32)  # the mean and the variance of a large count's deviance


def _moments(means: Array) -> Float[Array, "*batch 2"]:
    """Those of a Poisson count's deviance, which are not those of χ² where it is small."""
    logs, table = _moments_table()
    place = (
        (jnp.log(jax.lax.stop_gradient(means).clip(1e-9)) - logs[0]) / (logs[1] - logs[0])
    ).clip(0, len(logs) - 1)
    below = place.astype(jnp.int32).clip(max=len(logs) - 2)
    table = jnp.asarray(table, means.dtype)
    return table[below] + (place - below)[..., None] * (table[below + 1] - table[below])


@functools.cache
def _moments_table() -> tuple[list[float], np.ndarray]:
    logs, counts = np.linspace(-14, 6, 161), np.arange(700.0)[:, None]
    means = np.exp(logs)
    chances = np.exp(counts * logs - means - gammaln(counts + 1))
    deviances = 2 * (xlogy(counts, counts / means) - counts + means)
    mean = (chances * deviances).sum(0)
    table = np.stack([mean, (chances * (deviances - mean) ** 2).sum(0)], -1)
    return logs.tolist(), np.concatenate([table[:-1], _AMPLE[None]])
