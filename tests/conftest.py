import types

import pytest

from qtomo_jax.cli import main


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
