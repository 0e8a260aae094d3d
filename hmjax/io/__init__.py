"""Users' files and data frames to tidy, checked series. Nothing here imports JAX."""
