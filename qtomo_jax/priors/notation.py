"""Priors as they are named on a command line or in a config."""

from qtomo_jax.errors import InputError
from qtomo_jax.priors.base import Prior
from qtomo_jax.priors.invariant import Bures, Chernoff, Hedged, HilbertSchmidt, Induced, Pure
from qtomo_jax.priors.weighted import EntropyWeighted

_PRIORS = {
    "pure": Pure,
    "bures": Bures,
    "hilbert-schmidt": HilbertSchmidt,
    "chernoff": Chernoff,
    "induced": Induced,
    "hedged": Hedged,
}
_ENTROPY = "-entropy"


def parse_prior(text: str) -> Prior:
    word = text.strip().lower()
    if word.endswith(_ENTROPY):
        return EntropyWeighted(parse_prior(word.removesuffix(_ENTROPY)))
    name, *parameters = word.split(":")
    try:
        return _PRIORS[name](*map(float, parameters))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"prior: unknown prior {text!r}. Expected pure, bures, hilbert-schmidt, chernoff, "
            f"induced:K or hedged:BETA, with {_ENTROPY} after it to weight by the entropy"
        ) from None
