import numpy as np
import pytest
import xarray as xr
from sklearn import metrics

import msi_dask as md
from tests import cubes
from tests.contract import Case, contract


def stripes_of(cube):
    return cubes.stripes(cube.shape[:3])


TestContract = contract(
    markers=Case(lambda cube: md.markers(cube, stripes_of(cube)), gpu=True),
    compare_labels=Case(
        lambda cube: md.compare_labels(md.kmeans(cube, n_clusters=2), stripes_of(cube)), gpu=True
    ),
)


def image(values):
    return xr.DataArray(np.asarray(values)[None], dims=("y", "x"))


def test_markers_equal_pearson_despite_an_offset():
    cube = cubes.table((2, 9, 11)).astype(np.float64) + 1e7
    labels = md.kmeans(cube, n_clusters=3).labels
    found = md.markers(cube.chunk({"x": 4, "y": 5}), labels).compute()
    rows, members = cubes.rows_of(cube), cubes.rows_of(labels) == np.arange(3)[:, None]
    np.testing.assert_allclose(found.correlation, np.corrcoef(members, rows.T)[:3, 3:], atol=1e-7)
    np.testing.assert_allclose(found["mean"], [rows[m].mean(axis=0) for m in members])
    np.testing.assert_array_equal(found["sizes"], members.sum(axis=1))


def test_a_mask_and_its_complement_are_opposite_and_constants_undefined():
    cube = cubes.table().astype(np.float64)
    cube[..., 0] = 0.1
    found = md.markers(cube, cube[..., 1] > 10, n_segments=3).correlation.values
    np.testing.assert_allclose(found[0, 1:], -found[1, 1:])
    assert np.isfinite(found[:2, 1:]).all()
    assert np.isnan(found[:, 0]).all() and np.isnan(found[2]).all()


def test_markers_leave_out_unlabelled_pixels_and_refuse_other_images():
    cube = cubes.table()
    labels = md.kmeans(cube, n_clusters=3).labels
    assert md.markers(cube, labels.where(labels > 0))["sizes"].values[0] == 0
    assert md.markers(cube, labels == 2).sizes["segment"] == 2
    with pytest.raises(md.InputError, match="Set n_segments to 3"):
        md.markers(cube, labels, n_segments=2).compute()
    with pytest.raises(md.InputError, match="fractions"):
        md.markers(cube, cube[..., 0])
    with pytest.raises(md.InputError, match="shape"):
        md.markers(cube, np.zeros((13, 11), int))


def test_scores_of_the_published_iris_table():
    table = np.array([[50, 0, 0], [0, 27, 23], [0, 1, 49]])
    truth, labels = np.divmod(np.repeat(np.arange(9), table.ravel()), 3)
    found = md.compare_labels(image((labels + 1) % 3), truth, average="micro").compute()
    assert found.rand == pytest.approx(0.83678, abs=1e-5)
    np.testing.assert_allclose(found.by_class[1, :3], [0.54, 0.99, 27 / 28])
    assert found.match.values.tolist() == [1, 2, 0]
    assert found.sensitivity == found.accuracy == 126 / 150
    assert found.specificity == pytest.approx(1 - (24 / 150) / 2)


def test_scores_equal_scikit_learn():
    rng = np.random.default_rng(0)
    truth = rng.integers(0, 4, 500)
    labels = np.where(rng.random(500) < 0.6, truth, rng.integers(-1, 6, 500))
    found = md.compare_labels(image(labels).chunk(64), image(truth)).compute()
    pair = truth[labels >= 0], labels[labels >= 0]
    assert found.adjusted_rand == pytest.approx(metrics.adjusted_rand_score(*pair))
    assert found.rand == pytest.approx(metrics.rand_score(*pair))
    expected = metrics.precision_recall_fscore_support(*pair, labels=range(4), average="macro")
    np.testing.assert_allclose([found.precision, found.sensitivity, found.f1], expected[:3])


def test_scores_with_fewer_segments_than_classes():
    found = md.compare_labels(image([0, 0, 0]), np.array([0, 2, 2])).compute()
    assert found.match.values.tolist() == [-1, -1, 0]
    assert found.sensitivity == 0.5
    assert md.compare_labels(image([0]), np.array([0])).adjusted_rand == 1
