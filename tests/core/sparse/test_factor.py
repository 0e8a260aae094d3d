"""The sparse factor and matrix, beside dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import hmjax
from hmjax.core.sparse import supernodes
from hmjax.core.sparse.analysis import Analysis
from hmjax.core.sparse.factor import factorise
from hmjax.densities.determinant import log_determinant


def precision(random, size, neighbours, hubs=0):
    links = random.normal(size=(size, size)) * (random.random((size, size)) < neighbours / size / 2)
    links[:hubs] = random.normal(size=(min(hubs, size), size))
    links += links.T
    return links + np.eye(size) * (random.uniform(0.01, 1) - np.linalg.eigvalsh(links)[0])


def factor_of(matrix):
    analysis = Analysis(sparse.csr_array(matrix != 0))
    return analysis, factorise(analysis, matrix[analysis.rows, analysis.columns])


@given(
    st.integers(0, 2**32), st.integers(1, 300), st.sampled_from([0, 1, 2, 4, 30]), st.integers(0, 2)
)
def test_the_factor_determinant_and_selected_inverse_are_the_dense_ones(seed, size, links, hubs):
    random = np.random.default_rng(seed)
    matrix = precision(random, size, links, hubs)
    (analysis, factor), inverse = factor_of(matrix), np.linalg.inv(matrix)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    at_entries = inverse[analysis.rows, analysis.columns]
    np.testing.assert_allclose(factor.selected_inverse(), at_entries, atol=1e-9)
    for right in (random.normal(size=size), random.normal(size=(size, 3))):
        np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-8)
    root = factor.coloured(np.eye(size))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-9)


@pytest.mark.parametrize("size", [5, 200])
@pytest.mark.parametrize("least", [-1e-3, 0.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_has_no_factor(size, least):
    walk = np.diff(np.eye(size), axis=0)
    assert factor_of(walk.T @ walk + np.diag(np.full(size, least)))[1] is None


@pytest.mark.parametrize("has_metis", [True, False])
def test_the_order_keeps_a_lattices_fill_far_under_its_band(has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setattr(supernodes, "find_spec", lambda name: None)
    line = sparse.diags_array([1, 1, 1], offsets=[-1, 0, 1], shape=(100, 100), dtype=float)
    found = supernodes.eliminate(sparse.kronsum(line, line).tocsr() != 0).supernodes
    widths, rows = np.array([(len(one.columns), len(one.rows)) for one in found]).T
    assert (widths * (widths / 2 + rows)).sum() < 0.4 * 100**3


@pytest.mark.parametrize("size", [20, 200])
def test_the_log_determinant_has_two_derivatives_in_jax(size):
    dense = precision(np.random.default_rng(0), size, 3)
    matrix, eigenvalues = hmjax.Sparse.of(dense), np.linalg.eigvalsh(dense)

    def shifted(by):
        return log_determinant(matrix + by * hmjax.Sparse.diagonal_of(np.ones(size)))

    found = jax.jit(lambda by: (shifted(by), jax.grad(shifted)(by), jax.hessian(shifted)(by)))(0.1)
    moved = eigenvalues + 0.1
    np.testing.assert_allclose(
        found, [np.log(moved).sum(), (1 / moved).sum(), -(moved**-2).sum()], 1e-6
    )
    assert np.isnan(shifted(-100.0))


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_sparse_matrix_does_what_a_dense_one_does(share):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 7, 9)) * (random.random((2, 7, 9)) < share)
    x = random.normal(size=(9, 2))

    def everything(a, b, as_dense):
        wide = np.float64(2) * a - b / jnp.array(4.0) + a * 3
        products = wide @ x, wide @ x[:, 0], x.T @ wide.T, as_dense(a @ b.T)
        return *products, as_dense(-a), a.sum(), a.sum(0), a.sum(1), (a.T @ a).diagonal()

    ours = jax.jit(lambda a, b: everything(a, b, hmjax.Sparse.toarray))
    found = ours(hmjax.Sparse.of(sparse.coo_matrix(a)), hmjax.Sparse.of(b))
    for own, dense in zip(found, everything(a, b, np.asarray), strict=True):
        np.testing.assert_allclose(own, dense, atol=1e-12)
    for wrong in (lambda m: m @ x.T, lambda m: m + 1, lambda m: m * x):
        with pytest.raises(hmjax.InputError):
            wrong(hmjax.Sparse.of(a))


def test_a_scipy_matrix_is_data_for_one_fit_and_for_all_of_a_batch():
    def nll(p, data):
        return ((data["y"] - data["X"] @ p["b"]) ** 2).sum()

    random = np.random.default_rng(0)
    design, y = sparse.random_array((30, 3), density=0.5, rng=random), random.normal(size=(5, 30))
    exact = np.linalg.lstsq(design.toarray(), y.T)[0].T
    batch = hmjax.fit_batch(nll, {"b": np.zeros(3)}, {"X": design, "y": y})
    np.testing.assert_allclose(batch.values, exact, atol=1e-8)
