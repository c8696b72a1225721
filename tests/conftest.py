import types
from unittest import mock

import pytest

from qtomo_jax.cli import main
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.figures import FIGURES

# Importing it enters a kind.
collect_ignore = ["kinds/toy_kind.py"]


@pytest.fixture(autouse=True)
def _own_kinds_only():
    """A kind or a figure that a test registers ends with it."""
    with mock.patch.dict(KINDS), mock.patch.dict(FIGURES):
        yield


@pytest.fixture
def qtomo_command(capsys, tmp_path, monkeypatch, without_jax_cache):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return types.SimpleNamespace(code=ending.value.code, out=out, err=err)

    return run
