"""Estimators by name, for the command line and for configs."""

import importlib
import inspect
from typing import Any

from qtomo_jax.errors import InputError, one_of
from qtomo_jax.estimators.base import Estimator
from qtomo_jax.estimators.bayes.bme import BME
from qtomo_jax.estimators.least_squares import FisherDistance, LeastSquares
from qtomo_jax.estimators.linear import LinearInversion, ProjectedInversion
from qtomo_jax.estimators.low_rank.estimator import LowRank
from qtomo_jax.estimators.mle import MLE
from qtomo_jax.priors.notation import parse_prior

METHODS: dict[str, type[Estimator]] = {
    "mle": MLE,
    "linear": LinearInversion,
    "projected": ProjectedInversion,
    "least-squares": LeastSquares,
    "fisher": FisherDistance,
    "bayes": BME,
    "low-rank": LowRank,
}


def named_estimator(method: str, **options: Any) -> Estimator:
    """A built-in method, or a user's own as "module:Class". Options that are None are unset."""
    kind = (
        _imported(method) if ":" in method else METHODS[one_of("method", method.lower(), METHODS)]
    )
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(given.get("prior"), str):
        given["prior"] = parse_prior(given["prior"])
    accepted = inspect.signature(kind.__init__).parameters
    for name in given:
        if name not in accepted:
            raise InputError(f"{name}: the method {method!r} has no such option")
    try:
        inspect.signature(kind.__init__).bind(None, **given)
    except TypeError as error:
        raise InputError(f"method: {method!r} is {error}") from None
    return kind(**given)


def _imported(method: str) -> type[Estimator]:
    module, _, name = method.partition(":")
    try:
        kind = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"method: cannot import {method!r}: {error}") from None
    if not (isinstance(kind, type) and issubclass(kind, Estimator)):
        raise InputError(f"method: {method!r} is not a subclass of Estimator")
    return kind
