"""Declaring parameters, and laying them out as the optimiser's vector of coordinates."""
