import functools
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from qtomo_jax.numerics.snapshots import snapshot

SETTINGS = {"weights": np.zeros(2)}


def helper(x):
    return jnp.exp(x) * SETTINGS["weights"]


def test_a_change_is_seen_wherever_the_code_can_reach():
    module, holder, listed = types.ModuleType("of_a_user"), types.SimpleNamespace(gain=1), [1]
    module.offset = 0
    scaled, jitted = functools.partial(jnp.polyval, listed), jax.jit(helper)

    class Base:
        power = 1

    class Own(Base):
        def fit(self, x):
            return scaled(jitted(x)) ** self.power * holder.gain + module.offset

    changes = [
        lambda: SETTINGS["weights"].fill(1),
        lambda: listed.append(2),
        lambda: setattr(holder, "gain", 2),
        lambda: setattr(module, "offset", 1),
        lambda: setattr(Base, "power", 2),
    ]
    for change in changes:
        before = snapshot(Own())
        assert before is not None and before == snapshot(Own())
        change()
        assert snapshot(Own()) != before


def test_hidden_state_gives_no_snapshot():
    generator = np.random.default_rng(0)
    assert snapshot(lambda: generator.normal()) is None
    assert snapshot(lambda: np.load("weights.npy")) is None


def test_code_that_reads_the_outside_gives_no_snapshot():
    def imports():
        from math import pi

        return pi

    masked, read = np.ma.masked_array([1.0]), np.genfromtxt
    for function in imports, lambda: Path("v").read_text(), lambda: read("v"), lambda: masked.sum():
        assert snapshot(function) is None


def test_an_attribute_of_a_dictionary_is_seen():
    class Settings(dict):
        pass

    before = snapshot(settings := Settings())
    settings.gain = 2
    assert snapshot(settings) != before
