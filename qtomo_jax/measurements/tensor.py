"""Tensor products of measurements, and selections of their settings."""

from __future__ import annotations

import abc
import functools
import math
import operator

import numpy as np
from jaxtyping import Array, Bool, Int

from qtomo_jax.errors import InputError
from qtomo_jax.limits import MAX_DIMENSION, check_dimension, check_entries
from qtomo_jax.measurements.base import (
    BuiltInMeasurement,
    Measurement,
    check_of_states,
    counting,
    rotations_of,
)
from qtomo_jax.measurements.maps import KroneckerMap, LinearMap, SubsetMap
from qtomo_jax.measurements.rotations import Rotations, few_settings_map
from qtomo_jax.measurements.rounding import without_rounding
from qtomo_jax.numerics.arrays import Flag, Numeric
from qtomo_jax.runtime.staging import namespace


def tensor_product(*factors: Measurement) -> Measurement:
    """Every combination of the factors' settings. Its effects are never built.

    The first factor is the most significant, in the settings and in the outcomes.

    Args:
        *factors: One measurement for each subsystem, from the left.

    Returns:
        The measurement of the whole system.

    >>> from qtomo_jax.measurements import mub, pauli
    >>> tensor_product(pauli(1), mub(3))
    TensorProduct(dims=(2, 3), settings=12, outcomes=6)
    """
    if not factors:
        raise InputError("factors: expected at least one measurement")
    parts: list[BuiltInMeasurement] = []
    for factor in factors:
        part = without_rounding(counting(factor, "factors"))
        check_of_states(part, "tensor_product")
        parts += part.parts() if isinstance(part, Product) else [part]
    product = TensorProduct(tuple(parts))
    check_dimension(product.dim, "factors")
    check_entries("one table of counts", *product.shape)
    return product


class Product(BuiltInMeasurement):
    @abc.abstractmethod
    def parts(self) -> tuple[BuiltInMeasurement, ...]:
        """The factors, none of them a product itself."""

    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for part in self.parts() for note in part.notes()))

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(dim for part in self.parts() for dim in part.dims)

    @property
    def shape(self) -> tuple[int, int]:
        settings, outcomes = zip(*(part.shape for part in self.parts()), strict=True)
        return math.prod(settings), math.prod(outcomes)

    def setting_label(self, index: int) -> str:
        parts = self.parts()
        places = np.unravel_index(index, [part.shape[0] for part in parts])
        return "".join(part.setting_label(int(i)) for part, i in zip(parts, places, strict=True))

    def to_linear_map(self) -> LinearMap:
        return KroneckerMap([part.dense_effects() for part in self.parts()])

    def dense_effects(self) -> Numeric:
        return functools.reduce(
            namespace(self).kron, [part.dense_effects() for part in self.parts()]
        )

    def is_normalised(self) -> Flag:
        return functools.reduce(operator.and_, [part.is_normalised() for part in self.parts()])

    def is_known_complete(self) -> bool:
        return all(part.is_known_complete() for part in self.parts())

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        if not measured.all():
            return super().span(measured)
        ranks = [part.span(np.ones(part.shape, bool)) for part in self.parts()]
        return None if None in ranks else math.prod(rank or 0 for rank in ranks)


class TensorProduct(Product):
    factors: tuple[BuiltInMeasurement, ...]

    def parts(self) -> tuple[BuiltInMeasurement, ...]:
        return self.factors


class Subset(BuiltInMeasurement):
    """Chosen settings of another measurement, in any order, repeats allowed."""

    whole: BuiltInMeasurement
    settings: Int[Array, " settings"]

    @property
    def dims(self) -> tuple[int, ...]:
        return self.whole.dims

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.settings), self.whole.shape[1]

    def setting_label(self, index: int) -> str:
        return self.whole.setting_label(int(self.settings[index]))

    def to_linear_map(self) -> LinearMap:
        return few_settings_map(rotations_of(self)) or SubsetMap(
            self.dim, self.shape, self.whole.to_linear_map(), self.settings
        )

    def rotations(self, settings: Numeric) -> Rotations | None:
        return self.whole.rotations(namespace(self, settings).asarray(self.settings)[settings])

    def is_normalised(self) -> Flag:
        return self.whole.is_normalised()

    def span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        if self.dim > MAX_DIMENSION:
            return None
        if (measured.any(1) == measured.all(1)).all():
            measured = measured[:, :1]
        within = np.zeros((self.whole.shape[0], measured.shape[1]), bool)
        np.logical_or.at(within, np.asarray(self.settings), measured)
        return self.whole.span(np.broadcast_to(within, self.whole.shape))
