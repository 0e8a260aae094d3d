"""A yearly index of growth from otolith increments."""
