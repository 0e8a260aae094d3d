"""Declaring parameters, and laying them out as the optimiser's vector of coordinates."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
