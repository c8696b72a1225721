"""10,000 Rabi curves: `fit_model` of one batch, beside SciPy's fits in a loop."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bench.harness import gains, measure, print_table

TIMES, SHOTS, CURVES = np.linspace(0, 4, 40), 200, 10_000
TRUTH, GUESS = np.array([0.1, 0.8, 0.2, 5.0]), np.array([0.08, 0.85, 0.3, 4.9])


def rabi(parameters: Any, xp: Any = np) -> Any:
    offset, amplitude, decay, frequency = parameters
    excited = offset + amplitude * (1 - xp.exp(-decay * TIMES) * xp.cos(frequency * TIMES)) / 2
    return xp.stack([1 - excited, excited], -1)


def ours(counts: np.ndarray) -> Callable[[], np.ndarray]:
    import jax
    import jax.numpy as jnp

    import qtomo_jax as qtomo

    jax.config.update("jax_enable_x64", True)
    return lambda: qtomo.fit_model(lambda x: rabi(x, jnp), GUESS, counts).parameters


def same_likelihood(counts: np.ndarray) -> Callable[[], np.ndarray]:
    """Levenberg-Marquardt on the signed roots of the deviances."""
    from scipy.optimize import least_squares
    from scipy.special import kl_div

    def residuals(parameters: np.ndarray, table: np.ndarray) -> np.ndarray:
        means = SHOTS * rabi(parameters).clip(1e-12)
        return np.sign(table - means)[:, 1] * np.sqrt(2 * kl_div(table, means).sum(1).clip(0))

    return lambda: np.array(
        [least_squares(residuals, GUESS, method="lm", args=[x]).x for x in counts]
    )


def plain_squares(counts: np.ndarray) -> Callable[[], np.ndarray]:
    """What most scripts do. It is another estimator, with no weights."""
    from scipy.optimize import curve_fit

    def excited(_: Any, *parameters: float) -> np.ndarray:
        return rabi(parameters)[:, 1]

    return lambda: np.array([curve_fit(excited, TIMES, x[:, 1] / SHOTS, GUESS)[0] for x in counts])


def main() -> None:
    counts = np.random.default_rng(0).multinomial(SHOTS, rabi(TRUTH), (CURVES, len(TIMES))) * 1.0
    found, rows = measure(ours, counts, warm=False).result, []
    for title, rival in (
        ("least_squares, same likelihood", same_likelihood),
        ("curve_fit", plain_squares),
    ):
        apart = abs(measure(rival, counts, warm=False, limit=600).result - found) / found.std(0)
        rows.append([title, gains(rival, ours, counts, 500), f"{apart.max():.2g}"])
    header = ["SciPy", "Times faster", "Largest difference, in errors"]
    print_table(f"{CURVES:,} Rabi curves", header, rows)
