"""The compiled programs of this process: when one is reused, and when it is dropped."""

import contextlib
import contextvars
import functools
import gc
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from qtomo_jax.errors import InputError
from qtomo_jax.numerics import capacity
from qtomo_jax.numerics.arrays import is_staged
from qtomo_jax.numerics.executables import Executable, Manner
from qtomo_jax.numerics.precision import full_precision
from qtomo_jax.numerics.snapshots import snapshot
from qtomo_jax.numerics.tracing import Traced, explained_errors, trace

P = ParamSpec("P")
R = TypeVar("R")

MOST_PROGRAMS = 1000
# Shares of the memory maps that the system grants: from here old programs are dropped, and from
# here JAX's own caches too.
_CROWDED, _CRITICAL = 0.5, 0.8
_ARRAYS = (np.ndarray, np.generic, jax.Array)


class _Dependency:
    """A call of a user's method that went into a program, and what the method did then."""

    def __init__(self, code: Any, retrace: Callable[[], Traced], traced: Traced) -> None:
        self._code, self._retrace = code, retrace
        self._fingerprint, self._variables = traced.fingerprint(), snapshot(code)

    def has_changed(self) -> bool:
        if self._variables is not None and snapshot(self._code) == self._variables:
            return False
        if self._retrace().fingerprint() != self._fingerprint:
            return True
        self._variables = snapshot(self._code)
        return False


class _Program(NamedTuple):
    run: Callable[..., Any]  # under a caller's transformation
    run_eagerly: Callable[..., Any]
    dependencies: dict[Hashable, _Dependency]

    def is_outdated(self) -> bool:
        with _recording(None):
            return any(x.has_changed() for x in list(self.dependencies.values()))


_programs: OrderedDict[Hashable, _Program] = OrderedDict()  # the least recently used first
_lock = threading.Lock()
_recorded: contextvars.ContextVar[dict[Hashable, _Dependency] | None] = contextvars.ContextVar(
    "dependencies", default=None
)


def compiled(function: Callable[P, R], manner: Manner = Manner.OPTIMISED) -> Callable[P, R]:
    """`jax.jit` at full precision, with every leaf that is not an array held static.

    A user's function must come in as `tracing.Traced`, and a user's method be called through
    `call_users`, or the program could outlive a variable that they read.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        kinds = [(x.shape, x.dtype) if isinstance(x, _ARRAYS) else (x, type(x)) for x in leaves]
        settings = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        key = function, manner, structure, tuple(kinds), settings
        try:
            program = _recall(key)
        except TypeError as error:
            raise InputError(
                f"a field of your own class cannot be part of a compiled program ({error}). Keep "
                "arrays, numbers, tuples, lists or dictionaries in its fields"
            ) from None
        if program is None or (program.dependencies and program.is_outdated()):
            _make_room()
            program = _remember(key, _new_program(function, leaves, structure, manner), program)
        run = program.run if is_staged() else program.run_eagerly
        result = run(*[x for x in leaves if isinstance(x, _ARRAYS)])
        if program.dependencies and (outer := _recorded.get()) is not None:
            outer.update(program.dependencies)
        return result

    return call


def compiled_briefly(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function whose work is a few passes over its arguments and results."""
    return compiled(function, Manner.BRIEF)


def compiled_draws(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function that draws counts."""
    return compiled(function, Manner.BRIEF_AT_FIRST)


def call_users(name: str, method: Callable[..., R], *arguments: Any) -> R:
    """Call a method of a user's class, so that a program which contains the call can be checked.

    If a variable that the method can reach has changed when the program is next wanted, the method
    is traced again. If it has come to do something else, the program is compiled anew.
    """
    if (recorded := _recorded.get()) is None:
        with explained_errors(name):
            return method(*arguments)
    moving, fixed = eqx.partition(arguments, lambda x: isinstance(x, Tracer))
    examples = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), moving
    )

    def retrace() -> Traced:
        return trace(name, lambda moving: method(*eqx.combine(moving, fixed)), examples)

    with _recording(None):
        traced = retrace()
    shapes, structure = jax.tree.flatten(examples)
    key = method, structure, tuple(shapes), tuple(map(id, jax.tree.leaves(fixed)))
    recorded[key] = _Dependency((method, fixed), retrace, traced)
    return traced(moving)


def _recall(key: Hashable) -> _Program | None:
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
    return program


def _remember(key: Hashable, program: _Program, outdated: _Program | None) -> _Program:
    """If another thread has just made the same program, that one is kept."""
    with _lock:
        if _programs.get(key, outdated) is outdated:
            _programs[key] = program
        return _programs[key]


def _new_program(
    function: Callable[..., Any], leaves: list[Any], structure: Any, manner: Manner
) -> _Program:
    static = [None if isinstance(x, _ARRAYS) else x for x in leaves]
    dependencies: dict[Hashable, _Dependency] = {}

    def run(*arrays: Any) -> Any:
        remaining = iter(arrays)
        args, kwargs = structure.unflatten([next(remaining) if x is None else x for x in static])
        with _recording(dependencies):
            return full_precision(function)(*args, **kwargs)

    run.__name__ = run.__qualname__ = function.__name__
    shapes = [(x.shape, str(x.dtype)) for x in leaves if isinstance(x, _ARRAYS)]
    call = function.__module__, function.__qualname__, structure, static, shapes
    return _Program(jax.jit(run), Executable(run, manner, call), dependencies)


@contextlib.contextmanager
def _recording(dependencies: dict[Hashable, _Dependency] | None) -> Iterator[None]:
    token = _recorded.set(dependencies)
    try:
        yield
    finally:
        _recorded.reset(token)


def _make_room() -> None:
    """Drop the programs that have gone unused the longest. They compile again if called."""
    crowded = capacity.recent_share_of_maps() > _CROWDED
    with _lock:
        keep = len(_programs) // 2 if crowded else MOST_PROGRAMS - 1
        while len(_programs) > keep:
            _programs.popitem(last=False)
    if not crowded:
        return
    gc.collect()
    capacity.forget_share()
    if capacity.recent_share_of_maps() > _CRITICAL:
        jax.clear_caches()
        gc.collect()
        if capacity.share_of_maps_used() > _CRITICAL:
            warnings.warn(
                "This process has nearly used up its memory maps, and XLA will abort when it does. "
                "Dropping the compiled programs did not free enough; raise vm.max_map_count.",
                RuntimeWarning,
                stacklevel=1,
            )
