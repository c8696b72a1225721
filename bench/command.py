"""The time to the first answer: whole processes, in units of one that only starts JAX."""

import statistics
import tempfile

from bench.harness import print_table, ratio, seconds, whole_process

_TURNS = 3
_BARE = ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]
_COMMAND = ["-m", "qtomo_jax", "fit", "--example", "james2001", "--target", "phi+"]
_SESSION = """
import jax, qtomo_jax as qtomo

jax.config.update("jax_enable_x64", True)
data = qtomo.example("james2001")
print(qtomo.estimate(data))
print(qtomo.uncertainty.bootstrap(jax.random.key(0), data, qtomo.purity))
print(qtomo.analyse(data, seed=0))
"""
# In each turn, the first command fills the cache for the second.
_CASES = {
    "Bare JAX": _BARE,
    "`qtomo fit`, empty cache": _COMMAND,
    "`qtomo fit`, filled cache": _COMMAND,
    "`estimate`, `bootstrap` and `analyse` in a fresh Python": ["-c", _SESSION],
}


def main() -> None:
    turns = []
    for _ in range(_TURNS):
        with tempfile.TemporaryDirectory() as cache:
            turns.append([whole_process(x, cache).first for x in _CASES.values()])
    medians = list(map(statistics.median, zip(*turns, strict=True)))
    print_table(
        "The first answer for two qubits, whole process",
        ["Case", "Time", "Times bare JAX"],
        [[x, seconds(y), ratio(y, medians[0])] for x, y in zip(_CASES, medians, strict=True)],
    )
