"""Recruitment against spawning biomass: curves, regimes, drifting productivity and posteriors."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
