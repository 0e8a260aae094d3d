"""What is known of a stock before it is assessed, and where the estimates start."""

from dataclasses import dataclass, fields

import numpy as np

from hmjax.core.arrays import Floats
from hmjax.errors import InputError, real_number, whole_number

SEXES = ("female", "male")

Pair = tuple[float, ...]
"""Two values: that of females, and that of males."""

_RANGES = {
    "natural_mortality": (0.005, 3),
    "k": (0.005, 3),
    "cv_young": (0.005, 0.5),
    "cv_old": (0.005, 0.5),
    "beta_l": (-1, 1),
    "beta_k": (-1, 1),
    "weight_exponent": (1, 5),
    "log_r0": (-10, 40),
    "steepness": (0.21, 1),
    "sigma_r": (0.01, 3),
    "least_selected": (0, 0.5),
    "most_retained": (0.01, 1),
    "discard_mortality": (0, 1),
    "natural_mortality_sd": (0, 2),
    "steepness_sd": (0, 0.4),
    **dict.fromkeys(["fishery_fall", "survey_fall", "fishery_plateau", "survey_plateau"], (0, 1e9)),
}


@dataclass(frozen=True, kw_only=True)
class Species:
    """A stock's biology and selectivity, and the starts of what is estimated.

    The defaults are of splitnose rockfish (Lee 2017, Table S2.1), in cm, kg and thousands of fish.

    A pair is for females and males, and one number serves for both.
    """

    oldest: int = 40
    """The plus group. Fish recruit at age 0."""
    bins: tuple[float, ...] = tuple(float(edge) for edge in range(6, 50, 2))
    """The lower edges of the bins of length. The first and last bins are open-ended."""
    natural_mortality: Pair = (0.048, 0.048)
    l_zero: Pair = (9.88, 9.88)
    l_inf: Pair = (26.6, 24.8)
    k: Pair = (0.228, 0.25)
    cv_young: Pair = (0.0838, 0.109)
    cv_old: Pair = (0.127, 0.11)
    beta_l: Pair = (0.0, 0.0)
    beta_k: Pair = (0.0, 0.0)
    """In a year, L∞ and K are multiplied by exp(beta × index)."""
    weight_scale: Pair = (2e-5, 2e-5)
    weight_exponent: Pair = (3.014, 2.97)
    mature_50: float = 21.8
    mature_95: float = 21.9
    log_r0: float = 8.0
    steepness: float = 0.58
    sigma_r: float = 1.0
    fishery_peak: float = 33.7
    fishery_width: float = 37.0
    survey_peak: float = 13.5
    survey_width: float = 7.0
    """Selectivity rises as exp(−(length − peak)²/width) from `least_selected`, and stays at 1."""
    least_selected: float = 0.007
    fishery_fall: float = 0.0
    fishery_plateau: float = 0.0
    survey_fall: float = 0.0
    survey_plateau: float = 0.0
    """A `fall` above 0 makes a dome: it is the width of the way down, from peak + plateau."""
    retention_50: float = 19.9
    retention_slope: float = 2.5
    most_retained: float = 0.99
    discard_mortality: float = 1.0
    """These four are for a fishery with data on its discards. Any other lands all its catch."""
    natural_mortality_sd: float = 0.0
    steepness_sd: float = 0.0
    """Each of these two, if above 0, is the standard deviation of a prior.

    The prior is about the value given for that parameter, which is then estimated. That of natural
    mortality is on the log scale.
    """

    def __post_init__(self) -> None:
        whole_number("oldest", self.oldest, 2, 150)
        for field in fields(Species)[2:]:
            value, limits = getattr(self, field.name), _RANGES.get(field.name, (1e-15, 1e9))
            if isinstance(field.default, tuple):
                pair = np.ravel(value).tolist()
                if len(pair) not in (1, 2):
                    raise InputError(f"{field.name} takes a value for females and one for males.")
                value = tuple(real_number(field.name, own, *limits) for own in (pair * 2)[:2])
            else:
                value = real_number(field.name, value, *limits)
            object.__setattr__(self, field.name, value)
        edges = tuple(real_number("A bin's edge", e, 0, 1e6) for e in np.ravel(self.bins).tolist())
        object.__setattr__(self, "bins", edges)
        if not (3 <= len(edges) <= 200 and (np.diff(edges) > 0).all()):
            raise InputError("bins must be 3 to 200 lower edges of length, from the shortest up.")
        if not (np.less(self.l_zero, self.l_inf).all() and max(self.l_inf) < edges[-1]):
            raise InputError("l_inf must lie between l_zero and the last of the bins.")
        if not self.mature_50 < min(self.mature_95, self.middles[-1]):
            raise InputError("mature_50 must be under mature_95, and within the bins.")
        widest = np.sqrt((self.steepness - 0.2) * (1 - self.steepness))
        if self.steepness_sd and self.steepness_sd >= widest:
            raise InputError(
                f"A steepness of {self.steepness:g} can have a steepness_sd under {widest:.3g}."
            )

    @property
    def middles(self) -> Floats:
        """The middle of each bin of length. The last bin is as wide as the one before."""
        widths = np.diff(self.bins)
        return self.bins + np.append(widths, widths[-1]) / 2

    def values(self) -> dict[str, Floats]:
        """All that the dynamics depend on, as arrays. Those by length are (sex, bin)."""
        own = {f.name: np.array(getattr(self, f.name)) for f in fields(Species)[2:]}
        weight = own["weight_scale"][:, None] * self.middles ** own["weight_exponent"][:, None]
        steep = np.log(19) * (self.middles - self.mature_50) / (self.mature_95 - self.mature_50)
        mature = (1 + np.tanh(steep / 2)) / 2
        by_length = {"weight": weight, "spawning": weight * mature * [[1], [0]]}
        return own | by_length | {"edges": np.array(self.bins[1:]), "middles": self.middles}
