"""The steps of `bfgs` for one search whose evaluations the host makes."""

from functools import lru_cache, partial

import jax
import numpy as np

from hmjax.core.arrays import Floats, Ints
from hmjax.core.compute.kernel import Kernel
from hmjax.core.compute.threads import worker_devices
from hmjax.core.likelihood.objective import Evaluation
from hmjax.core.search import bfgs


class Stepper:
    """Takes one search's values, and gives a state of NumPy arrays with one lane."""

    def __init__(self, kinds: Ints) -> None:
        self._begin, self._step = _kernels(tuple(kinds.tolist()))

    def begin(self, start: bfgs.Start) -> bfgs.State:
        """The state before the first evaluation."""
        return _run(self._begin, start)

    def step(self, now: bfgs.State, trial: Evaluation) -> bfgs.State:
        """The next state, given the evaluation at `trial_point(now)`."""
        return _run(self._step, now, trial)


def trial_point(now: bfgs.State) -> Floats:
    """(coordinate,): where the search wants its next evaluation."""
    return np.asarray(now.x + now.length * now.direction)[:, 0]


def _run(kernel: Kernel, *arguments: object) -> bfgs.State:
    """The last argument is given a lane."""
    *others, last = arguments
    given = *others, jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], last)
    return jax.tree.map(np.asarray, kernel.compiled(worker_devices()[0], *given)(*given))


@lru_cache(maxsize=32)
def _kernels(kinds: tuple[int, ...]) -> tuple[Kernel, Kernel]:
    def step(now: bfgs.State, trial: Evaluation) -> bfgs.State:
        return bfgs.step(now, lambda *_, **__: trial, np.array(kinds))

    return Kernel(partial(bfgs.begin, kinds=np.array(kinds)), fuse=False), Kernel(step, fuse=False)
