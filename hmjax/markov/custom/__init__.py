"""Regimes over a density that the user writes."""
