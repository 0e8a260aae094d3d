"""Forecast skill: rival models of recruitment, scored on the same held-out years."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
