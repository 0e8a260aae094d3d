"""Stock-recruit curves.

The built-in ones are fitted free of units: SSB over its median, `level` for log recruitment there,
and a `shape` whose two ends are no density dependence and constant recruitment. Real stocks sit on
both ends, where β is 0 or infinite and an optimiser in α and β would never arrive.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmjax.core.arrays import Named, Numbers
from hmjax.core.compute.logarithm import log
from hmjax.core.parameters.declaring import Parameter, Parameters, bounded, declared
from hmjax.errors import InputError


class Curve:
    """A curve of your own: `log_recruits(p, ssb)` is log expected recruitment, in your units.

    Write it elementwise in `jax.numpy`, as if `ssb` and each `p[name]` were numbers. `parameters`
    are scalars, declared as for `hmjax.fit`, with starts that suit your units.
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


_TAKEN = ("sigma", "phi", "transition", "initial", "duration", "recruits_at_median")


@dataclass(frozen=True, eq=False)
class Shape:
    """A built-in curve. `s` is SSB over its median; `p` holds the shape's parameters by name."""

    parameters: Mapping[str, Parameter]
    grid: Mapping[str, tuple[float, ...]]
    """Values to start from."""
    log_relative: Callable[[Named, Numbers, Any], Numbers]
    """log R(s)/R(1), from `(p, s, xp)`, where `xp` is numpy or jax.numpy."""
    log_slope: Callable[[Named, Any], Numbers]
    """The limit of log R(s)/(s R(1)) as s goes to 0."""
    report: Callable[[Named, Numbers], dict[str, Numbers]]
    """The shape's parameters in the user's units, from `(p, median SSB)`."""


def _log(x: Numbers, xp: Any) -> Numbers:
    return np.log(x) if xp is np else log(x)


def _odds(share: Numbers) -> Numbers:
    return share / (1 - share)


_SHARE = bounded(0.5, 0.0, 1.0)
_SHARES = (0.01, 0.12, 0.3, 0.5, 0.68, 0.82, 0.92, 0.99)

# R = e^α S / (1 + βS). The working beta is βS/(1 + βS) at the median.
BEVERTON_HOLT = Shape(
    parameters={"beta": _SHARE},
    grid={"beta": _SHARES},
    log_relative=lambda p, s, xp: -_log(p["beta"] + (1 - p["beta"]) * (1 / s), xp),
    log_slope=lambda p, xp: -xp.log(1 - p["beta"]),
    report=lambda p, median: {"beta": _odds(p["beta"]) / median},
)

# R = e^α S exp(−βS). The working beta is βS at the median.
RICKER = Shape(
    parameters={"beta": bounded(1.0, 0.0, np.inf)},
    grid={"beta": (0.01, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.5)},
    log_relative=lambda p, s, xp: _log(s, xp) - p["beta"] * (s - 1),
    log_slope=lambda p, xp: p["beta"],
    report=lambda p, median: {"beta": p["beta"] / median},
)


def _shepherd(share: Numbers, gamma: Numbers, s: Numbers, xp: Any) -> Numbers:
    log_s = _log(s, xp)
    return log_s - _log(1 - share + share * xp.exp(gamma * log_s), xp)


def _powered(p: Named) -> Numbers:
    rising, falling = p["beta"] ** p["gamma"], (1 - p["beta"]) ** p["gamma"]
    return rising / (rising + falling)


# R = e^α S / (1 + (βS)^γ). The working beta is (βS)^γ / (1 + (βS)^γ) at the median.
SHEPHERD = Shape(
    parameters={"beta": _SHARE, "gamma": bounded(1.0, 0.2, 10.0)},
    grid={"beta": (0.05, 0.3, 0.6, 0.9), "gamma": (0.6, 1.0, 2.0, 5.0)},
    log_relative=lambda p, s, xp: _shepherd(p["beta"], p["gamma"], s, xp),
    log_slope=BEVERTON_HOLT.log_slope,
    report=lambda p, median: {
        "beta": _odds(p["beta"]) ** (1 / p["gamma"]) / median,
        "gamma": p["gamma"],
    },
)

# Where γ switches and β does not, the working beta must not depend on γ: it is βS/(1 + βS).
SHEPHERD_SHARED_BETA = replace(
    SHEPHERD,
    log_relative=lambda p, s, xp: _shepherd(_powered(p), p["gamma"], s, xp),
    log_slope=lambda p, xp: -xp.log(1 - _powered(p)),
    report=lambda p, median: {"beta": _odds(p["beta"]) / median, "gamma": p["gamma"]},
)

_ROUNDING = 0.1


def _stick(share: Numbers, s: Numbers, xp: Any) -> Numbers:
    """The divisor of s. Rationalising the usual difference of roots keeps both ends exact."""
    rise, bend = share * s, 1 - share
    return (
        rise + bend * np.hypot(1, _ROUNDING) + xp.sqrt((rise - bend) ** 2 + (_ROUNDING * bend) ** 2)
    )


# R = (e^α/2)(S + √(b² + c²) − √((S − b)² + c²)) up to a factor of 1.0025 that makes e^α the slope
# at 0, with the breakpoint b = 1/β rounded over c = b/10. The working beta is as in Beverton-Holt.
HOCKEY_STICK = Shape(
    parameters={"beta": _SHARE},
    grid={"beta": (0.1, 0.25, 0.35, 0.43, 0.5, 0.57, 0.67, 0.8, 0.93)},
    log_relative=lambda p, s, xp: _log(s * _stick(p["beta"], 1, xp) / _stick(p["beta"], s, xp), xp),
    log_slope=lambda p, xp: xp.log(
        _stick(p["beta"], 1, xp) / (2 * np.hypot(1, _ROUNDING) * (1 - p["beta"]))
    ),
    report=lambda p, median: {
        "beta": _odds(p["beta"]) / median,
        "breakpoint": median * _odds(1 - p["beta"]),
    },
)

CURVES = {
    "beverton-holt": BEVERTON_HOLT,
    "ricker": RICKER,
    "shepherd": SHEPHERD,
    "hockey-stick": HOCKEY_STICK,
}
