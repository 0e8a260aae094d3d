"""Two Monte Carlo tests: for a change point, and for autocorrelation."""

import numpy as np

from hmjax.changepoint.null import NoShift
from hmjax.changepoint.series import YearlySeries
from hmjax.changepoint.statistic import ShiftStatistic
from hmjax.core.arrays import Floats
from hmjax.monte_carlo import LEVEL, MonteCarloTest

POWER = 0.8
"""A shift is detectable if the test would find it this often."""

_ROUNDS = {39: 80, 99: 80, 299: 80, 799: 80, 1999: 3, 9999: 0}
"""The replicates after each round, and the count of them above the real series that ends the test.

With 80, a p-value is known to about a tenth of itself. The last round lets one clear shift among
hundreds of stocks keep its significance, and resolves a p-value that is next to `LEVEL`.
"""
_MOST_IN_A_STUDY = 1999
_QUICK_ROUNDS = (12, 39, 99)
_PLAINLY_NONE, _PLAINLY_A_SHIFT = -1.5, np.log(50)
"""Of the statistic, whose 5% point lies from about −1.4 to 1.5. It is a log Bayes factor, so with
no shift it passes log 50 at most once in 50 series, by Markov's inequality."""
_CLEAR = 0.005
_AUTOCORRELATION_REPLICATES = 1999
_SHIFT, _AUTOCORRELATION, _DETECTION = range(3)
"""Streams of random numbers."""


class ShiftTest:
    """The tests of one series, which must be long enough for a step."""

    def __init__(self, series: YearlySeries, seed: int) -> None:
        self._series, self._seed = series, seed
        self._null = NoShift(series)
        self._statistic = ShiftStatistic(series, self._null.sd)

    def of_shift(self, *, decision_only: bool = False) -> MonteCarloTest:
        """The evidence for a shift, ranked among that of series like this one with none.

        With `decision_only` it stops as soon as the side of `LEVEL` is clear, as suits a study.
        """
        (observed,) = self._statistic(self._series.values[:, None])
        random = self._series.generator(self._seed, _SHIFT)
        simulated = np.empty(0)
        for replicates, enough in _ROUNDS.items():
            errors = self._null.draw(random, replicates - len(simulated))
            simulated = np.append(simulated, self._statistic_of(errors))
            test = MonteCarloTest.of(observed, simulated)
            if test.is_clear(_CLEAR) and (decision_only or test.exceeded >= enough):
                break
            if decision_only and replicates >= _MOST_IN_A_STUDY:
                break
        return test

    def quickly_rejects(self) -> bool:
        """Whether 99 replicates reject: a test of the same level and a little less power.

        It stops once so many have exceeded the real series that the rest could not change it,
        and needs none where the evidence is plain.
        """
        (observed,) = self._statistic(self._series.values[:, None])
        if not _PLAINLY_NONE < observed < _PLAINLY_A_SHIFT:
            return bool(observed > 0)
        random, simulated = self._series.generator(self._seed, _SHIFT), np.empty(0)
        for count in np.diff([0, *_QUICK_ROUNDS]):
            simulated = np.append(simulated, self._statistic_of(self._null.draw(random, count)))
            if not MonteCarloTest.of(observed, simulated).can_reject(_QUICK_ROUNDS[-1]):
                return False
        return True

    def of_autocorrelation(self) -> MonteCarloTest:
        """The residuals' smoothness, ranked among that of independent errors."""
        random = self._series.generator(self._seed, _AUTOCORRELATION)
        independent, _ = self._null.noise(random, _AUTOCORRELATION_REPLICATES)
        return MonteCarloTest.of(-self._null.roughness, -self._null.roughness_of(independent))

    def phis(self) -> Floats:
        """Values of φ that the data allow if there is no shift. Their median has no bias."""
        return self._null.parameters(self._series.generator(self._seed, _DETECTION), 400)[0]

    def detectable(self) -> float:
        """The least step in the middle of the series that would be found with `POWER`, as a log.

        A step makes a series smoother, and a smoother one needs more evidence. So the test's
        threshold is found at each of some roughnesses, and read off for each stepped series.
        """
        null, series = self._null, self._series
        random = series.generator(self._seed, _DETECTION)
        noise = null.noise(random, 300)
        errors = null.draw(random, 200)
        roughnesses = null.roughness * np.array([0.04, 0.15, 0.35, 0.6, 1.0])
        thresholds = []
        for roughness in roughnesses:
            smoother = null.errors(*noise, null.matching_phi(*noise, roughness))
            thresholds.append(np.quantile(self._statistic_of(smoother), 1 - LEVEL))

        step = series.steps(np.array([len(series) // 2])) * random.choice([-1, 1], errors.shape[1])
        smaller, power_of_smaller = 0.0, LEVEL
        for size in null.sd * 1.3 ** np.arange(16):
            stepped = errors + size * step
            threshold = np.interp(null.roughness_of(stepped), roughnesses, thresholds)
            power = float((self._statistic_of(stepped) > threshold).mean())
            if power >= POWER:
                return float(np.interp(POWER, [power_of_smaller, power], [smaller, size]))
            smaller, power_of_smaller = size, power
        return np.inf

    def _statistic_of(self, errors: Floats) -> Floats:
        return self._statistic(self._null.expected[:, None] + errors)
