"""A kind and a figure of merit each have one owner, and everything else asks it."""

import json
import runpy
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from references import qubit, random_state

import qtomo_jax as qtomo
from qtomo_jax.kinds.base import KINDS
from qtomo_jax.kinds.figures import FIGURES, Figure, Figures, add_figures
from qtomo_jax.measurements import detector, from_effects, pauli, pauli_process
from qtomo_jax.measurements.base import unknown_of
from qtomo_jax.report.figure import picture

QUBIT = qtomo.Data(pauli(1), [[650, 350], [750, 250], [200, 800]])  # (0.3, 0.5, −0.6)
PROBES = [[1, 0], [0, 1], [0.6, 0.8], [0.6, 0.8j]]
LINEAR = qtomo.LinearInversion()


@pytest.fixture(autouse=True)
def _registers_restored():
    before = dict(FIGURES), dict(KINDS)
    yield
    for register, content in zip((FIGURES, KINDS), before, strict=True):
        register.clear()
        register.update(content)


def test_a_figure_added_in_one_statement_reaches_every_output(qtomo_command):
    add_figures(Figure("twice_y", lambda rho: -4 * rho[0, 1].imag, ("state",), (-2, 2), "linear"))
    Path("counts.csv").write_text("basis,0,1\nX,650,350\nY,750,250\nZ,200,800\n")
    flags = "--method linear --errors propagate --out r.json --report r.html"
    run = qtomo_command("fit", "counts.csv", *flags.split())
    found = json.loads(Path("r.json").read_text())["results"][0]["metrics"]["twice_y"]
    assert found["value"] == pytest.approx(1)
    assert found["error"] == pytest.approx(2 * (0.75 / 1000) ** 0.5)
    assert "twice y" in run.out and "1.000 ± 0.055" in run.out
    assert "<td>twice y</td><td>1.000 ± 0.055</td>" in Path("r.html").read_text()


def test_a_kind_added_in_one_module_reaches_every_output(tmp_path):
    toy = runpy.run_path(str(Path(__file__).with_name("toy_kind.py")))
    measurement, truth = toy["OfSpin"](pauli(2)), random_state(3, 4)
    data = qtomo.Data(measurement, 1e4 * np.asarray(measurement.probabilities(truth)))
    fit = qtomo.estimate(data, LINEAR)
    assert (fit.kind, fit.dims) == ("spin", (4,))
    results = qtomo.analyse(data, LINEAR, seed=0, target="stretched", error_method="propagate")
    results.save(tmp_path / "r.json")
    results.report(tmp_path / "r.html")
    (stored,) = json.loads((tmp_path / "r.json").read_text())["results"]
    assert stored["kind"] == "spin" and list(stored["metrics"]) == ["mean_projection"]
    expected = truth.diagonal().real @ [1.5, 0.5, -0.5, -1.5]
    assert stored["metrics"]["mean_projection"]["value"] == pytest.approx(expected)
    assert stored["unbiased_fidelity"]["value"] == pytest.approx(truth[0, 0].real)
    page, text = (tmp_path / "r.html").read_text(), repr(qtomo.load(tmp_path / "r.json"))
    assert all(x in page and x in text for x in ("spin 3/2", "⟨Jz⟩", "population", "+1.5"))
    assert "The first level has m = j." in page and text == repr(results)
    assert picture(list(results)).axes[0].containers[0].get_label() == "levels"
    del KINDS["spin"]
    with pytest.raises(qtomo.InputError, match="results of a 'spin' need a newer version"):
        qtomo.load(tmp_path / "r.json")


MEASUREMENTS = {
    "qubit": pauli(1),
    "two qubits": pauli(2),
    "channel": pauli_process(1),
    "lossy channel": pauli_process(1, lost=True),
    "detector": detector(PROBES),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_each_figure_has_the_range_and_the_shape_that_its_record_claims(name):
    unknown = unknown_of(MEASUREMENTS[name])
    kind = KINDS[unknown.kind]
    truths = [np.asarray(kind.random_truth(jax.random.key(x), unknown)) for x in range(13)]
    matrices = np.array([unknown.checked(x, "truth", positive=True) for x in truths[1:]])
    gate = qtomo.channels.to_choi(qtomo.channels.gate("ry", 0.7))
    pure = gate if unknown.input_dims else random_state(1, unknown.dim, 1)
    for target in (np.asarray(pure), truths[0]):
        figures = Figures(unknown, target)
        mixtures = 0.3 * matrices + 0.7 * matrices[::-1]
        values, of_mixtures = np.split(
            jax.jit(jax.vmap(figures.vector))(np.vstack([matrices, mixtures])), 2
        )
        low, high = figures.limits().T
        assert ((low - 1e-9 <= values) & (values <= high + 1e-9)).all()
        bulges = (of_mixtures - 0.3 * values - 0.7 * values[::-1]).T
        for figure, bulge in zip(figures.records, bulges, strict=True):
            shape = figures.shape(figure)
            assert shape not in ("linear", "convex") or bulge.max() < 1e-9, figure
            assert shape not in ("linear", "concave") or bulge.min() > -1e-9, figure


@pytest.mark.parametrize("estimator", [LINEAR, qtomo.LowRank(1)], ids=repr)
def test_a_result_says_its_kind_and_keeps_its_dims(estimator):
    ket = np.zeros(8, complex)
    ket[[0, 3]] = 0.5**0.5, 0.5**0.5 * 1j  # (|0⟩|0⟩ + i|1⟩|1⟩)/√2 on 4 × 2 levels
    measurement = from_effects(pauli(3).effects(), dims=(4, 2))
    counts = 1e5 * np.asarray(measurement.probabilities(ket)).clip(0)
    fit = qtomo.estimate(qtomo.Data(measurement, [counts] * 2), estimator)[1]
    assert (fit.kind, fit.dims) == ("state", (4, 2))
    assert qtomo.negativity(fit) == pytest.approx(0.5, abs=1e-3)
    assert qtomo.states.partial_trace(fit, 0).shape == (4, 4)
    own = {"own": qtomo.negativity}
    data = qtomo.Data(measurement, counts)
    if estimator is LINEAR:
        (summary,) = qtomo.analyse(data, estimator, seed=0, figures=own, error_method="none")
        found = [summary.metrics[x]["value"] for x in ("own", "negativity")]
        assert [*found, qtomo.negativity(summary)] == pytest.approx([0.5] * 3, abs=1e-3)
        inner = estimator.fit(data)  # as a user's estimator sees it
        assert jax.tree.structure(inner) == jax.tree.structure(qtomo.Estimate(inner.rho))


def test_a_users_estimate_may_have_fields_of_those_names():
    class Own(qtomo.Estimate):
        dims: tuple = eqx.field(static=True, kw_only=True)
        kind: str = eqx.field(static=True, default="mine")

    fit = jax.tree.map(lambda x: x, Own(np.eye(6) / 6, dims=(3, 2)))
    assert (fit.kind, fit.dims) == ("mine", (3, 2))


def test_a_fit_of_qubits_keeps_the_structure_of_a_plain_estimate():
    fit = qtomo.estimate(QUBIT, LINEAR)
    assert jax.tree.structure(fit) == jax.tree.structure(qtomo.Estimate(fit.rho))
    assert (fit.kind, fit.dims) == ("state", (2,))


def test_files_that_do_not_name_their_kinds_get_them():
    fixtures = Path(__file__).parents[1] / "product/fixtures"
    found = [x.kind for n in ("1", "2") for x in qtomo.load(fixtures / f"results-{n}.json")]
    assert found == ["state", "channel", "detector"]


def own_y(rho):
    return -2 * rho[0, 1].imag


@pytest.mark.parametrize(
    "method",
    ["propagate", *(pytest.param(x, marks=pytest.mark.thorough) for x in ("auto", "bootstrap"))],
)
def test_a_users_figure_gets_what_ours_gets(method, tmp_path):
    figures = {"<my> y": own_y, "far": lambda rho: 100 * own_y(rho) - 200}
    results = qtomo.analyse(QUBIT, seed=0, figures=figures, error_method=method)
    results.save(tmp_path / "r.json")
    (summary,) = loaded = qtomo.load(tmp_path / "r.json")
    ours, own, far = (summary.metrics[x] for x in ("y", *figures))
    assert own.keys() == ours.keys() and own["value"] == pytest.approx(0.5)
    assert own["error"] == pytest.approx(ours["error"])
    # Wilson's interval for 750 of 1,000. A simulated end scatters by a twentieth of the width.
    for ends in ours["interval"], own["interval"], (np.array(far["interval"]) + 200) / 100:
        np.testing.assert_allclose(ends, [0.4445, 0.5517], atol=0.015)
    (plain,) = qtomo.analyse(QUBIT, seed=0, error_method=method)
    for name, figure in plain.metrics.items():
        np.testing.assert_allclose(summary.metrics[name]["interval"], figure["interval"], rtol=1e-9)
    assert "<my> y" in repr(loaded) and "&lt;my&gt; y" in loaded._repr_html_()
    assert results.to_pandas()["far_low"].tolist() == [far["interval"][0]]


def test_a_users_figure_that_has_no_error_is_named():
    own = {"root": lambda rho: (own_y(rho) - 0.6) ** 0.5}
    (summary,) = qtomo.analyse(QUBIT, LINEAR, seed=0, figures=own, error_method="propagate")
    assert summary.metrics["y"]["error"] == pytest.approx((0.75 / 1000) ** 0.5)
    assert "There is no error for: root" in summary.warnings[0]


@pytest.mark.thorough
def test_a_users_figure_replaces_ours_and_takes_none_of_its_range():
    batch = qtomo.Data(pauli(1), [QUBIT.counts] * 2)
    options = {"seed": 0, "error_method": "propagate"}
    results = qtomo.analyse(batch, LINEAR, figures={"entropy": lambda x: 9 * own_y(x)}, **options)
    assert results[1].metrics["entropy"]["interval"][0] > 4
    assert "entropy (bits)" not in repr(results) and "4.50 ± 0.25" in repr(results)


@pytest.mark.thorough
def test_a_users_figure_sees_what_its_kind_shows():
    effects = np.array([qubit([0.2, -0.3, 0.8]), qubit([-0.2, 0.3, -0.8])])
    gate, ket = qtomo.channels.gate("ry", 0.7), qtomo.states.w(5)
    cases = [
        (detector(PROBES), effects, LINEAR, lambda x: x[0, 0, 1].imag, 0.15),
        (pauli_process(1), gate, LINEAR, lambda choi: choi[0, 0].real, np.cos(0.35) ** 2),
        (pauli(5), ket, qtomo.LowRank(1), lambda rho: rho[1, 2].real, 0.2),
    ]
    for measurement, truth, estimator, function, expected in cases:
        data = qtomo.Data(measurement, 1e5 * np.asarray(measurement.probabilities(truth)).clip(0))
        (summary,) = qtomo.analyse(
            data, estimator, seed=0, figures={"own": function}, error_method="none"
        )
        assert summary.metrics["own"]["value"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("figures", "cause"),
    [
        ([own_y], "expected a dict"),
        ({"a": 3}, r"figures\['a'\]: expected a function"),
        ({"a": lambda rho: rho[0, 1]}, "one real number"),
        ({"a": lambda rho: np.linalg.det(rho).real}, "Use jax.numpy"),
        ({"status": own_y}, "names another column"),
        ({"a": own_y, "a_error": own_y}, "names another column"),
    ],
)
def test_a_mistake_in_a_users_figure_says_how_to_mend_it(figures, cause):
    with pytest.raises(qtomo.InputError, match=cause):
        qtomo.analyse(QUBIT, seed=0, figures=figures)
