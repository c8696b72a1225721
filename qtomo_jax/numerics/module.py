"""The base of the modules that every small fit handles."""

from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """Equinox builds a pytree at each use of a method, which would double a small fit's time."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
