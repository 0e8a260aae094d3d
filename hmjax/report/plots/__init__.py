"""Plots of each kind of result. `catalogue` says which result has which."""
