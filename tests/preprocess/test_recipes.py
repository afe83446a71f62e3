import tomllib

import numpy as np

from msi_dask.pipeline.recipe import as_recipe
from tests import cubes

RECIPE = """
clean = [
    {stage = "correct_dead_time", extractions = 100000, dead_time = 3},
    {stage = "recalibrate", references = [503.0, 521.0]},
    {stage = "smooth", method = "wavelet", levels = 2},
    {stage = "remove_baseline", method = "poly", options = {poly_order = 2}},
    {stage = "remove_baseline", method = "snip", window = 4.0, unit = "mz"},
    {stage = "normalize", method = "p_norm", p = inf, mz_range = [[500, 524]]},
    {stage = "normalize_across", method = "mean"},
    {stage = "subtract_matrix", matrix = "rim"},
    {stage = "denoise", method = "median", radius = [0, 1, 1]},
    {stage = "clip"},
]
"""


def test_every_stage_can_be_named_in_a_recipe(recwarn):
    written = as_recipe(tomllib.loads(RECIPE)).spelt_out().to_toml()
    steps, cube = as_recipe(tomllib.loads(written)).clean, cubes.spectra((2, 6, 7))
    for step in steps:
        cube = step.cube_from(cube).compute()
    assert [entry["stage"] for entry in cube.attrs["history"]] == [step.stage for step in steps]
    apexes = cubes.rows_of(cube).argmax(axis=1)
    assert np.abs(apexes[:, None] - cubes.PEAK_BINS).min(axis=1).max() <= 1
