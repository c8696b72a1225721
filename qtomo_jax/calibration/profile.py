"""The likelihood of a measurement's parameters, with any unknown states at their most likely."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from qtomo_jax.estimators.estimate import fit_quietly
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.measurements.base import born_rule
from qtomo_jax.model.data import assembled
from qtomo_jax.numerics.hermitian import compose, matrix_function, on_positive
from qtomo_jax.numerics.linalg import eigh
from qtomo_jax.numerics.packed import trace, unpack
from qtomo_jax.parametric.likelihood import Likelihood, Linearised, Place
from qtomo_jax.runtime.tracing import Traced


class States(NamedTuple):
    matrices: Complex[Array, "states d d"]
    are_converged: Bool[Array, ""]


class Profile(Likelihood):
    """Its tables have one leading axis, for the states."""

    build: Traced  # from the parameters to the measurement
    guess: Place
    probes: Complex[Array, "states d d"]  # I/d where one is unknown
    unknown: tuple[int, ...] = eqx.field(static=True)
    rank: int | None = eqx.field(static=True)

    def start(self) -> Place:
        return self.guess

    def probabilities(self, place: Place, nuisance: States) -> Array:
        states = nuisance.matrices
        return born_rule(self.build(place), states / trace(states)[:, None, None])

    def nuisance(self, place: Place, last: States | None) -> States:
        states, unknown = jnp.asarray(self.probes, complex), np.array(self.unknown)
        if last is None or not self.unknown:
            return States(states, jnp.bool(True))
        tables = jax.tree.map(lambda x: x[unknown], self.tables)
        data = assembled(self.build(place), self.noise, *tables)
        fits = fit_quietly(data, MLE(rank=self.rank, tol=1e-6))
        are_converged = ((fits.status == "converged") | (fits.status == "not unique")).all()
        return States(states.at[unknown].set(fits.rho), are_converged)

    def has_found(self, nuisance: States) -> Bool[Array, ""]:
        return nuisance.are_converged

    def linearised(self, place: Place, nuisance: States, has_joined: Any = True) -> Linearised:
        """Less the part of each change that a change of the unknown states could imitate."""
        whole = super().linearised(place, nuisance, has_joined)
        if not self.unknown:
            return whole
        states, (count, dim, _) = nuisance.matrices, nuisance.matrices.shape
        changes = unpack(jnp.eye(dim**2).reshape(-1, 1, dim, dim))
        if self.rank is not None:
            outside = compose(jnp.arange(dim) < dim - self.rank, eigh(states)[1])
            changes = changes - outside @ changes @ outside
        is_unknown = np.isin(np.arange(count), self.unknown)[:, None, None]
        push = jax.linearize(lambda x: self.means(place, nuisance._replace(matrices=x)), states)[1]
        weights = jax.lax.rsqrt(self.variances(whole.means))[..., None]
        reach = jax.vmap(push, out_axes=-1)(changes * is_unknown) * weights
        reach, rows = reach.reshape(count, -1, dim**2), whole.rows.reshape(count, -1, len(place))
        inverse = matrix_function(_reciprocal, gram := reach.mT @ reach)
        left = (rows - reach @ (inverse @ (reach.mT @ rows))).reshape(whole.rows.shape)
        return whole._replace(rows=left, absorbed=jnp.vdot(inverse, gram).round().astype(int))


_reciprocal = on_positive(jnp.reciprocal)
