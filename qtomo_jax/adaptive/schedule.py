"""How many counts to collect in each basis."""

import dataclasses
from collections.abc import Sequence

from qtomo_jax.errors import whole_number


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A block is max(`least`, N/`divisor`) for N counts so far, and is kept for `hold` bases.

    The defaults are those of Struchalin et al. 2018, with `hold` the dimension plus one.
    """

    least: int = 100
    divisor: int = 30
    hold: int | None = None

    def __post_init__(self) -> None:
        for name in ("least", "divisor", "hold"):
            if (value := getattr(self, name)) is not None or name != "hold":
                object.__setattr__(self, name, whole_number(name, value))

    def block(self, totals: Sequence[float], dim: int) -> int:
        """The next block, after bases that collected these totals."""
        settled = len(totals) - len(totals) % (self.hold or dim + 1)
        return max(self.least, int(sum(totals[:settled]) // self.divisor))


DEFAULT_SCHEDULE = Schedule()
