"""What a kind of tomography is, and the parts of a result's view that kinds share."""

import abc
import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from qtomo_jax.errors import InputError
from qtomo_jax.kinds.summary import Summary
from qtomo_jax.measurements.base import Measurement, unknown_of
from qtomo_jax.measurements.optics import Filters, Waveplates
from qtomo_jax.measurements.parts import parts_within
from qtomo_jax.measurements.unknowns import Unknown
from qtomo_jax.model.data import Data
from qtomo_jax.model.estimate import Estimate
from qtomo_jax.numerics.arrays import Numeric
from qtomo_jax.numerics.formatting import basis_labels, format_complex
from qtomo_jax.priors.base import draw
from qtomo_jax.priors.invariant import HilbertSchmidt

Rows = list[list[str]]
# Builds a measurement around that of a qubit, which gives either counts or expectation values.
Example = Callable[[Measurement], Measurement]

KINDS: dict[str, "Kind"] = {}
_LARGEST_MATRIX = 8
# What a reader notes when it turns polarisations into bits, and when it does the reverse.
_FROM_LETTERS = re.compile("Circular polarisation|photon's|H is bit|read as D and A|Kwiat")
_FROM_BITS = re.compile("The kets .* are called")


class Panel(NamedTuple):
    """One part of a picture. `draw` takes matplotlib's axes, and imports what it needs."""

    draw: Callable[[Any], Any]
    projection: str | None = None
    shares_height: bool = False  # with its like, in the picture of a batch


class Kind(abc.ABC):
    """Everything that analyses, reports and files ask. A subclass joins `KINDS` by its name.

    Attributes:
        name: The `kind` of the `Unknown` that its measurements give.
        file_format: The earliest format of results that can hold it.
        always_stored: Those of a summary's optional fields that a file holds even if they are None.
        matrix: What its matrix is called, and the field that holds it.
        spectrum: What its eigenvalues are called.
        conventions: For the report, beyond those that all kinds share.
        tables_have_errors: Whether its `tables` must wait for the resamples.
        has_qubits: Whether the conventions of qubits' labels and figures apply.
        is_one_of_unlike: Whether results that hold it are shown in full, and not as a table.
    """

    name: ClassVar[str]
    file_format: ClassVar[int] = 2
    always_stored: ClassVar[tuple[str, ...]] = ()
    matrix: ClassVar[tuple[str, str]]
    spectrum: ClassVar[str] = "eigenvalues"
    conventions: ClassVar[tuple[str, ...]] = ()
    tables_have_errors: ClassVar[bool] = False
    has_qubits: ClassVar[bool] = True
    is_one_of_unlike: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        KINDS[cls.name] = cls()

    # What a fit is compared with

    def target(
        self, measurement: Measurement, given: Any, name: str, *, right: str, as_factor: bool
    ) -> Numeric:
        """The checked target, from a name, a file or an object. Errors call it `name`."""
        raise InputError(f"{name}: a {self.name} is not compared with a target")

    def notes(self, measurement: Measurement, given: Any, target: Numeric) -> list[str]:
        """How to read the figures, and what was assumed of the target that was `given`."""
        return []

    def labels(self, data: Data) -> dict[str, Any]:
        """Those of a summary's details that say what its rows and columns stand for."""
        return {"letters": "HV"} if _is_of_polarisations(data) else {}

    def witness(self, target: Numeric) -> Numeric | None:
        """An operator whose expectation is the fidelity, for its unbiased estimate and bound."""
        return None

    def random_truth(self, key: PRNGKeyArray, unknown: Unknown) -> Numeric:
        """A random one of full rank, as `simulate` takes it (Bruzda et al. 2009)."""
        return unknown.shown(draw(HilbertSchmidt(), key, unknown, 1)[0])

    def examples(self) -> dict[str, Example]:
        """Its smallest complete measurements, by name. The test of combinations fits each.

        A kind that `estimate` does not fit has none, and no `fields`.
        """
        return {}

    # What a summary holds

    def fields(self, data: Data, fit: Estimate, target: Numeric) -> dict[str, Any]:
        """The matrices and the eigenvalues of one fit."""
        return {}

    def resampled_fields(
        self, unknown: Unknown, target: Numeric, deviations: Callable[..., np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Fields of a whole batch.

        `deviations` takes a function of the fitted matrix, and perhaps a limit on the resamples.
        """
        return {}

    def details(
        self, summary: Summary, data: Data | None, target: Numeric, covariance: Callable[..., Any]
    ) -> dict[str, Any]:
        """What only its picture needs.

        `data` is None if the counts have no errors. `covariance` takes the names of some figures,
        and gives None if theirs is not known.
        """
        return {}

    def warnings(self, summary: Summary) -> Iterator[str]:
        yield from ()

    # How it is shown

    @abc.abstractmethod
    def describe(self, dims: Sequence[int], input_dims: Sequence[int] | None) -> str:
        """Such as "a channel on 2 qubits"."""

    @abc.abstractmethod
    def tables(self, summary: Summary) -> list[Rows]:
        """Each matrix that is small enough to read."""

    def further_tables(self, summary: Summary) -> list[Rows]:
        """Those that follow the figures of merit."""
        return []

    @abc.abstractmethod
    def panels(self, summary: Summary) -> list[Panel]:
        """Two or more. The picture of a batch shows the first two of each data set."""


def system(dims: Sequence[int]) -> str:
    if set(dims) != {2}:
        return f"dimension {' × '.join(map(str, dims))}"
    return f"{len(dims)} qubit{'s' * (len(dims) > 1)}"


def matrix_tables(named: dict[str, Any], dims: Sequence[int], letters: str | None) -> list[Rows]:
    """A table for each matrix that is not None, unless they are large."""
    if math.prod(dims) > _LARGEST_MATRIX:
        return []
    labels = basis_labels(dims, letters)
    return [
        [[title, *(f"|{label}⟩" for label in labels)]]
        + [[f"⟨{x}|", *map(format_complex, row)] for x, row in zip(labels, matrix, strict=True)]
        for title, matrix in named.items()
        if matrix is not None
    ]


def matrix_panels(
    name: str, matrix: np.ndarray, dims: Sequence[int], letters: str | None = None
) -> list[Panel]:
    """The real and the imaginary part, in colours."""
    from qtomo_jax.plot.style import signed_image

    labels, peak = basis_labels(dims, letters), max(float(abs(matrix).max()), 1e-9)

    def draw(title: str, values: np.ndarray, ax: Any) -> None:
        kets, bras = [f"|{x}⟩" for x in labels], [f"⟨{x}|" for x in labels]
        signed_image(ax, values, bras, kets, peak).set_title(f"{title} {name}")

    pairs = ("Re", np.real(matrix)), ("Im", np.imag(matrix))
    return [Panel(functools.partial(draw, *pair)) for pair in pairs]


def _is_of_polarisations(data: Data) -> bool:
    if set(unknown_of(data.measurement).system) != {2} or any(map(_FROM_BITS.match, data.notes)):
        return False
    is_optical = bool(parts_within(data.measurement, Filters, Waveplates))
    return is_optical or any(map(_FROM_LETTERS.search, data.notes))


def letters_of(summary: Summary) -> str | None:
    """What the basis states are called, if not 0 and 1."""
    return (summary.details or {}).get("letters")
