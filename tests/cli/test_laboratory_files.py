import json

import pytest


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("files", "options", "expected"),
    [
        ("kwiat/1_qubit_example.json", "--target 1,1i", {"fidelity": (1, 0.05)}),
        ("kwiat/bell_state_example.json kwiat/conf.toml", "--target phi+", {"fidelity": (1, 0.05)}),
        ("kwiat/2n_detector_example.json", "--target phi+", {"fidelity": (1, 0.05)}),
        ("kwiat/crosstalk_inefficiency_example.json", "--target phi+", {"fidelity": (1, 0.1)}),
        ("kwiat/pythoneval.txt", "", {"purity": (1, 1e-4)}),
        ("kwiat/conf.txt kwiat/data.txt", "", {"purity": (1, 1e-4)}),
        (
            "kwiat/pythoneval_video.txt",
            "",
            {
                "purity": (0.91099, 5e-5),
                "concurrence": (0.92253, 5e-5),
                "corner": (-0.0821 - 0.4514j, 1e-4),
            },
        ),
        (
            "kwiat/bell_psi_data.txt",
            "",
            {"purity": (0.73826, 5e-5), "concurrence": (0.70794, 5e-5)},
        ),
        (
            "twin-photons/counts.csv",
            "--target phi+",
            {
                "fidelity": (0.99594, 5e-5),
                "purity": (0.99365, 5e-5),
                "concurrence": (0.99376, 5e-5),
            },
        ),
        (
            "rigetti-bell/bell-state-tomography.csv",
            "--target phi+ --method linear",
            {"fidelity": (0.9935, 1e-4), "lowest": (-0.0202, 1e-4)},
        ),
    ],
)
def test_a_file_as_it_is(qtomo_command, laboratory_data, files, options, expected):
    paths = [laboratory_data / name for name in files.split()]
    run = qtomo_command("fit", *paths, *options.split(), "--errors", "none", "--json")
    (result,) = json.loads(run.out)["results"]
    found = {name: figure["value"] for name, figure in result["metrics"].items()}
    found["corner"] = result["rho"]["re"][0][-1] + 1j * result["rho"]["im"][0][-1]
    found["lowest"] = result["eigenvalues"][-1]
    print(files, {name: found[name] for name in expected})
    for name, (value, tolerance) in expected.items():
        assert found[name] == pytest.approx(value, abs=tolerance)
