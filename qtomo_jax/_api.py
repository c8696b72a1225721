"""The names that `qtomo_jax` exports. They load on first use, so that `--help` needs no JAX."""

from qtomo_jax import (
    adaptive,
    channels,
    design,
    gate_sets,
    measurements,
    priors,
    states,
    studies,
    uncertainty,
)
from qtomo_jax.calibration.calibrate import calibrate
from qtomo_jax.calibration.result import Calibration
from qtomo_jax.errors import FitWarning, InputError
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.bayes.bme import BME
from qtomo_jax.estimators.bayes.nuts import NUTS
from qtomo_jax.estimators.bayes.posterior import Credible, Posterior
from qtomo_jax.estimators.bayes.quadrature import Quadrature
from qtomo_jax.estimators.estimate import estimate
from qtomo_jax.estimators.least_squares import FisherDistance, LeastSquares
from qtomo_jax.estimators.linear import LinearInversion, ProjectedInversion
from qtomo_jax.estimators.low_rank.estimator import LowRank
from qtomo_jax.estimators.low_rank.result import LowRankEstimate
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.io.read import example, read
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.metrics import (
    bures_distance,
    concurrence,
    entanglement_of_formation,
    entropy,
    fidelity,
    linear_entropy,
    negativity,
    purity,
    quantum_fisher_information,
    tangle,
    trace_distance,
)
from qtomo_jax.model.channel_estimates import ChannelEstimate, DetectorEstimate
from qtomo_jax.model.data import Data
from qtomo_jax.model.enumeration import enumerate_outcomes
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.expectations import from_expectations, from_observables
from qtomo_jax.model.likelihood import expected_counts, fitted_rate, log_likelihood
from qtomo_jax.model.modes import from_parities, from_quadratures
from qtomo_jax.model.simulation import simulate
from qtomo_jax.model.status import Status
from qtomo_jax.parametric.fit import ModelFit, fit_model
from qtomo_jax.parametric.lindblad import LindbladFit, fit_lindblad
from qtomo_jax.report.analyse import analyse
from qtomo_jax.report.results import Results, load
from qtomo_jax.solvers.projected_gradient import ProjectedGradient
from qtomo_jax.states import Bloch, Cholesky

__all__ = [
    "BME",
    "MLE",
    "NUTS",
    "Bloch",
    "Calibration",
    "ChannelEstimate",
    "Cholesky",
    "Credible",
    "Data",
    "DetectorEstimate",
    "Estimate",
    "Estimator",
    "FisherDistance",
    "FitWarning",
    "InputError",
    "LeastSquares",
    "LindbladFit",
    "LinearInversion",
    "LowRank",
    "LowRankEstimate",
    "ModelFit",
    "Posterior",
    "ProjectedGradient",
    "ProjectedInversion",
    "Quadrature",
    "Results",
    "Status",
    "Summary",
    "adaptive",
    "analyse",
    "bures_distance",
    "calibrate",
    "channels",
    "concurrence",
    "design",
    "entanglement_of_formation",
    "entropy",
    "enumerate_outcomes",
    "estimate",
    "example",
    "expected_counts",
    "fidelity",
    "fit_lindblad",
    "fit_model",
    "fitted_rate",
    "from_expectations",
    "from_observables",
    "from_parities",
    "from_quadratures",
    "gate_sets",
    "linear_entropy",
    "load",
    "log_likelihood",
    "measurements",
    "negativity",
    "priors",
    "purity",
    "quantum_fisher_information",
    "read",
    "simulate",
    "states",
    "studies",
    "tangle",
    "trace_distance",
    "uncertainty",
]
