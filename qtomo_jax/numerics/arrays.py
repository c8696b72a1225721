"""Checking a caller's arrays, and small operations on arrays that may be traced."""

import importlib
from typing import TYPE_CHECKING, Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Float

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.limits import MAX_KET_QUBITS
from qtomo_jax.runtime.staging import is_traced

# Concrete values stay in NumPy at the boundary: an eager JAX operation compiles on first use.
Numeric: TypeAlias = Any
Flag: TypeAlias = bool | jax.Array
Scalar: TypeAlias = Float[jax.Array, ""]


def as_flag(condition: Numeric) -> Flag:
    """A Python bool if the condition is known, so that tracing can branch on it."""
    return condition if is_traced(condition) else bool(condition)


def select(flag: Flag, if_true: Numeric, if_false: Numeric) -> Numeric:
    """`where`, decided while tracing if the flag is already known."""
    if isinstance(flag, bool):
        return if_true if flag else if_false
    return jnp.where(flag, if_true, if_false)


def with_value(array: Numeric, value: Numeric) -> jax.Array:
    """`value`, with the derivatives of `array`: mends rounding without flattening a gradient."""
    return jax.lax.stop_gradient(value) + (array - jax.lax.stop_gradient(array))


def constant(tree: Any) -> Any:
    """A pytree through which no gradient passes."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x, tree)


def numeric(name: str, value: Any, *, real: bool = False) -> Numeric:
    """Convert an argument to a floating array. A concrete one is copied and must be finite."""
    if isinstance(value, Tracer) or (isinstance(value, list | tuple) and is_traced(value)):
        array = jnp.asarray(value)
    else:
        plain = value if type(value) is np.ndarray else _unwrapped(name, value)
        try:
            array = np.array(plain)
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise InputError(f"{name}: expected a rectangular array of numbers") from error
    kind = getattr(array.dtype, "kind", "O")  # a PRNG key has none
    if kind not in ("biuf" if real else "biufc"):
        wanted = "real numbers" if real else "numbers"
        raise InputError(f"{name}: expected {wanted}, got {type(value).__name__} of {array.dtype}")
    if kind in "biu":
        return array.astype(float)
    if isinstance(array, np.ndarray) and np.count_nonzero(np.isfinite(array)) < array.size:
        raise InputError(
            f"{name}: expected finite numbers, got {first(array, ~np.isfinite(array))}"
        )
    return array


def _unwrapped(name: str, value: Any, depth: int = 0) -> Any:
    """QuTiP's objects do not convert to arrays by themselves, and not all are kets or matrices."""
    if isinstance(value, list | tuple):
        inner = value
        for _ in range(3 - depth):
            inner = inner[0] if isinstance(inner, list | tuple) and inner else inner
        return [_unwrapped(name, x, depth + 1) for x in value] if hasattr(inner, "full") else value
    if hasattr(value, "num_clbits") and hasattr(value, "remove_final_measurements"):
        return _prepared_by(name, value)
    if not (hasattr(value, "full") and hasattr(value, "dims")):
        return value
    kind = getattr(value, "type", "oper")
    if kind == "super":
        raise InputError(f"{name}: this is a superoperator; expected a state or an operator")
    array = value.full().conj().T if kind.endswith("bra") else value.full()
    if kind.startswith("operator-"):  # the matrix's columns, one below the other
        return array.reshape(round(array.size**0.5), -1).T
    return array


def _prepared_by(name: str, circuit: Any) -> np.ndarray:
    """The ket that a Qiskit circuit makes of |0…0⟩, in Qiskit's order."""
    qiskit, information = map(importlib.import_module, ("qiskit", "qiskit.quantum_info"))
    if circuit.num_qubits > MAX_KET_QUBITS:
        raise InputError(
            f"{name}: {circuit.num_qubits} qubits is beyond the limit of {MAX_KET_QUBITS}"
        )
    bare = circuit.remove_final_measurements(inplace=False)
    # A reset of a qubit that is in use would leave a ket drawn at random.
    is_mixed = any(x in bare.count_ops() for x in ("reset", "kraus", "quantum_channel"))
    try:
        return (information.DensityMatrix if is_mixed else information.Statevector)(bare).data
    except (qiskit.QiskitError, TypeError) as error:  # the second, for a parameter with no value
        raise InputError(f"{name}: Qiskit cannot make a state of this circuit: {error}") from None


def non_negative(name: str, value: Any) -> Numeric:
    array = numeric(name, value, real=True)
    if isinstance(array, np.ndarray) and (array < 0).any():
        raise InputError(f"{name}: expected no negative value, got {first(array, array < 0)}")
    return array


def first(array: Numeric, offending: Numeric) -> str:
    """The first offending entry and its place, for an error message."""
    index = tuple(int(i) for i in np.unravel_index(np.argmax(offending), np.shape(offending)))
    return f"{array[index]:.6g}" + (f" at index {index}" if index else "")


def or_one(positive: Numeric) -> jax.Array:
    """A safe divisor: one in place of anything that is not positive."""
    return jnp.where(positive > 0, positive, 1)


def broadcast_batches(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"batch shapes do not broadcast: {listed}") from None


def batch_shape(batch: int | tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape that a `batch=` argument stands for."""
    sizes = () if batch is None else batch if isinstance(batch, tuple | list) else (batch,)
    return tuple(whole_number("batch", size) for size in sizes)


def check_key(key: Any) -> jax.Array:
    """Return one typed PRNG key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key: expected one PRNG key, such as jax.random.key(0); got {key!r}")


class Module(eqx.Module):
    """The base of the pytrees that every small fit handles.

    Equinox builds a pytree at each use of a method, which would double a small fit's time.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


class SelfChecking(type(eqx.Module)):
    """The metaclass of a module whose `__init__` checks its fields and sets them through `vars`.

    Equinox's own checks would add a tenth to a small fit's time.
    """

    if not TYPE_CHECKING:

        def __call__(cls, *args: object, **kwargs: object) -> object:
            module = object.__new__(cls)
            module.__init__(*args, **kwargs)
            return module
