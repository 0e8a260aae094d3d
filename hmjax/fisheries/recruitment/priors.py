"""Priors for a recruitment model, as densities of its working parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import ArrayModule, Named, Numbers
from hmjax.core.compute.kernel import hashable
from hmjax.core.parameters.declaring import free
from hmjax.errors import InputError, choice
from hmjax.fisheries.recruitment.curves import Ricker, Shape, Shepherd
from hmjax.fisheries.recruitment.emission import BuiltIn, Custom
from hmjax.markov.likelihood import RegimeLikelihood
from hmjax.markov.model import RegimeModel
from hmjax.markov.rows import Rows

Density = Callable[[Any], Any]


def _normal(x: Array, mean: float, sd: float) -> Array:
    return -0.5 * ((x - mean) / sd) ** 2


def _lognormal(x: Array, median: float, sd: float) -> Array:
    return _normal(jnp.log(x), np.log(median), sd) - jnp.log(x)


class UnboundedShepherd(Shape):
    """The Shepherd curve as Munch et al. have it: beta is log βS at the median, and gamma log γ."""

    parameters: ClassVar = {"beta": free(0.0), "gamma": free(0.0)}
    grid: ClassVar = {"beta": (-2.0, -0.5, 0.5, 2.0), "gamma": (-0.5, 0.0, 0.7, 1.5)}

    def log_relative(self, p: Named, s: Numbers, xp: ArrayModule) -> Numbers:
        log_s = xp.log(s)
        log_divisor = xp.logaddexp(0, (p["beta"] + log_s) * xp.exp(p["gamma"]))
        return log_s - log_divisor + self.log_slope(p, xp)

    def log_slope(self, p: Named, xp: ArrayModule) -> Numbers:
        return xp.logaddexp(0, p["beta"] * xp.exp(p["gamma"]))

    def report(self, p: Named, median_ssb: Numbers) -> dict[str, Numbers]:
        return {"beta": jnp.exp(p["beta"]) / median_ssb, "gamma": jnp.exp(p["gamma"])}


@dataclass(frozen=True)
class Penalised:
    """A lanewise nll less its log prior. Equal ones share compiled code."""

    likelihood: RegimeLikelihood
    shared: frozenset[str]
    own: tuple[tuple[str, Density], ...] | None
    """The priors of a user's curve; None for those of Munch et al."""

    def __call__(self, p: Named, data: Named) -> Array:
        terms = self._weak(p) if self.own is not None else self._munch(p, data)
        # A parameter that the regimes share has one prior, and not one for each.
        total = sum(own[: 1 if n in self.shared else None].sum(0) for n, own in terms.items())
        if (count := self.likelihood.chain.regimes) > 1:
            stay, leave = (4.0 * (count - 1), 1.0) if self.own is not None else (40.0, 4.44)
            weights = np.where(np.eye(count), stay, leave)[..., None] - 1
            total += (weights * jnp.log(jnp.where(weights != 0, p["transition"], 1.0))).sum((0, 1))
        return self.likelihood(p, data) - total

    def _weak(self, p: Named) -> dict[str, Array]:
        """A share, such as Beverton-Holt's working beta, is uniform."""
        emission = self.likelihood.emission
        terms = {name: _normal(p[name], 0, 1) for name in p if name.startswith("effect_")}
        terms["sigma"] = _lognormal(p["sigma"], 0.5, 0.75)
        if isinstance(emission, BuiltIn):
            terms["alpha"] = _normal(p["alpha"], 0, 2)
            terms |= {"beta": -p["beta"]} if emission.shape == Ricker() else {}
            terms |= {"gamma": _lognormal(p["gamma"], 1, 0.7)} if "gamma" in p else {}
        return terms | {name: density(p[name]) for name, density in self.own or ()}

    def _munch(self, p: Named, data: Named) -> dict[str, Array]:
        """The working alpha and beta are a shear of the paper's, so they need no Jacobian."""
        log_ssb, sd = jnp.log(data["median_ssb"]), np.sqrt(10)
        log_slope = UnboundedShepherd().log_slope(p, jnp)
        return {
            "alpha": _normal(p["alpha"] + log_slope + data["log_unit"] - log_ssb, 4, sd),
            "beta": _normal(p["beta"] - log_ssb, -4, sd),
            "gamma": _normal(p["gamma"], 0, sd),
            "sigma": -23 * jnp.log(p["sigma"]) - p["sigma"] ** -2,  # σ² is InvGamma(11, 1)
        }


def with_prior(
    model: RegimeModel, priors: str | Mapping[str, Density]
) -> tuple[RegimeModel, Penalised]:
    """The model as it is sampled, with an even chance of each first regime, and its density."""
    emission, chain = model.emission, model.chain
    if (
        emission.autocorrelated
        or chain.covariates
        or not chain.symmetric
        or chain.initial != "free"
    ):
        raise InputError(
            "The posterior is for independent errors and a plain chain. Leave out autocorrelated, "
            "initial, forbidden, one_way and transition_covariates."
        )
    own: Any = ()
    if isinstance(emission, Custom):
        if not isinstance(priors, Mapping) or set(priors) != set(emission.curve.parameters):
            names = ", ".join(emission.curve.parameters)
            raise InputError(
                f"With your own curve, priors must have a log density for each of {names}."
            )
        own = tuple((name, hashable(density)) for name, density in priors.items())
    elif choice("priors", priors, {"weak": False, "munch": True}):
        assert isinstance(emission, BuiltIn)
        if emission.shape != Shepherd() or model.shared or emission.covariates or model.regimes > 2:
            raise InputError(
                "The priors munch are for the plain Shepherd model, with 1 or 2 regimes."
            )
        model, own = model.with_emission(replace(emission, shape=UnboundedShepherd())), None
    model = model.with_regimes(model.regimes)
    if model.regimes > 1:
        model.chain = replace(chain, initial=(1 / model.regimes,) * model.regimes)
    return model, Penalised(model.likelihood, model.shared, own)


def unit_doubts(rows: Rows) -> list[str]:
    """The paper's priors centre 1/β and recruits per spawner on e⁴, in any units."""
    log_ssb = np.log(rows["median_ssb"][0])
    if max(abs(log_ssb - 4), abs(rows["log_unit"][0] - log_ssb - 4)) < 2 * np.sqrt(10):
        return []
    return [
        "The priors munch expect SSB, and recruits per unit of SSB, of about 55. These are "
        f"{np.exp(log_ssb):.3g} and {np.exp(rows['log_unit'][0] - log_ssb):.3g}, so the priors "
        "bend the curves. Change the units, or use the weak priors."
    ]
