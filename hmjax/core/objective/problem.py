"""An objective for a batch of data sets, with the options that suit its size."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import jax
import numpy as np
from jax import Array

from hmjax.core.arrays import Floats, Ints, Named, Numbers, Tree
from hmjax.core.backend import parallel
from hmjax.core.backend.kernel import Kernel, gathered, made_once
from hmjax.core.backend.options import Options, tracing_for_accelerator
from hmjax.core.backend.parallel import InTurns, select_rows
from hmjax.core.backend.traced import Traced
from hmjax.core.objective.data import check_categories
from hmjax.core.objective.differences import forward_is_in_doubt
from hmjax.core.objective.indexing import is_built_in, is_hmjaxs_own
from hmjax.core.objective.likelihood import (
    BatchedLikelihood,
    Likelihood,
    OfOneFit,
    Priors,
    checked_observations,
    explained,
    likelihood_of,
    one_number,
    with_priors,
)
from hmjax.core.objective.long_series import InParts, LongSeriesObjective
from hmjax.core.objective.plain import Derivatives, HostObjective, ObjectiveFunction, PlainObjective
from hmjax.core.objective.programs import PlainOnHost
from hmjax.core.parameters.elements import by_flat_name
from hmjax.core.parameters.layout import Layout

_CPU_LANES = 32
_CPU_LANES_WITH_EFFECTS = 4
"""So few wait less for one another, and XLA makes one loop of each pass along their chains."""
_ACCELERATOR_LANES = 2048, 8192, 32768
"""A batch takes the widest pool that it fills twice over, since the last searches leave it idle."""
_LEAST_ACCELERATOR_BYTES = 8 * 2**30
"""For a device that does not say."""
_BYTES_A_NUMBER = 512
"""Of the data or the Hessian: it is in the queue too, and a derivative keeps dozens for each."""
_MOST_EFFECTS_ON_HOST, _MOST_SERIES_ON_HOST = 20_000, 1000
_NUMBERS_A_LANE = 2**14
"""A CPU's usual lanes stay in its cache while each holds no more than this."""
_MOST_POINTS_A_TURN, _TURNS_A_CALL = 256, 8


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective and its data. A *series* is one row of the data, and gets a fit of its own."""

    function: ObjectiveFunction | HostObjective
    """It is the joint likelihood, until `laplace.integration` integrates any effects out."""
    layout: Layout
    data: Tree
    """NumPy arrays with one row a series."""
    count: int
    """The number of series."""
    options: Options
    observations: Numbers = np.nan
    resident: Tree = None
    """A copy of `data` on the accelerator, with some spare rows."""

    @staticmethod
    def written(
        nll: Likelihood, priors: Priors, layout: Layout, rows: Tree, count: int, options: Options
    ) -> "Problem":
        """The problem of a likelihood as its author wrote it, checked. Every client begins here."""
        likelihood = likelihood_of(nll, layout, rows)
        sized = Problem.of(likelihood, layout, rows, count, options)
        if not parallel.is_debugging():
            likelihood, priors = sized._traced(priors)
        likelihood = with_priors(likelihood, priors, layout.parameters)
        problem = Problem.of(likelihood, layout, rows, count, options)
        return replace(problem, observations=checked_observations(likelihood, layout, rows, count))

    def _traced(self, priors: Priors) -> tuple[BatchedLikelihood, Priors]:
        """The likelihood and the `priors` as they are now, unless they are hmjax's own."""
        nll, shapes = self.likelihood, self.layout.elements.shapes
        lanes = (self.lanes,) * nll.is_lanewise
        p = {name: jax.ShapeDtypeStruct(shape + lanes, float) for name, shape in shapes.items()}
        data = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:] + lanes, a.dtype), self.data)

        def checked(p: Named, data: Tree) -> Array:
            return nll(p, data) if lanes else one_number(nll(p, data))

        def traced(name: str, density: Tree) -> Tree:
            is_users = name in shapes and callable(density) and not is_hmjaxs_own(density)
            return (
                Traced(density, jax.ShapeDtypeStruct(shapes[name], float)) if is_users else density
            )

        with explained(self.data), tracing_for_accelerator(self.options.accelerator):
            if isinstance(priors, Mapping):
                priors = {
                    name: traced(name, one) for name, one in by_flat_name(priors, shapes).items()
                }
            if not (is_built_in(nll.nll) or is_hmjaxs_own(nll.nll)):
                of_one = OfOneFit(nll, tuple(shapes))
                check_categories(of_one, self.layout.elements.split(self.layout.start), self.data)
                return nll.with_function(Traced(checked, p, data)), priors
        return nll, priors

    @staticmethod
    def of(
        nll: BatchedLikelihood, layout: Layout, rows: Tree, count: int, allowed: Options
    ) -> "Problem":
        """The problem of `count` series, with those `allowed` options that it would repay.

        On a CPU none depends on `count`, so one program serves a batch of any size.
        """
        parallel.require_float64()
        on_cpu = nll.most_cpu_lanes or (_CPU_LANES_WITH_EFFECTS if layout.n_random else _CPU_LANES)
        filled = [_ACCELERATOR_LANES[0], *(n for n in _ACCELERATOR_LANES if 2 * n <= count)]
        widest = allowed.lanes or (filled[-1] if allowed.accelerator else on_cpu)
        joint = PlainObjective(nll, layout.blocks, allowed.accelerator)
        function: ObjectiveFunction | HostObjective = (
            LongSeriesObjective(joint) if isinstance(nll, InParts) else joint
        )
        wide = Problem(function, layout, rows, count, replace(allowed, lanes=widest))
        lanes = 1 if parallel.is_debugging() else wide.lanes_for(wide.numbers)

        # One lane gains little by fusing, and random effects need libraries. A large likelihood's
        # Hessian would take twice as long to compile, and run no faster.
        fuses = (nll.is_lanewise or lanes > 1) and not layout.n_random and not allowed.accelerator
        fuses_hessian = fuses and (nll.by_differences or not nll.is_large)
        repays_diagnostics = (
            (fuses_hessian or allowed.accelerator) and lanes > 1 and layout.size > 0
        )
        may_use_host = not (allowed.accelerator or parallel.is_debugging())
        on_host = allowed.on_host and may_use_host and layout.n_random <= _MOST_EFFECTS_ON_HOST
        if on_host and function is joint and not layout.n_random:
            function = PlainOnHost(joint, lanes)
        options = replace(
            allowed,
            on_host=on_host,
            lanes=lanes,
            fuse_search=allowed.fuse_search and fuses,
            fuse_hessian=allowed.fuse_hessian and fuses_hessian,
            compile_callbacks=allowed.compile_callbacks and not parallel.is_debugging(),
            compile_diagnostics=allowed.compile_diagnostics and repays_diagnostics,
            host_factor=allowed.host_factor and may_use_host,
        )
        return replace(wide, function=function, options=options)

    def related(
        self,
        nll: BatchedLikelihood,
        layout: Layout,
        rows: Tree,
        count: int,
        lanes: int | None = None,
    ) -> "Problem":
        """Another problem, as a question about this one's fit. It may use the host if this did."""
        was_on_host = isinstance(self.function, HostObjective)
        on_host = was_on_host and self.options.on_host and count <= _MOST_SERIES_ON_HOST
        options = Options(
            accelerator=self.options.accelerator,
            lanes=self.lanes if on_host else lanes,
            on_host=on_host,
            stay_on_host=self.options.stay_on_host,
            host_factor=was_on_host,
        )
        return Problem.of(nll, layout, rows, count, options)

    @property
    def compiled(self) -> ObjectiveFunction:
        """The objective, where it is known not to run on the host."""
        assert not isinstance(self.function, HostObjective)
        return self.function

    @property
    def joint(self) -> PlainObjective:
        """The objective with no random effects integrated out."""
        return self.function.joint

    @property
    def likelihood(self) -> BatchedLikelihood:
        """The user's likelihood, less any log priors."""
        return self.joint.nll

    @property
    def lanes(self) -> int:
        """How many searches a compiled program runs at once."""
        assert self.options.lanes is not None
        return self.options.lanes

    @property
    def numbers(self) -> int:
        """The size of one series' data, over all its arrays."""
        return sum(prod(leaf.shape[1:]) for leaf in jax.tree.leaves(self.data))

    def with_function(self, function: ObjectiveFunction | HostObjective, lanes: int) -> "Problem":
        """The same data under another objective, or in other lanes."""
        return replace(self, function=function, options=replace(self.options, lanes=lanes))

    def lanes_for(self, numbers: int) -> int:
        """How many of the lanes have room, if each holds so many `numbers` besides its Hessian.

        On a CPU the room is the cache. On an accelerator it is a share of the memory.
        """
        in_a_lane, lanes = numbers + self.layout.size**2, self.lanes
        room, step = _NUMBERS_A_LANE * (lanes if in_a_lane <= _NUMBERS_A_LANE else _CPU_LANES), 4
        if self.options.accelerator:
            memory = parallel.worker_devices(1)[0].memory_stats() or {}
            room, step = memory.get("bytes_limit", _LEAST_ACCELERATOR_BYTES) // _BYTES_A_NUMBER, 2
        while lanes > 1 and lanes * in_a_lane > room:
            lanes = max(1, lanes // step)
        return lanes

    def rows(self, series: Ints) -> Tree:
        """The data of these series."""
        return select_rows(self.data, series)

    def rows_for_kernel(self, series: Ints) -> Tree:
        """`rows`, for a compiled program. If they are resident, they stay on the device."""
        return gathered(self.data if self.resident is None else self.resident, series)

    def chunk(self, first: int, count: int) -> "Problem":
        """Some consecutive series. If one accelerator is to fit them, they are sent to it, once."""
        own = replace(self, data=select_rows(self.data, slice(first, first + count)), count=count)
        devices = set(parallel.worker_devices()) if self.options.accelerator else set()
        if len(devices) != 1 or parallel.is_debugging():
            return own
        # With a power of two rows, chunks of other sizes share a program.
        padded = np.arange(1 << (count - 1).bit_length()) % count
        return replace(own, resident=jax.device_put(own.rows(padded), devices.pop()))

    def derivatives(self, points: Floats, series: Ints) -> Derivatives:
        """The derivatives at each row of `points`, on the data of its series.

        They are exact, unless differences are much quicker and leave no doubt.
        """
        constants = self.layout.constants
        if isinstance(self.function, HostObjective):
            return self.function.at_each("derivatives", points, constants, self.rows(series))

        def by(kernel: Kernel, which: Ints) -> Derivatives:
            def arguments(rows: Ints) -> tuple[Tree, ...]:
                data = self.rows_for_kernel(series[which[rows]])
                return parallel.rows_in(rows), constants, (points[which[rows]], data)

            return parallel.map_blocks(kernel, self.points_a_call, len(which), arguments)

        found, exact = (
            by(self.hessian_kernel, np.arange(len(points))),
            self._kernel_of(self.compiled),
        )
        if exact is not self.hessian_kernel:
            doubts = map(forward_is_in_doubt, found.hessian, points[:, : self.layout.size])
            if len(again := np.flatnonzero([*doubts])):
                for field, own in zip(found, by(exact, again), strict=True):
                    field[again] = own
        return found

    def compile_hessian(self) -> None:
        """Compile the program of `derivatives`, which takes longer than all else on a first fit."""
        if not isinstance(self.function, HostObjective):
            rows = np.zeros(self.points_a_call, int)
            points = np.zeros((len(rows), self.layout.size + self.layout.n_random))
            arguments = parallel.rows_in(rows), self.layout.constants, (points, self.rows(rows))
            self.hessian_kernel.compiled(parallel.worker_devices(1)[0], *arguments)

    @property
    def hessian_kernel(self) -> Kernel:
        """The program of `derivatives`, which takes `points_a_call` rows `InTurns`."""
        function = self.compiled
        return self._kernel_of(function.quicker() if hasattr(function, "quicker") else function)

    def _kernel_of(self, function: ObjectiveFunction) -> Kernel:
        fuse, optimise = self.options.fuse_hessian, self.options.optimise_hessian
        return _hessian_kernel(function, self.points_a_turn, fuse, optimise)

    @property
    def points_a_turn(self) -> int:
        """The points whose Hessians are taken side by side."""
        return self.lanes if self.options.accelerator else min(self.lanes, _MOST_POINTS_A_TURN)

    @property
    def points_a_call(self) -> int:
        """The points that one call takes. Fewer if each is much work, so that cores share them."""
        in_turns = self.options.fuse_hessian and self.options.optimise_hessian
        return self.points_a_turn * (_TURNS_A_CALL if in_turns else 1)


def _derivatives(function: ObjectiveFunction, constants: Tree, rows: Tree) -> Derivatives:
    points, data = rows
    return function.derivatives(points, constants, data)


@made_once
def _hessian_kernel(function: ObjectiveFunction, turn: int, fuse: bool, optimise: bool) -> Kernel:
    in_turns, level = InTurns(partial(_derivatives, function), turn), 2 if optimise else 0
    return Kernel(in_turns, fuse=fuse, level=level, accelerator=function.joint.accelerator)
