"""What a measurement's counts are evidence about: a state, a channel or a detector.

The core fits one positive matrix of unit trace. For a channel that is the Choi matrix over d_in. A
detector is a channel whose output is its reading, and a loss is one more level of the output. These
classes translate between that matrix and what a user gives and gets.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from qtomo_jax.channels.convert import Choi, as_choi, check_completely_positive, is_trace_preserving
from qtomo_jax.channels.libraries import Wires
from qtomo_jax.errors import InputError, one_warning
from qtomo_jax.numerics.arrays import Numeric, numeric
from qtomo_jax.numerics.bipartite import by_factors, trace_output, traceless_output
from qtomo_jax.numerics.linalg import eigvalsh
from qtomo_jax.numerics.packed import pack, trace, unpack
from qtomo_jax.runtime.staging import is_traced, namespace
from qtomo_jax.states.bloch import from_coordinates, to_coordinates
from qtomo_jax.states.convert import STATE_TOLERANCE, check_hermitian, check_positive, measurable
from qtomo_jax.states.subsystems import with_dims


@dataclasses.dataclass(frozen=True)
class Unknown:
    """A state on subsystems of these `dims`. It is the channel that has no input.

    Attributes:
        wires: Of a Qiskit run that did not prepare and measure its circuit's qubits in order.
        kind: The name of the `kinds.Kind` that reads its targets and shows its results.
        fixes_marginal: Whether the matrix's partial trace over the output is held at I/d_in.
        keeps_system: Whether every system that is sent in comes out.
        lost_levels: How many levels of the output, and outcomes of a setting, stand for a loss.
        notes: What its counts cannot show.
        likely_causes: Of counts that no fit explains, the likeliest first.
    """

    dims: tuple[int, ...]
    input_dims: tuple[int, ...] = ()
    wires: Wires | None = None
    kind: ClassVar[str] = "state"
    fixes_marginal: ClassVar[bool] = False
    keeps_system: ClassVar[bool] = True
    lost_levels: ClassVar[int] = 0
    notes: ClassVar[tuple[str, ...]] = ()
    likely_causes: ClassVar[str] = (
        "Drift, misaligned optics, detector errors or a mislabelled setting are likely."
    )
    difficulty: ClassVar[int] = 1  # about how many times the steps of a state's fit its own takes

    @property
    def noun(self) -> str:
        """What a sentence calls it."""
        return self.kind

    @property
    def placeholder(self) -> str:
        """What stands for it where there is no fit, in words."""
        return "ρ is set to I/d"

    @property
    def system(self) -> tuple[int, ...]:
        """The subsystems that a result is said to have."""
        return self.dims

    @property
    def inputs(self) -> int:
        return math.prod(self.input_dims)

    @property
    def marginal(self) -> int:
        """The size of the partial trace that is held fixed. If only the trace is, that is one."""
        return self.inputs if self.fixes_marginal else 1

    @property
    def parameters(self) -> int:
        """How many `coordinates` it has."""
        return self.size - self.marginal**2

    @property
    def inner_radius(self) -> float:
        """Of the largest ball of `coordinates` about white noise that holds nothing unphysical."""
        return (self.dim * (self.dim - 1)) ** -0.5

    @property
    def blocks(self) -> tuple[int, ...]:
        """The sizes of the parts of the output, between which there is no coherence."""
        return (math.prod(self.dims),)

    @property
    def dim(self) -> int:
        """The size of the matrix that is fitted."""
        return self.inputs * sum(self.blocks)

    @property
    def size(self) -> int:
        """The rank of a complete measurement."""
        return self.inputs**2 * sum(block**2 for block in self.blocks)

    def block_numbers(self) -> np.ndarray:
        """The block that each row of the matrix belongs to."""
        return np.tile(np.repeat(np.arange(len(self.blocks)), self.blocks), self.inputs)

    def pinched(self, matrix: Numeric) -> Numeric:
        """Without the entries between blocks, which no measurement sees."""
        if len(self.blocks) == 1:
            return matrix
        numbers = self.block_numbers()
        return matrix * (numbers[:, None] == numbers)

    def free_part(self, matrix: Numeric) -> Numeric:
        """The part of a change that keeps the trace of every input."""
        return traceless_output(matrix, self.inputs)

    def checked(self, given: Any, name: str, *, positive: bool = False) -> Numeric:
        """The matrix that stands for what a user gave."""
        return measurable(given, self.dim, name, positive=positive)

    def shown(self, matrix: Numeric) -> Numeric:
        """What a user gets for a fitted matrix."""
        return matrix

    def fitted(self, shown: Numeric) -> Numeric:
        """The inverse of `shown`, unchecked."""
        return shown

    def of_fitted(self, function: Any) -> Any:
        """A user's function of what is shown, as a function of fitted matrices.

        What is no function is left as it is, for the caller's own check.
        """
        return jax.tree_util.Partial(_on_shown, function, self) if callable(function) else function

    def coordinates(self, matrix: Numeric) -> Numeric:
        """Orthonormal ones of what is shown, within its constraints."""
        return to_coordinates(matrix)

    def at(self, coordinates: Numeric) -> Numeric:
        """The inverse of `coordinates`."""
        return from_coordinates(coordinates)

    def check_state(self, what: str) -> None:
        """Refuse a feature that is for states alone."""

    def check_rank(self, rank: int) -> None:
        """Refuse a limit on the rank that it cannot meet."""
        if len(self.blocks) > 1:
            raise InputError(
                "rank: a limit does not apply to a detector, or where losses are counted. Leave it "
                "out"
            )

    def check_unknown_rate(self) -> None:
        """Refuse Poisson counts, if its counts hold every run."""
        if len(self.blocks) > 1:
            raise InputError(
                "the counts of a detector, or with a lost outcome, hold every run and so are "
                'multinomial. Leave out likelihood="poisson", and any exposure for each outcome'
            )


def _on_shown(function: Callable[..., Any], unknown: Unknown, *matrices: Numeric) -> Any:
    return with_dims(unknown.system, function, *map(unknown.shown, matrices))


@dataclasses.dataclass(frozen=True)
class _OfInputs(Unknown):
    """What is learnt by sending known states in."""

    fixes_marginal: ClassVar[bool] = True
    difficulty: ClassVar[int] = 3

    @property
    def placeholder(self) -> str:
        return f"the {self.kind} is set to white noise"

    @property
    def inner_radius(self) -> float:
        """The nearest boundary lies along a ket that is as entangled as a block allows."""
        outputs = sum(self.blocks)
        return (outputs * (outputs - 1 / min(self.inputs, max(self.blocks)))) ** -0.5

    def coordinates(self, matrix: Numeric) -> Numeric:
        tensor = by_factors(matrix - np.eye(self.dim) / self.dim, self.inputs)
        parts = namespace(matrix).einsum("...aibj,nji->...nab", tensor, self._output_basis()[0])
        return self.inputs * pack(parts).reshape(*matrix.shape[:-2], self.parameters)

    def at(self, coordinates: Numeric) -> Numeric:
        batch, basis = coordinates.shape[:-1], self._output_basis()[1]
        parts = unpack(coordinates.reshape(*batch, -1, self.inputs, self.inputs)) / self.inputs
        tensor = namespace(coordinates).einsum("...nab,nij->...aibj", parts, basis)
        return np.eye(self.dim) / self.dim + tensor.reshape(*batch, self.dim, self.dim)

    def check_state(self, what: str) -> None:
        raise InputError(
            f"{what} is for states, and does not apply to a {self.kind}. Fit a {self.kind} with "
            "MLE() or BME(), and get its figures and their errors from analyse"
        )

    def _output_basis(self) -> tuple[np.ndarray, np.ndarray]:
        """The directions in which the output can change, alone and with any loss they cause."""
        size = math.prod(self.dims)
        traceless = from_coordinates(np.eye(size**2 - 1)) - np.eye(size) / size
        return traceless, traceless


@dataclasses.dataclass(frozen=True)
class UnknownChannel(_OfInputs):
    """A channel that keeps the system."""

    kind: ClassVar[str] = "channel"
    likely_causes: ClassVar[str] = (
        "Preparation and readout errors are the likeliest cause, since the fit takes its inputs "
        "and its measurement as exact and charges their errors to the gate. Drift or a "
        "mislabelled setting would do it too."
    )

    @one_warning()
    def choi(self, given: Any, name: str, *, positive: bool = False) -> Choi:
        """Any channel between the same systems, which may have losses."""
        choi = as_choi(given, name, sizes=(self.inputs, math.prod(self.dims)), wires=self.wires)
        if positive:
            check_completely_positive(choi, name)
        return choi

    @one_warning()
    def checked(self, given: Any, name: str, *, positive: bool = False) -> Numeric:
        choi = self.choi(given, name, positive=positive)
        if self.keeps_system and not (is_traced(choi) or is_trace_preserving(choi)):
            raise InputError(
                f"{name}: this channel does not preserve the trace. A Choi matrix has the input "
                f"first and the trace {self.inputs}. If the system may be lost, give the "
                'measurement lost=True, or the counts likelihood="poisson"'
            )
        return choi.matrix / self.inputs

    def shown(self, matrix: Numeric) -> Numeric:
        return matrix * self.inputs

    def fitted(self, shown: Numeric) -> Numeric:
        return shown / self.inputs

    def check_rank(self, rank: int) -> None:
        super().check_rank(rank)
        outputs = sum(self.blocks)
        if self.keeps_system and rank * outputs < self.inputs:
            raise InputError(
                f"rank: a channel from dimension {self.inputs} to {outputs} needs at "
                f"least {-(-self.inputs // outputs)} Kraus operators, got {rank}"
            )


@dataclasses.dataclass(frozen=True)
class CountedLoss(UnknownChannel):
    """A channel whose losses are counted, as the last outcome of each setting."""

    keeps_system: ClassVar[bool] = False
    lost_levels: ClassVar[int] = 1

    @property
    def blocks(self) -> tuple[int, ...]:
        return math.prod(self.dims), 1

    @property
    def inner_radius(self) -> float:
        return 1 / (sum(self.blocks) * self.blocks[0] ** 0.5)

    def fitted(self, shown: Numeric) -> Numeric:
        return self.with_loss(super().fitted(shown))

    def checked(self, given: Any, name: str, *, positive: bool = False) -> Numeric:
        return self.with_loss(super().checked(given, name, positive=positive))

    def with_loss(self, kept: Numeric) -> Numeric:
        lost = np.eye(self.inputs) / self.inputs - trace_output(kept, self.inputs)
        widths = [(0, 0)] * (kept.ndim - 2) + [(0, 0), (0, 1)] * 2
        last = np.arange(sum(self.blocks)) == self.blocks[0]
        tensor = namespace(kept).pad(by_factors(kept, self.inputs), widths)
        tensor = tensor + lost[..., :, None, :, None] * (last[:, None, None] & last)
        return tensor.reshape(*kept.shape[:-2], self.dim, self.dim)

    def shown(self, matrix: Numeric) -> Numeric:
        kept = by_factors(matrix, self.inputs)[..., :-1, :, :-1]
        return self.inputs * kept.reshape(*matrix.shape[:-2], *[self.dim - self.inputs] * 2)

    def _output_basis(self) -> tuple[np.ndarray, np.ndarray]:
        size = math.prod(self.dims)
        kept = unpack(np.eye(size**2).reshape(-1, size, size))
        kept, last = np.pad(kept, [(0, 0), (0, 1), (0, 1)]), np.diag(np.arange(size + 1) == size)
        return kept, kept - trace(kept)[:, None, None] * last


@dataclasses.dataclass(frozen=True)
class RelativeLoss(UnknownChannel):
    """A channel seen through Poisson counts, whose unknown rate hides a loss common to all inputs.

    It is scaled so that the input which survives best survives always.
    """

    fixes_marginal: ClassVar[bool] = False
    keeps_system: ClassVar[bool] = False
    notes: ClassVar[tuple[str, ...]] = (
        "Poisson counts do not show a loss that all inputs share, so the channel is scaled to keep "
        "its best input with certainty.",
    )

    @property
    def inner_radius(self) -> float:
        return self.inputs * (self.dim * (self.dim - 1)) ** -0.5

    def fitted(self, shown: Numeric) -> Numeric:
        return shown / trace(shown)[..., None, None]

    def coordinates(self, matrix: Numeric) -> Numeric:
        """Those of the Choi matrix, scaled to the trace d_in."""
        return self.inputs * to_coordinates(matrix / trace(matrix)[..., None, None])

    def at(self, coordinates: Numeric) -> Numeric:
        return from_coordinates(coordinates / self.inputs)

    def shown(self, matrix: Numeric) -> Numeric:
        kept = trace_output(matrix, self.inputs)
        return matrix / (eigvalsh if is_traced(kept) else np.linalg.eigvalsh)(kept)[..., -1:, None]


@dataclasses.dataclass(frozen=True)
class UnknownDetector(_OfInputs):
    """The one entry of `dims` is the number of outcomes. The Choi matrix is Σ Eₖᵀ ⊗ |k⟩⟨k|."""

    kind: ClassVar[str] = "detector"
    likely_causes: ClassVar[str] = (
        "Probes that differ from their description are the likeliest cause. Drift or a "
        "mislabelled probe would do it too."
    )

    @property
    def blocks(self) -> tuple[int, ...]:
        return (1,) * self.dims[0]

    @property
    def system(self) -> tuple[int, ...]:
        return self.input_dims

    def checked(self, given: Any, name: str, *, positive: bool = False) -> Numeric:
        effects = numeric(name, getattr(given, "effects", given)) + 0j
        if effects.shape[-3:] != (wanted := (*self.dims, self.inputs, self.inputs)):
            raise InputError(
                f"{name}: expected a detector's effects, of shape {wanted} for (outcomes, d, d); "
                f"got {effects.shape}"
            )
        if not is_traced(effects):
            check_hermitian(effects, name)
            if abs(effects.sum(-3) - np.eye(self.inputs)).max() > STATE_TOLERANCE:
                raise InputError(f"{name}: a detector's effects must sum to the identity")
            if positive:
                check_positive(effects, name)
        return self.fitted(effects)

    def fitted(self, shown: Numeric) -> Numeric:
        transposed = shown.swapaxes(-3, -1).swapaxes(-2, -1)
        tensor = transposed[..., None] * np.eye(self.dims[0], dtype=np.int8)[:, None]
        return tensor.reshape(*shown.shape[:-3], self.dim, self.dim) / self.inputs

    def shown(self, matrix: Numeric) -> Numeric:
        blocks = by_factors(matrix, self.inputs).diagonal(axis1=-3, axis2=-1)
        return self.inputs * blocks.swapaxes(-3, -1)

    def _output_basis(self) -> tuple[np.ndarray, np.ndarray]:
        diagonal = super()._output_basis()[0][1 - self.dims[0] :]
        return diagonal, diagonal
