"""Tensor products of measurements, and selections of their settings."""

import abc
import functools
import math
import operator

import numpy as np
from jaxtyping import Array, Bool, Int

from qtomo_jax.errors import InputError
from qtomo_jax.limits import check_dimension, check_entries
from qtomo_jax.measurements.base import BuiltInMeasurement, Measurement, check_counting
from qtomo_jax.measurements.maps import KroneckerMap, LinearMap, SubsetMap
from qtomo_jax.numerics.arrays import Flag, Numeric, namespace


def tensor_product(*factors: Measurement) -> Measurement:
    """Every combination of the factors' settings. Its effects are never built.

    The first factor is the most significant, in the settings and in the outcomes.

    >>> from qtomo_jax.measurements import mub, pauli
    >>> tensor_product(pauli(1), mub(3))
    TensorProduct(dims=(2, 3), settings=12, outcomes=6)
    """
    if not factors:
        raise InputError("factors: expected at least one measurement")
    parts: list[Measurement] = []
    for factor in factors:
        check_counting(factor, "factors")
        parts += factor._parts() if isinstance(factor, Product) else [factor]
    product = TensorProduct(tuple(parts))
    check_dimension(product.dim, "factors")
    check_entries("one table of counts", *product.shape)
    return product


class Product(BuiltInMeasurement):
    @abc.abstractmethod
    def _parts(self) -> tuple[Measurement, ...]: ...

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(dim for part in self._parts() for dim in part.dims)

    @property
    def shape(self) -> tuple[int, int]:
        settings, outcomes = zip(*(part.shape for part in self._parts()), strict=True)
        return math.prod(settings), math.prod(outcomes)

    def setting_label(self, index: int) -> str:
        parts = self._parts()
        places = np.unravel_index(index, [part.shape[0] for part in parts])
        return "".join(part.setting_label(int(i)) for part, i in zip(parts, places, strict=True))

    def _linear_map(self) -> LinearMap:
        return KroneckerMap([part._effects() for part in self._parts()])

    def _effects(self) -> Numeric:
        return functools.reduce(namespace(self).kron, [part._effects() for part in self._parts()])

    def _is_normalised(self) -> Flag:
        return functools.reduce(operator.and_, [part._is_normalised() for part in self._parts()])

    def _is_known_complete(self) -> bool:
        return all(part._is_known_complete() for part in self._parts())

    def _span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        if not measured.all():
            return super()._span(measured)
        ranks = [part._span(np.ones(part.shape, bool)) for part in self._parts()]
        return None if None in ranks else math.prod(rank or 0 for rank in ranks)


class TensorProduct(Product):
    factors: tuple[Measurement, ...]

    def _parts(self) -> tuple[Measurement, ...]:
        return self.factors


class Subset(BuiltInMeasurement):
    """Chosen settings of another measurement, in any order, repeats allowed."""

    whole: Measurement
    settings: Int[Array, " settings"]

    @property
    def dims(self) -> tuple[int, ...]:
        return self.whole.dims

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.settings), self.whole.shape[1]

    def setting_label(self, index: int) -> str:
        return self.whole.setting_label(int(self.settings[index]))

    def _linear_map(self) -> LinearMap:
        return SubsetMap(self.dim, self.shape, self.whole._linear_map(), self.settings)

    def _is_normalised(self) -> Flag:
        return self.whole._is_normalised()

    def _span(self, measured: Bool[np.ndarray, "settings outcomes"]) -> int | None:
        within = np.zeros(self.whole.shape, bool)
        np.logical_or.at(within, np.asarray(self.settings), measured)
        return self.whole._span(within)
