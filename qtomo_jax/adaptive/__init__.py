"""Choosing each basis from the counts so far (Struchalin et al. 2018). See docs/adaptive.md."""

from qtomo_jax.adaptive.loop import Loop, Request
from qtomo_jax.adaptive.protocols import (
    AlignedMUB,
    Basis,
    Eigenbasis,
    FactorizedOrthogonal,
    FactorizedRandom,
    GeneralRandom,
    Protocol,
    Situation,
)
from qtomo_jax.adaptive.schedule import Schedule
from qtomo_jax.adaptive.simulation import Runs, simulate

__all__ = [
    "AlignedMUB",
    "Basis",
    "Eigenbasis",
    "FactorizedOrthogonal",
    "FactorizedRandom",
    "GeneralRandom",
    "Loop",
    "Protocol",
    "Request",
    "Runs",
    "Schedule",
    "Situation",
    "simulate",
]
