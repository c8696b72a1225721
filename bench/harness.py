"""Timing one contestant in a process of its own, under a time limit.

A contestant is a function that prepares its inputs and returns the call to time.
"""

import dataclasses
import importlib
import os
import pickle
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

WARM_SECONDS = 2.0
TURNS = 5
# A child's peak memory starts from its parent's size, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
with subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE) as child:
    line, answered = child.stdout.readline(), time.perf_counter() - began
    sys.stdout.buffer.write(line + child.stdout.read())
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, answered, usage.ru_maxrss)
sys.exit(child.returncode)
"""
printed: dict[str, str] = {}  # each table of this run, by its title


@dataclasses.dataclass
class Timing:
    """`warm` is a median. Whatever the time limit cut off is None."""

    first: float | None = None
    warm: float | None = None
    peak_bytes: int | None = None
    result: Any = None
    failure: str = ""
    first_line: float | None = None  # when a whole process began to print

    def cells(self) -> list[str]:
        memory = "" if self.peak_bytes is None else f"{self.peak_bytes / 1e6:,.0f} MB"
        return [seconds(self.warm) or self.failure, seconds(self.first), memory]


def measure(
    contestant: Callable[..., Any], *arguments: Any, limit: float = 60, warm: bool = True
) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        job, report = Path(folder, "job"), Path(folder, "report")
        job.write_bytes(pickle.dumps((contestant.__module__, contestant.__name__, arguments, warm)))
        command = [sys.executable, "-m", "bench.harness", str(job), str(report)]
        try:
            run = subprocess.run(command, capture_output=True, text=True, timeout=limit)
            failure = (run.stderr.strip().splitlines() or ["killed"])[-1] if run.returncode else ""
        except subprocess.TimeoutExpired:
            failure = f"over {limit:g} s"
        fields = pickle.loads(report.read_bytes()) if report.exists() else {}
    return Timing(**fields, failure=failure)


def gains(
    rival: Callable[..., Any], ours: Callable[..., Any], inputs: Any, sample: int | None = None
) -> str:
    """How many times faster, in fresh processes. A slow rival gets only `sample` of the inputs.

    The two take turns, since a shared machine's speed drifts from minute to minute.
    """
    theirs = inputs[:sample]
    turns = [
        (measure(rival, theirs).warm / len(theirs), measure(ours, inputs).warm / len(inputs))
        for _ in range(TURNS)
    ]
    return spread([slower / faster for slower, faster in turns])


def spread(ratios: Sequence[float]) -> str:
    """The median, and the range in brackets."""
    middle, least, most = (ratio(x(ratios), 1) for x in (statistics.median, min, max))
    return f"{middle} ({least}–{most})"


def whole_process(arguments: Sequence[str], cache: str) -> Timing:
    """One run of Python, start-up included. `result` is what it printed."""
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, *arguments]
    run = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=environment, check=True)
    output, _, usage = run.stdout.rstrip().rpartition("\n")
    elapsed, answered, peak = map(float, usage.split())
    peak_bytes = int(peak) * (1 if sys.platform == "darwin" else 1024)
    return Timing(elapsed, None, peak_bytes, output, first_line=answered)


def seconds(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.3g} s" if value >= 0.9995 else f"{value * 1e3:.3g} ms"


def ratio(slower: float | None, faster: float | None) -> str:
    if slower is None or faster is None:
        return "not measured"
    return f"{slower / faster:,.0f}" if slower > 10 * faster else f"{slower / faster:.2f}"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    lines = (f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))
    printed[title] = "".join(lines)
    print(f"\n### {title}\n\n{printed[title]}", end="", flush=True)


def with_tables(page: str, tables: dict[str, str]) -> str:
    """A page in which each table that follows the comment <!-- bench: TITLE --> is renewed."""

    def renewed(match: re.Match[str]) -> str:
        return match[1] + tables.get(match[2], match[3])

    return re.sub(r"(<!-- bench: (.+) -->\n\n)((?:\|.*\n)+)", renewed, page)


def _peak_bytes() -> int:
    # On Linux, getrusage starts from the parent's peak.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _work(job: Path, report: Path) -> None:
    module, name, arguments, warm = pickle.loads(job.read_bytes())
    call = getattr(importlib.import_module(module), name)(*arguments)

    def timed() -> tuple[float, Any]:
        began = time.perf_counter()
        result = call()
        return time.perf_counter() - began, result

    def save(**fields: Any) -> None:
        draft = report.with_suffix(".draft")
        draft.write_bytes(pickle.dumps({"peak_bytes": _peak_bytes(), **fields}))
        draft.replace(report)

    first, result = timed()
    save(first=first, result=result)
    times: list[float] = []
    while warm and sum(times) < WARM_SECONDS:
        times.append(timed()[0])
    if times:
        save(first=first, result=result, warm=statistics.median(times))


if __name__ == "__main__":
    _work(Path(sys.argv[1]), Path(sys.argv[2]))
