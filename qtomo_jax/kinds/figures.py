"""Figures of merit: one record for each, and those that suit a fit as one function."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.states.convert import Rho

Range = tuple[float, float]
# How a figure curves. A "ratio" is one linear function of the matrix divided by another.
Shape = Literal["linear", "ratio", "convex", "concave", "neither"]


@dataclasses.dataclass(frozen=True)
class Figure:
    """All that the library knows of a figure of merit. Only the first four fields are needed.

    Attributes:
        name: Its key in the results.
        function: Of the density matrix, the Choi matrix or the effects. After that come the target,
            if it `needs_target`, and its `arguments`.
        kinds: The names of the kinds that it suits.
        range: Its least and greatest value, or a function of the result's dims that gives them.
        shape: How it curves with the fitted matrix, or a function that tells from the `Unknown` and
            the target.
        title: What a table calls it, if not its name.
        applies: Whether it suits this `Unknown` and this target.
        arguments: Further arguments of the function, from the `Unknown` and the target.
        follows: A figure of which it is a monotone function, so that they share one search for
            their intervals; or a function of the result's dims that names one.
        is_headline: Whether the table of a batch has a column for it.
        is_component: Whether it is one of a vector's, which a scan shows together.
        takes_factor: Whether the function also takes a `Factored` state.
        qualifier: Words that must go wherever its value goes, from the `Unknown` and the target.
    """

    name: str
    function: Callable[..., Any]
    kinds: tuple[str, ...]
    range: Range | Callable[[Sequence[int]], Range]
    shape: Shape | Callable[[Unknown, Any], Shape] = "neither"
    title: str = ""
    needs_target: bool = False
    applies: Callable[[Unknown, Any], bool] = lambda unknown, target: True
    arguments: Callable[[Unknown, Any], tuple[Any, ...]] = lambda unknown, target: ()
    follows: str | Callable[[Sequence[int]], str | None] | None = None
    is_headline: bool = False
    takes_factor: bool = False
    qualifier: Callable[[Unknown, Any], str | None] = lambda unknown, target: None
    is_component: bool = False

    def limits(self, dims: Sequence[int]) -> Range:
        return self.range(dims) if callable(self.range) else self.range


FIGURES: dict[str, Figure] = {}  # in the order of a table's rows


def add_figures(*figures: Figure) -> None:
    FIGURES.update(
        {x.name: dataclasses.replace(x, title=x.title or x.name.replace("_", " ")) for x in figures}
    )


def users_figure(name: str, function: Any = None) -> Figure:
    """The record of a user's own figure, whose range and curvature the library cannot know."""
    return Figure(name, function, (), (-math.inf, math.inf), title=name, is_headline=True)


def is_pure(target: Any) -> bool:
    """Whether there is a target, and it has rank one."""
    if target is None:
        return False
    return bool(abs(np.vdot(target, target) / np.trace(target) ** 2 - 1) <= 1e-6)


class Figures:
    """Every figure that suits one unknown and one target.

    Args:
        users: Functions of the fitted matrix, by name. Each replaces a figure of that name.
        of_factor: Whether to keep only those of ours that need no matrix.
    """

    def __init__(
        self,
        unknown: Unknown,
        target: Numeric = None,
        users: Mapping[str, Any] | None = None,
        *,
        of_factor: bool = False,
    ) -> None:
        self.unknown, self.target, users = unknown, target, users or {}
        ours = [
            x
            for x in FIGURES.values()
            if unknown.kind in x.kinds
            and x.name not in users
            and (x.takes_factor or not of_factor)
            and (target is not None or not x.needs_target)
            and x.applies(unknown, target)
        ]
        self.ours, self.users = {x.name: x for x in ours}, users
        self.records = self.ours | {x: users_figure(x, y) for x, y in users.items()}
        self.functions: dict[str, Any] = {x.name: self._of_matrix(x) for x in ours} | dict(users)
        self.vector = _Stacked(functions := tuple(self.functions.values()))
        # The vector in parts, since a user's undefined gradient would spoil those beside it.
        parts = functions[: len(ours)], *((x,) for x in users.values())
        self.parts = [_Stacked(x) for x in parts if x]

    def leader(self, name: str) -> str:
        """The figure whose interval gives this one's, which may be itself."""
        follows = self.records[name].follows
        leader = follows(self.unknown.system) if callable(follows) else follows
        return leader if leader in self.ours else name

    def shape(self, name: str) -> Shape:
        shape = self.records[name].shape
        return shape(self.unknown, self.target) if callable(shape) else shape

    def qualifiers(self) -> dict[str, str]:
        found = {name: x.qualifier(self.unknown, self.target) for name, x in self.records.items()}
        return {name: words for name, words in found.items() if words}

    def limits(self) -> Float[np.ndarray, "figures 2"]:
        return np.array([x.limits(self.unknown.system) for x in self.records.values()])

    def _of_matrix(self, figure: Figure) -> "_OfMatrix":
        arguments = figure.arguments(self.unknown, self.target)
        targets = (self.target,) * figure.needs_target
        return _OfMatrix(figure.function, self.unknown, arguments, targets)


class _OfMatrix(eqx.Module):
    """The target is a leaf, so that one compiled program serves every target."""

    function: Callable[..., Any] = eqx.field(static=True)
    unknown: Unknown = eqx.field(static=True)
    arguments: tuple[Any, ...] = eqx.field(static=True)
    targets: tuple[Numeric, ...]

    def __call__(self, rho: Rho) -> Float[Array, ""]:
        return self.function(self.unknown.shown(rho), *self.targets, *self.arguments)


class _Stacked(eqx.Module):
    functions: tuple[Callable[[Rho], Any], ...]

    def __call__(self, rho: Rho) -> Float[Array, " figures"]:
        return jnp.stack([function(rho) for function in self.functions], -1)
