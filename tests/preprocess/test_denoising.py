import tracemalloc

import dask
import numpy as np
import pytest
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import msi_dask as md
from tests import cubes
from tests.contract import contract
from tests.preprocess.rows import case, noisy

METHODS = ["gaussian", "median", "bilateral", "total_variation", "adaptive_total_variation"]

TestContract = contract(**{m: case(md.denoise, cubes.table, method=m) for m in METHODS})


def denoised(image, mask=None, pixel_size=None, **options):
    cube = cubes.cube_of(image[..., None], mask, pixel_size=pixel_size)
    return md.denoise(cube, **options).values[..., 0]


@pytest.mark.parametrize("shape", [(1, 12, 14), (7, 9, 8)])
def test_gaussian_equals_scipy_with_unequal_sides(shape):
    image, size = noisy(shape), {"z": 40, "y": 20, "x": 30}
    options = {"sigma": (0.6, 1.2, 0.8), "radius": (2, 4, 3), "mode": "constant"}
    blurred, weight = (ndimage.gaussian_filter(a, **options) for a in (image, np.ones(shape)))
    result = denoised(image, pixel_size=size, method="gaussian", sigma=1.2)
    np.testing.assert_allclose(result, blurred / weight, atol=1e-5)


@pytest.mark.parametrize("radius", [(0, 1, 1), (0, 2, 3), (1, 1, 1), (2, 2, 2), (0, 0, 0)])
def test_median_equals_scipy_over_the_measured_pixels(radius):
    cube = cubes.table((5, 7, 8), channels=3)
    size = (*(2 * np.array(radius) + 1), 1)

    def median(values):
        return np.median(values[~np.isnan(values)]) if (~np.isnan(values)).any() else 0

    expected = ndimage.generic_filter(cube.values, median, size, mode="constant", cval=np.nan)
    result = md.denoise(cube, method="median", radius=radius)
    np.testing.assert_allclose(cubes.rows_of(result), expected[cube["mask"].values], rtol=1e-6)


def test_bilateral_follows_its_formula_and_its_limits():
    image = noisy((1, 8, 9), dtype=float)
    near = np.exp(-np.square(np.indices((5, 5)) - 2.0).sum(axis=0).ravel() / (2 * 1.5**2))

    def weighted(values):
        weights = near * np.exp(-((values - values[12]) ** 2) / (2 * 4.0**2))
        return np.nansum(weights * values) / np.nansum(weights)

    expected = ndimage.generic_filter(image, weighted, (1, 5, 5), mode="constant", cval=np.nan)
    np.testing.assert_allclose(denoised(image, radius=2, sigma=1.5, strength=4, noise=1), expected)
    np.testing.assert_allclose(denoised(image, strength=1e9), denoised(image, method="gaussian"))
    np.testing.assert_allclose(denoised(image, strength=1e-9), image)


@pytest.mark.parametrize("shape", [(1, 50, 60), (6, 9, 8)])
def test_total_variation_equals_scikit_image_and_keeps_the_mean(shape):
    image = noisy(shape, dtype=float) + 9 * (np.arange(shape[2]) > 3)
    result = denoised(image, method="total_variation", strength=1.5, noise=1, iterations=300)
    expected = denoise_tv_chambolle(image.squeeze(), 1.5, eps=0, max_num_iter=1500)
    np.testing.assert_allclose(result.squeeze(), expected, atol=0.02)
    assert result.mean() == pytest.approx(image.mean())


@pytest.mark.parametrize(("shape", "spacing"), [((1, 1, 16), 1), ((16, 2, 1), 2.5)])
def test_total_variation_shrinks_a_step_by_the_known_amount(shape, spacing):
    step = np.repeat([0.0, 1.0], np.prod(shape) // 2).reshape(shape)
    options = {"strength": 0.8, "noise": 1, "iterations": 3000}
    result = denoised(step, None, {"z": spacing, "x": 1}, method="total_variation", **options)
    loss = 0.8 / (8 * spacing)
    np.testing.assert_allclose(result, np.where(step > 0, 1 - loss, loss), atol=1e-4)


def scene():
    truth = np.zeros((1, 64, 64))
    truth[0, 5:30, 5:40], truth[0, 38:60, 10], truth[0, 40:60:6, 30:60:6] = 1, 1.5, 2
    return truth, truth + np.random.default_rng(0).normal(0, 0.15, truth.shape)


@pytest.mark.parametrize("method", METHODS)
def test_removes_noise_from_flat_regions_at_any_scale(method):
    truth, image = scene()
    result = denoised(image, method=method)
    assert np.std((result - truth)[0, 9:26, 9:36]) < 0.5 * 0.15
    np.testing.assert_allclose(denoised(1e4 * image, method=method), 1e4 * result, atol=1e-6)


def test_the_adaptive_form_keeps_small_structures():
    truth, image = scene()
    plain, adaptive = (denoised(image, method=m, strength=3) - truth for m in METHODS[3:])
    assert abs(adaptive[truth == 2].mean()) < abs(plain[truth == 2].mean()) / 3
    assert adaptive.std() < plain.std() / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 9), (3, 9, 9)])
def test_constants_survive_up_to_the_edge_of_the_mask(method, shape):
    mask = np.arange(np.prod(shape)).reshape(shape) % 7 < 5
    options = {"noise": 1} if shape[0] > 1 and method in METHODS[2:] else {}
    result = denoised(np.full(shape, 7.0), mask, method=method, **options)
    np.testing.assert_allclose(result[mask], 7)


@pytest.mark.parametrize("method", METHODS[3:])
def test_leaves_no_seams_where_the_halo_ends_inside_the_image(method):
    cube = cubes.cube_of(scene()[1][:, 20:50, :, None])
    options = {"method": method, "iterations": 6, "strength": 5}
    whole = md.denoise(cube, **options)
    np.testing.assert_allclose(
        md.denoise(cube.chunk({"y": 15, "x": 16}), **options), whole, 0, 1e-12
    )


@pytest.mark.parametrize("method", ["bilateral", "total_variation"])
def test_long_spectra_are_taken_in_groups_of_channels(method):
    cube = cubes.cube_of(noisy((1, 16, 16, 96)) * np.arange(96, dtype=np.float32))
    expected = md.denoise(cube, method=method).values
    with dask.config.set({"msi_dask.block_size": "8KiB"}):
        result = md.denoise(cube, method=method)
    assert result.data.name.startswith("by_channels")
    np.testing.assert_allclose(result, expected, atol=1e-3)


def test_memory_follows_the_block_and_not_the_halo():
    cube = cubes.cube_of(noisy((1, 48, 48, 512)))
    with dask.config.set({"msi_dask.block_size": "128KiB"}):
        block = md.denoise(cube, method="total_variation", noise=3).data.blocks[0, 3, 3]
    block.compute(scheduler="sync")
    tracemalloc.start()
    block.compute(scheduler="sync")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cube.nbytes / 2  # the halo is the whole cube, and its result as much again


def test_takes_an_image():
    cube = cubes.table()
    image = md.denoise(cube.isel(mz=2))
    assert image.dims == ("z", "y", "x")
    np.testing.assert_allclose(image, md.denoise(cube).isel(mz=2), rtol=1e-5)


def test_unlabelled_pixels_take_no_part():
    labels = cubes.cube_of(np.zeros((1, 1, 4, 1))).isel(mz=0).copy(data=[[[3, 3, -1, 5]]])
    np.testing.assert_allclose(md.denoise(labels, method="median"), [[[3, 3, np.nan, 5]]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "median", "sigma": 1}, "sigma does not apply"),
        ({"method": "total_variation", "radius": 1}, "radius does not apply"),
        ({"noise": [1, 2]}, "each of the 8 channels"),
        ({"noise": -1}, "at least 0"),
        ({"strength": 0}, "above 0"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(md.InputError, match=message):
        md.denoise(cubes.table(), **options)
