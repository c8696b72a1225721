"""The Bayesian mean estimate."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

from qtomo_jax.errors import InputError
from qtomo_jax.estimators.base import BuiltInEstimator, Method
from qtomo_jax.estimators.bayes.nuts import NUTS, SampledMean
from qtomo_jax.estimators.bayes.posterior_density import LogLikelihood, posterior_chart
from qtomo_jax.estimators.bayes.quadrature import Quadrature, QuadratureMean
from qtomo_jax.estimators.estimate import check_estimator
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.base import check_of_states, unknown_of
from qtomo_jax.model.data import Data, check_one_data_set, unlabelled
from qtomo_jax.priors.base import Prior, check_prior, density_of
from qtomo_jax.priors.density import Density, QubitPrior
from qtomo_jax.priors.invariant import Bures, HilbertSchmidt
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.states.convert import Rho


class _Usual(Bures):
    """The default prior. A channel or a detector has no Bures measure, and gets the flat one."""

    def __repr__(self) -> str:
        return "Bures()"


class BME(BuiltInEstimator):
    """The mean of the posterior. `estimate` then returns a `Posterior`.

    Args:
        prior: By default `priors.Bures()` for a state. For a channel or a detector it is
            `priors.HilbertSchmidt()`, the flat measure that `channels.random` draws from.
        integrator: `Quadrature()`, the default for one qubit's state, or `NUTS()`, the default
            otherwise. NUTS needs the `key` of `estimate`.

    >>> import qtomo_jax as qtomo
    >>> data = Data(qtomo.measurements.pauli(1), [[29, 1], [25, 5], [15, 15]])
    >>> qtomo.estimate(data, BME()).summary(qtomo.purity)
    Posterior: 0.966 ± 0.042; interval [0.8469 1.    ]
    """

    needs_complete_data: ClassVar[bool] = False
    fits_channels: ClassVar[bool] = True

    prior: Prior = _Usual()
    integrator: Quadrature | NUTS | None = None

    def __check_init__(self) -> None:
        check_prior(self.prior)
        if not isinstance(self.integrator, Quadrature | NUTS | None):
            raise InputError(
                f"integrator: expected NUTS() or Quadrature(), got {self.integrator!r}"
            )

    def check(self, data: Data) -> None:
        dim, integrator = data.measurement.dim, self._integrator(data)
        self._density(data)
        if isinstance(integrator, Quadrature):
            check_of_states(data.measurement, "Quadrature")
            if dim != 2:
                raise InputError(f"integrator: Quadrature is for one qubit, got dimension {dim}")
            return
        draws = integrator.chains, integrator.draws, dim, dim
        check_entries("the draws of one data set", *draws)
        if integrator.keep_samples:
            check_entries(
                "the samples, unless NUTS(keep_samples=False),", *data.batch_shape, *draws
            )
        else:
            check_entries("the covariances", *data.batch_shape, dim**2, dim**2)

    def model(self, data: Data) -> Callable[..., Rho]:
        """The posterior of one data set as a numpyro model, which returns ρ or the Choi matrix.

        Its sites are the latent "position" and the deterministic "rho". To add nuisance parameters,
        build it once with a guess of them, and call it inside your own model with a `Data` that
        depends on them.

        Args:
            data: One data set or a batch.

        Returns:
            A function of no arguments, for numpyro's samplers.
        """
        import numpyro
        from numpyro.distributions import ImproperUniform, constraints

        check_one_data_set(data)
        check_estimator(BME(self.prior, NUTS(draws=4, chains=1)), data)  # the caller samples
        prior = self._density(data)
        chart = _chart(unlabelled(data), prior)

        def model(data: Data = data) -> Rho:
            anywhere = ImproperUniform(constraints.real, (), chart.centre.shape)
            rho, log_measure = chart(numpyro.sample("position", anywhere))  # pyright: ignore[reportArgumentType]
            numpyro.factor(
                "prior", log_measure + chart.log_volume() + prior.log_weight(rho) - prior.log_norm()
            )
            numpyro.factor("likelihood", LogLikelihood(data)(rho))
            numpyro.deterministic("rho", shown := prior.unknown.shown(rho))
            return shown

        return model

    def _density(self, data: Data) -> Density:
        unknown = unknown_of(data.measurement)
        is_flat = isinstance(self.prior, _Usual) and unknown.input_dims
        return density_of(HilbertSchmidt() if is_flat else self.prior, unknown)

    def _integrator(self, data: Data) -> Quadrature | NUTS:
        return self.integrator or (Quadrature() if data.measurement.dim == 2 else NUTS())

    def method_for(self, data: Data) -> Method:
        integrator, prior = self._integrator(data), self._density(data)
        if isinstance(integrator, Quadrature):
            return QuadratureMean(QubitPrior(prior), integrator.order)
        return SampledMean(prior, integrator)

    def needs_key(self, data: Data) -> bool:
        return isinstance(self._integrator(data), NUTS)


_chart = compiled(posterior_chart)
