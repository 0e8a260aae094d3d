"""The choices behind a set of reference points. Checking them needs no JAX."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hmjax import defaults
from hmjax.errors import InputError, checked_seed, choice, real_number, whole_number
from hmjax.io.tables.cells import checked_span

METHODS = ("whole", "recent", "noise", "resample", "ar1", "cut-off", "bounded", "regime")

MOST_F = 10.0

_MOST_RUN_YEARS = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of `msy`. Biomasses are in the unit of the data's SSB."""

    curve: str | Sequence[str] = defaults.MSY_CURVES
    """Those that the recommendation averages. The method `regime` takes the best of them."""
    ignore_shift: bool = False
    """Take all years as one regime, whatever the finding."""
    fit_error: str = defaults.MSY_FIT_ERROR
    """Each run's curve is drawn from the "posterior", or fitted to a "bootstrap" of the years."""
    recruit_phi: float | None = None
    """The autocorrelation of the errors in log recruits. None estimates it."""
    trim_recruits: float | Sequence[float] = defaults.MSY_TRIM_RECRUITS
    """Those errors are cut at so many sds: on both sides, or below and above."""
    constant_biology: bool = False
    constant_selectivity: bool = False
    """Take the mean of their years, and do not resample those."""
    average: str = defaults.MSY_AVERAGE
    """FMSY gives the most "median" yield, or "mean"."""
    trim_yield: float = defaults.MSY_TRIM_YIELD
    """The share of the lowest yields, and of the highest, that the mean leaves out."""
    bpa: float | None = None
    bpa_sd: float = defaults.MSY_BPA_SD
    """Of an assessment's last log SSB. Unless it is given, Bpa is Blim × exp(1.645 × this)."""
    btrigger: float | None = None
    """MSY Btrigger; 0 for a rule with none."""
    f_cv: float | None = None
    """The sd of the innovations of the error in log F, as EqSim's `Fcv`."""
    ssb_cv: float = defaults.ADVICE_SSB_CV
    """The sd of the error in the log SSB that a trigger reads."""
    ssb_unit: str | None = None
    recruit_unit: str | None = None
    """Labels, which change no number."""
    regimes: Sequence[int] = defaults.MSY_REGIMES
    bootstrap: int = defaults.BOOTSTRAP
    null: str = defaults.MSY_NULL
    """How the method `regime` selects its fit, as in `Recruitment.compare`."""
    recent: int | tuple[int | None, int | None] = defaults.MSY_RECENT_YEARS
    """The years of the method `recent`: how many, or the first and last."""
    measurement_sd: float | None = defaults.MSY_MEASUREMENT_SD
    """The part of the scatter of log recruits that is not projected. None estimates it."""
    process: str = defaults.MSY_PROCESS
    bias_correct: bool = False
    blim: float | None = None
    spr: float = defaults.MSY_SPR
    f_max: float = defaults.MSY_F_MAX
    advice_sd: float | None = None
    """Of log F about its target, in place of `f_cv`. With neither, the recommendation and the rules
    have ICES's usual error, and the eight methods have none."""
    advice_phi: float = defaults.ADVICE_PHI
    replicates: int = defaults.MSY_REPLICATES
    horizon: int = defaults.MSY_HORIZON
    draws: int = defaults.MSY_DRAWS
    seed: int = defaults.SEED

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
        real_number("f_cv", self.f_cv or 0, 0, 2)
        if None not in (self.f_cv, self.advice_sd):
            raise InputError("f_cv and advice_sd are two ways to give one error. Leave out one.")
        real_number("ssb_cv", self.ssb_cv, 0, 2)
        choice("null", self.null, dict.fromkeys(["independent", "ar1"]))

    @property
    def curves(self) -> tuple[str, ...]:
        several = isinstance(self.curve, tuple | list)
        return tuple(dict.fromkeys(self.curve if several else [self.curve]))  # type: ignore[list-item]

    @property
    def highest_f(self) -> float:
        """That the recommendation tries. Flim may lie well above any FMSY."""
        return 2.5 * self.f_max

    @property
    def recruit_limits(self) -> tuple[float, ...]:
        """`trim_recruits`, as the sds below and above."""
        given = self.trim_recruits
        pair = given if isinstance(given, tuple | list) else (given, given)
        return tuple(real_number("trim_recruits", sds, 0, math.inf) for sds in pair)

    @property
    def error_sd(self) -> float:
        """Of log F about its target, in the recommendation and the rules."""
        if self.advice_sd is not None:
            return self.advice_sd
        innovation_sd = defaults.ADVICE_F_CV if self.f_cv is None else self.f_cv
        return innovation_sd / math.sqrt(1 - self.advice_phi**2)

    @property
    def methods_error_sd(self) -> float:
        """The same in the eight methods."""
        return self.error_sd if self.advice_sd or self.f_cv else 0.0


def checked_methods(methods: str | Iterable[str]) -> list[str]:
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for name in names:
        choice("method", name, dict.fromkeys(METHODS))
    return names
