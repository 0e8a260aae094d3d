"""The link that suits a parameter's range: the identity, a logarithm or a logit."""

from typing import NamedTuple

import numpy as np

from hmjax.core.arrays import Numbers, module_of


def odds_ratio(change: Numbers) -> Numbers:
    """exp(`change`), which stays finite."""
    xp = module_of(change)
    return xp.exp(xp.clip(change, -300.0, 300.0))


class RangeLink(NamedTuple):
    """log(value − lower) − log(upper − value), without the term of an infinite bound.

    With no bounds it is the value itself. For probabilities that sum to one along their first axis,
    it is the log odds against a reference whose predictor is 0.
    """

    lower: float = -np.inf
    upper: float = np.inf
    sums_to_one: bool = False

    @property
    def is_identity(self) -> bool:
        """Whether a predictor is in the parameter's own units."""
        return bool(np.isinf([self.lower, self.upper]).all())

    def of(self, value: Numbers, reference: int = 0) -> Numbers:
        """The value on the link's scale."""
        log = module_of(value).log
        if self.sums_to_one:
            return log(value) - log(value[reference])
        above = log(value - self.lower) if np.isfinite(self.lower) else 0.0
        below = log(self.upper - value) if np.isfinite(self.upper) else 0.0
        return value if self.is_identity else above - below

    def moved(self, value: Numbers, change: Numbers) -> Numbers:
        """The value whose link is greater by `change`. One on a bound stays there."""
        if self.is_identity:
            return value + change
        factor = odds_ratio(change)
        if self.sums_to_one:
            return value * factor / (value * factor).sum(0)
        if np.isinf(self.lower):
            return self.upper - (self.upper - value) / factor
        odds = (value - self.lower) * factor
        if np.isinf(self.upper):
            return self.lower + odds
        return self.lower + (self.upper - self.lower) * odds / (odds + self.upper - value)


PROBABILITIES = RangeLink(0.0, 1.0, sums_to_one=True)
