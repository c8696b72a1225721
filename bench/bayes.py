"""The exact qubit study as a whole process, and NUTS beside a plain pCN sampler."""

import tempfile
from pathlib import Path

import numpy as np

from bench.cases import ghz_counts
from bench.fitters import Fit, library, qubit_count
from bench.harness import measure, print_table, ratio, seconds, whole_process

_PCN_STEPS, _PCN_THINNING = 2000, 200


def nuts(counts: np.ndarray) -> Fit:
    qtomo = library()
    import jax

    data = qtomo.Data(qtomo.measurements.pauli(qubit_count(counts)), counts)
    estimator = qtomo.BME(qtomo.priors.HilbertSchmidt(), qtomo.NUTS())
    return lambda: np.asarray(
        qtomo.purity(qtomo.estimate(data, estimator, key=jax.random.key(0)).samples)
    )


def crank_nicolson(counts: np.ndarray) -> Fit:
    """A compiled pCN chain on a Gaussian factor, its step tuned to accept a quarter of moves."""
    qtomo = library()
    import jax
    import jax.numpy as jnp

    measurement = qtomo.measurements.pauli(qubit_count(counts))
    shape = (measurement.dim, measurement.dim)

    def state(factor: jax.Array) -> jax.Array:
        return factor @ factor.conj().T / jnp.vdot(factor, factor).real

    def likelihood(factor: jax.Array) -> jax.Array:
        return (counts * jnp.log(measurement.apply(state(factor)))).sum()

    def move(carry: tuple, draws: tuple) -> tuple:
        (factor, value, step), (noise, coin) = carry, draws
        trial = jnp.sqrt(1 - step**2) * factor + step * noise
        accepted = coin < (proposed := likelihood(trial)) - value
        return (
            jnp.where(accepted, trial, factor),
            jnp.where(accepted, proposed, value),
            step,
        ), accepted

    def stretch(carry: tuple, index: jax.Array) -> tuple:
        first, second = jax.random.split(jax.random.fold_in(jax.random.key(0), index))
        noise = jax.random.normal(first, (_PCN_THINNING, *shape), complex)
        coins = jnp.log(jax.random.uniform(second, (_PCN_THINNING,)))
        (factor, value, step), accepted = jax.lax.scan(move, carry, (noise, coins))
        tuned = jnp.minimum(step * jnp.exp(accepted.mean() - 0.25), 0.9)
        step = jnp.where(index < _PCN_STEPS // 4, tuned, step)
        return (factor, value, step), qtomo.purity(state(factor))

    guess = np.asarray(qtomo.estimate(qtomo.Data(measurement, counts)).rho)
    start = jnp.asarray(np.linalg.cholesky(guess + 1e-4 * np.eye(len(guess))) * len(guess))
    begun = start, likelihood(start), jnp.asarray(0.02)
    chain = jax.jit(lambda carry: jax.lax.scan(stretch, carry, jnp.arange(_PCN_STEPS))[1])
    return lambda: np.asarray(chain(begun))[None, _PCN_STEPS // 4 :]


def main() -> None:
    from numpyro.diagnostics import effective_sample_size

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        shipped = Path(__file__).parent.parent / "configs" / "qubit-accuracy.toml"
        larger = Path(folder, "66-shots.toml")
        larger.write_text(shipped.read_text("utf-8").replace("shots = 30", "shots = 66"), "utf-8")
        for index, config in enumerate(("qubit-accuracy", larger, "qubit-accuracy-nuts")):
            timing = whole_process(["-m", "qtomo_jax", "run", str(config)], f"{folder}/{index}")
            rows.append([Path(config).stem, *timing.cells()[1:]])
            print(timing.result.splitlines()[-1])
    print_table("Studies, with nothing compiled before", ["Config", "Time", "Peak memory"], rows)
    rows = []
    for qubits in (1, 2, 3, 4):
        timings = [measure(x, ghz_counts(qubits), limit=300) for x in (nuts, crank_nicolson)]
        sizes = [float(effective_sample_size(timing.result)) for timing in timings]
        rates = [size / (x.warm or np.inf) for size, x in zip(sizes, timings, strict=True)]
        cells = [f"{x:,.0f} in {seconds(t.warm)}" for x, t in zip(sizes, timings, strict=True)]
        rows.append([qubits, *cells, *(f"{x:,.1f}" for x in rates), ratio(*rates)])
    print_table(
        "Effective samples of the purity, warm: GHZ at fidelity 0.8, 1,000 shots a setting",
        ["Qubits", "NUTS", "pCN", "NUTS, a second", "pCN, a second", "Ratio"],
        rows,
    )
