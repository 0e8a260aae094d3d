"""The choices behind a set of reference points. Checking them needs no JAX."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hmjax import defaults
from hmjax.errors import InputError, checked_seed, choice, real_number, whole_number
from hmjax.io.tables.cells import checked_span

METHODS = ("whole", "recent", "noise", "resample", "ar1", "cut-off", "bounded", "regime")

OUTLOOK, LONG_TERM, RECENT, SHIFT, REGIMES, TEST = ASSUMPTIONS = (
    *("outlook", "long-term", "recent", "shift", "regimes", "test"),
)

MOST_F = 10.0

_MOST_RUN_YEARS = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that `msy` takes by keyword.

    Biomasses are in the unit of the data's SSB, and F is a rate a year. "The methods" are the eight
    that `msy` runs beside the recommendation.

    Attributes:
        curve: The names of the stock-recruit curves that the recommendation averages. The method
            "regime" takes the one that fits best.
        assume: What the recommendation takes productivity to be. It follows the "outlook", or is
            the "long-term" level of all years, that of the `recent` years, or that since a "shift".
            With "regimes" it switches between two Markov regimes. With "test" it is the level since
            any shift that the change-point test finds. None is "outlook", unless `ignore_shift`,
            `shift_year`, a bootstrap or `recruit_phi` calls for another.
        shift_year: The first year of the new level for "shift". By default it is the likeliest.
        ignore_shift: The same as assuming "long-term".
        keep_outliers: Whether to use a year that is far out of line. It is named either way.
        fit_error: Where each run's curve comes from. It is drawn from the "posterior", or fitted to
            a "bootstrap" sample of the years.
        recruit_phi: The autocorrelation of the errors in log recruits. None estimates it.
        trim_recruits: The standard deviations at which those errors are cut off. Give one number
            for both sides, or two for below and above.
        constant_biology: Whether to take the mean of the years' weights, maturity and natural
            mortality, and not to resample the years.
        constant_selectivity: The same choice, for the years' selectivity.
        average: Whether FMSY gives the highest "median" yield, or the highest "mean".
        trim_yield: The share of the lowest yields, and of the highest, that the mean leaves out.
        bpa: The precautionary SSB. By default it is Blim × exp(1.645 × `bpa_sd`).
        bpa_sd: The standard deviation of an assessment's estimate of the last year's log SSB.
        btrigger: MSY Btrigger, the SSB under which the advice rule lowers F. 0 is no trigger. By
            default it is Bpa, and may be more after five years at or under FMSY.
        present_btrigger: The MSY Btrigger now in force, which ICES's steps then keep as a floor.
        intermediate_f: The F in the last year of the series, if the biology has none for it. By
            default it is that of the year before. Harvest rules begin in the year after.
        intermediate_catch: That year's catch with any discards, such as a TAC, in place of its F.
        f_cv: The standard deviation of the innovations of the AR(1) error in log F, which is
            EqSim's `Fcv`. With neither this nor `advice_sd`, the recommendation and the harvest
            rules have the usual error of ICES, and the methods have none.
        ssb_cv: The standard deviation of the error in the log SSB that a trigger reads.
        ssb_unit: The name of the unit of SSB, such as "t". It changes no number.
        recruit_unit: The name of the unit of recruits, such as "thousands". It changes no number.
        regimes: The numbers of regimes that the method "regime" compares.
        bootstrap: The most simulated series in the test between those. 0 selects by AICc.
        null: The errors of the one-regime model in that test, "independent" or "ar1".
        recent: The years of the assumption and the method "recent", as a number of last years or
            as (first, last).
        measurement_sd: The standard deviation of the measurement error in log recruits. That part
            of their variance is not projected. None estimates it.
        process: How productivity moves in the time-varying fit behind the methods "resample",
            "ar1", "cut-off" and "bounded". It is "ar1" or "random-walk".
        bias_correct: Whether the fitted curve is the mean of projected recruits, and not their
            median.
        blim: The limit SSB, against which risks are counted. By default it is the corner of a
            hockey stick.
        spr: The share of the unfished SSB per recruit that the point `fspr` leaves.
        f_max: The highest FMSY to look for.
        advice_sd: The standard deviation of log F about its target, in place of `f_cv`.
        advice_phi: The autocorrelation of that error in log F.
        replicates: The number of simulations at each F.
        horizon: The years in a run of the methods, from 200 to 2,000. The last 100 are averaged.
        draws: The draws of parameters behind the limits of the method "regime". 0 gives no limits.
        seed: The seed of all random numbers.
    """

    curve: str | Sequence[str] = defaults.MSY_CURVES
    ignore_shift: bool = False
    fit_error: str = defaults.MSY_FIT_ERROR
    recruit_phi: float | None = None
    trim_recruits: float | Sequence[float] = defaults.MSY_TRIM_RECRUITS
    constant_biology: bool = False
    constant_selectivity: bool = False
    average: str = defaults.MSY_AVERAGE
    trim_yield: float = defaults.MSY_TRIM_YIELD
    bpa: float | None = None
    bpa_sd: float = defaults.MSY_BPA_SD
    btrigger: float | None = None
    f_cv: float | None = None
    ssb_cv: float = defaults.ADVICE_SSB_CV
    ssb_unit: str | None = None
    recruit_unit: str | None = None
    regimes: Sequence[int] = defaults.MSY_REGIMES
    bootstrap: int = defaults.BOOTSTRAP
    null: str = defaults.MSY_NULL
    recent: int | tuple[int | None, int | None] = defaults.MSY_RECENT_YEARS
    measurement_sd: float | None = defaults.MSY_MEASUREMENT_SD
    process: str = defaults.MSY_PROCESS
    bias_correct: bool = False
    blim: float | None = None
    spr: float = defaults.MSY_SPR
    f_max: float = defaults.MSY_F_MAX
    advice_sd: float | None = None
    advice_phi: float = defaults.ADVICE_PHI
    replicates: int = defaults.MSY_REPLICATES
    horizon: int = defaults.MSY_HORIZON
    draws: int = defaults.MSY_DRAWS
    seed: int = defaults.SEED
    assume: str | None = None
    shift_year: int | None = None
    keep_outliers: bool = False
    present_btrigger: float | None = None
    intermediate_f: float | None = None
    intermediate_catch: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.recent, tuple | list):
            checked_span("recent", self.recent)
        else:
            whole_number("recent", self.recent, 5, 1000)
        if self.measurement_sd is not None:
            real_number("measurement_sd", self.measurement_sd, 0, 10)
        if self.blim is not None:
            real_number("blim", self.blim, 1e-30, 1e30)
        choice("process", self.process, dict.fromkeys(["ar1", "random-walk"]))
        real_number("spr", self.spr, 0.001, 0.999)
        real_number("f_max", self.f_max, 0.01, MOST_F)
        real_number("advice_sd", self.advice_sd or 0, 0, 2)
        real_number("advice_phi", self.advice_phi, -0.999, 0.999)
        whole_number("horizon", self.horizon, 200, 2000)
        whole_number("replicates", self.replicates, 2, _MOST_RUN_YEARS // self.horizon)
        if 0 < whole_number("draws", self.draws, 0, 10_000) < 20:
            raise InputError(f"draws must be 0, or at least 20; got {self.draws}.")
        checked_seed(self.seed)
        real_number("intermediate_f", self.intermediate_f or 0, 0, MOST_F)
        real_number("intermediate_catch", self.intermediate_catch or 0, 0, 1e30)
        if None not in (self.intermediate_f, self.intermediate_catch):
            raise InputError("intermediate_f and intermediate_catch set one year. Leave out one.")
        self._check_the_recommendations()

    def _check_the_recommendations(self) -> None:
        if not self.curves or not all(isinstance(name, str) for name in self.curves):
            raise InputError("curve takes the names of built-in curves. Give your own as a fit.")
        choice("fit_error", self.fit_error, dict.fromkeys(["posterior", "bootstrap"]))
        if self.recruit_phi is not None:
            real_number("recruit_phi", self.recruit_phi, -0.99, 0.99)
        if len(self.recruit_limits) != 2:
            raise InputError("trim_recruits takes one number of sds, or two: below, and above.")
        choice("average", self.average, dict.fromkeys(["median", "mean"]))
        if real_number("trim_yield", self.trim_yield, 0, 0.4) and self.average != "mean":
            raise InputError("trim_yield is for the mean yield. Set average to mean too.")
        if self.bpa is not None:
            real_number("bpa", self.bpa, self.blim or 1e-30, 1e30)
        real_number("bpa_sd", self.bpa_sd, 0, 2)
        real_number("btrigger", self.btrigger or 0, 0, 1e30)
        real_number("present_btrigger", self.present_btrigger or 0, 0, 1e30)
        if None not in (self.btrigger, self.present_btrigger):
            raise InputError("present_btrigger is for working out btrigger. Leave out one.")
        real_number("f_cv", self.f_cv or 0, 0, 2)
        if None not in (self.f_cv, self.advice_sd):
            raise InputError("f_cv and advice_sd are two ways to give one error. Leave out one.")
        real_number("ssb_cv", self.ssb_cv, 0, 2)
        choice("null", self.null, dict.fromkeys(["independent", "ar1"]))
        choice("assumption", self.assumption, dict.fromkeys(ASSUMPTIONS))
        if self.shift_year is not None:
            whole_number("shift_year", self.shift_year, -(10**6), 10**6)
        if self.ignore_shift and self.assumption != LONG_TERM:
            raise InputError("ignore_shift assumes the long-term level. Leave out assume.")
        if self.fit_error == "bootstrap" and self.assumption == OUTLOOK:
            raise InputError("The outlook has no bootstrap. Assume long-term, as EqSim does.")

    @property
    def assumption(self) -> str:
        """`assume`, or what stands for it if it is None."""
        if self.assume is not None:
            return self.assume
        if self.ignore_shift or self.shift_year is not None:
            return LONG_TERM if self.ignore_shift else SHIFT
        return TEST if self.fit_error == "bootstrap" or self.recruit_phi is not None else OUTLOOK

    @property
    def curves(self) -> tuple[str, ...]:
        """The names in `curve`, as a tuple without repeats."""
        several = isinstance(self.curve, tuple | list)
        return tuple(dict.fromkeys(self.curve if several else [self.curve]))  # type: ignore[list-item]

    @property
    def highest_f(self) -> float:
        """The highest F that the recommendation tries. Flim may lie well above any FMSY."""
        return 2.5 * self.f_max

    @property
    def recruit_limits(self) -> tuple[float, ...]:
        """`trim_recruits`, as the sds below and above."""
        given = self.trim_recruits
        pair = given if isinstance(given, tuple | list) else (given, given)
        return tuple(real_number("trim_recruits", sds, 0, math.inf) for sds in pair)

    @property
    def error_sd(self) -> float:
        """The standard deviation of log F about its target, in the recommendation and the rules."""
        if self.advice_sd is not None:
            return self.advice_sd
        innovation_sd = defaults.ADVICE_F_CV if self.f_cv is None else self.f_cv
        return innovation_sd / math.sqrt(1 - self.advice_phi**2)

    @property
    def methods_error_sd(self) -> float:
        """The standard deviation of log F about its target, in the eight methods."""
        return self.error_sd if self.advice_sd or self.f_cv else 0.0


def checked_methods(methods: str | Iterable[str]) -> list[str]:
    """The names of methods as a list without repeats. An unknown one is refused."""
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for name in names:
        choice("method", name, dict.fromkeys(METHODS))
    return names
