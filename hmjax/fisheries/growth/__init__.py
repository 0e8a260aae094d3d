"""Regimes in weight or length at age."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
