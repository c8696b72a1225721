"""The base of the modules that every small fit handles."""

from typing import TYPE_CHECKING

import equinox as eqx


class Module(eqx.Module):
    """Equinox builds a pytree at each use of a method, which would double a small fit's time."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


class SelfChecking(type(eqx.Module)):
    """The metaclass of a module whose `__init__` checks its fields and sets them through `vars`.

    Equinox's own checks would add a tenth to a small fit's time.
    """

    if not TYPE_CHECKING:

        def __call__(cls, *args: object, **kwargs: object) -> object:
            module = object.__new__(cls)
            module.__init__(*args, **kwargs)
            return module
