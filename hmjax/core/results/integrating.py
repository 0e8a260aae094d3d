"""The integral over random effects by quadrature or importance sampling, about their mode.

Effects fall into groups that never meet, and each group gets an integral of its own. The likelihood
gives only the sum over groups. But each group's part of a change in it is the integral of its part
of the gradient along the way, which Gauss-Legendre's rule gives for all groups at once.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import hermite_e, legendre
from scipy.sparse import csgraph
from scipy.special import softmax

from hmjax.core.arrays import Floats, Ints, Named, Tree
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.parallel import as_one_row, in_one_lane
from hmjax.core.objective.laplace.integration import conditional, hessian, pattern_of
from hmjax.core.objective.likelihood import BatchedLikelihood
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.optima import Solution
from hmjax.core.optimise.search import Plan, find_optima
from hmjax.core.optimise.starts import StartMaker, StartPoints
from hmjax.core.parameters.layout import Blocks, Layout
from hmjax.core.results.origin import Origin
from hmjax.core.sparse.analysis import Analysis
from hmjax.core.sparse.factor import factorise
from hmjax.errors import InputError, checked_seed, warn, whole_number

_USUAL_NODES = {1: 21, 2: 11, 3: 7}
"""For each effect, by the size of the largest group. Larger groups are sampled."""
_USUAL_DRAWS = 2000
_MOST_NUMBERS = 50_000_000
_NUMBERS_AT_ONCE = 2**20
_FEWEST_EFFECTIVE_DRAWS = 30
_ALONG_THE_WAY = 8
_MOST_REFITS = 12
_SETTLED = 1e-3
"""In standard errors, the last move of the estimates."""


class LaplaceCheck(NamedTuple):
    """The marginal nll at a fit's estimates by two integrals, from `Fit.check_laplace`.

    Attributes:
        laplace: The negative log-likelihood by the Laplace approximation.
        nll: The negative log-likelihood by the closer integral.
        method: How that was found, which is `"quadrature"` or `"importance sampling"`.
        error: The Monte Carlo error of `nll`. For quadrature it is NaN, so compare the results of
            two numbers of nodes.
        effective_draws: The effective number of draws in the group of effects that has fewest.
            Under about 30, neither `nll` nor `error` can be trusted. For quadrature it is infinite.
    """

    laplace: float
    nll: float
    method: str
    error: float
    effective_draws: float

    def __repr__(self) -> str:
        is_sampled = self.method != "quadrature"
        error = f" ± {self.error:.2g}" * is_sampled
        draws = f" There were {self.effective_draws:,.0f} effective draws." * is_sampled
        warning = " That is too few to trust." * int(self.effective_draws < _FEWEST_EFFECTIVE_DRAWS)
        return (
            f"The nll is {self.laplace:.4f} by the Laplace approximation, and "
            f"{self.nll:.4f}{error} by {self.method}.{draws}{warning}"
        )


class _Rule(NamedTuple):
    """Where a standard normal is evaluated."""

    group: Ints
    """(effect,)."""
    scores: Floats
    """(node, effect)."""
    log_weights: Floats
    """(node, group), each over the normal density there."""
    is_random: bool


class _Nodes(NamedTuple):
    """A rule, placed about the effects' mode."""

    mode: Floats
    moves: Floats
    """(node, effect)."""
    group: Ints
    log_weights: Floats
    log_volume: Floats


def check_laplace(origin: Origin, nodes: int | None, draws: int | None, seed: int) -> LaplaceCheck:
    """The nll at one fit's estimates by both integrals. It warns if the draws are too few."""
    rule = _rule(origin, nodes, draws, seed)
    found = _checked_at(origin.problem, rule, origin.points[0])[1]
    if found.effective_draws < _FEWEST_EFFECTIVE_DRAWS:
        warn("Importance sampling", [_too_few(found)])
    return found


def integrated(
    origin: Origin, nodes: int | None, draws: int | None, seed: int
) -> tuple[Problem, Solution]:
    """Fit the other parameters again, and move the nodes to the new mode, until neither changes."""
    rule, marginal, point = _rule(origin, nodes, draws, seed), origin.problem, origin.points[0]
    layout = Layout(marginal.layout.without_effects)
    if not layout.size:
        raise InputError("Every other parameter is fixed. For the nll alone, use check_laplace.")
    nll = BatchedLikelihood(_Integral(marginal.likelihood, marginal.layout.blocks))
    for _ in range(_MOST_REFITS):
        placed, check = _checked_at(marginal, rule, point)
        if check.effective_draws < _FEWEST_EFFECTIVE_DRAWS:
            raise InputError(_too_few(check))
        data = marginal.data, as_one_row((marginal.layout.constants, placed))
        problem = marginal.related(nll, layout, data, 1, lanes=1)
        x = point[None, None, : layout.size]
        solution = find_optima(problem, Plan.of(problem, StartMaker.at(StartPoints(x, 0 * x))))
        move = np.abs(solution.found.values - layout.decode(point[None, : layout.size]))
        errors = np.linalg.norm(solution.found.factor, axis=2)
        if not ((move > _SETTLED * errors) & (errors > 0)).any():
            return problem, solution
        point = np.concatenate([solution.found.points[0], placed.mode])
    raise InputError("The estimates move whenever the nodes do. Take more nodes, or more draws.")


def _too_few(check: LaplaceCheck) -> str:
    return (
        f"Only {check.effective_draws:.0f} draws carry the weight, so the integral is unsure. Take "
        "more draws. With many effects that all meet, use hmjax.sample, or check_consistency."
    )


def _rule(origin: Origin, nodes: int | None, draws: int | None, seed: int) -> _Rule:
    """The nodes or draws that were asked for, or else those that suit the size of the groups."""
    if not origin.problem.layout.n_random:
        raise InputError("This fit has no random effects to integrate over.")
    if nodes is not None and draws is not None:
        raise InputError("Give nodes for quadrature, or draws for importance sampling; not both.")
    groups, group = csgraph.connected_components(pattern_of(origin.problem), directed=False)
    sizes = np.bincount(group)
    largest = int(sizes.max())
    if draws is None and nodes is None:
        nodes = _USUAL_NODES.get(largest)

    if nodes is None:
        most = max(2, _MOST_NUMBERS // len(group))
        count = whole_number("draws", min(_USUAL_DRAWS, most) if draws is None else draws, 2, most)
        half = np.random.default_rng(checked_seed(seed)).normal(size=(count // 2, len(group)))
        scores = np.vstack([half, -half])
        log_weights = np.full(len(scores), -np.log(len(scores)))
    else:
        if (
            float(whole_number("nodes", nodes, 1, 100)) ** min(largest, 99) * len(group)
            > _MOST_NUMBERS
        ):
            raise InputError(
                f"{largest} effects meet, which is too many for quadrature. Use draws."
            )
        places, weights = hermite_e.hermegauss(nodes)
        grid = np.array([*product(range(nodes), repeat=largest)])
        rank = np.empty(len(group), int)
        rank[np.argsort(group, kind="stable")] = np.concatenate([*map(np.arange, sizes)])
        scores, log_weights = places[grid][:, rank], np.log(weights / weights.sum())[grid].sum(1)

    squares = np.array([np.bincount(group, row**2, groups) for row in scores])
    return _Rule(group, scores, log_weights[:, None] + squares / 2, is_random=nodes is None)


def _checked_at(marginal: Problem, rule: _Rule, point: Floats) -> tuple[_Nodes, LaplaceCheck]:
    """Place `rule` about the effects' mode at the parameters of `point`, and integrate."""
    found = conditional(marginal, point[None], np.zeros(1, int))
    analysis, layout = Analysis(pattern_of(marginal)), marginal.layout
    precision = hessian(marginal, found.x[0], 0).tocsr()
    factor = factorise(analysis, precision[analysis.rows, analysis.columns])
    if factor is None or not np.isfinite(found.value[0]):
        raise InputError("The random effects have no mode about which to integrate.")
    log_volume = (layout.n_random * np.log(2 * np.pi) - factor.log_determinant) / 2
    moves = factor.coloured(rule.scores.T).T
    placed = _Nodes(
        found.x[0, layout.size :], moves, rule.group, rule.log_weights, np.array(log_volume)
    )

    p = jax.tree.map(np.asarray, layout.elements.split(layout.decode(found.x)[0]))
    given = p, (marginal.rows(np.array(0)), (layout.constants, placed))
    kernel = _terms_kernel(_Integral(marginal.likelihood, layout.blocks))
    nll, log_terms = map(np.asarray, kernel(*given))
    if not rule.is_random:
        return placed, LaplaceCheck(float(found.value[0]), float(nll), "quadrature", np.nan, np.inf)
    shares = softmax(log_terms, axis=0)
    of_pairs = np.add(*np.split(shares, 2))  # a draw and its mirror image are not independent
    error = np.sqrt(((of_pairs**2).sum(0) - 1 / len(of_pairs)).sum().clip(0))
    effective = float(1 / (shares**2).sum(0).max())
    check = float(found.value[0]), float(nll), "importance sampling", float(error), effective
    return placed, LaplaceCheck(*check)


@dataclass(frozen=True)
class _Integral:
    """The marginal nll of the other parameters, from nodes that stay where they are."""

    nll: BatchedLikelihood
    blocks: Blocks

    def __call__(self, p: Named, data: Tree) -> Array:
        return self.with_terms(p, data)[0]

    def with_terms(self, p: Named, data: Tree) -> tuple[Array, Array]:
        """Also gives the log of each (node, group) term."""
        users, (constants, nodes) = data
        groups = nodes.log_weights.shape[1]

        def joint(u: Array) -> Array:
            every = self.blocks.decode(jnp.zeros((self.blocks.size, 1)), constants, jnp, u[:, None])
            every |= {name: p[name][..., None] for name in self.blocks.not_random}
            return self.nll.on_lanes(every, in_one_lane(users), 1)[0]

        at_mode = joint(nodes.mode)

        def rises(move: Array) -> Array:
            if groups == 1:
                return joint(nodes.mode + move)[None] - at_mode
            places, weights = legendre.leggauss(_ALONG_THE_WAY)
            slopes = jax.vmap(jax.grad(joint))(nodes.mode + (places[:, None] + 1) / 2 * move)
            return jax.ops.segment_sum(weights / 2 @ slopes * move, nodes.group, groups)

        numbers = _ALONG_THE_WAY * sum(leaf.size for leaf in jax.tree.leaves((users, nodes.mode)))
        at_once = int(np.clip(_NUMBERS_AT_ONCE // numbers, 1, len(nodes.moves)))
        rise = lax.map(jax.checkpoint(rises), nodes.moves, batch_size=at_once)
        log_terms = nodes.log_weights - jnp.where(jnp.isnan(rise), jnp.inf, rise)
        return at_mode - nodes.log_volume - jax.nn.logsumexp(log_terms, 0).sum(), log_terms


@made_once
def _terms_kernel(integral: _Integral) -> Kernel:
    return Kernel(integral.with_terms)
