import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtomo_jax.numerics import stored_programs
from qtomo_jax.numerics.executables import Executable, Manner

MATRIX = np.array([[2, 1j], [-1j, 5]])
EIGENVALUES = 3.5 + np.array([-1, 1]) * 3.25**0.5


class UsersOwn:
    pass


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """How often a call traces its function, if nothing but the folder is left of earlier calls."""
    monkeypatch.setattr(stored_programs, "_folder", tmp_path)

    def count(call=1):
        traced = []

        def eigenvalues(matrix):
            traced.append(matrix)
            return jnp.linalg.eigvalsh(matrix)

        found = Executable(eigenvalues, Manner.OPTIMISED, call)(MATRIX)
        np.testing.assert_allclose(found, EIGENVALUES, rtol=1e-5)
        return len(traced)

    return count


def test_a_stored_program_is_not_traced_again(traces):
    assert [traces(), traces(), traces(call=2), traces(call=2)] == [1, 0, 1, 0]


def test_a_damaged_program_is_replaced(traces, tmp_path):
    traces()
    (entry,) = tmp_path.iterdir()
    damaged = bytearray(entry.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    entry.write_bytes(damaged)
    assert [traces(), traces()] == [1, 0]


def test_other_settings_or_other_code_get_another_program(traces, monkeypatch):
    traces()
    with jax.default_matmul_precision("bfloat16"):
        assert traces() == 1
    monkeypatch.setattr(stored_programs, "_installation", lambda: ["edited"])
    assert traces() == 1


@pytest.mark.parametrize("call", [UsersOwn, UsersOwn(), lambda x: x])
def test_a_call_with_a_users_code_is_never_stored(traces, tmp_path, call):
    assert traces(call) == 1 and not list(tmp_path.iterdir())
