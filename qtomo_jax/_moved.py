"""Old names of the modules whose classes a pickled result may hold, so that it still opens."""

import importlib
import sys
import types
from typing import Any

_MOVED = {
    "analysis": "report",
    "analysis.record": "kinds.summary",
    "estimators.fisher_distance": "estimators.least_squares",
    "measurements.conventions": "measurements.optics",
    "model.marginal": "model.likelihood",
    "noise.undecided": "noise.choice",
    "numerics.tracing": "runtime.tracing",
    "priors.qubit": "priors.density",
}


class _Alias(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # tools ask every module for its file, which must import nothing
            raise AttributeError(name)
        new = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        return getattr(importlib.import_module(f"{__package__}.{new}"), name)


def add_aliases() -> None:
    sys.modules.update({f"{__package__}.{old}": _Alias(f"{__package__}.{old}") for old in _MOVED})
