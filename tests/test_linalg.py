import numpy as np
import pytest
import scipy.sparse as sp
from exact import grid_field
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from xspde.linalg import dense
from xspde.linalg.factor import BACK_ENDS, Pattern


@pytest.fixture(scope="module", params=BACK_ENDS)
def back_end(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod", reason="run `make cholmod` to test this back end")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XSPDE_CHOLESKY", request.param)
        yield request.param


@given(size=st.integers(1, 400), dimension=st.integers(1, 3), seed=st.integers(0, 99))
def test_factor_equals_dense_algebra(back_end, size, dimension, seed):
    """The graphs are random, and often in several pieces."""
    rng = np.random.default_rng(seed)
    points = rng.random((size, dimension)).round(2)
    tree = cKDTree(points)
    near = sp.csr_array(tree.sparse_distance_matrix(tree, 0.9 / size ** (1 / dimension)))
    near.data = rng.normal(size=near.nnz)
    matrix = sp.csr_array(near.T @ near + sp.eye_array(size))
    pattern = Pattern(matrix, points.T)
    factor, inverse = pattern.factorise(pattern.values_of(matrix)), np.linalg.inv(matrix.toarray())

    rhs, identity = rng.normal(size=(size, 3)), np.eye(size)
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    np.testing.assert_allclose(factor.solve(rhs), inverse @ rhs, atol=1e-10)
    np.testing.assert_allclose(
        factor.whiten(identity).T @ factor.whiten(identity), inverse, atol=1e-10
    )
    np.testing.assert_allclose(
        factor.colour(identity) @ factor.colour(identity).T, inverse, atol=1e-10
    )
    np.testing.assert_allclose(factor.variances(near), np.diag(near @ inverse @ near.T), atol=1e-10)
    normal = pattern.normal_values(near, np.ones(size))
    np.testing.assert_allclose(normal, pattern.values_of(near.T @ near), atol=1e-12)


def test_selected_inverse_survives_numerical_zeros(back_end):
    structure = sp.diags_array([1.0] * 5, offsets=range(-2, 3), shape=(99, 99))
    matrix = sp.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(99, 99))
    rows = sp.csr_array(sp.diags_array([1.0, 1.0], offsets=[0, 2], shape=(99, 99)))
    pattern = Pattern(structure, np.arange(99.0)[None])
    variances = pattern.factorise(pattern.values_of(matrix)).variances(rows)
    np.testing.assert_allclose(variances, np.diag(rows @ np.linalg.inv(matrix.toarray()) @ rows.T))


def test_an_indefinite_matrix_is_refused(back_end):
    matrix = sp.csr_array([[1.0, 2.0], [2.0, 1.0]])
    pattern = Pattern(matrix, np.arange(2.0)[None])
    with pytest.raises(np.linalg.LinAlgError):
        pattern.factorise(pattern.values_of(matrix))


def test_back_ends_fit_and_predict_alike(back_end, monkeypatch):
    data = grid_field(2, (12, 14)).where(lambda field: field.x != 5)
    ours = data.spde.predict(data.spde.fit()).to_dataarray()
    monkeypatch.delenv("XSPDE_CHOLESKY")
    np.testing.assert_allclose(ours, data.spde.predict(data.spde.fit()).to_dataarray(), rtol=1e-6)


@pytest.mark.parametrize("size", [1, 48, 49, 203])
def test_dense_inverses_and_solves(size):
    rows = np.random.default_rng(0).normal(size=(size, size + 9))
    factor = dense.cholesky(np.asfortranarray(rows @ rows.T))
    inverse = np.linalg.inv(rows @ rows.T)
    np.testing.assert_allclose(dense.lower_inverse(factor), np.tril(inverse), atol=1e-10)
    for count in (1, 2, 3):
        np.testing.assert_allclose(factor @ dense.whiten(factor, rows[:, :count]), rows[:, :count])
