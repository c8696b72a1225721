from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose as close
from scipy.linalg import expm

import qtomo_jax as qtomo
from qtomo_jax import FitWarning, InputError, states
from qtomo_jax.kinds.figures import FIGURES
from qtomo_jax.measurements import displaced_parity
from qtomo_jax.runtime.jax_versions import enable_x64

KET = np.array([0.5, 0.3j, -0.6 + 0.2j, 0.1 + 0.5j])
AXIS = np.linspace(-2.5, 2.5, 15)
GRID = AXIS + 1j * AXIS[:, None]


def parities(ket, alphas, levels=60):
    """By displacing the ket, in a space so large that its cut does not matter."""
    lower, ket = np.diag(np.arange(1, levels) ** 0.5, 1), np.pad(ket, (0, levels - len(ket)))
    moved = [expm(np.conj(x) * lower - x * lower.T) @ ket for x in np.ravel(alphas)]
    return (abs(np.array(moved)) ** 2 @ (-1.0) ** np.arange(levels)).reshape(np.shape(alphas))


def lossy_coherent(alpha, samples, efficiency=0.6):
    random = np.random.default_rng(0)
    phases = random.uniform(-np.pi, np.pi, samples)
    means = (2 * efficiency) ** 0.5 * (alpha * np.exp(-1j * phases)).real
    return phases, random.normal(means, 0.5**0.5)


def test_parities_are_those_of_a_displaced_ket():
    alphas = np.array([0, 0.3 - 0.8j, -1.5 + 0.2j])
    found = displaced_parity(alphas, 4).probabilities(KET) @ np.array([1, -1])
    close(found, parities(KET, alphas), atol=1e-12)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
def test_sixty_levels_agree_with_qutip_and_are_finite_in_single_precision():
    qutip = pytest.importorskip("qutip")
    ket = np.random.default_rng(0).normal(size=(60, 2)) @ [1, 1j]
    ket, axis = ket / np.linalg.norm(ket), np.linspace(-6, 6, 13)
    alphas = (axis + 1j * axis[:, None]).ravel()
    theirs = np.pi / 2 * qutip.wigner(qutip.Qobj(ket), axis, axis, g=2).ravel()
    close(displaced_parity(alphas, 60).probabilities(ket) @ np.array([1, -1]), theirs, atol=1e-9)

    def parity(point):
        chances = displaced_parity(point[:1] + 1j * point[1:], 60).probabilities(ket)
        return chances[0, 0] - chances[0, 1]

    with enable_x64(False):
        assert np.isfinite(jax.jit(parity)(jnp.array([6.0, 6.0])))
        close(jax.jit(parity)(jnp.array([0.0, 6.0])), theirs[-7], atol=1e-4)
        slope = jax.jit(jax.grad(parity))(jnp.zeros(2))
    steps = 1e-6 * np.eye(2)
    close(slope, [(parity(x) - parity(-x)) / 2e-6 for x in steps], atol=1e-3)
    xi, alpha = 0.4 - 0.3j, 1 + 0.5j
    close(
        states.squeezed(xi, 40), (qutip.squeeze(90, xi) * qutip.basis(90)).full()[:40, 0], atol=1e-6
    )
    close(states.coherent(alpha, 40), qutip.coherent(40, alpha).full()[:, 0], atol=1e-9)
    close(states.thermal(0.7, 40), qutip.thermal_dm(40, 0.7).full(), atol=1e-9)


def test_figures_have_their_closed_forms():
    def figure(name, ket, *target):
        return FIGURES[name].function(*(np.outer(x, np.conj(x)) for x in (ket, *target)))

    close(figure("negative_volume", np.eye(6)[1] + 0j), 2 * np.exp(-0.5) - 1, atol=5e-4)
    close(figure("rotated_fidelity", KET * np.exp(2.2j * np.arange(4)), KET), 1, atol=1e-9)
    odd = np.asarray(states.cat(1.5j, 25, "odd"))
    close([figure(x, odd) for x in ("photon_number", "parity")], [2.25 / np.tanh(2.25), -1])
    with pytest.warns(FitWarning, match="leave out 18.5%"):
        states.coherent(3**0.5, 5)


@pytest.mark.thorough
def test_a_lossy_detector_gives_the_amplitude_and_not_its_conjugate():
    phases, samples = lossy_coherent(alpha := 0.9 - 0.6j, 200_000)
    for data in (
        qtomo.from_quadratures(phases, samples, levels=9, efficiency=0.6),
        qtomo.from_quadratures(
            -phases, samples / 2**0.5, levels=9, efficiency=0.6, vacuum_variance=0.25, phase_sign=-1
        ),
    ):
        close(qtomo.estimate(data).rho.diagonal(-1) @ np.arange(1, 9) ** 0.5, alpha, atol=0.01)
    random = np.random.default_rng(1)
    photon = np.sqrt(random.gamma(1.5, size=len(phases))) * random.choice([-1, 1], len(phases))
    samples = np.where(
        random.random(len(phases)) < 0.6, photon, random.normal(0, 0.5**0.5, len(phases))
    )
    fit = qtomo.estimate(qtomo.from_quadratures(phases, samples, levels=9, efficiency=0.6))
    assert fit.kind == "mode" and fit.rho[1, 1].real > 0.98


def test_samples_that_are_too_narrow_are_doubted():
    phases, samples = lossy_coherent(1.0, 5000)
    assert (
        "uncertainty relation" in qtomo.from_quadratures(phases, 0.71 * samples, levels=8).notes[-1]
    )
    assert len(qtomo.from_quadratures(phases, samples, levels=8).notes) == 1


def test_files_in_each_layout_give_the_same_parities(tmp_path):
    exact = parities(KET, GRID) + 1e-4 * np.random.default_rng(0).normal(size=GRID.shape)
    x, y, vacuum = GRID.real.ravel(), GRID.imag.ravel(), np.exp(-2 * abs(GRID.ravel()) ** 2)
    tables = {
        "Re(alpha),Im(alpha),parity": (x, y, exact.ravel()),
        "im,re,Wigner": (y, x, 2 / np.pi * exact.ravel()),
        "x,p,W": (2**0.5 * x, 2**0.5 * y, exact.ravel() / np.pi),
        "re,im,signal,vacuum": (x, y, 3 - 7 * exact.ravel(), 3 - 7 * vacuum),
        "re,im,even,odd": (x, y, 1e6 * (1 + exact.ravel()), 1e6 * (1 - exact.ravel())),
    }
    sources = [tmp_path / f"{i}.csv" for i in range(len(tables))] + [tmp_path / "grid.npz"]
    for path, (header, columns) in zip(sources, tables.items(), strict=False):
        np.savetxt(path, np.transpose(columns), delimiter=",", header=header, comments="")
    np.savez(sources[-1], re=AXIS, im=AXIS, parity=exact)
    for source in sources:
        data = qtomo.read(source)
        close(data.measurement.alphas, GRID.ravel(), atol=1e-9)
        close(data.counts @ [1, -1] / data.counts.sum(-1), exact.ravel(), atol=1e-4)
        assert data.measurement.dim == 6
    with pytest.raises(InputError, match="for a mode"):
        qtomo.read({"X": {"0": 1, "1": 1}}, levels=3)


@pytest.mark.thorough
def test_the_command_fits_a_scan_of_homodyne_samples(qtomo_command):
    rows = ["gain;phase (deg);quadrature"]
    for gain in (0.5, 1):
        phases, samples = lossy_coherent(1j * gain, 20_000)
        rows += [
            f"{gain};{np.degrees(x):.2f};{y:.4f}" for x, y in zip(phases, samples, strict=True)
        ]
    Path("h.csv").write_text("\n".join(rows))
    flags = "--efficiency", 0.6, "--errors", "none", "--target", "coherent:1i", "--out", "r.json"
    assert qtomo_command("fit", "h.csv", *flags).code == 0
    results = qtomo.load("r.json")
    assert [x.coordinates for x in results] == [{"gain": 0.5}, {"gain": 1}]
    close([x.metrics["fidelity"]["value"] for x in results], [np.exp(-0.25), 1], atol=0.03)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["parity", "raw"])
def test_a_measured_cavity(name, laboratory_data, qtomo_command):
    flags = "--levels", 7, "--target", "1,0,1.224745i,0,1.224745", "--errors", "none"
    run = qtomo_command(
        "fit",
        laboratory_data / f"cavity/{name}.csv",
        *flags,
        "--out",
        "r.json",
        "--report",
        "r.html",
    )
    (found,) = qtomo.load("r.json")
    assert run.code == 0 and "qubit" not in run.out and not found.warnings
    populations = [0.2685, 0.0210, 0.3207, 0.0182, 0.3402, 0.0308]
    close(
        [*found.rho.diagonal()[:6], found.rho[0, 2]], [*populations, -0.2032 - 0.1767j], atol=0.002
    )
    close(
        [found.metrics[x]["value"] for x in ("purity", "rotated_fidelity")],
        [0.8054, 0.8873],
        atol=0.002,
    )


@pytest.mark.thorough
def test_too_few_levels_bring_a_warning():
    data = qtomo.from_parities(GRID, parities(KET, GRID), 0.01, levels=3)
    (summary,) = qtomo.analyse(data, seed=0, error_method="none")
    assert (
        "presses against the cut" in summary.warnings[0] and "Too few levels" in summary.warnings[1]
    )
    with pytest.warns(FitWarning, match="cannot determine 5 levels"):
        qtomo.estimate(qtomo.from_parities(AXIS, parities(KET, AXIS), 0.01, levels=5))


@pytest.mark.long
def test_the_interval_of_a_cats_fidelity_covers():
    cat = np.asarray(states.cat(1.1 + 0.5j, 8))
    truth = 0.9 * np.outer(cat, cat.conj()) + 0.1 * np.asarray(states.thermal(0.3, 8))
    exact = displaced_parity(GRID.ravel(), 8).probabilities(truth) @ np.array([1, -1])
    values = np.random.default_rng(0).normal(exact, 0.03, (200, GRID.size))
    data = qtomo.from_parities(GRID.ravel(), values, 0.03, levels=8)
    found = qtomo.uncertainty.interval(
        jax.random.key(0), data, lambda x: qtomo.fidelity(x, cat), confidence=0.9
    )
    low, high = np.asarray(found.interval).T
    fidelity = qtomo.fidelity(truth, cat)
    print(coverage := np.mean((low < fidelity) & (high > fidelity)), np.mean(high - low))
    assert coverage >= 0.84


@pytest.mark.long
def test_optimised_displacements_beat_the_best_square_grid():
    def build(points):
        return displaced_parity(points[:, 0] + 1j * points[:, 1], 6)

    def bound(measurement, weights=None):
        return qtomo.design.cramer_rao(measurement, np.eye(6) / 6)

    unit = np.stack(np.meshgrid(*[np.linspace(-1, 1, 7)] * 2), -1).reshape(-1, 2)
    sizes = np.arange(0.8, 2.2, 0.05)
    bounds = np.nan_to_num([bound(build(x * unit)) for x in sizes], nan=np.inf)
    start = sizes[bounds.argmin()] * unit + 0.01 * np.random.default_rng(0).normal(size=unit.shape)
    best = qtomo.design.optimise(bound, build, start)
    print(bounds.min(), bound(best.measurement))
    assert bound(best.measurement) < 0.8 * bounds.min()


def read_parities(source, **options):
    data = qtomo.read(source, levels=4, **options)
    means = np.asarray(data.counts @ [1, -1] / data.counts.sum(-1))
    return data, np.asarray(data.measurement.alphas), means


@pytest.mark.parametrize(
    "arrange",
    [
        lambda values: {"alphas": GRID, "parity": values},
        lambda values: {"re": AXIS[:, None], "im": AXIS[None], "parity": values.T},
        lambda values: {"xvec": 2**0.5 * AXIS, "W": values / np.pi},
        lambda values: {"re": GRID.real, "im": GRID.imag, "parity": values, "uncertainty": 0.1},
    ],
)
def test_arrays_of_a_grid_keep_its_orientation(arrange, tmp_path):
    exact = np.exp(-2 * abs(GRID - (0.2 - 0.1j)) ** 2)
    np.savez(tmp_path / "grid.npz", **arrange(exact))
    _, alphas, means = read_parities(tmp_path / "grid.npz")
    close(means, np.exp(-2 * abs(alphas - (0.2 - 0.1j)) ** 2), atol=1e-9)


@pytest.mark.parametrize("labels", [{}, {"delay": [0.0, 2.5, 7.0]}])
def test_a_stack_of_grids_is_a_scan(labels, tmp_path):
    centres = np.array([0.3, 0.2j, -0.1])[:, None]
    stack = np.exp(-2 * abs(GRID - centres[..., None]) ** 2)
    np.savez(tmp_path / "scan.npz", re=AXIS, im=AXIS, parity=stack, error=0.1, **labels)
    data, alphas, means = read_parities(tmp_path / "scan.npz")
    close(means, np.exp(-2 * abs(alphas - centres) ** 2), atol=1e-9)
    close(*data.coordinates.values(), labels.get("delay", range(3)))


def test_a_table_may_be_the_grid_itself_or_number_its_rows(tmp_path):
    exact = np.exp(-2 * abs(GRID - (0.2 - 0.1j)) ** 2)
    rows = [
        ["A cavity"],
        ["", *AXIS],
        *([y, *row] for y, row in zip(AXIS, 2 / np.pi * exact, strict=True)),
    ]
    (path := tmp_path / "w.csv").write_text("\n".join(",".join(map(str, x)) for x in rows))
    _, alphas, means = read_parities(path)
    close(means, np.exp(-2 * abs(alphas - (0.2 - 0.1j)) ** 2), atol=1e-9)
    turned = read_parities(path, columns={"re": "rows", "im": "columns"})[1]
    close(turned, 1j * alphas.conj())
    columns = np.indices(GRID.shape)[0], GRID.real, GRID.imag, exact
    table = np.reshape(columns, (4, -1)).T
    np.savetxt(path, table, delimiter=",", header="line,re,im,parity", comments="")
    assert read_parities(path)[0].batch_shape == ()


def test_counts_of_even_and_odd_take_a_readout(tmp_path):
    confusion = np.array([[0.95, 0.1], [0.05, 0.9]])
    ideal = (1 + np.outer(parities(KET, GRID[::2, ::2]), [1, -1])) / 2
    columns = GRID[::2, ::2].real.ravel(), GRID[::2, ::2].imag.ravel(), *(1e3 * confusion @ ideal.T)
    path = tmp_path / "counts.csv"
    np.savetxt(path, np.transpose(columns), delimiter=",", header="re,im,even,odd", comments="")
    data = qtomo.read(path, levels=4, readout=confusion)
    close(1e3 * data.measurement.probabilities(KET), data.counts, atol=1e-8)


def test_other_tables_are_not_taken_for_a_modes_samples(tmp_path):
    rows = [f"{x},{bit},{40 + 20 * bit},0.5,0.25" for x in "XYZ" for bit in (0, 1)]
    for extra in "phase,quadrature", "alpha,parity":
        (path := tmp_path / "t.csv").write_text(
            "\n".join([f"setting,outcome,counts,{extra}", *rows])
        )
        close(qtomo.read(path).counts, [[40, 60]] * 3)
    path.write_text("phase,quadrature,counts\n0,0.5,30\n1,0.5,20")
    with pytest.raises(InputError, match="histogram"):
        qtomo.read(path)
    path.write_text("re,im,parity\n0,0.5,0\n1,0.5,1")
    with pytest.raises(InputError, match="which is even"):
        qtomo.read(path)


@pytest.mark.parametrize(("unit", "scale"), [("degrees", 180 / np.pi), ("units of π", 1 / np.pi)])
def test_phases_in_another_unit_are_doubted(unit, scale):
    phases, samples = lossy_coherent(1.0, 2000)
    assert any(unit in x for x in qtomo.from_quadratures(scale * phases, samples, levels=8).notes)


def test_a_misfit_does_not_pass_for_the_errors():
    axis = np.linspace(-2.5, 2.5, 25)
    grid = (axis + 1j * axis[:, None]).ravel()
    values = np.random.default_rng(0).normal(np.exp(-2 * abs(grid - 1.2j) ** 2), 0.01)
    assert "not all noise" in qtomo.from_parities(grid, values, levels=3).notes[-1]
    assert len(qtomo.from_parities(grid, values, levels=10).notes) == 1


@pytest.mark.thorough
def test_the_efficiency_has_a_gradient_and_the_samples_warn_of_none():
    phases, samples = lossy_coherent(0.5, 500)

    def data(efficiency, scale=1.0):
        return qtomo.from_quadratures(phases, scale * samples, levels=4, efficiency=efficiency)

    def chance(efficiency):
        return data(efficiency).measurement.probabilities(KET)[1, 40]

    close(jax.grad(chance)(0.9), (chance(0.9 + 1e-6) - chance(0.9 - 1e-6)) / 2e-6, rtol=1e-5)
    with pytest.warns(FitWarning, match="counted in bins"):
        jax.grad(lambda x: data(0.9, x).counts[1, 40])(1.0)


@pytest.mark.thorough
def test_a_target_beyond_the_cut_keeps_its_true_overlap():
    data = qtomo.from_parities(GRID, parities(KET, GRID), 0.001, levels=5)
    whole = np.asarray(states.coherent(1.5, 40))
    for target in "coherent:1.5", whole:
        (summary,) = qtomo.analyse(data, seed=0, target=target, error_method="none")
        close(summary.metrics["fidelity"]["value"], abs(np.vdot(KET, whole[:4])) ** 2, atol=1e-3)
        assert "limits the fidelity" in summary.warnings[0]
