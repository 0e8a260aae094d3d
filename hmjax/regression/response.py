"""The distribution of each row's response at a fit's estimates: its moments, draws and scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtri_exp

from hmjax.core.arrays import Floats, Named, Numbers
from hmjax.errors import InputError
from hmjax.regression.families import (
    DISPERSION,
    LINKS,
    MEAN,
    SUCCESSES,
    ZERO,
    Family,
    NamedFamily,
)


def with_known_mean(family: Family, remedy: str) -> NamedFamily:
    """The family, unless its first parameter may be something other than the expected value."""
    if not isinstance(family, NamedFamily):
        raise InputError(f"The expected response of {family} is not known. {remedy}")
    return family


@dataclass(frozen=True)
class Response:
    """A family at (..., row) linear predictors `eta`, by part. Results are NumPy's."""

    family: Family
    eta: Mapping[str, Floats]
    p: Named
    columns: Sequence[Floats]

    @np.errstate(all="ignore")
    def moments(self) -> tuple[Floats, Floats]:
        """The expected values and the variances."""
        family, eta = with_known_mean(self.family, "Use quantile residuals."), self.eta
        mean, zero = LINKS[family.link].inverse(eta[MEAN]), expit(eta.get(ZERO, -np.inf))
        others = [np.exp(eta[DISPERSION])] if family.dispersion else []
        others += [*(self.p[name] for name in family.parameters), *self.columns]
        variance = family.variance(mean, *others)
        mean = mean * self.columns[0] if family.responses is SUCCESSES else mean
        return (1 - zero) * mean, (1 - zero) * (variance + zero * mean**2)

    def sample(self, generator: np.random.Generator) -> Floats:
        """One draw for each value of the linear predictors."""
        distribution = self.family._at(self.eta, self.p, self.columns)
        return distribution.sample(generator, self.eta[MEAN].shape)

    @np.errstate(divide="ignore")
    def normal_scores(self, y: Numbers, generator: np.random.Generator) -> Floats:
        """Quantile residuals, each drawn within any probability that its own value has."""
        distribution = self.family._at(self.eta, self.p, self.columns)
        before, after = np.array([distribution._log_tails_before(y), distribution.log_tails(y)])
        share = generator.random(len(y))
        below, above = np.logaddexp(before + np.log1p(-share), after + np.log(share))
        return np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
