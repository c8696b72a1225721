"""Drawing counts beside NumPy, and a sampled risk beside its fits."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import qtomo_jax as qtomo
from bench.fitters import Fit, library
from bench.harness import gains, measure, print_table, seconds

_DATA_SETS, _RUNS, _SHOTS = 100_000, 1000, 1000
_STEPS, _DESIGN_RUNS = 150, 200
_PRIOR = qtomo.priors.Hedged(4)


def _state() -> np.ndarray:
    return np.asarray(library().states.random_bures(jax.random.key(0), 4))


def ours(shots: list[int]) -> Fit:
    rho, pauli = _state(), qtomo.measurements.pauli(2)
    return lambda: qtomo.simulate(jax.random.key(0), rho, pauli, shots[0], batch=_DATA_SETS).counts[
        0
    ]


def in_numpy(shots: list[int]) -> Fit:
    chances = np.asarray(qtomo.measurements.pauli(2).probabilities(_state()))
    return lambda: np.random.default_rng(0).multinomial(shots[0], chances, (_DATA_SETS, 9))[0]


def _infidelity(estimate: jax.Array, truth: jax.Array) -> jax.Array:
    return 1 - qtomo.fidelity(estimate, truth)


_risk = functools.partial(qtomo.design.risk, shots=_SHOTS, over=_PRIOR, loss=_infidelity)


def whole_design(bases: np.ndarray) -> Callable[[], list[str]]:
    design, (key, fresh) = library().design, jax.random.split(jax.random.key(0))

    def run() -> list[str]:
        best = design.optimise(
            lambda measurement, _, key: _risk(key, measurement, runs=_DESIGN_RUNS),
            design.povm,
            bases,
            steps=_STEPS,
            key=key,
        )
        ends = design.povm(bases), best.measurement
        risks = (_risk(fresh, x, runs=4000, with_error=True) for x in ends)
        return [f"{value:.5f} ± {error:.5f}" for value, error in risks]

    return run


def value_and_gradient(bases: np.ndarray) -> Fit:
    povm, key = library().design.povm, jax.random.key(0)
    both = jax.jit(jax.value_and_grad(lambda x, key: _risk(key, povm(x), runs=_RUNS)))
    return lambda: np.asarray(both(bases, key)[1])


def _counts(bases: np.ndarray) -> qtomo.Data:
    measurement, key = library().design.povm(bases), jax.random.key(0)
    return qtomo.simulate(key, _PRIOR.sample(key, 4, batch=_RUNS), measurement, _SHOTS)


def fits_under_jit(bases: np.ndarray) -> Fit:
    data, fit = _counts(bases), jax.jit(qtomo.estimate)
    return lambda: np.asarray(fit(data).rho)


def fits_outside_jit(bases: np.ndarray) -> Fit:
    data = _counts(bases)
    return lambda: np.asarray(qtomo.estimate(data).rho)


def main() -> None:
    rows = [
        [f"{x:,}", seconds(measure(in_numpy, [x]).warm), gains(ours, in_numpy, [x])]
        for x in (100, 10_000)
    ]
    print_table(
        f"{_DATA_SETS:,} two-qubit data sets beside NumPy's sampler",
        ["Shots", "NumPy", "`simulate`, as a multiple"],
        rows,
    )
    bases = np.asarray(qtomo.states.random_unitary(jax.random.key(0), 4, batch=9))
    cases = {
        "Value and gradient of the risk, under jit": value_and_gradient,
        "The bare fits, under jit": fits_under_jit,
        "The bare fits, outside jit, on every core": fits_outside_jit,
    }
    timings = {name: measure(case, bases, limit=180) for name, case in cases.items()}
    whole = next(iter(timings.values())).warm or np.nan
    print_table(
        f"{_RUNS:,} two-qubit runs of MLE with the infidelity as the loss",
        ["Case", "Warm", "First call", "Peak memory", "The risk's time over it"],
        [[name, *x.cells(), f"{whole / (x.warm or np.nan):.2f}"] for name, x in timings.items()],
    )
    found = measure(whole_design, bases[:5], limit=600, warm=False)
    print_table(
        f"A design of five bases, by {_STEPS} steps of {_DESIGN_RUNS} runs, with compilation",
        ["Time", "Risk at the start, on fresh runs", "At the end"],
        [[seconds(found.first) or found.failure, *(found.result or ())]],
    )
