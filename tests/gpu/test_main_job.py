"""The main job on a real GPU where there is one, and on the stand-in elsewhere."""

import sys

import numpy as np
import pytest

import msi_dask as md
from msi_dask.cli.main import main
from tests import cubes
from tests.gpu import standin

without_gpu = pytest.mark.skipif(standin.has_real_gpu(), reason="is about machines without a GPU")


@pytest.mark.parametrize("weights", [None, "gaussian", "adaptive"])
def test_the_result_is_that_of_the_cpu(weights, raw_file, gpu, tmp_path):
    features = [{"stage": "pca"}, {"stage": "fastmap", "radius": 2, "weights": weights}]
    options = {"n_clusters": 3, "recipe": {"features": features} if weights else None}
    ours, theirs = (md.run(raw_file, tmp_path / d, device=d, **options) for d in ("gpu", "cpu"))
    np.testing.assert_allclose(ours["peaks"], theirs["peaks"], rtol=1e-3, atol=1e-6)
    assert (ours["labels"] == theirs["labels"]).mean() > 0.995


@without_gpu
def test_a_block_crosses_once_and_only_its_peaks_come_back(gpu):
    cube = md.to_device(cubes.spectra().chunk({"x": 7}), "gpu")
    clean = md.normalize(md.remove_baseline(md.smooth(cube, window=5), window=41))
    md.extract_peaks(clean, cube["mz"].values[cubes.PEAK_BINS], ppm=300).compute()
    blocks = [shape for shape in standin.uploads if shape[1:] == (240,)]
    assert len(blocks) == 2
    assert sum(rows for rows, _ in blocks) == cube["mask"].sum()
    assert sorted(standin.downloads) == sorted((rows, 5) for rows, _ in blocks)


@without_gpu
@pytest.mark.parametrize(
    "misuse",
    [np.asarray, np.sqrt, list, lambda a: a + np.ones(3), lambda a: np.concatenate([a, a])],
)
def test_the_stand_in_is_strict(misuse, gpu):
    with pytest.raises(TypeError):
        misuse(sys.modules["cupy"].ones(3))


@without_gpu
def test_without_a_gpu_nothing_runs_and_the_error_says_what_to_install(raw_file, tmp_path):
    cure = "NVIDIA driver" if standin.REAL else r'pip install "\.\[gpu\]"'
    with pytest.raises(md.InputError, match=cure):
        md.to_device(cubes.table(), "gpu")
    with pytest.raises(SystemExit, match=cure):
        main(["run", str(raw_file), "-o", str(tmp_path / "out"), "--gpu"])
    assert not (tmp_path / "out").exists()
