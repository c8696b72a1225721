"""Options that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from qtomo_jax.errors import InputError

STATES = (
    "phi+, psi-, ghz, w, letters such as HV or 0+, amplitudes such as 1,0,0,1i, bloch:x,y,z, or a "
    ".json or .npy file; ghz@0.9 adds white noise down to that fidelity."
)
PRIORS = (
    "bures, hilbert-schmidt, pure, chernoff, induced:K or hedged:BETA; add -entropy to weight it "
    "by the entropy."
)

PLATE_OPTIONS = ("first_plate", "port", "angles_from", "angles_towards")

Seed = Annotated[int, Option(help="The seed of the random numbers.", min=0, max=2**31 - 2)]
Precision = Annotated[
    str,
    Option(help="single, double, or auto: double unless the device lacks it, as a TPU does."),
]
Right = Annotated[str, Option(help="Right-circular light is (1, -i) or (1, +i): give -i or +i.")]
FirstPlate = Annotated[
    str | None, Option(help="The waveplate met first: quarter (default) or half.")
]
Port = Annotated[str | None, Option(help="What the polariser passes: V (default) or H.")]
AnglesFrom = Annotated[
    str | None,
    Option(help="Where a plate's fast axis lies at 0°: vertical (default) or horizontal."),
]
AnglesTowards = Annotated[
    str | None, Option(help="Where a plate's fast axis lies at 45°: along D (default) or A.")
]
Readout = Annotated[
    Path | None, Option(help="A file of readout errors: calibration counts or confusion matrices.")
]
Qubits = Annotated[str | None, Option(help="The qubits to keep, numbered from 0, such as 0,2.")]
Postselect = Annotated[
    str | None,
    Option(help="Keep only the shots in which other bits had these values, such as 1=0,3=1."),
]
BitOrder = Annotated[
    str, Option(help="big if the first qubit's bit is leftmost in an outcome, or little.")
]
Conf = Annotated[Path | None, Option(help="The configuration of Kwiat data files.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, if it is unclear.")]
Encoding = Annotated[str | None, Option(help="The text encoding, if it is unclear.")]
Column = Annotated[
    list[str] | None,
    Option(
        metavar="ROLE=TITLE",
        help="Name a column or an array, by its title or its number from 1, as in counts=pairs. "
        "The roles are setting, outcome, counts, time, background, intensity, shots, dataset, "
        "delay, input, probe, expectation, error, signal, singles, window, effects, kets, and h1, "
        "q1, h2, … for waveplates. A mode's are re, im, x, p, parity, wigner, vacuum, even, odd, "
        "phase and quadrature. The title none ignores a role. May be repeated.",
    ),
]
Time = Annotated[float | None, Option(help="The counting time in seconds, for a table of rates.")]
SettingNames = Annotated[
    str | None,
    Option(help="The settings of unlabelled counts: XX,XY,…, or XYZ for all its products."),
]
InputNames = Annotated[
    str | None, Option(help="The inputs or probes of unlabelled counts, such as 0,1,+,+i.")
]
Pool = Annotated[
    list[str] | None,
    Option(metavar="TITLE", help="Add up over a swept column or axis. May be repeated."),
]
Prepared = Annotated[
    str | None, Option(help="The prepared states of an unlabelled --readout, such as 00,11.")
]
MeasuredQubits = Annotated[
    str | None, Option(help="The measurement_indices of a Qiskit run that was saved as a list.")
]
Levels = Annotated[
    int | None, Option(help="For a mode, how many Fock states to fit. By default the data choose.")
]
VacuumVariance = Annotated[
    float | None, Option(help="That of homodyne samples: 0.5 (default), 0.25 or 1.")
]
PhaseSign = Annotated[
    int | None, Option(help="-1 if the homodyne phase θ measures a·exp(iθ) + h.c.; by default 1.")
]
Dataset = Annotated[str | None, Option(help="The one data set to keep: its name, or its number.")]


def reading_options(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `read`, from all those of a command."""
    plain = (
        "right bit_order readout sheet decimal encoding time settings prepared dataset inputs pool"
    )
    plain += " levels vacuum_variance phase_sign"
    reading = {name: given[name] for name in [*plain.split(), *PLATE_OPTIONS]}
    for name in ("qubits", "measured_qubits"):
        if (text := given[name]) is not None and not re.fullmatch(r"\d{1,6}(, ?\d{1,6})*", text):
            raise InputError(
                f"--{name.replace('_', '-')}: expected numbers such as 0,2; got {text!r}"
            )
        reading[name] = text and list(map(int, text.split(",")))
    if (text := given["postselect"]) is not None and not re.fullmatch(
        r"\d{1,6}=[01](, ?\d{1,6}=[01])*", text
    ):
        raise InputError(f"--postselect: expected BIT=VALUE, such as 1=0,3=1; got {text!r}")
    reading["postselect"] = {int(x): int(y) for x, y in re.findall(r"(\d+)=(\d)", text or "")}
    reading["columns"] = {}
    for pair in given["column"] or ():
        role, is_pair, title = pair.partition("=")
        if not is_pair:
            raise InputError(f"--column: expected ROLE=TITLE, such as counts=pairs; got {pair!r}")
        reading["columns"].setdefault(role, []).append(title)
    return reading
