"""Programs and files of any release keep working. Run this file to list the names of today."""

import dataclasses
import inspect
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import typer

import qtomo_jax as qtomo
from qtomo_jax.cli.app import app

FIXTURES = Path(__file__).with_name("fixtures")


class Shown(str):
    __repr__ = str.__str__


def signature(function):
    def plain(parameter):
        default = parameter.default
        if default is not parameter.empty:
            default = Shown(" ".join(repr(default).split()))
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(x) for x in parameters if x.name[0] != "_"]))


def entries(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from entries(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value):
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        members = {x for x in (*dir(value), *(field.name for field in fields)) if x[0] != "_"}
        yield name + (signature(value.__init__) if inspect.isfunction(value.__init__) else "")
        for member in sorted(members - {*dir(tuple), *dir(Exception)}):
            method = getattr(value, member, None)
            yield f"{name}.{member}{signature(method) if inspect.isroutine(method) else ''}"
    else:
        yield name + signature(value)


def public_api():
    yield from entries("qtomo", qtomo)
    yield from entries("qtomo.plot", qtomo.plot)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"qtomo {name} {option.opts[0]}" for option in command.params)


def test_the_public_names_and_signatures_are_those_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
    assert set(public_api()) == set(pinned)


def test_stored_results_open():
    (result,) = qtomo.load(FIXTURES / "results-1.json")
    assert result.rho[0, 1] == pytest.approx(-0.4j) and result.details["residuals"][
        "labels"
    ] == list("XYZ")


def test_stored_results_of_a_channel_and_a_detector_open():
    gate, detector = qtomo.load(FIXTURES / "results-2.json")
    assert gate.choi[0, 3] == pytest.approx(0.9, abs=1e-3) and gate.input_dims == [2]
    assert gate.diamond_distance["upper"] == pytest.approx(0.15, abs=2e-3)
    assert detector.effects[0, 0, 1] == pytest.approx(-0.1j, abs=1e-3)
    assert detector.effect_errors.shape == (2, 2, 2)


def test_stored_results_of_a_gate_set_and_a_generator_open():
    gate, _, rest, generator = qtomo.load(FIXTURES / "results-3.json")
    assert gate.budget["hamiltonian"]["X"] == pytest.approx(0.015, abs=3e-3)
    assert rest.kind == "gate set" and rest.details["misfit_by_length"][0]["shortest"] == 0
    assert generator.metrics["t1"]["value"] == pytest.approx(4, abs=0.2)
    assert generator.hamiltonian[0, 1] == pytest.approx(0.2j, abs=0.01)


def test_stored_results_of_a_mode_open():
    (mode,) = results = qtomo.load(FIXTURES / "results-3-mode.json")
    assert mode.rho[1, 0] == pytest.approx(0.48j, abs=0.01) and len(mode.population_errors) == 3
    assert mode.metrics["photon_number"]["value"] == pytest.approx(0.36, abs=0.01)
    assert len(mode.details["parities"]["fitted"]) == 16 and "3 levels" in str(results)


def test_stored_results_of_a_low_rank_fit_open():
    results = qtomo.load(FIXTURES / "results-2-low-rank.json")
    ket, (result,) = np.array([0.7, 0.1 + 0.3j, -0.4j, 0.5]), results
    np.testing.assert_allclose(result.factor[:, 0], 0.9**0.5 * ket, atol=2e-3)
    assert result.noise == pytest.approx(0.1, abs=1e-3) and "white noise 0.0997" in str(results)


def test_a_benchmark_keeps_every_field_that_a_stored_one_has(qtomo_command, monkeypatch):
    from qtomo_jax.studies import device_bench

    stored = json.loads((FIXTURES / "bench-1.json").read_text())
    checks = [{x: y for x, y in row.items() if x != "passed"} for row in stored["checks"]]
    results = [device_bench.Check(**x) for x in checks]
    results += [device_bench.Timing(**x) for x in stored["timings"]]
    monkeypatch.setattr(device_bench, "checks_and_timings", lambda: results)
    made = json.loads(qtomo_command("bench", "--json").out)
    assert made.keys() >= stored.keys() and made["versions"].keys() >= stored["versions"].keys()
    assert all(made[x] == stored[x] for x in ("format", "checks", "timings"))


def test_a_pickle_finds_the_classes_whose_modules_have_moved():
    places = "analysis.record.Summary", "priors.qubit.QubitPrior", "numerics.tracing.Traced"
    script = "import pickle, sys; print(*(pickle.loads(x.encode()).__name__ for x in sys.argv[1:]))"
    pickles = ["cqtomo_jax.{0}\n{2}\n.".format(*x.rpartition(".")) for x in places]
    found = subprocess.check_output([sys.executable, "-c", script, *pickles], text=True)
    assert found.split() == ["Summary", "QubitPrior", "Traced"]
    (gate, _) = qtomo.load(FIXTURES / "results-2.json")
    del vars(gate)["kind"]  # which no release had
    assert pickle.loads(pickle.dumps(gate)).kind == "channel"


def test_a_low_rank_fit_with_the_fields_that_a_release_pickled_is_whole():
    fields = {"factor": np.array([[0.6], [0.8j]]), "noise": np.zeros(()), "steps": np.int32(9)}
    fit = object.__new__(qtomo.LowRankEstimate)
    vars(fit).update(fields, status=qtomo.Status(), _model=np.int8(0))
    assert (fit.likelihood, fit.kind, fit.dims) == ("multinomial", "state", (2,))


def test_a_stored_plan_opens():
    np.testing.assert_array_equal(
        qtomo.read(FIXTURES / "plan-1.csv").counts.sum(-1), [500, 500, 300]
    )


def test_a_stored_loop_resumes(tmp_path):
    loop = qtomo.adaptive.Loop.resume(shutil.copy(FIXTURES / "loop-1.npz", tmp_path))
    loop.tell([1, 2, 3, 4])
    assert loop.data.counts.tolist() == [[40, 30, 20, 10], [1, 2, 3, 4]]
    assert qtomo.read(FIXTURES / "loop-1.npz").counts.sum() == 100


def test_a_stored_config_resumes_from_its_stored_checkpoint(qtomo_command, monkeypatch):
    Path("out").mkdir()
    shutil.copy(FIXTURES / "checkpoint-1.json", "out/checkpoint.json")
    monkeypatch.delattr("qtomo_jax.design.runs.fit_quietly")
    run = qtomo_command("run", FIXTURES / "config-1.toml", "--out", "out")
    assert run.code == 0 and "random stream was different" in run.err
    stored, made = (
        json.loads(x.read_text()) for x in (FIXTURES / "study-1.json", Path("out/results.json"))
    )
    assert made["format"] == stored["format"] and made["notes"][0] in run.err
    for part in ("columns", "rows"):
        assert made["tables"]["accuracy"][part] == stored["tables"]["accuracy"][part]


if __name__ == "__main__":
    print("\n".join(public_api()))
