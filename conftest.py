"""Tests run in double precision. The command has its own store of programs, as it has for users."""

import gc
import os
from pathlib import Path

ROOT = Path(__file__).parent
# OpenBLAS threads spin while they wait, which starves the other test process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Every command of every test goes through this one cache.
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".jax_cache" / "home")

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from qtomo_jax.runtime import store
from qtomo_jax.runtime.programs import share_of_maps_used

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
# Tracing makes millions of lasting objects, and a search for cycles among them is slow.
gc.set_threshold(200_000, 20, 100)

QUICK_XLA_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
# XLA's older code generator, while it lasts, is the quicker.
QUICK_XLA_FLAGS += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))


def pytest_configure(config):
    """The short tests spend their time compiling. The long ones run the code that users get."""
    if config.option.markexpr != "long":
        os.environ.setdefault("XLA_FLAGS", QUICK_XLA_FLAGS)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The docstrings' examples compile too many programs for the short tests."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.thorough)


@pytest.fixture(autouse=True)
def _room_for_programs():
    if share_of_maps_used() > 0.5:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def without_jax_cache(monkeypatch):
    """The command's own store is then used, as it is for users. A test's store ends with it."""
    folder = jax.config.jax_compilation_cache_dir
    monkeypatch.setattr(store, "_folder", None)
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


@pytest.fixture(scope="session")
def laboratory_data():
    """The folder of other laboratories' files, which are not ours to ship."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("other laboratories' files are not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def child_environment():
    """For a process that a test starts: the same precision, cache and helpers."""
    return os.environ | {
        "JAX_ENABLE_X64": "1",
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
    }
