"""What a bound is asked about: a function of the state, or a loss."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.errors import InputError
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import constant
from qtomo_jax.numerics.hermitian import square_root
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.runtime.precision import epsilon, is_single
from qtomo_jax.runtime.tracing import Traced, trace_on_states
from qtomo_jax.states.convert import Rho

Function = Callable[[Rho], Any]
Loss = Callable[[Rho, Rho], Any]


class Question(eqx.Module):
    function: Traced
    is_loss: bool = eqx.field(static=True)

    def factor(self, chart: Callable[[Array], Rho], point: Array) -> Float[Array, "rows n"]:
        """The C for which a small error δ in the coordinates costs |Cδ|². NaN if there is none."""
        if not self.is_loss:
            rows = jax.jacfwd(lambda x: self.function(chart(x)))(point).reshape(-1, len(point))
            return jnp.concatenate([rows.real, rows.imag]) if jnp.iscomplexobj(rows) else rows

        def loss(estimate: Array) -> Array:
            return self.function(chart(estimate), chart(point))

        return square_root(_curvature(loss, point))

    def refusal(self) -> InputError:
        if not self.is_loss:
            return InputError("function: it has no finite derivative here, and so no bound")
        return InputError(
            "loss: a bound needs one that is least at the truth and grows as the square of the "
            "error, alike on both sides. The trace distance does not, nor does the infidelity at "
            "the boundary of the states. design.risk takes any loss"
            + ". Near the boundary, use float64"
            * is_single()
        )


def _curvature(loss: Callable[[Array], Array], point: Array) -> Float[Array, "n n"]:
    """Half the Hessian of a loss at its minimum, or NaN if the loss is not quadratic there.

    JAX finds none for |z|² at zero, so this is the mean over two points on either side. A third, in
    another direction, shows up a loss that is no quadratic form.
    """
    inside, aside = np.random.default_rng(0).normal(size=(2, len(point))) / len(point) ** 0.5
    size = min(epsilon() ** 0.4, 2e-4)
    step = size * (inside / (8 * len(point)) - constant(point))
    each = jax.vmap(jax.hessian(loss))(point + jnp.stack([step, -step, size * aside / 2])) / 2
    weight = (each[0] + each[1]) / 2
    each, fixed = constant((each, weight))
    at, beside = constant(jax.vmap(loss)(jnp.stack([point, point + step])))
    spectrum, rounding = eigvalsh(fixed), 256 * epsilon() * (1 + abs(at))
    is_least = spectrum[0] > -(epsilon() ** 0.25) * spectrum[-1]
    is_steady = abs(each - fixed).max() <= 0.05 * spectrum[-1]
    has_no_kink = abs(beside - at) <= 2 * step @ fixed @ step + rounding
    return weight * jnp.where(is_least & is_steady & has_no_kink, 1, jnp.nan)


def asked(unknown: Unknown, function: Function | None, loss: Loss | None) -> Question | None:
    """None stands for the squared error of the coordinates."""
    if function is not None and loss is not None:
        raise InputError("give a function or a loss, not both")
    if function is not None:
        return Question(
            trace_on_states("function", unknown.of_fitted(function), unknown.dim), False
        )
    return None if (traced := traced_loss(loss, unknown)) is None else Question(traced, True)


def traced_loss(loss: Loss | None, unknown: Unknown) -> Traced | None:
    """A user's loss takes two density matrices, Choi matrices or sets of effects."""
    if loss is None:
        return None
    return trace_on_states("loss", unknown.of_fitted(loss), unknown.dim, states=2, scalar=True)
