import json
import re
import shlex
import warnings
from pathlib import Path

import pytest
from files import peer

from qtomo_jax.studies.config import load_config

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
_SLOW = {"design.md", "error-bars.md", "detectors.md", "studies.md", "estimators.md"}
_SLOW |= {"channels.md", "calibration.md", "index.md", "other-tools.md", "outputs.md"}
_SLOW |= {"many-qubits.md", "gate-errors.md", "modes.md", "adaptive.md"}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(x, id=x.name, marks=[pytest.mark.thorough] * (x.name in _SLOW))
        for x in PAGES
        if blocks(x, "python")
    ],
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if page.name == "other-tools.md":
        peer("qiskit_aer"), peer("qiskit_experiments"), peer("QuantumTomography")
        warnings.simplefilter("ignore", DeprecationWarning)  # theirs
    exec("\n".join(blocks(page, "python")), {"__name__": __name__})
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)


def test_the_example_config_is_valid():
    (text,) = blocks(ROOT / "docs/studies.md", "toml")
    assert load_config("example", quick=True, text=text).runs == 1000


@pytest.mark.long
def test_the_design_commands_run_as_printed(qtomo_command):
    for line in blocks(ROOT / "docs/design.md", "sh")[0].splitlines():
        assert qtomo_command(*shlex.split(line, comments=True)[1:]).code == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8"))
    # The site renders each notebook as a page.
    paths = [
        ROOT / x.replace(".md", ".ipynb") if "notebooks" in x else page.parent / x for x in targets
    ]
    assert [path for path in paths if not path.exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_small_and_holds_its_outputs(path):
    text = path.read_text("utf-8")
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"]
    assert len(text) < 200_000 and str(ROOT) not in text and "input(" not in text


def test_the_install_cell_finds_its_clone_or_says_what_to_set(tmp_path, monkeypatch):
    (source,) = {"".join(json.loads(x.read_text("utf-8"))["cells"][1]["source"]) for x in NOTEBOOKS}
    commands = []
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    monkeypatch.setattr("subprocess.check_call", commands.append)
    monkeypatch.delenv("QTOMO_SOURCE", raising=False)
    monkeypatch.chdir(ROOT / "notebooks")
    exec(source, {})
    assert commands[0][-1] == str(ROOT)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RuntimeError, match="Set SOURCE"):
        exec(source, {})


@pytest.mark.long
@pytest.mark.filterwarnings("ignore")  # Jupyter's own
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert "image/png" in str([cell.get("outputs") for cell in notebook.cells])
