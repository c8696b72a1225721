"""`python -m bench [SUITE ...]`: run the named suites, or all, and print Markdown tables.

Those that docs/performance.md holds are written there too.
"""

import argparse
import compileall
import importlib
import os
import platform
from pathlib import Path

import jax

from bench.harness import printed, with_tables

SUITES = (
    "peers",
    "channels",
    "models",
    "gate_sets",
    "modes",
    "large",
    "low_rank",
    "interruption",
    "bayes",
    "design",
    "sampling",
    "adaptive",
    "batches",
    "command",
    "reading",
    "release",
    "memory",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--print-only", action="store_true", help="leave the manual as it is")
    arguments, root = parser.parse_args(), Path(__file__).parents[1]
    chosen, page = arguments.suites or SUITES, root / "docs" / "performance.md"
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"unknown suites {sorted(unknown)}; choose from {', '.join(SUITES)}")
    # This process only prepares inputs, and must leave an accelerator's memory to the timed ones.
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    compileall.compile_dir(root / "qtomo_jax", quiet=1)  # as pip does
    print(f"jax {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores")
    for suite in chosen:
        importlib.import_module(f"bench.{suite}").main()
        if not arguments.print_only:
            page.write_text(with_tables(page.read_text("utf-8"), printed), "utf-8")


if __name__ == "__main__":
    main()
