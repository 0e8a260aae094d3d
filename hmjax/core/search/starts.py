"""Starting values for a likelihood of which nothing is known."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.parameters.blocks import Kind
from hmjax.core.parameters.layout import Layout
from hmjax.errors import InputError, checked_seed, whole_number

MOST_STARTS = 100_000


class Guess(NamedTuple):
    """Starts, as arrays by name or joined into one."""

    values: Tree
    information: Tree = None
    """Roughly the nll's curvature in each value; for a row of probabilities, its trials.

    BFGS then need not learn the scales, which takes half of its steps.
    """


@dataclass(frozen=True)
class StartsFrom:
    """`count` starts for each series, made from its data.

    `make(rows)` takes NumPy data with one row a series, and gives a dict of arrays that broadcast
    to (series, start, *shape), or a `Guess` of them. Parameters left out keep their declared start.
    """

    count: int
    make: Callable[[Tree], Named | Guess]


Starts: TypeAlias = int | Sequence[Named] | StartsFrom


def resolve(starts: Starts, layout: Layout, seed: int) -> tuple[int, Callable[[Tree, int], Guess]]:
    """How many starts a series has, and a function from rows of data to them."""
    checked_seed(seed)
    if isinstance(starts, StartsFrom):
        count = whole_number("starts", starts.count, 1, MOST_STARTS)
        return count, lambda rows, size: _made(starts.make(rows), layout, (size, count))
    if isinstance(starts, Sequence) and starts and all(isinstance(s, Mapping) for s in starts):
        table = np.stack([_joined(start, layout, ()) for start in starts])
        inside = (table >= layout.elements.lower) & (table <= layout.elements.upper)
        if outside := layout.elements.named(layout.moves & ~inside.all(0)):
            raise InputError(f"A start of {outside[0]} is missing or outside its bounds.")
    else:
        table = _scattered(layout, whole_number("starts", starts, 1, MOST_STARTS), seed)
    return len(table), lambda rows, size: Guess(np.broadcast_to(table, (size, *table.shape)))


def _made(made: Named | Guess, layout: Layout, leading: tuple[int, ...]) -> Guess:
    values, information = made if isinstance(made, Guess) else Guess(made)
    if information is not None:
        information = dict.fromkeys(layout.elements.shapes, 0.0) | information
        information = layout.elements.join(information, leading)
    return Guess(_joined(values, layout, leading), information)


def _joined(named: Named, layout: Layout, leading: tuple[int, ...]) -> Floats:
    elements = layout.elements
    if unknown := [name for name in named if name not in elements.shapes]:
        raise InputError(
            f"A start names {unknown[0]!r}. The parameters are {', '.join(elements.shapes)}."
        )
    try:
        return elements.join({**elements.split(layout.start), **named}, leading)
    except (TypeError, ValueError):
        raise InputError(
            f"Starts must be numbers with the shapes {dict(elements.shapes)}."
        ) from None


def _scattered(layout: Layout, count: int, seed: int) -> Floats:
    """The declared start, then others: anywhere in an interval, or around it on an open side."""
    centre, effects = np.hsplit(layout.encode(layout.start[None], 1e-3), [layout.size])
    normal, uniform = (np.random.default_rng([seed, stream]) for stream in (0, 1))
    spread = np.where(layout.kinds == Kind.REAL, np.maximum(1.0, np.abs(centre)), 0.6)
    x = centre + spread * normal.normal(size=(count - 1, layout.size))
    x = np.where(layout.kinds == Kind.INTERVAL, uniform.uniform(0.1, 0.9, x.shape), x)
    x = np.hstack([x, np.repeat(effects, count - 1, axis=0)])
    return np.concatenate([layout.start[None], layout.decode(x)])
