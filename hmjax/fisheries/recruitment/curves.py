"""Stock-recruit curves. A new built-in one is a subclass of `CurveShape`, and a line of `CURVES`.

They are fitted free of units. `s` is SSB over its median, the working `alpha` is log recruitment
there, and the working `beta` sets the shape, from no density dependence to constant recruitment.
Real stocks sit on both ends, where β is 0 or infinite and an optimiser in α and β would never
arrive.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hmjax.core.arrays import ArrayModule, Named, Numbers
from hmjax.core.backend.logarithm import log
from hmjax.core.backend.traced import Traced
from hmjax.core.objective.likelihood import explained
from hmjax.core.parameters.declaring import Parameter, Parameters, bounded, declared
from hmjax.errors import InputError
from hmjax.stored_functions import storable

_TAKEN = ("sigma", "phi", "transition", "initial", "duration", "recruits_at_median")


class Curve:
    """A stock-recruit curve of your own, to pass to `Recruitment`.

    Args:
        log_recruits: A function `(p, ssb)` that gives the log of the curve, with SSB and recruits
            in the data's units. Write it elementwise in `jax.numpy`, as if `ssb` and each `p[name]`
            were numbers.
        parameters: A dict of single numbers, declared as for `hmjax.fit`, with starts that suit
            your units. Each regime gets its own copy. The model keeps the names `sigma`, `phi`,
            `transition`, `initial`, `duration` and `recruits_at_median` for itself.

    Example:
        Cushing's curve is a power of SSB. The stock is simulated.

        >>> import jax.numpy as jnp
        >>> import hmjax
        >>> def log_recruits(p, ssb):
        ...     return p["a"] + p["b"] * jnp.log(ssb)
        >>> cushing = hmjax.Curve(log_recruits, {"a": 0.0, "b": 1.0})
        >>> fit = hmjax.Recruitment(cushing, regimes=1).fit(hmjax.example("recruitment"))
        >>> print(fit.estimates["b"].round(2))
        [0.57]
    """

    def __init__(self, log_recruits: Callable[[Any, Any], Any], parameters: Parameters) -> None:
        if not callable(log_recruits):
            raise InputError("A curve needs a function (p, ssb) that gives log recruitment.")
        self.log_recruits = log_recruits
        self.parameters: dict[str, Parameter] = {}
        for name, parameter in declared(parameters).items():
            if not isinstance(parameter, Parameter) or parameter.start.ndim:
                raise InputError(f"A curve's parameters are single numbers, and {name!r} is not.")
            if name in _TAKEN:
                raise InputError(f"The model has its own {name!r}. Rename the curve's parameter.")
            self.parameters[name] = parameter

    def as_traced(self) -> "Curve":
        """A copy that equals any other such copy whose function now computes the same."""
        other, p = (
            Curve(self.log_recruits, self.parameters),
            dict.fromkeys(self.parameters, np.ones(())),
        )
        with explained(what="curve"):
            other.log_recruits = Traced(self.log_recruits, p, np.ones(3))
        return other

    def __hash__(self) -> int:
        return hash(self.log_recruits) if isinstance(self.log_recruits, Traced) else id(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and hash(self) == hash(other)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"log_recruits": storable(self.log_recruits)}


@dataclass(frozen=True)
class CurveShape(ABC):
    """A built-in curve R(s), less its level. `p` holds its working parameters, elementwise."""

    parameters: ClassVar[Mapping[str, Parameter]]
    grid: ClassVar[Mapping[str, tuple[float, ...]]]
    """For each parameter, the values to start from."""

    @abstractmethod
    def log_relative(self, p: Named, s: Numbers, xp: ArrayModule) -> Numbers:
        """log R(s)/R(1)."""

    @abstractmethod
    def log_slope(self, p: Named, xp: ArrayModule) -> Numbers:
        """The limit of log R(s)/(s R(1)) as s goes to 0."""

    @abstractmethod
    def report(self, p: Named, median_ssb: Numbers) -> dict[str, Numbers]:
        """The curve's parameters in the user's units."""

    def report_bounds(self) -> dict[str, tuple[float, float]]:
        """The range of each. `beta` is rescaled, and any other keeps its declared bounds."""
        starts = {name: parameter.start for name, parameter in self.parameters.items()}
        ranges = dict.fromkeys(self.report(starts, 1.0), (0.0, np.inf))
        for name in ranges.keys() & self.parameters.keys() - {"beta"}:
            ranges[name] = float(self.parameters[name].lower), float(self.parameters[name].upper)
        return ranges


def _log(x: Numbers, xp: ArrayModule) -> Numbers:
    return np.log(x) if xp is np else log(x)


def _odds(share: Numbers) -> Numbers:
    return share / (1 - share)


_SHARE = bounded(0.5, 0.0, 1.0)


class BevertonHolt(CurveShape):
    """R = e^α S / (1 + βS). The working beta is βS/(1 + βS) at the median."""

    parameters: ClassVar = {"beta": _SHARE}
    grid: ClassVar = {"beta": (0.01, 0.12, 0.3, 0.5, 0.68, 0.82, 0.92, 0.99)}

    def log_relative(self, p: Named, s: Numbers, xp: ArrayModule) -> Numbers:
        return -_log(p["beta"] + (1 - p["beta"]) * (1 / s), xp)

    def log_slope(self, p: Named, xp: ArrayModule) -> Numbers:
        return -xp.log(1 - p["beta"])

    def report(self, p: Named, median_ssb: Numbers) -> dict[str, Numbers]:
        return {"beta": _odds(p["beta"]) / median_ssb}


class Ricker(CurveShape):
    """R = e^α S exp(−βS). The working beta is βS at the median."""

    parameters: ClassVar = {"beta": bounded(1.0, 0.0, np.inf)}
    grid: ClassVar = {"beta": (0.01, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.5)}

    def log_relative(self, p: Named, s: Numbers, xp: ArrayModule) -> Numbers:
        return _log(s, xp) - p["beta"] * (s - 1)

    def log_slope(self, p: Named, xp: ArrayModule) -> Numbers:
        return p["beta"]

    def report(self, p: Named, median_ssb: Numbers) -> dict[str, Numbers]:
        return {"beta": p["beta"] / median_ssb}


class Shepherd(CurveShape):
    """R = e^α S / (1 + (βS)^γ). The working beta is (βS)^γ / (1 + (βS)^γ) at the median."""

    parameters: ClassVar = {"beta": _SHARE, "gamma": bounded(1.0, 0.2, 10.0)}
    grid: ClassVar = {"beta": (0.05, 0.3, 0.6, 0.9), "gamma": (0.6, 1.0, 2.0, 5.0)}

    def log_relative(self, p: Named, s: Numbers, xp: ArrayModule) -> Numbers:
        share, log_s = self._share(p), _log(s, xp)
        return log_s - _log(1 - share + share * xp.exp(p["gamma"] * log_s), xp)

    def log_slope(self, p: Named, xp: ArrayModule) -> Numbers:
        return -xp.log(1 - self._share(p))

    def report(self, p: Named, median_ssb: Numbers) -> dict[str, Numbers]:
        return {"beta": _odds(p["beta"]) ** (1 / p["gamma"]) / median_ssb, "gamma": p["gamma"]}

    def _share(self, p: Named) -> Numbers:
        """(βS)^γ / (1 + (βS)^γ) at the median."""
        return p["beta"]


class ShepherdSharedBeta(Shepherd):
    """Where γ switches and β does not, the working beta must not depend on γ: it is βS/(1 + βS)."""

    def report(self, p: Named, median_ssb: Numbers) -> dict[str, Numbers]:
        return {"beta": _odds(p["beta"]) / median_ssb, "gamma": p["gamma"]}

    def _share(self, p: Named) -> Numbers:
        rising, falling = p["beta"] ** p["gamma"], (1 - p["beta"]) ** p["gamma"]
        return rising / (rising + falling)


class HockeyStick(CurveShape):
    """R = (e^α/2)(S + √(b² + c²) − √((S − b)² + c²)), times 1.0025 to make e^α the slope at 0.

    The breakpoint b = 1/β is rounded over c = b/10. The working beta is as in Beverton-Holt.
    """

    parameters: ClassVar = {"beta": _SHARE}
    grid: ClassVar = {"beta": (0.1, 0.25, 0.35, 0.43, 0.5, 0.57, 0.67, 0.8, 0.93)}
    _ROUNDING = 0.1

    def log_relative(self, p: Named, s: Numbers, xp: ArrayModule) -> Numbers:
        return _log(s * self._divisor(p, 1, xp) / self._divisor(p, s, xp), xp)

    def log_slope(self, p: Named, xp: ArrayModule) -> Numbers:
        at_zero = 2 * np.hypot(1, self._ROUNDING) * (1 - p["beta"])
        return xp.log(self._divisor(p, 1, xp) / at_zero)

    def report(self, p: Named, median_ssb: Numbers) -> dict[str, Numbers]:
        beta = _odds(p["beta"]) / median_ssb
        return {"beta": beta, "breakpoint": median_ssb * _odds(1 - p["beta"])}

    def _divisor(self, p: Named, s: Numbers, xp: ArrayModule) -> Numbers:
        """The curve's divisor at s. Rationalising the difference of roots keeps both ends exact."""
        rise, bend = p["beta"] * s, 1 - p["beta"]
        straight = rise + bend * np.hypot(1, self._ROUNDING)
        return straight + xp.sqrt((rise - bend) ** 2 + (self._ROUNDING * bend) ** 2)


CURVES: dict[str, CurveShape] = {
    "beverton-holt": BevertonHolt(),
    "ricker": Ricker(),
    "shepherd": Shepherd(),
    "hockey-stick": HockeyStick(),
}
