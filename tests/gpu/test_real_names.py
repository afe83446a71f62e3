"""What we ask of dask-cuda, held against the package. It imports without a GPU."""

import importlib
import shlex
import sys
from inspect import signature
from pathlib import Path

import pytest
from distributed import LocalCluster, Nanny

import msi_dask as md
from tests.gpu import standin

dask_cuda = pytest.importorskip("dask_cuda", reason="the gpu extra is not installed")


@pytest.fixture
def launcher(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "cluster")
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


def parse_worker(arguments):
    from dask_cuda.cli import worker

    context = worker.make_context("worker", arguments)
    assert context.params["preload_argv"] == ()  # where unknown options would end up
    return context.params


def test_the_stand_in_offers_only_what_cupy_has():
    with standin.installed():
        cupy = sys.modules["cupy"]
        with pytest.raises(AttributeError):
            cupy.nanquantile  # noqa: B018
        with pytest.raises(TypeError):
            cupy.sum(cupy.ones(3), initial=0)


def test_a_local_cluster_has_one_worker_for_each_device(monkeypatch, gpu):
    def check(**options):
        assert {*options} <= {name for taker in takers for name in signature(taker).parameters}
        assert (options["n_workers"], options["threads_per_worker"]) == (3, 1)
        raise StopIteration

    takers = (dask_cuda.LocalCUDACluster, LocalCluster, Nanny)  # each passes the rest on
    monkeypatch.setattr("dask_cuda.LocalCUDACluster", check)
    monkeypatch.setattr("dask_cuda.utils.get_n_gpus", lambda: 3)
    with pytest.raises(StopIteration):
        md.cluster(gpu=True)


def test_the_ssh_launchers_worker(launcher):
    Path("keys").touch()
    command = launcher("ssh").worker_command("tls://head:1", Path("keys"), 4, "8GB", cuda=True)
    assert command[2:5] == ["dask", "cuda", "worker"]
    assert parse_worker(command[5:])["nthreads"] == 1


def test_the_slurm_launchers_job(launcher):
    slurm = launcher("slurm")
    with slurm.slurm_cluster(slurm.arguments().parse_args(["--interface", "lo", "--cuda"])) as jobs:
        script = jobs.job_script()
    command = shlex.split(script.strip().splitlines()[-1])
    assert "#SBATCH --gres=gpu:1" in script
    assert command[2] == "dask_cuda.cli"
    assert parse_worker(command[3:])["nthreads"] == 1
