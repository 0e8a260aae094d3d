"""Regimes over any emission density: recursions, starts, fitting and selection."""
