"""Joining a job of several processes, from flags or from SLURM."""

import contextlib
import os
import re
from collections.abc import Mapping
from typing import Any

from qtomo_jax.errors import InputError

_FIRST_PORT, _PORTS = 61440, 4096  # those among which JAX chooses by the job's number
_USUAL_MEMORY_SHARE = 0.75


def join_job(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the job that the flags or SLURM describe, if there is one."""
    import jax

    options: dict[str, Any]
    if (coordinator, processes, process_id) != (None, None, None):
        if (
            coordinator is None
            or processes is None
            or process_id is None
            or process_id >= processes
        ):
            raise InputError("a job needs --coordinator, --processes and a --process-id below that")
        if not re.fullmatch(r".+:\d{1,5}", coordinator):
            raise InputError(f"--coordinator: expected HOST:PORT, got {coordinator!r}")
        options = {"coordinator_address": coordinator, "coordinator_bind_address": coordinator}
        options |= {"num_processes": processes, "process_id": process_id}
        options["cluster_detection_method"] = "deactivate"
        if re.fullmatch(r"(localhost|127[.\d]+|\[::1\]):\d+", coordinator):
            _share_memory(processes)
    elif os.environ.get("SLURM_STEP_NUM_TASKS", "1") == "1" or _is_interactive():
        return
    else:
        options = {"cluster_detection_method": "slurm"}
        if gpus := slurm_gpus(os.environ):
            options["local_device_ids"] = gpus
            _share_memory(_tasks_on_one_gpu(os.environ))
        if os.environ.get("SLURM_STEP_NUM_NODES") == "1":  # JAX would listen on every interface
            port = _FIRST_PORT + int(os.environ.get("SLURM_JOB_ID", 0)) % _PORTS
            address = f"127.0.0.1:{os.environ.get('JAX_COORDINATOR_PORT', port)}"
            options |= {"coordinator_address": address, "coordinator_bind_address": address}
    jax.config.update("jax_cpu_collectives_implementation", None)  # studies use none
    jax.distributed.initialize(**options)


def _is_interactive() -> bool:
    """Whether this is the shell of `srun --pty` or `salloc`, whose other tasks run no command.

    Tasks that `srun` starts from that shell inherit its variables, but not its terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    with contextlib.suppress(OSError), open("/dev/tty"):
        return True
    return any(map(os.isatty, range(3)))


def _share_memory(processes: int) -> None:
    """Give each process on one GPU an equal share of its memory, unless the user has set one."""
    names = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
    if processes > 1 and not any(name in os.environ for name in names):
        os.environ[names[0]] = f"{_USUAL_MEMORY_SHARE / processes:.4g}"


def _tasks_on_one_gpu(variables: Mapping[str, str]) -> int:
    if "SLURM_GPUS_PER_TASK" in variables:
        return 1
    gpus = int(variables.get("SLURM_GPUS_ON_NODE", 0)) or _visible_gpus(variables)
    return -(-_tasks_on_this_node(variables) // gpus)


def _visible_gpus(variables: Mapping[str, str]) -> int:
    listed = variables.get("CUDA_VISIBLE_DEVICES") or variables.get("ROCR_VISIBLE_DEVICES") or ""
    return len([x for x in listed.split(",") if x not in ("", "NoDevFiles", "-1")])


def slurm_gpus(variables: Mapping[str, str]) -> list[int]:
    """This task's GPUs, numbered among those that it can see. Empty if JAX should choose.

    JAX by itself takes the one GPU numbered SLURM_LOCALID, which a task that was given a single GPU
    cannot see, and which leaves idle the others of a task that was given several.
    """
    if "JAX_LOCAL_DEVICE_IDS" in variables:
        return []
    visible = _visible_gpus(variables)
    # Either a number, or a list such as a100:2,v100:1.
    own = sum(map(int, re.findall(r"(\d+)(?:,|$)", variables.get("SLURM_GPUS_PER_TASK", ""))))
    is_bound = visible <= own or visible < int(variables.get("SLURM_GPUS_ON_NODE", 0))
    if is_bound:
        return list(range(visible or own))
    task, tasks = int(variables.get("SLURM_LOCALID", 0)), _tasks_on_this_node(variables)
    if own:
        return [(task * own + index) % visible for index in range(own)]
    first = task * visible // tasks
    return list(range(first, max(first + 1, (task + 1) * visible // tasks)))


def _tasks_on_this_node(variables: Mapping[str, str]) -> int:
    """SLURM writes 2(x3),1 for three nodes of two tasks and a fourth of one."""
    text = variables.get("SLURM_STEP_TASKS_PER_NODE") or variables["SLURM_STEP_NUM_TASKS"]
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    return counts[min(int(variables.get("SLURM_NODEID", 0)), len(counts) - 1)]
