"""Run msi-dask on workers that SLURM starts, through dask-jobqueue.

    python cluster/slurm.py --jobs 16 --queue compute --interface ib0 run brain.imzML -o result

The scheduler runs here. Traffic is encrypted with a certificate made for this run.
"""

import argparse
from pathlib import Path

from dask_jobqueue import SLURMCluster
from launch import parser, run_on


def slurm_cluster(args: argparse.Namespace) -> SLURMCluster:
    cuda = {
        "worker_command": "dask_cuda.cli",
        "job_extra_directives": ["--gres=gpu:1"],
        "job_cpu": args.threads,
    }
    return SLURMCluster(
        cores=1 if args.cuda else args.threads,
        processes=1,
        memory=args.memory,
        queue=args.queue,
        account=args.account,
        walltime=args.walltime,
        interface=args.interface,
        security=True,
        shared_temp_directory=str(Path.cwd()),
        log_directory="slurm-logs",
        worker_extra_args=["--no-dashboard"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **(cuda if args.cuda else {}),
    )


def arguments() -> argparse.ArgumentParser:
    found = parser(__doc__)
    found.add_argument("--interface", required=True, help="the network that reaches the nodes")
    found.add_argument("--jobs", type=int, default=1, help="jobs, with one worker in each")
    found.add_argument("--queue", help="the partition")
    found.add_argument("--account")
    found.add_argument("--walltime", default="02:00:00")
    found.add_argument("--show", action="store_true", help="print the job script and stop")
    return found


if __name__ == "__main__":
    args = arguments().parse_args()
    with slurm_cluster(args) as cluster:
        if args.show:
            print(cluster.job_script())
        else:
            cluster.scale(jobs=args.jobs)
            run_on(cluster, 1, args.command)  # the others join as the queue lets them
