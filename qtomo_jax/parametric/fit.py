"""`fit_model`: check the input, find the most likely parameters, and say what they leave open."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from qtomo_jax.errors import InputError, one_of, warn
from qtomo_jax.estimators.misfit import SIGNIFICANCE
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import NORMALISATION_TOLERANCE
from qtomo_jax.model.data import Data, check_data, per_count, warn_of_doubts
from qtomo_jax.model.status import Code, Status, is_void
from qtomo_jax.noise.base import NAMES, NoiseModel
from qtomo_jax.noise.choice import MODELS, Undecided, settled
from qtomo_jax.numerics.arrays import Module, Numeric, numeric
from qtomo_jax.numerics.formatting import degrees_text, in_any_unit
from qtomo_jax.parametric.likelihood import Likelihood, Place, Tables
from qtomo_jax.parametric.scoring import Found, most_likely
from qtomo_jax.runtime.placement import follows_placement
from qtomo_jax.runtime.precision import epsilon, full_precision
from qtomo_jax.runtime.programs import compiled_briefly
from qtomo_jax.runtime.staging import is_traced, namespace, on_host
from qtomo_jax.runtime.tracing import Traced, trace

_LEAST_WEIGHT = 1e-3  # of a parameter in an undetermined direction


@follows_placement
def fit_model(
    model: Callable[[PyTree], ArrayLike],
    guess: PyTree,
    counts: ArrayLike | list | Data,
    *,
    exposure: ArrayLike | list | None = None,
    background: ArrayLike | list | None = None,
    likelihood: str | None = None,
) -> ModelFit:
    """Fit the parameters of any differentiable model to counts, by maximum likelihood.

    The search is local, so start near the truth. It works under `jit`, `vmap` and `grad`. Outside
    them, a `FitWarning` names any direction that the counts cannot fix, and any misfit.

    Args:
        model: From the parameters to probabilities of shape (settings, outcomes), in code that JAX
            can trace.
        guess: The first parameters: a number, an array, or a dictionary or other pytree of them.
        counts: Shape (..., settings, outcomes), with one fit for each member of the batch. `Data`
            will do, and brings its own noise model, exposure and background.
        exposure: As in `Data`.
        background: As in `Data`.
        likelihood: "multinomial" or "poisson". By default the counts are multinomial if each
            setting's probabilities sum to one, and otherwise Poisson with one unknown rate.

    Returns:
        A `ModelFit`, with the `parameters`, their `errors`, the `deviance` and a `status`.

    >>> def rabi(parameters):
    ...     excited = jnp.sin(parameters["frequency"] * jnp.arange(1, 4) / 2) ** 2
    ...     return jnp.stack([1 - excited, excited], -1)
    >>> found = fit_model(rabi, {"frequency": 0.7}, [[848, 152], [485, 515], [131, 869]])
    >>> round(float(found.parameters["frequency"]), 3), round(float(found.errors["frequency"]), 3)
    (0.8, 0.008)
    """
    if not callable(model):
        raise InputError(f"model: expected a function that returns probabilities, got {model!r}")
    layout, start = Layout.of(guess)
    example = jax.ShapeDtypeStruct(start.shape, jnp.result_type(float))
    traced = trace("model", lambda place: _table(model(layout.tree(place))), example)
    shape = traced.operations.jaxpr.outvars[0].aval.shape  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(counts, Data):
        tables, noise = tables_of(counts, exposure, background, likelihood), settled(counts.noise)
    else:
        tables = _tables(counts, shape, exposure, background)
        noise = _noise(traced, start, tables, likelihood)
    if tables.counts.shape[-2:] != shape or not tables.counts.size:
        raise InputError(
            f"counts: expected shape (..., {shape[0]}, {shape[1]}), as the model's probabilities "
            f"have for (settings, outcomes); got {tables.counts.shape}"
        )
    noise.check_counts(tables.counts)
    check_entries("the counts' gradients", *shape, len(start))
    batch = tables.counts.shape[:-2]
    tables = jax.tree.map(lambda x: namespace(x).broadcast_to(x, tables.counts.shape), tables)
    found = most_likely(_Users(tables, noise, traced, start), batch)
    warn_of(
        found,
        layout.names,
        "Hold one parameter fixed, measure other settings, or try another guess",
    )
    return ModelFit(found, layout, noise)


class _Users(Likelihood):
    model: Traced
    guess: Place

    def start(self) -> Place:
        return self.guess

    def probabilities(self, place: Place, nuisance: Any) -> Array:
        return self.model(place)


class Layout(NamedTuple):
    """How a pytree of parameters lies in one vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, guess: Any) -> tuple[Layout, Numeric]:
        def is_array(part: Any) -> bool:
            return isinstance(part, list) and all(np.isscalar(x) or is_array(x) for x in part)

        arrays = jax.tree.map(lambda x: numeric("guess", x, real=True), guess, is_leaf=is_array)
        (leaves, structure), names = jax.tree.flatten_with_path(arrays), []
        for path, leaf in leaves:
            stem = jax.tree_util.keystr(path, simple=True, separator=".") or "parameter"
            names += [stem + str(list(index)) * bool(index) for index in np.ndindex(leaf.shape)]
        if not names:
            raise InputError("guess: expected at least one parameter")
        flat = namespace(arrays).concatenate([x.ravel() for _, x in leaves]).astype(float)
        return cls(structure, tuple(x.shape for _, x in leaves), tuple(names)), flat

    def tree(self, flat: Numeric) -> PyTree:
        """Any batch axes of the vector lead on every leaf."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        leaves = [flat[..., a:b].reshape(flat.shape[:-1] + shape) for a, b, shape in parts]
        return self.structure.unflatten(leaves)


def _table(probabilities: Any) -> Array:
    try:
        table = jnp.asarray(probabilities) * 1.0
    except (TypeError, ValueError):
        raise InputError(
            f"model: expected it to return probabilities, got {type(probabilities).__name__}"
        ) from None
    if table.ndim != 2 or table.dtype.kind == "c":
        raise InputError(
            "model: expected it to return real probabilities of shape (settings, outcomes), such "
            f"as jnp.stack([1 - p, p], -1); got {table.dtype} of shape {table.shape}"
        )
    return table


def tables_of(data: Data, *others: Any) -> Tables:
    """Of `Data`, beside which the caller must have given none of its own arguments."""
    if any(x is not None for x in others):
        raise InputError("counts: Data has its own exposure, background and likelihood")
    check_data(data)
    warn_of_doubts(data)
    return Tables(data.counts, data.exposure, data.background)


def _tables(counts: Any, shape: tuple[int, int], exposure: Any, background: Any) -> Tables:
    table = numeric("counts", counts, real=True).astype(float)
    if shape[1] == 1 and table.shape[-2:] != shape:
        table = table[..., None]
    if table.shape[-2:] != shape:
        return Tables(table)
    exposure = per_count("exposure", exposure, table.shape)
    if exposure is not None and not is_traced(table, exposure) and (table * (exposure == 0)).any():
        raise InputError("counts: some are not zero where the exposure is 0")
    return Tables(table, exposure, per_count("background", background, table.shape))


def _noise(model: Traced, start: Place, tables: Tables, likelihood: str | None) -> NoiseModel:
    if likelihood is not None and one_of("likelihood", likelihood, NAMES[:2]) == "poisson":
        return MODELS["poisson"]
    is_normalised = keeps_counts(model, start)
    if (exposure := tables.exposure) is not None:
        is_normalised = is_normalised & (exposure == exposure[..., :1]).all()
    noise = settled(Undecided(is_normalised))
    if likelihood is not None and noise.name == "poisson":
        raise InputError(
            "likelihood: multinomial counts need probabilities that sum to one in each setting, "
            "whatever the parameters, and outcomes that share one exposure"
        )
    return noise


@compiled_briefly
def keeps_counts(model: Callable[[Place], Array], place: Place) -> Bool[Array, ""]:
    """Whether each setting's probabilities sum to one, and the parameters do not move that sum."""
    model, place = jax.lax.stop_gradient((model, jnp.asarray(place, float)))
    jacobian = jax.jacfwd(model)(place)
    moves = abs(jacobian.sum(1)) > epsilon() ** 0.5 * abs(jacobian).max((0, 1))
    return ~moves.any() & ~(abs(model(place).sum(1) - 1) > NORMALISATION_TOLERANCE).any()


class ModelFit(Module):
    """The most likely parameters of a model, as `fit_model` returns them. It is a pytree.

    Each array leads with the batch's axes, and `found[i]` is the fit of one member.

    Attributes:
        parameters: In the structure of the first guess.
        errors: One standard deviation of each, in that structure. It is infinite for a parameter
            that takes part in an undetermined direction.
        covariance: Within the directions that the counts determine.
        names: Of the numbers, in the order of `covariance`.
        deviance: Twice the log-likelihood that a perfect fit would gain.
        degrees_of_freedom: About the deviance that shot noise gives.
        p_value: The chance that shot noise alone gives so large a deviance.
        widening: The factor that the errors have been given for the observed scatter. It is one,
            unless the p-value is below 1% or the counts are frequencies.
        status: "converged", "not unique" if a direction is undetermined, "step limit", "no data"
            or "invalid".

    >>> found = fit_model(lambda p: jnp.array([[1 - p, p]]), 0.5, [[[90, 10]], [[60, 40]]])
    >>> [round(float(x), 3) for x in (found.parameters[1], found[1].errors)]
    [0.4, 0.049]
    """

    parameters: PyTree
    errors: PyTree
    covariance: Float[Array, "*batch n n"]
    names: tuple[str, ...] = eqx.field(static=True)
    deviance: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    widening: Float[Array, "*batch"]
    status: Status
    _open: tuple[Array, Array]
    _noise: Int[Array, "*batch"]

    def __init__(self, _found: Found, _layout: Layout, _noise: NoiseModel) -> None:
        found, batch = on_host(_found), _found.freedom.shape
        xp = namespace(found)
        is_open = abs(found.open_axes).max(-2) > _LEAST_WEIGHT
        covariance = full_precision(xp.matmul)(found.deviations.swapaxes(-1, -2), found.deviations)
        variances = xp.where(is_open, 1, covariance.diagonal(0, -2, -1))
        self.parameters = _layout.tree(
            xp.where(is_void(found.status)[..., None], np.nan, found.place)
        )
        self.errors = _layout.tree(xp.where(is_open, np.inf, variances**0.5))
        self.covariance, self.names = covariance, _layout.names
        self.deviance = found.deviances.reshape(*batch, -1).sum(-1)
        self.degrees_of_freedom, self.p_value = found.freedom, found.p_value
        self.widening, self.status = found.widening, _found.status
        self._open = found.open_axes, found.scales
        self._noise = xp.broadcast_to(on_host(_noise.code()), batch)

    @property
    def likelihood(self) -> str:
        """The name of the noise model."""
        return " or ".join(NAMES[x] for x in np.unique(self._noise))

    @property
    def undetermined(self) -> tuple[dict[str, float], ...]:
        """Each direction that the counts cannot fix, as the weight of each name.

        Along these the parameters keep about their first values.
        """
        if np.ndim(self.deviance):
            raise InputError("undetermined: this is a batch. Ask one member, as found[0]")
        axes, scales = on_host(self._open)
        return open_directions(axes, scales, self.names)

    def __getitem__(self, index: Any) -> ModelFit:
        if not np.ndim(self.deviance):
            raise InputError("this is one fit, not a batch")
        return jax.tree.map(lambda x: x[index], self)

    def __repr__(self) -> str:
        if is_traced(self):
            return "ModelFit(traced)"
        if batch := np.shape(self.deviance):
            return f"ModelFit(batch {batch}, {self.likelihood}): {self.status}"
        return parameters_text("ModelFit", self)


def parameters_text(title: str, fit: Any) -> str:
    values, errors = (
        np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])
        for tree in (fit.parameters, fit.errors)
    )
    width = max(map(len, fit.names))
    lines = [
        f"{title} ({MODELS[fit.likelihood].title}): {fit.status}; deviance "
        f"{float(fit.deviance):.4g} on {degrees_text(int(fit.degrees_of_freedom))}"
    ]
    for name, value, error in zip(fit.names, values, errors, strict=True):
        text = in_any_unit(value, error) + " (undetermined)" * bool(np.isinf(error))
        lines.append(f"{name:<{width}}  {text}")
    lines += [f"The counts cannot fix {_direction_text(x)}." for x in fit.undetermined]
    return "\n".join(lines)


def open_directions(
    axes: np.ndarray, scales: np.ndarray, names: tuple[str, ...]
) -> tuple[dict[str, float], ...]:
    """In the parameters' own units, and in reduced row echelon form, so that each is short."""
    rows = axes[axes.any(-1)].astype(float)
    for index in range(len(rows)):
        sizes = abs(rows[index])
        pivot = np.argmax(sizes > 0.5 * sizes.max())
        rows[index] /= rows[index, pivot]
        others = np.arange(len(rows)) != index
        rows[others] -= np.outer(rows[others, pivot], rows[index])
    directions = np.where(abs(rows) > _LEAST_WEIGHT, rows, 0) / scales
    return tuple(
        {names[i]: float(x[i] / x[np.flatnonzero(x)[0]]) for i in np.flatnonzero(x)}
        for x in directions
    )


def _direction_text(weights: dict[str, float]) -> str:
    if len(weights) == 1:
        return next(iter(weights))
    moves = [f"{name} by {weight:.3g}" for name, weight in weights.items()]
    return f"a joint change of {', '.join(moves[:-1])} and {moves[-1]}"


def warn_of(found: Found, names: tuple[str, ...], remedy: str) -> None:
    """Warn of each kind of trouble once, as the first member that has it shows it."""
    if is_traced(found):
        return
    size, depth = found.freedom.size, found.freedom.ndim
    each: Any = jax.tree.map(lambda x: x.reshape(size, *x.shape[depth:]), on_host(found))
    code = each.status.code
    if (code == Code.NO_DATA).all():
        raise InputError("counts: all are zero, so there is no data to fit")
    if is_void(each.status).all():
        raise InputError("guess: the likelihood or its gradient is not finite there")

    def unfixed(i: int) -> str:
        directions = open_directions(each.open_axes[i], each.scales[i], names)
        return f"the counts cannot fix {'; nor '.join(map(_direction_text, directions))}. {remedy}"

    is_lost = is_void(each.status)
    troubles: list[tuple[np.ndarray, Callable[[int], str]]] = [
        (each.open_axes.any((1, 2)), unfixed),
        (
            each.strays > 0,
            lambda i: (
                f"the model forbids {each.strays[i]} of the outcomes that were seen, and such "
                "leaks bias its parameters. Give it one for the leak, as with_efficiency does, or "
                "a background"
            ),
        ),
        (
            code == Code.STEP_LIMIT,
            lambda _: "the search for the parameters stopped short; try another guess",
        ),
        (
            np.isnan(each.widening),
            lambda _: (
                "these frequencies leave no scatter to judge errors by; multiply them by the shots"
            ),
        ),
        (
            each.p_value < SIGNIFICANCE / size,
            lambda i: (
                f"shot noise cannot explain these counts, which scatter {each.widening[i]:.3g} "
                "times as much. The errors are widened to match, and do not cover what the model "
                "leaves out. If the guess was far off, try another"
            ),
        ),
    ]
    troubles = [(suits & ~is_lost, text) for suits, text in troubles]
    for suits, text in [*troubles, (is_lost, lambda _: "there are no counts, or no finite fit")]:
        if len(members := np.flatnonzero(suits)):
            which = f"in {len(members):,} of {size:,} fits, first in number {members[0]}: "
            warn(which * bool(depth) + text(members[0]))


def verdicts(
    fit: Any, misfit: str, causes: str, undetermined: str, *others: tuple[Numeric, str]
) -> list[str]:
    """The warnings of one of our own models, in its words. `others` say which fits they suit."""
    p_value, widening, code = on_host((fit.p_value, fit.widening, fit.status.code))
    widened = (
        f"{misfit}: they scatter {np.nan_to_num(widening).max():.3g} times as much as shot noise, "
        f"and the errors are widened to match. {causes}"
    )
    troubles = [
        (p_value < SIGNIFICANCE / code.size, widened),
        (
            code == Code.NOT_UNIQUE,
            f"{undetermined}. This fit is one of many, and has no error bars",
        ),
        (code == Code.STEP_LIMIT, "The fit did not converge"),
        (is_void(fit.status), "There are no counts, or they have no finite fit"),
        *others,
    ]
    return [
        text + f" (in {np.sum(suits):,} of {code.size:,} fits)" * (code.size > 1)
        for suits, text in troubles
        if np.any(suits)
    ]
