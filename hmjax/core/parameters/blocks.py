"""The structure of declared parameters: which coordinates make which values, and how."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import groupby
from math import prod
from typing import Any, TypeAlias

import numpy as np

from hmjax.core.arrays import Floats, Ints, Numbers
from hmjax.core.parameters import folds
from hmjax.core.parameters.declaring import Parameter


class Kind(IntEnum):
    REAL = 0
    HALF_LINE = 1
    INTERVAL = 2


@dataclass(frozen=True)
class Values:
    """An array whose elements are bounded one by one. `index` is as in `Parameter`."""

    shape: tuple[int, ...]
    index: tuple[int, ...]
    kinds: tuple[Kind, ...]

    @property
    def leads(self) -> Ints:
        """The first element that each coordinate moves."""
        return _firsts(np.array(self.index, int))

    @property
    def size(self) -> int:
        return len(self.kinds)

    def decode(self, u: Numbers, constants: Numbers, xp: Any) -> Numbers:
        start, origin, width = constants
        kinds, value = np.array(self.kinds)[:, None], u
        if self.index != tuple(range(len(self.index))):
            origin, width = origin[self.leads], width[self.leads]
        for kind, fold in ((Kind.HALF_LINE, folds.half_line), (Kind.INTERVAL, folds.unit)):
            if set(self.kinds) == {kind}:
                value = origin + width * fold(u, xp)
            elif kind in self.kinds:
                folded = origin + width * fold(xp.where(kinds == kind, u, 0.0), xp)
                value = xp.where(kinds == kind, folded, value)
        return spread(value, np.array(self.index, int), start, xp)

    def encode(self, value: Floats, constants: Floats, margin: float) -> Floats:
        first = self.leads
        _, origin, width = constants[:, first]
        u, kinds = value[first], np.array(self.kinds)
        share = (u - origin) / width
        half, both = kinds == Kind.HALF_LINE, kinds == Kind.INTERVAL
        u[half] = folds.half_line_inverse(np.maximum(share[half], margin))
        u[both] = folds.unit_inverse(
            np.maximum(share[both], margin), np.maximum(1 - share[both], margin)
        )
        return u

    def curvature(self, u: Floats, information: Floats, constants: Floats) -> Floats:
        kinds, index = np.array(self.kinds)[:, None], np.array(self.index)
        folded = np.where(kinds == Kind.INTERVAL, folds.unit_slope(u), folds.half_line_slope(u))
        slope = np.where(kinds == Kind.REAL, 1.0, constants[2, self.leads] * folded)
        return np.array([information[index == k].sum(0) for k in range(self.size)]) * slope**2


@dataclass(frozen=True)
class Rows:
    """Rows of probabilities. Each lists its possible outcomes as flat places, the pole first."""

    shape: tuple[int, ...]
    rows: tuple[tuple[int, ...], ...]

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return (Kind.INTERVAL,) * self.size

    @property
    def size(self) -> int:
        return len(self.leads)

    @property
    def leads(self) -> Ints:
        return np.array([place for row in self.rows for place in row[1:]], int)

    def decode(self, u: Numbers, constants: Numbers, xp: Any) -> Numbers:
        lanes, used, parts, places = u.shape[1], 0, [], []
        for size, equal in groupby(self.rows, len):  # rows of one size go together
            rows = np.array(list(equal))
            own = u[used : used + rows[:, 1:].size].reshape(len(rows), size - 1, lanes)
            pole, others = folds.simplex(xp.swapaxes(own, 0, 1), xp)
            parts += [pole, others.reshape(rows[:, 1:].size, lanes)]
            places += rows.T.ravel().tolist()
            used += rows[:, 1:].size
        index = np.full(prod(self.shape), -1)
        index[places] = np.arange(len(places))
        return spread(xp.concatenate([u[:0], *parts]), index, constants[0], xp)

    def encode(self, value: Floats, constants: Floats, margin: float) -> Floats:
        value = np.maximum(value, margin)
        parts = [folds.simplex_inverse(value[pole], value[others]) for pole, *others in self.rows]
        return np.concatenate([value[:0], *parts])

    def curvature(self, u: Floats, trials: Floats, constants: Floats) -> Floats:
        """Folded, a trial's Fisher information is 9 at a corner, and never much more."""
        return 9 * trials[self.leads]


@dataclass(frozen=True)
class Effects:
    """An array of random effects. Its index is packed, since there may be millions."""

    shape: tuple[int, ...]
    size: int
    packed: bytes

    @property
    def index(self) -> Ints:
        return np.frombuffer(self.packed, np.int64) if self.packed else np.arange(self.size)

    def decode(self, u: Numbers, constants: Numbers, xp: Any) -> Numbers:
        return spread(u, self.index, constants[0], xp) if self.packed else u

    def encode(self, value: Floats, constants: Floats, margin: float) -> Floats:
        return value[_firsts(self.index)] if self.packed else value


Block: TypeAlias = Values | Rows | Effects


@dataclass(frozen=True)
class Blocks:
    """Each name's structure, or the name that it is tied to."""

    named: tuple[tuple[str, Block | str], ...]

    @cached_property
    def size(self) -> int:
        """How many coordinates are searched."""
        return sum(block.size for _, block in self.named if isinstance(block, Values | Rows))

    def spans(self) -> list[tuple[str, Block, slice, slice]]:
        """Each untied name with its block, its coordinates and its elements."""
        blocks, spans, used, element = dict(self.named), [], [0, self.size], 0
        for name, block in self.named:
            source = blocks[block] if isinstance(block, str) else block
            assert not isinstance(source, str)
            size, part = prod(source.shape), isinstance(source, Effects)
            if source is block:
                own = slice(used[part], used[part] + source.size)
                spans.append((name, source, own, slice(element, element + size)))
                used[part] = own.stop
            element += size
        return spans

    @property
    def random_spans(self) -> dict[str, slice]:
        """Where each name's effects are among all the effects."""
        return {
            name: slice(own.start - self.size, own.stop - self.size)
            for name, block, own, _ in self.spans()
            if isinstance(block, Effects)
        }

    def decode(
        self, x: Numbers, constants: Numbers, xp: Any, u: Numbers = None
    ) -> dict[str, Numbers]:
        """(coordinate, lane) to a dict of (*shape, lane).

        The random effects can come apart, as `u`. Derivatives in them then skip all the rest.
        """
        values, apart = {}, {} if u is None else self.random_spans
        for name, block, own, elements in self.spans():
            part = u[apart[name]] if name in apart else x[own]
            value = block.decode(part, constants[:, elements], xp)
            values[name] = value.reshape(*block.shape, x.shape[1])
        return {name: values[b if isinstance(b, str) else name] for name, b in self.named}

    def decode_flat(self, x: Numbers, constants: Numbers, xp: Any) -> Numbers:
        """(coordinate, lane) to (element, lane)."""
        values = self.decode(x, constants, xp).values()
        return xp.concatenate([x[:0], *(v.reshape(prod(v.shape[:-1]), x.shape[1]) for v in values)])

    @property
    def kinds(self) -> Numbers:
        searched = (block for _, block in self.named if isinstance(block, Values | Rows))
        return np.array([kind for block in searched for kind in block.kinds], int)

    @property
    def leads(self) -> list[int]:
        """The element that stands for each searched coordinate."""
        spans = self.spans()
        return [
            at.start + k for _, b, _, at in spans if not isinstance(b, Effects) for k in b.leads
        ]


def _firsts(index: Ints) -> Ints:
    groups, first = np.unique(index, return_index=True)
    return first[groups >= 0]


def spread(values: Numbers, index: Ints, fixed: Numbers, xp: Any) -> Numbers:
    """`values[index]`, or `fixed` where the index is -1."""
    if np.array_equal(index, np.arange(len(values))):
        return values
    if len(values) * len(index) > (0 if xp is np else 4096):
        picked = values[index]
    else:  # the derivative of indexing is a scatter, which a kernel cannot fuse
        chosen = (np.arange(len(values))[:, None] == index)[..., None]
        picked = xp.where(chosen, values[:, None], 0.0).sum(0)
    return xp.where(index[:, None] < 0, fixed, picked) if (index < 0).any() else picked


def block_of(parameter: Parameter) -> Block:
    shape, index = parameter.start.shape, parameter.index.ravel()
    if parameter.is_random:
        size = int(index.max(initial=-1)) + 1
        return Effects(shape, size, b"" if size == len(index) else index.astype(np.int64).tobytes())
    if parameter.sums_to_one:
        rows = []
        for number, row in enumerate(index.reshape(-1, shape[-1])):
            # The pole is the diagonal where it can be: in a transition matrix, most mass is there.
            places = np.roll(row, -(number % shape[-1]))
            if (places >= 0).any():
                rows.append(tuple(places[places >= 0].tolist()))
        return Rows(shape, tuple(rows))
    bounds = np.isfinite(parameter.lower).astype(int) + np.isfinite(parameter.upper)
    kinds = tuple(Kind(count) for count in np.ravel(bounds)[_firsts(index)])
    return Values(shape, tuple(index.tolist()), kinds)
