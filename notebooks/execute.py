"""Runs every notebook in a scratch folder. With --write, their outputs are kept."""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path: Path, write: bool) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as scratch:
        where = {"metadata": {"path": scratch}}
        NotebookClient(notebook, timeout=600, resources=where, record_timing=False).execute()
    if write:
        for cell in notebook.cells:
            if "live" in cell.metadata.get("tags", ()):  # useless without a running kernel
                cell.outputs = []
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        execute(path, "--write" in sys.argv)
