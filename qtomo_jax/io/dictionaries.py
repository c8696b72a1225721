"""Count dictionaries: {"XZ": {"01": 245, …}, …}."""

import re
from collections.abc import Mapping
from typing import Any

from qtomo_jax.errors import InputError, shortened
from qtomo_jax.io.options import ReadOptions
from qtomo_jax.io.registers import Tally, count_of, register_bits
from qtomo_jax.io.tables.header import PROJECTOR
from qtomo_jax.io.tables.settings import handedness_notes
from qtomo_jax.measurements.optics import polarisation
from qtomo_jax.model.data import Data, noted


def read_dictionary(tree: Mapping[Any, Any], options: ReadOptions) -> Data:
    """Also {"HV": 324, …}, and a dictionary of named count dictionaries, which is a batch."""
    if all(PROJECTOR.fullmatch(str(key)) and not isinstance(x, Mapping) for key, x in tree.items()):
        options.refuse("projectors")
        counts = [count_of(value, key) for key, value in tree.items()]
        notes = handedness_notes([key.upper() for key in tree], options.right)
        return Data(polarisation(list(tree), right=options.right), counts, notes=notes)
    options.refuse("count dictionaries", "bit_order", "selection")
    first = next(iter(tree.values()))
    nested = isinstance(first, Mapping) and any(isinstance(x, Mapping) for x in first.values())
    tally, order = Tally(options.selection), 1 if options.bit_order == "big" else -1
    for member, settings in enumerate(tree.values() if nested else [tree]):
        for key, counts in _items(settings, "a data set"):
            label = re.sub(r"[\s_,]", "", str(key)).upper()
            entries = _items(counts, shortened(str(key)))
            chosen = [*(options.selection.qubits or ()), *options.selection.postselect]
            least = max([len(label), *(len(register_bits(x, 0)) for x, _ in entries)])
            if any(not isinstance(x, str) or "x" in x for x, _ in entries):
                least = max(least, 1 + max(chosen, default=0))  # numbers have no leading zeros
            tally.add(
                label,
                ((register_bits(x, least)[::order], count_of(n, x)) for x, n in entries),
                member,
            )
    side = "leftmost" if order == 1 else "rightmost"
    data = tally.data(list(map(str, tree)) if nested else None)
    if len(data.measurement.dims) == 1 and not options.selection:
        return data
    return noted(data, f"An outcome's {side} bit is that of the first letter (see --bit-order).")


def _items(value: Any, where: str) -> list[tuple[Any, Any]]:
    if not isinstance(value, Mapping):
        raise InputError(
            f'expected counts such as {{"XZ": {{"01": 245}}}}; '
            f"under {where} is {shortened(str(value))}"
        )
    return list(value.items())
