"""Maximum likelihood."""

from qtomo_jax.estimators.iterative import Iterative
from qtomo_jax.model.losses import NegativeLogLikelihood, ScaledCounts
from qtomo_jax.solvers.certificate import Objective


class MLE(Iterative):
    """The state under which the counts are most probable.

    Args:
        rank: A limit on the rank. The problem is then not convex, and the fit stops at a
            stationary point instead of on the certificate.
        tol: The certified shortfall in log-likelihood to stop at. The default is 0.1, or 1e-6 for
            each count if that is less. Where rounding forbids it, the fit stops when it can
            gain no more, and `certified` is false.
        max_steps: The most evaluations of the likelihood; 10,000 by default.
        solver: Any optax optimiser, in place of the default preconditioned L-BFGS. It sees the
            negative log-likelihood for each count, as a function of a real factor of ρ.
    """

    def _objective(self, counts: ScaledCounts) -> Objective:
        return NegativeLogLikelihood(counts)
