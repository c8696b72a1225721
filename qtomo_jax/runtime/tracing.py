"""A user's function as a value: the operations that it performs now, and the arrays that it uses.

A compiled program is found again by its static arguments. A Python function is a poor one: it stays
the same object when a variable that it reads changes, and a new `lambda` is a new object though it
does the same. So a user's function is traced at each call, and its trace stands in for it.
"""

import contextlib
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.sharding import NamedSharding, PartitionSpec, reshard

from qtomo_jax.errors import InputError
from qtomo_jax.runtime.jax_versions import NO_MESH
from qtomo_jax.runtime.precision import full_precision

_keys: weakref.WeakKeyDictionary[Jaxpr, tuple[Hashable, bool]] = weakref.WeakKeyDictionary()


class _Operations:
    """A trace, equal to every other that computes the same."""

    def __init__(self, jaxpr: Jaxpr, result: Any, rules: Hashable, origin: Any) -> None:
        self.jaxpr, self.structure, self._origin = jaxpr, jax.tree.structure(result), origin
        self.key = _jaxpr_key(jaxpr)[0], self.structure, rules
        self._hash = hash(self.key)
        shardings = (getattr(x.aval, "sharding", None) for x in jaxpr.constvars)
        meshes = [jax.sharding.get_abstract_mesh(), *(x.mesh for x in shardings if x is not None)]
        # The device mesh that was set while tracing, or else that of the arrays the function reads.
        self.mesh = next((x for x in meshes if not x.empty), None)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self.key == other.key

    def __deepcopy__(self, memo: Any) -> "_Operations":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """JAX cannot pickle a trace, so the function is pickled and traced again."""
        return _retraced, (*self._origin, _outline(self.jaxpr))


def _retraced(name: str, function: Any, shapes: list[Any], outline: str) -> _Operations:
    operations = trace(name, function, *(jax.ShapeDtypeStruct(*x) for x in shapes)).operations
    if _outline(operations.jaxpr) != outline:
        raise InputError(f"{name}: it no longer does what it did when this result was made")
    return operations


def _outline(jaxpr: Jaxpr) -> str:
    """How many arrays it closed over and which numbers it used, in a form that can be stored."""
    literals = [
        [np.asarray(x.val).tolist() for x in step.invars if isinstance(x, Literal)]
        for step in jaxpr.eqns
    ]
    return f"{len(jaxpr.constvars)} {[x for x in literals if x]}"


class Traced(eqx.Module):
    """A function of fixed shapes. What it closed over are its leaves, so they can change freely."""

    constants: list[Any]
    operations: _Operations = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        jaxpr = self.operations.jaxpr
        pairs = zip(jax.tree.leaves(arguments), jaxpr.invars, strict=True)
        inputs = [_as_declared(x, variable.aval) for x, variable in pairs]
        own, ambient = self.operations.mesh, jax.sharding.get_abstract_mesh()
        if own is None or ambient.empty or own == ambient:
            results = eval_jaxpr(jaxpr, self.constants, *inputs)
        else:
            with jax.sharding.use_abstract_mesh(own):
                results = eval_jaxpr(jaxpr, _copied(self.constants, own), *_copied(inputs, own))
            results = _copied(results, ambient)
        return self.operations.structure.unflatten(results)

    def fingerprint(self) -> Hashable:
        """Equal for two traces only if their constants have the same values too."""
        return self.operations, tuple(map(_value_key, self.constants))


def trace(name: str, function: Callable[..., Any], *examples: Any) -> Traced:
    """Trace `function` as it behaves now, on arguments with the shapes and types of `examples`.

    `name` is what an error calls the function.
    """
    with explained_errors(name):
        closed, result = _trace_afresh(function, examples)
    # The user may go on to change a NumPy array in place.
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
    rules = _derivative_key(function, examples) if _jaxpr_key(closed.jaxpr)[1] else None
    origin = name, function, [(x.shape, x.dtype) for x in jax.tree.leaves(examples)]
    return Traced(constants, _Operations(closed.jaxpr, result, rules, origin))


def trace_on_states(
    name: str, function: Any, dim: int, *, states: int = 1, scalar: bool = False
) -> Traced:
    """`trace`, for a function of density matrices that gives an array, or one real number."""
    if not callable(function):
        raise InputError(f"{name}: expected a function of ρ, such as purity; got {function!r}")

    example = jax.ShapeDtypeStruct((dim, dim), jnp.result_type(complex))
    checked = functools.partial(_as_array, name, function, scalar)
    if (ambient := jax.sharding.get_abstract_mesh()).empty:
        return trace(name, checked, *[example] * states)
    # The arrays that it reads may lie on the caller's explicit axes, which a first trace shows.
    with jax.sharding.use_abstract_mesh(NO_MESH.abstract_mesh):
        mesh = trace(name, checked, *[example] * states).operations.mesh
    with jax.sharding.use_abstract_mesh(mesh or ambient):
        return trace(name, checked, *[example] * states)


def _as_array(name: str, function: Any, scalar: bool, *matrices: jax.Array) -> jax.Array:
    result = function(*matrices)
    try:
        array = jnp.asarray(result) * 1.0
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: expected it to return a number or an array, got {type(result).__name__}"
        ) from None
    if scalar and (array.shape or array.dtype.kind == "c"):
        raise InputError(
            f"{name}: expected it to return one real number, got {array.dtype} of shape "
            f"{array.shape}"
        )
    return array


@contextlib.contextmanager
def explained_errors(name: str) -> Iterator[None]:
    """Turn JAX's complaints about code that cannot be traced into advice."""
    try:
        yield
    except (TypeError, IndexError, AttributeError, ValueError) as error:
        if (advice := _advice(error)) is None:
            raise
        raise InputError(
            f"{name}: JAX runs this code on placeholders for arrays, in order to compile it, and "
            f"{advice}. Code that must use NumPy or SciPy can be wrapped in "
            'jax.pure_callback(..., vmap_method="sequential"), but then it has no derivative.'
        ) from error


def _advice(error: BaseException) -> str | None:
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "it passed one to NumPy. Use jax.numpy in place of numpy"
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "it branched on one. Use jax.numpy.where or jax.lax.cond in place of `if`"
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return "it asked for the value of one. Leave out float(), .item() and boolean masks"
    if "JAX arrays are immutable" in str(error):
        return "it assigned to one. Write x = x.at[i].set(value) in place of x[i] = value"
    # NumPy wraps the error when an entry of one of its arrays is assigned.
    return (
        None if isinstance(error, InputError) or not error.__cause__ else _advice(error.__cause__)
    )


def _trace_afresh(function: Callable[..., Any], examples: Any) -> tuple[ClosedJaxpr, Any]:
    # A new wrapper, since JAX would reuse its earlier trace of the same function object.
    return jax.make_jaxpr(full_precision(function), return_shape=True)(*examples)


def is_tied_to_a_mesh(tree: Any) -> bool:
    """Whether a function in it was traced for a mesh, and so cannot run on one device alone."""
    parts = jax.tree.leaves(tree, lambda x: isinstance(x, Traced))
    return any(isinstance(x, Traced) and x.operations.mesh is not None for x in parts)


def _copied(arrays: list[Any], mesh: Any) -> list[Any]:
    return reshard(arrays, NamedSharding(mesh, PartitionSpec()))


def _as_declared(value: Any, declared: Any) -> Any:
    same = getattr(value, "dtype", None) == declared.dtype
    return value if same else jnp.asarray(value, declared.dtype)


def _derivative_key(function: Callable[..., Any], examples: Any) -> Hashable:
    """A derivative rule of the user's own shows only in the trace of the derivative."""

    def pulled_back(*arguments: Any) -> Any:
        result, pull_back = eqx.filter_vjp(function, *arguments)
        return pull_back(eqx.filter(result, eqx.is_inexact_array))

    try:
        closed = _trace_afresh(pulled_back, examples)[0]
    except (TypeError, ValueError, NotImplementedError):  # it has no derivative to go stale
        return None
    return _parameter_key(closed)


def _jaxpr_key(jaxpr: Jaxpr) -> tuple[Hashable, bool]:
    """A key that is equal for equal operations, and whether they call a custom derivative."""
    if (known := _keys.get(jaxpr)) is not None:
        return known
    numbers: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return x.aval, _value_key(x.val)
        return x.aval, numbers.setdefault(x, len(numbers))

    steps: list[Hashable] = [tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))]
    custom = False
    for step in jaxpr.eqns:
        name, parameters = step.primitive.name, step.params
        if name in ("jit", "pjit"):
            # JAX keeps the trace of a jitted function, so the same function gives the same object.
            key = parameters["jaxpr"]
        elif name == "with_rule":
            key = _parameter_key(parameters["primal"])
        elif name.startswith(("custom_jvp_call", "custom_vjp_call")):
            # Its rules are closures, which are new in each trace.
            key, custom = _parameter_key(parameters["call_jaxpr"]), True
        else:
            key = _parameter_key(parameters)
            custom |= any(_jaxpr_key(x)[1] for x in _inner_jaxprs(list(parameters.values())))
        steps.append((step.primitive, tuple(map(atom, [*step.invars, *step.outvars])), key))
    steps.append(tuple(map(atom, jaxpr.outvars)))
    _keys[jaxpr] = found = tuple(steps), custom
    return found


def _inner_jaxprs(values: list[Any]) -> list[Jaxpr]:
    leaves = (getattr(x, "jaxpr", x) for x in jax.tree.leaves(values))
    return [x for x in leaves if isinstance(x, Jaxpr)]


def _parameter_key(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return _jaxpr_key(value.jaxpr)[0], tuple(map(_value_key, value.consts))
    if isinstance(value, Jaxpr):
        return _jaxpr_key(value)[0]
    if isinstance(value, dict):
        return tuple((name, _parameter_key(x)) for name, x in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_parameter_key, value))
    if isinstance(value, np.ndarray | jax.Array):
        return _value_key(value)
    return value if isinstance(value, Hashable) else object()


def _value_key(value: Any) -> Hashable:
    if isinstance(value, Tracer):
        return object()  # its value is not known, so it equals nothing
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()
