"""A harvest rule. Checking one needs no JAX."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hmjax.advice.settings import MOST_F
from hmjax.errors import InputError, real_number, whole_number


@dataclass(frozen=True, kw_only=True)
class Rule:
    """A harvest rule for `Advice.harvest`, which aims at a fishing mortality or at a catch.

    Give either `f` or `catch`. All arguments are given by keyword.

    Attributes:
        f: The target fishing mortality, a rate a year from 0 to 10. It may be a sequence with an F
            for each regime of the method "regime" of `msy`. The target is then their mean, weighted
            by the probability of each regime given the recruits of earlier years.
        catch: The target catch a year, in the unit of SSB. It is taken only as far as F = 3 allows.
        trigger: The SSB under which the target falls in proportion to SSB. 0 is no trigger.
        delay: 1 if the trigger reads last year's SSB, or 0 if it reads this year's, as the advice
            rule of ICES does.
        blim: If above 0, F is at most that which leaves this SSB in the next year, and is 0 if the
            stock cannot reach it, as in the advice rule of ICES. This overrides `max_change`.
        max_change: The largest change in catch from one year to the next, as a share such as 0.2.
            It is lifted while SSB is under the `trigger`, and after a year with no catch.
        last_catch: The catch or TAC from which the first year's change is measured. By default it
            is the catch of the year before.

    Example:
        A rule prints as the command's `--rule` takes it.

        >>> import hmjax
        >>> rules = [hmjax.Rule(f=0.2, trigger=90_000), hmjax.Rule(catch=20_000)]
        >>> print(*rules, sep="; ")
        f=0.2,trigger=90000; catch=20000

        Rules are compared on the same simulated futures of a stock.

        >>> stock = hmjax.example("recruitment")  # simulated, like the biology
        >>> biology = hmjax.read_biology(hmjax.example("biology"), plus_group=True)
        >>> advice = hmjax.msy(stock, biology, [], lag=0, replicates=200)
        >>> advice.harvest(rules).table()[["catch", "risk"]].round({"catch": -4, "risk": 1})
                               catch  risk
        rule
        f=0.2,trigger=90000  50000.0   0.0
        catch=20000          20000.0   0.0
    """

    f: float | Sequence[float] | None = None
    catch: float | None = None
    trigger: float = 0.0
    delay: int = 1
    blim: float = 0.0
    max_change: float | None = None
    last_catch: float | None = None

    def __post_init__(self) -> None:
        if (self.f is None) == (self.catch is None):
            raise InputError("A rule needs either f or catch.")
        for f in () if self.f is None else np.ravel(self.f).tolist():
            real_number("A rule's f", f, 0, MOST_F)
        real_number("A rule's catch", self.catch or 0, 0, 1e30)
        real_number("A rule's trigger", self.trigger, 0, 1e30)
        whole_number("A rule's delay", self.delay, 0, 1)
        real_number("A rule's blim", self.blim, 0, 1e30)
        real_number("A rule's max_change, as a share,", self.max_change or 0, 0, 1)
        real_number("A rule's last_catch", self.last_catch or 0, 0, 1e30)
        if self.max_change is None and self.last_catch is not None:
            raise InputError("A rule's last_catch is for max_change. Give that too.")

    def __str__(self) -> str:
        target = self.catch if self.f is None else self.f
        text = f"{'catch' if self.f is None else 'f'}=" + "/".join(
            _short(value) for value in np.ravel(target or 0)
        )
        if self.trigger:
            text += f",trigger={_short(self.trigger)}" + ",delay=0" * (not self.delay)
        more = {"blim": self.blim or None, "max_change": self.max_change}
        more["last_catch"] = self.last_catch
        return text + "".join(f",{n}={_short(own)}" for n, own in more.items() if own is not None)


def _short(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= value < 1e12 else f"{value:.4g}"
