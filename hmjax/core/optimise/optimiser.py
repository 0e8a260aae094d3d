"""What an optimiser is to the drivers, and the simplest driver, a `while_loop`.

The other two are `pool`, which refills lanes as searches end, and `host`, for an objective that
cannot be compiled whole.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from jax import lax

from hmjax.core.arrays import Ints, Numbers
from hmjax.core.objective.plain import Evaluate


class Start(NamedTuple):
    """Where searches begin: on the host a row each, and in compiled code a lane each."""

    x: Numbers
    """The searched coordinates, and after them any random effects."""
    variance: Numbers
    """The diagonal of the first inverse Hessian. All 0 where nothing is known."""
    direction: Numbers
    """The first step to try. All 0 to go downhill."""
    budget: Numbers
    """The evaluations allowed."""


class Ends(NamedTuple):
    """Where searches ended, a row each."""

    x: Numbers
    """(search, coordinate), as in `Start`."""
    value: Numbers
    """The nll there; inf if it was not finite at the start."""
    budget: Numbers
    """The evaluations left."""


class Optimiser(ABC):
    """A local minimiser, as two pure functions of a state. It must be hashable.

    The state is a pytree whose arrays all have the lanes last, with these attributes:

    - `point`: (coordinate and effect, lane), the best point so far.
    - `value`: (lane,), the nll there, or inf before a finite one is known.
    - `budget`: (lane,), the evaluations left.
    - `done`: (lane,), whether the search has ended, as it has if no evaluation is left. Such a lane
      still gets steps, which must leave the three above as they are.

    The `len(kinds)` coordinates have no bounds, and `kinds` says how each is transformed. A restart
    should try `start.direction` first. The Hessian's check and the restarts are done for you.
    """

    def max_steps(self, size: int) -> int:
        """The evaluations that a search in `size` coordinates may take, unless the user says."""
        return 20_000

    @abstractmethod
    def begin(self, start: Start, kinds: Ints) -> Any:
        """The state before the first evaluation. `start` has its lanes last."""

    @abstractmethod
    def step(self, now: Any, evaluate: Evaluate, kinds: Ints) -> Any:
        """The next state, with the shapes and types of this one, and less `budget`.

        `evaluate(x, u, wanted)` gives an `Evaluation` at (coordinate, lane) `x`. `u` is the last
        mode of the effects, or None without any, and `wanted` is `~done`.
        """


def minimise_in_a_loop(optimiser: Optimiser, evaluate: Evaluate, start: Start) -> Ends:
    """Step until every lane is done, as a pure function. The ends have their lanes last."""
    kinds = evaluate.function.joint.blocks.kinds
    last = lax.while_loop(
        lambda now: ~now.done.all(),
        lambda now: optimiser.step(now, evaluate, kinds),
        optimiser.begin(start, kinds),
    )
    return Ends(last.point, last.value, last.budget)
