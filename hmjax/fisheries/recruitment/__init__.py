"""Recruitment against spawning biomass: curves, regimes, drifting productivity and posteriors."""
