"""A likelihood, its parameters and a batch of data, sized for the machine."""

from dataclasses import dataclass, replace
from math import prod

import jax

from hmjax.core.arrays import Ints, Tree
from hmjax.core.compute import effort
from hmjax.core.compute.batches import select_rows
from hmjax.core.compute.threads import is_debugging, worker_devices
from hmjax.core.likelihood.forms import Form
from hmjax.core.likelihood.objective import Objective, OnHost, Surface
from hmjax.core.parameters.layout import Layout
from hmjax.precision import require_float64

_CPU_LANES = 32
_CPU_LANES_WITH_EFFECTS = 4
"""So few wait less for one another, and XLA makes one loop of each pass along their chains."""
_ACCELERATOR_LANES = 2048
_LEAST_ACCELERATOR_BYTES = 8 * 2**30
"""For a device that does not say."""
_BYTES_A_NUMBER = 512
"""Of the data or the Hessian: it is in the queue too, and a derivative keeps dozens for each."""
_NUMBERS_IF_BRIEF = 2000
_NUMBERS_A_LANE = 2**14
"""A CPU's usual lanes stay in its cache while each holds no more than this."""


@dataclass(frozen=True, eq=False)
class Problem:
    """All that is to be fitted. A *series* is one row of the data, and gets a fit of its own."""

    objective: Surface | OnHost
    layout: Layout
    data: Tree
    """NumPy arrays with one row a series."""
    count: int
    """The number of series."""
    most_lanes: int
    """The number of lanes that the machine would take if the problem were small."""
    lanes: int
    """How many searches a compiled program runs at once."""
    has_few_starts: bool = False
    may_call_host: bool = False
    """Whether it is one fit, or serves one, and so need not stay on the device."""

    @staticmethod
    def of(nll: Form, layout: Layout, data: Tree, count: int, *, alone: bool = False) -> "Problem":
        """The problem of `count` series. It is `alone` if it is no batch, and has one start."""
        require_float64()
        lanes = _most_lanes(nll, layout, alone)
        widest = Problem(Objective(nll, layout.blocks), layout, data, count, lanes, lanes)
        return replace(widest, lanes=widest.lanes_for(widest.numbers))

    @property
    def surface(self) -> Surface:
        """The objective, where it is known to be compiled."""
        assert not isinstance(self.objective, OnHost)
        return self.objective

    @property
    def joint_objective(self) -> Objective:
        """The likelihood as written, with no random effects integrated out."""
        return Objective(self.objective.nll, self.layout.blocks)

    def serving(self, other: "Problem") -> "Problem":
        """This problem, as a question about the fit of `other`. It may use the host if that did."""
        return replace(self, may_call_host=isinstance(other.objective, OnHost))

    @property
    def numbers(self) -> int:
        """The size of one series' data, over all its arrays."""
        return sum(prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.data))

    def lanes_for(self, numbers: int) -> int:
        """How many lanes there is room for, if each holds so many `numbers` besides its Hessian.

        On a CPU the room is the cache. On an accelerator it is a share of the memory.
        """
        in_a_lane, device = numbers + self.layout.size**2, worker_devices()[0]
        asked_for_more = in_a_lane <= _NUMBERS_A_LANE
        room, step = _NUMBERS_A_LANE * (self.most_lanes if asked_for_more else _CPU_LANES), 4
        if device.platform != "cpu":
            memory = (device.memory_stats() or {}).get("bytes_limit", _LEAST_ACCELERATOR_BYTES)
            room, step = memory // _BYTES_A_NUMBER, 2
        lanes = self.most_lanes
        while lanes > 1 and lanes * in_a_lane > room:
            lanes = max(1, lanes // step)
        return lanes

    @property
    def fuse(self) -> bool:
        """Whether the search is compiled as one function (see `Kernel`).

        One lane gains little by it, and random effects need libraries.
        """
        return (self.objective.nll.is_lanewise or self.lanes > 1) and not self.layout.n_random

    @property
    def fuse_derivatives(self) -> bool:
        """Whether the program for the Hessians is compiled as one function too.

        That of a large likelihood would take twice as long to compile, and run no faster.
        """
        nll = self.objective.nll
        return self.fuse and (nll.by_differences or not nll.is_large)

    @property
    def is_brief(self) -> bool:
        """Whether one answer takes so little arithmetic that it needs no optimised program."""
        is_small = self.numbers + self.layout.n_random <= _NUMBERS_IF_BRIEF
        is_quick = effort.is_least()
        return (
            is_quick and self.has_few_starts and is_small and not self.objective.nll.most_cpu_lanes
        )

    @property
    def compiles_every_stage(self) -> bool:
        """Whether the Hessians are judged on the device too, and not by NumPy.

        On a CPU that saves nothing worth having beside a large likelihood, or random effects.
        """
        is_worth_it = self.fuse_derivatives or worker_devices()[0].platform != "cpu"
        is_batch = self.lanes > 1 and effort.current() == effort.Effort.BATCH
        return is_worth_it and is_batch and self.layout.size > 0

    def rows(self, series: Ints) -> Tree:
        """The data of these series."""
        return select_rows(self.data, series)


def _most_lanes(nll: Form, layout: Layout, alone: bool) -> int:
    """The number of lanes for a small problem: the machine's full width, unless it is `alone`.

    One program then serves a batch of any size, and a series' result does not depend on the rest of
    its batch. One fit of a lanewise likelihood has the full width too.
    """
    if is_debugging() or (alone and not nll.is_lanewise):
        return 1
    on_cpu = nll.most_cpu_lanes or (_CPU_LANES_WITH_EFFECTS if layout.n_random else _CPU_LANES)
    return on_cpu if worker_devices()[0].platform == "cpu" else _ACCELERATOR_LANES
