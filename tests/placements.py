"""Placements on four simulated devices. JAX fixes their number at its start, hence a script."""

import contextlib
import functools
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from references import pauli_counts, random_state

import qtomo_jax as qtomo
from qtomo_jax import uncertainty
from qtomo_jax.measurements import pauli
from qtomo_jax.runtime import batching

COUNTS = pauli_counts(0, random_state(0, 4), 300, (6,))
STATES = np.array([random_state(seed, 4) for seed in range(6)])
TARGET, LINEAR = random_state(9, 4), qtomo.ProjectedInversion()
RESAMPLE = functools.partial(uncertainty.bootstrap, jax.random.key(0), resamples=8)


def data(counts):
    return qtomo.Data(pauli(2), counts)


def overlap(rho):
    return qtomo.fidelity(rho, TARGET)


def closure(counts, error_bar):
    """The function reads an array that lies on the counts' mesh."""
    target = jnp.asarray(TARGET) + 0 * counts.sum()
    return error_bar(data(counts), lambda rho: qtomo.fidelity(rho, target), LINEAR).error


FUNCTIONS = {
    "estimate": (lambda x: qtomo.purity(qtomo.estimate(data(x))), COUNTS),
    "linear": (lambda x: qtomo.purity(qtomo.estimate(data(x), LINEAR)), COUNTS),
    "metrics": (lambda x: overlap(x) + qtomo.concurrence(x) + qtomo.negativity(x), STATES),
    "simulate": (lambda x: qtomo.simulate(jax.random.key(0), x, pauli(2), 99).counts, STATES),
    "propagate": (lambda x: uncertainty.propagate(data(x), qtomo.purity).error, COUNTS),
    "closure": (functools.partial(closure, error_bar=uncertainty.propagate), COUNTS),
    "bootstrap": (functools.partial(closure, error_bar=RESAMPLE), COUNTS),
    "unbiased": (lambda x: uncertainty.unbiased(data(x), TARGET).value, COUNTS),
    "interval": (
        lambda x: uncertainty.interval(jax.random.key(0), data(x), qtomo.purity).interval,
        COUNTS,
    ),
}
TRANSFORMATIONS = {
    "eager": lambda function: function,
    "jit": jax.jit,
    "vmap": jax.vmap,
    "jit-vmap": lambda function: jax.jit(jax.vmap(function)),
    "grad": lambda function: jax.grad(lambda x: function(x).sum()),
}


@functools.cache
def expected(name, transformation):
    function, argument = FUNCTIONS[name]
    return np.asarray(TRANSFORMATIONS[transformation](function)(jnp.asarray(argument)))


def check(name, placement, transformation):
    """Devices 2 and 3 are chosen, so a result on the default device 0 shows a fault."""
    (function, argument), chosen = FUNCTIONS[name], jax.devices()[2:]
    wanted = expected(
        name, {"jit": "eager", "jit-vmap": "vmap"}.get(transformation, transformation)
    )
    kind = AxisType.Auto if "auto" in placement else AxisType.Explicit
    mesh = jax.make_mesh((2,), ("x",), (kind,), devices=chosen)
    sharding, context = NamedSharding(mesh, PartitionSpec("x")), contextlib.nullcontext()
    if placement in ("committed", "default"):
        sharding = jax.sharding.SingleDeviceSharding(chosen[0])
    if placement == "default":
        context = jax.default_device(chosen[0])
    elif not placement.endswith("only"):
        argument = jax.device_put(argument, sharding)
    if "set" in placement:
        context = jax.set_mesh(mesh)
    with context:
        found = TRANSFORMATIONS[transformation](function)(jnp.asarray(argument))
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-5 if name != "interval" else 0.02)
    if not isinstance(found, np.ndarray):
        assert found.devices() == sharding.device_set, found.sharding
    if placement not in ("default", "committed") and not placement.endswith("only"):
        assert found.sharding.is_equivalent_to(sharding, found.ndim), found.sharding


def threads_keep_the_default_device():
    with jax.default_device(jax.devices()[3]):
        found = batching.map_threads(lambda _: jnp.zeros(1).devices(), range(4), "Devices")
    assert found == [{jax.devices()[3]}] * 4


if __name__ == "__main__":
    threads_keep_the_default_device()
    failed = False
    for case in sys.argv[1:]:
        try:
            check(*case.split(":"))
            print(case, "passed", flush=True)
        except Exception:
            failed = True
            print(case, "failed", traceback.format_exc(limit=-4)[-1500:], flush=True)
    sys.exit(failed)
