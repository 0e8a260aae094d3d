"""A long series' likelihood in pieces, which run side by side in the lanes and on every core.

A first pass takes each piece to its *transfer matrix*: from the regime before it to the regime at
its end, with its data. Products of those give, exactly, the probabilities with which each piece is
entered, and the weight that the later data put on each way of leaving it. A second pass then takes
each piece as a short series of its own. Nothing is kept for each step but the data.

Pieces come in *blocks* of lanes, and blocks in *groups*: one call's work. So two programs serve
series of every length.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import accumulate
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Floats, Named, Numbers, Tree
from hmjax.core.backend.kernel import Kernel, made_once
from hmjax.core.backend.lanes_last import with_quick_sums
from hmjax.core.backend.parallel import run_one_per_worker, worker_devices
from hmjax.core.objective.long_series import InParts, ScoreAccumulator, Scores
from hmjax.core.parameters.layout import Blocks
from hmjax.markov import scaled_forward
from hmjax.markov.chain import log_probability
from hmjax.markov.likelihood import RegimeLikelihood
from hmjax.markov.rows import KNOWN, RESTART

T = TypeVar("T")

_STEPS_A_PIECE, _LANES = 64, 32
_BLOCKS_A_GROUP = (6, 32)
"""The blocks in a group: the first number if one such group holds the series, else the second."""
_STEPS_A_BLOCK = _STEPS_A_PIECE * _LANES


@dataclass(frozen=True)
class InPieces(InParts):
    """A `RegimeLikelihood` whose chain is Markov and mixes, so that underflow cannot matter."""

    def accumulator(self, blocks: Blocks, constants: Floats, row: Tree) -> "Pieces":
        assert isinstance(self.nll, RegimeLikelihood)
        return Pieces(_Passes(self.nll, blocks), constants, row)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Group:
    """Some consecutive blocks of one series. Few arrays make for quick calls."""

    count: Numbers
    """How many of the blocks have data."""
    by_step: Numbers
    """The data that vary by step, as (block, name, step, lane)."""
    constants: Numbers
    """The data that do not, as (name, lane)."""
    names: tuple[tuple[str, ...], tuple[str, ...]] = field(metadata={"static": True})
    """The names along `by_step`, and those along `constants`."""

    def block(self, number: Array) -> Named:
        """One block's data, as a likelihood takes them."""
        arrays = [*self.by_step[number], *self.constants]
        return dict(zip([*self.names[0], *self.names[1]], arrays, strict=True))


class Pieces(ScoreAccumulator):
    """Evaluates one series' nll and its pieces' scores."""

    def __init__(self, passes: "_Passes", constants: Floats, row: Named) -> None:
        super().__init__(passes.blocks, constants)
        self._device = worker_devices()[0]
        self._groups = jax.device_put(_in_groups(row), self._device)
        self._kernels = _kernels(passes)
        self._compiled: dict[Kernel, Callable[..., Tree]] = {}

    def scores(self, x: Floats) -> Scores:
        first, second = (partial(self._run, kernel, x) for kernel in self._kernels)
        matrices = _run_in_parallel([partial(first, group) for group in self._groups])
        wholes = [whole for _, whole in matrices]
        even = np.full(len(wholes[0]), 1 / len(wholes[0]))
        with np.errstate(all="ignore"):
            entering = accumulate(wholes[:-1], lambda v, whole: _unit(v @ whole), initial=even)
            backward = accumulate(wholes[:0:-1], lambda v, whole: _unit(whole @ v), initial=even)
            ends = [*zip(entering, reversed([*backward]), strict=True)]

        def score(
            group: _Group, pieces: Array, enters: Floats, leaves: Floats
        ) -> tuple[float, Floats]:
            value, scores = second(group, pieces, enters, leaves)
            return float(value), scores[:, : int(group.count)].reshape(len(x), -1)

        jobs = [
            partial(score, group, pieces, *own)
            for group, (pieces, _), own in zip(self._groups, matrices, ends, strict=True)
        ]
        values, scores = zip(*_run_in_parallel(jobs), strict=True)
        return Scores(sum(values), np.hstack(scores))

    def _run(self, kernel: Kernel, x: Floats, *more: Tree) -> Tree:
        arguments = x, self.constants, *more
        if kernel not in self._compiled:
            self._compiled[kernel] = kernel.compiled(self._device, *arguments)
        return jax.tree.map(np.asarray, self._compiled[kernel](*arguments))


def _run_in_parallel(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """Each job's result. A single job runs in this thread."""

    def run(job: Callable[[], T], stop: threading.Event) -> T:
        return job()

    return (
        [jobs[0]()] if len(jobs) == 1 else run_one_per_worker([partial(run, job) for job in jobs])
    )


def _unit(vector: Numbers) -> Numbers:
    """The vector scaled to sum to 1 over its first axis."""
    return vector / vector.sum(0)


def _in_groups(row: Named) -> list[_Group]:
    """Cut one series into groups of blocks, padding the last group with missing steps."""
    length, (few, many) = int(row["length"]), _BLOCKS_A_GROUP
    blocks = few if length <= few * _STEPS_A_BLOCK else many
    size = blocks * _STEPS_A_BLOCK
    restart = np.append(1.0, row.get(RESTART, 0 * row["observed"])[1:])
    by_step = {name: a for name, a in row.items() if a.ndim} | {RESTART: restart}
    scalars = {name: np.full(_LANES, a, float) for name, a in row.items() if not a.ndim}
    names, constants, groups = (tuple(by_step), tuple(scalars)), np.array([*scalars.values()]), []
    for first in range(0, length, size):
        steps = min(size, length - first)
        own = np.empty((len(by_step), size))
        for filled, (name, array) in zip(own, by_step.items(), strict=True):
            filled[:steps] = array[first : first + steps]
            filled[steps:] = 0 if name in ("observed", RESTART, KNOWN) else array[0]
        by_block = own.reshape(-1, blocks, _LANES, _STEPS_A_PIECE).transpose(1, 0, 3, 2).copy()
        groups.append(_Group(np.array(-(-steps // _STEPS_A_BLOCK)), by_block, constants, names))
    return groups


@dataclass(frozen=True)
class _Passes:
    """The two passes over a group of pieces. Equal instances share compiled code."""

    likelihood: RegimeLikelihood
    blocks: Blocks

    def first(self, x: Array, constants: Array, group: _Group) -> tuple[Array, Array]:
        """Each piece's (piece, from, to) matrix, and their product, each up to a factor."""
        p = self.blocks.decode(_in_every_lane(x), constants, jnp)
        identity = jnp.eye(self.likelihood.chain.regimes)

        def one_block(number: Array, matrices: Array) -> Array:
            of_block = jnp.moveaxis(self._transfer(p, group.block(number)), -1, 0)
            return lax.dynamic_update_index_in_dim(matrices, of_block, number, 0)

        unused = jnp.broadcast_to(identity, (len(group.by_step), _LANES, *identity.shape))
        matrices = lax.fori_loop(0, group.count, one_block, unused).reshape(-1, *identity.shape)

        def times(piece: Array, product: Array) -> Array:
            longer = (product[..., None] * matrices[piece]).sum(1)
            return longer / longer.sum()

        return matrices, lax.fori_loop(0, group.count * _LANES, times, identity)

    def second(
        self,
        x: Array,
        constants: Array,
        group: _Group,
        matrices: Array,
        enters: Array,
        leaves: Array,
    ) -> tuple[Array, Array]:
        """The group's nll given the data before it, and its (coordinate, block, lane) scores."""
        pieces = group.count * _LANES

        def onward(piece: Array, entering: Array) -> Array:
            after = _unit((entering[piece][:, None] * matrices[piece]).sum(0))
            return lax.dynamic_update_index_in_dim(entering, after, piece + 1, 0)

        def backward(from_last: Array, leaving: Array) -> Array:
            piece = pieces - 1 - from_last
            before = _unit((matrices[piece] * leaving[piece + 1]).sum(1))
            return lax.dynamic_update_index_in_dim(leaving, before, piece, 0)

        edges = (len(matrices) + 1, len(enters))
        entering = lax.fori_loop(0, pieces, onward, jnp.broadcast_to(enters, edges))
        leaving = lax.fori_loop(0, pieces, backward, jnp.broadcast_to(leaves, edges))

        def one_block(number: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            def of_block(by_edge: Array, offset: int) -> Array:
                return lax.dynamic_slice_in_dim(by_edge, number * _LANES + offset, _LANES).T

            ends = of_block(entering, 0), of_block(leaving, 1)
            arguments = _in_every_lane(x), constants, group.block(number), *ends
            values, scores = with_quick_sums(self._value_and_scores, _LANES, *arguments)
            # The later data belong in each piece's gradient, but not in its value.
            values += jnp.log((of_block(entering, 1) * ends[1]).sum(0))
            return so_far[0] + values.sum(), lax.dynamic_update_index_in_dim(
                so_far[1], scores, number, 1
            )

        nothing = jnp.zeros(()), jnp.zeros((len(x), len(group.by_step), _LANES))
        return lax.fori_loop(0, group.count, one_block, nothing)

    def _transfer(self, p: Named, data: Named) -> Array:
        """Each piece's (from, to, lane) transfer matrix, from a block's (step, lane) data."""
        chain, regimes = self.likelihood.chain, range(self.likelihood.chain.regimes)
        log_density = self.likelihood.log_density(p, data)
        peak = reduce(jnp.maximum, (log_density[:, k] for k in regimes))
        density, initial = jnp.exp(log_density - peak[:, None]), chain.first_year(p)
        transition = chain.into_each_year(p, data)

        def step(matrix: Array, inputs: tuple[Array, Array, Array | None]) -> tuple[Array, None]:
            own_density, restart, own_transition = inputs
            onward = jnp.where(
                restart > 0, initial, transition if own_transition is None else own_transition
            )
            total = reduce(jnp.add, (matrix[i, j] for i in regimes for j in regimes))
            ahead = reduce(jnp.add, (matrix[:, k, None] * onward[k] for k in regimes))
            return ahead * (own_density / total), None

        identity = jnp.broadcast_to(
            jnp.eye(len(initial))[..., None], (len(initial), *initial.shape)
        )
        return lax.scan(
            step, identity, (density, data[RESTART], transition if chain.covariates else None)
        )[0]

    def _value_and_scores(
        self, x: Array, constants: Array, data: Named, entering: Array, leaving: Array
    ) -> tuple[Array, Array]:
        """Each piece's nll and its (coordinate, lane) gradient.

        `entering` is the (regime, lane) probabilities before each piece, and `leaving` the weight
        that the later data put on each regime at its end.
        """

        def nll(at: Array) -> Array:
            p, chain = self.blocks.decode(at, constants, jnp), self.likelihood.chain
            _, log_transition, log_emission = self.likelihood.inputs(p, data)
            first_step = {name: array[:1] for name, array in data.items()}
            into_first = chain.into_each_year(p, first_step).reshape(len(entering), *entering.shape)
            first = jnp.where(
                data[RESTART][0] > 0, chain.first_year(p), (entering[:, None] * into_first).sum(0)
            )
            is_last = (np.arange(len(log_emission)) == len(log_emission) - 1)[:, None, None]
            with_later = log_emission + jnp.where(is_last, log_probability(leaving), 0.0)
            return -scaled_forward.forward_mixing(
                log_probability(first), log_transition, with_later
            )

        values, pull_back = jax.vjp(nll, x)
        return values, pull_back(jnp.ones_like(values))[0]


def _in_every_lane(x: Array) -> Array:
    return jnp.broadcast_to(x[:, None], (len(x), _LANES))


@made_once
def _kernels(passes: _Passes) -> tuple[Kernel, Kernel]:
    return Kernel(passes.first, fuse=True), Kernel(passes.second, fuse=True)
