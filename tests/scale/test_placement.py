import itertools
import subprocess
import sys

import pytest

# Outside `set_mesh`, JAX itself cannot differentiate a sum over explicit axes.
GRADIENTS = ["explicit-set:grad", "auto:grad", "committed:grad"]
MAIN = ["explicit:eager", "explicit:jit", "auto:jit", "explicit-set:vmap", "committed:eager"]
PLACEMENTS = ["explicit", "explicit-set", "auto", "auto-set", "set-only", "default", "committed"]
EVERY = [":".join(x) for x in itertools.product(PLACEMENTS, ["eager", "jit", "vmap", "jit-vmap"])]
NAMES = [
    "estimate",
    "linear",
    "metrics",
    "simulate",
    "propagate",
    "closure",
    "unbiased",
    "bootstrap",
    "interval",
]
SMOOTH = ["estimate", "linear", "metrics", "unbiased"]


def case(name, ways, *marks):
    label = "-".join([name, *(mark.name for mark in marks)])
    return pytest.param([f"{name}:{way}" for way in ways], marks=marks, id=label)


@pytest.mark.parametrize(
    "cases",
    [
        case("linear", ["explicit:eager", "explicit:jit", "committed:eager"]),
        *(
            case(x, [*MAIN, "set-only:eager", "default:eager"], pytest.mark.thorough)
            for x in ("estimate", "metrics", "simulate")
        ),
        *(
            case(x, ["explicit:eager", "explicit:jit"], pytest.mark.thorough)
            for x in ("closure", "unbiased", "bootstrap")
        ),
        pytest.param([f"estimate:{x}" for x in GRADIENTS], marks=pytest.mark.thorough, id="grad"),
        *(case(x, EVERY + GRADIENTS * (x in SMOOTH), pytest.mark.long) for x in NAMES),
    ],
)
def test_results_are_the_same_and_lie_where_the_input_did(cases, child_environment):
    run = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-m", "placements", *cases],
        env=child_environment | {"JAX_NUM_CPU_DEVICES": "4"},
        capture_output=True,
        text=True,
    )
    assert run.stdout.splitlines() == [f"{x} passed" for x in cases], run.stdout + run.stderr
