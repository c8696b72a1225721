"""Options that several commands share."""

from typing import Annotated

from typer import Option

STATES = (
    "phi+, psi-, ghz, w, letters such as HV or 0+, amplitudes such as 1,0,0,1i, bloch:x,y,z, or a "
    ".json file; ghz@0.9 adds white noise down to that fidelity."
)
PRIORS = (
    "bures, hilbert-schmidt, pure, chernoff, induced:K or hedged:BETA; add -entropy to weight it "
    "by the entropy."
)

Seed = Annotated[int, Option(help="For whatever is drawn at random.", min=0, max=2**31 - 2)]
Right = Annotated[str, Option(help="R = (1, -i) or (1, +i): -i or +i.")]
