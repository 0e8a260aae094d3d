"""Empirical dynamic modelling, which users reach as `hmjax.edm`."""

from hmjax.fisheries.edm.methods import cross_map, nonlinearity, simplex, smap
from hmjax.fisheries.edm.methods import phase_randomised as phase_randomised
from hmjax.moved import old_classes

__all__ = ["cross_map", "nonlinearity", "simplex", "smap"]
__getattr__ = old_classes(__name__)
