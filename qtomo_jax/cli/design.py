"""`qtomo design` and `qtomo simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from qtomo_jax.cli import options as shared
from qtomo_jax.cli.options import PRIORS, STATES, Right, Seed
from qtomo_jax.cli.runtime import configure_jax
from qtomo_jax.errors import InputError
from qtomo_jax.report.terminal import show
from qtomo_jax.storage.atomic import write_each

if TYPE_CHECKING:
    from qtomo_jax.io.tables.plans import Plan

Settings = Annotated[
    str,
    Argument(
        help="A table of settings, or pauli:QUBITS, mub:DIMENSION, tetrahedral:QUBITS, "
        "polarisation:H,V,D,R, or waveplates:FROM:TO:STEP in degrees."
    ),
]


def design(
    settings: Settings,
    shots: Annotated[float, Option(help="The total number of shots to share among the settings.")],
    state: Annotated[str | None, Option(help=f"The state, if it is known: {STATES}")] = None,
    prior: Annotated[
        str | None, Option(help=f"If it is not, the prior to average over: {PRIORS}")
    ] = None,
    fair: Annotated[bool, Option("--fair", help="Even out the error between states.")] = False,
    out: Annotated[Path | None, Option(help="Write the plan as a table to fill in.")] = None,
    seed: Seed = 0,
    right: Right = "-i",
    first_plate: shared.FirstPlate = None,
    port: shared.Port = None,
    angles_from: shared.AnglesFrom = None,
    angles_towards: shared.AnglesTowards = None,
    precision: shared.Precision = "auto",
) -> None:
    """Share shots among settings, for the least error."""
    if state is not None and (prior is not None or fair):
        raise InputError("--state is for a known state, and --prior and --fair for an unknown one")
    configure_jax(precision)
    import jax

    from qtomo_jax import design as designs
    from qtomo_jax.io.tables.plans import plan_text, setting_columns
    from qtomo_jax.io.targets import parse_state
    from qtomo_jax.measurements.optics import Waveplates
    from qtomo_jax.priors.notation import parse_prior
    from qtomo_jax.report.terminal import paragraph, table
    from qtomo_jax.storage.atomic import check_outputs, write_atomically

    check_outputs([out], [settings, state])
    plan = _plan(settings, right, first_plate, port, angles_from, angles_towards)
    measurement, key = plan.measurement, jax.random.key(seed)
    if state is None:
        over = parse_prior(prior or "hilbert-schmidt")
        found = (designs.fair if fair else designs.average)(measurement, over, key=key)
    else:
        over = parse_state(state, measurement.dims, right, "--state")
        found = designs.optimal(measurement, over)
    whole = designs.whole_shots(measurement, found.weights, shots)  # pyright: ignore[reportArgumentType]
    bounds = designs.average_bound(measurement, [whole, 0 * whole + 1], over, key=key)
    planned, even = (bounds / shots) ** 0.5
    header, cells = setting_columns(plan)
    rows = [
        [*map(str, x), f"{n:,}", f"{n / shots:.1%}"] for x, n in zip(cells, whole, strict=True) if n
    ]
    lines = [table([[*header, "shots", "share"], *rows])]
    lines.append(
        f"\n{len(rows)} of {len(whole)} settings. The Cramér-Rao bound on the rms Hilbert-Schmidt "
        f"error is {planned:.4g},\nagainst {even:.4g} for even shots: "
        f"a gain of {1 - planned / even:z.1%}, worth {(even / planned) ** 2:.3g} times the shots."
    )
    if isinstance(measurement, Waveplates):
        lines.append(
            paragraph("Note: ", f"For the waveplates, {measurement.convention.describe()}.")
        )
    files = [lambda: write_atomically(out, plan_text(plan, whole))] if out else []
    write_each([lambda: show("\n".join(lines)), *files])


def simulate(
    settings: Settings,
    state: Annotated[str, Option(help=STATES)],
    shots: Annotated[
        float | None, Option(help="The shots of each setting, if there is no plan.")
    ] = None,
    out: Annotated[Path | None, Option(help="Write the table here, and do not print it.")] = None,
    seed: Seed = 0,
    right: Right = "-i",
    first_plate: shared.FirstPlate = None,
    port: shared.Port = None,
    angles_from: shared.AnglesFrom = None,
    angles_towards: shared.AnglesTowards = None,
    precision: shared.Precision = "auto",
) -> None:
    """Fill in a plan with the counts that a state might give."""
    configure_jax(precision)
    import jax
    import numpy as np

    from qtomo_jax.errors import whole_number
    from qtomo_jax.io.tables.plans import plan_text
    from qtomo_jax.io.targets import parse_state
    from qtomo_jax.model import simulation
    from qtomo_jax.noise.multinomial import check_whole_shots
    from qtomo_jax.storage.atomic import check_outputs, write_atomically

    check_outputs([out], [settings, state])
    plan = _plan(settings, right, first_plate, port, angles_from, angles_towards)
    if (plan.shots is None) == (shots is None):
        raise InputError("give a plan with a column of shots, or --shots, but not both")
    measurement, each = plan.measurement, plan.shots
    if each is None:
        each = np.full(measurement.shape[0], whole_number("--shots", shots))
    check_whole_shots(each)
    rho = parse_state(state, measurement.dims, right, "--state")
    data = simulation.simulate(jax.random.key(seed), rho, measurement, each)
    text = plan_text(plan, each, np.asarray(data.counts))
    if out is None:
        show(text, end="")
    else:
        write_atomically(out, text)


def _plan(settings: str, right: str, *convention: str | None) -> "Plan":
    from qtomo_jax.io.options import ReadOptions
    from qtomo_jax.io.tables.plans import Plan, read_plan
    from qtomo_jax.measurements.notation import parse_measurement
    from qtomo_jax.measurements.optics import checked_choices

    plates = checked_choices(**dict(zip(shared.PLATE_OPTIONS, convention, strict=True)))
    options = ReadOptions(right, plates=plates)
    if ":" not in settings or Path(settings).exists():
        return read_plan(settings, options)
    if not (name := settings.strip().lower()).startswith("waveplates"):
        options.refuse(name)
    return Plan(parse_measurement(settings, right, **plates), name=name)
