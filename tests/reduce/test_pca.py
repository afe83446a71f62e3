import numpy as np
import pytest
from sklearn.decomposition import PCA

import msi_dask as md
from tests import cubes
from tests.contract import Case, contract

TestContract = contract(pca=Case(lambda cube: md.pca(cube, n_components=3), gpu=True))


def test_equals_scikit_learn():
    cube = cubes.table((3, 9, 11)).astype(np.float64) + 1e6
    result = md.pca(cube.chunk({"y": 4, "x": 5}), n_components=4).compute()
    expected = PCA(4, svd_solver="full").fit(cubes.rows_of(cube))
    np.testing.assert_allclose(result.loadings, expected.components_, atol=1e-7)
    np.testing.assert_allclose(result.explained_variance_ratio, expected.explained_variance_ratio_)
    scores = expected.transform(cubes.rows_of(cube))
    np.testing.assert_allclose(cubes.rows_of(result.scores), scores, atol=1e-6)


def test_refuses_more_components_than_channels():
    with pytest.raises(md.InputError, match="only 8 channels"):
        md.pca(cubes.table(), n_components=9)
