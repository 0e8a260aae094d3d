"""Running a kernel over any number of rows, a block of one shape at a time."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmjax.core.arrays import Ints, Tree
from hmjax.core.compute.threads import Device, run_in_threads, worker_devices


class Compilable(Protocol):
    """A `Kernel`, or several that pass their results on."""

    def compiled(self, device: Device, *arguments: Tree) -> Callable[..., Tree]: ...


def map_blocks(
    kernel: Compilable, block: int, count: int, arguments: Callable[[Ints], tuple[Tree, ...]]
) -> Tree:
    """Run `kernel` on `count` rows, `block` at a time on every worker, and join the results.

    `arguments(rows)` builds one call from the rows' numbers. The last block repeats its last row,
    so that every call has one shape. Results are NumPy arrays whose first axis is the row.
    """

    def work(device: Device, firsts: Ints, stop: threading.Event) -> list[Tree]:
        run, results = None, []
        for first in firsts:
            if stop.is_set():
                break
            given = arguments(np.minimum(np.arange(first, first + block), count - 1))
            run = run or kernel.compiled(device, *given)
            results.append(jax.tree.map(np.asarray, run(*given)))
        return results

    firsts = np.arange(0, count, block)
    devices = worker_devices()[: len(firsts)]
    shares = zip(devices, np.array_split(firsts, len(devices)), strict=True)
    by_worker = run_in_threads([partial(work, device, share) for device, share in shares])
    blocks = [result for results in by_worker for result in results]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *blocks)


def rows_in(block: Ints) -> Ints:
    """How many of a block's rows are not repeats, as `InTurns` takes it."""
    return np.asarray(block[-1] - block[0] + 1)


@dataclass(frozen=True)
class InTurns:
    """`function(common, rows)` for a long block, `size` rows at a time and only as far as needed.

    One call then does much work, yet costs little when few rows are left.
    """

    function: Callable[[Tree, Tree], Tree]
    size: int

    def __call__(self, count: Array, common: Tree, rows: Tree) -> Tree:
        """The results of the first `count` rows. The others' mean nothing."""
        length = len(jax.tree.leaves(rows)[0])
        if length == self.size:
            return self.function(common, rows)
        traced_once = jax.jit(self.function)

        def part(turn: Array) -> Tree:
            first = turn * self.size
            return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, first, self.size), rows)

        def one_turn(turn: Array, results: Tree) -> Tree:
            write = partial(lax.dynamic_update_slice_in_dim, start_index=turn * self.size, axis=0)
            return jax.tree.map(write, results, traced_once(common, part(turn)))

        shapes = traced_once.eval_shape(common, part(0 * count))
        blank = jax.tree.map(lambda like: jnp.zeros((length, *like.shape[1:]), like.dtype), shapes)
        return lax.fori_loop(0, lax.div(count + self.size - 1, self.size), one_turn, blank)
