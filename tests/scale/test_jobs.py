import errno
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import qtomo_jax as qtomo
from qtomo_jax.cli import runtime
from qtomo_jax.numerics import batching
from qtomo_jax.studies import scatter

CONFIG = """format = 1
study = "accuracy"
measurement = "pauli:2"
shots = 50
runs = 90_000
states = ["phi+@0.9"]
estimators = [{ method = "mle" }]
"""


@pytest.fixture(
    params=[
        pytest.param("linear", marks=pytest.mark.thorough),
        pytest.param("mle", marks=pytest.mark.long),
    ]
)
def job(request, tmp_path_factory, child_environment):
    folder = tmp_path_factory.mktemp("job")
    (folder / "study.toml").write_text(CONFIG.replace("mle", request.param))
    children = []

    def start(out, *flags, **variables):
        command = [
            sys.executable,
            "-m",
            "qtomo_jax",
            "run",
            "study.toml",
            "--out",
            out,
            *map(str, flags),
        ]
        children.append(subprocess.Popen(command, cwd=folder, env=child_environment | variables))
        return children[-1]

    def risk(out):
        return json.loads((folder / out / "results.json").read_text())["tables"]["risks"]["rows"][
            0
        ][2:]

    assert start("alone").wait(300) == 0
    yield SimpleNamespace(folder=folder, start=start, risk=risk, alone=risk("alone"))
    for child in children:
        child.kill()
        child.wait()


def test_processes_devices_and_a_kill_all_give_the_same_results(job, qtomo_command):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2
    pair = [job.start("pair", *flags, "--process-id", number) for number in range(2)]
    assert [child.wait(300) for child in pair] == [0, 0] and job.risk("pair") == job.alone

    assert job.start("devices", JAX_NUM_CPU_DEVICES="4").wait(300) == 0
    np.testing.assert_allclose(job.risk("devices"), job.alone, rtol=1e-6)

    child, checkpoint = job.start("killed"), job.folder / "killed" / "checkpoint.json"
    while not checkpoint.exists() and child.poll() is None:
        time.sleep(0.01)
    child.kill()
    child.wait()
    assert 0 < len(json.loads(checkpoint.read_text())["steps"]) < 4
    Path("changed.toml").write_text(CONFIG.replace("50", "51"))
    assert (
        "different config" in qtomo_command("run", "changed.toml", "--out", checkpoint.parent).err
    )
    assert job.start("killed").wait(300) == 0 and job.risk("killed") == job.alone
    assert not checkpoint.exists()


def test_a_full_disk_keeps_the_last_checkpoint_and_chunks_do_not_matter(qtomo_command, monkeypatch):
    Path("study.toml").write_text(CONFIG.replace("90_000", "64").replace("mle", "linear"))
    whole = qtomo_command("run", "study.toml").out
    monkeypatch.setattr(scatter, "_CHUNK_ENTRIES", 1)
    writes, fits, fit = [], [], scatter.fit_quietly

    def fill_up(descriptor):
        writes.append(descriptor)
        if len(writes) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fill_up)
    run = qtomo_command("run", "study.toml", "--out", "out")
    assert run.code == 2 and "No space left" in run.err and os.listdir("out") == ["checkpoint.json"]
    monkeypatch.setattr(scatter, "fit_quietly", lambda *a, first: fits.append(first) or fit(*a))
    assert qtomo_command("run", "study.toml", "--out", "out").out == whole and fits == [16, 32, 48]


def test_slurm_tasks_join_one_job(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
    for tasks in "14":
        monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
        runtime.join_job(None, None, None)
    assert calls == [{"cluster_detection_method": "slurm"}]


def test_chunks_follow_an_accelerators_memory(monkeypatch):
    on_cpu, sizes = batching.chunk_size(36), []
    for memory in (2**33, 2**35):
        device = SimpleNamespace(
            platform="gpu", memory_stats=lambda memory=memory: {"bytes_limit": memory}
        )
        monkeypatch.setattr(jax, "local_devices", lambda device=device: [device])
        sizes.append(batching.chunk_size(32))
    assert 100 * on_cpu < sizes[0] == sizes[1] / 4


def test_no_program_hands_lapack_a_batch_that_could_hang():
    def figures(rho):
        return qtomo.fidelity(rho, rho.conj()) + qtomo.concurrence(rho) + qtomo.entropy(rho)

    states = np.broadcast_to(np.eye(4) / 4 + 0j, (5000, 4, 4))
    text = jax.jit(jax.vmap(jax.grad(figures))).lower(states).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert calls and not any("5000x" in line for line in calls)
