"""What an estimator is, and the method that carries it out."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Int

from qtomo_jax.model.batches import map_data_sets
from qtomo_jax.model.channel_estimates import as_result
from qtomo_jax.model.data import Data, state_for
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.model.likelihood import fitted_means
from qtomo_jax.numerics.arrays import Module, Numeric
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.runtime.batching import chunk_size
from qtomo_jax.runtime.precision import epsilon
from qtomo_jax.spaces.choice import space_for
from qtomo_jax.states.convert import Rho, State


class Estimator(Module):
    """A method of reconstruction. Subclass it and write `fit` for one data set.

    `estimate` adds the batching, the compilation and the statuses of unusable or incomplete data.
    Set `fits_channels` if `fit` also takes the counts of a channel or a detector. Its `rho` is then
    the Choi matrix over d_in.

    >>> import numpy as np, qtomo_jax as qtomo
    >>> class Shrunk(qtomo.Estimator):
    ...     def fit(self, data, **options):
    ...         rho = qtomo.ProjectedInversion().fit(data).rho
    ...         return qtomo.Estimate(0.8 * rho + 0.1 * np.eye(2))
    >>> data = qtomo.Data(qtomo.measurements.pauli(1), [[50, 50], [50, 50], [80, 20]])
    >>> qtomo.estimate(data, Shrunk()).rho.real.diagonal().round(2).tolist()
    [0.74, 0.26]
    """

    accepts_negative_counts: ClassVar[bool] = False
    needs_complete_data: ClassVar[bool] = True
    fits_channels: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, data: Data, **options: Any) -> Estimate:
        """Fit one data set, in code that JAX can trace.

        Args:
            data: One data set, never a batch.
            **options: The `key` and the `start`, if the caller gave them.

        Returns:
            `Estimate(rho)`, for a matrix of shape (d, d).
        """

    def check(self, data: Data) -> None:
        """Raise `InputError` for a measurement that this method cannot handle.

        Args:
            data: The counts that are about to be fitted.
        """

    def needs_key(self, data: Data) -> bool:
        """Whether `fit` samples. Resampling and studies then pass it a `key`.

        Args:
            data: The counts that are about to be fitted.

        Returns:
            True if `fit` needs `options["key"]`.
        """
        return False


class Method:
    """An estimator once its choices are made for one kind of data. Each subclass is a pytree."""

    forms_matrix: ClassVar[bool] = True

    @abc.abstractmethod
    def fit(self, data: Data, **options: Any) -> Estimate:
        """Fit one data set, in `compiled_part`s and `iterate`."""

    def on_each(
        self, function: Callable[..., Any], shared: Any, data: Data, label: str, **inputs: Any
    ) -> Any:
        """Call `function(shared, one data set)` on every data set of a batch.

        The function makes this method's fit, so the method's cost decides how the batch is cut up.
        """
        sizes: Any = {
            "passes": self.cost(data),
            "lanes": self.lanes(data) if data.batch_shape else 1,
        }
        return map_data_sets(function, shared, self.prepared(data), label=label, **sizes, **inputs)

    def prepared(self, data: Data) -> Data:
        """The data in the form that `fit` works on best."""
        return data

    def checked_start(self, data: Data, start: State) -> Numeric:
        return state_for(data, start, "start")

    def cost(self, data: Data) -> float:
        """Roughly how many passes over its counts one fit makes; it sizes the blocks of a batch."""
        return 50

    def lanes(self, data: Data) -> int:
        """How many data sets to vectorise at once."""
        return chunk_size(math.prod(data.measurement.shape))

    def is_covariant(self) -> bool:
        """Whether rotating the measurement rotates the estimate, and does nothing else."""
        return False

    def first_pass(self, data: Data) -> "Method":
        """A quicker form for counts that are at hand. It need have no derivative."""
        return self

    def left_unfinished(self, fit: Estimate) -> Bool[np.ndarray, "*batch"] | None:
        """Which members of a first pass the method itself must fit again, if any."""
        return None

    def compact(self, fit: Estimate) -> Estimate:
        """Fits that are at hand, without the room that compiled code must leave for any result."""
        return fit

    # What a test of the fit asks

    def held(self, fit: Any) -> dict[str, Array]:
        """The fitted state, as matrices by name. `means` and `extent` take those of one fit."""
        return {"rho": fit.rho}

    def means(self, data: Data, **state: Array) -> Array:
        return fitted_means(data, state["rho"])

    def extent(self, data: Data, **state: Array) -> tuple[Int[Array, ""], Numeric, Numeric]:
        """The fit's rank, the highest that it could have had, and the number of its parameters."""
        rank, highest = self.fitted_rank(data, rho := state["rho"])
        return rank, highest, space_for(data.measurement).parameters(rank, rho)

    def fitted_rank(self, data: Data, rho: Rho) -> tuple[Int[Array, ""], int]:
        return (eigvalsh(rho) > epsilon() ** 0.5).sum(), len(rho)

    def is_testable(self, data: Data) -> bool:
        """Whether the prepared data are a table of counts, whose scatter can be judged."""
        return True

    def assumes_rank(self, data: Data) -> bool:
        """Whether a limit on the rank is a premise of the fit, which `estimate` then tests."""
        return False

    def doubts(self, data: Data, fit: Estimate) -> dict[str, np.ndarray]:
        """Warnings that only this method can give, each with the fits of a batch that it suits."""
        return {}


class BuiltInEstimator(Estimator):
    @abc.abstractmethod
    def method_for(self, data: Data) -> Method:
        """Make the choices that depend on the kind of data. `estimate` and `fit` call this.

        Args:
            data: One data set or a batch. Only its measurement and its noise model are read.

        Returns:
            The method, whose `fit` takes one data set. It is the library's own, and may change.

        >>> import qtomo_jax as qtomo
        >>> qtomo.MLE().method_for(qtomo.example()).is_covariant()
        True
        """

    def fit(self, data: Data, **options: Any) -> Estimate:
        given = {name: options[name] for name in ("key", "start") if options.get(name) is not None}
        method = self.method_for(data)
        return method.on_each(_fit, method, data, "Fit", **given)._with_matrix()


def _fit(method: Method, data: Data, **options: Any) -> Estimate:
    """A state gets its dims from `estimate`, and until then has the form of `Estimate(rho)`."""
    return as_result(method.fit(data, **options), data.measurement.unknown())  # pyright: ignore[reportAttributeAccessIssue]
