"""The one restart policy: when to search again from an optimum, from where, and what to keep.

*Polishing* restarts the optimiser from the optimum until the Hessian's check passes.

A *restart off a bound* follows that, where a parameter is flat and another is near a bound. A
standard deviation of 0 hides its correlation. At the correlation's present value the nll may rise
off the bound, and at another fall. No derivative shows that, so two searches begin inside the
range, with the flat parameters elsewhere.

These are pure functions, which `fit` runs in NumPy and `solve` in JAX. Arrays have a row a series.
"""

from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import ArrayModule, Bools, Ints, Numbers
from hmjax.core.optimise.diagnostics import Diagnostics
from hmjax.core.optimise.optimiser import Ends, Start
from hmjax.core.parameters.layout import Blocks, Ranges
from hmjax.core.parameters.transforms import Kind

_MOST_POLISHES, _MOST_FRUITLESS, _ROUNDS_OFF_A_BOUND = 12, 3, 2
_MOST_STARTS = 8
"""A fit from more has tried other values of a flat parameter already."""
_WORTH_LEAVING = 1e-5
_SHARES_OF_RANGE = np.array([0.3, 0.7])[:, None, None]
"""Where a flat coordinate between two bounds is tried."""


def restarts_off_a_bound(starts: int) -> bool:
    """Whether a fit from so many starts gets them."""
    return starts <= _MOST_STARTS


class Tally(NamedTuple):
    """The restarts that each series has left."""

    polishes: Ints
    fruitless: Ints
    """Polishes that gain nothing."""
    off_a_bound: Ints

    @staticmethod
    def at_first(count: int, starts: int, xp: ArrayModule) -> "Tally":
        """For `count` series, each searched from so many `starts`."""
        allowed = (
            _MOST_POLISHES,
            _MOST_FRUITLESS,
            _ROUNDS_OFF_A_BOUND * restarts_off_a_bound(starts),
        )
        return Tally(*(xp.full(count, most, int) for most in allowed))


class Proposal(NamedTuple):
    """The searches that each series should have next."""

    polishes: Bools
    leaves_bound: Bools
    starts: Start
    """With two axes first, (try, series). One that is not wanted has no budget."""


@np.errstate(all="ignore")
def propose(
    blocks: Blocks,
    ranges: Ranges,
    tally: Tally,
    end: Ends,
    found: Diagnostics,
    degenerate: Bools,
    first: Start,
    xp: ArrayModule,
) -> Proposal:
    """The restarts from each series' best `end`, with diagnostics `found` and start `first`."""
    can_go_on = xp.isfinite(end.value) & (end.budget > 0) & ~degenerate
    polishes = can_go_on & found.needs_restart & (tally.polishes > 0) & (tally.fruitless > 0)

    # `at_bound` is known only at a minimum. With random effects, a variance may be estimated by its
    # logarithm, which has no bound to be near.
    distance = xp.minimum(found.values - ranges.lower, ranges.upper - found.values)
    is_near = (distance < 1e-3 * ranges.typical)[:, np.array(blocks.leads, int)]
    may_be_trapped = found.is_flat.any(1) & (is_near.any(1) | bool(blocks.random_spans))
    leaves_bound = can_go_on & ~polishes & may_be_trapped & (tally.off_a_bound > 0)

    size, kinds, shares = blocks.size, blocks.kinds, _SHARES_OF_RANGE
    elsewhere = xp.where(found.is_flat & (kinds == Kind.INTERVAL), shares, first.x[:, :size])
    elsewhere += found.is_flat * (kinds == Kind.REAL) * (2 * shares - 1)
    inside = xp.where(is_near | found.is_flat, elsewhere, found.points[:, :size])
    inside = xp.concatenate([inside, xp.stack([found.points[:, size:]] * 2)], axis=2)

    is_polish = polishes & np.array([[True], [False]])
    starts = Start(
        x=xp.where(is_polish[..., None], end.x + found.correction, inside),
        variance=xp.where(is_polish[..., None], found.variance, 0.0),
        direction=xp.where(is_polish[..., None], found.direction, 0.0),
        budget=xp.where(is_polish, end.budget, first.budget * leaves_bound),
    )
    return Proposal(polishes, leaves_bound, starts)


@np.errstate(all="ignore")
def review(
    proposal: Proposal, tally: Tally, end: Ends, found: Diagnostics, tried: Ends, xp: ArrayModule
) -> tuple[Tally, Ends, Bools]:
    """The new tally, the ends to keep, and which have changed. `tried` is as `proposal.starts`."""
    second_is_lower = tried.value[1] < tried.value[0]
    new = Ends(*(_where(second_is_lower, field[1], field[0], xp) for field in tried))
    gain = xp.nan_to_num(end.value - new.value)
    has_left = proposal.leaves_bound & (gain > _WORTH_LEAVING + found.slack)
    moves, changed = has_left | (proposal.polishes & (gain > -1e-9)), has_left | proposal.polishes

    # The least gain may tell a ridge from a minimum, which matters little once one is found.
    least_gain = 1e-13 * (1 + abs(new.value)) + 1e-8 * (found.is_minimum & found.flat.any(1))
    is_fruitless = proposal.polishes & (gain <= least_gain)
    tally = Tally(
        polishes=xp.where(has_left, _MOST_POLISHES, tally.polishes - proposal.polishes),
        fruitless=xp.where(has_left, _MOST_FRUITLESS, tally.fruitless - is_fruitless),
        off_a_bound=xp.where(proposal.leaves_bound & ~has_left, 0, tally.off_a_bound - has_left),
    )
    kept = (_where(*each, xp) for each in zip((moves, moves, changed), new, end, strict=True))
    return tally, Ends(*kept), changed


def _where(rows: Bools, these: Numbers, others: Numbers, xp: ArrayModule) -> Numbers:
    return xp.where(rows, these.T, others.T).T
