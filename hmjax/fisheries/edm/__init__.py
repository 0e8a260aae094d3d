"""Empirical dynamic modelling, which users reach as `hmjax.edm`."""

from hmjax.fisheries.edm.methods import cross_map, nonlinearity, simplex, smap

__all__ = ["cross_map", "nonlinearity", "simplex", "smap"]
