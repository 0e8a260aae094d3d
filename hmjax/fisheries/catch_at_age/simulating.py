"""New observations from a fitted model, and new histories of N and F behind them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from hmjax.core.arrays import Floats, Named
from hmjax.densities import AR1
from hmjax.fisheries.catch_at_age import likelihood
from hmjax.fisheries.catch_at_age.fit import CatchAtAgeFit
from hmjax.fisheries.catch_at_age.likelihood import Structure


@dataclass(frozen=True, eq=False)
class Histories:
    """Draws of the random effects given the data, with the other parameters at their estimates.

    Unlike the estimates, which are smoothed, they are as rough as the model says.
    """

    estimates: Named
    names: list[str]
    precision: Floats

    @staticmethod
    def of(fit: CatchAtAgeFit) -> "Histories":
        joint, names = fit.fit.joint_precision, ["log_n", "log_f", "drift"]
        own = [k for k, label in enumerate(joint.labels) if label.partition("[")[0] in names]
        estimates = fit.fit.estimates
        present = [name for name in estimates if name in names]
        return Histories(estimates, present, joint.matrix[own][:, own].toarray())

    @cached_property
    def _factor(self) -> Floats:
        return cholesky(self.precision)

    def draw(self, random: np.random.Generator) -> Named:
        errors = solve_triangular(self._factor, random.standard_normal(len(self._factor)))
        p = dict(self.estimates)
        for name in self.names:
            own, errors = np.split(errors, [p[name].size])
            p[name] = p[name] + own.reshape(p[name].shape)
        return p


def new_history(model: Structure, p: Named, random: np.random.Generator) -> Named:
    """`p` with N, F and any drift drawn afresh, from the same first year."""
    years, states = p["log_f"].shape
    steps = likelihood.f_steps(model, p).sample(random, (states, years - 1)).T
    p = {**p, "log_f": np.vstack([p["log_f"][:1], steps]).cumsum(0), "log_n": p["log_n"].copy()}
    if "drift" in p:
        p["drift"] = AR1(likelihood.DRIFT_PHI).sample(random, years)
    for year in range(1, years):
        expected = likelihood.expected_log_n(model, p, np)[year - 1]
        p["log_n"][year] = random.normal(expected, p["n_sd"])
    return p


def observations(model: Structure, p: Named, like: Floats, random: np.random.Generator) -> Floats:
    """(year, fleet, age) log observations, which are missing where those of `like` are."""
    scores = random.standard_normal(like.shape)
    if "correlation" in p:
        links = p["correlation"] * np.array([[fleet.is_correlated] for fleet in model.fleets])
        for age, link in enumerate(links.T, 1):
            scores[..., age] = link * scores[..., age - 1] + np.sqrt(1 - link**2) * scores[..., age]
    return np.stack(likelihood.predicted(model, p, np), 1) + p["sd"] * scores + 0 * like
