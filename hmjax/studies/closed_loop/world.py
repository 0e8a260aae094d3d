"""The worlds of the closed loop: the truth about a stock, which its manager never sees."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hmjax import defaults
from hmjax.advice.population import projection
from hmjax.advice.population.projection import Fishing, Future, Paths
from hmjax.advice.recommended.basis import Basis
from hmjax.advice.recommended.ensemble import Draws
from hmjax.advice.recommended.shapes import AnyCurve
from hmjax.changepoint import red_noise
from hmjax.core.arrays import Floats, Ints
from hmjax.densities import AR1
from hmjax.errors import real_number, whole_number


@dataclass(frozen=True)
class World:
    """One world of `closed_loop`, which says how productivity behaves and how well it is seen.

    Attributes:
        world: Its name in the tables.
        ratio: Recruits after the shift over those before, at the same SSB. 1 is no shift.
        shift_after: The years of management that pass before the shift.
        phi: The autocorrelation of the errors in log recruits, past and future.
        recruit_error: The standard deviation of the error in the manager's estimates of log
            recruits.
        ssb_error: The standard deviation of the error in the manager's estimates of log SSB.
        years: The years of management to simulate.
    """

    world: str
    ratio: float = 1.0
    shift_after: int = 5
    phi: float = 0.0
    recruit_error: float = 0.2
    ssb_error: float = 0.1
    years: int = defaults.HARVEST_YEARS

    def __post_init__(self) -> None:
        real_number("ratio", self.ratio, 0.01, 100)
        real_number("phi", self.phi, -0.99, 0.99)
        real_number("recruit_error", self.recruit_error, 0, 2)
        real_number("ssb_error", self.ssb_error, 0, 2)
        whole_number("years", self.years, 2, 200)
        whole_number("shift_after", self.shift_after, 0, self.years if self.ratio != 1 else 200)


@dataclass(frozen=True)
class DriftingWorld(World):
    """A `World` whose level may also drift, in the past and in the future, as AR(1) at 0.9.

    Attributes:
        drift: The standard deviation of that drift, over that of the errors.
    """

    drift: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("drift", self.drift, 0, 10)


_DRIFT_PHI = 0.9
OUTLOOK_WORLDS = (
    DriftingWorld("steady", phi=0.3),
    DriftingWorld("drift", drift=1.5),
    DriftingWorld("fall", ratio=0.4),
)
WORLDS = (
    World("steady"),
    World("red noise", phi=0.7),
    World("fall", ratio=0.4),
    World("rise", ratio=2.5),
)


class Truth(NamedTuple):
    """All that is random in one run. It is drawn before any decision, so every rule meets it."""

    draw: int
    """Its curve and parameters, as a place among the basis's `draws`."""
    past_recruits: Floats
    """(year of the data,): simulated again, at the real SSB and the present level."""
    deviation: Floats
    """(year,): of log recruits from the curve, with any shift."""
    state: Ints
    """(year,): of the biology."""
    f_error: Floats
    """(year,): the factor between the F that is set and the one that is taken."""
    recruit_error: Floats
    ssb_error: Floats
    """(year of the data, and then year): the factors between estimates and the truth."""
    seed: int
    """Of the manager's tests."""


def years_of_pairs(basis: Basis, years: int) -> Ints:
    """The years of the stock's pairs of SSB and recruits, and then those of `years` more."""
    first_to_come = basis.cohorts.stock.first_year + len(basis.cohorts.years)
    return np.append(basis.pairs.years, first_to_come + np.arange(years))


def draw_truth(basis: Basis, world: World, random: np.random.Generator) -> Truth:
    """All that is random in one run. Worlds of the same length share these random numbers."""
    how, draws, past = basis.how, basis.draws, len(basis.pairs.years)
    draw, labels = int(random.integers(how.replicates)), years_of_pairs(basis, world.years)
    for_recruits, for_seen_recruits, for_seen_ssb, for_f = random.standard_normal((4, len(labels)))

    below, above = how.recruit_limits
    scores = np.clip(red_noise.coloured(for_recruits, world.phi, np.diff(labels)), -below, above)
    errors = draws.sd[draw] * scores + basis.mean_deviation(long_run=False)[draw]
    if isinstance(world, DriftingWorld):
        slow = red_noise.coloured(random.standard_normal(len(labels)), _DRIFT_PHI, np.diff(labels))
        errors += world.drift * draws.sd[draw] * slow
    shift = np.log(world.ratio) * (np.arange(world.years) >= world.shift_after)
    own = Draws._make(part[[draw]] for part in draws)
    return Truth(
        draw=draw,
        past_recruits=np.exp(basis.ensemble.log_recruits(own, basis.pairs.ssb)[0] + errors[:past]),
        deviation=errors[past:] + shift,
        state=random.integers(len(basis.life.natural), size=world.years),
        f_error=np.exp(AR1(how.advice_phi, how.error_sd).coloured(for_f[past:])),
        recruit_error=np.exp(world.recruit_error * for_seen_recruits),
        ssb_error=np.exp(world.ssb_error * for_seen_ssb),
        seed=int(random.integers(2**62)),
    )


def fished(basis: Basis, truths: Sequence[Truth], f: Floats) -> Paths:
    """(run, year) arrays, from today's numbers, if the manager sets this (run, year) F."""
    every = Truth._make(np.stack(own) for own in zip(*truths, strict=True))
    p = {name: own[every.draw] for name, own in basis.curve_parameters.items()}
    curve, lag = AnyCurve(basis.how.curves), basis.cohorts.lag
    future = Future(curve, p, basis.life, lag, every.deviation, state=every.state)
    fishing = Fishing(np.ones(1), error=f * every.f_error)
    runs = projection.paths(basis.with_todays_fish(future), basis.today, fishing)
    return Paths._make(None if part is None else part[..., 0] for part in runs)
