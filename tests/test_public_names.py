"""What we promise to keep. A line of public_names.txt may be added to, but never lose anything."""

import inspect
import runpy
from pathlib import Path

import msi_dask as md

HERE = Path(__file__).parent
reference = runpy.run_path(str(HERE.parent / "docs" / "reference.py"))


def surface():
    """Each function with its arguments in order, and each command with its flags."""
    found = {f"md.{name}": [] for name in md.__all__}
    for name, function in reference["public_functions"]().items():
        parameters = inspect.signature(function).parameters.values()
        found[name] = [p.name + "=" * (p.kind is p.KEYWORD_ONLY) for p in parameters]
    for name, command in reference["commands"]().items():
        found[f"msi-dask:{name}"] = [
            flag for p in command.params for flag in p.opts + p.secondary_opts
        ]
    return found


def test_the_public_names_are_those_promised():
    lines = map(str.split, (HERE / "public_names.txt").read_text().splitlines())
    assert surface() == {name: arguments for name, *arguments in lines}


def test_the_reference_is_current():
    assert reference["PAGE"].read_text("utf-8") == reference["page"](), "run docs/reference.py"
