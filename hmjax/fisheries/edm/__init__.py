"""Empirical dynamic modelling, which forecasts a series from its own past with no set equation.

An *embedding* makes each time a point, whose coordinates are `size` delayed values of a series. A
time is forecast from what followed the points nearest to its own, leaving itself out. Skill is
`rho`, the correlation between the forecasts and the observations.

A series is evenly spaced, with NaN for a gap, and has 8 to 5,000 values. Series that pandas indexes
by time are joined by it, and arrays by position. For a series with a trend, pass its differences,
or an `exclusion` so that neighbours in time do not count as neighbours in state.
"""

from hmjax.fisheries.edm.methods import cross_map, nonlinearity, simplex, smap
from hmjax.fisheries.edm.methods import phase_randomised as phase_randomised
from hmjax.moved import old_classes

__all__ = ["cross_map", "nonlinearity", "simplex", "smap"]
__getattr__ = old_classes(__name__)
