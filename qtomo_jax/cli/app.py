"""The commands, and the exit status: 0 done, 1 a fit or a check failed, 2 bad input."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from qtomo_jax import __version__
from qtomo_jax.cli.bench import bench
from qtomo_jax.cli.design import design, simulate
from qtomo_jax.cli.fit import fit
from qtomo_jax.cli.read import read
from qtomo_jax.cli.run import run
from qtomo_jax.errors import InputError
from qtomo_jax.report.terminal import remark, show

_INTERRUPTED = 130  # the status after Ctrl-C

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(fit)
app.command()(read)
app.command()(design)
app.command()(simulate)
app.command()(run)
app.command()(bench)


def _show_version(wanted: bool) -> None:
    if wanted:
        show(f"qtomo_jax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Quantum tomography: from counts to a state, a gate or a detector."""


def main(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may not know ρ or ±
    if arguments is None:  # the process is ours
        # Importing and tracing make millions of lasting objects, which need no search for cycles.
        gc.set_threshold(200_000, 20, 100)
        atexit.register(gc.freeze)
    try:
        app(args=arguments, prog_name="qtomo")
    except InputError as error:
        remark(str(error))
        sys.exit(2)
    except SystemExit as ending:
        if arguments is None and ending.code == _INTERRUPTED:
            # An orderly exit would wait for a running program, and can crash under the compiler.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(_INTERRUPTED)
        raise
