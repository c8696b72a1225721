"""The compiled programs of this process: when one is reused, and when it is dropped."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import math
import threading
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from qtomo_jax.errors import InputError
from qtomo_jax.runtime import devices, store
from qtomo_jax.runtime.jax_versions import CPU_OPTIONS
from qtomo_jax.runtime.precision import full_precision
from qtomo_jax.runtime.staging import is_staged
from qtomo_jax.runtime.tracing import Traced, explained_errors, trace

P = ParamSpec("P")
R = TypeVar("R")
# For each call of a user's method in a program: how to trace it again, and what it did at first.
_UsersCalls = dict[Hashable, tuple[Callable[[], Traced], Hashable]]

MOST_PROGRAMS = 1000
# Shares of the memory maps that the system grants: from here old programs are dropped, and from
# here JAX's own caches too.
_CROWDED, _CRITICAL = 0.5, 0.8
# Numbers in the arguments and results of a program that still counts as small.
_SMALL_ENTRIES = 2**17
_ARRAYS = (np.ndarray, np.generic, jax.Array)

_programs: OrderedDict[Hashable, "_Program"] = OrderedDict()  # the least recently used first
_lock = threading.Lock()
_recorded = contextvars.ContextVar[_UsersCalls | None]("users_calls", default=None)


def compiled(function: Callable[P, R], *, is_brief: bool = False) -> Callable[P, R]:
    """`jax.jit` at full precision, with every leaf that is not an array held static.

    A user's function must come in as `tracing.Traced`, and a user's method be called through
    `call_users`, or the program could outlive a variable that they read.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        types = [(x.shape, x.dtype) if isinstance(x, _ARRAYS) else (x, type(x)) for x in leaves]
        settings = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        key = function, is_brief, structure, tuple(types), settings
        program = _recall(key)
        if program is None or (program.users_calls and program.is_outdated()):
            _make_room()
            program = _remember(key, _Program(function, is_brief, leaves, structure), program)
        result = program(*[x for x in leaves if isinstance(x, _ARRAYS)])
        if program.users_calls and (outer := _recorded.get()) is not None:
            outer.update(program.users_calls)
        return result

    return call


def compiled_briefly(function: Callable[P, R]) -> Callable[P, R]:
    """`compiled`, for a function whose work is a few passes over its arguments and results.

    On a CPU, optimising the machine code takes three quarters of the compile time. It is left out
    if the arrays are small.
    """
    return compiled(function, is_brief=True)


def compiled_part(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a job. In a job that is compiled whole, this is the plain function.

    A long job runs in Python, so that it can be stopped, and each part is then a program. What is
    not an array in its result stays as it is, since the next part may branch on it.
    """

    @compiled
    @functools.wraps(function)
    def alone(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        return jax.tree.map(lambda x: x if isinstance(x, _ARRAYS) else _Static(x), result)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_staged():
            return function(*args, **kwargs)
        result, is_static = alone(*args, **kwargs), lambda x: isinstance(x, _Static)
        return jax.tree.map(lambda x: x.value if is_static(x) else x, result, is_leaf=is_static)

    return call


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any


def call_users(name: str, method: Callable[..., R], *arguments: Any) -> R:
    """Call a method of a user's class, so that a program which contains the call can be checked.

    Each time that the program is wanted, the method is traced again. If it has come to do something
    else, the program is compiled anew.
    """
    if (recorded := _recorded.get()) is None:
        with explained_errors(name):
            return method(*arguments)
    moving, fixed = eqx.partition(arguments, lambda x: isinstance(x, Tracer))
    examples = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type), moving
    )

    def retrace() -> Traced:
        with _recording(None):
            return trace(name, lambda moving: method(*eqx.combine(moving, fixed)), examples)

    traced, (shapes, structure) = retrace(), jax.tree.flatten(examples)
    key = method, structure, tuple(shapes), tuple(map(id, jax.tree.leaves(fixed)))
    recorded[key] = retrace, traced.fingerprint()
    return traced(moving)


class _Program:
    """A function with its static arguments. It is compiled at its first call, and others wait."""

    def __init__(
        self, function: Callable[..., Any], is_brief: bool, leaves: list[Any], structure: Any
    ) -> None:
        static = [None if isinstance(x, _ARRAYS) else x for x in leaves]
        users_calls: _UsersCalls = {}

        def run(*arrays: Any) -> Any:
            rest = iter(arrays)
            args, kwargs = structure.unflatten([next(rest) if x is None else x for x in static])
            with _recording(users_calls):
                return full_precision(function)(*args, **kwargs)

        run.__name__ = run.__qualname__ = function.__name__
        self.users_calls, self.jitted, self._run = users_calls, jax.jit(run), run
        self._call = function.__module__, function.__qualname__, is_brief, structure, static
        self._is_brief, self._executable, self._lock = is_brief, None, threading.Lock()

    def __call__(self, *arrays: Any) -> Any:
        if is_staged():  # JAX takes no options for the compiler in a nested program
            return self.jitted(*arrays)
        if self._executable is None:
            with self._lock:
                if self._executable is None:
                    self._executable = store.executable(self._call, self._with_options, arrays)
        return self._executable(*arrays)

    def is_outdated(self) -> bool:
        calls = list(self.users_calls.values())
        return any(retrace().fingerprint() != first for retrace, first in calls)

    def _with_options(self, *arrays: Any) -> Any:
        if devices.accelerator_memory() is not None:
            return self.jitted
        options = CPU_OPTIONS
        if self._is_brief:
            results = jax.tree.leaves(self.jitted.eval_shape(*arrays))
            if sum(math.prod(x.shape) for x in (*arrays, *results)) <= _SMALL_ENTRIES:
                options = options | {"xla_backend_optimization_level": 0}
        return jax.jit(self._run, compiler_options=options)


def _recall(key: Hashable) -> _Program | None:
    try:
        with _lock:
            if (program := _programs.get(key)) is not None:
                _programs.move_to_end(key)
    except TypeError as error:
        raise InputError(
            f"a field of your own class cannot be part of a compiled program ({error}). Keep "
            "arrays, numbers, tuples, lists or dictionaries in its fields"
        ) from None
    return program


def _remember(key: Hashable, program: _Program, outdated: _Program | None) -> _Program:
    """If another thread has just made the same program, that one is kept."""
    with _lock:
        if _programs.get(key, outdated) is outdated:
            _programs[key] = program
        return _programs[key]


@contextlib.contextmanager
def _recording(users_calls: _UsersCalls | None) -> Iterator[None]:
    token = _recorded.set(users_calls)
    try:
        yield
    finally:
        _recorded.reset(token)


def _make_room() -> None:
    """Drop the programs that have gone unused the longest. They compile again if called.

    Each holds hundreds of memory maps, and when Linux grants no more, XLA aborts without a word.
    """
    is_crowded = _share_in_second(int(time.monotonic())) > _CROWDED
    with _lock:
        keep = len(_programs) // 2 if is_crowded else MOST_PROGRAMS - 1
        while len(_programs) > keep:
            _programs.popitem(last=False)
    if not is_crowded:
        return
    gc.collect()
    _share_in_second.cache_clear()
    if share_of_maps_used() > _CRITICAL:
        jax.clear_caches()
        gc.collect()
        if share_of_maps_used() > _CRITICAL:
            warnings.warn(
                "This process has nearly used up its memory maps, and XLA will abort when it does. "
                "Dropping the compiled programs did not free enough; raise vm.max_map_count.",
                RuntimeWarning,
                stacklevel=1,
            )


def share_of_maps_used() -> float:
    """Zero on a system that states no limit."""
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / most
    except (OSError, ValueError):
        return 0.0


@functools.lru_cache(maxsize=1)
def _share_in_second(second: int) -> float:
    """Counting the maps takes milliseconds, so it is done once a second."""
    return share_of_maps_used()
