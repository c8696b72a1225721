"""What a user asks of an analysis."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from qtomo_jax.errors import InputError, check_confidence, one_of, whole_number
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.uncertainty.intervals import MOST_RESAMPLES
from qtomo_jax.uncertainty.inverted_tests import fewest_resamples

ERROR_METHODS = ("auto", "interval", "bootstrap", "propagate", "none")


@dataclasses.dataclass(frozen=True)
class Options:
    """What a user asked of an analysis."""

    estimator: Estimator
    seed: int = 0
    errors: str = "auto"
    resamples: int | None = None
    confidence: float = 0.95
    angle_error: float | None = None  # radians
    details: bool = False  # what only pictures need
    target: Any = None  # as it was given: a name, a file or an object
    target_option: str = "target"  # what an error calls it
    right: str = "-i"
    figures: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # a user's own
    reference: Any = None  # the same run with no gate
    lindblad: bool | str = False  # or the title of the delay
    data_sets: int = 1  # in all the files, which share the chance of a false alarm
    preview: Callable[[list[Summary]], None] | None = None  # gets the fits before their error bars

    @property
    def wants_intervals(self) -> bool:
        """Whether the intervals are to be more than those of the error bars."""
        return self.errors in ("auto", "interval")

    @property
    def insists_on_errors(self) -> bool:
        """Whether error bars were asked for, however long they take."""
        named = self.errors not in ("auto", "none")
        return named or self.resamples is not None or self.angle_error is not None

    def __post_init__(self) -> None:
        one_of("errors", self.errors, ERROR_METHODS)
        check_confidence(self.confidence)
        if self.errors == "interval" and fewest_resamples(self.confidence) > MOST_RESAMPLES:
            raise InputError(
                f"confidence: a level of {self.confidence} needs too many simulations for test "
                "inversion. Lower it, or leave the errors automatic, which gives rough intervals "
                "and a guaranteed bound at any level"
            )
        if self.resamples is not None:
            whole_number("resamples", self.resamples, least=2)
            if self.errors in ("propagate", "none"):
                raise InputError(f"resamples: the errors {self.errors!r} use no resamples")
        if self.angle_error is not None and self.errors == "none":
            raise InputError("an angle error has no effect without error bars")
