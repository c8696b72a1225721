"""Public functions run where the caller put their arrays, and leave their results there.

Outside JAX's transformations, the input is checked on the host, and the work is sent to the chosen
devices in blocks. Inside them, a mesh's explicit axes are made automatic for the length of the
call, so that no line of the library needs to state a sharding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jax.sharding import AxisType, NamedSharding, PartitionSpec, reshard

from qtomo_jax.errors import InputError
from qtomo_jax.runtime import devices
from qtomo_jax.runtime.jax_versions import NO_MESH, concrete_mesh
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_staged
from qtomo_jax.runtime.tracing import Traced, trace

P = ParamSpec("P")
R = TypeVar("R")

_ON_HOST = frozenset({np.ndarray, type(None)})  # quicker to ask than whether it is one of JAX's


class _Layout(NamedTuple):
    """The sharding of an argument, and its shape."""

    sharding: Any
    shape: tuple[int, ...] = ()

    def for_shape(self, shape: tuple[int, ...]) -> Any:
        """A result that has the argument's sharded axes is sharded alike, and any other copied."""
        if not isinstance(self.sharding, NamedSharding):
            return self.sharding
        spec = list(self.sharding.spec)
        while spec and spec[-1] is None:
            spec.pop()
        wanted = self.shape[: len(spec)]
        starts = (i for i in range(len(shape)) if wanted and shape[i : i + len(spec)] == wanted)
        spec = next(([None] * start + spec for start in starts), [])
        return NamedSharding(self.sharding.mesh, PartitionSpec(*spec))

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(jax.tree.leaves(list(getattr(self.sharding, "spec", ()))))


def follows_placement(function: Callable[P, R]) -> Callable[P, R]:
    """The decorator of every public function that computes with a caller's arrays."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if devices.is_chosen():
            return function(*args, **kwargs)
        if is_staged():
            return _staged(function, args, kwargs)
        # Flattening the arguments would add a tenth to a small fit's time.
        for argument in (*args, *kwargs.values()):
            for x in (argument, *getattr(argument, "__dict__", {}).values()):
                if type(x) not in _ON_HOST and is_placed(x):
                    return _eager(function, args, kwargs)
        if not jax.sharding.get_abstract_mesh().empty:
            return _eager(function, args, kwargs)
        return function(*args, **kwargs)

    return call


def is_placed(array: Any) -> bool:
    """Whether this is a concrete array that the caller has committed to devices."""
    return isinstance(array, jax.Array) and not isinstance(array, Tracer) and array.committed


def placed_like(array: Any, model: Any) -> jax.Array:
    return jax.device_put(array, _Layout(model.sharding, model.shape).for_shape(array.shape))


def to_be_placed(array: Any) -> Any:
    """A result that would otherwise stay on the host, where the caller has chosen devices."""
    return jax.numpy.asarray(array) if devices.is_chosen() else array


def _eager(function: Callable[..., R], args: Any, kwargs: Any) -> R:
    layouts = [
        _Layout(x.sharding, x.shape) for x in jax.tree.leaves((args, kwargs)) if is_placed(x)
    ]
    if not (mesh := concrete_mesh()).empty:
        layouts.append(_Layout(NamedSharding(mesh, PartitionSpec())))
    if not layouts:
        return function(*args, **kwargs)
    layout = max(layouts, key=lambda x: (len(x.sharding.device_set), len(x.axes)))
    if not layout.sharding.is_fully_addressable:
        raise InputError(
            f"{function.__name__}: this mesh spans several processes, so call it under jax.jit"
        )
    chosen = sorted(layout.sharding.device_set, key=lambda device: device.id)
    with jax.set_mesh(NO_MESH), jax.default_device(chosen[0]):
        args = [_mapped(_freed, x) for x in args]
        kwargs = {name: _mapped(_freed, x) for name, x in kwargs.items()}
        with devices.spreading(devices.over(chosen)):
            result = function(*args, **kwargs)
    return _mapped(lambda x: jax.device_put(x, layout.for_shape(x.shape)), result)


def _freed(array: jax.Array) -> Any:
    if jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key):
        bits: Any = np.asarray(jax.random.key_data(array))
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(array))
    return np.asarray(array)


def _mapped(function: Callable[[jax.Array], Any], tree: Any) -> Any:
    """On JAX's arrays alone. What an object keeps beside its fields, such as a message, stays."""
    if not any(isinstance(x, jax.Array) for x in jax.tree.leaves(tree)):
        return tree
    new = jax.tree.map(lambda x: function(x) if isinstance(x, jax.Array) else x, tree)
    if not isinstance(tree, jax.Array) and hasattr(tree, "__dict__"):
        vars(new).update(vars(tree) | vars(new))
    return new


def _staged(function: Callable[..., R], args: Any, kwargs: Any) -> R:
    leaves, structure = jax.tree.flatten((args, kwargs))
    moving = {i: x for i, x in enumerate(leaves) if isinstance(x, Tracer) or is_placed(x)}
    layouts = [_Layout(jax.typeof(x).sharding, x.shape) for x in moving.values()]
    layouts.append(_Layout(NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())))
    layout = max(layouts, key=lambda x: (not x.sharding.mesh.empty, len(x.axes)))
    if (mesh := layout.sharding.mesh).empty or AxisType.Manual in mesh.axis_types:
        return function(*args, **kwargs)
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    # How an array lies on automatic axes is not known while tracing, so a batch takes them all.
    spread = devices.Spread(automatic, (*layout.axes, *mesh.auto_axes))

    def body(moving: dict[int, Any]) -> R:
        with jax.sharding.use_abstract_mesh(automatic), devices.spreading(spread):
            if mesh != automatic:
                moving = reshard(moving, NamedSharding(automatic, PartitionSpec()))
            args, kwargs = structure.unflatten([moving.get(i, x) for i, x in enumerate(leaves)])
            result = function(*args, **kwargs)
        if mesh == automatic:
            return result
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.tree.map(lambda x: reshard(x, layout.for_shape(np.shape(x))), result)

    # As one program, since single operations on an abstract mesh would find no devices.
    return _run(trace(function.__name__, body, moving), moving)


@compiled
def _run(traced: Traced, arguments: Any) -> Any:
    return traced(arguments)
