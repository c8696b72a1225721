"""A cat on 20 levels from 31 × 31 parities, beside cvxpy; and a million homodyne samples."""

from collections.abc import Callable

import numpy as np

from bench.harness import gains, measure, print_table

LEVELS, NOISE, AXIS = 20, 0.02, np.linspace(-3.5, 3.5, 31)
ALPHAS = np.add.outer(AXIS, 1j * AXIS).ravel()


def ours(parities: np.ndarray, tol: float | None = None) -> Callable[[], np.ndarray]:
    import jax

    import qtomo_jax as qtomo

    jax.config.update("jax_enable_x64", True)
    data = qtomo.from_parities(ALPHAS, parities[0], NOISE, levels=LEVELS)

    def fit() -> np.ndarray:
        found = qtomo.estimate(data, qtomo.MLE(tol=tol))
        assert found.certified
        return np.asarray(found.rho)

    return fit


def ours_within_a_tenth(parities: np.ndarray) -> Callable[[], np.ndarray]:
    return ours(parities, 0.1)


def with_scs(parities: np.ndarray) -> Callable[[], np.ndarray]:
    import cvxpy

    from qtomo_jax.measurements.modes import parity_operators

    rows = parity_operators(ALPHAS, LEVELS).conj().reshape(len(ALPHAS), -1)

    def fit() -> np.ndarray:
        rho = cvxpy.Variable((LEVELS, LEVELS), hermitian=True)
        misfit = cvxpy.sum_squares(cvxpy.real(rows @ cvxpy.vec(rho, "C")) - parities[0])
        cvxpy.Problem(cvxpy.Minimize(misfit), [rho >> 0, cvxpy.trace(rho) == 1]).solve("SCS")
        return rho.value

    return fit


def homodyne(samples: int) -> Callable[[], str]:
    import jax

    import qtomo_jax as qtomo

    jax.config.update("jax_enable_x64", True)
    random, alpha, efficiency = np.random.default_rng(0), 1.2 - 0.9j, 0.6
    phases = random.uniform(0, 2 * np.pi, samples)
    values = random.normal((2 * efficiency) ** 0.5 * (alpha * np.exp(-1j * phases)).real, 0.5**0.5)
    options = {"levels": LEVELS, "efficiency": efficiency}
    return lambda: qtomo.estimate(qtomo.from_quadratures(phases, values, **options)).message


def main() -> None:
    import qtomo_jax as qtomo

    setup = qtomo.measurements.displaced_parity(ALPHAS, LEVELS)
    exact = np.asarray(setup.probabilities(qtomo.states.cat(2, LEVELS))) @ [1, -1]
    parities = np.random.default_rng(0).normal(exact, NOISE)[None]
    theirs, rows = measure(with_scs, parities, warm=False).result, []
    for title, fit in ("MLE()", ours), ("MLE(tol=0.1)", ours_within_a_tenth):
        apart = abs(measure(fit, parities, warm=False).result - theirs).max()
        rows.append([f"`{title}`", gains(with_scs, fit, parities), f"{apart:.1g}"])
    print_table("A cat", ["Fit", "Times faster than SCS", "Largest difference in ρ"], rows)
    found = measure(homodyne, 10**6)
    header = ["Warm", "First", "Peak memory", "Status"]
    print_table("A million samples", header, [[*found.cells(), found.result]])
