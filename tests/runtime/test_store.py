import os
import stat

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtomo_jax.runtime import store

MATRIX = np.array([[2, 1j], [-1j, 5]])
EIGENVALUES = 3.5 + np.array([-1, 1]) * 3.25**0.5

pytestmark = pytest.mark.usefixtures("without_jax_cache")


class UsersOwn:
    pass


@pytest.fixture
def folder(tmp_path):
    assert store.keep_in(tmp_path / "store")
    return tmp_path / "store"


def traces(call=1, scale=1):
    """How often a call traces its function, if nothing but the folder is left of earlier calls."""
    traced = []

    def eigenvalues(matrix):
        traced.append(matrix)
        return scale * jnp.linalg.eigvalsh(matrix)

    program = store.executable(("name", call), lambda _: jax.jit(eigenvalues), [MATRIX])
    np.testing.assert_allclose(program(MATRIX), scale * EIGENVALUES, rtol=1e-5)
    return len(traced)


def test_a_stored_program_is_not_traced_again(folder):
    assert [traces(), traces(), traces(call=2), traces(call=2)] == [1, 0, 1, 0]


@pytest.mark.parametrize(
    "damage",
    [lambda x: x[:999] + bytes([x[999] ^ 1]) + x[1000:], lambda x: x[:999], lambda x: b""],
    ids=["a bit", "cut short", "empty"],
)
def test_a_damaged_program_is_replaced(folder, damage):
    traces()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [traces(), traces()] == [1, 0]


def test_a_sound_program_under_the_name_of_another_is_not_run(folder):
    traces(call=1), traces(call=2, scale=2)
    one, other = folder.iterdir()
    content = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(content)
    assert [traces(call=1), traces(call=2, scale=2)] == [1, 1]


def test_a_program_that_loads_and_then_fails_is_compiled_anew(folder, monkeypatch):
    traces()
    monkeypatch.setattr(store, "deserialize_and_load", lambda *_: lambda _: 1 / 0)
    assert traces() == 1


def test_other_settings_or_other_code_get_another_program(folder, monkeypatch):
    traces()
    with jax.default_matmul_precision("bfloat16"):
        assert traces() == 1
    monkeypatch.setattr(store, "_installation", lambda: ["edited"])
    assert traces() == 1


@pytest.mark.parametrize("call", [UsersOwn, UsersOwn(), lambda x: x])
def test_a_call_with_a_users_code_is_traced_each_time_and_known_by_that(folder, call):
    assert [traces(call), traces(call, scale=2), traces(call)] == [1, 1, 1]
    assert len(list(folder.iterdir())) == 2


def test_a_key_from_any_program_can_draw_poisson_counts(folder):
    for _ in range(2):
        key = store.executable(("key",), lambda _: jax.jit(jax.random.key), [np.int32(3)])(3)
        assert jax.random.poisson(key, 50.0) == jax.random.poisson(jax.random.key(3), 50.0)


@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace"])
def test_a_full_or_read_only_store_costs_only_time(folder, monkeypatch, step):
    def refuse(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(step, refuse)
    assert [traces(), traces()] == [1, 1] and not list(folder.iterdir())


def test_a_file_in_the_place_of_the_folder_costs_only_time(tmp_path):
    (tmp_path / "store").touch()
    assert store.keep_in(tmp_path / "store") and [traces(), traces()] == [1, 1]


def test_only_its_owner_can_reach_the_store(folder):
    traces()
    assert [stat.S_IMODE(x.stat().st_mode) for x in (folder, *folder.iterdir())] == [0o700, 0o600]
    folder.chmod(0o755)  # as earlier releases made it
    assert store.keep_in(folder) and stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert traces() == 0


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_store_that_others_can_write_is_not_read(folder, mode):
    traces()
    folder.chmod(mode)
    for _ in range(2):  # nor is it mended, and trusted the next time
        assert not store.keep_in(folder) and traces() == 1


def test_what_belongs_to_another_user_is_not_read(folder, monkeypatch):
    traces()
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert traces() == 1 and not store.keep_in(folder)


def test_the_cache_keeps_what_was_used_last(tmp_path):
    for name, used in (("old-cache", 1), ("read-cache", 9), ("new-cache", 5), ("notes.txt", 0)):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (used, min(used, 2)))
    store.prune(tmp_path, 25)
    assert sorted(os.listdir(tmp_path)) == ["new-cache", "notes.txt", "read-cache"]
