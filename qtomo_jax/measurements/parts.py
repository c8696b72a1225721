"""Looking inside a measurement that is made from others."""

from typing import Any

import jax


def parts_within(measurement: Any, *kinds: type) -> list[Any]:
    """Every part of these classes, however deeply it is wrapped, the outermost first."""
    inner = jax.tree.leaves(measurement, lambda x: x is not measurement and isinstance(x, kinds))
    deeper = [y for x in inner if isinstance(x, kinds) for y in parts_within(x, *kinds)]
    return [measurement] * isinstance(measurement, kinds) + deeper
