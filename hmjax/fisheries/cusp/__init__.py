"""The stochastic cusp model, a rival to regimes."""
