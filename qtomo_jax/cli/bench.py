"""`qtomo bench`."""

import json
import os
import platform
from typing import Annotated

import typer
from typer import Option

from qtomo_jax.cli.options import Precision
from qtomo_jax.cli.runtime import configure_jax
from qtomo_jax.report.terminal import show

_USUAL_STEPS = 9


def bench(
    precision: Precision = "auto",
    as_json: Annotated[bool, Option("--json", help="Print JSON, and nothing else.")] = False,
) -> None:
    """Check known results on this device, and time fits on it. It takes about a minute."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would slow the batches
    configure_jax(precision)
    import jax

    from qtomo_jax.io.sheets import versions
    from qtomo_jax.report.terminal import paragraph, table
    from qtomo_jax.runtime.precision import precision_name
    from qtomo_jax.runtime.progress import progress
    from qtomo_jax.studies.device_bench import Check, checks_and_timings

    device = jax.local_devices()[0]
    machine = {
        "device": f"{jax.local_device_count()} × {device.device_kind} ({device.platform})",
        "host": f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores",
        "precision": precision_name(),
    }
    checks, timings = [], []
    with progress("Benchmark", _USUAL_STEPS) as advance:
        for result in checks_and_timings():
            (checks if isinstance(result, Check) else timings).append(result)
            advance(1)
    if as_json:
        found = {
            "checks": [x._asdict() | {"passed": x.passed} for x in checks],
            "timings": [x._asdict() for x in timings],
        }
        show(json.dumps({"format": 1, **machine, "versions": versions(), **found}))
    else:
        machine["versions"] = ", ".join(map(" ".join, versions().items()))
        show("\n".join(paragraph(f"{name.title()}: ", text) for name, text in machine.items()))
        rows = [
            [x.name, f"{x.found:.5f}", f"{x.expected:g}", "passed" if x.passed else "FAILED"]
            for x in checks
        ]
        show("\n" + table([["check", "found", "expected", "result"], *rows]))
        header = ["maximum likelihood", "fits", "converged", "first call", "warm", "fits a second"]
        rows = [
            [
                x.name,
                f"{x.fits:,}",
                f"{x.converged:,}",
                f"{x.first:.3g} s",
                f"{x.warm:.3g} s",
                f"{x.fits / x.warm:,.0f}",
            ]
            for x in timings
        ]
        show("\n" + table([header, *rows]))
        show("\nA first call includes compilation, unless an earlier run has cached it.")
    if not all(x.passed for x in checks):
        raise typer.Exit(1)
