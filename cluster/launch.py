"""What the launchers share: their arguments, and running a command on the cluster."""

import argparse
import sys
from typing import Any, NoReturn

import msi_dask as md
from msi_dask.cli.main import main


def parser(description: str | None) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    found.add_argument("--threads", type=int, default=4, help="threads of each worker")
    found.add_argument("--memory", default="8GB", help="memory of each worker")
    found.add_argument("--cuda", action="store_true", help="one dask-cuda worker for each GPU")
    found.add_argument("command", nargs=argparse.REMAINDER, help="arguments of msi-dask")
    return found


def run_on(cluster: Any, workers: int, command: list[str]) -> NoReturn:
    """Run ``msi-dask COMMAND`` once so many workers are there, and exit as it does."""
    try:
        with md.cluster(cluster, workers=workers):
            main(command)
    except md.InputError as error:
        sys.exit(f"Error: {error}")
