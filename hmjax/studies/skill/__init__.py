"""Forecast skill: rival models of recruitment, scored on the same held-out years."""
