"""The driver for an objective on the host: Python evaluates it, between compiled steps of BFGS."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import jax
import numpy as np

from hmjax.core.arrays import Ints, Numbers, Tree
from hmjax.core.backend.kernel import Kernel
from hmjax.core.backend.parallel import select_rows
from hmjax.core.objective.plain import Evaluation, HostEvaluator, HostObjective
from hmjax.core.objective.problem import Problem
from hmjax.core.optimise.bfgs import Bfgs, BfgsState
from hmjax.core.optimise.optimiser import Ends, Start


def minimise(
    problem: Problem, starts: Start, series: Ints, finished: Callable[[int], None]
) -> Ends:
    """As `pool.minimise`, one search after another. Equal starts are searched once."""
    assert isinstance(problem.function, HostObjective)
    layout = problem.layout
    ends = Ends(starts.x.copy(), np.full(len(series), np.inf), starts.budget.copy())
    for row in np.unique(series):
        evaluator = problem.function.evaluator(layout.constants, problem.rows(row))
        waiting = (series == row) & np.isfinite(starts.x).all(1)
        finished(int(((series == row) & ~waiting).sum()))
        while waiting.any():
            start = select_rows(starts, int(waiting.argmax()))
            *_, (_, end) = steps_from(evaluator, start, layout.kinds)
            alike = waiting & (starts.x == start.x).all(1)
            ends.x[alike], ends.value[alike], ends.budget[alike] = end
            waiting &= ~alike
            finished(int(alike.sum()))
    return ends


def steps_from(
    evaluator: HostEvaluator, start: Start, kinds: Ints
) -> Iterator[tuple[BfgsState, Ends]]:
    """Each state of one search, with one lane, and its best point so far, with none.

    The state holds one stand-in for any effects, so that one program serves any number of them.
    """
    (begin, step), mode = _kernels(tuple(kinds.tolist())), start.x[len(kinds) :]
    now = jax.tree.map(np.asarray, begin(_in_a_lane(start._replace(x=start.x[: len(kinds) + 1]))))
    while not now.done[0]:
        point = np.concatenate([(now.x + now.length * now.direction)[:, 0], mode])
        trial = evaluator.evaluate(point)
        if now.length[0] == 0 and now.unscaled[0] and np.isfinite(trial.gradient).all():
            inverse, is_scaled = evaluator.first_curvature(point, now.inverse_hessian[..., 0])
            now = now._replace(
                inverse_hessian=inverse[..., None], unscaled=np.array([not is_scaled])
            )
        stand_in = trial._replace(effects=np.zeros(1) if len(mode) else None)
        now = jax.tree.map(np.asarray, step(now, _in_a_lane(stand_in)))
        if len(mode) and now.value[0] == trial.value:
            mode = trial.effects
        yield now, Ends(np.concatenate([now.x[:, 0], mode]), now.value[0], now.budget[0])


def _in_a_lane(arrays: Tree) -> Numbers:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], arrays)


@lru_cache(maxsize=32)
def _kernels(kinds: tuple[int, ...]) -> tuple[Kernel, Kernel]:
    bfgs = Bfgs(accelerator=False)

    def step(now: BfgsState, trial: Evaluation) -> BfgsState:
        return bfgs.step(now, lambda *_: trial, np.array(kinds))

    return Kernel(partial(bfgs.begin, kinds=np.array(kinds))), Kernel(step)
