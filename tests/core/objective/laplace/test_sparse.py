"""Each sparse path against dense linear algebra, and a Laplace approximation written plainly."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import hmjax
from hmjax.core.backend.options import Options
from hmjax.core.backend.parallel import as_one_row
from hmjax.core.objective.laplace import cholesky, probing
from hmjax.core.objective.laplace.integration import conditional, on_marginal
from hmjax.core.objective.laplace.structure import Structure
from hmjax.core.objective.likelihood import batched
from hmjax.core.objective.problem import Problem
from hmjax.core.parameters.layout import Layout


def band(size, width=1):
    return np.abs(np.arange(size)[:, None] - np.arange(size)) <= width


def shuffled(pattern):
    order = np.random.default_rng(0).permutation(len(pattern))
    return pattern[np.ix_(order, order)]


def bordered(pattern, width):
    return np.pad(pattern, (0, width), constant_values=True)


def apart(*patterns):
    return sparse.block_diag(patterns).toarray() > 0


def structure_of(pattern):
    return Structure(sparse.csr_array(pattern), [], 0)


# Each with the (steps, block, chains) and the border that should be found.
PATTERNS = {
    "diagonal": (band(40, 0), (1, 1, 40), 0),
    "blocks": (shuffled(apart(*[band(3, 2)] * 12, band(2), band(1), band(1))), (1, 3, 14), 0),
    "chain": (shuffled(band(60)), (60, 1, 1), 0),
    "band": (band(61, 2), (31, 2, 1), 0),
    "block chain": (np.kron(band(30), band(3, 2)), (30, 3, 1), 0),
    "chains": (apart(*[band(n) for n in (50, 50, 50, 49, 30, 20)]), (50, 1, 5), 0),
    "lattice": (np.kron(band(40), band(30)), (40, 30, 1), 0),
    "crossed": (shuffled(bordered(band(150, 0), 9)), (1, 1, 150), 9),
    "chains and border": (bordered(apart(*[np.kron(band(20), band(2))] * 5), 2), (20, 2, 5), 2),
    "dense": (band(12, 11), (1, 12, 1), 0),
}


def matrix_like(pattern, seed):
    entries = np.random.default_rng(seed).normal(size=pattern.shape)
    entries = (entries + entries.T) * pattern
    return entries + np.diag(0.5 + np.abs(entries).sum(1))


@pytest.mark.parametrize("name", PATTERNS)
def test_each_pattern_gets_its_form_and_the_dense_answers(name):
    pattern, slots, border = PATTERNS[name]
    structure = structure_of(pattern)
    assert (structure.slots.shape, len(structure.border)) == (slots, border)
    seeds, right = structure.seeds(np), np.random.default_rng(2).normal(size=(len(pattern), 2))
    matrices, change = [matrix_like(pattern, seed) for seed in (0, 1)], matrix_like(pattern, 3)

    @jax.jit
    def answers(products):
        factor = cholesky.factorise(cholesky.blocks_of(structure, products))
        solved = cholesky.solve(structure, factor, jnp.asarray(right))
        return factor.log_determinant, solved, *cholesky.inverse(structure, factor)

    found = answers(np.stack([seeds @ matrix for matrix in matrices], -1))
    for lane, matrix in enumerate(matrices):
        log_determinant, solved, variance, weights = (part[..., lane] for part in found)
        inverse = np.linalg.inv(matrix)
        np.testing.assert_allclose(log_determinant, np.linalg.slogdet(matrix)[1], rtol=1e-12)
        np.testing.assert_allclose(solved, inverse @ right[:, lane], atol=1e-12)
        np.testing.assert_allclose(variance, np.diag(inverse), rtol=1e-12)
        assert (weights * (seeds @ change)).sum() == pytest.approx((inverse * change).sum(), 1e-11)


@given(st.integers(1, 70), st.floats(0, 0.15), st.integers(0, 3), st.integers(0, 999))
def test_any_pattern_is_recovered_from_its_colours_and_fits_its_blocks(size, share, hubs, seed):
    links = np.random.default_rng(seed).random((size, size)) < share / 2
    pattern = shuffled(bordered(links | links.T | band(size, 0), hubs))
    structure, matrix = structure_of(pattern), matrix_like(pattern, seed)
    rebuilt = structure.matrix((structure.seeds(np) @ matrix)[None])
    np.testing.assert_array_equal(rebuilt.toarray(), matrix)
    step, _, chain = places = np.nonzero(structure.slots >= 0)
    inner = structure.slots[places]
    assert sorted([*inner, *structure.border]) == list(range(len(pattern)))
    a, b = np.nonzero(pattern[np.ix_(inner, inner)])
    assert (chain[a] == chain[b]).all()
    assert (np.abs(step[a] - step[b]) <= 1).all()


def network(p, data):
    """Counts on a graph whose links are data."""
    u = p["u"]
    links = jnp.sqrt(1 + (u[data["a"]] - u[data["b"]]) ** 2).sum() * p["pull"]
    counts = (jnp.exp(p["mean"] + u) - data["y"] * (p["mean"] + u)).sum()
    return links + counts + (0.5 * (u / p["sd"]) ** 2 + jnp.log(p["sd"])).sum()


def network_problem(pattern):
    a, b = np.nonzero(np.triu(pattern, 1))
    data = {"a": a, "b": b, "y": np.random.default_rng(0).poisson(3, len(pattern)) * 1.0}
    start = {"mean": 0.3, "u": hmjax.random(np.zeros(len(pattern))), "pull": 0.4, "sd": 0.7}
    layout = Layout(start)
    problem = Problem.of(batched(network), layout, as_one_row(data), 1, Options(lanes=1))
    return problem, layout.encode(layout.start[None], 0), data


def test_probing_finds_a_large_irregular_pattern():
    links = np.random.default_rng(0).random((1500, 1500)) < 0.001
    pattern = shuffled(bordered(links | links.T | band(1500), 2))
    problem, point, _ = network_problem(pattern)
    multiply = partial(probing.products, problem, point, np.zeros(1, int))
    found = probing.pattern_from(multiply, len(pattern), 1)
    np.testing.assert_array_equal(found.toarray(), pattern)


@pytest.mark.long
@pytest.mark.parametrize("name", ["blocks", "block chain", "chains and border", "dense"])
def test_the_marginal_and_two_derivatives_equal_the_plain_ones(name):
    problem, point, data = network_problem(PATTERNS[name][0])

    def attempt(marginal):
        found = conditional(marginal, point, np.zeros(1, int))
        return (found, marginal.derivatives(found.x, np.zeros(1, int))), found.x

    (found, second), _ = on_marginal(problem, point, attempt, lambda result: result[1])

    def plain(x):
        def joint(u):
            return network({"mean": x[0], "pull": x[1], "sd": x[2], "u": u}, data)

        def newton(_, u):
            return u - jnp.linalg.solve(jax.hessian(joint)(u), jax.grad(joint)(u))

        u = jax.lax.fori_loop(0, 4, newton, jnp.round(found.x[0, 3:], 2))
        return joint(u) + 0.5 * jnp.linalg.slogdet(jax.hessian(joint)(u) / (2 * np.pi))[1]

    x, step, value = point[0, :3], 1e-4 * np.eye(3), jax.jit(plain)
    gradient = [(value(x + a) - value(x - a)) / 2e-4 for a in step]
    hessian = [
        [sum(i * j * value(x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in step]
        for b in step
    ]
    np.testing.assert_allclose([found.value[0], second.value[0]], value(x), atol=1e-9, rtol=0)
    np.testing.assert_allclose(found.gradient[0], gradient, rtol=1e-5)
    np.testing.assert_allclose(second.hessian[0], np.array(hessian) / 4e-8, rtol=1e-5, atol=1e-4)
