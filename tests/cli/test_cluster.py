"""What the flags ask of `jax.distributed`. Real processes run in tests/reconstruct."""

import argparse
import os

import jax
import pytest

from jaxfusion import InputError
from jaxfusion.cli.cluster import add_cluster, join_cluster

OPEN_MPI_5 = {
    "OMPI_COMM_WORLD_SIZE": "4",
    "OMPI_COMM_WORLD_RANK": "3",
    "OMPI_COMM_WORLD_LOCAL_RANK": "1",
}


@pytest.fixture
def join(monkeypatch):
    """Return the arguments that `initialize` would get, or None."""

    def joined(flags, environment):
        calls, parser = [], argparse.ArgumentParser()
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            patch.setattr(jax.config, "update", lambda *_: None)
            patch.setattr(jax.distributed, "initialize", lambda _, **named: calls.append(named))
            add_cluster(parser)
            return calls[0] if join_cluster(parser.parse_args(flags.split())) else None

    return joined


def test_a_launcher_alone_does_not_make_a_run_distributed(join):
    assert join("", OPEN_MPI_5) is None


def test_open_mpi(join):
    older = OPEN_MPI_5 | {"OMPI_MCA_orte_hnp_uri": "1.0;tcp://127.0.0.1:1"}
    assert join("--distributed", older)["cluster_detection_method"] == "ompi"
    named = join("--distributed --coordinator first:5000", OPEN_MPI_5)
    assert (named["num_processes"], named["process_id"], named["local_device_ids"]) == (4, 3, [1])
    assert named["coordinator_bind_address"] is None


@pytest.mark.parametrize(
    ("more", "gpus"),
    [
        ({"CUDA_VISIBLE_DEVICES": "3"}, [0]),
        ({"ROCR_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, None),
        ({"CUDA_VISIBLE_DEVICES": "3", "JAX_LOCAL_DEVICE_IDS": "0"}, None),
    ],
)
def test_a_task_that_sees_only_its_own_gpus_takes_those(join, more, gpus):
    slurm = {"SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "4", "SLURM_LOCALID": "3"}
    assert join("--distributed", slurm | more).get("local_device_ids") == gpus


def test_a_loopback_coordinator_listens_on_loopback_only(join):
    named = join("--coordinator 127.0.0.1:5000 --processes 2 --process 0", {})
    assert named["coordinator_bind_address"] == "127.0.0.1:5000"


@pytest.mark.parametrize(
    ("flags", "environment", "remedy"),
    [
        ("--distributed", {}, "neither srun nor mpirun"),
        ("--distributed", OPEN_MPI_5, "Add --coordinator"),
        ("--processes 2 --process 0", {}, "Give all three"),
        ("--coordinator first:5000 --processes 2 --process 2", {}, "Give 0 to 1"),
    ],
)
def test_refusals(join, flags, environment, remedy):
    with pytest.raises(InputError, match=remedy):
        join(flags, environment)
