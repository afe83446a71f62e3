import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import NearestCentroid

import msi_dask as md
from tests import cubes
from tests.contract import Case, contract
from tests.segment.groups import agreement, blobs

OPTIONS = {"n_clusters": 3, "sample": 90, "max_passes": 3}

TestContract = contract(
    hddc=Case(lambda cube: md.hddc(cube, n_components=1, **OPTIONS), gpu=True),
    shrunken_centroids=Case(
        lambda cube: md.shrunken_centroids(cube, weights="adaptive", **OPTIONS), gpu=True
    ),
)


def subspaces():
    """Two classes about one centre, which vary along two and along three channels."""
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1], [900, 600])
    spreads = np.array([[8, 7, *[0.3] * 8], [*[0.6] * 7, 9, 8, 7]])
    return cubes.cube_of((rng.normal(size=(1500, 10)) * spreads[truth])[None, None]), truth


@pytest.mark.parametrize("sample", [None, 300])
def test_hddc_finds_classes_and_dimensions_that_kmeans_cannot(sample):
    cube, truth = subspaces()
    found = md.hddc(cube, n_clusters=2, sample=sample).compute()
    assert agreement(md.kmeans(cube, n_clusters=2), truth) < 0.3 < 0.97 < agreement(found, truth)
    assert found["axes"].any("mz").sum("axis").values.tolist() == [2, 3]
    np.testing.assert_allclose(found.noise, [0.09, 0.36], rtol=0.1)
    np.testing.assert_array_equal(found["sizes"], np.bincount(found.labels.values.ravel()))
    assert found.converged


def test_hddc_probabilities_and_likelihood_are_those_of_its_gaussians():
    cube, _ = blobs([300, 200], spread=0.7)
    found = md.hddc(cube, n_clusters=2, n_components=2, sample=60, tolerance=0).compute()
    densities = []
    for one in (found.sel(segment=k) for k in range(2)):
        axes, noise = one["axes"].values, one.noise.item()
        covariance = axes.T * (one.variances.values - noise) @ axes + noise * np.eye(6)
        density = multivariate_normal(one.centers, covariance).pdf(cubes.rows_of(cube))
        densities.append(one.proportions.item() * density)
    total = np.sum(densities, axis=0)
    np.testing.assert_allclose(cubes.rows_of(found.probability).T, densities / total, atol=1e-6)
    assert found.convergence[-1] == pytest.approx(np.log(total).mean())
    assert (np.diff(found.convergence) > 0).all()


@pytest.mark.parametrize(("n_components", "kind"), [(0, "spherical"), (5, "full")])
def test_hddc_at_its_limits_is_the_mixture_of_scikit_learn(n_components, kind):
    cube, _ = blobs([300, 200], spread=1.5)
    found = md.hddc(cube, n_clusters=2, n_components=n_components, tolerance=1e-9).compute()
    rows = cubes.rows_of(cube).astype(np.float64)
    expected = GaussianMixture(2, covariance_type=kind, tol=1e-9, random_state=0).fit(rows)
    assert found.convergence[0] == pytest.approx(expected.score(rows), abs=1e-5)


def test_shrunken_centroids_without_neighbours_are_those_of_scikit_learn():
    cube, truth = blobs([120, 90, 60], width=20, spread=2)
    found = md.shrunken_centroids(cube, n_clusters=3, radius=0, shrinkage=4).compute()
    assert agreement(found, truth) == 1
    expected = NearestCentroid(shrink_threshold=4).fit(cubes.rows_of(cube), truth)
    np.testing.assert_allclose(found.centers, expected.centroids_, atol=1e-4)
    np.testing.assert_allclose(found.statistic, expected.deviations_, atol=1e-3)
    assert (found.statistic == 0).any()
    np.testing.assert_array_equal(found["rank"].argmin("mz"), expected.deviations_.argmax(axis=1))


@pytest.mark.parametrize("weights", ["gaussian", "adaptive"])
def test_shrunken_probabilities_follow_the_published_sum_over_neighbours(weights):
    cube = cubes.table().astype(np.float64)
    cube = cube + np.random.default_rng(0).normal(0, 8, cube.shape)
    found = md.shrunken_centroids(cube, n_clusters=3, shrinkage=1, weights=weights).compute()
    padded = np.pad(cube.values[0], ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
    alpha = np.exp(-((np.indices((3, 3)) - 1) ** 2).sum(axis=0) / (2 * 0.75**2))
    for y, x in np.argwhere(cube["mask"].values[0]):
        window = padded[y : y + 3, x : x + 3]
        delta = np.linalg.norm(window - window[1, 1], axis=2)
        beta = np.exp(-(delta**2) / (2 * (np.nanmax(delta) / 2) ** 2))
        weight = np.nan_to_num(alpha * (beta if weights == "adaptive" else beta * 0 + 1))
        steps = (window[:, :, None] - found.centers.values) / found["scale"].values
        scores = np.nansum(weight[..., None] * (steps**2).sum(axis=3), axis=(0, 1)) / weight.sum()
        np.testing.assert_allclose(found.probability[0, y, x], softmax(-scores / 2), atol=1e-9)


@pytest.mark.parametrize("sample", [None, 400])
def test_shrinkage_drops_spare_segments_and_ions(sample):
    truth = cubes.stripes((1, 30, 45))
    values = np.random.default_rng(0).normal(size=(*truth.shape, 30))
    values[..., :3] += 3 * np.eye(3)[truth]
    cube = cubes.cube_of(values)
    found = md.shrunken_centroids(cube, n_clusters=6, shrinkage=8, sample=sample).compute()
    assert np.count_nonzero(found["sizes"]) <= 4
    assert agreement(found, truth) > 0.9
    assert not found.statistic.fillna(0)[:, 3:].any()
    assert sorted(found["rank"][:3].argmin("mz").values) == [0, 1, 2]
    np.testing.assert_array_equal(md.apply(found, cube).labels, found.labels)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stage", ["hddc", "shrunken_centroids"])
@pytest.mark.parametrize(("shape", "n"), [((1, 3, 4, 3), 2), ((1, 1, 1, 1), 1)])
def test_identical_pixels_are_one_segment(stage, shape, n):
    found = getattr(md, stage)(cubes.cube_of(np.ones(shape)), n_clusters=n).compute()
    assert (found.labels == 0).all()
    assert (found.probability[..., 0] == 1).all()


def test_hddc_refuses_what_would_not_fit():
    with pytest.raises(md.InputError, match="Reduce the channels"):
        md.hddc(cubes.table(channels=3000), n_clusters=3)
    with pytest.raises(md.InputError, match="below the number of channels"):
        md.hddc(cubes.table(), n_clusters=3, n_components=8)
