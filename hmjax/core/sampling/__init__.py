"""Posterior sampling of any likelihood with priors."""
