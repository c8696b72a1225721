import errno
import io
import json
import os
import signal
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
from qtomo_jax.cli import jobs
from qtomo_jax.design import runs
from qtomo_jax.runtime import jax_versions
from qtomo_jax.studies import scatter

CONFIG = """format = 1
study = "accuracy"
measurement = "pauli:2"
shots = 50
runs = 90_000
states = ["phi+@0.9"]
estimators = [{ method = "mle" }]
"""


@pytest.fixture
def launcher(tmp_path_factory, child_environment):
    folder, children = tmp_path_factory.mktemp("job"), []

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
        with (folder / f"{out}.log").open("a") as log:
            environment = child_environment | variables
            children.append(subprocess.Popen(command, cwd=folder, env=environment, stderr=log))
        return children[-1]

    # In a shell's background job, the children would inherit that Ctrl-C is ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield SimpleNamespace(folder=folder, start=start)
    signal.signal(signal.SIGINT, handler)
    for child in children:
        child.kill()
        child.wait()


@pytest.fixture(
    params=[
        pytest.param("linear", marks=pytest.mark.thorough),
        pytest.param("mle", marks=pytest.mark.long),
    ]
)
def job(request, launcher):
    def risk(out):
        record = json.loads((launcher.folder / out / "results.json").read_text())
        return record["tables"]["risks"]["rows"][0][2:]

    (launcher.folder / "study.toml").write_text(CONFIG.replace("mle", request.param))
    assert launcher.start("alone").wait(300) == 0
    return SimpleNamespace(**vars(launcher), risk=risk, alone=risk("alone"))


def start_pair(job, out):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags = "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2
    return [job.start(out, *flags, "--process-id", number) for number in range(2)]


def first_checkpoint(folder, child):
    while not (folder / "checkpoint.json").exists() and child.poll() is None:
        time.sleep(0.01)
    return folder / "checkpoint.json"


@pytest.mark.parametrize(
    ("number", "processes", "signalled"),
    [(signal.SIGTERM, 2, 0), (signal.SIGTERM, 2, 1), (signal.SIGINT, 1, 0)],
)
@pytest.mark.thorough
def test_a_signal_stops_the_whole_job_and_says_how_to_resume(
    launcher, number, processes, signalled
):
    (launcher.folder / "study.toml").write_text(
        CONFIG.replace("90_000", "90_000_000").replace("mle", "linear")
    )
    children = start_pair(launcher, "out") if processes == 2 else [launcher.start("out")]
    checkpoint = first_checkpoint(launcher.folder / "out", children[0])
    children[signalled].send_signal(number)
    assert [child.wait(30) for child in children] == [128 + number] * processes
    assert json.loads(checkpoint.read_text())["steps"]
    assert (launcher.folder / "out.log").read_text().count(
        "same command again, with --out out"
    ) == 1


def test_processes_devices_and_a_kill_all_give_the_same_results(job, qtomo_command):
    assert [child.wait(300) for child in start_pair(job, "pair")] == [0, 0]
    assert job.risk("pair") == job.alone

    assert job.start("devices", JAX_NUM_CPU_DEVICES="4").wait(300) == 0
    np.testing.assert_allclose(job.risk("devices"), job.alone, rtol=1e-6)

    checkpoint = first_checkpoint(job.folder / "killed", child := job.start("killed"))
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
    writes, fits, fit = [], [], runs.fit_quietly

    def fill_up(descriptor):
        writes.append(descriptor)
        if len(writes) == 2:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fill_up)
    run = qtomo_command("run", "study.toml", "--out", "out")
    assert run.code == 2 and "No space left" in run.err and os.listdir("out") == ["checkpoint.json"]
    monkeypatch.setattr(runs, "fit_quietly", lambda *a, first: fits.append(first) or fit(*a))
    resumed = qtomo_command("run", "study.toml", "--out", "out")
    assert resumed.out == whole and fits == [16, 32, 48] and "stream" not in resumed.err


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        ("", None),
        ("CUDA_VISIBLE_DEVICES=1 SLURM_GPUS_PER_TASK=1", [0]),
        ("CUDA_VISIBLE_DEVICES=2,3 SLURM_GPUS_PER_TASK=a100:2", [0, 1]),
        ("SLURM_GPUS_PER_TASK=2", [0, 1]),
        ("CUDA_VISIBLE_DEVICES=2,3 SLURM_GPUS_ON_NODE=4", [0, 1]),
        ("CUDA_VISIBLE_DEVICES=0,1,2,3 SLURM_GPUS_PER_TASK=2", [2, 3]),
        ("CUDA_VISIBLE_DEVICES=0,1,2,3", [1]),
        ("CUDA_VISIBLE_DEVICES=0,1,2,3 SLURM_STEP_TASKS_PER_NODE=1(x2),2 SLURM_NODEID=2", [2, 3]),
        ("ROCR_VISIBLE_DEVICES=0", [0]),
        ("CUDA_VISIBLE_DEVICES=0,1 JAX_LOCAL_DEVICE_IDS=1", None),
    ],
)
def test_a_slurm_task_takes_the_gpus_that_it_was_given(monkeypatch, variables, gpus):
    calls, task = [], {"SLURM_STEP_NUM_TASKS": "1", "SLURM_LOCALID": "1"}
    task |= dict(pair.split("=") for pair in variables.split())
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
    monkeypatch.setattr(os, "environ", task)
    jobs.join_job(None, None, None)
    task["SLURM_STEP_NUM_TASKS"] = "4"
    jobs.join_job(None, None, None)
    (options,) = calls
    assert options["cluster_detection_method"] == "slurm"
    assert options.get("local_device_ids") == gpus


@pytest.fixture
def join(monkeypatch):
    """The options of JAX's job, or None, and the share of a GPU's memory."""

    def run(variables, *flags, has_terminal=False):
        def open_terminal(_):
            if not has_terminal:
                raise OSError("No such device or address")
            return io.StringIO()

        calls, task = [], dict(pair.split("=") for pair in variables.split())
        monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
        monkeypatch.setattr(os, "environ", task)
        monkeypatch.setattr(os, "isatty", lambda _: False)
        monkeypatch.setattr(jobs, "open", open_terminal, raising=False)
        jobs.join_job(*flags or [None] * 3)
        return calls[0] if calls else None, float(task.get("XLA_CLIENT_MEM_FRACTION", 0.75))

    return run


@pytest.mark.parametrize(
    ("variables", "flags", "share"),
    [
        ("SLURM_STEP_NUM_TASKS=3 CUDA_VISIBLE_DEVICES=0", (), 0.25),
        ("SLURM_STEP_NUM_TASKS=4 CUDA_VISIBLE_DEVICES=0,1", (), 0.375),
        ("SLURM_STEP_NUM_TASKS=4 CUDA_VISIBLE_DEVICES=1 SLURM_GPUS_ON_NODE=2", (), 0.375),
        ("SLURM_STEP_NUM_TASKS=4 CUDA_VISIBLE_DEVICES=1 SLURM_GPUS_PER_TASK=1", (), 0.75),
        ("SLURM_STEP_NUM_TASKS=2 CUDA_VISIBLE_DEVICES=0,1", (), 0.75),
        ("SLURM_STEP_NUM_TASKS=3 CUDA_VISIBLE_DEVICES=0 XLA_CLIENT_MEM_FRACTION=0.1", (), 0.1),
        ("", ("localhost:7000", 3, 1), 0.25),
    ],
)
def test_processes_on_one_gpu_share_its_memory(join, variables, flags, share):
    assert join(variables, *flags)[1] == share


def test_a_command_takes_a_gpus_memory_only_as_it_needs_it(qtomo_command, monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    qtomo_command("read", "absent.csv")
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


def test_an_interactive_slurm_shell_is_one_process_and_the_tasks_that_it_starts_are_a_job(join):
    variables = "SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=45000"
    assert join(variables, has_terminal=True)[0] is None
    assert join(variables)[0]["cluster_detection_method"] == "slurm"


def test_the_coordinator_of_a_job_on_one_machine_listens_on_loopback(join):
    variables = "SLURM_STEP_NUM_TASKS=4 SLURM_JOB_ID=4101 SLURM_STEP_NUM_NODES="
    options = join(f"{variables}1")[0]
    assert (
        options["coordinator_bind_address"] == options["coordinator_address"] == "127.0.0.1:61445"
    )
    assert "coordinator_address" not in join(f"{variables}2")[0]
    assert join("", "127.0.0.1:7000", 2, 0)[0]["coordinator_bind_address"] == "127.0.0.1:7000"


def test_a_jax_that_hides_a_jobs_store_is_named(monkeypatch):
    assert jax_versions.job_store() is None
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    monkeypatch.delattr("jax._src.distributed.global_state")
    with pytest.raises(qtomo.InputError, match="Run it as one process"):
        jax_versions.job_store()


def test_no_program_hands_lapack_a_batch_that_could_hang():
    def figures(rho):
        return qtomo.fidelity(rho, rho.conj()) + qtomo.concurrence(rho) + qtomo.entropy(rho)

    states = np.broadcast_to(np.eye(4) / 4 + 0j, (5000, 4, 4))
    text = jax.jit(jax.vmap(jax.grad(figures))).lower(states).as_text()
    calls = [line for line in text.splitlines() if "@lapack_" in line]
    assert calls and not any("5000x" in line for line in calls)


@pytest.mark.thorough
def test_ctrl_c_ends_the_command_without_waiting_for_the_compiler(child_environment):
    """Exit handlers would tear the runtime down under it, so none may run."""
    code = """
import atexit, signal, jax
from qtomo_jax.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
atexit.register(print, "torn down")
jax.monitoring.register_event_duration_secs_listener(lambda *_, **__: signal.raise_signal(2))
main()
"""
    command = [sys.executable, "-c", code, "fit", "--example", "james2001", "--tol", "0.0123"]
    run = subprocess.run(command, env=child_environment, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (130, "") and "Traceback" not in run.stderr
