"""Pictures of one qubit's estimators, in the xy plane of the unit ball."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import xlogy

from qtomo_jax.estimators.bayes.posterior import Posterior
from qtomo_jax.estimators.estimate import check_estimator, fit_quietly
from qtomo_jax.io.output.sheets import Chart, Mark, Sheet
from qtomo_jax.model.data import Data
from qtomo_jax.priors.base import density_of
from qtomo_jax.priors.notation import parse_prior
from qtomo_jax.runtime.batching import map_threads
from qtomo_jax.states.bloch import from_ball, to_ball
from qtomo_jax.studies.accuracy import AccuracyStep
from qtomo_jax.studies.config import Method

_GRID = 61
_BINS = 31


def one_data_set(data: Data, methods: Sequence[Method], key: Any) -> list[Sheet]:
    """Every estimate from one table of Pauli counts, over the two distances that they minimise."""
    shots = np.asarray(data.counts).sum(-1)
    direct = np.asarray(data.counts) @ [1, -1] / shots
    rows, marks = [], [Mark("Direct inversion", direct[0], direct[1])]
    estimators = [check_estimator(method.estimator(), data) for method in methods]
    fits = map_threads(lambda each: fit_quietly(data, each, key), estimators, "Example")
    for method, fit in zip(methods, fits, strict=True):
        vector = to_ball(np.asarray(fit.rho))
        spread = 2 * np.asarray(fit.covariance)[:2, :2] if isinstance(fit, Posterior) else None
        rows.append([method.title, *vector, str(fit.status)])
        marks.append(Mark(method.title, vector[0], vector[1], spread))
    places = np.array([(mark.x, mark.y) for mark in marks])
    low, high = (places.min(0) - 0.15).clip(-0.999), (places.max(0) + 0.15).clip(max=0.999)
    plane = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), -1).reshape(-1, 2)
    counts, probabilities = data.counts[:2], np.stack([1 + plane, 1 - plane], -1) / 2
    divergence = xlogy(counts, counts / (shots[:2, None] * probabilities)).sum((1, 2))
    variances = ((1 - direct**2) / shots)[:2].clip(1e-12)
    fisher = ((plane - direct[:2]) ** 2 / variances).sum(1)
    columns = ["x", "y", "Kullback-Leibler divergence", "Fisher metric"]
    title = f"Estimates from the counts {data.counts.astype(int).tolist()}"
    chart = Chart("x", columns[2:], by="y", kind="contours", marks=marks)
    grid = np.column_stack([plane, divergence, fisher]).tolist()
    return [
        Sheet("example", title, ["estimator", "x", "y", "z", "status"], rows, printed=False),
        Sheet("example-plane", title, columns, grid, chart, printed=False),
    ]


def prior_densities(names: Sequence[str]) -> Sheet:
    """Normalised densities against the radius, for the priors that have one."""
    # With r = sin α, the midpoint rule takes the singular densities in its stride.
    angles = (np.arange(200) + 0.5) * np.pi / 400
    radii, rows = np.sin(angles), []
    states = from_ball(np.outer(radii, [0, 0, 1]))
    for name in names:
        if density_of(prior := parse_prior(name), 2).rank == 2:
            density = np.exp(np.asarray(prior.log_density(states)))
            density /= 4 * np.pi * (density * radii**2 * np.cos(angles)).sum() * np.pi / 400
            rows += [[name, r, c] for r, c in zip(radii, density, strict=True) if r < 0.99]
    chart = Chart("radius", ["density"], by="prior")
    columns = ["prior", "radius", "density"]
    return Sheet("priors", "Prior densities in the unit ball", columns, rows, chart, printed=False)


def distribution(study: AccuracyStep, state: np.ndarray, title: str) -> Sheet:
    """The exact histogram of an estimator's results at one state."""
    estimates, converged = study.fits()
    vectors, probabilities = math.sqrt(2) * estimates, study.probabilities(state) * converged
    edges = np.linspace(-1, 1, _BINS + 1) * (1 + 1e-9)
    mass = np.histogram2d(vectors[:, 0], vectors[:, 1], [edges, edges], weights=probabilities)[0]
    centres = (edges[1:] + edges[:-1]) / 2
    rows = [[centres[i], centres[j], mass[i, j]] for i, j in np.ndindex(mass.shape)]
    truth = to_ball(state)
    chart = Chart("x", ["probability"], by="y", kind="map", marks=[Mark("State", *truth[:2])])
    heading = f"{title}: the estimates from all {len(vectors):,} outcomes"
    return Sheet("distribution", heading, ["x", "y", "probability"], rows, chart, printed=False)
