"""What a user asked of an analysis."""

import dataclasses

from qtomo_jax.errors import InputError, check_confidence, one_of, whole_number
from qtomo_jax.estimators.base import Estimator

ERROR_METHODS = ("auto", "interval", "bootstrap", "propagate", "none")


@dataclasses.dataclass(frozen=True)
class Options:
    estimator: Estimator
    seed: int = 0
    errors: str = "auto"
    resamples: int | None = None
    confidence: float = 0.95
    angle_error: float | None = None  # radians
    details: bool = False  # what only pictures need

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
        if self.resamples is not None:
            whole_number("resamples", self.resamples, least=2)
            if self.errors in ("propagate", "none"):
                raise InputError(f"resamples: the errors {self.errors!r} use no resamples")
        if self.angle_error is not None and self.errors == "none":
            raise InputError("an angle error has no effect without error bars")
