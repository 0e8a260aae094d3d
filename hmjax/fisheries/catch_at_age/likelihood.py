"""The equations of the state-space model, as a likelihood that any user could write.

The random effects are `log_n` (year, age), `log_f` (year, state) and any `drift` (year,). The data
are log observations as (year, fleet, age), with NaN where there is none. Fleet 0 is the catch.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from hmjax.core.arrays import ArrayModule, Bools, Floats, Ints, Named, Numbers
from hmjax.densities import AR1, Correlated, Independent
from hmjax.densities.normal import ByWhitening
from hmjax.fisheries.recruitment.curves import CurveShape

DRIFT_PHI = 0.9
"""The autocorrelation of productivity, as in the outlook."""
_UNSEEN_SD = 2.0


@dataclass(frozen=True)
class Fleet:
    """How a series of observations comes about."""

    name: str
    time: float = 0.0
    """The share of the year that has gone by at a survey."""
    plus_age: int | None = None
    """The place of a survey's last age, if that holds the older fish too."""
    biomass: str | None = None
    """For an index of biomass, "ssb" or "total". It stands at the first age."""
    is_correlated: bool = False


@dataclass(frozen=True, eq=False)
class Structure:
    """All that is known beforehand."""

    biology: Mapping[str, Floats]
    """(year, age) arrays, by the names of `AgeData.biology`."""
    fleets: tuple[Fleet, ...]
    f_state: Ints
    """(age,): the state that is each age's log F, or −1 if it is not fished."""
    f_correlation: str
    in_fbar: Bools
    plus_group: bool
    curve: CurveShape | None
    """None if log recruits are a random walk."""
    recruit_age: int
    usual_ssb: float
    """The SSB at which a curve has its `level`."""
    unseen: tuple[int, ...] = ()
    """The places of the first year's ages that need a density, since no data bear on them alone."""


def nll(model: Structure, p: Named, observed: Array) -> Array:
    """The joint negative log-likelihood of the observations and the random effects."""
    total = sum(density.logpdf(noise) for density, noise in process_errors(model, p))
    for age in model.unseen:
        total += norm.logpdf(p["log_n"][0, age], p["log_n"][0, age - 1], _UNSEEN_SD)
    for scores, sd, seen in observation_errors(model, p, observed):
        total += (seen * (norm.logpdf(scores) - jnp.log(sd))).sum()
    return -jnp.asarray(total)


def process_errors(model: Structure, p: Named) -> list[tuple[ByWhitening, Array]]:
    """The steps of log F, the errors of log N and any drift, each after its density."""
    errors = [
        (f_steps(model, p), jnp.diff(p["log_f"], axis=0).T),
        (Independent(p["n_sd"]), p["log_n"][1:] - expected_log_n(model, p)),
    ]
    return [*errors, (AR1(DRIFT_PHI), p["drift"])] if "drift" in p else errors


def observation_errors(model: Structure, p: Named, observed: Array) -> Iterator[tuple[Array, ...]]:
    """For each fleet, as (year, age): independent normal scores, their scale, and which exist."""
    for k, (fleet, mean) in enumerate(zip(model.fleets, predicted(model, p), strict=True)):
        seen = ~jnp.isnan(observed[:, k])
        scores, scale = (jnp.where(seen, observed[:, k], 0) - mean) / p["sd"][k], jnp.ones(())
        if fleet.is_correlated:
            scores, scale = _decorrelated(scores, seen, p["correlation"][k])
        yield scores, p["sd"][k] * scale, seen


def f_steps(model: Structure, p: Named) -> ByWhitening:
    """The distribution of the (state, year) steps of log F."""
    sd = p["f_sd"][:, None]
    if model.f_correlation == "equal":
        return Correlated(sd * sd.T * (p["f_rho"] + (1 - p["f_rho"]) * np.eye(len(sd))))
    return AR1(p["f_rho"], sd) if model.f_correlation == "ar1" else Independent(sd)


def fishing(model: Structure, p: Named, xp: ArrayModule = jnp) -> Numbers:
    """(year, age): F."""
    return xp.exp(p["log_f"])[:, model.f_state.clip(0)] * (model.f_state >= 0)


def ssb(model: Structure, p: Named, xp: ArrayModule = jnp) -> Numbers:
    """(year,): SSB at spawning."""
    b = model.biology
    before = b["F_before_spawning"] * fishing(model, p, xp) + b["M_before_spawning"] * b["M"]
    return (xp.exp(p["log_n"] - before) * (b["maturity"] * b["stock_weight"])).sum(1)


def expected_log_n(model: Structure, p: Named, xp: ArrayModule = jnp) -> Numbers:
    """(year − 1, age): log numbers from the second year on, given the years before."""
    left = (p["log_n"] - fishing(model, p, xp) - model.biology["M"])[:-1]
    oldest = xp.logaddexp(left[:, -2], left[:, -1]) if model.plus_group else left[:, -2]
    recruits = p["log_n"][:-1, 0]
    if model.curve is not None:  # parents from before the data have the first year's SSB
        parents = ssb(model, p, xp)[(np.arange(len(left)) + 1 - model.recruit_age).clip(0)]
        recruits = p["level"] + model.curve.log_relative(p, parents / model.usual_ssb, xp)
        recruits += p["drift_sd"] * p["drift"][1:] if "drift" in p else 0
    return xp.column_stack([recruits, left[:, :-2], oldest])


def predicted(model: Structure, p: Named, xp: ArrayModule = jnp) -> list[Numbers]:
    """Each fleet's (year, age) log observations without error. Catches are Baranov's."""
    log_n, z = p["log_n"], fishing(model, p, xp) + model.biology["M"]
    means = [log_n + p["log_f"][:, model.f_state.clip(0)] + xp.log(-xp.expm1(-z) / z)]
    for k, fleet in enumerate(model.fleets[1:], 1):
        alive = log_n - fleet.time * z
        if fleet.biomass is not None:
            total = (xp.exp(alive) * model.biology["stock_weight"]).sum(1)
            alive = xp.log(ssb(model, p, xp) if fleet.biomass == "ssb" else total)[:, None]
        elif fleet.plus_age is not None:
            older = xp.log(xp.exp(alive[:, fleet.plus_age :]).sum(1, keepdims=True))
            alive = xp.where(np.arange(z.shape[1]) == fleet.plus_age, older, alive)
        means.append(alive + p["log_q"][k])
    return means


def summary(model: Structure, p: Named, xp: ArrayModule = jnp) -> dict[str, Numbers]:
    """(year,): SSB, recruits and Fbar."""
    fbar = fishing(model, p, xp) @ (model.in_fbar / model.in_fbar.sum())
    return {"ssb": ssb(model, p, xp), "recruits": xp.exp(p["log_n"][:, 0]), "fbar": fbar}


def _decorrelated(scores: Array, seen: Array, correlation: Array) -> tuple[Array, Array]:
    """Each (year, age) score given that of the last age seen, and its standard deviation.

    The correlation of two ages is the product of those between neighbours, so they are a chain.
    """
    last = link = jnp.zeros(len(scores))
    columns, scales = [], []
    for age in range(scores.shape[1]):
        link = link * correlation[age - 1] if age else link
        scales.append(jnp.sqrt(1 - link**2))
        columns.append((scores[:, age] - link * last) / scales[-1])
        last, link = jnp.where(seen[:, age], scores[:, age], last), jnp.where(seen[:, age], 1, link)
    return jnp.stack(columns, 1), jnp.stack(scales, 1)
