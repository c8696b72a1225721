"""How a polarisation analyser is built, and how its plates' angles are read."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

from qtomo_jax.errors import one_of

# The first of each is the default, which is that of James et al. 2001.
CHOICES = {
    "first_plate": ("quarter", "half"),
    "port": ("V", "H"),
    "angles_from": ("vertical", "horizontal"),
    "angles_towards": ("D", "A"),
}


class Convention(NamedTuple):
    first_plate: str = "quarter"
    port: str = "V"
    angles_from: str = "vertical"
    angles_towards: str = "D"

    def describe(self) -> str:
        return (
            f"light crosses the {self.first_plate}-wave plate first, the polariser passes "
            f"{self.port}, and angles are from the {self.angles_from} towards {self.angles_towards}"
        )

    def changes(self) -> dict[str, str]:
        """The choices that differ from the default."""
        return {x: y for x, y in zip(CHOICES, self, strict=True) if y != CHOICES[x][0]}


def checked_choices(**given: str | None) -> dict[str, str]:
    """Those that were made, in either letter case."""
    checked = {}
    for name, value in given.items():
        if value is not None:
            spelt = {choice.lower(): choice for choice in CHOICES[name]}.get(str(value).lower())
            checked[name] = one_of(name, spelt or value, CHOICES[name])
    return checked


def conventions_with(fixed: Mapping[str, str]) -> list[Convention]:
    """All that agree with these choices, the nearest to the default first."""
    options = [[fixed[name]] if name in fixed else values for name, values in CHOICES.items()]
    every = itertools.starmap(Convention, itertools.product(*options))
    return sorted(every, key=lambda convention: len(convention.changes()))
