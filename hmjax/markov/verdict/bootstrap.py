"""The parametric bootstrap of the likelihood ratio between two regime models.

The usual chi-squared does not hold between numbers of regimes, and a thorough search finds a
higher likelihood in noise than a quick one. So the real series and the simulated ones all get the
very same search, which is lighter than that of a reported fit.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from hmjax.core.arrays import Floats, Progress
from hmjax.errors import InputError, whole_number
from hmjax.markov.model import RegimeModel
from hmjax.markov.results.fit import RegimeFit
from hmjax.markov.rows import Rows, stacked

LEVEL = 0.05
REPLICATES = 199

_FEWEST = 19
_CLEAR = 0.01
"""The test stops once a p-value of `LEVEL` would give so lopsided a count less often than this."""
_SERIES_A_CHUNK = 4000


class RegimeTest(NamedTuple):
    """`null` regimes against `alternative`."""

    null: int
    alternative: int
    null_autocorrelated: bool
    statistic: float
    """Twice the gain in log-likelihood; −inf if the alternative has no proper maximum."""
    simulated: Floats
    """The same for each series simulated from the null."""

    @property
    def replicates(self) -> int:
        return len(self.simulated)

    @property
    def exceeded(self) -> int:
        """A replicate whose null could not be fitted counts too, which favours fewer regimes."""
        return int((~(self.simulated < self.statistic)).sum())

    @property
    def p_value(self) -> float:
        return (self.exceeded + 1) / (self.replicates + 1)

    @property
    def rejected(self) -> bool:
        return self.p_value <= LEVEL

    def is_clear(self, most: int) -> bool:
        count, size = self.exceeded, self.replicates
        unlikely = min(bdtr(count, size, LEVEL), bdtrc(count - 1, size, LEVEL) if count else 1)
        return bool(size >= most or count + 1 > LEVEL * (most + 1) or unlikely < _CLEAR)


def checked_replicates(bootstrap: int) -> int:
    if 0 < whole_number("bootstrap", bootstrap, 0, 100_000) < _FEWEST:
        raise InputError(
            f"bootstrap must be 0, or at least {_FEWEST} to reach 5%; got {bootstrap}."
        )
    return bootstrap


def regime_tests(
    nulls: Sequence[RegimeFit], alternative: RegimeModel, most: int, seed: int, progress: Progress
) -> list[RegimeTest]:
    """Test fits of one model, to series of one width, with up to `most` replicates each."""
    null = nulls[0].model

    def statistics(rows: Rows) -> Floats:
        simple, rich = (
            model.search(rows, starts=model.bootstrap_starts, seed=seed)
            for model in (null, alternative)
        )
        gain = np.where(rich.is_maximum, 2 * (simple.nll - rich.nll), -np.inf)
        return np.where(simple.is_maximum, gain, np.nan)

    real = stacked([fit.rows for fit in nulls])
    observed = np.nan_to_num(statistics(real), nan=-np.inf, neginf=-np.inf)
    if (emission := null.emission.for_simulation()) != null.emission:
        fuller = null.with_emission(emission).fit_rows(real, seed=seed)
        # Only a fit with no estimates at all is passed over: the simpler one would find regimes.
        nulls = [fuller[k] if np.isfinite(fuller.nll[k]) else fit for k, fit in enumerate(nulls)]
    kinds = null.regimes, alternative.regimes, null.emission.autocorrelated
    tests = [RegimeTest(*kinds, float(statistic), np.empty(0)) for statistic in observed]
    going, done = list(range(len(tests))), 0
    while going:
        numbers = range(done, min(most, done + max(10, done // 2)))
        step = max(1, _SERIES_A_CHUNK // len(numbers))
        for first in range(0, len(going), step):
            chunk = going[first : first + step]
            drawn = stacked([nulls[k].simulated_rows(numbers, seed)[0] for k in chunk])
            for k, new in zip(chunk, statistics(drawn).reshape(len(chunk), -1), strict=True):
                tests[k] = tests[k]._replace(simulated=np.append(tests[k].simulated, new))
            if progress is not None:
                progress(fmean(1 if t.is_clear(most) else t.replicates / most for t in tests))
        going, done = [k for k in going if not tests[k].is_clear(most)], numbers.stop
    return tests
