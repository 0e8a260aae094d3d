"""The choices behind a table of catch options. Checking them needs no JAX."""

from collections.abc import Sequence
from dataclasses import dataclass

from hmjax import defaults
from hmjax.advice.settings import MOST_F
from hmjax.errors import InputError, checked_seed, choice, real_number, whole_number
from hmjax.io.tables.cells import checked_span

OUTLOOK, GEOMETRIC_MEAN = "outlook", "geometric-mean"
F_POINTS, B_POINTS = ("fmsy", "f_lower", "f_upper", "fpa"), ("blim", "bpa", "btrigger")


@dataclass(frozen=True, kw_only=True)
class ForecastSettings:
    """The options that `catch_options` takes by keyword.

    Catches and biomasses are in the unit of numbers times weights.

    Attributes:
        intermediate_f: The F of the intermediate year. By default it is that of the year before.
        intermediate_catch: Its catch or TAC, in place of an F.
        recruits: Future recruits follow the "outlook", are the "geometric-mean", or are a number.
        recruit_years: The (first, last) years of that mean. By default they are the last ten that
            have a catch.
        mean_years: Weights, maturity, M and selectivity are the means of so many last years.
        last_year: The last year with an estimate of F, if the tables go on with a forecast.
        fmsy: The target of the advice rule. If it is given, `f_lower`, `f_upper` and `fpa` are
            used only if they are given too. Otherwise what is not given comes from `msy`.
        f_lower: The lower end of the range of FMSY.
        f_upper: Its upper end.
        fpa: The precautionary F.
        blim: The limit SSB.
        bpa: The precautionary SSB.
        btrigger: MSY Btrigger, under which the advice rule lowers F.
        f: More values of F to give a row each.
        catch: More catches to give a row each.
        last_advice: The catch that was advised for the intermediate year. By default it is
            `intermediate_catch`.
        max_change: The most that the advice may differ from `last_advice`, as a share such as 0.2.
            It is lifted while SSB is under MSY Btrigger.
        ssb_sd: The standard deviation of the last log numbers, if the source has no covariance.
        replicates: The number of simulations behind the reference points.
        seed: The seed of all random numbers.
    """

    intermediate_f: float | None = None
    intermediate_catch: float | None = None
    recruits: str | float = OUTLOOK
    recruit_years: tuple[int | None, int | None] | None = None
    mean_years: int = defaults.FORECAST_MEAN_YEARS
    last_year: int | None = None
    fmsy: float | None = None
    f_lower: float | None = None
    f_upper: float | None = None
    fpa: float | None = None
    blim: float | None = None
    bpa: float | None = None
    btrigger: float | None = None
    f: Sequence[float] = ()
    catch: Sequence[float] = ()
    last_advice: float | None = None
    max_change: float | None = None
    ssb_sd: float = defaults.MSY_BPA_SD
    replicates: int = defaults.MSY_REPLICATES
    seed: int = defaults.SEED

    def __post_init__(self) -> None:
        amounts = (*B_POINTS, "intermediate_catch", "last_advice")
        limits = dict.fromkeys((*F_POINTS, "intermediate_f"), MOST_F) | dict.fromkeys(amounts, 1e30)
        for name, most in (limits | {"max_change": 1, "ssb_sd": 2}).items():
            real_number(name, getattr(self, name) or 0, 0, most)
        for name, values, most in (("f", self.f, MOST_F), ("catch", self.catch, 1e30)):
            if not isinstance(values, list | tuple):
                raise InputError(f"{name} must be a list of numbers; got {values!r}.")
            for value in values:
                real_number(f"Each {name}", value, 0, most)
        if None not in (self.intermediate_f, self.intermediate_catch):
            raise InputError("Set the intermediate year by F or by its catch, and not by both.")
        if self.max_change is not None and self.previous is None:
            raise InputError("max_change needs last_advice, or a TAC as intermediate_catch.")
        if isinstance(self.recruits, str):
            choice("kind of recruits", self.recruits, dict.fromkeys([OUTLOOK, GEOMETRIC_MEAN]))
        else:
            real_number("recruits", self.recruits, 0, 1e30)
        checked_span("recruit_years", self.recruit_years)
        whole_number("mean_years", self.mean_years, 1, 100)
        checked_seed(self.seed)

    @property
    def previous(self) -> float | None:
        """What a change in advice is measured from."""
        return self.intermediate_catch if self.last_advice is None else self.last_advice

    def given(self, names: Sequence[str]) -> dict[str, float]:
        """Those of these settings that are not None."""
        return {name: value for name in names if (value := getattr(self, name)) is not None}
