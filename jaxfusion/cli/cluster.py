"""The flags that start `jax.distributed`."""

import argparse
import os
from typing import Any

from jaxfusion._support.errors import InputError
from jaxfusion.cli.options import whole_number

_SILENCE = 20
"""A process that has not been heard from for so many seconds is dead, and the others stop."""


def add_cluster(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several processes, which see the same folder")
    group.add_argument(
        "--distributed", action="store_true", help="share the work among those of srun or mpirun"
    )
    group.add_argument(
        "--coordinator", type=_address, metavar="HOST:PORT", help="where process 0 listens"
    )
    group.add_argument("--processes", type=whole_number, metavar="N", help="how many there are")
    group.add_argument("--process", type=int, metavar="K", help="this one's number, from 0")


def join_cluster(options: argparse.Namespace) -> bool:
    """Meet the other processes if the flags name any, and return whether they do."""
    import jax

    explicit = (options.coordinator, options.processes, options.process)
    if not options.distributed and explicit == (None, None, None):
        return False
    if jax.distributed.is_initialized():  # They meet before a user's module can start JAX.
        return True
    if None not in explicit and not 0 <= options.process < options.processes:
        raise InputError(f"--process is {options.process}. Give 0 to {options.processes - 1}.")
    # No array passes between processes, and SIGTERM should end one rather than be noted.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        options.coordinator,
        **_place(options),
        coordinator_bind_address=_loopback(options.coordinator),
        heartbeat_timeout_seconds=_SILENCE,
    )
    return True


def _place(options: argparse.Namespace) -> dict[str, Any]:
    """This process's place among the others, from the flags or else from its launcher."""
    environment, numbers = os.environ, (options.processes, options.process)
    if options.coordinator and None not in numbers:
        return _numbered(*numbers)
    if numbers != (None, None):
        raise InputError("--coordinator, --processes and --process go together. Give all three.")
    if "OMPI_MCA_orte_hnp_uri" in environment:
        return {"cluster_detection_method": "ompi"} | _own_gpu()
    if "OMPI_COMM_WORLD_SIZE" in environment:
        # From version 5, Open MPI no longer says where its first process runs.
        if not options.coordinator:
            raise InputError("this mpirun does not name its first host. Add --coordinator.")
        count, number, device = (
            int(environment[f"OMPI_COMM_WORLD_{name}"]) for name in ("SIZE", "RANK", "LOCAL_RANK")
        )
        return _numbered(count, number) | _own_gpu(device)
    if {"SLURM_STEP_NODELIST", "SLURM_NTASKS"} <= environment.keys():
        return {"cluster_detection_method": "slurm"} | _own_gpu()
    raise InputError(
        "neither srun nor mpirun started this process. "
        "Use one of them, or give --coordinator, --processes and --process."
    )


def _own_gpu(local_rank: int | None = None) -> dict[str, Any]:
    """The GPUs to use. By default that is the one numbered as the local rank, as JAX has it.

    Under `srun --gpus-per-task=1` each process sees only its own GPU, which is then number 0.
    """
    if os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return {}
    lists = (os.environ.get(f"{maker}_VISIBLE_DEVICES", "") for maker in ("CUDA", "ROCR", "HIP"))
    if visible := next(filter(None, lists), ""):
        gpus, share = visible.count(",") + 1, os.environ.get("SLURM_GPUS_PER_TASK", "")
        if gpus == 1 or share.rpartition(":")[2] == str(gpus):
            return {"local_device_ids": list(range(gpus))}
    return {} if local_rank is None else {"local_device_ids": [local_rank]}


def _numbered(count: int, number: int) -> dict[str, Any]:
    return {"num_processes": count, "process_id": number, "cluster_detection_method": "deactivate"}


def _loopback(address: str | None) -> str | None:
    """JAX listens on every interface, even when only this machine is meant to call."""
    local = address and address.startswith(("localhost:", "127.", "[::1]:"))
    return address if local else None


def _address(text: str) -> str:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise argparse.ArgumentTypeError(f"expected HOST:PORT, got {text!r}")
    return text
