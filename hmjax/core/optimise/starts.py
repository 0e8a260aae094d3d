"""Where searches start: at the user's values, at random, or at guesses made from the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from hmjax.core.arrays import ArrayModule, Floats, Ints, Named, Numbers, Tree
from hmjax.core.backend.kernel import Kernel, gathered, made_once
from hmjax.core.backend.on_device import on_device
from hmjax.core.backend.options import is_for_accelerator
from hmjax.core.backend.parallel import map_blocks
from hmjax.core.parameters.declaring import matrix_problem
from hmjax.core.parameters.elements import Elements, by_flat_name
from hmjax.core.parameters.layout import START_MARGIN, Layout, Shape
from hmjax.core.parameters.matrices import MatrixBlock
from hmjax.core.parameters.transforms import Kind
from hmjax.errors import InputError, checked_seed, whole_number

MOST_STARTS = 100_000


_LEAST_CURVATURE = 9.0
"""A guess of less is taken as this, which keeps the first step within the range."""
_NUMBERS_A_CALL, _MOST_SERIES_A_CALL = 2**16, 256
_TIMES_MORE_ON_AN_ACCELERATOR = 8


class Guess(NamedTuple):
    """Starts by parameter, as arrays that broadcast to (series, start, *shape)."""

    values: Named
    information: Named | None = None
    """Roughly the nll's curvature in each value; for a row of probabilities, its trials.

    BFGS then need not learn the scales, which takes half of its steps.
    """


def as_guess(made: Named | Guess) -> Guess:
    """What `StartsFrom.make` gave, in either of its forms."""
    return made if isinstance(made, Guess) else Guess(made)


@dataclass(frozen=True)
class StartsFrom:
    """`count` starts for each series, made from its data.

    `make(rows)` takes NumPy data with one row a series, and gives a dict of arrays that broadcast
    to (series, start, *shape), or a `Guess` of them. Parameters left out keep their declared start.
    If it is marked `on_device`, it is compiled.
    """

    count: int
    make: Callable[[Tree], Named | Guess]


Starts: TypeAlias = int | Sequence[Named] | StartsFrom
"""What a user may give: how many, a dict for each, or a way to make them."""


class StartPoints(NamedTuple):
    """Starts as the optimiser sees them, as (series, start, coordinate). `Start` has both."""

    x: Numbers
    variance: Numbers

    @staticmethod
    def at(values: Floats, layout: Layout) -> "StartPoints":
        """From (series, start, element) values, with nothing known of the curvature."""
        x = layout.encode(values.reshape(np.prod(values.shape[:2]), -1), START_MARGIN)
        unknown = np.zeros((*values.shape[:2], layout.size))
        return StartPoints(x.reshape(*values.shape[:2], x.shape[1]), unknown)


class StartMaker(NamedTuple):
    """Any of `Starts`, as the search takes them."""

    count_each: int
    """How many a series has."""
    make: Callable[[Tree, int], StartPoints]
    """From some series' data, and the number of those series."""
    is_compiled: bool = False
    """Whether those data may be on a device, with spare rows after them."""

    @staticmethod
    def at(points: StartPoints) -> "StartMaker":
        """Starts that are known already, for all the series at once."""
        return StartMaker(points.x.shape[1], lambda rows, size: points)


def start_maker(starts: Starts, layout: Layout, seed: int, compile: bool = True) -> StartMaker:
    """Check the user's `starts`. `seed` serves any that are random.

    Without `compile`, a function that is marked `on_device` gets NumPy's arrays all the same.
    """
    checked_seed(seed)
    if isinstance(starts, StartsFrom):
        count = whole_number("starts", starts.count, 1, MOST_STARTS)
        compile = compile and isinstance(starts.make, on_device)
        return StartMaker(count, partial(_made, starts.make, layout, count, compile), compile)
    if _is_a_list_of_them(starts, layout):
        common = _listed(list(starts), layout)  # type: ignore[arg-type]
    else:
        common = _random(layout, whole_number("starts", starts, 1, MOST_STARTS), seed)

    of_one = StartPoints.at(common[None], layout)

    def same_for_all(rows: Tree, size: int) -> StartPoints:
        return StartPoints(*(np.repeat(field, size, axis=0) for field in of_one))

    return StartMaker(len(common), same_for_all)


def _is_a_list_of_them(starts: Starts, layout: Layout) -> bool:
    if not isinstance(starts, Sequence) or not starts or isinstance(starts, str):
        return False
    return layout.elements.nest is not None or all(isinstance(one, Mapping) for one in starts)


def _made(
    make: Callable[[Tree], Named | Guess],
    layout: Layout,
    count: int,
    compile: bool,
    rows: Tree,
    size: int,
) -> StartPoints:
    """`count` starts for each of `size` series."""
    if not (compile and isinstance(make, on_device)):
        return _points(make(rows), layout.shape, layout.constants, (size, count), np)

    def arguments(block: Ints) -> tuple[Tree, ...]:
        return make.arrays, layout.constants, gathered(rows, block)

    numbers = count * sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(rows))
    block = int(np.clip(_NUMBERS_A_CALL // numbers, 1, _MOST_SERIES_A_CALL))
    block *= _TIMES_MORE_ON_AN_ACCELERATOR if is_for_accelerator() else 1
    return map_blocks(_kernel(make.function, layout.shape, count), block, size, arguments)


@made_once
def _kernel(make: Callable[..., Named | Guess], shape: Shape, count: int) -> Kernel:
    def points(arrays: Tree, constants: Numbers, rows: Tree) -> StartPoints:
        leading = len(jax.tree.leaves(rows)[0]), count
        return _points(make(*arrays, rows), shape, constants, leading, jnp)

    return Kernel(points)


@np.errstate(all="ignore")
def _points(
    made: Named | Guess, shape: Shape, constants: Numbers, leading: tuple[int, int], xp: ArrayModule
) -> StartPoints:
    """What `StartsFrom.make` gave, as coordinates. `leading` is the shape (series, start)."""
    guess = as_guess(made)
    blocks, elements, tasks = shape.blocks, shape.elements, leading[0] * leading[1]
    values = _joined(guess.values, elements, constants[0, :, 0], leading, xp)
    x = blocks.encode(values.reshape(tasks, -1).T, constants, START_MARGIN, xp)
    variance = xp.zeros((blocks.size, tasks))
    if guess.information is not None:
        unknown = dict.fromkeys(elements.shapes, 0.0)
        information = elements.join({**unknown, **guess.information}, leading, xp)
        curvature = blocks.curvature(x, information.reshape(tasks, -1).T, constants, xp)
        variance = 1 / xp.fmax(curvature, _LEAST_CURVATURE)
    return StartPoints(*(field.T.reshape(*leading, len(field)) for field in (x, variance)))


def _listed(starts: Sequence[Named], layout: Layout) -> Floats:
    """(start, element), from a dict for each."""
    elements = layout.elements
    table = np.stack([_joined(start, elements, layout.start, (), np) for start in starts])
    inside = (table >= elements.lower) & (table <= elements.upper)
    if outside := elements.named(layout.moves & ~inside.all(0)):
        raise InputError(f"A start of {outside[0]} is missing or outside its bounds.")
    for name, block, _, own in layout.blocks.spans():
        if isinstance(block, MatrixBlock):
            for matrix in table[:, own].reshape(-1, *block.shape):
                if problem := matrix_problem(matrix, not block.has_variances, may_be_singular=True):
                    raise InputError(f"A start of {name} must be {problem}.")
    return table


def _joined(
    named: Named, elements: Elements, declared: Numbers, leading: tuple[int, ...], xp: ArrayModule
) -> Numbers:
    """(*leading, element), with the `declared` start for any parameter that is not `named`."""
    named = by_flat_name(named, elements.shapes)
    if unknown := [name for name in named if name not in elements.shapes]:
        raise InputError(
            f"A start names {unknown[0]!r}. The parameters are {', '.join(elements.shapes)}."
        )
    try:
        return elements.join({**elements.split(declared), **named}, leading, xp)
    except (TypeError, ValueError):
        raise InputError(
            f"Starts must be numbers with the shapes {dict(elements.shapes)}."
        ) from None


def _random(layout: Layout, count: int, seed: int) -> Floats:
    """(start, element): the declared start, then others.

    They lie anywhere in an interval, or around the declared start where a side is open. Random
    effects keep theirs.
    """
    declared = layout.start[None]
    centre, effects = np.hsplit(layout.encode(declared, START_MARGIN), [layout.size])
    shape = (count - 1, layout.size)
    sd = np.where(layout.kinds == Kind.REAL, np.maximum(1.0, np.abs(centre)), 0.6)
    around = centre + sd * np.random.default_rng([seed, 0]).normal(size=shape)
    anywhere = np.random.default_rng([seed, 1]).uniform(0.1, 0.9, shape)
    x = np.where(layout.kinds == Kind.INTERVAL, anywhere, around)
    points = np.hstack([x, np.repeat(effects, count - 1, axis=0)])
    return np.concatenate([declared, layout.decode(points)])
