"""Priors for a recruitment model, as densities of its working parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmjax.core.arrays import ArrayModule, Named, Numbers
from hmjax.core.backend.kernel import hashable
from hmjax.core.parameters.declaring import free
from hmjax.errors import InputError, choice
from hmjax.fisheries.recruitment.curves import CurveShape, Ricker, Shepherd
from hmjax.fisheries.recruitment.distributions import Prior
from hmjax.fisheries.recruitment.emission import BuiltIn, Custom
from hmjax.markov.likelihood import RegimeLikelihood
from hmjax.markov.model import RegimeModel
from hmjax.markov.rows import Rows

Density = Callable[[Any], Any]

_STANDS_FOR = {"recruits_at_median": "alpha", "breakpoint": "beta"}


def _normal(x: Array, mean: float, sd: float) -> Array:
    """The normal log density, less a constant."""
    return -0.5 * ((x - mean) / sd) ** 2


def _lognormal(x: Array, median: float, sd: float) -> Array:
    """The lognormal log density, less a constant. `sd` is that of log x."""
    return _normal(jnp.log(x), np.log(median), sd) - jnp.log(x)


def _of_phi(p: Named) -> dict[str, Array]:
    """The prior of any φ, which is Beta (2, 2), stretched from −1 to 1."""
    return {"phi": jnp.log1p(-(p["phi"] ** 2))} if "phi" in p else {}


class UnboundedShepherd(CurveShape):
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
    """The (lane,) negative log posterior: an nll less its log prior. Hashable, for jit."""

    likelihood: RegimeLikelihood
    shared: frozenset[str]
    own: tuple[tuple[str, Density], ...] | None
    """The user's priors, which take the place of the weak ones; None for those of Munch et al."""

    def __call__(self, p: Named, data: Named) -> Array:
        terms = self._munch(p, data) if self.own is None else self._weak(p) | self._own(p, data)
        # A parameter that the regimes share has one prior, and not one for each.
        total = sum(own[: 1 if n in self.shared else None].sum(0) for n, own in terms.items())
        if self.likelihood.chain.regimes > 1:
            total += self._of_the_chain(p["transition"])
        return self.likelihood(p, data) - total

    def _of_the_chain(self, transition: Array) -> Array:
        """Each row is Dirichlet over the steps that are allowed."""
        allowed, own = self.likelihood.chain.allowed, dict(self.own or ()).get("stay")
        shifts = allowed.sum(1) - 1
        stay, leave = (40.0, 4.44) if self.own is None else (4.0 * shifts, 1.0)
        weights = np.where(np.eye(len(allowed)), stay, leave) - 1
        if own is not None:  # then the rest of a row is spread evenly over its shifts
            staying = [(transition[k, k], count) for k, count in enumerate(shifts) if count]
            return sum(
                (own(x) - (count - 1) * jnp.log1p(-x) for x, count in staying), jnp.zeros(())
            )
        weights = (weights * allowed * (shifts > 0)[:, None])[..., None]
        return (weights * jnp.log(jnp.where(weights != 0, transition, 1.0))).sum((0, 1))

    def _weak(self, p: Named) -> dict[str, Array]:
        """A share, such as Beverton-Holt's working beta, is uniform."""
        emission = self.likelihood.emission
        terms = {name: _normal(p[name], 0, 1) for name in p if name.startswith("effect_")}
        terms["sigma"] = _lognormal(p["sigma"], 0.5, 0.75)
        terms |= _of_phi(p)
        if isinstance(emission, BuiltIn):
            terms["alpha"] = _normal(p["alpha"], 0, 2)
            terms |= {"beta": -p["beta"]} if emission.shape == Ricker() else {}
            terms |= {"gamma": _lognormal(p["gamma"], 1, 0.7)} if "gamma" in p else {}
        return terms

    def _own(self, p: Named, data: Named) -> dict[str, Array]:
        """They are of reported quantities. Each stands for one working parameter, by its slope."""
        terms = {}
        for name, density in (pair for pair in self.own or () if pair[0] != "stay"):
            working = name if name in p else _STANDS_FOR[name]

            def reported(value: Array, name: str = name, working: str = working) -> Array:
                return self.likelihood.emission.report({**p, working: value}, data)[name]

            value, slope = jax.jvp(reported, (p[working],), (jnp.ones_like(p[working]),))
            terms[working] = density(value) + jnp.log(jnp.abs(slope))
        return terms

    def _munch(self, p: Named, data: Named) -> dict[str, Array]:
        """The working alpha and beta are a shear of the paper's, so they need no Jacobian."""
        log_ssb, sd = jnp.log(data["median_ssb"]), np.sqrt(10)
        log_slope = UnboundedShepherd().log_slope(p, jnp)
        return {
            "alpha": _normal(p["alpha"] + log_slope + data["log_unit"] - log_ssb, 4, sd),
            "beta": _normal(p["beta"] - log_ssb, -4, sd),
            "gamma": _normal(p["gamma"], 0, sd),
            "sigma": -23 * jnp.log(p["sigma"]) - p["sigma"] ** -2,  # σ² is InvGamma(11, 1)
            **_of_phi(p),
        }


def with_prior(
    model: RegimeModel, priors: str | Mapping[str, Density | str]
) -> tuple[RegimeModel, Penalised]:
    """The model as it is sampled, and its density. A free first regime gets a uniform prior."""
    emission, chain = model.emission, model.chain
    if chain.covariates:
        raise InputError("The posterior takes no transition_covariates. Leave them out.")
    own: Any = ()
    if isinstance(emission, Custom) or isinstance(priors, Mapping):
        own = _checked(model, priors if isinstance(priors, Mapping) else {})
    elif choice("priors", priors, {"weak": False, "munch": True}):
        assert isinstance(emission, BuiltIn)
        if emission.shape != Shepherd() or model.shared or emission.covariates or model.regimes > 2:
            raise InputError(
                "The priors munch are for the plain Shepherd model, with 1 or 2 regimes."
            )
        model, own = model.with_emission(replace(emission, shape=UnboundedShepherd())), None
    model = model.with_regimes(model.regimes)
    if model.regimes > 1 and chain.initial == "free" and not chain.one_way:
        model.chain = replace(chain, initial=(1 / model.regimes,) * model.regimes)
    return model, Penalised(model.likelihood, emission.held_in_common(model.shared), own)


def _checked(
    model: RegimeModel, priors: Mapping[str, Density | str]
) -> tuple[tuple[str, Density], ...]:
    """A user's priors as (name, log density) pairs, if they suit the model."""
    emission = model.emission
    if isinstance(emission, Custom) and not set(priors) >= set(emission.curve.parameters):
        names = ", ".join(emission.curve.parameters)
        raise InputError(
            f"With your own curve, priors must have a log density for each of {names}."
        )
    known = [*emission.parameters(), "stay"]
    if isinstance(emission, BuiltIn):
        known += [name for name in _STANDS_FOR if name in emission.report_bounds()]
    for name in priors:
        choice("quantity with a prior", name, dict.fromkeys(known))
        if _STANDS_FOR.get(name) in priors:
            raise InputError(
                f"{name} follows from {_STANDS_FOR[name]}. Give a prior to one of them."
            )
    return tuple(
        (name, Prior.of(own) if isinstance(own, str) else hashable(own))
        for name, own in priors.items()
    )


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
