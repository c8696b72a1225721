"""The table of combinations: every pair of choices in CI, and all of it among the long tests."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from combinations import table

from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.figures import FIGURES

COVERING = table.covering()


@pytest.mark.thorough
@pytest.mark.parametrize("cell", COVERING, ids=str)
def test_every_pair_of_choices(cell):
    table.verdict(cell)


def test_the_covering_misses_no_pair_that_can_be_fitted():
    def pairs(cells):
        return set().union(*(table.pairs(x) for x in cells if not table.refusal(x)))

    assert pairs(COVERING) == pairs(table.cells())


def test_every_refusal_says_what_to_do():
    verdicts = {table.verdict(x) for x in table.cells() if table.refusal(x) and x.use == "plain"}
    assert verdicts == {f"refused: {why}" for why, *_ in table.REFUSALS}


@pytest.mark.long
def test_the_whole_table(child_environment, capfd):
    """In a process of its own, which can still choose XLA's quick flags."""
    with capfd.disabled():
        run = subprocess.run([sys.executable, "-m", "combinations.table"], env=child_environment)
    assert run.returncode == 0


@pytest.mark.thorough
def test_a_new_kind_joins_by_registering():
    try:
        runpy.run_path(str(Path(__file__).parents[1] / "kinds/toy_kind.py"))
        own = [x for x in table.cells() if x.example == "spin"]
        assert len(own) == sum(x.example == "state" for x in table.cells())
        chosen = [x for x in own if {"poisson", "background", "linear", "complete"} <= set(x)]
        assert [table.verdict(x) for x in chosen] == ["recovered"] * len(table.USES)
    finally:
        del KINDS["spin"], FIGURES["mean_projection"]
