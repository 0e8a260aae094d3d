"""Where searches start: at the user's values, at random, or at guesses made from the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from hmjax.core.arrays import Floats, Named, Tree
from hmjax.core.parameters.blocks import Kind
from hmjax.core.parameters.layout import Layout
from hmjax.core.parameters.nesting import by_flat_name
from hmjax.errors import InputError, checked_seed, whole_number

MOST_STARTS = 100_000

START_MARGIN = 1e-3
"""A start on a bound is moved this share of its range inside, where the fold has a slope."""


class Guess(NamedTuple):
    """Starts by parameter, as arrays that broadcast to (series, start, *shape)."""

    values: Named
    information: Named | None = None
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
"""What a user may give: how many, a dict for each, or a way to make them."""


class StartTable(NamedTuple):
    """A `Guess` with its parameters laid end to end, as (series, start, element)."""

    values: Floats
    information: Floats | None = None


class StartMaker(NamedTuple):
    """Any of `Starts`, as the search takes them."""

    count_each: int
    """How many a series has."""
    make: Callable[[Tree, int], StartTable]
    """From some series' data, and the number of those series."""


def start_maker(starts: Starts, layout: Layout, seed: int) -> StartMaker:
    """Check the user's `starts`. `seed` serves any that are random."""
    checked_seed(seed)
    if isinstance(starts, StartsFrom):
        count = whole_number("starts", starts.count, 1, MOST_STARTS)
        return StartMaker(count, lambda rows, size: _table(starts.make(rows), layout, size, count))
    if _is_a_list_of_them(starts, layout):
        common = _listed(list(starts), layout)  # type: ignore[arg-type]
    else:
        common = _random(layout, whole_number("starts", starts, 1, MOST_STARTS), seed)

    def same_for_all(rows: Tree, size: int) -> StartTable:
        return StartTable(np.broadcast_to(common, (size, *common.shape)))

    return StartMaker(len(common), same_for_all)


def _is_a_list_of_them(starts: Starts, layout: Layout) -> bool:
    if not isinstance(starts, Sequence) or not starts or isinstance(starts, str):
        return False
    return layout.elements.nest is not None or all(isinstance(one, Mapping) for one in starts)


def _table(made: Named | Guess, layout: Layout, series: int, count: int) -> StartTable:
    guess = made if isinstance(made, Guess) else Guess(made)
    values = _joined(guess.values, layout, (series, count))
    if guess.information is None:
        return StartTable(values)
    unknown = dict.fromkeys(layout.elements.shapes, 0.0)
    information = layout.elements.join({**unknown, **guess.information}, (series, count))
    return StartTable(values, information)


def _listed(starts: Sequence[Named], layout: Layout) -> Floats:
    """(start, element), from a dict for each."""
    elements = layout.elements
    table = np.stack([_joined(start, layout, ()) for start in starts])
    inside = (table >= elements.lower) & (table <= elements.upper)
    if outside := elements.named(layout.moves & ~inside.all(0)):
        raise InputError(f"A start of {outside[0]} is missing or outside its bounds.")
    return table


def _joined(named: Named, layout: Layout, leading: tuple[int, ...]) -> Floats:
    """(*leading, element), with the declared start for any parameter that is not `named`."""
    elements = layout.elements
    named = by_flat_name(named, elements.shapes)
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
