"""The χ² fit of James et al. 2001 and Schwemmer et al. 2015."""

from qtomo_jax.estimators.base import Method
from qtomo_jax.estimators.iterative import Iterative
from qtomo_jax.model.data import Data
from qtomo_jax.noise.losses import HalfChiSquared


class LeastSquares(Iterative):
    """The state of least χ² = Σ (count − mean)²/mean. It is more biased than `MLE`.

    It takes a whole `rank`, `tol`, `max_steps` and `solver` as `MLE` does, with the gap in χ²/2.
    """

    def method_for(self, data: Data) -> Method:
        return self._optimum(HalfChiSquared)
