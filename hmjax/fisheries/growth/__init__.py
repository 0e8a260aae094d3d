"""Regimes in weight or length at age."""
