"""The parametric bootstrap of the likelihood ratio between two regime models.

The usual chi-squared does not hold between numbers of regimes, and a thorough search finds a
higher likelihood in noise than a quick one. So the real series and the simulated ones all get the
very same search, which is lighter than that of a reported fit.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Floats, Progress
from hmjax.core.backend.options import Options
from hmjax.errors import InputError, whole_number
from hmjax.markov.model import RegimeModel
from hmjax.markov.results.fit import RegimeBatch, RegimeFit
from hmjax.markov.rows import Rows, stacked, width_of
from hmjax.monte_carlo import MonteCarloTest

_FEWEST = 19
_CLEAR = 0.01
"""The test stops once a p-value of 0.05 would give so lopsided a count less often than this."""
_FIRST_ROUND = 10
"""Replicates. Later rounds add half as many again as there are."""
_SERIES_A_CHUNK = 4000
_STEPS_A_CHUNK = 4_000_000


class RegimeTest(NamedTuple):
    """The bootstrap test of one number of regimes against a greater, for one series.

    `Comparison.tests` holds these. A test stops once its answer is clear, so a small `p_value` is
    an upper limit.

    Attributes:
        null: The number of regimes that the series are simulated from.
        alternative: The greater number of regimes.
        null_autocorrelated: Whether the null has AR(1) errors.
        statistic: Twice the gain in log-likelihood, or −inf if the alternative has no proper
            maximum. It comes from the lighter search that the simulated series get.
        simulated: (replicate,) values of the statistic in series simulated from the null.
    """

    null: int
    alternative: int
    null_autocorrelated: bool
    statistic: float
    simulated: Floats

    @property
    def replicates(self) -> int:
        """The number of series that were simulated before the answer was clear."""
        return len(self.simulated)

    @property
    def exceeded(self) -> int:
        """The replicates that gained as much as the real series.

        One whose null could not be fitted counts too, which favours fewer regimes.
        """
        return self._test.exceeded

    @property
    def p_value(self) -> float:
        """The p-value, (`exceeded` + 1) / (`replicates` + 1)."""
        return self._test.p_value

    @property
    def rejected(self) -> bool:
        """Whether the alternative is supported, at the 5% level."""
        return self._test.rejected

    def is_clear(self, most: int) -> bool:
        """Whether to stop, in a test that may take `most` replicates."""
        test = self._test
        return test.replicates >= most or not test.can_reject(most) or test.is_clear(_CLEAR)

    @property
    def _test(self) -> MonteCarloTest:
        return MonteCarloTest.of(self.statistic, self.simulated)


def checked_replicates(bootstrap: int) -> int:
    """A user's number of replicates: none, or enough to reject."""
    if 0 < whole_number("bootstrap", bootstrap, 0, 100_000) < _FEWEST:
        raise InputError(
            f"bootstrap must be 0, or at least {_FEWEST} to reach 5%; got {bootstrap}."
        )
    return bootstrap


def regime_tests(
    nulls: Sequence[RegimeFit],
    alternative: RegimeModel,
    most: int,
    seed: int,
    progress: Progress,
    options: Options | None = None,
) -> list[RegimeTest]:
    """Test fits of one model, to series of one width, with up to `most` replicates each.

    Replicates come in rounds, and a series drops out once its answer is clear.
    """
    null = nulls[0].model
    real = stacked([fit.rows for fit in nulls])
    observed = np.nan_to_num(
        _gains(null, alternative, real, seed, options), nan=-np.inf, neginf=-np.inf
    )
    tests = [
        RegimeTest(
            null.regimes, alternative.regimes, null.emission.autocorrelated, gain, np.empty(0)
        )
        for gain in observed.tolist()
    ]
    sources = _to_simulate_from(nulls, real, seed, options)

    unclear, done = list(range(len(tests))), 0
    while unclear:
        room = max(1, min(_SERIES_A_CHUNK, _STEPS_A_CHUNK // width_of(real)))
        replicates = range(done, min(most, done + min(room, max(_FIRST_ROUND, done // 2))))
        at_once = max(1, room // len(replicates))
        for first in range(0, len(unclear), at_once):
            chunk = unclear[first : first + at_once]
            drawn = stacked([sources[k].simulated_rows(replicates, seed)[0] for k in chunk])
            gains = _gains(null, alternative, drawn, seed, options).reshape(len(chunk), -1)
            for k, new in zip(chunk, gains, strict=True):
                tests[k] = tests[k]._replace(simulated=np.append(tests[k].simulated, new))
            if progress is not None:
                progress(fmean(1 if t.is_clear(most) else t.replicates / most for t in tests))
        unclear = [k for k in unclear if not tests[k].is_clear(most)]
        done = replicates.stop
    return tests


def _gains(
    null: RegimeModel, alternative: RegimeModel, rows: Rows, seed: int, options: Options | None
) -> Floats:
    """(series,): the test's statistic. NaN where the null has no proper maximum."""
    simple = null.search(rows, starts=null.bootstrap_starts, seed=seed, options=options)
    rich = alternative.search(rows, starts=alternative.bootstrap_starts, seed=seed, options=options)
    gain = np.where(rich.is_maximum, 2 * (simple.nll - rich.nll), -np.inf)
    return np.where(simple.is_maximum, gain, np.nan)


def _to_simulate_from(
    nulls: Sequence[RegimeFit], real: Rows, seed: int, options: Options | None
) -> Sequence[RegimeFit]:
    """The null's fits, or those of a fuller emission where the model asks for one."""
    null = nulls[0].model
    if (emission := null.emission.for_simulation()) == null.emission:
        return nulls
    model = null.with_emission(emission)
    fuller = RegimeBatch.of(model, real, model.search(real, seed=seed, options=options))
    # Only a fit with no estimates at all is passed over: the simpler one would find regimes.
    return [fuller[k] if np.isfinite(fuller.nll[k]) else fit for k, fit in enumerate(nulls)]
