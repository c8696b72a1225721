"""The limits that no measurement of a state can beat."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float

from qtomo_jax.design.questions import Function, Loss, Question, asked
from qtomo_jax.errors import one_of
from qtomo_jax.limits import check_entries
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.hermitian import inner, trace_function
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.runtime.programs import compiled
from qtomo_jax.runtime.staging import is_traced
from qtomo_jax.states.convert import Rho, State, as_matrix
from qtomo_jax.states.subsystems import dims_of, resolve_dims


def quantum_bound(
    rho: State,
    kind: str = "holevo",
    *,
    function: Function | None = None,
    loss: Loss | None = None,
) -> Float[Array, "*batch"]:
    """A lower limit on `cramer_rao` for every measurement, when the whole state is unknown.

    Holevo's bound is reached by measuring many copies together. Helstrom's is lower, since it
    ignores that the best observables for different parameters do not commute. For a single real
    `function` they agree, and one basis reaches them. For the default loss, tr(estimate − ρ)²,
    Helstrom's is d − tr ρ², and Holevo's adds Σ |λᵢ − λⱼ| over the pairs of eigenvalues.

    Args:
        rho: A state or a batch: kets (..., d), density matrices (..., d, d) or an estimate.
        kind: "holevo" or "helstrom".
        function: Bound the variance of this function of the state, as in `cramer_rao`.
        loss: Bound the mean of this function of (estimate, state), as in `cramer_rao`.

    Returns:
        The bound for one copy, with the batch's shape.

    >>> rho = [[0.8, 0], [0, 0.2]]
    >>> [round(float(quantum_bound(rho, kind)), 4) for kind in ("helstrom", "holevo")]
    [1.32, 1.92]
    """
    is_holevo = one_of("kind", kind, ("holevo", "helstrom")) == "holevo"
    matrix = as_matrix(rho, "rho", positive=True)
    unknown = Unknown(resolve_dims(matrix.shape[-1], dims_of(rho, None)))
    if (question := asked(unknown, function, loss)) is None:
        return _of_whole_state(matrix, is_holevo)
    check_entries("the bound's observables", *matrix.shape, unknown.size**question.is_loss)
    bound = _of_question(unknown, matrix, question, is_holevo)
    if not is_traced(bound) and jnp.isnan(bound).any():
        raise question.refusal()
    return bound


@compiled
def _of_whole_state(rho: Rho, is_holevo: bool) -> Array:
    dim = rho.shape[-1]
    helstrom = dim - inner(rho, rho)
    return helstrom + eigvalsh(rho) @ jnp.arange(1.0 - dim, dim, 2) if is_holevo else helstrom


@compiled
def _of_question(unknown: Unknown, states: Rho, question: Question, is_holevo: bool) -> Array:
    """With every parameter unknown, each row of the question has just one unbiased observable."""

    def one(rho: Rho) -> Array:
        point = unknown.coordinates(rho)
        rows, identity = question.factor(unknown.at, point), jnp.eye(len(rho))
        centred = unknown.at(rows) - identity * (1 / len(rho) + rows @ point)[:, None, None]
        covariance = jnp.einsum("aij,bji->ab", rho @ centred, centred)
        helstrom = jnp.trace(covariance).real
        if not is_holevo:
            return helstrom
        return helstrom + trace_function(lambda x: x * jnp.sign(x), 1j * covariance.imag)

    return jnp.vectorize(one, signature="(d,d)->()")(states)
