"""Starts for a series on which a hundred full searches would take too long.

Pilot runs fit a small sample of its steps from many starts. Their distinct optima are then ranked
on far more of the data. If few of them found the best, or its regimes are too rare or too alike for
the sample to have told, they are repeated on a large sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Bools, Floats, Ints, Named
from hmjax.core.fitting import pilot_runs
from hmjax.core.objective.likelihood import lanewise
from hmjax.core.objective.long_series import ScoreAccumulator
from hmjax.core.optimise import host
from hmjax.core.optimise.optimiser import Start
from hmjax.core.optimise.starts import as_guess
from hmjax.core.parameters.layout import START_MARGIN, Layout
from hmjax.markov.long.expectation import by_em
from hmjax.markov.long.pieces import InPieces
from hmjax.markov.model import RegimeModel
from hmjax.markov.rows import Rows, take, width_of

LARGE_SAMPLE = 20_000
_SMALL_SAMPLE = 400
_STEPS_A_WINDOW = 20
_SHARE_OF_EXTREMES = 0.3
"""The share of windows chosen as extreme, so that a rare but distinct regime is in the sample."""
_PILOTS_A_REGIME, _ROUGH_PILOTS_A_REGIME = 16, 8
_SAME, _ROUGHLY_SAME = 0.02, 1.5
"""Pilot runs that end this close in nll have found one optimum."""
_RANKING_SAMPLE = 60_000
_POLISHING_STEPS, _NEAR_THE_TOP = 30, 1.0
_CLEAR_ERROR = 0.08
"""The most that a transition's standard error may be, on the small sample."""
_MOST_OPTIMA, _MOST_ROUGH_OPTIMA = 12, 4
_MOST_SEARCHES = 4
_CLEAR_SHARE = 0.2
"""If this share of the pilot runs reach one optimum, more would find nothing better."""


class PilotOptima(NamedTuple):
    """The distinct optima of the pilot runs, the best first, and the degenerate ones last."""

    values: Named
    """Each parameter, as (optimum, ...)."""
    pilots: Ints
    """How many pilot runs reached each optimum."""
    is_degenerate: Bools


def sample_of(signals: Floats, rows: Rows, size: int) -> Rows:
    """`size` steps of one series, in windows: those of extreme signals, and others evenly."""
    if width_of(rows) <= size:
        return rows
    span = max(_STEPS_A_WINDOW, size // 200)
    count, wanted = int(rows["length"][0]) // span, size // span

    def by_window(values: Floats) -> Floats:
        return values[..., : count * span].reshape(*values.shape[:-1], count, span).sum(-1)

    seen = by_window(rows["observed"][0])
    usable = np.flatnonzero(seen >= np.quantile(seen[seen > 0], 0.25))
    means = by_window(signals[:3])[:, usable]
    each = min(max(1, int(_SHARE_OF_EXTREMES * wanted / (2 * len(means)))), len(usable))
    extremes = [np.argpartition(side, each - 1, axis=1)[:, :each] for side in (means, -means)]
    evenly = np.linspace(0, len(usable) - 1, wanted - 2 * each * len(means), dtype=int)
    windows = usable[np.sort(np.concatenate([np.ravel(extremes), evenly]))]
    steps = (windows[:, None] * span + np.arange(span)).ravel()
    sample = {name: array[:, steps] if array.ndim > 1 else array for name, array in rows.items()}
    return sample | {"length": np.array([len(steps)])}


def pilot_optima(
    model: RegimeModel, sample: Rows, count: int, seed: int, roughly: bool = False
) -> PilotOptima:
    """The optima that `count` of the model's own starts reach, on one series."""
    found = by_em(model, sample, count, seed) if roughly else None
    if found is None:
        starts, most_steps = model.starts(count, seed), 100 if roughly else 1000
        nll, declared = lanewise(model.likelihood), model.parameters()
        found = pilot_runs(nll, declared, sample, starts=starts, max_steps=most_steps)
    order = np.argsort(found.nll[0], kind="stable")[: max(1, np.isfinite(found.nll).sum())]
    firsts = [0]
    for place, pilot_nll in enumerate(found.nll[0, order]):
        if pilot_nll > found.nll[0, order[firsts[-1]]] + (_ROUGHLY_SAME if roughly else _SAME):
            firsts.append(place)
    values, pilots = take(found.values, (0, order[firsts])), np.diff(firsts, append=len(order))
    copies = {name: np.broadcast_to(a, (len(firsts), *a.shape[1:])) for name, a in sample.items()}
    is_degenerate = model.likelihood.is_degenerate(model.min_years, values, copies)
    kept = np.argsort(is_degenerate, kind="stable")[
        : _MOST_ROUGH_OPTIMA if roughly else _MOST_OPTIMA
    ]
    if model.chain.symmetric:
        values = dict(model.in_standard_order(values, copies))
    return PilotOptima(take(values, kept), pilots[kept], is_degenerate[kept])


class _Followed(NamedTuple):
    """Optima to search on from, the best first."""

    points: Floats
    """(optimum, coordinate)."""
    pilots: Ints
    nll: Floats


def _worth_following(
    layout: Layout, optima: PilotOptima, sample: Rows, accumulator: ScoreAccumulator, rows: Rows
) -> _Followed:
    """The optima that could prove best on `rows`, whose nll `accumulator` evaluates."""
    points = layout.encode(layout.elements.join(optima.values, optima.pilots.shape), START_MARGIN)
    nll = np.nan_to_num([one.value for one in accumulator.at_each(points)], nan=np.inf)
    order = np.lexsort((nll, optima.is_degenerate))
    # A sample's optimum falls short on more data by about half of this.
    margin = layout.size * rows["observed"].sum() / max(1, sample["observed"].sum())
    followed = order[nll[order] <= nll[order[0]] + margin][:_MOST_SEARCHES]
    return _Followed(points[followed], optima.pilots[followed], nll[followed])


@dataclass(frozen=True)
class ForPieces:
    """Makes starts for `InPieces`: each promising optimum, once for each run that found it."""

    model: RegimeModel
    seed: int
    count: int
    """The number of pilot runs on the large sample."""
    tries_small: bool

    def __call__(self, rows: Rows) -> Named:
        return _for_each(self._for_one, rows)

    def _for_one(self, rows: Rows) -> Named:
        layout, signals = Layout(self.model.parameters()), self.model.emission.signals(rows)[0]
        found = self._from_small_sample(layout, signals, rows) if self.tries_small else None
        if found is None:
            sample = sample_of(signals, rows, LARGE_SAMPLE)
            optima = pilot_optima(self.model, sample, self.count, self.seed)
            found = _worth_following(layout, optima, sample, self._accumulator(layout, rows), rows)
        values = np.repeat(layout.decode(found.points), found.pilots, axis=0)
        unused = (0, self.count - len(values)), (0, 0)
        return layout.elements.split(np.pad(values, unused, constant_values=np.nan))

    def _from_small_sample(self, layout: Layout, signals: Floats, rows: Rows) -> _Followed | None:
        """The optima worth following from a small sample, or None if it leaves doubt."""
        count = min(self.count, _ROUGH_PILOTS_A_REGIME * self.model.regimes)
        sample, larger = (
            sample_of(signals, rows, size) for size in (_SMALL_SAMPLE, _RANKING_SAMPLE)
        )
        optima = pilot_optima(self.model, sample, count, self.seed, roughly=True)
        if optima.is_degenerate[0]:
            return None
        accumulator = self._accumulator(layout, larger)
        points, pilots, nll = _worth_following(layout, optima, sample, accumulator, larger)
        unknown = np.zeros((layout.size, 1))
        start = Start(points[:1].T, unknown, unknown, np.array([_POLISHING_STEPS]))
        for now in host.steps_from(accumulator, start, layout.kinds):
            here = accumulator.last
            promised = -0.5 * (now.gradient * now.newton_step).sum()
            if is_near := here.value == now.value[0] and promised < _NEAR_THE_TOP:
                break
        top, information = np.asarray(now.x[:, 0]), here.information

        # An optimum in the same mode lies about as far below its top as the curvature says.
        away = points - top
        is_on_the_hill = nll - here.value > 0.15 * ((away @ information) * away).sum(1)
        is_on_the_hill[0] = True
        # Regimes that are rare, or nearly alike, would have left the sample's transitions unsure.
        differences = layout.decode(top + 1e-6 * np.eye(layout.size)) - layout.decode(top[None])
        slopes = differences[:, layout.elements.slices["transition"]] / 1e-6
        share = sample["observed"].sum() / larger["observed"].sum()
        variances = (slopes * np.linalg.solve(share * information, slopes)).sum(0)
        agreeing = pilots[is_on_the_hill].sum()
        is_sure = is_near and variances.max() < _CLEAR_ERROR**2
        if not is_sure or agreeing < _CLEAR_SHARE * count:
            return None
        others = ~is_on_the_hill
        points, pilots = np.vstack([top, points[others]]), np.append(agreeing, pilots[others])
        return _Followed(points, pilots, np.append(here.value, nll[others]))

    def _accumulator(self, layout: Layout, rows: Rows) -> ScoreAccumulator:
        return InPieces(self.model.likelihood).accumulator(
            layout.blocks, layout.constants, take(rows, 0)
        )


@dataclass(frozen=True)
class ForThePool:
    """Makes starts for any other chain: the pilot runs' optima, then plain starts up to `count`.

    The pilot runs treat a semi-Markov chain as Markov, which is far quicker.
    """

    model: RegimeModel
    seed: int
    count: int

    def __call__(self, rows: Rows) -> Named:
        return _for_each(self._for_one, rows)

    def _for_one(self, rows: Rows) -> Named:
        model, simpler = self.model, self.model.with_chain(replace(self.model.chain, stays=None))
        size = 10 * _SMALL_SAMPLE if simpler.likelihood.has_memory else LARGE_SAMPLE
        sample = sample_of(model.emission.signals(rows)[0], rows, size)
        optima = pilot_optima(simpler, sample, _PILOTS_A_REGIME * model.regimes, self.seed)
        from_pilots = {**optima.values, **model.chain.guess(optima.values["transition"])}

        layout, plain = Layout(model.parameters()), model.starts(self.count, self.seed).make(sample)
        declared = layout.elements.split(layout.start)
        starts = layout.elements.join({**declared, **as_guess(plain).values}, (1, self.count))[0]
        taken = min(len(optima.pilots), -(-self.count // 2))
        first = layout.elements.join({**declared, **from_pilots}, optima.pilots.shape)[:taken]
        return layout.elements.split(np.vstack([first, starts[: self.count - taken]]))


def _for_each(make: Callable[[Rows], Named], rows: Rows) -> Named:
    """Make each series' starts by itself, and stack them as (series, start, ...)."""
    each = [make(take(rows, slice(k, k + 1))) for k in range(len(rows["observed"]))]
    return {name: np.stack([one[name] for one in each]) for name in each[0]}
