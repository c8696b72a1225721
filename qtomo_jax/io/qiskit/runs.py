"""One run of an experiment, taken apart into the experiments that it is made of."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qtomo_jax.errors import InputError, whole_number
from qtomo_jax.io.registers import count_of, register_bits

_DEEPEST = 16


class Run(NamedTuple):
    """`experiment` is the live object, or its saved configuration, or None."""

    circuits: list[Any]
    metadata: Mapping[str, Any]
    experiment: Any


class Circuit(NamedTuple):
    number: int
    metadata: Mapping[str, Any]
    counts: Mapping[Any, Any]
    clbits: Sequence[int] | None  # where its own bits lie among those of a parallel circuit

    def outcomes(self, bits: Sequence[int]) -> Iterator[tuple[str, float]]:
        """The counts, with these of its own classical bits from the left."""
        if self.clbits is not None:
            if max(bits) >= len(self.clbits):
                raise InputError(f"it has no classical bit {max(bits)}")
            bits = [self.clbits[bit] for bit in bits]
        for key, count in self.counts.items():
            register = register_bits(key, max(bits) + 1)
            yield "".join(register[-1 - bit] for bit in bits), count_of(count, key)


@dataclasses.dataclass
class Part:
    """An experiment that is not composite. A list of circuits may not say which qubits it used."""

    path: tuple[int, ...]
    physical: list[int] | None
    measured: list[int] | None  # the physical qubit behind each entry of m_idx
    experiment: Any
    is_mitigated: bool
    prepared: list[int] | None = None  # the physical qubit behind each entry of p_idx
    circuits: list[Circuit] = dataclasses.field(default_factory=list)

    def has(self, key: str) -> bool:
        return any(key in circuit.metadata for circuit in self.circuits)

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path[: -1 if self.is_mitigated else None]))


def as_run(content: Any) -> Run | None:
    if isinstance(content, Run):
        return content
    if not (circuits := _find_circuits(content, 0)):
        return None
    described = (x for x in _values(content, "metadata") if isinstance(x, Mapping))
    metadata = next((x for x in described if "physical_qubits" in x), {})
    return Run(circuits, metadata, next(_values(content, "_experiment"), None))


def parts_of(run: Run) -> list[Part]:
    parts: dict[tuple[Any, ...], Part] = {}
    for number, datum in enumerate(run.circuits):
        metadata = datum.get("metadata") if isinstance(datum, Mapping) else None
        if not isinstance(metadata, Mapping):
            raise InputError(f'circuit {number}: expected "counts" and "metadata"')
        counts = _counts(number, datum)
        try:
            for path, own, clbits, qubits, kind in _leaves(metadata, (), None, None, ""):
                # Lists of several runs may be joined end to end.
                key = (*path, "state_label" in own and "m_idx" not in own)
                if key not in parts:
                    parts[key] = _part(run, path, qubits, kind)
                parts[key].circuits.append(Circuit(number, own, counts, clbits))
        except InputError as error:
            raise InputError(f"circuit {number}: {error}") from None
    return [parts[key] for key in sorted(parts)]


def _find_circuits(tree: Any, depth: int) -> list[Any]:
    """The circuits' results, wherever a saved experiment keeps its outermost list of them."""
    first = tree[0] if isinstance(tree, list | tuple) and tree else None
    if isinstance(first, Mapping) and "metadata" in first:
        return list(tree) if any(key in first for key in ("counts", "memory", "shots")) else []
    if not isinstance(tree, dict) or depth > 8:
        return []
    found = [_find_circuits(x, depth + 1) for key, x in tree.items() if key != "_child_data"]
    return max(found, key=len, default=[])


def _values(tree: Any, wanted: str, depth: int = 0) -> Iterator[Any]:
    if isinstance(tree, dict) and depth <= 8:
        for key, value in tree.items():
            if key == wanted:
                yield value
            elif key != "_child_data":
                yield from _values(value, wanted, depth + 1)


def _counts(number: int, datum: Mapping[str, Any]) -> Mapping[Any, Any]:
    if isinstance(counts := datum.get("counts"), Mapping):
        return counts
    memory = datum.get("memory")
    if isinstance(memory, list) and memory and all(isinstance(shot, str) for shot in memory):
        return collections.Counter(memory)
    if memory is not None:
        raise InputError(
            f"circuit {number}: it holds IQ points (meas_level=1); discriminate them into counts"
        )
    raise InputError(f'circuit {number}: expected "counts" and "metadata"')


def _leaves(
    metadata: Any, path: tuple[int, ...], clbits: Any, qubits: Any, kind: str
) -> Iterator[tuple[Any, ...]]:
    """Each part's path, metadata, classical bits and physical qubits, and its parent's type."""
    if not isinstance(metadata, Mapping) or len(path) > _DEEPEST:
        raise InputError("its metadata is damaged, or nested too deeply")
    if not isinstance(inner := metadata.get("composite_metadata"), list):
        yield path, metadata, clbits, qubits, kind
        return
    indices = numbers_of("composite_index", metadata.get("composite_index", [0]))
    own = {
        x: metadata.get(x) or [None] * len(inner) for x in ("composite_clbits", "composite_qubits")
    }
    if any(not isinstance(x, list) or len(x) != len(inner) for x in (indices, *own.values())):
        raise InputError("expected composite_index and composite_clbits to list every part")
    for index, part, bits, used in zip(indices, inner, *own.values(), strict=True):
        bits = clbits if bits is None else _within(numbers_of("composite_clbits", bits), clbits)
        used = qubits if used is None else numbers_of("composite_qubits", used)
        yield from _leaves(part, (*path, index), bits, used, str(metadata.get("experiment_type")))


def _within(bits: list[int], outer: list[int] | None) -> list[int]:
    if outer is not None and max(bits, default=-1) >= len(outer):
        raise InputError("composite_clbits names a bit that the circuit does not have")
    return bits if outer is None else [outer[bit] for bit in bits]


def _part(run: Run, path: tuple[int, ...], qubits: list[int] | None, kind: str) -> Part:
    metadata, experiment = run.metadata, run.experiment
    for index in path:
        listed = metadata.get("component_metadata")
        metadata = listed[index] if isinstance(listed, list) and index < len(listed) else {}
        metadata = metadata if isinstance(metadata, Mapping) else {}
        if hasattr(experiment, "component_experiment"):
            experiment = experiment.component_experiment(index)
        elif index < len(saved := _saved_components(experiment)):
            experiment = saved[index]
    physical, measured, prepared = (
        numbers_of(key, metadata[key]) if key in metadata else None
        for key in ("physical_qubits", "m_qubits", "p_qubits")
    )
    return Part(
        path, physical or qubits, measured, experiment, kind.startswith("Mitigated"), prepared
    )


def _saved_components(configuration: Any) -> list[Any]:
    """The experiments that a saved composite one was made from: its first argument."""
    arguments = next(_values(configuration, "args"), None)
    named = next(_values(configuration, "kwargs"), None)
    first = arguments[0] if isinstance(arguments, list) and arguments else None
    first = named.get("experiments", first) if isinstance(named, dict) else first
    return first if isinstance(first, list) else []


def numbers_of(name: str, value: Any) -> list[int]:
    if not isinstance(value, list | tuple):
        raise InputError(f'expected "{name}" to be a list of numbers')
    return [whole_number(name, x, 0) for x in value]
