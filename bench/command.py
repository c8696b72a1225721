"""The time to the first answer: whole processes, in units of one that only starts JAX."""

import statistics
import tempfile

from bench.harness import TURNS, print_table, seconds, spread, whole_process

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
_PROCESSES = _BARE, _COMMAND, _COMMAND, ["-c", _SESSION]


def main() -> None:
    turns = []
    for _ in range(TURNS):
        with tempfile.TemporaryDirectory() as cache:
            bare, empty, filled, session = (whole_process(x, cache) for x in _PROCESSES)
        turns.append(
            {
                "Bare JAX": bare.first,
                "`qtomo fit` with an empty cache shows the fit": empty.first_line,
                "It ends, with an empty cache": empty.first,
                "`qtomo fit` with a filled cache shows the fit": filled.first_line,
                "It ends, with a filled cache": filled.first,
                "`estimate`, `bootstrap` and `analyse` in a fresh Python": session.first,
            }
        )
    rows = [
        [
            case,
            seconds(statistics.median(x[case] for x in turns)),
            spread([x[case] / x["Bare JAX"] for x in turns]),
        ]
        for case in turns[0]
    ]
    print_table("The first answer for two qubits", ["Case", "Time", "Times bare JAX"], rows)
