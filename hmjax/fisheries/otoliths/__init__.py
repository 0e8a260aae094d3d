"""A yearly index of growth from otolith increments."""

from hmjax.moved import old_classes

__getattr__ = old_classes(__name__)
