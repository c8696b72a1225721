"""The `qtomo` command. Commands import the library when they run, so that `--help` is quick."""

from qtomo_jax.cli.app import main

__all__ = ["main"]
