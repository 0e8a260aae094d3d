"""Starts for a series on which a hundred full searches would take too long.

*Scouts* search a small sample of its steps from many starts. The distinct places where they end are
then judged on all the data. If the best is one that few scouts found, the sample was too small to
tell, and they search again on a far larger one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Floats, Ints, Named
from hmjax.core.fitting import scout
from hmjax.core.likelihood.forms import lanewise
from hmjax.core.parameters.layout import Layout
from hmjax.core.search.starts import START_MARGIN
from hmjax.core.search.summed import at_each
from hmjax.markov.long.pieces import InPieces
from hmjax.markov.model import RegimeModel
from hmjax.markov.rows import Rows, take, width_of

LARGE_SAMPLE = 20_000
_SMALL_SAMPLE = 400
_STEPS_A_WINDOW = 20
_SHARE_OF_EXTREMES = 0.3
"""Of the windows. A regime that is rare, but unlike the others, is then in the sample."""
_SCOUTS_A_REGIME = 16
_SAME_END = 0.02
_MOST_ENDS = 12
_MOST_SEARCHES = 4
_CLEAR_SHARE = 0.2
"""Of the scouts: where so many end, more would find nothing better."""


class Ends(NamedTuple):
    """The distinct places where scouts ended, the best first, and the degenerate ones last."""

    values: Named
    """Each parameter, as (end, ...)."""
    scouts: Ints
    """(end,): how many reached it."""
    is_degenerate: Floats


def sample_of(signals: Floats, rows: Rows, size: int) -> Rows:
    """`size` steps of one series, in windows: the most extreme by its signals, and others evenly."""
    if width_of(rows) <= size:
        return rows
    span = max(_STEPS_A_WINDOW, size // 200)
    count, wanted = int(rows["length"][0]) // span, size // span

    def by_window(values: Floats) -> Floats:
        return values[..., : count * span].reshape(*values.shape[:-1], count, span).sum(-1)

    seen = by_window(rows["observed"][0])
    usable = np.flatnonzero(seen >= np.quantile(seen[seen > 0], 0.25))
    means = by_window(signals[:3] * rows["observed"])[:, usable] / seen[usable]
    each = min(max(1, int(_SHARE_OF_EXTREMES * wanted / (2 * len(means)))), len(usable))
    extremes = [np.argpartition(side, each - 1, axis=1)[:, :each] for side in (means, -means)]
    evenly = np.linspace(0, len(usable) - 1, wanted - 2 * each * len(means), dtype=int)
    windows = usable[np.sort(np.concatenate([np.ravel(extremes), evenly]))]
    steps = (windows[:, None] * span + np.arange(span)).ravel()
    sample = {name: array[:, steps] if array.ndim > 1 else array for name, array in rows.items()}
    return sample | {"length": np.array([len(steps)])}


def ends_of(model: RegimeModel, sample: Rows, count: int, seed: int) -> Ends:
    """Where `count` of the model's own starts end, on one series."""
    declared, starts = model.parameters(), model.starts(count, seed)
    most_steps = 60 + 2 * model.n_parameters if width_of(sample) == _SMALL_SAMPLE else 1000
    found = scout(lanewise(model.likelihood), declared, sample, starts=starts, max_steps=most_steps)
    order = np.argsort(found.nll[0], kind="stable")
    order = order[: max(1, np.isfinite(found.nll).sum())]
    with np.errstate(invalid="ignore"):
        firsts = np.flatnonzero(~(np.diff(found.nll[0, order], prepend=-np.inf) <= _SAME_END))
    values, scouts = take(found.values, (0, order[firsts])), np.diff(firsts, append=len(order))
    copies = {name: np.broadcast_to(a, (len(firsts), *a.shape[1:])) for name, a in sample.items()}
    is_degenerate = model.likelihood.is_degenerate(model.min_years, values, copies)
    kept = np.argsort(is_degenerate, kind="stable")[:_MOST_ENDS]
    return Ends(take(values, kept), scouts[kept], is_degenerate[kept])


@dataclass(frozen=True)
class ForPieces:
    """Makes starts for `InPieces`: a copy of its end for each scout that is worth following."""

    model: RegimeModel
    seed: int
    count: int
    """How many search the large sample."""
    tries_small: bool

    def __call__(self, rows: Rows) -> Named:
        return _for_each(self._for_one, rows)

    def _for_one(self, rows: Rows) -> Named:
        model, layout = self.model, Layout(self.model.parameters())
        summer = InPieces(model.likelihood).summer(layout.blocks, layout.constants, take(rows, 0))
        signals = model.emission.signals(rows)[0]
        rungs = [
            (_SMALL_SAMPLE, min(self.count, _SCOUTS_A_REGIME * model.regimes))
        ] * self.tries_small
        for size, count in [*rungs, (LARGE_SAMPLE, self.count)]:
            sample = sample_of(signals, rows, size)
            ends = ends_of(model, sample, count, self.seed)
            points = layout.encode(
                layout.elements.join(ends.values, ends.scouts.shape), START_MARGIN
            )
            nll = np.nan_to_num([one.value for one in at_each(summer, points)], nan=np.inf)
            order = np.lexsort((nll, ends.is_degenerate))
            best = order[0]
            if ends.scouts[best] >= _CLEAR_SHARE * count and not ends.is_degenerate[best]:
                break
        # A sample's optimum falls short on all the data by about half of this.
        margin = layout.size * rows["observed"].sum() / max(1, sample["observed"].sum())
        followed = order[nll[order] <= nll[best] + margin][:_MOST_SEARCHES]
        copies = np.repeat(followed, ends.scouts[followed])
        unused = (0, self.count - len(copies))
        return {
            name: np.pad(
                value[copies], [unused] + [(0, 0)] * (value.ndim - 1), constant_values=np.nan
            )
            for name, value in ends.values.items()
        }


@dataclass(frozen=True)
class ForThePool:
    """Makes starts for any other chain: the scouts' ends, and then plain starts up to `count`.

    The scouts of a semi-Markov chain take it as Markov, which is far quicker.
    """

    model: RegimeModel
    seed: int
    count: int

    def __call__(self, rows: Rows) -> Named:
        return _for_each(self._for_one, rows)

    def _for_one(self, rows: Rows) -> Named:
        model, simpler = self.model, self.model.with_chain(replace(self.model.chain, stays=None))
        size = (
            LARGE_SAMPLE if not simpler.likelihood.n_states > model.regimes else 10 * _SMALL_SAMPLE
        )
        sample = sample_of(model.emission.signals(rows)[0], rows, size)
        ends = ends_of(simpler, sample, _SCOUTS_A_REGIME * model.regimes, self.seed)
        scouted = {**ends.values, **model.chain.guess(ends.values["transition"])}

        layout, plain = Layout(model.parameters()), model.starts(self.count, self.seed).make(sample)
        declared = layout.elements.split(layout.start)
        starts = layout.elements.join({**declared, **plain.values}, (1, self.count))[0]
        taken = min(len(ends.scouts), -(-self.count // 2))
        first = layout.elements.join({**declared, **scouted}, ends.scouts.shape)[:taken]
        return layout.elements.split(np.vstack([first, starts[: self.count - taken]]))


def _for_each(make: Callable[[Rows], Named], rows: Rows) -> Named:
    each = [make(take(rows, slice(k, k + 1))) for k in range(len(rows["observed"]))]
    return {name: np.stack([one[name] for one in each]) for name in each[0]}
