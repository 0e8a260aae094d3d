"""The choices behind a set of reference points. Checking them needs no JAX."""

from collections.abc import Iterable
from dataclasses import dataclass

from hmjax import defaults
from hmjax.errors import InputError, checked_seed, choice, real_number, whole_number
from hmjax.io.tables.cells import checked_span

METHODS = ("whole", "recent", "noise", "resample", "ar1", "cut-off", "bounded", "regime")

MOST_F = 10.0

_MOST_RUN_YEARS = 20_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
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
    """Of log F about its target. By default harvest rules have ICES's, and the points none."""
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


def checked_methods(methods: str | Iterable[str]) -> list[str]:
    names = list(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    for name in names or [""]:
        choice("method", name, dict.fromkeys(METHODS))
    return names
