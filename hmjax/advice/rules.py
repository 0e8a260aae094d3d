"""A harvest rule. Checking one needs no JAX."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hmjax.advice.settings import MOST_F
from hmjax.errors import InputError, real_number, whole_number


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A target `f`, or a target `catch`. Under the SSB `trigger`, it falls in proportion.

    The trigger reads last year's SSB, or with a `delay` of 0 this year's, as ICES's rule does.
    With an `f` for each regime, the target is their mean under the regime's probabilities, which
    are filtered from the recruits of earlier years.
    """

    f: float | Sequence[float] | None = None
    catch: float | None = None
    trigger: float = 0.0
    delay: int = 1

    def __post_init__(self) -> None:
        if (self.f is None) == (self.catch is None):
            raise InputError("A rule needs either f or catch.")
        for f in () if self.f is None else np.ravel(self.f).tolist():
            real_number("A rule's f", f, 0, MOST_F)
        real_number("A rule's catch", self.catch or 0, 0, 1e30)
        real_number("A rule's trigger", self.trigger, 0, 1e30)
        whole_number("A rule's delay", self.delay, 0, 1)

    def __str__(self) -> str:
        target = self.catch if self.f is None else self.f
        text = f"{'catch' if self.f is None else 'f'}=" + "/".join(
            _short(value) for value in np.ravel(target or 0)
        )
        if not self.trigger:
            return text
        return f"{text},trigger={_short(self.trigger)}" + ",delay=0" * (not self.delay)


def _short(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= value < 1e12 else f"{value:.4g}"
