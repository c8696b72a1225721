"""The results of models with parameters that are not one channel: gate sets and generators."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qtomo_jax.kinds.base import Kind, Panel, Rows, matrix_panels, matrix_tables, system
from qtomo_jax.kinds.figures import Figure, add_figures
from qtomo_jax.kinds.summary import Summary

APPARATUS = {
    "preparation_error": "preparation error",
    "readout_error": "readout error",
    "spam_error": "both together",
}


class GateSetKind(Kind):
    """What a set's gates share. Each gate has a summary of its own, as a channel."""

    name = "gate set"
    file_format = 3
    matrix = "The state", "rho"
    spectrum = "eigenvalues of the state"
    is_one_of_unlike = True

    def describe(self, dims: Sequence[int], input_dims: Sequence[int] | None) -> str:
        return f"the state and the measurement of a gate set on {system(dims)}"

    def tables(self, summary: Summary) -> list[Rows]:
        effect = np.asarray(summary.effects)[0] if len(summary.dims) == 1 else None
        return matrix_tables({"ρ": summary.rho, "E0": effect}, summary.dims, None)

    def further_tables(self, summary: Summary) -> list[Rows]:
        rows = [["gates in a circuit", "circuits", "deviance", "expected", "excess (σ)"]]
        for x in (summary.details or {}).get("misfit_by_length", ()):
            span = " to ".join(dict.fromkeys(f"{x[end]:,}" for end in ("shortest", "longest")))
            sizes = (f"{x[name]:z,.1f}" for name in ("deviance", "expected", "excess"))
            rows.append([span, f"{x['circuits']:,}", *sizes])
        return [rows]

    def panels(self, summary: Summary) -> list[Panel]:
        rows = (summary.details or {}).get("misfit_by_length", ())
        places, excess = ([x[name] for x in rows] for name in ("longest", "excess"))
        draw = functools.partial(
            _draw_misfit, np.maximum(places, 1), excess, "gates in a circuit", "log"
        )
        return [matrix_panels("ρ", np.asarray(summary.rho), summary.dims)[0], Panel(draw)]


class GeneratorKind(Kind):
    name = "generator"
    file_format = 3
    matrix = "The Hamiltonian", "hamiltonian"
    spectrum = "rates"
    is_one_of_unlike = True
    conventions = (
        "The generator is dρ/dt = −i[H, ρ] + Σ rate·(JρJ† − ½{J†J, ρ}), with tr J†J = 1.",
        "H = Σ h·P over the Pauli strings, in radians for each unit of the delay.",
    )

    def describe(self, dims: Sequence[int], input_dims: Sequence[int] | None) -> str:
        return f"a Lindblad generator on {system(dims)}"

    def tables(self, summary: Summary) -> list[Rows]:
        jumps = np.asarray(summary.jumps)[: 2 if len(summary.dims) == 1 else 1]
        named = {f"jump {i}": x for i, x in enumerate(jumps, 1)}
        return matrix_tables({"H": summary.hamiltonian, **named}, summary.dims, None)

    def panels(self, summary: Summary) -> list[Panel]:
        if not (scan := (summary.details or {}).get("scan")):
            return matrix_panels("H", np.asarray(summary.hamiltonian), summary.dims)
        misfit = scan["times"], scan["excess"], scan["title"], "linear"
        return [
            Panel(functools.partial(_draw_curves, scan)),
            Panel(functools.partial(_draw_misfit, *misfit)),
        ]


def _draw_misfit(places: Any, excess: Any, title: str, scale: str, ax: Any) -> None:
    from qtomo_jax.plot.style import finish, literal, series_style

    ax.axhspan(-2, 2, color="#eeeeee", zorder=0)
    ax.plot(places, excess, linewidth=0, **series_style(0))
    ax.set_xscale(scale)
    ax.minorticks_off()
    finish(ax).set(xlabel=literal(title), ylabel="misfit (standard deviations)")


def _draw_curves(scan: dict[str, Any], ax: Any) -> None:
    from qtomo_jax.plot.style import finish, literal, series_style

    for index, (name, (measured, fitted)) in enumerate(scan["curves"].items()):
        ax.plot(scan["times"], measured, linewidth=0, label=name, **(style := series_style(index)))
        ax.plot(np.linspace(0, max(scan["times"]), len(fitted)), fitted, color=style["color"], lw=1)
    finish(ax).set(xlabel=literal(scan["title"]), ylabel="entry of the transfer matrix")
    ax.legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))


# Their values come from a model's parameters, and not from a function of one matrix.
_figure = functools.partial(Figure, function=None, kinds=(), range=(0, math.inf))  # pyright: ignore[reportArgumentType]
add_figures(
    *(
        _figure(name + ending, range=(0, 1), title=title + words)
        for ending, words in (("", ""), ("_0", ", first qubit"), ("_1", ", second qubit"))
        for name, title in APPARATUS.items()
    ),
    _figure("rotation_angle", range=(0, 1), title="rotation angle over π"),
    _figure("decay_per_gate", range=(0, 1)),
    *(_figure(f"t{i}", title=f"T{i}") for i in (1, 2)),
    *(_figure(f"t{i}_rate", title=f"1/T{i}") for i in (1, 2)),
    *(_figure(f"rate_{i}") for i in range(1, 16)),
)
